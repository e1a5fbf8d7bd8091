"""Stacks of poses in 2D and 3D, as homogeneous matrices, and their Lie algebra, in NumPy.

A twist lists its translation first: (x, y, θ) in 2D, and (x, y, z, ωx, ωy, ωz) in 3D. The twist of
a similarity [sR t; 0 1] has one more entry, log s. `least_squares/geometry.py` has the same
operations for single poses inside kernels.
"""

from functools import cache

import numpy as np

# Gauss-Legendre quadrature with this many points integrates exp(σs) cos(θs) over 0 ≤ s ≤ 1 to
# rounding, for all angles up to π and scales up to 1e12.
QUADRATURE_POINTS = 24


def freedom(d: int) -> int:
    """The length of a rigid pose's twist. That is also the number of entries in a d×d triangle."""
    return d * (d + 1) // 2


def identities(count: int, d: int) -> np.ndarray:
    """A writable stack of homogeneous identities."""
    poses = np.zeros((count, d + 1, d + 1))
    poses.reshape(count, (d + 1) ** 2)[:, :: d + 2] = 1
    return poses


def homogeneous(rotation: np.ndarray | None, translation: np.ndarray) -> np.ndarray:
    """Poses from their two parts; no rotation means the identity."""
    count, d = translation.shape
    poses = identities(count, d)
    poses[:, :d, d] = translation
    if rotation is not None:
        poses[:, :d, :d] = rotation
    return poses


def turned(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each matrix times its vector."""
    return np.einsum("eij,ej->ei", matrices, vectors)


def inverse(poses: np.ndarray) -> np.ndarray:
    """The inverse of each pose or similarity."""
    back = poses[:, :-1, :-1].transpose(0, 2, 1) / scales(poses)[:, None, None] ** 2
    return homogeneous(back, -turned(back, poses[:, :-1, -1]))


def from_angles(angles: np.ndarray) -> np.ndarray:
    """Rotations from one column of headings, or from roll, pitch and yaw as Rz·Ry·Rx."""
    cos = np.cos(angles.T)
    sin = np.sin(angles.T)
    if angles.shape[1] == 1:
        return np.stack([cos[0], -sin[0], sin[0], cos[0]], axis=1).reshape(-1, 2, 2)
    cr, cp, cy = cos
    sr, sp, sy = sin
    entries = [
        *(cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr),
        *(sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr),
        *(-sp, cp * sr, cp * cr),
    ]
    return np.stack(entries, axis=1).reshape(-1, 3, 3)


def from_quaternions(quaternions: np.ndarray) -> np.ndarray:
    """Rotations from rows x y z w of any length but zero."""
    columns = np.array(quaternions.T, order="C")
    columns *= np.sqrt(2 / np.einsum("ie,ie->e", columns, columns))
    x, y, z, w = columns
    entries = [
        *(1 - y * y - z * z, x * y - z * w, x * z + y * w),
        *(x * y + z * w, 1 - x * x - z * z, y * z - x * w),
        *(x * z - y * w, y * z + x * w, 1 - x * x - y * y),
    ]
    return np.array(entries).T.reshape(-1, 3, 3)


def to_quaternions(rotations: np.ndarray) -> np.ndarray:
    """Unit quaternions q as rows x y z w, with w ≥ 0.

    The matrix 4qqᵀ is linear in the rotation. Each of its rows is a multiple of q, and the row with
    the largest diagonal entry is the most accurate.
    """
    R = rotations
    trace = np.einsum("eii->e", R)
    outer = np.empty((len(R), 4, 4))
    outer[:, :3, :3] = R + R.transpose(0, 2, 1) + (1 - trace)[:, None, None] * np.eye(3)
    outer[:, 3, :3] = outer[:, :3, 3] = R[:, [2, 0, 1], [1, 2, 0]] - R[:, [1, 2, 0], [2, 0, 1]]
    outer[:, 3, 3] = 1 + trace
    rows = outer[np.arange(len(R)), np.einsum("eii->ei", outer).argmax(axis=1)]
    return rows / np.copysign(np.linalg.norm(rows, axis=1), rows[:, 3])[:, None]


def headings(rotations: np.ndarray) -> np.ndarray:
    """The angles of planar rotations, as one column."""
    return np.arctan2(rotations[:, 1, :1], rotations[:, 0, :1])


def in_space(poses: np.ndarray) -> np.ndarray:
    """Planar poses as 3D poses with z = 0; 3D poses as they are."""
    if poses.shape[1] == 4:
        return poses
    raised = identities(len(poses), 3)
    raised[:, :2, [0, 1, 3]] = poses[:, :2]
    return raised


def skew(omega: np.ndarray) -> np.ndarray:
    """The matrices W for which W x = ω × x, from one column of ω in 2D or three in 3D."""
    if omega.shape[1] == 1:
        return omega[:, :, None] * np.array([[0.0, -1.0], [1.0, 0.0]])
    W = np.zeros((len(omega), 3, 3))
    W[:, [2, 0, 1], [1, 2, 0]] = omega
    W[:, [1, 2, 0], [2, 0, 1]] = -omega
    return W


def scales(poses: np.ndarray) -> np.ndarray:
    """The scale s of each similarity [sR t; 0 1]."""
    linear = poses[:, :-1, :-1]
    return np.sqrt(np.einsum("eij,eij->e", linear, linear) / linear.shape[1])


def without_scale(poses: np.ndarray) -> np.ndarray:
    """The rigid pose [R t; 0 1] of each similarity."""
    return homogeneous(poses[:, :-1, :-1] / scales(poses)[:, None, None], poses[:, :-1, -1])


def rotation_vectors(rotations: np.ndarray) -> np.ndarray:
    """The axis of each rotation times its angle. In 2D, that is one column of angles."""
    if rotations.shape[1] == 2:
        return headings(rotations)
    quaternions = to_quaternions(rotations)
    half_angle = np.arctan2(np.linalg.norm(quaternions[:, :3], axis=1), quaternions[:, 3])
    return quaternions[:, :3] * (2 / np.sinc(half_angle / np.pi))[:, None]


def from_rotation_vectors(omega: np.ndarray) -> np.ndarray:
    """The inverse of `rotation_vectors`."""
    if omega.shape[1] == 1:
        return from_angles(omega)
    half_angle = np.linalg.norm(omega, axis=1, keepdims=True) / 2
    return from_quaternions(
        np.hstack([omega / 2 * np.sinc(half_angle / np.pi), np.cos(half_angle)])
    )


def exponential(twists: np.ndarray, d: int) -> np.ndarray:
    """The pose of each twist, or the similarity if the twists have one more entry."""
    omega = twists[:, d : freedom(d)]
    log_scale = twists[:, freedom(d) :].sum(axis=1)
    linear = np.exp(log_scale)[:, None, None] * from_rotation_vectors(omega)
    return homogeneous(linear, turned(_shift_matrices(omega, log_scale), twists[:, :d]))


def logarithm(poses: np.ndarray, similarity: bool = False) -> np.ndarray:
    """The inverse of `exponential`."""
    scale = scales(poses) if similarity else np.ones(len(poses))
    omega = rotation_vectors(poses[:, :-1, :-1] / scale[:, None, None])
    v = np.linalg.solve(_shift_matrices(omega, np.log(scale)), poses[:, :-1, -1:])[:, :, 0]
    return np.column_stack([v, omega, np.log(scale)] if similarity else [v, omega])


def _shift_matrices(omega: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
    """The matrices V for which the exponential of the twist (v, ω, σ) has the translation V v.

    V is the integral of exp(σs)·exp(s·skew(ω)) over 0 ≤ s ≤ 1. Quadrature needs no special cases
    for small angles or small σ, as the closed form does.
    """
    s, weights = _quadrature()
    turns = np.linalg.norm(omega, axis=1)[:, None] * s / np.pi
    growth = weights * np.exp(log_scale[:, None] * s)
    constant = growth.sum(axis=1)[:, None, None]
    linear = (growth * s * np.sinc(turns)).sum(axis=1)[:, None, None]
    quadratic = (growth * (s * np.sinc(turns / 2)) ** 2 / 2).sum(axis=1)[:, None, None]
    W = skew(omega)
    return constant * np.eye(W.shape[1]) + linear * W + quadratic * (W @ W)


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """The points and weights on the interval from 0 to 1."""
    points, weights = np.polynomial.legendre.leggauss(QUADRATURE_POINTS)
    return (points + 1) / 2, weights / 2


def adjoint(poses: np.ndarray, similarity: bool = False) -> np.ndarray:
    """Ad(T), for which T·exp(ξ) = exp(Ad(T)ξ)·T."""
    d = poses.shape[1] - 1
    linear = poses[:, :d, :d]
    t = poses[:, :d, d]
    angles = slice(d, freedom(d))
    result = np.zeros((len(poses), freedom(d) + similarity, freedom(d) + similarity))
    result[:, :d, :d] = linear
    if d == 2:
        result[:, 0, 2] = t[:, 1]
        result[:, 1, 2] = -t[:, 0]
        result[:, 2, 2] = 1
    else:
        R = linear / scales(poses)[:, None, None] if similarity else linear
        result[:, :d, angles] = skew(t) @ R
        result[:, angles, angles] = R
    if similarity:
        result[:, :d, -1] = -t
        result[:, -1, -1] = 1
    return result
