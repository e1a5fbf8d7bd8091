"""Solving a plain semidefinite program, on one process or across MPI ranks."""

from math import inf
from typing import Unpack

from graphsync.distributed.problem import DistributedProblem
from graphsync.errors import InputError
from graphsync.relaxation.problem import Problem
from graphsync.relaxation.relax import relax
from graphsync.results.partition import tol_by_size
from graphsync.results.solution import OPTIMAL_GAP, Solution
from graphsync.runtime.mpi import MPICommunicator
from graphsync.runtime.options import Options
from graphsync.runtime.run import open_run

# The default tolerances for blocks of size 1, as pairs (largest number of edges, tolerance). These
# problems have solutions of high rank, so a small gap on a large graph needs many columns.
TOLERANCES = (100_000, OPTIMAL_GAP), (1_000_000, 1e-3), (inf, 1e-2)


def solve(problem: Problem, **options: Unpack[Options]) -> Solution:
    """Solve a semidefinite program, and prove a bound on its optimum.

    Args:
        problem: What `Problem.from_matrix`, `from_networkx`, `from_cost` or `read_sdpa` returns.
        **options: The common options. The default `tol` is 1e-6 if the blocks are larger than 1×1,
            or if there are at most 100,000 edges. Otherwise it is 1e-3 on up to a million edges,
            and 1e-2 beyond.

    Returns:
        A thin factor Y of the solution X = Y Yᵀ, its value, and the bound with its certificate.

    Example:
        >>> solution = solve(Problem.from_matrix([[0, 1], [1, 0]]))
        >>> round(solution.value, 4), solution.rank
        (-2.0, 1)
    """
    with open_run(**options) as run:
        with run.comm.together():
            if not isinstance(problem, Problem):
                raise InputError(
                    f"a {type(problem).__name__} is not a Problem. Build one with "
                    "Problem.from_networkx, Problem.from_matrix, Problem.from_cost or read_sdpa."
                )
        if isinstance(run.comm, MPICommunicator):
            problem = DistributedProblem.from_parts(problem, run.comm)
        return relax(problem, run, default_tol(problem), init=run.options.init)


def default_tol(problem: Problem) -> float:
    return OPTIMAL_GAP if problem.d > 1 else tol_by_size(problem.edge_count, TOLERANCES)
