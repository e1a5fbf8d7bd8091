"""Checks a graph of similarities [sR t; 0 1], whose errors are logarithms (ρ, ω, σ).

The bound leaves the translations out. Saved weights a and b with W ⪰ diag(0, a·I, b) give
χ² ≥ Σ a‖ω‖² + Σ bσ², and each of those two sums is bounded on its own.

- Since ‖ω‖² ≥ ‖R − I‖²/2, the first is at least a chordal cost on the rotations.
- For any y, bσ² ≥ 2yσ − y²/b. Here σ is the difference of two nodes' log scales, less the measured
  one. If the numbers y are a flow that is conserved at every node, the nodes' log scales cancel.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from graphsync.check import inputs
from graphsync.check.lagrangian import WIDE, WIDE_EPS
from graphsync.check.poses import rotations
from graphsync.check.poses.bound import Squares, check_squares, confirm_if_trivial
from graphsync.check.poses.frames import Slots, pose_numbers
from graphsync.check.poses.minorants import ROUNDING, inverse_forms
from graphsync.check.poses.rotations import hat, times, transposed
from graphsync.check.replay import EPS, Array, Replay, require

PROOF = "scales and rotations"
SERIES_TERMS = 19  # for a matrix of norm up to 1, the first term left out is under 1e-18


def scales(matrices: Array) -> Array:
    linear = matrices[:, :-1, :-1].astype(WIDE)
    return np.sqrt((linear**2).sum(axis=(1, 2)) / linear.shape[1])


def rotations_of(matrices: Array) -> Array:
    """Homogeneous matrices with the rotation of each similarity, and no translation."""
    result = np.tile(np.eye(matrices.shape[1], dtype=WIDE), (len(matrices), 1, 1))
    result[:, :-1, :-1] = matrices[:, :-1, :-1] / scales(matrices)[:, None, None]
    return result


def made_exact(matrices: Array) -> Array:
    """The nearest exact similarities, in extended precision."""
    result = matrices.astype(WIDE)
    rotation = rotations.made_rigid(rotations_of(matrices))[:, :-1, :-1]
    result[:, :-1, :-1] = scales(matrices)[:, None, None] * rotation
    return result


def errors(edges: Any, poses: Array) -> Array:
    """The logarithm of each edge's misfit Z⁻¹Tᵢ⁻¹Tⱼ."""
    d = edges.dimension
    poses = np.r_[poses, [np.eye(d + 1)]].astype(WIDE)
    misfits = _between(edges.measurement, _between(poses[edges.source], poses[edges.target]))
    sigma = np.log(scales(misfits))
    omega = rotations.logarithm(rotations_of(misfits)[:, :d, :d])
    V = _mean_exponential((sigma[:, None, None] * np.eye(d) + hat(omega)).astype(float))
    rho = np.linalg.solve(V, misfits[:, :d, d:].astype(float))[:, :, 0]  # the translation is Vρ
    return np.column_stack([rho, omega, sigma])


def _mean_exponential(A: Array) -> Array:
    """V(A) = Σ Aᵏ/(k + 1)!, which is the mean of exp(sA) for s from 0 to 1.

    The series cancels badly for a large A. So it is summed for A/2ⁿ, and the argument is then
    doubled n times by V(2A) = V(A)·(I + A·V(A)/2).
    """
    identity = np.eye(A.shape[1])
    halvings = int(np.log2(abs(A).sum(axis=2).max(initial=1)) + 1)
    A = A / 2**halvings
    V = np.zeros(A.shape)
    for k in reversed(range(SERIES_TERMS)):
        V = identity + A @ V / (k + 2)
    for _ in range(halvings):
        V = V @ (identity + A @ V / 2)
        A = 2 * A
    return V


def _between(first: Array, second: Array) -> Array:
    """first⁻¹·second."""
    inverse = transposed(first[:, :-1, :-1]) / scales(first)[:, None, None] ** 2
    result = second.copy()
    result[:, :-1, :-1] = inverse @ second[:, :-1, :-1]
    result[:, :-1, -1] = times(inverse, second[:, :-1, -1] - first[:, :-1, -1])
    return result


def check_bound(replay: Replay, graph: Any, edges: Any) -> None:
    """Confirm the relaxation, which covers only the rotations, and the bound that builds on it."""
    if not replay.has_evidence and confirm_if_trivial(replay):
        return
    a = replay.numbers("evidence_rotation_weights", (len(edges),))
    b = replay.numbers("evidence_scale_weights", (len(edges),))
    _require_under_information(inputs.information(edges, graph.weights)[0], a, b, graph.dimension)

    fixed = {node: rotations_of(pose[None])[0] for node, pose in graph.fixed.items()}
    turning = replace(edges, measurement=rotations_of(edges.measurement))
    slots = Slots(replace(graph, fixed=fixed), turning, replay.saved["nodes"])
    tail = slots.frames(edges.source).made_rigid().then_rigid(turning.measurement)
    head = slots.frames(edges.target).made_rigid()
    squares = Squares(tail, head, a / 2, np.zeros(len(a)), WIDE(0))
    is_complex = "evidence_complex" in replay.saved
    of_rotations = check_squares(replay, squares, edges, slots, None, is_complex)
    if replay.proof == PROOF and of_rotations is not None:
        of_scales, error = _bound_on_scales(replay, graph, edges, slots, b)
        bound = max(float(replay.claim("bound")), 0) + of_scales
        margin = of_rotations + error + 2 * EPS * abs(bound)
        replay.scale += abs(of_scales)
        replay.confirm_bound(PROOF, bound, margin, "that relaxation and a flow on the edges")


def _require_under_information(W: Array, a: Array, b: Array, d: int) -> None:
    require((a >= 0).all() and (b >= 0).all(), "a weight on a rotation or a scale is negative")
    k = W.shape[1]
    diagonal = np.column_stack([*[0 * a] * d, *[a] * (k - d - 1), b])
    diagonal = diagonal + ROUNDING * np.einsum("eaa->ea", W).astype(WIDE)
    G = (W - diagonal[:, :, None] * np.eye(k))[(a > 0) | (b > 0)]
    G += (G == 0).all(axis=2)[:, :, None] * np.eye(k)  # coordinates that are not measured
    inverse_forms(G, np.zeros((len(G), k, 0)))


def _bound_on_scales(
    replay: Replay, graph: Any, edges: Any, slots: Slots, b: Array
) -> tuple[float, float]:
    """The lower bound on Σ bσ², and its rounding error."""
    flows = replay.evidence("scale_flows").reshape(len(edges))
    require(flows.dtype.kind == "i" and not flows[b == 0].any(), "the flow is not valid")
    excess = np.zeros(slots.count, object)  # Python's integers cannot overflow
    np.add.at(excess, slots.slot[edges.source], flows.astype(object))
    np.subtract.at(excess, slots.slot[edges.target], flows.astype(object))
    require(not excess.any(), "the flow is not conserved at every node")

    pose_of = pose_numbers(graph)
    known = np.zeros(len(graph.nodes), WIDE)  # the log scales of the fixed poses
    for node, pose in graph.fixed.items():
        known[pose_of[node]] = np.log(scales(pose[None]))[0]
    known = np.append(known[pose_of], 0)  # the last entry is for the world
    parts = np.log(scales(edges.measurement)), known[edges.source], -known[edges.target]
    y = flows * WIDE(replay.numbers("evidence_flow_unit").item())
    squares = y**2 / np.where(b > 0, b, 1)
    bound = -(2 * y * sum(parts) + squares).sum()
    size = (2 * abs(y) * (1 + sum(map(abs, parts))) + squares).sum()
    return float(bound), float(64 * WIDE_EPS * size + EPS * abs(bound))
