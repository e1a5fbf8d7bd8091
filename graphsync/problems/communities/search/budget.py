"""How long the search for communities runs, where it starts, and its one entry point."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.subspace import weighted_gram
from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.objective import Objective
from graphsync.problems.communities.search.contraction import with_pins
from graphsync.problems.communities.search.leiden_locale import Budget, Search
from graphsync.problems.communities.search.levels import Level, labels_of_parts, renumber
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run, seconds_left

# At effort 1, the number of cycles is this number divided by the work of one pass over the finest
# level. So a graph of medium size takes about a quarter of a second.
WORK = 2_500_000
FEWEST_CYCLES = 3  # at effort 1; three cycles with Locale find more than ten of Leiden alone
MOST_CYCLES = 36  # at effort 1; more rarely improve a small graph's partition
PATIENCE = 3  # at effort 1: so many restarts that only find the best again end the search
LOCALE_PASSES = 3  # at effort 1 and above; more cost as much time as they gain
RUN = 8  # longer runs of consecutive nodes are faster, but less random, and find a little less

# The two settings for efforts that afford only one cycle. The quick one has Locale where it gains
# most. The hasty one is Louvain's method on the finest level and Leiden's on the others. It takes
# about half as long as the quick one, and typically loses 1% of the modularity.
QUICK = Budget(
    cycles=1,
    patience=1,
    locale_passes=1,
    coarse_locale_passes=0,
    repeat_coarse=True,
    tolerance=1e-3,
    refine_finest=True,
    run=RUN,
)
HASTY = QUICK._replace(
    locale_passes=0, repeat_coarse=False, tolerance=2e-2, refine_finest=False, run=64
)
HASTY_UNDER = 0.15  # the efforts that get the hasty setting
QUICK_UNDER = 0.4  # and the quick one

HURRY = 0.1  # the search starts to hurry when this fraction of the time limit is left
OVERDUE = 0.05  # and gives up when it has overrun the limit by this fraction
SHORTEST_LIMIT = 1.0  # for those two rules, a time limit counts as at least this many seconds
LLOYD_STEPS = 5  # of k-means on the relaxation's factor; the search that follows does the rest


def budget_for(level: Level, effort: float) -> Budget:
    """The budget for an effort. The cycles scale with it above 1, and with its square below 1."""
    if effort < QUICK_UNDER:
        return HASTY if effort < HASTY_UNDER else QUICK
    passes = round(LOCALE_PASSES * min(effort, 1))
    cycles = min(max(WORK / level.work, FEWEST_CYCLES), MOST_CYCLES)
    return Budget(
        cycles=cycles * effort * min(effort, 1),
        patience=PATIENCE * effort,
        locale_passes=passes,
        coarse_locale_passes=passes,
        repeat_coarse=cycles < MOST_CYCLES,  # on a small graph, the many restarts do that job
        tolerance=0.0,
        refine_finest=True,
        run=RUN,
    )


def new_search(level: Level, limits: Limits, effort: float, run: Run) -> Search:
    """A search that heeds the run's clock, and has random numbers of its own.

    So its result does not depend on how many random numbers a bound has drawn before it.
    """
    limit = max(run.clock.deadline - run.clock.start, SHORTEST_LIMIT)
    if limit == math.inf:
        limit = 0.0

    def stopped() -> bool:
        return bool(run.comm.allreduce_max(seconds_left(run, "search") <= HURRY * limit))

    def overdue() -> bool:
        return bool(run.comm.allreduce_max(run.clock.remaining() <= -OVERDUE * limit))

    rng = np.random.default_rng(run.options.seed)
    return Search(level, limits, budget_for(level, effort), rng, stopped, overdue)


@dataclass(frozen=True)
class Finder:
    """A `Search` whose labels are for the graph's nodes, even if fixed nodes have been merged.

    Attributes:
        search: The search. With fixed nodes, its finest level has fewer nodes than the graph.
        objective: What it maximises.
        parts: The node of the search that holds each of the user's nodes, if they differ.
    """

    search: Search
    objective: Objective
    parts: Array | None

    @classmethod
    def of(cls, objective: Objective, limits: Limits, effort: float, run: Run) -> "Finder":
        level = Level.of(objective)
        parts = None
        if limits.fixed is not None:
            level, parts = with_pins(level, limits.fixed)
        return cls(new_search(level, limits, effort, run), objective, parts)

    def best(self, init: Array | None, Y: Array | None, enough: float) -> Array:
        """The best labels found, which are no worse than an `init` that meets the limits.

        `Y` has this rank's rows of the relaxation's factor. The search ends at a value `enough`.
        """
        search = self.search
        labels = search.best(self._starts(init, Y), enough * search.level.scale)
        labels = self._expanded(search.finished(labels))
        if init is None or search.limits.broken_by(init):
            return labels
        return max(labels, self.finished(init), key=self.objective)  # the search used float32

    def improved(self, labels: Array) -> Array:
        """Labels within the limits, by one cycle from any labels."""
        return self._expanded(self.search.improved(self._contracted(labels)))

    def finished(self, labels: Array) -> Array:
        """As `Search.finished`, for labels that meet the limits."""
        return self._expanded(self.search.finished(self._contracted(labels)))

    def _contracted(self, labels: Array) -> Array:
        labels = labels.astype(np.uint32)
        if self.parts is not None:
            labels = labels_of_parts(labels, self.parts, len(self.search.level))
        renumber(labels, self.objective.n)
        return labels

    def _expanded(self, labels: Array) -> Array:
        return labels if self.parts is None else labels.take(self.parts)

    def _starts(self, init: Array | None, Y: Array | None) -> Iterator[Array]:
        """The labels to climb from. For few groups, every other start is a rounding of Y.

        Two groups start from the signs of Y's leading direction. That direction averages over all
        good partitions, and so lies nearer to hidden groups than any one of them does.
        """
        search = self.search
        graph = self.objective.graph
        k = search.limits.max_groups
        if init is not None:
            yield self._contracted(init)
        if Y is not None:
            degrees = np.sum([part.sources + part.targets for part in self.objective.degrees], 0)
            degrees = degrees[graph.own]
            if k == 2:
                direction = np.linalg.eigh(weighted_gram(Y, degrees, graph.comm))[1][:, -1]
                yield self._contracted(graph.comm.concatenate((Y @ direction > 0).view(np.uint8)))
        while True:
            if Y is not None and k <= Y.shape[1]:
                yield self._contracted(self._clustered(Y, degrees, k))
            yield search.start(search.level)

    def _clustered(self, Y: Array, degrees: Array, k: int) -> Array:
        """Spherical k-means on the rows of Y, weighted by degree, from random centres."""
        comm = self.objective.graph.comm
        centres = self.search.rng.normal(size=(k, Y.shape[1]))
        for _ in range(LLOYD_STEPS):
            centres /= np.maximum(np.linalg.norm(centres, axis=1), np.finfo(float).tiny)[:, None]
            labels = np.argmax(Y @ centres.T, axis=1)
            members = sp.csr_array((degrees, labels, np.arange(len(Y) + 1)), (len(Y), k))
            centres = comm.allreduce(members.T @ Y)
        return comm.concatenate(labels)
