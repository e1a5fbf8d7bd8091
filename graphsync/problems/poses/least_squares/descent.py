"""A local minimum of χ², with as few factorizations as possible.

The outer loop is Levenberg and Marquardt's method: linearise, factor JᵀJ, and raise the damping if
no step helps. A factorization costs as much as many evaluations of the gradient, so the inner loop
takes several steps with each factor. These are quasi-Newton steps (L-BFGS; Nocedal and Wright,
"Numerical Optimization", section 7.2) with the factor as the initial Hessian. The gradient is
always exact, so an old factor can slow the descent but cannot change where it ends. A new factor is
made when the rate of convergence shows that it will pay for itself.

The quasi-Newton updates also learn the curvature that JᵀJ leaves out. That matters where a
direction is barely measured, such as the tilt of a drive under GPS with no height, and Gauss-Newton
crawls.

A long chain that turns moves along arcs, but a step moves along their tangents, which stretches the
chain's stiff edges. So before a step that raises χ² is shortened, one more step tries to take that
stretch out. This is a second-order correction (section 15.6 of the same book).
"""

from collections import deque
from math import inf, log
from typing import NamedTuple

import numpy as np

from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.normal_equations import LEAST_DAMPING, solved
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run

# With this much damping a step is a tiny one along the gradient. If that fails, none will help.
MOST_DAMPING = 1e6
# The fractions of a step that are tried, in turn, before the damping is raised.
STEP_LENGTHS = 1.0, 0.4, 0.1, 0.02
# How many of the latest steps the quasi-Newton updates remember.
MEMORY = 12
# A step is remembered only if χ² was quadratic along it, to within this fraction of its promise.
QUADRATIC = 0.3
# The remembered steps outlive a factor if χ² fell by less than this fraction while it was in use.
NEARBY = 0.01
# Modelled seconds of a step for each entry of the factor and of the Jacobians, and what forming
# JᵀJ costs in steps. A model, unlike the clock, keeps the answer the same from run to run.
STEP_SECONDS = 1e-9
LINEARISATION_STEPS = 2


class Point(NamedTuple):
    """Poses, their χ², and Jᵀe there."""

    poses: Array
    value: float
    gradient: Array


class QuasiNewton:
    """The L-BFGS correction to the inverse of a factor, from the latest steps.

    Each of its `pairs` is a step, the change of the gradient over it, and their inner product.
    """

    def __init__(self) -> None:
        self.pairs: deque[tuple[Array, Array, float]] = deque(maxlen=MEMORY)

    def step(self, factor: Cholesky, gradient: Array) -> Array:
        """The step to the minimum of the quadratic model, by the two-loop recursion."""
        step = -gradient
        weights = []
        for earlier, change, curvature in reversed(self.pairs):
            weights.append(np.vdot(earlier, step) / curvature)
            step -= weights[-1] * change
        factor.solve(step.reshape(-1, 1))
        for earlier, change, curvature in self.pairs:
            step += (weights.pop() - np.vdot(change, step) / curvature) * earlier
        return step

    def learn(self, step: Array, before: Point, after: Point) -> None:
        """Take the curvature along a step into the model, if χ² is nearly quadratic there."""
        change = after.gradient - before.gradient
        curvature = float(np.vdot(step, change))
        promised = -float(np.vdot(step, before.gradient))
        surprise = abs((before.value - after.value) - (2 * promised - curvature))
        if curvature > EPS * promised and surprise < QUADRATIC * promised:
            self.pairs.append((step, change, curvature))


class Descent(NamedTuple):
    """Where a descent ended, the χ² there, and whether that is a local minimum."""

    poses: Array
    value: float
    converged: bool


def descend(cost: ChiSquared, poses: Array, run: Run, tol: float, most_factors: int) -> Descent:
    """Descend from `poses` until a step promises to gain less than the fraction `tol` of χ²."""
    # The χ² of the error in storing the poses. Where the minimum is zero, steps only stir that.
    roots = cost.residuals.roots
    floor = float((EPS * np.abs(poses).max()) ** 2 * np.vdot(roots, roots))
    point = linearised_at = Point(poses, *cost.linearise(poses))
    damping = LEAST_DAMPING
    refused = False
    model = QuasiNewton()
    for _ in range(most_factors):
        if run.stopped():
            break
        run.progress.report("refining", value=point.value)
        if point is not linearised_at:
            cost.linearise(point.poses)
            linearised_at = point
        factor = cost.equations.factor([damping], run.stopped, run.pool)
        lower = point
        converged = False
        if factor.definite:
            enough = tol * point.value + floor
            lower, converged = _steps_with(factor, model, cost, point, enough, run)
        del factor  # so that two are never held at once
        # Damping shortens a step, so a small promise only counts if less damping cannot be had.
        settled = converged and (refused or damping <= LEAST_DAMPING)
        refused = lower is point and not converged
        if refused or lower.value < (1 - NEARBY) * point.value:
            model.pairs.clear()
        point = lower
        damping = damping * 100 if refused else max(damping / 10, LEAST_DAMPING)
        if settled or damping > MOST_DAMPING:
            return Descent(point.poses, point.value, True)
    return Descent(point.poses, point.value, False)


def _steps_with(
    factor: Cholesky, model: QuasiNewton, cost: ChiSquared, point: Point, enough: float, run: Run
) -> tuple[Point, bool]:
    """Descend while this factor serves. Returns the last point, and whether it is a minimum."""
    promises: list[float] = []
    while True:
        step = model.step(factor, point.gradient)
        promises.append(-float(np.vdot(step, point.gradient)))
        if not promises[-1] > enough:
            return point, True
        if _new_factor_pays(cost, promises, enough):
            return point, False
        trial = _moved(cost, point, step)
        if not trial.value < point.value:
            is_first = len(promises) == 1
            if is_first and not model.pairs:
                return _line_search(factor, cost, point, step, trial), False
            model.pairs.clear()
            if not is_first:
                return point, False
            promises.clear()  # Try the new factor by itself.
            continue
        model.learn(step, point, trial)
        # After a step that halves χ², the errors and with them JᵀJ have changed too much.
        if trial.value < point.value / 2 or run.stopped():
            return trial, False
        point = trial


def _new_factor_pays(cost: ChiSquared, promises: list[float], enough: float) -> bool:
    """Whether the steps left, at the present rate of convergence, cost more than two factors."""
    if promises[-1] > promises[0]:
        return True  # The map has moved so far that the factor's softest modes are wrong.
    if len(promises) < 3:
        return False
    analysis = cost.equations.analysis
    k = cost.residuals.k
    step_seconds = STEP_SECONDS * k * k * (analysis.blocks + 2 * len(cost.rows))
    steps_per_factor = LINEARISATION_STEPS + analysis.seconds(k) / step_seconds
    digits_per_step = log(promises[-3] / promises[-1]) / 2
    return 2 * steps_per_factor * digits_per_step < log(promises[-1] / enough)


def _line_search(
    factor: Cholesky, cost: ChiSquared, point: Point, step: Array, trial: Point
) -> Point:
    """A lower point after the whole step to `trial` has failed, or else `point` itself."""
    for length in STEP_LENGTHS:
        if length < 1:
            trial = _moved(cost, point, step, length)
        corrected = _moved(cost, trial, solved(factor, trial.gradient), -1.0)
        best = corrected if corrected.value < trial.value else trial
        if best.value < point.value:
            return best
    return point


def _moved(cost: ChiSquared, point: Point, step: Array, length: float = 1.0) -> Point:
    poses = cost.moved(point.poses, step, length)
    if not cost.admits(poses):
        return point._replace(value=inf)
    return Point(poses, *cost.value_and_gradient(poses))
