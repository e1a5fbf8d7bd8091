"""What the cut solver maximises, and its semidefinite relaxation.

Max-Cut, QUBO and Ising problems all reach the solver as an `Objective`: the weight of a cut plus a
constant, which is called the *gain* and is always maximised.

Raising a weight never lowers a cut. So wherever a sum of weights is inexact it is rounded up, and a
bound for the rounded graph also holds for the true one.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.linalg.exact_sums import exact_parts, exact_sum
from graphsync.problems.cuts.precision import Precision, Scaled
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.relaxation.problem import LinearProblem
from graphsync.results.partition import common_step, tol_by_size
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.runtime.progress import Progress
from graphsync.runtime.run import Run

# The best cut of a large graph is some percent under the relaxation, so a tight proof buys little.
# These are (most edges, default `tol`). They keep the relaxation's time near that of the search,
# and they are documented defaults, on which programs rely.
TOLERANCES = (10_000, 1e-6), (100_000, 5e-5), (500_000, 8e-4), (math.inf, 9e-3)
SAMPLED_ROWS = 64  # most graphs have a node of odd degree among so many, which ends the test
EXACT_SUMS_UNDER = 2.0**49  # sums of multiples of 1/8 are exact in float64 while they stay under it


class WeightedPairs(NamedTuple):
    """Weighted pairs of distinct nodes. A pair may repeat, and its weights then add up."""

    i: Array
    j: Array
    weights: Array

    @classmethod
    def of(cls, links: sp.csr_array) -> "WeightedPairs":
        """The entries above the diagonal of a symmetric matrix."""
        rows = np.repeat(
            np.arange(links.shape[0], dtype=links.indices.dtype), np.diff(links.indptr)
        )
        upper = rows < links.indices
        return cls(rows[upper], links.indices[upper], links.data[upper])

    def links(self, n: int) -> sp.csr_array:
        """The symmetric matrix, without zeros. The sum of a repeated pair is rounded up."""
        low = np.minimum(self.i, self.j)
        high = np.maximum(self.i, self.j)
        keys = low.astype(np.int64) * n + high
        order = np.argsort(keys, kind="stable")
        ends = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
        weights = self.weights[order]
        sums = _sums_rounded_up(weights, ends)
        first = order[ends[:-1]]
        upper = sp.csr_array((sums, (low[first], high[first])), (n, n))
        return sp.csr_array(upper + upper.T)


@dataclass(frozen=True, eq=False)
class Objective:
    """The gain of a cut is its weight plus `constant`. The user sees `sign`·gain + `offset`.

    Attributes:
        graph: The weights. Where they are sums of `terms`, they were rounded up.
        precision: When a gap counts as closed.
        constant: What stating a model as a cut has left over, as numbers to be added exactly.
        terms: The exact weights, if `graph` does not have them.
        offset: The user's own constant. The solver never sees it, so it cannot affect the result.
    """

    graph: GraphRows
    precision: Precision
    sign: int = 1
    constant: tuple[float, ...] = ()
    terms: WeightedPairs | None = None
    offset: Fraction = Fraction()

    @classmethod
    def of(cls, graph: GraphRows) -> "Objective":
        """The weight of a cut of this graph."""
        with graph.comm.together():
            check_size(graph.links.data, graph.comm.size)
        precision = Precision.of(graph.links.data, graph.comm, repeats=2)
        return cls(graph, with_parity(graph, precision))

    def gain(self, labels: Array) -> Fraction:
        """The exact gain of a cut, computed from the input and nothing else."""
        if self.terms is None:
            crossing = self.graph.links.data[self.graph.crossing(labels)]
            return _exact_total(crossing, self.graph.comm) / 2
        i, j, weights = self.terms
        return _exact_total(weights[labels[i] != labels[j]]) + self.exact_constant

    @cached_property
    def exact_constant(self) -> Fraction:
        return sum(map(Fraction, self.constant), Fraction())

    @cached_property
    def positive_weight(self) -> Fraction:
        """The sum of the positive weights, which no cut can exceed."""
        return _exact_total(np.maximum(self.graph.links.data, 0), self.graph.comm) / 2

    @cached_property
    def scaled(self) -> Scaled:
        """The weights as integers, for the exact methods."""
        edges = WeightedPairs.of(self.graph.links) if self.terms is None else self.terms
        return Scaled.of(len(self.graph.nodes), *edges, self.precision.decimals)

    def relaxation(self) -> tuple[LinearProblem, float]:
        """As `relaxation_of`, for the gain times `sign`."""
        problem, tol = relaxation_of(self.graph, exact_sum(np.array(self.constant), toward=1))
        if self.sign < 0:
            layout = problem.layout._replace(unit=-problem.layout.unit)
            problem = replace(problem, maximize=False, layout=layout, diagonal=-problem.diagonal)
        return problem, tol


def with_parity(graph: GraphRows, precision: Precision) -> Precision:
    """Twice the step, if the weights are whole and every weighted degree is an even multiple of it.

    A cut weighs the sum of the degrees on one side, less twice the edges within that side. So on a
    square grid with weights of ±1, for example, every cut is even.
    """
    if precision.decimals != 0:
        return precision
    twice = 2 * float(precision.step)

    def has_odd_degree(links: sp.csr_array) -> bool:
        odd_so_far = np.append(0, np.cumsum(links.data % twice != 0))
        return bool((odd_so_far[links.indptr] % 2).any())

    odd = has_odd_degree(graph.links[:SAMPLED_ROWS]) or has_odd_degree(graph.links)
    return precision if graph.comm.allreduce_max(odd) else precision.doubled()


def check_size(weights: Array, ranks: int = 1) -> None:
    """Refuse weights whose sums, on so many MPI ranks, could overflow."""
    largest = np.finfo(float).max / (8 * ranks * len(weights) + 1)
    if max(weights.max(initial=0), -weights.min(initial=0)) > largest:
        raise InputError("the weights are so large that their sum overflows. Scale them down.")


def refuse_subnormal(weights: Array, comm: Communicator = ONE_PROCESS) -> None:
    """Refuse weights that are all so small that even halving them rounds.

    Beside a weight of normal size, the allowances for rounding cover such errors.
    """
    largest = comm.allreduce_max(max(weights.max(initial=0), -weights.min(initial=0)))
    if 0 < largest < np.finfo(float).tiny:
        raise InputError("the weights are so small that float64 loses their digits. Scale them up.")


def relaxation_of(graph: GraphRows, constant: float = 0.0) -> tuple[LinearProblem, float]:
    """The relaxation of Goemans and Williamson (1995), and its default `tol`.

    It maximises ⟨L/4, X⟩ + `constant`, where L is the graph's Laplacian. The constant is added to
    the last diagonal entry, since the diagonal of X is 1.
    """
    links = graph.links
    with graph.comm.together():
        check_size(links.data, graph.comm.size)
    quarter = np.full(len(graph.nodes), 0.25)
    diagonal = links @ quarter
    loads = abs(links) @ quarter
    if loads.max(initial=0) > EXACT_SUMS_UNDER or not common_step(2 * links.data):
        diagonal += np.diff(links.indptr) * EPS * loads  # the most that the sums can have lost
    if constant:
        diagonal[-1] = exact_sum(np.array([diagonal[-1], constant]), toward=1)
    return graph.problem(-0.25, diagonal), tol_by_size(graph.link_count, TOLERANCES)


def as_rows(links: sp.csr_array) -> GraphRows:
    """A graph that the solver has derived, whose nodes have no names."""
    n = links.shape[0]
    return GraphRows(range(n), links, np.zeros(n))


def inner_run(run: Run) -> Run:
    """A run for a derived graph. It shows no progress, and ignores the user's `tol`."""
    options = run.options._replace(tol=None)
    silent = Progress(False, run.clock, speaks=False)
    return replace(run, options=options, progress=silent, comm=ONE_PROCESS)


def _sums_rounded_up(terms: Array, ends: Array) -> Array:
    """The sum of each run `terms[ends[k]:ends[k + 1]]`, or the next float above it."""
    starts = ends[:-1]
    lengths = np.diff(ends)
    sums = np.add.reduceat(terms, starts)
    # The error of adding two numbers can be computed exactly (Knuth's two-sum).
    pairs = np.flatnonzero(lengths == 2)
    first = terms[starts[pairs]]
    second = terms[starts[pairs] + 1]
    added = sums[pairs] - first
    too_low = pairs[(first - (sums[pairs] - added)) + (second - added) > 0]
    sums[too_low] = np.nextafter(sums[too_low], np.inf)
    # A longer sum is exact if every term is a multiple of the last digit of their total size.
    if lengths.max(initial=0) > 2:
        last_digit = np.spacing(2 * np.add.reduceat(np.abs(terms), starts))
        is_inexact = np.logical_or.reduceat(terms % np.repeat(last_digit, lengths) != 0, starts)
        for k in np.flatnonzero(is_inexact & (lengths > 2)).tolist():
            sums[k] = exact_sum(terms[ends[k] : ends[k + 1]], toward=1)
    return sums


def _exact_total(terms: Array, comm: Communicator = ONE_PROCESS) -> Fraction:
    """The sum of all ranks' terms, with no rounding at all."""
    parts = [part for own in comm.allgather(exact_parts(terms)) for part in own]
    total = Fraction()
    while leading := math.fsum(parts):
        total += Fraction(leading)
        parts.append(-leading)
    return total
