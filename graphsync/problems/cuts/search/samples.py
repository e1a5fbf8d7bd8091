"""Several distinct good cuts, for the option `samples`.

Take the k best cuts of a graph. Each of them is either a local optimum or one flip away from a
better cut, which is then among the k as well. So a best-first search over single flips finds them
all, provided that it starts from the local optima among them.

The starting cuts come from annealing by ejection chains, beginning at the best cut known. Those
chains keep a model's constraints, so for a penalty model the starts include other feasible answers.
Chains rarely stop at a local optimum that a few flips can improve, so on small graphs greedy
descents from random cuts supply further starts. Some good local optima may still be missed, so the
samples are only the best cuts that were found.

A cut is stored *packed*, as bytes with one bit for each node, so that it can be a dictionary key.
"""

import heapq
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import count as counter
from numbers import Integral

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.problems.cuts.objective import Objective
from graphsync.problems.cuts.search.chains import FIRST_ANNEAL_FLIPS, ChainAnnealer
from graphsync.problems.cuts.search.search import polished
from graphsync.results.partition import Partition
from graphsync.runtime.arrays import Array
from graphsync.runtime.clock import Clock
from graphsync.runtime.communicator import Communicator
from graphsync.runtime.options import is_number
from graphsync.runtime.run import Run, seconds_left

# An anneal is interrupted to record its current cut after this much work, in visits to edges.
# Recording a cut takes about as long as that work.
VISITS_PER_RECORD = 5000
# The work of all descents from random cuts. It allows some hundreds of them on a small graph, and
# none on a large one, where they would not be among the best.
DESCENT_VISITS = 2_000_000
# The share of a time limit that is kept for finding the samples.
SAMPLING_TIME = 0.2

# The cuts that are one flip from a given cut, the heaviest first, each as (weight, packed cut).
Neighbours = Iterator[tuple[int, bytes]]


@dataclass(frozen=True, eq=False, repr=False)
class SampledPartition(Partition):
    """A result that can hold several answers. In pickles of earlier releases both fields are None.

    Attributes:
        samples: Distinct answers as rows, the best first. The first row equals `labels`.
        sample_values: The value of each row.
    """

    samples: Array | None = field(default=None, kw_only=True)
    sample_values: Array | None = field(default=None, kw_only=True)


def check_samples(samples: int, comm: Communicator) -> None:
    with comm.together():
        if not (is_number(samples, Integral) and samples >= 1):
            raise InputError(f"samples={samples!r} is out of range: give a whole number from 1")
        if samples > 1:
            comm.require_one_process("samples")


def time_kept_for(samples: int, clock: Clock) -> AbstractContextManager[None]:
    """Return a context that has an earlier deadline if time must be left for finding samples."""
    return clock.until(clock.after(1 - SAMPLING_TIME)) if samples > 1 else nullcontext()


def ranked_cuts(objective: Objective, side: Array, count: int, effort: float, run: Run) -> Array:
    """Return up to `count` distinct good cuts as the rows of a boolean array, the best first.

    The first row is `side`, the best cut known, unless a strictly better one turns up. There are
    fewer rows if the graph has no more cuts, or if the time runs out.
    """
    side = side != 0
    if count == 1 or len(side) < 2:
        return side[None]
    annealer = ChainAnnealer(
        objective.graph.links, side, run.rng, partial(seconds_left, run, "sampling")
    )
    given = _packed(side)
    with run.clock.until(run.clock.after(1 / 2)):
        starts = _best_cuts_seen(annealer, count, effort)
        starts |= _random_local_optima(objective.graph.links, annealer)
    found = [cut for cut in _best_first(annealer, starts, count) if cut != given]
    sides = [side, *(_unpacked(cut, len(side)) < 0 for cut in found)]
    # The search has used rounded weights, so the final order comes from the true ones.
    return np.array(sorted(sides, key=objective.gain, reverse=True)[:count])


def _best_cuts_seen(annealer: ChainAnnealer, count: int, effort: float) -> dict[bytes, int]:
    """Anneal repeatedly, and return the best cuts seen on the way, packed, with their weights."""
    weights = {_packed(annealer.spins): annealer.current_weight()}
    threshold = -math.inf
    budget = annealer.budget(effort)
    visits = min(budget, FIRST_ANNEAL_FLIPS * annealer.visits_to_flip_all)
    # Recording a cut takes a pass over the nodes, so it is done less often on a large graph.
    records = math.ceil(visits / max(VISITS_PER_RECORD, 10 * len(annealer.spins)))
    for _ in range(round(budget / visits)):
        for _ in annealer.anneal(visits, records):
            weight = annealer.current_weight()
            if weight > threshold:
                weights[_packed(annealer.spins)] = weight
            if len(weights) >= 2 * count:
                weights = dict(heapq.nlargest(count, weights.items(), key=lambda item: item[1]))
                threshold = min(weights.values())
        if annealer.remaining() <= 0:
            break
    weights[_packed(annealer.best_spins)] = annealer.best_weight()
    return weights


def _random_local_optima(A: sp.csr_array, annealer: ChainAnnealer) -> dict[bytes, int]:
    """Return the cuts that single flips reach from random ones, packed, with their weights."""
    weights = {}
    for _ in range(DESCENT_VISITS // (annealer.visits_to_flip_all + VISITS_PER_RECORD)):
        if annealer.remaining() <= 0:
            break
        spins = 2 * polished(A, annealer.rng.random(A.shape[0]) < 0.5).astype(np.int64) + 1
        weights[_packed(spins)] = annealer.weight(spins, annealer.matrix @ spins)
    return weights


def _best_first(annealer: ChainAnnealer, starts: dict[bytes, int], count: int) -> list[bytes]:
    """Return up to `count` cuts, by a best-first search over single flips from the cuts `starts`.

    Each step takes the heaviest cut that is a start, or is one flip from a cut already taken.
    """
    n = len(annealer.spins)
    taken: dict[bytes, None] = {}
    # An entry is (−weight, a tie-breaker, the cut, the remaining neighbours of its parent). Only
    # the best neighbour of each taken cut is in the heap, and the next is added when it leaves.
    order = counter()
    heap: list[tuple[int, int, bytes, Neighbours]] = [
        (-weight, next(order), cut, iter(())) for cut, weight in starts.items()
    ]
    heapq.heapify(heap)

    def push_next(neighbours: Neighbours) -> None:
        for weight, cut in neighbours:
            if cut not in taken:
                heapq.heappush(heap, (-weight, next(order), cut, neighbours))
                return

    def neighbours_of(cut: bytes, weight: int) -> Neighbours:
        spins = _unpacked(cut, n)
        gains = spins * (annealer.matrix @ spins)
        nodes = np.argsort(-gains, kind="stable")[:count].copy()
        return (
            (weight + int(gain), _flipped(cut, node, n)) for node, gain in zip(nodes, gains[nodes])
        )

    while heap and len(taken) < count and (not taken or annealer.remaining() > 0):
        negative_weight, _, cut, siblings = heapq.heappop(heap)
        if cut not in taken:
            taken[cut] = None
            push_next(neighbours_of(cut, -negative_weight))
        push_next(siblings)
    return list(taken)


def _packed(spins: Array) -> bytes:
    """Return a cut as one bit for each node, in the same form whichever side is called +1."""
    return np.packbits(spins != spins[-1]).tobytes()


def _unpacked(cut: bytes, n: int) -> Array:
    return 1 - 2 * np.unpackbits(np.frombuffer(cut, np.uint8), count=n).astype(np.int64)


def _flipped(cut: bytes, node: int, n: int) -> bytes:
    spins = _unpacked(cut, n)
    spins[node] *= -1
    return _packed(spins)
