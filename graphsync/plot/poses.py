"""A picture of a pose graph before and after it is optimized."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.graph import PoseGraph, as_pose_graph
from graphsync.problems.poses.graph.odometry import dead_reckoning, odometry
from graphsync.problems.poses.result import PoseResult, placed
from graphsync.tables.decoding import PathLike
from graphsync.tables.writing import whole_file

# Beyond this many lines of one kind, a sample looks the same and is drawn much faster.
MOST_LINES = 100_000

# No axis of a 3D plot is drawn shorter than this fraction of the longest.
FLATTEST = 0.25

# So many ellipses of poses, and of landmarks, are drawn at most, at so many standard deviations.
MOST_ELLIPSES, SIGMAS = 150, 2


def plot_poses(
    path: PathLike,
    graph: Any,
    result: PoseResult,
    title: str = "",
    covariances: Mapping[Hashable, np.ndarray] | None = None,
) -> None:
    """Draw the input's estimate, or else its odometry, beside the answer. Needs matplotlib.

    Odometry is blue, loop closures grey and rejected edges red. An answer with rotations alone
    is drawn as the direction of each pose's last axis (in 2D, its heading). With the `covariances`
    of `pose_covariances`, the answer gets an ellipse for the uncertainty of x and y at its nodes.
    """
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("plots need matplotlib: pip install 'graphsync[plot]'") from None
    graph = as_pose_graph(graph)
    after, d = placed(graph, result), graph.dimension
    before, label = graph.estimate, "Before: the input's estimate"
    if before is None or not np.nan_to_num(before[:, :d, d] - before[:1, :d, d]).any():
        before, label = dead_reckoning(graph), "Before: odometry alone"
    proof = "certified optimal" if result.optimal else f"gap {result.gap:.2g}"
    refined = "" if result.refined_value is None else ", then refined"
    figure = Figure(figsize=(12, 6.4), dpi=130, layout="constrained")
    column = d if after[:, :d, d].any() else 2 * (d - 2)
    panels = (before, label), (after, f"After: cost {result.value:.6g}, {proof}{refined}")
    for k, (poses, heading) in enumerate(panels):
        axes = figure.add_subplot(1, 2, k + 1, projection="3d" if d == 3 else None)
        points = poses[:, :d, column]
        if column == d:
            _draw_map(axes, graph, points, result.rejected, with_fixes=k == 1)
        else:
            axes.plot(*points[: graph.pose_count].T, ".", markersize=4, label="orientations")
        if k == 1 and covariances is not None:
            _draw_ellipses(axes, graph, poses, covariances)
        _frame(axes, points)
        axes.set_title(heading)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    extension = os.path.splitext(path)[1].lower().lstrip(".") or "png"
    if extension not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path}: pictures cannot be written as .{extension}. Use .png or .pdf")
    with whole_file(path, "wb") as file:
        figure.savefig(file, format=extension)


def _draw_map(
    axes: Any, graph: PoseGraph, points: np.ndarray, rejected: np.ndarray, with_fixes: bool
) -> None:
    edges, d = graph.edges, graph.dimension
    false = np.zeros(len(edges), bool)
    false[rejected] = True
    steps, prior = odometry(graph), edges.source == WORLD
    loops = ~steps & ~prior & (edges.target < graph.pose_count)
    # A prior is drawn from the position that it measures.
    start = np.where(prior[:, None], edges.measurement[:, :d, d], points[edges.source])
    for rows, label, color, width, alpha in (
        (false, f"rejected ({false.sum()})", "tab:red", 0.6, min(1, 3 / (1 + false.sum()) ** 0.45)),
        (loops & ~false, "loop closures", "0.55", 0.5, 0.8),
        (steps & ~false, "odometry", "tab:blue", 0.9, 1),
    ):
        if rows.any():
            shown = np.flatnonzero(rows)[:: 1 + rows.sum() // MOST_LINES]
            lines = np.full((len(shown), 3, d), np.nan)  # NaN lifts the pen
            lines[:, 0], lines[:, 1] = start[shown], points[edges.target[shown]]
            axes.plot(*lines.reshape(-1, d).T, color=color, lw=width, alpha=alpha, label=label)
    if not steps.any():
        axes.plot(*points[: graph.pose_count].T, ".", color="tab:blue", markersize=3, label="poses")
    if graph.pose_count < len(points):
        landmarks = points[graph.pose_count :]
        axes.plot(*landmarks.T, "*", color="tab:orange", markersize=4, label="landmarks")
    if with_fixes and (fixes := prior & (edges.translation_weight > 0) & ~edges.partial()).any():
        axes.plot(*start[fixes].T, "+", color="tab:green", markersize=3, zorder=1, label="priors")


def _draw_ellipses(
    axes: Any, graph: PoseGraph, poses: np.ndarray, covariances: Mapping[Hashable, np.ndarray]
) -> None:
    d, angles = graph.dimension, np.linspace(0, 2 * np.pi, 40)
    circle, lines = SIGMAS * np.column_stack([np.cos(angles), np.sin(angles)]), []
    for kind in range(graph.pose_count), range(graph.pose_count, len(poses)):
        known = [v for v in kind if graph.nodes[v] in covariances]
        for v in known[:: 1 + len(known) // MOST_ELLIPSES]:
            own, to_world = covariances[graph.nodes[v]][:d, :d], poses[v, :2, :d]
            if np.isfinite(own).all():
                variances, directions = np.linalg.eigh(to_world @ own @ to_world.T)
                line = np.tile(poses[v, :d, d], (len(circle), 1))
                line[:, :2] += circle * np.sqrt(variances.clip(0)) @ directions.T
                lines += [line, np.full((1, d), np.nan)]
    if lines:
        axes.plot(*np.vstack(lines).T, color="tab:purple", lw=0.5, label=f"{SIGMAS}σ ellipses")


def _frame(axes: Any, points: np.ndarray) -> None:
    """One scale on all axes."""
    axes.set(xlabel="x", ylabel="y")
    if points.shape[1] == 2:
        axes.set_aspect("equal", adjustable="datalim")
        return
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    middle, span = (low + high) / 2, np.maximum(high - low, FLATTEST * (high - low).max() or 1)
    limits = zip(middle - span / 2, middle + span / 2)
    axes.set(zlabel="z", **dict(zip(("xlim", "ylim", "zlim"), limits)))
    axes.set_box_aspect(span, zoom=0.92)
    axes.locator_params(nbins=5)
