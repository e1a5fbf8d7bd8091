"""Descent at a fixed rank: the procedure that the paper calls RiemannianOptimization.

It runs cheap coordinate sweeps for as long as they help, and then the trust region. The hard
question is when to stop. What counts is the duality gap, but only a proof can tell that, and a
proof may cost as much as the whole descent. So the descent stops on the *residual* ⟨SY, P·SY⟩, the
squared size of the gradient in the norm of the preconditioner P, and this module adjusts the target
for it: from estimates of the gap before a proof, and from the failure of a proof afterwards.
"""

import numpy as np

from graphsync.linalg.subspace import rayleigh_ritz, weighted_gram
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array
from graphsync.sdp import manifold
from graphsync.sdp.certificate import Certifier
from graphsync.sdp.cost import Cost, Point
from graphsync.sdp.escape import without_short_columns
from graphsync.sdp.trust_region import trust_region

DESCENT_TIME = 0.7  # the fraction of a time limit that descent may use; the rest is for the bound
READY = 0.7  # a costly proof is tried once the estimated gap is this fraction of the allowed one
# A point counts as a saddle if S is this many times more negative outside span(Y) than inside it.
SADDLE = 3
# Sweeps that stop at a relative residual ρ leave negative curvature of up to about
# SWEEP_CURVATURE·ρ^1.5, which span(Y) does not show. More sweeps remove it, so it is no saddle.
SWEEP_CURVATURE = 10
# A descent ends when what it could still gain is at most this fraction of the allowed gap.
LEFT_TO_GAIN = 0.15
# The fraction is smaller before a slow proof, because one more step of the trust region is far
# cheaper than a proof that fails.
LEFT_BEFORE_SLOW_PROOF = 0.02
# After a failed proof, the next descent aims at this fraction of the present gap.
TIGHTER = 0.3
TIGHTER_AFTER_ESCAPE = 0.5  # less is asked after a move into unused columns, which helped too
# Near the level of rounding, an escape may help without lowering the value visibly. At most this
# many such escapes are tried in a row.
BLIND_ESCAPES = 4
TRUST_REGION_COPIES = 9  # the trust region's memory, in arrays of the factor's size


class Descent:
    """All the descents of one solve, which share a target for the residual."""

    def __init__(self, certifier: Certifier) -> None:
        self.certifier = certifier
        self.cost = certifier.cost
        self.run = certifier.run
        self.end = self.run.clock.after(DESCENT_TIME)
        self.target = self.cost.first_target(certifier.tol)
        self.reached = np.inf  # the residual at which the last descent ended
        self.exhausted = False  # whether it could not reach its target
        self.sweep_curvature = 0.0  # the size of the negative curvature that its sweeps may leave
        self.lowest = np.inf  # the lowest value before any escape
        self.blind_escapes = 0  # escapes since that value last fell

    def run_from(self, Y: Array) -> tuple[Point, str | None]:
        """Descend to a point at which a proof is worth trying.

        Also returns None, or the reason why the whole solve must end (see `Run.stopped`).
        """
        certifier = self.certifier
        while True:
            with self.run.clock.until(self.end):
                point = self._descend(Y)
                status = self.run.stopped()
            certifier.forget()
            if status or self.exhausted or certifier.finished(point) or certifier.is_quick():
                return point, status
            ready = READY * certifier.allowed(point)
            estimate = -self.cost.trace * curvature_inside(self.cost, point)
            if estimate <= ready:
                return point, None
            self._tighten(ready / estimate)
            Y = point.Y

    def is_at_saddle(self, point: Point, curvature: float) -> bool:
        """Whether this negative eigenvalue of D⁻¹S calls for an escape, not more descent."""
        cost = self.cost
        if self.blind_escapes >= BLIND_ESCAPES and not self._has_fallen(point):
            return False
        near = curvature_inside(cost, point)
        if point.gradient is not None:
            near -= cost.comm.inner(point.gradient, cost.precondition(point.gradient)) / cost.trace
        return not curvature >= min(SADDLE * near, -self.sweep_curvature)

    def next_start(self, point: Point, escaped: Array | None) -> Array | None:
        """After a failed proof at `point`, the factor to descend from; None if nothing can help.

        `escaped` is the factor after an escape, if there was one.
        """
        if self._has_fallen(point):
            self.lowest = point.value
            self.blind_escapes = 0
        if escaped is None and not self.exhausted:
            self._tighten(TIGHTER)
            return point.Y
        if escaped is None and self.blind_escapes <= BLIND_ESCAPES:
            escaped = without_short_columns(self.cost, point)
        if escaped is not None:
            self.blind_escapes += 1
            if escaped.shape == point.Y.shape:
                self._tighten(TIGHTER_AFTER_ESCAPE)
        return escaped

    def _has_fallen(self, point: Point) -> bool:
        return point.value < self.lowest - self.cost.rounding(point)

    def _tighten(self, factor: float) -> None:
        """Aim at `factor` times the last gap. The gap falls at least as the residual's root."""
        factor = min(max(factor, 0.05), 0.8)  # an estimate is not trusted beyond this range
        self.target = min(self.reached, self.target) * factor**2

    def _descend(self, Y: Array) -> Point:
        """Reach the target, which is lowered on the way if the allowed gap turns out smaller."""
        cost = self.cost
        run = self.run
        while True:
            swept = cost.sweep(Y, self.target, run) if run.options.method == "auto" else None
            Y, self.reached = swept or (Y, np.inf)
            point = cost.at(Y if Y.dtype == np.float64 else manifold.as_factor(Y, cost.d))
            run.progress.report("sweeps" if swept else "start", Y.shape[1], cost.unit * point.value)
            asked = self.target
            self.target = min(asked, self._needed(point, bool(swept)))
            if not self.target < self.reached <= asked:
                break
        self.sweep_curvature = 0.0
        if self.reached <= self.target:
            self.sweep_curvature = SWEEP_CURVATURE * (self.reached / cost.trace) ** 0.75

        too_large = not memory.fits(TRUST_REGION_COPIES * point.Y.nbytes)
        while self.reached > self.target:
            if cost.comm.allreduce_max(too_large) or run.stopped():
                break
            point, self.reached = trust_region(cost, point, self.target, run)
            needed = self._needed(point, swept=False)
            if not needed < self.reached / 2 <= self.target / 2:
                break
            self.target = needed  # the value has fallen far, and the allowed gap with it
        self.exhausted = not 0 < self.reached <= self.target
        return point

    def _needed(self, point: Point, swept: bool) -> float:
        """The residual that the allowed gap asks for. The residual estimates the gain to come."""
        left = LEFT_TO_GAIN if swept or self.certifier.is_quick() else LEFT_BEFORE_SLOW_PROOF
        allowed = self.certifier.allowed(point)
        if abs(point.value) < 2 * allowed:  # to tell whether the optimum is zero takes more digits
            allowed = min(allowed, self.cost.noise(point) or allowed)
        return left * allowed / self.cost.understatement(point)


def curvature_inside(cost: Cost, point: Point) -> float:
    """The least eigenvalue of D⁻¹S within span(Y), or zero if that is positive.

    It is cheap, vanishes at a critical point, and is a good estimate of the least eigenvalue of all
    unless the point is near a saddle.
    """
    Y = point.Y
    form = point.overlap if point.gradient is None else cost.comm.gram(Y, point.gradient)
    assert form is not None
    values, _ = rayleigh_ritz(form, weighted_gram(Y, cost.D, cost.comm, cost.pool), cutoff=1e-9)
    return min(float(values[0]), 0.0)
