"""Judging a factor or a vector of signs against a `Problem`."""

from typing import Any, Unpack

import numpy as np

from graphsync.errors import InputError
from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.semidefinite.solve import default_tol
from graphsync.relaxation.problem import LinearProblem, Problem
from graphsync.relaxation.relax import relax
from graphsync.relaxation.warm_start import checked_factor, in_cost_order
from graphsync.results.partition import as_labels, check_two_sides, common_step
from graphsync.results.solution import OPTIMAL_GAP
from graphsync.results.verdict import Bound, Goal, Verdict
from graphsync.runtime.arrays import Array
from graphsync.runtime.options import Options
from graphsync.runtime.run import Run, open_run
from graphsync.sdp import manifold

FEASIBLE = 1e-5  # how far a factor's entries may be from the manifold: float32, or six digits


def verify_relaxation(
    problem: Problem, candidate: Any, default: float | None, **options: Unpack[Options]
) -> Verdict:
    """The verdict on a factor, or on a bipartition as signs. `default` stands in for `tol`."""
    with open_run(**options) as run:
        tol, step = default or default_tol(problem), 0.0
        labels = as_labels(candidate, problem.nodes) if problem.d == 1 else None
        if labels is None:
            init = as_factor(candidate, problem)
            value = value_of(problem, init, run)
            if tol == OPTIMAL_GAP:  # the bound's own slack must not hide an optimum
                tol /= 10
        else:
            check_two_sides(labels)
            init, (value, step) = run.options.init, value_of_signs(problem, 1 - 2.0 * labels, run)
        solution = relax(problem, run, tol, init=init)
        goal = Goal(problem.maximize, run.options.tol, step, 0.0 if step else solution.noise)
        return goal.judge(value, Bound.of(solution), solution)


def value_of_signs(problem: Problem, signs: Array, run: Run) -> tuple[float, float]:
    """(the value, a step by whose multiples the values of all signs differ, or else zero)."""
    if not isinstance(problem, LinearProblem) or problem.u is not None or problem.embedding:
        return value_of(problem, signs[:, None], run), 0.0
    matrix, signs = problem.layout.matrix, signs[problem.layout.order]
    entries = problem.layout.unit * matrix.blocks.ravel()
    terms = entries * signs[matrix.rows] * signs[matrix.indices[: len(entries)]]
    return exact_sum(np.append(terms, problem.diagonal)), common_step(4 * entries)


def as_factor(candidate: Any, problem: Problem) -> Array:
    candidate = getattr(candidate, "relaxation", candidate)
    rows = int(problem.node_rows.sum())
    factor = checked_factor(getattr(candidate, "factor", candidate), "the candidate", rows)
    nodes = list(getattr(candidate, "nodes", problem.nodes))
    if nodes != list(problem.nodes) and set(nodes) == set(problem.nodes):
        index = {node: k for k, node in enumerate(nodes)}
        slices = factor.reshape(len(nodes), -1)[[index[node] for node in problem.nodes]]
        return slices.reshape(factor.shape)
    return factor


def value_of(problem: Problem, factor: Array, run: Run) -> float:
    """The value of a factor, which must be feasible."""
    if not len(factor):
        return 0.0
    rows, d = problem.inner_factor(factor), problem.d
    rows = np.pad(rows, [(0, 0), (0, max(d - rows.shape[1], 0))])
    real = problem.inner_factor(run.rng.standard_normal((len(factor), 2))).any(axis=1)
    miss = np.abs(manifold.as_factor(rows, d) - rows).max(axis=1) * real
    if miss.max() > FEASIBLE:
        node = problem.nodes[int(miss.argmax()) // d]
        raise InputError(
            f"the candidate is not feasible: its rows for node {node!r} miss the fixed diagonal "
            f"block by {miss.max():.2g}. Orthonormalise each node's rows."
        )
    cost = problem.build_cost(run.comm, run.pool)
    point = cost.at(in_cost_order(rows, cost, rows.shape[1]))
    return cost.unit * point.value + 0.0
