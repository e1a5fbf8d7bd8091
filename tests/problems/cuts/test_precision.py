"""When a cut or an energy counts as optimal, and that rounding never makes a bound false."""

from fractions import Fraction
from itertools import product

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cut_scenes import best_cut, graph, strictly_checked, weight

import graphsync as gs
from graphsync.problems.cuts.objective import WeightedPairs, as_rows, relaxation_of
from graphsync.problems.cuts.precision import Precision


@pytest.mark.parametrize(
    ("coefficients", "decimals", "step"),
    [
        ([6, -9], 0, 3),
        ([0.1 + 0.2, 1e9 + 0.07], 2, 0.01),
        ([0.25, -1.5], 2, 0.25),
        ([3 * 1e-9, 2e-9], 9, 1e-9),
        (np.sqrt(np.arange(50)), None, 0),
        ([1e17, 0.01], None, 0),
    ],
)
def test_the_step_of_whole_and_decimal_coefficients(coefficients, decimals, step):
    precision = Precision.of(np.array(coefficients, float))
    assert precision.decimals == decimals
    assert 0.999 * step <= precision.step <= step
    assert step or precision.tolerance == pytest.approx(1e-12 * np.abs(coefficients).sum())


def knapsack(seed, items=9, penalty=1000):
    """(a model with prices in cents and a penalty on the total size, its least energy)."""
    rng = np.random.default_rng(seed)
    cents = rng.integers(100, 10_000, items)
    sizes = rng.integers(10, 100, items)
    total = int(sizes[::2].sum())
    whole = 100 * penalty * (np.outer(sizes, sizes) - 2 * total * np.diag(sizes)) - np.diag(cents)
    x = np.array(list(product([0, 1], repeat=items)))
    energies = ((x @ whole) * x).sum(axis=1)
    return whole / 100, x[np.argsort(energies, kind="stable")], np.sort(energies) / 100


@pytest.mark.parametrize("offset", [0, 1e6, -1e18])
def test_a_penalty_or_an_offset_does_not_make_a_worse_answer_optimal(offset, tmp_path):
    Q, ranked, energies = knapsack(0)
    assert 0 < energies[1] - energies[0] < 1e-6 * abs(energies[0])
    assert gs.verify(Q, ranked[0], objective="qubo", offset=offset).optimal
    assert not gs.verify(Q, ranked[1], objective="qubo", offset=offset).optimal
    result = gs.solve_qubo(Q, offset=offset)
    assert result.optimal and np.array_equal(result.labels, ranked[0])
    strictly_checked(Q, result, tmp_path)


@pytest.mark.parametrize("offset", [0.1, 1e18])
def test_an_offset_does_not_weaken_a_proof_by_the_relaxation(offset, without_elimination, tmp_path):
    J = np.triu(np.ones((7, 7)), 1)
    result = gs.solve_ising(np.zeros(7), J, offset=offset)
    assert result.optimal and result.proof.proof == "relaxation"
    strictly_checked((np.zeros(7), J), result, tmp_path)


def test_a_tight_relaxation_proves_a_wide_graph_of_irrational_weights_by_default(tmp_path):
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], 200)
    upper = np.triu((rng.normal(size=(200, 200)) - np.outer(signs, signs)), 1)
    upper *= rng.random((200, 200)) < 0.3
    cut = gs.max_cut(upper + upper.T)
    assert cut.optimal and np.array_equal(cut.labels, signs != signs[0])
    assert cut.bound - cut.value <= 1e-12 * abs(upper).sum()
    strictly_checked(upper + upper.T, cut, tmp_path)


@pytest.mark.parametrize("penalty", [1e12, 1e14, 1e20])
def test_penalties_beside_fractional_weights_do_not_make_a_poor_cut_optimal(penalty, tmp_path):
    A = graph("fractional", 12, 0.9, 0)
    A[0, 1:4] = A[1:4, 0] = -penalty
    cut = gs.max_cut(A)
    assert cut.optimal and weight(A, cut.labels) == best_cut(A)[0]
    strictly_checked(A, cut, tmp_path)
    assert not gs.verify(A, np.zeros(12, int)).optimal
    with np.load(tmp_path / "proof.npz") as file:
        empty = dict(file) | {"answer": np.zeros(12, int), "answer_value": 0.0}
    np.savez(tmp_path / "empty.npz", **empty)
    assert "optimal is claimed" in gs.check_proof(A, tmp_path / "empty.npz").failure


def planted(n, degree):
    """A random graph that is far too wide to factor, and whose relaxation is tight."""
    rng = np.random.default_rng(0)
    i, j = rng.integers(n, size=(2, n * degree // 2))
    weights = np.where((i + j) % 2, 1, -1) * rng.choice([1, -0.3], len(i), p=[0.97, 0.03])
    upper = sp.triu(sp.csr_array((weights * rng.uniform(1, 2, len(i)), (i, j)), (n, n)), 1)
    return sp.csr_array(upper + upper.T)


def test_a_gap_that_lanczos_closes_narrowly_gets_a_proof_that_is_confirmed(tmp_path):
    A = planted(3000, 40)
    cut = gs.max_cut(A, tol=1e-13)
    assert cut.relaxation.certificate.method == "lanczos"
    confirmed = strictly_checked(A, cut, tmp_path)
    assert "is optimal" in confirmed and "odd cycles: 1), wrong with a chance" in confirmed


def test_a_bound_that_needed_no_factorization_is_checked_without_one(tmp_path):
    A = planted(3000, 40)
    cut = gs.max_cut(A, time_limit=1e-9)
    assert "diagonal dominance" in strictly_checked(A, cut, tmp_path)
    with np.load(tmp_path / "proof.npz") as file:
        saved = dict(file)
    dual = saved["dual"] / 2
    np.savez(tmp_path / "forged.npz", **saved | {"dual": dual, "certificate_method": "lanczos"})
    assert "not feasible" in gs.check_proof(A, tmp_path / "forged.npz").failure


@pytest.mark.parametrize("size", [2.0**53, 1e18, 1e30])
def test_whole_weights_beyond_float64_sums_are_kept_exactly(size, tmp_path):
    A = graph("signed", 9, 0.7, 0)
    A[0, 1] = A[1, 0] = size
    cut = gs.max_cut(A)
    sides = np.array(list(product([0, 1], repeat=9)))
    assert cut.optimal and weight(A, cut.labels) == max(weight(A, side) for side in sides)
    strictly_checked(A, cut, tmp_path)
    worse = cut.labels ^ (np.arange(9) == 5)
    assert weight(A, worse) < weight(A, cut.labels) and not gs.verify(A, worse).optimal


def test_whole_weights_whose_sum_passes_int64_are_rounded_against_the_best_cut(tmp_path):
    A = graph("fractional", 12, 1, 0) * 1e30
    cut = gs.max_cut(A)
    assert cut.optimal and weight(A, cut.labels) == best_cut(A)[0]
    strictly_checked(A, cut, tmp_path)


def test_frustrated_weights_beyond_int64_give_a_true_bound_and_a_notice(tmp_path):
    A = graph("signed", 8, 1, 0)
    A[:5, :5] = 1e30 * (1 - np.eye(5))
    with pytest.warns(UserWarning, match="more digits"):
        cut = gs.max_cut(A, exact=True)
    best = max(weight(A, side) for side in product([0, 1], repeat=8))
    assert cut.bound >= best and not cut.optimal
    strictly_checked(A, cut, tmp_path)


@pytest.mark.parametrize("solve", [gs.max_cut, gs.solve_qubo, lambda A: gs.verify(A, [0, 0, 1])])
def test_weights_that_are_all_subnormal_are_refused(solve):
    with pytest.raises(gs.InputError, match="Scale them up"):
        solve(1e-323 * np.array([[0, 0, 1], [0, 0, -1], [1, -1, 0]]))


def test_halving_a_subnormal_coefficient_does_not_lower_the_bound():
    result = gs.solve_qubo({(0, 0): 1.0, (1, 2): -5e-324})
    assert result.bound <= -5e-324


def test_a_component_whose_weights_underflow_beside_the_largest_is_confirmed(tmp_path):
    Q = {(0, 0): 1e211, (1, 2): 1e-149, (2, 3): -1e-294}
    strictly_checked(Q, gs.solve_qubo(Q), tmp_path)


def test_a_proof_by_counting_is_confirmed_where_sums_are_inexact(without_elimination, tmp_path):
    Q = np.diag([2.0**52 + 1] * 4) - 3 * np.eye(4, k=1)
    result = gs.solve_qubo(Q)
    assert result.proof.proof == "counting"
    strictly_checked(Q, result, tmp_path)


@pytest.mark.filterwarnings("error")
def test_a_graph_without_edges_is_confirmed_without_a_warning(tmp_path):
    strictly_checked(np.zeros((2, 2)), gs.max_cut(np.zeros((2, 2))), tmp_path)


def test_repeated_pairs_are_summed_upward():
    rng = np.random.default_rng(0)
    i = rng.integers(0, 30, 900)
    j = rng.integers(30, 45, 900)
    weights = rng.normal(size=900) * 10.0 ** rng.integers(-9, 9, 900)
    links = WeightedPairs(i, j, weights).links(45).toarray()
    for a, b in set(zip(i, j)):
        exact = sum(map(Fraction, weights[(i == a) & (j == b)].tolist()))
        assert np.nextafter(links[a, b], -np.inf) < exact <= links[a, b]


def test_the_diagonal_of_the_laplacian_allows_for_the_rounding_of_its_sums():
    """The hub's light edges all vanish when they are added to its heavy one."""
    A = nx.to_scipy_sparse_array(nx.star_graph(1000), dtype=float).tolil()
    A *= 2.0**-54
    A[0, 1] = A[1, 0] = 1
    links = sp.csr_array(A)
    diagonal = relaxation_of(as_rows(links))[0].diagonal.ravel()
    assert sum(map(Fraction, diagonal.tolist())) >= sum(map(Fraction, links.data.tolist())) / 4
