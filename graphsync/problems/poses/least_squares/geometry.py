"""The Lie groups of poses, one element at a time, for use inside kernels.

All arguments are matrices of `kernels.fixed_matrix`, and each function serves both 2D and 3D. A
rotation vector ω has one entry in 2D and three in 3D. A twist lists its translation v first, then
ω, and for a similarity then the logarithm σ of its scale. `graph/lie_group.py` has the NumPy
counterparts, which work on whole stacks of poses.

The formulas are those of Solà, Deray and Atchuthan, "A micro Lie theory for state estimation in
robotics" (2018), and for similarities of Strasdat, Montiel and Davison, "Scale drift-aware large
scale monocular SLAM" (2010).
"""

from math import atan2, cos, log, sin, sqrt
from typing import Any

import numpy as np

from graphsync.kernels.fixed_matrix import (
    REAL,
    Matrix,
    Values,
    block,
    column,
    dot,
    entries,
    identity_like,
    inverse,
    lowering,
    zeros_like,
)
from graphsync.kernels.jit import inlined
from graphsync.kernels.tiles import Code, operation

# Below this squared angle, power series replace the closed forms, which lose digits to cancellation
# and are slower. The series are long enough to be exact to rounding up to here.
SMALL_SQUARED_ANGLE = 0.01
# The series for a similarity's translation ends at a term of this squared size, relative to one.
NEGLIGIBLE_SQUARE = 1e-34
# That takes about 12 terms for a small twist, and under this many for any scale in range.
MOST_TERMS = 200
# Below this scale, the terms of that series cancel enough to lose a digit.
SMALL_SCALE = 0.3
# Below this cosine the sine no longer gives a rotation's axis accurately.
NEAR_HALF_TURN = -0.5


def _skew_values(code: Code, x: Any, y: Any, z: Any) -> Values:
    minus, zero = code.builder.fneg, REAL(0)
    return np.array([[zero, minus(z), y], [z, zero, minus(x)], [minus(y), x, zero]], object)


@operation
def skew(_: Any, omega: Any) -> Any:
    """The d×d matrix W for which W x = ω × x."""
    d = 2 if omega.shape[0] == 1 else 3

    def body(code: Code, omega: Values) -> Values:
        spatial = [REAL(0), REAL(0), *omega.ravel()][-3:]
        return _skew_values(code, *spatial)[:d, :d]

    return Matrix(d, d)(omega), lowering(body)


@operation
def unskew(_: Any, W: Any) -> Any:
    """The inverse of `skew`."""
    rows, columns = ([1], [0]) if W.shape[0] == 2 else ([2, 0, 1], [1, 2, 0])
    return Matrix(len(rows), 1)(W), lowering(lambda _, W: W[rows, columns])


@operation
def lever(_: Any, x: Any) -> Any:
    """The matrix L for which L ω = ω × x: how the point x moves when its frame turns."""
    d = x.shape[0]
    angles = 1 if d == 2 else 3

    def body(code: Code, x: Values) -> Values:
        spatial = [*x.ravel(), REAL(0)][:3]
        return _skew_values(code, *spatial).T[:d, -angles:]

    return Matrix(d, angles)(x), lowering(body)


@operation
def on_rotation_vectors(_: Any, M: Any, planar: Any) -> Any:
    """M itself in 3D, and in 2D the 1×1 matrix that holds the number `planar`.

    Rotations act on rotation vectors in 3D as they do on points, but in 2D they commute.
    """
    if M.shape[0] == 3:
        return M(M, planar), lowering(lambda _, M, __: M)
    return Matrix(1, 1)(M, planar), lowering(lambda _, __, number: np.array([[number]], object))


@operation
def perpendicular(_: Any, x: Any) -> Any:
    """The vector x after a quarter turn in the x–y plane, with no z component."""

    def body(code: Code, x: Values) -> Values:
        turned = [code.builder.fneg(x[1, 0]), x[0, 0], REAL(0)]
        return np.array(turned[: len(x)], object)[:, None]

    return x(x), lowering(body)


@operation
def linear_part(_: Any, pose: Any) -> Any:
    """R of the homogeneous matrix [R t; 0 1], or sR of a similarity."""
    d = pose.shape[0] - 1
    return Matrix(d, d)(pose), lowering(lambda _, T: T[:d, :d])


@operation
def translation(_: Any, pose: Any) -> Any:
    """t of the homogeneous matrix [R t; 0 1]."""
    d = pose.shape[0] - 1
    return Matrix(d, 1)(pose), lowering(lambda _, T: T[:d, d:])


@inlined
def rotation_vector(R: Any) -> Any:
    """The logarithm of a rotation matrix: its axis times its angle, which is at most π."""
    sine = 0.5 * unskew(R - R.T)  # the axis times the sine of the angle
    sine_squared = dot(sine, sine)
    eye = identity_like(R)
    cosine = 0.5 * (dot(R, eye) - dot(eye, eye)) + 1.0
    if cosine > 0 and sine_squared < SMALL_SQUARED_ANGLE:
        secant = 1 / cosine
        x = sine_squared * secant * secant
        tail = 1 / 9 - x * (1 / 11 - x * (1 / 13 - x / 15))
        return secant * (1 - x * (1 / 3 - x * (1 / 5 - x * (1 / 7 - x * tail)))) * sine
    angle = atan2(sqrt(sine_squared), cosine)
    axis = sine
    if cosine < NEAR_HALF_TURN:
        # This matrix is (1 − cos)·axis·axisᵀ. Its longest column is the most accurate.
        symmetric = on_rotation_vectors(0.5 * (R + R.T), 1.0)
        outer = symmetric - cosine * identity_like(symmetric)
        axis = column(outer, 0)
        for index in range(1, 3):
            other = column(outer, index)
            if dot(other, other) > dot(axis, axis):
                axis = other
        if dot(axis, sine) < 0:
            axis = -axis
    return angle / sqrt(dot(axis, axis)) * axis


@inlined
def logarithm_coefficients(squared_angle: float) -> tuple[float, float]:
    """b(θ) = (1 − (θ/2)·cot(θ/2))/θ², and b′(θ)/θ.

    With W = skew(ω), the logarithm of the pose (exp W, t) has the translation (I − W/2 + bW²) t.
    """
    x = squared_angle
    if x < SMALL_SQUARED_ANGLE:
        b = 1 / 12 + x * (1 / 720 + x * (1 / 30240 + x * (1 / 1209600)))
        return b, 1 / 360 + x * (1 / 7560 + x * (1 / 201600))
    half = sqrt(x) / 2
    ratio = half / sin(half)
    h = ratio * cos(half)
    return (1 - h) / x, (h + ratio * ratio - 2) / (x * x)


@inlined
def exponential_coefficients(squared_angle: float) -> tuple[float, float, float]:
    """sin θ/θ, (1 − cos θ)/θ² and (θ − sin θ)/θ³.

    Call them a, b and c. Then exp(v, ω) has the rotation I + aW + bW² and the translation
    (I + bW + cW²) v.
    """
    x = squared_angle
    if x < SMALL_SQUARED_ANGLE:
        b = 1 / 2 - x * (1 / 24 - x * (1 / 720 - x * (1 / 40320 - x * (1 / 3628800))))
        c = 1 / 6 - x * (1 / 120 - x * (1 / 5040 - x * (1 / 362880)))
        return 1 - x * c, b, c
    angle = sqrt(x)
    a = sin(angle) / angle
    half_sine = sin(angle / 2)
    return a, 2 * half_sine * half_sine / x, (1 - a) / x


@inlined
def rotation_vector_slope(omega: Any, b: float) -> Any:
    """The derivative of log(exp(ω)·exp(δ)) at δ = 0, for b from `logarithm_coefficients`."""
    W = on_rotation_vectors(skew(omega), 0.0)
    return identity_like(W) + 0.5 * W + b * (W @ W)


@inlined
def inverse_adjoint(R: Any, t: Any) -> Any:
    """Ad(T⁻¹) for the pose T = (R, t). It takes a twist δ to δ′ with exp(δ)·T = T·exp(δ′)."""
    arm = lever(t)
    return block(((R.T, R.T @ arm), (zeros_like(arm).T, on_rotation_vectors(R.T, 1.0))))


@inlined
def squared_scale(linear: Any) -> float:
    """s² for the matrix sR."""
    eye = identity_like(linear)
    return dot(linear, linear) / dot(eye, eye)


@inlined
def similarity_inverse_adjoint(linear: Any, t: Any) -> Any:
    """`inverse_adjoint` for the similarity with the linear part sR."""
    undo = 1 / squared_scale(linear) * linear.T
    turn = on_rotation_vectors(sqrt(squared_scale(linear)) * undo, 1.0)
    arm = lever(t)
    no_turn = zeros_like(unskew(linear))
    return block(
        (
            (undo, undo @ arm, undo @ t),
            (zeros_like(arm).T, turn, no_turn),
            (zeros_like(t).T, no_turn.T, 1.0),
        )
    )


@inlined
def similarity_coefficients(squared_angle: float, sigma: float) -> tuple[Any, Any, Any]:
    """The coefficients of V, where exp(v, ω, σ) has the translation V v; and their derivatives.

    V = Σ Xⁿ/(n + 1)! for X = σI + W and W = skew(ω). Since W³ = −θ²W, each term is a combination
    aI + bW + cW², and is kept as the vector (a, b, c). The result is that vector for V, for its
    derivative by σ, and for its derivative by θ². The closed form needs four cases to avoid
    cancellation. The series needs none, provided that σ is not far below zero.
    """
    times_X = block(((sigma, 0.0, 0.0), (1.0, sigma, -squared_angle), (0.0, 1.0, sigma)))
    total = term = identity_like(column(times_X, 0))
    by_sigma = by_angle = term_by_angle = zeros_like(term)
    for n in range(2, MOST_TERMS):
        share = 1 / n
        by_sigma = by_sigma + (1 - share) * term
        direct = block(((0.0,), (entries(term)[2],), (0.0,)))
        term_by_angle = share * (times_X @ term_by_angle - direct)
        term = share * (times_X @ term)
        total = total + term
        by_angle = by_angle + term_by_angle
        if not dot(term, term) + dot(term_by_angle, term_by_angle) > NEGLIGIBLE_SQUARE:
            break
    return total, by_sigma, by_angle


@inlined
def _combination(coefficients: Any, W: Any) -> Any:
    a, b, c = entries(coefficients)
    return a * identity_like(W) + b * W + c * (W @ W)


@inlined
def similarity_shift(omega: Any, sigma: float) -> Any:
    """The matrix V for which exp(v, ω, σ) has the translation V v."""
    return _combination(similarity_coefficients(dot(omega, omega), sigma)[0], skew(omega))


@inlined
def similarity_logarithm(linear: Any, t: Any) -> tuple[Any, Any]:
    """The logarithm of the similarity D, and the derivative of log(D·exp(δ)) at δ = 0."""
    scale = sqrt(squared_scale(linear))
    # For a small scale, use log D = −log D⁻¹, whose series does not cancel.
    shrinks = scale < SMALL_SCALE
    if shrinks:
        scale = 1 / scale
        linear = scale * scale * linear.T
        t = -(linear @ t)
    sigma = log(scale)
    omega = rotation_vector(1 / scale * linear)
    omega_slope = rotation_vector_slope(omega, logarithm_coefficients(dot(omega, omega))[0])
    of_V, of_sigma, of_angle = similarity_coefficients(dot(omega, omega), sigma)
    W = skew(omega)
    undo = inverse(_combination(of_V, W))
    v = undo @ t
    # The derivatives of V v, with v held.
    _, b, c = entries(of_V)
    by_angle = 2.0 * _combination(of_angle, W) @ v
    by_omega = b * lever(v) + c * (lever(W @ v) + W @ lever(v)) + by_angle @ omega.T
    by_sigma = _combination(of_sigma, W) @ v
    twist = block(((v,), (omega,), (sigma,)))
    slope = block(
        (
            (undo @ linear, -(undo @ by_omega @ omega_slope), -(undo @ by_sigma)),
            (zeros_like(by_omega).T, omega_slope, zeros_like(omega)),
            (zeros_like(v).T, zeros_like(omega).T, 1.0),
        )
    )
    if shrinks:
        return -twist, slope @ similarity_inverse_adjoint(linear, t)
    return twist, slope
