"""A picture that explains a partition: its groups' sizes, leading members and links.

The right half is a bar chart of the largest groups, which names the members that have the most
weight inside each. The left half depends on the graph. A small graph is drawn node by node. A large
one is drawn with a disc for each of the largest groups, and lines for the weight between them. Two
discs would say little, so a large graph in two groups, such as a cut, shows its sorted adjacency.
"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from graphsync.errors import InputError, printable
from graphsync.graphs.graph import Graph
from graphsync.runtime.arrays import Array, inverse_permutation
from graphsync.tables.decoding import PathLike
from graphsync.tables.writing import whole_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DRAWN_NODES = 300  # a drawing with more nodes is a hairball
DRAWN_EDGES = 2500  # and so is one with more edges
# The room that one letter of a name takes in the drawing, which is 2 units wide and high.
LETTER_WIDTH = 0.017
LETTER_HEIGHT = 0.034
NAME_LENGTH = 22  # longer names are cut short
SHOWN_GROUPS = 20  # get a bar, a disc and a colour of their own
LEADERS = 3  # members that are named for each group
LINKS_PER_GROUP = 3  # each disc shows only its heaviest links, so that the lines can be told apart
PIXELS = 400  # cells along a side of the adjacency matrix
# In the drawing, an edge between groups pulls this hard, and one within a group with force 1. That
# separates the groups, and still keeps linked ones near each other.
PULL_BETWEEN = 0.15
GRAVITY = 0.03  # every node's pull to the middle, which keeps small components in the picture
GREY = (0.6, 0.6, 0.6, 1.0)


class Summary(NamedTuple):
    """A partition whose groups are numbered from the largest down.

    Attributes:
        groups: The group of each node.
        labels: The user's label of each group.
        sizes: The number of nodes in each group.
        edges: The edges, each once, without loops.
        inside: For each edge, whether its ends share a group.
    """

    groups: Array
    labels: Array
    sizes: Array
    edges: sp.coo_array
    inside: Array

    @classmethod
    def of(cls, graph: Graph, labels: ArrayLike) -> "Summary":
        names, groups, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        by_size = np.argsort(-sizes, kind="stable")
        groups = inverse_permutation(by_size)[groups]
        edges = sp.triu(graph.adjacency, 1, format="coo")
        edges.eliminate_zeros()
        edges.data = edges.data / np.abs(edges.data).max(initial=0)  # so that no sum overflows
        inside = groups[edges.row] == groups[edges.col]
        return cls(groups, names[by_size], sizes[by_size], edges, inside)

    @property
    def shown(self) -> int:
        """The number of groups to show. Beyond the first three, lone nodes are left out."""
        return min(len(self.sizes), max(int((self.sizes > 1).sum()), 3), SHOWN_GROUPS)

    def weight_at_nodes(self, chosen: Array) -> Array:
        """For each node, the absolute weight of its `chosen` edges."""
        ends = np.r_[self.edges.row[chosen], self.edges.col[chosen]]
        return np.bincount(ends, np.tile(np.abs(self.edges.data[chosen]), 2), len(self.groups))


def plot_groups(graph: Graph, labels: ArrayLike, path: PathLike, title: str = "") -> None:
    """Draw the groups `labels` of `graph`, a cut or communities, in the format of `path`."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            'plotting needs matplotlib. Install it with: pip install "graphsync[plot]"'
        ) from None

    figure = Figure(figsize=(14, 7.5), dpi=110, layout="constrained")
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path} is not a kind of picture. End its name in .png, .pdf or .svg.")
    figure.suptitle(printable(title), parse_math=False)
    summary = Summary.of(graph, labels)
    if len(summary.groups):
        left, right = figure.subplots(1, 2, width_ratios=[8, 6])
        if len(summary.groups) <= DRAWN_NODES and summary.edges.nnz <= DRAWN_EDGES:
            _draw_nodes(left, graph, summary)
        elif len(summary.sizes) > 2:
            _draw_groups(left, summary)
        else:
            _draw_matrix(left, summary)
        _draw_bars(right, graph, summary)
    with whole_file(path, "wb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # such a letter is drawn as a box
        figure.savefig(file, format=kind)


def _name(node: object) -> str:
    text = printable(node)
    return text if len(text) <= NAME_LENGTH else text[: NAME_LENGTH - 1] + "…"


def _colours(groups: Array) -> Array:
    """A colour for each of the shown groups, and grey for the rest."""
    from matplotlib import colormaps

    strong_then_pale = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    return np.vstack([strong_then_pale, GREY])[np.minimum(groups, SHOWN_GROUPS)]


def _draw_bars(axes: "Axes", graph: Graph, summary: Summary) -> None:
    """A bar for each of the largest groups, under a line of text about it."""
    shown = summary.shown
    inner = summary.weight_at_nodes(summary.inside)
    whole = inner + summary.weight_at_nodes(~summary.inside)
    for group in range(shown):
        members = np.flatnonzero(summary.groups == group)
        leaders = members[np.lexsort((-whole[members], -inner[members]))[:LEADERS]]
        names = ", ".join(_name(graph.nodes[node]) for node in leaders)
        facts = f"{len(members):,} {'nodes' if len(members) > 1 else 'node'}"
        if whole[members].any():
            facts += f", {inner[members].sum() / whole[members].sum():.0%} inside"
        text = f" {facts}:  {names}{', …' * (len(members) > LEADERS)}"
        axes.text(0, group - 0.02, text, va="bottom", fontsize=8, parse_math=False, clip_on=True)
    rows = np.arange(shown)
    axes.barh(rows, summary.sizes[:shown], 0.42, align="edge", color=_colours(rows))
    axes.set_yticks(rows, [_name(label) for label in summary.labels[:shown]], parse_math=False)
    axes.set_ylim(max(shown, SHOWN_GROUPS // 2) - 0.4, -0.7)
    axes.locator_params(axis="x", integer=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title("size, share of weight that stays inside, and leading members", fontsize=10)
    rest = summary.sizes[shown:]
    more = f"; {len(rest):,} smaller groups hold the other {rest.sum():,}" if len(rest) else ""
    axes.set(xlabel=f"nodes{more}", ylabel="group")


def _draw_nodes(axes: "Axes", graph: Graph, summary: Summary) -> None:
    from matplotlib.collections import LineCollection

    edges = summary.edges
    inside = summary.inside
    n = len(summary.groups)
    # Where most edges lie between the groups, as in a cut, pulling the groups apart would mislead.
    pull = np.where(inside, 1.0, PULL_BETWEEN if 2 * inside.sum() > len(inside) else 1.0)
    places = _spring_layout(n, edges.row, edges.col, pull)
    colours = _colours(summary.groups)
    lines = LineCollection(
        list(np.stack([places[edges.row], places[edges.col]], axis=1)),
        colors=np.where(inside[:, None], colours[edges.row], GREY),
        linewidths=np.where(inside, 1.1, 0.6),
        linestyles=["dashed" if weight < 0 else "solid" for weight in edges.data] or "solid",
        alpha=0.6,
    )
    axes.add_collection(lines)
    x, y = places.T
    axes.scatter(x, y, s=min(220, 9000 / n), c=colours, edgecolors="white", lw=0.8, zorder=2)
    names = [_name(node) for node in graph.nodes]
    heaviest_first = np.argsort(-summary.weight_at_nodes(inside), kind="stable")
    for node in _legible(names, places, heaviest_first):
        text = names[node]
        axes.annotate(text, places[node], ha="center", va="center", fontsize=6.5, parse_math=False)
    axes.set(xlim=(-1.15, 1.15), ylim=(-1.1, 1.1))
    axes.set_axis_off()


def _legible(names: list[str], places: Array, order: Array) -> list[int]:
    """The nodes to name: each one in `order` whose name would not cover an earlier name."""
    half_widths = LETTER_WIDTH * np.array([len(name) for name in names]) / 2
    named: list[int] = []
    for node in order.tolist():
        across, up = np.abs(places[named] - places[node]).T
        if not np.any((across < half_widths[named] + half_widths[node]) & (up < LETTER_HEIGHT)):
            named.append(node)
    return named


def _draw_groups(axes: "Axes", summary: Summary) -> None:
    """A disc for each of the largest groups, on a circle on which linked groups are neighbours."""
    from matplotlib.patches import Circle
    from scipy.cluster.hierarchy import leaves_list, linkage

    shown = summary.shown
    edges = summary.edges
    ends = summary.groups[edges.row], summary.groups[edges.col]
    count = len(summary.sizes)
    weights = sp.csr_array((edges.data, ends), (count, count))[:shown, :shown].toarray()
    weights += weights.T
    totals = np.abs(weights).sum(axis=1) + np.finfo(float).tiny
    np.fill_diagonal(weights, 0)
    affinity = np.abs(weights) / np.sqrt(totals[:, None]) / np.sqrt(totals)
    distances = (affinity.max() - affinity)[np.triu_indices(shown, 1)]
    around = leaves_list(linkage(distances, "average", optimal_ordering=True))

    # Each disc gets an arc in proportion to its radius, and its area is in proportion to its size.
    radii = np.sqrt(summary.sizes[:shown] / summary.sizes[0])
    arcs = np.maximum(radii, 0.3)[around]
    angles = np.empty(shown)
    angles[around] = 2 * np.pi * (arcs.cumsum() - arcs / 2) / arcs.sum()
    radii *= min(0.8 * np.pi / arcs.sum(), 0.3)
    places = np.column_stack([np.cos(angles), np.sin(angles)])

    heaviest = np.abs(weights).max()
    drawn = np.zeros((shown, shown), bool)
    np.put_along_axis(drawn, np.argsort(-np.abs(weights))[:, :LINKS_PER_GROUP], True, axis=1)
    for a, b in np.argwhere(np.triu(drawn | drawn.T) & (weights != 0)):
        width = 0.4 + 11 * abs(weights[a, b]) / heaviest
        colour = "firebrick" if weights[a, b] < 0 else "dimgrey"
        # A line bends towards the middle, so that the one between two neighbours can be seen.
        t = np.linspace(0, 1, 30)[:, None]
        middle = 0.2 * (places[a] + places[b])
        curve = (1 - t) ** 2 * places[a] + 2 * t * (1 - t) * middle + t**2 * places[b]
        axes.plot(*curve.T, color=colour, linewidth=width, alpha=0.45, zorder=1)
    for group, colour in enumerate(_colours(np.arange(shown))):
        axes.add_patch(Circle(places[group], radii[group], color=colour, zorder=2))
        text = _name(summary.labels[group])
        axes.annotate(text, places[group], ha="center", va="center", parse_math=False)
    reach = 1.05 + radii.max()
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    key = ", red if negative" if (weights < 0).any() else ""
    heading = f"each group's {LINKS_PER_GROUP} heaviest links (area: nodes; width: weight{key})"
    axes.set_title(heading if heaviest else "no edge links these groups", fontsize=10)
    axes.set_axis_off()


def _spring_layout(n: int, first: Array, second: Array, pull: Array) -> Array:
    """Places in the square from −1 to 1, for n nodes and edges that pull their ends together."""
    import networkx

    springs = networkx.empty_graph(n + 1)  # the last node is the middle
    springs.add_weighted_edges_from(zip(first.tolist(), second.tolist(), pull))
    springs.add_weighted_edges_from((node, n, GRAVITY) for node in range(n))
    found = networkx.spring_layout(springs, k=2 / np.sqrt(n + 1), iterations=300, seed=0)
    places = np.array([found[node] for node in range(n)])
    centred = 2 * places - places.max(axis=0) - places.min(axis=0)
    return np.asarray(centred / np.maximum(np.ptp(places, axis=0), 1e-9))


def _draw_matrix(axes: "Axes", summary: Summary) -> None:
    """The adjacency matrix, with its nodes sorted by group and then by degree."""
    edges = summary.edges
    n = len(summary.groups)
    degrees = np.bincount(np.r_[edges.row, edges.col], minlength=n)
    order = np.lexsort((-degrees, summary.groups))
    side = max(min(n, PIXELS, int(np.sqrt(edges.nnz))), 20)  # so that a sparse graph is not blank
    cell = inverse_permutation(order).astype(np.int64) * side // n
    picture = np.bincount(cell[edges.row] * side + cell[edges.col], edges.data, side * side)
    picture = picture.reshape(side, side) + picture.reshape(side, side).T
    # The shade follows the square root, up to a high quantile, or hubs would leave the rest white.
    shades = np.sign(picture) * np.sqrt(np.abs(picture))
    top = np.quantile(np.abs(shades[shades != 0]), 0.95) if shades.any() else 1.0
    signed = bool((edges.data < 0).any())
    colour_map, bottom = ("RdBu", -top) if signed else ("Greys", 0)
    axes.imshow(shades, colour_map, extent=(0, n, n, 0), vmin=bottom, vmax=top)

    strip = _colours(summary.groups[order[np.arange(PIXELS) * n // PIXELS]])
    width = n / 50
    axes.imshow(strip[None], extent=(0, n, 0, -width), interpolation="nearest")
    axes.imshow(strip[:, None], extent=(-width, 0, n, 0), interpolation="nearest")
    key = "; blue is positive weight, red negative" if signed else ""
    axes.set(xlim=(-width, n), ylim=(n, -width), xlabel=f"nodes by group, then by degree{key}")
    axes.set_title("the adjacency matrix", fontsize=10)
