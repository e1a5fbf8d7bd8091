"""Pose graphs with ranges: the answer with no initial guess, and its bound."""

import csv
from fractions import Fraction

import numpy as np
import public
import pytest
from pose_scenes import array_cost, drive, pose, random_pose
from scipy.optimize import least_squares

import graphsync as gs
from graphsync.errors import InputWarning
from graphsync.problems.poses.certified.ranges.cost import spring_constants, spring_offsets
from graphsync.problems.poses.certified.terms import Ranges

WEIGHT = 100.0


def beacon_scene(d, seed, noise=0.1, poses=24):
    """Two robots that share no edge, and three beacons. Returns (odometry, ranges, the truth)."""
    rng = np.random.default_rng(seed)
    truth = [random_pose(rng, d)]
    for k in range(1, poses):
        is_second = k == poses // 2
        truth.append(random_pose(rng, d) if is_second else truth[-1] @ random_pose(rng, d, 0.5, 2))
    truth = dict(enumerate(truth))
    i = np.delete(np.arange(poses - 1), poses // 2 - 1)
    steps = [
        np.linalg.solve(truth[k], truth[k + 1]) @ random_pose(rng, d, noise / 10, noise) for k in i
    ]
    odometry = i, i + 1, np.array(steps), np.full(len(i), 5e3), np.full(len(i), WEIGHT)
    truth |= {name: random_pose(rng, d, 0, 6) for name in "abc"}
    ends = [(k, name) for k in range(poses) for name in "abc"] + [(0, poses - 1), ("a", "b")]
    distances = [
        np.linalg.norm((truth[u] - truth[v])[:d, d]) + rng.normal(0, noise) for u, v in ends
    ]
    return odometry, (*map(list, zip(*ends)), np.abs(distances)), truth


def graph_of(odometry, ranges):
    return gs.PoseGraph.from_arrays(*odometry).with_ranges(*ranges, WEIGHT)


def residuals(odometry, ranges, poses):
    i, j, steps, kappa, tau = odometry
    d = steps.shape[1] - 1
    misses = np.array([poses[v] - poses[u] @ T for u, v, T in zip(i, j, steps)])[:, :d]
    misses *= np.sqrt(np.column_stack([kappa] * d + [tau]))[:, None]
    lengths = [np.linalg.norm((poses[u] - poses[v])[:d, d]) for u, v in zip(*ranges[:2])]
    return np.r_[misses.ravel(), np.sqrt(WEIGHT) * (lengths - ranges[2])]


def as_matrices(result):
    d = result.poses.array.shape[1] - 1
    return {**result.poses, **{k: pose([0] * (2 * d - 3), p) for k, p in result.landmarks.items()}}


def assert_checks(graph, result, tmp_path):
    gs.save_solution(tmp_path / "result.npz", result)
    check = gs.check_proof(graph, tmp_path / "result.npz")
    assert check.ok, check.failure
    assert not check.not_replayed


@pytest.mark.parametrize("d", [2, 3])
def test_the_answer_is_as_good_as_a_descent_from_the_truth(d, tmp_path):
    odometry, ranges, truth = beacon_scene(d, 0, poses=12 if d == 2 else 10)

    def moved(x):
        twists = x.reshape(len(truth), -1)
        poses = {k: T @ pose(v[d:], v[:d]) for (k, T), v in zip(truth.items(), twists)}
        return residuals(odometry, ranges, poses)

    best = 2 * least_squares(moved, np.zeros(len(truth) * (3 * d - 3)), max_nfev=12).cost
    graph = graph_of(odometry, ranges)
    result = gs.optimize_poses(graph)
    assert result.value == pytest.approx(
        (residuals(odometry, ranges, as_matrices(result)) ** 2).sum()
    )
    assert 0.3 * best < result.bound <= result.value <= best * (1 + 1e-6)
    assert_checks(graph, result, tmp_path)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("cost", ["chordal", "chi2"])
def test_beacons_fixed_far_away_place_the_robots(d, cost, tmp_path):
    odometry, ranges, truth = beacon_scene(d, 1)
    far = np.r_[448_250.0, 5_411_931.0, 0][:d]
    held = [truth[k] + np.pad(far[:, None], ((0, 1), (d, 0))) for k in (0, 1)]
    graph = graph_of(odometry, ranges).with_fixed([0], held[:1])
    graph = graph.with_fixed(list("abc"), [truth[name][:d, d] + far for name in "abc"])
    result = gs.optimize_poses(graph, cost=cost)
    assert np.allclose(result.poses[20][:d, d] - far, truth[20][:d, d], atol=0.5)
    assert 0.7 * result.value < result.bound <= result.value
    assert gs.verify(graph, result).value == result.value
    assert_checks(graph, result, tmp_path)


@pytest.mark.parametrize("d", [2, 3])
def test_ranges_that_are_all_too_short_leave_the_relaxation_tight(d, tmp_path):
    """Springs that only pull cannot gain by leaving the plane or the space."""
    arrays, truth = drive(d, 30, 0)
    source, target = np.arange(10), np.arange(10) + 15
    lengths = np.linalg.norm(truth[source, :d, d] - truth[target, :d, d], axis=1)
    distances = np.r_[0, 0.8 * lengths[1:]]
    graph = gs.PoseGraph.from_arrays(*arrays).with_ranges(source, target, distances, [1] * 9 + [0])
    for cost in "chordal", "chi2":
        result = gs.optimize_poses(graph, cost=cost)
        assert result.optimal
        assert_checks(graph, result, tmp_path)
    assert result.value > array_cost(arrays, result.poses)


@pytest.mark.parametrize("d", [2, 3])
def test_exact_ranges_are_optimal(d):
    odometry, ranges, _ = beacon_scene(d, 2, noise=0)
    result = gs.optimize_poses(graph_of(odometry, ranges))
    assert result.optimal and result.value < 1e-15


def test_a_beacon_beside_a_straight_road_gets_a_notice():
    road = gs.PoseGraph.from_arrays(range(9), range(1, 10), [pose([0], [1, 0])] * 9, 1e4, 1e4)
    distances = np.hypot(np.arange(10) - 4, 3) + np.random.default_rng(0).normal(0, 0.1, 10)
    with pytest.warns(InputWarning, match="position of 'mast' ambiguous.*along one line"):
        result = gs.optimize_poses(road.with_ranges(range(10), ["mast"] * 10, distances, WEIGHT))
    assert np.allclose(np.abs(result.landmarks["mast"]), [4, 3], atol=0.2)


def test_a_robot_with_too_few_ranges_gets_a_notice():
    steps = [pose([0.3], [1, 0])] * 2
    graph = gs.PoseGraph.from_arrays([0, 10], [1, 11], steps).with_ranges([0, 1], [10, 11], [5, 5])
    with pytest.warns(InputWarning, match="too few ranges reach pose 10"):
        assert gs.optimize_poses(graph).value < 1e-15


@pytest.mark.parametrize("options", [{"max_rank": 2}, {"time_limit": 0}, {"tol": 1e-2}])
@pytest.mark.filterwarnings("ignore:the ranges leave")
def test_a_limited_run_has_a_true_bound(options, tmp_path):
    graph = graph_of(*beacon_scene(2, 3)[:2])
    best, result = gs.optimize_poses(graph), gs.optimize_poses(graph, **options)
    assert 0 <= result.bound <= best.value <= result.value * (1 + 1e-6)
    assert_checks(graph, result, tmp_path)
    assert gs.optimize_poses(graph, init=best).value <= best.value * (1 + 1e-9)


def test_a_spring_lies_under_its_range_in_exact_arithmetic():
    rng = np.random.default_rng(0)
    ranges = Ranges(np.arange(300), *10 ** rng.uniform(-3, 6, (2, 300)))
    duals = (
        ranges.weight * ranges.distance**2 * rng.normal(size=300) * 10 ** rng.uniform(-8, 2, 300)
    )
    springs = spring_constants(ranges, duals)
    for row in zip(ranges.distance, ranges.weight, springs, spring_offsets(ranges, springs)):
        length, w, s, offset = map(Fraction, row)
        nearest = w * length / (w - s)
        assert s < w and w * (nearest - length) ** 2 >= s * nearest**2 + offset


@pytest.mark.filterwarnings("ignore:the ranges leave")
def test_every_public_file_reaches_its_cost_and_its_bound(data):
    with open(public.HERE / "reference" / "ranges.csv") as table:
        for row in csv.DictReader(table):
            result = gs.optimize_poses(gs.read_pose_graph(data / "ranges" / row["file"]))
            assert result.value == pytest.approx(float(row["best_cost"]), rel=2e-5), row
            assert result.bound >= 0.995 * float(row["cora_relaxation"] or 0.95 * result.value), row


def ranged_robots(d, seed, robots, poses, beacons, ranges, noise):
    """Robots that only some random ranges join. Returns the graph and the true places."""
    rng = np.random.default_rng(seed)
    count = robots * poses
    truth = np.array([random_pose(rng, d) for _ in range(count + beacons)])
    i = np.flatnonzero(np.arange(1, count + 1) % poses)
    steps = [np.linalg.solve(truth[k], truth[k + 1]) @ random_pose(rng, d, noise, noise) for k in i]
    u = rng.integers(count, size=ranges)
    v = (u + rng.integers(1, len(truth), size=ranges)) % len(truth)
    distances = np.linalg.norm((truth[u] - truth[v])[:, :d, d], axis=1)
    distances += rng.normal(0, noise, ranges)
    graph = gs.PoseGraph.from_arrays(i, i + 1, steps, 5e3, 400).with_ranges(u, v, distances, 400)
    return graph, {k: truth[k] if k < count else truth[k, :d, d] for k in graph.nodes}


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
@pytest.mark.parametrize("d", [2, 3])
def test_a_map_that_can_turn_about_its_one_fixed_beacon(d, tmp_path):
    graph, truth = ranged_robots(d, 6, robots=1, poses=3, beacons=1, ranges=8, noise=1e-5)
    graph = graph.with_fixed([3], [truth[3]])
    result = gs.optimize_poses(graph)
    assert np.allclose(np.linalg.det(result.poses.array), 1)
    assert result.value < gs.verify(graph, truth).value
    assert_checks(graph, result, tmp_path)


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
@pytest.mark.parametrize("seed", [3, 16, 30])
def test_two_robots_in_space_get_the_same_handedness(seed):
    graph, truth = ranged_robots(3, seed, robots=2, poses=4, beacons=0, ranges=16, noise=1e-3)
    assert gs.optimize_poses(graph).value < gs.verify(graph, truth).value
