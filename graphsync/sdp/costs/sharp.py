"""A linear cost that is evaluated in twice the working precision.

In synchronization with little noise, the optimum is tiny beside the entries of C. The rounding of
an ordinary product C Y is then larger than the gap that is wanted. When that has stopped a solve,
it is continued on this cost, and proven by `sdp.held`.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from graphsync.kernels.compensated import block_product
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.components import components
from graphsync.runtime.arrays import EPS, Array
from graphsync.sdp.cost import Factored, Point, block_trace
from graphsync.sdp.costs.sparse import PatternCost, SparseCost
from graphsync.sdp.held import HeldSystem, Image, best_of_each, held_proof


class SharpCost(PatternCost):
    """⟨C, X⟩ for C = the blocks of `coarse` + blockdiag(`diagonal`) + `remainder`, exactly.

    The arguments are in the problem's own order and units, except for `proven`:

    - `remainder` holds what was lost when the entries of C were rounded to float64.
    - `cancelled` is, for each node, the size of the terms that cancelled in forming its entries.
    - `noise(Y)` is the value that the rounding of the input can explain.
    - `proven` holds dual blocks that were proven for `coarse`.

    Unlike in `SparseCost`, the diagonal blocks are part of the product. Λ and the value then come
    out small, and no large terms have to cancel afterwards.
    """

    convex = concave = True

    def __init__(
        self,
        coarse: SparseCost,
        diagonal: Array,
        remainder: sp.csr_array,
        cancelled: Array | float,
        noise: Callable[[Array], float],
        proven: Array,
    ) -> None:
        super().__init__(coarse.matrix, coarse.sizes, coarse.comm, coarse.pool)
        assert coarse.order is not None
        self.order = coarse.order
        self.unit = coarse.unit
        d = self.d
        self.analysis = coarse.analysis
        self.factor_time = coarse.factor_time
        self.diagonal = diagonal[coarse.order] / self.unit
        rows = (coarse.order.astype(np.int64)[:, None] * d + np.arange(d)).ravel()
        self.remainder = remainder[rows][:, rows] / self.unit
        self.terms = d * d * (np.diff(self.matrix.indptr) + 1.0) + 8
        self.size = self.sizes + np.sqrt(np.einsum("iab,iab->i", self.diagonal, self.diagonal))
        # The remainder was itself summed in twice the precision, from the cancelled terms too.
        hidden = np.broadcast_to(cancelled, self.m)[coarse.order] / abs(self.unit)
        self.second = (self.terms * EPS) ** 2 * (self.size + hidden)
        self.explained = noise
        self.rows = rows
        self.proven = proven + self.diagonal  # the coarse cost's `row_errors` covers this sum
        self.guess = np.zeros((self.m, d))

    def apply(self, V: Array) -> Array:
        C = self.matrix
        out = np.empty(V.shape)
        shape = (self.m, self.d, V.shape[1])
        slices = np.ascontiguousarray(V).reshape(shape)
        block_product(C.indptr, C.indices, C.blocks, self.diagonal, slices, out.reshape(shape))
        out += self.remainder @ V
        return out

    def at(self, Y: Array) -> Point:
        product = self.apply(Y)
        size = float(np.abs(product).sum())
        point = self.linearized(Y, product, self.apply, 0.0)
        point.value = block_trace(point.dual, self.comm)
        point.offset = 0.0
        point.detail = size
        return point

    def rounding(self, point: Point) -> float:
        return 8 * EPS * (point.detail + EPS * float(self.size.sum()))

    def noise(self, point: Point) -> float:
        Y = np.empty(point.Y.shape)
        Y[self.rows] = point.Y
        return self.explained(Y) / abs(self.unit)

    def proof_error(self, point: Point) -> float:
        return self.rounding(point)

    def floor(self) -> tuple[float, Array]:
        return block_trace(self.proven, self.comm), self.proven

    def first_target(self, tol: float) -> float:
        return np.inf

    @cached_property
    def components(self) -> tuple[Array, Array]:
        """The number of each node's component, and the heaviest node of each component."""
        C = self.matrix
        used = np.flatnonzero(C.blocks.any(axis=(1, 2)))
        root = components(self.m, C.rows[used], C.indices[used])
        part = np.unique(root, return_inverse=True)[1]
        return part, best_of_each(-self.sizes, part)

    def image(self, Z: Array) -> Image:
        d = self.d
        product = self.apply(Z.reshape(-1, self.d)).reshape(Z.shape)
        # The second term covers the pairs' own error, the remainder's, and that of its product.
        second = 4 * d * float(np.abs(Z).max()) * self.second
        lengths = np.abs(product).sum(axis=2)
        error = EPS * lengths + second[:, None]
        spread = np.sqrt(np.einsum("iac,iac->ia", Z, Z)) * (error + d * EPS / 2 * lengths)
        return Image(product, error, Z.transpose(0, 2, 1) @ product, spread.sum(axis=1))

    def factor(self, point: Point, dual: Array, stop: Callable[[], object]) -> Factored:
        part, held = self.components
        analysis = self.analysis
        d = self.d
        assert analysis is not None
        pinned = np.zeros((self.m, d), bool)
        pinned[held] = True
        # Blocks that repeat are added up with rounding, and the factor does not see the remainder.
        errors = abs(self.remainder).sum(axis=1).reshape(self.m, d)
        errors += (EPS * (np.diff(self.matrix.indptr) / 2 + 2) * self.size + self.second)[:, None]

        def factorize(diagonal: Array) -> Cholesky:
            return Cholesky(analysis, diagonal, self.matrix.blocks, stop)

        system = HeldSystem(self.diagonal, errors, part, held, pinned, factorize, self.image)
        return held_proof(system, point.Y.reshape(self.m, d, -1), dual, self.guess)
