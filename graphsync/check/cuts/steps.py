"""Replaying an exact proof about a cut: reductions, elimination, parts, and branch and bound.

The proof is a list of steps in depth-first order. Each step applies one rule to a graph. The rule
either bounds the graph's cuts, or gives smaller graphs and a way to combine their bounds. Every
rule gives a true bound whatever numbers the step holds, or else refuses them. So wrong evidence can
only fail to prove a claim.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np

from graphsync.check.cuts import integer_graph
from graphsync.check.cuts.elimination import eliminated
from graphsync.check.cuts.integer_graph import Graph, as_edges, by_node, merged, remaining, tied
from graphsync.check.cuts.precision import MOST_DECIMALS, exact_total
from graphsync.check.cuts.relaxations import Cycles, EdgeList, cycle_bound, triangle_bound
from graphsync.check.lanczos import RISK
from graphsync.check.replay import EPS, Array, Replay, require, total

MOST_BITS = 1100  # by which a step may scale the weights: the range of float64
MOST_FIXED = 40  # nodes whose sides a step may enumerate
LARGEST_DENSE = 4000  # nodes of a subproblem with triangles


class SavedStep(NamedTuple):
    rule: int
    integers: Array
    reals: Array


class Subgraphs(NamedTuple):
    """The graphs that the next steps must bound, and how their bounds give one for this graph."""

    graphs: list[Graph]
    combine: Callable[[list[int]], int]
    risk: float = 0.0  # the chance that the step is wrong


def replayed(replay: Replay, edges: EdgeList) -> tuple[Fraction, str]:
    """(the bound that the saved steps prove on the weight of a cut, a description of them)."""
    graph, unit, excess = as_integers(edges, *replay.evidence("exponents").tolist())
    steps = saved_steps(replay)
    # Each entry is an unfinished step, with the bounds of those of its graphs that are done.
    stack: list[tuple[Subgraphs, list[int]]] = [(Subgraphs([graph], max), [])]
    risk = 0.0
    while True:
        outcome, bounds = stack[-1]
        if len(bounds) < len(outcome.graphs):
            step = next(steps, None)
            require(step is not None, "the proof ends before all its subproblems are bounded")
            assert step is not None
            stack.append((RULES[step.rule](outcome.graphs[len(bounds)], step), []))
            continue
        stack.pop()
        risk += outcome.risk
        if not stack:
            break
        stack[-1][1].append(outcome.combine(bounds))
    require(next(steps, None) is None, "the proof has steps that belong to no subproblem")
    return unit * bounds[0] + excess, description(replay.evidence("rules"), risk)


def as_integers(edges: EdgeList, twos: int, tens: int) -> tuple[Graph, Fraction, Fraction]:
    """(a graph, a unit, an excess): no cut weighs more than the excess plus so many units.

    The weights are multiplied by 2^`twos`·10^`tens`, rounded to the nearest integer, and doubled.
    """
    require(abs(twos) <= 2 * MOST_BITS and 0 <= tens <= MOST_DECIMALS, "the scale is out of range")
    scaled = np.ldexp(edges.weights * 10.0**tens, twos)
    whole = np.rint(scaled)
    excess = exact_total(np.maximum(scaled - whole, 0))
    if tens:  # the multiplication may have rounded
        excess += Fraction(0.55 * EPS * total(abs(whole)))
    if tens or twos < 0:  # or it may have underflowed, which loses far less than this
        excess += Fraction(0.55 * EPS)
    weights = np.array([2 * int(weight) for weight in whole.tolist()], object)
    scale = Fraction(2) ** twos * 10**tens
    return merged(edges.n, edges.i, edges.j, weights, 0), 1 / (2 * scale), excess / scale


def saved_steps(replay: Replay) -> Iterator[SavedStep]:
    rules = replay.evidence("rules")
    integers = replay.evidence("integers")
    reals = replay.evidence("reals")
    valid = integers.dtype.kind == "u" and integers.max(initial=0) < 2**62 and reals.dtype == float
    require(valid and np.isin(rules, range(len(RULES))).all(), "the steps of the proof are damaged")
    integer_pieces = np.split(integers, np.cumsum(replay.evidence("integer_counts"))[:-1])
    real_pieces = np.split(reals, np.cumsum(replay.evidence("real_counts"))[:-1])
    for rule, own_integers, own_reals in zip(
        rules.tolist(), integer_pieces, real_pieces, strict=True
    ):
        yield SavedStep(rule, own_integers.astype(np.int64), own_reals)


def description(rules: Array, risk: float) -> str:
    counts = Counter(RULES[rule].__name__.replace("_", " ") for rule in rules.tolist())
    listed = ", ".join(f"{name}: {count:,}" for name, count in counts.items())
    chance = f", wrong with a chance under {risk:g}" if risk else ""
    return f"replaying its steps ({listed}){chance}"


def bounded(bound: int, risk: float = 0.0) -> Subgraphs:
    return Subgraphs([], lambda _: bound, risk)


def counting(graph: Graph, _: SavedStep) -> Subgraphs:
    """No cut weighs more than all positive edges."""
    return bounded(graph.constant + int(graph.weights[graph.weights > 0].sum()))


def complete_elimination(graph: Graph, step: SavedStep) -> Subgraphs:
    """Try all sides for a few fixed nodes, and eliminate the others."""
    count = int(step.integers[0])
    fixed, order = np.split(step.integers[1:], [count])
    all_go = not remaining(graph.n, step.integers[1:]).any()
    require(all_go and count <= MOST_FIXED, "an elimination leaves nodes out, or fixes too many")
    root = np.arange(graph.n)
    root[fixed] = fixed[:1]
    number = np.cumsum(root == np.arange(graph.n)) - 1
    is_opposite = np.zeros(graph.n, bool)
    optima = []
    for sides in product([False, True], repeat=len(fixed[1:])):
        is_opposite[fixed[1:]] = sides
        optima.append(eliminated(tied(graph, root, is_opposite), number[order]).constant)
    return bounded(max(optima))


def triangles(graph: Graph, step: SavedStep) -> Subgraphs:
    """A dual solution for a small graph, with triangle inequalities."""
    require(graph.n <= LARGEST_DENSE, "a subproblem is too large for a dense matrix")
    diagonal, multipliers = np.split(step.reals, [graph.n])
    bound = triangle_bound(as_edges(graph), step.integers.reshape(-1, 3), multipliers, diagonal)
    return bounded(integer_graph.rounded_down(graph, math.floor(bound)))


def odd_cycles(graph: Graph, step: SavedStep) -> Subgraphs:
    """A dual solution for a graph of any size, with inequalities on cycles if there are any."""
    dual, multipliers = np.split(step.reals, [graph.n])
    lengths, walk = np.split(step.integers[1:], [len(multipliers)])
    cycles = Cycles(lengths, walk >> 1, walk & 1 == 1, multipliers)
    bound, margin, how = cycle_bound(as_edges(graph), cycles, dual, bool(step.integers[0]))
    weight = integer_graph.rounded_down(graph, math.floor(Fraction(bound) + Fraction(margin)))
    return bounded(weight, RISK if "Lanczos" in how else 0.0)


def partial_elimination(graph: Graph, step: SavedStep) -> Subgraphs:
    """Remove some nodes. Edges among the others stand for what they gain."""
    return Subgraphs([eliminated(graph, step.integers)], max)


def ties(graph: Graph, step: SavedStep) -> Subgraphs:
    """Contract a forest of edges that some maximum cut satisfies.

    An edge is satisfied if it is cut and positive, or not cut and negative. Take any cut, and mend
    each tree by moving the nodes under its root. That loses nothing in either of two cases:

    - Each node's edge to its parent outweighs all its other edges. The nodes are then moved one at
      a time, from the root down, and no move loses.
    - Each edge of the tree outweighs all that moving its nodes at once could lose.
    """
    nodes, parents = step.integers.reshape(2, -1)
    is_root = remaining(graph.n, nodes)
    require((parents < graph.n).all(), "a step names a node that its graph does not have")
    up = integer_graph.weights_between(graph, nodes, parents)
    root = np.arange(graph.n)
    root[nodes] = parents
    is_opposite = np.zeros(graph.n, bool)
    is_opposite[nodes] = up > 0
    for _ in range(graph.n.bit_length()):  # each turn doubles the length of the paths
        is_opposite = is_opposite ^ is_opposite[root]
        root = root[root]
    require(is_root[root].all(), "the nodes that a step ties together do not form a forest")

    sizes = abs(graph.weights)
    dominates = 2 * abs(up) >= by_node(graph, sizes)[nodes]
    is_cut = is_opposite[graph.i] != is_opposite[graph.j]
    is_safe = (root[graph.i] == root[graph.j]) & (is_cut == (graph.weights > 0))
    losses = np.zeros(graph.n, sizes.dtype)
    np.add.at(losses, root[nodes], by_node(graph, np.where(is_safe, 0, sizes))[nodes])
    outweighs = abs(up) >= losses[root[nodes]]
    unjustified = np.intersect1d(root[nodes[~dominates]], root[nodes[~outweighs]])
    require(not len(unjustified), "a step ties nodes whose edges are not heavy enough")
    return Subgraphs([tied(graph, root, is_opposite)], max)


def rounding(graph: Graph, step: SavedStep) -> Subgraphs:
    """Round the weights to fewer bits: down for the edges of one cut, and up for all others.

    What the edges of that cut lose is added to the bound.
    """
    dropped, added = step.integers[:2].tolist()
    require(max(dropped, added) <= MOST_BITS, "a step scales the weights out of range")
    side = remaining(graph.n, step.integers[2:])
    is_cut = side[graph.i] != side[graph.j]
    divisor = integer_graph.divisor(graph) << dropped
    weights = graph.weights.astype(object)
    whole = np.where(is_cut, weights // divisor, -(-weights // divisor))
    constant = graph.constant + int((weights[is_cut] % divisor).sum())
    rounded = merged(graph.n, graph.i, graph.j, whole << added, 0)
    return Subgraphs([rounded], lambda bounds: constant + (bounds[0] * divisor >> added))


def branch(graph: Graph, step: SavedStep) -> Subgraphs:
    """Two nodes are either on the same side or on opposite sides."""
    a, b = step.integers.tolist()
    remaining(graph.n, step.integers)
    root = np.arange(graph.n)
    root[b] = a
    together = tied(graph, root, np.zeros(graph.n, bool))
    apart = tied(graph, root, np.arange(graph.n) == b)
    return Subgraphs([together, apart], max)


def parts(graph: Graph, step: SavedStep) -> Subgraphs:
    """Deal the edges out to several graphs. No cut weighs more than their best cuts together."""
    part_of_edge = step.integers
    valid = len(part_of_edge) == len(graph.i) and (part_of_edge < len(graph.i)).all()
    require(valid, "a step does not give each edge a part")
    by_part = np.argsort(part_of_edge, kind="stable")
    graphs = []
    for edges in np.split(by_part, np.cumsum(np.bincount(part_of_edge))[:-1]):
        nodes, ends = np.unique(np.append(graph.i[edges], graph.j[edges]), return_inverse=True)
        i, j = ends.reshape(2, -1)
        graphs.append(merged(len(nodes), i, j, graph.weights[edges], 0))
    return Subgraphs(graphs, lambda bounds: graph.constant + sum(bounds))


# The rules, in the order of the numbers that a file gives them.
RULES: list[Callable[[Graph, SavedStep], Subgraphs]] = [
    counting,
    complete_elimination,
    triangles,
    odd_cycles,
    partial_elimination,
    ties,
    rounding,
    branch,
    parts,
]
