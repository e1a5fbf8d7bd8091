"""Judging an answer to a `Problem` that came from elsewhere: a factor, or a vector of signs."""

from typing import Any, Unpack

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.partitions import as_labels
from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.semidefinite.solve import default_tol
from graphsync.relaxation.problem import LinearProblem, Problem
from graphsync.relaxation.relax import relax
from graphsync.relaxation.warm_start import factor_in_node_order, in_cost_order
from graphsync.results.partition import check_two_sides, common_step
from graphsync.results.solution import OPTIMAL_GAP
from graphsync.results.verdict import Bound, Goal, Verdict
from graphsync.runtime.arrays import Array
from graphsync.runtime.options import Options
from graphsync.runtime.run import Run, open_run
from graphsync.sdp import manifold

# How far a factor's entries may be from feasible ones. It admits float32, and six written digits.
FEASIBILITY_TOLERANCE = 1e-5


def verify_relaxation(
    problem: Problem, candidate: Any, tol: float | None, /, **options: Unpack[Options]
) -> Verdict:
    """Return the verdict on a factor or, for d = 1, on a bipartition that stands for signs.

    `tol` replaces the default tolerance of `solve`, if it is not None.
    """
    with open_run(**options) as run:
        tol = tol or default_tol(problem)
        labels = as_labels(candidate, problem.nodes) if problem.d == 1 else None
        if labels is None:
            init = factor_in_node_order(candidate, problem, "the candidate")
            value = _value_of_factor(problem, init, run)
            step = 0.0
            if tol == OPTIMAL_GAP:
                # A bound that is only accurate to OPTIMAL_GAP could fail to show that an optimal
                # candidate is within OPTIMAL_GAP of it.
                tol /= 10
        else:
            check_two_sides(labels)
            init = run.options.init
            value, step = _value_of_signs(problem, 1 - 2.0 * labels, run)
        solution = relax(problem, run, tol, init=init)
        noise = 0.0 if step else solution.noise
        goal = Goal(problem.maximize, run.options.tol, step, noise)
        return goal.judge(value, Bound.of(solution), solution)


def _value_of_signs(problem: Problem, signs: Array, run: Run) -> tuple[float, float]:
    """Return the value of a vector of signs, and the step between the possible values.

    The values of any two such vectors differ by a multiple of the step. It is 0 if none is known.
    """
    if not isinstance(problem, LinearProblem) or problem.u is not None or problem.embedding:
        return _value_of_factor(problem, signs[:, None], run), 0.0
    matrix = problem.layout.matrix
    signs = signs[problem.layout.order]
    entries = problem.layout.unit * matrix.blocks.ravel()
    terms = entries * signs[matrix.rows] * signs[matrix.indices[: len(entries)]]
    # The pair i, j contributes 2Cᵢⱼsᵢsⱼ, which changes by 4Cᵢⱼ when sᵢsⱼ changes sign.
    return exact_sum(np.append(terms, problem.diagonal)), common_step(4 * entries)


def _value_of_factor(problem: Problem, factor: Array, run: Run) -> float:
    """Return the value of a factor, or refuse it if it is not feasible."""
    if not len(factor):
        return 0.0
    d = problem.d
    rows = problem.inner_factor(factor)
    rows = np.pad(rows, [(0, 0), (0, max(d - rows.shape[1], 0))])
    # The rows that only pad a smaller block are not checked. They are zero for every factor, so
    # converting a random factor shows which they are.
    is_used = problem.inner_factor(run.rng.standard_normal((len(factor), 2))).any(axis=1)
    errors = np.abs(manifold.as_factor(rows, d) - rows).max(axis=1) * is_used
    if errors.max() > FEASIBILITY_TOLERANCE:
        node = problem.nodes[int(errors.argmax()) // d]
        raise InputError(
            f"the candidate is not feasible: its rows for node {node!r} miss the fixed diagonal "
            f"block by {errors.max():.2g}. Orthonormalise each node's rows."
        )
    cost = problem.build_cost(run.comm, run.pool)
    point = cost.at(in_cost_order(rows, cost, rows.shape[1]))
    return cost.unit * point.value + 0.0
