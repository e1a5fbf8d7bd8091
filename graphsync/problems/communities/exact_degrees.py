"""The degrees of a graph without any rounding, however unequal its weights."""

from fractions import Fraction
from itertools import pairwise
from math import frexp
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.relaxation.graph_rows import GraphRows
from graphsync.runtime.arrays import Array
from graphsync.runtime.threads import ThreadPool

CHUNK = 1 << 17  # entries at a time, so that temporaries stay in the cache


def row_chunks(A: sp.csr_array) -> list[slice]:
    """Ranges of rows with about CHUNK entries each."""
    inner = np.searchsorted(A.indptr, np.arange(CHUNK, A.nnz, CHUNK))
    return [slice(*ends) for ends in pairwise([0, *inner.tolist(), A.shape[0]])]


class Degrees(NamedTuple):
    """Node i has the degree `unit`·Σₖ digits[k, i]·2^(−k·bits).

    The digits are whole numbers, and so small that float64 adds up any of them exactly.
    """

    digits: Array
    bits: int
    unit: Fraction

    @classmethod
    def of(cls, graph: GraphRows, sign: int, pool: ThreadPool) -> "Degrees":
        """For all nodes, the sizes of the weights of that sign in their rows, loops included."""
        A, comm, loops = graph.links, graph.comm, np.maximum(sign * graph.loops, 0)
        ends = sign * A.data.min(initial=np.inf), sign * A.data.max(initial=-np.inf)
        least, most = sorted(ends) if A.nnz else (np.inf, 0.0)
        least, most = -comm.allreduce_max(-least), comm.allreduce_max(most)
        if least == most > 0 and not comm.allreduce_max(loops.any()):
            return cls(comm.concatenate(np.diff(A.indptr) + 0.0)[None], 0, Fraction(most))
        bits = 52 - int(comm.allreduce(A.nnz + len(loops))).bit_length()
        scale = 2.0 ** (bits - frexp(max(most, comm.allreduce_max(loops.max(initial=0))))[1])

        def split(rows: slice) -> Array:
            indptr = A.indptr[rows.start : rows.stop + 1]
            weights = np.maximum(sign * A.data[indptr[0] : indptr[-1]], 0)
            rest, sums = scale * np.append(weights, loops[rows]), list[Array]()
            while not sums or rest.any():
                whole = np.floor(rest)
                running = np.append(0, np.cumsum(whole[: len(weights)]))
                sums.append(np.diff(running[indptr - indptr[0]]) + whole[len(weights) :])
                rest = (rest - whole) * 2.0**bits
            return np.column_stack(sums)

        chunks = pool.map(split, row_chunks(A))
        count = int(comm.allreduce_max(max(chunk.shape[1] for chunk in chunks)))
        digits = np.concatenate([np.pad(c, [(0, 0), (0, count - c.shape[1])]) for c in chunks])
        return cls(comm.concatenate(digits).T.copy(), bits, 1 / Fraction(scale))

    @property
    def last_place(self) -> Fraction:
        return self.unit / (1 << self.bits * (len(self.digits) - 1))

    def total(self) -> Fraction:
        return self._joined(self.digits.sum(axis=1)[:, None])[0] * self.last_place

    def at(self, node: int) -> Fraction:
        return self._joined(self.digits[:, [node]])[0] * self.last_place

    def by_group(self, labels: Array) -> Array:
        """Each group's sum as a Python integer, in units of `last_place`."""
        return self._joined(np.array([np.bincount(labels, row) for row in self.digits]))

    def fractions(self) -> Array:
        """Each degree over their sum, after at most one rounding more than there are digits."""
        places = np.ldexp(1.0, -self.bits * np.arange(len(self.digits)))
        return np.sum(places[:, None] * self.digits, axis=0) / (
            float(self.total() / self.unit) or 1
        )

    def _joined(self, digits: Array) -> Array:
        numbers = np.zeros(digits.shape[1], object)
        for row in digits.astype(np.int64).astype(object):
            numbers = (numbers << self.bits) + row
        return numbers
