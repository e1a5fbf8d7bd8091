"""Local minima of a cost with ranges, at any rank, by a damped Newton method.

A range lets its two ends swing freely about each other, so the cost has long curved valleys. The
staircase's usual trust region needs thousands of products to follow them. A Newton step with an
exact sparse factor needs a few dozen.

Near the distance D, a range w(D − ℓ)² acts across its direction like a spring of constant w(1 −
ℓ/D), and along it with the stiffness w. The Hessian is therefore the dual matrix S = M + springs −
Λ, on each column of X, plus one outer product for each range. A stiff penalty keeps the steps
tangent to the constraints on the rotations.

Only the springs and Λ can make the Hessian indefinite. So the damping is a multiple of their
absolute values. Unlike a multiple of the identity, that does not resist the motion of a whole
trajectory.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.linalg.blockcsr import incidence
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.ordering import analyse
from graphsync.problems.poses.certified.ranges.model import RangeModel, as_real, row_norms
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run

# The most real columns that X may have, since those are the size of the factor's blocks.
WIDEST = 8
# The penalty on leaving the constraints, as a multiple of the node's diagonal entry.
PENALTY = 1e3
# This fraction of the diagonal is always added, since the whole map can move at no cost.
LEAST_SHIFT = 1e-13
# The fractions of a step that are tried in turn.
STEP_LENGTHS = 1.0, 0.5, 0.25
# The damping is multiplied by these after a full step, a shortened step and a failure.
AFTER_FULL_STEP, AFTER_SHORT_STEP, AFTER_FAILURE = 0.2, 2.0, 4.0
LEAST_RAISED_DAMPING = 1e-6
MOST_DAMPING = 1e12
MOST_FACTORS = 400


class Derivatives(NamedTuple):
    """The cost's derivatives at one X."""

    gradient: Array  # half the Riemannian gradient
    dual: Array  # Λ, as one real h×h block for each node
    springs: Array
    directions: Array  # a unit row for each range


class Minimum(NamedTuple):
    """Where a descent ended. `gain` is what one more step promised, or zero if none could help."""

    X: Array
    value: float
    gain: float


class Newton:
    """Factors of Hessians, on a graph that has one node for each row of X."""

    def __init__(self, model: RangeModel) -> None:
        self.model = model
        self.upper = sp.triu(model.M, 1).tocoo()
        self.entries = entries = model.C.tocoo()
        count = len(entries.data)
        self.to_rows = sp.csr_array(
            (np.ones(count), (entries.col, np.arange(count))), (model.rows, count)
        )
        # All pairs of entries within one row of C.
        by_range = sp.csr_array(
            (np.ones(count), (np.arange(count), entries.row)), (count, model.C.shape[0])
        )
        self.first, self.second = sp.triu(by_range @ by_range.T, 1).nonzero()
        # All pairs of rotation rows within one node.
        self.within = np.triu_indices(model.h, 1)
        offsets = np.arange(0, model.rows, model.h + 1)[:, None]
        source = self.upper.row, entries.col[self.first], (offsets + self.within[0]).ravel()
        target = self.upper.col, entries.col[self.second], (offsets + self.within[1]).ravel()
        pattern = incidence(model.rows, np.concatenate(source), np.concatenate(target))
        analysis = analyse(pattern, WIDEST // 2, copies=4)
        if analysis is None:
            raise InputError(
                "ranges need a factorization that does not fit in memory. Thin out the ranges, "
                "or solve the graph in parts"
            )
        self.analysis = analysis
        self.own_diagonal = model.M.diagonal().real
        sizes = np.abs(self.own_diagonal) + self._on_diagonal(model.ranges.weight)
        self.sizes = sizes
        self.shift = np.where(
            sizes > 0, LEAST_SHIFT * sizes, 1.0
        )  # a landmark's rotation has no terms
        self._blocks = np.empty((0, 0, 0))

    def _on_diagonal(self, springs: Array) -> Array:
        return self.to_rows @ (springs[self.entries.row] * np.abs(self.entries.data) ** 2)

    def _as_blocks(self, numbers: Array, q: int) -> Array:
        """The q×q matrices by which these real or complex numbers multiply a row of q reals."""
        if not self.model.is_planar:
            return numbers[:, None, None] * np.eye(q)
        units = np.stack([np.eye(q), np.kron(np.eye(q // 2), [[0, -1], [1, 0]])]).reshape(2, -1)
        return (as_real(numbers.astype(complex)).reshape(-1, 2) @ units).reshape(-1, q, q)

    def derivatives(self, X: Array) -> Derivatives:
        model = self.model
        _, distance, weight = model.ranges
        spans = model.C @ X
        lengths = row_norms(spans)
        directions = spans / np.where(lengths > 0, lengths, 1)[:, None]
        directions[lengths == 0, 0] = 1
        pulls = (weight * (lengths - distance))[:, None] * directions
        gradient = model.J_adjoint @ (model.weights[:, None] * (model.J @ X))
        gradient += model.C_adjoint @ pulls
        Y = model.slices(as_real(X))[:, : model.h]
        G = model.slices(as_real(gradient))[:, : model.h]
        dual = np.einsum("iap,ibp->iab", G, Y)
        dual = (dual + dual.transpose(0, 2, 1)) / 2
        G -= np.einsum("iab,ibp->iap", dual, Y)
        # The spring of a range that has collapsed would be infinite.
        springs = weight * (1 - distance / np.maximum(lengths, 1e-6 * distance + 1e-300))
        return Derivatives(gradient, dual, springs, directions)

    def dual_matrix(self, springs: Array, dual: Array, q: int) -> tuple[Array, Array]:
        """The diagonal and the other blocks of M + springs − Λ, acting on rows of q reals."""
        model, entries = self.model, self.entries
        constant = len(self.upper.data)
        varying = slice(constant, constant + len(self.first))
        if self._blocks.shape[1] != q:
            self._blocks = np.empty((varying.stop + model.m * len(self.within[0]), q, q))
            self._blocks[:constant] = self._as_blocks(self.upper.data, q)
        products = entries.data[self.first].conj() * entries.data[self.second]
        self._blocks[varying] = self._as_blocks(springs[entries.row[self.first]] * products, q)
        self._blocks[varying.stop :] = self._as_blocks(-dual[:, *self.within].ravel(), q)
        numbers = self.own_diagonal + self._on_diagonal(springs) + self.shift
        numbers.reshape(model.m, -1)[:, : model.h] -= np.einsum("iaa->ia", dual)
        diagonal = np.zeros((model.rows, q, q))
        diagonal.reshape(-1, q * q)[:, :: q + 1] = numbers[:, None]
        return diagonal, self._blocks

    def _hessian(self, X: Array, at: Derivatives, damping: float) -> tuple[Array, Array]:
        model, entries, h = self.model, self.entries, self.model.h
        q = as_real(X).shape[1]
        dual_sizes = np.sqrt(np.einsum("iab,iab->i", at.dual, at.dual))
        dual = at.dual - damping * dual_sizes[:, None, None] * np.eye(h)
        diagonal, blocks = self.dual_matrix(at.springs + damping * np.abs(at.springs), dual, q)

        stiffness = np.sqrt(model.ranges.weight - at.springs)[entries.row] * entries.data.conj()
        along = as_real(stiffness[:, None] * at.directions[entries.row])
        outer = np.einsum("ka,kb->kab", along, along).reshape(len(along), q * q)
        diagonal += (self.to_rows @ outer).reshape(-1, q, q)
        start = len(self.upper.data)
        end = start + len(self.first)
        blocks[start:end] += np.einsum("ka,kb->kab", along[self.first], along[self.second])

        # The penalty is on the symmetric part of (step)·Yᵀ, for each node's rotation rows Y.
        Y = model.slices(as_real(X))[:, :h]
        Y = (
            Y
            * np.sqrt(PENALTY * self.sizes.reshape(model.m, -1)[:, :h].mean(axis=1))[:, None, None]
        )
        outer = np.einsum("iap,iar->iapr", Y, Y)
        diagonal.reshape(model.m, h + 1, q, q)[:, :h] += outer + outer.sum(axis=1, keepdims=True)
        a, b = self.within
        blocks[end:] += np.einsum("ikp,ikr->ikpr", Y[:, b], Y[:, a]).reshape(-1, q, q)
        return diagonal, blocks

    def descend(self, X: Array, tol: float, run: Run, target: float = np.inf) -> Minimum:
        """Descend until a step promises less than both `target` and `tol` times the cost."""
        model = self.model
        value = model.value(X)
        # Storing X in float64 costs this much. Where the minimum is zero, steps only stir that.
        floor = EPS**2 * float(self.sizes @ row_norms(X) ** 2)
        at = self.derivatives(X)
        damping = 1.0
        for _ in range(MOST_FACTORS):
            if run.stopped() or damping > MOST_DAMPING:
                break
            factor = Cholesky(self.analysis, *self._hessian(X, at, damping), run.stopped, run.pool)
            growth = AFTER_FAILURE
            if factor.definite:
                step = -at.gradient
                factor.solve(as_real(step).reshape(-1, 1))
                gain = -float(np.vdot(step, at.gradient).real)
                for length in STEP_LENGTHS:
                    trial = model.normalized(X + length * step)
                    if (lower := model.value(trial)) < value:
                        X, value, at = trial, lower, self.derivatives(trial)
                        growth = AFTER_FULL_STEP if length == 1 else AFTER_SHORT_STEP
                        break
                if gain <= floor + 16 * EPS * abs(value):
                    break
                if gain <= min(tol * abs(value), target):
                    return Minimum(X, value, gain)
            damping *= growth
            if growth == AFTER_FAILURE:
                damping = max(damping, LEAST_RAISED_DAMPING)
            run.progress.report("Newton steps", as_real(X).shape[1])
        return Minimum(X, value, 0.0)
