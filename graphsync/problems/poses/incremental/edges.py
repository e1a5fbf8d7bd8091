"""The measurements of a live pose graph, in a table that grows by one row at a time."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.edges import WORLD, Edges
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kinds import Kind
from graphsync.problems.poses.graph.lie_group import freedom, homogeneous
from graphsync.problems.poses.graph.validation import (
    LARGEST_WEIGHT,
    as_offsets,
    floats,
    rigid,
    tell_of_singular_blocks,
    weighed,
)
from graphsync.problems.poses.incremental.kernels import mean_precision
from graphsync.runtime.arrays import Array

FIRST_ROWS = 256
UPPER = {d: np.triu_indices(freedom(d)) for d in (2, 3)}
DIMENSIONS = {(3, 3): 2, (4, 4): 3, (2,): 2, (3,): 3}


def grown(array: Array, rows: int) -> Array:
    """`array`, or a copy with twice that many rows if it has fewer."""
    if rows <= len(array):
        return array
    larger = np.zeros((2 * rows, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


class LiveEdges:
    """Node 0 is the world, and the others are numbered as they are first named.

    A row counts only once `count` covers it, so an error or Ctrl-C in `add` changes nothing.
    `kernels.live` explains `terms` and `weights`. `given` keeps what else an edge came with.
    """

    def __init__(self, convention: str) -> None:
        self.convention, self.d, self.count = convention, 0, 0
        self.labels: list[Hashable] = [None]
        self.is_landmark = [False]
        self.number: dict[Hashable, int] = {None: 0}
        self.given: dict[int, Edges] = {}
        self._allocate(2)

    def _allocate(self, d: int) -> None:
        self.ends, self.weights = np.zeros((FIRST_ROWS, 2), np.int64), np.zeros((FIRST_ROWS, 2))
        self.terms = np.zeros((FIRST_ROWS, d + 1, d + 1))
        self.information = np.zeros((FIRST_ROWS, freedom(freedom(d))))
        self.positional, self.removed = np.zeros((2, FIRST_ROWS), bool)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.ends, self.terms, self.weights

    def add(
        self,
        kind: str,
        ends: tuple[Hashable, Hashable],
        measurement: Any,
        weights: tuple[Any, Any],
        information: Any,
        offset: Any,
    ) -> None:
        """Check and append an "edge", "prior", "position" or "sighting"."""
        positional, e = kind in ("position", "sighting"), self.count

        def place(_: int) -> str:
            return (
                f"{kind} {ends[0]!r} → {ends[1]!r}"
                if ends[0] is not None
                else f"{kind} of {ends[1]!r}"
            )

        self._check_ends(kind, ends, offset is not None, place)
        values = floats(measurement, "measurement")
        d = self.d or DIMENSIONS.get(values.shape, 0)
        if values.shape != ((d,) if positional else (d + 1, d + 1)) or not d:
            sizes = [
                f"({k},)" if positional else f"({k + 1}, {k + 1})"
                for k in ([self.d] if self.d else (2, 3))
            ]
            raise InputError(f"{place(0)} has shape {values.shape}. Give {' or '.join(sizes)}")
        T = rigid(
            homogeneous(None, values[None]) if positional else values[None], "measurement", place
        )
        plain = None if offset is not None else self._plain(d, positional, weights, information)
        if plain is None:
            offsets = as_offsets(offset, 1, d, int(ends[0] is None), place)
            if offsets is not None and kind == "edge":
                offsets[:, 1] = offsets[:, 0]
            none = np.zeros(1, int)
            row = weighed(
                (none, none), T, weights, information, self.convention, place, positional, offsets
            )
            tell_of_singular_blocks(row)
            plain = row.rotation_weight[0], row.translation_weight[0], row.filled("information")[0]

        if not self.d:
            self._allocate(d)
        if e == len(self.removed):
            for name in "ends", "weights", "terms", "information", "positional", "removed":
                setattr(self, name, grown(getattr(self, name), e + 1))
        self.terms[e], self.information[e], self.positional[e] = T[0], plain[2], positional
        self.weights[e] = plain[:2]
        self.given.pop(e, None)
        if offset is not None:
            self.given[e], (on_source, on_target) = row, row.filled("offsets")[0]
            self.terms[e] = on_source @ T[0]
            self.terms[e, :d, :d] = self.terms[e, :d, :d] @ on_target[:d, :d].T
            self.terms[e, d, :d] = on_target[:d, d]
        for end, label in enumerate(ends):
            if label not in self.number:
                number = len(self.labels)
                self.is_landmark[number:] = [False]
                self.labels.append(label)
                self.number[label] = number
            self.ends[e, end] = self.number[label]
        if kind == "sighting":
            self.is_landmark[self.number[ends[1]]] = True
        self.d, self.count = d, e + 1

    def _check_ends(
        self, kind: str, ends: tuple[Hashable, Hashable], offset: bool, place: Any
    ) -> None:
        """Each end that is known must be the kind of node that this `kind` needs."""
        try:
            numbers = [self.number.get(ends[0]), self.number.get(ends[1])]
        except TypeError as error:
            raise InputError(f"an id is not hashable ({error}): use numbers or tuples") from None
        if ends[1] is None or (ends[0] is None) != (kind in ("prior", "position")):
            raise InputError(f"{place(0)}: None stands for the world. Give the node another id")
        for end, v in enumerate(numbers):
            seen = kind == "sighting" and end == 1
            either = kind == "position" and not offset
            clash = bool(v) and not either and self.is_landmark[v or 0] != seen
            if seen and clash and v:  # a node that so far has only position fixes can be either
                clash = self.is_pose(v)
            if clash or (seen and ends[0] == ends[1]):
                raise InputError(
                    f"{place(0)}: node {ends[end]!r} is used as a pose and as a landmark. Give "
                    "landmarks ids of their own"
                )

    def is_pose(self, v: int, by_removed: bool = True) -> bool:
        """Whether some edge depends on the node's heading."""
        ends, turning = self.ends[: self.count], ~self.positional[: self.count]
        turning[[e for e in self.given if e < self.count and not ends[e, 0]]] = True
        found = (ends[:, 0] == v) | ((ends[:, 1] == v) & turning)
        return bool((found & (by_removed | ~self.removed[: self.count])).any())

    def _plain(self, d: int, positional: bool, weights: tuple[Any, Any], information: Any) -> Any:
        """(κ, τ, packed information) in the usual cases, which need no slower checks."""
        kappa, tau = (1.0 if weight is None else weight for weight in weights)
        packed: Any = np.nan
        if information is not None:
            k = freedom(d)
            usual = isinstance(information, np.ndarray) and information.dtype == float
            if positional or not (
                usual and information.shape == (k, k) and weights[0] is weights[1] is None
            ):
                return None
            if not (
                abs(information - information.T).max() <= 0
                and abs(information).max() <= LARGEST_WEIGHT
            ):
                return None
            matrix, packed = np.array(information, order="C"), information[UPPER[d]]
            kappa = mean_precision(matrix, d, k) * info.CONVENTIONS[self.convention][d]
            tau = mean_precision(matrix, 0, d)
        for weight in (tau,) if positional else (kappa, tau):
            if not (isinstance(weight, (float, int)) and 0 < weight <= LARGEST_WEIGHT):
                return None
        return 0.0 if positional else kappa, tau, packed

    def between(self, u: Hashable, v: Hashable) -> Array:
        """The rows from u to v, or if there are none from v to u."""
        try:
            i, j = self.number[u], self.number[v]
        except (KeyError, TypeError):
            raise InputError(
                f"edge {u!r} → {v!r}: the graph has no such node. Correct the ids"
            ) from None
        for pair in (i, j), (j, i):
            found = (self.ends[: self.count] == pair).all(axis=1) & ~self.removed[: self.count]
            if found.any():
                return np.flatnonzero(found)
        raise InputError(f"edge {u!r} → {v!r}: the graph has no such edge. Correct the ids")

    def graph(self, nodes: Array, rows: Array) -> tuple[PoseGraph, Array]:
        """These edges as a `PoseGraph`, and the numbers here of its poses and landmarks."""
        landmark = np.array(self.is_landmark)[nodes]
        nodes = nodes[np.argsort(landmark, kind="stable")]
        index = np.full(len(self.labels), WORLD)
        index[nodes] = np.arange(len(nodes))
        measurement, information, positional = (
            self.terms[rows],
            self.information[rows],
            self.positional[rows],
        )
        offsets = None
        if self.given:
            offsets = np.tile(np.eye(self.d + 1), (len(rows), 2, 1, 1))
            for k, e in enumerate(rows.tolist()):
                if row := self.given.get(e):
                    measurement[k], offsets[k] = row.measurement[0], row.filled("offsets")[0]
        (source, target), (kappa, tau) = (
            index[self.ends[rows].T.copy()],
            self.weights[rows].T.copy(),
        )
        edges = Edges(
            source,
            target,
            measurement,
            kappa,
            tau,
            np.where(positional, Kind.POSITION, Kind.POSE).astype(np.uint8),
            None if np.isnan(information[:, 0]).all() else information,
            offsets,
        )
        labels = tuple(self.labels[v] for v in nodes.tolist())
        return PoseGraph(labels, int((~landmark).sum()), edges, self.convention), nodes
