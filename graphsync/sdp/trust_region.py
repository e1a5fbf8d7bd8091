"""The Riemannian trust-region method (Absil, Baker and Gallivan, 2007).

Each step minimises a quadratic model of f within a ball of the tangent space, by truncated
conjugate gradients, and then retracts to the manifold. The ball grows while the model predicts the
decrease well, and shrinks when it does not. Near a minimum the steps become Newton's, so the method
reaches the many digits that a tight certificate needs.

With G = SY and H half the Hessian, the model of the change in f along a tangent E is
2⟨G, E⟩ + ⟨E, HE⟩. The ball is measured in the norm that the preconditioner P defines, so nothing
depends on the units of the cost.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from graphsync.runtime.arrays import EPS, Array, add_scaled, aligned
from graphsync.runtime.run import Run
from graphsync.sdp import manifold
from graphsync.sdp.cost import Cost, Point

# The first radius, in lengths of the preconditioned gradient. It is large so that even the first
# step can be a full Newton step.
FIRST_RADIUS = 30
MOST_PRODUCTS = 500  # with the Hessian, in one step
MOST_STEPS = 2000
# The ratio of the actual to the predicted decrease decides what happens after a step.
ACCEPT = 0.1  # above this, the step is taken
SHRINK = 0.25  # under this, the radius shrinks
EXPAND = 0.75  # above this, the radius grows if it limited the step
# If this many steps in a row lower neither the value nor the gradient, only rounding is left.
IDLE_STEPS = 6


class Proposal(NamedTuple):
    """A step, the decrease that the model predicts for it, and the Hessian products it took."""

    step: Array
    decrease: float
    length: float
    on_boundary: bool
    products: int


def truncated_cg(
    cost: Cost, point: Point, Z: Array, size: float, radius: float, goal: float, run: Run
) -> Proposal:
    """Minimise the model within the radius, by the conjugate gradients of Steihaug and Toint.

    Z is PG, and `size` is ⟨G, Z⟩. The iteration ends at the boundary, or once its residual R has
    ⟨R, PR⟩ ≤ `goal`. E is the step so far, and V is the search direction.
    """
    assert point.gradient is not None
    inner = cost.comm.inner
    E = aligned(Z.shape)
    R = point.gradient.copy()
    E[:] = 0
    V = np.negative(Z, out=aligned(Z.shape))
    # EE, EV and VV are the inner products of E and V, in the norm of the trust region.
    EE = 0.0
    EV = 0.0
    VV = size
    decrease = 0.0
    for products in range(1, MOST_PRODUCTS + 1):
        HV = point.hessian(V)
        curvature = inner(V, HV)
        alpha = size / curvature if curvature > 0 else 0.0
        if alpha == 0 or EE + alpha * (2 * EV + alpha * VV) >= radius**2:
            alpha = (sqrt(EV**2 + VV * (radius**2 - EE)) - EV) / VV
            add_scaled(E, alpha, V)
            return Proposal(
                E, decrease + alpha * (2 * size - alpha * curvature), radius, True, products
            )
        EE = EE + alpha * (2 * EV + alpha * VV)
        decrease = decrease + alpha * size
        add_scaled(E, alpha, V)
        add_scaled(R, alpha, HV)
        Z = cost.precondition_tangent(point.Y, R)
        previous = size
        size = inner(R, Z)
        if size <= goal or run.stopped():
            break
        beta = size / previous
        V *= beta
        add_scaled(V, -1.0, Z)
        EV = beta * (EV + alpha * VV)
        VV = size + beta**2 * VV
    return Proposal(E, decrease, sqrt(EE), False, products)


def trust_region(cost: Cost, point: Point, target: float, run: Run) -> tuple[Point, float]:
    """Descend until the residual ⟨G, PG⟩ is at most `target`, or as far as possible.

    Returns the last point and its residual.
    """
    radius = 0.0
    products = 0
    idle = 0
    least = np.inf  # the residual when it last halved
    moved = True
    growing = True  # whether every step so far has enlarged the radius
    for _ in range(MOST_STEPS):
        if moved:
            if point.gradient is None:
                point.gradient = point.slack(point.Y)
            cost.adapt(point, products, run)
            Z = cost.precondition_tangent(point.Y, point.gradient)
            size = cost.comm.inner(point.gradient, Z)
            if size < least / 2:
                idle = 0
                least = size
        if size <= target or idle >= IDLE_STEPS or run.stopped():
            break
        radius = radius or FIRST_RADIUS * sqrt(size)
        # The model is solved more accurately as the gradient shrinks, which makes convergence
        # superlinear, but never more accurately than the target needs.
        forcing = min(0.01, sqrt(size / (abs(point.value) + cost.rounding(point))))
        proposal = truncated_cg(cost, point, Z, size, radius, max(forcing * size, target / 4), run)
        trial = cost.at(manifold.retract(point.Y, proposal.step, cost.d))
        # Near the minimum, both decreases are lost in the rounding of the values. Adding that
        # rounding to both takes their ratio to 1, so the step is accepted, as in Manopt.
        noise = 1e3 * EPS * (abs(point.value) + abs(point.offset)) + cost.rounding(point) / 16
        actual = point.value - trial.value
        products = proposal.products
        ratio = (actual + noise) / (proposal.decrease + noise)
        # In a flat valley the first radius can be far too small. Steps that only enlarge it do not
        # count as idle.
        growing = growing and ratio > EXPAND and proposal.on_boundary
        idle = 0 if abs(actual) > noise or growing else idle + 1
        if not ratio >= SHRINK:
            radius = proposal.length / 4
        elif ratio > EXPAND and proposal.on_boundary:
            radius *= 3
        moved = ratio > ACCEPT
        if moved:
            point = trial
            run.progress.report("trust region", point.Y.shape[1], cost.unit * point.value)
    return point, size
