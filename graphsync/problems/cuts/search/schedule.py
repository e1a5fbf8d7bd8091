"""How a budget of sweeps is divided among anneals.

A small budget goes into a single anneal. A larger one starts with a pilot anneal, whose replicas
show how far renormalization (`renormalization.py`) can shrink the graph. That decides between two
strategies:

- Breeding. On a grid, good cuts differ only in small patches, so renormalization shrinks the graph
  a lot and combines cuts very well. The search makes a population of cuts by short anneals. It then
  renormalizes each cut, with a few others as the parents, until none improves.
- Reheating. On a random graph, or one with hubs, good cuts differ almost everywhere and
  renormalization gains little. The search runs one long anneal, selecting the better replicas as it
  cools, and then repeatedly warms copies of the best cut and cools them again.
"""

import math
from dataclasses import dataclass

import numpy as np

from graphsync.problems.cuts.search.annealing import Annealer, Candidate
from graphsync.problems.cuts.search.renormalization import (
    fraction_kept,
    renormalize,
    renormalize_replicas,
)
from graphsync.runtime.arrays import Array

# Starting temperatures, in the units of `annealing.COLD`. A hotter start forgets more of the cut.
WARM = 0.26  # keeps most of the starting cut, and changes only patches of it
HOT = 0.36  # keeps only its coarse shape
MELTED = 0.45  # keeps nothing

# The length of a standard anneal, in sweeps. More sweeps than this are better spent on several
# anneals, or on one that selects the better replicas.
ANNEAL_SWEEPS = 540
# The least work, in sweeps, that is worth giving to a renormalization.
RENORMALIZATION_SWEEPS = 100
# The share of the budget for the first anneals. Reheating spends the rest on improving their cut.
FIRST_SHARE = 0.45
# On graphs with up to this many nodes, restarts find better cuts than local changes to the best do.
SMALL_GRAPH = 1500
# Breeding is chosen if renormalization keeps under this fraction of the nodes. It keeps about 0.35
# of a grid, and 0.8 of a random graph.
PATCHY = 0.45
# The number of other cuts with which a cut of the population is renormalized.
MATES = 4
# The largest population. A larger budget is spent on several populations, one after the other.
LARGEST_POPULATION = 32


@dataclass
class Schedule:
    """One thread's search by single flips, which ends early at a cut that weighs `enough`.

    `sides` holds the replicas to start from, and is then reused by every anneal.
    """

    annealer: Annealer
    sides: Array
    enough: float

    def search(self, budget: int) -> Candidate:
        """Return the best cut that about `budget` sweeps can find."""
        annealer = self.annealer
        annealer.quench(self.sides)
        best = annealer.combine(self.sides, None, sweeps=0)
        if self.is_done(best):
            return best
        sweeps = annealer.affordable(budget)
        if sweeps <= ANNEAL_SWEEPS:
            # A short anneal starts cooler. It would have no time to recover if it forgot the cuts
            # that came from the relaxation.
            hot = HOT if 2 * sweeps > ANNEAL_SWEEPS else WARM
            return self.anneal(best, hot, sweeps, time_fraction=1)

        first = round(FIRST_SHARE * sweeps)
        pilot = min(first, ANNEAL_SWEEPS)
        best = self.anneal(best, HOT, pilot, FIRST_SHARE)
        if self.is_done(best):
            return best
        breeds = not self.is_small() and fraction_kept(annealer, self.sides, best) < PATCHY
        if breeds:
            renormalize_replicas(annealer, self.sides, best, ANNEAL_SWEEPS // 2, FIRST_SHARE)
        elif first > 2 * pilot:
            best = self.anneal(best, WARM, first - pilot, FIRST_SHARE, selects=True)
        else:
            renormalize_replicas(annealer, self.sides, best, RENORMALIZATION_SWEEPS, FIRST_SHARE)

        # Under a time limit, `affordable` often underestimates, and leaves time for another round.
        while sweeps > ANNEAL_SWEEPS and not self.is_done(best):
            best = self.breed(best, sweeps) if breeds else self.reheat(best, sweeps)
            budget -= sweeps
            sweeps = annealer.affordable(budget)
        return best

    def is_small(self) -> bool:
        return len(self.sides) <= SMALL_GRAPH

    def is_done(self, best: Candidate) -> bool:
        return best.value >= self.enough or self.annealer.remaining() <= 0

    def anneal(
        self,
        best: Candidate | None,
        hot: float,
        sweeps: int,
        time_fraction: float,
        selects: bool = False,
    ) -> Candidate:
        """Anneal the replicas, and return their combination with `best`."""
        self.annealer.anneal(self.sides, hot, sweeps, time_fraction, selects)
        return self.annealer.combine(self.sides, best, sweeps)

    def reheat(self, best: Candidate, budget: int) -> Candidate:
        """Repeatedly warm copies of `best` and cool them again.

        This spends the part of `budget` that is left after the `FIRST_SHARE`. The number of anneals
        and their length both grow as the square root of the budget.
        """
        anneals = int(math.sqrt(2 * budget / ANNEAL_SWEEPS))
        sweeps = round((1 - FIRST_SHARE) * budget / anneals)
        cluster_sweeps = math.isqrt(RENORMALIZATION_SWEEPS * sweeps // 3)
        for turn in range(anneals):
            if self.is_done(best):
                break
            # No one setting suits all graphs, so the anneals cycle through the combinations.
            hot = MELTED if self.is_small() and turn % 2 else WARM
            selects = sweeps > ANNEAL_SWEEPS and turn % 4 > 1
            time_fraction = 1 / (anneals - turn)
            self.sides[:] = best.side[:, None]
            best = self.anneal(best, hot, sweeps, time_fraction, selects)
            if not self.is_done(best):
                renormalize_replicas(self.annealer, self.sides, best, cluster_sweeps, time_fraction)
        return best

    def breed(self, best: Candidate, budget: int) -> Candidate:
        """Breed populations that include `best`, one after the other, until `budget` is spent."""
        founder_sweeps = 2 * ANNEAL_SWEEPS  # an anneal and its renormalization
        budget -= founder_sweeps  # `best` is the first founder
        while budget > ANNEAL_SWEEPS and not self.is_done(best):
            # The matings that a population needs grow about as the square of its size.
            size = min(math.sqrt(budget / (MATES * RENORMALIZATION_SWEEPS)), LARGEST_POPULATION)
            population = [best]
            while len(population) < size and budget > 0 and not self.is_done(best):
                population.append(self.founder())
                budget -= founder_sweeps
            best, budget = self.mate(population, budget)
        return best

    def founder(self) -> Candidate:
        """Return a new member for a population, by an anneal that forgets the earlier cuts."""
        cut = self.anneal(None, MELTED, ANNEAL_SWEEPS, 1 / 2)
        renormalize_replicas(self.annealer, self.sides, cut, ANNEAL_SWEEPS // 2, 1 / 2)
        return cut

    def mate(self, population: list[Candidate], budget: int) -> tuple[Candidate, int]:
        """Renormalize each cut in turn with some others, until a whole round gains nothing.

        Returns the best cut, and what is left of the budget.
        """
        best = max(population, key=lambda cut: cut.value)
        failures = 0
        while failures < len(population) and budget > 0 and not self.is_done(best):
            cut = population.pop(0)
            before = cut.value
            mates = self.annealer.rng.permutation(len(population))[:MATES]
            parents = np.column_stack([population[k].side for k in mates])
            renormalize(self.annealer, parents, cut, RENORMALIZATION_SWEEPS, 1 / 2)
            budget -= 3 * RENORMALIZATION_SWEEPS  # allows for the recursion and the contractions
            population.append(cut)
            failures = 0 if cut.value > before else failures + 1
            if cut.value > best.value:
                best = cut
        return best, budget
