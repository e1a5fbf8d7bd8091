"""Choosing the minorant of each measurement. The proof is not here, but in `constants.py`.

The relaxation is the tighter, the larger the minorant's weights are. They are chosen in this order.

1. The lever a removes as much of the correlation of translation and rotation as it can.
2. The marginal information of the two parts, scaled for the correlation that remains, gives one
   weight for the translation and a matrix for the rotation. Both are then lowered by enough to pay
   for the cross terms in the bound on the remainder.
3. The offset b and the torques y and g make the minorant's gradient equal to that of χ².
4. The isotropic curvature c takes all the information that is left. It is negative if the other
   terms have used more than there is.

docs/internals/pose-proofs.md defines these letters.
"""

from math import sqrt
from typing import Any, NamedTuple

from graphsync.kernels.fixed_matrix import (
    block,
    dot,
    identity_like,
    inverse,
    load,
    part,
    store,
    zeros,
    zeros_like,
)
from graphsync.kernels.jit import Kernel, inlined, kernel, variants
from graphsync.kernels.types import f64_2d, f64_3d, u8_1d
from graphsync.problems.poses.graph.lie_group import freedom
from graphsync.problems.poses.least_squares.geometry import (
    lever,
    on_rotation_vectors,
    skew,
)
from graphsync.problems.poses.minorants.algebra import (
    cholesky,
    definite_inverse,
    diagonal_part,
    forward_solve,
    inverse_form,
    least_eigenvalue,
    lever_adjoint,
    norm,
    on_points,
)
from graphsync.problems.poses.minorants.expansion import (
    DISTANCE,
    LOGARITHM,
    POLAR,
    QUATERNION,
    TRANSLATION,
    anisotropic_gradient,
    chord_ratio,
    mean_rotation,
    rotation_at,
    translation_at,
)

# The share of the weights that is left unused. It absorbs the rounding in the minorant's gradient.
SPARE = 0.002
# The share of the information's diagonal that is left for the rounding of the test, and the same
# for the whole rotation block, whose terms go through more operations.
DIAGONAL_ROOM = 2e-13
ROTATION_ROOM = 3e-12
# The least and the largest share of a weight that is given up to pay for a cross term.
LEAST_SHARE = 0.003
LARGEST_SHARE = 0.5
# A rotation's strongest axis keeps a weight of at most the middle one's plus this fraction of the
# weakest one's; see `_capped`. At zero, rounding would decide between two equally strong axes.
LEAD = 0.1
# Information under this fraction of its block's norm counts as singular.
SINGULAR = 1e-9
# A singular translation gets a negative weight of this relative size. A smaller one would move b so
# far away that rounding took over.
NEGATIVE_WEIGHT = 1e-7


class Minorants(NamedTuple):
    """The minorants of some measurements. docs/internals/pose-proofs.md describes each array."""

    weights: f64_2d
    tail: f64_3d
    head: f64_3d
    touch: f64_2d
    isotropic: f64_2d
    balances: f64_2d


@inlined
def _share(cost: float) -> float:
    return min(max(cost, LEAST_SHARE), LARGEST_SHARE)


@inlined
def _capped(K: Any, least: float) -> Any:
    """K with its largest eigenvalue lowered to little more than the middle one, if it has three.

    The relaxation can tilt a rotation's axis out of space. An edge resists that with a stiffness
    proportional to the sum of K's other two eigenvalues, less that of the axis itself. Unless
    this is well above zero for every axis, the relaxation is seldom tight.
    """
    eye = identity_like(K)
    trace = dot(K, eye)
    if dot(eye, eye) < 3 or trace <= (3 + LEAD) * least:
        return K
    largest = -least_eigenvalue(-K)
    middle = trace - largest - least
    excess = largest - middle - LEAD * least
    if not excess > 0:
        return K
    projector = (K - least * eye) @ (K - middle * eye)
    projector = 0.5 / ((largest - least) * (largest - middle)) * (projector + projector.T)
    return K - excess * projector


@inlined
def _balance(v: Any, spare: Any) -> float:
    """η for the product ‖δφ‖·|v·δφ|, such that (v·δφ)²/(4η) takes under half of `spare`."""
    if dot(v, v) == 0:
        return 0.0
    return norm(inverse_form(spare + norm(v) * identity_like(spare), v)) / 1.8


@inlined
def _decoupled(
    residual: int, covariance: Any, coupling: Any, marginal: Any, capped: Any
) -> tuple[Any, float, float]:
    """(the lever a, the marginal weight of u = ρ + φ × a, the scale at which the two parts fit).

    `covariance` is that of ρ for a given φ, and `marginal` is the information on φ alone.
    """
    spread = definite_inverse(marginal)
    regression = covariance @ coupling
    a = zeros_like(lever_adjoint(coupling))
    if residual == LOGARITHM:  # only the logarithm turns with the lever exactly
        normal = dot(spread, identity_like(spread)) * identity_like(covariance) - on_points(spread)
        a = definite_inverse(normal) @ lever_adjoint(regression @ spread)
    regression = regression - lever(a)
    cross = regression @ spread
    weight = -1 / least_eigenvalue(-(covariance + cross @ regression.T))
    correlation = sqrt(weight * dot(cross @ capped, cross))
    return a, weight, 1 / (1 + min(correlation, 1.0))


@inlined
def _logarithm_weight(
    weight: float, weakest_turn: float, u: Any, phi: Any, position: Any, force: Any
) -> tuple[float, float, float, float]:
    """(τ, the weight of ‖δu‖² in its bound, η₁, the weight of ‖δφ‖² in its bound)."""
    moment = norm(lever(u) @ phi)
    alpha = weight * moment / 6 + norm(weight * position - force)
    # The first limit shares the cost evenly between translation and rotation. Beyond the second, a
    # lower τ would move b so far that the cross term grew faster than it was paid for.
    share = _share(alpha / max(2 * sqrt(weight * weakest_turn), weight * norm(u)))
    tau = weight * (1 - share - SPARE)
    offset = norm(position - 1 / tau * force)
    balance = (tau * (moment / 6 + offset)) ** 2 / (4 * share * weight)
    on_turn = balance + tau * (moment**2 / 64 + norm(u) * offset / 3)
    return tau, tau + share * weight, balance, on_turn


@inlined
def _angle_split(
    phi: Any, torque: Any, marginal: Any, capped: Any, weakest: float
) -> tuple[Any, Any, Any, Any]:
    """(K, y, g, the spare information) for a rotation error that is an angle.

    K takes the information above the weakest axis. The torque that K does not supply goes to y
    along axes with information to spare, and otherwise to g.
    """
    eye = identity_like(capped)
    coefficients = rotation_at(LOGARITHM, phi)
    # A little of the weakest axis stays in K, so that rounding cannot make it indefinite.
    K = capped - (weakest - DIAGONAL_ROOM * norm(marginal)) * eye
    K = (1 - _share(0.5 * sqrt(abs(dot(phi, K @ phi)) / weakest))) * K
    rest = torque - anisotropic_gradient(K, zeros_like(phi), phi, coefficients)
    y = rest - weakest * (definite_inverse(marginal - K) @ rest)
    y = max(1 - dot(phi, phi), 0.0) * y  # towards a quarter turn, y no longer gives any torque
    rest = torque - anisotropic_gradient(K, y, phi, coefficients)
    return (
        K,
        y,
        on_rotation_vectors(inverse(mean_rotation(phi)), 1.0) @ rest,
        marginal - K - weakest * eye,
    )


@inlined
def _quaternion_split(phi: Any, torque: Any, capped: Any) -> tuple[Any, Any]:
    """(K, y) for a rotation error that is a quaternion. Then K alone is exact, and g is zero."""
    x = dot(phi, phi)
    scalar_part = sqrt(1 - x / 4)
    rest = torque - 2.0 * (capped @ phi)
    if x < 1:
        radial = dot(rest, phi) / (4 * scalar_part**2 - x)
        return capped, 1 / scalar_part * (rest + radial * phi)
    # Near a quarter turn, y gives no torque along φ. So K supplies that.
    radial = dot(rest, phi) / x
    return capped + radial / 2 * identity_like(capped), 1 / scalar_part * (rest - radial * phi)


@inlined
def _curvature(room: float, torque: float, ratio: float) -> float:
    """The largest c for which the bound h on the isotropic part is at most `room`."""
    if 3 * room < torque:
        return (room - torque / 3) / ratio
    return sqrt(4 * room * room - torque * torque / 3) - room


@inlined
def _rotation_term(
    residual: int, phi: Any, torque: Any, marginal: Any, capped: Any, weakest: float, left: Any
) -> tuple[Any, Any, float, Any, float, float]:
    """(N, R₀, c, g, η₂, η₃), where N = κTAᵀ and `left` is the information that the term may use."""
    alpha, beta, _, _ = rotation_at(residual, phi)
    room = ROTATION_ROOM * norm(marginal)
    if residual == QUATERNION:
        K, y = _quaternion_split(phi, torque, capped)
        g = z = zeros_like(phi)
        spare = marginal - capped
        slope = (1 + norm(phi) / 2) / alpha
        stretch = (1 + slope**2) / alpha
        used = abs(dot(y, phi)) * stretch / 8 + room * stretch
    else:
        K, y, g, spare = _angle_split(phi, torque, marginal, capped, weakest)
        z = 2 / 3 * (K @ phi)
        slope = 1.0
        used = abs(dot(z, phi)) / 8 + abs(dot(y, phi)) / 6 + room
        if dot(identity_like(K), identity_like(K)) == 3:
            used += norm(g) * norm(phi) / 12
    v = slope / 2 * y
    spare = spare + room * identity_like(spare)  # which rounding may have left indefinite
    z_balance = _balance(z, spare) + room / 10
    y_balance = _balance(v, spare) + room / 10
    left = left - K - 0.25 / z_balance * (z @ z.T) - 0.25 / y_balance * (v @ v.T)
    used += z_balance + y_balance
    h = least_eigenvalue(left) - used
    h -= SPARE * (weakest + used + norm(g) + max(-h, 0.0))
    c = _curvature(h, norm(g), chord_ratio(residual, phi, beta))
    if residual == QUATERNION:
        c = min(c, 0.0)
    # K and y are recovered from N, with errors that a large c and g make larger.
    z_balance += DIAGONAL_ROOM * (abs(c) + norm(g))
    y_balance += DIAGONAL_ROOM * (abs(c) + norm(g))
    X = skew(phi)
    R = identity_like(X) + alpha * X + beta * (X @ X)
    N = dot(K, identity_like(K)) / 2 * identity_like(X) - on_points(K) - 0.25 * skew(y)
    return N + c / 2 * R - 0.25 * (R @ skew(g)), R, c, g, z_balance, y_balance


@inlined
def _as_square(N: Any, R: Any) -> tuple[float, Any, Any]:
    """(κ, T, A) with κTAᵀ = N, such that the residual RA − T is small."""
    eye = identity_like(N)
    M = R.T @ N
    P = 0.5 * (M + M.T)
    shift = norm(M - P)
    mean = dot(P, eye) / dot(eye, eye)
    if not norm(P - mean * eye) < mean:  # which would make it plainly definite
        shift += max(SINGULAR * norm(P) - least_eigenvalue(P), 0.0)
    P = P + shift * eye
    kappa = dot(P, eye) / dot(eye, eye)
    A = cholesky(1 / kappa * P)
    return kappa, 1 / kappa * forward_solve(A, N.T).T, A


@variants(d=(2, 3))
def design(d: int) -> Kernel:
    """The kernel that fills in `minorants`, given their `touch` and the `pulls` W·touch.

    The weights and `isotropic` must start as zeros, and the balances as ones. Where no minorant can
    touch, the result may hold NaN.
    """
    r = freedom(d) - d
    k = d + r
    size = d + 1

    @kernel
    def choose(
        residuals: u8_1d, information: f64_3d, measurements: f64_3d, pulls: f64_2d, out: Minorants
    ) -> None:
        for e in range(len(residuals)):
            residual = residuals[e]
            if residual == DISTANCE:
                continue
            W = load(information, e, k, k)
            W = W - DIAGONAL_ROOM * diagonal_part(W)
            on_shift = part(W, 0, 0, d, d)
            coupling = part(W, 0, d, d, r)
            on_turn = part(W, d, d, r, r)
            eye = identity_like(on_shift)
            turn_size = norm(on_turn)
            # The logarithm's translation depends on the rotation, so it always needs that term.
            if turn_size == 0 and residual == LOGARITHM:
                turn_size = SINGULAR * norm(on_shift)
            has_rotation = residual < TRANSLATION and turn_size > 0
            is_coupled = dot(coupling, coupling) > 0

            # Singular blocks are lifted to be definite, and the lift is taken back further down.
            weight = least_eigenvalue(on_shift)
            is_plain = residual != LOGARITHM and residual != POLAR
            is_linear = is_plain and not weight > SINGULAR * norm(on_shift)
            lift = NEGATIVE_WEIGHT * norm(on_shift) - 2 * min(weight, 0.0) if is_linear else 0.0
            covariance = eye
            marginal = capped = on_turn
            weakest = scale = 1.0
            raised = 0.0
            a = zeros(d, 1)
            if is_coupled:
                covariance = definite_inverse(on_shift + lift * eye)
                marginal = on_turn - inverse_form(on_shift + lift * eye, coupling)
            if has_rotation:
                weakest = least_eigenvalue(marginal)
                raised = max(SINGULAR * turn_size - weakest, 0.0)
                marginal = marginal + raised * identity_like(marginal)
                weakest += raised
                capped = _capped(marginal, weakest)
            if is_coupled:
                a, weight, scale = _decoupled(residual, covariance, coupling, marginal, capped)

            touch = load(out.touch, e, k, 1)
            pull = load(pulls, e, k, 1)
            phi = part(touch, d, 0, r, 1)
            u = part(touch, 0, 0, d, 1) + lever(a) @ phi
            measured = part(load(measurements, e, size, size), 0, d, d, 1)
            position, by_u, by_phi = translation_at(residual, u, phi, measured)
            force = inverse(by_u).T @ part(pull, 0, 0, d, 1)
            tau = needed = -lift if is_linear else (1 - SPARE) * scale * weight
            u_balance = for_shift = 0.0
            if residual == LOGARITHM:
                tau, needed, u_balance, for_shift = _logarithm_weight(
                    scale * weight, scale * weakest, u, phi, position, force
                )
            elif residual == POLAR:
                ratio = norm(position + measured) / norm(measured)
                tau = (tau - norm(force) * (1 + ratio) / norm(measured)) / (1 + ratio**2)
            b = position + a - 1 / tau * force if tau != 0 else a

            kappa = 0.0
            T = A = eye
            if has_rotation:
                left = on_turn - for_shift * identity_like(on_turn)
                if is_coupled:  # the Schur complement of the translation, in the coordinates (u, φ)
                    rest = coupling - on_shift @ lever(a)
                    left = left - lever(a).T @ rest - coupling.T @ lever(a)
                    left = left - inverse_form(on_shift - needed * eye, rest)
                torque = part(pull, d, 0, r, 1) - lever(a).T @ part(pull, 0, 0, d, 1)
                torque = 2.0 * (torque - by_phi.T @ force)
                if residual == QUATERNION:  # whose K may be singular, and so needs no lift
                    capped = capped - raised * identity_like(capped)
                N, R, c, g, z_balance, y_balance = _rotation_term(
                    residual, phi, torque, scale * marginal, scale * capped, scale * weakest, left
                )
                kappa, T, A = _as_square(N, R)
                u_balance += 0.1 * ROTATION_ROOM * scale * norm(marginal)
                store(out.isotropic, e, block(((c,), (g,))))
                store(out.balances, e, block(((u_balance, z_balance, y_balance),)))
            store(out.weights, e, block(((kappa, tau),)))
            store(out.tail, e, block(((T, b),)))
            store(out.head, e, block(((A, a),)))

    return choose
