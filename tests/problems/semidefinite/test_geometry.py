"""Ranks, faces and uniqueness, against the paper's theorems."""

from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import block_diag
from sync_scenes import adjoint, random_elements, scene, squared_cost

import graphsync as gs
from graphsync import geometry
from graphsync.sdp.escape import make_room


def random_factor(sizes, p, rng, is_complex=False):
    def rows(d):
        Z = rng.standard_normal((p, d)) + (1j * rng.standard_normal((p, d)) if is_complex else 0)
        return np.linalg.qr(Z)[0].T

    return np.vstack([rows(d) for d in sizes])


def test_rank_bounds_by_counting():
    for m in range(1, 40):
        for d in range(1, 5):
            n, bounds = m * d, geometry.rank_bounds(m, d)
            extreme = max(p for p in range(n + 1) if p * (p + 1) <= m * d * (d + 1))
            concave = min(p for p in range(n + 1) if p * (d + 3) > (d + 1) * n)
            assert bounds == (extreme, min(extreme + 1, n), concave)


@pytest.mark.parametrize("p", [1, 3, 4, 5, 7])
def test_a_random_face_has_the_least_dimension(p):
    rng = np.random.default_rng(p)
    assert geometry.face_dimension(random_factor([1] * 9, p, rng)) == max(p * (p + 1) // 2 - 9, 0)
    assert geometry.face_dimension(random_factor([1] * 9, p, rng, True)) == max(p * p - 9, 0)


def test_faces_of_known_dimension():
    assert geometry.face_dimension(np.eye(6), [1, 2, 3]) == 21 - 1 - 3 - 6
    Y = np.vstack([np.eye(6), *[np.eye(2, 6)] * 4])  # attains the bound of thm:dimFbounds
    assert geometry.face_dimension(Y, 2) == 21 - 6 * 3 // 2
    rotations = random_elements("O", 5, 3, np.random.default_rng(0)).reshape(15, 3)
    assert geometry.face_dimension(np.hstack([rotations, rotations]), 3) == 0


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("sizes", [[1] * 12, [2] * 5, [1, 2, 3, 1, 2]])
def test_reduction_keeps_the_constraints_and_never_raises_a_linear_cost(sizes, is_complex):
    rng, n = np.random.default_rng(1), sum(sizes)
    roots = [np.eye(d) + np.tril(rng.random((d, d))) for d in sizes]
    Y, blocks = (
        block_diag(*roots) @ random_factor(sizes, n, rng, is_complex),
        [R @ R.T for R in roots],
    )
    C = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if is_complex else 0)
    C += adjoint(C)
    Z = geometry.reduce_rank(gs.Problem.from_matrix(C, sizes, diagonal=blocks), Y)
    fixed = block_diag(*[np.ones((d, d)) for d in sizes])
    assert np.allclose(Z @ adjoint(Z) * fixed, block_diag(*blocks), atol=1e-10)
    assert np.vdot(Z, C @ Z).real <= np.vdot(Y, C @ Y).real
    assert Z.shape[1] * (Z.shape[1] + 1) <= sum(d * (d + 1) for d in sizes)
    assert geometry.face_dimension(Z, sizes) == 0


def cut_problem(G):
    return gs.Problem.from_matrix(nx.laplacian_matrix(G) / 4, maximize=True)


def test_reduction_takes_an_optimum_to_an_optimum_of_lower_rank():
    problem = cut_problem(nx.complete_graph(10))  # every X with X·1 = 0 is optimal
    centre = np.linalg.svd(np.eye(10) - 0.1)[0][:, :9] / np.sqrt(0.9)
    solution = gs.solve(problem, init=centre)
    assert solution.rank == 9
    for answer in centre, solution:
        Z = geometry.reduce_rank(problem, answer)
        assert Z.shape[1] <= geometry.rank_bounds(10).extreme
        assert np.allclose((Z**2).sum(axis=1), 1) and np.abs(Z.sum(axis=0)).max() < 1e-6


def test_reduction_leaves_the_optimum_of_a_strictly_convex_cost():
    cost = SimpleNamespace(
        value=lambda Y: ((Y @ Y.T) ** 2).sum(), gradient=lambda Y: 2 * Y @ Y.T, convex=True
    )
    assert geometry.reduce_rank(gs.Problem.from_cost(cost, 5), np.eye(5)).shape == (5, 5)


def test_the_staircase_frees_a_column_inside_a_face():
    cost = cut_problem(nx.petersen_graph()).build_cost()
    Y = random_factor([1] * 10, 8, np.random.default_rng(2)).copy()
    Z, spare = make_room(cost, Y, 8)
    assert spare == 1 and np.abs(Z[:, 0]).max() < 1e-7 and np.allclose((Z**2).sum(axis=1), 1)
    assert cost.at(Z).value <= cost.at(Y).value


def synchronization(group, d, copies=1):
    C = squared_cost(scene(group, 8, d, seed=3, noise=0.2)[1], 8)[0]
    return gs.Problem.from_matrix(block_diag(*[C] * copies), d)


def mixed():
    A = np.random.default_rng(4).standard_normal((9, 9))
    return gs.Problem.from_matrix(A + A.T, diagonal=[k * np.eye(k) + 1 for k in (1, 3, 2, 3)])


@pytest.mark.parametrize(
    ("build", "unique"),
    [
        (lambda: synchronization("O", 3), True),
        (lambda: synchronization("phase", 1), True),
        (lambda: cut_problem(nx.cycle_graph(5)), True),
        (lambda: cut_problem(nx.cycle_graph(200)), True),
        (mixed, True),
        (lambda: synchronization("O", 3, copies=2), False),
        (lambda: synchronization("phase", 1, copies=2), False),
        (lambda: cut_problem(nx.complete_graph(6)), False),
        (lambda: gs.Problem.from_matrix(np.zeros((4, 4))), False),
    ],
)
def test_uniqueness(build, unique):
    problem = build()
    assert geometry.is_unique(problem, gs.solve(problem)) is unique


def test_a_point_that_is_not_optimal_is_not_the_unique_optimum():
    problem = cut_problem(nx.cycle_graph(6))
    assert geometry.is_unique(problem, np.array([1, -1] * 3))
    assert not geometry.is_unique(problem, np.ones(6))
    assert not geometry.is_unique(problem, random_factor([1] * 6, 2, np.random.default_rng(5)))


@pytest.mark.parametrize(
    ("group", "d", "q"), [("O", 3, 3), ("O", 3, 4), ("sign", 1, 1), ("phase", 1, 1)]
)
def test_rounding_to_a_rank(group, d, q):
    C = squared_cost(scene(group, 20, d, seed=6, wrong=1.0)[1], 20)[0]
    problem = gs.Problem.from_matrix(C, d)
    solution = gs.solve(problem)
    rounded = geometry.round_to_rank(problem, solution, q)
    Y = rounded.factor.reshape(20, d, q)
    assert solution.rank > q and rounded.status == "rank_limit"
    assert np.allclose(Y @ adjoint(Y), np.eye(d))
    assert rounded.value == pytest.approx(np.vdot(rounded.factor, C @ rounded.factor).real)
    assert rounded.bound == solution.bound < rounded.value < 0.6 * solution.bound
    pull = (C @ rounded.factor).reshape(Y.shape)
    blocks = pull @ adjoint(Y)
    assert np.abs(pull - (blocks + adjoint(blocks)) / 2 @ Y).max() < 0.01 * np.abs(pull).max()


def test_bad_input_is_refused():
    problem = cut_problem(nx.cycle_graph(4))
    with pytest.raises(gs.InputError, match="node 2"):
        geometry.reduce_rank(problem, np.array([1, 1, 2, 1]))
    with pytest.raises(gs.InputError, match="q=0"):
        geometry.round_to_rank(problem, gs.solve(problem), 0)
    with pytest.raises(gs.InputError, match="do not fill"):
        geometry.face_dimension(np.eye(4), 3)
