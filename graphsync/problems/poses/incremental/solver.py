"""Keeping an estimate at the minimum of χ² while measurements are added.

The solver holds a `base` estimate and a linear least-squares model of χ² around it, in a Cholesky
factor that can take new rows (`linalg.cholesky.updatable`). The present estimate of a node is its
base pose, moved by the model's solution. A new measurement is linearised at the present estimate
and added to the factor, as in iSAM (Kaess, Ranganathan and Dellaert, 2008). That, and reading one
pose or covariance, only touches a path of the factor, and not the whole map.

The model is not exact. So once it has moved the estimate far enough, the solver *verifies* it: all
poses become the new base, the exact gradient of χ² is computed there, and Gauss-Newton steps remove
what the model missed. The size of that error sets how far the model may go the next time.

The factor is kept for as long as possible, and the coordinates are chosen for that. The step of a
node is a twist in its *reference frame*, which is the pose that it had when the factor was made. A
rigid motion of any part of the map is then a fixed vector, however the map has bent since. So the
old matrix still gives such a motion no cost, and it errs only in the weight of each single edge.
Invariant Kalman filters use the same idea (Barrau and Bonnabel, 2017).

docs/internals/live-solver.md has more detail.
"""

from math import inf

import numpy as np

from graphsync.errors import InputError
from graphsync.linalg.blockcsr import incidence
from graphsync.linalg.cholesky.factor import Cholesky, damping_ladder
from graphsync.linalg.cholesky.ordering import analyse
from graphsync.linalg.cholesky.updatable import RowFactor
from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.lie_group import freedom
from graphsync.problems.poses.incremental import kernels
from graphsync.problems.poses.incremental.measurements import Measurements, Role, grown
from graphsync.problems.poses.least_squares import kernels as least_squares
from graphsync.problems.poses.least_squares.residuals import NO_JACOBIANS, NO_VECTORS
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.clock import Clock
from graphsync.sdp.manifold import nearest_rotations

# The estimate is kept within about this fraction of the least χ².
TOLERANCE = 2e-4
# However well the model did so far, it is verified once it has gained this fraction of χ².
MOST_UNVERIFIED = 0.1
# A descent follows once the model's χ² has proved wrong by this fraction.
MOST_MODEL_ERROR = 1e-3
# The model's worst rate of error is remembered, but fades by this factor at each verification.
FORGETTING = 0.97
# An error above this fraction of χ² counts as no more, so that it fades in reasonable time.
HIGHEST_RATE = 0.01
# A map of up to so many measurements is verified after every loop, since that costs next to
# nothing.
SMALL_MAP = 200
# A factor is replaced if a step with it leaves more than this fraction of the gain for the next.
SLOW_DESCENT = 0.05
# Once χ² has fallen by this fraction, the errors have changed enough for a new factor to help.
MUCH = 0.01
# A step is tried at up to so many lengths, each at least this fraction of the last.
MOST_TRIES, SHORTEST_CUT = 4, 0.1
# A descent that needs more steps than this is left to the general minimiser.
MOST_STEPS = 20
# A loop that turns its ends by more than 60° may have to go the other way round, which a descent
# cannot find out. This is trace(I − R) = 2(1 − cos θ) at that angle.
SHARP_TURN = 1.0
# Fractions of the diagonal that are added where some direction may not be measured at all.
DAMPINGS = damping_ladder(1e-13, 1e-3)

# A model of time, in visits to one block of the factor. Unlike the clock, it keeps the estimate the
# same from run to run. A new factor takes a fixed time, and a time for each of its blocks.
FACTOR_VISITS = 20_000
FACTOR_VISITS_PER_BLOCK = 40
# On average, a measurement may spend so many visits on new factors that make covariances exact.
COVARIANCE_VISITS = 500
# If more than this fraction of the loops is new, a new factor is faster than updating the old one.
MOST_NEW_LOOPS = 0.3
# The poses that are compared to follow the map's rigid motion. More would not change the fit.
ALIGNMENT_SAMPLE = 64


class LiveSolver:
    """The estimate of the nodes that are placed, for the measurements that are in use.

    Arrays of poses have one homogeneous matrix for each node; a landmark's rotation is the
    identity. Without priors or fixes, the `origin` is held where it was put.

    Attributes:
        variable: Each node's number in the factor, or −1 if it is held or not placed.
        fixed: The poses at which the user holds nodes.
        factor: The linear model, or None if the estimate is `base` itself.
        chi2: χ² of the estimate. Between two verifications it is the model's value.
        is_determined: Whether the measurements are known to leave no direction free.
    """

    def __init__(self, measurements: Measurements, origin: int, pose: Array) -> None:
        self.measurements = measurements
        self.d = d = measurements.d
        self.k = k = freedom(d)
        self._evaluate = least_squares.evaluation(d, k)
        self._retract = least_squares.retraction(d, k)
        self._convert_vectors = kernels.vector_conversion(d, k)
        self._convert_jacobians = kernels.jacobian_conversion(d, k)

        self.base = np.empty((0, d + 1, d + 1))
        self._estimate = np.empty((0, d + 1, d + 1))
        self._frames = np.empty((0, d + 1, d + 1))
        self._steps = np.empty((0, k))
        self._is_point = np.empty(0, bool)
        self._is_placed = np.empty(0, bool)
        self.variable = np.empty(0, np.int64)
        self._nodes = np.empty(0, np.int64)
        self._rows = np.empty(0, np.int64)
        self._node_count = 0
        self._row_count = 0
        self._variable_count = 1  # variable 0 belongs to no node, so that a factor is never empty
        self.origin: int | None = origin
        self.fixed: dict[int, Array] = {}
        self.factor: RowFactor | None = None
        self.chi2 = 0.0
        self.is_determined = True

        self._factored_rows = 0  # how many of the rows the factor has
        self._rows_at_exact_covariance = 0
        self._is_undamped = False
        self._has_moved = False  # whether the estimate has changed since the factor was made
        self._new_loops = 0
        self._unverified = 0.0  # what the model has gained since it was last verified
        self._error_rate = 0.0  # by how much one update may put the model's χ² wrong
        self._updates = 0  # since the last verification
        self._model_error = 0.0  # the sum of those errors since the last descent
        self._rounding = 0.0  # the χ² of rounding the poses to float64
        self._must_descend = False

        self._reserve()
        self.base[origin] = pose
        self._register(origin, is_held=True)

    @property
    def nodes(self) -> Array:
        """The nodes that are placed, in that order."""
        return self._nodes[: self._node_count]

    @property
    def rows(self) -> Array:
        """The measurements that are in use, apart from those that fix a node."""
        return self._rows[: self._row_count]

    def has(self, node: int) -> bool:
        return node < len(self._is_placed) and self._is_placed.item(node)

    def poses(self, nodes: Array) -> Array:
        """The present estimate, in an array of all nodes that is only up to date at these."""
        if self.factor is None:
            return self.base
        if self.origin is None:  # only then can the world be an end of a row in use
            nodes = nodes[nodes != WORLD]
        solution = self.factor.solve_at(self.variable[nodes])
        self._move(nodes, solution)
        return self._estimate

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
        self.base, self.factor = base, None  # one statement, which an interrupt cannot split
        if rows is not None:
            self._rows, self._row_count = rows, len(rows)
            self.is_determined = False
        self.chi2 = self._chi2_at(base, self.rows)
        self._must_descend = True

    def settle(self, clock: Clock) -> bool:
        """Bring the estimate to the minimum. False if that takes more than a short descent."""
        if not (self._new_loops or self._must_descend):
            return True
        new_rows = (
            self.rows[self._factored_rows :] if self.factor else self.rows[-self._new_loops :]
        )
        self._extend_factor()
        self._new_loops = 0
        if self._must_descend:
            return self._descend(clock)
        before = self.base if self.factor is None else self._estimate
        is_surprised = self._unverified > MOST_UNVERIFIED * self.chi2 or self.factor is None
        if is_surprised and self._turns_sharply(new_rows, before):
            return False
        is_large = self._row_count > SMALL_MAP
        if self.factor is not None and is_large and not self._is_worn() and self._model_holds():
            return True
        return self._descend(clock)

    def polish(self, clock: Clock) -> None:
        """Descend from poses that are at a minimum already, and be content if that fails."""
        self._new_loops = 0
        if not self._descend(clock):
            self._must_descend = False

    def innovations(self, rows: Array) -> tuple[Array, Array]:
        """The whitened errors of rows that are not in use, and the covariances of those errors.

        An error has the measurement's own noise, which is the identity, and that of the estimate.
        """
        factor = self._current_factor()
        errors, ends, jacobians = self._linearised(rows)
        return errors, factor.covariances(ends, jacobians) + np.eye(self.k)

    def covariance(self, node: int) -> Array | None:
        """The node's covariance in its own frame, or None if the factor cannot be relied on."""
        if not self.is_determined:
            return None
        saved = COVARIANCE_VISITS * (self._row_count - self._rows_at_exact_covariance)
        if self._has_moved and (self._row_count <= SMALL_MAP or saved >= self._factor_visits()):
            self._rebase()
            self._rows_at_exact_covariance = self._row_count
        factor = self._current_factor()
        if not self._is_undamped:
            return None
        ends = np.array([[WORLD, node]])
        jacobians = np.empty((1, 2, self.k, self.k))
        jacobians[:] = np.eye(self.k)
        poses = self.poses(ends[0, 1:])
        self._convert_jacobians(ends, self.variable, self._is_point, poses, self._frames, jacobians)
        return factor.covariances(ends, jacobians)[0]

    def set_determined(self) -> None:
        """Note that no direction is free, so that the next factor needs no damping."""
        if not self.is_determined:
            self._rebase()
            self.is_determined = True

    def errors(self, rows: Array) -> Array:
        """The whitened errors of any rows whose ends are placed."""
        return self._errors_at(self.poses(self.measurements.ends[rows].ravel()), rows)

    def error_after_motion(self, row: int, node: int, motion: Array) -> Array:
        """The whitened error that a row would have if one of its ends made this rigid motion."""
        ends = self.measurements.ends[row]
        self._estimate[ends] = self.poses(ends)[ends]
        self._estimate[node] = motion @ self._estimate[node]
        return self._errors_at(self._estimate, np.array([row]))[0]

    def _chi2_at(self, poses: Array, rows: Array, errors: Array = NO_VECTORS) -> float:
        """χ² of these rows. Their whitened errors are written to `errors`, if that is given."""
        table = self.measurements.table
        return self._evaluate(rows, table, poses, self.variable, errors, NO_JACOBIANS, NO_VECTORS)

    def _errors_at(self, poses: Array, rows: Array) -> Array:
        errors = np.empty((len(rows), self.k))
        self._chi2_at(poses, rows, errors)
        return errors

    def _reserve(self) -> None:
        """Make room for all nodes. The last entries stay unused, for the world's index of −1."""
        count = len(self.measurements.labels) + 1
        if count > len(self.variable):
            self.base = grown(self.base, count)
            self._estimate = grown(self._estimate, count)
            self._frames = grown(self._frames, count)
            self._steps = grown(self._steps, count)
            self._is_point = grown(self._is_point, count)
            self._is_placed = grown(self._is_placed, count)
            self._nodes = grown(self._nodes, count)
            self.variable = grown(self.variable, count, fill=-1)

    def _register(self, node: int, is_held: bool) -> None:
        """Add a node whose base pose is set."""
        self._frames[node] = self.base[node]
        self._is_point[node] = self.measurements.roles[node] is Role.LANDMARK
        if not is_held:
            self.variable[node] = self._variable_count
            self._variable_count += 1
        self._nodes[self._node_count] = node
        self._is_placed[node], self._node_count = True, self._node_count + 1

    def _use(self, row: int) -> None:
        self._rows = grown(self._rows, self._row_count + 1)
        self._rows[self._row_count] = row
        self._row_count += 1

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

    def _move(self, nodes: Array, solution: Array, length: float = 1.0) -> None:
        """Write the base poses of these nodes, moved by a solution of the model, to `_estimate`."""
        variable, steps = self.variable, self._steps
        self._convert_vectors(
            nodes, variable, self._is_point, self.base, self._frames, solution, steps, False
        )
        self._retract(nodes, variable, self.base, steps, length, self._estimate)

    def _rebase(self) -> RowFactor | None:
        """Make the present estimate the base, and take the factor out of use. Returns it."""
        factor = self.factor
        if factor is not None:
            estimate = self.poses(self.nodes)
            # This is one statement, so that an interrupt leaves the estimate whole.
            self.base, self._estimate, self.factor = estimate, self.base, None
        return factor

    def _linearised(self, rows: Array, poses: Array | None = None) -> tuple[Array, Array, Array]:
        """The whitened errors of these rows, their variables, and their Jacobians by those."""
        ends = self.measurements.ends[rows]
        if poses is None:
            poses = self.poses(ends.ravel())
        errors = np.empty((len(rows), self.k))
        jacobians = np.empty((len(rows), 2, self.k, self.k))
        table, variable = self.measurements.table, self.variable
        self._evaluate(rows, table, poses, variable, errors, jacobians, NO_VECTORS)
        self._convert_jacobians(ends, variable, self._is_point, poses, self._frames, jacobians)
        return errors, ends, jacobians

    def _extend_factor(self) -> None:
        """Add the new rows to the factor, or drop the factor if it had better be made anew."""
        rows = self._rows[self._factored_rows : self._row_count]
        if self.factor is None or not len(rows):
            return
        if self._new_loops > MOST_NEW_LOOPS * max(self._row_count, SMALL_MAP):
            self._rebase()
            return
        errors, ends, jacobians = self._linearised(rows)
        increases = self.factor.add_rows(ends, jacobians, errors)
        self._factored_rows += len(increases)
        if self._new_loops:
            increase = float(increases.sum())
            self.chi2 += increase
            self._unverified += float(np.vdot(errors, errors)) - increase
            self._has_moved = True
        if len(increases) < len(rows):
            self._rebase()

    def _current_factor(self) -> RowFactor:
        """A factor of all the rows in use. Making a new one does not change the estimate."""
        if self.factor is not None and self._is_worn():
            self._rebase()
        self._extend_factor()
        if self.factor is None:
            self.factor = self._new_factor()
        return self.factor

    def _factor_visits(self) -> float:
        """The modelled time of making a new factor."""
        blocks = self.factor.blocks if self.factor else 0
        return FACTOR_VISITS + FACTOR_VISITS_PER_BLOCK * (blocks + self._row_count)

    def _is_worn(self) -> bool:
        """Whether using the factor, which slows as it fills, has cost as much as a new one."""
        return self.factor is not None and self.factor.visits > self._factor_visits()

    def _new_factor(self) -> RowFactor:
        """A factor of JᵀJ at the base poses, which become the reference frames."""
        m, k = self._variable_count, self.k
        self._frames[:] = self.base
        _, ends, jacobians = self._linearised(self.rows, self.base)
        # An end that does not move has a zero Jacobian, so the other end can stand in for it.
        ends = np.where(ends < 0, ends.max(axis=1, initial=0)[:, None], ends)
        diagonal = np.zeros((m, k, k))
        blocks = np.empty((len(ends), k, k))
        least_squares.normal_blocks(k)(ends, jacobians, diagonal, blocks)
        analysis = analyse(incidence(m, ends[:, 0].copy(), ends[:, 1].copy()), k, copies=5)
        if analysis is None:
            raise InputError("not enough memory for the factor of this graph. Remove some edges")
        ladder = [0.0, *DAMPINGS] if self.is_determined else DAMPINGS
        cholesky = Cholesky.damped(analysis, diagonal, blocks, ladder)
        if not cholesky.definite:
            raise InputError(
                "the information matrices lie too far apart for float64. Narrow their range"
            )
        self._is_undamped = not cholesky.damping
        self._has_moved = False
        self._factored_rows = self._row_count
        extent = np.abs(self.base[self.nodes, :, -1]).max()
        self._rounding = float((16 * EPS * extent) ** 2 * np.einsum("iaa->", diagonal))
        # The pool must outlast the factor, and have room for one path through all the nodes.
        spare_blocks = FACTOR_VISITS + 3 * analysis.blocks + 8 * m
        return RowFactor(cholesky, SMALL_MAP + m // 4, spare_blocks)

    def _model_holds(self) -> bool:
        """Whether χ² of the estimate is still what the linear model says.

        That is computed only when the model's past errors suggest that it may not be.
        """
        self._updates += 1
        enough = TOLERANCE * self.chi2 + self._rounding
        self._error_rate = self._error_rate or enough
        is_due = self._updates * self._error_rate >= enough
        if not is_due and self._unverified <= MOST_UNVERIFIED * self.chi2 + self._rounding:
            return True
        chi2 = self._chi2_at(self.poses(self.nodes), self.rows)
        error = chi2 - self.chi2
        rate = min(abs(error), HIGHEST_RATE * chi2) / self._updates
        self._error_rate = max(rate, FORGETTING * self._error_rate)
        self._updates = 0
        self._model_error += error
        self._unverified = 0.0
        self.chi2 = chi2
        return abs(self._model_error) <= MOST_MODEL_ERROR * chi2 + self._rounding

    def _turns_sharply(self, rows: Array, poses: Array) -> bool:
        """Whether one of these rows misses its rotation widely at these poses."""
        d, measurements = self.d, self.measurements
        for row in rows[-SMALL_MAP:].tolist():
            i, j = measurements.ends[row].tolist()
            if measurements.rank[row] == self.k:
                wanted = measurements.relative_pose(row)[:d, :d]
                wanted = wanted if i == WORLD else poses[i, :d, :d] @ wanted
                if d - np.vdot(wanted, poses[j, :d, :d]) > SHARP_TURN:
                    return True
        return False

    def _descend(self, clock: Clock) -> bool:
        """Verify the estimate, and take Gauss-Newton steps until little is left to gain."""
        is_worn = self._is_worn()
        factor = self._rebase()
        self.chi2, gradient = self._gradient_at(self.base)
        chi2_at_factoring = inf
        if factor is None or is_worn:
            factor, chi2_at_factoring = self._new_factor(), self.chi2
        else:
            self._align_frames()
        promised = self._set_gradient(factor, gradient)
        self._unverified = self._model_error = 0.0
        self._updates = 0
        self._must_descend = True

        for _ in range(MOST_STEPS):
            before = self.chi2
            enough = TOLERANCE * before + self._rounding
            is_fresh = chi2_at_factoring <= (1 + MUCH) * before
            gradient = self._step(factor, gradient, promised, is_fresh and promised > enough)
            # Where a direction is barely measured, Gauss-Newton promises more than it can gain.
            is_stuck = is_fresh and before - self.chi2 <= enough
            if is_stuck and promised > MUCH * before + self._rounding:
                return False
            if promised <= enough or is_stuck or clock.remaining() < 0:
                self._must_descend = promised > enough and not is_stuck
                factor.clear_solution()
                self.factor = factor
                return True
            too_much_left = max(SLOW_DESCENT * promised, enough)
            promised = self._set_gradient(factor, gradient)
            if promised > too_much_left and chi2_at_factoring > (1 + MUCH) * self.chi2:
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

    def _gradient_at(self, poses: Array) -> tuple[float, Array]:
        """χ², and half its gradient, in the poses' own frames."""
        gradient = np.zeros((self._variable_count, self.k))
        table = self.measurements.table
        chi2 = self._evaluate(
            self.rows, table, poses, self.variable, NO_VECTORS, NO_JACOBIANS, gradient
        )
        return chi2, gradient

    def _set_gradient(self, factor: RowFactor, gradient: Array) -> float:
        """Give the model the gradient at the base poses. Returns the gain that it promises."""
        converted = np.zeros(gradient.shape)
        given = self.nodes, self.variable, self._is_point, self.base, self._frames
        self._convert_vectors(*given, gradient, converted, True)
        return factor.set_gradient(converted)

    def _align_frames(self) -> None:
        """Move all reference frames by the rigid motion that best takes them to the base poses.

        A map can swing about its origin at little cost, by metres at its far end. That leaves JᵀJ
        as it is, provided that the reference frames swing along.
        """
        d = self.d
        sample = self.nodes[:: self._node_count // ALIGNMENT_SAMPLE + 1]
        sample = sample[~self._is_point[sample]]
        if not len(sample):
            return
        poses, frames = self.base[sample, :d], self._frames[sample, :d]
        turns = np.einsum("nab,ncb->ac", poses[:, :, :d], frames[:, :, :d])
        motion = np.eye(d + 1)
        motion[:d, :d] = nearest_rotations(turns[None])[0]
        motion[:d, d] = (poses[:, :, d] - frames[:, :, d] @ motion[:d, :d].T).mean(axis=0)
        kernels.move_all(motion, self._frames)
