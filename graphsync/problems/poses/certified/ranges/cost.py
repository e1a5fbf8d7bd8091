"""A pose graph with ranges, as a cost for the staircase.

As in CORA (Papalia, Fishberg, O'Neill, How, Rosen and Leonard, 2024), each range gets a unit vector
u, because w(‖x‖ − ℓ)² is the least value of w‖x − ℓu‖². The cost is then a sum of squares again.
The staircase sees each u as the first row of one more node, after the nodes of the graph.

The unit vectors never enter a factorization. Descent is by `Newton`, which eliminates them. In the
proof, eliminating u turns its dual value λ into a spring of constant −wλ/(wℓ² − λ) between the two
ends of the range, which leaves a pose graph for the usual proof.
"""

import sys
from collections.abc import Callable
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.ordering import Analysis
from graphsync.problems.poses.certified.cost import NoBetterBound
from graphsync.problems.poses.certified.data_matrix import DataMatrix
from graphsync.problems.poses.certified.last_digits import LastDigits
from graphsync.problems.poses.certified.proof import PoseProof
from graphsync.problems.poses.certified.ranges.model import RangeModel, as_real, row_norms
from graphsync.problems.poses.certified.ranges.newton import Newton
from graphsync.problems.poses.certified.terms import Ranges, Squares
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.communicator import ONE_PROCESS
from graphsync.runtime.run import Run
from graphsync.sdp.cost import ROUNDING, Cost, Factored, Point, block_trace

# A descent ends when the predicted decrease is below this fraction of the cost, or below the
# staircase's target if that is smaller. A few more Newton steps cost less than a proof that fails.
DESCENT_TOL = 1e-7
# λ is kept this fraction below wℓ², where the spring becomes infinite.
SPRING_LIMIT = 1e-9
# The preconditioner is a factor of S + ηD, where D is the staircase's diagonal scale. η starts at
# FIRST_SHIFT, and is multiplied by SHIFT_GROWTH until the matrix is positive definite.
FIRST_SHIFT = 1e-12
SHIFT_GROWTH = 8.0


def spring_constants(ranges: Ranges, dual: Array) -> Array:
    """For each range, the spring constant s for which `spring_offsets` equals its `dual` value."""
    _, distance, weight = ranges
    limits = weight * distance**2
    dual = np.minimum(dual, (1 - SPRING_LIMIT) * limits)
    springs = -weight * dual / np.where(limits > dual, limits - dual, 1)
    return np.where(distance > 0, np.minimum(springs, (1 - 4 * EPS) * weight), weight)


def spring_offsets(ranges: Ranges, springs: Array) -> Array:
    """The largest c with w(D − ℓ)² ≥ s·D² + c for all D. It is −wℓ²s/(w − s), rounded down."""
    _, distance, weight = ranges
    offsets = -weight * distance**2 * springs / np.where(distance > 0, weight - springs, 1)
    return offsets - 4 * EPS * np.abs(offsets)


class Placement(NamedTuple):
    """What a `Point` of this cost knows besides its factor."""

    X: Array  # the rotations and the best positions, as the `RangeModel` holds them
    rounding: float


class RangeCost(Cost):
    """`constant` plus the `squares` and the `ranges`. In the plane it is the complex relaxation.

    The other arguments are as for `PoseCost`.

    Attributes:
        pose_nodes: The number of the graph's own nodes. The staircase's `m` also counts the ranges.
        position_weights: Each term's weight on positions, as a translation or as a range.
        spring_limits: wℓ² for each range. Its dual value λ must stay below that.
        guess: The `PoseProof.guess` of the last proof, which the next one starts from.
    """

    convex = True

    def __init__(
        self,
        analysis: Analysis,
        squares: Squares,
        ranges: Ranges,
        run: Run,
        constant: float = 0.0,
        centre: Array | None = None,
        known_bound: float = -inf,
    ) -> None:
        self.analysis = analysis
        self.ranges = ranges
        self.added = constant
        self.centre = centre
        self.known_bound = known_bound
        self.run = run
        self.pose_nodes = len(analysis.order)
        self.model = RangeModel(self.pose_nodes, squares, ranges)
        self.squares = squares.in_complex_form() if self.model.is_planar else squares
        self.M = DataMatrix(analysis, self.squares)
        self.position_weights = squares.translation_weight.copy()
        self.position_weights[ranges.rows] = ranges.weight
        self.laplacian = self.M.laplacian(self.position_weights, run.pool)
        self.newton = Newton(self.model, self.laplacian)
        self.spring_limits = ranges.weight * ranges.distance**2
        scale = np.concatenate([self.M.scale(True), self.spring_limits / squares.d])
        super().__init__(squares.d, scale + 1e-12 * scale.max(), ONE_PROCESS, run.pool)
        self.factor_time = analysis.seconds(self.squares.b)
        distances = np.zeros(len(self.position_weights))
        distances[ranges.rows] = ranges.distance
        self.last_digits = LastDigits(squares, distances)
        self.kappa = squares.rotation_weight
        sizes = (
            2 * self.d * self.kappa + np.abs(self.position_weights) * self.last_digits.own_lengths
        )
        self.total_size = float(sizes.sum())
        self.guess: Array | None = None
        self._dual = np.zeros((self.m, self.d, self.d))
        self._least_shift = FIRST_SHIFT
        self._inverse: tuple[Cholesky, Array] | None = None

    # In the plane, the two rows of a slice of Y are the real part and minus the imaginary part of
    # one complex row, times √2. That makes orthonormal slices into unit rows.

    def _to_model(self, Y: Array) -> tuple[Array, Array]:
        """(the model's X with zero positions, the unit vectors), from the staircase's rows."""
        slices = Y.reshape(self.m, self.d, -1)
        if self.model.is_planar:
            slices = (slices[:, :1] - 1j * slices[:, 1:]) / sqrt(2)
        X = np.zeros((self.model.rows, slices.shape[2]), slices.dtype)
        self.model.slices(X)[:, :-1] = slices[: self.pose_nodes]
        return X, slices[self.pose_nodes :, 0]

    def _from_model(self, X: Array, units: Array) -> Array:
        """The adjoint of `_to_model`. In the plane, that is half of its inverse."""
        slices = np.zeros((self.m, self.model.h, X.shape[1]), X.dtype)
        slices[: self.pose_nodes] = self.model.slices(X)[:, :-1]
        slices[self.pose_nodes :, 0] = units
        if self.model.is_planar:
            slices = np.concatenate([slices.real, -slices.imag], axis=1) / sqrt(2)
        return slices.reshape(-1, X.shape[1])

    def factor_of(self, X: Array) -> Array:
        """The staircase's Y for the model's X, with the best unit vectors."""
        units = self.model.directions(X)
        if self.model.is_planar:
            both = (np.hstack([rows, -1j * rows]) for rows in (X, units))
            return sqrt(2) * self._from_model(*both)
        Y = self._from_model(X, units)
        # The other two rows of a range's node have no effect, and only need to be orthonormal.
        completed = np.linalg.qr(units[:, :, None], "complete")[0][:, :, 1:3]
        Y.reshape(self.m, 3, -1)[self.pose_nodes :, 1:] = completed.transpose(0, 2, 1)
        return Y

    def _evaluate(self, Y: Array) -> tuple[Array, Array, Array, Array]:
        """(X with the best positions, the residuals of J, those of the ranges, ∇f(X)·Y)."""
        model = self.model
        _, distance, weight = self.ranges
        X, units = self._to_model(Y)
        for refinements_left in 2, 1, 0:
            residuals = model.J @ X
            misses = model.C @ X - distance[:, None] * units
            forces = model.J_adjoint @ (model.weights[:, None] * residuals)
            forces += model.C_adjoint @ (weight[:, None] * misses)
            if refinements_left:
                step = model.slices(forces)[:, -1].copy()
                self.laplacian.solve(as_real(step))
                model.slices(X)[:, -1] -= step
        return (
            X,
            residuals,
            misses,
            self._from_model(forces, -(weight * distance)[:, None] * misses),
        )

    def apply(self, V: Array) -> Array:
        return self._evaluate(V)[3]

    def at(self, Y: Array) -> Point:
        X, residuals, misses, product = self._evaluate(Y)
        costs = self.model.weights * row_norms(residuals) ** 2
        range_cost = self.ranges.weight @ row_norms(misses) ** 2
        point = self.linearized(
            Y, product, self.apply, float(costs.sum() + range_cost) + self.added
        )
        if point.value < self.known_bound:
            raise NoBetterBound
        point.offset = self.added
        # Each residual is off by a few eps of its measurement and of its positions.
        size = self.total_size + float(self.newton.hessians.sizes @ row_norms(X) ** 2)
        error = 4 * EPS * (sqrt(size * (np.abs(costs).sum() + range_cost)) + EPS * size)
        point.detail = Placement(X, error)
        self._dual = point.dual
        return point

    def placed(self, Y: Array) -> Array:
        """The model's X for a factor Y. In the plane it has half as many columns."""
        X = self._evaluate(Y)[0]
        if not self.model.is_planar:
            return X
        return self.model.normalized(self.leading(X, Y.shape[1] // 2))

    def leading(self, X: Array, columns: int) -> Array:
        """X projected on the axes that hold the most of its rotations and ranges."""
        is_pose = self.M.rotation_sizes != 0
        rotations = self.model.slices(X)[is_pose, :-1].reshape(-1, X.shape[1])
        rows = np.vstack([rotations, self.model.directions(X)])
        return X @ np.linalg.eigh(rows.conj().T @ rows)[1][:, ::-1][:, :columns]

    def sweep(self, Y: Array, target: float, run: Run) -> tuple[Array, float]:
        minimum = self.newton.descend(self.placed(Y), DESCENT_TOL, run, target)
        self._inverse = None
        # Newton's method converges quadratically, so far less is left than its last step gained.
        return self.factor_of(minimum.X), minimum.gain**2 / (abs(minimum.value) + minimum.gain or 1)

    def first_target(self, tol: float) -> float:
        return sys.float_info.max  # the descent derives its target from the first value

    def product_seconds(self) -> float:
        return self.factor_time  # so that the staircase always prefers a factor for its proof

    def rounding(self, point: Point) -> float:
        return point.detail.rounding

    def proof_error(self, point: Point) -> float:
        # When time runs out, the proof may be by the Lanczos method, which relies on `apply`.
        drift = abs(block_trace(point.dual, self.comm) + self.added - point.value)
        return drift + ROUNDING * self.rounding(point)

    def noise(self, point: Point) -> float:
        reach = row_norms(point.detail.X).max()
        if self.centre is not None:
            reach += np.abs(self.centre).max()
        return self.last_digits.last_bits(self.kappa, np.abs(self.position_weights), reach)

    def floor(self) -> tuple[float, Array]:
        return 0.0, np.zeros((self.m, self.d, self.d))

    def range_duals(self, dual: Array) -> Array:
        """The dual value λ of each range, from the blocks of all nodes."""
        blocks = dual[self.pose_nodes :]
        return np.einsum("iaa->i", blocks) if self.model.is_planar else blocks[:, 0, 0]

    def factor(self, point: Point, dual: Array, stop: Callable[[], object]) -> Factored:
        springs = spring_constants(self.ranges, self.range_duals(dual))
        tau = self.squares.translation_weight.copy()
        tau[self.ranges.rows] = springs / (self.squares.b - self.d)
        M = DataMatrix(self.analysis, self.squares._replace(translation_weight=tau))
        proof = PoseProof(M, self.pool)
        proof.guess = self.guess
        t = self.model.slices(point.detail.X)[:, -1]
        if self.model.is_planar:
            t = sqrt(2) * np.hstack([t.real, -t.imag])
        pose_rows = self.pose_nodes * self.d
        found = proof.prove(point.Y[:pose_rows], t, dual[: self.pose_nodes], proof.image, stop)
        self.guess = proof.guess
        if found.dual is not None:
            blocks = np.zeros((len(springs), self.d, self.d))
            blocks[:, 0, 0] = spring_offsets(self.ranges, springs)
            return found._replace(dual=np.concatenate([found.dual, blocks]))
        if found.direction is None:
            return found
        failed_shift = float((point.dual - dual)[0, 0, 0] / self.scale[0])
        # S + ηD was indefinite for the proof's η, so the preconditioner need not try a smaller one.
        self._least_shift = max(SHIFT_GROWTH * failed_shift, FIRST_SHIFT)
        # `precondition` is nearly the inverse of S, so any start leads to its lowest eigenvectors.
        return Factored(direction=lambda: self.run.rng.standard_normal((len(point.Y), 1)))

    def adapt(self, point: Point, products: int, run: Run) -> None:
        self._dual = point.dual
        self._inverse = None

    def _shifted_inverse(self) -> tuple[Cholesky, Array]:
        """A factor of S + ηD for about the least η that allows one, and wℓ² − λ for its ranges."""
        zero_X = np.zeros((self.model.rows, 1), self.model.C.dtype)
        zero_spans = np.zeros((len(self.spring_limits), 1), self.model.C.dtype)
        shift = self._least_shift
        while True:
            dual = self._dual - shift * self.scale[:, None, None] * np.eye(self.d)
            range_duals = self.range_duals(dual)
            pose_duals = dual[: self.pose_nodes]
            if self.model.is_planar:
                pose_duals = np.einsum("iaa->i", pose_duals)[:, None, None]
            springs = spring_constants(self.ranges, range_duals)
            matrix = self.newton.hessians.matrix(springs, pose_duals, zero_X, zero_spans)
            factor = Cholesky(self.newton.hessians.analysis, *matrix, pool=self.pool)
            if factor.definite and (range_duals < self.spring_limits).all():
                return factor, self.spring_limits - range_duals
            shift *= SHIFT_GROWTH

    def precondition(self, V: Array) -> Array:
        self._inverse = self._inverse or self._shifted_inverse()
        factor, pivots = self._inverse
        model = self.model
        coupling = (self.ranges.weight * self.ranges.distance)[:, None]
        X, units = self._to_model(V)
        X += model.C_adjoint @ (coupling * units / pivots[:, None])
        if model.is_planar:
            parts = np.stack([X.real, X.imag], axis=1)
            factor.solve(parts.reshape(-1, V.shape[1]))
            X = parts[:, 0] + 1j * parts[:, 1]
        else:
            factor.solve(X)
        units = (units + coupling * (model.C @ X)) / pivots[:, None]
        return self._from_model(X, units) * (4 if model.is_planar else 1)
