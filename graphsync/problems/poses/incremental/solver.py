"""Keeping the live estimate at the minimum of χ² while measurements are added.

Most updates only add their rows to the linear model (`linear_model.py`), which costs little. The
model is not exact, so the solver *verifies* it from time to time: it computes all poses, and
compares their true χ² with the model's. The errors that it finds set how soon it looks again. Once
they add up, it *descends*: all poses become the new base, and Gauss-Newton steps on the exact
gradient remove what the model missed. An old factor can slow those steps, but cannot change where
they end. docs/internals/live.md has more detail.
"""

from math import inf

import numpy as np

from graphsync.linalg.cholesky.updatable import RowFactor
from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.incremental.forms import Role
from graphsync.problems.poses.incremental.linear_model import SMALL_MAP, LinearModel
from graphsync.problems.poses.incremental.measurements import MeasurementTable
from graphsync.runtime.arrays import Array
from graphsync.runtime.clock import Clock

# A descent ends, and a verification is due, at an error of this fraction of χ².
TOLERANCE = 2e-4
# However well the model did so far, it is verified once it has gained this fraction of χ².
MOST_UNVERIFIED = 0.1
# A descent follows once the model's χ² has proved wrong by this fraction.
MOST_MODEL_ERROR = 1e-3
# The model's worst rate of error is remembered, but fades by this factor at each verification.
FORGETTING = 0.97
# An error above this fraction of χ² counts as no more, so that it fades in reasonable time.
HIGHEST_RATE = 0.01

# If the new loops are more than this fraction of all rows, a new factor is faster than updates.
MOST_NEW_LOOPS = 0.3
# A factor is replaced if a step with it leaves more than this fraction of the gain for the next.
SLOW_DESCENT = 0.05
# A factor is *fresh*, so that a new one would not help, until χ² has fallen by this fraction.
FRESH = 0.01
# A descent that is stuck although this fraction of χ² is promised has not found a minimum.
MOST_PROMISE_LEFT = 0.01
# A step is tried at up to so many lengths, each at least this fraction of the last.
MOST_TRIES, SHORTEST_CUT = 4, 0.1
# A descent that needs more steps than this is left to the general minimiser.
MOST_STEPS = 20
# A loop that turns its ends by more than 60° may have to go the other way round, which a descent
# cannot find out. This is trace(I − R) = 2(1 − cos θ) at that angle.
SHARP_TURN = 1.0


class Verification:
    """When the linear model is next to be verified, and how wrong it has been.

    Attributes:
        updates: How many updates with loops there have been since the last verification.
        gain: By how much the model has lowered χ² in those updates.
        error_rate: By how much one update may put the model's χ² wrong. Zero means unknown.
        error: The sum of the errors that were found since the last descent.
    """

    def __init__(self) -> None:
        self.error_rate = 0.0
        self.reset()

    def reset(self) -> None:
        """Start again after a descent."""
        self.updates = 0
        self.gain = 0.0
        self.error = 0.0

    def is_due(self, chi2: float, rounding: float) -> bool:
        """Count an update, and say whether the model may by now be too far off."""
        self.updates += 1
        is_late = self.updates * self.error_rate >= TOLERANCE * chi2 + rounding
        return is_late or not self.error_rate or self.gain > MOST_UNVERIFIED * chi2 + rounding

    def record(self, true_chi2: float, model_chi2: float) -> None:
        """Learn from one verification."""
        error = true_chi2 - model_chi2
        rate = min(abs(error), HIGHEST_RATE * true_chi2) / self.updates
        remembered = FORGETTING * (self.error_rate or TOLERANCE * true_chi2)
        self.error_rate = max(rate, remembered)
        self.error += error
        self.updates = 0
        self.gain = 0.0


class LiveSolver(LinearModel):
    """Takes measurements into the model, and keeps its estimate at their minimum.

    Attributes:
        chi2: χ² of the estimate. Between two verifications it is the model's value.
        fixed: The poses at which the user holds nodes.
    """

    def __init__(self, measurements: MeasurementTable, origin: int, pose: Array) -> None:
        super().__init__(measurements, origin, pose)
        self.chi2 = 0.0
        self.fixed: dict[int, Array] = {}
        self._verification = Verification()
        self._new_loops = 0  # they are the last of the rows
        self._must_descend = False

    def place(self, row: int, node: int) -> None:
        """Use a measurement that has one new end, and put that node where it has no error."""
        measurements = self.measurements
        self._reserve()
        if self.factor is not None and self._variable_count == self.factor.capacity:
            self._rebase()
        i, j = measurements.ends[row].tolist()
        relative = measurements.relative_pose(row)
        if node == WORLD:
            self._move_to_the_world(relative, j)
        elif i == WORLD:
            self.base[j] = relative
        elif node == j:
            np.matmul(self.poses(measurements.ends[row, :1])[i], relative, out=self.base[j])
        else:
            self.base[i] = self.poses(measurements.ends[row, 1:])[j] @ np.linalg.inv(relative)

        is_point = node != WORLD and measurements.roles[node] is Role.LANDMARK
        if node != WORLD:
            if is_point:
                self.base[node, :-1, :-1] = np.eye(self.d)
            self._register(node, is_held=False)
        if measurements.is_exact[row]:
            self.is_determined &= is_point or measurements.has_rotation(row)
            self._fix(row)
            return
        if measurements.rank[row] < (self.d if is_point else self.k):
            self.is_determined = False
            self._rebase()
        self._use(row)

    def close_loop(self, row: int) -> None:
        """Use a measurement whose ends are both placed. `settle` then moves the estimate."""
        if self.measurements.is_exact[row]:
            self._fix(row)
            self._must_descend = True
        else:
            self._use(row)
            self._new_loops += 1

    def restart(self, nodes: Array, poses: Array, rows: Array | None = None) -> None:
        """Go on from other poses, and with other `rows` if given. Call `settle` next.

        Nodes that are held stay where they are, and the origin takes the new poses along.
        """
        base = self.poses(self.nodes).copy()
        if self.origin is not None and len(found := np.flatnonzero(nodes == self.origin)):
            poses = base[self.origin] @ np.linalg.inv(poses[found[0]]) @ poses
        moves = self.variable[nodes] >= 0
        base[nodes[moves]] = poses[moves]
        base[self._is_point, :-1, :-1] = np.eye(self.d)
        self.base, self.factor = base, None
        if rows is not None:
            self._rows = rows
            self._row_count = len(rows)
            self.is_determined = False
        self.chi2 = self._chi2_at(base, self.rows)
        self._new_loops = 0
        self._must_descend = True

    def settle(self, clock: Clock) -> bool:
        """Bring the estimate to the minimum. False if that takes more than a short descent."""
        if not (self._new_loops or self._must_descend):
            return True
        loops = self.rows[self._row_count - self._new_loops :]
        self._new_loops = 0
        if len(loops) > MOST_NEW_LOOPS * max(self._row_count, SMALL_MAP):
            self._rebase()
        is_surprise = True
        if self.factor is not None and len(loops):
            errors, increases = self._extend_factor()
            increase = float(increases.sum())
            gain = float(np.vdot(errors, errors)) - increase
            self.chi2 += increase
            self._verification.gain += gain
            self._has_moved = True
            is_surprise = gain > MOST_UNVERIFIED * self.chi2
        # Nothing has been solved since the loops were added, so their ends are still as before.
        if is_surprise and self._turns_sharply(loops, self._estimate if self.factor else self.base):
            return False
        can_rely = self.factor is not None and not (self._must_descend or self._is_worn())
        if can_rely and self._row_count > SMALL_MAP and self._model_holds():
            return True
        return self._descend(clock)

    def polish(self, clock: Clock) -> None:
        """Descend from poses that are at a minimum already, and be content if that fails."""
        if not self._descend(clock):
            self._must_descend = False

    def _fix(self, row: int) -> None:
        node = self.measurements.ends.item(row, 1)
        self._rebase()
        self.base[node] = self.fixed[node] = self.measurements.measurement[row].copy()
        self.variable[node] = -1

    def _move_to_the_world(self, pose: Array, node: int) -> None:
        """Move the whole map so that `node` has this pose, and stop holding the origin."""
        assert self.origin is not None
        self._rebase()
        base = pose @ np.linalg.inv(self.base[node]) @ self.base
        base[self._is_point, :-1, :-1] = np.eye(self.d)
        self.base = base
        self.variable[self.origin] = self._variable_count
        self._variable_count += 1
        self.origin = None

    def _model_holds(self) -> bool:
        """Whether χ² of the estimate is still what the model says. It is verified only when due."""
        verification = self._verification
        if verification.is_due(self.chi2, self._rounding):
            chi2 = self._chi2_at(self.poses(self.nodes), self.rows)
            verification.record(chi2, self.chi2)
            self.chi2 = chi2
        return abs(verification.error) <= MOST_MODEL_ERROR * self.chi2 + self._rounding

    def _turns_sharply(self, rows: Array, poses: Array) -> bool:
        """Whether one of these rows misses its rotation widely at these poses."""
        d, measurements = self.d, self.measurements
        for row in rows.tolist():
            i, j = measurements.ends[row].tolist()
            if measurements.rank[row] == self.k:
                wanted = measurements.relative_pose(row)[:d, :d]
                wanted = wanted if i == WORLD else poses[i, :d, :d] @ wanted
                if d - np.vdot(wanted, poses[j, :d, :d]) > SHARP_TURN:
                    return True
        return False

    def _descend(self, clock: Clock) -> bool:
        """Take Gauss-Newton steps until little is left to gain. False if that does not succeed."""
        is_worn = self._is_worn()
        factor = self._rebase()
        self.chi2, gradient = self._gradient_at(self.base)
        chi2_at_factoring = inf
        if factor is None or is_worn:
            factor, chi2_at_factoring = self._new_factor(), self.chi2
        else:
            self._align_frames()
        promised = self._set_gradient(factor, gradient)
        self._verification.reset()
        self._must_descend = True

        for _ in range(MOST_STEPS):
            before = self.chi2
            enough = TOLERANCE * before + self._rounding
            is_fresh = chi2_at_factoring <= (1 + FRESH) * before
            gradient = self._step(factor, gradient, promised, is_fresh and promised > enough)
            # Where a direction is barely measured, Gauss-Newton promises more than it can gain.
            is_stuck = is_fresh and before - self.chi2 <= enough
            if is_stuck and promised > MOST_PROMISE_LEFT * before + self._rounding:
                return False
            if promised <= enough or is_stuck or clock.remaining() < 0:
                self._must_descend = promised > enough and not is_stuck
                factor.clear_solution()
                self.factor = factor
                return True
            too_much_left = max(SLOW_DESCENT * promised, enough)
            promised = self._set_gradient(factor, gradient)
            if promised > too_much_left and chi2_at_factoring > (1 + FRESH) * self.chi2:
                factor, chi2_at_factoring = self._new_factor(), self.chi2
                promised = self._set_gradient(factor, gradient)
        return False

    def _step(self, factor: RowFactor, gradient: Array, promised: float, search: bool) -> Array:
        """Move the base poses by the model's solution if that lowers χ². Returns the new gradient.

        With `search`, a step that gains less than half its promise is shortened.
        """
        step = factor.solve_at(self.variable[self.nodes])
        length = 1.0
        for tries_left in range(MOST_TRIES if search else 1, 0, -1):
            self._move(self.nodes, step, length)
            chi2, trial_gradient = self._gradient_at(self._estimate)
            gain = self.chi2 - chi2
            if gain > 0 and (gain >= length * promised / 2 or tries_left == 1):
                self.base, self._estimate = self._estimate, self.base
                self.chi2 = chi2
                self._has_moved = True
                return trial_gradient
            if tries_left > 1:  # go to the minimum of the parabola through what is known
                length *= max(length * promised / (2 * length * promised - gain), SHORTEST_CUT)
        return gradient
