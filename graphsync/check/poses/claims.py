"""Checks the value and the bound that are claimed for a pose graph."""

from typing import Any

import numpy as np

from graphsync.check import inputs, lagrangian
from graphsync.check.duality import FEASIBLE
from graphsync.check.noise import LAST_DIGITS, fits_exactly
from graphsync.check.poses import chordal
from graphsync.check.poses.frames import WORLD, Slots
from graphsync.check.replay import EPS, Array, Refuted, Replay, require, total

PROOFS = "relaxation", "sum of squares"
AGREE = 1e-9  # the fraction by which the solver's sums may differ from the checker's


def check(replay: Replay, graph: Any) -> None:
    replay.sign = -1
    rotations_only = bool(replay.task.get("rotations_only"))
    edges = _kept_edges(replay, graph)
    poses = None
    if replay.has_answer:
        poses = _feasible_poses(replay, graph, rotations_only)
        _check_value(replay, chordal.residuals(edges, poses, rotations_only), _reach(graph, poses))
    _check_bound(replay, graph, edges, rotations_only, poses)
    if replay.proof == "sum of squares":
        replay.confirm_bound("sum of squares", 0, 0, "the form of the cost")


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


def _feasible_poses(replay: Replay, graph: Any, rotations_only: bool) -> Array:
    """The answer as one homogeneous matrix for each node, landmarks included."""
    d = graph.dimension
    landmarks = np.tile(np.eye(d + 1), (len(replay.array("landmarks")), 1, 1))
    landmarks[:, :d, d] = replay.array("landmarks")
    poses = replay.by_node(np.r_[replay.array("answer"), landmarks], "answer_nodes", graph.nodes)
    R = poses[:, :d, :d]
    orthogonal = abs(R @ R.transpose(0, 2, 1) - np.eye(d)).max() <= FEASIBLE
    rigid = orthogonal and np.linalg.det(R).min() > 0 and (poses[:, d] == np.eye(d + 1)[d]).all()
    require(rigid and np.isrealobj(poses), "a pose of the answer is not a rigid motion")

    columns = d if rotations_only else d + 1
    pairs = [(node, poses[other]) for node, other in graph.same]
    for node, wanted in [*pairs, *graph.fixed.items()]:
        # Two ids of one pose may be fixed in places that differ by rounding.
        room = FEASIBLE + LAST_DIGITS * abs(wanted)
        held = (abs(poses[node] - wanted) <= room)[:, :columns].all()
        require(held, f"pose {graph.nodes[node]!r} is not where the input holds it")
    return poses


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


def _check_value(replay: Replay, residuals: chordal.Residuals, reach: float) -> None:
    lengths, sizes, weights = residuals
    last_digits = LAST_DIGITS * (sizes + [0, 4 * reach])

    def growth(change: Array) -> float:
        """The most that the cost can change when each residual changes by that much."""
        return float((weights * change * (2 * lengths + change)).sum())

    value = float((weights * lengths**2).sum())
    error = growth(16 * lagrangian.WIDE_EPS * (sizes + lengths)) + EPS * value
    # Before version 3, the value was computed before the poses were moved to the user's frame.
    rounded = last_digits if replay.saved["format_version"] < 4 else LAST_DIGITS * sizes
    replay.confirm_value(value, error, slack=AGREE * value + growth(rounded))
    # A robot that stands still has its errors in the units of its other steps.
    steps = sizes[sizes[:, 1] > 0, 1]
    usual_step = np.median(steps) if len(steps) else 0
    replay.fits_exactly = fits_exactly(lengths, sizes + [0, usual_step], last_digits, weights)


def _check_bound(
    replay: Replay, graph: Any, edges: Any, rotations_only: bool, poses: Array | None
) -> None:
    dual = replay.array("dual")
    slots = Slots(graph, edges, replay.saved["nodes"], inputs.as_saved(graph.nodes))
    require(len(dual) == slots.count, "the dual lacks a block for some node")
    claimed = total(np.einsum("iaa->ia", dual))
    terms, size = chordal.terms(edges, slots, rotations_only)
    replay.scale = size
    if not dual.any():
        replay.confirm_bound("relaxation", 0, 0, "the form of the cost")
        return
    # The dual is for the terms as the solver rounded them, with errors relative to their `size`.
    enough = claimed - 8 * LAST_DIGITS * np.sqrt(size * abs(claimed))
    enough -= AGREE * claimed + LAST_DIGITS * total(abs(dual))
    positions = None if poses is None else slots.positions(poses)
    found = lagrangian.minimum(terms, dual, enough, positions)
    if found is None:
        raise Refuted("the dual is not feasible: its matrix is not positive semidefinite")
    require(
        found.upper >= enough,
        f"the dual proves only {found.upper:.12g}, and its traces add up to {claimed:.12g}",
    )
    proven = max(found.lower, 0)
    if proven >= enough:
        margin = max(claimed - proven, 0) + 2 * EPS * abs(claimed)
        replay.confirm_bound("relaxation", claimed, margin, "a Cholesky factorization")
    else:
        replay.leave_open("relaxation", "it appears to hold, but the checker's rounding hides that")
