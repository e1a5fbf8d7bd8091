"""The best cut, the best bounds and the relaxation that a solve has so far."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from functools import partial
from math import inf, nextafter
from typing import Any

import numpy as np

from graphsync.problems.cuts.objective import Objective
from graphsync.relaxation.relax import relax
from graphsync.results.result import Bound, Deferred, Result, solved_relaxation
from graphsync.results.solution import Solution, relative_gap
from graphsync.results.verdict import Goal, Verdict
from graphsync.runtime.arrays import Array
from graphsync.runtime.clock import now
from graphsync.runtime.options import Options
from graphsync.runtime.run import Run, as_ended, open_run

RELAXATION_TIME = 0.6  # the fraction of a time limit that the relaxation may take
# Constraints that are stated as penalties make a relaxation degenerate: a tenth of this `tol` can
# take a hundred times as long. QUBO models are therefore first solved only to this gap.
ROUGH_TOL = 1e-3
SHARPENED_WITHIN = 1e-2  # a smaller relative gap to the cut makes the usual `tol` worth its time
# Optional work on a degenerate relaxation could go on for minutes. It may take so many seconds,
# plus this fraction of the time that the call has taken so far.
OPTIONAL_SECONDS = 0.5
OPTIONAL_FRACTION = 0.5
ROOM_BY_LANCZOS = 1e-9  # the checker confirms a proof by Lanczos only to this relative precision


class Incumbent:
    """The state of one solve. Values and bounds are gains, so larger is better for any sign.

    Attributes:
        side, gain: The best cut so far, and its exact gain. The gain is −∞ until there is one.
        bounds: The tightest bound of each kind of proof. A value may be a `Fraction`.
        relaxation: The solved relaxation, or None while nothing has needed it.
    """

    def __init__(self, objective: Objective, run: Run, init: Any = None) -> None:
        self.objective = objective
        self.progress = run.progress
        self.side = np.zeros(len(objective.graph.nodes), bool)
        self.gain: Fraction | float = -inf
        self.bounds = [
            exact_bound(objective.positive_weight + objective.exact_constant, "counting")
        ]
        self.relaxation: Solution | None = None
        self.init = solved_relaxation(init) if isinstance(init, Result) else init
        self._sharpest: Solution | None = None
        self._time_limit = run.clock.remaining()

    @property
    def factor(self) -> Array:
        assert self.relaxation is not None
        return self.relaxation.factor

    @property
    def best_bound(self) -> Bound:
        return min(self.bounds, key=lambda bound: bound.value)

    @property
    def bound(self) -> float:
        return float(self.best_bound.value)

    @property
    def gap(self) -> float:
        return float(self.best_bound.value - self.gain)

    @property
    def has_cut(self) -> bool:
        return self.gain > -inf

    @property
    def goal(self) -> Goal:
        return self._goal_at(self.gain)

    @property
    def closed(self) -> bool:
        """Whether the cut is proven optimal."""
        return self.goal.is_met(self.gain, self.best_bound.value)

    def enough(self) -> float:
        """About the weight of a cut that would close the gap, at which a search may end."""
        return self.goal.enough(float(self.best_bound.value - self.objective.exact_constant))

    def offer(self, labels: Array) -> None:
        """Keep the cut unless it is worse."""
        gain = self.objective.gain(labels)
        if gain >= self.gain:
            self.side = labels != 0
            self.gain = gain

    def prove(self, bound: Bound) -> None:
        """Keep the bound if it is the tightest, in place of an earlier one by the same proof."""
        if bound.value < self.best_bound.value:
            self.bounds = [*(old for old in self.bounds if old.proof != bound.proof), bound]

    def loosen_narrow_bound(self) -> Bound | None:
        """If the relaxation closes the gap more narrowly than the checker can confirm, reopen it.

        Returns the bound that was loosened, or None.
        """
        best = self.best_bound
        if not (self.closed and best.proof == "relaxation" and best.failure_probability):
            return None
        looser = best._replace(value=best.value + ROOM_BY_LANCZOS * abs(best.value))
        if self.goal.is_met(self.gain, looser.value):
            return None
        self.bounds = [looser if bound is best else bound for bound in self.bounds]
        return best

    def relax(self, run: Run, least_tol: float = 0.0) -> None:
        """Solve the relaxation to its default `tol`, or to `least_tol` if that is larger."""
        self._take(_solved(self.objective, least_tol, self.init, run))

    def sharpen(self, run: Run) -> None:
        """Solve a rough relaxation to its default `tol`, if the cut is near enough to need that."""
        rough = self.relaxation
        if rough is None or rough.status != "converged" or self.closed or run.stopped():
            return
        if self.gap >= SHARPENED_WITHIN * abs(self.bound):
            return
        problem, tol = self.objective.relaxation()
        if (rough.gap or 0) > (run.options.tol or tol):
            # A solve that was cut short may have a looser bound, but it is the better start.
            init = self._sharpest or rough
            self._sharpest = relax(problem, run, tol, init=init, time_fraction=RELAXATION_TIME)
            self._take_if_tighter(self._sharpest)

    def try_tightness(self, tol: float, run: Run) -> None:
        """Try to prove that the cut is the optimum of the relaxation, by a solve at rank 1."""
        sign = self.objective.sign
        if self.relaxation is None or sign * self.relaxation.value > self.gain + self.goal.step:
            return
        if not (self.closed or run.stopped()):
            problem, _ = self.objective.relaxation()
            rank_one = replace(run, options=run.options._replace(max_rank=1))
            self._take_if_tighter(relax(problem, rank_one, tol, init=1.0 - 2 * self.side))

    def report(
        self, stage: str, open_nodes: int | None = None, gain: float = -inf, bound: float = inf
    ) -> None:
        """Show progress. `gain` and `bound` may be given for work that is not handed in yet."""
        sign = self.objective.sign
        offset = float(self.objective.offset)
        gain = max(gain, float(self.gain))
        bound = min(bound, self.bound)
        if gain == -inf:
            self.progress.report(stage)
        else:
            self.progress.report_search(
                stage, sign * gain + offset, sign * bound + offset, open_nodes
            )

    def verdict(self, value: Fraction, task: Mapping[str, Any] | None, run: Run) -> Verdict:
        """The verdict on an answer of that `value`, which has the user's sign but no offset."""
        objective = self.objective
        if self.relaxation is None and (run.stopped() or isinstance(self.init, np.ndarray | list)):
            # After a stop this returns at once, where saving the result would solve it in full. A
            # factor of the user's own is used now, so that a fault in it is reported now.
            self.relax(run, first_tol(objective))
        bounds = self.bounds
        relaxation: Solution | Deferred
        if self.relaxation is None:
            relaxation = self._deferred(run)
        else:
            relaxation = _with_offset(as_ended(self.relaxation, run), objective)
            bounds = [self._with_own_dual(bound) for bound in bounds]
        goal = self._goal_at(objective.sign * value)
        goal = replace(goal, maximize=objective.sign > 0, constant=objective.offset)
        signed = [bound._replace(value=objective.sign * bound.value) for bound in bounds]
        return goal.judge(value, signed, relaxation, task)

    def _goal_at(self, gain: Fraction | float) -> Goal:
        precision = self.objective.precision
        return Goal(True, step=precision.step, absolute=precision.tolerance_at(gain))

    def _take(self, relaxation: Solution) -> None:
        self.relaxation = relaxation
        sign = self.objective.sign
        own = [bound._replace(value=sign * bound.value) for bound in Bound.of(relaxation)]
        self.bounds = [*own, *(bound for bound in self.bounds if bound.proof != "relaxation")]

    def _take_if_tighter(self, other: Solution) -> None:
        """Replace the relaxation. Its status stays, since the other is at least as good."""
        present = self.relaxation
        assert present is not None and present.bound is not None and other.bound is not None
        if self.objective.sign * other.bound < self.objective.sign * present.bound:
            self._take(replace(other, status=present.status))

    def _with_own_dual(self, bound: Bound) -> Bound:
        """A large offset costs the dual's last entry its digits, so the checker gets it without."""
        if bound.proof != "relaxation" or not self.objective.offset or self.relaxation is None:
            return bound
        return bound._replace(
            evidence={"last_dual": np.ravel(self.relaxation.certificate.dual)[-1:]}
        )

    def _deferred(self, run: Run) -> Deferred:
        """The relaxation as this call would have solved it. The user may change the graph later."""
        graph = self.objective.graph
        objective = replace(self.objective, graph=replace(graph, links=graph.links.copy()))
        settings = run.options
        options = Options(
            tol=settings.tol,
            seed=settings.seed,
            max_rank=settings.max_rank,
            method=settings.method,
            threads=run.pool.threads,
            time_limit=self._time_limit,
        )
        return Deferred(partial(_solved_later, objective, self.init, options))


@contextmanager
def briefly(run: Run) -> Iterator[None]:
    """Inside, work that the call can do without stops after a time in proportion to the rest."""
    seconds = OPTIONAL_SECONDS + OPTIONAL_FRACTION * (now() - run.clock.start)
    with run.clock.until(now() + seconds):
        yield


def exact_bound(value: Fraction, proof: str, **fields: Any) -> Bound:
    """A bound that keeps all its digits until the verdict rounds it."""
    return Bound(value, proof, **fields)  # type: ignore[arg-type]


def first_tol(objective: Objective) -> float:
    """The gap to which the relaxation is solved at first, or 0 for its default."""
    return 0.0 if objective.terms is None else ROUGH_TOL


def _solved(objective: Objective, least_tol: float, init: Any, run: Run) -> Solution:
    problem, tol = objective.relaxation()
    return relax(problem, run, max(tol, least_tol), init=init, time_fraction=RELAXATION_TIME)


def _solved_later(objective: Objective, init: Any, options: Options) -> Solution:
    with open_run(**options) as run:
        return _with_offset(_solved(objective, first_tol(objective), init, run), objective)


def _with_offset(relaxation: Solution, objective: Objective) -> Solution:
    """The relaxation with the user's constant added, as if it stood in the last diagonal entry."""
    offset = objective.offset
    if not offset or relaxation.bound is None:
        return relaxation
    dual = np.array(relaxation.certificate.dual)
    dual[-1] = _rounded(Fraction(dual[-1].item()) + offset, objective.sign)
    value = relaxation.value + float(offset)
    bound = _rounded(Fraction(relaxation.bound) + offset, objective.sign)
    gap = relative_gap(value, bound, relaxation.noise)
    certificate = replace(relaxation.certificate, dual=dual)
    return replace(relaxation, value=value, bound=bound, gap=gap, certificate=certificate)


def _rounded(number: Fraction, toward: int) -> float:
    """The number in float64, rounded up if `toward` is 1 and down if it is −1."""
    nearest = float(number)
    return nearest if toward * nearest >= toward * number else nextafter(nearest, toward * inf)
