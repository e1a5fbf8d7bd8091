"""Graphs with integer weights, on which an exact proof is replayed without any rounding."""

import math
from typing import NamedTuple

import numpy as np

from graphsync.check.cuts.relaxations import EXACT_UNDER, EdgeList
from graphsync.check.replay import Array, require

INT64_UNDER = 2**61  # weights with a larger absolute sum are held as Python's integers


class Graph(NamedTuple):
    """A cut is worth `constant` plus its weight. Edges have i < j, and are distinct and sorted."""

    n: int
    i: Array
    j: Array
    weights: Array
    constant: int


def merged(n: int, i: Array, j: Array, weights: Array, constant: int) -> Graph:
    """The graph of these edges. Repeated pairs are added up, and loops and zeros are left out."""
    keys = np.minimum(i, j).astype(np.int64) * n + np.maximum(i, j)
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    sums = np.add.reduceat(weights[order], firsts)
    low, high = np.divmod(keys[order[firsts]], max(n, 1))
    kept = (low != high) & (sums != 0)
    kind = np.int64 if abs(sums[kept]).sum() < INT64_UNDER else object
    return Graph(n, low[kept], high[kept], sums[kept].astype(kind), constant)


def by_node(graph: Graph, values: Array) -> Array:
    """For each node, the sum of the `values` of its edges."""
    sums = np.zeros(graph.n, values.dtype)
    np.add.at(sums, graph.i, values)
    np.add.at(sums, graph.j, values)
    return sums


def divisor(graph: Graph) -> int:
    """The greatest common divisor of the weights."""
    return abs(int(np.gcd.reduce(graph.weights, initial=0))) or 1


def rounded_down(graph: Graph, weight: int) -> int:
    """The largest worth that a cut can have, if none weighs more than `weight`.

    A cut weighs a sum of degrees less twice some edges, so it is a multiple of their divisor.
    """
    step = math.gcd(
        2 * divisor(graph), int(np.gcd.reduce(by_node(graph, graph.weights), initial=0))
    )
    return graph.constant + weight // step * step


def as_edges(graph: Graph) -> EdgeList:
    """The weights in float64, which must hold them exactly."""
    require(abs(graph.weights).sum() < EXACT_UNDER, "the weights are too large for a relaxation")
    return EdgeList(graph.n, graph.i, graph.j, graph.weights.astype(float))


def remaining(n: int, removed: Array) -> Array:
    """A mask of the nodes that are left. The removed ones must exist, and be distinct."""
    require((removed < n).all(), "a step names a node that its graph does not have")
    is_left = np.ones(n, bool)
    is_left[removed] = False
    require(is_left.sum() == n - len(removed), "a step removes a node twice")
    return is_left


def tied(graph: Graph, root: Array, is_opposite: Array) -> Graph:
    """The cuts in which each node is on the side of its `root`, or on the opposite side.

    A root is its own root. The roots are the nodes of the result, in their order.
    """
    is_root = root == np.arange(graph.n)
    number = (np.cumsum(is_root) - 1)[root]
    # An edge with one opposite end is cut exactly when the edge between the roots is not.
    is_reversed = is_opposite[graph.i] != is_opposite[graph.j]
    constant = graph.constant + int(graph.weights[is_reversed].sum())
    weights = np.where(is_reversed, -graph.weights, graph.weights)
    return merged(int(is_root.sum()), number[graph.i], number[graph.j], weights, constant)


def weights_between(graph: Graph, a: Array, b: Array) -> Array:
    """The weight of the edge between each node of `a` and that of `b`, or 0 if there is none."""
    keys = np.append(graph.i * graph.n + graph.j, graph.n**2)
    wanted = np.minimum(a, b) * graph.n + np.maximum(a, b)
    found = np.searchsorted(keys, wanted)
    return np.where(keys[found] == wanted, np.append(graph.weights, 0)[found], 0)
