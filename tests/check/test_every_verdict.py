"""For every problem and option: solve, save, check strictly, and compare with brute force.

The weights include the degenerate ones that make the solver take shortcuts.
"""

from fractions import Fraction
from itertools import product

import networkx as nx
import numpy as np
import partition_oracle
import pytest
from scipy.optimize import least_squares

import graphsync as gs

pytestmark = pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")

WEIGHTS = {
    "equal": lambda rng, count: np.full(count, 3.0),
    "equal and negative": lambda rng, count: -np.ones(count),
    "all negative": lambda rng, count: -rng.random(count),
    "all zero": lambda rng, count: np.zeros(count),
    "one edge": lambda rng, count: 2.5 * (np.arange(count) == 0),
    "whole": lambda rng, count: rng.integers(-9, 10, count) + 0.0,
    "cents": lambda rng, count: rng.integers(-999, 1000, count) / 100,
    "real": lambda rng, count: rng.normal(size=count),
    "penalties": lambda rng, count: rng.integers(-9, 10, count) + 1e9 * (rng.random(count) < 0.3),
}


def matrix(kind, n, seed):
    rng = np.random.default_rng(seed)
    i, j = np.array(nx.gnm_random_graph(n, int(rng.integers(n, 3 * n)), seed).edges).T
    A = np.zeros((n, n))
    A[i, j] = A[j, i] = WEIGHTS[kind](rng, len(i))
    return A


def assert_confirmed(problem, result, path):
    gs.save_solution(path, result)
    check = gs.check_proof(problem, path)
    assert check.ok and not check.not_replayed, check
    assert any("is optimal" in line for line in check.confirmed) == result.optimal


def assert_true(result, value_of, candidates, sign, size):
    """`value_of` is exact. Decimals stand for floats that differ from them in the last place."""
    best = sign * max(sign * value_of(x) for x in candidates)
    own = value_of(result.labels)
    last_place = Fraction(2e-16) * (Fraction(size) + abs(best))
    assert abs(Fraction(result.value) - own) <= last_place
    assert sign * (Fraction(result.bound) - best) >= -last_place
    assert not result.optimal or abs(best - own) <= min(1e-12 * size, 0.005)


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("eliminates", [True, False])
def test_cuts_and_quadratic_models(kind, eliminates, tmp_path, request):
    if not eliminates:
        request.getfixturevalue("without_elimination")
    n, path = 7, tmp_path / "proof.npz"
    bits = [np.array(x) for x in product((0, 1), repeat=n)]
    for seed, options in enumerate([{}, {"exact": True}, {"time_limit": 0}, {"samples": 3}]):
        A = matrix(kind, n, seed)
        exact, size = np.vectorize(Fraction, [object])(A), abs(A).sum()
        h = A[0] / 2

        cut = gs.max_cut(A, **options)
        assert_true(cut, lambda x, W=exact: x @ W @ (1 - x), bits, 1, size)
        assert_confirmed(A, cut, path)

        Q, sign = A - np.diag(h), (-1) ** seed
        qubo = gs.solve_qubo(Q, maximize=sign > 0, offset=7e9, **options)
        terms = np.vectorize(Fraction, [object])(Q)
        assert_true(qubo, lambda x, W=terms: x @ W @ x + 7 * 10**9, bits, sign, 2 * size)
        assert_confirmed(Q, qubo, path)

        ising = gs.solve_ising(h, A, **options)
        spins = [1 - 2 * x for x in bits]
        assert_true(ising, lambda s, W=exact: s @ W @ s + W[0] @ s / 2, spins, -1, 2 * size)
        assert_confirmed((h, A), ising, path)
        if options.get("exact"):
            assert cut.optimal and qubo.optimal and ising.optimal


@pytest.mark.parametrize("kind", WEIGHTS)
def test_communities(kind):
    """`judged` compares with all partitions, and checks the saved proof strictly."""
    choices = [
        {"resolution": 0, "exact": True},
        {"resolution": 1.5, "k": 2},
        {"bound": False, "min_size": 2},
        {"objective": "cpm", "resolution": 0.25, "max_size": 3, "exact": True},
        {"fixed": {0: "a", 1: "b"}, "min_groups": 3},
    ]
    for seed, options in enumerate(choices):
        G = nx.from_numpy_array(
            matrix(kind, 6, seed), create_using=[nx.Graph, nx.DiGraph][seed % 2]
        )
        found, _ = partition_oracle.judged(G, **options)
        assert found.optimal or not options.get("exact")


@pytest.mark.parametrize("kind", ["equal", "equal and negative", "all zero", "one edge", "real"])
def test_synchronization_of_signs(kind, tmp_path):
    signs = np.array(list(product((1, -1), repeat=7)))
    for seed in range(3):
        A = matrix(kind, 7, seed)
        u, v = np.triu_indices(7, 1)
        result = gs.synchronize((u, v, A[u, v]), "sign")
        best = ((A[u, v] - signs[:, u] * signs[:, v]) ** 2).sum(axis=1).min()
        assert result.bound <= best * (1 + 1e-14) <= result.value * (1 + 1e-13)
        assert not result.optimal or result.value <= best * (1 + 1e-6)
        assert_confirmed((u, v, A[u, v]), result, tmp_path / "proof.npz")


def planar(x, y, angle):
    c, s = np.cos(angle), np.sin(angle)
    return np.array([[c, -s, x], [s, c, y], [0, 0, 1]])


def least_cost(ends, steps, roots, cost, rng):
    """The best of many local minima, by SciPy, with node 0 held and g2o's residual for χ²."""

    def residuals(x):
        T = [np.eye(3), *(planar(*row) for row in x.reshape(-1, 3))]
        found = []
        for (i, j), Z, root in zip(ends, steps, roots):
            D = np.linalg.solve(T[i] @ Z, T[j])
            if cost == "chi2":
                found.append(root @ [D[0, 2], D[1, 2], np.arctan2(D[1, 0], D[0, 0])])
            else:
                found.append((D - np.eye(3))[:2].ravel())
        return np.concatenate(found)

    starts = rng.uniform(-3, 3, (6, 3 * np.max(ends)))
    return min(2 * least_squares(residuals, start, method="lm").cost for start in starts)


@pytest.mark.parametrize("cost", ["chordal", "chi2"])
@pytest.mark.parametrize("noise", [0, 0.01, 1])
@pytest.mark.parametrize(("step", "origin"), [(1, 0), (1, 5e6), (1e-3, 5e6)])
def test_poses(cost, noise, step, origin, tmp_path):
    rng = np.random.default_rng(0)
    for ends in [(0, 1)], [(0, 1), (1, 2), (2, 0), (2, 3), (3, 0)]:
        truth = [planar(*step * rng.normal(size=2), rng.normal()) for _ in range(4)]
        errors = noise * rng.normal(size=(len(ends), 3)) * [step, step, 1]
        steps = [
            np.linalg.solve(truth[i], truth[j]) @ planar(*e) for (i, j), e in zip(ends, errors)
        ]
        roots = np.eye(3) + np.triu(rng.normal(0, 0.3, (len(ends), 3, 3)))
        weights = {"information": roots.transpose(0, 2, 1) @ roots} if cost == "chi2" else {}
        graph = gs.PoseGraph.from_arrays(*np.transpose(ends), steps, weights="g2o", **weights)
        graph = graph.with_fixed([0], [planar(origin, origin, 0.3)])

        result = gs.optimize_poses(graph, cost=cost)
        best = least_cost(ends, steps, roots, cost, rng)
        assert result.bound <= best * (1 + 1e-9)
        assert not result.optimal or result.value <= best * (1 + 1.1e-6) + 1e-15
        assert result.value == pytest.approx(gs.verify(graph, result, cost=cost).value, rel=1e-9)
        assert_confirmed(graph, result, tmp_path / "proof.npz")
