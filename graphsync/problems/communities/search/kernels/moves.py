"""Local moving and refinement, the steps of the Leiden method (Traag, Waltman and van Eck, 2019).

Each step has two kernels. One visits the nodes `nodes[first:last]` and chooses a change for each.
If its `proposals` have no rows, it makes each change at once. Otherwise it only writes the change
into the node's row of `proposals`, so that several threads can share a batch of nodes. The other
kernel then commits the batch's proposals one after the other. `passes.py` explains the scheme.
"""

from typing import NamedTuple

import numpy as np

from graphsync.kernels.jit import inlined, kernel
from graphsync.kernels.tiles import prefetch
from graphsync.kernels.types import bool_1d, f64_1d, f64_2d, i32_1d, i64_1d, u32_1d
from graphsync.problems.communities.search.kernels.graphs import (
    CACHED_NODES,
    COMMITS_AHEAD,
    UNSEEN,
    LevelEdges,
    NullModel,
    Scratch,
    add_volume,
    expected,
    is_unseen,
    prefetch_row,
)

# A move must gain this fraction of the terms that make up its gain. Otherwise rounding errors could
# send a node back and forth for ever.
TIE = 1e-10
PROPOSAL_WIDTH = 2  # a proposal is a target, and the weight of edges that the change gains


class Groups(NamedTuple):
    """A partition of n nodes, with the totals that a move needs.

    Attributes:
        labels: The group of each node.
        mass: The total volume of each group. Row n stays zero, and stands for "a new group".
        sizes: The total members of each group, likewise with an entry n.
        vacant: A stack of the labels that are allowed but not in use.
        vacancies: An array whose one entry is the height of that stack.
    """

    labels: u32_1d
    mass: f64_2d
    sizes: i32_1d
    vacant: u32_1d
    vacancies: i64_1d


class Rules(NamedTuple):
    """The limits on the groups, as penalties.

    Attributes:
        penalty: The price of breaking a limit by one node or one group. Zero ignores the limits.
        min_size: The fewest members that a group should have.
        max_size: The most members that a group should have.
        most_vacancies: With more labels vacant than this, there are too few groups.
        extra: Groups that every node tries, whether or not an edge leads to them.
    """

    penalty: float
    min_size: int
    max_size: int
    most_vacancies: int
    extra: u32_1d


class Refinement(NamedTuple):
    """The state of a refinement, which splits the groups `labels` into parts.

    A part is named after its first node. `alone` marks the nodes that no other has joined.
    """

    labels: u32_1d
    parts: u32_1d
    mass: f64_2d
    alone: bool_1d


@inlined
def violation(rules: Rules, size: int) -> float:
    """How badly a group of this size breaks the limits on sizes: 0, or else at least 1.

    Under `min_size` the function is concave, so that it pays to merge two groups that are too
    small, and to move a node from the smaller of them to the larger.
    """
    shortage = max(size * (rules.min_size - size), 0)
    return max(size - rules.max_size, 0) + 2 * shortage / rules.min_size


@inlined
def penalty_of_move(groups: Groups, rules: Rules, members: int, home: int, target: int) -> float:
    """What it adds to the penalties to move that many members from `home` to `target`."""
    left = int(groups.sizes[home])
    joined = int(groups.sizes[target])
    change = violation(rules, left - members) - violation(rules, left)
    change += violation(rules, joined + members) - violation(rules, joined)
    missing = groups.vacancies[0] - rules.most_vacancies
    change += max(missing + (left == members) - (joined == 0), 0) - max(missing, 0)
    return rules.penalty * change


@inlined
def expected_at_home(null: NullModel, groups: Groups, i: int) -> tuple[float, float]:
    """The null model's weight between node i and the rest of its group, and its terms' size."""
    total = 0.0
    size = 0.0
    for t in range(len(null.coefficients)):
        volume = null.volume[i, t]
        term = null.coefficients[t] * volume * (groups.mass[groups.labels[i], t] - volume)
        total += term
        size += abs(term)
    return total, size


@inlined
def move_node(null: NullModel, groups: Groups, i: int, target: int) -> None:
    """Move node i to `target`. The target n takes a label from the stack of vacant ones."""
    home = groups.labels[i]
    if target == len(groups.labels):
        groups.vacancies[0] -= 1
        target = groups.vacant[groups.vacancies[0]]
    groups.labels[i] = target
    groups.sizes[target] += null.members[i]
    groups.sizes[home] -= null.members[i]
    add_volume(null, i, groups.mass, target, 1.0)
    add_volume(null, i, groups.mass, home, -1.0)
    groups.vacant[groups.vacancies[0]] = home
    groups.vacancies[0] += groups.sizes[home] == 0


@inlined
def prefetch_groups(
    edges: LevelEdges, groups: Groups, links: f64_1d, nodes: u32_1d, turn: int
) -> None:
    """Start to load the neighbours' labels for the turn after next, their groups for the next."""
    if len(groups.labels) > CACHED_NODES and turn + 2 < len(nodes):
        for k in range(edges.indptr[nodes[turn + 2]], edges.indptr[nodes[turn + 2] + 1]):
            prefetch(groups.labels, edges.indices[k], 1, 1)
        for k in range(edges.indptr[nodes[turn + 1]], edges.indptr[nodes[turn + 1] + 1]):
            group = groups.labels[edges.indices[k]]
            prefetch(links, group, 1, 1)
            prefetch(groups.mass, group * groups.mass.shape[1], 1, 1)


@kernel
def move_nodes(
    edges: LevelEdges,
    null: NullModel,
    groups: Groups,
    rules: Rules,
    passes: int,
    enough: float,
    scratch: Scratch,
    nodes: u32_1d,
    first: int,
    last: int,
    proposals: f64_2d,
) -> float:
    """Move each awake node to its best group, and wake the neighbours that it leaves behind.

    A node may join the group of a neighbour, one of the extra groups, or a new group. The kernel
    makes up to `passes` passes, until one gains no more than `enough`. Returns that pass's gain.
    """
    links, seen, awake, _ = scratch
    labels = groups.labels
    new_group = np.uint32(len(labels))
    proposing = len(proposals) > 0
    if proposing:
        for i in nodes:
            awake[i] = False
    gained = 0.0
    for _pass in range(passes):
        gained = 0.0
        for turn in range(first, last):
            i = nodes[turn]
            if not proposing:
                if not awake[i]:
                    continue
                awake[i] = False
            prefetch_row(edges, nodes, turn)
            prefetch_groups(edges, groups, links, nodes, turn)

            # Add up the edges to each group. The list grows without a branch, since the CPU could
            # not predict one.
            home = labels[i]
            links[home] = 0.0
            count = np.uint64(0)
            for k in range(edges.indptr[i], edges.indptr[i + 1]):
                group = labels[edges.indices[k]]
                seen[count] = group
                count += np.uint64(is_unseen(links[group]))
                links[group] += edges.weights[k]
            for group in rules.extra:
                seen[count] = group
                count += np.uint64(is_unseen(links[group]) and groups.sizes[group] > 0)
            seen[count] = new_group
            count += np.uint64(groups.vacancies[0] > 0 and groups.sizes[home] > null.members[i])

            link_home = links[home]
            links[home] = UNSEEN
            null_home, size = expected_at_home(null, groups, i)
            staying = link_home - null_home
            best = home
            best_link = link_home
            best_gain = staying + TIE * (abs(link_home) + size)
            for place in range(count):
                group = seen[place]
                link = links[group]
                links[group] = UNSEEN
                gain = link - expected(null, i, groups.mass, group)
                if rules.penalty:
                    gain -= penalty_of_move(groups, rules, null.members[i], home, group)
                if gain > best_gain:
                    best = group
                    best_link = link
                    best_gain = gain

            if proposing:
                proposals[turn, 0] = best
                proposals[turn, 1] = best_link - link_home
            if best == home:
                continue
            if not proposing:
                move_node(null, groups, i, best)
                gained += best_gain - staying
            for k in range(edges.indptr[i], edges.indptr[i + 1]):
                j = edges.indices[k]
                awake[j] |= (labels[j] != best) | (edges.weights[k] < 0)
        if gained <= enough:
            break
    return gained


@kernel
def commit_moves(
    null: NullModel, groups: Groups, rules: Rules, awake: bool_1d, nodes: u32_1d, proposals: f64_2d
) -> float:
    """Make the proposed moves that still pay after the earlier ones. Returns their gain.

    A node whose move is refused stays awake. A move into a group that has just been emptied is
    always refused, or two lone neighbours would only swap their labels.
    """
    gained = 0.0
    for turn in range(len(nodes)):
        if turn + COMMITS_AHEAD < len(nodes):
            later = int(proposals[turn + COMMITS_AHEAD, 0])
            prefetch(groups.mass, later * groups.mass.shape[1], 1, 1)
            prefetch(groups.sizes, later, 1, 1)
        i = nodes[turn]
        home = groups.labels[i]
        target = int(proposals[turn, 0])
        if target == home:
            continue
        gain = proposals[turn, 1] - expected(null, i, groups.mass, target)
        gain += expected_at_home(null, groups, i)[0]
        if rules.penalty:
            gain -= penalty_of_move(groups, rules, null.members[i], home, target)
        room = groups.vacancies[0] if target == len(groups.labels) else groups.sizes[target]
        if gain > 0 and room > 0:
            move_node(null, groups, i, target)
            gained += gain
        else:
            awake[i] = True
    return gained


@inlined
def join_part(null: NullModel, state: Refinement, i: int, part: int) -> None:
    state.parts[i] = part
    state.alone[part] = False
    add_volume(null, i, state.mass, part, 1.0)


@kernel
def refine_nodes(
    edges: LevelEdges,
    null: NullModel,
    state: Refinement,
    scratch: Scratch,
    nodes: u32_1d,
    first: int,
    last: int,
    proposals: f64_2d,
) -> float:
    """Let each node that is still alone join the best part that it has an edge to in its group.

    A node that has been joined never moves, so every part is connected.
    """
    links, seen, _, _ = scratch
    for turn in range(first, last):
        prefetch_row(edges, nodes, turn)
        i = nodes[turn]
        best = i
        best_link = 0.0
        if state.alone[i]:
            links[i] = 0.0  # collects the edges that leave the group
            count = np.uint64(0)
            for k in range(edges.indptr[i], edges.indptr[i + 1]):
                j = edges.indices[k]
                part = state.parts[j if state.labels[j] == state.labels[i] else i]
                seen[count] = part
                count += np.uint64(is_unseen(links[part]))
                links[part] += edges.weights[k]
            links[i] = UNSEEN
            best_gain = 0.0
            for place in range(count):
                part = seen[place]
                link = links[part]
                links[part] = UNSEEN
                gain = link - expected(null, i, state.mass, part)
                if gain > best_gain:
                    best = part
                    best_link = link
                    best_gain = gain
        if len(proposals):
            proposals[turn, 0] = best
            proposals[turn, 1] = best_link
        elif best != i:
            join_part(null, state, i, best)
    return 0.0


@kernel
def commit_joins(null: NullModel, state: Refinement, nodes: u32_1d, proposals: f64_2d) -> float:
    """Make the proposed joins that still pay. If a target has joined a part, follow it there."""
    for turn in range(len(nodes)):
        i = nodes[turn]
        part = state.parts[np.uint32(proposals[turn, 0])]
        pays = proposals[turn, 1] > expected(null, i, state.mass, part)
        if state.alone[i] and part != i and pays:
            join_part(null, state, i, part)
    return 0.0
