"""Simulated annealing by single flips, on 32 cuts of one graph at once.

The cuts are called replicas. Each occupies one lane of a vector register, so a sweep over all of
them costs little more than a sweep over one. A sweep visits each node and flips it by Metropolis'
rule (Kirkpatrick, Gelatt and Vecchi, 1983).

After an anneal, the replicas are combined by crossover. The nodes on which two cuts differ form
connected sets with no edges between them, so the gain from flipping one such set does not depend on
the others. The best replica flips every set that improves it.

Work is counted in visits to edges. One visit reads one entry of the adjacency matrix.

`schedule.py` decides how many anneals to run, and how long and how hot each is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from graphsync.problems.cuts.search.kernels.flips import DRAW_BITS
from graphsync.problems.cuts.search.kernels.replicas import REPLICAS
from graphsync.problems.cuts.search.replica_graph import ReplicaGraph
from graphsync.runtime.arrays import Array
from graphsync.runtime.clock import now

# The last temperature of every anneal. Temperatures are multiples of the 2-norm of the weights at
# a typical node. In those units a spin glass freezes at about 0.45.
COLD = 0.08
# The number of temperatures in an anneal. The table of allowed losses is rebuilt for each.
STAGES = 32
# Selecting the better replicas costs a few sweeps, so it is done once in this many sweeps.
SWEEPS_PER_SELECTION = 32
# More selections than this in one anneal would leave all replicas alike.
MOST_SELECTIONS = 1000
# A crossover costs about four sweeps. One for every 16 sweeps keeps them to a fifth of the work.
SWEEPS_PER_CROSSOVER = 16
# The longest run of a kernel between two checks of the clock, in visits to edges: about 20 ms.
VISITS_PER_CALL = 20_000_000


@dataclass
class Candidate:
    """A cut, with 0 or −1 for each node's side, and its weight in the units of a `ReplicaGraph`."""

    side: Array
    value: int


@dataclass
class Annealer:
    """Anneals the replicas of one graph and combines them by crossover, on one thread.

    `remaining` returns the seconds that are left. That is infinite without a time limit, and
    negative after an interruption. In the methods, `sides` is the array of all replicas.
    """

    graph: ReplicaGraph
    rng: np.random.Generator
    remaining: Callable[[], float]

    def __post_init__(self) -> None:
        # Metropolis' rule accepts a loss of up to the temperature times an exponential variate.
        # The kernel draws these from a table of the distribution's quantiles, in random order.
        count = 2**DRAW_BITS + REPLICAS
        self.exponentials = self.rng.permutation(-np.log((np.arange(count) + 0.5) / count))

    def anneal(
        self, sides: Array, hot: float, sweeps: int, time_fraction: float, selects: bool = False
    ) -> None:
        """Cool the replicas from the temperature `hot` to `COLD`, in `sweeps` sweeps.

        The cooling is faster if it would otherwise take more than `time_fraction` of the time left.
        With `selects`, the better half of the replicas replaces the worse at each temperature.
        """
        graph = self.graph
        stages = min(sweeps // SWEEPS_PER_SELECTION, MOST_SELECTIONS) if selects else STAGES
        step = max(1, min(sweeps // max(stages, 1), VISITS_PER_CALL // graph.visits))
        # A fifth of the time is kept for the crossovers afterwards.
        pace = Pace(sweeps, 0.8 * time_fraction, self.remaining)
        while pace.progress < 1:
            scale = graph.first_scale * (graph.last_scale / graph.first_scale) ** pace.progress
            temperature = scale * (hot + (COLD - hot) * pace.progress)
            graph.sweep(sides, self.exponentials * temperature, self.rng, step)
            if selects:
                sides[:] = np.tile(self.best_replicas(sides, REPLICAS // 2), 2)
            pace.advance(step)
        self.quench(sides)

    def quench(self, sides: Array) -> None:
        """Sweep at temperature zero, where only flips that lose nothing are made."""
        self.graph.sweep(sides, np.zeros_like(self.exponentials), self.rng, 2)

    def best_replicas(self, sides: Array, count: int) -> Array:
        """Return a copy of the `count` best replicas, the best first."""
        return sides.take(np.argsort(-self.graph.values(sides), kind="stable")[:count], axis=1)

    def combine(self, sides: Array, best: Candidate | None, sweeps: float = math.inf) -> Candidate:
        """Return the best replica, improved by crossover with `best` and the next best replicas.

        `sweeps` is the length of the preceding anneal. The number of crossovers is proportional to
        it, so that they never take most of the time.
        """
        values = self.graph.values(sides)
        ranking = np.argsort(-values, kind="stable")
        leader = Candidate(sides[:, ranking[0]].copy(), int(values[ranking[0]]))
        crossovers = int(min(sweeps / SWEEPS_PER_CROSSOVER, REPLICAS))
        if best is not None and crossovers:
            leader = crossed(self.graph, leader, best)
        elif best is not None and best.value > leader.value:
            leader = best
        for replica in ranking[1:crossovers]:
            if self.remaining() <= 0:
                break
            leader.value += self.graph.cross(leader.side, sides[:, replica])
        return leader

    def affordable(self, sweeps: int) -> int:
        """Return `sweeps`, or as many as fit in the time left if that is fewer.

        The speed is measured for about a millisecond on scratch replicas and with a separate
        random generator, so that a generous time limit does not change the answer.
        """
        if not 0 < self.remaining() < math.inf:
            return sweeps
        count = 1 + VISITS_PER_CALL // (20 * self.graph.visits)
        scratch = self.graph.replicas()
        start = now()
        self.graph.sweep(scratch, self.exponentials, np.random.default_rng(0), count)
        seconds_per_sweep = max(now() - start, 1e-9) / count
        return max(1, round(min(sweeps, self.remaining() / seconds_per_sweep)))


class Pace:
    """The progress of an anneal from 0 to 1, as the fraction of its work or of its time used.

    The larger of the two fractions counts. A time limit thus makes an anneal cool faster, and does
    not stop it at a high temperature.
    """

    def __init__(self, work: float, time_fraction: float, remaining: Callable[[], float]) -> None:
        self.work = work
        self.time_fraction = time_fraction
        self.remaining = remaining
        self.seconds_at_start = remaining()
        self.done = 0
        self.progress = 0.0 if self.seconds_at_start > 0 else 1.0

    def advance(self, work: int) -> None:
        self.done += work
        self.progress = self.done / self.work
        seconds = self.remaining()
        if seconds <= 0:
            self.progress = 1.0
        elif seconds < math.inf:
            spent = 1 - seconds / self.seconds_at_start
            self.progress = max(self.progress, spent / self.time_fraction)


def crossed(graph: ReplicaGraph, one: Candidate, other: Candidate) -> Candidate:
    """Improve the better of two cuts in place, by crossover with the worse, and return it."""
    if other.value > one.value:
        one, other = other, one
    one.value += graph.cross(one.side, other.side)
    return one
