"""What a partition is worth: modularity and the constant Potts model, as one formula.

Let A be the adjacency matrix, in which an undirected loop counts twice. A partition's value is

    constant + Σ Bᵢⱼ over the ordered pairs (i, j) within groups, i = j included,

where B = A/scale − N. The null model N is a sum of terms of rank one. Each term is
±strength·sourcesᵢ·targetsⱼ, and both of its vectors add up to 1. With γ for the resolution:

- **Modularity** (Newman and Girvan, 2004). The scale is T, the sum of the absolute entries of A.
  The positive weights give one term. Its vectors are their out-degrees and in-degrees, and its
  strength is γ times their share of T. The negative weights give a second such term, with the
  opposite sign (Gómez, Jensen and Arenas, 2009).
- **The constant Potts model** (Traag, Van Dooren and Nesterov, 2011). The scale is 2, so that an
  edge counts once, or 1 for a directed graph. One term with constant vectors charges γ/scale for
  each ordered pair. The constant refunds the charge for the pairs i = j.

The search, the bounds and the exact value all work from this form, and none of them asks which
objective it came from. Values are exact fractions. The floating-point arrays for the search and
the bounds come with a bound on their rounding errors, `Objective.rounding`.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.problems.communities.exact_degrees import Degrees, RowSums
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.results.partition import common_step
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.threads import ONE_THREAD, ThreadPool

# Products of weights stay within float64 if the largest is within 2 to this power of 1.
SAFE_EXPONENT = 300
CANCELLED = 1e-4  # a difference under this fraction of its terms has lost too many digits
TINY = float(np.finfo(float).tiny)  # more than underflow can take from an entry of B
LAST_DIGIT = 1e-15  # the most that a weight's sixteenth digit counts, relative to the weight
# Small values count as zero only if the lightest edge is worth this many times as much.
CLEAR_OF_NOISE = 1e6


class DegreeVectors(NamedTuple):
    """The exact row and column sums of a nonnegative matrix, which has that `sign` in a sum.

    `sources` and `targets` are the same sums in floating point, divided by the `total`.
    """

    sign: int
    rows: Degrees
    columns: Degrees
    total: Fraction
    sources: Array
    targets: Array

    @classmethod
    def of(cls, sign: int, rows: Degrees, columns: Degrees) -> "DegreeVectors":
        sources = rows.shares()
        targets = sources if columns is rows else columns.shares()
        return cls(sign, rows, columns, rows.total(), sources, targets)


class Term(NamedTuple):
    """One term of the null model: its vectors, and the absolute sum of its entries."""

    vectors: DegreeVectors
    strength: Fraction

    @property
    def per_product(self) -> Fraction:
        """The factor that turns a product of a row sum and a column sum into an entry of N."""
        return self.vectors.sign * self.strength / (self.vectors.total**2 or 1)


@dataclass(frozen=True, eq=False)
class Objective:
    """The objective on one graph. Call it with labels for their exact value.

    Attributes:
        name: "modularity" or "cpm".
        resolution: γ.
        arcs: The matrix A.
        graph: The matrix (A + Aᵀ)/2. For an undirected graph, this is `arcs` itself.
        degrees: The marginals of the positive weights, and then of the negative ones, if any.
        sums: Adds up rows of A exactly.
        lightest: The least absolute weight, or infinity if there are no edges.
        heaviest: The largest absolute weight.
        pool: The threads for loops over the edges.
    """

    name: str
    resolution: float
    arcs: GraphRows
    graph: GraphRows
    degrees: tuple[DegreeVectors, ...]
    sums: RowSums
    lightest: float
    heaviest: float
    pool: ThreadPool

    @classmethod
    def of(
        cls,
        arcs: GraphRows,
        resolution: float = 1,
        directed: bool = False,
        name: str = "modularity",
        pool: ThreadPool = ONE_THREAD,
    ) -> "Objective":
        """The objective for a graph in which each loop's weight stands once."""
        lightest, heaviest, signed = _weight_range(arcs)
        exponent = math.frexp(heaviest)[1]
        if abs(exponent) > SAFE_EXPONENT:
            if name == "cpm":
                raise InputError(
                    f'the largest weight, {heaviest:.3g}, is out of range for objective="cpm". '
                    "Scale the weights and the resolution by the same factor."
                )
            A = arcs.links  # scaling all weights by a power of two changes no modularity
            A = sp.csr_array((np.ldexp(A.data, -exponent), A.indices, A.indptr), A.shape)
            arcs = replace(arcs, links=A, loops=np.ldexp(arcs.loops, -exponent))
            lightest, heaviest, signed = _weight_range(arcs)
        if not directed:
            arcs = replace(arcs, loops=2 * arcs.loops)

        graph = arcs
        sums = RowSums(arcs, lightest, 2 * heaviest, pool)
        column_sums = sums
        if directed:
            reverse = replace(arcs, links=arcs.links.T.tocsr())
            graph = replace(arcs, links=(arcs.links + reverse.links) / 2)
            column_sums = RowSums(reverse, lightest, 2 * heaviest, pool)
        degrees = []
        for sign in (1, -1) if signed else (1,):
            rows = sums.degrees(sign)
            columns = column_sums.degrees(sign) if directed else rows
            degrees.append(DegreeVectors.of(sign, rows, columns))
        return cls(
            name, float(resolution), arcs, graph, tuple(degrees), sums, lightest, heaviest, pool
        )

    def at_resolution(self, resolution: float) -> "Objective":
        return replace(self, resolution=float(resolution))

    @property
    def n(self) -> int:
        return len(self.graph.nodes)

    @property
    def signed(self) -> bool:
        return len(self.degrees) > 1

    @property
    def directed(self) -> bool:
        return self.graph is not self.arcs

    @cached_property
    def total_weight(self) -> Fraction:
        """T, the sum of the absolute entries of A."""
        return sum((part.total for part in self.degrees), Fraction())

    @cached_property
    def scale(self) -> Fraction:
        if self.name == "cpm":
            return Fraction(1 if self.directed else 2)
        return self.total_weight or Fraction(1)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The terms of N. The first repels the nodes, and a second, if any, attracts them."""
        factor = Fraction(self.resolution) / self.scale
        if self.name == "cpm":
            ones = Degrees.ones(self.n)
            return (Term(DegreeVectors.of(1, ones, ones), factor * self.n**2),)
        return tuple(Term(part, factor * part.total) for part in self.degrees)

    @cached_property
    def constant(self) -> Fraction:
        if self.name == "cpm":
            return Fraction(self.resolution) * self.n / self.scale
        return Fraction()

    @property
    def attraction(self) -> Fraction:
        """The most that the second term of N can add to a value."""
        return self.terms[1].strength if len(self.terms) > 1 else Fraction()

    @cached_property
    def net_weight(self) -> Fraction:
        """The sum of A/scale."""
        return sum((part.sign * part.total for part in self.degrees), Fraction()) / self.scale

    @cached_property
    def one_group(self) -> Fraction:
        """The value of putting all nodes into one group."""
        return self.constant + self.net_weight - self.terms[0].strength + self.attraction

    @cached_property
    def size(self) -> float:
        """The sum of the absolute entries of A/scale and of each term of N."""
        return float(self.total_weight / self.scale + self.terms[0].strength + self.attraction)

    @cached_property
    def rounding(self) -> float:
        """A bound on the relative error of each term of an entry of B, in floating point.

        With L digits, `sources` and `targets` are each rounded L + 1 times. At most eight more
        roundings come from the strength, from products, and from the sums within an entry. Each
        rounding has a relative error of at most EPS/2.
        """
        digits = max(len(d.digits) for part in self.degrees for d in (part.rows, part.columns))
        return (digits + 5) * EPS

    @property
    def slack(self) -> float:
        """A bound on the sum of those errors over all entries of B."""
        return self.rounding * self.size

    @property
    def noise(self) -> float:
        """How far the sixteenth digits of the weights can move a value.

        A value this small counts as zero. But if some edge is nearly that light, a tiny value still
        means something, and the result is 0.
        """
        noise = 4 * LAST_DIGIT * self.size
        return noise if self.lightest / float(self.scale) > CLEAR_OF_NOISE * noise else 0.0

    @cached_property
    def step(self) -> Fraction:
        """The values of any two partitions differ by a whole multiple of this number.

        It is 0 unless the weights are whole numbers, or all have the same absolute value.
        """
        unit = Fraction(self.heaviest)
        if self.lightest != self.heaviest:
            weights = np.append(self.arcs.links.data, self.arcs.loops)
            unit = Fraction(common_step(weights, self.arcs.comm))
        degree_unit = 1 if self.name == "cpm" else unit
        steps = [unit / self.scale, *(abs(t.per_product) * degree_unit**2 for t in self.terms)]
        denominator = math.lcm(*(step.denominator for step in steps))
        divisor = math.gcd(*(int(step * denominator) for step in steps))
        pairs = 1 if self.directed else 2  # an undirected pair counts in both orders
        return Fraction(pairs * divisor, denominator) if unit else Fraction()

    def __call__(self, labels: Array) -> Fraction:
        """The exact value of a partition, from the input's own weights."""
        between = sum(p.sign * self.sums.between_groups(p.sign, labels) for p in self.degrees)
        value = self.constant + self.net_weight - between / self.scale
        for term in self.terms:
            rows, columns = term.vectors.rows, term.vectors.columns
            row_sums = rows.by_group(labels)
            column_sums = row_sums if columns is rows else columns.by_group(labels)
            products = int(row_sums @ column_sums) * rows.last_place * columns.last_place
            value -= term.per_product * products
        return value

    def squares(self) -> tuple[Array, Array]:
        """Signs s and a matrix V with (N + Nᵀ)/2 = V·diag(s)·Vᵀ. Column t belongs to term t.

        A directed graph has a further column for each term, since the symmetric part of abᵀ is
        ((a + b)(a + b)ᵀ − (a − b)(a − b)ᵀ)/4.
        """
        signs = []
        columns = []
        for way in (1, -1) if self.directed else (1,):
            for vectors, strength in self.terms:
                if way == 1 or vectors.sources is not vectors.targets:
                    signs.append(float(way * vectors.sign))
                    columns.append(
                        math.sqrt(strength) / 2 * (vectors.sources + way * vectors.targets)
                    )
        return np.array(signs), np.column_stack(columns)

    def pair_gains(self) -> tuple[Array, Array]:
        """The dense matrix B + Bᵀ, and a bound on the error of each entry off its diagonal."""
        gains = 2 * self.graph.links.toarray() / float(self.scale)
        sizes = np.abs(gains)
        for vectors, strength in self.terms:
            N = float(strength) * np.outer(vectors.sources, vectors.targets)
            gains -= vectors.sign * (N + N.T)
            sizes += N + N.T
        # Where the terms cancel, as on an edge that outweighs all others, take the exact entry.
        for i, j in np.argwhere(np.triu(np.abs(gains) < CANCELLED * sizes, 1)).tolist():
            gains[i, j] = gains[j, i] = float(self._entry(i, j) + self._entry(j, i))
            sizes[i, j] = sizes[j, i] = abs(gains[i, j])
        return gains, self.rounding * sizes + TINY

    def _entry(self, i: int, j: int) -> Fraction:
        """Bᵢⱼ, for i ≠ j."""
        entry = Fraction(self.arcs.links[i, j]) / self.scale
        for term in self.terms:
            entry -= term.per_product * term.vectors.rows.at(i) * term.vectors.columns.at(j)
        return entry


def _weight_range(graph: GraphRows) -> tuple[float, float, bool]:
    """The least and the largest absolute weight on all ranks, and whether any is negative."""
    lightest = math.inf
    heaviest = 0.0
    signed = False
    for weights in graph.links.data, graph.loops[graph.loops != 0]:
        if len(weights):
            least = float(weights.min())
            heaviest = max(heaviest, float(weights.max()), -least)
            lightest = min(lightest, least if least > 0 else float(np.abs(weights).min()))
            signed |= least < 0
    most = graph.comm.allreduce_max
    return -most(-lightest), most(heaviest), bool(most(signed))


def rounded_up(number: Fraction) -> float:
    near = float(number)
    return near if near >= number else math.nextafter(near, math.inf)
