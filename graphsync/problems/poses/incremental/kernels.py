"""Kernels that convert between the two coordinates of the live solver, and check a new row.

The shared least-squares kernels move a pose T to T·exp(δ), with δ in the pose's own frame. The live
factor expresses the same motion as a twist η in the node's *reference frame* F, so that
δ = Ad(T⁻¹F) η. `linear_model.py` explains why. A landmark has no rotation, so only the axes of its
translation change.
"""

from math import sqrt
from typing import Any

from graphsync.kernels.fixed_matrix import block, load, part, store, zeros_like
from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.types import bool_1d, f64_2d, f64_3d, f64_4d, i64_1d, i64_2d
from graphsync.problems.poses.graph.information import ROUNDED
from graphsync.problems.poses.graph.validation import LARGEST_WEIGHT
from graphsync.problems.poses.least_squares.geometry import inlined, lever, on_rotation_vectors

# The dimension d and the length k of a twist.
POSES = (2, 3), (3, 6)
# A pivot that keeps less than this fraction of its diagonal entry may belong to a singular matrix.
SAFE_PIVOT = 1e-6


@inlined
def _change_of_frame(R: Any, t: Any, reference_R: Any, reference_t: Any, is_point: bool) -> Any:
    """Ad(T⁻¹F) for T = (R, t) and the reference frame F. A point ignores the rotation in η."""
    turn = R.T @ reference_R
    spin = on_rotation_vectors(turn, 1.0)
    if is_point:
        spin = zeros_like(spin)
    arm = lever(R.T @ (t - reference_t))
    return block(((turn, arm @ spin), (zeros_like(arm).T, spin)))


@variants(POSES)
def vector_conversion(d: int, k: int) -> Kernel:
    """The kernel that converts steps from η to δ, or if `is_gradient`, a gradient from δ to η."""
    size = d + 1

    @kernel
    def convert(
        nodes: i64_1d,
        variable: i64_1d,
        is_point: bool_1d,
        poses: f64_3d,
        frames: f64_3d,
        given: f64_2d,
        out: f64_2d,
        is_gradient: bool,
    ) -> None:
        for v in nodes:
            if variable[v] >= 0:
                T, F = load(poses, v, size, size), load(frames, v, size, size)
                R, t = part(T, 0, 0, d, d), part(T, 0, d, d, 1)
                A = _change_of_frame(R, t, part(F, 0, 0, d, d), part(F, 0, d, d, 1), is_point[v])
                vector = load(given, variable[v], k, 1)
                store(out, variable[v], A.T @ vector if is_gradient else A @ vector)

    return convert


@variants(POSES)
def jacobian_conversion(d: int, k: int) -> Kernel:
    """The kernel that converts Jacobians from δ to η, and their `ends` from nodes to variables.

    It works in place. An end that is held, or is the world, becomes −1. If both ends move, the
    source's Jacobian is derived from the target's, so that moving both rigidly changes exactly
    nothing in the linear model.
    """
    size = d + 1

    @kernel
    def convert(
        ends: i64_2d, variable: i64_1d, is_point: bool_1d, poses: f64_3d, frames: f64_3d, J: f64_4d
    ) -> None:
        for n in range(len(ends)):
            i, j = ends[n, 0], ends[n, 1]
            ends[n, 0] = variable[i] if i >= 0 and i != j else -1
            ends[n, 1] = variable[j] if i != j else -1
            end = 1 if ends[n, 1] >= 0 else 0
            if ends[n, end] < 0:
                continue
            v = j if end else i
            T, F = load(poses, v, size, size), load(frames, v, size, size)
            R, t = part(F, 0, 0, d, d), part(F, 0, d, d, 1)
            A = _change_of_frame(part(T, 0, 0, d, d), part(T, 0, d, d, 1), R, t, is_point[v])
            converted = load(J, 2 * n + end, k, k) @ A
            store(J, 2 * n + end, converted)
            if end == 1 and ends[n, 0] >= 0:
                F = load(frames, i, size, size)
                A = _change_of_frame(R, t, part(F, 0, 0, d, d), part(F, 0, d, d, 1), False)
                store(J, 2 * n, -(converted @ A))

    return convert


@kernel
def move_all(motion: f64_2d, poses: f64_3d) -> None:
    """Multiply each homogeneous matrix by `motion` from the left, in place."""
    if len(motion) == 3:
        for v in range(len(poses)):
            store(poses, v, load(motion, 0, 3, 3) @ load(poses, v, 3, 3))
    else:
        for v in range(len(poses)):
            store(poses, v, load(motion, 0, 4, 4) @ load(poses, v, 4, 4))


@kernel
def plain_square_root(given: f64_2d, information: f64_2d, root: f64_2d) -> int:
    """Copy a matrix to the top left of `information`, and its Cholesky factor to `root`.

    Returns its rank. An axis may be wholly unmeasured, with a row of zeros. Any other matrix that
    is not plainly symmetric, finite and positive definite gives −1, and needs the general checks.
    """
    size = len(given)
    rank = 0
    for a in range(len(root)):
        for c in range(len(root)):
            information[a, c] = root[a, c] = 0
    for a in range(size):
        for c in range(a, size):
            entry = (given[a, c] + given[c, a]) / 2
            scale = sqrt(given[a, a]) * sqrt(given[c, c])
            is_symmetric = abs(given[a, c] - entry) <= ROUNDED / 2 * scale
            if not (is_symmetric and abs(entry) <= scale * (1 + ROUNDED) <= LARGEST_WEIGHT):
                return -1
            information[a, c] = information[c, a] = entry
            if given[a, a] > 0:
                for earlier in range(a):
                    entry -= root[earlier, a] * root[earlier, c]
                if c == a and not entry > SAFE_PIVOT * given[a, a]:
                    return -1
                root[a, c] = sqrt(entry) if c == a else entry / root[a, a]
        rank += given[a, a] > 0
    return rank
