"""The one place where a value and its proven bounds become `bound`, `gap` and `optimal`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from math import inf, isfinite
from typing import Any, NamedTuple

from graphsync.errors import notice
from graphsync.results.solution import OPTIMAL_GAP, Solution, relative_gap
from graphsync.runtime.arrays import Array

UNDECIDED = (
    "float64 has too few digits to decide, and the answer may well be the best. It helps to bring "
    "the largest weights nearer to the others"
)


class Bound(NamedTuple):
    """A proven bound, with all its own rounding taken off, and the name of its proof.

    `evidence` holds the arrays from which `graphsync check` replays a proof other than the
    relaxation's. `failure_probability` is the chance that the proof is wrong.
    """

    value: float
    proof: str
    evidence: Mapping[str, Array] | None = None
    failure_probability: float = 0.0

    @classmethod
    def of(cls, relaxation: Solution) -> list["Bound"]:
        """The relaxation's bound, if it has one."""
        if relaxation.bound is None:
            return []
        chance = relaxation.certificate.failure_probability
        return [cls(relaxation.bound, "relaxation", None, chance)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Explained:
    """What a result says beside its numbers. The defaults serve results that were stored without.

    `proof` is where `bound` came from, and `reason` explains `optimal` where `gap` alone does not.
    `task` has the "kind" of problem and the options that define it, as JSON can hold them.
    """

    proof: Bound | None = field(default=None, repr=False, compare=False)
    reason: str = field(default="", repr=False, compare=False)
    task: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class Verdict(Explained):
    """How good an answer is. Results take its fields: `Cut(..., **vars(verdict))`."""

    value: float
    bound: float | None
    gap: float | None
    optimal: bool
    relaxation: Solution = field(repr=False, compare=False)


@dataclass(frozen=True)
class Goal:
    """What an answer must reach to be called optimal.

    Attributes:
        maximize: Whether larger values are better.
        tol: The user's `tol`. It counts only if it is tighter than 1e-6.
        step: If not zero, any two values differ by an exact multiple of this, as with whole
            weights. Optimal then means that no better value fits under the bound.
        noise: The size of a value that the input's own last digits explain. It must not hold
            any of the solver's rounding.
    """

    maximize: bool
    tol: float | None = None
    step: float = 0.0
    noise: float = 0.0

    @property
    def gap(self) -> float:
        return min(self.tol or 1, OPTIMAL_GAP)

    def is_met(self, value: float, bound: float) -> bool:
        if not (isfinite(value) and isfinite(bound)):
            return False
        if self.step:
            return abs(Fraction(bound) - Fraction(value)) < self.step
        return relative_gap(value, bound, self.noise) <= self.gap

    def enough(self, bound: float) -> float:
        """About the value at which a search may end, given that bound."""
        sign = 1 if self.maximize else -1
        if self.step and isfinite(bound):
            return sign * (sign * bound // self.step) * self.step
        return bound - sign * self.gap * abs(bound) if isfinite(bound) else sign * inf

    def judge(
        self,
        value: float,
        bounds: Iterable[Bound],
        relaxation: Solution,
        task: Mapping[str, Any] | None = None,
    ) -> Verdict:
        """The verdict on a feasible `value`, by the tightest of the bounds that it leaves standing.

        A bound that the value passes is a failed proof. It is dropped, and never clipped.
        """
        value, sign, standing = float(value), 1 if self.maximize else -1, []
        for bound in bounds:
            if sign * bound.value >= sign * value:
                standing.append(bound)
            else:
                notice(
                    f"the bound {bound.value!r}, by {bound.proof}, was dropped, since the feasible "
                    f"value {value!r} contradicts it. If the cost is your own, check its gradient "
                    "and that it is convex; otherwise this is a fault in graphsync."
                )
        if not standing:
            return Verdict(value, None, None, False, relaxation, task=task)
        best = min(standing, key=lambda bound: sign * bound.value)
        limit = float(best.value) + 0.0
        gap, optimal = relative_gap(value, limit, self.noise), self.is_met(value, limit)
        reason = self._reason(value, limit, optimal)
        if not (optimal or reason) and self._undecided(value, relaxation):
            reason = UNDECIDED
        return Verdict(value, limit, gap, optimal, relaxation, proof=best, reason=reason, task=task)

    def _undecided(self, value: float, relaxation: Solution) -> bool:
        """Whether the gap is due to rounding, and not to a poor answer or a loose relaxation."""
        if relaxation.bound is None:
            return False
        if relaxation.status != "stalled":  # then only the rounding in stating it can be to blame
            return self.is_met(value, relaxation.bound)
        unproven = abs(relaxation.value - relaxation.bound)
        return abs(value - relaxation.value) <= unproven / 100

    def _reason(self, value: float, bound: float, optimal: bool) -> str:
        if optimal == (relative_gap(value, bound, 0.0) <= self.gap):
            return ""
        if not self.step:
            return "the value is as near zero as the input's last digits can tell"
        steps = f"values differ by multiples of {self.step:.15g}"
        return f"{steps}, and {'no' if optimal else 'a'} better one fits within the bound"
