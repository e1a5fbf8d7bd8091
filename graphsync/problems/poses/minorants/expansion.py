"""A measurement's misfit as a function of its error, with the derivatives at one error.

The error is (ρ, φ), and the misfit is the rotation R and the translation t. Both the design of a
minorant and the proof of its constant expand it about the error at which it touches χ².
"""

from math import factorial, sqrt
from typing import Any

from graphsync.kernels.fixed_matrix import dot, identity_like, zeros_like
from graphsync.kernels.jit import inlined, subroutine
from graphsync.problems.poses.graph.kinds import Residual
from graphsync.problems.poses.least_squares.geometry import (
    lever,
    perpendicular,
    skew,
)
from graphsync.problems.poses.minorants.algebra import norm

LOGARITHM = int(Residual.LOGARITHM)
QUATERNION = int(Residual.TRANSLATION_QUATERNION)
TRANSLATION = int(Residual.TRANSLATION)  # this and all later residuals have no rotation
POLAR = int(Residual.POLAR)
DISTANCE = int(Residual.DISTANCE)

# The largest ‖φ‖ at which a minorant may touch: as an angle, and as twice a quaternion's vector
# part. At a half turn the error is discontinuous.
LARGEST_ANGLE = 3.1
LARGEST_QUATERNION = 1.99

# Up to that angle, the terms after these are far below rounding. The highest power comes first.
SERIES_4 = tuple(1 / factorial(2 * n + 4) for n in reversed(range(12)))
SERIES_5 = tuple(1 / factorial(2 * n + 5) for n in reversed(range(12)))


@subroutine
def stumpff(x: float) -> tuple[float, float, float, float, float]:
    """c₁ to c₅ at x = θ², where cₙ = Σ (−x)ᵏ/(2k + n)!.

    So c₁ = sin θ/θ and c₂ = (1 − cos θ)/θ², and the derivative of cₙ is (n·cₙ₊₂ − cₙ₊₁)/2. Unlike
    the closed forms, the series do not cancel at small angles, and their rounding is known.
    """
    c4 = c5 = 0.0
    for n in range(len(SERIES_4)):
        c4 = SERIES_4[n] - x * c4
        c5 = SERIES_5[n] - x * c5
    c3 = 1 / 6 - x * c5
    return 1 - x * c3, 1 / 2 - x * c4, c3, c4, c5


@subroutine
def mean_rotation(phi: Any) -> Any:
    """V(φ), the mean of the rotations on the way from the identity to exp(φ̂)."""
    _, c2, c3, _, _ = stumpff(dot(phi, phi))
    X = skew(phi)
    return identity_like(X) + c2 * X + c3 * (X @ X)


@inlined
def translation_at(residual: int, u: Any, phi: Any, measured: Any) -> tuple[Any, Any, Any]:
    """t + (R − I)a at the error with u = ρ + φ × a, and its derivatives by u and by φ."""
    eye = identity_like(skew(phi))
    if residual == LOGARITHM:
        _, c2, c3, c4, c5 = stumpff(dot(phi, phi))
        X = skew(phi)
        once = X @ u
        by_angle = (2 * c4 - c3) * once + (3 * c5 - c4) * (X @ once)
        by_phi = c2 * lever(u) + c3 * (lever(once) + X @ lever(u)) + by_angle @ phi.T
        V = eye + c2 * X + c3 * (X @ X)
        return V @ u, V, by_phi
    if residual == POLAR:
        length = norm(measured)
        along = 1 / length * measured
        across = perpendicular(along)
        angle = dot(u, across) / length
        c1, c2, _, _, _ = stumpff(angle * angle)
        sight = (1 - angle * angle * c2) * along + angle * c1 * across
        seen = length + dot(u, along)
        by_u = sight @ along.T + seen / length * (perpendicular(sight) @ across.T)
        return seen * sight - measured, by_u, zeros_like(lever(u))
    return u, eye, zeros_like(lever(u))


@inlined
def rotation_at(residual: int, phi: Any) -> tuple[float, float, float, float]:
    """(α, β, α′, β′), where R = I + αφ̂ + βφ̂², and the gradients of α and β are α′φ and β′φ."""
    x = dot(phi, phi)
    if residual == QUATERNION:
        scalar_part = sqrt(1 - x / 4)
        return scalar_part, 0.5, -0.25 / scalar_part, 0.0
    c1, c2, c3, c4, _ = stumpff(x)
    return c1, c2, c3 - c2, 2 * c4 - c3


@inlined
def anisotropic_gradient(
    K: Any, y: Any, phi: Any, coefficients: tuple[float, float, float, float]
) -> Any:
    """The gradient of the anisotropic part 2β·φᵀKφ + α·y·φ, for coefficients from `rotation_at`."""
    alpha, beta, alpha_slope, beta_slope = coefficients
    z = K @ phi
    radial = 2 * beta_slope * dot(z, phi) + alpha_slope * dot(y, phi)
    return 4 * beta * z + alpha * y + radial * phi


@inlined
def chord_ratio(residual: int, phi: Any, beta: float) -> float:
    """γ with 2(1 − cos ψ) ≥ γ‖δφ‖², for the angle ψ between the rotations at φ and φ + δφ."""
    if residual == QUATERNION:
        return (1 - norm(phi) / 2) / 2
    sinc = sqrt(2 * beta)
    return sinc * (1 - norm(phi) * sinc / 2) / 3.1416  # which is just above π
