"""The Lie groups of poses, one element at a time, for use inside kernels.

All arguments are matrices of `kernels.fixed_matrix`, and each function serves both 2D and 3D. A
rotation vector ω has one entry in 2D and three in 3D. A twist lists its translation v first, then
ω, and for a similarity then the logarithm σ of its scale. `graph/lie_group.py` has the NumPy
counterparts, which work on whole stacks of poses.

The formulas are those of Solà, Deray and Atchuthan, "A micro Lie theory for state estimation in
robotics" (2018), and for similarities of Strasdat, Montiel and Davison, "Scale drift-aware large
scale monocular SLAM" (2010).
"""

from math import atan2, cos, sin, sqrt
from typing import Any

import numpy as np
from numba.extending import register_jitable

from graphsync.kernels.fixed_matrix import (
    REAL,
    Matrix,
    Values,
    column,
    dot,
    identity_like,
    lowering,
)
from graphsync.kernels.tiles import Code, operation

# Numba compiles such a function into each kernel that calls it.
inlined = register_jitable(error_model="numpy", forceinline=True, no_cfunc_wrapper=True)

# Below this squared angle, power series replace the closed forms, which lose digits to cancellation
# and are slower. The series are long enough to be exact to rounding up to here.
SMALL_SQUARED_ANGLE = 0.01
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
    return a, 2 * sin(angle / 2) ** 2 / x, (1 - a) / x


@inlined
def rotation_vector_slope(omega: Any, b: float) -> Any:
    """The derivative of log(exp(ω)·exp(δ)) at δ = 0, for b from `logarithm_coefficients`."""
    W = on_rotation_vectors(skew(omega), 0.0)
    return identity_like(W) + 0.5 * W + b * (W @ W)
