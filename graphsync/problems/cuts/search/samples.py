"""Several distinct good cuts, for the option `samples`.

Take the k best cuts of a graph. Each of them is either a local optimum or one flip away from a
better cut, which is then among the k as well. So a best-first search over single flips finds them
all, provided that it starts from the local optima among them.

The starting cuts come from annealing by ejection chains, beginning at the best cut known. Those
chains keep a model's constraints, so for a penalty model the starts include other feasible answers.
Nothing proves that every good local optimum was met, so the samples are the best that were found.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import count as counter
from numbers import Integral

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.problems.cuts.search.chains import FIRST_ANNEAL_FLIPS, ChainAnnealer
from graphsync.results.partition import Partition
from graphsync.runtime.arrays import Array
from graphsync.runtime.options import is_number
from graphsync.runtime.run import Run, seconds_left

# The current cut of an anneal is looked at once for this much work, in visits to edges. That is
# about as long as the look itself takes.
VISITS_PER_LOOK = 5000
# The share of a time limit that is kept for finding the samples.
SAMPLING_TIME = 0.2

# The cuts that are one flip from a given cut, the heaviest first, each as (weight, packed cut).
Neighbours = Iterator[tuple[int, bytes]]


@dataclass(frozen=True, eq=False, repr=False)
class SampledPartition(Partition):
    """A result that can hold several answers. Those pickled by earlier releases hold None.

    Attributes:
        samples: Distinct answers as rows, the best first. The first row equals `labels`.
        sample_values: The value of each row.
    """

    samples: Array | None = field(default=None, kw_only=True)
    sample_values: Array | None = field(default=None, kw_only=True)


def check_samples(samples: int) -> None:
    if not (is_number(samples, Integral) and samples >= 1):
        raise InputError(f"samples={samples!r} is out of range: give a whole number from 1")


def distinct_cuts(A: sp.csr_array, side: Array, count: int, effort: float, run: Run) -> Array:
    """Return up to `count` distinct heavy cuts of the graph A, as the rows of a boolean array.

    `side` is the best cut known. The rows are roughly in order of falling weight, and have False
    for the last node. There are fewer if the graph has no more cuts, or if the time runs out.
    """
    annealer = ChainAnnealer(A, side, run.rng, partial(seconds_left, run, "sampling"))
    with run.clock.until(run.clock.after(1 / 2)):
        starts = _best_cuts_met(annealer, count, effort)
    packed = _best_first(annealer, starts, count)
    return np.array([_unpacked(cut, len(side)) < 0 for cut in packed])


def _best_cuts_met(annealer: ChainAnnealer, count: int, effort: float) -> dict[bytes, int]:
    """Anneal repeatedly, and return the best cuts seen on the way, packed, with their weights."""
    weights = {_packed(annealer.spins): annealer.current_weight()}
    threshold = -math.inf
    budget = annealer.budget(effort)
    visits = min(budget, FIRST_ANNEAL_FLIPS * annealer.visits_to_flip_all)
    # A look costs a pass over the nodes, so a large graph gets fewer.
    looks = math.ceil(visits / max(VISITS_PER_LOOK, 10 * len(annealer.spins)))
    for _ in range(round(budget / visits)):
        for _ in annealer.anneal(visits, looks):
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


def _best_first(annealer: ChainAnnealer, starts: dict[bytes, int], count: int) -> list[bytes]:
    """Take the best cut that is a start or one flip from a cut already taken, `count` times."""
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
