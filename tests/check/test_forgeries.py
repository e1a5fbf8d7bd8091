"""Files in which several arrays were changed together, so that they agree on a false claim."""

import json
from dataclasses import replace

import gallery
import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm

import graphsync as gs
from graphsync.check.poses import similarity
from graphsync.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")


@pytest.fixture
def check(tmp_path):
    """Save a result, replace some of its arrays and options, and check it."""

    def checked(problem, result, options=None, **changes):
        if options:
            result = replace(result, task=result.task | options)
        gs.save_solution(tmp_path / "proof.npz", result)
        with np.load(tmp_path / "proof.npz") as file:
            arrays = dict(file)
        np.savez(tmp_path / "proof.npz", **arrays | changes)
        return gs.check_proof(problem, tmp_path / "proof.npz")

    return checked


def ring(rotation_weight=1.0, translation_weight=1.0):
    source, target, steps, _, _ = gallery.ring(8, 0)
    return gs.PoseGraph.from_arrays(source, target, steps, rotation_weight, translation_weight)


def ring_of_similarities():
    steps = gallery.ring(8, 0).measurement
    steps[:, :2, :2] *= 1.01
    return gs.PoseGraph.from_arrays(range(8), np.roll(range(8), -1), steps, similarity=True)


def signs():
    u, v = np.triu_indices(7, 1)
    return u, v, np.random.default_rng(0).normal(0.7, 1, len(u))


def test_larger_dual_blocks_cannot_constrain_the_positions(check):
    graph = ring()
    solution = gs.optimize_poses(graph).relaxation
    for node in range(8):  # the block of the node that the checker holds has no effect
        dual = np.pad(solution.certificate.dual, [(0, 0), (0, 1), (0, 1)])
        dual[:, 2, 2] = -0.01
        dual[node, 0, 0] += 0.08 + solution.value
        assert not check(graph, solution, dual=dual, bound=solution.bound + solution.value)


def test_a_flow_has_one_unit(check):
    """With a unit for each edge, a flow that is conserved in integers need not be conserved."""
    graph = ring_of_similarities()
    result = gs.optimize_poses(graph)
    assert check(graph, result)
    units = result.proof.evidence["flow_unit"] * np.linspace(1, 1 + 1e-12, 8)
    assert not check(graph, result, evidence_flow_unit=units)


def test_a_bound_on_the_squared_loss_says_nothing_of_another(check):
    result = gs.synchronize(signs(), "sign")
    options = {"loss": "geman-mcclure", "scale": 1e9}
    assert "no loss" in check(signs(), result, options).failure


def test_a_bound_on_a_robust_loss_is_not_passed_over(check):
    result = gs.synchronize(signs(), "sign", loss="pseudo-huber")
    assert not check(signs(), result).not_replayed
    assert check(signs(), result, bound=1e9).not_replayed


def test_chi_squared_cannot_free_a_fixed_position(check):
    graph = ring().with_fixed([0], [np.eye(3)])
    result = gs.optimize_poses(graph, cost="chi2")
    moved = result.poses.array + [[0, 0, 1], [0, 0, 0], [0, 0, 0]]
    assert not check(graph, result, {"rotations_only": True}, answer=moved)


def test_a_wide_margin_does_not_pass_a_false_bound(check):
    """The skew part of a dual block changes nothing but the allowance for rounding."""
    graph = ring(translation_weight=1e6)
    solution = gs.optimize_poses(graph).relaxation
    dual = solution.certificate.dual.copy()
    dual[0] += 2.0**30 * np.array([[0, 1], [-1, 0]])
    found = check(graph, solution, dual=dual, bound=solution.value + 5e-6)
    assert not found.ok or found.not_replayed


def test_integers_cannot_overflow_into_a_feasible_answer(check):
    result = gs.synchronize(signs(), "sign")
    answer = np.full((7, 1, 1), 127, np.int8)  # its square is 1, in eight bits
    assert "not orthogonal" in check(signs(), result, answer=answer).failure


def test_a_real_problem_has_no_complex_dual(check):
    G = nx.petersen_graph()
    result = gs.max_cut(G)
    assert not check(G, result, dual=result.relaxation.certificate.dual + 1e-20j)


def test_the_value_is_that_of_exactly_feasible_poses(check):
    """Here the distance that rounding may explain is the whole size of the map."""
    step = gallery.planar(np.zeros(1), np.array([[5e-10, 0]]))
    graph = gs.PoseGraph.from_arrays([0], [1], step, 1, 1e20).with_fixed([0, 1], [np.eye(3)] * 2)
    result = gs.optimize_poses(graph)
    assert result.value == pytest.approx(25) and check(graph, result)
    claims = {"answer_value": 0.0, "answer_bound": 0.0, "answer_proof": "sum of squares"}
    assert not check(graph, result, answer=[np.eye(3), step[0]], bound=0.0, **claims)


@pytest.mark.parametrize("log_scale", [-60, -20, -0.3, 0, 1e-9, 2, 60])
def test_the_error_of_a_similarity_is_its_logarithm_at_any_scale(log_scale):
    graph = gs.PoseGraph.from_arrays([0], [1], [np.eye(3)], similarity=True)
    pose = expm(np.array([[log_scale, -3, 0.5], [3, log_scale, 2], [0, 0, 0]]))
    pose[:2, :2] = np.exp(log_scale) * expm(np.array([[0, -3.0], [3, 0]]))
    found = similarity.errors(graph.edges, np.array([np.eye(3), pose]))
    assert np.allclose(found.astype(float), [[0.5, 2, 3, log_scale]], 1e-11, 1e-13)


def test_the_options_for_reading_cannot_hide_those_of_the_problem(check):
    G = nx.path_graph(4)
    result = gs.detect_communities(G, resolution=2)
    assert "resolution=2" in check(G, result, {"reading": {"resolution": 1}}).problem


def test_the_command_says_how_it_read_the_input(tmp_path, monkeypatch, capsys):
    def checked(*arguments):
        capsys.readouterr()
        main(["check", *arguments, "--json"])
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "graph.csv").write_text("source,target,weight\na,b,2\nb,c,3\nc,a,4\n")
    main(["maxcut", "graph.csv", "--weight", "none", "-o", "cut.npz"])
    assert checked("graph.csv", "cut.npz")["problem"] == "Max-Cut, read with weight=None"
    assert not checked("graph.csv", "cut.npz", "--weight", "weight")["ok"]

    edges = [f"EDGE_SE2 {i} {(i + 1) % 3} 1 0 2 9 0 0 4 0 7\n" for i in range(3)]
    (tmp_path / "ring.g2o").write_text("".join(edges))
    main(["poses", "ring.g2o", "--weights", "gtsam", "-o", "ring.npz"])
    assert "read with weights='gtsam'" in checked("ring.g2o", "ring.npz")["problem"]
    assert checked("ring.g2o", "ring.npz")["ok"]
    assert not checked("ring.g2o", "ring.npz", "--weights", "se-sync")["ok"]
    assert not checked("ring.g2o", "ring.npz", "--rotations-only")["ok"]
