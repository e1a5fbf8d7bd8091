"""A picture of a pose graph before and after it is optimized.

The two columns of panels have the same limits, so that they can be compared. A 2D map has one row
of panels, and so has a 3D map, drawn in perspective. A 3D map that is nearly flat, like most
drives, would be hard to read that way, so it gets two rows: from above, and from the side.
"""

import os
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from graphsync.errors import InputError, printable
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kinds import Kind
from graphsync.problems.poses.graph.odometry import dead_reckoning, odometry
from graphsync.problems.poses.graph.placement import Answer, AnyPoseGraph, placed
from graphsync.problems.poses.result import PoseResult
from graphsync.tables.decoding import PathLike
from graphsync.tables.writing import whole_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Covariances = Mapping[Hashable, np.ndarray]

# Beyond this many lines of one kind, a sample looks the same and is drawn much faster.
MOST_LINES = 100_000
# Ranges are long lines that hide the map, so fewer of them are drawn.
MOST_RANGES = 150
# At most so many poses get an ellipse, and so many landmarks.
MOST_ELLIPSES = 150
# The radius of an ellipse, in standard deviations.
SIGMAS = 2
# A 3D map is nearly flat if its thinnest extent is under this fraction of the next.
FLAT = 0.25
# The blank space around a map, as a fraction of its extent.
MARGIN = 0.04
# The size of the picture in inches, and the height of a row of side views beside one of maps.
WIDTH = 12
HEIGHT = 6.4
SIDE_VIEW = 0.3


class View(NamedTuple):
    """One row of panels: the coordinates that it shows, and whether they have one scale."""

    axes: list[int]
    caption: str = ""
    true_scale: bool = True


def plot_poses(
    path: PathLike,
    graph: AnyPoseGraph,
    result: Answer,
    title: str = "",
    covariances: Covariances | None = None,
) -> None:
    """Draw the input's estimate, or else its odometry, beside the answer. Needs matplotlib.

    Odometry is blue, loop closures are grey, ranges green, and rejected edges red with a cross. An
    answer with rotations alone is drawn as the direction of each pose's z axis, or in 2D its
    heading.

    Args:
        path: The picture's file. The extension chooses the format, such as .png, .pdf or .svg.
        graph: A `PoseGraph` or a networkx graph. For a live map, `live.graph`.
        result: What `optimize_poses` returned, or a mapping from node to pose such as `live.poses`.
        title: A line above the picture.
        covariances: What `pose_covariances` returned. The answer then gets an ellipse for the
            uncertainty of the position at its nodes.

    Example:
        >>> plot_poses("map.png", graph, optimize_poses(graph, cost="chi2"), "First floor")
    """
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("plots need matplotlib: pip install 'graphsync[plot]'") from None
    graph, after, rejected = placed(graph, result)
    before, origin = _before(graph, after)
    figure = Figure(dpi=130, layout="compressed")
    extension = os.path.splitext(path)[1].lower().lstrip(".") or "png"
    if extension not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path}: pictures cannot be written as .{extension}. Use .png or .pdf")
    headings = f"Before: {origin}", _heading(result)
    _draw_panels(figure, graph, (before, after), headings, rejected, covariances)
    figure.suptitle(printable(title).encode(errors="replace").decode(), parse_math=False)
    with whole_file(path, "wb") as file:
        figure.savefig(file, format=extension)


def _before(graph: PoseGraph, after: np.ndarray) -> tuple[np.ndarray, str]:
    """The poses to compare the answer with, moved as a whole to start where the answer does."""
    poses = graph.estimate
    origin = "the input's estimate"
    if (
        poses is None
        or not np.nan_to_num(poses[:, :-1, -1] - poses[:1, :-1, -1]).any()
        or np.array_equal(poses, after)
    ):
        poses = dead_reckoning(graph)
        origin = "odometry alone"
    first = int(np.argmax(~np.isnan(poses[:, 0, 0])))
    if first >= graph.pose_count:
        return poses, origin
    return after[first] @ np.linalg.inv(poses[first]) @ poses, origin


def _heading(result: Answer) -> str:
    if not isinstance(result, PoseResult):
        return "After"
    quantity = "χ²" if (result.task or {}).get("cost") == "chi2" else "cost"
    proof = "certified optimal" if result.optimal else f"gap {result.gap:.2g}"
    is_refined = result.refined_value is not None and quantity == "cost"
    return f"After: {quantity} {result.value:.6g}, {proof}{', then refined' if is_refined else ''}"


def _draw_panels(
    figure: "Figure",
    graph: PoseGraph,
    stages: tuple[np.ndarray, np.ndarray],
    headings: tuple[str, str],
    rejected: np.ndarray,
    covariances: Covariances | None,
) -> None:
    d = graph.dimension
    has_positions = bool(stages[1][:, :d, d].any())
    column = d if has_positions else 2 * (d - 2)
    points = [poses[:, :d, column] for poses in stages]
    views = _views(points[1])
    heights = [1, SIDE_VIEW][: len(views)]
    figure.set_size_inches(WIDTH, HEIGHT * sum(heights))
    grid = figure.add_gridspec(len(views), 2, height_ratios=heights)
    for row, view in enumerate(views):
        projection = "3d" if len(view.axes) == 3 else None
        for stage, heading in enumerate(headings):
            axes = figure.add_subplot(grid[row, stage], projection=projection)
            shown = points[stage][:, view.axes]
            if has_positions:
                _draw_map(axes, graph, shown, view, rejected, with_priors=stage == 1)
            else:
                axes.plot(*shown[: graph.pose_count].T, ".", markersize=4, label="orientations")
            if stage == 1 and covariances is not None:
                _draw_ellipses(axes, graph, stages[1], view, covariances)
            _set_limits(axes, np.vstack(points)[:, view.axes], view)
            axes.set_title(view.caption if row else heading, fontsize="medium" if row else "large")
    handles, labels = figure.axes[1].get_legend_handles_labels()
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=7)
    for line in legend.get_lines():
        line.set(alpha=1, linewidth=1.5)


def _views(points: np.ndarray) -> list[View]:
    if points.shape[1] == 2:
        return [View([0, 1])]
    extents = np.ptp(points, axis=0)
    # In a tie, z counts as the thinnest.
    thinnest, middle, longest = sorted([2, 1, 0], key=lambda axis: extents[axis])
    if extents[thinnest] >= FLAT * extents[middle] and extents[middle]:
        return [View([0, 1, 2])]
    caption = f"from the side, with {'xyz'[thinnest]} on its own scale"
    return [View(sorted([middle, longest])), View([longest, thinnest], caption, true_scale=False)]


def _draw_map(
    axes: "Axes",
    graph: PoseGraph,
    points: np.ndarray,
    view: View,
    rejected: np.ndarray,
    with_priors: bool,
) -> None:
    edges = graph.edges
    false = np.zeros(len(edges), bool)
    false[rejected] = True
    steps = odometry(graph) & ~false
    ranges = (edges.kind == Kind.RANGE) & ~false
    loops = ~(steps | false | edges.absolute | edges.positional)
    # A prior is drawn from the position that it measures.
    measured = edges.measurement[:, view.axes, -1]
    segments = np.stack(
        [np.where(edges.absolute[:, None], measured, points[edges.source]), points[edges.target]], 1
    )

    def draw(rows: np.ndarray, most: int, **style: Any) -> None:
        if rows.any():
            sample = segments[rows][:: 1 + rows.sum() // most]
            gaps = np.full(sample[:, :1].shape, np.nan)  # NaN lifts the pen.
            axes.plot(*np.concatenate([sample, gaps], 1).reshape(-1, len(view.axes)).T, **style)

    draw(ranges, MOST_RANGES, label="ranges", color="tab:green", linewidth=0.4, alpha=0.35)
    draw(loops, MOST_LINES, label="loop closures", color="0.55", linewidth=0.5, alpha=0.8)
    if false.any():
        # Many false edges are drawn fainter, so that the map shows through them.
        red: dict[str, Any] = {"color": "tab:red", "alpha": min(1, 3 / (1 + false.sum()) ** 0.45)}
        draw(false, MOST_LINES, linewidth=0.6, **red)
        middles = segments[false].mean(axis=1)[:: 1 + false.sum() // MOST_LINES]
        axes.plot(*middles.T, "x", markersize=5, zorder=3, label=f"rejected ({false.sum()})", **red)
    draw(steps, MOST_LINES, label="odometry", color="tab:blue", linewidth=0.9)
    if graph.pose_count and not steps.any():
        axes.plot(*points[: graph.pose_count].T, ".", color="tab:blue", markersize=3, label="poses")
    if landmark_count := len(points) - graph.pose_count:
        size = 9 if landmark_count < 30 else 4
        landmarks = points[graph.pose_count :]
        axes.plot(*landmarks.T, "*", color="tab:orange", markersize=size, label="landmarks")
    fixes = edges.absolute & (edges.translation_weight > 0) & ~edges.partial() & ~false
    if with_priors and fixes.any():
        axes.plot(
            *measured[fixes].T, "+", color="tab:olive", markersize=3, zorder=1, label="priors"
        )


def _draw_ellipses(
    axes: "Axes", graph: PoseGraph, poses: np.ndarray, view: View, covariances: Covariances
) -> None:
    """Ellipses in the first two coordinates of the view."""
    d = graph.dimension
    angles = np.linspace(0, 2 * np.pi, 40)
    circle = SIGMAS * np.column_stack([np.cos(angles), np.sin(angles)])
    lines = []
    for kind in range(graph.pose_count), range(graph.pose_count, len(poses)):
        known = [v for v in kind if graph.nodes[v] in covariances]
        for v in known[:: 1 + len(known) // MOST_ELLIPSES]:
            own = covariances[graph.nodes[v]][:d, :d]
            if not np.isfinite(own).all():
                continue
            to_view = poses[v, view.axes[:2], :d]
            variances, directions = np.linalg.eigh(to_view @ own @ to_view.T)
            line = np.tile(poses[v, view.axes, d], (len(circle), 1))
            line[:, :2] += circle * np.sqrt(variances.clip(0)) @ directions.T
            lines += [line, np.full((1, len(view.axes)), np.nan)]
    if lines:
        # They go under the map, which large ones would otherwise hide.
        style: dict[str, Any] = {"color": "tab:purple", "linewidth": 0.5, "alpha": 0.5, "zorder": 1}
        axes.plot(*np.vstack(lines).T, label=f"{SIGMAS}σ ellipses", **style)


def _set_limits(axes: Any, points: np.ndarray, view: View) -> None:
    """Show all these points. No coordinate gets a range far below that of the others."""
    low = np.nanmin(points, axis=0)
    high = np.nanmax(points, axis=0)
    longest = (high - low).max() or 1
    least = FLAT if view.true_scale else 1e-3
    span = np.maximum(high - low, least * longest) * (1 + 2 * MARGIN)
    for name, axis, middle, length in zip("xyz", view.axes, (low + high) / 2, span):
        limits = middle - length / 2, middle + length / 2
        axes.set(**{f"{name}lim": limits, f"{name}label": "xyz"[axis]})
    if len(view.axes) == 3:
        axes.set_box_aspect(span, zoom=0.92)
        axes.locator_params(nbins=5)
    elif view.true_scale:
        axes.set_aspect("equal")
