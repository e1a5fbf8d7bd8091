"""Checks partitions into communities."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.check.duality import dual_bound, saved_relaxation
from graphsync.check.replay import EPS, Replay, require, total

ROOM = 64 * EPS  # the relative rounding error allowed in a sum
PROOFS = "relaxation", "counting", "flows", "branch and cut"


def check(replay: Replay, graph: Any) -> None:
    """Positive and negative weights each have a null model: a fraction, and two degree vectors."""
    task, n, A = replay.task, len(graph.nodes), getattr(graph, "arcs", None)
    directed, g = bool(task.get("directed")) and A is not None, task["resolution"]
    A = sp.csr_array(A if directed else graph.adjacency, copy=True)
    A.data /= abs(A.data).max(initial=0) or 1
    A = A if directed else A + sp.diags_array(A.diagonal(), shape=A.shape)
    A = sp.csr_array(A / (total(abs(A.data)) or 1))
    (f, s, t), (f_minus, s_minus, t_minus) = (
        (total(B.data), B.sum(axis=1) / (B.sum() or 1), B.sum(axis=0) / (B.sum() or 1))
        for B in (A.maximum(0), (-A).maximum(0))
    )
    labels, edges, rounding = replay.answer(graph.nodes), A.tocoo(), ROOM * (1 + g) * n**0.5
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    allowed = (task.get("min_groups") or 0) <= len(sizes) <= (task["k"] or n)
    require(allowed and sizes.max(initial=0) <= (task.get("max_size") or n), "a limit is broken")
    expected = f * np.bincount(labels, s) @ np.bincount(labels, t)
    expected -= f_minus * np.bincount(labels, s_minus) @ np.bincount(labels, t_minus)
    replay.confirm_value(
        total(edges.data[labels[edges.row] == labels[edges.col]]) - g * expected, rounding
    )
    replay.scale = 1 + g
    value, bound = replay.claim("answer_value"), replay.claim("answer_bound")
    if max(abs(value), abs(bound)) <= 1e-15 * (2 + 4 * g):  # no gap is relative to zero
        replay.absolute = 1e-15 * (2 + 4 * g)
    # At the corners of a simplex, c groups have [same group] = 1/c + (1 − 1/c)·Xᵢⱼ.
    c, B = max(min(task["k"] or n, n), 1), ((A + A.T) / 2).tocoo()
    constant = (f - f_minus - g * f) / c + g * f_minus + g * f * abs(s - t).sum() ** 2 / 8
    constant = (f - f_minus) * (1 - g) if c == 1 else constant
    U = np.sqrt((1 - 1 / c) * g * f) * (s + t)[:, None] / 2
    C = (1 - 1 / c) * B + sp.diags_array(np.full(n, constant) / n, shape=B.shape)
    modularity_relaxation(replay, C.tocsr(), U, *saved_relaxation(replay, graph.nodes), rounding)
    if replay.proof == "counting":
        i, j = B.row, B.col
        gains = np.maximum(B.data - g * f * (s[i] * t[j] + s[j] * t[i]) / 2, 0)[i != j]
        bound = total(gains) + total(B.diagonal() - g * f * s * t) + g * f_minus
        bound = bound if directed else min(bound, f * (1 - g / c) + g * f_minus)
        replay.confirm_bound(
            "counting", constant if c == 1 else bound, rounding, "taking every gain"
        )


def modularity_relaxation(replay: Replay, C: Any, U: Any, dual: Any, Y: Any, room: float) -> None:
    """The bound on ⟨C − UUᵀ, X⟩. Its terms may cancel, so `room` for rounding is absolute."""
    value = float(np.vdot(Y, C @ Y - U @ (U.T @ Y)))
    replay.require_equal("value", "the relaxation's value", value, room + 1e-9 * abs(value))
    bound, more, how = total(dual), 0.0, "diagonal dominance"
    needed = abs(C).sum(axis=1) - abs(C.diagonal()) + C.diagonal()
    if not total(np.maximum(needed - dual.ravel(), 0)) <= room:
        bound, more, how = dual_bound(C, dual, 1, U=U)
    replay.confirm_bound("relaxation", bound, 2 * room + more, how)
