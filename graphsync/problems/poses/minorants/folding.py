"""From minorants in each measurement's own frame to terms between the nodes of a `PoseReduction`.

That multiplies them by the measurement, the sensor offsets and any fixed poses. Those products
round, and their rotations are orthogonal only to rounding. If a residual r is off by at most ε,
then for any η > 0, w‖r + ε‖² ≥ (w − η|w|)‖r‖² − |w|ε²/η. The loss is least for η = ε/‖r‖.
"""

from typing import Any

from graphsync.kernels.fixed_matrix import block, dot, identity_like, load, part, store, zeros
from graphsync.kernels.jit import Kernel, kernel, subroutine, variants
from graphsync.kernels.types import f64_1d, f64_2d, f64_3d
from graphsync.problems.poses.certified.terms import Squares
from graphsync.problems.poses.graph.lie_group import freedom
from graphsync.problems.poses.minorants.algebra import norm
from graphsync.problems.poses.minorants.design import Minorants
from graphsync.runtime.arrays import EPS

# The largest η, which is used where the residual is as small as its error.
MOST_LOWERING = 0.02


@subroutine
def _lowered(weight: float, residual: float, error: float) -> tuple[float, float]:
    """(a lower weight, a loss) that allow for an error in a residual of about this length."""
    if weight == 0 or error == 0:
        return weight, 0.0
    share = error / (residual + error / MOST_LOWERING)
    return weight - (share + 2 * EPS) * abs(weight), 1.01 * abs(weight) * error**2 / share


@subroutine
def _distortion(R: Any) -> float:
    """A bound on the distance from R to the nearest rotation, and on the rounding of a product."""
    eye = identity_like(R)
    return norm(R @ R.T - eye) + 2 * dot(eye, eye) * EPS


@variants(d=(2, 3))
def folding(d: int) -> Kernel:
    """The kernel that writes the terms to `out`, and what their rounding costs to `losses`.

    `measurements`, `levers` and `head_rotations` are those of the reduction, and `errors` has the
    two columns of its `folding`. The last three are empty if it has none.
    """
    size = d + 1
    k = freedom(d)
    r = k - d

    @kernel
    def fold(
        minorants: Minorants,
        measurements: f64_3d,
        levers: f64_2d,
        head_rotations: f64_3d,
        errors: f64_2d,
        out: Squares,
        losses: f64_1d,
    ) -> None:
        for e in range(len(measurements)):
            tail = load(minorants.tail, e, d, size)
            head = load(minorants.head, e, d, size)
            touch = load(minorants.touch, e, k, 1)
            # The sizes of the residuals only choose η, so estimates do.
            turn = norm(part(tail - head, 0, 0, d, d)) + norm(part(touch, d, 0, r, 1))
            shift = norm(part(tail - head, 0, d, d, 1)) + norm(part(touch, 0, 0, d, 1))
            turn_size = norm(part(tail, 0, 0, d, d)) + norm(part(head, 0, 0, d, d))
            shift_size = norm(part(tail, 0, d, d, 1)) + norm(part(head, 0, d, d, 1))

            Z = load(measurements, e, size, size)
            wobble = _distortion(part(Z, 0, 0, d, d))
            shift_error = 0.0
            if len(errors):
                wobble += 4 * errors[e, 0]
                shift_error = errors[e, 1]
            if len(head_rotations):
                tail = load(head_rotations, e, d, d) @ tail
                head = load(head_rotations, e, d, d) @ head
            last_row = part(identity_like(Z), d, 0, 1, size)
            tail = Z @ block(((tail,), (last_row,)))
            if len(levers):
                head = head + block(((zeros(d, d), load(levers, e, d, 1)),))
            store(out.tail, e, tail)
            store(out.head, e, block(((head,), (last_row,))))

            shift_error += wobble * shift_size
            shift_error += d * EPS * (norm(part(tail, 0, d, d, 1)) + norm(part(head, 0, d, d, 1)))
            kappa, turn_loss = _lowered(minorants.weights[e, 0], turn, wobble * turn_size)
            tau, shift_loss = _lowered(minorants.weights[e, 1], shift, shift_error)
            out.rotation_weight[e] = kappa
            out.translation_weight[e] = tau
            losses[e] = turn_loss + shift_loss

    return fold
