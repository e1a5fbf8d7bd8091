"""A test of the user's derivatives against central differences."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from graphsync.errors import InputError
from graphsync.relaxation.problem import SmoothProblem
from graphsync.runtime.arrays import EPS, Array
from graphsync.sdp import manifold
from graphsync.sdp.costs.smooth import SmoothCost

STEPS = 10.0 ** -np.arange(1, 8)  # one of them balances truncation against rounding
POINTS = 3
# A right derivative agrees to about 1e-9 at its best step, and a wrong factor to no digit.
AGREEMENT = 1e-5


class DerivativeErrors(NamedTuple):
    """Relative errors; `hessian` is None where the cost has none."""

    gradient: float
    hessian: float | None


def check_derivatives(problem: Any, seed: int = 0) -> DerivativeErrors:
    """Compare the derivatives of a `Problem.from_cost` with differences at random feasible points.

    Raises `InputError` if one is wrong.
    """
    if not isinstance(problem, SmoothProblem) or not len(problem.nodes):
        raise InputError("there are no derivatives to check. Pass a Problem.from_cost with nodes.")
    cost, rng = problem.build_cost(), np.random.default_rng(seed)
    found = np.max([errors_at_random(cost, rng) for _ in range(POINTS)], axis=0).tolist()
    meanings = [
        ("gradient", "value", "the n×n derivative of f with respect to X = Y Yᵀ"),
        ("hessian", "gradient", "the n×n derivative of cost.gradient(Y + tV) at t = 0"),
    ]
    for error, (name, source, meaning) in zip(found, meanings):
        if error > AGREEMENT:
            raise InputError(
                f"cost.{name} disagrees with differences of cost.{source}: the relative error is "
                f"{error:.2g}. It must be {meaning}."
            )
    return DerivativeErrors(found[0], found[1] if cost.has_hessian else None)


def errors_at_random(cost: SmoothCost, rng: np.random.Generator) -> tuple[float, float]:
    d, shape = cost.d, (cost.m * cost.d, cost.d + 2)
    Y = manifold.as_factor(rng.standard_normal(shape), d)
    V, U = (manifold.project(Y, rng.standard_normal(shape), d) for _ in range(2))

    def error(function: Callable[[Array], Any], claimed: Any) -> float:
        """The least mismatch over the steps, relative to the slope."""
        ends = [[function(manifold.retract(Y, s * V, d)) for s in (t, -t)] for t in STEPS]
        slopes = [(ahead - behind) / (2 * t) for t, (ahead, behind) in zip(STEPS, ends)]
        miss = min(np.abs(slope - claimed).max() for slope in slopes)
        # Where the slope is zero, as for a linear cost's Hessian, only rounding is left.
        noise = 100 * EPS * np.abs(ends[0]).max() / STEPS[0]
        size = max(np.abs(claimed).max(), miss, noise / AGREEMENT)
        return float(miss / size) if size else 0.0

    first = error(cost.value, 2 * np.vdot(V, cost.gradient(Y)(Y)))
    if not cost.has_hessian:
        return first, 0.0
    return first, error(lambda Z: cost.gradient(Z)(U), cost.hessian(Y, V)(U))
