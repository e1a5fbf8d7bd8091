"""Choosing the order in which variable elimination removes the nodes.

The *bag* of a node is the set of its neighbours at the moment when it is eliminated, and those
become neighbours of each other. A bag of k nodes needs a table of 2^(k−1) entries, so the order
decides the cost, often by a factor of thousands. The *width* of an order is the size of its largest
bag. The *parent* of a node is the member of its bag that goes first, which makes the nodes a
forest, the *elimination tree*. All orders with the same tree have the same bags.

A first order comes from the minimum degree rule, in about a microsecond for each node, or from a
sweep through the graph. Where the tables would take long, simulated annealing improves the tree by
rotations, which exchange a node with its parent. Kalachev, Panteleev and Yung (2021) anneal the
contraction trees of tensor networks in a similar way.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from graphsync.problems.cuts.elimination import order_kernels
from graphsync.problems.cuts.integer_graph import IntegerGraph, neighbour_lists
from graphsync.runtime.arrays import Array

# The largest bag that is ever considered. Annealing can narrow an order by half or a little more,
# and no machine could fill the tables of a width above 50.
WIDEST = 120
# `is_wider_than` makes so many clusters for each unit of width. That is enough for a random graph,
# in which a cluster is adjacent to more than a quarter of the others.
CLUSTERS_PER_WIDTH = 4
SWEEP_SEARCHES = 3  # two to find an end of the graph, and one to order the nodes from there
# Annealing cools between these temperatures, which apply to the logarithm of the tables' size.
HOTTEST = 0.45
COLDEST = 0.1
# A node is rotated if its parent's bag has this fraction of the width. Rotations among the small
# bags at the fringe of a graph would gain nothing.
ROTATED_FROM = 0.25
ROTATIONS_PER_CALL = 100_000  # after which the clock is read
ROTATION_SECONDS = 2e-7  # the usual time of one rotation
FEWEST_TEMPERATURES = 8
READS_PER_ROTATION = 150  # the average that is allowed, so that hubs cannot multiply the time


@dataclass(frozen=True, eq=False)
class EliminationTree:
    """An order of some or all nodes of a graph, with the bags that it leads to.

    Attributes:
        nodes: All nodes of the graph. The first `steps` are eliminated, in this order.
        starts, bags: The bag of step k is `bags[starts[k]:starts[k + 1]]`. Its members are given
            by their positions in `nodes`, in ascending order.
    """

    nodes: Array
    starts: Array
    bags: Array

    @property
    def steps(self) -> int:
        return len(self.starts) - 1

    @property
    def order(self) -> Array:
        return self.nodes[: self.steps]

    @property
    def is_complete(self) -> bool:
        return self.steps == len(self.nodes)

    @cached_property
    def sizes(self) -> Array:
        """The number of nodes in each step's bag."""
        return np.diff(self.starts)

    @cached_property
    def width(self) -> int:
        return int(self.sizes.max(initial=0))

    @cached_property
    def lengths(self) -> Array:
        """The number of entries in each step's table. The width must be under 64."""
        return 1 << np.maximum(self.sizes - 1, 0)

    @cached_property
    def parent(self) -> Array:
        """The parent of each step, or `steps` for one whose bag has no node that is eliminated."""
        first = np.append(self.bags, self.steps)[self.starts[:-1]]
        return np.where(self.sizes > 0, np.minimum(first, self.steps), self.steps)

    @cached_property
    def entries(self) -> float:
        """The number of entries in all tables together."""
        return float(np.exp2(self.sizes).sum()) / 2

    def fringe(self, widest: int) -> Array:
        """The nodes of the narrow pieces that touch the rest of the graph in at most three nodes.

        These are the subtrees whose tops have at most three nodes in their bags, among the steps
        before the first bag of more than `widest`.
        """
        end = int(np.append(self.sizes > widest, True).argmax())
        above = np.where(self.sizes[:end] <= 3, np.arange(end), np.minimum(self.parent[:end], end))
        return self.nodes[:end][roots_of(np.append(above, end))[:-1] < end]


def by_minimum_degree(graph: IntegerGraph, widest: int = WIDEST) -> EliminationTree:
    """Eliminate a node of least degree, for as long as that degree is at most `widest`."""
    return _eliminated(graph, np.zeros(graph.n, np.int64), True, widest)


def in_order(graph: IntegerGraph, order: Array, widest: int = WIDEST) -> EliminationTree:
    """Eliminate the nodes of `order`, up to the first whose bag has more than `widest` nodes."""
    return _eliminated(graph, np.array(order, np.int64), False, widest)


def by_sweep(
    graph: IntegerGraph, rng: np.random.Generator, widest: int = WIDEST
) -> EliminationTree:
    """Eliminate level by level towards one end of the graph, which suits grids, strips and tubes.

    An end is the last node that a breadth-first search reaches, from a random node and then from
    that end. Each connected component has its own.
    """
    indptr, indices = neighbour_lists(graph.n, graph.i, graph.j)
    component = connected_components(graph.symmetric(np.ones(len(graph.i))), directed=False)[1]
    order = rng.permutation(graph.n)
    for _ in range(SWEEP_SEARCHES):
        ends = order[np.unique(component[order], return_index=True)[1]]
        order = breadth_first(indptr, indices, ends)[0][::-1]
    return in_order(graph, order, widest)


def breadth_first(indptr: Array, indices: Array, seeds: Array) -> tuple[Array, Array]:
    """Search from all `seeds` at once. Returns (the nodes in order, the node above each).

    A seed, or a node that is not reached, is above itself.
    """
    n = len(indptr) - 1
    # The search starts at an extra node, which has an edge to each seed.
    indices = np.append(indices, seeds.astype(indices.dtype))
    indptr = np.append(indptr, len(indices)).astype(indices.dtype)
    extended = sp.csr_array((np.ones(len(indices)), indices, indptr), (n + 1, n + 1))
    order, above = breadth_first_order(extended, n)
    return order[1:], np.where((above < 0) | (above == n), np.arange(n + 1), above)[:n]


def is_wider_than(links: sp.csr_array, width: int) -> bool:
    """A quick test that finds most large graphs for which every order has a larger width.

    A graph is too wide if it has a subgraph in which all degrees are above `width`, and contracting
    edges never makes a graph wider. So the graph is contracted to a few clusters, which grow around
    evenly spread nodes by breadth-first search, and such a subgraph is sought among those.
    """
    n = links.shape[0]
    clusters = CLUSTERS_PER_WIDTH * width
    if links.nnz > 2 * width * n:
        return True
    if n <= clusters or links.nnz <= width * clusters:
        return False
    # A hub would claim most nodes for its own cluster, so its edges lead back to itself.
    indices = links.indices.copy()
    for hub in np.flatnonzero(np.diff(links.indptr) > max(n // clusters, clusters)).tolist():
        indices[links.indptr[hub] : links.indptr[hub + 1]] = hub
    seeds = np.linspace(0, n - 1, clusters).astype(np.int64)
    above = breadth_first(links.indptr, indices, seeds)[1]
    cluster_of = np.full(n, clusters, np.int32)  # the last cluster is what was not reached
    cluster_of[seeds] = np.arange(clusters)
    cluster_of = cluster_of[roots_of(above)]
    adjacent = np.zeros((clusters + 1, clusters + 1), bool)
    adjacent[np.repeat(cluster_of, np.diff(links.indptr)), cluster_of[links.indices]] = True
    np.fill_diagonal(adjacent, False)
    adjacent = adjacent[:-1, :-1]
    while not (kept := adjacent.sum(axis=1) > width).all():
        adjacent = adjacent[kept][:, kept]
    return len(adjacent) > 0


def roots_of(above: Array) -> Array:
    """The root of each node in a forest, given the node `above` it. A root is above itself."""
    while not np.array_equal(further := above[above], above):
        above = further
    return above


def annealed(
    graph: IntegerGraph,
    tree: EliminationTree,
    seconds: float,
    rng: np.random.Generator,
    stop: Callable[[], object],
) -> EliminationTree:
    """The best tree that about so many seconds of rotations find, from a complete `tree`."""
    if tree.width < 2:  # a forest, which no order does better
        return tree
    n = graph.n
    # Positions in `tree.nodes` serve as the names of the nodes here.
    position = np.argsort(tree.nodes)
    indptr, neighbours = neighbour_lists(n, position[graph.i], position[graph.j])
    parent = tree.parent.copy()
    sizes = tree.sizes.copy()
    bags = np.zeros((n, min(tree.width + 2, WIDEST)), np.int32)
    bags[np.arange(bags.shape[1]) < sizes[:, None]] = tree.bags
    first_child, next_sibling = _child_lists(parent)

    powers = np.exp2(np.arange(WIDEST + 2))
    rotations = int(seconds / ROTATION_SECONDS)
    least = 2 * tree.entries
    best_parent = None
    calls = max(rotations // ROTATIONS_PER_CALL, FEWEST_TEMPERATURES)
    for temperature in np.geomspace(HOTTEST, COLDEST, calls):
        if stop():
            break
        least_size = ROTATED_FROM * min(tree.width, sizes.max())
        candidates = np.flatnonzero(np.append(sizes, 0)[parent] >= least_size)
        nodes = rng.choice(candidates, rotations // calls)
        tolerances = np.exp(temperature * rng.standard_exponential(len(nodes)))
        order_kernels.rotate(
            *(indptr, neighbours, parent, first_child, next_sibling, bags, sizes),
            *(nodes, tolerances, READS_PER_ROTATION * len(nodes), powers),
            *(np.zeros(n, np.int64), np.empty(WIDEST + 1, np.int64)),
        )
        cost = float(powers[sizes].sum())
        if cost < least:
            least = cost
            best_parent = parent.copy()
    if best_parent is None:
        return tree
    downward = sp.csr_array((np.ones(n), (best_parent, np.arange(n))), (n + 1, n + 1))
    from_the_top = breadth_first_order(downward, n, return_predecessors=False)
    return in_order(graph, tree.nodes[from_the_top[:0:-1]])


def _eliminated(graph: IntegerGraph, order: Array, choose: bool, widest: int) -> EliminationTree:
    n = graph.n
    starts = np.zeros(len(order) + 1, np.int64)
    bags = np.empty(len(order) * min(widest, n) + n, np.int32)
    indptr, neighbours = neighbour_lists(n, graph.i, graph.j)
    scratch = tuple(np.empty((5, n), np.int64))
    after, before = np.empty((2, 2 * n + 1), np.int64)
    steps = order_kernels.eliminate_symbolically(
        indptr, neighbours, order, choose, widest, starts, bags, scratch, after, before
    )
    starts = starts[: steps + 1]
    stays = np.ones(n, bool)
    stays[order[:steps]] = False
    nodes = np.concatenate([order[:steps], np.flatnonzero(stays)])
    position = np.empty(n, np.int64)
    position[nodes] = np.arange(n)
    # One sort puts the members of every bag in ascending order.
    shifts = np.repeat(np.arange(steps) * n, np.diff(starts))
    return EliminationTree(nodes, starts, np.sort(position[bags[: starts[-1]]] + shifts) - shifts)


def _child_lists(parent: Array) -> tuple[Array, Array]:
    """The children of each node as a linked list: (its first child, each child's next sibling)."""
    first_child = np.full(len(parent) + 1, -1, np.int64)
    next_sibling = np.full(len(parent), -1, np.int64)
    children = np.argsort(parent, kind="stable")
    same = np.diff(parent[children]) == 0
    next_sibling[children[:-1][same]] = children[1:][same]
    firsts = children[np.append(True, ~same)]
    first_child[parent[firsts]] = firsts
    return first_child, next_sibling
