"""The interface between the staircase and a problem: a cost, and its derivatives at a point.

A problem subclasses `Cost`. The letters are those of docs/internals/staircase.md: the factor Y of
X = Y Yᵀ has m slices of d rows and p columns, Λ is the block-diagonal dual estimate, and
S = ∇f(X) − Λ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

import numpy as np

from graphsync.linalg.blockcsr import subtract_diagonal
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.subspace import Operator
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.communicator import Communicator
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ThreadPool
from graphsync.sdp import manifold

# The smallest gap that is worth asking for, in units of eps·trace(D). Sums of products lose a few
# such units, and the Cholesky factorization of a singular S needs a shift of some tens of them.
ROUNDING = 128
LAST_DIGITS = 4  # in the same units, the value that the rounding of the input can explain


@dataclass(eq=False)
class Point:
    """f and its derivatives at X = Y Yᵀ."""

    Y: Array
    value: float
    offset: float  # f(X) − ⟨∇f(X), X⟩
    dual: Array  # symblockdiag(∇f(X) X), as m blocks
    apply: Operator  # V ↦ ∇f(X) V, a new C-contiguous array
    extra: Operator | None = None  # V ↦ ∇²f(X)[V Yᵀ + Y Vᵀ] Y, for a cost that is not linear
    gradient: Array | None = None  # S Y, half the Riemannian gradient, unless too large to keep
    overlap: Array | None = None  # Yᵀ S Y, where the gradient was not kept
    detail: Any = None  # whatever else the cost wants to keep with the point

    def slack(self, V: Array) -> Array:
        """S V (eq:S)."""
        return subtract_diagonal(self.apply(V), self.dual, V)

    def hessian(self, V: Array) -> Array:
        """Half the Riemannian Hessian along the tangent V (eq:Hessg)."""
        out = self.slack(V)
        if self.extra is not None:
            out += self.extra(V)
        return manifold.project(self.Y, out, self.dual.shape[1])


class Curvature(NamedTuple):
    """A negative estimate of the least eigenvalue of D⁻¹S. `directions()` computes eigenvectors."""

    value: float
    directions: Callable[[], Array]


class Finding(NamedTuple):
    """The result of an attempt at a proof: the negative curvature that prevented it, if any."""

    curvature: Curvature | None = None


class Factored(NamedTuple):
    """The result of one Cholesky factorization. All fields are None if it was stopped early."""

    error: float | None = None  # if it succeeded: what its rounding cost the bound, in f's units
    direction: Callable[[], Array] | None = None  # if it failed: computes a z with zᵀSz ≤ 0
    dual: Array | None = None  # if it succeeded: the proven blocks, lowered by that rounding

    @classmethod
    def of(cls, factor: Cholesky, dual: Array) -> "Factored":
        """What a factor of ∇f(X) − blockdiag(dual) shows."""
        if not factor.definite:
            return cls(direction=None if factor.failure is None else factor.negative_direction)
        rows = factor.rounding_by_row().reshape(dual.shape[:2])
        return cls(error=float(rows.sum()), dual=lowered(dual, rows))


class Cost(ABC):
    """A smooth function f to minimise. Only `at` is required; the other methods make it faster.

    `scale` holds a positive size for each node's rows of S, such as its weighted degree. It forms
    the diagonal matrix D, which is the default preconditioner and the shape of the certificate's
    shift. Under MPI, `scale` and all other arrays hold only the m nodes of this rank.
    """

    convex = False  # if so, a bound follows from the certificate
    concave = False  # if so, moving to the boundary of a face need not raise the cost
    unit = 1.0  # the problem's value is `unit` times f; negative where the problem maximises
    order: Array | None = None  # node k is the problem's node order[k]
    constant = 0.0  # the offset that goes with `floor`
    row_errors: Array | None = None  # for each node, a bound on the rounding in its rows of ∇f
    factor_time = inf  # the modelled seconds of `factor`, once it is planned

    def __init__(self, d: int, scale: Array, comm: Communicator, pool: ThreadPool) -> None:
        self.m = len(scale)
        self.d = d
        self.scale = scale
        self.comm = comm
        self.pool = pool

    @abstractmethod
    def at(self, Y: Array) -> Point: ...

    @cached_property
    def D(self) -> Array:
        return np.repeat(self.scale, self.d)

    @cached_property
    def trace(self) -> float:
        return float(self.comm.allreduce(self.D.sum()))

    @cached_property
    def nodes(self) -> int:
        """The number of nodes on all ranks."""
        return int(self.comm.allreduce(self.m))

    def linearized(self, Y: Array, product: Array, apply: Operator, value: float) -> Point:
        """The point at which f is `value` and ∇f(X) Y is `product`, which is overwritten."""
        dual = np.empty((self.m, self.d, self.d))
        gradient = manifold.project(Y, product, self.d, dual)
        offset = value - block_trace(dual, self.comm)
        return Point(Y, value, offset, dual, apply, gradient=gradient)

    def rounding(self, point: Point) -> float:
        """The smallest gap that is worth asking for. It steers the solver, and widens no claim."""
        return ROUNDING * EPS * (self.trace + abs(point.offset))

    def noise(self, point: Point) -> float:
        """The size of a value that the input's own last digits explain."""
        return LAST_DIGITS * EPS * (self.trace + abs(point.offset))

    def proof_error(self, point: Point) -> float:
        """What rounding in the cost itself may hide from any proof; it is taken off the bound."""
        return 0.0

    def floor(self) -> tuple[float, Array] | None:
        """A bound and its dual blocks that are valid without any solve, if the cost has them."""
        return None

    def columns(self, tol: float, seconds: float) -> int:
        """The number of columns to start with, for this tolerance and this much time."""
        return self.d + 1

    def first_target(self, tol: float) -> float:
        """The residual ⟨SY, P·SY⟩ at which the first descent ends. P is the preconditioner."""
        # Measured: at loose tolerances the gap is about a third of the relative size of the
        # gradient, and at a tolerance of 1e-6 it is about a fortieth.
        return self.trace * max(3 * tol, 0.04 * tol**0.5) ** 2

    def sweep(self, Y: Array, target: float, run: Run) -> tuple[Array, float] | None:
        """Descend by a cheap method until ⟨SY, D⁻¹SY⟩ ≤ `target`, or as far as that method can.

        Returns the new factor and that residual, or None if the cost has no such method.
        """
        return None

    def precondition(self, V: Array) -> Array:
        """P V as a new array, where P is positive definite and approximates S⁻¹."""
        return V / self.D[:, None]

    def precondition_tangent(self, Y: Array, V: Array) -> Array:
        """A new tangent at Y that approximates H⁻¹V, for a tangent V and half the Hessian H."""
        return manifold.project(Y, self.precondition(V), self.d)

    def understatement(self, point: Point) -> float:
        """How many times the gap that a proof finds may exceed ⟨SY, P·SY⟩ near this point."""
        return 1.0

    def adapt(self, point: Point, products: int, run: Run) -> None:  # noqa: B027
        """Renew the preconditioner if that pays. The last step took `products` Hessian products."""

    def product_seconds(self) -> float:
        """The modelled time of ∇f(X) on one column."""
        return inf

    def plan_factor(self, budget: float) -> float:
        """Plan the factorization of S, unless it would take over `budget` seconds.

        Returns `factor_time`, which stays infinite if there is no plan.
        """
        return self.factor_time

    def factor(self, point: Point, dual: Array, stop: Callable[[], object]) -> Factored:
        """Try to prove ∇f(X) − blockdiag(dual) ⪰ 0. Needs a finite `factor_time`."""
        raise NotImplementedError


def lowered(dual: Array, rows: Array) -> Array:
    """A copy of the blocks whose diagonal is lower by at least `rows`, in spite of rounding.

    `rows` has one number for each block, or one for each of its rows.
    """
    dual = dual.copy()
    entries = np.einsum("iaa->ia", dual)
    entries -= rows * (1 + 4 * EPS) + 2 * EPS * np.abs(entries)
    return dual


def block_trace(blocks: Array, comm: Communicator) -> float:
    return float(comm.allreduce(np.einsum("iaa->i", blocks).sum()))
