"""Inequalities that every allowed partition meets, in the variables xᵢⱼ = [i and j are together].

Each function takes a symmetric matrix X with a zero diagonal, and yields inequalities that X
violates. If X has only zeros and ones, and is no partition within the limits on the number and the
sizes of the groups, then at least one is found.
"""

from collections.abc import Callable, Iterator
from enum import IntEnum
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from graphsync.problems.communities.limits import Limits
from graphsync.runtime.arrays import Array

VIOLATION = 1e-5  # a smaller violation could be due to the tolerance of the linear programs
TRIANGLES = 12  # are added for each node in one round; more make the linear programs slow
TRIANGLES_AT_A_CENTRE = 48  # the most of those that may share one centre
STARS_AT_A_CENTRE = 3
CLIQUE_STARTS = 8  # sets of nodes that are grown for each node, in search of too many groups
CLIQUE_ENTRIES = 1_000_000  # the most entries of X that one step of that growth may add up
SIZE_ENTRIES = 200_000  # of new inequalities on sizes in one round; more would delay a Ctrl-C
FORESTS = 8  # spanning trees that are tried in one round, with ties broken in different ways

Pair = tuple[int, int]


class InequalityKind(IntEnum):
    """The families of inequalities. These numbers are saved in the evidence for the checker."""

    STAR = 0  # the nodes are a centre and its ends; ends that are with it are with each other
    CLIQUE = 1  # some of the nodes must share a group, since there are too few groups
    FEW_COMPANIONS = 2  # the one node has fewer than `max_size` others in its group
    MANY_COMPANIONS = 3  # the one node has at least `min_size` − 1 others in its group
    FOREST = 4  # the nodes, two by two, are the edges of a forest; enough of these must be cut


class Inequality(NamedTuple):
    """An inequality, named by its family and its nodes."""

    kind: InequalityKind
    nodes: tuple[int, ...]

    def written_out(self, limits: Limits) -> tuple[list[Pair], list[Pair], int]:
        """Two lists of pairs and a limit: Σ x over the first − Σ x over the second ≤ limit."""
        first, *rest = self.nodes
        if self.kind == InequalityKind.STAR:  # Grötschel and Wakabayashi (1989)
            return [(first, end) for end in rest], list(combinations(rest, 2)), 1
        if self.kind == InequalityKind.CLIQUE:
            return [], list(combinations(self.nodes, 2)), -_fewest_pairs(len(self.nodes), limits)
        if self.kind == InequalityKind.FOREST:
            return list(zip(self.nodes[::2], self.nodes[1::2])), [], limits.n - limits.min_groups
        others = [(first, other) for other in range(limits.n) if other != first]
        if self.kind == InequalityKind.FEW_COMPANIONS:
            return others, [], _most_companions(limits)
        return [], others, 1 - limits.min_size


def violated(
    X: Array, wanted: Array, limits: Limits, rng: np.random.Generator, stopped: Callable[[], bool]
) -> list[Inequality]:
    """Inequalities that X violates, or fewer of them once `stopped()` is true.

    `wanted` marks the pairs with a positive gain. The triangles at such a pair come first. They
    alone give the same bound as all triangles do (Dinh and Thai, 2015), and they are far fewer.
    """
    found = triangles(X, wanted, rng, stopped) or triangles(X, X > 0, rng, stopped)
    if len(found) < len(X):
        found += stars(X, stopped)
    found += too_many_groups(X, limits, rng, stopped)
    found += wrong_sizes(X, limits)
    found += too_few_groups(X, limits, rng, stopped)
    return list(dict.fromkeys(found))


def triangles(
    X: Array, wanted: Array, rng: np.random.Generator, stopped: Callable[[], bool]
) -> list[Inequality]:
    """The most violated stars with two ends, one of which is `wanted` by the centre."""
    tables = [np.zeros((0, 4))]  # each row has a score, a centre and two ends
    for centre, row in enumerate(X):
        if stopped():
            break
        near = np.flatnonzero(row > VIOLATION)
        excess = np.triu(row[near, None] + row[near] - X[np.ix_(near, near)] - 1, 1)
        is_wanted = wanted[centre, near, None] | wanted[centre, near]
        a, b = np.nonzero((excess > VIOLATION) & is_wanted)
        score = excess[a, b] * rng.uniform(0.9, 1, len(a))  # random ties spread the triangles out
        best = np.argsort(-score)[:TRIANGLES_AT_A_CENTRE]
        centres = np.full(len(best), centre)
        tables.append(np.column_stack([score[best], centres, near[a[best]], near[b[best]]]))
    table = np.concatenate(tables)
    chosen = table[np.argsort(-table[:, 0])[: TRIANGLES * len(X)], 1:].astype(int)
    return [Inequality(InequalityKind.STAR, tuple(nodes)) for nodes in chosen.tolist()]


def stars(X: Array, stopped: Callable[[], bool]) -> Iterator[Inequality]:
    """Stars with more ends, grown greedily from each node that is only partly with the centre."""
    for centre, row in enumerate(X):
        near = np.flatnonzero((row > VIOLATION) & (row < 1 - VIOLATION))
        if len(near) < 3 or stopped():
            continue
        among = X[np.ix_(near, near)] + 2 * np.eye(len(near))  # the diagonal bars an end's reuse
        # Row s of each array describes the star that has grown from the end near[s].
        chosen = np.eye(len(near), dtype=bool)
        sums = row[near]
        gains = row[near] - among
        while len(growing := np.flatnonzero(gains.max(axis=1) > VIOLATION)):
            best = gains[growing].argmax(axis=1)
            chosen[growing, best] = True
            sums[growing] += gains[growing, best]
            gains[growing] -= among[best]
        for start in np.argsort(-sums, kind="stable")[:STARS_AT_A_CENTRE]:
            if sums[start] > 1 + VIOLATION:
                yield Inequality(InequalityKind.STAR, (centre, *near[chosen[start]].tolist()))


def too_many_groups(
    X: Array, limits: Limits, rng: np.random.Generator, stopped: Callable[[], bool]
) -> Iterator[Inequality]:
    """Sets of k + 1 or 2k + 1 nodes with too few pairs together, for at most k groups.

    Each set is grown greedily, by the node that is least together with it.
    """
    n = len(X)
    k = limits.max_groups
    if k >= n:
        return
    sets = np.arange(max(min(CLIQUE_STARTS * n, CLIQUE_ENTRIES // n), n))
    chosen = [sets % n]
    sums = np.zeros(len(sets))
    costs = X[sets % n] + rng.uniform(0, 0.1 / n, (len(sets), n))
    for count in range(2, min(2 * k + 1, n) + 1):
        if stopped():
            return
        costs[sets, chosen[-1]] = np.inf
        best = costs.argmin(axis=1)
        if count == 2:  # most sets start from a random pair, or all would end in the same nodes
            best[n:] = (chosen[0][n:] + rng.integers(1, n, len(sets) - n)) % n
        sums += X[np.array(chosen), best].sum(axis=0)
        chosen.append(best)
        costs += X[best]
        if count in (k + 1, 2 * k + 1):
            too_few = sums < _fewest_pairs(count, limits) - VIOLATION
            for nodes in np.sort(chosen, axis=0).T[too_few][: 2 * n].tolist():
                yield Inequality(InequalityKind.CLIQUE, tuple(nodes))


def wrong_sizes(X: Array, limits: Limits) -> Iterator[Inequality]:
    """The nodes that have too many or too few others in their group."""
    companions = X.sum(axis=1)
    too_many = companions > _most_companions(limits) + VIOLATION
    too_few = companions < limits.min_size - 1 - VIOLATION
    for i in np.flatnonzero(too_many | too_few)[: SIZE_ENTRIES // len(X)].tolist():
        yield Inequality(
            InequalityKind.FEW_COMPANIONS if too_many[i] else InequalityKind.MANY_COMPANIONS, (i,)
        )


def too_few_groups(
    X: Array, limits: Limits, rng: np.random.Generator, stopped: Callable[[], bool]
) -> Iterator[Inequality]:
    """Spanning trees with more than n − `min_groups` of their edges inside groups."""
    if limits.min_groups == 1:
        return
    n = len(X)
    for _ in range(FORESTS):
        if stopped():
            return
        tree = minimum_spanning_tree(np.triu(2 - X + rng.uniform(0, 0.01 / n, X.shape), 1)).tocoo()
        if X[tree.row, tree.col].sum() > n - limits.min_groups + VIOLATION:
            ends = np.column_stack([tree.row, tree.col])
            yield Inequality(InequalityKind.FOREST, tuple(ends.ravel().tolist()))


def _most_companions(limits: Limits) -> int:
    return min(limits.max_size - 1, limits.n - limits.min_groups)


def _fewest_pairs(count: int, limits: Limits) -> int:
    """The pairs that are together when `count` nodes are spread evenly over the groups."""
    return sum(place // limits.max_groups for place in range(count))
