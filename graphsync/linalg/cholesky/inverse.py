"""The diagonal blocks of the inverse of a sparse matrix, from its Cholesky factor.

Let A = UᵀU and Σ = A⁻¹. Then UΣ = U⁻ᵀ is lower triangular. That gives each row of Σ from the rows
below it, and needs Σ only where U has entries (Takahashi, Fagan and Chen, 1973). So the work is
about twice that of the factorization, and Σ can overwrite U.

In a graph with many long loops, nearly all that work is in the last rows, which are almost full.
Those are copied to one dense matrix, and the same recurrence runs on it by BLAS, many rows at a
time. The other rows are done in a kernel. A few blocks are found faster by solving for their
columns.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.kernels.inversion import inversion
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array

# Up to this many blocks are found by solves.
FEW = 8
# How many times faster BLAS multiplies than the kernel does.
BLAS_SPEEDUP = 8
# Copying a block to the dense matrix and back costs as much as this many block products.
COPY_PRODUCTS = 20
# The dense matrix is inverted this many block rows at a time.
DENSE_ROWS = 96
# The kernel returns to Python after about this many block products.
PRODUCTS_PER_CALL = 2e6


def inverse_blocks(factor: Cholesky, wanted: Array, pause: Callable[[], object]) -> Array:
    """The diagonal blocks of A⁻¹ at the `wanted` nodes.

    `pause` is called many times a second. It may show progress, or raise to end the work.
    """
    if len(wanted) <= FEW:
        return _by_solves(factor, wanted)
    starts, nodes, blocks, diagonal = factor.block_rows()
    place = factor.analysis.place
    columns = place[nodes]
    lengths = np.diff(starts)
    products = (lengths + 1.0) ** 2
    sparse = len(lengths) - _dense_rows(products, factor.b)
    if sparse < len(lengths):
        own = slice(starts[sparse], None)
        rows = np.repeat(np.arange(len(lengths) - sparse), lengths[sparse:])
        _invert_densely(rows, columns[own] - sparse, blocks[own], diagonal[sparse:], pause)

    sums = np.empty((lengths.max(), factor.b, factor.b))
    calls = np.cumsum(products[:sparse]) // PRODUCTS_PER_CALL
    marks = [0, *(np.flatnonzero(np.diff(calls)) + 1).tolist(), sparse]
    for last, first in pairwise(reversed(marks)):
        pause()
        inversion(factor.b)(first, last, starts, columns, blocks, diagonal, sums)
    return diagonal[place[wanted]]


def _by_solves(factor: Cholesky, wanted: Array) -> Array:
    b = factor.b
    found = np.empty((len(wanted), b, b))
    for k, node in enumerate(wanted.tolist()):
        units = np.zeros((len(factor.analysis.order), b, b))
        units[node] = np.eye(b)
        factor.solve(units.reshape(-1, b))
        found[k] = units[node]
    return found


def _dense_rows(products: Array, b: int) -> int:
    """How many of the last rows to invert densely, given the block `products` of each row."""
    sizes = np.arange(len(products) + 1.0)
    saved = np.append(0, np.cumsum(products[::-1]))
    saved -= sizes**3 / (3 * BLAS_SPEEDUP) + COPY_PRODUCTS * sizes**2 / 2
    best = int(saved.argmax())
    while best and not memory.fits(2 * 8 * (b * best) ** 2):
        best //= 2
    return best


def _invert_densely(
    rows: Array, columns: Array, blocks: Array, diagonal: Array, pause: Callable[[], object]
) -> None:
    """Replace the last rows of U by those of Σ. `blocks[n]` is at (`rows[n]`, `columns[n]`)."""
    count, b, _ = diagonal.shape
    dense = np.zeros((count * b, count * b))
    grid = dense.reshape(count, b, count, b)
    own = np.arange(count)
    grid[rows, :, columns] = blocks
    grid[own, :, own] = np.triu(np.linalg.inv(diagonal))
    for top in reversed(range(0, len(dense), DENSE_ROWS * b)):
        pause()
        these = slice(top, top + DENSE_ROWS * b)
        later = slice(these.stop, None)
        inverse_pivot = lapack.dtrtri(dense[these, these])[0]
        scaled = inverse_pivot @ dense[these, later]
        dense[these, later] = -scaled @ dense[later, later]
        dense[later, these] = dense[these, later].T
        dense[these, these] = inverse_pivot @ inverse_pivot.T - scaled @ dense[later, these]
    blocks[:] = grid[rows, :, columns]
    diagonal[:] = grid[own, :, own]
