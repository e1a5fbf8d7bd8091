"""Checks a synchronization: group elements Q that should satisfy H·Q_v ≈ Q_u on each edge u→v."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.check import lagrangian
from graphsync.check.duality import (
    DENSE_ROWS,
    FEASIBLE,
    block_diagonal,
    relaxation_bound,
    saved_relaxation,
)
from graphsync.check.lagrangian import WIDE, WIDE_EPS
from graphsync.check.noise import LAST_DIGITS, fits_exactly, last_digit
from graphsync.check.replay import EPS, SUM_OF_SQUARES, Array, Refuted, Replay, require, total

PROOFS = "relaxation", SUM_OF_SQUARES
# If the margin of `duality.py` is a larger fraction of the bound, `lagrangian.py` is tried too.
SMALL_MARGIN = 1e-9


def check(replay: Replay, edges: Any) -> None:
    """`edges` has `nodes`, and the arrays `source`, `target`, `H` and `weight`."""
    replay.sign = -1
    d = edges.H.shape[1]
    dtype = complex if replay.task["group"] == "phase" else float
    loss = _loss(replay.task)
    Q = replay.by_node(replay.numbers("answer", dtype=dtype), "answer_nodes", edges.nodes)
    Q = Q.reshape(len(edges.nodes), d, d)
    _require_in_group(Q, replay.task["group"])
    Q = _nearest_orthogonal(Q)
    misses = edges.H @ Q[edges.target] - Q[edges.source]
    residuals = np.sqrt((abs(misses) ** 2).sum(axis=(1, 2)))
    sizes = np.sqrt((abs(edges.H) ** 2).sum(axis=(1, 2)) + d)

    def cost(lengths: Array) -> float:
        return float((edges.weight * loss(lengths**2)).sum())

    value = cost(residuals)
    error = cost(residuals + 4 * d * WIDE_EPS * sizes) - value + 4 * EPS * value
    slack = cost(residuals + LAST_DIGITS * sizes) - value + FEASIBLE * value
    replay.confirm_value(value, error, slack)
    if replay.task["epsilon"] is None:  # the robust losses have no bound
        digit = last_digit(np.r_[edges.H.real, edges.H.imag])
        replay.fits_exactly = fits_exactly(
            residuals, sizes, LAST_DIGITS * sizes, edges.weight, digit
        )
        replay.scale = total(edges.weight * sizes**2)
        replay.is_sum_of_squares = True
        _check_relaxation(replay, edges, dtype)


def _require_in_group(Q: Array, group: str) -> None:
    errors = abs(Q @ Q.conj().transpose(0, 2, 1) - np.eye(Q.shape[1]))
    require(errors.max(initial=0) <= FEASIBLE, "an element of the answer is not orthogonal")
    if group == "SO":
        require((np.linalg.det(Q) > 0).all(), "an element of the answer is a reflection")
    if group == "permutation":
        require(np.isin(Q, (0, 1)).all(), "an element of the answer is not a permutation")


def _nearest_orthogonal(Q: Array) -> Array:
    """The elements that Q stands for, in extended precision, by one Newton-Schulz step.

    Q is orthogonal only to its last digits. With very little noise, that can take its cost under
    the optimum.
    """
    Q = Q.astype(np.result_type(Q, WIDE))
    return Q - (Q @ Q.conj().transpose(0, 2, 1) - np.eye(Q.shape[1])) @ Q / 2


def _loss(task: dict[str, Any]) -> Callable[[Array], Array]:
    """The cost of an edge as a function of its squared residual."""
    epsilon = task["epsilon"]
    # Format version 2 names no loss.
    name = task.get("loss", "squared" if epsilon is None else "pseudo-huber")
    if name == "squared" and epsilon is None:
        return lambda squares: squares
    if name == "pseudo-huber" and epsilon is not None and epsilon > 0:
        return lambda squares: squares / (np.sqrt(squares + epsilon**2) + epsilon)
    if name == "geman-mcclure" and epsilon is not None:
        c = task.get("scale") or epsilon  # a graph with no nodes has no scale
        return lambda squares: c**2 * squares / (c**2 + squares)
    raise Refuted(f"there is no loss {name!r} with epsilon={epsilon!r}")


def _check_relaxation(replay: Replay, edges: Any, dtype: type) -> None:
    """For orthogonal elements, ‖H·Q_v − Q_u‖² = ‖H‖² + d − 2⟨H, X_uv⟩, where X_uv = Q_u·Q_vᵀ."""
    u, v, H, weight = edges.source, edges.target, edges.H, edges.weight
    dual, Y = saved_relaxation(replay, edges.nodes, dtype)
    m = len(edges.nodes)
    if replay.task["group"] == "phase":
        # A complex number acts as a 2×2 matrix, whose squared norm is twice its own.
        H = H.real * np.eye(2) + H.imag * np.array([[0, -1], [1, 0]])
        weight = weight / 2
        dual = dual.real * np.eye(2) / 2
        Y = np.hstack([Y.real, -Y.imag, Y.imag, Y.real]).reshape(2 * m, -1)
    d = H.shape[1]

    # With J the matrix of the residuals, C is JᵀWJ but for its diagonal blocks. An edge gives
    # each of its ends half of its constant term, as a multiple of the identity.
    H = H.astype(WIDE)
    identities = np.broadcast_to(np.eye(d), H.shape)
    half = ((H**2).sum(axis=(1, 2)) + d)[:, None, None] / (2 * d) * identities
    at_source = half - identities
    at_target = half - H.transpose(0, 2, 1) @ H
    # For a self-loop those two nearly cancel, so their sum is computed from E = H − I instead.
    is_loop = u == v
    E = H[is_loop] - np.eye(d)
    at_source[is_loop] = -_traceless(E + E.transpose(0, 2, 1))
    at_target[is_loop] = -_traceless(E.transpose(0, 2, 1) @ E)
    difference = np.zeros((m, d, d), WIDE)  # C − JᵀWJ
    np.add.at(difference, u, weight[:, None, None] * at_source)
    np.add.at(difference, v, weight[:, None, None] * at_target)
    weights = np.repeat(weight[:, None], d, axis=1)
    terms = lagrangian.Terms(u, v, identities, H, weights, errors=np.zeros(weights.shape))
    J = lagrangian.residual_matrix(terms, m)
    C = J.T @ sp.diags_array(terms.weights.ravel()) @ J + block_diagonal(difference)
    bound, margin, how = relaxation_bound(replay, sp.csr_array(C, dtype=float), dual, Y)
    # Terms may cancel in C, and their rounding errors do not.
    margin += (d + np.bincount(np.r_[u, v, 0]).max()) * WIDE_EPS * replay.scale

    can_factor = m * d <= DENSE_ROWS or str(replay.saved["certificate_method"]) == "factorization"
    if m and can_factor and margin > SMALL_MARGIN * abs(bound):
        found = lagrangian.minimum(terms, dual - difference, enough=bound)
        if found is not None:
            # The claim need equal the dual's trace only to within the plain margin, since saving a
            # complex dual rounds it. The Lagrangian's finer margin is measured from the claim.
            replay.require_equal("bound", "the bound of the relaxation's dual", bound, margin)
            proven = max(bound - margin, found.lower)
            bound = float(replay.claim("bound"))
            margin = max(bound - proven, 0) + EPS * abs(bound)
    replay.confirm_bound("relaxation", bound, margin, how)


def _traceless(blocks: Array) -> Array:
    """Each block, less the multiple of the identity that has the same trace."""
    d = blocks.shape[1]
    return blocks - np.einsum("eaa->e", blocks)[:, None, None] / d * np.eye(d)
