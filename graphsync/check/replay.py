"""The rules by which the claims of a saved file are confirmed or refuted.

A file claims that an answer has some value, that no answer is better than some bound, and perhaps
that the answer is optimal. The checker of each problem recomputes the value from the answer, and
the bound from the saved evidence, and hands both to a `Replay`. Only those recomputed numbers are
ever confirmed. The file's own numbers are only compared with them. If a number differs by more than
rounding explains, the file is refuted. If rounding could hide a difference that matters, the claim
is left open: it is listed as not replayed.

Comparisons are made in exact fractions, so they add no rounding error of their own.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from graphsync.check import inputs

Array = NDArray[Any]
Number = float | Fraction

EPS = float(np.finfo(float).eps)
OPTIMAL_GAP = 1e-6  # the relative gap that counts as closed, where the problem sets no other rule
# The checker's margin for its own rounding may be at most this fraction of the problem's scale.
# Without a cap, huge numbers in the evidence would widen the margin until any claim fitted in it.
LARGEST_MARGIN = 1e-8
# Terms of both signs can cancel to a bound of zero, to which no tolerance can be relative. So a
# claimed bound may always differ from the proven one by this fraction of the problem's scale.
NEGLIGIBLE = 1e-12
SUM_OF_SQUARES = "sum of squares"  # the name of the proof that such a cost is at least zero


class Refuted(Exception):
    """A claim of the file does not hold for this input."""


def require(condition: object, otherwise: str) -> None:
    """Refute the file, with that message, unless the condition holds."""
    if not condition:
        raise Refuted(otherwise)


def total(terms: ArrayLike) -> float:
    """The sum of the terms' real parts, rounded only once."""
    return math.fsum(np.ravel(terms).real.tolist())


@dataclass
class Check:
    """What a check found. It is true unless a claim was refuted.

    Attributes:
        confirmed: One sentence for each claim that was recomputed and holds.
        not_replayed: The claims that could be neither confirmed nor refuted.
        failure: The first claim that does not hold, or None.
        problem: The problem that was checked, with its options, as the file describes it.
    """

    confirmed: list[str] = field(default_factory=list)
    not_replayed: list[str] = field(default_factory=list)
    failure: str | None = None
    problem: str = ""

    @property
    def ok(self) -> bool:
        return self.failure is None

    def __bool__(self) -> bool:
        return self.ok


class Replay:
    """The claims of one file, and what has been found out about them so far.

    The checker of a problem sets the attributes below, and calls `confirm_value` for the answer and
    `confirm_bound` for each proof that it replays. `finish` then judges the remaining claims.

    Attributes:
        sign: 1 if the problem maximises, and −1 if it minimises.
        scale: The size of the largest value that the input allows, such as the sum of the absolute
            weights. It must come from the input, and never from the file.
        constant: A term that every value has. The numbers passed to the methods leave it out.
        step: If not zero, an answer that is better at all is better by at least this much.
        absolute: If there is no step, the distance from the bound within which an answer is
            optimal. If this is None too, the relative gap must be within 1e-6.
        fits_exactly: Whether the answer fits each measurement to within the rounding of the input.
            Such an answer is optimal, although no relative gap can be closed at a value of zero.
        is_sum_of_squares: Whether no value is negative, and a tiny one is still significant.
        had_relative_rule: Whether the release that wrote the file called a relative gap of 1e-6
            optimal, where the rule is now stricter. Such a claim is left open, and not refuted.
    """

    def __init__(self, saved: dict[str, Any], task: dict[str, Any]) -> None:
        self.saved = saved
        self.task = task
        self.check = Check()
        self.has_answer = bool(saved["task"])  # a file may hold a relaxation alone
        self.proof = str(saved.get("answer_proof", ""))  # the proof of the answer's bound

        self.sign = 1
        self.scale = 0.0
        self.constant: Number = 0
        self.step: Number = 0
        self.absolute: Number | None = None
        self.fits_exactly = False
        self.is_sum_of_squares = False
        self.had_relative_rule = False

        self._value: Fraction | None = None
        self._value_error = Fraction()
        self._bounds: dict[str, tuple[Fraction, Fraction]] = {}  # by proof: (bound, margin)
        self._left_open: set[str] = set()

    def array(self, key: str) -> Array:
        """A saved array, which must be there and hold integers or finite real numbers."""
        array = np.asarray(self.saved.get(key))
        return array if array.dtype.kind in "biu" else self.numbers(key)

    def numbers(self, key: str, shape: tuple[int, ...] | None = None, dtype: type = float) -> Array:
        """A saved array as finite numbers of type `float` or `complex`, and of that shape if given.

        The margins assume float64. Arithmetic in the file's own type could round far more, or
        overflow, and an array of another shape could be broadcast into a different statement.
        """
        require(key in self.saved, f"the file lacks the array {key!r}")
        array = np.asarray(self.saved[key])
        kinds = "biufc" if dtype is complex else "biuf"
        require(array.dtype.kind in kinds, f"the array {key!r} holds the wrong kind of number")
        require(shape in (None, array.shape), f"the array {key!r} does not fit this input")
        array = array.astype(dtype, copy=False)
        require(np.isfinite(array).all(), f"the array {key!r} is not finite")
        return array

    def evidence(self, name: str) -> Array:
        """One array of the evidence for the answer's bound."""
        return self.array(f"evidence_{name}")

    @property
    def has_evidence(self) -> bool:
        """Whether the answer's bound can be replayed. Earlier releases saved less evidence."""
        capped = self.saved.get("answer_evidence_capped", False)
        return not capped and any(key.startswith("evidence_") for key in self.saved)

    def order(self, key: str, nodes: Sequence[Hashable]) -> Array:
        """For each of the input's `nodes`, its position in the saved list of nodes `key`."""
        if list(nodes) == list(self.saved[key]):  # the usual case, and far quicker
            return np.arange(len(nodes))
        position = {node: k for k, node in enumerate(self.saved[key])}
        wanted = inputs.as_saved(nodes)
        same = set(wanted) == set(position) and len(self.saved[key]) == len(wanted)
        require(same, "the proof is about other nodes than this input has")
        require(len(position) == len(wanted), "two nodes have the same name in the file")
        return np.array([position[node] for node in wanted], np.int64)

    def by_node(self, rows: Array, key: str, nodes: Sequence[Hashable]) -> Array:
        """Rows that follow the saved list of nodes `key`, in the order of the input's `nodes`."""
        order = self.order(key, nodes)
        require(len(rows) == len(order), "a saved array does not have one entry for each node")
        return rows[order]

    def answer(self, nodes: Sequence[Hashable]) -> Array:
        """The saved answer, in the order of the input's `nodes`."""
        return self.by_node(self.array("answer"), "answer_nodes", nodes)

    def claim(self, key: str) -> Fraction:
        """A number that the file claims, less the constant."""
        return Fraction(float(self.numbers(key, ()))) - Fraction(self.constant)

    def require_equal(self, key: str, name: str, number: Number, error: Number) -> None:
        """The claim `key` must be `number`, to within that error and the claim's last digit."""
        claimed = self.claim(key)
        close = abs(claimed - Fraction(number)) <= Fraction(error) + self._last_digit(key)
        message = f"{name} is {self._shown(number)}, and the file claims {self._shown(claimed)}"
        require(close, message)

    def confirm_value(self, value: Number, error: Number = 0, slack: Number = 0) -> None:
        """Record the recomputed value of a feasible answer, which is right to within `error`.

        The file's claim may differ by `slack` more, for the rounding in the solver's own sum.
        """
        require(math.isfinite(value) and math.isfinite(error), "the answer's value is not finite")
        self.require_equal("answer_value", "the answer's value", value, error + slack)
        self._value = Fraction(value)
        self._value_error = Fraction(error)
        self.check.confirmed.append(
            f"the answer is feasible, and its value is {self._shown(value)}"
        )
        self._require_bound_admits(self._value - self.sign * self._value_error, "the answer")

    def require_no_gain(self, gain: Number, change: str) -> None:
        """Refute the claims that a better answer contradicts, even if their proof is not saved.

        `change`, such as "flipping one node", improves the confirmed answer by at least `gain`.
        """
        assert self._value is not None
        if gain <= 0:
            return
        better = self._value + self.sign * (Fraction(gain) - self._value_error)
        self._require_bound_admits(better, change)
        if self.saved.get("answer_optimal"):
            message = f"optimal is claimed, but {change} gives {self._shown(better)}"
            require(self._is_closed(self._value, self._value + self.sign * Fraction(gain)), message)

    def confirm_bound(self, proof: str, bound: Number, margin: Number, how: str) -> None:
        """Record that the evidence proves `bound`, once that is loosened by `margin` for rounding.

        The file's claims that rest on this proof must be no tighter than the margin explains.
        """
        small = math.isfinite(bound) and 0 <= margin <= LARGEST_MARGIN * self.scale + 1e-290
        require(small, f"the numbers in the proof by {proof} are too large to prove anything")
        exact = Fraction(bound)
        self._bounds[proof] = exact, Fraction(margin)
        if proof == "relaxation":
            self.require_equal("bound", "the bound of the relaxation's dual", exact, margin)
        if proof == self.proof:
            claimed = self.claim("answer_bound")
            require(
                self.sign * (exact - claimed) <= margin + self._last_digit("answer_bound"),
                f"the proof by {proof} gives the bound {self._shown(exact)}, and the file claims "
                f"{self._shown(claimed)}",
            )
        side = "above" if self.sign > 0 else "below"
        proven = self._shown(exact + self.sign * Fraction(margin), outward=True)
        self.check.confirmed.append(f"nothing {side} {proven} is possible: {proof}, by {how}")

    def leave_open(self, proof: str, why: str) -> None:
        """Record that the bound by this proof could be neither confirmed nor refuted."""
        self._left_open.add(proof)
        self.check.not_replayed.append(f"the bound by {proof}: {why}")

    def finish(self, proofs: Sequence[str]) -> None:
        """Judge the claims that remain. `proofs` are those that the answer's bound may name."""
        if not np.isnan(self.saved.get("bound", np.nan)):
            if "relaxation" not in {*self._bounds, *self._left_open}:
                self.leave_open("relaxation", "the checker has no proof for this cost")
            if not self.has_answer:
                self._judge_bound("bound", "relaxation")
        if not self.has_answer:
            return
        require(self._value is not None, "the file has no answer")
        optimal = bool(self.array("answer_optimal"))
        if "answer_bound" not in self.saved:
            require(not optimal, "optimal is claimed without a bound")
            return
        named = f"the bound names the proof {self.proof!r}, which this problem does not have"
        require(self.proof in proofs, named)
        if self.proof == SUM_OF_SQUARES and self.is_sum_of_squares:
            self.confirm_bound(SUM_OF_SQUARES, 0, 0, "the form of the cost")
        if self.proof not in {*self._bounds, *self._left_open}:
            capped = self.saved.get("answer_evidence_capped", False)
            why = "its evidence was too large to save" if capped else "the file has no evidence"
            self.leave_open(self.proof, why)
        self._judge_bound("answer_bound", self.proof)
        if optimal:
            self._judge_optimal()

    def _judge_bound(self, key: str, proof: str) -> None:
        """Leave the claimed bound `key` open if it is noticeably tighter than the proven one.

        `confirm_bound` lets a claim differ by the margin. That is tiny beside the problem's scale,
        but it need not be tiny beside the bound.
        """
        claimed = self.claim(key)
        if proof not in self._bounds or (self.is_sum_of_squares and claimed <= 0):
            return
        bound, margin = self._bounds[proof]
        unproven = self.sign * (bound - claimed) + margin
        size = min(abs(claimed), abs(claimed + Fraction(self.constant)))
        negligible = 0 if self.is_sum_of_squares else NEGLIGIBLE * self.scale + 1e-280
        if unproven > OPTIMAL_GAP * size + negligible + self._last_digit(key):
            self.check.not_replayed.append(
                f"the claimed bound {self._shown(claimed)}: the checker's rounding allows only "
                "the looser one above"
            )

    def _judge_optimal(self) -> None:
        """Compare the checker's own value with its own bounds, each at its least favourable."""
        assert self._value is not None
        value = self._value - self.sign * self._value_error
        proven = [bound + self.sign * margin for bound, margin in self._bounds.values()]
        if any(self._is_closed(value, bound) for bound in proven):
            self.check.confirmed.append("the answer is optimal: the bound leaves no room")
        elif self.fits_exactly:
            self.check.confirmed.append(
                "the answer is optimal: it fits each measurement to the input's last digits"
            )
        else:
            # The claim may still be honest: if the claimed bound closes the gap, or if the solver
            # found that the input's rounding explains the value.
            rounding = self._value_error + self._last_digit("answer_bound")
            nearest = self.claim("answer_bound") - self.sign * rounding
            is_noise = abs(self._value) <= float(self.saved.get("noise", 0))
            size = max(abs(float(x + self.constant)) for x in (self._value, nearest))
            was_closed = self.had_relative_rule and abs(nearest - self._value) <= OPTIMAL_GAP * size
            require(
                self._is_closed(self._value, nearest) or is_noise or was_closed,
                "optimal is claimed, but the bound leaves room for a better answer",
            )
            self.check.not_replayed.append("the claim that no better answer exists")

    def _is_closed(self, value: Fraction, bound: Fraction) -> bool:
        gap = self.sign * (bound - value)
        if self.step:
            return gap < self.step
        if self.absolute is not None:
            return gap <= self.absolute
        return gap <= Fraction(OPTIMAL_GAP) * max(abs(value), abs(bound))

    def _require_bound_admits(self, value: Fraction, what: str) -> None:
        if "answer_bound" in self.saved:
            bound = self.claim("answer_bound")
            require(
                self.sign * (value - bound) <= self._last_digit("answer_bound"),
                f"{what} gives {self._shown(value)}, which beats the bound {self._shown(bound)}",
            )

    def _last_digit(self, key: str) -> Fraction:
        """What rounding a claim to float64, in either direction, may have changed."""
        return Fraction(math.ulp(float(self.saved[key])))

    def _shown(self, number: Number, outward: bool = False) -> str:
        """A value with the constant added. With `outward`, a bound stays a bound in 12 digits."""
        exact = Fraction(number) + Fraction(self.constant)
        if not outward:
            return f"{float(exact):.12g}"
        context = Context(12, ROUND_CEILING if self.sign > 0 else ROUND_FLOOR)
        return f"{float(context.divide(exact.numerator, exact.denominator)):.12g}"
