"""Inequalities that every partition meets, in the variables x[i, j] = [i and j are together].

Each function takes a symmetric X with a zero diagonal and yields some that X violates. If X is all
zeros and ones, and no partition within the limits, at least one is found.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from graphsync.problems.communities.limits import Limits
from graphsync.runtime.arrays import Array

VIOLATION = 1e-5  # well above the tolerance of the linear programs
TRIANGLES = 12  # for each node in one round; more make the linear programs slow
CLIQUES = 8  # tried for each node in one round

Pair = tuple[int, int]


class Inequality(NamedTuple):
    """The sum of x over the pairs `plus`, less that over `minus`, is at most `limit`."""

    plus: tuple[Pair, ...]
    minus: tuple[Pair, ...]
    limit: int


def violated(X: Array, gains: Array, limits: Limits, rng: np.random.Generator) -> list[Inequality]:
    """Triangles at a pair that `gains` come first.

    Alone they give the same bound as all triangles (Dinh and Thai, 2015), and they are far fewer.
    """
    found = list(triangles(X, gains, rng)) or list(triangles(X, X > 0, rng))
    if len(found) < len(X):
        found += stars(X)
    found += [*too_many_groups(X, limits.max_groups, rng), *too_much_together(X, limits, rng)]
    return list(dict.fromkeys(found))


def _star(centre: int, ends: list[int]) -> Inequality:
    """Ends that are with the centre are with each other (Grötschel and Wakabayashi, 1989)."""
    return Inequality(tuple((centre, end) for end in ends), tuple(combinations(ends, 2)), 1)


def triangles(X: Array, wanted: Array, rng: np.random.Generator) -> Iterator[Inequality]:
    """The most violated stars with two ends, one of which is `wanted` by the centre.

    Ties fall at random, which spreads them out.
    """
    found, each = [], 4 * TRIANGLES
    for centre, row in enumerate(X):
        near = np.flatnonzero(row > VIOLATION)
        excess = np.triu(row[near, None] + row[near] - X[np.ix_(near, near)] - 1, 1)
        a, b = np.nonzero(
            (excess > VIOLATION) & (wanted[centre, near, None] | wanted[centre, near])
        )
        score = excess[a, b] * rng.uniform(0.9, 1, len(a))
        table = np.column_stack([score, np.full(len(a), centre), near[a], near[b]])
        found.append(table[np.argsort(-score)[:each]])
    table = np.concatenate(found)
    for centre, *ends in (
        table[np.argsort(-table[:, 0])[: TRIANGLES * len(X)], 1:].astype(int).tolist()
    ):
        yield _star(centre, ends)


def stars(X: Array) -> Iterator[Inequality]:
    """Stars with more ends, grown greedily from each end that is only partly with the centre."""
    for centre, row in enumerate(X):
        near = np.flatnonzero((row > VIOLATION) & (row < 1 - VIOLATION))
        if len(near) < 3:
            continue
        among = X[np.ix_(near, near)] + 2 * np.eye(len(near))  # no end is taken twice
        chosen, sums, gains = np.eye(len(near), dtype=bool), row[near], row[near] - among
        while len(growing := np.flatnonzero(gains.max(axis=1) > VIOLATION)):
            best = gains[growing].argmax(axis=1)
            chosen[growing, best] = True
            sums[growing] += gains[growing, best]
            gains[growing] -= among[best]
        for start in np.argsort(-sums, kind="stable")[:3]:
            if sums[start] > 1 + VIOLATION:
                yield _star(centre, near[chosen[start]].tolist())


def too_many_groups(X: Array, k: int, rng: np.random.Generator) -> Iterator[Inequality]:
    """Some nodes in k groups have at least as many pairs together as when spread evenly."""
    n = len(X)
    if k >= n:
        return
    starts = np.arange(CLIQUES * n)
    chosen, sums, costs = [starts % n], np.zeros(len(starts)), X[starts % n]
    costs += rng.uniform(0, 0.1 / n, costs.shape)
    for count in range(2, min(2 * k + 1, n) + 1):
        costs[starts, chosen[-1]] = np.inf
        best = costs.argmin(axis=1)
        if count == 2:  # most starts are pairs at random, or all would end in the same few nodes
            best[n:] = (chosen[0][n:] + rng.integers(1, n, len(starts) - n)) % n
        sums += X[np.array(chosen), best].sum(axis=0)
        chosen.append(best)
        costs += X[best]
        least = sum(place // k for place in range(count))
        if count in (k + 1, 2 * k + 1):
            for nodes in np.sort(chosen, axis=0).T[sums < least - VIOLATION].tolist()[: 2 * n]:
                yield Inequality((), tuple(combinations(nodes, 2)), -least)


def too_much_together(X: Array, limits: Limits, rng: np.random.Generator) -> Iterator[Inequality]:
    """A node has under `max_size` companions; a forest has at most n − `min_groups` inner edges."""
    n = len(X)
    companions, inner = min(limits.max_size - 1, n - limits.min_groups), n - limits.min_groups
    for i in np.flatnonzero(X.sum(axis=1) > companions + VIOLATION).tolist():
        yield Inequality(tuple((i, j) for j in range(n) if j != i), (), companions)
    for _ in range(CLIQUES if limits.min_groups > 1 else 0):
        tree = minimum_spanning_tree(np.triu(2 - X + rng.uniform(0, 0.01 / n, X.shape), 1)).tocoo()
        if X[tree.row, tree.col].sum() > inner + VIOLATION:
            yield Inequality(tuple(zip(tree.row.tolist(), tree.col.tolist())), (), inner)
