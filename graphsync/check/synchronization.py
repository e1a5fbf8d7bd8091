"""Checks synchronization."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.check.duality import block_diagonal, check_relaxation, saved_relaxation
from graphsync.check.replay import EPS, Replay, require, total

ROOM = 64 * EPS  # the relative rounding error allowed in a sum
PROOFS = "relaxation", "sum of squares"


def confirm_value(replay: Replay, value: float, rounding: float) -> None:
    replay.confirm_value(value, 1e-9 * value + rounding)


def check(replay: Replay, edges: Any) -> None:
    replay.sign, m, group = -1, len(edges.nodes), replay.task["group"]
    u, v, H, w, epsilon = edges.source, edges.target, edges.H, edges.weight, replay.task["epsilon"]
    d = H.shape[1]
    Q = replay.answer(edges.nodes).reshape(m, d, d)
    feasible = np.allclose(Q @ Q.conj().transpose(0, 2, 1), np.eye(d), rtol=0, atol=1e-9)
    feasible &= group != "SO" or (np.linalg.det(Q) > 0).all()
    feasible &= group != "permutation" or np.isin(Q, (0, 1)).all()
    require(feasible and (group == "phase" or np.isrealobj(Q)), "an element is not in the group")
    squares = (abs(H @ Q[v] - Q[u]) ** 2).sum(axis=(1, 2))
    rounding = (w * ROOM * (np.sqrt(squares) + ROOM)).sum()
    if replay.task.get("loss") == "geman-mcclure":
        c = replay.task.get("scale") or epsilon  # a graph with no nodes has no scale
        return confirm_value(replay, total(w * c**2 * squares / (c**2 + squares)), rounding)
    if epsilon is not None:
        losses = squares / (np.sqrt(squares + epsilon**2) + epsilon)
        return confirm_value(replay, total(w * losses), rounding / epsilon)
    confirm_value(replay, total(w * squares), rounding)
    # At rank d, ‖H − X_uv‖² = ‖H‖² + d − 2⟨H, X_uv⟩. Each end takes half of the constant.
    # A loop's terms would cancel on the diagonal, so they are stated by E = H − I.
    loop = u == v
    E, loop_weight, w = H[loop] - np.eye(d), w[loop, None, None], w * ~loop
    twice = (E + E.transpose(0, 2, 1)).real
    own = np.einsum("eaa->e", twice)[:, None, None] / d * np.eye(d) - twice
    own += (abs(E) ** 2).sum(axis=(1, 2))[:, None, None] / d * np.eye(d)
    half = w * ((abs(H) ** 2).sum(axis=(1, 2)) + d) / (2 * d)
    constant = (np.bincount(u, half, m) + np.bincount(v, half, m))[:, None, None] * np.eye(d)
    np.add.at(constant, u[loop], loop_weight * own)
    dual, Y = saved_relaxation(replay, edges.nodes)
    if group == "phase":  # a complex number acts as a 2×2 matrix, and a complex row as two real
        H = (H.real * np.eye(2) + H.imag * np.array([[0, -1], [1, 0]])) / 2
        constant, dual, d = constant * np.eye(2) / 2, dual.real * np.eye(2) / 2, 2
        Y = np.hstack([Y.real, -Y.imag, Y.imag, Y.real]).reshape(2 * m, -1)
    rows, columns = np.broadcast_arrays(*(d * end[:, None, None] for end in (u, v)), H)[:2]
    ends = (rows + np.arange(d)[:, None]).ravel(), (columns + np.arange(d)).ravel()
    upper = sp.csr_array(((w[:, None, None] * H).ravel(), ends), (m * d, m * d))
    C = block_diagonal(constant) - upper - upper.T
    replay.scale = total(abs(C.data))
    replay.fits_exactly = bool((squares[edges.weight > 0] <= 2e-10 * d).all())
    check_relaxation(replay, C, dual, Y)
    if replay.proof == "sum of squares":
        replay.confirm_bound("sum of squares", 0, 0, "the form of the cost")
