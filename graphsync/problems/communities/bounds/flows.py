"""A bound from a multicommodity flow, in memory that grows only with the number of edges.

Give each edge of positive weight the *capacity* that a partition loses by cutting it. Give each
ordered pair of nodes the *demand* that a partition loses by keeping it together: its entry in the
first term of the null model, and any negative weight between the two. A unit of flow from i to j
then costs every partition one unit, because either the pair is together or an edge of the path is
cut. So any flow within the demands proves that

    value ≤ the diagonal of B + all capacities − the flow + the loads beyond the capacities.

This is the dual of the triangle relaxation of Agarwal and Kempe (2008).

Each edge has a length, which acts as the price of its capacity. A source sends its demands along
shortest paths, to the nodes that are nearer than the price of one. The sources are taken in small
*batches*, and after each batch the overloaded edges grow longer and the others shorter. A *pass*
takes each source once, and the flow is a weighted average over the passes.

The evidence for the checker is the lengths and the sources of each batch. Every length has a fixed
random fraction, so that shortest paths are unique and the checker finds the same ones. The checker
is several times slower than the kernel, so the average covers only as many of the latest passes as
it can replay in about twice the time of the solve. The early passes would add little anyway.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.communities.bounds.counting import fixed_parts
from graphsync.problems.communities.bounds.routes import (
    REACH,
    EdgeState,
    PathScratch,
    SparseRows,
    adapt_lengths,
    route,
)
from graphsync.problems.communities.exact_degrees import kernel_arrays
from graphsync.problems.communities.objective import Objective
from graphsync.results.result import Bound
from graphsync.runtime.arrays import EPS, Array, inverse_permutation

# The first lengths, as fractions of the reach, of edges between and within the groups found.
BETWEEN = 0.6
WITHIN = 0.4
# A length changes by this rate times log(n)/√passes times its edge's relative overload. The loads
# of a larger graph are less noisy, so it can take longer steps.
RATE = 0.12
FEWEST_BATCHES = 8  # in a pass; between these two numbers there are √n
MOST_BATCHES = 128
# The sources form this many blocks, each with its own average, so that a part of a pass counts.
BLOCKS = 4
SCALINGS = 1, 0.97, 0.93, 0.87, 0.8  # an early flow often does better if it is scaled down
CALL_VISITS = 20_000_000  # in one call of the kernel, between two looks at the clock
THREAD_VISITS = 200_000  # a thread needs this many visits to repay the time of waking it
PROBE = 16  # sources from which the cost of a pass is estimated
FRACTION_BITS = 40  # of the lengths; with 12 for the whole part, their sums are exact in float64

MOST_EVIDENCE = 64 << 20  # bytes
FEWEST_SAVED_PASSES = 4  # on a large graph there are fewer batches, so that this many passes fit
# A model of the checker's time, in units of the kernel's time for one visit.
REPLAY_PER_VISIT = 5
REPLAY_PER_PAIR = 3  # for each source and each node, whether it is reached or not
REPLAY_PER_BATCH = 150_000
REPLAY_PER_LENGTH = 15
REPLAY_ALLOWANCE = 400_000_000  # most of a second, which any check may take


class Round(NamedTuple):
    """The flow from one block of sources in one pass.

    Attributes:
        weight: Its weight in the block's average.
        flow: The total flow sent.
        load: The flow on each edge.
        batches: For each batch, its sources and the whole parts of its lengths.
        replay_cost: The checker's time for it, by the model above.
    """

    weight: float
    flow: float
    load: Array
    batches: list[tuple[Array, Array]]
    replay_cost: float


class FlowBound(NamedTuple):
    """A proven bound, and the rounds that prove it, each with the share of the demand it sends."""

    value: float
    rounds: list[tuple[float, Round]]


class Flows:
    """The flows of one graph.

    Attributes:
        visits: The work done so far. `stopped` is called with this number.
        visits_per_pass: An estimate, from a few sources at the first lengths.
    """

    def __init__(
        self,
        objective: Objective,
        labels: Array,
        rng: np.random.Generator,
        stopped: Callable[[int], bool],
    ) -> None:
        self.objective = objective
        self.rng = rng
        self.stopped = stopped
        self.visits = 0
        self.n = len(labels)
        # The kernel numbers the nodes group by group, so that a source's paths stay in the cache.
        self.nodes = np.argsort(labels, kind="stable")
        number = inverse_permutation(self.nodes)

        entries = objective.graph.links.tocoo()
        weights = entries.data / float(objective.scale)
        upper = (entries.row < entries.col) & (weights > 0)
        self.ends = np.array([entries.row[upper], entries.col[upper]], np.uint32)
        self.capacity = 2 * weights[upper]
        self.edge_count = len(self.capacity)
        price = np.where(labels[self.ends[0]] == labels[self.ends[1]], WITHIN, BETWEEN)
        fraction = rng.integers(1 << FRACTION_BITS, size=self.edge_count) / 2**FRACTION_BITS
        self.edges = EdgeState(self.capacity, price, np.empty(self.edge_count, np.uint16), fraction)

        rows = number[self.ends].ravel()
        by_row = np.argsort(rows, kind="stable")
        self.edge_of_entry = (by_row % max(self.edge_count, 1)).astype(np.uint32)
        indptr = np.append(0, np.bincount(rows, minlength=self.n).cumsum()).astype(np.uint64)
        indices = number[self.ends[::-1]].ravel()[by_row].astype(np.uint32)
        self.lengths = SparseRows(indptr, indices, np.empty(len(indices)))

        negative = weights < 0
        pairs = number[entries.row[negative]], number[entries.col[negative]]
        repulsion = sp.csr_array((-weights[negative], pairs), entries.shape)
        self.repulsion = SparseRows(*kernel_arrays(repulsion))
        vectors, strength = objective.terms[0]
        self.supply = float(strength) * vectors.sources[self.nodes]
        self.demand = vectors.targets[self.nodes]
        self.sources = np.flatnonzero(self.supply + np.diff(repulsion.indptr)).astype(np.uint32)

        affordable = MOST_EVIDENCE // (2 * FEWEST_SAVED_PASSES * self.edge_count + 1)
        batches = min(max(math.isqrt(self.n), FEWEST_BATCHES), MOST_BATCHES, affordable)
        self.batches_per_block = max(batches // BLOCKS, 1)
        self.scratch: list[PathScratch] = []

        loads = np.zeros((1, self.edge_count))
        self._adapt(loads, 0.0, np.zeros(self.edge_count))  # this only fills in the first lengths
        probe = rng.permutation(self.sources)[:PROBE]
        self._send(probe, loads)
        self.visits_per_pass = self.visits * len(self.sources) / max(len(probe), 1)

    @property
    def pass_cost(self) -> float:
        """The visits of a pass, or more if the checker would take over twice as long for it."""
        return max(self.visits_per_pass, REPLAY_PER_PAIR * len(self.sources) * self.n / 2)

    def bounds(self) -> Iterator[FlowBound]:
        """A proven bound after each pass over the sources, and a last one when stopped."""
        blocks = np.array_split(self.rng.permutation(self.sources), BLOCKS)
        rounds: list[list[Round]] = [[] for _ in blocks]  # for each block, the oldest first
        all_together = exact_sum(np.append(self.capacity, fixed_parts(self.objective)), toward=1)
        passes = 0
        stopped = False
        while not stopped:
            passes += 1
            for sources, kept in zip(blocks, rounds):
                new = self._round(sources, passes)
                if new is None:
                    stopped = True
                    break
                kept.append(new)
                self._forget_oldest(kept)
            yield self._bound(all_together, rounds)

    def with_evidence(self, bound: FlowBound) -> Bound:
        """The bound in the form that is saved. docs/internals/communities.md lists the arrays."""
        batches = [(share, *batch) for share, each in bound.rounds for batch in each.batches]
        if 2 * self.edge_count * len(batches) > MOST_EVIDENCE:
            return Bound(bound.value, "flows", capped=True)
        sources = np.concatenate([self.sources[:0], *(batch[1] for batch in batches)])
        lengths = np.array([batch[2] for batch in batches], np.uint16)
        evidence = {
            "edge_nodes": self.ends,
            "fractions": self.edges.fraction,
            "lengths": lengths.reshape(len(batches), self.edge_count),
            "shares": np.array([batch[0] for batch in batches]),
            "source_counts": np.array([len(batch[1]) for batch in batches], np.int64),
            "source_nodes": self.nodes[sources].astype(np.uint32),
        }
        return Bound(bound.value, "flows", evidence)

    def _bound(self, all_together: float, rounds: list[list[Round]]) -> FlowBound:
        """The bound that the average of each block's rounds proves."""
        shared = []
        for kept in rounds:
            total = sum(each.weight for each in kept)
            shared += [(each.weight / total, each) for each in kept]
        flow = sum(share * each.flow for share, each in shared)
        load = sum((share * each.load for share, each in shared), np.zeros(self.edge_count))
        # The flow and the loads are sums of positive terms. So their relative error is at most
        # EPS/2 for each addition on the way: in a tree, over sources and batches, and over edges.
        # This allows eight times as much, which leaves room for the checker's own errors.
        batches = len(shared) * self.batches_per_block
        error = 4 * EPS * (2 * self.n + batches + self.edge_count + 16)
        gains = []
        for scaling in SCALINGS:
            overload = np.maximum(scaling * (1 + error) * load - self.capacity, 0).sum()
            gains.append(scaling * (1 - error) * flow - (1 + error) * overload)
        best = int(np.argmax(gains))
        value = exact_sum(np.array([all_together, -gains[best]]), toward=1)
        return FlowBound(value, [(SCALINGS[best] * share, each) for share, each in shared])

    def _forget_oldest(self, kept: list[Round]) -> None:
        """Keep a block's rounds within its share of the evidence and of the checker's time."""
        most_cost = (REPLAY_ALLOWANCE + 1.5 * self.visits) / BLOCKS
        most_rounds = MOST_EVIDENCE / (2 * BLOCKS * self.batches_per_block * self.edge_count + 1)
        while len(kept) > 1:
            if len(kept) <= most_rounds and sum(each.replay_cost for each in kept) <= most_cost:
                return
            del kept[0]

    def _round(self, sources: Array, passes: int) -> Round | None:
        """Send from one block of sources, and adapt the lengths. Returns None if stopped."""
        batch_visits = self.visits_per_pass / (BLOCKS * self.batches_per_block)
        threads = max(1, min(self.objective.pool.threads, int(batch_visits / THREAD_VISITS)))
        rate = RATE * math.log(self.n) / math.sqrt(passes)
        visits_before = self.visits
        flow = 0.0
        load = np.zeros(self.edge_count)
        batch_loads = np.zeros((threads, self.edge_count))
        batches = []
        for batch in np.array_split(self.rng.permutation(sources), self.batches_per_block):
            sent = self._send(batch, batch_loads)
            if sent is None:
                return None
            flow += sent
            batches.append((batch, self.edges.whole.copy()))
            self._adapt(batch_loads, rate, load)
        cost = REPLAY_PER_VISIT * (self.visits - visits_before)
        cost += REPLAY_PER_PAIR * len(sources) * self.n
        cost += len(batches) * (REPLAY_PER_BATCH + REPLAY_PER_LENGTH * self.edge_count)
        return Round(passes**2, flow, load, batches, cost)

    def _adapt(self, batch_loads: Array, rate: float, total_load: Array) -> None:
        share = 1 / (BLOCKS * self.batches_per_block)
        entries = self.edge_of_entry, self.lengths.values
        adapt_lengths(self.edges, batch_loads, share, rate, total_load, *entries)

    def _send(self, sources: Array, loads: Array) -> float | None:
        """The flow from these sources, or None if stopped. Each row of `loads` is one thread's."""
        threads = len(loads)
        while len(self.scratch) < threads:
            self.scratch.append(self._new_scratch())
        left = [np.sort(sources[thread::threads]) for thread in range(threads)]
        network = self.lengths, self.edge_of_entry, self.repulsion, self.supply, self.demand

        def call(thread: int) -> tuple[int, int, float]:
            done, visits, sent = route(
                *network, left[thread], CALL_VISITS, loads[thread], self.scratch[thread]
            )
            return done, visits, sent

        flow = 0.0
        while any(map(len, left)):
            if self.stopped(self.visits):
                return None
            outcomes = self.objective.pool.map(call, range(threads))
            for thread, (done, visits, sent) in enumerate(outcomes):
                left[thread] = left[thread][done:]
                self.visits += visits
                flow += sent
        return flow

    def _new_scratch(self) -> PathScratch:
        return PathScratch(
            distance=np.full(self.n, float(REACH)),
            below=np.zeros(self.n),
            buckets=np.zeros(REACH, np.uint32),
            queue=np.empty((2 * self.edge_count + 2, 2), np.uint32),
            tree=np.empty((self.n, 2), np.uint32),
            settled=np.empty(self.n, np.uint32),
            shorter=np.empty(self.n, np.uint32),
        )
