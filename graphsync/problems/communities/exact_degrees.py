"""Sums over the rows of a graph with no rounding at all, however unequal its weights are.

Modularity is a difference of two terms that can nearly cancel, and one heavy edge can make all the
others vanish in a floating-point sum. So each weight is cut into digits of a large base. The digits
are whole numbers, small enough that float64 adds up any number of them exactly. Most graphs need
only one to three digits.
"""

from fractions import Fraction
from itertools import pairwise
from math import frexp
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.problems.communities.kernels import add_digits
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.runtime.arrays import Array
from graphsync.runtime.threads import ThreadPool

THREAD_ENTRIES = 250_000  # a thread needs this many entries to repay the time of waking it
MANTISSA_BITS = 53
NO_LABELS = np.empty(0, np.uint32)


class Degrees(NamedTuple):
    """A number for each node. Node i has `unit`·Σₖ digits[k, i]·2^(−k·bits)."""

    digits: Array
    bits: int
    unit: Fraction

    @classmethod
    def ones(cls, n: int) -> "Degrees":
        return cls(np.ones((1, n)), 0, Fraction(1))

    @property
    def last_place(self) -> Fraction:
        """The value of a 1 in the last digit."""
        return self.unit / (1 << self.bits * (len(self.digits) - 1))

    def total(self) -> Fraction:
        whole = 0
        for digit in self.digits.sum(axis=1).tolist():
            whole = (whole << self.bits) + int(digit)
        return whole * self.last_place

    def at(self, node: int) -> Fraction:
        whole: int = self._joined(self.digits[:, [node]])[0]
        return whole * self.last_place

    def by_group(self, labels: Array) -> Array:
        """Each group's sum as a Python integer, in units of `last_place`."""
        return self._joined(np.array([np.bincount(labels, row) for row in self.digits]))

    def shares(self) -> Array:
        """Each number over their sum, after at most one rounding more than there are digits."""
        numbers = self.digits[-1]
        for row in self.digits[-2::-1]:
            numbers = row + numbers / 2.0**self.bits
        return numbers / (float(self.total() / self.unit) or 1)

    def _joined(self, digits: Array) -> Array:
        numbers, *rest = digits.astype(np.int64).astype(object)
        for row in rest:
            numbers = (numbers << self.bits) + row
        return np.asarray(numbers)


class RowSums:
    """Exact sums over the rows of a graph whose absolute weights are `lightest` to `heaviest`."""

    def __init__(self, graph: GraphRows, lightest: float, heaviest: float, pool: ThreadPool):
        self.graph = graph
        self.pool = pool
        self.links = kernel_arrays(graph.links)
        terms = int(graph.comm.allreduce(graph.links.nnz + len(graph.loops)))
        self.bits = MANTISSA_BITS - 1 - terms.bit_length()
        top = frexp(heaviest)[1]
        self.scale = 2.0 ** (self.bits - top)
        bottom = frexp(min(lightest, heaviest))[1] - MANTISSA_BITS  # the place of the lowest bit
        self.most_digits = (top - bottom) // self.bits + 1

    def degrees(self, sign: int) -> Degrees:
        """For all nodes, the absolute sum of the weights of that sign in their rows, with loops."""
        comm = self.graph.comm
        loops = self.graph.loops
        digits = self._digits(sign, NO_LABELS)
        if loops.any():
            diagonal = sp.csr_array(loops[:, None])
            self._add(kernel_arrays(diagonal), sign, NO_LABELS, (0, len(loops)), digits)
        used = int(comm.allreduce_max(np.flatnonzero(digits.any(axis=1)).max(initial=0))) + 1
        whole = np.array([comm.concatenate(row) for row in digits[:used]])
        return Degrees(whole, self.bits, 1 / Fraction(self.scale))

    def between_groups(self, sign: int, labels: Array) -> Fraction:
        """The absolute sum of the weights of that sign whose ends have different labels."""
        digits = self._digits(sign, labels.astype(np.uint32)).sum(axis=1, keepdims=True)
        total = self.graph.comm.allreduce(digits)
        return Degrees(total, self.bits, 1 / Fraction(self.scale)).total()

    def _digits(self, sign: int, labels: Array) -> Array:
        digits = np.zeros((self.most_digits, len(self.graph.loops)))
        ranges = row_ranges(self.graph.links, self.pool)
        self.pool.map(lambda rows: self._add(self.links, sign, labels, rows, digits), ranges)
        return digits

    def _add(
        self,
        matrix: tuple[Array, Array, Array],
        sign: int,
        labels: Array,
        rows: tuple[int, int],
        digits: Array,
    ) -> None:
        own = labels[self.graph.own]
        add_digits(*matrix, own, labels, sign * self.scale, 2.0**self.bits, *rows, digits)


def kernel_arrays(A: sp.csr_array) -> tuple[Array, Array, Array]:
    """The three arrays of A, in the types that the kernels are compiled for."""
    indices = np.ascontiguousarray(A.indices, np.int32).view(np.uint32)
    return A.indptr.astype(np.uint64), indices, np.ascontiguousarray(A.data, np.float64)


def row_ranges(A: sp.csr_array, pool: ThreadPool) -> list[tuple[int, int]]:
    """A range of rows for each thread that is worth using, with about equally many entries."""
    threads = min(pool.threads, A.nnz // THREAD_ENTRIES)
    inner = [int(A.indptr.searchsorted(A.nnz * k // threads)) for k in range(1, threads)]
    return list(pairwise([0, *inner, A.shape[0]]))
