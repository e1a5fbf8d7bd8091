"""Modularity and the constant Potts model, stated from their definitions in exact arithmetic.

Both have the form

    value = constant + Σ (per_weight·weightᵢⱼ − Σ factor·outᵢ·intoⱼ),

where the outer sum runs over the ordered pairs (i, j) within groups, i = j included, and the inner
sum over the terms of the null model. An undirected edge stands in both orders, so an undirected
loop counts twice. The weights and the vectors are whole numbers, and all else is a fraction.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from graphsync.check.replay import Array, require

SMALL_WHOLE = 2**31  # whole weights under this can be added up in 64 bits


class Graph(Protocol):
    """What the readers return. A loop's weight stands once, and `arcs` is None if undirected."""

    nodes: Sequence[Hashable]
    adjacency: sp.csr_array
    arcs: sp.csr_array | None


class Term(NamedTuple):
    """One term of the null model. `out` and `into` hold Python integers, none of them negative."""

    factor: Fraction
    out: Array
    into: Array

    @property
    def strength(self) -> Fraction:
        """The absolute sum of the term over all pairs."""
        return abs(self.factor) * int(self.out.sum()) * int(self.into.sum())


class Objective:
    """The objective that a saved task names, on the input graph.

    Attributes:
        positive_weight: The sum of the positive ones of the whole-number `weights`.
        negative_weight: The absolute sum of the negative ones.
        repulsion: The term of the null model whose factor is not negative.
        attraction: The term whose factor is not positive. It is zero without negative weights.
        size: The sum of the absolute values of all edges and terms, which bounds every value.
        A: The matrix per_weight·weight, in floating point.
        sources: `repulsion.out` in floating point, scaled to add up to 1.
        targets: `repulsion.into`, likewise.
    """

    def __init__(self, graph: Graph, task: Mapping[str, Any]) -> None:
        name = task.get("objective", "modularity")
        resolution = Fraction(task["resolution"])
        require(name in ("modularity", "cpm"), f"the objective {name!r} is unknown")
        require(resolution >= 0, "the resolution is negative")
        self.n = len(graph.nodes)
        self.directed = bool(task.get("directed")) and graph.arcs is not None
        entries = sp.coo_array(graph.arcs if self.directed else graph.adjacency)
        self.rows = entries.row
        self.columns = entries.col
        doubled = (self.rows == self.columns) & (not self.directed)
        self.weights, unit = as_whole_numbers(entries.data)
        self.weights[doubled] *= 2
        self.positive_weight = int(self.weights[entries.data > 0].sum())
        self.negative_weight = -int(self.weights[entries.data < 0].sum())

        total_weight = self.positive_weight + self.negative_weight
        self.constant = Fraction()
        if name == "modularity":
            self.per_weight = Fraction(1, total_weight or 1)
            self.repulsion = self._degree_term(entries.data > 0, resolution)
            self.attraction = self._degree_term(entries.data < 0, -resolution)
        else:
            orders = 1 if self.directed else 2  # in which a pair of nodes stands in the sum
            ones = np.ones(self.n, object)
            self.per_weight = unit / orders
            self.repulsion = Term(resolution / orders, ones, ones)
            self.attraction = Term(Fraction(), ones, ones)
            self.constant = resolution / orders * self.n  # a node and itself are no pair
        strengths = self.repulsion.strength + self.attraction.strength
        self.size = float(self.per_weight * total_weight + strengths)

        # Dividing by a power of two first is exact, and keeps the numbers within float64.
        exponent = math.frexp(abs(entries.data).max(initial=0))[1]
        factor = float(self.per_weight / unit * Fraction(2) ** exponent)
        scaled = np.ldexp(entries.data, doubled - exponent) * factor
        self.A = sp.csr_array((scaled, (self.rows, self.columns)), entries.shape)
        self.sources = shares(self.repulsion.out)
        self.targets = shares(self.repulsion.into)

    def _degree_term(self, chosen: Array, resolution: Fraction) -> Term:
        """The null model of the `chosen` weights, which all have the sign of `resolution`."""
        weights = self.weights[chosen]
        out = abs(sums_by_label(weights, self.rows[chosen], self.n))
        into = abs(sums_by_label(weights, self.columns[chosen], self.n)) if self.directed else out
        return Term(resolution * self.per_weight / (int(out.sum()) or 1), out, into)

    def value(self, labels: Array) -> Fraction:
        """The value of a partition whose labels are between 0 and n."""
        inside = labels[self.rows] == labels[self.columns]
        value = self.constant + self.per_weight * int(self.weights[inside].sum())
        for term in self.repulsion, self.attraction:
            if term.factor:
                out = sums_by_label(term.out, labels, self.n + 1)
                into = sums_by_label(term.into, labels, self.n + 1) if self.directed else out
                value -= term.factor * int(out @ into)
        return value

    @cached_property
    def symmetric(self) -> sp.csr_array:
        """The matrix (A + Aᵀ)/2, which gives every partition the same value as A does."""
        return sp.csr_array((self.A + self.A.T) / 2) if self.directed else self.A

    @cached_property
    def step(self) -> Fraction:
        """The values of any two partitions differ by a whole multiple of this number."""
        steps = [self.per_weight * divisor(self.weights)]
        for term in self.repulsion, self.attraction:
            steps.append(term.factor * divisor(term.out) * divisor(term.into))
        denominator = math.lcm(*(step.denominator for step in steps))
        numerator = math.gcd(*(int(step * denominator) for step in steps))
        return Fraction(numerator if self.directed else 2 * numerator, denominator)

    def beyond_pairs(self) -> Array:
        """Numbers that bound all of a value but the edges and the repulsion between two nodes.

        They are the diagonal, the constant, and the most that the attraction can add.
        """
        diagonal = self.A.diagonal() - float(self.repulsion.strength) * self.sources * self.targets
        return np.append(diagonal, float(self.constant + self.attraction.strength))


def as_whole_numbers(numbers: Array) -> tuple[Array, Fraction]:
    """Integers and a unit, whose products are exactly the floating-point `numbers`."""
    if (numbers == np.rint(numbers)).all() and abs(numbers).max(initial=0) < SMALL_WHOLE:
        return numbers.astype(np.int64), Fraction(1)
    mantissas, exponents = np.frexp(numbers)
    lowest = int(exponents.min())
    digits = np.ldexp(mantissas, 53).astype(np.int64).astype(object)
    digits <<= exponents - lowest
    return digits, Fraction(2) ** (lowest - 53)


def sums_by_label(numbers: Array, labels: Array, count: int) -> Array:
    """The exact sum of the integers that have each label, as Python integers."""
    sums = np.zeros(count, numbers.dtype)
    np.add.at(sums, labels, numbers)
    return sums.astype(object)


def shares(numbers: Array) -> Array:
    """Python integers divided by their sum. Each quotient is rounded once."""
    return np.asarray(numbers / (numbers.sum() or 1), float)


def divisor(numbers: Array) -> int:
    """The greatest common divisor of some integers, or 0 if they are all zero."""
    found = 0
    for chunk in np.array_split(numbers, len(numbers) // 1000 + 1):
        found = math.gcd(found, *chunk.tolist())
        if found == 1:
            break
    return found
