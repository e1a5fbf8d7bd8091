"""The measurements of a live map, in a table that grows by one row at a time."""

from collections.abc import Hashable
from math import nan, sqrt

import numpy as np
from numpy.typing import ArrayLike

from graphsync.errors import InputError
from graphsync.graphs.node_ids import Labels
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.edges import WORLD, Edges
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kinds import HAS_ROTATION, Kind, residual_codes
from graphsync.problems.poses.graph.lie_group import freedom, identities
from graphsync.problems.poses.graph.validation import (
    LARGEST_WEIGHT,
    as_offsets,
    weighed,
)
from graphsync.problems.poses.incremental.forms import (
    EDGE,
    FIXED_POINT,
    FIXED_POSE,
    NO_SIMILARITIES,
    POSITION,
    PRIOR,
    SIGHTING,
    MeasurementForm,
    NoiseArguments,
    Role,
)
from graphsync.problems.poses.incremental.kernels import plain_square_root
from graphsync.problems.poses.least_squares.kernels import Table
from graphsync.problems.poses.least_squares.residuals import Residuals
from graphsync.runtime.arrays import Array


def grown(array: Array, rows: int, fill: float = 0) -> Array:
    """`array`, or if it has fewer rows than this, a copy with twice as many."""
    if rows <= len(array):
        return array
    shape = (2 * rows, *array.shape[1:])
    larger = np.full(shape, fill, array.dtype) if fill else np.zeros(shape, array.dtype)
    larger[: len(array)] = array
    return larger


class MeasurementTable:
    """Rows are only appended, and nodes are numbered in the order in which they are first named.

    A row counts only once `count` covers it, so an error in `add` changes nothing. The arrays have
    spare rows at their ends. Most have the meaning that `least_squares.kernels` gives them.

    Attributes:
        weights: κ and τ as given. NaN stands for a weight that follows from the information.
        information: The matrices as given, with NaN where only weights were.
        rank: How many directions each row measures.
        is_exact: The rows that hold a node fixed. They have no weight.
        is_suspect: The rows that the input marked as possibly false.
        removed: The rows that `remove_edge` took out.
    """

    def __init__(self, convention: str) -> None:
        self.convention = convention
        self.d = 0
        self.count = 0
        self.labels: list[Hashable] = []
        self.roles: list[Role] = []
        self.number: dict[Hashable, int] = {None: WORLD}
        self._allocate(2)

    def _allocate(self, d: int) -> None:
        k = freedom(d)
        self.ends = np.empty((0, 2), np.int64)
        self.kind = np.empty(0, np.uint8)
        self.residual = np.empty(0, np.uint8)
        self.measurement = np.empty((0, d + 1, d + 1))
        self.offsets = np.empty((0, 2, d + 1, d + 1))  # stays empty until a row has an offset
        self.weights = np.empty((0, 2))
        self.information = np.empty((0, k, k))
        self.roots = np.empty((0, k, k))
        self.rank = np.empty(0, np.int64)
        self.is_exact = np.empty(0, bool)
        self.is_suspect = np.empty(0, bool)
        self.removed = np.empty(0, bool)
        # The residuals of rows that need no general checks, by kind.
        kinds = np.arange(len(Kind))
        whole = np.zeros(len(Kind), bool)
        self._plain_residuals = residual_codes(kinds, whole, self.convention, d).tolist()

    @property
    def table(self) -> Table:
        """The argument of the least-squares kernels."""
        return self.ends, self.residual, self.measurement, self.offsets, self.roots

    def add(
        self,
        form: MeasurementForm,
        ends: tuple[Hashable, Hashable],
        measurement: ArrayLike,
        noise: NoiseArguments,
    ) -> None:
        """Check one measurement and append it. The source is None for the world."""

        def place(_: int = 0) -> str:
            u, v = ends
            return f"{form.name} of {v!r}" if u is None else f"{form.name} {u!r} → {v!r}"

        # The position of an antenna depends on its node's heading, so that node is a pose.
        has_antenna = form is POSITION and noise.offset is not None
        roles = Role.POSE, Role.POSE if has_antenna else form.target
        self._check_ends(form, ends, roles, place)
        matrix = form.as_matrix(measurement, self.d, place)
        d, e = len(matrix) - 1, self.count
        if not self.d:
            self._allocate(d)
        self._reserve(e + 1)
        on_source = None if form.is_absolute else noise.offset
        on_target = noise.offset if form.is_absolute or form is EDGE else None
        offsets = as_offsets(on_source, on_target, 1, d, place)
        if not self._write_plain_row(e, form, matrix, noise):
            self._write(e, self._checked_row(form, matrix, noise, place))
        self._write_offsets(slice(e, e + 1), offsets)
        self.is_exact[e] = form.is_exact
        self.ends[e, 0] = self._numbered(ends[0], roles[0])
        self.ends[e, 1] = self._numbered(ends[1], roles[1])
        self.d = d
        self.count = e + 1

    def add_graph(self, graph: PoseGraph) -> None:
        """Fill an empty table with a graph's measurements, and then its fixed nodes."""
        edges = graph.edges
        if edges.similarity:
            raise InputError(NO_SIMILARITIES)
        if len(ranges := edges.ranges().rows):
            u, v = graph.ends(ranges[:1])[0]
            raise InputError(
                f"the live map does not take ranges, such as that from {u!r} to {v!r}. Leave them "
                "out, or solve the graph with optimize_poses"
            )
        first = np.arange(len(graph.nodes) + 1)  # the last entry is the world's
        first[-1] = WORLD
        for pair in graph.same:  # several ids of one pose share a number
            low, high = sorted(first[list(pair)])
            first[first == high] = low
        self.labels = list(graph.nodes)
        self.number.update(zip(self.labels, first.tolist()))
        landmarks = len(graph.nodes) - graph.pose_count
        self.roles = [Role.POSE] * graph.pose_count + [Role.LANDMARK] * landmarks
        self._allocate(edges.dimension)
        self.append(np.column_stack([first[edges.source], first[edges.target]]), edges)
        for node, pose in graph.fixed.items():
            ends = None, graph.nodes[node]
            if node < graph.pose_count:
                self.add(FIXED_POSE, ends, pose, NoiseArguments(0.0, 0.0))
            else:
                self.add(FIXED_POINT, ends, pose[:-1, -1], NoiseArguments(0.0, 0.0))

    def append(self, ends: Array, edges: Edges) -> None:
        """Append checked measurements between nodes that have their numbers already."""
        if not self.d:
            self._allocate(edges.dimension)
        count = self.count + len(edges)
        self._reserve(count)
        self._write(self.count, edges)
        self._write_offsets(slice(self.count, count), edges.offsets)
        self.ends[self.count : count] = ends
        self.d = edges.dimension
        self.count = count

    def latest_between(self, u: Hashable, v: Hashable) -> int:
        """The last row from u to v that was not removed, or if there is none, from v to u."""
        try:
            i, j = self.number[u], self.number[v]
        except (KeyError, TypeError):
            raise InputError(
                f"edge {u!r} → {v!r}: the graph has no such node. Correct the ids"
            ) from None
        for pair in (i, j), (j, i):
            found = (self.ends[: self.count] == pair).all(axis=1) & ~self.removed[: self.count]
            if found.any():
                return int(np.flatnonzero(found)[-1])
        raise InputError(f"edge {u!r} → {v!r}: the graph has no such edge. Correct the ids")

    def named(self, row: int) -> tuple[Hashable, Hashable]:
        """The ids at the ends of a row, with None for the world."""
        i, j = self.ends[row].tolist()
        return None if i == WORLD else self.labels[i], self.labels[j]

    def has_rotation(self, row: int) -> bool:
        return HAS_ROTATION.item(self.kind.item(row))

    def has_heading(self, node: int) -> bool:
        """Whether a row that was not removed measures this node's rotation."""
        rows = slice(self.count)
        is_at_node = (self.ends[rows] == node).any(axis=1)
        return bool((is_at_node & HAS_ROTATION[self.kind[rows]] & ~self.removed[rows]).any())

    def relative_pose(self, row: int) -> Array:
        """The pose of the row's target in the frame of its source, if the row has no error."""
        if not len(self.offsets):
            return self.measurement[row]
        on_source, on_target = self.offsets[row]
        return on_source @ self.measurement[row] @ np.linalg.inv(on_target)

    def edges(self, rows: Array, index: Array) -> Edges:
        """These rows as `Edges`. Node v becomes `index[v]`."""
        source, target = index[self.ends[rows].T.copy()]
        weights = self.weights[rows].T.copy()
        information = info.packed(self.information[rows])
        if len(implied := np.flatnonzero(np.isnan(weights[0]))):
            weights[:, implied] = info.to_weights(
                information[implied], self.d, self.convention, str
            )
        return Edges(
            source,
            target,
            self.measurement[rows],
            weights[0],
            weights[1],
            self.kind[rows],
            None if np.isnan(information[:, 0]).all() else information,
            self.offsets[rows] if len(self.offsets) else None,
            self.is_suspect[rows] if self.is_suspect.any() else None,
        )

    def graph(self, nodes: Array, rows: Array, fixed: dict[int, Array]) -> tuple[PoseGraph, Array]:
        """The `PoseGraph` of these nodes and rows, and for each of its nodes the number here."""
        is_landmark = np.array([self.roles[v] is Role.LANDMARK for v in nodes.tolist()], bool)
        nodes = nodes[np.argsort(is_landmark, kind="stable")]
        index = np.full(len(self.labels) + 1, WORLD)
        index[nodes] = np.arange(len(nodes))
        labels: Labels = tuple(self.labels[v] for v in nodes.tolist())
        pose_count = int((~is_landmark).sum())
        held = {index.item(v): pose for v, pose in fixed.items()}
        return PoseGraph(labels, pose_count, self.edges(rows, index), self.convention, held), nodes

    def _check_ends(
        self,
        form: MeasurementForm,
        ends: tuple[Hashable, Hashable],
        roles: tuple[Role, Role],
        place: info.Place,
    ) -> None:
        """Refuse ids that cannot name a node, and known nodes that have another role."""
        try:
            numbers = self.number.get(ends[0], WORLD), self.number.get(ends[1], WORLD)
        except TypeError as error:
            raise InputError(f"an id is not hashable ({error}): use numbers or tuples") from None
        if ends[1] is None or (ends[0] is None) != form.is_absolute:
            raise InputError(f"{place(0)}: None stands for the world. Give the node another id")
        if ends[0] != ends[0] or ends[1] != ends[1]:
            raise InputError(
                f"{place(0)}: NaN cannot be an id, since it equals no other. Correct it"
            )
        sees_itself = form is SIGHTING and ends[0] == ends[1]
        for label, v, wanted in zip(ends, numbers, roles):
            known = Role.UNDECIDED if v == WORLD else self.roles[v]
            if sees_itself or (known is not wanted and Role.UNDECIDED not in (known, wanted)):
                raise InputError(
                    f"{place(0)}: node {label!r} is used as a pose and as a landmark. Give "
                    "landmarks ids of their own"
                )

    def _write_plain_row(
        self, e: int, form: MeasurementForm, matrix: Array, noise: NoiseArguments
    ) -> bool:
        """Write row e if its noise has one of the usual forms, which take microseconds to check.

        Those are positive weights, or an information matrix that is plainly positive definite. The
        information of a position may also leave axes out.
        """
        d, k = len(matrix) - 1, self.roots.shape[1]
        size = k if form.kind == Kind.POSE else d
        kappa, tau, given, _ = noise
        if given is None:
            kappa = 0.0 if size == d else 1.0 if kappa is None else kappa
            tau = 1.0 if tau is None else tau
            if not (_is_plain_weight(tau) and (size == d or _is_plain_weight(kappa))):
                return False
            self.information[e] = nan
            self.roots[e] = 0
            self.roots[e].flat[:: k + 1] = [sqrt(tau)] * d + [sqrt(2 * kappa)] * (k - d)
            rank = size
        else:
            is_matrix = isinstance(given, np.ndarray) and given.dtype == np.float64
            if not (is_matrix and np.shape(given) == (size, size)):
                return False
            # A prior's residual depends on how much its axes differ, which the general path finds.
            if form is PRIOR or tau is not None or (kappa is not None and size == k):
                return False
            copy = np.array(given, order="C")
            rank = plain_square_root(copy, self.information[e], self.roots[e])
            if rank < (k if size == k else 0):
                return False
            if self.convention == "g2o" and d == 3:
                self.roots[e, :, d:] /= 2  # g2o's information is on half the angle
            kappa = tau = nan
        self.measurement[e] = matrix
        self.weights[e] = kappa, tau
        self.kind[e] = form.kind
        self.residual[e] = self._plain_residuals[form.kind]
        self.rank[e] = rank
        return True

    def _checked_row(
        self, form: MeasurementForm, matrix: Array, noise: NoiseArguments, place: info.Place
    ) -> Edges:
        """One measurement, after the same checks as in `PoseGraph`."""
        ends = np.array([WORLD if form.is_absolute else 0]), np.array([1])
        weights = noise.rotation_weight, noise.translation_weight
        is_point = form.kind == Kind.POSITION
        return weighed(
            ends, matrix[None], weights, noise.information, self.convention, place, is_point
        )

    def _write(self, first: int, edges: Edges) -> None:
        """Write checked measurements to the rows from `first` on, except for ends and offsets."""
        rows = slice(first, first + len(edges))
        residuals = Residuals.of(edges, self.convention)
        self.measurement[rows] = edges.measurement
        self.weights[rows, 0] = edges.rotation_weight
        self.weights[rows, 1] = edges.translation_weight
        self.information[rows] = edges.filled("information")[:, info.columns(residuals.k)]
        self.kind[rows] = edges.kind
        self.residual[rows] = residuals.residual
        self.roots[rows] = residuals.roots
        self.rank[rows] = residuals.roots.any(axis=2).sum(axis=1)
        self.is_suspect[rows] = edges.filled("suspect")

    def _write_offsets(self, rows: slice, offsets: Array | None) -> None:
        if offsets is not None and not len(self.offsets):
            self.offsets = self._identity_offsets()
        if len(self.offsets):
            self.offsets[rows] = np.eye(self.offsets.shape[2]) if offsets is None else offsets

    def _numbered(self, label: Hashable, role: Role) -> int:
        """The number of a node, which gets this role if it has none yet."""
        v = self.number.get(label)
        if v is None:
            v = len(self.labels)
            self.roles[v:] = [role]  # this also drops what an interrupted call left behind
            self.labels.append(label.item() if isinstance(label, np.generic) else label)
            self.number[label] = v
        elif v != WORLD and role is not Role.UNDECIDED:
            self.roles[v] = role
        return v

    def _reserve(self, rows: int) -> None:
        if rows <= len(self.removed):
            return
        self.ends = grown(self.ends, rows)
        self.kind = grown(self.kind, rows)
        self.residual = grown(self.residual, rows)
        self.measurement = grown(self.measurement, rows)
        self.weights = grown(self.weights, rows)
        self.information = grown(self.information, rows)
        self.roots = grown(self.roots, rows)
        self.rank = grown(self.rank, rows)
        self.is_exact = grown(self.is_exact, rows)
        self.is_suspect = grown(self.is_suspect, rows)
        if len(self.offsets):
            offsets = self._identity_offsets()
            offsets[: len(self.offsets)] = self.offsets
            self.offsets = offsets
        self.removed = grown(self.removed, rows)

    def _identity_offsets(self) -> Array:
        count, size, _ = self.measurement.shape
        return identities(2 * count, size - 1).reshape(count, 2, size, size)


def _is_plain_weight(weight: object) -> bool:
    return isinstance(weight, float | int) and 0 < weight <= LARGEST_WEIGHT
