"""The proof that χ² ≥ q + constant for every misfit, where q is a given sum of squares.

About the error e₀ at which it touches, q has a remainder of at most δᵀHδ, for a matrix H in closed
form. If W − H has a Cholesky factor, the constant follows by completing the square.
docs/internals/pose-proofs.md derives H.

This module trusts nothing about how the minorant was designed, and allows for the worst case of
every rounding. Most quantities take a few dozen operations, and share one generous allowance. Those
that can be far larger than χ² itself are counted more carefully.
"""

from math import inf, sqrt
from typing import Any

from graphsync.kernels.compensated import add_product
from graphsync.kernels.fixed_matrix import (
    block,
    dot,
    entries,
    identity_like,
    load,
    part,
    zeros,
    zeros_like,
)
from graphsync.kernels.jit import Kernel, inlined, kernel, variants
from graphsync.kernels.types import f64_1d, f64_2d, f64_3d, u8_1d
from graphsync.problems.poses.graph.lie_group import freedom
from graphsync.problems.poses.least_squares.geometry import (
    lever,
    on_rotation_vectors,
    perpendicular,
    skew,
    unskew,
)
from graphsync.problems.poses.minorants.algebra import (
    absolute,
    cholesky,
    diagonal_part,
    forward_solve,
    norm,
    ones_like,
)
from graphsync.problems.poses.minorants.design import Minorants
from graphsync.problems.poses.minorants.expansion import (
    LARGEST_ANGLE,
    LARGEST_QUATERNION,
    LOGARITHM,
    POLAR,
    QUATERNION,
    TRANSLATION,
    chord_ratio,
    mean_rotation,
    rotation_at,
    translation_at,
)
from graphsync.runtime.arrays import EPS

# Bounds the error of a quantity that takes a few dozen operations, relative to the size of its
# inputs. The worst of them, the rotation near a half turn, is off by about 40 eps.
ROUNDING = 1024 * EPS
# Forming W − H and factoring it changes it by less than this fraction of the diagonals of W and H:
# entry by entry that is under 20 unit roundoffs, and Gershgorin's theorem adds up six entries.
FACTOR_ROUNDING = 64 * EPS


@kernel
def weighted_errors(information: f64_3d, errors: f64_2d, out: f64_2d) -> None:
    """W·e for each row, in twice the working precision, since W may be very ill-conditioned."""
    k = errors.shape[1]
    for e in range(len(errors)):
        for a in range(k):
            high = low = 0.0
            for c in range(k):
                high, low = add_product(high, low, information[e, a, c], errors[e, c])
            out[e, a] = high + low


@inlined
def _translation_bound(
    residual: int, tau: float, a: Any, b: Any, rho: Any, phi: Any, measured: Any, balance: float
) -> tuple[float, Any, Any, float, float]:
    """The translation term at e₀: (its value rounded up, its gradient, a bound on that one's error,
    and the weights of ‖δu‖² and of ‖δφ‖² in the bound on its remainder)."""
    u = rho + lever(a) @ phi
    position, by_u, by_phi = translation_at(residual, u, phi, measured)
    miss = position - (b - a)
    reach = norm(rho) + norm(phi) * norm(a)
    offset = norm(b - a)
    ratio = 0.0
    if residual == POLAR:
        reach += norm(measured)
        ratio = norm(position + measured) / norm(measured) + ROUNDING * reach / norm(measured)
    error = ROUNDING * reach * (1 + ratio) + EPS * (offset + norm(miss))
    value = tau * dot(miss, miss) + abs(tau) * error * (2 * norm(miss) + error)
    value += 4 * EPS * abs(value)

    on_u = 2 * tau * (by_u.T @ miss)
    gradient = block(((on_u,), (lever(a).T @ on_u + 2 * tau * (by_phi.T @ miss),)))
    slip = 4 * abs(tau) * (error + ROUNDING * norm(miss)) * (1 + ratio)
    arm = norm(a) + reach if residual == LOGARITHM else 0.0
    slips = block(((slip * ones_like(rho),), (slip * arm * ones_like(phi),)))

    if residual == LOGARITHM:
        length = norm(u) + ROUNDING * reach
        moment = norm(lever(u) @ phi) + ROUNDING * reach * norm(phi)
        alpha = tau * (moment / 6 + offset)
        on_turn = balance + tau * (moment**2 / 64 + length * offset / 3)
        return value, gradient, slips, tau + alpha**2 / (4 * balance), on_turn
    if residual == POLAR:
        force = tau * (norm(miss) + error)
        on_shift = tau * (1 + ratio**2) + force * (1 + ratio) / norm(measured)
        return value, gradient, slips, on_shift, 0.0
    return value, gradient, slips, tau, 0.0


@inlined
def _rotation_bound(
    residual: int, kappa: float, T: Any, A: Any, phi: Any, c: float, g: Any, balances: Any
) -> tuple[float, Any, float, Any, float]:
    """The rotation term at e₀: (its value rounded up, its gradient, a bound on that one's error,
    the matrix that bounds its remainder, and a bound on that matrix's error)."""
    _, z_balance, y_balance = entries(balances)
    alpha, beta, _, _ = rotation_at(residual, phi)
    angle = norm(phi)
    slope = stretch = 1.0
    if residual == QUATERNION:  # whose derivatives grow towards a half turn
        slope = (1 + angle / 2) / alpha
        stretch = (1 + slope**2) / alpha

    X = skew(phi)
    turn = alpha * X + beta * (X @ X)
    miss = (A - T) + turn @ A
    error = ROUNDING * stretch * angle * norm(A) + EPS * (norm(A - T) + norm(miss))
    value = kappa * (norm(miss) + error) ** 2 * (1 + 8 * EPS)

    # The gradient comes from the residual, so that its error is small where the residual is.
    R = identity_like(X) + turn
    moment = R.T @ miss @ A.T
    torque = 2 * kappa * unskew(moment - moment.T)
    gradient = on_rotation_vectors(mean_rotation(phi), 1.0) @ torque
    if residual == QUATERNION:
        across = 0.5 * (on_rotation_vectors(X, 0.0) @ torque)
        gradient = alpha * torque + dot(phi, torque) / (4 * alpha) * phi + across
    gradient_error = 8 * kappa * norm(A) * stretch * (error + ROUNDING * norm(miss))

    N = kappa * (T @ A.T) - c / 2 * R + 0.25 * (R @ skew(g))
    eye = identity_like(phi @ phi.T)
    K = dot(N, identity_like(N)) * eye - on_rotation_vectors(0.5 * (N + N.T), 0.0)
    y = 2.0 * unskew(N.T - N)
    slip = ROUNDING * stretch * (kappa * norm(T) * norm(A) + abs(c) + norm(g))

    H = K + slope**2 / (16 * y_balance) * (y @ y.T)
    isotropic = y_balance + min(c, 0.0) * chord_ratio(residual, phi, beta)
    if residual == QUATERNION:
        isotropic += abs(dot(y, phi)) * stretch / 8
    else:
        z = K @ phi
        H = H + 1 / (9 * z_balance) * (z @ z.T)
        isotropic += z_balance + abs(dot(z, phi)) / 12 + abs(dot(y, phi)) / 6
        isotropic += (max(c, 0.0) + sqrt(4 * max(c, 0.0) ** 2 + dot(g, g))) / 3
        if dot(eye, eye) == 3:
            isotropic += norm(g) * angle / 12
        # The bound needs K + λI ⪰ 0. Here λ = 2·slip, of which half is for this factor's rounding.
        isotropic += 2 * slip if norm(cholesky(K + slip * eye)) < inf else inf
    size = norm(H) + abs(isotropic) + y_balance
    return value, gradient, gradient_error, H + isotropic * eye, slip + ROUNDING * stretch * size


@inlined
def _is_covered(
    residual: int,
    kappa: float,
    tau: float,
    a: Any,
    rho: Any,
    phi: Any,
    c: float,
    g: Any,
    measured: Any,
) -> bool:
    """Whether the minorant meets the conditions under which its bounds were derived."""
    angle = norm(phi)
    if not (kappa >= 0 and (residual == LOGARITHM or dot(a, a) == 0)):
        return False
    if residual == POLAR:
        arc = dot(rho, perpendicular(measured)) / dot(measured, measured)
        return tau >= 0 and abs(arc) <= LARGEST_ANGLE and kappa == angle == 0
    if residual == TRANSLATION:
        return kappa == angle == 0
    if residual == QUATERNION:
        return c <= 0 and dot(g, g) == 0 and angle <= LARGEST_QUATERNION
    return residual < TRANSLATION and angle <= LARGEST_ANGLE and (residual != LOGARITHM or tau >= 0)


@variants(d=(2, 3))
def proof(d: int) -> Kernel:
    """The kernel that writes each minorant's constant, or −∞ if it cannot be proven to have one.

    `pulls` are the `weighted_errors` of the minorants' `touch`.
    """
    r = freedom(d) - d
    k = d + r
    size = d + 1
    split = 1 + r

    @kernel
    def prove(
        residuals: u8_1d,
        information: f64_3d,
        measurements: f64_3d,
        pulls: f64_2d,
        minorants: Minorants,
        constants: f64_1d,
    ) -> None:
        for e in range(len(residuals)):
            residual = residuals[e]
            kappa, tau = entries(load(minorants.weights, e, 2, 1))
            constants[e] = 0.0 if kappa == 0 and tau == 0 else -inf
            tail = load(minorants.tail, e, d, size)
            head = load(minorants.head, e, d, size)
            a = part(head, 0, d, d, 1)
            touch = load(minorants.touch, e, k, 1)
            rho = part(touch, 0, 0, d, 1)
            phi = part(touch, d, 0, r, 1)
            c = minorants.isotropic[e, 0]
            g = part(load(minorants.isotropic, e, split, 1), 1, 0, r, 1)
            balances = load(minorants.balances, e, 3, 1)
            measured = part(load(measurements, e, size, size), 0, d, d, 1)
            if constants[e] == 0 or not min(entries(balances)) > 0:
                continue
            if not _is_covered(residual, kappa, tau, a, rho, phi, c, g, measured):
                continue

            value, gradient, slips, on_shift, on_turn = _translation_bound(
                residual, tau, a, part(tail, 0, d, d, 1), rho, phi, measured, entries(balances)[0]
            )
            eye = identity_like(phi @ phi.T)
            H_turn = (1 + ROUNDING) * on_turn * eye
            H_error = 0.0
            if kappa > 0:
                T = part(tail, 0, 0, d, d)
                A = part(head, 0, 0, d, d)
                turn_value, torque, slip, H_own, H_error = _rotation_bound(
                    residual, kappa, T, A, phi, c, g, balances
                )
                value += turn_value + EPS * (turn_value + abs(value))
                gradient = gradient + block(((zeros(d, 1),), (torque,)))
                slips = slips + block(((zeros(d, 1),), (slip * ones_like(phi),)))
                H_turn = H_turn + H_own + H_error * eye
            U = block(((identity_like(skew(phi)), lever(a)),))
            H_shift = (on_shift + ROUNDING * abs(on_shift)) * (U.T @ U)
            W = load(information, e, k, k)
            G = W - H_shift - _on_rotation(H_turn, lever(a))
            G = G - FACTOR_ROUNDING * diagonal_part(absolute(W) + absolute(H_shift))

            # A block that neither χ² nor the minorant depends on is left out of the test.
            if tau == 0 and norm(part(W, 0, 0, d, k)) == 0:
                G = G + identity_like(G) - _on_rotation(eye, lever(a))
            if kappa == 0 and residual != LOGARITHM and norm(part(W, d, 0, r, k)) == 0:
                G = G + _on_rotation(eye, lever(a))

            # `weighted_errors` leaves one rounding, and a second-order term.
            pull = load(pulls, e, k, 1)
            pull_errors = EPS * absolute(pull) + (k * EPS) ** 2 * (absolute(W) @ absolute(touch))
            mismatch = absolute(2.0 * pull - gradient) + slips
            mismatch = mismatch + 4.0 * pull_errors + 2 * EPS * absolute(gradient)
            # With the signs of L made as unfavourable as possible, a solve bounds |L⁻¹r| from
            # above.
            L = cholesky(G)
            excess = forward_solve(2.0 * diagonal_part(L) - absolute(L), mismatch)
            chi2 = dot(touch, pull) - (k + 1) * dot(absolute(touch), pull_errors)
            loss = 0.26 * dot(excess, excess)
            constant = chi2 - value - loss - 2 * EPS * (abs(chi2) + abs(value) + loss)
            if constant > -inf:  # which is false for the NaN of a failed factor
                constants[e] = constant

    return prove


@inlined
def _on_rotation(M: Any, arm: Any) -> Any:
    """The k×k matrix with M as its rotation block. `arm` is any d×r matrix."""
    return block(((zeros_like(arm @ arm.T), zeros_like(arm)), (zeros_like(arm).T, M)))
