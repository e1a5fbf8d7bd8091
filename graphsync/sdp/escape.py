"""Leaving a saddle point, along directions in which S is negative.

Suppose that Y has a column of zeros, and that uᵀSu < 0. Moving that column towards u then lowers
the cost (thm:escaperankdeficient in the paper). `make_room` provides such columns, and `escape`
makes the move.
"""

from math import sqrt

import numpy as np

from graphsync.kernels.shapes import WIDTHS
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.run import Run
from graphsync.sdp import faces, manifold
from graphsync.sdp.cost import Cost, Point

# A column counts as unused, or as short, if its eigenvalue of YᵀY is under this fraction of the
# largest. A short column may be on its way to zero.
UNUSED = 1e-7
SHORT = 1e-5
SEED_NOISE = 0.05  # the length of each row's random entries, in new columns that get no direction
GROWTH_COPIES = 3  # the least memory that a wider factor needs, in arrays of its size

# The widths through which a factor grows, for d = 1 and for larger blocks.
LADDER = tuple(p for p in WIDTHS[1] if p != 2)
BLOCK_LADDER = (4, 6, 8, 12, *(p for p in WIDTHS[1] if p >= 16))


def next_columns(p: int, d: int) -> int:
    """The next width of the factor. It grows geometrically, and fills vector registers."""
    ladder = LADDER if d == 1 else BLOCK_LADDER
    return next((width for width in ladder if width > p), p + p // 2)


def make_room(cost: Cost, Y: Array, most: int) -> tuple[Array, int] | None:
    """A factor that is as good as Y and whose first k columns are nearly zero, and that k.

    Y is rotated if it has unused columns. Otherwise, for a concave cost, it may move to the
    boundary of its face, where the rank is lower. As a last resort columns are added. Returns None
    if that would exceed `most` columns or the memory.
    """
    n, p = Y.shape
    comm = cost.comm
    sizes, axes = np.linalg.eigh(comm.gram(Y, Y))
    spare = int((sizes < UNUSED * sizes[-1]).sum())
    if spare:
        return Y @ axes, spare
    if cost.concave and p > faces.pataki_rank(cost.nodes, cost.d):  # the face has a boundary
        directions = faces.face_directions(Y, cost.d, comm)
        if len(directions):
            A = directions[0]
            ends = [manifold.as_factor(faces.to_boundary(Y, side), cost.d) for side in (A, -A)]
            return min(ends, key=lambda end: cost.at(end).value), 1
    wider = min(next_columns(p, cost.d), most)
    if wider <= p or comm.allreduce_max(not memory.fits(8.0 * GROWTH_COPIES * n * wider)):
        return None
    return np.hstack([np.zeros((n, wider - p)), Y]), wider - p


def escape(cost: Cost, point: Point, Y: Array, spare: int, U: Array, run: Run) -> Array | None:
    """Move the first `spare` columns of Y along the directions U, by a line search.

    Returns the new factor, or None if no step lowers the cost. Spare columns for which there is no
    direction get a little noise. The next descent turns that towards any direction that U missed.
    """
    U = U[:, :spare] / np.sqrt(cost.comm.gram(U, U).diagonal()[:spare])
    used = U.shape[1]

    def moved(length: float) -> Array:
        Z = aligned(Y.shape)
        Z[:] = Y
        Z[:, :used] += length * U
        return manifold.orthonormalize(Z, cost.d)

    # The gain is of the order of the curvature squared, and may vanish in the value's rounding.
    best = 0.0
    lowest = point.value + cost.rounding(point) / 16
    length = sqrt(cost.nodes)
    while length > 1e-6 and not run.stopped():
        value = cost.at(moved(length)).value
        if value < lowest:
            best = length
            lowest = value - cost.rounding(point) / 16
        elif best:
            break
        length /= 3
    if not best:
        return None
    Z = moved(best)
    if spare > used and cost.d == 1:
        noise = manifold.random_rows(len(Z), spare - used, run.rng)
        Z[:, used:spare] += SEED_NOISE * manifold.row_scale(noise) * noise
    return manifold.orthonormalize(Z, cost.d)


def without_short_columns(cost: Cost, point: Point) -> Array | None:
    """Y with its short columns zeroed, or None if it has none or that would raise the cost.

    If the optimum is not strictly complementary, f varies only to fourth order along such columns,
    and so descent never takes them all the way to zero.
    """
    sizes, axes = np.linalg.eigh(cost.comm.gram(point.Y, point.Y))
    short = sizes < SHORT * sizes[-1]
    if not (sizes[short] > 1e-14 * sizes[-1]).any():
        return None
    Y = manifold.as_factor(point.Y @ (axes * ~short), cost.d)
    return Y if cost.at(Y).value <= point.value + cost.rounding(point) else None
