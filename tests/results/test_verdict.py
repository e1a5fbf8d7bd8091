"""The one verdict, and the sums under it."""

import pickle
from fractions import Fraction
from math import inf, nextafter
from types import SimpleNamespace

import numpy as np
import pytest

import graphsync as gs
from graphsync.errors import InputWarning
from graphsync.linalg.exact_sums import exact_sum
from graphsync.results.partition import common_step
from graphsync.results.result import Deferred, solved_relaxation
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


@pytest.mark.parametrize("constant", [0, 2e9, -1e30])
@pytest.mark.parametrize(("bound", "optimal"), [(7 + 1e-10, True), (7 + 1e-8, False)])
def test_a_constant_does_not_change_what_is_optimal(constant, bound, optimal):
    goal = Goal(True, absolute=1e-9, constant=constant)
    verdict = goal.judge(7.0, [Bound(bound, "test")], UNBOUNDED)
    assert verdict.optimal == optimal and verdict.value == 7.0 + constant
    assert Fraction(verdict.bound) >= Fraction(bound) + Fraction(constant)


def test_a_deferred_relaxation_is_solved_once_and_only_when_it_is_needed():
    solution, calls = gs.solve(gs.Problem.from_matrix(np.eye(2))), []

    def verdict():
        deferred = Deferred(lambda: calls.append(1) or solution)
        return Goal(True).judge(2.0, [Bound(3.0, "test")], deferred)

    cut = gs.Cut([0, 1], np.array([0, 1]), seconds=0.0, **vars(verdict()))
    assert repr(cut) and solved_relaxation(cut) is None and not calls
    assert cut.relaxation is cut.relaxation is solved_relaxation(cut) is solution
    assert len(calls) == 1
    assert pickle.loads(pickle.dumps(verdict())).relaxation.value == solution.value
