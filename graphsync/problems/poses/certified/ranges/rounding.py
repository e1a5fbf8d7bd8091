"""With ranges: the random start of the relaxation, and the rounding of its solution to poses.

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
from graphsync.sdp.cost import Point

# The real columns of the random start.
FIRST_WIDTH = 4
# Beacons are moved to their better mirror images at most this many times.
MOST_FLIPS = 5
# If the rounded answer costs more than this multiple of the relaxation's value, it is often a poor
# local minimum. Up to MOST_RETRIES other projections are then tried.
POOR_ROUNDING = 2.0
MOST_RETRIES = 6


def scattered(cost: RangeCost, poses: Array, width: int, run: Run) -> Array:
    """An X of about `width` real columns, with each rigid part of `poses` at a random place."""
    model = cost.model
    slices = model.slices(model.from_poses(poses))
    _, part = np.unique(cost.M.pose_roots, return_inverse=True)
    columns = width // 2 if model.is_planar else width
    random = _random(cost, (part.max() + 1, columns, model.h + 1), run)
    frames = np.linalg.qr(random[:, :, :-1])[0].transpose(0, 2, 1)
    slices = slices @ frames[part]
    slices[:, -1] += cost.ranges.distance.mean() * random[part, :, -1]
    X = slices.reshape(model.rows, columns)
    return _right_handed(cost, X) if columns == model.h else X


def projected(cost: RangeCost, X: Array) -> Array:
    """The poses nearest to an X of any rank."""
    model = cost.model
    return model.to_poses(model.normalized(_right_handed(cost, cost.leading(X, model.h))))


def _right_handed(cost: RangeCost, X: Array) -> Array:
    """X, changed in place so that most rotations of each rigid part are not reflections.

    Ranges cannot tell a part from its mirror image, so each part can come out with either
    handedness. A left-handed one is mirrored in the plane that is nearest to its positions, which
    changes its ranges least. Complex numbers, as used in the plane, are never reflections.
    """
    if cost.model.is_planar:
        return X
    slices = cost.model.slices(X)
    part = cost.M.pose_roots
    is_pose = cost.M.rotation_sizes != 0
    votes = np.bincount(part, np.sign(manifold.determinants(slices[:, :3])) * is_pose)
    if votes.sum() < 0:
        X[:, 0] *= -1
        votes = -votes
    for root in np.flatnonzero(votes < 0):
        rows = slices[part == root]
        centre = rows[:, 3].mean(axis=0)
        rows[:, 3] -= centre
        normal = np.linalg.eigh(rows[:, 3].T @ rows[:, 3])[1][:, 0]
        rows -= 2 * (rows @ normal)[:, :, None] * normal
        rows[:, 3] += centre
        slices[part == root] = rows
    return X


def rounded(cost: RangeCost, terms: Terms, point: Point, tol: float, run: Run) -> Answer:
    """The best local minimum that is reached from projections of a solution of the relaxation."""
    X = point.detail.X
    best = polished(cost, terms, projected(cost, X), tol, run)
    good_enough = POOR_ROUNDING * max(point.value, 0.0) + cost.noise(point)
    columns = X.shape[1]
    for _ in range(MOST_RETRIES):
        if best.value <= good_enough or columns == cost.model.h or run.stopped():
            break
        # Stretching X by a random matrix changes which of its axes are the leading ones.
        stretched = X @ _random(cost, (columns, columns), run)
        other = polished(cost, terms, projected(cost, stretched), tol, run)
        if other.value < best.value:
            best = other
    return best


def _random(cost: RangeCost, shape: tuple[int, ...], run: Run) -> Array:
    """Standard normal numbers, which are complex for a planar graph."""
    real = run.rng.standard_normal(shape)
    return real + 1j * run.rng.standard_normal(shape) if cost.model.is_planar else real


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
