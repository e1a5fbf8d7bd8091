"""A pose graph that grows while a robot drives, with its estimate kept at the minimum."""

import warnings
from collections.abc import Hashable, Iterable
from dataclasses import replace
from time import perf_counter
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from graphsync.errors import InputError, InputWarning, notice
from graphsync.graphs.node_ids import NodeMap
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.information import check_convention
from graphsync.problems.poses.incremental.edges import LiveEdges
from graphsync.problems.poses.incremental.solver import LiveSolver
from graphsync.problems.poses.least_squares.covariances import Marginals
from graphsync.problems.poses.optimize import optimize_poses
from graphsync.problems.poses.result import PoseResult, placed
from graphsync.runtime.arrays import Array
from graphsync.runtime.clock import Clock
from graphsync.runtime.options import Options, check

# A loop that turns its ends further than this, as trace(I − R)/2 = 1 − cos(60°), may have to go the
# other way round. A descent cannot find that out, so the graph is solved afresh.
SHARP_TURN = 0.5


class IncrementalPoses:
    """Add measurements, call `update`, and read the estimate; `certify` proves it optimal.

    The cost is that of `optimize_poses`. The estimate is in the frame of the priors and position
    fixes, or without them has the first pose at the origin. A measurement that joins nothing yet is
    held until it does. A call that raises `InputError` changes nothing.

    Args:
        weights: The convention that turns information matrices into weights.
        options: The common options, for `certify`. `time_limit` also ends the descent of `update`.
    """

    def __init__(self, *, weights: str = "se-sync", **options: Unpack[Options]) -> None:
        check(options)
        self._options, self._edges = options, LiveEdges(check_convention(weights))
        self._broken = False  # an update did not end, or an edge was removed
        self._origin = 0  # the first pose, which a removal must not change
        self._start_over()

    def _start_over(self) -> None:
        """Forget all but the measurements."""
        self._solver: LiveSolver | None = None
        self._marginals: Marginals | None = None
        self._placed: dict[int, None] = {}  # the nodes that are joined, in that order
        self._waiting: dict[int, dict[int, None]] = {}  # for each other node, its held edges
        self._seen = self._fixes = 0
        self._lone_prior: list[int] = []  # a first prior only sets the frame, so it is kept aside
        self._doubtful = False  # whether a descent from the estimate may miss the optimum
        self._unsettled = False  # whether the time limit ended the last descent

    def add_edge(
        self,
        u: Hashable,
        v: Hashable,
        measurement: ArrayLike,
        rotation_weight: float | None = None,
        translation_weight: float | None = None,
        *,
        information: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        """The homogeneous pose of v in the frame of u, as in `PoseGraph.from_arrays`."""
        weights = rotation_weight, translation_weight
        self._edges.add("edge", (u, v), measurement, weights, information, offset)

    def add_prior(
        self,
        node: Hashable,
        pose: ArrayLike,
        rotation_weight: float | None = None,
        translation_weight: float | None = None,
        *,
        information: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        """A measurement of a whole pose in the world, as in `PoseGraph.with_priors`."""
        weights = rotation_weight, translation_weight
        self._edges.add("prior", (None, node), pose, weights, information, offset)

    def add_position(
        self,
        node: Hashable,
        point: ArrayLike,
        weight: float | None = None,
        *,
        information: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        """A position fix in the world, such as GPS, as in `PoseGraph.with_positions`."""
        self._edges.add("position", (None, node), point, (0, weight), information, offset)

    def add_landmark(
        self,
        node: Hashable,
        landmark: Hashable,
        point: ArrayLike,
        weight: float | None = None,
        *,
        information: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        """A sighting of `landmark` at `point` in the frame of `node`; see `with_landmarks`."""
        self._edges.add("sighting", (node, landmark), point, (0, weight), information, offset)

    def remove_edge(self, u: Hashable, v: Hashable) -> None:
        """Remove the latest edge or sighting between u and v; u is None for a prior or a fix.

        The next `update` solves the graph afresh. Nodes that it cuts off are held until they are
        joined again.
        """
        row = self._edges.between(u, v)[-1]
        self._broken = True
        self._edges.removed[row] = True

    def update(self) -> None:
        """Take in what was added or removed. If Ctrl-C ends it, the next call makes up for that."""
        afresh, self._broken = self._broken, True
        if afresh:
            self._start_over()
        edges, loops = self._edges, self._unsettled
        if afresh and self._origin and edges.is_pose(self._origin, by_removed=False):
            self._begin(self._origin)
        while self._seen < edges.count:
            self._marginals = None
            if not edges.removed[self._seen]:
                loops |= self._join(self._seen)
            self._seen += 1
        if (solver := self._solver) is not None and (loops or afresh):
            clock = Clock(perf_counter(), self._options.get("time_limit"))
            if afresh or self._doubtful or not solver.settle(clock):
                with warnings.catch_warnings():  # `certify` gives the notices of a solve
                    warnings.simplefilter("ignore", InputWarning)
                    self._solve(progress=False, init=None, tol=None)
            self._unsettled = clock.remaining() < 0
        self._broken = self._doubtful = False

    def pose(self, node: Hashable) -> Array:
        """The estimate as of the last `update`: a homogeneous matrix, or a landmark's position."""
        v = self._number(node)
        pose = self._estimate().in_world(v)
        return pose[:-1, -1].copy() if self._edges.is_landmark[v] else pose

    @property
    def poses(self) -> NodeMap:
        """A copy of all poses that are joined, as a mapping; `poses.array` stacks them."""
        return self._mapping(False)

    @property
    def landmarks(self) -> NodeMap:
        """The same for the landmarks' positions."""
        return self._mapping(True)

    @property
    def graph(self) -> PoseGraph:
        """The measurements that are joined, with the estimate as the graph's own."""
        return self._graph()[0]

    def covariance(self, node: Hashable) -> Array:
        """The node's marginal covariance, as from `pose_covariances`.

        The first call after a change factors the full information matrix of the whole graph.
        """
        self._number(node)
        if self._marginals is None:
            graph = self.graph
            assert graph.estimate is not None
            self._marginals = Marginals(graph, graph.estimate)
        return self._marginals.of([node])[node]

    def certify(self) -> PoseResult:
        """Update, run the staircase from the estimate, and go on from its answer."""
        self.update()
        start = self.poses
        if held := [v for v, rows in self._waiting.items() if rows]:
            notice(
                f"{len(held)} nodes, such as {self._edges.labels[held[0]]!r}, are not joined to "
                "the rest, so the result leaves them and their measurements out"
            )
        self._broken = True
        result = self._solve(init=start)
        self._broken = False
        return result

    def __repr__(self) -> str:
        joined, added = len(self._placed), self._edges.count
        return f"IncrementalPoses({joined:,} nodes joined, {added:,} edges added)"

    def _begin(self, origin: int) -> None:
        self._solver, self._origin = LiveSolver(self._edges, origin), origin
        self._placed[origin] = None

    def _join(self, first: int) -> bool:
        """Use this edge if it joins the graph, and then all held ones that can follow it.

        Returns whether any of them closed a loop.
        """
        edges, known, stack, loops = self._edges, self._placed, [first], False
        taken: set[int] = set()
        while stack:
            e = stack.pop()
            if e in taken:  # it waited for both of its ends
                continue
            i, j = edges.ends[e].tolist()
            positional = bool(edges.positional[e])
            if self._solver is None and not positional:
                self._begin(i or j)
                stack += self._waiting.pop(i or j, ())
            solver = self._solver
            # The world joins the graph with its first prior or fix.
            has_i = i in known if i else j in known or bool(self._fixes)
            leaf = j if has_i and j not in known else i if i and not has_i else 0
            # A position gives a pose no heading. So a lone pose waits for its odometry, and only
            # one that has some, as another robot's does, is placed with a heading still to find.
            guessed = positional and bool(leaf) and not (i and leaf == j)
            can_place = not guessed or not edges.positional[list(self._held(leaf))].all()
            if solver is None or not (has_i or j in known) or (leaf and not can_place):
                for v in {i, j}:
                    if v and v not in known:
                        if not positional:
                            stack += [k for k in self._held(v) if edges.positional[k]]
                        self._waiting.setdefault(v, {})[e] = None
                continue
            for v in i, j:
                self._waiting.get(v, {}).pop(e, None)
            solver.reserve(len(edges.labels))
            taken.add(e)
            if not i:
                self._fixes += 1
                if self._fixes == 1:  # the priors and fixes of held nodes now join them
                    stack += [
                        k for v in self._waiting for k in self._held(v) if not edges.ends[k, 0]
                    ]
                if self._fixes == 1 and edges.weights[e].all():
                    self._lone_prior.append(e)
                    solver.anchor_by(e)
                    continue
                if solver.held:
                    solver.stop_floating()
                if self._lone_prior:
                    solver.take(self._lone_prior.pop(), 0)
            solver.take(e, leaf)
            if leaf:
                known[leaf] = None
                self._doubtful |= guessed
                stack += self._waiting.pop(leaf, ())
            else:
                loops = True
                self._doubtful |= self._may_mislead(solver, e, i, j)
        return loops

    def _held(self, v: int) -> Iterable[int]:
        return self._waiting.get(v, ())

    def _may_mislead(self, solver: LiveSolver, e: int, i: int, j: int) -> bool:
        """Whether this loop calls for a solve afresh: it sets the frame, or turns sharply."""
        d, poses = solver.d, solver.poses
        # While there are few fixes, the next may turn the whole map. Their number doubles between
        # two solves, which keeps the mean cost of a step constant.
        if not i and (self._fixes & (self._fixes - 1) == 0 or self._fixes <= d):
            return True
        if self._edges.positional[e]:
            return False
        agreement = np.vdot(poses[j, :d, :d], poses[i, :d, :d] @ self._edges.terms[e, :d, :d])
        return bool(d - agreement > 2 * SHARP_TURN)

    def _solve(self, **changes: Any) -> PoseResult:
        """Solve the whole graph, and go on from the answer unless the estimate is better."""
        (graph, nodes), solver = self._graph(), self._estimate()
        options: Any = {**self._options, **changes}
        result = optimize_poses(graph, refine=False, **options)
        self._marginals = None
        if result.optimal or result.value < solver.exact_cost():
            solver.restart(nodes, placed(graph, result))
        if result.relaxation.status == "interrupted" and changes.get("progress") is False:
            raise KeyboardInterrupt
        return result

    def _graph(self) -> tuple[PoseGraph, Array]:
        solver = self._estimate()
        nodes = np.fromiter(self._placed, np.int64, len(self._placed))
        rows = np.sort(np.append(solver.rows[: solver.count], np.array(self._lone_prior, int)))
        graph, nodes = self._edges.graph(nodes, rows)
        estimate = solver.in_world(nodes)
        estimate[graph.pose_count :, :-1, :-1] = np.eye(solver.d)
        return replace(graph, estimate=estimate), nodes

    def _estimate(self) -> LiveSolver:
        if self._solver is None:
            raise InputError("there is no estimate yet. Add an edge or a prior, and call update()")
        return self._solver

    def _number(self, node: Hashable) -> int:
        try:
            v = self._edges.number[node]
        except (KeyError, TypeError):
            raise InputError(f"the graph has no node {node!r}. Correct the id") from None
        if v not in self._placed:
            raise InputError(
                f"node {node!r} has no estimate yet. Call update(), once edges join it to the rest"
            )
        return v

    def _mapping(self, landmarks: bool) -> NodeMap:
        edges = self._edges
        nodes = [v for v in self._placed if edges.is_landmark[v] == landmarks]
        poses = self._solver.in_world(nodes) if self._solver else np.empty((0, 3, 3))
        labels = tuple(edges.labels[v] for v in nodes)
        return NodeMap(labels, poses[:, :-1, -1].copy() if landmarks else poses)
