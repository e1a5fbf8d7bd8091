"""The bound from branch and cut, replayed in exact integers.

Let xᵢⱼ be 1 if i and j share a group. A partition's value is that of all nodes alone, plus the
gains of the pairs that are together. The evidence is a binary tree. Each inner node names a pair,
which is apart in its first subtree and together in its second, so the leaves cover all partitions.

Each leaf lists inequalities a·x ≤ limit, each with a multiplier λ ≥ 0. Adding λ·(limit − a·x) to
the value can only raise it. The sum is again linear in x, and is largest when every undecided pair
is together exactly if its new gain is positive. That is the leaf's bound.

The evidence names an inequality only by its family and its nodes. The checker writes it out itself,
so it cannot be false.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations

import numpy as np

from graphsync.check.communities.limits import Limits
from graphsync.check.communities.objective import Objective
from graphsync.check.communities.saved import counted_pieces, evidence_nodes
from graphsync.check.replay import Array, Refuted, Replay, require

STAR, CLIQUE, FEW_COMPANIONS, MANY_COMPANIONS, FOREST = range(5)
MOST_NODES = 2000  # the gains form a dense matrix; the solver itself stops at half of this
# Multipliers are rounded down to whole numbers. The gains are first scaled up by this factor, so
# that the loss is far below anything that float64 could have proven.
FINENESS = 2**80

Pair = tuple[int, int]  # the lower node comes first


def check_branches(
    replay: Replay, objective: Objective, limits: Limits, saved_nodes: Array
) -> None:
    """Confirm the highest bound of any leaf of the saved tree."""
    require(objective.n <= MOST_NODES, "the graph is too large to have a proof by branch and cut")
    kinds = replay.evidence("kinds").tolist()
    multipliers = replay.evidence("multipliers").tolist()
    all_nodes = evidence_nodes(replay, "inequality_nodes", saved_nodes)
    nodes = counted_pieces(all_nodes, replay.evidence("node_counts"))
    require(len(kinds) == len(multipliers) == len(nodes), "an inequality is incomplete")
    require(min(multipliers, default=0) >= 0, "a multiplier is negative")
    rows_of_leaves = counted_pieces(np.arange(len(kinds)), replay.evidence("leaf_sizes"))

    gains, denominator = whole_gains(objective)
    fixed = {
        (i, j): limits.fixed[i] == limits.fixed[j] for i, j in combinations(sorted(limits.fixed), 2)
    }
    at_root = sum(best_use(gain, fixed.get(pair)) for pair, gain in gains.items())

    branches = evidence_nodes(replay, "branch_nodes", saved_nodes).tolist()
    paths = list(leaf_paths(replay.evidence("is_leaf").tolist(), branches))
    require(len(paths) == len(rows_of_leaves), "a leaf of the tree has no proof")
    leaf_bounds = []
    for path, rows in zip(paths, rows_of_leaves):
        bound = at_root
        changed = {pair: gains[pair] for pair in path}  # the pairs that differ from the root's
        for row in rows.tolist():
            top, bottom = multipliers[row].as_integer_ratio()
            multiplier = top * denominator // bottom
            terms, limit = inequality(kinds[row], nodes[row].tolist(), limits)
            bound += multiplier * limit
            for pair, sign in terms:
                changed[pair] = changed.get(pair, gains[pair]) - sign * multiplier
        for pair, gain in changed.items():
            bound -= best_use(gains[pair], fixed.get(pair))
            bound += best_use(gain, path.get(pair, fixed.get(pair)))
        leaf_bounds.append(bound)

    gained = Fraction(max(leaf_bounds), denominator)
    if objective.step:
        gained -= gained % objective.step  # what a partition gains is a multiple of the step
    alone = objective.value(np.arange(objective.n))
    how = f"{len(kinds):,} inequalities in {len(paths):,} branches"
    replay.confirm_bound("branch and cut", alone + gained, 0, how)


def best_use(gain: int, together: bool | None) -> int:
    """The most that a pair adds, if it is together, apart, or undecided (None)."""
    if together is None:
        return max(gain, 0)
    return gain if together else 0


def whole_gains(objective: Objective) -> tuple[dict[Pair, int], int]:
    """The gain of putting each pair together, times a denominator; and that denominator."""
    terms = objective.repulsion, objective.attraction
    fractions = objective.per_weight, *(term.factor for term in terms)
    denominator = FINENESS * math.lcm(*(fraction.denominator for fraction in fractions))
    B = np.zeros((objective.n, objective.n), object)
    B[objective.rows, objective.columns] = objective.weights.astype(object)
    B *= int(objective.per_weight * denominator)
    for term in terms:
        B -= np.outer(int(term.factor * denominator) * term.out, term.into)
    pairs = combinations(range(objective.n), 2)
    return {(i, j): B[i, j] + B[j, i] for i, j in pairs}, denominator


def leaf_paths(is_leaf: list[bool], branches: list[list[int]]) -> Iterator[dict[Pair, bool]]:
    """For each leaf of a tree in preorder, whether each pair on the way to it is together."""
    waiting: list[dict[Pair, bool]] = [{}]
    pairs = (ordered(*branch) for branch in branches)
    require(len(branches) == len(is_leaf) - sum(map(bool, is_leaf)), "a branch has no pair")
    for leaf in is_leaf:
        require(waiting, "the tree goes on after its last leaf")
        path = waiting.pop()
        if leaf:
            yield path
        else:
            pair = next(pairs)
            waiting += [path | {pair: True}, path | {pair: False}]
    require(not waiting, "the tree has a branch that no leaf covers")


def inequality(kind: int, nodes: list[int], limits: Limits) -> tuple[list[tuple[Pair, int]], int]:
    """The pairs and signs of Σ sign·x ≤ limit, and that limit. All allowed partitions meet it."""
    if kind == FOREST:
        # Each edge of a forest that lies inside a group joins two pieces of that group.
        edges = [ordered(i, j) for i, j in zip(nodes[::2], nodes[1::2])]
        require(is_forest(edges), "the edges of a forest inequality have a cycle")
        return [(edge, 1) for edge in edges], limits.n - limits.min_groups
    require(len(set(nodes)) == len(nodes) > 0, "an inequality has no nodes, or repeats one")
    first, *rest = nodes
    if kind == STAR:
        # If t ends are with the centre, they form t(t − 1)/2 pairs, and t − t(t − 1)/2 ≤ 1.
        among_ends = [(pair, -1) for pair in combinations(sorted(rest), 2)]
        return [(ordered(first, end), 1) for end in rest] + among_ends, 1
    if kind == CLIQUE:
        # The fewest pairs are together when the nodes are dealt out to the groups in turn.
        fewest = sum(dealt // limits.max_groups for dealt in range(len(nodes)))
        return [(pair, -1) for pair in combinations(sorted(nodes), 2)], -fewest
    with_others = [ordered(first, other) for other in range(limits.n) if other != first]
    if kind == FEW_COMPANIONS:
        # A group has at most max_size nodes, and leaves at least one for each other group.
        most = min(limits.max_size - 1, limits.n - limits.min_groups)
        return [(pair, 1) for pair in with_others], most
    if kind == MANY_COMPANIONS:
        return [(pair, -1) for pair in with_others], 1 - limits.min_size
    raise Refuted(f"an inequality is of the unknown family {kind}")


def ordered(i: int, j: int) -> Pair:
    require(i != j, "the evidence pairs a node with itself")
    return (i, j) if i < j else (j, i)


def is_forest(edges: list[Pair]) -> bool:
    """Whether no edge joins two nodes that the edges before it already connect."""
    parent: dict[int, int] = {}
    for i, j in edges:
        while i in parent:
            i = parent[i]
        while j in parent:
            j = parent[j]
        if i == j:
            return False
        parent[i] = j
    return True
