"""Models with penalties, against the optima of the constrained problems that they stand for."""

import itertools
import math

import numpy as np
import penalty_models
import pytest
import scipy.sparse as sp
from cut_scenes import WEIGHTS, best_cut, graph, weight
from gallery import random_graph, spin_glass

from graphsync.problems.cuts import search_cut
from graphsync.problems.cuts.search.chains import ChainAnnealer
from graphsync.problems.cuts.search.replica_graph import relative_loss
from graphsync.problems.cuts.search.search import PENALTIES_BELOW, polished
from graphsync.runtime.run import open_run


def links_of(Q):
    """The graph whose cuts weigh −xᵀQx, where x marks the nodes cut from the last one."""
    pairs = np.triu(Q, 1) + np.triu(Q, 1).T
    anchor = -np.diag(Q) - pairs.sum(axis=1) / 2
    return sp.csr_array(np.block([[pairs / 2, anchor[:, None]], [anchor, 0]]))


def cost_found(model, **options):
    Q, constant = model
    with open_run(**{"threads": 1, **options}) as run:
        side = search_cut(links_of(Q), None, 1, math.inf, run)
    x = (side != side[-1])[:-1]
    return x @ Q @ x + constant


@pytest.mark.parametrize("seed", range(3))
def test_a_knapsack_is_filled_as_well_as_by_dynamic_programming(seed):
    weights, values = np.random.default_rng(seed).integers(10, 100, (2, 20))
    best = np.zeros(weights.sum() // 2 + 1)
    for w, v in zip(weights, values):
        best[w:] = np.maximum(best[w:], best[:-w] + v)
    assert cost_found(penalty_models.knapsack(20, seed)) == -best[-1]


@pytest.mark.parametrize("threads", [1, 2])
def test_the_shortest_tour_is_found(threads):
    D = penalty_models.distances(9, np.random.default_rng(threads))
    tours = np.array([(0, *rest, 0) for rest in itertools.permutations(range(1, 9))])
    shortest = D[tours[:, :-1], tours[:, 1:]].sum(axis=1).min()
    assert cost_found(penalty_models.tour(9, threads), threads=threads) == shortest


def test_a_planted_market_split_is_found():
    assert cost_found(penalty_models.market_split(18, 0)) == 0


def test_penalties_are_told_from_ordinary_weights():
    def has_penalties(A):
        start = np.random.default_rng(0).random(A.shape[0]) < 0.5
        return relative_loss(A, polished(A, start)) < PENALTIES_BELOW

    for model in penalty_models.tour(8, 0), penalty_models.colouring(50, 0):
        assert has_penalties(links_of(model[0]))
    for A in random_graph(500, 3000, 0), spin_glass(20, 0):
        assert not has_penalties(sp.csr_array(A))


@pytest.mark.parametrize("kind", WEIGHTS)
def test_chains_keep_exact_count_of_their_cuts(kind):
    A = graph(kind, 12, 0.5, 0)
    annealer = ChainAnnealer(sp.csr_array(A), np.zeros(12), np.random.default_rng(0), lambda: 1.0)
    integers = annealer.matrix.toarray()
    for _ in annealer.anneal(300_000, 50):
        assert np.array_equal(annealer.fields, integers @ annealer.spins)
        assert annealer.current_weight() == weight(integers, annealer.spins < 0)
        assert annealer.best_weight() == weight(integers, annealer.best_spins < 0)
    best = float(best_cut(A)[0])
    found = float(weight(A, annealer.best_spins < 0))
    assert found == pytest.approx(best, abs=1e-16 * np.abs(A).sum())
