"""All that the staircase knows of a problem: a cost to minimise, and its derivatives at a point."""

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

# The rounding level of a value, in units of eps·trace(D). Sums of products lose a few of them,
# and a Cholesky factor of a singular S needs a shift of some tens.
ROUNDING = 128
LAST_DIGITS = 4  # in the same units: the value that the entries' own last digits explain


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
    detail: Any = None  # the cost's own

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
    """An estimate, under zero, of the least eigenvalue of D⁻¹S, and a way to its directions."""

    value: float
    directions: Callable[[], Array]


class Finding(NamedTuple):
    """The end of an attempt at a proof: the curvature that stood in its way, if any was found."""

    curvature: Curvature | None = None


class Factored(NamedTuple):
    """The end of one Cholesky factorization. All are None if it was stopped."""

    error: float | None = None  # if it succeeded: what its rounding cost the bound, in f's units
    direction: Callable[[], Array] | None = None  # if not: gives a column of negative curvature
    dual: Array | None = None  # with `error`: the blocks that it proves, that rounding taken off

    @classmethod
    def of(cls, factor: Cholesky, dual: Array) -> "Factored":
        """What a factor of ∇f(X) − blockdiag(dual) shows."""
        if not factor.definite:
            return cls(direction=None if factor.failure is None else factor.negative_direction)
        rows = factor.rounding_by_row().reshape(dual.shape[:2])
        return cls(error=float(rows.sum()), dual=lowered(dual, rows))


class Cost(ABC):
    """A smooth f on this rank's m nodes. Only `at` is required; the rest makes it faster.

    `scale` holds a positive size for each node's rows of S, such as its degree. As the diagonal
    matrix D it preconditions, and it shapes the certificate's shift so that hubs do no harm.
    """

    convex = False  # if so, a bound follows from the certificate
    concave = False  # if so, the cost never rises inside a face
    unit = 1.0  # the problem's value is `unit` times f; negative where the problem maximises
    order: Array | None = None  # node k is the problem's node order[k]
    constant = 0.0  # the offset that goes with `floor`
    doubt: Array | None = None  # for each node: how far rounding may have moved its rows of ∇f
    factor_time = inf  # the modelled seconds of `factor`, once it is planned

    def __init__(self, d: int, scale: Array, comm: Communicator, pool: ThreadPool) -> None:
        self.m, self.d, self.scale, self.comm, self.pool = len(scale), d, scale, comm, pool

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
        """The least gap that is worth asking for. It steers the solver, and excuses nothing."""
        return ROUNDING * EPS * (self.trace + abs(point.offset))

    def noise(self, point: Point) -> float:
        """The size of a value that the input's own last digits explain."""
        return LAST_DIGITS * EPS * (self.trace + abs(point.offset))

    def proof_error(self, point: Point) -> float:
        """What rounding in the cost itself may hide from any proof; it is taken off the bound."""
        return 0.0

    def floor(self) -> tuple[float, Array] | None:
        """(bound, dual) that hold with no computation, if the cost has such."""
        return None

    def columns(self, tol: float, seconds: float) -> int:
        """The first rank to try, with that much time."""
        return self.d + 1

    def first_target(self, tol: float) -> float:
        """The ⟨SY, P·SY⟩ at which to look at the gap first."""
        # The gap is near a third of the relative residual at first, and a fortieth at 1e-6.
        return self.trace * max(3 * tol, 0.04 * tol**0.5) ** 2

    def sweep(self, Y: Array, target: float, run: Run) -> tuple[Array, float] | None:
        """Descend cheaply until ⟨SY, D⁻¹SY⟩ ≤ `target`; (Y, that measure), or None if unable."""
        return None

    def precondition(self, V: Array) -> Array:
        """A new array near S⁻¹V, by a positive definite operator."""
        return V / self.D[:, None]

    def precondition_tangent(self, Y: Array, V: Array) -> Array:
        """A new tangent at Y near H⁻¹V, for a tangent V and half the Hessian H."""
        return manifold.project(Y, self.precondition(V), self.d)

    def understatement(self, point: Point) -> float:
        """How many times the gap that a proof finds may exceed ⟨SY, P·SY⟩ near this point."""
        return 1.0

    def adapt(self, point: Point, products: int, run: Run) -> None:  # noqa: B027
        """Renew the preconditioner if that pays; the last step took so many Hessian products."""

    def product_seconds(self) -> float:
        """The modelled time of ∇f(X) on one column."""
        return inf

    def plan_factor(self, budget: float) -> float:
        """Run the ordering, unless a factor would exceed `budget` seconds. Gives `factor_time`."""
        return self.factor_time

    def factor(self, point: Point, dual: Array, stop: Callable[[], object]) -> Factored:
        """Try to prove ∇f(X) − blockdiag(dual) ⪰ 0. Needs a finite `factor_time`."""
        raise NotImplementedError


def lowered(dual: Array, rows: Array) -> Array:
    """New blocks whose diagonal is lower by at least `rows`, which has one or d columns."""
    dual = dual.copy()
    entries = np.einsum("iaa->ia", dual)
    entries -= rows * (1 + 4 * EPS) + 2 * EPS * np.abs(entries)
    return dual


def block_trace(blocks: Array, comm: Communicator) -> float:
    return float(comm.allreduce(np.einsum("iaa->i", blocks).sum()))
