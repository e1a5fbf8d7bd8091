"""A cut problem with integer weights, on which the exact methods work without rounding.

Raising a weight never lowers a cut. So wherever a weight must be rounded it is rounded up, and a
bound for the rounded graph also holds for the true one.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.runtime.arrays import Array

# While the absolute weights sum to less than 2**INT64_BITS, they are held as int64, and every sum
# that the exact methods form fits. Larger weights are held as Python's integers.
INT64_BITS = 61
# The exact methods take about 300 bytes for each edge. Larger graphs get them only with `exact`.
MOST_EDGES = 4_000_000


class IntegerGraph(NamedTuple):
    """A graph on the nodes 0 to n − 1. Edges have i < j, are distinct and sorted, and are not zero.

    Use `merged` to make one from an arbitrary list of edges.
    """

    n: int
    i: Array
    j: Array
    weights: Array

    @classmethod
    def merged(cls, n: int, i: Array, j: Array, weights: Array) -> "IntegerGraph":
        """The graph without loops, in which the weights of a repeated pair are added up."""
        keys = np.minimum(i, j).astype(np.int64) * n + np.maximum(i, j)
        order = np.flatnonzero(i != j)
        order = order[np.argsort(keys[order], kind="stable")]
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        sums = np.add.reduceat(weights[order], firsts)
        nonzero = sums != 0
        low, high = np.divmod(keys[order[firsts[nonzero]]], max(n, 1))
        fits = int(np.abs(sums).sum()) < 2**INT64_BITS
        return cls(n, low, high, sums[nonzero].astype(np.int64 if fits else object, copy=False))

    @property
    def fits_int64(self) -> bool:
        return self.weights.dtype == np.int64

    @property
    def total(self) -> int:
        """The sum of the absolute weights."""
        return int(np.abs(self.weights).sum())

    @property
    def positive_weight(self) -> int:
        """The sum of the positive weights, which no cut can exceed."""
        return int(self.weights[self.weights > 0].sum())

    @property
    def divisor(self) -> int:
        """The greatest common divisor of the weights, or 1 if there are none."""
        return abs(int(np.gcd.reduce(self.weights, initial=0))) or 1

    @property
    def step(self) -> int:
        """A number that divides the weight of every cut.

        A cut weighs the sum of the weighted degrees on one side, less twice the edges within that
        side. On a square grid with weights of ±1, for example, every cut is even.
        """
        degrees = self.by_node(self.weights)
        return math.gcd(2 * self.divisor, int(np.gcd.reduce(degrees, initial=0)))

    def by_node(self, values: Array) -> Array:
        """For each node, the sum of the `values` of its edges."""
        sums = np.zeros(self.n, values.dtype)
        np.add.at(sums, self.i, values)
        np.add.at(sums, self.j, values)
        return sums

    def weight(self, side: Array) -> int:
        """The weight of the cut that `side` describes."""
        return int(self.weights[side[self.i] != side[self.j]].sum())

    def tied(self, literals: Array, n: int) -> tuple["IntegerGraph", int]:
        """The graph of n nodes that is left when each node is tied to one of those, and a constant.

        The *literal* 2u puts a node on the side of the new node u, and 2u + 1 on the other side. A
        cut of the new graph, lifted by `lift`, weighs the constant more in this graph.
        """
        a = literals[self.i]
        b = literals[self.j]
        opposite = (a ^ b) & 1 == 1
        weights = np.where(opposite, -self.weights, self.weights)
        return IntegerGraph.merged(n, a >> 1, b >> 1, weights), int(self.weights[opposite].sum())

    def symmetric(self, values: Array) -> sp.csr_array:
        """The symmetric matrix that has one of the `values` for each edge."""
        upper = sp.csr_array((values, (self.i, self.j)), (self.n, self.n))
        return sp.csr_array(upper + upper.T)

    def coarsened(self, side: Array, bits: int, total_bits: int) -> "Coarse":
        """Round the weights to sum to about 2**`bits`, then scale them to about 2**`total_bits`.

        The edges of the cut `side` are rounded down, and all others up. So the result is exact for
        that cut, and no other cut falls behind it by the rounding.
        """
        length = (self.total // self.divisor).bit_length()
        dropped = max(length - bits, 0)
        added = total_bits - (length - dropped)
        divisor = self.divisor << dropped
        crossing = side[self.i] != side[self.j]
        weights = np.where(crossing, self.weights // divisor, -(-self.weights // divisor))
        constant = int((self.weights[crossing] % divisor).sum())
        graph = IntegerGraph.merged(self.n, self.i, self.j, weights << added)
        return Coarse(graph, Fraction(divisor, 2**added), constant, dropped, added)


class Coarse(NamedTuple):
    """No cut of the original weighs more than `constant` plus `unit` times its weight here."""

    graph: IntegerGraph
    unit: Fraction
    constant: int
    dropped_bits: int
    added_bits: int


def neighbour_lists(n: int, i: Array, j: Array) -> tuple[Array, Array]:
    """The neighbours of each node, as the `indptr` and `indices` of a CSR matrix."""
    ends = np.concatenate([i, j]), np.concatenate([j, i])
    matrix = sp.csr_array((np.ones(2 * len(i), bool), ends), (n, n))
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)


def lift(side: Array, literals: Array) -> Array:
    """The sides of the nodes that `literals` tied to the nodes of a smaller graph."""
    return side[literals >> 1] != (literals & 1)
