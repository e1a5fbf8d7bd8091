"""Branch and bound against brute force in exact arithmetic, also when it is cut short."""

import itertools
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cut_scenes import WEIGHTS, best_cut, graph, torus, weight

import graphsync as gs
from graphsync.problems.cuts import stages as tightening
from graphsync.problems.cuts.cycles.bound import CycleBound
from graphsync.problems.cuts.exact import branching, subproblem
from graphsync.problems.cuts.exact import by_parts as exact
from graphsync.problems.cuts.exact.branching import Tree, whole_problem
from graphsync.problems.cuts.exact.subproblem import TOTAL_BITS, TriangleBound
from graphsync.problems.cuts.objective import Edges
from graphsync.runtime.run import open_run

pytestmark = pytest.mark.filterwarnings("ignore:the search is complete")


@pytest.fixture
def unaided(monkeypatch):
    """Even small blocks are branched on, and no annealing finds the cut first."""
    monkeypatch.setattr(exact, "ENUMERATED", 0)
    monkeypatch.setattr(exact, "MORE_IF_EXACT", 0)
    monkeypatch.setattr(branching, "LEAF", 5)
    for module in exact, tightening:
        monkeypatch.setattr(module, "search_cut", lambda A, *_: np.zeros(A.shape[0], np.int8))


def tree_of(A, run):
    """(a tree for whole weights, what they were multiplied by)."""
    unit = 2.0 ** (TOTAL_BITS - int(abs(A).sum()).bit_length())
    links = sp.csr_array(A * unit)
    edges, cycles = Edges.of(links), CycleBound(links, run.rng.normal(size=(len(A), 3)), run)
    return Tree(edges, whole_problem(edges, cycles, run.rng), unit, run), unit


@pytest.mark.parametrize("kind", WEIGHTS)
def test_the_whole_search_finds_and_proves_the_best_cut(kind, unaided):
    for seed in range(6):
        A = graph(kind, 13, 0.5 + 0.1 * seed, seed)
        best, cut = best_cut(A)[0], gs.max_cut(A, exact=True, seed=seed, threads=1 + seed % 2)
        slack = 0 if (np.rint(A) == A).all() else abs(best) / 10**6
        assert weight(A, cut.labels) <= best <= cut.bound
        assert not cut.optimal or weight(A, cut.labels) >= best - slack
        assert cut.optimal or abs(A).sum() > 2**TOTAL_BITS * (slack or 1) / 1000


@pytest.mark.parametrize("room", [0, 10**9])
@pytest.mark.parametrize("kind", ["unit", "signed", "apart"])
def test_a_tree_that_must_branch_brackets_the_best_cut_at_every_step(kind, room, monkeypatch):
    monkeypatch.setattr(branching, "MOST_ROUNDS", 1)
    monkeypatch.setattr(branching, "DIVE", 30)
    monkeypatch.setattr(branching, "LEAF", 5)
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
        relaxation, n = TriangleBound(tree.edges, node), len(node.Y)
        signs = np.array(list(itertools.product([0, 1], repeat=n)))
        sides = signs[:, node.literals >> 1] ^ (node.literals & 1)
        best = unit * ((sides @ A) * (1 - sides)).sum(axis=1).max()
        for _ in range(12):
            relaxation.improve()
            relaxation.lower_barrier()
            assert relaxation.rounded(0)[0] <= best
            for at_cut in False, True:
                assert relaxation.proven(best, at_cut=at_cut) >= best
        assert best <= relaxation.proven(best, tries=10) <= best + 3 * unit
        node = relaxation.children(np.inf)[rng.integers(2)]


@pytest.mark.parametrize("steps", [1, 2, 3, 5, 8])
def test_ctrl_c_leaves_a_cut_and_a_true_bound(steps, unaided, monkeypatch):
    monkeypatch.setattr(branching, "MOST_ROUNDS", 1)
    monkeypatch.setattr(branching, "DIVE", 1)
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


def test_a_time_limit_ends_a_search_that_cannot_finish():
    G = nx.gnm_random_graph(260, 4000, seed=0)
    cut = gs.max_cut(G, exact=True, time_limit=1)
    assert nx.cut_size(G, *cut.partition) == cut.value < cut.bound <= cut.relaxation.bound
    assert not cut.optimal


def test_a_complete_graph_has_its_known_cut():
    cut = gs.max_cut(nx.complete_graph(25), exact=True)
    assert cut.optimal and cut.value == 12 * 13


@pytest.mark.parametrize("kind", ["signed", "fractional"])
def test_a_long_torus_agrees_with_dynamic_programming(kind):
    A, best = torus(kind, 5, 50, seed=1)
    cut = gs.max_cut(A, exact=True, threads=1)
    assert cut.optimal and cut.value == pytest.approx(best, 1e-6) and cut.bound >= best - 1e-9


@pytest.mark.parametrize("spin", [False, True])
def test_a_model_is_solved_in_its_own_energy(spin, unaided):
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
        value, side = TriangleBound(tree.edges, node).enumerated()
        assert value / unit == weight(A, side) == best_cut(A)[0]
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


def test_the_published_optima_are_proven(data):
    for name, best in ("g05_80.0", 929), ("w01_100.1", 719), ("t2g15_5555", 15051133):
        cut = gs.max_cut(gs.read_graph(data / "exact" / name), exact=True)
        assert cut.optimal and cut.value == best
