"""The least-squares core: its errors, its Jacobians and its minimiser."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from pose_scenes import answer, drive, pose, random_pose, scene
from scipy.linalg import expm, logm
from scipy.spatial.transform import Rotation

import graphsync as gs
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph import lie_group
from graphsync.problems.poses.graph.kinds import Residual
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.refine import minimise
from graphsync.problems.poses.least_squares.residuals import Residuals, square_roots
from graphsync.problems.poses.least_squares.starts import initial_poses
from graphsync.runtime.run import open_run

pytestmark = pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")

ALL_KINDS = "landmarks priors positions offsets levers"
# Around each switch between a series and a closed form, and up to a half turn.
ANGLES = [0, 1e-9, 0.0999, 0.1003, 0.199, 0.201, 1, 2.09, 2.1, 3, np.pi - 1e-6]


def exponentials(twists, d):
    generators = np.zeros((len(twists), d + 1, d + 1))
    generators[:, :d, :d] = lie_group.skew(twists[:, d : lie_group.freedom(d)])
    generators[:, :d, :d] += twists[:, lie_group.freedom(d) :].sum(axis=1)[:, None, None] * np.eye(
        d
    )
    generators[:, :d, d] = twists[:, :d]
    return expm(generators)


def twists_at_all_angles(d):
    twists = np.random.default_rng(d).normal(size=(len(ANGLES), lie_group.freedom(d)))
    twists[:, d:] *= (ANGLES / np.linalg.norm(twists[:, d:], axis=1))[:, None]
    return twists


def star(d, weights):
    """Edges from node 0 that all measure the identity, with the identity for information."""
    count = len(ANGLES)
    return gs.PoseGraph.from_arrays(
        [0] * count,
        range(1, count + 1),
        lie_group.identities(count, d),
        information=np.eye(lie_group.freedom(d)),
        weights=weights,
    )


@pytest.mark.parametrize("d", [2, 3])
def test_the_logarithm_undoes_the_matrix_exponential_at_every_angle(d):
    twists = twists_at_all_angles(d)
    poses = np.concatenate([np.eye(d + 1)[None], exponentials(twists, d)])
    errors = Residuals.of(star(d, "gtsam").edges, "gtsam").errors(poses)
    np.testing.assert_allclose(errors, twists, atol=1e-13)


@pytest.mark.parametrize("d", [2, 3])
def test_a_step_is_the_matrix_exponential_at_every_angle(d):
    twists, rng = twists_at_all_angles(d), np.random.default_rng(0)
    cost = ChiSquared(PoseReduction(star(d, "gtsam")), np.arange(len(ANGLES)))
    poses = np.array([random_pose(rng, d) for _ in range(len(ANGLES) + 1)])
    moved = cost.moved(poses, 2 * np.vstack([twists[-1], twists]), 0.5)
    np.testing.assert_array_equal(moved[0], poses[0])  # the first node is held
    np.testing.assert_allclose(moved[1:], poses[1:] @ exponentials(twists, d), atol=1e-13)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("log_scale", [0, 1e-8, -0.3, 4, -12])
def test_similarities_have_the_matrix_logarithm_for_an_error(d, log_scale):
    twists = np.column_stack([twists_at_all_angles(d), np.full(len(ANGLES), log_scale)])
    rng, count = np.random.default_rng(0), len(twists)
    first, *measured = exponentials(0.5 * rng.normal(size=(count + 1, twists.shape[1])), d)
    graph = gs.PoseGraph.from_arrays([0] * count, range(1, count + 1), measured, similarity=True)
    poses = np.concatenate([first[None], first @ measured @ exponentials(twists, d)])
    cost = ChiSquared(PoseReduction(graph), np.arange(count))
    errors, jacobians = cost.residuals.linearised(poses)
    np.testing.assert_allclose(errors, twists, atol=1e-11)
    np.testing.assert_allclose(
        lie_group.logarithm(exponentials(twists, d), True), twists, atol=1e-11
    )
    np.testing.assert_allclose(
        lie_group.exponential(twists, d), exponentials(twists, d), atol=1e-11
    )
    moved = cost.moved(poses, np.vstack([twists[0], twists]))
    np.testing.assert_allclose(moved[1:], poses[1:] @ exponentials(twists, d), rtol=1e-9, atol=1e-9)

    steps = rng.normal(size=(count + 1, twists.shape[1]))
    ahead, behind = (
        cost.residuals.errors(poses @ exponentials(h * steps, d)) for h in (1e-7, -1e-7)
    )
    slope = jacobians[:, 0] @ steps[0] + np.einsum("eab,eb->ea", jacobians[:, 1], steps[1:])
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-7, atol=1e-6 * np.abs(slope).max())


def test_g2o_measures_the_translation_and_the_vector_part_of_the_quaternion():
    misfits = exponentials(twists_at_all_angles(3), 3)
    vector_parts = Rotation.from_matrix(misfits[:, :3, :3]).as_quat()[:, :3]
    expected = (misfits[:, :3, 3] ** 2).sum(axis=1) + (vector_parts**2).sum(axis=1)
    poses = np.concatenate([np.eye(4)[None], misfits])
    np.testing.assert_allclose(gs.edge_chi2(star(3, "g2o"), poses), expected, rtol=1e-12)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("residual", Residual)
@pytest.mark.parametrize("turn", [0.02, 2.0])
def test_jacobians_and_gradient_match_central_differences(d, residual, turn):
    if residual == (Residual.POLAR if d == 3 else Residual.TRANSLATION_QUATERNION):
        return  # that residual does not exist in this dimension
    rng = np.random.default_rng(1)
    made = scene(d, 1, kinds=ALL_KINDS)
    graph = made.arrays()
    edges = replace(graph.edges, offsets=None) if residual == Residual.DISTANCE else graph.edges
    k = edges.freedom
    codes = np.full(len(edges), residual)
    residuals = Residuals(edges, codes, rng.normal(size=(len(edges), k, k)))
    truth = [made.truth[node] for node in graph.nodes]
    poses = [at if at.ndim == 2 else pose([0] * (k - d), at) for at in truth]
    poses = np.array([at @ random_pose(rng, d, turn, 0.3) for at in poses])
    twists = rng.normal(size=(len(poses), k))

    ahead, behind = (residuals.errors(poses @ exponentials(h * twists, d)) for h in (1e-6, -1e-6))
    errors, jacobians = residuals.linearised(poses)
    at_ends = twists[np.column_stack([edges.source, edges.target])]
    slope = np.einsum("esab,esb->ea", jacobians, at_ends)
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, atol=2e-6)
    gradient = np.zeros(twists.shape)
    assert residuals.evaluate(poses, gradient=gradient) == pytest.approx((errors**2).sum())
    assert np.vdot(gradient, twists) == pytest.approx(np.vdot(errors, slope))


def test_square_roots_of_singular_rounded_and_indefinite_information():
    rng = np.random.default_rng(0)
    units = 10.0 ** rng.uniform(-4, 4, (60, 1, 6))
    halves = rng.normal(size=(60, 6, 6)) * (np.arange(6) <= np.arange(60)[:, None] % 6)[:, :, None]
    halves[::7, :, 2] = 0
    matrices = (halves * units).transpose(0, 2, 1) @ (halves * units)
    size = np.sqrt(np.einsum("eaa,ebb->eab", matrices, matrices))
    for given, tolerance in (matrices, 1e-12), (matrices.astype(np.float32), 1e-6):
        roots, indefinite = square_roots(info.packed(given).astype(float), 3)
        assert not len(indefinite) and not np.tril(roots, -1).any() and not roots[::7, :, 2].any()
        assert (np.abs(roots.transpose(0, 2, 1) @ roots - matrices) <= tolerance * size).all()

    roots, indefinite = square_roots(np.array([[4.0, 1, 0, 1, 0, 1], [4.0, 1, 9, 1, 0, 1]]), 2)
    assert indefinite.tolist() == [1]
    np.testing.assert_allclose(roots[1].T @ roots[1], [[4, 1, 0], [1, 1, 0], [0, 0, 1]], atol=1e-12)


@pytest.mark.parametrize("d", [2, 3])
def test_edge_chi2_takes_a_result_a_mapping_or_a_networkx_graph(d):
    made = scene(d, 0, poses=4, kinds=ALL_KINDS)
    graph = made.arrays()
    result = gs.optimize_poses(graph, refine=True)
    nodes = answer(result)
    expected = sorted(np.sum(m.whitened(nodes) ** 2) for m in made.measurements)
    for G, given in (
        (graph, result),
        (graph, dict(reversed(nodes.items()))),
        (made.networkx(), nodes),
    ):
        np.testing.assert_allclose(np.sort(gs.edge_chi2(G, given)), expected, rtol=1e-8)
    with pytest.raises(gs.InputError, match="leaves out node"):
        gs.edge_chi2(graph, result.poses)


def test_edge_chi2_is_in_the_order_of_the_edges():
    (i, j, steps, *_), truth = drive(2, 12, 0, noise=0)
    steps[5] = steps[5] @ pose([0.1], [0.3, 0])
    graph = gs.PoseGraph.from_arrays(i, j, steps, information=np.eye(3))
    log = logm(pose([0.1], [0.3, 0])).real
    expected = (np.arange(len(i)) == 5) * (log[:2, 1:] ** 2).sum()
    np.testing.assert_allclose(gs.edge_chi2(graph, truth), expected, atol=1e-12)


@pytest.mark.parametrize("d", [2, 3])
def test_the_first_start_orients_robots_by_position_fixes_and_shared_landmarks(d):
    (i, j, steps, *_), track = drive(d, 12, 0, noise=0)
    rng = np.random.default_rng(0)
    half_turn = pose([0, 0, np.pi][3 - (2 * d - 3) :], np.ones(d))
    truth = np.concatenate([T @ track for T in (half_turn, random_pose(rng, d), half_turn)])
    shifts = np.repeat([0, 12, 24], len(i))
    graph = gs.PoseGraph.from_arrays(np.tile(i, 3) + shifts, np.tile(j, 3) + shifts, [*steps] * 3)
    graph = graph.with_positions([0, 3, 5, 10], truth[[0, 3, 5, 10], :d, d])
    for first in 2, 14:  # Robots 0 and 1 see four landmarks, and robots 1 and 2 four others.
        points = np.column_stack([rng.normal(0, 5, (4, d)), np.ones(4)])
        for node in first, first + 13:
            seen = np.linalg.solve(truth[node], points.T).T[:, :d]
            graph = graph.with_landmarks([node] * 4, 100 * first + np.arange(4), seen)
    cost = ChiSquared(PoseReduction(graph), np.arange(len(graph.edges)))
    with open_run(threads=1) as run:
        np.testing.assert_allclose(initial_poses(cost, run)[:36], truth, atol=1e-4)


def test_the_minimiser_reaches_every_known_minimum_with_no_initial_guess(data):
    with open(data / "poses" / "chi_squared.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) >= 19
    for row in rows:
        graph = gs.read_pose_graph(data / "poses" / row["file"], weights="gtsam")
        cost = ChiSquared(PoseReduction(graph), np.arange(len(graph.edges)))
        with open_run(threads=1) as run:
            _, value = minimise(cost, None, run)
        assert value == pytest.approx(float(row["chi_squared"]), rel=1e-7), row["file"]
