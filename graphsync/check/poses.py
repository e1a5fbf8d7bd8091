"""The checker's own statement of the pose cost, and its verification of a dual.

With Zᵢ = [Rᵢ tᵢ]ᵀ, edge e has the residual BᵀZⱼ − AᵀZᵢ, and the cost is trace(ZᵀMZ). The slack
S = M − dual is singular to rounding, so no plain factor can verify it. With one pose of each
component held, the rest Sᵣ is definite, and S ⪰ 0 exactly when ZᵀSZ − GᵀSᵣ⁻¹G ⪰ 0, for G = SZ and
any Z that has the identity at that pose. Residuals are taken in extended precision.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from graphsync.check import inputs
from graphsync.check.definite import factor
from graphsync.check.replay import EPS, Replay, require, total

PROOFS = "relaxation", "sum of squares"
CG_STEPS = 8  # the factor is exact but for a few soft modes, and each takes about a step
LIFT = 64  # roundings of Sᵣ, within which a pivot that fails refutes nothing
SOFTER = 1e2, 1e1, 1e3  # divisors of the translation weights, for an Sᵣ that is near singular


def terms(graph: Any, kept: Any, rotations_only: bool) -> tuple[Any, ...]:
    """(i, j, A, B, the weight of each row of the residual); the world is node −1."""
    edges, d = graph.edges.take(np.flatnonzero(kept)), graph.dimension
    offsets = edges.filled("offsets").astype(np.longdouble)
    weights = np.column_stack([edges.rotation_weight] * d + [edges.translation_weight])
    weights[:, d] *= not rotations_only
    return edges.source, edges.target, offsets[:, 0] @ edges.measurement, offsets[:, 1], weights


def pose_value(graph: Any, kept: Any, rotations_only: bool, poses: Any) -> Any:
    """(the cost of the poses, what rounding them to float64 may have changed), if feasible."""
    d, R = graph.dimension, poses[:, :-1, :-1]
    same = [(poses[a], poses[b]) for a, b in graph.same]
    same += [(poses[node], pose) for node, pose in graph.fixed.items()]
    held = all(
        np.allclose(a[:d, : d + 1 - rotations_only], b[:d, : d + 1 - rotations_only], 1e-9, 1e-9)
        for a, b in same
    )
    rigid = np.allclose(R @ R.transpose(0, 2, 1), np.eye(d), 0, 1e-9) and np.linalg.det(R).min() > 0
    if not (held and rigid):
        return None
    i, j, A, B, weights = terms(graph, kept, rotations_only)
    P = np.r_[poses, [np.eye(d + 1)]][:, :d].astype(np.longdouble)
    residual, last_digits = (
        abs(P[j] @ B - P[i] @ A),
        16 * EPS * (abs(P[j]) @ abs(B) + abs(P[i]) @ abs(A)),
    )
    weights = weights[:, None]
    change = weights * last_digits * (2 * residual + last_digits)
    return float((weights * residual**2).sum()), float(change.sum())


def components(m: int, i: Any, j: Any) -> Any:
    return connected_components(sp.coo_array((np.ones(len(i)), (i, j)), (m, m)), directed=False)[1]


def least_in_each(label: Any, score: Any) -> Any:
    order = np.lexsort((score, label))
    return order[np.diff(label[order], prepend=-1) != 0]


def stated(S: Any) -> Any:
    """For each row, what rounding the entries to float64 may have added to S."""
    size = np.sqrt(abs(S.diagonal()))
    return EPS * size * (abs(S) @ (1 / size))


def is_clear(S: Any, found: Any) -> bool:
    """Whether S, which has factored, is definite by more than the rounding of that."""
    return factor(S - sp.diags_array(found[1] + stated(S))) is not None


def pose_bound(graph: Any, kept: Any, rotations_only: bool, slot: Any, dual: Any) -> Any:
    """(the bound that `dual` proves, whether Sᵣ is definite beyond its rounding), or None.

    Node v has the block `slot[v]` of the dual, or −1 if it has none of its own.
    """
    (m, d, _), (i, j, A, B, weights) = dual.shape, terms(graph, kept, rotations_only)
    b, n = d + 1, len(graph.nodes)
    if slot.max() >= m or not np.isfinite(dual).all():  # SciPy does not check a matrix's indices
        raise ValueError("the dual lacks a finite block for some node")
    # Ids of one pose share a block. A fixed pose is a known motion away from the world, block 0.
    one_pose = components(n, *np.array(graph.same, int).reshape(-1, 2).T)
    block, frame = np.full(n + 1, -1), np.tile(np.eye(b, dtype=np.longdouble), (n + 1, 1, 1))
    np.maximum.at(block, one_pose, slot)
    if (graph.fixed or (i < 0).any()) and (slot == 0).any():
        raise ValueError("the proof takes one of its nodes for the world")
    for node, pose in graph.fixed.items():
        block[one_pose[node]], frame[one_pose[node]] = 0, pose
    block[-1], one_pose = 0, np.append(one_pose, -1)
    if (block[one_pose] < 0).any():
        raise ValueError("it has nodes that the proof has not")
    A, B = frame[one_pose[i]] @ A, frame[one_pose[j]] @ B
    i, j = block[one_pose[i]], block[one_pose[j]]
    ties = weights[:, d] * ((i == 0) != (j == 0))
    if ties.any():  # moving the origin of block 0 among its ties changes no minimum over positions
        centre = ties @ np.where((i == 0)[:, None], A[:, :d, d], B[:, :d, d]) / ties.sum()
        A[i == 0, :d, d] -= centre
        B[j == 0, :d, d] -= centre

    def matrix(blocks: Any, columns: Any) -> Any:
        arrays = (
            blocks.transpose(0, 2, 1).astype(np.longdouble),
            columns,
            np.arange(len(columns) + 1),
        )
        return sp.bsr_array(arrays, (len(columns) * b, m * b)).tocsr()

    def assembled(A: Any, weights: Any, lowered: Any) -> Any:
        R = matrix(B, j) - matrix(A, i)  # in float64 a hub's sum would lose digits
        M = R.T @ sp.diags_array(weights.ravel()) @ R
        return (M - matrix(lowered, np.arange(m))).tocsr().astype(float)

    def softer(Z: Any, k: float) -> Any:
        """A matrix ⪯ S that rounds k times less: k‖r‖² ≥ ‖r + δ‖² − ‖δ‖²·k/(k − 1), for any δ."""
        miss = np.einsum("ea,eac->ec", B[:, :, d], Z[j]) - np.einsum("ea,eac->ec", A[:, :, d], Z[i])
        moved, lowered = A.copy(), padded.astype(np.longdouble)
        moved[:, :d, d] -= (k - 1) * np.einsum("eac,ec->ea", Z[i, :d], miss)
        delta = (A - moved)[:, :, d] * np.sqrt(weights[:, d:] / (k - 1))
        np.add.at(lowered, i, delta[:, :, None] * delta[:, None, :])
        return assembled(moved, weights / np.r_[np.ones(d), k], lowered)

    padded = np.pad(dual, [(0, 0), (0, 1), (0, 1)])
    M, S = assembled(A, weights, 0 * padded), assembled(A, weights, padded)
    part, piece = (components(m, i[w > 0], j[w > 0]) for w in (weights.sum(axis=1), weights[:, d]))

    def slack(Z: Any) -> tuple[Any, Any]:
        """(ZᵀSZ for each component, SZ), from the residuals."""
        residual = B.transpose(0, 2, 1) @ Z[j] - A.transpose(0, 2, 1) @ Z[i]
        force, G = weights[:, :, None] * residual, -padded @ Z
        form = np.zeros((part.max() + 1, d, d), np.longdouble)
        np.add.at(form, part, Z.transpose(0, 2, 1) @ G)
        np.add.at(form, part[i], residual.transpose(0, 2, 1) @ force)
        np.add.at(G, j, B @ force)
        np.add.at(G, i, -A @ force)
        return form, G.reshape(m * b, d).astype(float)

    def minimise(Z: Any, free: Any, solve: Any) -> None:
        """Conjugate gradients on trace(ZᵀSZ), since rounding spoils the factor's softest modes."""
        V, size = np.zeros_like(Z), np.inf
        for _ in range(CG_STEPS):
            G = slack(Z)[1][free]
            step = solve(G)
            size, before = np.vdot(G, step), size
            V *= size / before
            V.reshape(m * b, d)[free] -= step
            if not (size > 0 and (curvature := np.einsum("kaa->", slack(V)[0])) > 0):
                return
            Z -= np.vdot(G, V.reshape(m * b, d)[free]) / curvature * V

    stiffness = np.linalg.eigvalsh(
        np.stack([np.stack([M[r::b, s::b].diagonal() for s in range(d)], 1) for r in range(d)], 1)
    )[:, 0]
    score, best = -stiffness, None
    for _ in range(2):  # hold the stiffest pose, and then one that is also near the centre
        Z, free = np.zeros((m, b, d), np.longdouble), (abs(S).sum(axis=1) > 0).reshape(m, b)
        held = least_in_each(part, score)
        Z[held, :d], free[held, :d], free[least_in_each(piece, score), d] = np.eye(d), False, False
        free = free.ravel()
        rest = S[free][:, free] if free.any() else sp.eye_array(0)
        # Seen from a pose far off centre, rounding alone can spoil a pivot.
        if not (found := factor(rest) or factor(rest + sp.diags_array(LIFT * stated(rest)))):
            break
        minimise(Z, free, found[0])
        clear = is_clear(rest, found)
        for k in () if clear else SOFTER:
            lower = softer(Z, k)[free][:, free]
            if (other := factor(lower)) and (clear := is_clear(lower, other)):
                found = other
                break
        form, G = slack(Z)
        step = np.zeros_like(G)
        step[free] = found[0](G[free])
        np.subtract.at(form, np.repeat(part, b), 2 * G[:, :, None] * step[:, None, :])
        least = np.linalg.eigvalsh(form.astype(float))[:, 0]
        proven = float(
            np.einsum("iaa->", dual.astype(np.longdouble)) + d * np.minimum(least, 0).sum()
        )
        best = max(best or (proven, clear), (proven, clear))
        if clear and (least >= 0).all():
            break
        t, mass = Z[:, d].astype(float), M.diagonal()[d::b] + 1e-300
        centres = (
            np.stack([np.bincount(piece, mass * x) for x in t.T], 1)
            / np.bincount(piece, mass)[:, None]
        )
        far = ((t - centres[piece]) ** 2).sum(axis=1)
        score = (1 + far / (far.mean() or 1)) / np.maximum(stiffness, 1e-300) ** 0.25
    return best


def check(replay: Replay, graph: Any) -> None:
    saved, replay.sign = replay.saved, -1
    kept, rotations_only = np.ones(len(graph.edges), bool), bool(replay.task.get("rotations_only"))
    kept[saved.get("rejected", [])] = False
    if not kept.all():
        replay.check.not_replayed.append(f"the choice of the {(~kept).sum():,} edges left out")
    if replay.has_answer:
        points = np.tile(np.eye(graph.dimension + 1), (len(saved["landmarks"]), 1, 1))
        points[:, :-1, -1] = saved["landmarks"]
        placed = replay.by_node(np.r_[replay.array("answer"), points], "answer_nodes", graph.nodes)
        found = pose_value(graph, kept, rotations_only, placed)
        require(found, "the answer is not feasible: a pose is no rigid motion, or is not held")
        replay.confirm_value(found[0], 1e-9 * found[0] + found[1])
        replay.fits_exactly = found[0] <= float(saved.get("noise", 0))
    dual = (saved["dual"] + saved["dual"].transpose(0, 2, 1)) / 2
    slots = {node: k for k, node in enumerate(saved["nodes"])}
    slot = np.array([slots.get(node, -1) for node in inputs.as_saved(graph.nodes)])
    bound = total(np.einsum("iaa->ia", dual))
    found = pose_bound(graph, kept, rotations_only, slot, dual) if dual.any() else (0.0, True)
    require(found, "the dual is not feasible: its matrix is not positive semidefinite")
    proven, clear = found
    if not clear:
        replay.check.not_replayed.append("the worst case of rounding: the factor is near singular")
    close = bound - proven <= 1e-8 * abs(bound)
    require(close, f"the dual proves only {proven:.12g}, and its traces add up to {bound:.12g}")
    replay.scale = abs(bound) + abs(dual).sum()
    replay.confirm_bound(
        "relaxation", bound, bound - proven + 64 * EPS * abs(dual).sum(), "a Cholesky factor"
    )
    if replay.proof == "sum of squares":
        replay.confirm_bound("sum of squares", 0, 0, "the form of the cost")
