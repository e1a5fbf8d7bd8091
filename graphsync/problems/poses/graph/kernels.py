"""Kernels for checking poses, and for composing them along a spanning tree."""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import bool_1d, f64_3d, i64_1d, i64_2d, u32_1d


@kernel
def worst_distortion(poses: f64_3d, reach: float) -> float:
    """The largest entry of RRᵀ − I, in size, over homogeneous 3×3 or 4×4 matrices.

    It is infinite if any matrix has a reflection, a NaN, a position beyond `reach`, or a wrong last
    row. This is the fast test; `validation.py` finds the cause of a failure.
    """
    d = poses.shape[1] - 1
    worst = 0.0
    sound = True
    for e in range(poses.shape[0]):
        # These are the three rows of R. A planar rotation is checked as a rotation about z.
        a, b, c = poses[e, 0, 0], poses[e, 0, 1], poses[e, 0, 2] if d == 3 else 0.0
        f, g, h = poses[e, 1, 0], poses[e, 1, 1], poses[e, 1, 2] if d == 3 else 0.0
        x, y, z = (poses[e, 2, 0], poses[e, 2, 1], poses[e, 2, 2]) if d == 3 else (0.0, 0.0, 1.0)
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
def compose_outwards(
    ends: i64_2d,
    steps: f64_3d,
    starts: u32_1d,
    slots: u32_1d,
    known: bool_1d,
    poses: f64_3d,
    queue: i64_1d,
) -> None:
    """The breadth-first search of `odometry.spread`. `starts` and `slots` are from `incidence`."""
    count, d = poses.shape[0], poses.shape[1] - 1
    queued = 0
    for i in range(count):
        if known[i]:
            queue[queued] = i
            queued += 1
    unreached = 0
    for position in range(count):
        if position == queued:  # Start on the next component.
            while known[unreached]:
                unreached += 1
            known[unreached] = True
            queue[queued] = unreached
            queued += 1
        i = queue[position]
        for at in range(starts[i], starts[i + 1]):
            e, backward = divmod(np.int64(slots[at]), 2)
            j = ends[e, 1 - backward]
            if known[j]:
                continue
            known[j] = True
            queue[queued] = j
            queued += 1
            squared_scale = 0.0  # The inverse of sR is its transpose divided by this.
            for c in range(d):
                squared_scale += steps[e, 0, c] * steps[e, 0, c]
            for a in range(d):
                for c in range(d):
                    total = 0.0
                    for k in range(d):
                        entry = steps[e, c, k] / squared_scale if backward else steps[e, k, c]
                        total += poses[i, a, k] * entry
                    poses[j, a, c] = total
                shift = 0.0
                for k in range(d):
                    shift += (-poses[j, a, k] if backward else poses[i, a, k]) * steps[e, k, d]
                poses[j, a, d] = poses[i, a, d] + shift
