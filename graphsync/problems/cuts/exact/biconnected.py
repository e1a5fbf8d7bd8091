"""A block: one of the biconnected parts that the exact reductions leave of a graph."""

import math
from fractions import Fraction

import numpy as np

from graphsync.problems.cuts.exact.subproblem import TOTAL_BITS, best_of_all
from graphsync.problems.cuts.objective import Edges
from graphsync.problems.cuts.reductions import Reduction
from graphsync.runtime.arrays import Array


class Block:
    """A biconnected graph of whole weights, its best known `side`, and a `bound` on all cuts."""

    def __init__(self, reduction: Reduction, nodes: list[int], side: Array) -> None:
        place, rows = {v: k for k, v in enumerate(nodes)}, reduction.neighbours
        # A node that many blocks have in common has a long row, which is better not read.
        hub = max(nodes, key=lambda v: len(rows[v]))
        edges = [
            (place[v], place[u], w)
            for v in nodes
            if v != hub
            for u, w in rows[v].items()
            if u in place and (v < u or u == hub)
        ]
        i, j, weights = zip(*edges)
        self.nodes, self.edges = nodes, Edges(np.array(i), np.array(j), np.array(weights, object))
        self.side, self.value = side[nodes], self.weight(side[nodes])
        self.bound, self.risk = sum(w for w in weights if w > 0), 0.0
        self.total, degrees = sum(map(abs, weights)), np.zeros(len(nodes), object)
        for ends in self.edges[:2]:
            np.add.at(degrees, ends, self.edges.weights)
        #: Every cut is a multiple of this: a sum of degrees, less twice the edges among its nodes.
        self.step = math.gcd(2 * math.gcd(*weights), *degrees)
        #: The weights of `rounded` are in this unit.
        self.unit = Fraction(2) ** (self.total.bit_length() - TOTAL_BITS)

    def weight(self, side: Array) -> int:
        i, j, weights = self.edges
        return int(weights[side[i] != side[j]].sum())

    def offer(self, labels: Array) -> None:
        if (value := self.weight(labels)) > self.value:
            self.side, self.value = labels != 0, value

    def prove(self, bound: float, risk: float = 0.0) -> None:
        """Take a bound on the cuts of `rounded`, which is false with probability `risk` at most."""
        if (whole := Fraction(bound) * self.unit // self.step * self.step) < self.bound:
            self.bound, self.risk = whole, risk

    def margin(self, tolerance: Fraction) -> float:
        """A bound less than this above a cut of `rounded` proves it best, to that tolerance."""
        rounding = len(self.edges.i) if self.unit > 1 else 0
        allowed = min(max(Fraction(self.step), tolerance), Fraction(self.total))
        return float(max(1, allowed // self.unit - rounding))

    def rounded(self) -> Edges:
        """The weights, rounded up to whole numbers of `unit`, whose sums are exact in float64."""
        i, j, weights = self.edges
        whole = -(-weights * self.unit.denominator // self.unit.numerator)
        return Edges(i, j, whole.astype(float))

    def enumerate(self) -> None:
        n, (i, j, weights) = len(self.nodes), self.edges
        W = np.zeros((n, n), np.int64 if self.total < 2**61 else object)
        W[i, j] = W[j, i] = weights
        bound, side = best_of_all(W)
        self.offer(side)
        self.bound = int(bound)
