"""`IncrementalPoses`: a pose graph that grows while a robot drives."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import NodeMap
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.costs import cost_class
from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.graph import PoseGraph, as_pose_graph
from graphsync.problems.poses.graph.information import check_convention
from graphsync.problems.poses.graph.placement import Answer, node_poses
from graphsync.problems.poses.graph.validation import floats
from graphsync.problems.poses.incremental import forms, storage
from graphsync.problems.poses.incremental.arrivals import LiveTrust
from graphsync.problems.poses.incremental.forms import MeasurementForm, NoiseArguments, Role
from graphsync.problems.poses.incremental.live_map import LiveMap, Snapshot
from graphsync.problems.poses.incremental.measurements import MeasurementTable
from graphsync.problems.poses.incremental.preloading import load_kernels
from graphsync.problems.poses.incremental.screening import Screening, Unscreened
from graphsync.problems.poses.incremental.solver import LiveSolver
from graphsync.problems.poses.least_squares.covariances import Marginals
from graphsync.problems.poses.optimize import optimize_poses
from graphsync.problems.poses.outliers.reject import reject_outliers
from graphsync.problems.poses.outliers.trust import Trust, Trusted
from graphsync.problems.poses.result import PoseResult
from graphsync.runtime.arrays import Array
from graphsync.runtime.clock import Clock
from graphsync.runtime.options import Options, check, check_flags, for_one_process
from graphsync.runtime.run import open_run

Ends = tuple[Hashable, Hashable]


class Update(NamedTuple):
    """What one call of `IncrementalPoses.update` did.

    Attributes:
        chi2: χ² of the estimate, over all measurements that are in use.
        accepted: The measurements that came into use, as (u, v), with u = None for a prior or a
            fix. With `robust`, that includes earlier ones that had been held out.
        rejected: The measurements that are newly held out, whether they are new or were in use.
    """

    chi2: float
    accepted: list[Ends]
    rejected: list[Ends]


class IncrementalPoses:
    """A map that takes measurements one at a time, and keeps its estimate at the minimum of χ².

    χ² uses each measurement's full information matrix. The estimate is in the frame of the priors
    and position fixes; without them, the first pose is the origin. A measurement that is not yet
    connected to the map waits until it is. A call that raises `InputError` changes nothing.

    Args:
        weights: The convention for information matrices: "se-sync", "gtsam" or "g2o".
        robust: Test each measurement that is not trusted, and hold it out if it does not fit.
        trusted: The measurements that `robust` must keep, as for `optimize_poses`. Bools refer to
            the measurements in the order in which they are added.
        options: The common options, for `certify`. `time_limit` also applies to each `update`.

    Example:
        >>> step = np.array([[1, 0, 2.0], [0, 1, 0], [0, 0, 1]])  # two metres ahead
        >>> live = IncrementalPoses()
        >>> live.add_edge(0, 1, step, information=np.diag([400.0, 400, 2500]))
        >>> live.update().accepted
        [(0, 1)]
        >>> live.pose(1)[:2, 2]
        array([2., 0.])
    """

    def __init__(
        self,
        *,
        weights: str = "se-sync",
        robust: bool = False,
        trusted: Trusted = None,
        **options: Unpack[Options],
    ) -> None:
        check(options)
        check_flags(robust=robust)
        if trusted is not None and not robust:
            raise InputError(
                "trusted only matters with robust=True. Set that, or leave trusted out"
            )
        self._options = for_one_process(options, "a pose graph")
        self._measurements = MeasurementTable(check_convention(weights))
        self._screening = Screening(LiveTrust(Trust.of(trusted), [])) if robust else Unscreened()
        self._map = LiveMap(self._measurements, self._options)
        self._marginals: Marginals | None = None
        # Set while an update is under way, and after a removal.
        self._must_rebuild = False

    @classmethod
    def from_graph(
        cls,
        graph: PoseGraph,
        poses: Answer | None = None,
        *,
        robust: bool = False,
        trusted: Trusted = None,
        **options: Unpack[Options],
    ) -> Self:
        """A live map that goes on from a whole graph, such as one that was saved earlier.

        Args:
            graph: A `PoseGraph` or a networkx graph. It must not have ranges or similarities.
            poses: Where to start: a result, a mapping from node to pose, or an array of poses. The
                default is the graph's own vertices, if it has any. A map with no prior stays in the
                frame of these poses. The edges that a result rejected are held out.
            robust: As for the constructor; so are `trusted` and `options`.

        Returns:
            A map that is already updated.
        """
        graph = as_pose_graph(graph)
        live = cls(weights=graph.weights, robust=robust, trusted=trusted, **options)
        live._measurements.add_graph(graph)
        live._load_kernels()
        start = graph.estimate if poses is None else node_poses(graph, poses)
        held_out = poses.rejected if isinstance(poses, PoseResult) else np.empty(0, np.int64)
        if (trust := live._screening.trust) is not None:
            trust.is_suspect = trust.trust.untrusted(graph).tolist()
            if not isinstance(poses, PoseResult) or not len(held_out):
                with open_run(**live._options) as run:
                    held_out = np.flatnonzero(
                        ~reject_outliers(PoseReduction(graph), trusted, run).kept
                    )
        live._map.restore(Snapshot.of_whole_graph(live._measurements.count, start, held_out))
        live.update()
        misfit = live._screening.misfit(live._map, live._solver().rows.tolist(), 0.0)
        if misfit is not None and not robust:
            live._screening.report_misfit(live._measurements.named(misfit))
        return live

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
        """Add odometry or a loop closure, as in `PoseGraph.from_arrays`.

        Args:
            u: The id of the source. An id may be any hashable value but None and NaN.
            v: The id of the target.
            measurement: The pose of v in the frame of u, as a homogeneous 3×3 or 4×4 matrix.
            rotation_weight: κ, which is 1/(2σ²) for an error of σ radians. The default is 1.
            translation_weight: τ, which is 1/σ². The default is 1.
            information: In place of the weights, the inverse covariance, translation first.
            offset: The pose on the robot of the sensor that made the measurement.
        """
        noise = NoiseArguments(rotation_weight, translation_weight, information, offset)
        self._add(forms.EDGE, (u, v), measurement, noise)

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
        """Add a measurement of a whole pose in the world. The arguments are as for `add_edge`."""
        noise = NoiseArguments(rotation_weight, translation_weight, information, offset)
        self._add(forms.PRIOR, (None, node), pose, noise)

    def add_position(
        self,
        node: Hashable,
        point: ArrayLike,
        weight: float | None = None,
        *,
        information: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        """Add a position fix in the world, such as GPS, from an antenna at `offset` on the node.

        `weight` is 1/σ². `information` may be singular, as for GPS with no height.
        """
        noise = NoiseArguments(0, weight, information, offset)
        self._add(forms.POSITION, (None, node), point, noise)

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
        """Add a sighting of `landmark` at `point`, in the frame of a sensor at `offset` on `node`.

        `weight` is 1/σ². Landmarks need ids that no pose has.
        """
        noise = NoiseArguments(0, weight, information, offset)
        self._add(forms.SIGHTING, (node, landmark), point, noise)

    def fix(self, node: Hashable, pose: ArrayLike) -> None:
        """Hold a node exactly at this homogeneous pose, or a landmark at this position.

        The next `update` applies it. A later `fix` of the same node moves it, and
        `remove_edge(None, node)` undoes the latest one.
        """
        values = floats(pose, "pose")
        form = forms.FIXED_POINT if values.ndim == 1 else forms.FIXED_POSE
        self._add(form, (None, node), values, NoiseArguments(0.0, 0.0))

    def remove_edge(self, u: Hashable, v: Hashable) -> None:
        """Remove the latest measurement between u and v; u is None for a prior or a fix.

        The next `update` solves the graph afresh. Nodes that are cut off have no estimate until
        they are connected again.
        """
        row = self._measurements.latest_between(u, v)
        self._must_rebuild = True
        self._measurements.removed[row] = True

    def update(self) -> Update:
        """Take in what was added or removed, and move the estimate to the minimum of χ².

        If Ctrl-C ends the call, every pose can still be read, and the next call completes the work.

        Returns:
            An `Update`, with `chi2` and the lists `accepted` and `rejected`.
        """
        clock = Clock(self._options.get("time_limit"), self._options.get("stop"))
        live_map = self._map
        if self._must_rebuild or live_map.is_provisional:
            # The old map stays in place, for reading, until the new one is complete.
            live_map = LiveMap(self._measurements, self._options)
            live_map.restore(self._map.snapshot())
        self._must_rebuild = True
        self._marginals = None
        outcome = self._screening.take_in(live_map, clock)
        live_map.seen = self._measurements.count
        self._map = live_map
        self._must_rebuild = False

        named = self._measurements.named
        if outcome.misfit is not None:
            self._screening.report_misfit(named(outcome.misfit))
        return Update(
            live_map.solver.chi2 if live_map.solver else 0.0,
            [named(row) for row in outcome.accepted],
            [named(row) for row in outcome.rejected],
        )

    def pose(self, node: Hashable) -> Array:
        """The estimate as of the last `update`: a homogeneous matrix, or a landmark's position."""
        solver, v = self._find(node)
        pose = solver.poses(np.array([v]))[v]
        is_landmark = self._measurements.roles[v] is Role.LANDMARK
        return pose[:-1, -1].copy() if is_landmark else pose.copy()

    @property
    def poses(self) -> NodeMap:
        """A copy of all poses that have an estimate, as a mapping; `poses.array` stacks them."""
        return self._mapping(landmarks=False)

    @property
    def landmarks(self) -> NodeMap:
        """The same for the positions of the landmarks."""
        return self._mapping(landmarks=True)

    @property
    def outliers(self) -> list[Ends]:
        """The measurements that are held out now, as (u, v), the oldest first."""
        removed = self._measurements.removed
        rows = sorted(row for row in self._map.held_out if not removed[row])
        return [self._measurements.named(row) for row in rows]

    @property
    def graph(self) -> PoseGraph:
        """The measurements that are in use, with the estimate as the graph's own vertices."""
        self._solver()
        return self._map.graph()[0]

    def covariance(self, node: Hashable) -> Array:
        """The marginal covariance of one node, with the conventions of `pose_covariances`.

        It comes from the factor that the map already has, so it is cheap enough for every step.

        Returns:
            For a pose, the covariance of δ in T·exp(δ): in its own frame, translation first. For a
            landmark, that of its position in the world. A direction that nothing measures has
            infinite variance.
        """
        solver, v = self._find(node)
        # After an interrupted update the factor may lack some rows.
        covariance = None if self._must_rebuild else solver.covariance(v)
        if covariance is not None:
            size = solver.d if self._measurements.roles[v] is Role.LANDMARK else solver.k
            return covariance[:size, :size].copy()
        if self._marginals is None:
            graph = self.graph
            assert graph.estimate is not None
            self._marginals = Marginals(graph, graph.estimate)
            if self._marginals.is_regular and not self._must_rebuild:
                solver.set_determined()
        label = self._measurements.labels[v]
        return self._marginals.of([label])[label]

    def certify(self, cost: str = "chordal") -> PoseResult:
        """Update, then solve the measurements that are in use with a proof of optimality.

        If that finds a better minimum than the estimate was in, the map goes on from there.

        Args:
            cost: "chi2" proves the minimum of χ², which the live estimate follows. The default
                proves that of the simplified cost, as `optimize_poses` does.

        Returns:
            The `PoseResult` of `optimize_poses` for `graph`.
        """
        cost_class(cost, False)  # an unknown cost is refused before anything changes
        self.update()
        graph = self.graph
        if unplaced := self._map.joining.unplaced():
            notice(
                f"{len(unplaced)} nodes, such as {self._measurements.labels[unplaced[0]]!r}, are "
                "not joined to the rest, so the result leaves them and their measurements out"
            )
        options = self._options | {"init": self}
        result = optimize_poses(graph, refine=False, cost=cost, **options)
        self._must_rebuild = True
        self._marginals = None
        self._map.minimise(Clock(None), node_poses(graph, result))
        self._must_rebuild = False
        return result

    def __repr__(self) -> str:
        joined = len(self._map.solver.nodes) if self._map.solver else 0
        return (
            f"IncrementalPoses({joined:,} nodes joined, {self._measurements.count:,} edges added)"
        )

    def __getstate__(self) -> dict[str, Any]:
        """The measurements and the estimate. The factor is made again when it is next needed."""
        return storage.saved(self._map, self._screening.trust)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._measurements, snapshot, trust, self._options = storage.loaded(state)
        self._screening = Unscreened() if trust is None else Screening(trust)
        self._load_kernels()
        self._map = LiveMap(self._measurements, self._options)
        self._map.restore(snapshot, is_doubtful=bool(self._measurements.removed.any()))
        self._map.place_lone_fixes(Clock(None))
        self._marginals = None
        self._must_rebuild = False

    def _add(
        self, form: MeasurementForm, ends: Ends, measurement: ArrayLike, noise: NoiseArguments
    ) -> None:
        self._measurements.add(form, ends, measurement, noise)
        if self._measurements.count == 1:
            self._load_kernels()

    def _load_kernels(self) -> None:
        """Load all kernels as soon as the dimension is known, so that no later step has to."""
        if self._measurements.d:
            load_kernels(self._measurements.d)

    def _solver(self) -> LiveSolver:
        if self._map.solver is None:
            raise InputError("there is no estimate yet. Add an edge or a prior, and call update()")
        return self._map.solver

    def _find(self, node: Hashable) -> tuple[LiveSolver, int]:
        """The solver, and the number of a node that has an estimate."""
        try:
            v = self._measurements.number[node]
        except (KeyError, TypeError):
            v = WORLD
        if v == WORLD:
            raise InputError(f"the graph has no node {node!r}. Correct the id")
        solver = self._map.solver
        if solver is None or not solver.has(v):
            raise InputError(
                f"node {node!r} has no estimate yet. Call update(), once edges join it to the rest"
            )
        return solver, v

    def _mapping(self, landmarks: bool) -> NodeMap:
        measurements, solver = self._measurements, self._map.solver
        nodes: list[int] = []
        poses = np.empty((0, 3, 3))
        if solver is not None:
            roles = measurements.roles
            nodes = [v for v in solver.nodes.tolist() if (roles[v] is Role.LANDMARK) == landmarks]
            index = np.array(nodes, np.int64)
            poses = solver.poses(index)[index]
        labels = tuple(measurements.labels[v] for v in nodes)
        return NodeMap(labels, poses[:, :-1, -1].copy() if landmarks else poses)
