"""Checks the value and the bound that are claimed for a pose graph."""

from typing import Any

import numpy as np

from graphsync.check import inputs
from graphsync.check.duality import FEASIBLE
from graphsync.check.lagrangian import WIDE, WIDE_EPS
from graphsync.check.noise import FITS, LAST_DIGITS, fits_exactly, last_digit
from graphsync.check.poses import chi_squared, chordal, similarity
from graphsync.check.poses.bound import AGREE, check_bound
from graphsync.check.poses.frames import WORLD, pose_numbers
from graphsync.check.poses.rotations import dot, made_rigid, norm, times, transposed
from graphsync.check.replay import EPS, SUM_OF_SQUARES, Array, Replay, require

PROOFS = "relaxation", SUM_OF_SQUARES, similarity.PROOF


def check(replay: Replay, graph: Any) -> None:
    replay.sign = -1
    replay.is_sum_of_squares = True
    cost = replay.task.get("cost", "chordal")
    require(cost in ("chordal", "chi2"), "the cost is not known")
    if replay.has_answer and graph.similarity:
        require(cost == "chi2", "the cost of similarities is always χ²")
    require(cost == "chordal" or not replay.task.get("rotations_only"), "χ² needs whole poses")
    edges = _kept_edges(replay, graph)
    poses = None
    if replay.has_answer:
        poses, skew = _feasible_poses(replay, graph)
        _check_value(replay, graph, edges, poses, skew)
    if edges.similarity:
        similarity.check_bound(replay, graph, edges)
    else:
        require(replay.proof != similarity.PROOF, "the proof is about similarities")
        check_bound(replay, graph, edges, poses)


def _kept_edges(replay: Replay, graph: Any) -> Any:
    """All claims are about the edges that a robust solve kept."""
    kept = np.ones(len(graph.edges), bool)
    if replay.has_answer:
        rejected = replay.array("rejected").tolist()
        require(rejected == replay.task["rejected"], "the two lists of rejected edges differ")
        kept[rejected] = False
    if not kept.all():
        replay.check.not_replayed.append(f"the choice of the {(~kept).sum():,} edges left out")
    return graph.edges.take(np.flatnonzero(kept))


def _feasible_poses(replay: Replay, graph: Any) -> tuple[Array, float]:
    """The exactly feasible poses that the answer stands for, with landmarks as poses too.

    The saved poses are feasible only to within rounding. Where weights are stiff or the noise is
    low, so small a departure can take the cost under the optimum. The second result is how far the
    saved rotations are from orthogonal.
    """
    d = graph.dimension
    points = replay.numbers("landmarks")
    landmarks = np.tile(np.eye(d + 1), (len(points), 1, 1))
    landmarks[:, :d, d] = points
    poses = replay.by_node(np.r_[replay.numbers("answer"), landmarks], "answer_nodes", graph.nodes)
    R = (similarity.rotations_of(poses) if graph.similarity else poses)[:, :d, :d].astype(float)
    skew = float(abs(R @ transposed(R) - np.eye(d)).max())
    is_homogeneous = (poses[:, d] == np.eye(d + 1)[d]).all()
    is_rigid = skew <= FEASIBLE and np.linalg.det(R).min() > 0 and is_homogeneous
    require(is_rigid, "a pose of the answer is not a rigid motion")

    # All ids of one pose must agree with each other, and with any of them that is fixed.
    columns = d if replay.task.get("rotations_only") else d + 1
    pose_of = pose_numbers(graph)
    held = np.empty(poses.shape, WIDE)
    held[pose_of] = similarity.made_exact(poses) if graph.similarity else made_rigid(poses)
    for node, pose in graph.fixed.items():
        held[pose_of[node], :, :columns] = pose[:, :columns]
    held = held[pose_of]
    room = FEASIBLE * (1 + abs(held[:, :d, :d]).max(axis=(1, 2), keepdims=True))
    is_held = (abs(poses - held) <= room + LAST_DIGITS * abs(held))[:, :, :columns].all((1, 2))
    stray = graph.nodes[int(is_held.argmin())]
    require(is_held.all(), f"pose {stray!r} is not where the input holds it")
    return held, skew


def _reach(graph: Any, poses: Array) -> float:
    """The answer's largest coordinate, but no more than the input gives a reason for.

    Large coordinates excuse rounding errors, so an answer must not gain by moving far away.
    """
    d = graph.dimension
    steps = abs(graph.edges.measurement[:, :d, d]).sum(axis=1)
    absolute = graph.edges.source == WORLD
    places = [steps[absolute], *(abs(pose[:d, d]) for pose in graph.fixed.values())]
    if graph.estimate is not None:
        places.append(np.nan_to_num(abs(graph.estimate[:, :d, d])).ravel())
    paths = steps[~absolute].sum() + abs(graph.edges.filled("offsets")[:, :, :d, d]).sum()
    return float(min(abs(poses[:, :d, d]).max(), np.concatenate(places).max(initial=0) + paths))


def _check_value(replay: Replay, graph: Any, edges: Any, poses: Array, skew: float) -> None:
    """Confirm the answer's value, and find whether the input's last digits explain it.

    Both costs are sums of eᵀWe, for an error e of each edge. `sizes` measures the input
    behind each entry of e. `skew` is how far the saved rotations were from orthogonal.
    """
    d = graph.dimension
    lengths, sizes, weights = chordal.residuals(edges, poses, replay.task.get("rotations_only"))
    precision = EPS if edges.similarity else WIDE_EPS
    if edges.similarity or replay.task.get("cost") == "chi2":
        W, kind = inputs.information(edges, graph.weights)
        e = (
            similarity.errors(edges, poses)
            if edges.similarity
            else chi_squared.errors(edges, kind, poses)
        )
        sizes = sizes[:, [1] * d + [0] * (e.shape[1] - d)]
        is_translation = np.arange(e.shape[1]) < d
    else:
        W = weights[:, :, None] * np.eye(2)
        e = lengths
        is_translation = np.array([False, True])

    def growth(change: Array) -> float:
        """The most that the cost can change when each entry of each error changes by that much."""
        return float(dot(change, 2 * abs(times(W, e)) + times(abs(W), change)).sum())

    value = float(np.maximum(dot(e, times(W, e)), 0).sum())
    size = float(dot(abs(e), times(abs(W), abs(e))).sum())
    error = growth(32 * precision * (sizes + norm(e)[:, None])) + 16 * WIDE_EPS * size + EPS * value
    last_digits = LAST_DIGITS * (sizes + is_translation * 4 * _reach(graph, poses))
    # Before version 3, the value was computed before the poses were moved to the user's frame.
    rounded = last_digits if replay.saved["format_version"] < 3 else LAST_DIGITS * sizes
    slack = AGREE * value + LAST_DIGITS * size + growth(rounded + d * skew * sizes)
    replay.confirm_value(value, error, slack)

    # A robot that stands still has its errors in the units of its other steps.
    steps = sizes[:, is_translation]
    usual_step = np.median(steps[steps > 0]) if steps.any() else 0
    sizes = sizes + is_translation * usual_step
    if value <= FITS**2 * (np.einsum("eaa->ea", W) * (sizes + last_digits / FITS) ** 2).sum():
        data = edges.measurement[:, :d, d] if usual_step else edges.measurement[:, :d, :d]
        residuals, weights = _on_principal_axes(e, W, is_translation)
        replay.fits_exactly = fits_exactly(residuals, sizes, last_digits, weights, last_digit(data))


def _on_principal_axes(e: Array, W: Array, is_translation: Array) -> tuple[Array, Array]:
    """The errors and the weights along the axes of each diagonal block of the information.

    An axis that was not measured has no weight, and its error does not matter.
    """
    residuals = np.zeros(e.shape)
    weights = np.zeros(e.shape)
    for block in is_translation, ~is_translation:
        values, axes = np.linalg.eigh(W[:, block][:, :, block])
        residuals[:, block] = abs(times(transposed(axes), e[:, block]))
        weights[:, block] = values * (values > LAST_DIGITS * values[:, -1:])
    return residuals, weights
