"""From a saddle to a lower point, along negative curvature of S (thm:escaperankdeficient)."""

from math import sqrt

import numpy as np

from graphsync.linalg.kernels.products import LADDER
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.run import Run
from graphsync.sdp import faces, manifold
from graphsync.sdp.cost import Cost, Point

SPARE = 1e-7  # an eigenvalue of YᵀY under this share of the largest marks an unused column
SEED_NOISE = 0.05  # the length, in each row, of the random entries in columns with no direction
SHORT = 1e-5  # the same, for a column that may be on its way to zero
COPIES = 3  # of the factor, at the least, while it grows


def next_columns(p: int, d: int) -> int:
    """Grow geometrically, through widths that fill vector registers."""
    ladder = LADDER if d == 1 else (4, 6, 8, 12, *LADDER[3:])
    return next((width for width in ladder if width > p), p + p // 2)


def make_room(cost: Cost, Y: Array, most: int) -> tuple[Array, int] | None:
    """(Y′, k): the same X, or one as good, with its first k columns next to zero."""
    (n, p), comm = Y.shape, cost.comm
    sizes, axes = np.linalg.eigh(comm.gram(Y, Y))
    spare = int((sizes < SPARE * sizes[-1]).sum())
    if spare:
        return Y @ axes, spare
    if cost.concave and p > faces.pataki_rank(cost.nodes, cost.d):  # the face has a boundary
        for A in faces.face_directions(Y, cost.d, comm)[:1]:
            ends = [manifold.as_factor(faces.to_boundary(Y, side), cost.d) for side in (A, -A)]
            return min(ends, key=lambda end: cost.at(end).value), 1
    wider = min(next_columns(p, cost.d), most)
    if wider <= p or comm.allreduce_max(not memory.fits(8.0 * COPIES * n * wider)):
        return None
    return np.hstack([np.zeros((n, wider - p)), Y]), wider - p


def escape(cost: Cost, point: Point, Y: Array, spare: int, U: Array, run: Run) -> Array | None:
    """Put the directions U into the spare columns of Y, with a line search; None if none descends.

    Further spare columns get a little noise, which the next descent turns towards any curvature
    that U has missed.
    """
    U = U[:, :spare] / np.sqrt(cost.comm.gram(U, U).diagonal()[:spare])
    used = U.shape[1]

    def moved(length: float) -> Array:
        Z = aligned(Y.shape)
        Z[:] = Y
        Z[:, :used] += length * U
        return manifold.orthonormalize(Z, cost.d)

    # The gain is of the order of the curvature squared, and may vanish in the value's rounding.
    best, lowest, length = 0.0, point.value + cost.rounding(point) / 16, sqrt(cost.nodes)
    while length > 1e-6 and not run.stopped():
        value = cost.at(moved(length)).value
        if value < lowest:
            best, lowest = length, value - cost.rounding(point) / 16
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
    """Y with its short columns zeroed, if it has some and that costs nothing.

    Where the optimum lacks strict complementarity, f is flat to fourth order along such columns,
    and no descent takes them all the way.
    """
    sizes, axes = np.linalg.eigh(cost.comm.gram(point.Y, point.Y))
    short = sizes < SHORT * sizes[-1]
    if not (sizes[short] > 1e-14 * sizes[-1]).any():
        return None
    Y = manifold.as_factor(point.Y @ (axes * ~short), cost.d)
    return Y if cost.at(Y).value <= point.value + cost.rounding(point) else None
