"""Annealing by ejection chains, for models whose constraints are written as penalties.

In such a model every single flip breaks a constraint, and loses far more than the costs that the
user cares about. At a temperature high enough for single flips to be accepted, those costs have no
effect. So the move here is a chain of flips that ends where the constraints hold again:

1. Flip a random node.
2. Among the neighbours of the node flipped last, flip the one that gains most, even if it loses.
   Repeat this a few times, without flipping a node twice.
3. Take the prefix of the chain that gains most, and accept or undo it by Metropolis' rule.

The greedy steps repair whatever the first flip broke, without knowing the constraints. If a
constraint fixes the number of ones, they set one variable and clear another. In a permutation they
swap two items, and in a knapsack they adjust the slack variables. This is the variable-depth search
of Kernighan and Lin (1970), which Glover (1996) generalised as ejection chains. Since no node is
flipped twice, each chain is a short tabu search.

The size of the costs cannot be read from the weights, since penalties hide it. So the schedule
prescribes the fraction of losing chains to accept, and the temperature adapts to that.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from graphsync.problems.cuts.search.annealing import Pace
from graphsync.problems.cuts.search.kernels.chains import (
    LONGEST_CHAIN,
    VISITS_PER_FLIP,
    try_chains,
)
from graphsync.runtime.arrays import Array

# The fraction of losing chains that are accepted, at the start and at the end of an anneal.
FIRST_ACCEPTANCE = 0.15
LAST_ACCEPTANCE = 0.001
# That fraction is lowered in at least this many steps.
STAGES = 16
# The work of the first anneal, in flips for each node. Each further anneal is `GROWTH` times as
# long, so that easy models end soon and hard ones get a long anneal, whatever the time limit.
FIRST_ANNEAL_FLIPS = 300
GROWTH = 1.5
# At effort 1, a search on n nodes makes this many times n² flips, unless `MOST_VISITS` is reached.
FLIPS_PER_PAIR = 1000
# The work at effort 1 on all but tiny and huge graphs, in visits to edges: about half a second.
MOST_VISITS = 200_000_000
# The longest run of the kernel between two checks of the clock, in visits to edges.
VISITS_PER_CALL = 5_000_000
# The absolute integer weights add up to under 2**WEIGHT_BITS, so no sum of them overflows int64.
WEIGHT_BITS = 60


class ChainAnnealer:
    """Anneals one cut of the graph A by ejection chains, on one thread, starting from `side`.

    The weights are scaled by a power of two and rounded to 60 bits. That is more than float64
    holds, and the running sums then stay exact however long the search goes on.

    Attributes:
        matrix: The graph with those integer weights.
        spins: The current cut, as +1 or −1 for each node.
        fields: The product `matrix` @ `spins`. Flipping node i gains spins[i]·fields[i].
        best_spins: The best cut so far.
        deficit: How much less the current cut weighs than the best, in the integer weights.
    """

    def __init__(
        self, A: sp.csr_array, side: Array, rng: np.random.Generator, remaining: Callable[[], float]
    ) -> None:
        n = len(side)
        self.rng = rng
        self.remaining = remaining
        self.exponent = WEIGHT_BITS - math.frexp(np.abs(A.data).sum())[1]
        weights = np.rint(np.ldexp(A.data, self.exponent)).astype(np.int64)
        self.matrix = sp.csr_array((weights, A.indices, A.indptr), shape=A.shape)
        self.arrays = A.indptr.astype(np.uint64), A.indices.astype(np.uint32), weights
        # The node of highest degree may only start a chain. In a QUBO's graph that is the extra
        # node, which is a neighbour of every variable and would otherwise join many chains.
        self.hub = int(np.diff(A.indptr).argmax())
        chain = np.empty(LONGEST_CHAIN, np.int64)
        in_chain = np.zeros(n, bool)
        journal = np.empty(n, np.int64)
        self.scratch = chain, in_chain, journal
        self.total_weight = int(weights.sum())
        self.visits_to_flip_all = A.nnz + VISITS_PER_FLIP * n

        self.spins = np.where(side != 0, -1, 1).astype(np.int64)
        self.fields = self.matrix @ self.spins
        self.best_spins = self.spins.copy()
        self.deficit = 0
        # A start that is too cold does no harm, since the temperature soon adapts.
        self.temperature = 1 + float(np.abs(self.fields).mean()) / 10

    def budget(self, effort: float) -> float:
        """Return the work for that effort, in visits to edges."""
        by_pairs = FLIPS_PER_PAIR * len(self.spins) * self.visits_to_flip_all
        one_anneal = FIRST_ANNEAL_FLIPS * self.visits_to_flip_all
        return effort * max(min(by_pairs, MOST_VISITS), one_anneal)

    def search(self, effort: float, enough: float) -> Array:
        """Return the best cut found, as 0 or −1 for each node. Stop at one that weighs `enough`."""
        budget = self.budget(effort)
        visits = float(FIRST_ANNEAL_FLIPS * self.visits_to_flip_all)
        while budget > 0 and self.remaining() > 0:
            if budget < (1 + GROWTH) * visits:  # no room for another anneal after this one
                visits = budget
            for _ in self.anneal(visits, STAGES):
                if math.ldexp(self.best_weight(), -self.exponent) >= enough:
                    budget = 0
                    break
            budget -= visits
            visits *= GROWTH
        return -(self.best_spins < 0).view(np.int8)

    def anneal(self, visits: float, stages: int) -> Iterator[None]:
        """Heat the current cut and cool it again. Yields after each of at least `stages` stages."""
        step = math.ceil(min(visits / stages, VISITS_PER_CALL))
        pace = Pace(visits, 1, self.remaining)
        while pace.progress < 1:
            acceptance = FIRST_ACCEPTANCE * (LAST_ACCEPTANCE / FIRST_ACCEPTANCE) ** pace.progress
            self.deficit, self.temperature = try_chains(
                *self.arrays,
                self.hub,
                self.scratch,
                self.spins,
                self.fields,
                self.best_spins,
                self.deficit,
                self.temperature,
                acceptance,
                step,
                self.rng.integers(2**64, dtype=np.uint64),
            )
            pace.advance(step)
            yield

    def weight(self, spins: Array, fields: Array) -> int:
        """Return the weight of a cut in the integer weights, given `fields` = `matrix` @ spins."""
        return (self.total_weight - int(spins @ fields)) // 4

    def current_weight(self) -> int:
        return self.weight(self.spins, self.fields)

    def best_weight(self) -> int:
        return self.current_weight() + self.deficit
