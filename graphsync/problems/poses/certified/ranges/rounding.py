"""From nothing to a start of higher rank, and from a solution of higher rank back to poses.

At rank d, a beacon or a robot that starts on the wrong side of the others stays there. With spare
columns it can go round them. So the solver needs no initial guess: it puts each rigid part of the
graph at a random place in a space of higher dimension.
"""

import numpy as np

from graphsync.problems.poses.certified.local import Answer
from graphsync.problems.poses.certified.ranges.cost import RangeCost
from graphsync.problems.poses.certified.ranges.mirrors import mirror_images
from graphsync.problems.poses.certified.terms import Terms
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run
from graphsync.sdp import manifold

# The real columns of the random start.
FIRST_WIDTH = 4
# Beacons are moved to their better mirror images at most this many times.
MOST_FLIPS = 5


def scattered(cost: RangeCost, poses: Array, width: int, run: Run) -> Array:
    """An X of about `width` real columns, with each rigid part of `poses` at a random place."""
    model = cost.model
    slices = model.slices(model.from_poses(poses))
    _, part = np.unique(cost.M.pose_roots, return_inverse=True)
    columns = width // 2 if model.is_planar else width
    shape = part.max() + 1, columns, model.h + 1
    random = run.rng.standard_normal(shape)
    if model.is_planar:
        random = random + 1j * run.rng.standard_normal(shape)
    frames = np.linalg.qr(random[:, :, :-1])[0].transpose(0, 2, 1)
    slices = slices @ frames[part]
    slices[:, -1] += cost.ranges.distance.mean() * random[part, :, -1]
    return slices.reshape(model.rows, columns)


def projected(cost: RangeCost, X: Array) -> Array:
    """The poses nearest to an X of any rank."""
    model = cost.model
    X = cost.leading(X, model.h)
    if model.is_planar:
        return model.to_poses(model.normalized(X))
    is_pose = cost.M.rotation_sizes != 0
    rotations = model.slices(X)[:, :3]
    if np.sign(manifold.determinants(rotations[is_pose])).sum() < 0:
        X[:, 0] *= -1
    rotations[:] = manifold.nearest_rotations(rotations)
    return model.to_poses(X)


def polished(cost: RangeCost, terms: Terms, poses: Array, tol: float, run: Run) -> Answer:
    """A local minimum from these poses, at which no beacon prefers its mirror image."""
    model = cost.model
    best = cost.newton.descend(model.from_poses(poses), tol, run)
    for _ in range(MOST_FLIPS):
        poses = model.to_poses(best.X)
        mirrors = mirror_images(terms, poses)
        flips = mirrors.is_distinct & (mirrors.extra_cost < -tol * best.value)
        if not flips.any() or run.stopped():
            break
        poses[mirrors.nodes[flips], :-1, -1] = mirrors.positions[flips]
        other = cost.newton.descend(model.from_poses(poses), tol, run)
        if not other.value < best.value:
            break
        best = other
    rounding = 4 * EPS * float(np.sqrt(abs(best.value) * cost.total_size))
    return Answer(model.to_poses(best.X), best.value + cost.added, rounding)
