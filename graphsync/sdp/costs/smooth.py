"""A smooth cost that the user supplies as Python functions.

Everything that those functions return is checked, so that a mistake in them gives a clear error
and not a wrong bound.
"""

from collections.abc import Callable
from math import inf, log2, sqrt
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.linalg.blockcsr import BlockCSR
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.ordering import Analysis, analyse
from graphsync.linalg.from_dense import dense_blocks, symmetric_part
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.communicator import ONE_PROCESS
from graphsync.runtime.threads import ONE_THREAD
from graphsync.sdp import manifold
from graphsync.sdp.cost import Cost, Factored, Point

DIFFERENCE = 1e-7  # the largest move of an entry of Y in a finite difference: near √eps
POWER_STEPS = 8  # steps of the power method, which find an operator's norm to a small factor
# The scale of each node is measured at one random point, the probe, and may be too small elsewhere.
# So this fraction of the mean scale is added to every node.
EVEN = 0.1
# A tangent plane of a convex f may lie above f by this fraction of their sizes, in case the user
# computes in float32.
CONVEXITY_SLACK = 1e-5
# With a dense gradient, a convex cost starts with up to this many columns. With more, the products
# would cost more than is saved by skipping steps of the staircase.
WIDE = 256
OPERATOR_ENTRIES = 100  # an operator is assumed to be as slow as so many entries in each row


class Derivative:
    """A symmetric n×n matrix or operator from the user; `matrix` is None for an operator."""

    def __init__(self, given: Any, name: str, m: int, d: int) -> None:
        self.name = name
        self.d = d
        self.given = given
        n = m * d
        self.matrix: Any = None
        if isinstance(given, np.ndarray | list | tuple) or sp.issparse(given):
            self.matrix = self._symmetric(given, n)
        elif not (callable(given) or hasattr(given, "__matmul__")) or np.isscalar(given):
            raise self._refuse(f"a {type(given).__name__}", n)
        elif tuple(getattr(given, "shape", (n, n))) != (n, n):
            raise self._refuse(f"an operator of shape {given.shape}", n)

    def _refuse(self, what: str, n: int) -> InputError:
        return InputError(
            f"{self.name} returned {what}. Return a real {n}×{n} matrix, dense or sparse, or an "
            "operator that multiplies by one: a derivative with respect to X = Y Yᵀ, not to Y."
        )

    def _not_finite(self, place: str) -> InputError:
        return InputError(
            f"{self.name} returned NaN or infinity in {place}. The cost must be smooth for every "
            "feasible X, those of low rank included."
        )

    def _symmetric(self, given: Any, n: int) -> Any:
        """Only the symmetric part acts on a symmetric X."""
        try:
            A = given if sp.issparse(given) else np.asarray(given)
        except ValueError:
            raise self._refuse("rows of unequal length", n) from None
        if A.shape != (n, n) or A.dtype.kind not in "biuf":
            raise self._refuse(f"an array of shape {A.shape} and type {A.dtype}", n)
        A = sp.csr_array(A, dtype=float) if sp.issparse(A) else A
        if not np.isfinite(A.data if sp.issparse(A) else A).all():
            entries = sp.coo_array(A)
            k = int(np.argmin(np.isfinite(entries.data)))
            raise self._not_finite(
                f"block ({entries.row[k] // self.d}, {entries.col[k] // self.d})"
            )
        return sp.csr_array(A / 2 + A.T / 2) if sp.issparse(A) else symmetric_part(A)

    def __call__(self, V: Array) -> Array:
        if self.matrix is not None:
            return np.ascontiguousarray(self.matrix @ V)
        multiply = getattr(self.given, "__matmul__", self.given)
        out = np.asarray(multiply(V.copy()))
        if out.shape != V.shape or out.dtype.kind not in "biuf":
            what = f"an operator that takes shape {V.shape} to {out.shape}, of type {out.dtype}"
            raise self._refuse(what, len(V))
        if not np.isfinite(out).all():
            row = int(np.argmin(np.isfinite(out).all(axis=1)))
            raise self._not_finite(f"the rows of block {row // self.d}")
        return np.array(out, float, order="C")

    def blocks(self) -> tuple[BlockCSR, Array]:
        if sp.issparse(self.matrix):
            return BlockCSR.from_scipy(self.matrix, self.d)
        return dense_blocks(self.matrix, self.d)


class SmoothCost(Cost):
    """`f` has `value`, `gradient` and perhaps `hessian`, `convex` and `concave`.

    It gets a copy of every array, which it may keep or change.
    """

    def __init__(self, f: Any, m: int, d: int) -> None:
        self.f = f
        self.m = m
        self.d = d
        self.convex = bool(getattr(f, "convex", False))
        self.concave = bool(getattr(f, "concave", False))
        rng = np.random.default_rng(0)  # the scale belongs to the cost, whatever the run's seed
        Y = manifold.as_factor(rng.standard_normal((m * d, d + 1)), d)
        self.last = (Y, self.value(Y))
        self.probe = self.gradient(Y)
        sizes = self._sizes(rng.standard_normal(Y.shape))
        mean = float(sizes.mean()) or abs(self.last[1]) / len(Y) or 1.0
        super().__init__(d, sizes + EVEN * mean, ONE_PROCESS, ONE_THREAD)
        self.refused = 0.0

    def _sizes(self, V: Array) -> Array:
        """For each node, the size of its rows of ∇f at the probe."""
        if self.probe.matrix is not None:
            return abs(self.probe.matrix).sum(axis=1).reshape(self.m, self.d).mean(axis=1)
        image = self.probe(V)
        form = V.T @ image
        if abs(form - form.T).max() > 1e-5 * sqrt(len(V)) * abs(image).max():
            raise InputError(
                "cost.gradient returned an operator that is not symmetric. Return the mean of it "
                "and its transpose."
            )
        for _ in range(POWER_STEPS):
            V = self.probe(V / (abs(V).max() or 1))
        return np.full(self.m, abs(V).max())

    def value(self, Y: Array) -> float:
        value = np.asarray(self.f.value(Y.copy()))
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise InputError(
                f"cost.value returned an array of shape {value.shape} and type {value.dtype}. "
                "Return one real number."
            )
        if not np.isfinite(value):
            raise InputError(
                f"cost.value returned {value.item()}: NaN and infinity cannot be minimised. The "
                "cost must be finite for every feasible X, those of low rank included."
            )
        return float(value.item())

    def gradient(self, Y: Array) -> Derivative:
        return Derivative(self.f.gradient(Y.copy()), "cost.gradient", self.m, self.d)

    def hessian(self, Y: Array, V: Array) -> Derivative:
        return Derivative(self.f.hessian(Y.copy(), V.copy()), "cost.hessian", self.m, self.d)

    @property
    def has_hessian(self) -> bool:
        return getattr(self.f, "hessian", None) is not None

    def at(self, Y: Array) -> Point:
        value = self.value(Y)
        gradient = self.gradient(Y)
        product = gradient(Y)
        point = self.linearized(Y, product.copy(), gradient, value)

        def extra(V: Array) -> Array:
            if self.has_hessian:
                return self.hessian(Y, V)(Y)
            step = DIFFERENCE / (abs(V).max() or 1)
            return (self.gradient(Y + step * V)(Y) - product) / step

        point.extra = extra
        point.detail = gradient
        if self.convex:
            self._check_convexity(point)
        return point

    def _check_convexity(self, point: Point) -> None:
        """The bound rests on f lying above its tangent planes, so test that on the way."""
        Y, value = self.last
        self.last = (point.Y.copy(), point.value)
        plane = point.offset + float(np.vdot(Y, point.apply(Y)))
        if plane - value > CONVEXITY_SLACK * (abs(value) + abs(point.offset) + self.trace):
            raise InputError(
                f"cost.convex is true, but the cost is {value:.6g} at a point where one of its "
                f"tangent planes is {plane:.6g}, so no bound would hold. Test cost.gradient with "
                "graphsync.check_derivatives; if it is right, set convex = False."
            )

    def rounding(self, point: Point) -> float:
        return super().rounding(point) + EPS * abs(point.value)

    def proof_error(self, point: Point) -> float:
        """The offset is a difference of two sums. The user's value and gradient count as exact."""
        return EPS * (abs(point.value) + (log2(len(self.D)) + 8) * self.trace)

    def columns(self, tol: float, seconds: float) -> int:
        """A convex f may have an optimum of any rank, and a dense gradient makes width cheap."""
        wide = self.convex and not self.concave and isinstance(self.probe.matrix, np.ndarray)
        return max(min(len(self.D), WIDE) if wide else 4, self.d + 1)

    def product_seconds(self) -> float:
        A = self.probe.matrix
        n = len(self.D)
        return 1e-5 + (2e-9 * OPERATOR_ENTRIES * n if A is None else 1e-9 * A.size)

    def _analysed(self, matrix: BlockCSR, budget: float) -> Analysis | None:
        return analyse(matrix.pattern, self.d, seconds=budget, dense=True)

    def plan_factor(self, budget: float) -> float:
        if self.probe.matrix is not None and self.factor_time == inf and budget > 4 * self.refused:
            analysis = self._analysed(self.probe.blocks()[0], budget)
            self.refused = budget
            self.factor_time = inf if analysis is None else analysis.seconds(self.d)
        return self.factor_time

    def factor(self, point: Point, dual: Array, stop: Callable[[], object]) -> Factored:
        """The gradient's pattern may differ from point to point, so each is analysed anew."""
        analysis = None
        if point.detail.matrix is not None:
            matrix, diagonal = point.detail.blocks()
            analysis = self._analysed(matrix, inf)
        if analysis is None:
            raise InputError(
                "cost.gradient first returned a matrix that could be factored, and later one that "
                "cannot. Return an operator every time."
            )
        return Factored.of(Cholesky(analysis, diagonal - dual, matrix.blocks, stop), dual)
