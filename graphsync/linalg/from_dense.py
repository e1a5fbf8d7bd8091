"""From a dense symmetric matrix to blocks, without building a scalar CSR matrix first."""

import numpy as np

from graphsync.linalg.blockcsr import BlockCSR, index_array
from graphsync.runtime.arrays import Array

TILE = 128  # a square of this side and its mirror image stay in the second-level cache
# Block rows that are copied in one call. More would save calls, but the part around the diagonal is
# copied twice.
PANEL = 48


def asymmetry(A: Array) -> float:
    """The largest entry of |A − Aᵀ|. It is NaN or infinite if any entry of A is."""
    worst = [0.0]
    with np.errstate(all="ignore"):
        for i in range(0, len(A), TILE):
            for j in range(i, len(A), TILE):
                difference = A[i : i + TILE, j : j + TILE] - A[j : j + TILE, i : i + TILE].T
                worst += [difference.max(), -difference.min()]
    return float(np.max(worst))


def symmetric_part(A: Array) -> Array:
    """(A + Aᵀ)/2, as a new float64 array."""
    out = np.empty(A.shape)
    for i in range(0, len(A), TILE):
        for j in range(i, len(A), TILE):
            tile = 0.5 * A[i : i + TILE, j : j + TILE] + 0.5 * A[j : j + TILE, i : i + TILE].T
            out[i : i + TILE, j : j + TILE] = tile
            out[j : j + TILE, i : i + TILE] = tile.T
    return out


def copy_off_diagonal(rows: Array, out: Array, first: int) -> None:
    """Copy rows of a square matrix, which start at row `first`, leaving out the diagonal."""
    last = first + len(rows) - 1
    out[:, :last] = rows[:, :last]
    out[:, last:] = rows[:, last + 1 :]
    right = ~np.tri(len(rows), len(rows) - 1, -1, bool)
    np.copyto(out[:, first:last], rows[:, first + 1 : last + 1], where=right)


def dense_blocks(A: Array, d: int) -> tuple[BlockCSR, Array]:
    """A symmetric float64 matrix as all its off-diagonal blocks, and the diagonal ones."""
    A = np.ascontiguousarray(A.T if A.flags.f_contiguous else A)
    m = len(A) // d
    indices = index_array(m * (m - 1))
    blocks = np.empty((m, m - 1, d, d))
    # Viewed as one opaque item, a row of a block is copied several times faster than as d numbers.
    row = np.dtype((np.void, 8 * d))
    given = A.view(row).reshape(m, d, m)
    wanted = blocks.view(row)[..., 0]
    nodes = np.arange(m)
    columns = indices[: m * (m - 1)].reshape(m, m - 1)
    labels = np.broadcast_to(nodes.astype(np.uint32), (m, m))
    for at in range(0, m, PANEL):
        rows = slice(at, at + PANEL)
        for a in range(d):
            copy_off_diagonal(given[rows, a], wanted[rows, :, a], at)
        copy_off_diagonal(labels[rows], columns[rows], at)
    indptr = np.arange(m + 1, dtype=np.uint32) * np.uint32(m - 1)
    diagonal = A.reshape(m, d, m, d)[nodes, :, nodes]
    return BlockCSR(indptr, indices, blocks.reshape(-1, d, d)), diagonal
