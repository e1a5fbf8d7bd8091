"""The Cholesky factor of a small or crowded matrix, by LAPACK."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from graphsync.linalg.cholesky.analysis import Analysis
from graphsync.linalg.cholesky.numeric import Rows
from graphsync.runtime.arrays import Array


class DenseFactor:
    """A factor in one dense array L = Uᵀ. `numeric.SparseFactor` documents the methods."""

    def __init__(self, plan: Analysis, b: int) -> None:
        self.plan = plan
        self.L = np.zeros((len(plan.order) * b,) * 2)

    def eliminate(self, diagonal: Array, blocks: Array, stop: Callable[[], object]) -> int:
        indptr, indices, slots = self.plan.pattern
        m, b, _ = diagonal.shape
        nodes = self.plan.order
        grid = self.L.reshape(m, b, m, b).transpose(0, 2, 1, 3)
        rows = np.repeat(nodes, np.diff(indptr))
        columns = indices[: len(slots)]
        lower = np.flatnonzero(columns < rows)
        entries = blocks[slots[lower] >> 1]
        odd = slots[lower] & 1 == 1
        entries[odd] = entries[odd].transpose(0, 2, 1)
        np.add.at(grid, (rows[lower], columns[lower]), entries)
        grid[nodes, nodes] = np.tril(diagonal)
        _, step = lapack.dpotrf(self.L.T, lower=False, clean=False, overwrite_a=True)
        if step:  # LAPACK counts rows from one
            return int(step) - 1
        return -1 if np.isfinite(self.L.diagonal()).all() else 0

    def substitute(self, Z: Array, back: bool) -> None:
        if back:
            Z[:] = lapack.dpotrs(self.L.T, Z)[0]
        else:
            Z[:] = lapack.dtrtrs(self.L.T, Z, trans=1)[0]

    def negative_direction(self, failure: int) -> Array:
        z = np.zeros((len(self.L), 1))
        z[failure] = 1
        if failure:  # LAPACK leaves the failed row solved against the rows before it
            head = self.L[:failure, :failure].T
            row = -self.L[failure, :failure]
            z[:failure, 0] = lapack.dtrtrs(head, row)[0]
        return z

    def absolute_gram(self, w: Array) -> Array:
        pieces = [slice(at, at + 128) for at in range(0, w.size, 128)]  # so that L is not copied
        sizes = sum(w.ravel()[rows] @ np.abs(self.L[rows]) for rows in pieces)
        return np.concatenate([np.abs(self.L[rows]) @ sizes for rows in pieces]).reshape(w.shape)

    def roundings(self) -> Array:
        return (self.plan.order + 1.0) * (len(self.L) // len(self.plan.order))

    def block_rows(self) -> Rows:
        nodes = self.plan.order
        m = len(self.plan.order)
        b = len(self.L) // m
        own = np.arange(m)
        right = np.triu_indices(m, 1)
        grid = self.L.T.reshape(m, b, m, b).transpose(0, 2, 1, 3)
        pivots = np.ascontiguousarray(grid[own, own])
        np.einsum("kaa->ka", pivots)[:] = 1 / self.L.diagonal().reshape(m, b)
        return Rows(m - 1 - own, nodes[right[1]], np.ascontiguousarray(grid[right]), pivots)
