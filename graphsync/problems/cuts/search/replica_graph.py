"""A weighted graph in the form that the annealing kernels read.

The weights become integers of the narrowest type that holds the sum at any node, because 32
replicas then fill as few vector registers as possible: one for 8-bit weights, and four for 32-bit
ones. Weights that are not small multiples of a common unit are rounded to 32 bits. Rounding is
harmless here, since the search proves nothing and its result is evaluated on the true weights.
"""

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.components import components
from graphsync.problems.cuts.search.kernels import flips
from graphsync.problems.cuts.search.kernels.replicas import REPLICAS
from graphsync.runtime.arrays import Array, aligned, inverse_permutation

# Long arrays are processed this many entries at a time, so that temporaries stay in the cache.
CHUNK = 1 << 16
# Weights are kept exactly if the largest is at most this many times their common unit.
LARGEST_MULTIPLE = 1024
# That unit is guessed from this many weights, and then checked on all of them.
UNIT_SAMPLE = 64
# A node's load is the sum of its absolute weights. This limit on it keeps all sums within int32.
LARGEST_LOAD = 2**30
# Smaller graphs always use int32. They are fast anyway, and each type needs its own compilation.
NARROW_TYPES_FROM = 300

# At a local optimum of a spin glass, a flip typically loses this many times the 2-norm of the
# node's weights.
USUAL_LOSS = 1.4
# If flips lose less than this fraction of the usual amount, the temperatures are lowered to match.
COOLED_BELOW = 0.7
# A smaller graph gets at most this many sweeps for each sweep of the graph that it came from.
MOST_EXTRA_SWEEPS = 6


class ReplicaGraph:
    """The graph of a symmetric CSR matrix that has at least one edge, and no diagonal.

    Attributes:
        unit: The true weight that the integer weight 1 stands for.
        first_scale: The unit of temperature at the start of an anneal. It is the 2-norm of the
            integer weights at a typical node.
        last_scale: The unit of temperature at the end of an anneal. It is the same norm at one of
            the nodes with smaller weights, so that those settle too.
        visits: The work of one sweep, in visits to edges.
        nodes: The node of each stored row. Rows are stored by rising degree, so that the processor
            predicts the length of each.
        rows: The stored row of each node.
        totals: The sum of each stored row.
        arrays: The stored rows in CSR form.

    If this graph is a contraction of the graph `contracted_from`, it keeps that one's first scale.
    """

    def __init__(self, A: sp.csr_array, contracted_from: "ReplicaGraph | None" = None) -> None:
        largest = max(A.data.max(), -A.data.min())
        loads, norms = _row_norms(A, largest)
        weights, multiple = _integer_weights(A.data, largest, loads.max())
        if A.shape[0] < NARROW_TYPES_FROM:
            weights = weights.astype(np.int32)
        self.unit = float(largest / multiple)
        self.first_scale, self.last_scale = _typical_sizes(norms[norms > 0] * multiple)
        if contracted_from is not None:
            self.first_scale = contracted_from.first_scale / self.unit
            self.last_scale = min(self.last_scale, contracted_from.last_scale / self.unit)
        self.visits = visits(A)

        # The degrees are capped at 255, since NumPy sorts bytes in linear time. The order of longer
        # rows does not affect the speed.
        order = np.argsort(np.minimum(np.diff(A.indptr), 255).astype(np.uint8), kind="stable")
        stored = sp.csr_array((weights, A.indices, A.indptr), shape=A.shape)[order]
        self.nodes = order.astype(np.uint32)
        self.rows = inverse_permutation(order).astype(np.uint32)
        self.totals = stored @ np.ones(len(order), weights.dtype)
        indices = np.zeros(stored.nnz + flips.LOOKAHEAD, np.uint32)
        indices[: stored.nnz] = stored.indices
        self.arrays = stored.indptr.astype(np.uint64), indices, stored.data

    def lower_temperatures(self, loss: float) -> None:
        """Lower the temperatures if the `relative_loss` of single flips is unusually small."""
        if loss < COOLED_BELOW:
            self.first_scale *= loss
            self.last_scale = min(self.last_scale, self.first_scale)

    def replicas(self) -> Array:
        """Return replicas that have every node on one side."""
        sides = aligned((len(self.nodes), REPLICAS), np.int8)
        sides.fill(0)
        return sides

    def roundings(self, Y: Array, rng: np.random.Generator) -> Array:
        """Return replicas that split the rows of Y by random hyperplanes.

        This is the rounding of Goemans and Williamson (1995).
        """
        sides = self.replicas()
        normals = rng.standard_normal((Y.shape[1], REPLICAS))
        step = CHUNK // REPLICAS
        for start in range(0, len(Y), step):
            above = Y[start : start + step] @ normals > 0
            np.negative(above.view(np.int8), out=sides[start : start + step])
        return sides

    def sweep(self, sides: Array, allowances: Array, rng: np.random.Generator, sweeps: int) -> None:
        """Make Metropolis sweeps, in which a flip may lose a random entry of `allowances`."""
        kind = self.totals.dtype
        limits = np.minimum(allowances, min(np.iinfo(kind).max, LARGEST_LOAD)).astype(kind)
        state = rng.integers(2**64, dtype=np.uint64)
        flips.metropolis(kind.name)(
            *self.arrays, self.nodes, self.totals, sides, limits, state, sweeps
        )

    def values(self, sides: Array) -> Array:
        """Return the weight of each replica's cut, as a multiple of `unit`."""
        values = np.zeros(REPLICAS, np.int64)
        flips.cut_values(self.totals.dtype.name)(*self.arrays, self.nodes, sides, values)
        return values

    def cross(self, side: Array, other: Array) -> int:
        """Improve `side` in place by crossover with `other`, and return the gain."""
        queue = np.empty(len(side) + 1, np.uint32)
        differs = (side ^ other) & 1
        return flips.crossing(self.totals.dtype.name)(*self.arrays, self.rows, side, differs, queue)

    def contracted(self, side: Array, patterns: Array) -> tuple[Array, sp.csr_array]:
        """Contract each connected set of nodes with equal `patterns` to one cluster.

        Returns each node's cluster, and a graph on the clusters. The weight of a cut of that graph
        is what `side` gains when the clusters on one side of that cut are flipped.
        """
        indptr, indices, weights = self.arrays
        i = np.repeat(self.nodes, np.diff(indptr.view(np.int64)))
        j = indices[: len(weights)]
        same = patterns[i] == patterns[j]
        count, clusters = numbered_components(len(side), i, j, same)
        i = i[~same]
        j = j[~same]
        gains = weights[~same] * np.where(side[i] == side[j], 1.0, -1.0)
        between = sp.csr_array((gains, (clusters[i], clusters[j])), (count, count))
        between.eliminate_zeros()
        return clusters, between


def relative_loss(A: sp.csr_array, side: Array) -> float:
    """Compare the losses of single flips at the local optimum `side` with those in a spin glass.

    The ratio is near 1 for most graphs. It is far smaller with penalties for constraints, whose
    large weights mostly cancel at each node.
    """
    largest = max(A.data.max(), -A.data.min())
    _, norms = _row_norms(A, largest)
    spins = np.where(side != 0, -1.0, 1.0)
    losses = -spins * (A @ spins) / largest
    if not (losses > 0).any():
        return 1.0
    typical_norm, _ = _typical_sizes(norms[norms > 0])
    typical_loss, _ = _typical_sizes(losses[losses > 0])
    return typical_loss / (USUAL_LOSS * typical_norm)


def numbered_components(n: int, i: Array, j: Array, where: Array) -> tuple[int, Array]:
    """Find the connected components of the edges (i, j) that the mask `where` selects.

    Returns their number, and the component of each node, numbered from 0.
    """
    roots = components(n, i, j, where)
    numbers = np.cumsum(roots == np.arange(n)) - 1
    return int(numbers[-1]) + 1, numbers[roots]


def visits(A: sp.csr_array) -> int:
    """Return the work of one sweep, in visits to edges. Each node adds about three visits."""
    return A.nnz + 3 * A.shape[0]


def sweeps_for_equal_work(sweeps: float, original_visits: int, smaller_visits: int) -> float:
    """Return the sweeps that a smaller graph gets in place of `sweeps` of the original one."""
    return sweeps * min(original_visits / smaller_visits, MOST_EXTRA_SWEEPS)


def _typical_sizes(sizes: Array) -> tuple[float, float]:
    """Return the mean of the sizes, with outliers clipped, and a size typical of the smaller ones.

    The two are equal unless the sizes are widely spread. Both are rounded to float32. Otherwise
    scaling all weights would change the last bits of the temperatures, and so the cut found.
    """
    quartile, high = np.quantile(sizes[:: 1 + len(sizes) // CHUNK], [0.25, 0.95])
    mean = np.minimum(sizes, 2 * high).mean()
    return float(np.float32(mean)), float(np.float32(min(mean, 1.25 * quartile)))


def _row_norms(A: sp.csr_array, largest: float) -> tuple[Array, Array]:
    """Return the 1-norms and the 2-norms of the rows of A / largest."""
    sizes = np.abs(A.data)
    sizes /= largest
    matrix = sp.csr_array((sizes, A.indices, A.indptr), shape=A.shape)
    ones = np.ones(A.shape[0])
    loads = matrix @ ones
    matrix.data **= 2
    return loads, np.sqrt(matrix @ ones)


def _integer_weights(weights: Array, largest: float, load: float) -> tuple[Array, float]:
    """Return the weights as integers, and the integer that stands for the weight `largest`.

    `load` is the largest sum of absolute weights at one node, divided by `largest`.
    """
    multiples = np.arange(1, LARGEST_MULTIPLE + 1)
    sample = np.unique(weights[:: max(1, len(weights) // UNIT_SAMPLE)]) / largest
    fitting = multiples[_is_whole(np.outer(multiples, sample)).all(axis=1)]
    if len(fitting) and fitting[0] * load <= LARGEST_LOAD:
        multiple = float(fitting[0])
        kind = np.min_scalar_type(-round(multiple * load) - 1)
        integers, is_exact = _rounded(weights, largest / multiple, kind)
        if is_exact:
            return integers, multiple
    multiple = 2.0 ** np.floor(np.log2(LARGEST_LOAD / np.float32(load)))
    return _rounded(weights, largest / multiple, np.dtype(np.int32))[0], multiple


def _rounded(weights: Array, unit: float, kind: np.dtype) -> tuple[Array, bool]:
    """Return weights / unit as integers of that kind, and whether no rounding was needed."""
    integers = np.empty(len(weights), kind)
    is_exact = True
    for start in range(0, len(weights), CHUNK):
        part = weights[start : start + CHUNK] / unit
        integers[start : start + CHUNK] = np.rint(part)
        is_exact = is_exact and bool(_is_whole(part).all())
    return integers, is_exact


def _is_whole(numbers: Array) -> Array:
    """Which numbers are whole, apart from the error of a few floating-point operations."""
    return np.abs(numbers - np.rint(numbers)) <= 1e-11 * np.abs(numbers)
