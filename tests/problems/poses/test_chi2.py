"""The proven minimum of χ²."""

import csv
import warnings

import gallery
import numpy as np
import public
import pytest
from pose_scenes import answer, drive, pose, random_pose, scene

import graphsync as gs
from graphsync.errors import InputWarning
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.descent import descend
from graphsync.runtime.run import open_run

EAST, NORTH = 448_250.0, 5_411_931.0


def assert_checks(graph, result, tmp_path):
    gs.save_solution(tmp_path / "result.npz", result)
    check = gs.check_proof(graph, tmp_path / "result.npz")
    assert check.ok, check.failure
    assert not check.not_replayed


def two_sensors():
    """A scan matcher that is blind along a corridor, and wheels that are blind across it."""
    steps = [pose([0], [0.4, 0]), pose([0], [1, 0])] * 3
    information = [np.diag([1, 1e4, 1e4]), np.diag([1e4, 1, 100])] * 3
    ends = [0, 0, 1, 1, 2, 2], [1, 1, 2, 2, 3, 3]
    return gs.PoseGraph.from_arrays(*ends, steps, information=information)


def local_minima(graph, starts, seed):
    """The χ² at which descents from random poses end."""
    rng, d = np.random.default_rng(seed), graph.dimension
    cost = ChiSquared(PoseReduction(graph), np.arange(len(graph.edges)))
    with open_run(threads=1) as run:
        for _ in range(starts):
            poses = np.array([random_pose(rng, d) for _ in graph.nodes])
            yield descend(cost, poses, run, 1e-10, 100).value


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(
    "kinds",
    ["", "landmarks offsets", "priors levers", "positions levers", "fixed landmarks offsets"],
)
def test_every_kind_of_measurement_is_proven(d, kinds, tmp_path):
    made = scene(d, 0, kinds=kinds)
    graph = made.arrays()
    result = gs.optimize_poses(graph, cost="chi2")
    assert result.optimal and result.chi2 == result.value
    assert result.value == pytest.approx(2 * made.half_chi_squared(answer(result)), rel=1e-9)
    assert result.value < gs.optimize_poses(graph, refine=True).chi2 * (1 + 1e-7)
    assert gs.verify(graph, result).optimal
    assert_checks(graph, result, tmp_path)


@pytest.mark.filterwarnings("ignore:a gap of", "ignore:the bound is loose")
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("weights", ["gtsam", "g2o"])
def test_no_bound_passes_the_best_of_many_starts(d, weights, tmp_path):
    several = proven = 0
    for seed in range(6):
        rng, k = np.random.default_rng(seed), 3 * d - 3
        truth = [random_pose(rng, d) for _ in range(6)]
        ends = [(i, (i + 1) % 6) for i in range(6)] + [(0, 3), (1, 4)]
        noise = 0.1 * (1 + seed)
        steps = [
            np.linalg.solve(truth[i], truth[j]) @ random_pose(rng, d, noise, noise) for i, j in ends
        ]
        roots = np.eye(k) + 0.2 * rng.normal(size=(8, k, k))
        information = roots @ roots.transpose(0, 2, 1) * np.outer(*[[1] * d + [3] * (k - d)] * 2)
        graph = gs.PoseGraph.from_arrays(
            *zip(*ends), steps, information=information, weights=weights
        )
        result = gs.optimize_poses(graph, cost="chi2")
        minima = np.array(list(local_minima(graph, 12, seed)))
        assert 0 < result.bound <= minima.min()
        assert result.value <= minima.min() * (1 + 1e-6) or not result.optimal
        assert_checks(graph, result, tmp_path)
        several += minima.max() > 1.01 * minima.min()
        proven += result.optimal
    assert several >= 2 and proven >= 2


def test_a_start_in_a_wrong_minimum_is_left():
    edges = gallery.ring(60, 0)
    graph = gs.PoseGraph.from_arrays(*edges)
    best = gs.optimize_poses(graph, cost="chi2")
    # One more whole turn is wound into the ring.
    wound = {k: T @ pose([2 * np.pi * k / 60], [0, 0]) for k, T in best.poses.items()}
    result = gs.optimize_poses(graph, cost="chi2", init=wound)
    assert result.optimal and result.value == pytest.approx(best.value, rel=1e-7)
    verdict = gs.verify(graph, wound, cost="chi2")
    assert not verdict.optimal and verdict.bound == pytest.approx(best.value, rel=1e-6)
    assert verdict.value == pytest.approx(gs.edge_chi2(graph, wound).sum())


def test_the_default_cost_says_when_chi2_is_far_lower():
    with pytest.warns(InputWarning, match="--cost chi2"):
        chordal = gs.optimize_poses(two_sensors())
    assert chordal.chi2 == pytest.approx(gs.edge_chi2(two_sensors(), chordal).sum())
    result = gs.optimize_poses(two_sensors(), cost="chi2")
    assert result.optimal and result.value < chordal.chi2 / 100
    assert result.poses[3][0, 2] == pytest.approx(3 * (0.4 + 1e4) / (1e4 + 1))


def test_the_default_cost_is_silent_when_its_poses_minimise_chi2_too():
    steps = [pose([0], [1, 0]), pose([0], [1.1, 0])]
    graph = gs.PoseGraph.from_arrays([0, 0], [1, 1], steps, information=np.diag([1e4, 1, 1]))
    result = gs.optimize_poses(graph)
    assert result.chi2 == pytest.approx(50) and result.chi2 > 100 * result.value


@pytest.mark.parametrize("d", [2, 3])
def test_far_coordinates_and_a_stiff_prior(d, tmp_path):
    arrays, truth = drive(d, 60, 0)
    origin = np.eye(d + 1)
    origin[:2, d] = EAST, NORTH
    free = gs.PoseGraph.from_arrays(*arrays)
    expected = gs.optimize_poses(free, cost="chi2").value
    for graph in (
        free.with_fixed([7], [origin @ truth[7]]),
        free.with_priors([7], [origin @ truth[7]], 1e10, 1e10),
        free.with_priors([7], [truth[7]], 1e18, 1e18),
    ):
        result = gs.optimize_poses(graph, cost="chi2")
        assert result.optimal and result.value == pytest.approx(expected, rel=1e-7)
        assert_checks(graph, result, tmp_path)


def test_gps_with_no_height_gets_a_true_bound_and_the_reason(tmp_path):
    arrays, truth = drive(3, 60, 0)
    fixes = truth[::5, :3, 3] + np.random.default_rng(0).normal(0, 0.3, (12, 3))
    free = gs.PoseGraph.from_arrays(*arrays)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        graph = free.with_positions(range(0, 60, 5), fixes, information=np.diag([11.0, 11, 0]))
        refined = gs.optimize_poses(graph)
    with pytest.warns(InputWarning, match="12 measurements have singular"):
        result = gs.optimize_poses(graph, cost="chi2")
    assert result.value == pytest.approx(refined.chi2, rel=1e-6) and result.partial == 0
    assert 0.99 * gs.optimize_poses(free, cost="chi2").value < result.bound < result.value
    assert_checks(graph, result, tmp_path)


@pytest.mark.filterwarnings("ignore:.*singular")
def test_gravity_priors_are_proven(tmp_path):
    arrays, truth = drive(3, 60, 0)
    level = np.diag([0, 0, 0, 1e3, 1e3, 0])
    graph = gs.PoseGraph.from_arrays(*arrays).with_priors(range(60), truth, information=level)
    result = gs.optimize_poses(graph, cost="chi2")
    assert result.optimal
    assert_checks(graph, result, tmp_path)


def test_bearings_and_ranges_are_proven(tmp_path):
    rng = np.random.default_rng(0)
    lines = [f"EDGE_SE2 {k} {k + 1} 1.02 0.01 0.003 100 0 0 100 0 2500" for k in range(9)]
    for k in range(10):
        for name, (x, y) in {100: (3, 4), 101: (7, -5)}.items():
            bearing = np.arctan2(y, x - k) + rng.normal(0, 0.02)
            lines.append(
                f"BR {k} {name} {bearing} {np.hypot(x - k, y) + rng.normal(0, 0.1)} 0.02 0.1"
            )
    (tmp_path / "park.txt").write_text("\n".join(lines))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        graph = gs.read_pose_graph(tmp_path / "park.txt")
    result = gs.optimize_poses(graph, cost="chi2")
    assert result.optimal and np.allclose(result.landmarks[100], [3, 4], atol=0.3)
    assert_checks(graph, result, tmp_path)


def test_the_proof_covers_the_edges_that_robust_keeps(tmp_path):
    (i, j, steps, kappa, tau), _ = drive(2, 90, 0)
    steps[-3] = pose([2], [7, -4])
    graph = gs.PoseGraph.from_arrays(i, j, steps, kappa, tau)
    result = gs.optimize_poses(graph, robust=True, cost="chi2")
    assert result.optimal and result.rejected.tolist() == [len(i) - 3]
    assert result.value == pytest.approx(np.delete(gs.edge_chi2(graph, result), len(i) - 3).sum())
    gs.save_solution(tmp_path / "kept.npz", result)
    assert gs.check_proof(graph, tmp_path / "kept.npz").ok


@pytest.mark.parametrize("d", [2, 3])
def test_data_with_no_noise_is_optimal(d, tmp_path):
    graph = scene(d, 0, kinds="landmarks priors", noise=0).arrays()
    result = gs.optimize_poses(graph, cost="chi2")
    assert result.optimal and result.value < 1e-20 and "last digits" in result.reason
    assert_checks(graph, result, tmp_path)


def test_missing_landmarks_are_put_where_chi2_is_least():
    graph = scene(2, 0, kinds="landmarks").arrays()
    result = gs.optimize_poses(graph, cost="chi2")
    with pytest.warns(InputWarning, match="lacks 2 landmarks"):
        assert gs.verify(graph, dict(result.poses), cost="chi2").optimal


def test_no_time_still_gives_poses_and_a_true_bound():
    graph = gs.PoseGraph.from_arrays(*drive(2, 90, 0)[0])
    with pytest.warns(InputWarning, match="stopped early"):
        result = gs.optimize_poses(graph, cost="chi2", time_limit=0)
    assert result.relaxation.status == "time_limit" and not result.optimal
    assert result.bound == 0 and result.value == pytest.approx(gs.edge_chi2(graph, result).sum())


def test_bad_costs_are_refused():
    with pytest.raises(gs.InputError, match="use one of chordal, chi2"):
        gs.optimize_poses(two_sensors(), cost="huber")
    with pytest.raises(gs.InputError, match="rotations_only"):
        gs.verify(two_sensors(), None, cost="chi2", rotations_only=True)


@pytest.mark.filterwarnings("ignore")
def test_every_public_file_reaches_its_minimum(data):
    with open(public.HERE / "reference" / "chi_squared.csv") as table:
        for row in csv.DictReader(table):
            graph = gs.read_pose_graph(data / "poses" / row["file"], weights="gtsam")
            result = gs.optimize_poses(graph, cost="chi2")
            assert result.value == pytest.approx(float(row["chi_squared"]), rel=1e-7), row
            assert result.optimal == bool(row["proof"]), row


@pytest.mark.parametrize("name", ["CSAIL", "intel", "manhattan", "kitti_00", "sphere2500"])
def test_public_files_are_proven_with_g2os_residual(data, name):
    graph = gs.read_pose_graph(data / "poses" / f"{name}.g2o", weights="g2o")
    assert gs.optimize_poses(graph, cost="chi2").optimal


def test_gtsam_stops_in_a_local_minimum_on_mit(data):
    gtsam = pytest.importorskip("gtsam")
    path = data / "poses" / "MIT.g2o"
    factors, start = gtsam.readG2o(str(path), False)
    factors.add(gtsam.PriorFactorPose2(0, gtsam.Pose2(), gtsam.noiseModel.Unit.Create(3)))
    found = gtsam.LevenbergMarquardtOptimizer(factors, start).optimize()
    poses = {key: found.atPose2(key).matrix() for key in found.keys()}  # noqa: SIM118
    verdict = gs.verify(gs.read_pose_graph(path, weights="gtsam"), poses, cost="chi2")
    assert verdict.value == pytest.approx(2 * factors.error(found), rel=1e-6)
    assert verdict.value > 700 and verdict.bound == pytest.approx(41.2069, rel=1e-5)


@pytest.mark.parametrize("d", [2, 3])
def test_uneven_priors_have_gtsams_own_error(d, tmp_path):
    made = scene(d, 0, kinds="priors")
    priors = made.measurements[-2:]
    for prior in priors:
        prior.information = np.diag([400.0] * (d - 1) + [1.0] + [30.0] * (2 * d - 3))
    G = made.networkx()
    G.graph["weights"] = "gtsam"
    graph = gs.PoseGraph.from_networkx(G)
    result = gs.optimize_poses(graph, cost="chi2")
    assert result.optimal
    assert result.value == pytest.approx(2 * made.half_chi_squared(answer(result)), rel=1e-9)
    assert_checks(graph, result, tmp_path)


def test_a_heading_that_is_known_better_than_roll_and_pitch_is_proven(tmp_path):
    (source, target, *_), truth = gallery.city(300, 0)
    sigmas = np.array([0.05, 0.05, 0.05, 0.01, 0.01, 0.002])
    errors = np.random.default_rng(0).normal(size=(len(source), 6)) * sigmas
    steps = np.linalg.solve(truth[source], truth[target]) @ [pose(e[3:], e[:3]) for e in errors]
    graph = gs.PoseGraph.from_arrays(source, target, steps, information=np.diag(sigmas**-2))
    result = gs.optimize_poses(graph, cost="chi2")
    assert result.optimal
    assert_checks(graph, result, tmp_path)
