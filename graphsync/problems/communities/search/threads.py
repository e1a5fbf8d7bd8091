"""Passes over the nodes of a graph, on several threads and yet repeatable.

Each thread works on its own copy of the state. The nodes are taken in rounds: a thread visits its
chunk of a round, and before the next it adopts what the others did with theirs. So no thread reads
what another is writing, and the answer depends only on the number of threads.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graphsync.problems.communities.search.kernels.groups import CACHED, UNMET
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.threads import ThreadPool

# Edges that a thread visits between two exchanges: at ROUND those cost little, and under
# SHORTEST_ROUND more than the threads gain.
ROUND, SHORTEST_ROUND = 200_000, 20_000
FEWEST_ROUNDS = 8  # in a pass; with fewer, too many neighbours would move unaware of each other
MOST_ROUNDS = 48
SHRINKS = 0.9  # a short pass with more than this fraction of the last one's work is stuck
MOST_THREADS = 8  # every thread adopts every move, so more would gain little for their memory
EXTRA = 32  # groups that a node may try although no edge leads to them


class Worker(NamedTuple):
    """A thread's scratch arrays, and its copy of the state, whose first array has the labels."""

    number: int
    awake: Array
    links: Array
    met: Array
    state: tuple[Array, ...]


def scratch(n: int) -> tuple[Array, Array]:
    """The `links` and `met` of the kernels."""
    return np.full(n, UNMET), np.empty(n + 1 + EXTRA, np.uint32)


class Passes:
    """Visits the awake nodes of `order`, which have `degree` edges on average.

    `state` and `awake` are up to date after each pass. `adopt(nodes, labels, *state)` brings
    another thread's labels for those nodes into a state.
    """

    def __init__(
        self,
        order: Array,
        degree: float,
        pool: ThreadPool,
        adopt: Callable[..., None],
        *state: Array,
    ) -> None:
        self.order, self.degree, self.pool, self.adopt = order, degree, pool, adopt
        self.awake, self.threads = np.ones(len(order), bool), min(pool.threads, MOST_THREADS)
        self.work = math.inf  # of each thread in the last pass
        self.workers = [Worker(0, self.awake, *scratch(len(order)), state)]

    def run(self, visit: Callable[[Worker, Array], None]) -> None:
        """One pass, in which `visit(worker, nodes)` does the work."""
        work = np.count_nonzero(self.awake) * self.degree / self.threads
        rounds = min(max(int(work / ROUND), FEWEST_ROUNDS), MOST_ROUNDS)
        # Two threads can undo each other's moves for ever, which a pass on one thread ends.
        stuck, self.work = SHRINKS * self.work < work < FEWEST_ROUNDS * ROUND / 2, work
        large = len(self.order) > CACHED  # then a kernel prefetches, and must know who comes next
        if self.threads == 1 or stuck or work < rounds * SHORTEST_ROUND:
            del self.workers[1:]
            visit(self.workers[0], self._awake_among(self.order) if large else self.order)
            return
        self.workers += self.pool.map(self._copy, range(len(self.workers), self.threads))
        parts = np.array_split(self.order, self.threads if large else 1)
        active = np.concatenate(self.pool.map(self._awake_among, parts))
        done: list[Array] = []

        def step(worker: Worker) -> None:
            for other, nodes in zip(self.workers, done):
                if other is not worker:
                    self.adopt(nodes, other.state[0], *worker.state)
            if len(batch):
                worker.awake[batch] = False
                worker.awake[chunks[worker.number]] = True
                visit(worker, chunks[worker.number])

        for batch in [*np.array_split(active, rounds), active[:0]]:
            chunks = np.array_split(batch, self.threads)
            self.pool.map(step, self.workers)
            done = chunks
        for worker in self.workers[1:]:
            self.awake |= worker.awake
            worker.awake[:] = False

    def _awake_among(self, nodes: Array) -> Array:
        return nodes.compress(self.awake.take(nodes))

    def _copy(self, number: int) -> Worker:
        n, originals = len(self.order), self.workers[0].state
        state = tuple(aligned(array.shape, array.dtype) for array in originals)
        for copy, original in zip(state, originals):
            copy[:] = original
        return Worker(number, np.zeros(n, bool), *scratch(n), state)
