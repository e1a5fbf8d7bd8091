"""Penalties and weights of any size, against brute force in exact arithmetic."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cut_scenes import WEIGHTS, best_cut, graph, slack, weight

import graphsync as gs
from graphsync.problems.cuts import reductions, search_cut
from graphsync.problems.cuts.exact.biconnected import biconnected_parts
from graphsync.problems.cuts.objective import Objective, as_rows
from graphsync.problems.cuts.reductions import Reduction
from graphsync.runtime.run import open_run

UNEQUAL = "together", "apart", "both", "wide", "wide negative"


def reduced(A):
    """(the reduction, the sizes of its parts), after checking that solving the rest solves A."""
    scaled = Objective.of(as_rows(sp.csr_array(A))).scaled
    with open_run(threads=1) as run:
        reduction = Reduction(scaled.graph, run)
    left = reduction.graph
    sides = np.arange(2**left.n)[:, None] >> np.arange(left.n) & 1 > 0
    side = max(sides, key=left.weight)
    claimed = scaled.unit * (reduction.offset + reduction.unit * left.weight(side)) + scaled.excess
    best = best_cut(A)[0]
    assert (
        best - slack(A) <= weight(A, reduction.lifted(side)) <= best <= claimed <= best + slack(A)
    )
    return reduction, [len(nodes) for nodes in biconnected_parts(left)[1]] if left.n else []


@pytest.fixture
def narrow_fringe(monkeypatch):
    """Only nodes of degree up to 3 are eliminated, so that small graphs leave something."""
    monkeypatch.setattr(reductions, "FRINGE_WIDTH", 3)


@pytest.mark.parametrize("kind", ["signed", "fractional"])
@pytest.mark.parametrize("shared", [1, 2, 3])
def test_a_piece_that_touches_the_rest_in_three_nodes_becomes_edges(kind, shared, monkeypatch):
    monkeypatch.setattr(reductions, "FRINGE_WIDTH", 6)
    A = np.zeros((16 - shared, 16 - shared))
    A[:9, :9] = 5 + graph(kind, 9, 1, 0) / 4 - 5 * np.eye(9)
    A[-7:, -7:] += graph(kind, 7, 1, 1) / 4
    assert reduced(A)[1] == [9]


@pytest.mark.parametrize("kind", WEIGHTS)
def test_reductions_keep_the_best_cut(kind, narrow_fringe):
    for seed in range(10):
        reduced(graph(kind, 11, 0.2 + 0.06 * seed, seed))


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize(
    "G", [nx.random_labeled_tree(9, seed=0), nx.cycle_graph(9), nx.wheel_graph(9)]
)
def test_nodes_of_degree_up_to_three_go(G, kind, narrow_fringe):
    assert reduced(graph(kind, 9, 1, 0) * nx.to_numpy_array(G))[1] == []


@pytest.mark.parametrize("sign", [-1, 1])
def test_an_edge_that_outweighs_the_rest_of_a_node_is_contracted(sign, narrow_fringe):
    A = 1 - np.eye(9)
    A[0, 1] = A[1, 0] = 7 * sign
    assert reduced(A)[0].graph.n < 9
    A[0, 1] = A[1, 0] = 6 * sign
    assert reduced(A)[1] == [9]


def test_a_cycle_of_penalties_is_contracted_unless_it_is_frustrated(narrow_fringe):
    A, ring = 1 + graph("fractional", 11, 1, 0) / 9, nx.to_numpy_array(nx.cycle_graph(3))
    A[:3, :3] = -1e12 * ring
    np.fill_diagonal(A, 0)
    assert reduced(A)[1] == [9]
    A[:3, :3] = 1e12 * ring
    assert reduced(A)[1] == [11]


@pytest.mark.parametrize("seed", range(4))
def test_blocks_that_meet_in_a_node_are_solved_apart(seed, narrow_fringe):
    A, rng = np.zeros((13, 13)), np.random.default_rng(seed)
    for nodes in [0, 1, 2, 3, 4], [4, 5, 6, 7, 8], [8, 9, 10, 11, 12]:
        upper = np.triu(rng.choice([-5, 4, 5], (5, 5)), 1)
        A[np.ix_(nodes, nodes)] = upper + upper.T
    order = rng.permutation(13)
    assert reduced(A[np.ix_(order, order)])[1] == [5, 5, 5]


@pytest.mark.parametrize("kind", UNEQUAL)
def test_the_best_cut_is_found_and_no_other_is_called_optimal(kind):
    for seed in range(8):
        A = graph(kind, 12, 0.3 + 0.08 * seed, seed)
        (best, labels), cut = best_cut(A), gs.max_cut(A, seed=seed)
        assert best - slack(A) <= weight(A, cut.labels) <= best <= cut.bound
        assert best <= cut.relaxation.bound
        assert cut.optimal
        labels[seed] ^= 1
        verdict = gs.verify(A, labels)
        assert verdict.bound >= best
        assert not verdict.optimal or weight(A, labels) >= best - slack(A)


def test_a_penalty_does_not_hide_the_rest_of_a_triangle():
    A = np.array([[0, -1e15, 4], [-1e15, 0, 5], [4, 5, 0]])
    assert not gs.verify(A, [0, 0, 0]).optimal
    assert gs.verify(A, [0, 0, 1]).optimal
    assert gs.max_cut(A).value == 9


@pytest.mark.parametrize("kind", ["together", "apart", "both"])
def test_the_search_alone_feels_the_light_edges(kind):
    for seed in range(6):
        A = graph(kind, 14, 0.5, seed)
        with open_run(threads=1) as run:
            side = search_cut(sp.csr_array(A), run.rng.normal(size=(14, 4)), 1, np.inf, run)
        assert weight(A, side) == best_cut(A)[0]


@pytest.mark.parametrize("kind", ["unit", "signed", "fractional"])
def test_a_long_search_lifts_its_cut_from_the_reduced_graph(kind, narrow_fringe):
    for seed in range(6):
        A = graph(kind, 14, 0.2 + 0.04 * seed, seed)
        with open_run(threads=1) as run:
            Y, start = run.rng.normal(size=(14, 4)), np.arange(14) % 2
            side = search_cut(sp.csr_array(A), Y, 4, np.inf, run, start)
        assert weight(A, side) == best_cut(A)[0]


def test_tying_twins_by_penalties_leaves_a_large_graph_as_easy_as_it_was():
    A = nx.to_numpy_array(nx.gnm_random_graph(120, 500, seed=0))
    ties = np.kron(np.eye(120), -1e12 * (1 - np.eye(3)))
    tied, plain = gs.max_cut(np.kron(A, np.diag([1, 0, 0])) + ties), gs.max_cut(A)
    assert tied.value >= plain.value - 1
    assert tied.bound <= plain.relaxation.bound + 1e-3
