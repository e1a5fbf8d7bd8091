"""Variable elimination against brute force, also when it is cut short or memory is capped."""

import csv
import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cut_scenes import WEIGHTS, best_cut, graph, slack, strictly_checked, torus, weight

import graphsync as gs
from graphsync.problems.cuts.elimination import order, plan, tables
from graphsync.problems.cuts.integer_graph import IntegerGraph
from graphsync.results.result import solved_relaxation
from graphsync.runtime.run import open_run


def as_integers(A):
    upper = sp.triu(sp.coo_array(A), 1)
    return IntegerGraph.merged(A.shape[0], upper.row, upper.col, upper.data.astype(np.int64))


def bags_by_sets(G, nodes):
    """The bags of an order, by joining each node's neighbours as the textbook does."""
    G = G.copy()
    bags = []
    for v in nodes:
        bags.append(set(G[v]))
        G.add_edges_from((a, b) for a in bags[-1] for b in bags[-1] if a < b)
        G.remove_node(v)
    return bags


@pytest.mark.parametrize("seed", range(6))
def test_every_way_to_an_order_gives_the_bags_of_the_textbook(seed):
    G = nx.gnm_random_graph(60, 40 + 25 * seed, seed)
    G.add_edges_from((0, v) for v in range(1, 10 * seed))
    whole = as_integers(nx.to_numpy_array(G))
    rng = np.random.default_rng(seed)
    greedy = order.by_minimum_degree(whole)
    improved = order.annealed(whole, greedy, 0.002, rng, lambda: False)
    assert improved.entries <= greedy.entries
    for tree in (
        greedy,
        improved,
        order.by_sweep(whole, rng),
        order.in_order(whole, rng.permutation(60)),
    ):
        found = [set(tree.nodes[bag].tolist()) for bag in np.split(tree.bags, tree.starts[1:-1])]
        assert tree.is_complete and found == bags_by_sets(G, tree.order.tolist())


def test_annealing_shrinks_the_tables_of_a_grid():
    grid = as_integers(nx.to_numpy_array(nx.grid_2d_graph(16, 16)))
    greedy = order.by_minimum_degree(grid)
    tree = order.annealed(grid, greedy, 0.1, np.random.default_rng(0), lambda: False)
    assert tree.width >= 16 and tree.entries < greedy.entries / 3


def test_the_quick_test_rejects_an_expander_and_no_narrow_graph():
    assert order.is_wider_than(nx.to_scipy_sparse_array(nx.gnm_random_graph(3000, 9000, 0)), 30)
    for G in nx.grid_2d_graph(30, 100), nx.circulant_graph(1000, range(1, 16)), nx.star_graph(5000):
        assert not order.is_wider_than(nx.to_scipy_sparse_array(G), 30)


@pytest.mark.parametrize("kind", WEIGHTS)
def test_small_graphs_are_solved_by_default(kind, tmp_path):
    for seed in range(8):
        A = graph(kind, 7 + seed, 0.25 + 0.1 * seed, seed)
        best = best_cut(A)[0]
        cut = gs.max_cut(A, threads=1)
        assert cut.optimal and best - slack(A) <= weight(A, cut.labels) <= best <= cut.bound
        assert cut.value == float(weight(A, cut.labels))
        strictly_checked(A, cut, tmp_path)


@pytest.mark.parametrize("bits", [7, 15, 31])
@pytest.mark.parametrize("more", [0, 1])
def test_entries_wrap_around_in_the_narrowest_type_that_holds_one_move(bits, more):
    """Node 0 gains exactly the type's largest number by its better side, or one more."""
    A = graph("signed", 15, 1, bits).clip(-8, 8) * 2 ** (bits - 7)
    A[2, 3] = A[3, 2] = 1  # so that the weights have no common divisor
    A[0, 1] = A[1, 0] = 0
    A[0] = A[:, 0] = abs(A[0])
    A[0, 1] = A[1, 0] = 2**bits - 1 + more - A[0].sum()
    A[1, 2:] = A[2:, 1] = 0
    whole = as_integers(A)
    first_zero = plan.Plan(whole, order.in_order(whole, np.arange(15)))
    assert np.iinfo(first_zero.kind).bits == (bits + 1) * (1 + more)
    with open_run(threads=1) as run:
        assert first_zero.fitted(1)
        optimum = first_zero.solve(np.zeros(15, bool), run, lambda: None)
    assert optimum.weight == weight(A, optimum.side) == best_cut(A)[0]


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("room", [600, 1500, 10**6])
@pytest.mark.parametrize("kind", ["unit", "fractional"])
def test_capped_memory_and_shared_tables_give_the_same_optimum(
    kind, room, threads, monkeypatch, tmp_path
):
    monkeypatch.setattr(plan, "TABLE_BYTES", room * (1 if kind == "unit" else 8))
    monkeypatch.setattr(tables, "BYTES_PER_CALL", 512)
    monkeypatch.setattr(tables, "SHARED_FROM", 256)
    A = graph(kind, 14, 0.9, threads)
    cut = gs.max_cut(A, threads=threads)
    assert cut.proof.proof == "variable elimination" and weight(A, cut.labels) == best_cut(A)[0]
    assert (cut.proof.evidence["integers"][0] > 1) == (room < 10**6)  # the number of fixed nodes
    strictly_checked(A, cut, tmp_path)


def test_a_long_strip_is_solved_in_several_passes_if_its_choices_do_not_fit(monkeypatch):
    monkeypatch.setattr(plan, "TABLE_BYTES", 8000)
    A, best = torus("signed", 4, 200, seed=0)
    cut = gs.max_cut(A)
    assert cut.optimal and cut.value == best
    assert np.array_equal(gs.max_cut(A, init=cut).labels, cut.labels)


@pytest.mark.parametrize("steps", [1, 3, 10])
def test_ctrl_c_during_the_tables_leaves_a_cut_and_a_true_bound(steps, monkeypatch):
    monkeypatch.setattr(tables, "BYTES_PER_CALL", 512)
    A = graph("signed", 14, 0.9, steps)
    seen = []

    def interrupt(step):
        seen.append(step.stage)
        if seen.count("variable elimination") >= steps:
            raise KeyboardInterrupt

    cut = gs.max_cut(A, progress=interrupt)
    assert cut.value == weight(A, cut.labels) <= best_cut(A)[0] <= cut.bound
    assert cut.relaxation.status == "interrupted" and not cut.optimal


def test_running_out_of_memory_leaves_the_other_bounds(monkeypatch):
    def refuse(*_):
        raise MemoryError

    monkeypatch.setattr(tables, "aligned", refuse)
    A = graph("signed", 12, 0.9, 0)
    with pytest.warns(UserWarning, match="memory"):
        cut = gs.max_cut(A)
    assert cut.value == best_cut(A)[0] <= cut.bound


def test_the_relaxation_is_solved_when_it_is_first_read_and_ignores_later_changes():
    A = sp.csr_array(nx.to_numpy_array(nx.petersen_graph()))
    cut = gs.max_cut(A)
    again = gs.max_cut(A, init=cut)
    A.data[:] = 7
    assert solved_relaxation(cut) is None and solved_relaxation(again) is None
    assert pickle.loads(pickle.dumps(cut)).relaxation.bound == pytest.approx(12.5)
    assert solved_relaxation(cut) is cut.relaxation


def test_a_narrow_part_is_solved_exactly_beside_a_wide_one(tmp_path):
    wide = nx.to_numpy_array(nx.complete_bipartite_graph(40, 40)) * (1 + np.arange(80) % 2)
    wide = wide + wide.T
    narrow, best = torus("signed", 3, 60, seed=0)
    A = sp.block_diag([wide, narrow], "csr")
    cut = gs.max_cut(A)
    assert cut.optimal and cut.value == best + wide.sum() / 2
    strictly_checked(A, cut, tmp_path)


def test_exact_anneals_the_order_of_a_grid_that_the_default_leaves_open(tmp_path):
    G = nx.grid_2d_graph(22, 22)
    nx.set_edge_attributes(G, {e: (-1) ** (hash(e) // 7 % 2) for e in G.edges}, "weight")
    default = gs.max_cut(G, threads=1)
    cut = gs.max_cut(G, exact=True, threads=1)
    assert cut.optimal and default.value <= cut.value <= default.bound
    strictly_checked(G, cut, tmp_path)


def test_the_real_sparse_graphs_are_proven_by_default(data):
    with open(data / "sparse" / "reference.csv") as file:
        rows = list(csv.DictReader(file))[:4]
    for row in rows:
        cut = gs.max_cut(gs.read_graph(data / "sparse" / row["file"]))
        assert cut.optimal and cut.value == pytest.approx(float(row["best_cut"]), rel=1e-13)
