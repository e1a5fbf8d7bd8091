"""Checks cuts, and QUBO and Ising models as cuts."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.check.duality import check_relaxation, dual_bound, saved_relaxation
from graphsync.check.replay import EPS, Replay, require, total

ROOM = 64 * EPS  # the relative rounding error allowed in a sum
PROOFS = "relaxation", "counting", "odd cycles", "exact reductions", "branch and bound"


def check(replay: Replay, given: Any) -> None:
    if replay.task["kind"] == "cut":
        cut(replay, given)
    else:
        qubo(replay, given)


def whole_steps(replay: Replay, weights: Any) -> None:
    """With whole weights, any two values differ by a multiple of their common divisor."""
    if (weights == np.rint(weights)).all():
        replay.step = math.gcd(*map(int, np.unique(weights).tolist())) or 1


def laplacian(W: Any) -> Any:
    W = W - sp.diags_array(W.diagonal())
    return sp.diags_array(W.sum(axis=1)) - W


def cut(replay: Replay, graph: Any) -> None:
    W, side = graph.adjacency, replay.answer(graph.nodes) if replay.has_answer else None
    edges = sp.triu(W, 1, format="coo")
    if side is not None:
        require(np.isin(side, (0, 1)).all(), "the answer is not a cut: it has other labels")
        replay.confirm_value(total(edges.data[side[edges.row] != side[edges.col]]))
    cut_bounds(replay, graph.nodes, W, 0.0)
    cut_steps(replay, edges.row, edges.col, edges.data)


def qubo(replay: Replay, model: Any) -> None:
    """The energy, times `sign`, is a constant plus a cut of a graph with one more node."""
    i, j, c, n = model.i, model.j, model.coefficients, len(model.nodes)
    replay.sign = sign = 1 if replay.task["maximize"] else -1
    v, pair = replay.answer(model.nodes), i != j
    require(np.isin(v, (-1, 1) if model.spin else (0, 1)).all(), "a variable has no allowed value")
    terms = np.append(c * v[i] * np.where(pair, v[j], 1), model.offset)
    replay.confirm_value(total(terms), EPS * total(abs(terms)))
    anchor = np.full(len(c), n)
    if model.spin:
        w, ends, constant = -2 * c, (i, np.where(pair, j, n)), total(np.append(c, model.offset))
    else:
        w, constant = np.r_[-c * pair, c, c] / 2, model.offset
        ends = np.r_[i, i, j], np.r_[j, anchor, anchor]
    half = sp.csr_array((sign * w, ends), (n + 1, n + 1))
    cut_bounds(replay, [*model.nodes, replay.saved["nodes"][-1]], half + half.T, sign * constant)
    whole_steps(replay, c)
    if model.spin and replay.step:
        cut_steps(replay, *ends, w)


def cut_steps(replay: Replay, i: Any, j: Any, weights: Any) -> None:
    """A cut is a sum of degrees less twice some edges, so it is even if all degrees are."""
    whole_steps(replay, weights)
    if not (np.bincount(np.r_[i, j], np.tile(weights / (replay.step or 1) % 2, 2)) % 2).any():
        replay.step *= 2


def cut_bounds(replay: Replay, nodes: Any, W: Any, constant: float) -> None:
    """For the values sign·(constant + the weight of a cut of W)."""
    sign, n, weights = replay.sign, len(nodes), sp.triu(W, 1).data
    last = sp.diags_array(constant * (np.arange(n) == n - 1), shape=(n, n))
    replay.scale = abs(constant) + total(abs(weights))
    check_relaxation(replay, sign * (laplacian(W) / 4 + last), *saved_relaxation(replay, nodes))
    rounding = ROOM * (abs(constant) + total(abs(weights)))
    if replay.proof == "counting":
        bound = constant + total(weights[weights > 0])
        replay.confirm_bound("counting", sign * bound, rounding, "adding the positive weights")
    if replay.proof == "odd cycles":
        starts, walk, signs, multipliers, dual = (
            replay.evidence(name)
            for name in ("cycle_starts", "cycle_nodes", "cycle_signs", "multipliers", "dual")
        )
        lengths, onward = np.diff(starts), np.arange(1, len(walk) + 1)
        onward[starts[1:] - 1], cycle = starts[:-1], np.repeat(np.arange(len(lengths)), lengths)
        odd = np.bincount(cycle, signs < 0, len(lengths))
        sound = starts[0] == 0 and starts[-1] == len(walk) and (lengths > 0).all()
        sound = sound and (abs(signs) == 1).all() and (odd % 2 == 1).all()
        require(sound and (multipliers >= 0).all(), "a cycle's inequality is not valid")
        # A cut crosses a cycle evenly often, so Σ sign·[the step is cut] ≥ 1 − odd.
        steps = sp.csr_array((multipliers[cycle] * signs, (walk, walk[onward])), (n, n))
        require(not steps.diagonal().any(), "a cycle steps from a node to itself")
        order = replay.order("nodes", nodes)
        C = laplacian(W + (steps + steps.T)[order][:, order]) / 4
        by_factor = not float(replay.saved["answer_failure_probability"])
        bound, more, how = dual_bound(C, dual.reshape(n, 1, 1)[order], 1, can_factor=by_factor)
        bound += constant + total(multipliers * (odd - 1))
        rounding += more + ROOM * total(multipliers * lengths)
        replay.confirm_bound("odd cycles", sign * bound, rounding, f"{len(odd):,} cycles and {how}")
