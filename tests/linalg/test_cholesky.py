import sys
from contextlib import closing

import networkx as nx
import numpy as np
import pytest

from graphsync.linalg.blockcsr import incidence
from graphsync.linalg.cholesky import analysis as supernodes
from graphsync.linalg.cholesky import numeric as sparse_factor
from graphsync.linalg.cholesky import ordering
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.runtime.threads import ThreadPool

M = 60
# The longest row, in blocks, that stays out of the panels.
FORMS = {"dense": None, "panels": 0, "mixed": 4, "rows": M}


@pytest.fixture(autouse=True)
def small_panels(monkeypatch):
    """Small matrices then have split supernodes, several slices, and work for each thread."""
    monkeypatch.setattr(supernodes, "PANEL_ROWS", 20)
    monkeypatch.setattr(sparse_factor, "SLICE_SECONDS", 1e-6)
    for name in "THREAD_SECONDS", "SPLIT_ENTRIES", "THREAD_ENTRIES":
        monkeypatch.setattr(sparse_factor, name, 1e-9)


def system(b, form, lowest, seed, spread=0, **options):
    """(dense A, its factor) for a random pattern with repeats and loops.

    A has that least eigenvalue before its rows and columns are scaled by up to 2^±spread.
    """
    rng = np.random.default_rng(seed)
    (source, target), blocks = rng.integers(M, size=(2, 130)), rng.normal(size=(130, b, b))
    blocks = blocks.astype(np.float32).astype(float)  # so that repeats add up exactly
    A = np.zeros((M, b, M, b))
    for i, j, block in zip(source, target, blocks):
        if i != j:
            A[i, :, j] += block
            A[j, :, i] += block.T
    A = A.reshape(M * b, -1)
    shift = lowest - np.linalg.eigvalsh(A)[0]
    scale = 2.0 ** rng.integers(-spread, spread + 1, (M, b))
    blocks *= scale[source, :, None] * scale[target, None]
    pattern = incidence(M, source, target)
    analysis = ordering.analyse(pattern, 1, dense=form == "dense")
    if form != "dense":
        tree = supernodes.elimination_tree(pattern, analysis.order)
        analysis = supernodes.analysis_of(pattern, tree, b, FORMS[form])
    factor = Cholesky(analysis, shift * scale[:, None] ** 2 * np.eye(b), blocks, **options)
    return (A + shift * np.eye(M * b)) * np.outer(scale, scale), factor


@pytest.mark.parametrize("b", [1, 3, 6])
@pytest.mark.parametrize("form", FORMS)
def test_solves_and_tells_definite_from_not(b, form):
    assert system(b, form, 1e-9, 0)[1].definite
    A, factor = system(b, form, 1.0, 1)
    for p in 1, 4, 9:
        Z = np.random.default_rng(2).normal(size=(M * b, p))
        assert np.allclose(A @ factor.solve(Z.copy()), Z)
    assert 1 < factor.inverse_form(Z) / np.vdot(Z, np.linalg.solve(A, Z)) < 1 + 1e-9
    for seed, lowest in enumerate([-1e-9, -0.1, -2.0]):
        A, factor = system(b, form, lowest, seed)
        assert not factor.definite
        z = factor.negative_direction().ravel()
        assert z @ A @ z < 0


def dense_factor(factor):
    """U, with its rows by step and its columns by node."""
    starts, nodes, blocks, pivots = factor.block_rows()
    steps, b = np.arange(len(pivots)), factor.b
    U = np.zeros((len(steps), b, len(steps), b))
    U[np.repeat(steps, np.diff(starts)), :, nodes] = blocks
    U[steps, :, factor.analysis.order] = np.linalg.inv(pivots)
    return U.reshape(len(steps) * b, -1)


def exact_error(A, factor):
    """(A − UᵀU computed in whole numbers, |U|ᵀ|U|), in the order of A."""
    U, bits = dense_factor(factor), 300
    whole = np.frompyfunc(int, 1, 1)
    assert np.array_equal(np.ldexp(U, bits), np.round(np.ldexp(U, bits)))
    error = whole(np.ldexp(A, 2 * bits))
    for row in U:
        used = np.flatnonzero(row)
        entries = whole(np.ldexp(row[used], bits))
        error[np.ix_(used, used)] -= np.outer(entries, entries)
    return np.ldexp(error.astype(float), -2 * bits), abs(U).T @ abs(U)


@pytest.mark.parametrize("b", [1, 3])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("spread", [0, 20])
def test_the_rounding_bounds_hold_in_exact_arithmetic(b, form, spread):
    A, factor = system(b, form, 1e-9, 3, spread)
    error, gram = exact_error(A, factor)
    assert error.any()
    c, w = factor.rounding_by_row(), A.diagonal() ** -0.5
    assert (abs(error) @ w / w <= c).all()
    assert np.linalg.eigvalsh((error + np.diag(c)) * np.outer(w, w))[0] > 0
    # One sample is far from the worst case, so the bounds are also held to their formula.
    roundings = c / (gram @ w / w) * 2.0**53
    assert np.min(roundings) >= 6 and np.max(roundings) <= 1.02 * M * b + 40


@pytest.mark.parametrize("short", [0, 300])
def test_the_rounding_bounds_cover_errors_that_all_lean_one_way(short):
    """Each leaf of a star takes just under half an ulp from the hub's pivot, which is all lost."""
    leaves = np.arange(1, 300)
    pattern = incidence(300, leaves, 0 * leaves)
    tree = supernodes.elimination_tree(pattern, np.roll(np.arange(300, dtype=np.uint32), -1))
    diagonal, entry = np.r_[1 + 2.0**-20, np.ones(299)], 0.99 * 2.0**-26.5
    analysis = supernodes.analysis_of(pattern, tree, 1, short)
    factor = Cholesky(analysis, diagonal.reshape(-1, 1, 1), np.full((299, 1, 1), entry))
    A = np.diag(diagonal)
    A[0, 1:] = A[1:, 0] = entry
    lost = -exact_error(A, factor)[0][0, 0]
    assert lost < factor.rounding_by_row()[0] < 1.2 * lost


@pytest.mark.parametrize("form", ["panels", "mixed"])
@pytest.mark.parametrize("threads", [2, 5])
def test_threads_give_the_same_factor(form, threads):
    with closing(ThreadPool(threads)) as pool:
        (A, alone), (_, factor) = system(3, form, 1.0, 1), system(3, form, 1.0, 1, pool=pool)
        assert all(
            len(units.rows) + len(units.panels)
            for units in factor.analysis.schedule(threads).subtrees
        )
        assert np.array_equal(dense_factor(alone), dense_factor(factor))
        assert np.allclose(alone.rounding_by_row(), factor.rounding_by_row(), atol=0)
        Z = np.random.default_rng(2).normal(size=(len(A), 4))
        assert np.allclose(A @ factor.solve(Z.copy()), Z)
        assert np.isclose(factor.inverse_form(Z), np.vdot(Z, np.linalg.solve(A, Z)))
        for lowest in -1e-9, -3.0:
            A, factor = system(3, form, lowest, 1, pool=pool)
            z = factor.negative_direction().ravel()
            assert z @ A @ z < 0


def test_a_single_factor_solves_roughly_and_proves_nothing():
    A, factor = system(3, "mixed", 1.0, 1, single=True)
    Z = np.random.default_rng(2).normal(size=(len(A), 4))
    assert 1e-9 < abs(A @ factor.solve(Z.copy()) - Z).max() < 1e-4
    with pytest.raises(AssertionError):
        factor.inverse_form(Z)
    exact = system(3, "mixed", 1.0, 1)[1].rounding_by_row()
    assert np.allclose(factor.rounding_by_row(), exact, rtol=0.3, atol=0)


@pytest.mark.parametrize("form", ["mixed", "rows"])
def test_a_stopped_factor_is_neither_definite_nor_failed(form):
    _, factor = system(3, form, 1.0, 1, stop=lambda: True)
    assert not factor.definite and factor.failure is None


def fill(G, order):
    """The entries under the diagonal of a dense Cholesky factor, by symbolic elimination."""
    A = nx.to_numpy_array(G, nodelist=order.tolist()) > 0
    for k in range(len(A)):
        A[k + 1 :, k + 1 :] |= np.outer(A[k + 1 :, k], A[k + 1 :, k])
    return np.tril(A, -1).sum(axis=0)


GRAPHS = {
    "grid": nx.convert_node_labels_to_integers(nx.grid_2d_graph(15, 15)),
    "random": nx.gnm_random_graph(200, 500, seed=0),
    "tree": nx.balanced_tree(3, 4),
    "wheel": nx.wheel_graph(300),
    "cliques": nx.caveman_graph(10, 8),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_orderings_are_permutations_with_the_fill_they_claim(name):
    G = GRAPHS[name]
    pattern = incidence(len(G), *np.array(G.edges).T)
    order, counts = ordering.by_degree(pattern, 1.0, np.inf)
    assert sorted(order) == list(range(len(G)))
    assert (fill(G, order) <= counts).all()
    assert np.array_equal(supernodes.elimination_tree(pattern, order).counts, fill(G, order))
    pytest.importorskip("pymetis")
    dissected = fill(G, ordering.by_dissection(pattern)).sum()
    assert dissected / 1.6 <= fill(G, order).sum() <= 1.15 * dissected


def test_a_large_grid_is_ordered_without_metis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setattr(ordering, "DISSECTION_SECONDS", 0)
    node = np.arange(10_000).reshape(100, 100)
    source, target = (
        np.r_[node[1:].flat, node[:, 1:].flat],
        np.r_[node[:-1].flat, node[:, :-1].flat],
    )
    analysis = ordering.analyse(incidence(node.size, source, target), 3)
    assert sorted(analysis.order) == list(node.flat)
    assert analysis.blocks < 0.4 * 100**3  # the band of the natural order has 100³


def test_a_factor_that_takes_too_long_is_refused():
    source, target = np.random.default_rng(0).integers(20_000, size=(2, 100_000))
    assert ordering.analyse(incidence(20_000, source, target), 1, seconds=0.1, dense=True) is None
