"""Diagonal blocks, mixed sizes, complex and full matrices, judged against the cost as given."""

import numpy as np
import pytest
import scipy.sparse as sp
from sync_scenes import adjoint, as_digraph, assert_certified, scene, squared_cost

import graphsync as gs


def gaussian(rng, n, is_complex):
    A = rng.standard_normal((n, n))
    return A + 1j * rng.standard_normal((n, n)) if is_complex else A


def definite(rng, n, is_complex):
    A = gaussian(rng, n, is_complex)
    return (A @ adjoint(A) + 0.1 * np.eye(n)) * 10 ** rng.uniform(-1, 1)


@pytest.mark.parametrize("method", ["auto", "rtr"])
@pytest.mark.parametrize("blocks", [None, "real", "complex"])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("sizes", [[1] * 9, [2] * 5, [1, 3, 2, 1, 3]])
def test_the_dual_proves_the_bound_for_the_users_cost(sizes, is_complex, blocks, method):
    rng = np.random.default_rng(len(sizes))
    C = gaussian(rng, sum(sizes), is_complex)
    C, maximize = C + adjoint(C), method == "rtr"
    B = [definite(rng, k, blocks == "complex") if blocks else np.eye(k) for k in sizes]
    problem = gs.Problem.from_matrix(C, sizes, maximize, B if blocks else None)
    solution = gs.solve(problem, method=method)
    assert_certified(C, B, solution, maximize)
    assert_certified(C, B, gs.solve(problem, init=solution), maximize)
    assert gs.verify(problem, solution.factor).optimal


def test_sparse_mixed_blocks_whose_sizes_come_from_the_diagonal():
    rng = np.random.default_rng(1)
    B = [definite(rng, k, False) for k in rng.integers(1, 4, 40)]
    C = sp.random_array((sum(map(len, B)),) * 2, density=0.03, random_state=rng)
    assert_certified((C + C.T).toarray(), B, gs.solve(gs.Problem.from_matrix(C + C.T, diagonal=B)))


def test_one_block_is_its_own_answer():
    rng = np.random.default_rng(2)
    B, C = definite(rng, 3, False), definite(rng, 3, False)
    solution = gs.solve(gs.Problem.from_matrix(C, 3, diagonal=[B]))
    assert solution.value == pytest.approx(np.vdot(B, C))
    assert_certified(C, [B], solution)


@pytest.mark.parametrize(("group", "d"), [("O", 3), ("phase", 1)])
def test_a_networkx_graph_maximises_the_agreement(group, d):
    _, edges = scene(group, 10, d, seed=3, noise=0.4)
    solution = gs.solve(gs.Problem.from_networkx(as_digraph(edges)))
    assert_certified(-squared_cost(edges, 10)[0] / 2, [np.eye(d)] * 10, solution, maximize=True)


@pytest.mark.parametrize("form", ["plain", "fortran", "rounded", "strided"])
def test_the_papers_orthogonal_synchronization_from_a_full_matrix(form):
    m = 100
    _, (i, j, H, _) = scene("O", m, 3, seed=4, noise=0.3)
    C = (squared_cost((i, j, H, np.ones(len(i))), m)[0] - np.eye(3 * m)) / (3 * m * m)
    given = {
        "plain": C,
        "fortran": np.asfortranarray(C),
        "rounded": C * (1 + 1e-15 * np.tri(3 * m)),
        "strided": np.repeat(C, 2, axis=1)[:, ::2],
    }[form]
    solution = gs.solve(gs.Problem.from_matrix(given, 3))
    assert solution.rank == 3
    assert_certified(C, [np.eye(3)] * m, solution)


@pytest.mark.parametrize(("entry", "words"), [(2.0, "not symmetric"), (np.nan, "row 250")])
def test_a_fault_in_a_full_matrix_is_found(entry, words):
    C = np.ones((300, 300))
    C[250, 7] = entry
    with pytest.raises(gs.InputError, match=words):
        gs.Problem.from_matrix(C, 3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"block_size": [2, 3]}, "add up to 5"),
        ({"block_size": 3}, "do not fill"),
        ({"block_size": 0}, "out of range"),
        ({"block_size": [2, [1, 1]]}, "out of range"),
        ({"block_size": 2, "diagonal": [np.eye(2), [[1, 2], [2, 1]]]}, "block 1 is not positive"),
        ({"block_size": 2, "diagonal": [np.ones((2, 2)), np.eye(2)]}, "block 0 is not positive"),
        ({"block_size": 2, "diagonal": [np.eye(2), [[2, 1], [0, 2]]]}, "block 1 is not symmetric"),
        ({"block_size": 2, "diagonal": [np.eye(2), np.eye(3)]}, "block 1 has shape"),
        ({"block_size": 2, "diagonal": [np.eye(2), [[1], [0, 1]]]}, "block 1 is not a matrix"),
        ({"block_size": 2, "diagonal": [np.eye(2)]}, "each of the 2 blocks"),
        ({"diagonal": [1, 2, np.nan, 1]}, "block 2 has an entry that is not finite"),
        ({"diagonal": 2.0}, "not a list"),
    ],
)
def test_bad_blocks_are_named(arguments, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Problem.from_matrix(np.ones((4, 4)), **arguments)


def test_frames_are_matched_by_their_labels():
    pd = pytest.importorskip("pandas")
    C = np.random.default_rng(0).normal(size=(4, 4))
    frame = pd.DataFrame(C + C.T, index=list("abcd"), columns=list("abcd"))
    problem = gs.Problem.from_matrix(frame.iloc[::-1])
    solution = gs.solve(problem)
    assert solution.nodes == list("abcd")
    assert solution.value == pytest.approx(
        gs.solve(gs.Problem.from_matrix(C + C.T)).value, rel=1e-5
    )

    factor = pd.DataFrame(solution.factor, index=list("abcd")).loc[list("bcad")]
    assert gs.verify(problem, factor).value == pytest.approx(solution.value)
    assert gs.solve(problem, init=factor, time_limit=0).value == pytest.approx(solution.value)
    with pytest.raises(gs.InputError, match="leaves out node 'a'"):
        gs.verify(problem, factor.rename({"a": "z"}))
