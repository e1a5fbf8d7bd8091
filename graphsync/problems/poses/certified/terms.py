"""The chordal cost of a pose graph, and the more general sums of squares that the solver takes."""

from typing import NamedTuple

import numpy as np

from graphsync.kernels.types import f64_1d, f64_3d, i64_1d
from graphsync.problems.poses.graph.lie_group import homogeneous, turned
from graphsync.runtime.arrays import Array


class Squares(NamedTuple):
    """The cost Σ κ‖RⱼA − RᵢT‖² + τ‖tⱼ + Rⱼa − tᵢ − Rᵢb‖², in the form that the kernels read.

    Each term joins a `source` i to a `target` j. `tail` holds the matrices [T b; 0 1], and `head`
    the matrices [A a; 0 1]. `head` is empty if all of them are the identity. T and A need not be
    rotations, and τ may be negative.

    In the complex form each node has two positions, so b and a have two columns.
    """

    source: i64_1d
    target: i64_1d
    tail: f64_3d
    head: f64_3d
    rotation_weight: f64_1d
    translation_weight: f64_1d
    d: int

    @property
    def b(self) -> int:
        """The rows of one node: d for its rotation, and one for each position."""
        return self.tail.shape[1]

    @property
    def has_head(self) -> bool:
        return len(self.head) > 0

    @property
    def is_complex(self) -> bool:
        return self.b > self.d + 1

    def squared_lengths(self) -> Array:
        """‖b‖² + ‖a‖² for each term."""
        d = self.d
        lengths = np.einsum("eas,eas->e", self.tail[:, :d, d:], self.tail[:, :d, d:])
        if self.has_head:
            lengths += np.einsum("eas,eas->e", self.head[:, :d, d:], self.head[:, :d, d:])
        return lengths

    def in_complex_form(self) -> "Squares":
        """The same planar cost, with the tighter relaxation that complex numbers give.

        Each node gets a second position, which stands for the first one turned by a quarter turn.
        Half of each translation term is then written in terms of the second.
        """

        def extended(matrices: Array) -> Array:
            wide = np.tile(np.eye(4), (len(self.source), 1, 1))
            if len(matrices):
                wide[:, :2, :3] = matrices[:, :2]
                wide[:, 0, 3] = -matrices[:, 1, 2]
                wide[:, 1, 3] = matrices[:, 0, 2]
            return wide

        return self._replace(
            tail=extended(self.tail),
            head=extended(self.head),
            translation_weight=self.translation_weight / 2,
        )


class Ranges(NamedTuple):
    """The cost Σ weight·(‖tⱼ + Rⱼa − tᵢ − Rᵢb‖ − distance)², over some `rows` of a `Squares`.

    Those rows give i, j, a and b, and have κ = τ = 0.
    """

    rows: Array
    distance: Array
    weight: Array


class Terms(NamedTuple):
    """The chordal cost Σ κ‖Rⱼ − RᵢRᵢⱼ‖² + τ‖tⱼ + Rⱼ·lever − tᵢ − Rᵢtᵢⱼ‖², with any ranges.

    Attributes:
        source, target: The nodes i and j of each term.
        measurement: The homogeneous matrices [Rᵢⱼ tᵢⱼ; 0 1].
        rotation_weight, translation_weight: κ and τ.
        lever: The position of a sensor on the target, or None if no term has one.
        distance, range_weight: The measured distance and its weight in the rows of ranges, and
            zero in the others. Both are None for a graph without ranges.
    """

    source: Array
    target: Array
    measurement: Array
    rotation_weight: Array
    translation_weight: Array
    lever: Array | None
    distance: Array | None = None
    range_weight: Array | None = None

    @property
    def d(self) -> int:
        return self.measurement.shape[1] - 1

    @property
    def position_weight(self) -> Array:
        """How firmly each term ties two positions together, as a translation or as a range."""
        if self.range_weight is None:
            return self.translation_weight
        return self.translation_weight + self.range_weight

    def take(self, rows: Array) -> "Terms":
        """The terms at these indices, or where this mask is true."""
        return self._replace(
            **{name: part[rows] for name, part in self._asdict().items() if part is not None}
        )

    def scaled(self, factors: Array) -> "Terms":
        """The terms with each one's weights multiplied by its factor."""
        return self._replace(
            rotation_weight=self.rotation_weight * factors,
            translation_weight=self.translation_weight * factors,
            range_weight=None if self.range_weight is None else self.range_weight * factors,
        )

    def squares(self) -> Squares:
        """All terms but the ranges, whose rows remain with no weight."""
        d = self.d
        head = np.empty((0, d + 1, d + 1)) if self.lever is None else homogeneous(None, self.lever)
        return Squares(
            np.ascontiguousarray(self.source, np.int64),
            np.ascontiguousarray(self.target, np.int64),
            np.ascontiguousarray(self.measurement, np.float64),
            head,
            np.ascontiguousarray(self.rotation_weight, np.float64),
            np.ascontiguousarray(self.translation_weight, np.float64),
            d,
        )

    def ranges(self) -> Ranges | None:
        """The ranges of positive weight, or None if there are none."""
        if self.distance is None or self.range_weight is None or not self.range_weight.any():
            return None
        rows = np.flatnonzero(self.range_weight)
        return Ranges(rows, self.distance[rows], self.range_weight[rows])

    def costs(self, poses: Array) -> Array:
        """Each term's cost at these homogeneous matrices."""
        tail = poses[self.source, :-1]
        residual = poses[self.target, :-1]
        # Subtracting the positions first keeps large coordinates from rounding the residual.
        residual[:, :, -1] -= tail[:, :, -1]
        if self.lever is not None:
            residual[:, :, -1] += turned(residual[:, :, :-1], self.lever)
        residual -= tail[:, :, :-1] @ self.measurement[:, :-1]
        squares = np.einsum("eij,eij->je", residual, residual)
        costs = self.rotation_weight * squares[:-1].sum(axis=0)
        costs += self.translation_weight * squares[-1]
        if self.range_weight is not None:
            costs += self.range_weight * (np.sqrt(squares[-1]) - self.distance) ** 2
        return costs
