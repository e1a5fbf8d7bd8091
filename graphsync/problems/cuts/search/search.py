"""The search for a good cut, on all threads and at each scale of the weights."""

import math
from functools import partial, reduce

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.cuts.objective import Edges
from graphsync.problems.cuts.reductions import REDUCED_UP_TO, Reduction, reducible_fraction
from graphsync.problems.cuts.search.annealing import MOST_SPEEDUP, Annealer, Candidate, crossed
from graphsync.problems.cuts.search.kernels import flips
from graphsync.problems.cuts.search.replica_graph import ReplicaGraph, visits
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run, seconds_left

# At effort 1, a search makes this many visits to edges, within these numbers of sweeps. Past the
# most, a doubling gains about 0.02%; the fewest take less time than the relaxation to 1e-2.
VISITS, FEWEST_SWEEPS, MOST_SWEEPS = 200_000_000, 70, 1200
# Each thread searches by itself, where the graph is large enough to keep it out of Python's lock,
# up to this many threads and this many nodes among them: a node takes 32 bytes in each.
THREADED_FROM, MOST_SEARCHES, SEARCHED_NODES = 10_000, 8, 4_000_000
# From this effort on the exact reductions repay their time, if they apply to so many of the nodes.
REDUCED_FROM, MOSTLY_REDUCIBLE = 4, 0.2

# Weights are unequal if the largest is this many times the light ones: annealing then freezes the
# heavy edges long before it feels the others. Normal weights have a ratio under 100.
UNEQUAL, LIGHT_QUANTILE = 1000, 0.05
SAMPLE = 4096  # weights from which their scales are judged
EUCLID_STEPS = 8  # each at least halves the unit; a model's penalties are small multiples of one


def search_cut(
    A: sp.csr_array, Y: Array, effort: float, enough: float, run: Run, start: Array | None = None
) -> Array:
    """Each node's side, 0 or −1, in a good cut of the links A; the search ends at `enough`.

    It starts from the factor Y, and from the labels `start` if there are any.
    """
    if not (A.data > 0).any():
        return np.zeros(len(Y), np.int8)
    if not are_unequal(A.data):
        long = effort >= REDUCED_FROM and A.nnz <= 2 * REDUCED_UP_TO
        search = _reduced if long and reducible_fraction(A) >= MOSTLY_REDUCIBLE else _annealed
        return search(A, Y, effort, enough, run, start)
    edges, softened = Edges.of(A), _with_smaller_penalties(A)
    with run.clock.until(run.clock.after(1 / 2 if softened is None else 1 / 3)):
        side = _annealed(A, Y, effort, enough, run, start)
    if softened is not None and _weight(edges, side) < enough:
        with run.clock.until(run.clock.after(1 / 2)):
            other = search_cut(softened, Y, effort, math.inf, run, start)
        side = max(side, other, key=partial(_weight, edges))
    if _weight(edges, side) < enough:
        other = _with_clusters_moved(edges, side, effort, run)
        side = max(side, other, key=partial(_weight, edges))
    return polished(A, side)


def are_unequal(weights: Array) -> bool:
    """Whether some weights, or some differences between them, are too small to be felt."""
    if not len(weights):
        return False
    sizes = _sampled(weights)
    light = np.quantile(sizes, LIGHT_QUANTILE, method="lower")
    return bool(sizes[-1] / UNEQUAL > light or _penalty_unit(sizes))


def polished(A: sp.csr_array, labels: Array) -> Array:
    """The sides after single flips, made while the true weights gain by them."""
    arrays = (np.require(part, None, ["C", "W"]) for part in (A.indptr, A.indices, A.data))
    indptr, indices, weights = arrays
    side, count = -(labels != 0).view(np.int8), len(labels)
    awake, stack = np.ones(count, bool), np.arange(count)
    while count:
        count = flips.descend(indptr, indices, weights, side, awake, stack, count)
    return side


def _annealed(
    A: sp.csr_array, Y: Array, effort: float, enough: float, run: Run, start: Array | None
) -> Array:
    graph, signs = ReplicaGraph(A), 2.0 * polished(A, Y[:, 0] > 0) + 1
    graph.cool_to(-signs * (A @ signs))
    sweeps = math.ceil(effort * min(max(VISITS / graph.visits, FEWEST_SWEEPS), MOST_SWEEPS))
    searches = min(run.pool.threads, MOST_SEARCHES, max(1, SEARCHED_NODES // len(Y)))
    streams = run.rng.spawn(searches if graph.visits >= THREADED_FROM else 1)

    def search(rng: np.random.Generator) -> Candidate:
        remaining = partial(seconds_left, run, "annealing" if rng is streams[0] else None)
        target, sides = enough / graph.unit * (1 - flips.NOISE), graph.roundings(Y, rng)
        if start is not None:
            sides[:, 0] = -(start != 0).view(np.int8)
        return Annealer(graph, rng, remaining).search(sides, sweeps, target)

    best = reduce(partial(crossed, graph), run.pool.map(search, streams))
    return polished(A, best.side if best.value > 0 else np.zeros_like(best.side))


def _reduced(
    A: sp.csr_array, Y: Array, effort: float, enough: float, run: Run, start: Array | None
) -> Array:
    """As `_annealed`, on what the exact reductions leave."""
    reduction = Reduction(len(Y), Edges.of(A), run.stopped)
    reduction.reduce()
    nodes, links = reduction.remainder()
    side = np.zeros(len(nodes), np.int8)
    if (links.data > 0).any():
        enough -= float(reduction.unit * reduction.offset)
        effort *= min(visits(A) / visits(links), MOST_SPEEDUP)
        start = None if start is None else start[nodes]
        side = _annealed(links, Y[nodes], effort, enough, run, start)
    return polished(A, reduction.lifted([(nodes, side != 0)]))


def _weight(edges: Edges, side: Array) -> float:
    return exact_sum(edges.weights[side[edges.i] != side[edges.j]])


def _with_clusters_moved(edges: Edges, side: Array, effort: float, run: Run) -> Array:
    """Hold the heavy edges as `side` has them, and search among the clusters that they join."""
    (i, j, weights), n = edges, len(side)
    heavy = np.abs(weights) > np.abs(weights).max() / UNEQUAL
    joined = sp.csr_array((np.ones(np.count_nonzero(heavy)), (i[heavy], j[heavy])), (n, n))
    count, clusters = connected_components(joined, directed=False)
    gains, apart = np.where(side[i] == side[j], weights, -weights), clusters[i] != clusters[j]
    between = Edges(clusters[i[apart]], clusters[j[apart]], gains[apart]).links(count)
    Y = run.rng.standard_normal((count, 8))
    return side ^ search_cut(between, Y, effort, math.inf, run, np.zeros(count))[clusters]


def _sampled(weights: Array) -> Array:
    """The sizes of some weights, and then the largest of all."""
    largest = max(weights.max(), -weights.min())
    return np.append(np.abs(weights[:: 1 + len(weights) // SAMPLE]), largest)


def _remainders(weights: Array, unit: float) -> Array:
    rest = weights - unit * np.rint(weights / unit)
    return np.where(np.abs(rest) > 4 * EPS * np.abs(weights), rest, 0)


def _penalty_unit(sizes: Array) -> float:
    """A number of which all sizes are nearly, but not all exactly, multiples; or else zero."""
    unit = float(sizes[-1])
    for _ in range(EUCLID_STEPS):
        counts = np.rint(sizes / unit)
        typical = np.quantile(sizes[counts > 0] / counts[counts > 0], 0.5, method="lower")
        if (worst := np.abs(_remainders(sizes, typical)).max()) < typical / UNEQUAL:
            return float(typical) if worst else 0.0
        if not (unit := np.abs(_remainders(sizes, unit)).max()):
            break
    return 0.0


def _with_smaller_penalties(A: sp.csr_array) -> sp.csr_array | None:
    """For weights P·k + r with whole k, the same with P just large enough to outweigh the r.

    The search can then choose among the many cuts that do equally well on the penalties.
    """
    if not (unit := _penalty_unit(_sampled(A.data))):
        return None
    softened = A.copy()
    softened.data = _remainders(A.data, unit)
    loads = abs(softened) @ np.ones(A.shape[0])
    enough = 2 * np.minimum(np.repeat(loads, np.diff(A.indptr)), loads[A.indices]).max()
    if not 0 < enough < unit / 2:
        return None
    softened.data += enough * np.rint(A.data / unit)
    softened.eliminate_zeros()
    return softened
