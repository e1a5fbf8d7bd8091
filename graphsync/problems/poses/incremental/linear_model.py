"""The live estimate, as base poses plus the solution of a linear model of χ² around them.

The model is a Cholesky factor that can take new rows (`linalg.cholesky.updatable`). A measurement
is linearised at the present estimate and added to it, as in iSAM (Kaess, Ranganathan and Dellaert,
2008). That, and reading one pose or covariance, only touches a path of the factor.

The factor is kept for as long as possible, and the coordinates are chosen for that. The step of a
node is a twist in its *reference frame*, which is the pose that it had when the factor was made. A
rigid motion of any part of the map is then a fixed vector, however the map has bent since. So the
old matrix still gives such a motion no cost, and it errs only in the weight of each single edge.
Invariant Kalman filters use the same idea (Barrau and Bonnabel, 2017).

Reading a pose must work after Ctrl-C at any moment. So wherever `base` and `factor` change
together, they are assigned in one statement, which an interrupt cannot split.
"""

import numpy as np

from graphsync.errors import InputError
from graphsync.linalg.blockcsr import incidence
from graphsync.linalg.cholesky.factor import Cholesky, damping_ladder
from graphsync.linalg.cholesky.ordering import analyse
from graphsync.linalg.cholesky.updatable import RowFactor
from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.lie_group import freedom
from graphsync.problems.poses.incremental import kernels
from graphsync.problems.poses.incremental.forms import Role
from graphsync.problems.poses.incremental.measurements import MeasurementTable, grown
from graphsync.problems.poses.least_squares import kernels as least_squares
from graphsync.problems.poses.least_squares.residuals import NO_JACOBIANS, NO_VECTORS
from graphsync.runtime.arrays import EPS, Array
from graphsync.sdp.manifold import nearest_rotations

# Fractions of the diagonal that are added where some direction may not be measured at all.
DAMPINGS = damping_ladder(1e-13, 1e-3)
# For a map of up to so many measurements, work on the whole of it costs next to nothing.
SMALL_MAP = 200

# A model of time, in visits to one block of the factor. Unlike the clock, it keeps the estimate the
# same from run to run. A new factor is worth a fixed number, and more for each of its blocks.
FACTOR_VISITS = 20_000
FACTOR_VISITS_PER_BLOCK = 40
# On average, a measurement may spend so many visits on new factors that make covariances exact.
COVARIANCE_VISITS = 500
# A covariance needs a new factor if the node's motion has changed a variance by this fraction.
MOST_VARIANCE_CHANGE = 0.1
# A new factor has room for a quarter more nodes and this many, and for this many blocks besides
# those that depend on its size.
SPARE_NODES, SPARE_BLOCKS = 200, 20_000
# So many poses are compared to follow the map's rigid motion. More would not change the fit.
ALIGNMENT_SAMPLE = 64


class LinearModel:
    """The nodes that are placed, the measurements that are in use, and their linear model.

    Arrays of poses have one homogeneous matrix for each node, and a landmark's rotation is the
    identity. `LiveSolver` decides what goes into the model, and keeps it accurate.

    Attributes:
        base: The poses around which χ² is modelled.
        factor: The model, or None if the estimate is `base` itself.
        variable: Each node's number in the factor, or −1 if it is held or not placed.
        origin: The node that is held until the map has a prior or a fix; after that, None.
        is_determined: Whether the measurements are known to leave no direction free.
    """

    def __init__(self, measurements: MeasurementTable, origin: int, pose: Array) -> None:
        d, k = measurements.d, freedom(measurements.d)
        self.measurements = measurements
        self.d = d
        self.k = k
        self._evaluate = least_squares.evaluation(d, k)
        self._retract = least_squares.retraction(d, k)
        self._convert_vectors = kernels.vector_conversion(d, k)
        self._convert_jacobians = kernels.jacobian_conversion(d, k)

        self.base = np.empty((0, d + 1, d + 1))
        self._estimate = np.empty((0, d + 1, d + 1))  # scratch for moved poses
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
        self.is_determined = True

        self.factor: RowFactor | None = None
        self._factored_rows = 0  # how many of the rows the factor has
        self._is_undamped = False
        self._has_moved = False  # whether the estimate has changed since the factor was made
        self._rows_at_exact_covariance = 0
        self._rounding = 0.0  # the χ² of rounding the poses to float64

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
        """Whether the node is placed."""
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

    def errors(self, rows: Array) -> Array:
        """The whitened errors of any rows whose ends are placed."""
        return self._errors_at(self.poses(self.measurements.ends[rows].ravel()), rows)

    def error_after_motion(self, row: int, node: int, motion: Array) -> Array:
        """The whitened error that a row would have if one of its ends made this rigid motion."""
        ends = self.measurements.ends[row]
        self._estimate[ends] = self.poses(ends)[ends]
        self._estimate[node] = motion @ self._estimate[node]
        return self._errors_at(self._estimate, np.array([row]))[0]

    def innovations(self, rows: Array) -> tuple[Array, Array]:
        """The whitened errors of rows that are not in use, and the covariances of those errors.

        An error has the measurement's own noise, which is the identity, and that of the estimate.
        """
        factor = self._current_factor()
        errors, ends, jacobians = self._linearised(rows)
        return errors, factor.covariances(ends, jacobians) + np.eye(self.k)

    def covariance(self, node: int) -> Array | None:
        """The node's covariance in its own frame, or None if the factor cannot be relied on.

        An old factor usually gives standard deviations to a percent or two. It is replaced first if
        the map is small, if covariances are asked for so rarely that the cost is spread over many
        steps, or if the node has moved far enough from its reference frame to change the result.
        """
        if not self.is_determined:
            return None
        saved = COVARIANCE_VISITS * (self._row_count - self._rows_at_exact_covariance)
        if self._has_moved and (self._row_count <= SMALL_MAP or saved >= self._factor_visits()):
            self._rebase()
            self._rows_at_exact_covariance = self._row_count
        covariance, is_accurate = self._covariance_from_factor(node)
        if not is_accurate:
            self._rebase()
            covariance, _ = self._covariance_from_factor(node)
        return covariance if self._is_undamped else None

    def set_determined(self) -> None:
        """Note that no direction is free, so that the next factor needs no damping."""
        if not self.is_determined:
            self._rebase()
            self.is_determined = True

    def _covariance_from_factor(self, node: int) -> tuple[Array, bool]:
        """The node's covariance, and whether it is nearly the same in its reference frame.

        If not, it depends on where the node's measurements were linearised. That happens when a
        precise fix moves a pose by metres while its heading is uncertain.
        """
        factor = self._current_factor()
        ends = np.array([[WORLD, node]])
        identities = np.empty((1, 2, self.k, self.k))
        identities[:] = np.eye(self.k)
        jacobians = identities.copy()
        poses = self.poses(ends[0, 1:])
        self._convert_jacobians(ends, self.variable, self._is_point, poses, self._frames, jacobians)
        in_reference_frame = factor.covariances(ends, identities)[0]
        covariance = jacobians[0, 1] @ in_reference_frame @ jacobians[0, 1].T
        size = self.d if self._is_point[node] else self.k
        variances = in_reference_frame.diagonal()[:size]
        change = np.abs(covariance.diagonal()[:size] - variances)
        return covariance, bool((change <= MOST_VARIANCE_CHANGE * variances).all())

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
        self._is_placed[node] = True
        self._node_count += 1

    def _use(self, row: int) -> None:
        self._rows = grown(self._rows, self._row_count + 1)
        self._rows[self._row_count] = row
        self._row_count += 1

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
            self.base, self._estimate, self.factor = estimate, self.base, None
        return factor

    def _chi2_at(self, poses: Array, rows: Array, errors: Array = NO_VECTORS) -> float:
        """χ² of these rows. Their whitened errors are written to `errors`, if that is given."""
        table = self.measurements.table
        return self._evaluate(rows, table, poses, self.variable, errors, NO_JACOBIANS, NO_VECTORS)

    def _errors_at(self, poses: Array, rows: Array) -> Array:
        errors = np.empty((len(rows), self.k))
        self._chi2_at(poses, rows, errors)
        return errors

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

    def _extend_factor(self) -> tuple[Array, Array]:
        """Add the new rows to the factor. Returns their errors, and how much each raised χ².

        If the factor has no room for them, it is taken out of use.
        """
        assert self.factor is not None
        errors, ends, jacobians = self._linearised(self.rows[self._factored_rows :])
        increases = self.factor.add_rows(ends, jacobians, errors)
        self._factored_rows += len(increases)
        if len(increases) < len(errors):
            self._rebase()
        return errors, increases

    def _current_factor(self) -> RowFactor:
        """A factor of all the rows in use. Making a new one does not change the estimate."""
        if self._is_worn():
            self._rebase()
        if self.factor is not None and self._factored_rows < self._row_count:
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
        spare_blocks = SPARE_BLOCKS + 3 * analysis.blocks + 8 * m
        return RowFactor(cholesky, SPARE_NODES + m // 4, spare_blocks)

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
