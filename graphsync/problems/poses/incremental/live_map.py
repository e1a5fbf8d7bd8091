"""One update of the live map: join the new measurements, test them, and move the estimate."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphsync.errors import InputWarning
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.incremental.forms import Role
from graphsync.problems.poses.incremental.fresh_start import fresh_start
from graphsync.problems.poses.incremental.joining import Joining
from graphsync.problems.poses.incremental.measurements import MeasurementTable
from graphsync.problems.poses.incremental.solver import TOLERANCE, LiveSolver
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.descent import descend
from graphsync.runtime.arrays import Array
from graphsync.runtime.clock import Clock
from graphsync.runtime.options import Options
from graphsync.runtime.run import Run, open_run

# While position fixes are few, the next one may turn the whole map, so the map is solved afresh
# whenever their number has doubled. After this many, a descent follows the heading well enough.
FEW_FIXES = 256
# A descent within an update ends after so many factorizations. Later updates carry it on.
MOST_FACTORS = 30
# Two minima this close in χ² are equally good, even if both are at zero up to rounding.
NEGLIGIBLE_CHI2 = 1e-9


class Snapshot(NamedTuple):
    """What is needed to rebuild a map from its measurements.

    Attributes:
        seen: How many rows had been taken in.
        origin: The node that is held while the map has no prior, or None.
        origin_pose: Where it is held.
        nodes: The nodes that had an estimate.
        poses: Their estimates.
        held_out: The rows that were rejected.
    """

    seen: int
    origin: int | None
    origin_pose: Array | None
    nodes: Array
    poses: Array
    held_out: Array

    @classmethod
    def of_whole_graph(cls, count: int, start: Array | None, held_out: Array) -> "Snapshot":
        """For a graph of `count` rows. `start` has a pose, or NaN, for each of its nodes."""
        if start is None:
            return cls(count, 0, None, np.empty(0, np.int64), np.empty(0), held_out)
        nodes = np.flatnonzero(~np.isnan(start[:, 0, 0]))
        origin_pose = start[0].copy() if 0 in nodes else None
        return cls(count, 0, origin_pose, nodes, start[nodes], held_out)


class LiveMap:
    """The part of the measurements that is connected, and its estimate.

    Attributes:
        seen: How many rows of the measurements there were at the last complete update.
        solver: The estimate, or None while nothing is placed.
        held_out: The rows that are rejected at present, as an ordered set.
        is_provisional: Whether the map has only position fixes. It is rebuilt at the next update,
            since the first odometry may start it at another node.
    """

    def __init__(self, measurements: MeasurementTable, options: Options) -> None:
        self.measurements = measurements
        self.options = options
        self.joining = Joining(measurements)
        self.seen = 0
        self.solver: LiveSolver | None = None
        self.held_out: dict[int, None] = {}
        self.is_provisional = False
        self._origin: int | None = None
        self._origin_pose: Array | None = None
        self._fixes = 0
        self._is_doubtful = False  # whether a descent from the estimate may miss the least χ²

    def snapshot(self) -> Snapshot:
        nodes, poses = np.empty(0, np.int64), np.empty(0)
        if self.solver is not None and not self.is_provisional:
            nodes = self.solver.nodes.copy()
            poses = self.solver.poses(nodes)[nodes]
        held_out = np.array([row for row in self.held_out if row < self.seen], np.int64)
        return Snapshot(self.seen, self._origin, self._origin_pose, nodes, poses, held_out)

    def restore(self, snapshot: Snapshot, is_doubtful: bool = True) -> None:
        """Fill a new map with the rows of a snapshot that have not been removed since.

        Unless its poses are known to be near the least χ², the next `settle` solves afresh.
        """
        measurements = self.measurements
        self._origin, self._origin_pose = snapshot.origin, snapshot.origin_pose
        self.seen = snapshot.seen
        is_present = ~measurements.removed[: snapshot.seen]
        held_out = snapshot.held_out[is_present[snapshot.held_out]].tolist()
        is_present[held_out] = False
        for row in self.join(np.flatnonzero(is_present).tolist()):
            self.accept(row)
        self.held_out = dict.fromkeys(self.join(held_out))
        if self.solver is not None and len(snapshot.nodes):
            is_placed = np.isin(snapshot.nodes, self.solver.nodes)
            self.solver.restart(snapshot.nodes[is_placed], snapshot.poses[is_placed])
        self._is_doubtful = is_doubtful

    def new_rows(self) -> list[int]:
        """The rows that no complete update has seen yet, without those that were removed."""
        rows = range(self.seen, self.measurements.count)
        return [row for row in rows if not self.measurements.removed[row]]

    def join(self, rows: list[int], placing: list[int] | None = None) -> list[int]:
        """Place the nodes that these rows connect, and return the rows that close loops.

        The rows that place a node are appended to `placing`.
        """
        if self.solver is None:
            rows = self._begin(rows) + rows
        loops = []
        for row, node in self.joining.join(rows):
            assert self.solver is not None
            if node is None:
                loops.append(row)
                continue
            self.solver.place(row, node)
            if placing is not None:
                placing.append(row)
            if not self.measurements.has_rotation(row):
                self._fixes += node == WORLD
                self._is_doubtful |= node != WORLD and self.measurements.roles[node] is Role.POSE
        return loops

    def accept(self, row: int) -> None:
        """Use a row that closes a loop."""
        assert self.solver is not None
        self.solver.close_loop(row)
        if self._fixes and self.measurements.ends.item(row, 0) == WORLD:
            self._fixes += 1
            has_doubled = self._fixes.bit_count() == 1 and self._fixes <= FEW_FIXES
            self._is_doubtful |= has_doubled or self._fixes <= self.solver.d

    def place_lone_fixes(self, clock: Clock) -> list[int]:
        """If nothing is placed yet, start the map at the first fix. Returns the new rows used."""
        fixes = self.joining.waiting.get(WORLD)
        if self.solver is not None or not fixes:
            return []
        node = self.measurements.ends.item(next(iter(fixes)), 1)
        self.is_provisional = True
        self.solver = LiveSolver(self.measurements, node, np.eye(self.measurements.d + 1))
        placing: list[int] = []
        loops = self.join(self.joining.begin(node), placing)
        for row in loops:
            self.solver.close_loop(row)
        self.settle(clock)
        return [row for row in placing + loops if row >= self.seen]

    def settle(self, clock: Clock) -> None:
        """Bring the estimate to the least χ² of the rows in use."""
        solver = self.solver
        if solver is None:
            return
        if self._is_doubtful or not solver.settle(clock):
            self.minimise(clock)
        self._is_doubtful = False

    def minimise(self, clock: Clock, start: Array | None = None) -> None:
        """Solve the whole graph, and go on from the answer unless the estimate is as good.

        The solve begins at `start`, which has a pose for each node of `graph()`, or else with no
        initial guess. That finds minima which a descent from the estimate cannot reach.
        """
        solver = self.solver
        assert solver is not None
        graph, nodes = self.graph()
        assert graph.estimate is not None
        poses = graph.estimate
        if len(graph.edges):
            with self.quiet_run(clock) as run:
                cost = ChiSquared(PoseReduction(graph), np.arange(len(graph.edges)))
                start = fresh_start(cost, poses) if start is None else start
                if cost.loose_components is not None:
                    start = min(start, cost.loose_components.fitted(start), key=cost.value)
                near = descend(cost, poses, run, TOLERANCE / 10, MOST_FACTORS)
                other = descend(cost, start, run, TOLERANCE / 10, MOST_FACTORS)
                if other.value >= (1 - TOLERANCE) * near.value - NEGLIGIBLE_CHI2:
                    poses = near.poses
                elif cost.loose_components is None:
                    poses = other.poses
                else:  # a height that nothing measures stays as it was
                    poses = cost.loose_components.shifted_back(other.poses, poses)
        solver.restart(nodes, poses)
        solver.polish(clock)

    @contextmanager
    def quiet_run(self, clock: Clock) -> Iterator[Run]:
        """The surroundings of a solve within an update, with no progress bar and no notices."""
        quiet: Options = {"progress": False, "time_limit": max(clock.remaining(), 0)}
        with open_run(**self.options | quiet) as run, warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            yield run
        # The run has caught the first Ctrl-C, so raise it again. The option `stop` raises nothing.
        stop = self.options.get("stop")
        if run.clock.interrupted and not (stop and stop.is_set()):
            raise KeyboardInterrupt

    def graph(self, more_rows: Iterable[int] = ()) -> tuple[PoseGraph, Array]:
        """The graph of the rows in use and `more_rows`, and the number of each of its nodes.

        The graph's edges are those rows in ascending order.
        """
        solver = self.solver
        assert solver is not None
        rows = np.sort(np.append(solver.rows, np.fromiter(more_rows, np.int64)))
        graph, nodes = self.measurements.graph(solver.nodes, rows, solver.fixed)
        return replace(graph, estimate=solver.poses(nodes)[nodes]), nodes

    def _begin(self, rows: list[int]) -> list[int]:
        """Start the map at a pose of the first row that measures a rotation, if there is one.

        An origin from an earlier map is kept if it still has such a row. Returns the rows that were
        waiting for the origin.
        """
        measurements = self.measurements
        if self._origin is None or not measurements.has_heading(self._origin):
            first = next(filter(measurements.has_rotation, rows), None)
            if first is None:
                return []
            i, j = measurements.ends[first].tolist()
            self._origin = j if i == WORLD else i
            self._origin_pose = None
        pose = np.eye(measurements.d + 1) if self._origin_pose is None else self._origin_pose
        self.solver = LiveSolver(measurements, self._origin, pose)
        return self.joining.begin(self._origin)
