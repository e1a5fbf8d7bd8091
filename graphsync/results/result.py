"""The base class of all results, and relaxations that are solved only when someone reads them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

from graphsync.results.solution import Solution
from graphsync.runtime.arrays import Array


class Bound(NamedTuple):
    """A proven bound on the optimal value. It already allows for all rounding errors of its proof.

    Attributes:
        value: The bound.
        proof: The name of the method that proved it, as reports show it.
        evidence: The arrays from which `graphsync check` replays the proof. The relaxation needs
            none, since its dual solution is saved with every result.
        failure_probability: The chance that a randomized proof is wrong.
        capped: Whether evidence was left out because it would have been too large.
    """

    value: float
    proof: str
    evidence: Mapping[str, Array] | None = None
    failure_probability: float = 0.0
    capped: bool = False

    @classmethod
    def of(cls, relaxation: Solution) -> list["Bound"]:
        """A list with the relaxation's bound, or an empty list if it has none."""
        if relaxation.bound is None:
            return []
        chance = relaxation.certificate.failure_probability
        return [cls(relaxation.bound, "relaxation", None, chance)]


class Deferred:
    """Stands for a relaxation that the proof did not need.

    A result that holds one calls `solve` when its `relaxation` is first read, saved or pickled.
    The solving call has returned by then, so `solve` must open a run of its own, and must not
    depend on arrays that the user can still change.
    """

    def __init__(self, solve: Callable[[], Solution]) -> None:
        self.solve = cache(solve)


class _RelaxationField:
    """The descriptor behind `result.relaxation`, which replaces a `Deferred` by its solution."""

    def __get__(self, result: object, _: type | None = None) -> Solution:
        if result is None:
            raise AttributeError("relaxation")  # tells `dataclass` that the field has no default
        stored = vars(result)
        if isinstance(stored["relaxation"], Deferred):
            stored["relaxation"] = stored["relaxation"].solve()
        return stored["relaxation"]

    def __set__(self, result: object, relaxation: Solution | Deferred) -> None:
        vars(result)["relaxation"] = relaxation


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What all results share.

    Each subclass declares `value`, `bound`, `gap`, `optimal` and `relaxation` itself, because the
    order of its constructor's arguments is public. The fields here have defaults, so that results
    pickled before they existed still load.

    Attributes:
        proof: Where `bound` came from.
        reason: A sentence that explains `optimal`, where `gap` alone does not.
        task: The "kind" of problem and the options that define it, in types that JSON can hold.
    """

    proof: Bound | None = field(default=None, repr=False, compare=False)
    reason: str = field(default="", repr=False, compare=False)
    task: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"relaxation": self.relaxation}  # type: ignore[attr-defined]


# Set after the class is made, so that type checkers see only the subclasses' annotations.
Result.relaxation = _RelaxationField()  # type: ignore[attr-defined]


def solved_relaxation(result: Result) -> Solution | None:
    """The result's relaxation if it has been solved, and otherwise None. This never solves it."""
    relaxation = vars(result)["relaxation"]
    return None if isinstance(relaxation, Deferred) else relaxation
