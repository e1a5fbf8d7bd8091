"""`solve`: the plain semidefinite program, on one process or across MPI ranks."""

from typing import Unpack

from graphsync.distributed.problem import DistributedProblem
from graphsync.errors import InputError
from graphsync.relaxation.problem import Problem
from graphsync.relaxation.relax import relax
from graphsync.results.solution import Solution
from graphsync.runtime.mpi import MPICommunicator
from graphsync.runtime.options import Options
from graphsync.runtime.run import open_run


def solve(problem: Problem, **options: Unpack[Options]) -> Solution:
    """Solve the semidefinite program, and prove a bound on its optimum.

    The default `tol` is 1e-6 on up to 100,000 edges and for blocks larger than 1×1; otherwise it
    is 1e-3 on up to a million edges, and 1e-2 beyond.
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
    edges = problem.edge_count
    return 1e-6 if problem.d > 1 or edges <= 100_000 else 1e-3 if edges <= 1_000_000 else 1e-2
