"""The one verdict, and the sums under it."""

from fractions import Fraction
from math import inf, nextafter
from types import SimpleNamespace

import numpy as np
import pytest

from graphsync.errors import InputWarning
from graphsync.linalg.exact_sums import exact_sum
from graphsync.results.partition import common_step
from graphsync.results.verdict import Bound, Goal

UNBOUNDED = SimpleNamespace(bound=None)


@pytest.mark.parametrize(
    ("goal", "value", "bound", "optimal", "explained"),
    [
        (Goal(False), 1.0, 1 - 9e-7, True, False),
        (Goal(False), 1.0, 1 - 11e-7, False, False),
        (Goal(False, tol=1e-2), 1.0, 0.999, False, False),
        (Goal(False, tol=1e-9), 1.0, 1 - 1e-8, False, False),
        (Goal(True, step=1), 12.0, 12.5, True, True),
        (Goal(True, step=1), 12.0, 13.0, False, False),
        (Goal(True, step=1), 1e9, 1e9 + 1, False, True),
        (Goal(False, noise=1e-28), 1e-30, 0.0, True, True),
        (Goal(False, noise=1e-28), 1e-20, 0.0, False, False),
        (Goal(True), 1.0, inf, False, False),
    ],
)
def test_what_is_optimal(goal, value, bound, optimal, explained):
    verdict = goal.judge(value, [Bound(bound, "test")], UNBOUNDED)
    assert (verdict.bound, verdict.optimal, bool(verdict.reason)) == (bound, optimal, explained)


@pytest.mark.parametrize(
    ("value", "status", "blamed"),
    [(1.0, "stalled", True), (1.5, "stalled", False), (1.0, "time_limit", False)],
)
def test_rounding_is_blamed_only_for_a_gap_that_it_caused(value, status, blamed):
    relaxation = SimpleNamespace(value=1.0, bound=0.9, status=status)
    verdict = Goal(False).judge(value, [Bound(0.9, "relaxation")], relaxation)
    assert not verdict.optimal and ("too few digits" in verdict.reason) == blamed


def test_a_contradicted_bound_is_dropped_and_not_clipped():
    bounds = [Bound(nextafter(5, 6), "false"), Bound(2.0, "true"), Bound(0.0, "loose")]
    with pytest.warns(InputWarning, match="contradicts"):
        verdict = Goal(False).judge(5.0, bounds, UNBOUNDED)
    assert (verdict.bound, verdict.proof.proof, verdict.optimal) == (2.0, "true", False)


@pytest.mark.parametrize("count", [0, 5, 3000, 70_000])
def test_sums_are_rounded_once(count):
    rng = np.random.default_rng(count)
    terms = rng.normal(size=count) * 10.0 ** rng.integers(-20, 20, count)
    terms = np.r_[terms, -terms[abs(terms) > 1]]
    exact = sum(map(Fraction, terms[abs(terms) <= 1].tolist()), Fraction())
    below, above = exact_sum(terms, toward=-1), exact_sum(terms, toward=1)
    assert exact_sum(terms) == float(exact) and below <= exact <= above <= nextafter(below, inf)


def test_the_common_step():
    steps = [common_step(np.array(w, float)) for w in ([6, -9], [2e20, 4e20], [1, 0.5], [])]
    assert steps == [3, 2e20, 0, 1]
