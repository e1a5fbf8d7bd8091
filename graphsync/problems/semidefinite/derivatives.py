"""A test of the user's derivatives against central differences.

At a few random feasible points, the cost is followed along a random tangent direction. The slope of
its value must match the gradient, and the slope of its gradient must match the Hessian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from graphsync.errors import InputError
from graphsync.relaxation.problem import Problem, SmoothProblem
from graphsync.runtime.arrays import EPS, Array
from graphsync.sdp import manifold
from graphsync.sdp.costs.smooth import SmoothCost

# The step sizes of the differences. One of them will balance truncation against rounding.
STEPS = 10.0 ** -np.arange(1, 8)
# The number of random points.
POINTS = 3
# The largest relative error that is accepted. A correct derivative agrees to about 1e-9 at its best
# step, and one with a wrong constant factor agrees to no digit.
AGREEMENT = 1e-5


class DerivativeErrors(NamedTuple):
    """The relative errors of the derivatives. `hessian` is None if the cost has none."""

    gradient: float
    hessian: float | None


def check_derivatives(problem: Problem, seed: int = 0) -> DerivativeErrors:
    """Compare the derivatives of a cost of your own with finite differences.

    Args:
        problem: What `Problem.from_cost` returned.
        seed: Chooses the random feasible points at which they are compared.

    Returns:
        The largest relative errors that were found.

    Raises:
        InputError: If a derivative is wrong.

    Example:
        >>> check_derivatives(Problem.from_cost(MyCost(), nodes=10))  # doctest: +SKIP
        DerivativeErrors(gradient=2.1e-11, hessian=None)
    """
    if not isinstance(problem, SmoothProblem) or not len(problem.nodes):
        raise InputError("there are no derivatives to check. Pass a Problem.from_cost with nodes.")
    cost = problem.build_cost()
    rng = np.random.default_rng(seed)
    errors = np.max([_errors_at_random_point(cost, rng) for _ in range(POINTS)], axis=0).tolist()
    meanings = [
        ("gradient", "value", "the n×n derivative of f with respect to X = Y Yᵀ"),
        ("hessian", "gradient", "the n×n derivative of cost.gradient(Y + tV) at t = 0"),
    ]
    for error, (name, source, meaning) in zip(errors, meanings):
        if error > AGREEMENT:
            raise InputError(
                f"cost.{name} disagrees with differences of cost.{source}: the relative error is "
                f"{error:.2g}. It must be {meaning}."
            )
    return DerivativeErrors(errors[0], errors[1] if cost.has_hessian else None)


def _errors_at_random_point(cost: SmoothCost, rng: np.random.Generator) -> tuple[float, float]:
    """Return the relative errors of the gradient and of the Hessian (0 if there is none)."""
    d = cost.d
    shape = cost.m * d, d + 2
    Y = manifold.as_factor(rng.standard_normal(shape), d)
    V = manifold.project(Y, rng.standard_normal(shape), d)  # the direction of the differences
    U = manifold.project(Y, rng.standard_normal(shape), d)  # the Hessian is tested on ∇f(X)·U

    def error(function: Callable[[Array], Any], claimed: Any) -> float:
        """Return the least relative mismatch between the claimed slope and a difference."""
        ends = []
        slopes = []
        for t in STEPS:
            ahead = function(manifold.retract(Y, t * V, d))
            behind = function(manifold.retract(Y, -t * V, d))
            ends.append((ahead, behind))
            slopes.append((ahead - behind) / (2 * t))
        mismatch = min(np.abs(slope - claimed).max() for slope in slopes)
        # If the true slope is zero, as for a linear cost's Hessian, a difference is all rounding.
        rounding = 100 * EPS * np.abs(ends[0]).max() / STEPS[0]
        size = max(np.abs(claimed).max(), mismatch, rounding / AGREEMENT)
        return float(mismatch / size) if size else 0.0

    gradient_error = error(cost.value, 2 * np.vdot(V, cost.gradient(Y)(Y)))
    if not cost.has_hessian:
        return gradient_error, 0.0
    return gradient_error, error(lambda Z: cost.gradient(Z)(U), cost.hessian(Y, V)(U))
