"""Checks the solution of a plain semidefinite program, as `solve` returns it."""

from typing import Any

import numpy as np

from graphsync.check.duality import FEASIBLE, check_relaxation, require_feasible, saved_relaxation
from graphsync.check.replay import Replay, require, total

PROOFS = ("relaxation",)


def check(replay: Replay, problem: Any) -> None:
    if not hasattr(problem, "C"):
        _check_own_cost(replay, problem)
        return
    replay.sign = 1 if problem.maximize else -1
    replay.scale = total(abs(problem.C.data))
    if problem.embedding is None:
        check_relaxation(replay, problem.C, *saved_relaxation(replay, problem.nodes))
        return
    # Complex costs, unequal blocks and given diagonal blocks are solved by a change of variable
    # X = T X′ Tᴴ. The matrix C is that of X′, whose dual blocks are Tᴴ·dual·T.
    order = replay.order("nodes", problem.nodes)
    require(len(replay.saved["dual"]) == len(order), "the dual lacks a block for some node")
    dual = []
    for T, position in zip(problem.embedding.T, order):
        block = replay.saved["dual"][position]
        dual.append((T[: len(block)].conj().T @ block @ T[: len(block)]).real)
    dtype = complex if problem.embedding.is_complex else float
    Y = problem.embedding.inner_factor(replay.numbers("factor", dtype=dtype))
    # Rows that only pad a block are zero in C and in Y. Columns of their own make Y feasible.
    is_padding = ~problem.embedding.T.any(axis=1)
    padding = np.eye(problem.d) * is_padding[:, :, None]
    Y = np.hstack([Y, padding.reshape(len(Y), problem.d)])
    check_relaxation(replay, problem.C, np.array(dual), Y)


def _check_own_cost(replay: Replay, problem: Any) -> None:
    """A cost from `Problem.from_cost` has no matrix, so only its value can be recomputed."""
    _, Y = saved_relaxation(replay, problem.nodes)
    require_feasible(Y, problem.d)
    value = float(problem.cost.value(Y))
    replay.require_equal("value", "the value", value, FEASIBLE * abs(value))
    replay.check.confirmed.append(f"the factor is feasible, and its value is {value:.12g}")
    replay.leave_open("relaxation", "the checker has no proof for a cost of the user's own")
