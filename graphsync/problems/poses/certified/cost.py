"""The pose-graph cost of SE-Sync (Rosen, Carlone, Bandeira and Leonard, 2019), for the staircase.

The cost is trace(ZᵀMZ) for the stacked Zᵢ = [Rᵢ tᵢ]ᵀ. With the best translations put in, it is
linear in X = Y Yᵀ, Yᵢ = Rᵢᵀ. Its matrix, a Schur complement of M, is only ever applied.
"""

import sys
from collections.abc import Callable
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from graphsync.errors import InputError
from graphsync.linalg.blockcsr import incidence
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.ordering import Analysis, analyse
from graphsync.linalg.components import components
from graphsync.problems.poses.certified.anchoring import Terms
from graphsync.problems.poses.certified.kernels import pose_cost
from graphsync.problems.poses.certified.kernels.tangents import turns
from graphsync.problems.poses.certified.preconditioners import DataMatrix, Preconditioner
from graphsync.problems.poses.certified.proof import PoseProof
from graphsync.runtime import memory
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.communicator import ONE_PROCESS
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ThreadPool
from graphsync.sdp.cost import ROUNDING, Cost, Factored, Point, block_trace
from graphsync.sdp.held import best_of_each
from graphsync.sdp.noise import FITS, explained

HEAVY = 1e3  # times the median: a heavier node, as at a hard prior, gets no more of a shift
# The best translations are refined where eps·Σ τ‖t‖², the scale of a Laplacian solve's error,
# exceeds this fraction of the cost; and until a step gains less than the second fraction.
UNSURE, SETTLED, MOST_REFINEMENTS = 1e-4, 1e-12, 8
STRETCH = 30.0  # a proof also sees what stretching the map gains: so many times what motions do
FACTORS = 2  # of M's size held at once: the preconditioner and the certificate


NO_TRANSLATIONS = np.empty((0, 1))


def plan(m: int, source: Array, target: Array, d: int) -> Analysis:
    """The ordering and symbolic analysis that serve every factor on this graph."""
    widest = turns(d) + d
    analysis = analyse(incidence(m, source, target), widest, copies=1 / widest**2)
    if analysis is None:
        raise InputError(
            f"not enough memory: even the factor of this graph's Laplacian exceeds the "
            f"{memory.available() / 1e9:.2f} GB available. Thin out the loop closures, or solve "
            "the graph in parts."
        )
    return analysis


class Placed(NamedTuple):
    """A point's best translations, each edge's cost, and two measures of its rounding."""

    t: Array
    costs: Array
    size: float  # Σ Mₖₖ‖Zₖ‖²: rounding Z to float64 costs eps² times this
    rounding: float


class PoseCost(Cost):
    """Where factors of M do not fit in memory the cost is `lean`, and factors only Laplacians."""

    convex = concave = True
    far = 0.0  # the squared size of the input's coordinates, before they were centred
    softer: "PoseCost | None" = None  # the same edges with lower weights, which proofs then factor

    def __init__(self, analysis: Analysis, terms: Terms, pool: ThreadPool) -> None:
        m, d = len(analysis.order), terms.measurement.shape[1] - 1
        arms = np.empty((0, d + 1, d + 1))
        if terms.lever is not None:
            arms = np.tile(np.eye(d + 1), (len(terms.lever), 1, 1))
            arms[:, :d, d] = terms.lever
        source, target = (np.require(end, np.int64, ["C", "W"]) for end in terms[:2])
        T, kappa, tau = (np.require(part, np.float64, ["C", "W"]) for part in terms[2:5])
        self.analysis, self.levered = analysis, terms.lever is not None
        self.edges = source, target, T, arms, kappa, tau
        self.blocks, self.diagonal = np.empty_like(T), np.zeros((m, d + 1, d + 1))
        lost = np.zeros_like(self.diagonal)
        assemble = pose_cost.assembly(d, self.levered)
        assemble(self.edges, np.eye(d + 1), self.blocks, self.diagonal, lost)
        self.diagonal += lost
        self.lean = not memory.fits(8.0 * FACTORS * analysis.blocks * (d + 1) ** 2)

        scale = np.einsum("iaa->i", self.diagonal[:, :d, :d]) / d
        self.turning = scale > 0  # landmarks do not
        if not self.lean and scale.max() > HEAVY * scale.min() and self.turning.any():
            scale = np.minimum(scale, HEAVY * np.median(scale[self.turning]))
        super().__init__(d, scale + (1e-12 * scale.max() or 1e-100), ONE_PROCESS, pool)
        self.moving = np.maximum(self.diagonal[:, d, d], 0)
        steps = np.einsum("ea,ea->e", T[:, :d, d], T[:, :d, d])
        if terms.lever is not None:
            steps += np.einsum("ea,ea->e", terms.lever, terms.lever)
        self.steps, self.sizes = steps, 2 * d * kappa + tau * steps
        self.root = self.roots(tau)
        self.laplacian, self.refinements = self.scalar_factor(tau, self.root), 0
        self.factor_time = inf if self.lean else analysis.seconds(d + 1)
        M = DataMatrix(analysis, self.edges, self.diagonal, self.blocks, self.scale)
        self.preconditioner = Preconditioner(M, pool, self.product_seconds())
        self.turned: Callable[[Array], Array] | None = None

    def roots(self, weights: Array) -> Array:
        """The first node of each node's component, over the edges of positive weight."""
        if not len(weights) or weights.min() > 0:
            return self.roots_by_all_edges
        return components(self.m, *self.edges[:2], weights > 0)

    @cached_property
    def roots_by_all_edges(self) -> Array:
        return components(self.m, *self.edges[:2])

    def degrees(self, weights: Array) -> Array:
        source, target = self.edges[:2]
        weights = weights * (source != target)
        return np.bincount(source, weights, self.m) + np.bincount(target, weights, self.m) + 0.0

    def scalar_factor(self, weights: Array, root: Array) -> Cholesky:
        """A factor of the weighted Laplacian, made definite by holding its heaviest nodes."""
        degrees = self.degrees(weights)
        held = best_of_each(-degrees, root)
        degrees[held] += np.where(degrees[held] > 0, degrees[held], self.scale[held])
        ladder = 0, 4 * EPS, 1e2 * EPS, 1e6 * EPS  # weights too far apart can cancel a pivot
        diagonal, blocks = degrees.reshape(-1, 1, 1), -weights.reshape(-1, 1, 1)
        factor = Cholesky.damped(self.analysis, diagonal, blocks, ladder, pool=self.pool)
        if factor.definite:
            return factor
        raise InputError("the weights lie too far apart for float64. Narrow their range.")

    def step(self, V: Array, t: Array) -> Array:
        """From translations t, or from zero if t is empty, to the best ones for rotations V."""
        step = np.zeros((self.m, V.shape[1]))
        pose_cost.translation_forces(self.d, V.shape[1], self.levered)(self.edges, V, t, step)
        return self.laplacian.solve(step)

    def evaluate(self, V: Array, t: Array) -> tuple[Array, Array]:
        """(each edge's cost, the rotation rows of M Z) at Z = [V; t]."""
        out, costs = np.zeros(V.shape), np.empty(len(self.blocks))
        pose_cost.residuals(self.d, V.shape[1], self.levered)(self.edges, V, t, out, costs)
        return costs, out

    def apply(self, V: Array) -> Array:
        t = self.step(V, NO_TRANSLATIONS)
        for _ in range(self.refinements):
            t += self.step(V, t)
        return self.evaluate(V, t)[1]

    def at(self, Y: Array) -> Point:
        t = self.step(Y, NO_TRANSLATIONS)
        costs, product = self.evaluate(Y, t)
        value, spread = float(costs.sum()), float((self.moving @ (t * t)).sum())
        self.refinements = 0
        if EPS * spread > UNSURE * value or (self.lean and spread):
            for _ in range(MOST_REFINEMENTS):
                t, before = t + self.step(Y, t), value
                costs, product = self.evaluate(Y, t)
                value = float(costs.sum())
                if not before - value > SETTLED * value + EPS**2 * spread:
                    break
                self.refinements += 1
            self.refinements = max(self.refinements, self.lean)
        point, size = self.linearized(Y, product, self.apply, value), self.total_size + spread
        # Each residual is off by a few eps of its measurement, and by one of the poses.
        rounding = 4 * EPS * (float(np.sqrt(costs) @ self.root_sizes) + EPS * size)
        point.offset, point.detail = 0.0, Placed(t, costs, size, rounding)
        return point

    @cached_property
    def total_size(self) -> float:
        return float(self.sizes.sum())

    @cached_property
    def root_sizes(self) -> Array:
        return np.sqrt(self.sizes)

    def rounding(self, point: Point) -> float:
        return point.detail.rounding

    def noise(self, point: Point) -> float:
        _, _, T, _, _, tau = self.edges
        if point.value > FITS**2 * (self.total_size + tau.sum() * self.steps.max(initial=0)):
            return 0.0  # the usual case: some term has real noise
        # A robot that stands still has its errors in the units of its other steps.
        sizes = self.sizes + tau * self.usual_step
        data = T[:, :-1, -1] if self.usual_step else T[:, :-1, :-1]
        return explained(point.detail.costs, sizes, point.detail.size + self.far * tau.sum(), data)

    @cached_property
    def usual_step(self) -> float:
        steps = self.steps[:: len(self.steps) // 100 + 1]
        steps = np.sort(steps[steps > 0])
        return float(steps[len(steps) // 2]) if len(steps) else 0.0

    def proof_error(self, point: Point) -> float:
        """A factor's bound needs only stay under the rounded value. Lanczos rests on a model."""
        if not self.lean:
            return self.rounding(point)
        drift = abs(block_trace(point.dual, self.comm) - point.value)
        return drift + ROUNDING * self.rounding(point)

    def floor(self) -> tuple[float, Array]:
        return 0.0, np.zeros((self.m, self.d, self.d))

    def first_target(self, tol: float) -> float:
        return sys.float_info.max  # the value, once known, sets it

    def adapt(self, point: Point, products: int, run: Run) -> None:
        if self.lean:
            self.turned = self.turned_laplacian(point.Y)
        else:
            self.preconditioner.adapt(point, self.pinned, products, run.stopped)

    @cached_property
    def pinned(self) -> Array:
        return self.proof.heaviest(1.0)[1]

    def turned_laplacian(self, Y: Array) -> Callable[[Array], Array]:
        """Seen from each pose's own frame, M's rotation part is nearly a scalar Laplacian."""
        if not hasattr(self, "rotational"):
            _, _, T, _, kappa, tau = self.edges
            weights = kappa + tau * (T[:, :-1, -1] ** 2).sum(axis=1) / (2 * self.d)
            self.rotational = self.scalar_factor(weights, self.roots(weights))
        frames = Y.reshape(self.m, self.d, -1)

        def solve(V: Array) -> Array:
            world = frames.transpose(0, 2, 1) @ V.reshape(self.m, self.d, -1)
            self.rotational.solve(world.reshape(self.m, -1))
            return (frames @ world).reshape(V.shape)

        return solve

    def precondition(self, V: Array) -> Array:
        solved = self.turned(V) if self.turned else self.preconditioner.solve(V)
        return super().precondition(V) if solved is None else solved

    def precondition_tangent(self, Y: Array, V: Array) -> Array:
        if self.preconditioner.motions is None:
            return super().precondition_tangent(Y, V)
        return self.preconditioner.solve_on_motions(Y, V)

    def understatement(self, point: Point) -> float:
        return STRETCH if self.preconditioner.is_rigid(point) and not self.lean else 1.0

    def product_seconds(self) -> float:
        return 2e-5 + 2e-8 * len(self.blocks) + 4e-9 * self.analysis.blocks

    @cached_property
    def proof(self) -> PoseProof:
        whole = self.roots(self.edges[4] + self.edges[5]) if self.root.any() else self.root
        return PoseProof(self.edges, self.diagonal, whole, self.root)

    def factor(self, point: Point, dual: Array, stop: Callable[[], object]) -> Factored:
        lower, t = self.softer or self, point.detail.t

        def factorize(diagonal: Array) -> Cholesky:
            return Cholesky(self.analysis, diagonal, lower.blocks, stop, self.pool)

        if lower.proof.guess is None:
            lower.proof.expect(lower.preconditioner.relative_rounding())
        self.preconditioner.make_way()
        return lower.proof.prove(point.Y, t, dual, factorize, self.proof.image)
