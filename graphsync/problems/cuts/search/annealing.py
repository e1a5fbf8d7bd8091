"""The search for a cut: anneal replicas, and combine what each got right.

Combining contracts the nodes that move together in several cuts, and anneals the smaller graph, as
in Houdayer and Martin's genetic renormalization (1999). Where that shrinks the graph much, as on a
grid, the search breeds many quick cuts. Elsewhere it anneals for longer, and reheats the result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np
import scipy.sparse as sp

from graphsync.problems.cuts.search.kernels.flips import DRAW_BITS
from graphsync.problems.cuts.search.kernels.replicas import REPLICAS
from graphsync.problems.cuts.search.replica_graph import ReplicaGraph
from graphsync.runtime.arrays import Array

# Temperatures, as fractions of a typical node's 2-norm; spin glasses freeze at about 0.45. A short
# anneal does best to keep more of its start, and a reheated cut should melt only in patches.
# Clusters are heavier than nodes, and freeze earlier.
HOT, HOT_IF_SHORT, REHEATED, COLD, HOT_CLUSTERS = 0.36, 0.28, 0.25, 0.08, 0.6
SHORT = 300  # sweeps
# On a small graph luck counts for more than patience, so every other reheating starts afresh.
MELTED, MELTED_UP_TO = 0.45, 1500  # a temperature, and nodes

FIRST_FRACTION = 0.45  # of the sweeps, for annealing from the start
PILOT = 540  # sweeps, at most, of the anneal that shows how far the graph contracts
STAGES = 32  # temperatures of an anneal; each costs a new table of allowances
# A selection costs a few sweeps, and too many leave the replicas all alike.
SWEEPS_PER_SELECTION, MOST_SELECTIONS = 32, 1000
STRIDE = 20_000_000  # edge and node visits between two looks at the clock
TRIAL = 1_000_000  # visits that tell the speed of a sweep, in about a millisecond
SWEEPS_PER_CROSSING = 16  # a crossing costs about four sweeps, so they take a fifth of the time
PARENTS = 16  # replicas that must agree on an edge for it to be contracted
CONTRACTED_FROM = 30  # nodes; on fewer, annealing needs no help
SHRINKAGE = 0.7  # a contraction that keeps more of the nodes than this is not worth annealing
LOCAL = 0.45  # if it keeps less, cuts differ in patches. Grids keep 0.35, and random graphs 0.8
MOST_SPEEDUP = 6  # a contracted graph gets up to this many sweeps for each of the whole graph
# Breeding: each cut of a population is renormalized with a few others, for some sweeps.
MATES, MATING_SWEEPS, MOST_CUTS = 4, 100, 32
SWEEPS_PER_PAIR = 400  # the search has this many for each pair of the population


@dataclass
class Candidate:
    """Masks as in `kernels.replicas`, and the cut's weight in the graph's units."""

    side: Array
    value: int


@dataclass
class Annealer:
    """`remaining` gives the seconds left, which may be infinite; none are left after Ctrl-C."""

    graph: ReplicaGraph
    rng: np.random.Generator
    remaining: Callable[[], float]

    def __post_init__(self) -> None:
        count = 2**DRAW_BITS + REPLICAS
        self.exponentials = self.rng.permutation(-np.log((np.arange(count) + 0.5) / count))

    def search(self, sides: Array, sweeps: int, enough: float) -> Candidate:
        """The best cut found from the replicas `sides`, ending early at a value of `enough`."""
        self.quench(sides)
        best = self.combine(sides, None, 0)
        if self.is_done(best, enough):
            return best
        wanted, sweeps = sweeps, self.affordable(sweeps)
        if sweeps <= 2 * SHORT:
            self.anneal(sides, HOT if sweeps > SHORT else HOT_IF_SHORT, sweeps, 1)
            return self.combine(sides, best, sweeps // SWEEPS_PER_CROSSING)
        pilot = min(round(FIRST_FRACTION * sweeps), PILOT)
        self.anneal(sides, HOT, pilot, FIRST_FRACTION)
        best = self.combine(sides, best, pilot // SWEEPS_PER_CROSSING)
        if self.is_done(best, enough):
            return best
        local = len(sides) > MELTED_UP_TO
        local = local and self.contracted(self.ranked(sides), best)[1].shape[0] < LOCAL * len(sides)
        if not local and (first := round(FIRST_FRACTION * sweeps) - pilot) > pilot:
            self.anneal(sides, HOT_IF_SHORT, first, FIRST_FRACTION, selects=True)
            best = self.combine(sides, best, REPLICAS)
        else:
            count = PILOT // 2 if local else SHORT // 3
            self.renormalize(self.ranked(sides), best, count, FIRST_FRACTION)
        # Sweeps are often faster than their trial, so a time limit may have room for more.
        while sweeps > (3 * PILOT if local else 2 * SHORT) and not self.is_done(best, enough):
            best = (self.breed if local else self.reheat)(sides, best, sweeps, enough)
            wanted -= sweeps
            sweeps = self.affordable(wanted)
        return best

    def is_done(self, best: Candidate, enough: float) -> bool:
        return best.value >= enough or self.remaining() <= 0

    def reheat(self, sides: Array, best: Candidate, sweeps: int, enough: float) -> Candidate:
        """Warm copies of `best` and cool them, with what the first anneal left of `sweeps`."""
        reheats = int(math.sqrt(sweeps / SHORT))
        count = round((1 - FIRST_FRACTION) * sweeps / reheats)
        for turn in range(reheats):
            if self.is_done(best, enough):
                break
            melt, time_fraction = len(sides) <= MELTED_UP_TO and turn % 2, 1 / (reheats - turn)
            sides[:] = best.side[:, None]
            selects = count > PILOT and turn % 4 > 1
            self.anneal(sides, MELTED if melt else REHEATED, count, time_fraction, selects)
            best = self.combine(sides, best, count // SWEEPS_PER_CROSSING)
            if best.value < enough:
                inner_sweeps = math.isqrt(SHORT * count) // 3
                self.renormalize(self.ranked(sides), best, inner_sweeps, time_fraction)
        return best

    def breed(self, sides: Array, best: Candidate, sweeps: int, enough: float) -> Candidate:
        """Improve a population of cuts by each other until none gains. Repeat with new ones."""
        sweeps -= 2 * PILOT  # what `best` has taken

        def goes_on() -> bool:
            return sweeps > 0 and not self.is_done(best, enough)

        while sweeps > PILOT and goes_on():
            cuts, size = [best], min(math.sqrt(sweeps / SWEEPS_PER_PAIR), MOST_CUTS)
            while len(cuts) < size and goes_on():
                self.anneal(sides, MELTED, PILOT, 1 / 2)
                cuts.append(self.combine(sides, None, REPLICAS))
                self.renormalize(self.ranked(sides), cuts[-1], PILOT // 2, 1 / 2)
                sweeps -= 2 * PILOT
            best, idle = max(cuts, key=lambda cut: cut.value), 0
            while idle < len(cuts) and goes_on():
                cut = cuts.pop(0)
                mates, before = self.rng.permutation(len(cuts))[:MATES], cut.value
                parents = np.column_stack([cuts[k].side for k in mates])
                self.renormalize(parents, cut, MATING_SWEEPS, 1 / 2)
                cuts.append(cut)
                best = cut if cut.value > best.value else best
                idle, sweeps = 0 if cut.value > before else idle + 1, sweeps - 3 * MATING_SWEEPS
        return best

    def affordable(self, sweeps: int) -> int:
        """No more sweeps than fit in the time left, by a trial that leaves the search as it is."""
        if not 0 < self.remaining() < math.inf:
            return sweeps
        count, scratch = 1 + TRIAL // self.graph.visits, self.graph.replicas()
        start = perf_counter()
        self.graph.sweep(scratch, self.exponentials, np.random.default_rng(0), count)
        each = max(perf_counter() - start, 1e-9) / count
        return max(1, round(min(sweeps, self.remaining() / each)))

    def anneal(
        self, sides: Array, hot: float, sweeps: int, time_fraction: float, selects: bool = False
    ) -> None:
        """Cool over `sweeps` sweeps, or faster where that fraction of the time left would run out.

        If it `selects`, the better half of the replicas replaces the worse at each temperature.
        """
        graph, done, start = self.graph, 0, self.remaining()
        step = sweeps // STAGES
        if selects:
            step = max(SWEEPS_PER_SELECTION, sweeps // MOST_SELECTIONS)
        step, progress = max(1, min(step, STRIDE // graph.visits)), 0.0
        while progress < 1 and start > 0:
            scale = graph.heavy * (graph.light / graph.heavy) ** progress
            allowances = self.exponentials * (scale * (hot + (COLD - hot) * progress))
            graph.sweep(sides, allowances, self.rng, step)
            if selects:
                sides[:] = np.tile(self.ranked(sides, REPLICAS // 2), 2)
            done, left = done + step, self.remaining()
            spent = 0.0 if left == math.inf else (1 - left / start) if left > 0 else 1.0
            # A fifth of the time is kept for combining the replicas.
            progress = max(done / sweeps, spent / (0.8 * time_fraction))
        self.quench(sides)

    def ranked(self, sides: Array, count: int = PARENTS) -> Array:
        """The best replicas."""
        return sides.take(np.argsort(-self.graph.values(sides), kind="stable")[:count], axis=1)

    def quench(self, sides: Array) -> None:
        self.graph.sweep(sides, np.zeros_like(self.exponentials), self.rng, 2)

    def combine(self, sides: Array, best: Candidate | None, crossings: int) -> Candidate:
        """The best of the replicas and `best`, crossed with the next best few."""
        values = self.graph.values(sides)
        ranking = np.argsort(-values, kind="stable")
        leader = Candidate(sides[:, ranking[0]].copy(), int(values[ranking[0]]))
        if best is not None and crossings:
            leader = crossed(self.graph, leader, best)
        elif best is not None and best.value > leader.value:
            leader = best
        for replica in ranking[1:crossings]:
            if self.remaining() <= 0:
                break
            leader.value += self.graph.cross(leader.side, sides[:, replica])
        return leader

    def contracted(self, parents: Array, best: Candidate) -> tuple[Array, sp.csr_array]:
        """As `ReplicaGraph.contracted`, for the clusters on which the parents agree with `best`."""
        bits = np.uint16(1) << np.arange(parents.shape[1], dtype=np.uint16)
        return self.graph.contracted(best.side, (parents != best.side[:, None]) @ bits)

    def renormalize(
        self, parents: Array, best: Candidate, sweeps: int, time_fraction: float
    ) -> None:
        """Improve `best` by flips of whole clusters, for about the work of twice `sweeps`."""
        n, count = parents.shape
        if n < CONTRACTED_FROM or self.remaining() <= 0:
            return
        clusters, between = self.contracted(parents, best)
        if between.shape[0] > SHRINKAGE * n and count > MATES:
            return self.renormalize(parents[:, : count // 2], best, sweeps, time_fraction)
        if between.nnz == 0 or between.shape[0] > SHRINKAGE * n:
            return
        inner = Annealer(ReplicaGraph(between, like=self.graph), self.rng, self.remaining)
        sweeps = math.ceil(sweeps * min(self.graph.visits / inner.graph.visits, MOST_SPEEDUP))
        replicas = inner.graph.replicas()
        inner.anneal(replicas, HOT_CLUSTERS, sweeps, time_fraction / 2)
        unchanged = Candidate(np.zeros(len(replicas), np.int8), 0)
        found = inner.combine(replicas, unchanged, REPLICAS)
        inner.renormalize(inner.ranked(replicas), found, -(-sweeps // 2), time_fraction / 2)
        flipped = found.side.astype(float)
        gain = -round(float(np.sum(flipped * (between @ (flipped + 1)))))
        if gain >= 0:
            best.side ^= found.side[clusters]
            best.value += gain


def crossed(graph: ReplicaGraph, one: Candidate, other: Candidate) -> Candidate:
    """The better of two cuts, improved in place by pieces of the worse."""
    if other.value > one.value:
        one, other = other, one
    one.value += graph.cross(one.side, other.side)
    return one
