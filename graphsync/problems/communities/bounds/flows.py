"""A bound on modularity from a multicommodity flow, in O(n + m) memory.

Let each edge have the capacity (Aᵢⱼ + Aⱼᵢ)/T, and each ordered pair the demand Nᵢⱼ. A unit of flow
from i to j costs every partition one unit: the pair is together and pays its Nᵢⱼ, or an edge of
the path is cut. So for any flow within the demands,

    modularity ≤ B's diagonal + all capacities − flow + the loads beyond the capacities.

This is the dual of the triangle relaxation (Agarwal and Kempe, 2008). Demands go along shortest
paths, an edge grows longer while it is overloaded, and the passes over the sources are averaged.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.communities.bounds.routes import ONE, route
from graphsync.problems.communities.modularity import Modularity
from graphsync.runtime.arrays import EPS, Array

BETWEEN, WITHIN = 0.6, 0.2  # the first lengths of edges, by the groups that the search found
# The lengths' relative step is RATE·log(n)/√passes: the loads of a large graph are less noisy.
RATE = 0.1
SHORTEST = 0.005  # is added to a length in that step, so that zero can grow again
MOST_EXCESS = 2  # capacities by which one batch can push a length
FEWEST_BATCHES, MOST_BATCHES = 8, 128  # in a pass, √n between; the lengths change after each
BLOCKS = 4  # of sources, each with its own average, so that part of a pass counts too
SCALES = 1, 0.97, 0.93, 0.87, 0.8  # an early flow does better when it is scaled down
CALL = 20_000_000  # visits in one call of the kernel, between two looks at the clock
THREAD_WORK = 200_000  # visits under which waking another thread costs more than it saves
PROBE = 16  # sources from which the cost of a pass is estimated


class Flows:
    """`visits` counts the work done, in entries of the adjacency, and `stopped` is asked with it.

    `visits_per_pass` is an estimate, from a few sources at the first lengths.
    """

    def __init__(
        self,
        modularity: Modularity,
        labels: Array,
        rng: np.random.Generator,
        stopped: Callable[[int], bool],
    ) -> None:
        self.modularity, self.rng, self.stopped, self.visits = modularity, rng, stopped, 0
        upper, first = sp.triu(modularity.graph.links, 1, format="coo"), modularity.terms[0]
        i, j, weights = (array[upper.data > 0] for array in (upper.row, upper.col, upper.data))
        self.capacity = 2 * weights / float(modularity.total)
        self.length = np.where(labels[i] == labels[j], WITHIN, BETWEEN)
        # Nodes are numbered group by group, so that the paths from a source stay in the cache.
        nodes, self.n = np.argsort(labels, kind="stable"), len(labels)
        rows, columns = np.argsort(nodes)[np.array([np.append(i, j), np.append(j, i)])]
        order = np.argsort(rows, kind="stable")
        self.edge = np.tile(np.arange(len(i)), 2)[order]  # of each entry
        self.indptr = np.append(0, np.cumsum(np.bincount(rows, minlength=self.n))).astype(np.uint64)
        self.indices = columns[order].astype(np.uint32)
        self.supply = modularity.strength(first) * first.sources[nodes]
        self.demand = first.targets[nodes]
        self.sources = np.flatnonzero(self.supply).astype(np.uint32)
        self.scratch: list[tuple[Array, ...]] = []
        probe = rng.permutation(self.sources)[:PROBE]
        self._send(probe, 1)
        self.visits_per_pass = self.visits * len(self.sources) / max(len(probe), 1)

    def bounds(self) -> Iterator[float]:
        """A proven bound after each pass over the sources, and a last one when stopped."""
        blocks = np.array_split(self.rng.permutation(self.sources), BLOCKS)
        flows, weights, passes = np.zeros(BLOCKS), np.zeros(BLOCKS), 0
        loads = np.zeros((BLOCKS, len(self.capacity)))
        fixed = np.array(self.modularity.fixed_parts())
        most = exact_sum(np.append(self.capacity, fixed), toward=1)
        batches = min(max(math.isqrt(self.n), FEWEST_BATCHES), MOST_BATCHES) // BLOCKS * BLOCKS
        while True:
            passes += 1
            for block, sources in enumerate(blocks):
                if (routed := self._adapt(sources, batches, passes)) is None:
                    break
                flows[block] += passes**2 * routed[0]
                loads[block] += passes**2 * routed[1]
                weights[block] += passes**2
            # Flows and loads are sums of positive terms, so their relative error is at most EPS/2
            # for each operation on the way: along a tree, over sources, batches, and then edges.
            error = EPS * (2 * self.n + batches * passes + len(self.capacity) + 16)
            mean = 1 / np.maximum(weights, 1)
            flow, load = (1 - error) * mean @ flows, (1 + error) * mean @ loads
            gain = max(
                scale * flow - (1 + error) * np.maximum(scale * load - self.capacity, 0).sum()
                for scale in SCALES
            )
            yield exact_sum(np.array([most, -gain]), toward=1)
            if routed is None:
                return

    def _adapt(self, sources: Array, batches: int, passes: int) -> tuple[float, Array] | None:
        """As `_send`, for one block of sources. The lengths change after each of its batches."""
        useful = int(self.visits_per_pass / batches / THREAD_WORK)
        threads = max(1, min(self.modularity.pool.threads, useful))
        flow, loads = 0.0, np.zeros(len(self.capacity))
        for batch in np.array_split(self.rng.permutation(sources), batches // BLOCKS):
            if (routed := self._send(batch, threads)) is None:
                return None
            flow, loads = flow + routed[0], loads + routed[1]
            excess = np.minimum(routed[1], (MOST_EXCESS + 1 / batches) * self.capacity)
            excess = excess / np.maximum(self.capacity, 1e-300) - 1 / batches
            step = RATE * math.log(self.n) / passes**0.5 * (self.length + SHORTEST) * excess
            self.length = np.clip(self.length + step, 0, 1)
        return flow, loads

    def _send(self, sources: Array, threads: int) -> tuple[float, Array] | None:
        """(the flow from these sources, the load of each edge), or None if stopped."""
        whole = np.clip(self.length * ONE + self.rng.random(len(self.length)), 1, ONE)
        graph = self.indptr, self.indices, whole.astype(np.uint16)[self.edge]
        while len(self.scratch) < threads:
            by_node = np.full(self.n, ONE, np.uint16), np.zeros(self.n)
            rows = np.empty((self.n, 3), np.uint32), np.empty((len(self.edge) + 2, 2), np.uint32)
            self.scratch.append(
                (*by_node, *rows, np.zeros(ONE, np.uint32), np.empty(self.n, np.uint32))
            )
        left = [np.sort(sources)[thread::threads].copy() for thread in range(threads)]
        loads = np.zeros((threads, len(self.edge)))

        def call(thread: int) -> tuple[int, int, float]:
            work = self.supply, self.demand, left[thread], CALL, loads[thread]
            return route(*graph, *work, *self.scratch[thread])

        flow = 0.0
        while any(map(len, left)):
            if self.stopped(self.visits):
                return None
            for thread, outcome in enumerate(self.modularity.pool.map(call, range(threads))):
                done, visits, sent = outcome
                left[thread] = left[thread][done:]
                self.visits += visits
                flow += sent
        return flow, np.bincount(self.edge, loads.sum(axis=0), len(self.capacity))
