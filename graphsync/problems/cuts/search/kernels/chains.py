"""The inner loop of annealing by ejection chains. `search/chains.py` explains the method.

The graph is in CSR form, with unsigned index arrays and int64 weights. `spins` holds each node's
side as +1 or −1, and `fields` is the product of the graph's matrix with `spins`. Flipping node i
then adds spins[i]·fields[i] to the weight of the cut.
"""

from math import exp, log

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import bool_1d, i64_1d, u32_1d, u64_1d
from graphsync.problems.cuts.search.kernels.flips import INCREMENT, MULTIPLIER

# The most flips in a chain. An item of a knapsack may need a flip of every slack variable.
LONGEST_CHAIN = 10
# Each chain ignores a random fraction of the nodes, up to this. Otherwise the first node would
# determine the whole chain, and the search could get stuck. Small fractions are drawn more often,
# because repairing a tour needs one particular node at each step. The large ones help on knapsacks.
MOST_IGNORED = 0.7
# How far the logarithm of the temperature moves after one chain. At this rate some hundred chains
# take the temperature from the size of the penalties to that of the costs.
ADAPTATION = 0.03
# Apart from its edges, a flip takes about as long as this many visits to edges.
VISITS_PER_FLIP = 20

LOWEST = np.iinfo(np.int64).min
HALF_BITS = np.uint64(32)
HALF_RANGE = 2.0**32


@kernel
def try_chains(
    indptr: u64_1d,
    indices: u32_1d,
    weights: i64_1d,
    hub: int,
    scratch: tuple[i64_1d, bool_1d, i64_1d],
    spins: i64_1d,
    fields: i64_1d,
    best_spins: i64_1d,
    deficit: int,
    temperature: float,
    acceptance: float,
    visits: int,
    state: np.uint64,
) -> tuple[int, float]:
    """Try chains from random nodes until their work, in visits to edges, reaches `visits`.

    `best_spins` is the best cut so far, which weighs `deficit` more than `spins`. The temperature
    adapts so that the fraction `acceptance` of the chains that lose weight is accepted. The node
    `hub` may start a chain, but never continues one. `state` seeds the random numbers. The
    `scratch` arrays have LONGEST_CHAIN, n and n entries, and the second is all False.

    Returns the new deficit and temperature.
    """
    n = len(spins)
    chain, in_chain, journal = scratch
    # The journal lists the flips since the best cut, so that a new best cut need not be copied in
    # full. A count above n means that the list is incomplete.
    flips_since_best = n + 1

    while visits > 0:
        state = state * MULTIPLIER + INCREMENT
        node = int(np.int64((state >> HALF_BITS) * np.uint64(n) >> HALF_BITS))
        state = state * MULTIPLIER + INCREMENT
        allowed_loss = -temperature * log(((state >> HALF_BITS) + 0.5) / HALF_RANGE)
        state = state * MULTIPLIER + INCREMENT
        fraction = MOST_IGNORED * ((state >> HALF_BITS) / HALF_RANGE) ** 2
        ignored = np.uint64(fraction * HALF_RANGE) << HALF_BITS
        state = state * MULTIPLIER + INCREMENT
        salt = state  # node j is ignored if its hash, (j + 1)·salt, is under `ignored`

        # Grow the chain, and remember the prefix that gains most.
        length = 0
        gain = 0
        kept_length = 0
        kept_gain = LOWEST
        while length < LONGEST_CHAIN:
            chain[length] = node
            in_chain[node] = True
            length += 1
            gain += spins[node] * fields[node]
            if gain > kept_gain:
                kept_gain = gain
                kept_length = length
            spins[node] = -spins[node]
            change = 2 * spins[node]
            first = indptr[node]
            last = indptr[node + 1]
            visits -= int(np.int64(last - first)) + VISITS_PER_FLIP
            next_gain = LOWEST
            for k in range(first, last):
                j = indices[k]
                fields[j] += change * weights[k]
                gain_of_j = spins[j] * fields[j]
                if gain_of_j > next_gain and not in_chain[j] and j != hub:  # noqa: SIM102
                    if (np.uint64(j) + np.uint64(1)) * salt >= ignored:
                        next_gain = gain_of_j
                        node = int(j)
            if next_gain == LOWEST or (kept_gain >= -allowed_loss and next_gain <= 0):
                break

        # Metropolis' rule decides whether that prefix stays. The other flips are undone.
        accepted = kept_gain >= -allowed_loss
        if kept_gain < 0:
            temperature *= exp(ADAPTATION * (acceptance - accepted))
        for place in range(length):
            node = chain[place]
            in_chain[node] = False
            if accepted and place < kept_length:
                if flips_since_best < n:
                    journal[flips_since_best] = node
                flips_since_best += 1
                continue
            spins[node] = -spins[node]
            change = 2 * spins[node]
            for k in range(indptr[node], indptr[node + 1]):
                fields[indices[k]] += change * weights[k]

        if accepted:
            deficit -= kept_gain
        if deficit < 0:
            for place in range(min(flips_since_best, n)):
                node = journal[place] if flips_since_best <= n else place
                best_spins[node] = spins[node]
            deficit = 0
            flips_since_best = 0
    return deficit, temperature
