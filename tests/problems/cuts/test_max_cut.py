"""max_cut against brute force, networkx and published cuts."""

import csv
import dataclasses
import pickle

import judges
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import graphsync as gs


def weighted(G, draw, seed=0):
    rng = np.random.default_rng(seed)
    nx.set_edge_attributes(G, {edge: float(draw(rng)) for edge in G.edges}, "weight")
    return G


def brute_force(G):
    A = nx.to_numpy_array(G)
    sides = np.arange(2 ** len(A))[:, None] >> np.arange(len(A)) & 1
    return ((sides @ A) * (1 - sides)).sum(axis=1).max()


def check(G, cut):
    left, right = cut.partition
    assert left | right == set(G) and not left & right
    assert [int(node in right) for node in cut.nodes] == cut.labels.tolist()
    assert cut.value == pytest.approx(nx.cut_size(G, left, right, "weight"), rel=1e-12)
    assert cut.value <= cut.bound


def best_flip(A, labels):
    spins = 1.0 - 2 * labels
    return (spins * (A @ spins)).max()


@pytest.mark.parametrize(
    ("G", "value"),
    [
        (nx.complete_graph(4), 4),
        (nx.cycle_graph(5), 4),
        (nx.petersen_graph(), 12),
        (nx.path_graph(20), 19),
        (nx.grid_2d_graph(5, 6), 49),
        (nx.empty_graph(0), 0),
        (nx.empty_graph(1), 0),
        (nx.empty_graph(4), 0),
        (nx.disjoint_union_all([nx.cycle_graph(5), nx.empty_graph(2), nx.path_graph(3)]), 6),
        (nx.Graph([("a", "a"), ("a", "b")]), 1),
        (nx.MultiGraph([(0, 1), (0, 1), (1, 2), (2, 0)]), 3),
        (weighted(nx.petersen_graph(), lambda rng: -rng.random()), 0),
        (weighted(nx.path_graph(3), lambda rng: 0), 0),
    ],
)
def test_small_graphs_are_proven_optimal(G, value):
    cut = gs.max_cut(G)
    check(G, cut)
    assert (cut.value, cut.optimal) == (value, True)


@pytest.mark.parametrize("seed", range(12))
def test_the_cut_is_the_best_and_the_bound_lies_above_it(seed, without_elimination):
    draws = (lambda r: r.normal()), (lambda r: r.integers(-3, 9)), (lambda r: r.lognormal(0, 4))
    G = weighted(nx.gnp_random_graph(13, 0.4, seed), draws[seed % 3], seed)
    cut, best = gs.max_cut(G, seed=seed), brute_force(G)
    check(G, cut)
    assert cut.value == pytest.approx(best, rel=1e-6)
    assert cut.relaxation.bound >= best * (1 - 1e-14)


def test_only_whole_weights_are_proven_to_the_next_whole_number(without_elimination):
    cut = gs.max_cut(weighted(nx.complete_graph(5), lambda rng: 1 + rng.random() / 100))
    assert cut.bound < cut.value + 1 and not cut.optimal


def test_a_loose_tolerance_proves_nothing():
    cut = gs.max_cut(nx.gnp_random_graph(60, 0.5, 0), tol=0.3)
    assert cut.gap < 0.3 and not cut.optimal


@pytest.mark.parametrize("draw", [lambda rng: rng.choice([-2, 3]), lambda rng: rng.normal()])
def test_scaling_the_weights_changes_only_the_units(draw):
    A = nx.to_scipy_sparse_array(weighted(nx.gnm_random_graph(200, 800, 0), draw))
    cut = gs.max_cut(A)
    for scale in 1e-9, 1e9:
        scaled = gs.max_cut(scale * A)
        assert np.array_equal(scaled.labels, cut.labels)
        assert scaled.bound == pytest.approx(scale * cut.bound, rel=2e-6)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_seed_repeats_and_the_input_is_kept(threads):
    A = nx.to_scipy_sparse_array(nx.gnm_random_graph(1200, 4000, 0), dtype=float)
    A = (A + sp.eye_array(1200)).tocsr()
    before = A.copy()
    cuts = [gs.max_cut(A, 0.1, seed=seed, threads=threads, tol=1e-2) for seed in (3, 3, 4)]
    assert np.array_equal(cuts[0].labels, cuts[1].labels)
    assert not np.array_equal(cuts[0].labels, cuts[2].labels)
    assert (before != A).nnz == 0


def test_weights_too_light_for_the_lanes_still_end_flip_optimal():
    G = nx.gnm_random_graph(100, 400, 0)
    G.add_edge("a", "b", weight=1e13)
    cut = gs.max_cut(G)
    check(G, cut)
    assert best_flip(nx.to_scipy_sparse_array(G), cut.labels) <= 0


@pytest.mark.parametrize("stage", [None, "sweeps", "annealing"])
def test_a_run_cut_short_has_a_cut_and_a_valid_bound(stage):
    def interrupt(step):
        if step.stage == stage:
            raise KeyboardInterrupt

    G = nx.gnm_random_graph(200, 900, 0)
    cut = gs.max_cut(G, 1e6, progress=interrupt, time_limit=None if stage else 0)
    check(G, cut)
    assert cut.relaxation.status == ("interrupted" if stage else "time_limit")
    assert cut.bound >= gs.max_cut(G).relaxation.value and not cut.optimal
    assert best_flip(nx.to_scipy_sparse_array(G), cut.labels) <= 0


def test_the_search_ends_when_the_cut_meets_the_bound(without_elimination):
    assert gs.max_cut(nx.petersen_graph(), effort=1e9).optimal


def test_a_long_signed_path_is_cut_without_a_fault(without_elimination):
    weights = np.random.default_rng(0).choice([-1.0, 1.0], 20_000)
    cut = gs.max_cut(sp.diags_array([weights, weights], offsets=[1, -1]), tol=1e-2)
    assert (cut.value, cut.optimal) == (np.sum(weights > 0), True)


def test_the_result_is_frozen_and_picklable():
    cut = gs.max_cut(nx.petersen_graph())
    assert pickle.loads(pickle.dumps(cut)).partition == cut.partition
    assert len(repr(cut)) < 100
    assert {type(number) for number in (cut.value, cut.bound, cut.gap, cut.seconds)} == {float}
    assert type(cut.optimal) is bool
    with pytest.raises(dataclasses.FrozenInstanceError):
        cut.value = 13


@pytest.mark.parametrize("effort", [0, -1, float("nan"), float("inf"), "high", True])
def test_a_bad_effort_is_refused(effort):
    with pytest.raises(gs.InputError, match="effort"):
        gs.max_cut(nx.path_graph(3), effort)


def test_weights_whose_sum_overflows_are_refused():
    with pytest.raises(gs.InputError, match="Scale them down"):
        gs.max_cut(weighted(nx.path_graph(5), lambda rng: 1e308))


def test_reference_files(data):
    with open(data / "maxcut" / "reference.csv") as file:
        rows = list(csv.DictReader(file))
    shares = []
    for row in rows:
        A = judges.read_gset(data / "maxcut" / row["file"])
        if A.shape[0] > 1000:
            continue
        cut = gs.max_cut(A, 10 if A.shape[0] <= 100 else 1, threads=1)
        assert cut.value == judges.cut_value(A, cut.labels)
        assert cut.relaxation.bound >= float(row["relaxation"]) * (1 - 1e-9)
        assert A.shape[0] > 100 or cut.value == float(row["best_cut"])
        shares.append(cut.value / float(row["best_cut"]))
    assert np.mean(shares) >= 0.998
