"""Local minima of a cost with ranges, at any rank, by a damped Newton method.

A range lets its two ends swing freely about each other, so the cost has long curved valleys. The
staircase's usual trust region needs thousands of products to follow them. Newton steps with an
exact sparse factor need a few dozen factors.

Only the springs and Λ can make the Hessian indefinite (see `hessian.py`). So the damping is a
multiple of their absolute values. Unlike a multiple of the identity, that does not resist the
motion of a whole trajectory.

A step moves along the valley's tangent, which stretches the stiff odometry. So after each step the
positions are fitted anew to the rotations and to the ranges' directions. That is one solve with a
Laplacian whose factor never changes, and it allows much longer steps.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.problems.poses.certified.ranges import kernels
from graphsync.problems.poses.certified.ranges.hessian import Hessians
from graphsync.problems.poses.certified.ranges.model import RangeModel, as_real, row_norms
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run

# The fractions of a step that are tried in turn.
STEP_LENGTHS = 1.0, 0.5, 0.25
# A step that gains more than this multiple of the predicted decrease was too short.
TOO_SHORT = 1.2
# Such a step is multiplied by LONGER again and again, until it is LONGEST times as long.
LONGER = 2.5
LONGEST = 30
# No entry of a step may exceed this multiple of the largest entry of X. Where the map can turn
# freely, a Newton step can be so long that it would leave the positions with no accurate digits.
FARTHEST = 10
# The damping is multiplied by these factors after a shortened step and after a failed one.
AFTER_SHORT_STEP = 2.0
AFTER_FAILURE = 4.0
# After a full step the damping is multiplied by a factor below one. A failure sets that factor to
# GENTLE_FALL, because a little less damping would make the Hessian indefinite again. Each success
# raises the factor to FALL_POWER, until it reaches FASTEST_FALL.
GENTLE_FALL = 0.7
FALL_POWER = 1.3
FASTEST_FALL = 0.2
# A failure raises the damping to at least this.
LEAST_RAISED_DAMPING = 1e-6
# A descent gives up at this damping, or after this many factorizations.
MOST_DAMPING = 1e12
MOST_FACTORS = 400


class Iterate(NamedTuple):
    """X and its cost. The other fields have one row for each square, and then for each range."""

    X: Array
    value: float
    spans: Array  # the residual of a square, or the vector between the ends of a range
    pulls: Array  # half the cost's gradient by the span
    springs: Array


class Minimum(NamedTuple):
    """Where a descent ended. `gain` is its last predicted decrease, or zero if it was stuck."""

    X: Array
    value: float
    gain: float


class Newton:
    """Descends on a model. `laplacian` has the weights of its translations and of its ranges."""

    def __init__(self, model: RangeModel, laplacian: Cholesky) -> None:
        self.model = model
        self.laplacian = laplacian
        self.hessians = Hessians(model)
        # A square is treated as a range whose distance is zero.
        self.first_range = len(model.weights)
        self.weights = np.concatenate([model.weights, model.ranges.weight])
        self.distances = np.concatenate([np.zeros(self.first_range), model.ranges.distance])
        self.to_spans = sp.csr_array(sp.vstack([model.J, model.C]))
        self.to_gradient = self.to_spans.conj().T.tocsr()
        self.to_forces = self.to_gradient[model.h :: model.h + 1].real
        self.from_positions = self.to_forces.T.tocsr()

    def _weighed(self, X: Array, spans: Array) -> Iterate:
        pulls = np.empty_like(spans)
        springs = np.empty(len(spans))
        value = kernels.weigh(as_real(spans), self.weights, self.distances, as_real(pulls), springs)
        return Iterate(X, value, spans, pulls, springs)

    def _moved(self, at: Iterate, step: Array, length: float) -> Iterate:
        """The point after a step, with its positions fitted anew."""
        X = self.model.normalized(at.X + length * step)
        moved = self._weighed(X, self.to_spans @ X)
        shifts = self.laplacian.solve(self.to_forces @ as_real(moved.pulls))
        self.model.slices(as_real(X))[:, -1] -= shifts
        as_real(moved.spans)[:] -= self.from_positions @ shifts
        return self._weighed(X, moved.spans)

    def _gradient(self, at: Iterate) -> tuple[Array, Array]:
        """Half the Riemannian gradient, and Λ as one real h×h block for each node."""
        model = self.model
        gradient = self.to_gradient @ at.pulls
        dual = np.empty((model.m, model.h, model.h))
        kernels.project(model.slices(as_real(at.X)), model.slices(as_real(gradient)), dual)
        return gradient, dual

    def _factor(self, at: Iterate, dual: Array, damping: float, run: Run) -> Cholesky:
        spans, springs = at.spans[self.first_range :], at.springs[self.first_range :]
        stiffness = np.sqrt(self.model.ranges.weight - springs) / (row_norms(spans) + 1e-300)
        sizes = np.sqrt(np.einsum("iab,iab->i", dual, dual))
        dual = dual - damping * sizes[:, None, None] * np.eye(self.model.h)
        springs = springs + damping * np.abs(springs)
        matrix = self.hessians.matrix(springs, dual, at.X, stiffness[:, None] * spans)
        return Cholesky(self.hessians.analysis, *matrix, run.stopped, run.pool)

    def _step(
        self, factor: Cholesky, at: Iterate, gradient: Array, lengths: tuple[float, ...]
    ) -> tuple[Iterate, float, float]:
        """Take a Newton step, at the first of these `lengths` that lowers the cost.

        Returns the next point, the length taken (zero if none helped), and the decrease that the
        quadratic model predicted for the whole step.
        """
        step = -gradient
        factor.solve(as_real(step).reshape(-1, 1))
        promised = -float(np.vdot(step, gradient).real)
        excess = np.abs(as_real(step)).max() / (FARTHEST * np.abs(as_real(at.X)).max())
        if excess > 1:
            step /= excess
        for length in lengths:
            best = self._moved(at, step, length)
            if best.value < at.value:
                break
        else:
            return at, 0.0, promised
        while 1 <= length < LONGEST and at.value - best.value > TOO_SHORT * promised * length:
            further = self._moved(at, step, LONGER * length)
            if not further.value < best.value:
                break
            best = further
            length *= LONGER
        return best, length, promised

    def descend(self, X: Array, tol: float, run: Run, target: float = np.inf) -> Minimum:
        """Descend until the predicted decrease is below `target`, and below `tol` × the cost."""
        # Rounding X to float64 can raise the cost by this much, so no smaller gain is real.
        floor = EPS**2 * float(self.hessians.sizes @ row_norms(X) ** 2)
        at = self._weighed(X, self.to_spans @ X)
        gradient, dual = self._gradient(at)
        damping = 1.0
        fall = FASTEST_FALL
        for _ in range(MOST_FACTORS):
            if run.stopped() or damping > MOST_DAMPING:
                break
            run.progress.report("Newton steps", as_real(X).shape[1])
            factor = self._factor(at, dual, damping, run)
            length = 0.0
            if factor.definite:
                at, length, gain = self._step(factor, at, gradient, STEP_LENGTHS)
                if gain <= floor + 16 * EPS * abs(at.value):
                    break
                if gain <= min(tol * abs(at.value), target):
                    return Minimum(at.X, at.value, gain)
            if not length:
                damping = max(AFTER_FAILURE * damping, LEAST_RAISED_DAMPING)
                fall = GENTLE_FALL
                continue
            # A second step with the same factor costs much less than the first.
            at = self._step(factor, at, self._gradient(at)[0], (1.0,))[0]
            gradient, dual = self._gradient(at)
            damping *= fall if length >= 1 else AFTER_SHORT_STEP
            fall = max(fall**FALL_POWER, FASTEST_FALL)
        return Minimum(at.X, at.value, 0.0)
