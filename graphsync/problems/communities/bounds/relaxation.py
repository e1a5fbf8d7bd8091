"""The semidefinite relaxation of the objective.

Place c groups at the corners of a regular simplex, and give each node the unit vector of its group.
The Gram matrix X of these vectors is positive semidefinite with a unit diagonal, and

    [i and j share a group] = 1/c + (1 − 1/c)·Xᵢⱼ.

So the objective is linear in X, and its maximum over all such matrices is a bound (Frieze and
Jerrum, 1997). The bound is close for two groups, and loose for many.

The staircase takes a sparse matrix and one term −u uᵀ. That is the whole null model of an unsigned,
undirected graph. For other graphs, the remaining terms are replaced by the most that they can add.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.communities.objective import Objective
from graphsync.relaxation.problem import LinearProblem
from graphsync.relaxation.relax import relax
from graphsync.results.partition import tol_by_size
from graphsync.results.solution import Certificate, Solution, relative_gap
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ThreadPool

# The default `tol`, as pairs of a number of edges and the tolerance up to that number. Only for two
# groups is the relaxation close enough to deserve a tight proof, or most of a time limit.
TOLERANCES_FOR_TWO = (2_000, 1e-6), (20_000, 1e-4), (500_000, 1e-3), (math.inf, 1e-2)
TOLERANCES = (20_000, 1e-3), (math.inf, 1e-2)
TIME_SHARE_FOR_TWO = 0.7
TIME_SHARE = 0.4
FIXED_SPLIT = 8  # the number of pieces into which `FixedSplit` cuts all work

T = TypeVar("T")
R = TypeVar("R")


class FixedSplit(ThreadPool):
    """A pool that always claims to have the same number of threads, and runs on the real ones.

    The staircase's sweeps split their rows by thread, and with the term u uᵀ their result depends
    on that split. A search that starts from the factor must not depend on the machine.
    """

    def __init__(self, real: ThreadPool) -> None:
        super().__init__(FIXED_SPLIT)
        self.real = real

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        return self.real.map(function, items)


class Relaxation(NamedTuple):
    """Maximise ⟨share·(A + Aᵀ)/(2·scale) − u uᵀ, X⟩ + constant, where share = 1 − 1/groups."""

    objective: Objective
    groups: int
    share: float
    u: Array
    constant: float

    @classmethod
    def of(cls, objective: Objective, groups: int) -> "Relaxation":
        """The relaxation for partitions into at most that many groups."""
        vectors, strength = objective.terms[0]
        share = 1 - 1 / groups
        if groups == 1:
            constant = float(objective.one_group)
        else:
            first_term = (objective.net_weight - strength) / groups
            constant = float(objective.constant + first_term + objective.attraction)
        if groups > 1 and objective.directed:
            # With d = sources − targets, the term strength·d dᵀ/4 adds at most this to a partition.
            imbalance = exact_sum(np.abs(vectors.sources - vectors.targets))
            constant += float(strength) * imbalance**2 / 8
        u = (vectors.sources + vectors.targets) * math.sqrt(share * float(strength) / 4)
        # One slack covers the rounding of the matrix, and one that of the constant.
        return cls(objective, groups, share, u, constant + 2 * objective.slack)

    def problem(self) -> LinearProblem:
        graph = self.objective.graph
        factor = self.share / float(self.objective.scale)
        diagonal = factor * graph.loops + self.constant / max(len(graph.nodes), 1)
        if not factor:
            graph = replace(graph, links=type(graph.links)(graph.links.shape))
        return graph.problem(factor or 1.0, diagonal, self.u[graph.own] if self.u.any() else None)

    def solved(self, init: object, run: Run, repeatable: bool) -> Solution:
        """Solve from `init`. A `repeatable` solution is the same on any number of threads."""
        rule = TOLERANCES_FOR_TWO if self.groups == 2 else TOLERANCES
        time_share = TIME_SHARE_FOR_TWO if self.groups == 2 else TIME_SHARE
        tol = tol_by_size(self.objective.graph.link_count, rule)
        if repeatable and not run.comm.distributed:
            run = replace(run, pool=FixedSplit(run.pool))
        return relax(self.problem(), run, tol, init=init, time_fraction=time_share)

    def skipped(self) -> Solution:
        """What holds with no work: the factor of all ones, and a diagonally dominant dual."""
        objective = self.objective
        graph = objective.graph
        n = max(objective.n, 1)
        dual = np.full(len(graph.loops), self.constant / n)
        for part in objective.degrees:
            factor = self.share * (1 + 2 * objective.rounding) * float(part.total / objective.scale)
            dual += factor / 2 * (part.sources + part.targets)[graph.own]
        value = self.share * float(objective.net_weight) - float(self.u.sum()) ** 2 + self.constant
        # Rounded up to multiples of this power of two, the entries add up without any error.
        grid = math.ulp(2 * (objective.size + abs(self.constant)))
        dual = np.ceil(dual / grid) * grid
        bound = float(graph.comm.allreduce(dual.sum()))
        return Solution(
            factor=np.ones((len(dual), 1)),
            nodes=graph.nodes[graph.own] if graph.comm.distributed else graph.nodes,
            value=value,
            bound=bound,
            gap=relative_gap(value, bound, 0.0),
            rank=1,
            status="skipped",
            certificate=Certificate("factorization", 0.0, dual.reshape(-1, 1, 1)),
            history=(),
            seconds=0.0,
        )
