"""Sparse factors of the Hessian of a cost with ranges, at any rank.

Near the distance D, a range w(D − ℓ)² acts across its direction like a spring of constant
w(1 − ℓ/D), and along it with the stiffness w. The Hessian is therefore the dual matrix
S = M + springs − Λ, on each column of X, plus one outer product for each range. A stiff penalty
keeps the steps tangent to the constraints on the rotations.

The factor has one node for each row of X, and its blocks have the size of a row.
"""

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.linalg.blockcsr import incidence
from graphsync.linalg.cholesky.ordering import analyse
from graphsync.problems.poses.certified.ranges import kernels
from graphsync.problems.poses.certified.ranges.model import RangeModel, as_real
from graphsync.runtime.arrays import Array

# The most real columns that X may have, which is the largest block that a factor can have.
WIDEST = 8
# The penalty on leaving the constraints, as a multiple of the node's diagonal entry.
PENALTY = 1e3
# This fraction of the diagonal is always added, since the whole map can move at no cost.
LEAST_SHIFT = 1e-13


class Hessians:
    """Builds the Hessians of one model, which all have the same sparsity pattern.

    The off-diagonal blocks come in three groups: one for each entry of M above its diagonal, one
    for each pair of entries of C that belong to the same range, and one for each pair of rotation
    rows of the same node.

    Attributes:
        analysis: The symbolic factorization of that pattern.
        sizes: An estimate of the Hessian's diagonal entry for each row of X.
        entry_range, entry_row, entry_value: Each entry of C, as its range, the row of X that it
            multiplies, and its value.
        pairs, pair_range, pair_value: Each pair of those entries, its range, and their product.
    """

    def __init__(self, model: RangeModel) -> None:
        self.model = model
        self.upper = sp.triu(model.M, 1).tocoo()
        entries = model.C.tocoo()
        self.entry_range = entries.row
        self.entry_row = entries.col.astype(np.int64)
        self.entry_value = entries.data
        count = len(entries.data)
        by_range = sp.csr_array((np.ones(count), (np.arange(count), entries.row)))
        first, second = sp.triu(by_range @ by_range.T, 1).nonzero()
        self.pairs = np.column_stack([first, second]).astype(np.int64)
        self.pair_range = entries.row[first]
        self.pair_value = (entries.data[first].conj() * entries.data[second]).astype(complex)
        a, b = np.triu_indices(model.h, 1)
        nodes = np.arange(0, model.rows, model.h + 1)[:, None]
        source = np.concatenate([self.upper.row, entries.col[first], (nodes + a).ravel()])
        target = np.concatenate([self.upper.col, entries.col[second], (nodes + b).ravel()])
        analysis = analyse(incidence(model.rows, source, target), WIDEST // 2, copies=4)
        if analysis is None:
            raise InputError(
                "ranges need a factorization that does not fit in memory. Thin out the ranges, "
                "or solve the graph in parts"
            )
        self.analysis = analysis
        self.block_count = len(source)

        self.squared_entries = np.abs(entries.data) ** 2
        own = model.M.diagonal().real
        self.sizes = np.abs(own) + self._on_diagonal(model.ranges.weight)
        # A landmark's rotation has no terms, and gets a one.
        self.own_diagonal = own + np.where(self.sizes > 0, LEAST_SHIFT * self.sizes, 1.0)
        self.penalties = PENALTY * self.sizes.reshape(model.m, -1)[:, : model.h].mean(axis=1)
        self._diagonal = self._blocks = np.empty((0, 0, 0))

    def _on_diagonal(self, springs: Array) -> Array:
        """The diagonal of Cᴴ·diag(springs)·C."""
        products = springs[self.entry_range] * self.squared_entries
        return np.bincount(self.entry_row, products, self.model.rows)

    def _allocate(self, q: int) -> None:
        """Room for blocks of size q, with those of M filled in."""
        self._diagonal = np.empty((self.model.rows, q, q))
        self._blocks = np.zeros((self.block_count, q, q))
        numbers = self.upper.data
        constant = self._blocks[: len(numbers)].reshape(len(numbers), q * q)
        constant[:, :: q + 1] = numbers.real[:, None]
        if self.model.is_planar:
            constant[:, 1 :: 2 * q + 2] = -numbers.imag[:, None]
            constant[:, q :: 2 * q + 2] = numbers.imag[:, None]

    def matrix(
        self, springs: Array, dual: Array, X: Array, stiff_spans: Array
    ) -> tuple[Array, Array]:
        """The diagonal and the off-diagonal blocks of a Hessian. The next call overwrites both.

        Each range adds the outer product of its row of `stiff_spans`. Where those and X are zero,
        the matrix is S itself.
        """
        real = self.model.slices(as_real(X))
        if self._blocks.shape[1] != real.shape[2]:
            self._allocate(real.shape[2])
        start = len(self.upper.data)
        end = start + len(self.pairs)
        numbers = self.own_diagonal + self._on_diagonal(springs)
        kernels.node_blocks(real, numbers, dual, self.penalties, self._diagonal, self._blocks[end:])
        along = as_real(self.entry_value.conj()[:, None] * stiff_spans[self.entry_range])
        products = as_real(springs[self.pair_range] * self.pair_value).reshape(-1, 2)
        kernels.range_blocks(
            self.entry_row, self.pairs, along, products, self._diagonal, self._blocks[start:end]
        )
        return self._diagonal, self._blocks
