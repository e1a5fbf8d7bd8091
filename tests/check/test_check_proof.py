"""The checker accepts each kind of proof, and refuses each kind of tampering."""

import ast
import json
from dataclasses import replace
from pathlib import Path

import gallery
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from dense import random_cost

import graphsync as gs
from graphsync.check import checker, cholesky, lanczos
from graphsync.cli.main import main
from graphsync.problems.communities.bounds import branch_and_cut

pytestmark = pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")


def weighted(seed, low=-1):
    G, rng = nx.relabel_nodes(nx.gnm_random_graph(24, 70, 0), str), np.random.default_rng(seed)
    nx.set_edge_attributes(G, {edge: rng.uniform(low, 2) for edge in G.edges}, "weight")
    return G


def measured(seed, d, dtype=float):
    (u, v), rng = np.triu_indices(9, 1), np.random.default_rng(seed)
    noise = rng.normal(size=(2, len(u), d, d)) / 8
    return u, v, np.eye(d) + noise[0] + (1j * noise[1] if dtype is complex else 0)


def anchored(seed):
    edges, truth = gallery.city(40, seed)
    graph = gs.PoseGraph.from_arrays(*edges).with_fixed([3], truth[[3]])
    return graph.with_priors([30], truth[[30]], 50.0, 20.0)


def hermitian(seed):
    rng = np.random.default_rng(seed)
    skew = rng.normal(size=(6, 6))
    return gs.Problem.from_matrix(random_cost(6, 1, 1.0, rng) + 1j * (skew - skew.T))


def unequal_blocks(seed):
    C, blocks = random_cost(6, 1, 1.0, np.random.default_rng(seed)), [np.eye(3) + 1, 2, np.eye(2)]
    return gs.Problem.from_matrix(C, [3, 1, 2], True, blocks)


def matrix(seed):
    return gs.Problem.from_matrix(random_cost(10, 3, 0.5, np.random.default_rng(seed)), 3)


# For each kind, the input for a seed and the call that solves it.
KINDS = {
    "cut": (weighted, gs.max_cut),
    "two groups": (lambda seed: weighted(seed, 0), lambda G: gs.detect_communities(G, k=2)),
    "groups": (lambda seed: weighted(seed, 0), lambda G: gs.detect_communities(G, resolution=2)),
    "matrix": (matrix, gs.solve),
    "complex": (hermitian, gs.solve),
    "unequal blocks": (unequal_blocks, gs.solve),
    "rotations": (lambda seed: measured(seed, 3), lambda G: gs.synchronize(G, "SO")),
    "phases": (lambda seed: measured(seed, 1, complex), lambda G: gs.synchronize(G, "phase")),
    "poses": (lambda seed: gs.PoseGraph.from_arrays(*gallery.ring(300, seed)), gs.optimize_poses),
    "anchored poses": (anchored, gs.optimize_poses),
    "rotations only": (anchored, lambda G: gs.optimize_poses(G, rotations_only=True)),
}


def tampered(path, name, change):
    with np.load(path) as file:
        arrays = dict(file)
    if name not in arrays:
        return None
    np.savez(path.with_name("tampered.npz"), **arrays | {name: change(arrays[name].copy())})
    return path.with_name("tampered.npz")


def moved(dual):
    """The same sum of traces, and so the same bound, from a dual that is not feasible."""
    flat, step = dual.reshape(-1), abs(dual).max()
    flat[0], flat[-1] = flat[0] + step, flat[-1] - step
    return dual


def other_answer(answer):
    if answer.dtype.kind == "i":
        answer[1] = answer[answer != answer[1]][0]
    else:
        answer[5] = answer[1]
    return answer


@pytest.mark.parametrize("kind", KINDS)
def test_a_proof_holds_until_it_is_changed(kind, tmp_path):
    (make, solve), path = KINDS[kind], tmp_path / "proof.npz"
    gs.save_solution(path, solve(make(0)))
    check = gs.check_proof(make(0), path)
    assert check.ok and any("is possible" in line for line in check.confirmed), check
    assert not gs.check_proof(make(1), path)
    changes = [("dual", moved), ("answer", other_answer), ("answer_value", lambda x: x * 1.000001)]
    changes += [("bound", lambda x: x * 1.00001), ("bound", lambda x: x * 0.99999)]
    changes += [("dual", lambda x: x[:-1])] if kind == "poses" else []
    for name, change in changes:
        if changed := tampered(path, name, change):
            assert not gs.check_proof(make(0), changed), name


@pytest.mark.parametrize("kind", ["cut", "poses", "anchored poses"])
def test_a_dual_and_its_bound_cannot_be_tightened_together(kind, tmp_path):
    (make, solve), path = KINDS[kind], tmp_path / "proof.npz"
    solution = solve(make(0)).relaxation
    gs.save_solution(path, solution)
    assert gs.check_proof(make(0), path)
    step, dual = 2 * (solution.value - solution.bound), solution.certificate.dual
    tampered(path, "dual", lambda x: x + step * np.eye(x.shape[1]) / (len(dual) * x.shape[1]))
    changed = tampered(path.with_name("tampered.npz"), "bound", lambda x: x + step)
    assert "dual" in gs.check_proof(make(0), changed).failure


def test_a_proof_cannot_hold_a_pose_that_the_input_leaves_free(tmp_path):
    edges, truth = gallery.city(40, 0)
    graph = gs.PoseGraph.from_arrays(*edges).with_priors([9], truth[[35]], 50.0, 20.0)
    held = gs.optimize_poses(graph.with_fixed([0], [np.eye(len(truth[0]))])).relaxation
    assert held.bound > 2 * gs.optimize_poses(graph).value
    gs.save_solution(tmp_path / "proof.npz", replace(held, nodes=graph.nodes))
    assert not gs.check_proof(graph, tmp_path / "proof.npz")


def test_optimal_cannot_be_claimed_across_a_gap(tmp_path):
    gs.save_solution(tmp_path / "proof.npz", gs.max_cut(nx.complete_graph(30), time_limit=0))
    changed = tampered(tmp_path / "proof.npz", "answer_optimal", lambda _: True)
    assert "leaves room" in gs.check_proof(nx.complete_graph(30), changed).failure


@pytest.mark.parametrize("by_factor", [True, False])
def test_the_ways_for_large_matrices_agree_with_eigenvalues(by_factor):
    A, none = gallery.random_graph(500, 900, 0), np.zeros((500, 0))
    least = np.linalg.eigvalsh(A.toarray())[0]
    for margin in 1e-6, -1e-6:
        S = A + sp.eye_array(500) * (margin - least)
        groups = cholesky.elimination_groups(S, np.arange(500))
        found = cholesky.factor(S, groups) if by_factor else lanczos.passes_lanczos(S, none)
        assert bool(found) == (margin > 0)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    nx.write_weighted_edgelist(weighted(0), "graph")
    nx.write_edgelist(nx.petersen_graph(), "other", data=False)
    assert main(["maxcut", "graph", "--weight", "none", "-o", "proof.npz"]) == 0
    capsys.readouterr()
    assert main(["check", "graph", "proof.npz", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["ok"]
    assert main(["check", "other", "proof.npz"]) == 1
    assert "other nodes" in capsys.readouterr().out
    assert main(["check", "graph", "other"]) == 2


def test_the_checker_imports_nothing_of_the_solver():
    for path in set(Path(checker.__file__).parent.rglob("*.py")) - {Path(checker.inputs.__file__)}:
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        assert all(m.startswith("graphsync.check") for m in modules if m.startswith("graphsync"))


def test_any_problem_gives_a_notice_when_its_evidence_is_too_large(monkeypatch):
    monkeypatch.setattr(branch_and_cut, "MOST_EVIDENCE", 10)
    with pytest.warns(UserWarning, match="too large to save"):
        gs.detect_communities(nx.wheel_graph(7), exact=True)


def test_a_planar_relaxation_holds_without_its_result_in_either_form(tmp_path):
    rng = np.random.default_rng(4)
    source, target = np.triu_indices(5, 1)
    steps = gallery.planar(rng.normal(0, 1, 10), rng.normal(0, 1, (10, 2)))
    graph = gs.PoseGraph.from_arrays(source, target, steps)
    result = gs.optimize_poses(graph)
    assert "complex" in result.proof.evidence
    gs.save_solution(tmp_path / "proof.npz", result.relaxation)
    check = gs.check_proof(graph, tmp_path / "proof.npz")
    assert check.ok and not check.not_replayed

    gs.save_solution(tmp_path / "proof.npz", gs.optimize_poses(graph, cost="chi2").relaxation)
    assert "save the whole result" in gs.check_proof(graph, tmp_path / "proof.npz").failure
