"""Local minima of a sum of squares over poses: where a descent starts, and the descent itself."""

from typing import NamedTuple

import numpy as np

from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.problems.poses.certified.cost import PoseCost
from graphsync.problems.poses.graph.lie_group import homogeneous, identities
from graphsync.problems.poses.graph.odometry import spread
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run
from graphsync.sdp import manifold
from graphsync.sdp.cost import Point
from graphsync.sdp.trust_region import trust_region

# The chordal start pins one rotation of each component with this multiple of its degree.
PIN = 1e6
# That start is computed in float32 if the weights lie within this ratio of each other.
EVEN_WEIGHTS = 1e3
# Noise shrinks its matrices with their distance from the pinned one. Below this size, float32 has
# lost their direction.
FADED = 1e-20


class Answer(NamedTuple):
    """Homogeneous poses, with each component in an arbitrary frame, their cost and its rounding."""

    poses: Array
    value: float
    rounding: float


def as_answer(cost: PoseCost, point: Point) -> Answer:
    """The poses at a point of rank d."""
    rotations = point.Y.reshape(-1, cost.d, cost.d).transpose(0, 2, 1)
    poses = homogeneous(rotations, point.detail.t[:, : cost.d])
    return Answer(poses, point.value, cost.rounding(point))


def as_factor(poses: Array, d: int) -> Array:
    """The staircase's Y for these rotations, or for these homogeneous poses."""
    return manifold.nearest_rotations(poses[:, :d, :d].transpose(0, 2, 1)).reshape(-1, d)


def descend(cost: PoseCost, Y: Array, tol: float, run: Run) -> Point:
    """A local minimum at the rank of Y, to about the relative accuracy `tol`."""
    point = cost.at(Y)
    while True:
        before = abs(point.value)
        point, _ = trust_region(cost, point, tol * before + cost.rounding(point) / 10, run)
        if not abs(point.value) < before / 2:
            return point


def start(cost: PoseCost, given: Array | None, run: Run) -> Array:
    """The factor of the `given` rotations or poses, or else a start that needs no guess."""
    d = cost.d
    if given is not None:
        return as_factor(given, d)
    if not cost.laplacian_only and (matrices := _chordal_start(cost, run)) is not None:
        return manifold.nearest_rotations(matrices).reshape(-1, d)
    # Otherwise the measurements are composed along a spanning tree.
    poses = identities(cost.m, d)
    squares = cost.squares
    spread(squares.source, squares.target, squares.tail, np.zeros(cost.m, bool), poses)
    return as_factor(poses, d)


def _chordal_start(cost: PoseCost, run: Run) -> Array | None:
    """Minimise the rotation terms over all d×d matrices (Martinec and Pajdla, 2007).

    That is one linear solve. The result is None if the matrix could not be factored.
    """
    M, m, d = cost.M, cost.m, cost.d
    kappa = cost.squares.rotation_weight
    degrees = M.degrees(kappa)
    pinned = np.flatnonzero(M.roots(kappa) == np.arange(m))
    degrees[pinned] = PIN * (degrees[pinned] + cost.scale[pinned])
    diagonal = degrees[:, None, None] * np.eye(d)
    blocks = cost.squares.tail[:, :d, :d].copy()
    blocks *= -kappa[:, None, None]
    try_single = cost.preconditioner.single and 0 < kappa.max() < EVEN_WEIGHTS * kappa.min()
    for single in (True, False) if try_single else (False,):
        factor = Cholesky(M.analysis, diagonal, blocks, run.stopped, run.pool, single)
        if factor.definite:
            Y = np.zeros((m, d, d))
            Y[pinned] = diagonal[pinned]
            factor.solve(Y.reshape(-1, d))
            if not single or np.einsum("iab,iab->i", Y, Y).min() > FADED**2:
                return Y
    return None


def rounded(cost: PoseCost, Y: Array) -> Array:
    """Rotations near a factor of any rank.

    Each component is projected on its d leading axes, and mirrored if most of its slices then are
    reflections. Each slice is then replaced by the nearest rotation.
    """
    d = cost.d
    slices = Y.reshape(cost.m, d, -1)
    if cost.squares.is_complex:  # the factor stands for itself and its quarter turn together
        slices = np.concatenate([slices, slices[:, ::-1] * [[-1], [1]]], axis=2)
    part = cost.proof.part
    is_pose = cost.M.rotation_sizes != 0
    p = slices.shape[2]
    gram = np.zeros((part.max() + 1, p, p))
    np.add.at(gram, part[is_pose], (slices.transpose(0, 2, 1) @ slices)[is_pose])
    flat = slices @ np.linalg.eigh(gram)[1][part, :, -d:]
    votes = np.bincount(part, np.sign(manifold.determinants(flat)) * is_pose)
    flat[votes[part] < 0, :, 0] *= -1
    return manifold.nearest_rotations(flat).reshape(-1, d)
