"""The solution of a semidefinite program, with the certificate of its bound."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from math import inf

from graphsync.runtime.arrays import Array
from graphsync.runtime.progress import Step

# An answer is optimal if it is proven to this relative gap, or to a tighter `tol`.
OPTIMAL_GAP = 1e-6


@dataclass(frozen=True, eq=False)
class Certificate:
    """Why the bound holds.

    For a linear cost C that is minimised, C − blockdiag(dual) ⪰ 0, so no feasible X costs less than
    the sum of the traces of `dual`. When maximising, blockdiag(dual) − C ⪰ 0.
    """

    method: str
    failure_probability: float
    dual: Array | list[Array] = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A feasible X = factor·factorᵀ, its value, and a proven bound on the optimum.

    Attributes:
        factor: The thin factor Y of X, with its rows in the order of `nodes`.
        nodes: The labels of the diagonal blocks.
        value: The cost of X.
        bound: No feasible X has a better cost. None if the cost is not convex, as is `gap`.
        gap: The distance between `value` and `bound`, relative to the larger of the two.
        rank: The numerical rank of X. The factor may have more columns.
        status: How the solve ended: "converged", "time_limit", "rank_limit", "stalled" or
            "interrupted". It is "skipped" if the relaxation was not solved at all; the factor and
            the bound are then trivial ones.
        certificate: The dual solution that proves `bound`.
        history: The steps of the solve.
        seconds: The time that the solve took.
        rounding: About the smallest |value − bound| that float64 can prove on this input. It is
            for information only, since `bound` already allows for it.
        noise: The size of a value that the rounding of the input's own numbers explains.
    """

    factor: Array
    nodes: Sequence[Hashable]
    value: float
    bound: float | None
    gap: float | None
    rank: int
    status: str
    certificate: Certificate
    history: tuple[Step, ...]
    seconds: float
    rounding: float = 0.0
    noise: float = 0.0

    def __repr__(self) -> str:
        proof = (
            "bound=None" if self.bound is None else f"bound={self.bound:.9g}, gap={self.gap:.2g}"
        )
        return (
            f"Solution(value={self.value:.9g}, {proof}, rank={self.rank}, status={self.status!r})"
        )


def relative_gap(value: float, bound: float, noise: float) -> float:
    """|value − bound| over the larger of the two; zero when both are no larger than `noise`."""
    size = max(abs(value), abs(bound))
    return 1.0 if size == inf else float(abs(value - bound) / size) if size > noise else 0.0
