"""Exact reductions: rules that shrink a graph and keep the weight of its largest cut.

Two rules take turns until neither removes much.

*Eliminating the fringe.* Suppose that a narrow piece of the graph touches the rest in at most three
nodes. Variable elimination gives the most that the piece can gain for each way of placing those
nodes. Up to flipping all of them, there are at most four ways, so a constant and three edges can
stand for the piece. This covers trees, series and parallel edges, nodes of degree three, and small
biconnected components.

*Tying nodes.* An edge is *satisfied* if it is cut and positive, or not cut and negative. Some
maximum cut satisfies an edge that outweighs all other edges at one of its ends, so that edge can be
contracted. The same holds for a cluster of heavy edges, if the lightest of them outweighs all
that moving the cluster's nodes could lose. This removes the penalties of many models.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import partial

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.components import components
from graphsync.problems.cuts.elimination.order import (
    breadth_first,
    by_minimum_degree,
    in_order,
    roots_of,
)
from graphsync.problems.cuts.elimination.tables import TableLayout, Tables
from graphsync.problems.cuts.integer_graph import INT64_BITS, IntegerGraph, lift, neighbour_lists
from graphsync.problems.cuts.proof_steps import ProofStep, Rule, coarsening_step, step
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run

FRINGE_WIDTH = 12  # up to which a table takes about a microsecond
LEAST_PROGRESS = 0.01  # the fraction of the nodes that a round must remove for another to follow
GAP_BITS = 3  # clusters are sought above each gap of this many bits between the weights' sizes


class Reduction:
    """A graph of even weights, after the rules have been applied to it.

    No cut of the input weighs more than `offset` plus `unit` times the largest cut of `graph`. The
    two are equal unless `is_rounded`. Weights that do not fit int64 are rounded so that the cut
    `side` loses nothing by it. With `applies=False`, the graph is left as it is.

    Attributes:
        graph: What is left. Its weights fit int64.
        nodes: The number in the input of each node that is left.
        steps: The evidence for the checker.
    """

    def __init__(
        self, graph: IntegerGraph, run: Run, side: Array | None = None, applies: bool = True
    ) -> None:
        self.graph = graph
        self.nodes = np.arange(graph.n)
        self.unit = Fraction(1)
        self.offset = Fraction(0)
        self.steps: list[ProofStep] = []
        self._lifts: list[Callable[[Array], Array]] = []
        if applies:
            self._reduce(run)
        self.is_rounded = not self.graph.fits_int64
        if self.is_rounded:
            self._coarsen(np.zeros(self.graph.n, bool) if side is None else side[self.nodes])
            self._reduce(run)

    def lifted(self, side: Array) -> Array:
        """The cut of the input that a cut of `graph` stands for."""
        for undo in reversed(self._lifts):
            side = undo(side)
        return side

    def _reduce(self, run: Run) -> None:
        while self.graph.n and not run.stopped():
            enough = (1 - LEAST_PROGRESS) * self.graph.n
            if self.graph.fits_int64:
                self._eliminate_fringe(run)
            self._tie(*_dominant_edges(self.graph))
            if self.graph.n > enough:
                self._tie(*_heavy_clusters(self.graph))
            if self.graph.n > enough:
                return

    def _eliminate_fringe(self, run: Run) -> None:
        graph = self.graph
        fringe = by_minimum_degree(graph, FRINGE_WIDTH).fringe(FRINGE_WIDTH)
        if not len(fringe):
            return
        tree = in_order(graph, fringe, FRINGE_WIDTH)
        tables = Tables(TableLayout(tree), np.int64)
        tables.keep_choices(np.inf)
        gain = tables.fill(graph, run, lambda: None)
        if gain is None:
            return

        # The nodes that stay follow the others in `tree.nodes`, in ascending order.
        i = tables.position[graph.i]
        j = tables.position[graph.j]
        stays = np.minimum(i, j) >= tree.steps
        edges = [(i[stays], j[stays], graph.weights[stays]), *_tables_as_edges(tables)]
        i, j, weights = map(np.concatenate, zip(*edges))
        left = IntegerGraph.merged(graph.n - tree.steps, i - tree.steps, j - tree.steps, weights)

        def undo(side: Array) -> Array:
            return tables.backtrack(np.append(np.zeros(tree.steps, bool), side)[tables.position])

        self._take(left, gain, tree.nodes[tree.steps :], step(Rule.ELIMINATE, tree.order), undo)

    def _tie(self, nodes: Array, partners: Array, opposite: Array) -> None:
        if not len(nodes):
            return
        literals = _forest_literals(self.graph.n, nodes, partners, opposite)
        stays = np.ones(self.graph.n, bool)
        stays[nodes] = False
        literals = 2 * (np.cumsum(stays) - 1)[literals >> 1] + (literals & 1)
        left, constant = self.graph.tied(literals, self.graph.n - len(nodes))
        undo = partial(lift, literals=literals)
        self._take(left, constant, stays, step(Rule.TIE, nodes, partners), undo)

    def _coarsen(self, side: Array) -> None:
        """Round the weights to even numbers that fit int64."""
        coarse = self.graph.coarsened(side, INT64_BITS - 2, INT64_BITS - 1)
        self.graph = coarse.graph
        self.offset += self.unit * coarse.constant
        self.unit *= coarse.unit
        self.steps.append(coarsening_step(coarse, side))

    def _take(
        self,
        left: IntegerGraph,
        gain: int,
        stays: Array,
        proof: ProofStep,
        undo: Callable[[Array], Array],
    ) -> None:
        self.graph = left
        self.offset += self.unit * gain
        self.nodes = self.nodes[stays]
        self.steps.append(proof)
        self._lifts.append(undo)


def reducible_fraction(links: sp.csr_array) -> float:
    """Of the nodes with edges, the fraction that has at most three, or one that dominates."""
    degrees = np.diff(links.indptr)
    return float(np.mean((_is_dominated(links) | (degrees <= 3))[degrees > 0]))


def _is_dominated(links: sp.csr_array) -> Array:
    """For each node, whether one of its edges outweighs all the others together."""
    dominated = np.zeros(links.shape[0], bool)
    has_edges = np.diff(links.indptr) > 0
    sizes = np.abs(links.data)
    starts = links.indptr[:-1][has_edges]
    dominated[has_edges] = 2 * np.maximum.reduceat(sizes, starts) >= np.add.reduceat(sizes, starts)
    return dominated


def _tables_as_edges(tables: Tables) -> list[tuple[Array, Array, Array]]:
    """Edges that add to each cut what the tables over two or three remaining nodes add.

    Every cut is even if the weights are, and it stays so, which makes the halving exact.
    """
    tree = tables.tree

    def members_and_gains(size: int) -> tuple[Array, Array]:
        roots = np.flatnonzero((tree.parent == tree.steps) & (tree.sizes == size))
        entries = tables.table(roots, np.arange(2 ** (size - 1))[:, None])
        return tree.bags[tree.starts[roots] + np.arange(size)[:, None]], entries[1:] - entries[0]

    (u, v), (gain,) = members_and_gains(2)
    (a, b, c), (c_alone, b_alone, a_alone) = members_and_gains(3)
    return [
        (u, v, gain),
        (a, b, (a_alone + b_alone - c_alone) // 2),
        (a, c, (a_alone + c_alone - b_alone) // 2),
        (b, c, (b_alone + c_alone - a_alone) // 2),
    ]


def _forest_literals(n: int, nodes: Array, partners: Array, opposite: Array) -> Array:
    """Each node's literal in terms of its root, in the forest that ties `nodes` to `partners`."""
    above = np.arange(2 * n)
    above[2 * nodes] = 2 * partners + opposite
    above[2 * nodes + 1] = above[2 * nodes] ^ 1
    return roots_of(above)[::2]


def _dominant_edges(graph: IntegerGraph) -> tuple[Array, Array, Array]:
    """(nodes, partners, whether they are opposite) for edges that outweigh the rest of a node."""
    sizes = np.abs(graph.weights)
    loads = graph.by_node(sizes)
    # Each node takes the last edge that dominates it. Around a cycle of such edges all would have
    # the same size and dominate both their ends, so each node would have taken a later edge than
    # the node before it. The only cycles are therefore pairs of nodes that take the same edge.
    taken = np.full(graph.n, -1)
    for ends in (graph.i, graph.j):
        dominant = np.flatnonzero(2 * sizes >= loads[ends])
        np.maximum.at(taken, ends[dominant], dominant)
    nodes = np.flatnonzero(taken >= 0)
    edges = taken[nodes]
    partners = graph.i[edges] + graph.j[edges] - nodes
    kept = (taken[partners] != edges) | (nodes > partners)
    return nodes[kept], partners[kept], graph.weights[edges[kept]] > 0


def _heavy_clusters(graph: IntegerGraph) -> tuple[Array, Array, Array]:
    """As `_dominant_edges`, for spanning trees of the heaviest clusters that can be contracted."""
    n = graph.n
    sizes = np.abs(graph.weights)
    bits = np.frexp(sizes.astype(float))[1]
    lengths = np.unique(bits)
    for lightest in lengths[1:][np.diff(lengths) >= GAP_BITS][::-1]:
        nodes, edges, partners = _spanning_forest(graph, np.flatnonzero(bits >= lightest))
        opposite = graph.weights[edges] > 0
        literals = _forest_literals(n, nodes, partners, opposite)
        # Moving a node into place cannot lose on an edge that the cluster satisfies.
        safe = literals[graph.i] ^ literals[graph.j] == (graph.weights > 0)
        roots = literals[nodes] >> 1
        losses = np.zeros(n, sizes.dtype)
        np.add.at(losses, roots, graph.by_node(np.where(safe, 0, sizes))[nodes])
        kept = ~np.isin(roots, roots[sizes[edges] < losses[roots]])
        if kept.any():
            return nodes[kept], partners[kept], opposite[kept]
    return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, bool)


def _spanning_forest(graph: IntegerGraph, edges: Array) -> tuple[Array, Array, Array]:
    """A forest of those edges: (the nodes that are not roots, their edges up, their parents)."""
    n = graph.n
    roots = np.unique(components(n, graph.i[edges], graph.j[edges]))
    above = breadth_first(*neighbour_lists(n, graph.i[edges], graph.j[edges]), roots)[1]
    nodes = np.flatnonzero(above != np.arange(n))
    parents = above[nodes]
    keys = np.minimum(nodes, parents) * n + np.maximum(nodes, parents)
    return nodes, np.searchsorted(graph.i * n + graph.j, keys), parents
