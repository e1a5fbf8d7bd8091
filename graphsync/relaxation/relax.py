"""Solving a `Problem`: the one way from any problem into the staircase."""

from dataclasses import replace
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.relaxation.problem import LinearProblem, Problem, exact_trace
from graphsync.relaxation.to_solution import as_solution, numerical_rank
from graphsync.relaxation.warm_start import first_factor
from graphsync.results.solution import Certificate, Solution, relative_gap
from graphsync.runtime import memory
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run
from graphsync.sdp import manifold
from graphsync.sdp.costs.sharp import SharpCost
from graphsync.sdp.costs.sparse import SparseCost
from graphsync.sdp.manifold import leading_columns
from graphsync.sdp.staircase import Outcome, staircase

# A factor in float64 and in float32, and about twenty columns' worth of other vectors.
BYTES_PER_ENTRY, BYTES_PER_ROW = 12, 160
SMALL = 1e-2  # of the entries' sum: a larger value gains nothing from more precise sums


def relax(
    problem: Problem, run: Run, tol: float, *, init: Any = None, time_fraction: float = 1
) -> Solution:
    """Solve from `init`, in that fraction of the time left. `tol` is the default."""
    d, n, tol = problem.d, problem.d * len(problem.nodes), run.options.tol or tol
    if run.options.max_rank is not None and run.options.max_rank < d:
        raise InputError(
            f"max_rank={run.options.max_rank} is out of range: blocks of size {d} need a rank of "
            f"at least {d}. Raise it, or leave it out."
        )
    if not run.comm.allreduce(n):
        nothing = Certificate("factorization", 0.0, np.zeros((0, d, d)))
        return Solution(
            np.zeros((0, d)), problem.nodes, 0.0, 0.0, 0.0, 0, "converged", nothing, (), 0.0
        )
    with run.clock.until(run.clock.after(time_fraction)):
        cost = problem.build_cost(run.comm, run.pool)
        if isinstance(problem, LinearProblem) and isinstance(cost, SparseCost):
            cost.doubt = doubt_in(problem, cost)
        most = int(run.options.max_rank or max(cost.nodes * d, 8))
        p = min(
            cost.columns(tol, run.clock.remaining()) if run.options.method == "auto" else d + 1,
            most,
        )
        if init is None:
            check_memory(n, p, d, run)
        outcome = staircase(cost, first_factor(problem, cost, p, most, run, init), tol, most, run)
        sharp = sharpened(problem, outcome, most) if isinstance(problem, LinearProblem) else None
    solution = as_solution(sharp or outcome, problem.nodes)
    blocks = np.asarray(solution.certificate.dual)
    if isinstance(problem, LinearProblem) and not sharp:  # the sharp cost has the diagonal inside
        blocks = blocks + problem.diagonal
        # The cost's `doubt` covers that sum. The bound is read off the dual that the user gets.
        bound = exact_trace(blocks, run.comm, 1 if problem.maximize else -1) + 0.0
        gap = solution.gap and relative_gap(solution.value, bound, solution.noise)
        solution = replace(solution, bound=bound, gap=gap)
    certificate = replace(solution.certificate, dual=problem.outer_dual(blocks))
    factor, rank = problem.outer_factor(solution.factor), solution.rank
    if problem.embedding is not None:
        rank = numerical_rank(
            factor,
            int(run.comm.allreduce_max(problem.node_rows.max(initial=0))),
            max(solution.gap or 0, tol),
            run.comm,
        )
    return replace(solution, factor=factor, rank=rank, certificate=certificate)


def doubt_in(problem: LinearProblem, cost: SparseCost) -> Array:
    """For each node, the most that rounding in its rows of C, and in its dual, can amount to.

    Unless the entries are the user's own, a diagonal one may be a sum over its row, as in a
    Laplacian, and any may be a product. In every case the diagonal is added to the dual.
    """
    row, d = np.diff(cost.matrix.indptr), cost.d
    own = np.einsum("iab->i", np.abs(problem.diagonal)) + problem.cancelled
    own = own[cost.order] / abs(cost.unit)
    if problem.exact:
        return EPS * own * (row > 0)
    size = cost.sizes + own
    if cost.u is not None:
        size += np.abs(cost.u) * cost.comm.allreduce(np.abs(cost.u).sum())
    return EPS * (row / 2 + d * d + 4) * size


def sharpened(problem: LinearProblem, outcome: Outcome, most: int) -> Outcome | None:
    """Go on in twice the precision, if rounding is what kept the proof from `tol`."""
    point, certifier, status = outcome
    cost, run, tol = certifier.cost, certifier.run, certifier.tol
    if certifier.within_tol(point) or status not in ("converged", "stalled") or run.stopped():
        return None
    if run.comm.distributed or abs(point.value) > SMALL * cost.trace:
        return None
    if (problem.exact and point.value == 0) or (remainder := problem.remainder()) is None:
        return None
    assert isinstance(cost, SparseCost) and certifier.best is not None
    parts = problem.diagonal, remainder, problem.cancelled
    sharp = SharpCost(cost, *parts, problem.noise, certifier.best.dual)
    Y = point.Y
    if numerical_rank(Y, cost.d, tol, run.comm) == cost.d < Y.shape[1]:
        Y = manifold.as_factor(leading_columns(Y, cost.d, run.comm), cost.d)
    return staircase(sharp, Y, tol, most, run, earlier=certifier)


def check_memory(n: int, p: int, d: int, run: Run) -> None:
    need = float(n) * (BYTES_PER_ENTRY * p + BYTES_PER_ROW)
    if not run.comm.allreduce_max(not memory.fits(need)):
        return
    room = memory.available()
    columns = int((0.9 * room / max(n, 1) - BYTES_PER_ROW) / BYTES_PER_ENTRY)
    remedy = f"Give a looser tol, or max_rank={columns} or lower" if columns >= d else "Free some"
    raise InputError(
        f"not enough memory: a factor of {n:,} rows and {p} columns needs {need / 1e9:.2f} GB, and "
        f"{room / 1e9:.2f} GB is available, of which a tenth must stay free. {remedy}, or use "
        "several machines with MPI."
    )
