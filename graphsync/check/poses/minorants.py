"""Checks that a saved sum of squares lies under each measurement's χ², for every relative pose.

The minorant of a measurement with the misfit (R, t) is q = κ‖RA − T‖² + τ‖t + Ra − b‖², plus a
constant that this module derives. Regard q as a function of the error e, let e₀ be the saved point
where it should touch χ² = eᵀWe, and let δ = e − e₀. A matrix H is known in closed form, for which

    q(e) ≤ q(e₀) + ∇q(e₀)·δ + δᵀHδ.

If G = W − H is positive definite, then with r = 2We₀ − ∇q(e₀), for every e,

    eᵀWe − q(e) ≥ e₀ᵀWe₀ − q(e₀) − rᵀG⁻¹r/4.

The right side is the constant. docs/internals/pose-proofs.md derives H, with the same letters.
"""

from typing import NamedTuple

import numpy as np

from graphsync.check.lagrangian import WIDE, WIDE_EPS
from graphsync.check.poses import chi_squared, rotations
from graphsync.check.poses.chi_squared import ANGLE, DISTANCE, LOGARITHM, POLAR, QUATERNION
from graphsync.check.poses.rotations import dot, hat, norm, times, transposed
from graphsync.check.replay import Array, require

# The relative error of any quantity here, beside the sum of the sizes of the terms that make it up.
ROUNDING = 256 * WIDE_EPS
COMPLEX_STEP = 1e-30  # Im q(e + ih)/h is the derivative of q, with no cancellation and an error h²


class Minorants(NamedTuple):
    """One row for each measurement. `tail` is [T b], `head` is [A a], and `touch` is e₀.

    The arrays from `kappa` on come from the file, and the others from the input.
    """

    information: Array
    measured: Array
    kappa: Array
    tau: Array
    tail: Array
    head: Array
    touch: Array
    curvature: Array
    torque: Array
    balances: Array

    def take(self, rows: Array) -> "Minorants":
        return Minorants(*(part[rows].astype(WIDE) for part in self))

    @property
    def d(self) -> int:
        return self.tail.shape[1]


def constant(minorants: Minorants, kind: Array) -> WIDE:
    """The sum of the minorants' constants, rounded down. `kind` names each measurement's error."""
    in_use = (minorants.kappa != 0) | (minorants.tau != 0)  # zero lies under any χ²
    require(not in_use[kind == DISTANCE].any(), "a range has a minorant other than its spring")
    total = WIDE(0)
    for name in np.unique(kind[in_use]).tolist():
        constants = _constants(minorants.take(in_use & (kind == name)), name)
        total += constants.sum() - ROUNDING * abs(constants).sum()
    return total


def _constants(m: Minorants, kind: str) -> Array:
    d = m.d
    H, H_error = _translation_bound(m, kind)
    if kind in (LOGARITHM, ANGLE, QUATERNION):
        rotation_H, rotation_size = _rotation_bound(m, kind)
        H[:, d:, d:] += rotation_H
        H_error[:, d:] += ROUNDING * rotation_size[:, None]
    else:
        require(not m.kappa.any(), "the minorant of a position depends on a rotation")

    W = m.information
    e = m.touch
    steps = 1j * COMPLEX_STEP * np.eye(e.shape[1])
    slope = np.column_stack([_minorant(m, kind, e + step).imag for step in steps]) / COMPLEX_STEP
    r = 2 * times(W, e) - slope
    q = _minorant(m, kind, e)
    q_error, slope_error = _minorant_errors(m, kind)
    r_error = slope_error + 2 * ROUNDING * times(abs(W), abs(e))

    # Scaled to a unit diagonal, no entry of W exceeds 1, so the diagonal can absorb its rounding.
    identity = np.eye(e.shape[1])
    G = W - H - (H_error + ROUNDING * np.einsum("eaa->ea", W))[:, :, None] * identity
    unused = (G == 0).all(axis=2) & (r == 0) & (r_error == 0)
    G += unused[:, :, None] * identity
    # √(rᵀG⁻¹r) is a norm of r, so each entry's error adds at most its own norm.
    vectors = np.concatenate([r[:, :, None], r_error[:, :, None] * identity], axis=2)
    gain = np.sqrt(inverse_forms(G, vectors)).sum(axis=1) ** 2
    value = dot(e, times(W, e)) - ROUNDING * dot(abs(e), times(abs(W), abs(e)))
    return value - q - q_error - gain * (1 + ROUNDING) / 4


def inverse_forms(G: Array, vectors: Array) -> Array:
    """xᵀG⁻¹x for each small matrix G and each of its columns x. G must be positive definite."""
    G = G.copy()
    x = vectors.copy()
    forms = np.zeros((len(G), x.shape[2]), WIDE)
    for k in range(G.shape[1]):  # Gaussian elimination
        pivot = G[:, k, k, None].copy()
        require((pivot > 0).all(), "a minorant is not proven to lie under its measurement's χ²")
        forms += x[:, k] ** 2 / pivot
        multiples = G[:, :, k] / pivot
        x -= multiples[:, :, None] * x[:, None, k]
        G -= multiples[:, :, None] * G[:, None, k]
    return forms


def _misfit(m: Minorants, kind: str, e: Array) -> tuple[Array, Array]:
    """The misfit (R, t) that has the error e. It is analytic in e, which may be complex."""
    rho, phi = e[:, : m.d], e[:, m.d :]
    if kind == LOGARITHM:
        return rotations.exponential(phi), times(rotations.left_jacobian(phi), rho)
    if kind == ANGLE:
        return rotations.exponential(phi), rho
    if kind == QUATERNION:
        w = np.sqrt(1 - dot(phi, phi) / 4)
        return rotations.polynomial(phi, w, np.full(len(e), 0.5)), rho
    identity = np.broadcast_to(np.eye(m.d, dtype=e.dtype), (len(e), m.d, m.d))
    if kind == POLAR:
        length, along, across = chi_squared.ray(m.measured)
        angle = (dot(rho, across) / length)[:, None]
        direction = np.cos(angle) * along + np.sin(angle) * across
        return identity, (length + dot(rho, along))[:, None] * direction - m.measured
    return identity, rho


def _minorant(m: Minorants, kind: str, e: Array) -> Array:
    """q at the errors e."""
    R, t = _misfit(m, kind, e)
    miss = R @ m.head - m.tail
    miss[:, :, -1] += t
    squares = (miss * miss).sum(axis=1)
    return m.kappa * squares[:, :-1].sum(axis=1) + m.tau * squares[:, -1]


def _minorant_errors(m: Minorants, kind: str) -> tuple[Array, Array]:
    """Bounds on the rounding errors of q and of its gradient, at e₀."""
    d = m.d
    R, t = _misfit(m, kind, m.touch)
    miss = R @ m.head - m.tail
    miss[:, :, -1] += t
    heads = abs(m.head).sum(axis=1)
    sizes = heads + abs(m.tail).sum(axis=1)
    sizes[:, -1] += norm(m.touch[:, :d]) + (kind == POLAR) * norm(m.measured)
    weights = abs(np.column_stack([*[m.kappa] * d, m.tau]))
    errors = ROUNDING / 8 * sizes
    q_error = dot(weights * errors, 2 * norm(transposed(miss)) + errors)

    # The slope is twice each residual times its derivative, whose size these bound.
    forces = 4 * weights * errors
    by_rho = forces[:, -1]
    if kind == POLAR:
        by_rho = by_rho * (2 + norm(m.touch[:, :d]) / norm(m.measured))
    by_phi = dot(forces, heads) * (kind in (LOGARITHM, ANGLE, QUATERNION))
    if kind == LOGARITHM:
        by_phi += forces[:, -1] * norm(m.touch[:, :d])
    if kind == QUATERNION:
        by_phi /= np.sqrt(1 - dot(m.touch[:, d:], m.touch[:, d:]) / 4)
    return q_error, np.column_stack([*[by_rho] * d, *[by_phi] * (m.touch.shape[1] - d)])


def _translation_bound(m: Minorants, kind: str) -> tuple[Array, Array]:
    """The part of H for τ‖t + Ra − b‖², and a diagonal that covers its rounding errors."""
    d = m.d
    count, k = m.touch.shape
    a, b = m.head[:, :, d], m.tail[:, :, d]
    rho, phi = m.touch[:, :d], m.touch[:, d:]
    U = np.tile(np.eye(d, k, dtype=WIDE), (count, 1, 1))  # u = Ue
    on_u = m.tau
    on_phi = np.zeros(count, WIDE)
    if kind == LOGARITHM:
        eta = m.balances[:, 0]
        require((m.tau >= 0).all() and (eta > 0).all(), "a minorant has a weight of the wrong sign")
        U[:, :, d:] = np.einsum("rxy,ey->exr", hat(np.eye(k - d)), a)
        u_error = ROUNDING * (norm(rho) + norm(a) * norm(phi))
        u = norm(times(U, m.touch)) + u_error
        moment = norm(times(hat(phi), times(U, m.touch))) + 2 * u_error * norm(phi)
        distance = norm(b - a)
        alpha = m.tau * (moment / 6 + distance)
        on_u = m.tau + alpha**2 / (4 * eta)
        on_phi = eta + m.tau * (moment**2 / 64 + u * distance / 3)
    else:
        require(not a.any(), "a minorant has a lever that its kind of error does not allow")
    if kind == POLAR:
        length, along, _ = chi_squared.ray(m.measured)
        require((m.tau >= 0).all() and (length > 0).all(), "a polar minorant is not valid")
        stretch = abs(length + dot(rho, along)) / length
        force = m.tau * (norm(_misfit(m, kind, m.touch)[1] - b) + ROUNDING * (length + norm(rho)))
        on_u = m.tau * (1 + stretch**2) + force * (1 + stretch) / length
    H = on_u[:, None, None] * (transposed(U) @ U)
    H[:, d:, d:] += on_phi[:, None, None] * np.eye(k - d)
    return H, ROUNDING * abs(np.einsum("eaa->ea", H))


def _rotation_bound(m: Minorants, kind: str) -> tuple[Array, Array]:
    """The part of H for κ‖RA − T‖², and the size of the numbers that it was computed from."""
    d = m.d
    phi = m.touch[:, d:]
    c, g = m.curvature, m.torque
    eta_2, eta_3 = m.balances[:, 1], m.balances[:, 2]
    theta = norm(phi)
    require((eta_2 > 0).all() and (eta_3 > 0).all(), "a minorant's balance is not positive")
    require((theta < (2 if kind == QUATERNION else np.pi)).all(), "a minorant's angle is too large")

    # The isotropic part is split off, and the rest is sinc²(θ/2)·ωᵀKω + sinc(θ)·y·ω.
    R = _misfit(m, kind, m.touch)[0]
    T, A = m.tail[:, :, :d], m.head[:, :, :d]
    N = m.kappa[:, None, None] * (T @ transposed(A)) - c[:, None, None] * R / 2 + R @ hat(g) / 4
    y = rotations.vee(2 * (transposed(N) - N))
    identity = np.eye(phi.shape[1])
    K = np.einsum("eaa->e", N)[:, None, None] * identity
    if d == 3:
        K -= (N + transposed(N)) / 2
    size = abs(m.kappa) * abs(T).sum(axis=(1, 2)) * abs(A).sum(axis=(1, 2)) / d + abs(c) + norm(g)

    def outer(x: Array) -> Array:
        return x[:, :, None] * x[:, None, :]

    if kind == QUATERNION:
        require((c <= 0).all() and not g.any(), "a minorant's isotropic part is not allowed")
        s = theta / 2
        w = np.sqrt(1 - s**2)
        slope = (1 + s) / w
        squares = outer(y) * (slope**2 / (16 * eta_3))[:, None, None]
        scalar = abs(dot(y, phi)) * (1 + slope**2) / (8 * w) + eta_3 + c * (1 - s) / 2
        size = size * (1 + slope**2) / w
    else:
        z = times(K, phi)
        squares = outer(z) / (9 * eta_2[:, None, None]) + outer(y) / (16 * eta_3[:, None, None])
        scalar = _negative_part(K) + abs(dot(z, phi)) / 12 + abs(dot(y, phi)) / 6 + eta_2 + eta_3
        scalar += _isotropic_bound(c, norm(g), theta, d)
    size += np.einsum("eaa->e", squares) + abs(scalar)
    return K + squares + scalar[:, None, None] * identity, size


def _negative_part(K: Array) -> Array:
    """λ ≥ 0 such that K + λI is positive semidefinite."""
    eigenvalues = np.linalg.eigvalsh(K.astype(float))
    error = 32 * np.finfo(float).eps * abs(eigenvalues).max(axis=1)
    return np.maximum(error - eigenvalues[:, 0], 0)


def _isotropic_bound(c: Array, g: Array, theta: Array, d: int) -> Array:
    """h + h′, for the curvature c and a torque of the length g."""
    half_sinc = rotations.series(1, theta**2 / 4)
    convex = (c + np.sqrt(4 * c**2 + g**2)) / 3
    concave = g / 3 + c * half_sinc * (1 - half_sinc * theta / 2) / np.arccos(WIDE(-1))
    return np.where(c >= 0, convex, concave) + (d == 3) * g * theta / 12
