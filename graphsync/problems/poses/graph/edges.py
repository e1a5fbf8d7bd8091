"""The measurements of a pose graph, as one table of arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.kinds import (
    HAS_ROTATION,
    IN_CHORDAL_COST,
    Kind,
    all_of,
    residual_codes,
)
from graphsync.problems.poses.graph.lie_group import freedom

# The source of a prior or a position fix.
WORLD = -1


class Ranges(NamedTuple):
    """The rows of `Edges` that are ranges. Each costs weight·(distance − measured)²."""

    rows: np.ndarray
    distances: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Edges:
    """Row e measures node `target[e]` in the frame of node `source[e]`.

    Attributes:
        source: Positions in the graph's nodes, or `WORLD` for a prior.
        target: Positions in the graph's nodes.
        measurement: Homogeneous matrices; `kinds.py` says how each kind is stored in one.
        rotation_weight: The weight κ of the chordal cost. It is zero for a range.
        translation_weight: The weight τ of the chordal cost. It is zero for a range.
        kind: Each row's `Kind`, as uint8.
        information: Packed information matrices, with NaN in rows that were given only weights.
        offsets: The poses of the two sensors, on the source and on the target.
        suspect: Whether the input marks the row as possibly false, as a robust loss in GTSAM does.

    The last three are None if no row needs them; `filled` spells them out.
    """

    source: np.ndarray
    target: np.ndarray
    measurement: np.ndarray
    rotation_weight: np.ndarray
    translation_weight: np.ndarray
    kind: np.ndarray
    information: np.ndarray | None = None
    offsets: np.ndarray | None = None
    suspect: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.source)

    def __repr__(self) -> str:
        return f"Edges({len(self)} measurements)"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. Releases up to 0.2 had an optional flag for each kind, and no `kind`."""
        if "kind" not in state:
            kind = all_of(Kind.POSE, len(state["source"]))
            former = {
                "euler": Kind.EULER_POSE,
                "positional": Kind.POSITION,
                "polar": Kind.BEARING_RANGE,
            }
            for name, flagged_kind in former.items():
                if (flags := state.pop(name, None)) is not None:
                    kind[flags] = flagged_kind
            state["kind"] = kind
        vars(self).update(state)

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return self.measurement.shape[1] - 1

    @property
    def similarity(self) -> bool:
        """Whether the poses have a scale. Then all rows are of that kind."""
        return len(self) > 0 and self.kind.item(0) == Kind.SIMILARITY

    @property
    def freedom(self) -> int:
        """The length of a twist, and the size of an information matrix."""
        return freedom(self.dimension) + self.similarity

    @property
    def positional(self) -> np.ndarray:
        """Which rows measure no rotation."""
        return ~HAS_ROTATION[self.kind]

    @property
    def absolute(self) -> np.ndarray:
        """Which rows are priors or position fixes: measurements in the frame of the world."""
        return self.source == WORLD

    def take(self, rows: np.ndarray) -> "Edges":
        """The table of these rows, given as indices or as a mask."""
        return Edges(**{name: part[rows] for name, part in vars(self).items() if part is not None})

    def filled(self, name: str) -> np.ndarray:
        """The field of this name, with its default for every row if it is None."""
        if (part := getattr(self, name)) is not None:
            return part
        if name == "information":
            return np.full((len(self), freedom(self.freedom)), np.nan)
        if name == "suspect":
            return np.zeros(len(self), bool)
        size = self.dimension + 1
        return np.broadcast_to(np.eye(size), (len(self), 2, size, size))

    def ranges(self) -> Ranges:
        """The measured distances. Their weight is stored as the first entry of the information."""
        rows = np.flatnonzero(self.kind == Kind.RANGE)
        weights = np.empty(0) if self.information is None else self.information[rows, 0]
        return Ranges(rows, self.measurement[rows, 0, -1], weights)

    def singular(self) -> np.ndarray:
        """For each row, whether its translation and its rotation have information but no weight.

        That happens when a block of the information is singular, as for a height with no position.
        The result has two columns.
        """
        found = np.zeros((len(self), 2), bool)
        if self.information is None:
            return found
        for column, weights in enumerate([self.translation_weight, self.rotation_weight]):
            if not weights.all():
                rows = np.flatnonzero((weights == 0) & (self.kind != Kind.RANGE))
                block = info.blocks(self.information[rows], self.dimension)[column]
                found[rows, column] = np.einsum("eii->e", block) > 0
        return found

    def partial(self) -> np.ndarray:
        """Which rows the chordal cost represents only in part, or not at all.

        Those are rows with a singular block of information, priors whose axes differ widely in
        their information, and kinds that the chordal cost can only approximate.
        """
        found = ~IN_CHORDAL_COST[self.kind]
        if self.information is None:
            return found
        singular = self.singular()
        found |= singular[:, 0] | singular[:, 1]
        if (absolute := self.absolute).any():
            priors = np.flatnonzero(absolute & ~np.isnan(self.information[:, 0]))
            for block in info.blocks(self.information[priors], self.dimension):
                axes = np.linalg.eigvalsh(block)
                found[priors] |= axes[:, -1] > (1 + info.ROUNDED) * info.LOPSIDED * axes[:, 0]
        return found

    def residual_codes(self, convention: str) -> np.ndarray:
        """The `Residual` of each row, under a convention for `weights`.

        Under "gtsam", a prior that has some information on every axis keeps GTSAM's logarithm,
        however uneven that information is. So χ² is exactly the cost that GTSAM minimises.
        """
        partial = self.partial()
        if convention == "gtsam":
            partial &= (self.rotation_weight == 0) | (self.translation_weight == 0)
        return residual_codes(self.kind, partial, convention, self.dimension)

    def information_or_weights(self, kappa_per_unit: float) -> np.ndarray:
        """Packed information for every row: its own, or else a diagonal that gives its weights.

        `kappa_per_unit` is the weight κ for which the rotation block is the identity. The result
        may be the table's own array, so do not change it.
        """
        if self.information is not None and not np.isnan(self.information[:, 0]).any():
            return self.information
        rotation = self.rotation_weight / kappa_per_unit
        diagonal = info.diagonal_information(rotation, self.translation_weight, self.dimension)
        if self.information is None:
            return diagonal
        return np.where(np.isnan(self.information), diagonal, self.information)


def joined(tables: Sequence[Edges]) -> Edges:
    """The rows of several tables of one dimension, one after the other."""
    if len(tables) == 1:
        return tables[0]
    names = [field.name for field in fields(Edges)]
    used = [name for name in names if any(getattr(table, name) is not None for table in tables)]
    return Edges(**{name: np.concatenate([t.filled(name) for t in tables]) for name in used})
