"""The replay of exact proofs about cuts: no change to the evidence proves a false bound."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cut_scenes import best_cut, graph, strictly_checked, torus

import graphsync as gs
from graphsync.check.checker import MISFITS
from graphsync.check.cuts import steps
from graphsync.check.cuts.relaxations import EdgeList, triangle_bound
from graphsync.check.replay import Refuted, Replay
from graphsync.problems.cuts import proof_steps
from graphsync.problems.cuts.elimination import plan
from graphsync.problems.cuts.proof_steps import Rule


def with_fringe(kind, seed):
    """(dense parts, a ring of penalties and a narrow torus; the best cut)."""
    first = graph(kind, 14, 0.9, seed)
    second = graph("both", 10, 0.8, seed)
    second[:3, :3] = -1e13 * (1 - np.eye(3))
    narrow, best = torus("signed", 3, 4, seed)
    third = graph("signed", 11, 1, seed) + 20 * (1 - np.eye(11))
    A = sp.block_diag([first, second, third, narrow]).toarray()
    return A, sum(best_cut(part)[0] for part in (first, second, third)) + int(best)


def replayed(A, evidence):
    """The bound that this evidence proves, or infinity if it is refused."""
    upper = sp.triu(sp.coo_array(A), 1)
    saved = {"task": {}} | {f"evidence_{name}": array for name, array in evidence.items()}
    try:
        with np.errstate(all="ignore"):
            return steps.replayed(
                Replay(saved, {}), EdgeList(len(A), upper.row, upper.col, upper.data)
            )[0]
    except (Refuted, *MISFITS):
        return np.inf


def altered(evidence, rng):
    name = rng.choice([*evidence, "integers", "integers", "reals"])
    array = evidence[name].copy()
    if not len(array):
        return evidence
    k = rng.integers(len(array))
    how = rng.integers(5)
    if how == 0:
        array = np.delete(array, k)
    elif how == 1:
        array[[k, k - 1]] = array[[k - 1, k]]
    elif array.dtype.kind == "f":
        array[k] *= rng.choice([0, -1, 0.999, 1e30])
    else:
        array[k] = rng.choice([0, 1, array[rng.integers(len(array))], array[k] ^ 1])
    return evidence | {name: array}


def test_no_altered_tree_or_reduction_proves_less_than_the_best_cut(weak_tree, monkeypatch):
    monkeypatch.setattr("graphsync.problems.cuts.reductions.FRINGE_WIDTH", 6)
    monkeypatch.setattr("graphsync.problems.cuts.exact.branching.LEAF_NODES", 11)
    monkeypatch.setattr("graphsync.problems.cuts.exact.branching.LEAF_WIDTH", 11)
    monkeypatch.setattr("graphsync.problems.cuts.exact.subproblem.ITERATIONS", 3)
    rng = np.random.default_rng(0)
    rules = set()
    for seed in range(3):
        A, best = with_fringe("signed", seed)
        evidence = gs.max_cut(A, exact=True, threads=1).proof.evidence
        rules |= set(evidence["rules"].tolist())
        assert replayed(A, evidence) == best
        bounds = [replayed(A, altered(evidence, rng)) for _ in range(80)]
        assert min(bounds) >= best and max(bounds) == np.inf
    assert rules >= set(Rule) - {Rule.COUNT, Rule.CYCLES}


def test_no_altered_elimination_proves_less_than_the_best_cut(monkeypatch):
    monkeypatch.setattr(plan, "TABLE_BYTES", 3000)
    rng = np.random.default_rng(0)
    A = graph("fractional", 12, 0.9, 0)
    best = best_cut(A)[0]
    evidence = gs.max_cut(A).proof.evidence
    assert evidence["integers"][0] > 1
    assert min(replayed(A, altered(evidence, rng)) for _ in range(100)) >= best


@pytest.mark.parametrize("kind", ["signed", "both"])
def test_random_ties_eliminations_and_roundings_are_refused_or_true(kind):
    rng = np.random.default_rng(0)
    accepted = set()
    for seed in range(150):
        A = graph(kind, 7, 0.6, seed)
        count = rng.integers(1, 4)
        nodes = rng.permutation(7)[:count]
        first, left = [
            (proof_steps.step(Rule.TIE, nodes, rng.integers(7, size=count)), 7 - count),
            (proof_steps.step(Rule.ELIMINATE, nodes), 7 - count),
            (proof_steps.step(Rule.COARSEN, rng.integers(4, size=2), nodes), 7),
        ][seed % 3]
        rest = proof_steps.step(Rule.SOLVE, 0, np.arange(left))
        evidence = proof_steps.as_evidence([first, rest]) | {"exponents": np.array([0, 0])}
        bound = replayed(A, evidence)
        assert bound >= best_cut(A)[0]
        if bound < np.inf:
            accepted.add(first.rule)
    assert len(accepted) == 3


def test_a_leaf_allows_for_the_worst_rounding_of_its_factorization(worst_cholesky):
    """The dual is a little too small for a ring, but passes a factorization that errs."""
    n = 400
    nodes = np.arange(n)
    ring = EdgeList(n, nodes, (nodes + 1) % n, np.full(n, 2.0**38))
    worst_cholesky(np.resize([1.0, -1.0], n))
    diagonal = np.full(n, 2.0**39 * (1 - 1e-11))
    no_triangles = np.zeros((0, 3), np.int64), np.zeros(0)
    assert triangle_bound(ring, *no_triangles, diagonal) >= 2**38 * n


def saved_arrays(result, folder):
    gs.save_solution(folder / "honest.npz", result)
    with np.load(folder / "honest.npz") as file:
        return dict(file)


def test_a_bound_that_one_flip_beats_is_refuted_even_without_evidence(tmp_path):
    G = nx.petersen_graph()
    saved = saved_arrays(gs.max_cut(G), tmp_path)
    saved = {name: array for name, array in saved.items() if not name.startswith("evidence")}
    saved |= {"answer": np.zeros(10, int), "answer_value": 0.0, "answer_bound": 0.0}
    np.savez(tmp_path / "empty.npz", **saved | {"answer_proof": "branch and bound"})
    assert "flipping one node" in gs.check_proof(G, tmp_path / "empty.npz").failure


def test_evidence_for_one_graph_does_not_confirm_its_bound_for_a_heavier_one(tmp_path):
    A = graph("signed", 12, 0.8, 0)
    cut = gs.max_cut(A)
    a, b = np.flatnonzero(cut.labels == 0)[:2]
    heavier = A.copy()
    heavier[a, b] = heavier[b, a] = A[a, b] + 100
    assert replayed(heavier, cut.proof.evidence) == best_cut(heavier)[0] > cut.value
    gs.save_solution(tmp_path / "proof.npz", cut)
    assert not gs.check_proof(heavier, tmp_path / "proof.npz")


def test_capped_evidence_is_reported_as_not_replayed(weak_tree, monkeypatch, tmp_path):
    monkeypatch.setattr(proof_steps, "MOST_BYTES", 3000)
    A = graph("signed", 15, 0.9, 0)
    with pytest.warns(UserWarning, match="too large to save"):
        cut = gs.max_cut(A, exact=True)
    assert cut.optimal and cut.proof.capped and cut.proof.evidence is None
    gs.save_solution(tmp_path / "proof.npz", cut)
    check = gs.check_proof(A, tmp_path / "proof.npz")
    assert check.ok and "too large to save" in check.not_replayed[0]


def test_a_gap_that_an_earlier_release_called_optimal_is_left_open(without_elimination, tmp_path):
    A = graph("fractional", 12, 1, 0) * nx.to_numpy_array(nx.cycle_graph(12))
    A = abs(A) * np.pi - 1e-3 * (np.add.outer(range(12), range(12)) % 2 == 0) * (1 - np.eye(12))
    A[0, 2] = A[2, 0] = 1e-3
    cut = gs.max_cut(A)
    assert not cut.optimal and cut.gap < 1e-6
    saved = saved_arrays(cut, tmp_path) | {"answer_optimal": True}
    np.savez(tmp_path / "new.npz", **saved)
    np.savez(tmp_path / "old.npz", **saved | {"format_version": 2})
    assert "leaves room" in gs.check_proof(A, tmp_path / "new.npz").failure
    old = gs.check_proof(A, tmp_path / "old.npz")
    assert old.ok and old.not_replayed and "optimal" not in " ".join(old.confirmed)


def test_the_nodes_may_come_in_another_order(weak_tree, tmp_path):
    G = nx.from_numpy_array(with_fringe("fractional", 0)[0])
    other = nx.Graph()
    other.add_nodes_from(reversed(list(G)))
    other.add_edges_from(G.edges(data=True))
    assert "is optimal" in strictly_checked(other, gs.max_cut(G, exact=True), tmp_path)
