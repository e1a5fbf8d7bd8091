"""The exponential and the logarithm of rotations, in any precision and for complex arguments too.

A rotation vector ω has one entry in the plane and three in space. Its length is the angle θ.
"""

from math import factorial

import numpy as np

from graphsync.check.lagrangian import WIDE
from graphsync.check.replay import Array

SERIES_TERMS = 17  # for angles up to π, the first term left out is under 1e-22


def dot(x: Array, y: Array) -> Array:
    return (x * y).sum(axis=-1)


def norm(x: Array) -> Array:
    return np.sqrt(dot(x, x))


def times(matrices: Array, vectors: Array) -> Array:
    return dot(matrices, vectors[:, None, :])


def transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def series(n: int, squared_angle: Array) -> Array:
    """Σ (−θ²)ᵏ/(2k + n)!. That is sin θ/θ for n = 1, and (1 − cos θ)/θ² for n = 2."""
    total = np.zeros_like(squared_angle)
    for k in reversed(range(SERIES_TERMS)):
        total = (1 - squared_angle * total) / ((2 * k + n) * (2 * k + n - 1) or 1)
    return total / factorial(max(n - 2, 0))


def hat(omega: Array) -> Array:
    """The skew matrices with hat(ω)·a = ω × a."""
    d = 2 if omega.shape[1] == 1 else 3
    matrices = np.zeros((len(omega), d, d), omega.dtype)
    matrices[:, 1, 0] = omega[:, -1]
    if d == 3:
        matrices[:, 2, 1] = omega[:, 0]
        matrices[:, 0, 2] = omega[:, 1]
    return matrices - transposed(matrices)


def vee(skew: Array) -> Array:
    """The inverse of `hat`."""
    return skew[:, [1], [0]] if skew.shape[1] == 2 else skew[:, [2, 0, 1], [1, 2, 0]]


def polynomial(omega: Array, linear: Array, quadratic: Array) -> Array:
    """I + linear·hat(ω) + quadratic·hat(ω)²."""
    K = hat(omega)
    return np.eye(K.shape[1]) + linear[:, None, None] * K + quadratic[:, None, None] * (K @ K)


def exponential(omega: Array) -> Array:
    squared = dot(omega, omega)
    return polynomial(omega, series(1, squared), series(2, squared))


def left_jacobian(omega: Array) -> Array:
    """V, such that the exponential of the twist (ρ, ω) has the translation Vρ."""
    squared = dot(omega, omega)
    return polynomial(omega, series(2, squared), series(3, squared))


def inverse_left_jacobian(omega: Array) -> Array:
    squared = dot(omega, omega)
    quadratic = (series(3, squared) - 2 * series(4, squared)) / (2 * series(2, squared))
    return polynomial(omega, np.full(len(omega), -0.5), quadratic)


def logarithm(R: Array) -> Array:
    """The rotation vectors, with angles up to π."""
    if R.shape[1] == 2:
        return np.arctan2(R[:, 1, :1], R[:, 0, :1])
    # This is 4qqᵀ for the unit quaternion q = (w, v). Its largest row gives q most accurately.
    trace = np.einsum("eaa->e", R)
    products = np.empty((len(R), 4, 4), R.dtype)
    products[:, 0, 0] = 1 + trace
    products[:, 0, 1:] = products[:, 1:, 0] = vee(R - transposed(R))
    products[:, 1:, 1:] = R + transposed(R) + (1 - trace)[:, None, None] * np.eye(3)
    q = products[np.arange(len(R)), np.einsum("eaa->ea", products).argmax(axis=1)]
    q[q[:, 0] < 0] *= -1
    length = norm(q[:, 1:])
    return q[:, 1:] * (2 * np.arctan2(length, q[:, 0]) / np.where(length > 0, length, 1))[:, None]


def made_rigid(motions: Array) -> Array:
    """Homogeneous matrices with their rotations made orthogonal to extended precision.

    One step of Newton's iteration squares the error, which is tiny to begin with.
    """
    motions = motions.astype(WIDE)
    R = motions[:, :-1, :-1]
    R += R @ (np.eye(R.shape[1]) - transposed(R) @ R) / 2
    return motions
