"""The one place where an answer's value and the proven bounds become `bound`, `gap` and `optimal`.

Every solving call ends in `Goal.judge`. The caller first recomputes the value from the answer
exactly as the user will get it, so that the verdict is about that answer.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from math import inf, isfinite, nextafter
from typing import Any

from graphsync.errors import notice
from graphsync.results.result import Bound, Deferred, Result
from graphsync.results.solution import OPTIMAL_GAP, Solution, relative_gap

__all__ = ["Bound", "Goal", "Verdict"]

UNDECIDED = (
    "float64 has too few digits to decide, and the answer may well be the best. It helps to bring "
    "the largest weights nearer to the others"
)
# A stalled relaxation is blamed on rounding only if the answer's value is this near to the
# relaxation's, as a fraction of the relaxation's own gap.
SAME_VALUE = 0.01


@dataclass(frozen=True)
class Verdict(Result):
    """How good an answer is. Other results copy its fields, as in `Cut(..., **vars(verdict))`."""

    value: float
    bound: float | None
    gap: float | None
    optimal: bool
    relaxation: Solution = field(repr=False, compare=False)


@dataclass(frozen=True)
class Goal:
    """What an answer must reach to be called optimal.

    There are three rules. With a `step`, no better value may fit between the answer and the bound.
    Otherwise, with an `absolute` tolerance, the two must be within it. Otherwise their relative
    gap must be within 1e-6.

    Attributes:
        maximize: Whether larger values are better.
        tol: The user's `tol`. It replaces the relative gap of 1e-6 only if it is smaller.
        step: If not zero, an answer that is better at all is better by at least this much, as
            with whole weights.
        noise: A value this small counts as zero, since the rounding of the input explains it. The
            caller passes it only if each measurement of the answer fits that well.
        absolute: The largest distance between value and bound that counts as closed.
        constant: A term that every answer's value has. The values and bounds given to the methods
            leave it out, so that it cannot affect `optimal`. `judge` adds it to the verdict.
    """

    maximize: bool
    tol: float | None = None
    step: float | Fraction = 0.0
    noise: float = 0.0
    absolute: float | None = None
    constant: float | Fraction = 0.0

    @property
    def gap(self) -> float:
        """The relative gap that counts as closed."""
        return min(self.tol or 1, OPTIMAL_GAP)

    @property
    def sign(self) -> int:
        return 1 if self.maximize else -1

    def is_met(self, value: float | Fraction, bound: float | Fraction) -> bool:
        """Whether `bound` proves an answer of that value optimal."""
        if not (isfinite(value) and isfinite(bound)):
            return False
        if self.step:
            return abs(Fraction(bound) - Fraction(value)) < self.step
        if self.absolute is not None:
            return abs(Fraction(bound) - Fraction(value)) <= self.absolute
        return relative_gap(float(value), float(bound), self.noise) <= self.gap

    def enough(self, bound: float) -> float:
        """About the value at which a search may end, because `bound` would prove it optimal."""
        if not isfinite(bound):
            return self.sign * inf
        if self.step:
            return float(self.sign * (self.sign * bound // self.step) * self.step)
        if self.absolute is not None:
            return bound - self.sign * self.absolute
        return bound - self.sign * self.gap * abs(bound)

    def judge(
        self,
        value: float | Fraction,
        bounds: Iterable[Bound],
        relaxation: Solution | Deferred,
        task: Mapping[str, Any] | None = None,
    ) -> Verdict:
        """The verdict on a feasible answer of that `value`, by the tightest of the `bounds`.

        The value and the bounds may be fractions, where float64 would not hold them exactly.
        """
        stored: Any = relaxation
        shown = self._with_constant(value)
        standing = [bound for bound in bounds if self._stands(bound, value)]
        if not standing:
            return Verdict(shown, None, None, False, stored, task=task)
        best = min(standing, key=lambda bound: self.sign * bound.value)
        if best.capped:
            notice(
                "the evidence for the bound would be too large to save, so `graphsync check` can "
                "confirm only the relaxation's bound."
            )
        optimal = self.is_met(value, best.value)
        limit = self._with_constant(best.value, outward=True)
        reason = self._reason(shown, limit, optimal)
        if not (optimal or reason) and self._is_undecided(shown, relaxation):
            reason = UNDECIDED
        # A relative gap is undefined at an optimum of zero. What the rule that proved the optimum
        # cannot tell from zero therefore counts as zero.
        zero = max(self.noise, float(self.step), self.absolute or 0) if optimal else self.noise
        gap = relative_gap(shown, limit, zero)
        proof = best._replace(value=limit)
        return Verdict(shown, limit, gap, optimal, stored, proof=proof, reason=reason, task=task)

    def _stands(self, bound: Bound, value: float | Fraction) -> bool:
        """A bound that a feasible value beats is a failed proof. It is dropped, never clipped."""
        if self.sign * bound.value >= self.sign * value:
            return True
        notice(
            f"the bound {float(bound.value)!r}, by {bound.proof}, was dropped, since the feasible "
            f"value {float(value)!r} contradicts it. If the cost is your own, check its gradient "
            "and that it is convex; otherwise this is a fault in graphsync."
        )
        return False

    def _with_constant(self, number: float | Fraction, outward: bool = False) -> float:
        """The nearest float to the sum, or with `outward` the nearest that is still a bound."""
        if not isfinite(number):
            return float(number)
        exact = Fraction(number) + Fraction(self.constant)
        rounded = float(exact)
        if outward and self.sign * rounded < self.sign * exact:
            rounded = nextafter(rounded, self.sign * inf)
        return rounded

    def _is_undecided(self, value: float, relaxation: Solution | Deferred) -> bool:
        """Whether the gap is due to rounding, and not to a poor answer or a loose relaxation."""
        if isinstance(relaxation, Deferred) or relaxation.bound is None:
            return False
        if relaxation.status != "stalled":
            # The relaxation closes the gap, so only the rounding in stating it can have opened it.
            return self.is_met(value, relaxation.bound)
        unproven = abs(relaxation.value - relaxation.bound)
        return abs(value - relaxation.value) <= SAME_VALUE * unproven

    def _reason(self, value: float, bound: float, optimal: bool) -> str:
        """An explanation, for a verdict that the relative gap alone would not suggest."""
        if optimal == (relative_gap(value, bound, 0.0) <= self.gap):
            return ""
        if self.step:
            steps = f"values differ by multiples of {float(self.step):.9g}"
            return f"{steps}, and {'no' if optimal else 'a'} better one fits within the bound"
        if self.absolute is not None:
            distance = "within" if optimal else "further than"
            return f"the bound is {distance} {self.absolute:.2g} from the value"
        return "the value is as near zero as the input's last digits can tell"
