"""The claims about a cut, a QUBO model or an Ising model.

All three are checked as a cut of a graph with a list of weighted edges. A model's graph has one
more node, the anchor, and a variable is cut from the anchor where x = 1 or s = −1.
"""

import math
from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.check.cuts import precision, steps
from graphsync.check.cuts.precision import exact_total
from graphsync.check.cuts.relaxations import Cycles, EdgeList, cycle_bound, laplacian, sum_error
from graphsync.check.duality import relaxation_bound, saved_relaxation
from graphsync.check.replay import Array, Replay, require, total

EXACT_PROOFS = "variable elimination", "exact reductions", "branch and bound"
PROOFS = "relaxation", "counting", "odd cycles", *EXACT_PROOFS


class Problem(NamedTuple):
    """The value of a cut is `replay.sign`·(`constant` + its weight), plus `replay.constant`.

    The edges number the nodes as the saved file does, since its evidence does so too.
    """

    edges: EdgeList
    constant: Fraction


def check(replay: Replay, given: Any) -> None:
    """Check the answer, the relaxation, and the proof of the answer's bound."""
    if replay.task["kind"] == "cut":
        problem = check_cut(replay, given)
    else:
        problem = check_model(replay, given)
    replay.had_relative_rule = int(replay.saved["format_version"]) < 3
    check_saved_relaxation(replay, problem)
    if replay.proof == "counting":
        check_counting(replay, problem)
    elif replay.proof == "odd cycles" and replay.has_evidence:
        check_cycles(replay, problem)
    elif replay.proof in EXACT_PROOFS and replay.has_evidence:
        weight, how = steps.replayed(replay, problem.edges)
        replay.confirm_bound(replay.proof, replay.sign * (problem.constant + weight), 0, how)


def check_cut(replay: Replay, graph: Any) -> Problem:
    """Check the answer to a Max-Cut problem, if the file has one, and state the problem."""
    upper = sp.triu(graph.adjacency, 1, format="coo")
    edges = EdgeList(len(graph.nodes), upper.row, upper.col, upper.data)
    replay.scale = total(abs(edges.weights))
    if replay.has_answer:
        side = replay.answer(graph.nodes)
        require(np.isin(side, (0, 1)).all(), "the answer is not a cut: it has other labels")
        value = cut_weight(edges, side)
        replay.confirm_value(value)
        replay.step, replay.absolute = precision.closed_gap(edges.weights, value, edges)
        replay.require_no_gain(best_flip(edges, side), "flipping one node")
    return Problem(in_saved_order(replay, edges, graph.nodes), Fraction())


def check_model(replay: Replay, model: Any) -> Problem:
    """Check the answer to a QUBO or Ising model, and state the model as a cut."""
    same_kind = model.spin == (replay.task["kind"] == "ising")
    require(same_kind, "one of the proof and the model is about spins, and the other is not")
    same_sense = replay.task["maximize"] or not model.maximize
    require(same_sense, "the proof is about the least energy, and the model asks for the largest")
    sign = replay.sign = 1 if replay.task["maximize"] else -1
    replay.constant = Fraction(model.offset) + Fraction(float(replay.task.get("offset", 0)))
    n = len(model.nodes)
    i = model.i
    j = model.j
    c = model.coefficients
    is_pair = i != j
    anchor = np.full(len(c), n)
    if model.spin:  # with δ for "is cut", sᵢsⱼ = 1 − 2δᵢⱼ
        edges = EdgeList(n + 1, i, np.where(is_pair, j, anchor), -2 * sign * c)
        constant = sign * exact_total(c)
    else:  # xᵢxⱼ = (xᵢ + xⱼ − δᵢⱼ)/2
        edges = EdgeList(
            n + 1,
            np.concatenate([i[is_pair], i[is_pair], j[is_pair], i[~is_pair]]),
            np.concatenate([j[is_pair], anchor[is_pair], anchor[is_pair], anchor[~is_pair]]),
            sign * np.concatenate([-c[is_pair] / 2, c[is_pair] / 2, c[is_pair] / 2, c[~is_pair]]),
        )
        constant = Fraction()
    replay.scale = total(abs(edges.weights)) + abs(float(replay.constant))

    values = replay.answer(model.nodes)
    allowed = (-1, 1) if model.spin else (0, 1)
    require(np.isin(values, allowed).all(), "a variable has a value that is not allowed")
    value = exact_total(c * values[i] * np.where(is_pair, values[j], 1))
    replay.confirm_value(value)
    cut = edges if model.spin else None
    replay.step, replay.absolute = precision.closed_gap(c, sign * value, cut, model.spin)
    side = np.append(values == (-1 if model.spin else 1), False)
    replay.require_no_gain(best_flip(edges, side), "flipping one variable, or all of them,")
    nodes = [*model.nodes, replay.saved["nodes"][-1]]
    return Problem(in_saved_order(replay, edges, nodes), constant)


def cut_weight(edges: EdgeList, side: Array) -> Fraction:
    return exact_total(edges.weights[side[edges.i] != side[edges.j]])


def best_flip(edges: EdgeList, side: Array) -> Fraction:
    """The exact gain of moving the node to the other side that seems to gain the most."""
    if not len(edges.weights):
        return Fraction()
    gains = np.where(side[edges.i] == side[edges.j], edges.weights, -edges.weights)
    node = edges.by_node(gains).argmax()
    return exact_total(gains[(edges.i == node) | (edges.j == node)])


def in_saved_order(replay: Replay, edges: EdgeList, nodes: Sequence[Hashable]) -> EdgeList:
    position = replay.order("nodes", nodes)
    return edges._replace(i=position[edges.i], j=position[edges.j])


def check_saved_relaxation(replay: Replay, problem: Problem) -> None:
    """The relaxation has the constants in its last diagonal entry, and so has its dual."""
    n = problem.edges.n
    dual, Y = saved_relaxation(replay, replay.saved["nodes"])
    margin = sum_error(problem.edges) + math.ulp(float(problem.constant))
    if "evidence_last_dual" in replay.saved:  # without the offset, which may have cost it digits
        dual[-1] = replay.evidence("last_dual")
    elif replay.constant:
        margin += 2 * math.ulp(dual[-1, 0, 0])
        dual[-1] = float(Fraction(dual[-1].item()) - Fraction(replay.constant))
    last = np.where(np.arange(n) == n - 1, float(problem.constant), 0.0)
    C = replay.sign * (laplacian(problem.edges) / 4 + sp.diags_array(last, shape=(n, n)))
    found = relaxation_bound(replay, C, dual, Y)
    replay.confirm_bound("relaxation", found.bound, found.margin + margin, found.how)


def check_counting(replay: Replay, problem: Problem) -> None:
    """No cut weighs more than the positive weights, once those of each pair are added up."""
    n, i, j, weights = problem.edges
    pairs = np.minimum(i, j) * n + np.maximum(i, j)
    _, counts = np.unique(pairs, return_counts=True)
    by_pair = weights[np.argsort(pairs)]
    ends = np.cumsum(counts)
    is_positive = by_pair[ends - 1] > 0
    for k in np.flatnonzero(counts > 1):
        is_positive[k] = total(by_pair[ends[k] - counts[k] : ends[k]]) > 0
    bound = problem.constant + exact_total(by_pair[np.repeat(is_positive, counts)])
    replay.confirm_bound("counting", replay.sign * bound, 0, "adding the positive weights")


def check_cycles(replay: Replay, problem: Problem) -> None:
    starts = replay.evidence("cycle_starts")
    signs = replay.evidence("cycle_signs")
    require(starts[0] == 0 and np.isin(signs, (-1, 1)).all(), "a cycle's inequality is not valid")
    cycles = Cycles(
        np.diff(starts), replay.evidence("cycle_nodes"), signs < 0, replay.evidence("multipliers")
    )
    can_factor = not float(replay.saved["answer_failure_probability"])
    weight, margin, how = cycle_bound(problem.edges, cycles, replay.evidence("dual"), can_factor)
    bound = replay.sign * (problem.constant + Fraction(weight))
    replay.confirm_bound("odd cycles", bound, margin, f"{len(cycles.lengths):,} cycles and {how}")
