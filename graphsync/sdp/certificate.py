"""Proofs that S + ηD ⪰ 0, and with it that the optimum is at least f(X) − η·trace(D).

That is prop:lowerboundcostlinear with D in place of the identity. The proof is a Cholesky factor
or a Lanczos run, whichever the cost's model of time says is faster.
"""

from collections.abc import Callable
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from graphsync.linalg.subspace import BLOCK, lowest
from graphsync.runtime.arrays import Array
from graphsync.runtime.clock import now
from graphsync.runtime.run import Run
from graphsync.sdp.cost import Cost, Curvature, Factored, Finding, Point, block_trace, lowered
from graphsync.sdp.lanczos_proofs import RESOLUTION, LanczosProofs

MARGIN = 0.95  # of the gap goes to the shift; the rest is for the proof's own rounding
SPARE = 0.03  # of the gap is left as slack in every dual, so that others can verify it
GRACE_SECONDS = 1.0  # for a bound after Ctrl-C


class Proof(NamedTuple):
    """∇f(X) − blockdiag(dual) ⪰ 0 in the worst case of rounding, so f ≥ offset + trace(dual).

    `bound` is that sum as float64 adds it. It steers the solver; the reported one is exact.
    """

    bound: float
    offset: float
    dual: Array
    method: str


class Certifier:
    """Holds the best proof of a solve. For a convex f it outlives the point that it came from.

    A solve that goes on from an `earlier` one's proof also takes over the risk that it has spent.
    """

    def __init__(self, cost: Cost, run: Run, tol: float, earlier: "Certifier | None") -> None:
        self.cost, self.run, self.tol = cost, run, tol
        self.lanczos = LanczosProofs(cost, run, self._record_lanczos)
        self.doubt = np.zeros(cost.m) if cost.doubt is None else cost.doubt
        self.in_doubt = cost.d * float(cost.comm.allreduce(self.doubt.sum()))
        self.error = self.in_doubt  # what rounding has cost the latest proof
        self.best: Proof | None = None
        method = earlier.best.method if earlier and earlier.best else "factorization"
        if earlier:
            self.lanczos.risk, self.lanczos.runs = earlier.lanczos.risk, earlier.lanczos.runs
        if floor := cost.floor():
            self._keep(cost.constant, floor[1], self.doubt, method)

    def allowed(self, point: Point) -> float:
        """The gap, in the cost's units, that the next proof aims at."""
        return MARGIN * max(self._room(point), self.cost.rounding(point))

    def _room(self, point: Point) -> float:
        """The gap that `tol` leaves beside the proof's rounding."""
        return self.tol * abs(point.value) - 1.1 * self.error

    def within_tol(self, point: Point) -> bool:
        """Whether the proven gap is within `tol`, with no allowance."""
        if self.best is None:
            return False
        value, bound = point.value, self.best.bound
        return value - bound <= self.tol * max(abs(value), abs(bound))

    def finished(self, point: Point) -> bool:
        """Whether the gap is within `tol`, or as small as float64 can prove it."""
        if self.best is None or self.within_tol(point):
            return self.best is not None
        rounding, value, bound = self.cost.rounding(point), point.value, self.best.bound
        if self._room(point) <= rounding and value - bound <= 2 * (rounding + self.error):
            return True
        return max(abs(value), abs(bound)) <= self.cost.noise(point)

    def converged(self, point: Point) -> bool:
        """Short of `tol`, only a value of zero counts, or a KKT point, which claims no bound."""
        if self.within_tol(point):
            return True
        return (not self.cost.convex or self.is_zero(point)) and self.finished(point)

    def is_zero(self, point: Point) -> bool:
        """Whether the value is zero as far as the last digits of the entries tell."""
        return abs(point.value) <= self.cost.noise(point) + self.in_doubt

    def forget(self) -> None:
        """The point has moved, which voids what was proven of a cost that is not convex."""
        if not self.cost.convex:
            self.best = None

    def is_quick(self) -> bool:
        """Whether a proof costs no more than a few steps of descent."""
        return self.cost.factor_time < 10 * self.cost.product_seconds() < inf

    def attempt(self, point: Point) -> Curvature | None:
        """Try to prove convergence; afterwards ask `finished`. Returns what stood in the way."""
        self.run.progress.report("certificate", point.Y.shape[1])
        shift = self.allowed(point) / self.cost.trace
        finding = (
            self.lanczos.short(point, shift)
            or self._by_factor(point, shift)
            or self.lanczos.deflated(point, shift)
            or self.lanczos.plain(point, shift)
        )
        return finding.curvature

    def converges_by_factor(self, point: Point) -> bool:
        """Try one factorization, with no search for what stands in its way."""
        self._factor(point, self.allowed(point) / self.cost.trace, self.run.stopped)
        return self.converged(point)

    def settle(self, point: Point, estimate: float) -> None:
        """Prove what can be proven at a point that has not converged, in the time that is left.

        `estimate` is the lowest curvature seen there.
        """
        cost, run = self.cost, self.run
        deadline = run.clock.deadline
        if run.stopped() == "interrupted":
            deadline = min(deadline, now() + GRACE_SECONDS)

        def stop() -> bool:
            return bool(cost.comm.allreduce_max(now() > deadline))

        shift = max(-1.1 * estimate, self.allowed(point) / cost.trace)
        factors = self._plan_factor(shift, (deadline - now()) / 4)
        if factors:
            self._search_shift(point, shift, stop)
        if self.best is None or not (factors or stop()):
            self.lanczos.settle(point, shift, stop)

    def _plan_factor(self, shift: float, most: float = inf) -> bool:
        """Order S if a factor may be the better proof, and say whether it is."""
        budget = min(self.lanczos.factor_budget(shift), most, self.run.clock.remaining() + 1)
        return self.cost.plan_factor(budget) < budget

    def _shifted(self, point: Point, shift: float) -> Array:
        return point.dual - (shift * self.cost.scale)[:, None, None] * np.eye(self.cost.d)

    def _keep(self, offset: float, dual: Array, by: Array, method: str) -> None:
        """Lower each node's block `by` so much, and keep the proof if it is the best."""
        dual = lowered(dual, by[:, None])
        bound = offset + block_trace(dual, self.cost.comm)
        if self.best is None or self.best.bound < bound < inf:
            self.best = Proof(bound, offset, dual, method)

    def _record(self, point: Point, dual: Array, method: str, error: float) -> None:
        """Take off what the cost's own rounding may hide. The proof's `error` is off already."""
        cost, hidden = self.cost, self.cost.proof_error(point)
        self.error = error + hidden + self.in_doubt
        shift = (hidden + SPARE * self.tol * abs(point.value)) / cost.trace
        self._keep(point.offset, dual, shift * cost.scale + self.doubt, method)

    def _record_lanczos(self, point: Point, shift: float) -> None:
        # Near an optimum of zero, further descent cannot close what the run fails to resolve.
        zero = abs(point.value) < RESOLUTION * self.cost.trace and shift < 10 * RESOLUTION
        excess = max(shift * self.cost.trace - self.allowed(point), 0.0) if zero else 0.0
        self._record(point, self._shifted(point, shift), "lanczos", excess)

    def _factor(self, point: Point, shift: float, stop: Callable[[], object]) -> Factored:
        """One factorization, whose proof is recorded if it succeeds."""
        asked = self._shifted(point, shift)
        found = self.cost.factor(point, asked, stop)
        if found.error is not None:
            spread = (found.error / self.cost.trace * self.cost.scale)[:, None]
            dual = lowered(asked, spread) if found.dual is None else found.dual
            self._record(point, dual, "factorization", found.error)
        return found

    def _by_factor(self, point: Point, shift: float) -> Finding | None:
        if not self._plan_factor(shift):
            return None
        direction = self._factor(point, shift, self.run.stopped).direction
        return Finding(self._follow(point, direction, self.run.stopped) if direction else None)

    def _follow(
        self, point: Point, direction: Callable[[], Array], stop: Callable[[], object]
    ) -> Curvature | None:
        """From a failed pivot's direction, which barely curves down, to the steepest ones."""
        cost = self.cost
        X = self.run.rng.standard_normal((len(point.Y), BLOCK))
        X[:, :1] = np.nan_to_num(direction(), posinf=0, neginf=0)
        values, X = lowest(point.slack, cost.precondition, cost.D, X, cost.comm, 60, stop)
        if not values[0] < 0:
            return None
        return Curvature(float(values[0]), lambda: X[:, values < values[0] / 10])

    def _search_shift(self, point: Point, shift: float, stop: Callable[[], bool]) -> None:
        """Raise the shift until S factors, then halve the interval while that is cheap."""
        failed, proven, growth = 0.0, inf, 1.5
        while not stop() and proven > 1.2 * failed:
            useless = self.best and point.value - shift * self.cost.trace < self.best.bound
            error, direction, _ = Factored(0.0) if useless else self._factor(point, shift, stop)
            if error is None:
                first, failed = not failed, shift
                curvature = self._follow(point, direction, stop) if first and direction else None
                failed = max(failed, -curvature.value) if curvature else failed
            else:
                proven = shift
                if not failed:
                    return
            shift = sqrt(failed * proven) if proven < inf else failed * (growth - 0.4)
            growth = min(growth**2, 100)
