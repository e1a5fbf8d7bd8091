"""The search for communities: Locale inside Leiden's multilevel cycle, restarted and recombined.

A *cycle* is one iteration of the Leiden method (Traag, Waltman and van Eck, "From Louvain to
Leiden", 2019). It moves single nodes to better groups, refines the groups into small connected
parts, contracts each part to one node, and repeats this on the smaller graph. Two things are added.
On each level, Locale (Wang and Kolter, "Community detection using fast low-cardinality semidefinite
programming", 2020) runs before the moves, which lets many nodes change their group together. And on
the way back to the finest level, nodes move once more on each level (Rotta and Noack, 2011).

A *climb* repeats cycles while they improve the partition. If the budget allows more than one climb,
the search climbs again from a new start and *combines* the result with the best partition so far:
it contracts the pieces on which the two agree, and searches that small graph.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.search import steps
from graphsync.problems.communities.search.contraction import contract
from graphsync.problems.communities.search.kernels.memberships import WIDTH
from graphsync.problems.communities.search.levels import Level, labels_of_parts, renumber
from graphsync.problems.communities.search.repair import repaired
from graphsync.runtime.arrays import Array

PROGRESS = 1e-6  # a cycle that adds less than this fraction of the quality ends a climb
SAME = 1e-14  # qualities that differ by less than this fraction differ only by rounding
FIRST_CLIMB = 8  # the most cycles of the first climb
LATER_CLIMB = 3  # the most cycles of a later one, whose result is only there to be combined
FEWEST_TO_REPEAT = 100  # on fewer nodes, `repeat_coarse` costs much Python and finds nothing
PACKINGS = 4  # random ways to merge communities into k groups, of which the best is taken


class Budget(NamedTuple):
    """How hard a search works.

    Attributes:
        cycles: The most cycles on the finest level. At least one is always run.
        patience: The search ends once this many restarts in a row have found the best again.
        locale_passes: The passes of Locale on the finest level.
        coarse_locale_passes: The same on every other level.
        repeat_coarse: Whether a cycle runs a second cycle on the levels above the finest. Those
            are cheap, and the second cycle can undo an unlucky merger of two groups.
        tolerance: Moves end once a pass gains less than this fraction of the total weight.
        refine_finest: Whether the groups of the finest level are refined before contraction.
        run: The number of consecutive nodes that are visited together, to share cache lines.
    """

    cycles: float
    patience: float
    locale_passes: int
    coarse_locale_passes: int
    repeat_coarse: bool
    tolerance: float
    refine_finest: bool
    run: int


@dataclass
class Search:
    """A search on the finest `level`. Under MPI, every rank runs it with the same `rng`.

    Half a cycle gives a poor answer. So once `stopped()` is true, the present cycle hurries to its
    end without Locale and refinement. It is cut short only when `overdue()` is true as well.
    """

    level: Level
    limits: Limits
    budget: Budget
    rng: np.random.Generator
    stopped: Callable[[], bool] = steps.never
    overdue: Callable[[], bool] = steps.never
    cycles_done: int = 0

    @property
    def cycles_left(self) -> float:
        return self.budget.cycles - self.cycles_done

    def best(self, starts: Iterator[Array], enough: float = np.inf) -> Array:
        """Climb from each start in turn, until the budget is used or the quality is `enough`."""
        if round(self.cycles_left) <= 1 and self.limits.are_absent:
            return self.cycle(self.level, next(starts), self.limits)  # there is nothing to compare
        best, quality = self.climb(next(starts), FIRST_CLIMB, enough)
        repeats = 0
        while quality < enough and self.cycles_left > LATER_CLIMB and not self.stopped():
            other, other_quality = self.climb(next(starts), LATER_CLIMB, enough)
            repeats = repeats + 1 if math.isclose(other_quality, quality, rel_tol=SAME) else 0
            if other_quality > quality:
                best, other = other, best
            if self.stopped() or repeats >= self.budget.patience:
                break
            best, quality = self.climb(self.combine(best, other), LATER_CLIMB, enough)
        return best

    def finished(self, labels: Array) -> Array:
        """The groups, split into their connected pieces where that is allowed and cannot hurt."""
        if self.limits.allow_splits and not self.level.attractive:
            return self.level.pieces(labels)[0]
        labels = labels.copy()
        renumber(labels)
        return labels

    def improved(self, labels: Array) -> Array:
        """Labels within the limits, by one cycle from any labels."""
        labels = np.minimum(labels, self.limits.max_groups - 1)
        return self.finished(self.cycle(self.level, labels, self.limits))

    def climb(self, labels: Array, most_cycles: int, enough: float) -> tuple[Array, float]:
        """Run cycles while they improve. Returns the best labels seen, and their quality."""
        quality = self.score(self.level, labels)
        for _ in range(max(1, round(min(most_cycles, self.cycles_left)))):
            self.cycles_done += 1
            new = self.cycle(self.level, labels, self.limits)
            reached = self.score(self.level, new)
            gain = reached - quality
            if gain > 0:
                labels = new
                quality = reached
            if gain <= PROGRESS * abs(quality) or quality >= enough or self.stopped():
                break
        return labels, quality

    def score(self, level: Level, labels: Array) -> float:
        """The quality of labels that meet the limits, and −∞ for any others."""
        return level.quality(labels) if steps.meets_limits(level, labels, self.limits) else -np.inf

    def cycle(self, level: Level, labels: Array, limits: Limits) -> Array:
        """Run one cycle that starts on `level`, and return the new labels.

        If `level` is the finest one, the new labels meet the limits.
        """
        move = partial(
            steps.move, limits=limits, tolerance=self.budget.tolerance, stop=self.overdue
        )
        finer: list[tuple[Level, Array, Array]] = []  # each level passed, its order and its parts
        labels = labels.copy()
        renumber(labels, len(self.level))
        while True:
            order = level.shuffled(self.rng, self.budget.run)
            labels = self.after_locale(level, labels, order, limits)
            move(level, labels, order)
            count = renumber(labels)
            if count == len(level) or self.overdue():
                break
            parts = labels
            if (finer or self.budget.refine_finest) and not self.stopped():
                parts, count = steps.refine(level, labels, order)
            if count == len(level):
                break
            finer.append((level, order, parts))
            labels = labels_of_parts(labels, parts, count)
            level = contract(level, parts, count)
        while finer:  # the way back from the coarsest level
            level, order, parts = finer.pop()
            labels = labels.take(parts)
            if self.stopped():
                continue
            move(level, labels, order)
            is_second_finest = bool(finer) and finer[-1][0] is self.level
            if self.budget.repeat_coarse and is_second_finest and len(level) >= FEWEST_TO_REPEAT:
                labels = self.cycle(level, labels, limits)
        return labels

    def after_locale(self, level: Level, labels: Array, order: Array, limits: Limits) -> Array:
        """The labels after Locale, brought within the limits.

        Locale itself keeps only the limit on the number of groups. If mending the others makes its
        result worse than the given labels, those are returned.
        """
        new = labels.copy()
        budget = self.budget
        passes = budget.locale_passes if level is self.level else budget.coarse_locale_passes
        if passes and not self.stopped():
            width = min(WIDTH, limits.max_groups)
            new = steps.spread(level, labels, order, width, passes, self.stopped)
        if not (limits.need_penalties or level.pinned):
            return new
        new = self.mended(level, new, order, limits)
        if not steps.meets_limits(level, labels, limits):
            return new
        fits = steps.meets_limits(level, new, limits)
        return new if fits and level.quality(new) >= level.quality(labels) else labels

    def mended(self, level: Level, labels: Array, order: Array, limits: Limits) -> Array:
        """Bring labels within the limits, partly in place. A coarse level may be unable to."""
        if not steps.fit(level, labels, order, limits, self.overdue) and level is self.level:
            labels = repaired(labels, level.null.members, level.pins, limits)
            steps.move(level, labels, order, limits, stop=self.overdue)
        return labels

    def combine(self, best: Array, other: Array) -> Array:
        """Search the graph of the pieces on which two partitions agree. No worse than `best`."""
        agreed = np.unique(best.astype(np.int64) * len(best) + other, return_inverse=True)[1]
        parts, count = self.level.pieces(agreed.astype(np.uint32))
        small = contract(self.level, parts, count)
        found = [labels_of_parts(best, parts, count)]
        renumber(found[0], len(self.level))
        for labels in found[0], labels_of_parts(other, parts, count), self.start(small):
            found.append(self.cycle(small, self.cycle(small, labels, self.limits), self.limits))
        self.cycles_done += 1
        return max(found, key=partial(self.score, small)).take(parts)

    def start(self, level: Level) -> Array:
        """Labels to climb from: every node alone, if the limits allow so many small groups.

        Otherwise, communities are found without those limits, and are then merged.
        """
        limits = self.limits
        if limits.max_groups >= len(level) and limits.min_size == 1:
            return level.singletons()
        free = self.cycle(
            level, level.singletons(), limits._replace(max_groups=limits.n, min_size=1)
        )
        count = renumber(free)
        if level is self.level:
            self.cycles_done += 1
        small = contract(level, free, count)
        options = []
        if count <= limits.max_groups:
            options.append(self.cycle(small, small.singletons(), limits).take(free))
        if count > limits.most_groups:
            # Merging under `min_size` tends to snowball into too few groups. A random packing into
            # as many groups as are allowed keeps them balanced.
            packing = limits._replace(max_groups=limits.most_groups, min_size=1)
            tries = self.rng.integers(limits.most_groups, size=(PACKINGS, count), dtype=np.uint32)
            packed = [self.cycle(small, labels, packing) for labels in tries]
            best = max(
                packed, key=lambda labels: (self.score(small, labels), small.quality(labels))
            )
            options.append(best.take(free))
        if len(options) == 1:
            return options[0]
        order = level.shuffled(self.rng, self.budget.run)
        mended = [self.mended(level, labels, order, limits) for labels in options]
        return max(mended, key=partial(self.score, level))
