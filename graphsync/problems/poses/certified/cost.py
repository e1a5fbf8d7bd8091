"""A sum of squares over poses, as a cost for the staircase.

The method is that of SE-Sync (Rosen, Carlone, Bandeira and Leonard, 2019). The cost is trace(ZᵀMZ)
for the stacked Zᵢ = [Rᵢ tᵢ]ᵀ. For given rotations, the best positions come from one solve with the
graph's Laplacian. With those put in, the cost is linear in X = Y Yᵀ, where Yᵢ = Rᵢᵀ. Its matrix is
a Schur complement of M. That is dense, so it is only ever applied to vectors.
"""

import sys
from collections.abc import Callable, Iterator
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from graphsync.errors import InputError
from graphsync.linalg.blockcsr import incidence
from graphsync.linalg.cholesky.ordering import Analysis, analyse
from graphsync.problems.poses.certified.data_matrix import DataMatrix
from graphsync.problems.poses.certified.kernels import pose_cost
from graphsync.problems.poses.certified.last_digits import LastDigits
from graphsync.problems.poses.certified.preconditioners import (
    Preconditioner,
    RotationLaplacian,
)
from graphsync.problems.poses.certified.proof import PoseProof
from graphsync.problems.poses.certified.terms import Squares
from graphsync.problems.poses.graph.lie_group import freedom
from graphsync.runtime import memory
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.communicator import ONE_PROCESS
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ThreadPool
from graphsync.sdp.cost import ROUNDING, Cost, Factored, Point, block_trace

# The error of a Laplacian solve is of the order eps·Σ τ‖t‖². If that exceeds this fraction of the
# cost, the positions are improved by iterative refinement.
NEEDS_REFINEMENT = 1e-4
# The refinement ends when a step gains less than this fraction of the cost, or after so many steps.
REFINED = 1e-12
MOST_REFINEMENTS = 8
# The preconditioner on twists only sees what rigid motions can gain. A proof also sees what
# stretching the map can gain, which is up to this many times more.
GAIN_BY_STRETCHING = 30.0
# Factors of M's size that are held at once: the preconditioner's and the proof's.
FACTORS_HELD = 2

NO_POSITIONS = np.empty((0, 1))


def plan(m: int, source: Array, target: Array, d: int) -> Analysis:
    """The elimination order and symbolic analysis that serve every factor on this graph."""
    widest = freedom(d)
    analysis = analyse(incidence(m, source, target), widest, copies=1 / widest**2)
    if analysis is None:
        raise InputError(
            f"not enough memory: even the factor of this graph's Laplacian exceeds the "
            f"{memory.available() / 1e9:.2f} GB available. Thin out the loop closures, or solve "
            "the graph in parts."
        )
    return analysis


class NoBetterBound(Exception):
    """A point costs less than a bound that is known already, so the relaxation cannot raise it."""


class Positions(NamedTuple):
    """What a `Point` of this cost knows besides its rotations."""

    t: Array  # the best positions, with one row for each node
    costs: Array  # the cost of each term
    rounding: float  # about the error in the point's value


class PoseCost(Cost):
    """`constant` plus the sum of the `squares`, as a function of the rotations.

    Attributes:
        laplacian_only: Whether factors of M are too large for the memory. Only scalar Laplacians
            are factored then, and the proof is by the Lanczos method.
        centre: What was subtracted from the input's coordinates. It tells how coarse their last
            digits are.
        known_bound: `at` raises `NoBetterBound` for a point that costs less than this.
        lowered: The proof of a matrix ⪯ M that rounds less, to be factored in place of M.
    """

    convex = concave = True

    def __init__(
        self,
        analysis: Analysis,
        squares: Squares,
        pool: ThreadPool,
        constant: float = 0.0,
        centre: Array | None = None,
        known_bound: float = -inf,
    ) -> None:
        self.M = DataMatrix(analysis, squares)
        self.squares = squares
        self.added = constant
        self.centre = centre
        self.known_bound = known_bound
        self.lowered: PoseProof | None = None
        self.laplacian_only = not memory.fits(8.0 * FACTORS_HELD * analysis.blocks * squares.b**2)
        super().__init__(squares.d, self.M.scale(not self.laplacian_only), ONE_PROCESS, pool)
        self.laplacian = self.M.laplacian(squares.translation_weight, pool)
        self.refinements = 0  # of the Laplacian solve in each product
        self.factor_time = inf if self.laplacian_only else analysis.seconds(squares.b)
        self.preconditioner = Preconditioner(self.M, self.scale, pool, self.product_seconds())
        self.rotation_laplacian: RotationLaplacian | None = None

        self.position_degrees = np.abs(self.M.diagonal[:, -1, -1])
        # Each term's weight times the squared size of its measurement.
        sizes = np.abs(squares.translation_weight) * squares.squared_lengths()
        sizes += 2 * self.d * squares.rotation_weight
        self.total_size = float(sizes.sum())
        self.root_sizes = np.sqrt(sizes)

    def _pieces(self, V: Array) -> Iterator[tuple[slice, Array]]:
        """The columns of V in pieces of a width that the kernels take, each with its place in V."""
        if V.shape[1] in (self.d, pose_cost.WIDTH):
            yield slice(None), np.ascontiguousarray(V)
            return
        for first in range(0, V.shape[1], pose_cost.WIDTH):
            columns = slice(first, min(first + pose_cost.WIDTH, V.shape[1]))
            piece = np.zeros((len(V), pose_cost.WIDTH))
            piece[:, : columns.stop - first] = V[:, columns]
            yield columns, piece

    def _evaluate(self, V: Array, refinements: int) -> tuple[Array, Array, Array]:
        """(the best positions for the rows V, each term's cost, the rotation rows of MZ)."""
        s = self.squares.b - self.d
        costs = np.zeros(len(self.squares.source))
        positions = []
        products = []
        for columns, piece in self._pieces(V):
            shape = self.d, self.squares.b, self.squares.has_head, piece.shape[1]
            t = NO_POSITIONS
            for _ in range(1 + refinements):
                forces = np.zeros((self.m, s * piece.shape[1]))
                pose_cost.translation_forces(*shape)(self.squares, piece, t, forces)
                step = self.laplacian.solve(forces)
                t = t + step if len(t) else step
            product = np.zeros(piece.shape)
            pose_cost.residuals(*shape)(self.squares, piece, t, product, costs)
            if columns == slice(None):
                return t, costs, product
            used = columns.stop - columns.start
            positions.append(t.reshape(self.m, s, -1)[:, :, :used])
            products.append(product[:, :used])
        return np.concatenate(positions, axis=2).reshape(self.m, -1), costs, np.hstack(products)

    def apply(self, V: Array) -> Array:
        return self._evaluate(V, self.refinements)[2]

    def at(self, Y: Array) -> Point:
        t, costs, product = self._evaluate(Y, 0)
        value = float(costs.sum())
        spread = float((self.position_degrees @ (t * t)).sum())
        self.refinements = 0
        unsure = EPS * spread > NEEDS_REFINEMENT * abs(value + self.added)
        if unsure or (self.laplacian_only and spread):
            for refinements in range(1, MOST_REFINEMENTS + 1):
                before = value
                t, costs, product = self._evaluate(Y, refinements)
                value = float(costs.sum())
                if not before - value > REFINED * abs(value + self.added) + EPS**2 * spread:
                    break
                self.refinements = refinements
            if self.laplacian_only:
                self.refinements = max(self.refinements, 1)
        if value + self.added < self.known_bound:
            raise NoBetterBound
        point = self.linearized(Y, product, self.apply, value + self.added)
        point.offset = self.added
        # Each residual is off by a few eps of its measurement, and by one eps of the poses.
        by_measurements = float(np.sqrt(np.abs(costs)) @ self.root_sizes)
        by_poses = EPS * (self.total_size + spread)
        point.detail = Positions(t, costs, 4 * EPS * (by_measurements + by_poses))
        return point

    def rounding(self, point: Point) -> float:
        return point.detail.rounding

    @cached_property
    def last_digits(self) -> LastDigits:
        return LastDigits(self.squares)

    def noise(self, point: Point) -> float:
        squares, t = self.squares, point.detail.t
        reach = np.abs(t).max() + (0 if self.centre is None else np.abs(self.centre).max())
        weights = squares.rotation_weight, np.abs(squares.translation_weight)
        if not self.last_digits.may_explain(point.value, *weights, reach):
            return 0.0
        rotation_costs = self._rotation_costs(point.Y)
        costs = rotation_costs, np.abs(point.detail.costs - rotation_costs)
        return self.last_digits.explained(costs, weights, reach)

    def _rotation_costs(self, Y: Array) -> Array:
        squares, d = self.squares, self.d
        slices = Y.reshape(self.m, d, -1)
        residual = slices[squares.target]
        if squares.has_head:
            residual = squares.head[:, :d, :d].transpose(0, 2, 1) @ residual
        residual -= squares.tail[:, :d, :d].transpose(0, 2, 1) @ slices[squares.source]
        return squares.rotation_weight * np.einsum("eap,eap->e", residual, residual)

    def proof_error(self, point: Point) -> float:
        # A factor's bound has all its own rounding taken off, and only has to stay under the
        # rounded value. The Lanczos method also relies on the accuracy of `apply`.
        if not self.laplacian_only:
            return self.rounding(point)
        drift = abs(block_trace(point.dual, self.comm) + self.added - point.value)
        return drift + ROUNDING * self.rounding(point)

    def floor(self) -> tuple[float, Array]:
        # With a constant, the squares are minorants of χ², and zero bounds χ² itself.
        return 0.0, np.zeros((self.m, self.d, self.d))

    def first_target(self, tol: float) -> float:
        return sys.float_info.max  # the descent derives its target from the first value

    def adapt(self, point: Point, products: int, run: Run) -> None:
        if not self.laplacian_only:
            self.preconditioner.adapt(point, self.pinned, products, run.stopped)
            return
        if self.rotation_laplacian is None:
            self.rotation_laplacian = RotationLaplacian(self.M, self.pool)
        self.rotation_laplacian.Y = point.Y

    @cached_property
    def pinned(self) -> Array:
        """The rows that hold each component in place, for the preconditioner."""
        return self.proof.heaviest(1.0)[1]

    def precondition(self, V: Array) -> Array:
        solved = (self.rotation_laplacian or self.preconditioner).solve(V)
        return super().precondition(V) if solved is None else solved

    def precondition_tangent(self, Y: Array, V: Array) -> Array:
        if self.preconditioner.on_twists is None:
            return super().precondition_tangent(Y, V)
        return self.preconditioner.solve_on_twists(Y, V)

    def understatement(self, point: Point) -> float:
        if self.laplacian_only or not self.preconditioner.uses_twists(point):
            return 1.0
        return GAIN_BY_STRETCHING

    def product_seconds(self) -> float:
        return 2e-5 + 2e-8 * len(self.M.blocks) + 4e-9 * self.M.analysis.blocks

    @cached_property
    def proof(self) -> PoseProof:
        return PoseProof(self.M, self.pool)

    def factor(self, point: Point, dual: Array, stop: Callable[[], object]) -> Factored:
        factored = self.lowered or self.proof
        if factored is self.proof and factored.guess is None:
            relative = self.preconditioner.relative_rounding()
            factored.expect(self._rounding_by_laplacian() if relative is None else relative)
        self.preconditioner.make_way()
        return factored.prove(point.Y, point.detail.t, dual, self.proof.image, stop)

    def _rounding_by_laplacian(self) -> Array:
        """About the relative rounding of a factor of M, whose rows are b times as long."""
        rows = self.laplacian.rounding_by_row()[:, None]
        return self.squares.b * rows / self.laplacian.main_diagonal
