"""Covariances against dense inverses and GTSAM's, and GTSAM's graphs in and out."""

import networkx as nx
import numpy as np
import pytest
from pose_scenes import answer, drive, pose, scene

import graphsync as gs
from graphsync.cli.main import main


def dense_covariances(made, nodes, held):
    """From the whitened errors' Jacobian, by central differences."""
    free = [node for node in nodes if node not in held]
    sizes = [made.d if nodes[node].ndim == 1 else 3 * made.d - 3 for node in free]

    def errors(node, step):
        at = nodes[node]
        moved = at + step if at.ndim == 1 else at @ pose(step[made.d :], step[: made.d])
        touching = [node in (m.source, m.target) for m in made.measurements]
        return np.concatenate(
            [
                m.whitened(nodes | {node: moved}) if touches else np.zeros(len(m.information))
                for m, touches in zip(made.measurements, touching)
            ]
        )

    steps = [(node, h) for node, size in zip(free, sizes) for h in 1e-5 * np.eye(size)]
    J = np.column_stack([(errors(node, h) - errors(node, -h)) / 2e-5 for node, h in steps])
    inverse, ends = np.linalg.inv(J.T @ J), np.cumsum(sizes)
    return {v: inverse[e - size : e, e - size : e] for v, size, e in zip(free, sizes, ends)}


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("kinds", ["", "landmarks priors offsets", "landmarks fixed"])
def test_against_a_dense_inverse(d, kinds):
    made = scene(d, 1, poses=5, kinds=kinds)
    graph = made.arrays() if "priors" in kinds else made.networkx()
    result = gs.optimize_poses(graph)
    found, held = gs.pose_covariances(graph, result), list(made.fixed) if kinds else [0]
    for node, wanted in dense_covariances(made, answer(result), held).items():
        np.testing.assert_allclose(found[node], wanted, atol=1e-5 * abs(wanted).max())
    assert not any(found[node].any() for node in held)
    np.testing.assert_allclose(gs.pose_covariances(graph, result, [3])[3], found[3], atol=1e-12)


def test_a_free_direction_has_infinite_variance():
    graph = gs.PoseGraph.from_arrays([0, 1], [1, 2], [np.eye(3)] * 2, [1, 0], 4)
    with pytest.warns(gs.errors.InputWarning) as caught:
        found = gs.pose_covariances(graph, gs.optimize_poses(graph))
    assert "node 2 free" in str(caught[-1].message)
    np.testing.assert_allclose(np.diag(found[2]), [0.5, 0.5, np.inf])


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
@pytest.mark.parametrize("seed", range(3))
def test_one_fix_leaves_the_heading_free(seed):
    arrays = drive(2, 200, seed)[0]
    graph = gs.PoseGraph.from_arrays(*arrays).with_positions([2], [[3, 4]], 4)
    found = gs.pose_covariances(graph, gs.optimize_poses(graph))
    np.testing.assert_allclose(found[2], np.diag([0.25, 0.25, np.inf]), atol=1e-6)
    assert all(np.isinf(block[2, 2]) for block in found.values())


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
def test_a_free_direction_does_not_shrink_the_variances_of_a_long_drive():
    n, steps = 3000, np.arange(3000)
    information = [np.diag([400, 400, 1e4])] * n + [[[1, 1, 0], [1, 1, 0], [0, 0, 1]]]
    moves = [pose([0.0], [1.0, 0.0])] * (n + 1)
    graph = gs.PoseGraph.from_arrays([*steps, 0], range(1, n + 2), moves, information=information)
    found = gs.pose_covariances(graph, gs.optimize_poses(graph), [n, n + 1])
    assert found[n][1, 1] == pytest.approx(n / 400 + steps @ steps / 1e4, rel=0.01)
    np.testing.assert_allclose(np.diag(found[n + 1]), [np.inf, np.inf, 1])


def test_a_networkx_graph_is_read_as_the_solve_read_it():
    G = nx.DiGraph([(0, 1, {"move": np.eye(3), "w": 100.0})])
    found = gs.pose_covariances(G, gs.optimize_poses(G, weight="w", measurement="move"))
    np.testing.assert_allclose(found[1], np.diag([0.01, 0.01, 0.005]))


def test_the_command_writes_and_draws_them(tmp_path):
    made, path = scene(2, 0, kinds="landmarks"), tmp_path / "scene.g2o"
    path.write_text(made.g2o())
    flags = ["-o", str(tmp_path / "c.cov"), "--plot", str(tmp_path / "p.svg"), "--ellipses"]
    assert main(["poses", str(path), *flags]) == 0
    graph = gs.read_pose_graph(path)
    wanted = gs.pose_covariances(graph, gs.optimize_poses(graph))
    lines = [line.split() for line in (tmp_path / "c.cov").read_text().splitlines()[1:]]
    assert [int(line[0]) for line in lines] == list(wanted)
    for node, *numbers in lines:
        np.testing.assert_allclose(np.array(numbers, float), wanted[int(node)].ravel(), atol=1e-7)
    assert "σ ellipses" in (tmp_path / "p.svg").read_text(encoding="utf-8")


@pytest.fixture
def gtsam():
    return pytest.importorskip("gtsam")


def factors_of(gtsam, d):
    """A drive with unequal noise on its axes, a prior, and sightings in 2D or GPS in 3D."""
    (i, j, moves, *_), truth = drive(d, 90, 0)
    key, noise = gtsam.symbol_shorthand.X, gtsam.noiseModel.Diagonal.Sigmas
    sigmas = noise([0.05, 0.08, 0.01] if d == 2 else [0.01, 0.012, 0.02, 0.05, 0.06, 0.08])

    def own(T):
        return gtsam.Pose3(T) if d == 3 else gtsam.Pose2(*T[:2, 2], np.arctan2(T[1, 0], T[0, 0]))

    factors = gtsam.NonlinearFactorGraph()
    factors.add(getattr(gtsam, f"PriorFactorPose{d}")(key(0), own(truth[0]), sigmas))
    for u, v, T in zip(i, j, moves):
        factors.add(getattr(gtsam, f"BetweenFactorPose{d}")(key(u), key(v), own(T), sigmas))
    for k in 10, 40, 55:
        if d == 3:
            factors.add(gtsam.GPSFactor(key(k), truth[k, :3, 3], noise([0.3, 0.3, 0.5])))
        else:
            seen = own(truth[k]).bearing([1, 2]), own(truth[k]).range([1, 2])
            factors.add(gtsam.BearingRangeFactor2D(key(k), 7, *seen, noise([0.02, 0.1])))
    return factors


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
@pytest.mark.parametrize("d", [2, 3])
def test_gtsam_agrees(gtsam, d):
    factors = factors_of(gtsam, d)
    graph = gs.PoseGraph.from_gtsam(factors)
    result = gs.optimize_poses(graph, refine=True)
    values = result.to_gtsam()
    assert result.optimal and factors.error(values) == pytest.approx(result.refined_value, 1e-3)
    theirs = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
    assert factors.error(theirs) == pytest.approx(factors.error(values), 1e-3)
    assert gs.verify(gs.PoseGraph.from_gtsam(factors, theirs), None).value >= result.bound
    marginals = gtsam.Marginals(factors, values)
    for node, found in gs.pose_covariances(graph, result).items():
        wanted = marginals.marginalCovariance(node)
        wanted = np.roll(wanted, 3, (0, 1)) if d == 3 else wanted
        assert np.linalg.norm(found - wanted) < 0.01 * np.linalg.norm(wanted)


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
def test_exact_constraints_are_taken_only_as_they_are(gtsam):
    key, values, at = gtsam.symbol_shorthand.X(1), gtsam.Values(), gtsam.Pose2(1, 2, 3)
    values.insert(key, at)
    factors = factors_of(gtsam, 2)
    factors.add(gtsam.NonlinearEqualityPose2(key, at))
    result = gs.optimize_poses(gs.PoseGraph.from_gtsam(factors, values), refine=False)
    np.testing.assert_allclose(result.poses[key], at.matrix())
    exact = gtsam.noiseModel.Constrained.All(3)
    for factor, message in (
        (gtsam.NonlinearEqualityPose2(key, at, 10.0), "has an error gain"),
        (gtsam.PriorFactorPose2(key, gtsam.Pose2(), exact), "contradicts"),
    ):
        more = gtsam.NonlinearFactorGraph(factors)
        more.add(factor)
        with pytest.raises(gs.InputError, match=message):
            gs.PoseGraph.from_gtsam(more, values)


def test_the_live_covariance_follows_the_graph():
    live, step = gs.IncrementalPoses(), pose([0.0], [0.0, 0.0])
    for count in 1, 2, 3:
        live.add_edge(count - 1, count, step, information=np.diag([4.0, 5.0, 10.0]))
        live.update()
        np.testing.assert_allclose(live.covariance(count), count * np.diag([0.25, 0.2, 0.1]))
