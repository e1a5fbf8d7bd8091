"""`Problem.from_cost`, the check of derivatives, and the derivatives of the pseudo-Huber cost."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.linalg import aslinearoperator
from sync_scenes import assert_certified, scene

import graphsync as gs
from graphsync.graphs.matrix_edges import Measurements
from graphsync.problems.synchronization.losses import Loss
from graphsync.sdp import manifold


def symmetric(n, seed=0):
    A = np.random.default_rng(seed).uniform(-1, 1, (n, n))
    return (A + A.T) / 2


def distance_to(A, unit=1.0, form=lambda M: M, **changes):
    """unit·‖X − A‖²/2, with its derivatives passed through `form`."""
    methods = {
        "value": lambda Y: unit * ((Y @ Y.T - A) ** 2).sum() / 2,
        "gradient": lambda Y: form(unit * (Y @ Y.T - A)),
        "hessian": lambda Y, V: form(unit * (V @ Y.T + Y @ V.T)),
        "convex": unit > 0,
    }
    return SimpleNamespace(**methods | changes)


def by_projections(A, d):
    """The nearest feasible X, by Dykstra's alternating projections (Higham, 2002)."""
    X, correction = A.copy(), 0
    fixed = np.kron(np.eye(len(A) // d), np.ones((d, d))) > 0
    for _ in range(500):
        values, vectors = np.linalg.eigh(R := X - correction)
        X = vectors * np.maximum(values, 0) @ vectors.T
        correction = X - R
        X[fixed] = np.eye(len(A))[fixed]
    return X


@pytest.mark.parametrize(
    ("d", "unit", "changes"),
    [
        (1, 1.0, {}),
        (3, 1.0, {}),
        (1, 1e-9, {"hessian": None}),
        (1, 1e9, {"hessian": None}),
        (1, 1.0, {"form": sp.csr_array}),
        (1, 1.0, {"form": aslinearoperator}),
        (1, 1.0, {"form": lambda M: lambda V: M @ V, "hessian": None}),
    ],
)
def test_the_nearest_correlation_matrix(d, unit, changes):
    A = symmetric(12)
    solution = gs.solve(gs.Problem.from_cost(distance_to(A, unit, **changes), 12 // d, d))
    X, nearest = solution.factor @ solution.factor.T, by_projections(A, d)
    best, dual = unit * ((nearest - A) ** 2).sum() / 2, block_diag(*solution.certificate.dual)
    assert solution.status == "converged" and solution.gap <= 1e-6
    assert solution.bound <= best <= solution.value * (1 + 1e-12)
    assert np.abs(X - nearest).max() < 1e-3
    gradient = unit * (X - A)
    assert np.linalg.eigvalsh(gradient - dual)[0] >= -1e-12 * unit
    tangent = solution.value - np.vdot(gradient, X) + np.trace(dual)
    assert tangent == pytest.approx(solution.bound, rel=1e-11)


def test_a_feasible_target_is_its_own_answer():
    A = np.corrcoef(np.random.default_rng(1).standard_normal((10, 30)))
    solution = gs.solve(gs.Problem.from_cost(distance_to(A), list("abcdefghij")))
    assert solution.status == "converged" and solution.bound <= 0 and solution.rank == 10
    assert np.allclose(solution.factor @ solution.factor.T, A) and solution.nodes[2] == "c"


@pytest.mark.parametrize("form", [np.array, sp.csr_array, aslinearoperator, "triangle"])
def test_a_linear_cost_is_certified(form):
    C = symmetric(16, seed=2)
    gradient = np.triu(C) + np.triu(C, 1) if form == "triangle" else form(C)
    cost = SimpleNamespace(
        value=lambda Y: np.vdot(Y, C @ Y), gradient=lambda Y: gradient, convex=True
    )
    solution = gs.solve(gs.Problem.from_cost(cost, 8, 2))
    assert_certified(C, [np.eye(2)] * 8, solution)
    assert (solution.certificate.method == "lanczos") == (form is aslinearoperator)


def test_a_cost_that_is_not_convex_ends_at_a_kkt_point_with_no_bound():
    A = 3 * symmetric(12, seed=3)
    solution = gs.solve(gs.Problem.from_cost(distance_to(A, -1.0), 12))
    X = solution.factor @ solution.factor.T
    S = A - X - np.diag(np.diag((A - X) @ X))
    assert solution.bound is solution.gap is None and solution.status == "converged"
    assert 12 * np.linalg.eigvalsh(S)[0] >= -1e-6 * abs(solution.value)


def test_a_bound_holds_when_the_solve_is_cut_short():
    A = symmetric(12)
    best = ((by_projections(A, 1) - A) ** 2).sum() / 2
    for status, options in ("time_limit", {"time_limit": 0}), ("rank_limit", {"max_rank": 4}):
        solution = gs.solve(gs.Problem.from_cost(distance_to(A), 12), **options)
        assert solution.status == status and solution.bound < best < solution.value


A6 = symmetric(6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"value": lambda Y: np.nan}, "cost.value returned nan"),
        ({"value": lambda Y: Y}, "cost.value returned an array"),
        ({"value": lambda Y: None}, "one real number"),
        ({"gradient": lambda Y: Y}, r"shape \(6, 3\).*6×6"),
        ({"gradient": lambda Y: None}, "NoneType"),
        ({"gradient": lambda Y: np.diag([0, 0, 0, 0, np.nan, 0])}, r"NaN.*block \(2, 2\)"),
        ({"gradient": lambda Y: lambda V: V[:3]}, "takes shape"),
        ({"gradient": lambda Y: lambda V: V * np.inf}, "NaN.*block 0"),
        ({"gradient": lambda Y: aslinearoperator(np.tri(6))}, "not symmetric"),
        ({"hessian": lambda Y, V: V[:, :2]}, "cost.hessian returned"),
        ({"gradient": None}, "no method gradient"),
        ({"convex": "yes"}, "True or False"),
        ({"unit": -1.0, "convex": True}, "no bound would hold"),
    ],
)
def test_a_faulty_cost_is_named(changes, words):
    with pytest.raises(gs.InputError, match=words):
        gs.solve(gs.Problem.from_cost(distance_to(A6, **changes), 3, 2))


@pytest.mark.parametrize(("nodes", "d"), [(-1, 1), ([1, 1], 1), (2.5, 1), (3, 0), (3, [1, 2, 3])])
def test_bad_sizes_are_refused(nodes, d):
    with pytest.raises(gs.InputError):
        gs.Problem.from_cost(distance_to(A6), nodes, d)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_check_of_derivatives(unit):
    def check(**changes):
        return gs.check_derivatives(gs.Problem.from_cost(distance_to(A6, unit, **changes), 3, 2))

    assert max(check()) < 1e-7 and check(hessian=None).hessian is None
    with pytest.raises(gs.InputError, match="cost.gradient disagrees"):
        check(gradient=lambda Y: 1.01 * unit * (Y @ Y.T - A6))
    with pytest.raises(gs.InputError, match="cost.hessian disagrees"):
        check(hessian=lambda Y, V: unit * V @ Y.T)


@pytest.mark.parametrize("p", [4, 5])  # through the kernels, and through NumPy
def test_the_pseudo_huber_cost_against_its_formula_and_differences(p):
    _, (i, j, H, w) = scene("O", 7, 3, seed=4, noise=0.3)
    cost = Loss(Measurements.from_arrays(i, j, H, w), 0.1).problem().build_cost()
    rng = np.random.default_rng(5)
    Y = manifold.as_factor(rng.standard_normal((21, p)), 3)
    V, point = manifold.project(Y, rng.standard_normal(Y.shape), 3), cost.at(Y)
    y = Y.reshape(7, 3, p)
    r = np.linalg.norm(H @ y[j] - y[i], axis=(1, 2))
    assert cost.unit * point.value == pytest.approx(w @ (np.hypot(r, 0.1) - 0.1))
    ahead, behind = (cost.at(manifold.retract(Y, t * V, 3)) for t in (1e-5, -1e-5))
    assert (ahead.value - behind.value) / 2e-5 == pytest.approx(2 * np.vdot(point.gradient, V))
    change = manifold.project(Y, (ahead.gradient - behind.gradient) / 2e-5, 3)
    assert np.allclose(point.hessian(V), change, atol=1e-7)
