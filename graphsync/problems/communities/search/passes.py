"""Passes over the nodes of a level, with the same result on any number of threads.

A pass with little work visits the nodes one after the other, and each sees the changes of all
earlier ones. A pass with much work is cut into batches. For each batch:

1. Every node of the batch chooses its change, seeing only the state from before the batch. Nothing
   shared is written, so any number of threads can divide this work in any way.
2. The changes are committed in a fixed order. This takes constant time for each node, and drops a
   change that the earlier ones have made unprofitable or illegal.

Whether a pass is batched, and where its batches end, depends only on the graph. So one thread
computes exactly what many do.

MPI ranks run the same kernels. Each rank holds the state of all nodes, but the edges of only its
own. In step 1 it works on its own nodes. The ranks then exchange their proposals, and each commits
all of them.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from graphsync.problems.communities.search.kernels.graphs import UNSEEN, Scratch, select_awake
from graphsync.problems.communities.search.kernels.memberships import PROPOSAL_WIDTH
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import Communicator
from graphsync.runtime.threads import ThreadPool

# The work of a pass is counted in edges visited. Visiting a node costs about as much as this many.
NODE_WORK = 8
# A thread needs this much work to repay the time that it takes to wake it and to wait for it.
THREAD_WORK = 20_000
# The other threads start late, and waiting for them would cost a second wake-up. So the calling
# thread takes this much more of each batch.
HEAD_START = 10_000
SCAN_SPEED = 8  # a simple loop takes this many edges in the time that a pass takes one
# With fewer batches, too many neighbours would choose their changes unaware of each other.
FEWEST_BATCHES = 16
MOST_BATCHES = 64  # more would not improve the answer, and each costs an exchange between ranks
BATCH_WORK = 400_000  # between those two numbers, a batch has this much work
BATCHED_WORK = 2 * THREAD_WORK * FEWEST_BATCHES  # a pass with less work could not use two threads
EXTRA_GROUPS = 32  # the most groups that a node tries although no edge leads to them

NO_PROPOSALS = np.empty((0, 0))


class NodeUpdate(NamedTuple):
    """One kind of change to the nodes, as two kernels whose leading arguments are already bound.

    Attributes:
        visit: Called as `visit(scratch, nodes, first, last, proposals)`.
        commit: Called as `commit(nodes, proposals)`. Both kernels return the gain.
        width: The number of columns of `proposals`.
        cost: The time of a visit, relative to that of local moving.
    """

    visit: Callable[[Scratch, Array, int, int, Array], float]
    commit: Callable[[Array, Array], float]
    width: int
    cost: float = 1


class Workers:
    """The threads of a search, and their scratch arrays for levels of up to `n` nodes."""

    def __init__(self, n: int, pool: ThreadPool) -> None:
        self.n = n
        self.pool = pool
        self._scratch: list[Scratch] = []
        self.awake = self.scratch(1)[0].awake

    def threads_for(self, work: float) -> int:
        """The number of threads that are worth using for that much work."""
        return max(1, min(self.pool.threads, int(work // THREAD_WORK)))

    def threads_for_scan(self, entries: int) -> int:
        """The same for one simple loop over the edges, which also needs NumPy to prepare it."""
        return self.threads_for(entries / SCAN_SPEED)

    def scratch(self, threads: int) -> list[Scratch]:
        """The scratch arrays of that many threads. They are allocated when first needed."""
        while len(self._scratch) < threads:
            links = np.full(self.n + 1, UNSEEN)
            seen = np.empty(self.n + EXTRA_GROUPS + 2, np.uint32)
            awake = np.zeros(self.n, bool)
            self._scratch.append(Scratch(links, seen, awake, np.empty((1, PROPOSAL_WIDTH))))
        return self._scratch[:threads]

    def run_in_turn(self, step: NodeUpdate, nodes: Array) -> float:
        """Visit the awake ones among `nodes` on one thread. Returns the gain."""
        return step.visit(self._scratch[0], nodes, 0, len(nodes), NO_PROPOSALS)

    def run_pass(
        self, step: NodeUpdate, order: Array, node_work: float, comm: Communicator
    ) -> float:
        """Visit the awake nodes of a level in that `order`. Returns the gain.

        `node_work` is the mean work for one node. `comm` has the ranks that share the level.
        """
        nodes = np.empty_like(order)
        nodes = nodes[: select_awake(order, self.awake, nodes)]
        work = len(nodes) * node_work
        if work < BATCHED_WORK and not comm.distributed:
            return self.run_in_turn(step, nodes)

        count = min(max(int(work // BATCH_WORK), FEWEST_BATCHES), MOST_BATCHES)
        threads = self.scratch(self.threads_for(work / count / comm.size))
        own = comm.owned(len(order))
        gain = 0.0
        for start, stop in pairwise(even_cuts(len(nodes), count)):
            batch = nodes[start:stop]
            if comm.distributed:
                for scratch in threads:
                    scratch.awake[batch] = False
                batch = batch[(batch >= own.start) & (batch < own.stop)]
            if len(batch) or comm.distributed:
                proposals = self._propose(step, batch, threads, int(HEAD_START / node_work))
                gain += step.commit(comm.concatenate(batch), comm.concatenate(proposals))

        awake = self.awake[: len(order)]
        for scratch in threads[1:]:
            awake |= scratch.awake[: len(order)]
            scratch.awake[: len(order)] = False
        if comm.distributed:
            asleep = comm.allreduce_min((~awake).view(np.uint8))
            awake[:] = asleep == 0
        return gain

    def _propose(self, step: NodeUpdate, batch: Array, threads: list[Scratch], ahead: int) -> Array:
        """The proposals for a batch, of which the calling thread takes `ahead` nodes more."""
        proposals = np.empty((len(batch), step.width))
        ahead = min(ahead, len(batch))
        cuts = [0, *(ahead + cut for cut in even_cuts(len(batch) - ahead, len(threads))[1:])]

        def visit(k: int) -> float:
            return step.visit(threads[k], batch, cuts[k], cuts[k + 1], proposals)

        self.pool.map(visit, range(len(threads)))
        return proposals


def even_cuts(length: int, count: int) -> list[int]:
    """The `count` + 1 ends of nearly equal ranges that together cover `length` items."""
    return [length * k // count for k in range(count + 1)]
