"""The semidefinite relaxation of modularity.

Give c groups the corners of a regular simplex. Then [same group] = 1/c + (1 − 1/c)·Xᵢⱼ for a
feasible X, and modularity is linear in X. The solver takes one square of the null model, so for
signed and directed graphs the other squares are replaced by the most that they can add.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.communities.modularity import Modularity
from graphsync.relaxation.problem import LinearProblem
from graphsync.relaxation.relax import relax
from graphsync.results.partition import tol_by_size
from graphsync.results.solution import Certificate, Solution, relative_gap
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run

# Only for two groups is the relaxation near enough to be worth a tight proof, or much of the time.
TOLERANCES_FOR_TWO = (2_000, 1e-6), (20_000, 1e-4), (500_000, 1e-3), (math.inf, 1e-2)
TOLERANCES = (20_000, 1e-3), (math.inf, 1e-2)
TIME_FOR_TWO, TIME = 0.7, 0.4  # the relaxation's fraction of a time limit


class Relaxation(NamedTuple):
    """Maximise ⟨part·(A + Aᵀ)/2T − u uᵀ, X⟩ + `constant`, for at most `k` groups."""

    modularity: Modularity
    k: int
    part: float
    u: Array
    constant: float

    @classmethod
    def of(cls, modularity: Modularity, k: int) -> "Relaxation":
        first, part = modularity.terms[0], 1 - 1 / max(k, 1)
        strength, constant = modularity.strength(first), modularity.one_group
        if part:
            constant = (float(modularity.net) - strength) / k + modularity.attraction
        if part and modularity.directed:
            imbalance = exact_sum(np.abs(first.sources - first.targets))
            constant += strength * imbalance**2 / 8
        u = (first.sources + first.targets) * math.sqrt(part * strength / 4)
        # One slack covers the rounding of the matrix, and one that of the constant.
        return cls(modularity, k, part, u, constant + 2 * modularity.slack)

    def problem(self) -> LinearProblem:
        graph, factor = self.modularity.graph, self.part / float(self.modularity.total)
        diagonal = factor * graph.loops + self.constant / max(len(graph.nodes), 1)
        if not factor:
            graph = replace(graph, links=type(graph.links)(graph.links.shape))
        return graph.problem(factor or 1.0, diagonal, self.u[graph.own] if self.u.any() else None)

    def solved(self, problem: LinearProblem, init: Any, run: Run) -> Solution:
        rule, time = (TOLERANCES_FOR_TWO, TIME_FOR_TWO) if self.k == 2 else (TOLERANCES, TIME)
        tol = tol_by_size(self.modularity.graph.link_count, rule)
        return relax(problem, run, tol, init=init, time_fraction=time)

    def unsolved(self, run: Run) -> Solution:
        """What holds with no work: the factor of all ones, and the dual of diagonal dominance."""
        modularity, n = self.modularity, len(self.u)
        degrees = np.zeros(n)
        for term in modularity.terms:
            degrees += float(term.total / modularity.total) * (term.sources + term.targets) / 2
        dual = self.part * (1 + 2 * modularity.rounding) * degrees + self.constant / n
        value = self.part * float(modularity.net) - float(self.u.sum()) ** 2 + self.constant
        bound = exact_sum(dual, toward=1)
        return Solution(
            *(np.ones((n, 1)), modularity.graph.nodes, value, bound),
            gap=relative_gap(value, bound, 0.0),
            rank=1,
            status="rank_limit",
            certificate=Certificate("factorization", 0.0, dual.reshape(n, 1, 1)),
            history=(),
            seconds=run.clock.elapsed(),
        )
