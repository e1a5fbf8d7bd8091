"""A weighted graph in the form that the annealing kernels read: small whole weights, by degree."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from graphsync.problems.cuts.search.kernels import flips
from graphsync.problems.cuts.search.kernels.replicas import REPLICAS
from graphsync.runtime.arrays import Array, aligned

CHUNK = 1 << 16  # entries converted at a time, so that temporaries stay in the cache
LARGEST_MULTIPLE = 1024  # weights up to this many times a common unit are kept exactly
SAMPLE = 64  # weights from which that unit is guessed, before it is checked on all
FINEST_LOAD = 2**30  # other weights are rounded so that the heaviest node carries this much
USUAL_LOSS, FELT = 1.4, 0.7  # a flip in a spin glass loses so many norms, and never that fraction
NARROW_FROM = 300  # nodes; smaller graphs all use int32, since another type is another compilation


class ReplicaGraph:
    """The graph of a symmetric CSR matrix with edges and no diagonal; `unit` is one whole weight.

    Scaling the matrix changes `unit` alone. Rows are stored by rising degree, so that the
    processor foresees the length of each. `heavy` and `light` are 2-norms of rows, in units, that
    set the first and last temperatures; a graph contracted from `like` starts as hot as it.
    """

    def __init__(self, A: sp.csr_array, like: "ReplicaGraph | None" = None) -> None:
        degrees = np.diff(A.indptr)
        largest = max(A.data.max(), -A.data.min())
        loads, norms = _row_norms(A, largest)
        whole, multiple = _whole_weights(A.data, largest, loads.max())
        if A.shape[0] < NARROW_FROM:
            whole = whole.astype(np.int32)
        self.unit = float(largest / multiple)
        heavy, light = _typical(norms[norms > 0] * multiple)
        self.heavy: float = heavy if like is None else like.heavy / self.unit
        self.light: float = light if like is None else min(light, like.light / self.unit)
        self.visits = visits(A)

        order = np.argsort(np.minimum(degrees, 255).astype(np.uint8), kind="stable")
        rows = sp.csr_array((whole, A.indices, A.indptr), shape=A.shape)[order]
        self.nodes = order.astype(np.uint32)
        self.rows = np.empty_like(self.nodes)
        self.rows[order] = np.arange(len(order))
        self.totals = rows @ np.ones(len(order), whole.dtype)
        indices = np.zeros(rows.nnz + flips.LOOKAHEAD, np.uint32)
        indices[: rows.nnz] = rows.indices
        self.arrays = rows.indptr.astype(np.uint64), indices, rows.data

    def cool_to(self, losses: Array) -> None:
        """Lower the temperatures if single flips at a local optimum lose far less than the norms.

        That is so with penalties for constraints, most of which cancel at any one node.
        """
        if (losses := losses[losses > 0] / self.unit).size:
            felt = _typical(losses)[0] / (USUAL_LOSS * self.heavy)
            if felt < FELT:
                self.heavy, self.light = felt * self.heavy, min(self.light, felt * self.heavy)

    def replicas(self) -> Array:
        """Replicas with every node on one side."""
        sides = aligned((len(self.nodes), REPLICAS), np.int8)
        sides.fill(0)
        return sides

    def roundings(self, Y: Array, rng: np.random.Generator) -> Array:
        """Replicas cut from the rows of Y by random hyperplanes (Goemans and Williamson, 1995)."""
        sides, normals = self.replicas(), rng.standard_normal((Y.shape[1], REPLICAS))
        step = CHUNK // REPLICAS
        for start in range(0, len(Y), step):
            above = Y[start : start + step] @ normals > 0
            np.negative(above.view(np.int8), out=sides[start : start + step])
        return sides

    def sweep(self, sides: Array, allowances: Array, rng: np.random.Generator, sweeps: int) -> None:
        """Metropolis sweeps, each flip losing at most one of the real `allowances`."""
        kind = self.totals.dtype
        whole = np.minimum(allowances, min(np.iinfo(kind).max, FINEST_LOAD)).astype(kind)
        state = rng.integers(2**64, dtype=np.uint64)
        flips.metropolis(*self.arrays, self.nodes, self.totals, sides, whole, state, sweeps)

    def values(self, sides: Array) -> Array:
        """The weight of each replica's cut, in units."""
        values = np.zeros(REPLICAS, np.int64)
        flips.add_cut_values(*self.arrays, self.nodes, sides, values)
        return values

    def cross(self, side: Array, other: Array) -> int:
        """Take into `side` each connected piece of `other` that improves it; returns the gain."""
        queue = np.empty(len(side) + 1, np.uint32)
        return flips.cross(*self.arrays, self.rows, side, (side ^ other) & 1, queue)

    def contracted(self, side: Array, patterns: Array) -> tuple[Array, sp.csr_array]:
        """Each node's cluster, a connected set of equal `patterns`, and the graph between them.

        The weight of a cut of that graph is what `side` gains by flipping one half of it.
        """
        indptr, indices, weights = self.arrays
        i, j = np.repeat(self.nodes, np.diff(indptr.view(np.int64))), indices[: len(weights)]
        same, n = patterns[i] == patterns[j], len(side)
        within = sp.csr_array((np.ones(np.count_nonzero(same)), (i[same], j[same])), (n, n))
        count, clusters = connected_components(within, connection="strong")
        i, j, weights = i[~same], j[~same], weights[~same]
        gains = weights * (2.0 * (side[i] ^ side[j]) + 1)
        between = sp.csr_array((gains, (clusters[i], clusters[j])), (count, count))
        between.eliminate_zeros()
        return clusters, between


def visits(A: sp.csr_array) -> int:
    """The work of one sweep, in edge visits; deciding on a node costs about three."""
    return A.nnz + 3 * A.shape[0]


def _typical(norms: Array) -> tuple[float, float]:
    """The mean norm without its outliers, and one that the lighter nodes have.

    They are equal unless the norms are far apart. Rounding them to float32 keeps the last bits of
    scaled weights out of the temperatures.
    """
    quartile, high = np.quantile(norms[:: 1 + len(norms) // CHUNK], [0.25, 0.95])
    heavy = np.minimum(norms, 2 * high).mean()
    return float(np.float32(heavy)), float(np.float32(min(heavy, 1.25 * quartile)))


def _row_norms(A: sp.csr_array, largest: float) -> tuple[Array, Array]:
    """The 1-norms and 2-norms of the rows of A / largest."""
    sizes = np.abs(A.data)
    sizes /= largest
    matrix, ones = sp.csr_array((sizes, A.indices, A.indptr), shape=A.shape), np.ones(A.shape[0])
    loads = matrix @ ones
    matrix.data **= 2
    return loads, np.sqrt(matrix @ ones)


def _whole_weights(weights: Array, largest: float, load: float) -> tuple[Array, float]:
    """The weights in the narrowest type that holds each node's sum, and what `largest` became."""
    multiples = np.arange(1, LARGEST_MULTIPLE + 1)
    sample = np.unique(weights[:: max(1, len(weights) // SAMPLE)]) / largest
    fitting = multiples[_is_whole(np.outer(multiples, sample)).all(axis=1)]
    if len(fitting) and fitting[0] * load <= FINEST_LOAD:
        multiple = float(fitting[0])
        kind = np.min_scalar_type(-round(multiple * load) - 1)
        whole, exact = _rounded(weights, largest / multiple, kind)
        if exact:
            return whole, multiple
    multiple = 2.0 ** np.floor(np.log2(FINEST_LOAD / np.float32(load)))
    return _rounded(weights, largest / multiple, np.dtype(np.int32))[0], multiple


def _rounded(weights: Array, unit: float, kind: np.dtype) -> tuple[Array, bool]:
    whole, exact = np.empty(len(weights), kind), True
    for start in range(0, len(weights), CHUNK):
        part = weights[start : start + CHUNK] / unit
        whole[start : start + CHUNK] = np.rint(part)
        exact = exact and bool(_is_whole(part).all())
    return whole, exact


def _is_whole(numbers: Array) -> Array:
    return np.abs(numbers - np.rint(numbers)) <= 1e-11 * np.abs(numbers)
