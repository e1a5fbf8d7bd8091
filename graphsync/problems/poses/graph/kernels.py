"""Single passes over the edges of a pose graph."""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import f64_3d


@kernel
def worst_distortion(poses: f64_3d, reach: float) -> float:
    """The largest entry of RRᵀ − I, in size, over homogeneous 3×3 or 4×4 matrices.

    Infinite if one has a reflection, a NaN, an entry beyond `reach` or a wrong last row.
    """
    d = poses.shape[1] - 1
    worst, sound = 0.0, True
    for e in range(poses.shape[0]):
        # A planar rotation is checked as a rotation about z.
        a, b, f, g = poses[e, 0, 0], poses[e, 0, 1], poses[e, 1, 0], poses[e, 1, 1]
        c, h, x, y, z = 0.0, 0.0, 0.0, 0.0, 1.0
        if d == 3:
            c, h = poses[e, 0, 2], poses[e, 1, 2]
            x, y, z = poses[e, 2, 0], poses[e, 2, 1], poses[e, 2, 2]
        sound &= x * (b * h - c * g) + y * (c * f - a * h) + z * (a * g - b * f) > 0
        for error in (
            a * a + b * b + c * c - 1,
            f * f + g * g + h * h - 1,
            x * x + y * y + z * z - 1,
            a * f + b * g + c * h,
            a * x + b * y + c * z,
            f * x + g * y + h * z,
        ):
            if abs(error) > worst:
                worst = abs(error)
        for k in range(d):
            sound &= (abs(poses[e, k, d]) <= reach) & (poses[e, d, k] == 0)
        sound &= poses[e, d, d] == 1
    return worst if sound else np.inf


@kernel
def spread_rotations(
    source: np.ndarray,
    target: np.ndarray,
    measurement: np.ndarray,
    start: np.ndarray,
    incident: np.ndarray,
    known: np.ndarray,
    rotations: np.ndarray,
) -> None:
    """Fill in the rotations that are not `known`, breadth first along the edges from the others.

    The edges at node i are incident[start[i]:start[i + 1]]. A component with no known node
    spreads from its lowest node, as that stands.
    """
    m, d = rotations.shape[0], rotations.shape[1]
    queue = np.empty(m, np.int64)
    head = tail = fresh = 0
    for i in range(m):
        if known[i]:
            queue[tail] = i
            tail += 1
    while tail < m:
        if head == tail:
            while known[fresh]:
                fresh += 1
            known[fresh], queue[tail] = True, fresh
            tail += 1
        i = queue[head]
        head += 1
        for position in range(start[i], start[i + 1]):
            e = incident[position]
            forward = source[e] == i
            j = target[e] if forward else source[e]
            if known[j]:
                continue
            for row in range(d):
                for column in range(d):
                    total = 0.0
                    for k in range(d):
                        step = measurement[e, k, column] if forward else measurement[e, column, k]
                        total += rotations[i, row, k] * step
                    rotations[j, row, column] = total
            known[j], queue[tail] = True, j
            tail += 1
