"""What a robust live map works out about one measurement when it arrives.

`screening.py` makes the decisions. This module says whether a measurement is trusted, applies the
outlier test of `outliers/acceptance.py` to it, and tells whether two held-out measurements agree.
"""

from bisect import bisect_left, insort
from collections import deque
from math import log
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.odometry import OTHER_ROBOT
from graphsync.problems.poses.incremental.forms import Role
from graphsync.problems.poses.incremental.live_map import LiveMap
from graphsync.problems.poses.incremental.measurements import MeasurementTable
from graphsync.problems.poses.outliers.acceptance import (
    CHI_SQUARED_MEDIAN,
    CONFIRMED,
    UNCONFIRMED,
    NoiseModel,
    Shapes,
    estimate_noise,
    map_size,
    sensor_groups,
)
from graphsync.problems.poses.outliers.calibration import (
    FEWEST_EDGES,
    HIGHEST_VARIANCE,
    LOWEST_VARIANCE,
    SCALED_VARIANCE,
)
from graphsync.problems.poses.outliers.pairwise_consistency import NEIGHBOURS, REACH, RESOLUTION
from graphsync.problems.poses.outliers.trust import Trust
from graphsync.runtime.arrays import Array

# The noise is estimated from so many of the latest tested measurements.
HISTORY = 512
# The estimate is renewed when this fraction of those is new, and so is the size of the map.
RENEWAL = 0.1
# One measurement's correction explains another if it leaves only this fraction of that one's size.
EXPLAINED = 1e-3


class LiveTrust:
    """Which rows may be rejected. Each is classified once, at the first update that sees it.

    As in `optimize_poses`, odometry joins two poses whose ids follow one another. Numbers are taken
    in ascending order, and other ids in the order in which they appeared.
    """

    def __init__(self, trust: Trust, is_suspect: list[bool]) -> None:
        self.trust = trust
        self.is_suspect = is_suspect
        self._pairs = {*trust.pairs, *((v, u) for u, v in trust.pairs)}
        self._position: dict[int, int] = {}  # of each pose, in the order of appearance
        self._numbers: list[Any] = []  # the ids of poses that are numbers, ascending
        self._listed_rows = 0

    def extend(self, measurements: MeasurementTable) -> None:
        """Classify the rows that are new."""
        for v in measurements.ends[self._listed_rows : measurements.count].ravel().tolist():
            if v != WORLD and v not in self._position and measurements.roles[v] is Role.POSE:
                if isinstance(measurements.labels[v], Real):
                    insort(self._numbers, measurements.labels[v])
                self._position[v] = len(self._position)
        self._listed_rows = measurements.count
        for row in range(len(self.is_suspect), measurements.count):
            self.is_suspect.append(not self._is_trusted(measurements, row))

    def _is_trusted(self, measurements: MeasurementTable, row: int) -> bool:
        trust = self.trust
        if measurements.is_exact[row]:
            return True
        if trust.flags is not None:
            return row < len(trust.flags) and bool(trust.flags[row])
        if self._pairs:
            return measurements.named(row) in self._pairs
        i, j = measurements.ends[row].tolist()
        if i == WORLD:
            return trust.priors
        if not (trust.odometry and measurements.has_rotation(row)):
            return False
        u: Any = measurements.labels[i]
        v: Any = measurements.labels[j]
        if all(isinstance(label, Real) for label in (u, v)):
            steps = bisect_left(self._numbers, u) - bisect_left(self._numbers, v)
            return abs(steps) == 1 and abs(u - v) < OTHER_ROBOT
        return abs(self._position[i] - self._position[j]) == 1


class Arrival(NamedTuple):
    """A measurement's size and limit, and the covariance of its error that the size is based on."""

    size: float
    limit: float
    covariance: Array


class Tested(NamedTuple):
    """What the estimate of the noise needs to know about an earlier measurement."""

    row: int
    size: float
    freedom: int
    group: int
    support: int


class ArrivalTest:
    """The outlier test for one new measurement, with the noise that the earlier ones showed."""

    def __init__(self) -> None:
        self._history: deque[Tested] = deque(maxlen=HISTORY)
        self._recent_loops: deque[list[int]] = deque(maxlen=NEIGHBOURS * REACH)
        self._reckoned: dict[int, Array] = {}  # each pose by dead reckoning
        # For each pair of group and support: the noise model, and the unit of its sizes.
        self._models: dict[tuple[int, int], tuple[NoiseModel, float]] = {}
        self._tests_since_estimate = 0
        self._map_size = 0.0
        self._mapped_nodes = 0

    def follow_odometry(self, live_map: LiveMap, placing: list[int]) -> None:
        """Extend the dead reckoning by these rows, each of which has placed a node."""
        measurements, reckoned = live_map.measurements, self._reckoned
        for row in placing:
            i, j = measurements.ends[row].tolist()
            if i != WORLD and measurements.has_rotation(row):
                relative = measurements.relative_pose(row)
                if j in reckoned:
                    reckoned[i] = reckoned[j] @ np.linalg.inv(relative)
                else:
                    reckoned[j] = reckoned.setdefault(i, np.eye(len(relative))) @ relative

    def is_exact(self, live_map: LiveMap, row: int) -> bool:
        """Whether a loop agrees with the dead reckoning up to rounding. It then needs no test."""
        i, j = live_map.measurements.ends[row].tolist()
        if not (i in self._reckoned and j in self._reckoned):
            return False
        relative = live_map.measurements.relative_pose(row)
        miss = np.abs(self._reckoned[i] @ relative - self._reckoned[j])
        if miss[:, :-1].max() > RESOLUTION:
            return False
        return bool(miss[:, -1].max() <= RESOLUTION * np.linalg.norm(relative[:-1, -1]))

    def of(self, live_map: LiveMap, row: int) -> Arrival:
        """Test a row that closes a loop, and is not in use."""
        measurements, solver = live_map.measurements, live_map.solver
        assert solver is not None
        (error,), (covariance,) = solver.innovations(np.array([row]))
        size = float(error @ np.linalg.solve(covariance, error))
        if len(solver.nodes) > (1 + RENEWAL) * self._mapped_nodes:
            self._mapped_nodes = len(solver.nodes)
            self._map_size = map_size(solver.base[solver.nodes, :-1, -1])
        shapes = Shapes.of(measurements.roots[row : row + 1], solver.d)
        log_chance = np.linalg.slogdet(covariance)[1] / 2 - shapes.log_volume(
            solver.d, self._map_size
        )

        freedom = shapes.freedom.item()
        ends = measurements.ends[row].tolist()
        has_rotation, is_absolute = measurements.has_rotation(row), ends[0] == WORLD
        group = int(sensor_groups(freedom, not has_rotation, is_absolute, False))
        support = 0
        if has_rotation and not is_absolute:
            support = CONFIRMED if self._has_neighbour(ends) else UNCONFIRMED
        noise, unit = self._noise(live_map, Tested(row, size, freedom, group, support))
        limit = unit * noise.limits(shapes.freedom, log_chance + freedom / 2 * log(unit)).item()
        return Arrival(size, limit, covariance)

    def _has_neighbour(self, ends: list[int]) -> bool:
        """Whether a recent loop joined nearly the same two poses. Also records this one."""
        i, j = sorted(ends)
        found = any(abs(i - u) <= REACH >= abs(j - v) for u, v in self._recent_loops)
        self._recent_loops.append([i, j])
        return found

    def _noise(self, live_map: LiveMap, new: Tested) -> tuple[NoiseModel, float]:
        """The noise model for a new measurement, and the unit in which it takes sizes."""
        self._history.append(new)
        self._tests_since_estimate += 1
        if self._tests_since_estimate > RENEWAL * len(self._history):
            self._tests_since_estimate = 0
            self._models.clear()
        key = new.group, new.support
        if key not in self._models:
            rows, size, freedom, group, support = map(np.array, zip(*self._history))
            tested = np.arange(len(rows)) < len(rows) - 1
            sample = tested & [row not in live_map.held_out for row in rows.tolist()]
            # As in `outliers/calibration.py`, weights that are plainly wrong are scaled.
            ratios = (size / CHI_SQUARED_MEDIAN[freedom])[sample & (group == new.group)]
            variance = float(np.median(ratios)) if len(ratios) >= FEWEST_EDGES else 1.0
            is_believed = LOWEST_VARIANCE <= variance <= HIGHEST_VARIANCE or not variance
            unit = 1.0 if is_believed else variance / SCALED_VARIANCE
            noise = estimate_noise(size / unit, freedom, group, tested, sample, support)
            self._models[key] = NoiseModel(*(field[-1:] for field in noise)), unit
        return self._models[key]


class Correction(NamedTuple):
    """The rigid motion, in the world, of a measurement's later end that would make it fit."""

    motion: Array

    @classmethod
    def of(cls, live_map: LiveMap, row: int) -> "Correction":
        measurements, solver = live_map.measurements, live_map.solver
        assert solver is not None
        i, j = measurements.ends[row].tolist()
        poses = solver.poses(measurements.ends[row])
        wanted, actual = measurements.measurement[row], poses[j]
        if len(measurements.offsets):
            wanted = measurements.offsets[row, 0] @ wanted
            actual = actual @ measurements.offsets[row, 1]
        if i != WORLD:
            wanted = poses[i] @ wanted
        if not measurements.has_rotation(row):
            shift = np.eye(len(wanted))
            shift[:-1, -1] = wanted[:-1, -1] - actual[:-1, -1]
            return cls(shift)
        if i > j:
            wanted, actual = actual, wanted
        return cls(wanted @ np.linalg.inv(actual))

    def explains(self, live_map: LiveMap, row: int, arrival: Arrival) -> bool:
        """Whether this motion of another row's later end would make that row fit too."""
        measurements, solver = live_map.measurements, live_map.solver
        assert solver is not None
        i, j = measurements.ends[row].tolist()
        later = max(i, j) if measurements.has_rotation(row) else j
        error = solver.error_after_motion(row, later, self.motion)
        size = error @ np.linalg.solve(arrival.covariance, error)
        return bool(size <= max(arrival.limit, EXPLAINED * arrival.size))
