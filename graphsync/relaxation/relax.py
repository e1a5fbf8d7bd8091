"""Solving a `Problem`. Every relaxation in the package enters the staircase here.

`relax` builds the cost, chooses a start, runs the staircase, and translates its outcome back to the
user's terms. For a linear cost it also accounts for the rounding in the cost matrix itself, and
continues in twice the precision if that rounding is what keeps the gap open.
"""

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
from graphsync.runtime.communicator import Communicator
from graphsync.runtime.run import Run
from graphsync.sdp import manifold
from graphsync.sdp.costs.sharp import SharpCost
from graphsync.sdp.costs.sparse import SparseCost
from graphsync.sdp.staircase import Outcome, staircase

# The memory of a solve. Each entry of the factor is held in float64 and in float32, and each row
# has about twenty more numbers in other vectors.
BYTES_PER_ENTRY = 12
BYTES_PER_ROW = 160
# Twice the precision helps only if the terms of the cost cancel, so that the value is under this
# fraction of `cost.trace`, the sum of the weighted degrees.
SMALL_VALUE = 1e-2
# Even a tiny problem may use this many columns, since the kernels are made for such widths.
ALWAYS_ALLOWED_COLUMNS = 8


def relax(
    problem: Problem, run: Run, tol: float, *, init: Any = None, time_fraction: float = 1
) -> Solution:
    """Solve the semidefinite program, and prove a bound on its optimum if its cost is convex.

    Args:
        problem: The program.
        run: The options, clock and threads of the solving call.
        tol: The relative gap to reach, unless the user has given one.
        init: An earlier result or a factor to start from. With None the start is random.
        time_fraction: The share of the remaining time that the solve may take.
    """
    d = problem.d
    rows = d * len(problem.nodes)
    tol = run.options.tol or tol
    if run.options.max_rank is not None and run.options.max_rank < d:
        raise InputError(
            f"max_rank={run.options.max_rank} is out of range: blocks of size {d} need a rank of "
            f"at least {d}. Raise it, or leave it out."
        )
    if not run.comm.allreduce(rows):
        return _empty_solution(problem)

    with run.clock.until(run.clock.after(time_fraction)):
        cost = problem.build_cost(run.comm, run.pool)
        if isinstance(problem, LinearProblem) and isinstance(cost, SparseCost):
            cost.row_errors = _input_error_bounds(problem, cost)
        max_columns = int(run.options.max_rank or max(cost.nodes * d, ALWAYS_ALLOWED_COLUMNS))
        wanted = cost.columns(tol, run.clock.remaining()) if run.options.method == "auto" else d + 1
        columns = min(wanted, max_columns)
        if init is None:
            _check_memory(rows, columns, d, run.comm)
        # The first factor is not kept in a variable, so that its memory is freed as soon as the
        # staircase replaces it.
        outcome = staircase(
            cost,
            first_factor(problem, cost, columns, max_columns, run, init),
            tol,
            max_columns,
            run,
        )
        continued = None
        if isinstance(problem, LinearProblem):
            continued = _continue_in_twice_the_precision(problem, outcome, max_columns)

    solution = as_solution(continued or outcome, problem.nodes)
    # A `SharpCost` includes the diagonal blocks of C, but the ordinary cost leaves them out.
    if isinstance(problem, LinearProblem) and continued is None:
        solution = _with_diagonal_blocks(solution, problem, run.comm)
    return _in_users_variables(solution, problem, tol, run.comm)


def _empty_solution(problem: Problem) -> Solution:
    d = problem.d
    certificate = Certificate("factorization", 0.0, np.zeros((0, d, d)))
    return Solution(
        factor=np.zeros((0, d)),
        nodes=problem.nodes,
        value=0.0,
        bound=0.0,
        gap=0.0,
        rank=0,
        status="converged",
        certificate=certificate,
        history=(),
        seconds=0.0,
    )


def _with_diagonal_blocks(
    solution: Solution, problem: LinearProblem, comm: Communicator
) -> Solution:
    """Add C's diagonal blocks, which the solver leaves out, to the dual, and recompute the bound.

    The bound is then the trace of the very dual that is returned. `_input_error_bounds` has allowed
    for the rounding of the addition.
    """
    dual = np.asarray(solution.certificate.dual) + problem.diagonal
    bound = exact_trace(dual, comm, toward=1 if problem.maximize else -1) + 0.0
    # `as_solution` sets the gap to zero if the value is zero up to rounding. That gap is kept.
    gap = solution.gap
    if gap:
        gap = relative_gap(solution.value, bound, solution.noise)
    certificate = replace(solution.certificate, dual=dual)
    return replace(solution, bound=bound, gap=gap, certificate=certificate)


def _in_users_variables(
    solution: Solution, problem: Problem, tol: float, comm: Communicator
) -> Solution:
    """Undo the problem's change of variable, if it has one."""
    if problem.embedding is None:
        return solution
    dual = problem.embedding.outer_dual(np.asarray(solution.certificate.dual))
    factor = problem.outer_factor(solution.factor)
    largest_block = int(comm.allreduce_max(problem.node_rows.max(initial=0)))
    rank = numerical_rank(factor, largest_block, max(solution.gap or 0, tol), comm)
    certificate = replace(solution.certificate, dual=dual)
    return replace(solution, factor=factor, rank=rank, certificate=certificate)


def _input_error_bounds(problem: LinearProblem, cost: SparseCost) -> Array:
    """Bound, for each node, the rounding errors in its rows of C and in its block of the dual.

    Adding the diagonal block to the dual always rounds once. Unless the entries of C are the user's
    own, any of them may also be a rounded product, and a diagonal one may be a rounded sum over its
    row, as in a Laplacian.
    """
    row_lengths = np.diff(cost.matrix.indptr)
    diagonal_sizes = np.einsum("iab->i", np.abs(problem.diagonal)) + problem.cancelled
    diagonal_sizes = diagonal_sizes[cost.order] / abs(cost.unit)
    if problem.exact:
        return EPS * diagonal_sizes * (row_lengths > 0)
    sizes = cost.sizes + diagonal_sizes
    if cost.u is not None:
        sizes += np.abs(cost.u) * cost.comm.allreduce(np.abs(cost.u).sum())
    return EPS * (row_lengths / 2 + cost.d**2 + 4) * sizes


def _continue_in_twice_the_precision(
    problem: LinearProblem, outcome: Outcome, max_columns: int
) -> Outcome | None:
    """Go on in twice the precision of float64, if rounding is what kept the gap above `tol`."""
    point, certifier, status = outcome
    cost = certifier.cost
    run = certifier.run
    if certifier.within_tol(point) or status not in ("converged", "stalled") or run.stopped():
        return None
    if run.comm.distributed or abs(point.value) > SMALL_VALUE * cost.trace:
        return None
    if problem.exact and point.value == 0:
        return None
    remainder = problem.remainder()
    if remainder is None:
        return None

    assert isinstance(cost, SparseCost) and certifier.best is not None
    sharp = SharpCost(
        cost, problem.diagonal, remainder, problem.cancelled, problem.noise, certifier.best.dual
    )
    if not sharp.size.any():  # all terms cancel exactly, so there is nothing to minimise
        return None
    sharp.preconditioner = cost.preconditioner
    Y = point.Y
    if numerical_rank(Y, cost.d, certifier.tol, run.comm) == cost.d < Y.shape[1]:
        Y = manifold.as_factor(manifold.leading_columns(Y, cost.d, run.comm), cost.d)
    return staircase(sharp, Y, certifier.tol, max_columns, run, earlier=certifier)


def _check_memory(rows: int, columns: int, d: int, comm: Communicator) -> None:
    """Refuse a factor that does not fit in memory, and say how many columns would."""
    needed = float(rows) * (BYTES_PER_ENTRY * columns + BYTES_PER_ROW)
    if not comm.allreduce_max(not memory.fits(needed)):
        return
    available = memory.available()
    fitting = int((0.9 * available / max(rows, 1) - BYTES_PER_ROW) / BYTES_PER_ENTRY)
    remedy = f"Give a looser tol, or max_rank={fitting} or lower" if fitting >= d else "Free some"
    raise memory.DoesNotFit(
        f"not enough memory: a factor of {rows:,} rows and {columns} columns needs "
        f"{needed / 1e9:.2f} GB, and {available / 1e9:.2f} GB is available, of which a tenth must "
        f"stay free. {remedy}, or use several machines with MPI."
    )
