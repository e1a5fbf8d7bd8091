"""A picture of groups: a drawing of a small graph, the reordered adjacency of a large one."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from graphsync.errors import InputError
from graphsync.graphs.graph import Graph
from graphsync.runtime.arrays import Array
from graphsync.tables.decoding import PathLike
from graphsync.tables.writing import whole_file

DRAWN_NODES, DRAWN_EDGES = 300, 2500  # beyond either, a drawing is a hairball
NAMED_NODES, NAME_LENGTH = 120, 16  # beyond these, names cover each other
PIXELS = 400  # cells along a side of the adjacency picture
APART = 0.15  # the pull of an edge between communities, beside 1 within: enough to keep them near
GRAVITY = 0.03  # every node's pull to the middle, which keeps small components in the picture


def plot_groups(graph: Graph, labels: ArrayLike, path: PathLike, title: str = "") -> None:
    """Draw the groups `labels` of `graph`, a cut or communities, in the format of `path`."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            'plotting needs matplotlib. Install it with: pip install "graphsync[plot]"'
        ) from None

    figure = Figure(figsize=(8, 8), dpi=130, layout="constrained")
    kind, known = Path(path).suffix[1:].lower() or "png", figure.canvas.get_supported_filetypes()
    if kind not in known:
        raise InputError(f"{path} is not a kind of picture. End its name in .png, .pdf or .svg.")
    axes = figure.add_subplot()
    axes.set_title(title, parse_math=False)
    groups = _ranked(np.asarray(labels))
    edges = sp.triu(graph.adjacency, 1, format="coo")
    edges.eliminate_zeros()
    if not len(groups):
        axes.set_axis_off()
    elif len(groups) <= DRAWN_NODES and edges.nnz <= DRAWN_EDGES:
        _draw(axes, graph, edges, groups)
    else:
        _show_matrix(axes, edges, groups)
    with whole_file(path, "wb") as file:
        figure.savefig(file, format=kind)


def _ranked(labels: Array) -> Array:
    """The groups numbered from the largest down."""
    _, groups, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-sizes, kind="stable"))[groups]


def _colours(groups: Array) -> Array:
    from matplotlib import colormaps

    palette = colormaps["tab20"](np.r_[0:20:2, 1:20:2])  # the strong ten, then the pale
    return palette[groups % len(palette)]


def _draw(axes: Any, graph: Graph, edges: sp.coo_array, groups: Array) -> None:
    from matplotlib.collections import LineCollection

    places, colours = _layout(edges, groups), _colours(groups)
    inside = groups[edges.row] == groups[edges.col]
    lines = LineCollection(
        list(np.stack([places[edges.row], places[edges.col]], axis=1)),
        colors=np.where(inside[:, None], colours[edges.row], (0.6, 0.6, 0.6, 1)),
        linewidths=np.where(inside, 1.1, 0.6),
        linestyles=["dashed" if weight < 0 else "solid" for weight in edges.data] or "solid",
        alpha=0.6,
    )
    axes.add_collection(lines)
    size = min(220, 9000 / len(groups))
    axes.scatter(*places.T, s=size, c=colours, edgecolors="white", linewidths=0.8, zorder=2)
    if len(groups) <= NAMED_NODES:
        style = {"ha": "center", "va": "center", "fontsize": 6.5, "parse_math": False}
        for node, (x, y) in zip(graph.nodes, places):
            axes.text(x, y, str(node)[:NAME_LENGTH], **style)
    axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1))
    axes.set_axis_off()


def _layout(edges: sp.coo_array, groups: Array) -> Array:
    """A spring layout in [-1, 1]². Where most edges lie within groups, it draws those apart."""
    import networkx

    n, inside = len(groups), groups[edges.row] == groups[edges.col]
    pull = np.where(inside, 1.0, APART if 2 * inside.sum() > len(inside) else 1.0)
    springs = networkx.empty_graph(n + 1)
    springs.add_weighted_edges_from(zip(edges.row.tolist(), edges.col.tolist(), pull))
    springs.add_weighted_edges_from((node, n, GRAVITY) for node in range(n))
    places = networkx.spring_layout(springs, k=2 / np.sqrt(n + 1), iterations=300, seed=0)
    xy = np.array([places[node] for node in range(n)]).reshape(n, 2)
    return (2 * xy - xy.max(axis=0) - xy.min(axis=0)) / np.maximum(np.ptp(xy, axis=0), 1e-9)


def _show_matrix(axes: Any, edges: sp.coo_array, groups: Array) -> None:
    n = len(groups)
    degrees = np.bincount(np.r_[edges.row, edges.col], minlength=n)
    order, side = np.lexsort((-degrees, groups)), min(n, PIXELS)
    cell = np.argsort(order) * side // n
    picture = np.bincount(cell[edges.row] * side + cell[edges.col], edges.data, side * side)
    picture = picture.reshape(side, side) + picture.reshape(side, side).T
    # Shades by the square root, up to a high quantile: hubs would otherwise leave the rest white.
    shades = np.sign(picture) * np.sqrt(np.abs(picture))
    top = np.quantile(np.abs(shades[shades != 0]), 0.95) if shades.any() else 1.0
    signed = bool((edges.data < 0).any())
    scale = {"cmap": "RdBu", "vmin": -top} if signed else {"cmap": "Greys", "vmin": 0}
    axes.imshow(shades, extent=(0, n, n, 0), vmax=top, interpolation="nearest", **scale)

    strip, width = _colours(groups[order[np.arange(side) * n // side]]), n / 50
    axes.imshow(strip[None], extent=(0, n, 0, -width), interpolation="nearest")
    axes.imshow(strip[:, None], extent=(-width, 0, n, 0), interpolation="nearest")
    key = "; blue is positive weight, red negative" if signed else ""
    axes.set(xlim=(-width, n), ylim=(n, -width), xlabel=f"nodes by group, then by degree{key}")
