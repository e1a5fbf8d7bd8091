"""Branch and bound against brute force in exact arithmetic, also when it is cut short."""

import csv
import itertools
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cut_scenes import WEIGHTS, best_cut, graph, slack, strictly_checked, torus, weight

import graphsync as gs
from graphsync.problems.cuts.cycles.bound import CycleBound
from graphsync.problems.cuts.exact import branching, subproblem
from graphsync.problems.cuts.exact.biconnected import biconnected_parts
from graphsync.problems.cuts.exact.branching import SearchTree, whole_problem
from graphsync.problems.cuts.exact.subproblem import TOTAL_BITS, TriangleBound
from graphsync.problems.cuts.integer_graph import IntegerGraph
from graphsync.problems.cuts.objective import WeightedPairs
from graphsync.runtime.run import open_run

pytestmark = pytest.mark.filterwarnings("ignore:the search is complete")


def tree_of(A, run):
    """(a tree for whole weights, what they were multiplied by)."""
    unit = 2.0 ** (TOTAL_BITS - int(abs(A).sum()).bit_length())
    links = sp.csr_array(A * unit)
    i, j, weights = WeightedPairs.of(links)
    whole = IntegerGraph.merged(len(A), i, j, weights.astype(np.int64))
    cycles = CycleBound(links, run.rng.normal(size=(len(A), 3)), run)
    return SearchTree(whole, whole_problem(whole, cycles, np.inf, run.rng), unit, run), unit


def best_of_subproblem(A, node):
    signs = np.array(list(itertools.product([0, 1], repeat=len(node.Y))))
    sides = signs[:, node.literals >> 1] ^ (node.literals & 1)
    return ((sides @ A) * (1 - sides)).sum(axis=1).max()


@pytest.mark.parametrize("kind", WEIGHTS)
def test_the_whole_search_finds_and_proves_the_best_cut(kind, weak_tree, tmp_path):
    for seed in range(4):
        A = graph(kind, 13, 0.55 + 0.15 * seed, seed)
        best = best_cut(A)[0]
        cut = gs.max_cut(A, exact=True, seed=seed, threads=1 + seed % 2)
        assert weight(A, cut.labels) <= best <= cut.bound
        assert not cut.optimal or weight(A, cut.labels) >= best - slack(A)
        assert cut.optimal or (not slack(A) and abs(A).sum() > 2**TOTAL_BITS)
        strictly_checked(A, cut, tmp_path)


@pytest.mark.parametrize("seed", range(5))
def test_the_parts_are_the_biconnected_components(seed):
    G = nx.gnm_random_graph(40, 30 + 6 * seed, seed)
    i, j = np.array(G.edges).T
    members = biconnected_parts(IntegerGraph.merged(40, i, j, np.ones(len(i), np.int64)))[1]
    assert sorted(map(list, members)) == sorted(map(sorted, nx.biconnected_components(G)))
    for k, nodes in enumerate(members):
        assert len(set(nodes) & set().union(*members[:k])) <= 1


@pytest.mark.parametrize("room", [0, 10**9])
@pytest.mark.parametrize("kind", ["unit", "signed", "apart"])
def test_a_tree_that_must_branch_brackets_the_best_cut_at_every_step(kind, room, monkeypatch):
    monkeypatch.setattr(branching, "MOST_ROUNDS", 1)
    monkeypatch.setattr(branching, "DIVE_WORK", 30)
    monkeypatch.setattr(branching, "LEAF_NODES", 5)
    monkeypatch.setattr(branching, "LEAF_WIDTH", 4)
    monkeypatch.setattr(subproblem, "ITERATIONS", 1)
    monkeypatch.setattr(branching, "OPEN_BYTES", room)
    widest = 0
    for seed in range(4):
        A = graph(kind, 15, 0.7, seed)
        with open_run(threads=1 + seed % 2) as run:
            (tree, unit), best = tree_of(A, run), best_cut(A)[0]
            while tree.open_nodes:
                tree.advance()
                assert tree.value == weight(A, tree.side) * unit <= best * unit <= tree.bound
                widest = max(widest, tree.open_nodes)
        assert tree.value == best * unit > tree.bound - unit
    assert widest > 1 and (room or widest <= 4 * len(A))


@pytest.mark.parametrize("seed", range(6))
def test_no_proof_passes_under_the_best_cut_of_a_subproblem(seed):
    A, rng = graph("signed", 11, 0.8, seed), np.random.default_rng(seed)
    with open_run() as run:
        tree, unit = tree_of(A, run)
    node = tree.stack[0]
    for _ in range(6):
        relaxation = TriangleBound(tree.edges, node)
        best = unit * best_of_subproblem(A, node)
        for _ in range(12):
            relaxation.improve()
            relaxation.lower_barrier()
            assert relaxation.rounded(0)[0] <= best
            for at_cut in False, True:
                found = relaxation.certificate(best, at_cut=at_cut)
                assert found is None or found.bound >= best
        assert best <= relaxation.certificate(best, tries=10).bound <= best + 3 * unit
        node = relaxation.children(node.record, np.inf, np.inf)[rng.integers(2)]


def test_a_subproblem_allows_for_the_worst_rounding_of_its_factorization(worst_cholesky):
    """The diagonal is lowered a little under a ring's, but passes a factorization that errs."""
    n = 400
    with open_run() as run:
        tree, unit = tree_of(nx.to_numpy_array(nx.cycle_graph(n)), run)
    relaxation = TriangleBound(tree.edges, tree.stack[0])
    best_signs = np.resize([1.0, -1.0], n)
    worst_cholesky(best_signs)
    # The dual of a cut with two faults is too small, and the slack has to make up for that.
    relaxation.signs = best_signs * np.where(np.arange(n) < n // 2, 1, -1)
    faulty = relaxation.signs != best_signs
    relaxation.R[:] = relaxation.Y * 1e30 * (faulty != np.roll(faulty, 1))[:, None]
    relaxation.R += relaxation.Y * 1e30 * (faulty != np.roll(faulty, -1))[:, None]
    found = [
        relaxation.certificate(unit * (n - 2 + 2 / 0.99) + change, at_cut=True)
        for change in np.linspace(-500, 5000, 23)
    ]
    bounds = [certificate.bound for certificate in found if certificate is not None]
    assert bounds and unit * n <= min(bounds)


@pytest.mark.parametrize("steps", [1, 2, 3, 5, 8])
def test_ctrl_c_leaves_a_cut_and_a_true_bound(steps, weak_tree, monkeypatch, tmp_path):
    monkeypatch.setattr(branching, "DIVE_WORK", 1)
    parts, seen = [graph("fractional", 14, 0.9, seed) for seed in range(2)], []
    A, best = sp.block_diag(parts).toarray(), sum(best_cut(part)[0] for part in parts)

    def interrupt(step):
        seen.extend([step] * hasattr(step, "open_nodes"))
        if len(seen) >= steps:
            raise KeyboardInterrupt

    cut = gs.max_cut(A, exact=True, progress=interrupt, threads=1)
    assert weight(A, cut.labels) <= best <= cut.bound
    assert cut.relaxation.status == "interrupted"
    assert all(step.value <= best + 1e-9 and step.bound >= max(best, cut.bound) for step in seen)
    assert steps < 8 or any(step.open_nodes for step in seen)
    strictly_checked(A, cut, tmp_path)


def test_a_time_limit_ends_a_search_that_cannot_finish(tmp_path):
    G = nx.gnm_random_graph(260, 4000, seed=0)
    cut = gs.max_cut(G, exact=True, time_limit=1)
    assert nx.cut_size(G, *cut.partition) == cut.value < cut.bound <= cut.relaxation.bound
    assert not cut.optimal
    strictly_checked(G, cut, tmp_path)


def test_a_complete_graph_has_its_known_cut(weak_tree):
    cut = gs.max_cut(nx.complete_graph(25), exact=True)
    assert cut.optimal and cut.value == 12 * 13


@pytest.mark.parametrize("kind", ["signed", "fractional"])
def test_a_long_torus_agrees_with_dynamic_programming(
    kind, without_elimination, monkeypatch, tmp_path
):
    monkeypatch.setattr("graphsync.problems.cuts.reductions.FRINGE_WIDTH", 3)
    monkeypatch.setattr("graphsync.problems.cuts.exact.part.HOPELESS_DENSITY", 0)
    A, best = torus(kind, 5, 50, seed=1)
    cut = gs.max_cut(A, exact=True, threads=1)
    assert cut.optimal and cut.value == pytest.approx(best, 1e-12) and cut.bound >= best - 1e-9
    strictly_checked(A, cut, tmp_path)


@pytest.mark.parametrize("spin", [False, True])
def test_a_model_is_solved_in_its_own_energy(spin, weak_tree):
    for seed in range(5):
        Q = np.triu(np.random.default_rng(seed).integers(-20, 21, (12, 12))) / (1 + 2 * (seed % 2))
        v = np.array(list(itertools.product([-1, 1] if spin else [0, 1], repeat=12)))
        h, J = Q.diagonal(), np.triu(Q, 1)
        least = (((v @ J) * v).sum(axis=1) + v @ h).min()
        result = gs.solve_ising(h, J, exact=True) if spin else gs.solve_qubo(Q, exact=True)
        assert result.optimal and result.value == pytest.approx(least, 1e-12)
        assert Fraction(result.bound) <= least + 1e-12


def test_forced_ties_keep_the_best_cut():
    tied = 0
    for seed in range(40):
        A = graph("signed" if seed % 2 else "unit", 10, 0.35, seed)
        with open_run() as run:
            tree, unit = tree_of(A, run)
        node = tree.stack[0]
        while ties := TriangleBound(tree.edges, node).forced():
            node, tied = node.tied(*ties), tied + len(ties[1])
        assert best_of_subproblem(A, node) == best_cut(A)[0]
    assert tied > 100


def test_a_penalty_for_an_equation_is_solved_though_no_relaxation_feels_it():
    rng = np.random.default_rng(0)
    costs, sizes = rng.integers(-9, 10, 23), rng.integers(1, 60, 23)
    total, least = int(sizes.sum()) // 3, {0: 0}
    for cost, size in zip(costs.tolist(), sizes.tolist()):
        taken = {used + size: paid + cost for used, paid in least.items()}
        least |= {used: paid for used, paid in taken.items() if paid < least.get(used, np.inf)}
    Q = np.diag(costs) + 1000 * (np.outer(sizes, sizes) - 2 * total * np.diag(sizes))
    result = gs.solve_qubo(Q, exact=True)
    assert result.optimal and result.value == least[total] - 1000 * total**2


def test_a_stopped_exact_run_is_no_worse_than_the_default():
    Q = np.triu(graph("signed", 80, 1, 0)) + 1000 * (1 - 40 * np.eye(80))
    Q = (Q + Q.T) / 2

    def interrupt(step):
        if step.stage == "branch and bound":
            raise KeyboardInterrupt

    default = gs.solve_qubo(Q, effort=0.1, threads=1, tol=1e-3)
    stopped = gs.solve_qubo(Q, effort=0.1, threads=1, tol=1e-3, exact=True, progress=interrupt)
    assert not stopped.optimal and default.bound <= stopped.bound <= stopped.value <= default.value


def test_the_published_optima_are_proven_and_checked(data, tmp_path):
    with open(data / "exact" / "reference.csv") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        G = gs.read_graph(data / "exact" / row["file"])
        cut = gs.max_cut(G, exact=True)
        assert cut.optimal and cut.value == float(row["best_cut"])
        assert "is optimal" in strictly_checked(G, cut, tmp_path)
