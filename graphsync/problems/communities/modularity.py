"""Modularity of undirected, directed and signed graphs: one formula, and its simplest bounds.

A is the adjacency, in which an undirected loop counts twice, and T is the sum of the sizes of its
entries. Modularity is the sum of Bᵢⱼ = Aᵢⱼ/T − Nᵢⱼ over the ordered pairs within groups, i = j
included. The null model N has a term for the positive weights and one for the negative (Gómez,
Jensen and Arenas, 2009): ±resolution·(their part of T)·sourcesᵢ·targetsⱼ, where `sources` and
`targets` are their out-degrees and in-degrees, each scaled to add up to 1.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.exact_sums import exact_parts, exact_sum
from graphsync.problems.communities.exact_degrees import CHUNK, Degrees, row_chunks
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.results.verdict import Bound
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.threads import ONE_THREAD, ThreadPool

SAFE_EXPONENT = 300  # weights whose largest is beyond 2 to this power, up or down, are rescaled
CANCELLED = 1e-4  # a difference under this fraction of its terms has lost too many digits
TINY = float(np.finfo(float).tiny)  # more than underflow can take from an entry
LAST_DIGIT = 1e-15  # the most that a weight's sixteenth digit counts, relative to the weight


class Term(NamedTuple):
    """The weights of one sign: their exact degrees and `total`, and the same for the null model."""

    sign: int
    out_degrees: Degrees
    in_degrees: Degrees
    total: Fraction
    sources: Array
    targets: Array

    @classmethod
    def of(cls, arcs: GraphRows, reverse: GraphRows, sign: int, pool: ThreadPool) -> "Term":
        out = Degrees.of(arcs, sign, pool)
        into, sources = out if reverse is arcs else Degrees.of(reverse, sign, pool), out.fractions()
        return cls(
            sign, out, into, out.total(), sources, sources if into is out else into.fractions()
        )


@dataclass(frozen=True, eq=False)
class Modularity:
    """`arcs` is A, and `graph` is (A + Aᵀ)/2. The first of `terms` is for the positive weights."""

    arcs: GraphRows
    graph: GraphRows
    terms: tuple[Term, ...]
    resolution: float
    pool: ThreadPool

    @classmethod
    def of(
        cls,
        arcs: GraphRows,
        resolution: float,
        directed: bool = False,
        pool: ThreadPool = ONE_THREAD,
    ) -> "Modularity":
        A, loops, comm = arcs.links, arcs.loops, arcs.comm
        lowest = comm.allreduce_max(-min(A.data.min(initial=0), loops.min(initial=0)))
        largest = comm.allreduce_max(max(A.data.max(initial=0), loops.max(initial=0), lowest))
        if abs(exponent := math.frexp(largest)[1]) > SAFE_EXPONENT:
            A = sp.csr_array((np.ldexp(A.data, -exponent), A.indices, A.indptr), A.shape)
            loops = np.ldexp(loops, -exponent)
        graph = reverse = arcs = replace(arcs, links=A, loops=loops if directed else 2 * loops)
        if directed:
            reverse = replace(arcs, links=A.T.tocsr())
            graph = replace(arcs, links=(A + reverse.links) / 2)
        terms = [Term.of(arcs, reverse, sign, pool) for sign in ((1, -1) if lowest > 0 else (1,))]
        return cls(arcs, graph, tuple(terms), float(resolution), pool)

    @property
    def signed(self) -> bool:
        return len(self.terms) > 1

    @property
    def directed(self) -> bool:
        return self.graph is not self.arcs

    @property
    def has_edges(self) -> bool:
        return any(term.total for term in self.terms)

    @cached_property
    def total(self) -> Fraction:
        """T, or 1 for a graph with no edges."""
        return sum((term.total for term in self.terms), Fraction()) or Fraction(1)

    def strength(self, term: Term) -> float:
        """The size of the sum of the term's entries in N."""
        return float(Fraction(self.resolution) * term.total / self.total)

    @property
    def attraction(self) -> float:
        """The most that the null model of the negative weights can add to a modularity."""
        return self.strength(self.terms[1]) if self.signed else 0.0

    @cached_property
    def net(self) -> Fraction:
        """The sum of A over T."""
        return sum(term.sign * term.total for term in self.terms) / self.total

    @property
    def one_group(self) -> float:
        """The modularity of all nodes together."""
        return float(self.net * (1 - Fraction(self.resolution)))

    @cached_property
    def rounding(self) -> float:
        """A bound on the relative error of each term of an entry of B, as computed here.

        With L digits, `sources` and `targets` are rounded L + 1 times each. At most eight more
        roundings, each of EPS/2, come from `strength`, products, and the sums within an entry.
        """
        digits = max(len(d.digits) for t in self.terms for d in (t.out_degrees, t.in_degrees))
        return (digits + 5) * EPS

    @property
    def slack(self) -> float:
        """That error over all entries: the sizes of A/T add up to 1, and of N to the resolution."""
        return self.rounding * (1 + self.resolution) * self.has_edges

    @cached_property
    def lightest(self) -> float:
        """The least size of a weight; infinite with no edges."""
        A, loops = self.arcs.links, self.arcs.loops
        chunks = [A.data[A.indptr[rows.start] : A.indptr[rows.stop]] for rows in row_chunks(A)]
        chunks.append(loops[loops != 0])
        lightest = min(self.pool.map(lambda chunk: np.abs(chunk).min(initial=np.inf), chunks))
        return -float(self.arcs.comm.allreduce_max(-lightest))

    @property
    def noise(self) -> float:
        """How far the weights' last digits can move a modularity; zero if an edge is that light."""
        noise = LAST_DIGIT * (2 + 4 * self.resolution)
        # Where a light edge could hide within the noise, a tiny modularity still means something.
        return noise if self.lightest > 1e6 * noise * self.total else 0.0

    def __call__(self, labels: Array) -> Fraction:
        """The modularity of these groups, exactly."""
        A, own = self.arcs.links, labels[self.arcs.own]

        def crossing(rows: slice) -> list[float]:
            indptr = A.indptr[rows.start : rows.stop + 1]
            entries = slice(indptr[0], indptr[-1])
            apart = np.repeat(own[rows], np.diff(indptr)) != labels.take(A.indices[entries])
            return exact_parts(np.compress(apart, A.data[entries]))

        parts = [part for chunk in self.pool.map(crossing, row_chunks(A)) for part in chunk]
        lost = sum(Fraction(part) for rank in self.arcs.comm.allgather(parts) for part in rank)
        for term in filter(lambda term: term.total, self.terms):
            out, into = term.out_degrees, term.in_degrees
            sums = out.by_group(labels)
            inside = int(sums @ (sums if into is out else into.by_group(labels)))
            expected = inside * out.last_place * into.last_place / term.total
            lost += term.sign * Fraction(self.resolution) * expected
        return self.net - lost / self.total

    def squares(self) -> tuple[tuple[float, ...], Array]:
        """(signs, V), with (N + Nᵀ)/2 = V·diag(signs)·Vᵀ. V starts with the mean degrees."""
        signs, columns = [], []
        for way in (1, -1) if self.directed else (1,):
            for term in self.terms:
                signs.append(float(way * term.sign))
                columns.append(
                    math.sqrt(self.strength(term)) / 2 * (term.sources + way * term.targets)
                )
        return tuple(signs), np.column_stack(columns)

    def dense(self) -> tuple[Array, Array]:
        """(B + Bᵀ, a bound on the error of each entry)."""
        B = 2 * self.graph.links.toarray() / float(self.total)
        sizes = np.abs(B)
        for term in self.terms:
            N = self.strength(term) * np.outer(term.sources, term.targets)
            B, sizes = B - term.sign * (N + N.T), sizes + (N + N.T)
        # Where the terms cancel, as on an arc that outweighs all others, take the exact entry.
        for i, j in np.argwhere(np.abs(B) < CANCELLED * sizes).tolist():
            B[i, j] = float(self._entry(i, j) + self._entry(j, i))
            sizes[i, j] = abs(B[i, j])
        return B, self.rounding * sizes + TINY

    def _entry(self, i: int, j: int) -> Fraction:
        """Bᵢⱼ for i ≠ j."""
        null = sum(
            term.sign * term.out_degrees.at(i) * term.in_degrees.at(j) / term.total
            for term in self.terms
            if term.total
        )
        return (Fraction(self.arcs.links[i, j]) - Fraction(self.resolution) * null) / self.total

    def counting_bound(self, count: int) -> Bound:
        """The lower of two bounds: all gains of pairs taken, or all edges within equal groups."""
        A, first, total = self.graph.links, self.terms[0], float(self.total)
        sources, targets = first.sources, first.targets
        own_sources = self.strength(first) * sources[self.graph.own]

        def gains(rows: slice) -> list[float]:
            indptr = A.indptr[rows.start : rows.stop + 1]
            ends, lengths = A.indices[indptr[0] : indptr[-1]], np.diff(indptr)
            null = np.repeat(own_sources[rows], lengths) * targets.take(ends)
            if self.directed:
                reverse = np.repeat(self.strength(first) * targets[rows], lengths) * sources[ends]
                null = (null + reverse) / 2
            terms = np.maximum(A.data[indptr[0] : indptr[-1]] / total - null, 0)
            if A.nnz > CHUNK:  # a plain sum is faster, and nothing can cancel in it
                return [float(terms.sum()) * (1 + (len(terms) + 1) * EPS)]
            return exact_parts(terms)

        parts = [part for chunk in self.pool.map(gains, row_chunks(A)) for part in chunk]
        bound = exact_sum(np.array([*parts, *self.fixed_parts()]), self.graph.comm, toward=1)
        if count <= 1:
            bound = rounded_up(self.net * (1 - Fraction(self.resolution)))
        elif not self.directed:
            gamma, positive = Fraction(self.resolution), first.total / self.total
            negative = positive - self.net
            bound = min(bound, rounded_up(positive * (1 - gamma / count) + gamma * negative))
        return Bound(bound, "counting")

    def fixed_parts(self) -> list[float]:
        """This rank's part of what a bound adds to the pairs' gains under the first term of N.

        That is B's diagonal, the most that the other term can add, and the `slack`.
        """
        first, own = self.terms[0], self.graph.own
        null = self.strength(first) * first.sources[own] * first.targets[own]
        once = [] if self.graph.comm.rank else [self.attraction, self.slack]
        return exact_parts(self.graph.loops / float(self.total) - null) + once


def rounded_up(number: Fraction) -> float:
    near = float(number)
    return near if near >= number else math.nextafter(near, math.inf)
