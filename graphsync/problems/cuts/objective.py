"""What the cut solver maximises, and its relaxation.

A cut's weight never falls when an edge's weight rises. So wherever a sum of weights is inexact it
is rounded up, and a bound for the rounded graph holds for the true one.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.linalg.exact_sums import exact_sum
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.relaxation.problem import LinearProblem
from graphsync.results.partition import common_step, tol_by_size
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.communicator import ONE_PROCESS
from graphsync.runtime.progress import Progress
from graphsync.runtime.run import Run

# The best cut of a large graph is some percent under the relaxation, so a tight proof buys little.
TOLERANCES = (10_000, 1e-6), (100_000, 5e-5), (500_000, 8e-4), (math.inf, 9e-3)
SAMPLED_ROWS = 64  # among which most graphs have a node of odd degree


class Edges(NamedTuple):
    """Weighted pairs of distinct nodes. A pair may repeat, and its weights then add up."""

    i: Array
    j: Array
    weights: Array

    @classmethod
    def of(cls, links: sp.csr_array) -> "Edges":
        upper = sp.triu(links, 1, format="coo")
        return cls(upper.row, upper.col, upper.data)

    def links(self, n: int) -> sp.csr_array:
        """The symmetric matrix, without zeros. The sum of a repeated pair is rounded up."""
        low, high = np.minimum(self.i, self.j), np.maximum(self.i, self.j)
        keys = low.astype(np.int64) * n + high
        order = np.argsort(keys, kind="stable")
        ends = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
        first, weights = order[ends[:-1]], self.weights[order]
        sums = weights[ends[:-1]]
        for pair in np.flatnonzero(np.diff(ends) > 1).tolist():
            sums[pair] = exact_sum(weights[ends[pair] : ends[pair + 1]], toward=1)
        upper = sp.csr_array((sums, (low[first], high[first])), (n, n))
        return sp.csr_array(upper + upper.T)


@dataclass(frozen=True, eq=False)
class Objective:
    """The gain of a cut is its weight plus the sum of `constant`. The user sees `sign` times that.

    Attributes:
        graph: The weights. Where they are sums of `terms`, they were rounded up.
        step: If not zero, any two gains differ by a multiple of this.
        terms: The exact weights, if `graph` does not have them.
    """

    graph: GraphRows
    step: float
    sign: int = 1
    constant: tuple[float, ...] = ()
    terms: Edges | None = None

    @classmethod
    def of(cls, graph: GraphRows) -> "Objective":
        with graph.comm.together():
            check_size(graph.links.data, graph.comm.size)
        return cls(graph, cut_step(graph, common_step(graph.links.data, graph.comm)))

    def gain(self, labels: Array) -> float:
        """Past 2⁵³, whole gains are rounded down, so that none is called optimal by rounding."""
        toward = -1 if self.step else 0
        if self.terms is None:
            crossing = self.graph.links.data[self.graph.crossing(labels)]
            return exact_sum(crossing, self.graph.comm, toward) / 2
        i, j, weights = self.terms
        return exact_sum(np.append(weights[labels[i] != labels[j]], self.constant), toward=toward)

    def positive_weight(self) -> float:
        return exact_sum(np.maximum(self.graph.links.data, 0), self.graph.comm, toward=1) / 2

    def plus_constant(self, weight: float) -> float:
        """A bound on the gain, from one on the weight."""
        return exact_sum(np.array([weight, *self.constant]), toward=1)

    def relaxation(self) -> tuple[LinearProblem, float]:
        """As `relaxation_of`, in the user's sign."""
        problem, tol = relaxation_of(self.graph, self.plus_constant(0.0))
        if self.sign < 0:
            layout = problem.layout._replace(unit=-problem.layout.unit)
            problem = replace(problem, maximize=False, layout=layout, diagonal=-problem.diagonal)
        return problem, tol


def cut_step(graph: GraphRows, step: float) -> float:
    """What all cuts are multiples of, if all weights are multiples of `step`.

    A cut is a sum of degrees, less twice the edges among its nodes. So where every degree is an
    even multiple, as on a square grid of ±1, every cut is.
    """

    def has_odd_degree(links: sp.csr_array) -> bool:
        counts = np.append(0, np.cumsum(links.data / step % 2))
        return bool((counts[links.indptr] % 2).any())

    odd = not step or has_odd_degree(graph.links[:SAMPLED_ROWS]) or has_odd_degree(graph.links)
    return step if graph.comm.allreduce_max(odd) else 2 * step


def check_size(weights: Array, ranks: int = 1) -> None:
    largest = np.finfo(float).max / (8 * ranks * len(weights) + 1)
    if max(weights.max(initial=0), -weights.min(initial=0)) > largest:
        raise InputError("the weights are so large that their sum overflows. Scale them down.")


def relaxation_of(graph: GraphRows, constant: float = 0.0) -> tuple[LinearProblem, float]:
    """(maximise ⟨L/4, X⟩ + constant for the graph's Laplacian L, the default `tol`).

    The constant stands in the last diagonal entry.
    """
    links, quarter = graph.links, np.full(len(graph.nodes), 0.25)
    with graph.comm.together():
        check_size(links.data, graph.comm.size)
    diagonal, loads = links @ quarter, abs(links) @ quarter
    if loads.max(initial=0) > 2**49 or not common_step(2 * links.data):
        diagonal += np.diff(links.indptr) * EPS * loads  # the most that the sums can have lost
    if constant:
        diagonal[-1] = exact_sum(np.array([diagonal[-1], constant]), toward=1)
    return graph.problem(-0.25, diagonal), tol_by_size(graph.link_count, TOLERANCES)


def as_rows(links: sp.csr_array) -> GraphRows:
    n = links.shape[0]
    return GraphRows(range(n), links, np.zeros(n))


def inner_run(run: Run) -> Run:
    """For a derived graph, whose values would mean nothing to the user and whose `tol` is ours."""
    options = run.options._replace(tol=None)
    silent = Progress(False, run.clock, speaks=False)
    return replace(run, options=options, progress=silent, comm=ONE_PROCESS)
