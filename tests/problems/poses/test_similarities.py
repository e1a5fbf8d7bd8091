"""Graphs of similarities, judged by SciPy's matrix logarithm and a dense local solver."""

from dataclasses import replace

import numpy as np
import pytest
from pose_scenes import monocular, random_information, similarity_errors, similarity_exponentials
from scipy.optimize import least_squares

import graphsync as gs
from graphsync.cli.main import main
from graphsync.errors import InputWarning
from graphsync.problems.poses.graph import lie_group
from graphsync.problems.poses.least_squares.residuals import Residuals


def chi_squared(arrays, information, poses):
    errors = similarity_errors(*arrays, poses)
    return np.einsum("ea,...ab,eb->...", errors, information, errors)


def graph_of(d, poses=20, seed=0, noise=0.01):
    arrays, truth = monocular(d, poses, seed, noise)
    information = np.eye(3 * d - 2) / (noise or 0.01) ** 2
    return gs.PoseGraph.from_arrays(*arrays, information=information, similarity=True), truth


@pytest.mark.parametrize("d", [2, 3])
def test_the_answer_is_as_low_as_a_dense_solver_gets_from_the_truth(d):
    arrays, truth = monocular(d, 12, d, noise=0.05)
    information = random_information(np.random.default_rng(0), 3 * d - 2)
    graph = gs.PoseGraph.from_arrays(*arrays, information=information, similarity=True)
    result = gs.optimize_poses(graph)
    assert result.value == pytest.approx(chi_squared(arrays, information, result.poses), rel=1e-9)
    assert result.chi2 == result.value and not result.optimal and "translation" in result.reason
    np.testing.assert_allclose(result.poses[0], np.eye(d + 1), atol=1e-14)

    residuals = Residuals.of(graph.edges, graph.weights)  # whose errors other tests check

    def whitened(twists):
        return residuals.errors(truth @ lie_group.exponential(twists.reshape(12, -1), d)).ravel()

    dense = least_squares(whitened, np.zeros(12 * (3 * d - 2)), max_nfev=6)
    assert 0.1 * result.value < result.bound <= result.value <= 2 * dense.cost * (1 + 1e-8)


def test_the_bound_is_the_share_of_rotations_and_scales():
    graph, _ = graph_of(3, 300)
    result = gs.optimize_poses(graph)
    assert 0.4 < result.bound / result.value < 0.7
    # With no information on translations, it is tight but for the small loss of the chordal cost.
    edges = graph.edges
    information = np.diag([0, 0, 0, 1, 1, 1, 1.0])
    arrays = edges.source, edges.target, edges.measurement
    result = gs.optimize_poses(
        gs.PoseGraph.from_arrays(*arrays, information=information, similarity=True)
    )
    assert result.gap < 2e-3


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
@pytest.mark.parametrize("seed", range(12))
def test_every_bound_is_under_the_answer_and_is_confirmed_by_the_checker(seed, tmp_path):
    d, rng = 2 + seed % 2, np.random.default_rng(seed)
    k = 3 * d - 2
    (source, target, measured), truth = monocular(d, 8, seed, noise=[0, 0.02, 0.4][seed % 3])
    roots = rng.normal(size=(len(source), k, k)) * 10 ** rng.uniform(-2, 2, (len(source), 1, k))
    roots[::4, :, rng.integers(k)] = 0  # an axis that is not measured
    roots[1, 2:] = 0  # a matrix of rank two
    information = roots.transpose(0, 2, 1) @ roots
    graph = gs.PoseGraph.from_arrays(
        source, target, measured, information=information, similarity=True
    )
    if seed % 4 == 1:
        graph = graph.with_fixed([1, 6], truth[[1, 6]])
    if seed % 4 == 2:
        graph = graph.with_priors([2, 7], truth[[2, 7]])
    result = gs.optimize_poses(graph)
    assert 0 <= result.bound <= min(result.value, gs.edge_chi2(graph, truth).sum())
    gs.save_solution(tmp_path / "proof.npz", result)
    verdict = gs.check_proof(graph, tmp_path / "proof.npz")
    assert verdict.ok and not verdict.not_replayed, verdict


@pytest.mark.parametrize("d", [2, 3])
def test_exact_measurements_are_fitted_exactly_in_the_frame_that_is_asked_for(d):
    graph, truth = graph_of(d, noise=0)
    result = gs.optimize_poses(graph)
    assert result.optimal
    np.testing.assert_allclose(result.poses.array, np.linalg.inv(truth[0]) @ truth, atol=1e-9)
    placed = [
        gs.optimize_poses(graph.with_fixed([7], truth[[7]])),
        gs.optimize_poses(graph.with_priors([7], truth[[7]])),
        gs.optimize_poses(replace(graph, estimate=truth), frame="input"),
        gs.optimize_poses(graph.with_fixed([7], truth[[7]]).to_networkx(), init=result),
    ]
    for result in placed:
        np.testing.assert_allclose(result.poses.array, truth, atol=1e-9)


def test_verify_and_covariances_take_similarities():
    graph, truth = graph_of(3, 90)
    result = gs.optimize_poses(graph)
    verdict = gs.verify(graph, truth)
    assert verdict.value == pytest.approx(gs.edge_chi2(graph, truth).sum())
    assert verdict.bound == pytest.approx(result.bound, rel=1e-3)

    chain = gs.PoseGraph.from_arrays([0, 1], [1, 2], [np.eye(4)] * 2, similarity=True)
    covariances = gs.pose_covariances(chain, gs.optimize_poses(chain))
    np.testing.assert_allclose(covariances[2], 2 * np.eye(7), atol=1e-12)


@pytest.mark.parametrize("d", [2, 3])
def test_robust_rejects_loops_with_a_false_scale_or_place_and_no_others(d, tmp_path):
    graph, _ = graph_of(d, 150)
    assert not gs.optimize_poses(graph, robust=True).outliers
    graph.edges.measurement[-3, :d, :d] *= 1.5
    graph.edges.measurement[-12, 0, d] += 4
    result = gs.optimize_poses(graph, robust=True)
    assert (result.rejected - len(graph.edges)).tolist() == [-12, -3]
    gs.save_solution(tmp_path / "proof.npz", result)
    assert gs.check_proof(graph, tmp_path / "proof.npz").ok


@pytest.mark.parametrize("d", [2, 3])
def test_the_adjoint_carries_a_twist_across_a_similarity(d):
    twists = np.random.default_rng(0).normal(0, 0.5, (2, 4, 3 * d - 2))
    T, motion = map(similarity_exponentials, twists)
    carried = lie_group.turned(lie_group.adjoint(T, similarity=True), twists[1])
    expected = T @ motion @ lie_group.inverse(T)
    np.testing.assert_allclose(similarity_exponentials(carried), expected, atol=1e-12)


def test_the_answer_goes_back_to_gtsam():
    gtsam = pytest.importorskip("gtsam")
    if not hasattr(gtsam, "BetweenFactorSimilarity3"):
        pytest.skip("needs GTSAM 4.3")
    result = gs.optimize_poses(graph_of(3)[0])
    point = np.array([1.0, 2, 3])
    moved = result.to_gtsam().atSimilarity3(9).transformFrom(point)
    np.testing.assert_allclose(moved, result.poses[9][:3] @ np.append(point, 1))


def test_the_command_solves_writes_and_checks_them(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    graph, truth = graph_of(3)
    gs.write_poses("in.g2o", graph, truth)
    assert main(["poses", "in.g2o", "-o", "out.g2o", "-o", "out.tum", "-o", "out.npz"]) == 0
    assert "leaves out those in translation" in " ".join(capsys.readouterr().out.split())
    assert main(["check", "in.g2o", "out.npz", "--strict"]) == 0
    written = gs.read_pose_graph("out.g2o")
    assert gs.verify(written, None).value == pytest.approx(gs.optimize_poses(graph).value)


@pytest.mark.parametrize(
    ("scale", "similarity", "message"),
    [
        (-1.0, True, r"edge 1 \(1 → 2\).*scale that is not positive.*s > 0"),
        (0.0, True, r"edge 1 \(1 → 2\).*scale that is not positive"),
        (1.3, False, r"edge 1 \(1 → 2\).*scale of 1.3.*similarity=True"),
    ],
)
def test_faulty_scales_are_named(scale, similarity, message):
    steps = [np.eye(4), np.diag([scale, scale, scale, 1])]
    with pytest.raises(gs.InputError, match=message):
        gs.PoseGraph.from_arrays([0, 1], [1, 2], steps, similarity=similarity)


def test_a_slight_scale_on_a_rigid_pose_gets_a_notice():
    with pytest.warns(InputWarning, match="edge 0.*similarity=True"):
        gs.PoseGraph.from_arrays([0], [1], [np.diag([1.003, 1.003, 1.003, 1])])


def test_what_similarities_cannot_have_is_refused():
    graph, _ = graph_of(3)
    huge = [np.diag([1e7, 1e7, 1e7, 1])] * 2
    for fail, message in (
        (lambda: graph.with_ranges([0], [1], [1.0]), "cannot have ranges"),
        (lambda: graph.with_landmarks([0], ["a"], [[1, 2, 3]]), "cannot have landmarks"),
        (lambda: graph.with_priors([0], [np.eye(4)], 1.0), "no rotation_weight"),
        (lambda: graph.with_priors([0], [np.eye(4)], information=np.eye(6)), "needs a 7×7"),
        (lambda: gs.optimize_poses(graph, rotations_only=True), "rotations_only does not apply"),
        (
            lambda: gs.optimize_poses(
                gs.PoseGraph.from_arrays([0, 1], [1, 2], huge, similarity=True)
            ),
            "scales multiply to more than",
        ),
    ):
        with pytest.raises(gs.InputError, match=message):
            fail()


def test_the_bound_of_an_exact_fit_allows_for_rounding_and_checks(tmp_path):
    for seed in range(12):
        twists = np.random.default_rng(seed).normal(size=(6, 7)) * [0, 0, 0, 1, 1, 1, 1]
        truth = similarity_exponentials(twists)
        source, target = np.triu_indices(6, 1)
        steps = np.linalg.solve(truth[source], truth[target])
        graph = gs.PoseGraph.from_arrays(source, target, steps, similarity=True)
        if seed % 2:
            graph = graph.with_fixed([2], truth[[2]])
        result = gs.optimize_poses(graph)
        assert result.optimal and result.bound == 0
        gs.save_solution(tmp_path / "result.npz", result)
        check = gs.check_proof(graph, tmp_path / "result.npz")
        assert check.ok and not check.not_replayed
