"""The certificate of a solve: a proven lower bound on the optimum.

At a point X, let S = ∇f(X) − Λ, and let D be the positive diagonal matrix `Cost.D`. If S + ηD is
positive semidefinite for some shift η, then no feasible point of a convex f has a value under
f(X) − η·trace(D). This is prop:lowerboundcostlinear of the paper, with D in place of the identity.
Scaling by the degrees keeps the hubs of a graph from deciding the shift of all nodes.

There is no need to compute an eigenvalue. The gap that is wanted fixes η, and S + ηD ⪰ 0 is then
proven by a Cholesky factorization or by a Lanczos run (`lanczos_proofs`). The choice between them
follows a model of their time and never a measurement, so that the same input and seed always give
the same answer.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from graphsync.linalg.subspace import BLOCK, lowest
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array
from graphsync.runtime.clock import now
from graphsync.runtime.run import Run
from graphsync.sdp.cost import Cost, Curvature, Factored, Finding, Point, block_trace, lowered
from graphsync.sdp.lanczos_proofs import RESOLUTION, LanczosProofs

MARGIN = 0.95  # the shift gets this fraction of the allowed gap, and rounding may take the rest
SPARE = 0.03  # this fraction is left as slack in every dual, so that other programs can verify it
GRACE_SECONDS = 1.0  # the time that a bound may take after Ctrl-C
QUICK_PRODUCTS = 10  # a proof is quick if it takes no longer than this many products with S
DIRECTION_STEPS = 60  # the most steps of LOBPCG in the search for directions of escape
SHIFT_ACCURACY = 1.2  # `settle` looks for the least provable shift to within this factor


class Proof(NamedTuple):
    """∇f(X) − blockdiag(dual) ⪰ 0 in the worst case of rounding, so f ≥ offset + trace(dual).

    `bound` is that sum in ordinary floating point, and only steers the solver. The bound that is
    reported is summed exactly.
    """

    bound: float
    offset: float
    dual: Array
    method: str


class Certifier:
    """Makes the proofs of one solve, and keeps the best. `tol` is the relative gap that is wanted.

    If f is convex, a proof stays valid when the point moves on. A solve that continues an `earlier`
    one inherits the probability of failure that the Lanczos runs of that one have used up.
    """

    def __init__(self, cost: Cost, run: Run, tol: float, earlier: "Certifier | None") -> None:
        self.cost = cost
        self.run = run
        self.tol = tol
        self.lanczos = LanczosProofs(cost, run, self._record_lanczos)
        # `row_errors` says how far rounding may have moved each node's rows of ∇f, and
        # `input_error` by how much that weakens a bound.
        self.row_errors = np.zeros(cost.m) if cost.row_errors is None else cost.row_errors
        self.input_error = cost.d * float(cost.comm.allreduce(self.row_errors.sum()))
        self.error = self.input_error  # what all rounding has cost the latest proof
        self.best: Proof | None = None
        self.may_factor = True  # false once a factorization has run out of memory
        self.out_of_memory = False  # true once no kind of proof has had enough
        method = earlier.best.method if earlier and earlier.best else "factorization"
        if earlier:
            self.lanczos.risk = earlier.lanczos.risk
            self.lanczos.runs = earlier.lanczos.runs
        if floor := cost.floor():
            self._keep(cost.constant, floor[1], self.row_errors, method)

    def allowed(self, point: Point) -> float:
        """The gap, in the cost's units, that the next proof aims at."""
        return MARGIN * max(self._room(point), self.cost.rounding(point))

    def _room(self, point: Point) -> float:
        """The gap that `tol` leaves beside the proof's rounding."""
        return self.tol * abs(point.value) - 1.1 * self.error

    def within_tol(self, point: Point) -> bool:
        """Whether the proven gap is within `tol`. No allowance is made for rounding."""
        if self.best is None:
            return False
        value = point.value
        bound = self.best.bound
        return value - bound <= self.tol * max(abs(value), abs(bound))

    def finished(self, point: Point) -> bool:
        """Whether the gap is within `tol`, or as small as float64 can prove it."""
        if self.best is None:
            return False
        if self.within_tol(point):
            return True
        rounding = self.cost.rounding(point)
        value = point.value
        bound = self.best.bound
        if self._room(point) <= rounding and value - bound <= 2 * (rounding + self.error):
            return True
        return max(abs(value), abs(bound)) <= self.cost.noise(point)

    def converged(self, point: Point) -> bool:
        """Whether the solve may report the status "converged".

        Normally the gap must be within `tol`. The smallest gap that float64 can prove is enough in
        two cases: if the value is zero, where a relative gap is undefined, and if f is not convex,
        where only a KKT point is claimed and no bound.
        """
        if self.within_tol(point):
            return True
        return (not self.cost.convex or self.is_zero(point)) and self.finished(point)

    def is_zero(self, point: Point) -> bool:
        """Whether the value is so small that the last digits of the input could explain it."""
        return abs(point.value) <= self.cost.noise(point) + self.input_error

    def forget(self) -> None:
        """Note that the point has moved. Unless f is convex, the last proof no longer applies."""
        if not self.cost.convex:
            self.best = None

    def is_quick(self) -> bool:
        """Whether a proof costs no more than a few steps of descent."""
        return self.cost.factor_time < QUICK_PRODUCTS * self.cost.product_seconds() < inf

    def attempt(self, point: Point) -> Curvature | None:
        """Try to prove a gap within `tol`. Afterwards, `finished` tells whether that succeeded.

        Returns the negative curvature of S that prevented the proof, if any was found.
        """
        self.run.progress.report("certificate", point.Y.shape[1])
        shift = self.allowed(point) / self.cost.trace
        with self._surviving_memory_errors():
            # Each kind of proof returns None if it does not suit the case.
            finding = (
                self.lanczos.short(point, shift)
                or self._by_factor(point, shift)
                or self.lanczos.deflated(point, shift)
                or self.lanczos.plain(point, shift)
            )
            return finding.curvature
        return None

    def converges_by_factor(self, point: Point) -> bool:
        """Try a single factorization, and return whether the solve has then converged."""
        self._factor(point, self.allowed(point) / self.cost.trace, self.run.stopped)
        return self.converged(point)

    def settle(self, point: Point, estimate: float) -> None:
        """Prove what can be proven at a point that has not converged, in the time that is left.

        `estimate` is the lowest eigenvalue of D⁻¹S that has been seen there.
        """
        cost = self.cost
        run = self.run
        deadline = run.clock.deadline
        if run.stopped() == "interrupted":
            deadline = min(deadline, now() + GRACE_SECONDS)

        def stop() -> bool:
            return bool(cost.comm.allreduce_max(now() > deadline))

        shift = max(-1.1 * estimate, self.allowed(point) / cost.trace)
        if self.out_of_memory:
            return
        with self._surviving_memory_errors():
            factors = self._plan_factor(shift, (deadline - now()) / 4)
            if factors:
                self._search_shift(point, shift, stop)
            if self.best is None or not ((factors and self.may_factor) or stop()):
                self.lanczos.settle(point, shift, stop)

    @contextmanager
    def _surviving_memory_errors(self) -> Iterator[None]:
        """If a proof inside runs out of memory, keep the bound so far, provided there is one."""
        try:
            yield
        except MemoryError:
            # Under MPI the other ranks are in the middle of the proof, and cannot be told.
            if self.best is None or self.cost.comm.distributed:
                raise
            self.out_of_memory = True
            memory.report_weaker_bound("the proof of the relaxation's bound")

    def _plan_factor(self, shift: float, most: float = inf) -> bool:
        """Whether a factorization is the better proof, and takes at most `most` seconds."""
        budget = min(self.lanczos.factor_budget(shift), most, self.run.clock.remaining() + 1)
        try:
            return self.may_factor and self.cost.plan_factor(budget) < budget
        except MemoryError:
            self.may_factor = False
            return False

    def _shifted(self, point: Point, shift: float) -> Array:
        return point.dual - (shift * self.cost.scale)[:, None, None] * np.eye(self.cost.d)

    def _keep(self, offset: float, dual: Array, by: Array, method: str) -> None:
        """Lower each dual block by its entry of `by`, and keep the proof if it is the best."""
        dual = lowered(dual, by[:, None])
        bound = offset + block_trace(dual, self.cost.comm)
        if self.best is None or self.best.bound < bound < inf:
            self.best = Proof(bound, offset, dual, method)

    def _record(self, point: Point, dual: Array, method: str, error: float) -> None:
        """Keep a proven dual, after lowering it by what rounding in the cost itself may hide.

        `error` is what the proof's own rounding has cost. It has been subtracted already.
        """
        cost = self.cost
        hidden = self.cost.proof_error(point)
        self.error = error + hidden + self.input_error
        shift = (hidden + SPARE * self.tol * abs(point.value)) / cost.trace
        self._keep(point.offset, dual, shift * cost.scale + self.row_errors, method)

    def _record_lanczos(self, point: Point, shift: float) -> None:
        # Near an optimum of zero, the gap is limited by the resolution of the run, and more descent
        # cannot close it. That part of the shift therefore counts as rounding.
        zero = abs(point.value) < RESOLUTION * self.cost.trace and shift < 10 * RESOLUTION
        excess = max(shift * self.cost.trace - self.allowed(point), 0.0) if zero else 0.0
        self._record(point, self._shifted(point, shift), "lanczos", excess)

    def _factor(self, point: Point, shift: float, stop: Callable[[], object]) -> Factored:
        """One factorization, whose proof is recorded if it succeeds."""
        asked = self._shifted(point, shift)
        try:
            found = self.cost.factor(point, asked, stop)
        except MemoryError:
            self.may_factor = False  # Lanczos needs far less
            return Factored()
        if found.error is not None:
            spread = (found.error / self.cost.trace * self.cost.scale)[:, None]
            dual = lowered(asked, spread) if found.dual is None else found.dual
            self._record(point, dual, "factorization", found.error)
        return found

    def _by_factor(self, point: Point, shift: float) -> Finding | None:
        if not self._plan_factor(shift):
            return None
        direction = self._factor(point, shift, self.run.stopped).direction
        if direction is None:
            return Finding() if self.may_factor else None
        return Finding(self._follow(point, direction, self.run.stopped))

    def _follow(
        self, point: Point, direction: Callable[[], Array], stop: Callable[[], object]
    ) -> Curvature | None:
        """The directions in which S is most negative, starting from that of a failed pivot.

        Along the pivot's own direction, S is only barely negative.
        """
        cost = self.cost
        X = self.run.rng.standard_normal((len(point.Y), BLOCK))
        X[:, :1] = np.nan_to_num(direction(), posinf=0, neginf=0)
        values, X = lowest(
            point.slack, cost.precondition, cost.D, X, cost.comm, DIRECTION_STEPS, stop
        )
        if not values[0] < 0:
            return None
        return Curvature(float(values[0]), lambda: X[:, values < values[0] / 10])

    def _search_shift(self, point: Point, shift: float, stop: Callable[[], bool]) -> None:
        """Prove nearly the least shift: raise it until S + ηD factors, and then bisect."""
        failed = 0.0  # a shift that is known to be too small
        proven = inf
        growth = 1.5
        while self.may_factor and not stop() and proven > SHIFT_ACCURACY * failed:
            if self.best and point.value - shift * self.cost.trace < self.best.bound:
                found = Factored(error=0.0)  # this shift would not improve the bound
            else:
                found = self._factor(point, shift, stop)
            if found.error is not None:
                if not failed:
                    return
                proven = shift
            elif not failed and found.direction:
                curvature = self._follow(point, found.direction, stop)
                failed = max(shift, -curvature.value) if curvature else shift
            else:
                failed = shift
            # The first rise is only a tenth, since `failed` is then a good estimate of the least
            # shift.
            shift = sqrt(failed * proven) if proven < inf else failed * (growth - 0.4)
            growth = min(growth**2, 100)
