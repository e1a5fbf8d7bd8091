"""The entry point of the search for a good cut. It chooses the methods that suit the graph.

Every graph is annealed by single flips (`schedule.py`), on all threads. Three kinds get more:

- If the weights are penalties for constraints, annealing by ejection chains follows (`chains.py`).
- If the weights differ hugely in size, easier derived graphs are searched too (`scales.py`).
- If the search is long and many nodes have a low degree, exact reductions shrink the graph first.

Here a cut is an int8 array with 0 or −1 for each node's side.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.cuts.integer_graph import MOST_EDGES
from graphsync.problems.cuts.objective import Objective, WeightedPairs, as_rows
from graphsync.problems.cuts.reductions import Reduction, reducible_fraction
from graphsync.problems.cuts.search.annealing import Annealer, Candidate, crossed
from graphsync.problems.cuts.search.chains import ChainAnnealer
from graphsync.problems.cuts.search.kernels import flips
from graphsync.problems.cuts.search.replica_graph import (
    ReplicaGraph,
    relative_loss,
    sweeps_for_equal_work,
    visits,
)
from graphsync.problems.cuts.search.scales import (
    are_unequal,
    with_heavy_edges_held,
    with_smaller_penalties,
)
from graphsync.problems.cuts.search.schedule import Schedule
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run, seconds_left

__all__ = ["are_unequal", "polished", "search_cut"]

# The work of annealing by single flips at effort 1, in visits to edges. The number of sweeps that
# this gives is then clipped to the range from `FEWEST_SWEEPS` to `MOST_SWEEPS`.
VISITS = 200_000_000
# Even this many sweeps take less time than solving the graph's relaxation to a loose gap.
FEWEST_SWEEPS = 70
# Beyond this many sweeps, twice as many gain only about 0.02%.
MOST_SWEEPS = 1200

# Each thread runs a search of its own if a sweep takes this many visits. On smaller graphs the
# threads would mostly wait for Python's global lock.
THREADED_FROM = 10_000
# More searches than this add little to their combined cut.
MOST_SEARCHES = 8
# Limits the memory: the number of searches times the number of nodes, at 32 bytes for each node.
MOST_SEARCHED_NODES = 4_000_000

# The exact reductions (`cuts/reductions.py`) save more time than they take if the effort is at
# least this high, and if they apply to at least this fraction of the nodes.
REDUCED_FROM_EFFORT = 4
REDUCIBLE_FRACTION = 0.2

# A graph has penalties if its `relative_loss` is under this. docs/internals/cut-search.md gives
# the values for models with constraints and for ordinary graphs, which lie on either side.
PENALTIES_BELOW = 0.5
# With penalties, single flips get this share of a time limit. On some models, such as set
# partitioning, they still find better cuts than ejection chains do.
SINGLE_FLIP_TIME = 0.3
# Without a relaxation, the replicas start from a random factor with this many columns.
RANDOM_RANK = 8

Found = TypeVar("Found")


def search_cut(
    A: sp.csr_array,
    Y: Array | None,
    effort: float,
    enough: float,
    run: Run,
    start: Array | None = None,
) -> Array:
    """Search for a heavy cut.

    Args:
        A: The symmetric matrix of weights, with no diagonal.
        Y: The factor of the relaxation, whose roundings the search starts from. With None it starts
            from random cuts.
        effort: A multiplier of the usual work.
        enough: The search may end when a cut weighs this much.
        run: Gives the threads, the random numbers and the clock.
        start: A further cut to start from, with zero for the nodes of one side.

    Returns:
        0 or −1 for each node. No single flip improves this cut.
    """
    if not (A.data > 0).any():
        return np.zeros(A.shape[0], np.int8)
    if Y is None:
        Y = run.rng.standard_normal((A.shape[0], RANDOM_RANK))
    if math.isfinite(enough):
        enough -= flips.ROUNDING_NOISE * abs(enough)
    task = Task.of(A, Y, effort, enough, start)
    if task.relative_loss >= PENALTIES_BELOW:
        return _by_single_flips(task, run)
    with run.clock.until(run.clock.after(SINGLE_FLIP_TIME)):
        side = _by_single_flips(task, run)
    if task.weight(side) >= enough:
        return side
    return _by_chains(task, side, run)


def polished(A: sp.csr_array, labels: Array) -> Array:
    """Return the cut `labels` after making single flips for as long as any improves it."""
    indptr = np.ascontiguousarray(A.indptr, np.int64)
    indices = np.ascontiguousarray(A.indices, np.int32)
    weights = np.ascontiguousarray(A.data, np.float64)
    side = _as_side(labels)
    count = len(side)
    waiting = np.ones(count, bool)
    stack = np.arange(count, dtype=np.int64)
    while count:
        count = flips.descend(indptr, indices, weights, side, waiting, stack, count)
    return side


@dataclass(frozen=True)
class Task:
    """A graph to search, with the other arguments of `search_cut` and its `relative_loss`."""

    A: sp.csr_array
    Y: Array
    effort: float
    enough: float
    start: Array | None
    relative_loss: float

    @classmethod
    def of(
        cls, A: sp.csr_array, Y: Array, effort: float, enough: float, start: Array | None
    ) -> "Task":
        local_optimum = polished(A, Y[:, 0] > 0)
        return cls(A, Y, effort, enough, start, relative_loss(A, local_optimum))

    def weight(self, side: Array) -> float:
        """Return the weight of a cut, rounded only once."""
        A = self.A
        row_sides = np.repeat(side, np.diff(A.indptr))
        is_cut = row_sides < side[A.indices]  # true for one of the two entries of each cut edge
        return exact_sum(A.data[is_cut])

    def searches(self, threads: int) -> int:
        """Return how many searches may run side by side."""
        return min(threads, MOST_SEARCHES, max(1, MOST_SEARCHED_NODES // len(self.Y)))


def _by_single_flips(task: Task, run: Run) -> Array:
    if are_unequal(task.A.data):
        return _anneal_each_scale(task, run)
    may_reduce = task.effort >= REDUCED_FROM_EFFORT and task.A.nnz // 2 <= MOST_EDGES
    if may_reduce and reducible_fraction(task.A) >= REDUCIBLE_FRACTION:
        return _anneal_reduced(task, run)
    return _anneal(task, run)


def _by_chains(task: Task, start: Array, run: Run) -> Array:
    def search(rng: np.random.Generator, remaining: Callable[[], float]) -> Array:
        return ChainAnnealer(task.A, start, rng, remaining).search(task.effort, task.enough)

    found = _on_threads(search, task.searches(run.pool.threads), run)
    return polished(task.A, max(start, *found, key=task.weight))


def _anneal(task: Task, run: Run) -> Array:
    """Run a `Schedule` on each thread, and combine their cuts by crossover."""
    graph = ReplicaGraph(task.A)
    graph.lower_temperatures(task.relative_loss)
    usual_sweeps = min(max(VISITS / graph.visits, FEWEST_SWEEPS), MOST_SWEEPS)

    def search(rng: np.random.Generator, remaining: Callable[[], float]) -> Candidate:
        sides = graph.roundings(task.Y, rng)
        if task.start is not None:
            sides[:, 0] = _as_side(task.start)
        schedule = Schedule(Annealer(graph, rng, remaining), sides, task.enough / graph.unit)
        return schedule.search(math.ceil(task.effort * usual_sweeps))

    searches = task.searches(run.pool.threads) if graph.visits >= THREADED_FROM else 1
    best = reduce(partial(crossed, graph), _on_threads(search, searches, run))
    return polished(task.A, best.side if best.value > 0 else np.zeros_like(best.side))


def _on_threads(
    search: Callable[[np.random.Generator, Callable[[], float]], Found], count: int, run: Run
) -> list[Found]:
    """Run `count` searches, each with its own random numbers. The first shows the progress."""
    streams = run.rng.spawn(count)

    def search_with(rng: np.random.Generator) -> Found:
        progress_label = "annealing" if rng is streams[0] else None
        return search(rng, partial(seconds_left, run, progress_label))

    return list(run.pool.map(search_with, streams))


def _anneal_reduced(task: Task, run: Run) -> Array:
    """Anneal what the exact reductions leave of the graph, and extend the cut to all nodes."""
    scaled = Objective.of(as_rows(task.A)).scaled
    reduction = Reduction(scaled.graph, run)
    nodes = reduction.nodes
    unit = float(scaled.unit * reduction.unit)
    links = reduction.graph.symmetric(unit * reduction.graph.weights)
    side = np.zeros(len(nodes), np.int8)
    if (links.data > 0).any():
        effort = sweeps_for_equal_work(task.effort, visits(task.A), visits(links))
        enough = task.enough - float(scaled.unit * reduction.offset)
        start = None if task.start is None else task.start[nodes]
        side = _anneal(Task.of(links, task.Y[nodes], effort, enough, start), run)
    return polished(task.A, reduction.lifted(side != 0))


def _anneal_each_scale(task: Task, run: Run) -> Array:
    """Anneal the graph, then a copy with smaller penalties, then the light edges alone."""
    softened = with_smaller_penalties(task.A)
    searches = 2 if softened is None else 3
    with run.clock.until(run.clock.after(1 / searches)):
        side = _anneal(task, run)
    if softened is not None and task.weight(side) < task.enough:
        easier = Task.of(softened, task.Y, task.effort, math.inf, task.start)
        with run.clock.until(run.clock.after(1 / 2)):
            side = max(side, _by_single_flips(easier, run), key=task.weight)
    if task.weight(side) < task.enough:
        clusters, between = with_heavy_edges_held(WeightedPairs.of(task.A), side)
        no_flips = np.zeros(between.shape[0])
        flipped = search_cut(between, None, task.effort, math.inf, run, no_flips)
        side = max(side, side ^ flipped[clusters], key=task.weight)
    return polished(task.A, side)


def _as_side(labels: Array) -> Array:
    """Return an int8 array with 0 where the label is zero, and −1 elsewhere."""
    return -(labels != 0).view(np.int8)
