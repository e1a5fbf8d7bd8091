"""From a dense symmetric matrix to blocks, without the detour through scalar CSR."""

import numpy as np

from graphsync.linalg.blockcsr import BlockCSR, index_array
from graphsync.runtime.arrays import Array

TILE = 128  # rows: a tile and its mirror image stay in the second-level cache
PANEL = 48  # block rows at a time: few calls, and little that is copied twice


def asymmetry(A: Array) -> float:
    """The largest |A − Aᵀ|, which is not finite unless every entry is."""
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
            out[i : i + TILE, j : j + TILE], out[j : j + TILE, i : i + TILE] = tile, tile.T
    return out


def copy_off_diagonal(rows: Array, out: Array, first: int) -> None:
    """The rows of a square matrix from row `first` on, each without its diagonal entry."""
    last = first + len(rows) - 1
    out[:, :last], out[:, last:] = rows[:, :last], rows[:, last + 1 :]
    right = ~np.tri(len(rows), len(rows) - 1, -1, bool)
    np.copyto(out[:, first:last], rows[:, first + 1 : last + 1], where=right)


def dense_blocks(A: Array, d: int) -> tuple[BlockCSR, Array]:
    """A symmetric float64 matrix as all its off-diagonal blocks, and the diagonal ones."""
    A, m = np.ascontiguousarray(A.T if A.flags.f_contiguous else A), len(A) // d
    indices, blocks = index_array(m * (m - 1)), np.empty((m, m - 1, d, d))
    # NumPy moves one opaque row of a block several times faster than its d numbers.
    row = np.dtype((np.void, 8 * d))
    given, wanted = A.view(row).reshape(m, d, m), blocks.view(row)[..., 0]
    nodes, columns = np.arange(m), indices[: m * (m - 1)].reshape(m, m - 1)
    labels = np.broadcast_to(nodes.astype(np.uint32), (m, m))
    for at in range(0, m, PANEL):
        rows = slice(at, at + PANEL)
        for a in range(d):
            copy_off_diagonal(given[rows, a], wanted[rows, :, a], at)
        copy_off_diagonal(labels[rows], columns[rows], at)
    indptr = np.arange(m + 1, dtype=np.uint32) * np.uint32(m - 1)
    diagonal = A.reshape(m, d, m, d)[nodes, :, nodes]
    return BlockCSR(indptr, indices, blocks.reshape(-1, d, d)), diagonal
