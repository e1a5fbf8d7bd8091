"""Derived graphs that are easier to anneal, for weights of very different sizes.

Annealing settles the heavy edges at temperatures at which the light ones have no effect yet, and
the kernels' 32-bit weights may round the light ones to zero. `search.py` therefore also searches
two derived graphs. In one, each heavy edge is fixed as cut or uncut. In the other, the heavy
weights are made smaller.
"""

import numpy as np
import scipy.sparse as sp

from graphsync.problems.cuts.objective import WeightedPairs
from graphsync.problems.cuts.search.replica_graph import numbered_components
from graphsync.runtime.arrays import EPS, Array

# A weight is light if the largest is this many times as large. Among normally distributed weights,
# the ratio of the largest to the `LIGHT_QUANTILE` is under 100.
HEAVY_RATIO = 1000
# The light weights get searches of their own if they are at least this fraction of all weights.
LIGHT_QUANTILE = 0.05
# The number of weights from which their scales are judged.
SAMPLE = 4096
# Steps of Euclid's algorithm in the search for a common unit of the penalties. Each step at least
# halves the unit, and a model's penalties are small multiples of one number.
EUCLID_STEPS = 8


def are_unequal(weights: Array) -> bool:
    """Return whether the weights span too many orders of magnitude for a single anneal.

    That is so if many of them are light, or if they are multiples of one large penalty plus much
    smaller remainders.
    """
    if not len(weights):
        return False
    sizes = _sampled_sizes(weights)
    light = np.quantile(sizes, LIGHT_QUANTILE, method="lower")
    return bool(sizes[-1] / HEAVY_RATIO > light or _penalty_unit(sizes))


def with_heavy_edges_held(edges: WeightedPairs, side: Array) -> tuple[Array, sp.csr_array]:
    """Contract the heavy edges, keeping each of them cut or uncut as it is in `side`.

    Returns each node's cluster, and a graph on the clusters. The weight of a cut of that graph is
    what `side` gains when the clusters on one side of that cut are flipped.
    """
    i, j, weights = edges
    heavy = np.abs(weights) > np.abs(weights).max() / HEAVY_RATIO
    count, clusters = numbered_components(len(side), i, j, heavy)
    gains = np.where(side[i] == side[j], weights, -weights)
    apart = clusters[i] != clusters[j]
    return clusters, WeightedPairs(clusters[i[apart]], clusters[j[apart]], gains[apart]).links(
        count
    )


def with_smaller_penalties(A: sp.csr_array) -> sp.csr_array | None:
    """Shrink the penalty P in weights of the form P·k + r, where k is whole and r is small.

    The new P is just large enough to outweigh the r, so that annealing can choose among the many
    cuts that do equally well on the penalties. Returns None if the weights have no such form.
    """
    penalty = _penalty_unit(_sampled_sizes(A.data))
    if not penalty:
        return None
    softened = A.copy()
    softened.data = _remainders(A.data, penalty)
    # A penalty on an edge still holds if it exceeds the sum of the absolute remainders at one of
    # the edge's ends, since flipping that end then pays. The new P is twice the largest such sum.
    loads = abs(softened) @ np.ones(A.shape[0])
    row_loads = np.repeat(loads, np.diff(A.indptr))
    smaller = 2 * np.minimum(row_loads, loads[A.indices]).max()
    if not 0 < smaller < penalty / 2:
        return None
    softened.data += smaller * np.rint(A.data / penalty)
    softened.eliminate_zeros()
    return softened


def _sampled_sizes(weights: Array) -> Array:
    """Return the absolute values of a sample of the weights, followed by the largest of all."""
    largest = max(weights.max(), -weights.min())
    return np.append(np.abs(weights[:: 1 + len(weights) // SAMPLE]), largest)


def _remainders(weights: Array, unit: float) -> Array:
    """Return each weight less the nearest multiple of `unit`, or 0 if that is mere rounding."""
    rest = weights - unit * np.rint(weights / unit)
    return np.where(np.abs(rest) > 4 * EPS * np.abs(weights), rest, 0)


def _penalty_unit(sizes: Array) -> float:
    """Find a P such that each size is a multiple of P plus a remainder under P / HEAVY_RATIO.

    This is Euclid's algorithm, with a tolerance. It returns 0 if it finds no such P, or if all the
    remainders are zero. The last entry of `sizes` must be the largest.
    """
    unit = float(sizes[-1])
    for _ in range(EUCLID_STEPS):
        multiples = np.rint(sizes / unit)
        estimates = sizes[multiples > 0] / multiples[multiples > 0]
        refined = np.quantile(estimates, 0.5, method="lower")
        worst = np.abs(_remainders(sizes, refined)).max()
        if worst < refined / HEAVY_RATIO:
            return float(refined) if worst else 0.0
        unit = np.abs(_remainders(sizes, unit)).max()
        if not unit:
            break
    return 0.0
