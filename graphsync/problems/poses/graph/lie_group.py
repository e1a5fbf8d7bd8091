"""Stacks of rigid motions in 2D and 3D, as homogeneous matrices, and their Lie algebra.

A twist lists its translation first: (x, y, θ) in 2D, and (x, y, z, ωx, ωy, ωz) in 3D.
"""

import numpy as np

# Below this angle the closed forms cancel, and two terms of their series are exact to 1e-11.
SMALL_ANGLE = 1e-2


def freedom(d: int) -> int:
    """The length of a twist."""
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
    back = poses[:, :-1, :-1].transpose(0, 2, 1)
    return homogeneous(back, -turned(back, poses[:, :-1, -1]))


def from_angles(angles: np.ndarray) -> np.ndarray:
    """Rotations from one column of headings, or from roll, pitch and yaw as Rz·Ry·Rx."""
    cos, sin = np.cos(angles.T), np.sin(angles.T)
    if angles.shape[1] == 1:
        return np.stack([cos[0], -sin[0], sin[0], cos[0]], axis=1).reshape(-1, 2, 2)
    (cr, cp, cy), (sr, sp, sy) = cos, sin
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
    """Rows x y z w with w ≥ 0, each from the largest column of 4qqᵀ, which cannot cancel."""
    R, trace = rotations, np.einsum("eii->e", rotations)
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
    """The generators of rotations, from one column in 2D or three in 3D."""
    if omega.shape[1] == 1:
        return omega[:, :, None] * np.array([[0.0, -1.0], [1.0, 0.0]])
    W = np.zeros((len(omega), 3, 3))
    W[:, [2, 0, 1], [1, 2, 0]], W[:, [1, 2, 0], [2, 0, 1]] = omega, -omega
    return W


def exponential(twists: np.ndarray, d: int) -> np.ndarray:
    W, angle = skew(twists[:, d:]), np.linalg.norm(twists[:, d:], axis=1)[:, None, None]
    first, second = np.sinc(angle / np.pi), np.sinc(angle / (2 * np.pi)) ** 2 / 2
    wide = np.maximum(angle, SMALL_ANGLE)
    third = np.where(angle < SMALL_ANGLE, 1 / 6 - angle**2 / 120, (1 - first) / wide**2)
    eye, square = np.eye(d), W @ W
    shift = turned(eye + second * W + third * square, twists[:, :d])
    return homogeneous(eye + first * W + second * square, shift)


def logarithm(poses: np.ndarray) -> np.ndarray:
    rotations, t = poses[:, :-1, :-1], poses[:, :-1, -1]
    if poses.shape[1] == 3:
        omega = headings(rotations)
    else:
        q = to_quaternions(rotations)
        half = np.arctan2(np.linalg.norm(q[:, :3], axis=1), q[:, 3])
        omega = q[:, :3] * (2 / np.sinc(half / np.pi))[:, None]
    W = skew(omega)
    once = turned(W, t)
    bend, _ = _cotangent_terms(np.linalg.norm(omega, axis=1))
    return np.hstack([t - once / 2 + bend[:, None] * turned(W, once), omega])


def adjoint(poses: np.ndarray) -> np.ndarray:
    """Ad(T), for which T·exp(ξ) = exp(Ad(T)ξ)·T."""
    d = poses.shape[1] - 1
    R, t = poses[:, :d, :d], poses[:, :d, d]
    result = np.zeros((len(poses), freedom(d), freedom(d)))
    result[:, :d, :d] = R
    if d == 2:
        result[:, 0, 2], result[:, 1, 2], result[:, 2, 2] = t[:, 1], -t[:, 0], 1
    else:
        result[:, :d, d:], result[:, d:, d:] = skew(t) @ R, R
    return result


def logarithm_slope(twists: np.ndarray, d: int) -> np.ndarray:
    """The derivative of log(exp(ξ)·exp(δ)) at δ = 0: the inverse of the right Jacobian."""
    ad = np.zeros((len(twists), freedom(d), freedom(d)))
    ad[:, :d, :d] = skew(twists[:, d:])
    if d == 2:
        ad[:, 0, 2], ad[:, 1, 2] = twists[:, 1], -twists[:, 0]
    else:
        ad[:, :d, d:], ad[:, d:, d:] = skew(twists[:, :d]), ad[:, :d, :d]
    # ad is a root of x(x² + θ²)², so the series x/(1 − exp(−x)) collapses to four terms.
    angle = np.linalg.norm(twists[:, d:], axis=1)
    bend, fourth = _cotangent_terms(angle)
    square, second = ad @ ad, bend + fourth * angle**2
    even = second[:, None, None] * square + fourth[:, None, None] * (square @ square)
    return np.eye(freedom(d)) + ad / 2 + even


def _cotangent_terms(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(1 − h)/θ² and (1 − h + θh′/2)/θ⁴, for h(θ) = (θ/2)·cot(θ/2)."""
    small, wide = angle < SMALL_ANGLE, np.maximum(angle, SMALL_ANGLE)
    h = wide / 2 / np.tan(wide / 2)
    slope = h - (wide / 2 / np.sin(wide / 2)) ** 2
    return (
        np.where(small, 1 / 12 + angle**2 / 720, (1 - h) / wide**2),
        np.where(small, -1 / 720 - angle**2 / 15120, (1 - h + slope / 2) / wide**4),
    )
