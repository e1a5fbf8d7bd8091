"""The search for communities: Locale inside Leiden's multilevel cycle, restarted and recombined.

Traag, Waltman and van Eck, "From Louvain to Leiden" (2019). Wang and Kolter, "Community detection
using fast low-cardinality semidefinite programming" (2020).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.search.kernels.memberships import WIDTH
from graphsync.problems.communities.search.levels import Level, renumbered
from graphsync.runtime.arrays import Array

PROGRESS = 1e-6  # a cycle that adds less than this fraction of the modularity ends a climb
FIRST_CLIMB, LATER_CLIMBS = 8, 3  # most cycles of each; a later one is only there to be combined
SQUEEZES = 4  # tries at packing communities into k groups, on the small graph between them


@dataclass
class Search:
    """A budget of `cycles` on `level`, with `passes` of Locale on each level of a cycle."""

    level: Level
    limits: Limits
    cycles: float
    passes: int
    rng: np.random.Generator
    stopped: Callable[[], bool]
    overdue: Callable[[], bool]

    def best(self, starts: Iterator[Array], enough: float) -> Array:
        """Climb from each start in turn and combine it with the best, until that is `enough`."""
        best, quality = self.climb(next(starts), FIRST_CLIMB, enough)
        while quality < enough and self.cycles > LATER_CLIMBS and not self.stopped():
            other, its_quality = self.climb(next(starts), LATER_CLIMBS, enough)
            if its_quality > quality:
                best, other = other, best
            if self.stopped():
                break
            best, quality = self.climb(self.combine(best, other), LATER_CLIMBS, enough)
        return best

    def finished(self, labels: Array) -> Array:
        """The groups, split into their connected pieces where that is allowed and cannot hurt."""
        whole = self.level.signed or self.limits.max_groups < len(labels)
        return renumbered(labels) if whole else self.level.pieces(labels)

    def improved(self, labels: Array) -> Array:
        """Labels within the limits, by one cycle from any labels."""
        labels = np.minimum(labels, self.limits.max_groups - 1)
        return self.finished(self.cycle(self.level, labels, self.limits))

    def climb(self, labels: Array, most: float, enough: float) -> tuple[Array, float]:
        """Up to `most` cycles, while they pay. Returns the best labels met, and their quality."""
        level = self.level
        quality = self.score(level, labels)
        for _ in range(max(1, round(min(most, self.cycles)))):
            self.cycles -= 1
            new = self.cycle(level, labels, self.limits)
            reached = self.score(level, new)
            gain = reached - quality
            if gain > 0:
                labels, quality = new, reached
            if gain <= PROGRESS * abs(quality) or quality >= enough or self.stopped():
                break
        return labels, quality

    def score(self, level: Level, labels: Array) -> float:
        """The quality of labels that meet the limits, and else −∞."""
        return -np.inf if self.limits.broken_by(labels, level.members) else level.quality(labels)

    def cycle(self, level: Level, labels: Array, limits: Limits) -> Array:
        """Move nodes, contract the refined groups, and go on with the smaller graph.

        On the way back, nodes move once more on each level (Rotta and Noack, 2011).
        Half a cycle is a poor answer. So once stopped it hurries on, with no Locale and no
        refinement, and only when overdue does it end early.
        """
        path, labels = [], renumbered(labels)
        while True:
            order = level.shuffled(self.rng)
            labels = renumbered(self.shaken(level, labels, order, limits))
            level.move(labels, order, limits, self.overdue)
            labels = renumbered(labels)
            parts = labels if self.stopped() else level.refine(labels, order)
            if parts.max() + 1 == len(level) or self.overdue():
                break
            path.append((level, order, parts))
            level, labels = level.contract(parts), _of_parts(labels, parts)
        for level, order, parts in reversed(path):
            labels = labels[parts]
            if not self.stopped():
                level.move(labels, order, limits, self.overdue)
        return labels

    def shaken(self, level: Level, labels: Array, order: Array, limits: Limits) -> Array:
        """The labels after Locale, which knows no limit but the number of groups.

        What breaks another limit is mended, and kept if it is then no worse than before.
        """
        new = labels.copy()
        if not self.stopped():
            width = min(WIDTH, limits.max_groups)
            new = level.spread(labels, order, width, self.passes, self.stopped)
        if not limits.force_splits:
            return new
        fits = level.fit(new, order, limits)
        if limits.broken_by(labels, level.members):
            return new
        return new if fits and level.quality(new) >= level.quality(labels) else labels

    def combine(self, best: Array, other: Array) -> Array:
        """Search the small graph of the pieces on which two partitions agree; never worse."""
        parts = self.level.pieces(best.astype(np.int64) * len(best) + other)
        small = self.level.contract(parts)
        found = [_of_parts(best, parts)]
        for labels in found[0], _of_parts(other, parts), self.start(small):
            found.append(self.cycle(small, self.cycle(small, labels, self.limits), self.limits))
        self.cycles -= 1
        return max(found, key=partial(self.score, small))[parts]

    def start(self, level: Level) -> Array:
        """Every node alone, or where that is too many groups, communities packed into fewer."""
        count = self.limits.max_groups
        if count >= len(level):
            return level.singletons()
        free = self.cycle(level, level.singletons(), self.limits._replace(max_groups=len(level)))
        self.cycles -= level is self.level
        if free.max() < count:
            return free
        small = level.contract(free)
        tries = self.rng.integers(count, size=(SQUEEZES, len(small)), dtype=np.uint32)
        packed = [self.cycle(small, labels, self.limits) for labels in tries]
        return max(packed, key=partial(self.score, small))[free]


def _of_parts(labels: Array, parts: Array) -> Array:
    """The label of each part, all of whose nodes have the same."""
    shared = np.empty(int(parts.max()) + 1, np.uint32)
    shared[parts] = labels
    return shared
