"""Rejecting false edges: at any scale of the weights, without harm, and within what is trusted."""

import re
import threading
import warnings

import gallery
import judges
import numpy as np
import pytest
from pose_scenes import array_cost, drive, pose, random_pose, windowed

import graphsync as gs
from graphsync.errors import InputWarning
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.outliers.inlier_fit import Fitter
from graphsync.problems.poses.outliers.studentized import studentize
from graphsync.runtime.run import open_run

pytestmark = pytest.mark.filterwarnings("error")


def outliers_at_any_weights(graph):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the weights are far")
        return gs.optimize_poses(graph, robust=True).rejected.tolist()


def with_false_loop(d, poses=90, noise=0.003):
    """A drive's ends and measurements, of which the last is false."""
    (i, j, steps, *_), _ = drive(d, poses, 0, noise)
    false = random_pose(np.random.default_rng(1), d)
    return np.r_[i, 7], np.r_[j, 52], np.r_[steps, [false]]


@pytest.mark.parametrize("name", ["intel.g2o", "CSAIL.g2o"])
@pytest.mark.parametrize(("fraction", "seed"), [(0, 0), (0.5, 0), (0.5, 1), (0.9, 0)])
def test_robust_finds_the_clean_optimum(data, name, fraction, seed):
    clean = judges.read_g2o(data / "poses" / name)
    edges = gallery.with_false_loops(clean, fraction, seed) if fraction else clean
    result = gs.optimize_poses(gs.PoseGraph.from_arrays(*edges), robust=True)
    best = gs.optimize_poses(gs.PoseGraph.from_arrays(*clean)).value
    assert result.optimal and judges.pose_cost(clean, result.poses) <= 1.01 * best
    assert set(range(len(clean.source), len(edges.source))) <= set(result.rejected.tolist())


@pytest.mark.parametrize("d", [2, 3])
def test_the_certificate_covers_the_edges_that_were_kept(d):
    clean, rng = drive(d, 120, 0, noise=0.003)[0], np.random.default_rng(0)
    pairs = [(3, 70), (100, 15), (0, 40), (55, 90)]  # (0, 40) doubles a true loop
    false = *np.transpose(pairs), [random_pose(rng, d) for _ in pairs], [5e3] * 4, [400] * 4
    result = gs.optimize_poses(
        gs.PoseGraph.from_arrays(*map(np.concatenate, zip(clean, false))), robust=True
    )
    assert result.outliers == pairs and result.optimal
    assert result.value == pytest.approx(array_cost(clean, result.poses))
    assert result.value == pytest.approx(gs.optimize_poses(gs.PoseGraph.from_arrays(*clean)).value)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_lone_false_loop_does_not_shut_true_ones_out(data, seed):
    clean = judges.read_g2o(data / "poses" / "MIT.g2o")
    edges = gallery.with_false_loops(clean, 0.5, seed)
    result = gs.optimize_poses(gs.PoseGraph.from_arrays(*edges), robust=True)
    assert result.rejected.tolist() == list(range(len(clean.source), len(edges.source)))


@pytest.mark.parametrize("d", [2, 3])
def test_the_studentized_residual_is_the_cost_that_an_edge_adds(d):
    arrays, _ = drive(d, 30, 0)
    graph, loops = gs.PoseGraph.from_arrays(*arrays), range(29, len(arrays[0]))
    everything = np.ones(len(graph.edges), bool)
    with open_run() as run:
        fitter = Fitter.of(PoseReduction(graph), run)
        whole = fitter.fit(everything)
        for edge in loops[::3]:
            without = fitter.fit(np.arange(len(everything)) != edge)
            for fit in whole, without:
                size = studentize(fitter, fit).size[edge]
                assert size == pytest.approx(whole.value - without.value, rel=0.45)


def test_false_sightings_and_false_loops_between_robots_are_rejected():
    (i, j, steps, kappa, tau), truth = drive(2, 120, 0, noise=0.003)
    ids = np.where(np.arange(120) < 60, 0, 1 << 56) + np.arange(120)
    steps[59] = np.eye(3)  # the last pose of one robot does not lead to the first of the next
    seers, tree = [3, 4, 5, 44, 45, 90], np.array([9.0, 2.0, 1.0])
    points = (np.linalg.inv(truth[seers]) @ tree)[:, :2]
    points[-1] = 1, 1
    graph = gs.PoseGraph.from_arrays(ids[i], ids[j], steps, kappa, tau)
    result = gs.optimize_poses(
        graph.with_landmarks(ids[seers], ["tree"] * 6, points, 100), robust=True
    )
    assert result.outliers == [(ids[59], ids[60]), (ids[90], "tree")]


def test_odometry_and_priors_are_trusted_by_default():
    arrays, truth = drive(2, 60, 0, noise=0.003)
    i, j, steps, kappa, tau = (np.concatenate([a, a[[30, 30]]]) for a in arrays)
    steps[30] = steps[30] @ pose([0.2], [1, 0])  # its two copies outvote it
    fixes = truth[::4, :2, 2] + np.random.default_rng(0).normal(0, 0.1, (15, 2))
    fixes[5] += 8
    graph = gs.PoseGraph.from_arrays(i, j, steps, kappa, tau).with_positions(
        range(0, 60, 4), fixes, 25
    )
    faults = [(30, 31), (None, 20)]
    with pytest.warns(InputWarning, match="fix on 20 plainly does not fit"):
        assert not set(faults) & set(gs.optimize_poses(graph, robust=True).outliers)
    assert gs.optimize_poses(graph, robust=True, trusted=[]).outliers == faults
    assert (
        gs.optimize_poses(graph, robust=True, trusted=np.arange(len(graph.edges)) < 30).outliers
        == faults
    )
    with pytest.warns(InputWarning, match=r"edge \(30, 31\) plainly does not fit"):
        assert (30, 31) not in gs.optimize_poses(graph, robust=True, trusted=[(31, 30)]).outliers
    with pytest.raises(gs.InputError, match=r"\(0, 7\).*no such edge"):
        gs.optimize_poses(graph, robust=True, trusted=[(0, 7)])


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("weight", [1e-12, 1, 1e12])
def test_a_false_loop_is_found_at_any_scale_of_the_weights(d, weight):
    graph = gs.PoseGraph.from_arrays(*with_false_loop(d), weight, weight)
    with pytest.warns(InputWarning, match="judged by the noise in the data"):
        assert gs.optimize_poses(graph, robust=True).outliers == [(7, 52)]


@pytest.mark.parametrize("noise", [0.001, 0.003])
def test_equal_weights_on_odometry_and_on_far_noisier_gps(noise):
    truth, at = drive(2, 90, 0, noise)[1], np.arange(0, 90, 4)
    fixes = truth[at, :2, 2] + np.random.default_rng(0).normal(0, 0.3, (len(at), 2))
    graph = gs.PoseGraph.from_arrays(*with_false_loop(2, noise=noise), 1, 1)
    with pytest.warns(InputWarning, match="times those of position priors") as notices:
        result = gs.optimize_poses(graph.with_positions(at, fixes, 1), robust=True)
    assert result.outliers == [(7, 52)]
    factors = re.findall(r"(\S+) times", str(notices[0].message))
    ratios = np.array(factors, float) * np.array([5 * noise, 2**0.5 * noise, 0.3]) ** 2
    assert np.abs(np.log(ratios)).max() < np.log(2)


def test_a_false_loop_at_the_first_pose_is_not_blamed_on_odometry():
    (i, j, steps, *_), _ = drive(2, 90, 0, noise=0.003)
    steps[89] = random_pose(np.random.default_rng(1), 2)  # the only loop at pose 0
    graph = gs.PoseGraph.from_arrays(i, j, steps, 5e4, 4e3)
    assert gs.optimize_poses(graph, robust=True).rejected.tolist() == [89]


def test_a_false_loop_is_found_among_exact_measurements():
    graph = gs.PoseGraph.from_arrays(*with_false_loop(3, noise=0), 1, 1)
    assert outliers_at_any_weights(graph) == [len(graph.edges) - 1]


@pytest.mark.parametrize("weight", [1e-6, 1, 1e9])
@pytest.mark.parametrize("loops", [0, 4, 30])
def test_true_loops_are_kept_at_any_scale_of_the_weights(weight, loops):
    arrays = [column[: 89 + loops] for column in drive(2, 90, 0, noise=0.003)[0][:3]]
    graph = gs.PoseGraph.from_arrays(*arrays, weight, weight)
    assert not outliers_at_any_weights(graph)


def test_too_few_loops_to_measure_the_noise_are_not_rejected_in_silence():
    arrays = [column[: 89 + 3] for column in drive(2, 90, 0, noise=0.003)[0][:3]]
    with pytest.warns(InputWarning, match="all 3 edges.*weights claim far less noise"):
        gs.optimize_poses(gs.PoseGraph.from_arrays(*arrays, 1e9, 1e9), robust=True)


def test_unit_weights_on_a_real_drive(data):
    clean = judges.read_g2o(data / "poses" / "kitti_00.g2o")
    count, loops = len(clean.source), np.sum(abs(clean.source - clean.target) > 1)
    graph = gs.PoseGraph.from_arrays(*gallery.with_false_loops(clean, 1 / loops, 0)[:3], 1, 1)
    assert outliers_at_any_weights(graph) == [count]


def test_victoria_park_is_left_nearly_as_it_is(data):
    graph = gs.read_pose_graph(data / "robots" / "victoriaPark.txt", uncertainty="sqrt")
    plain, robust = (gs.optimize_poses(graph, robust=flag) for flag in (False, True))
    assert len(robust.outliers) <= 36  # 1% of the sightings
    assert robust.value + 9.21 * len(robust.outliers) < plain.value  # χ² at 99%, for two axes
    assert np.abs(robust.poses.array - plain.poses.array).max() < 1


def test_scans_in_no_order_need_trust_in_none():
    rng, (i, j) = np.random.default_rng(0), np.triu_indices(6, 1)
    truth = np.array([random_pose(rng, 3) for _ in range(6)])
    steps = np.linalg.inv(truth[i]) @ truth[j] @ [random_pose(rng, 3, 0.01, 0.01) for _ in i]
    steps[(i == 2) & (j == 3)] = random_pose(rng, 3)
    graph = gs.PoseGraph.from_arrays(i, j, steps, 5e3, 1e4)
    with pytest.warns(InputWarning, match=r"\(2, 3\) plainly does not fit.*--trust none"):
        gs.optimize_poses(graph, robust=True)
    assert gs.optimize_poses(graph, robust=True, trusted="none").outliers == [(2, 3)]
    for words in "all", "none,priors", "":
        with pytest.raises(gs.InputError, match="Give odometry, priors"):
            gs.optimize_poses(graph, robust=True, trusted=words)


def test_the_checker_replays_the_edges_that_were_kept(tmp_path):
    graph = gs.PoseGraph.from_arrays(*with_false_loop(2), 5e3, 400)
    gs.save_solution(tmp_path / "a.npz", gs.optimize_poses(graph, robust=True))
    check = gs.check_proof(graph, tmp_path / "a.npz")
    assert check.ok and any("is optimal" in claim for claim in check.confirmed)
    assert any("1 edges left out" in claim for claim in check.not_replayed)
    with np.load(tmp_path / "a.npz") as file:
        np.savez(tmp_path / "b.npz", **dict(file) | {"rejected": file["rejected"] - 1})
    assert not gs.check_proof(graph, tmp_path / "b.npz")


@pytest.mark.parametrize(("poses", "window"), [(30, 2), (200, 3), (200, 10)])
@pytest.mark.parametrize("has_weights", [True, False])
def test_copies_of_the_odometry_say_nothing_about_the_noise(poses, window, has_weights):
    i, j, steps, kappa, tau = windowed(poses, window, 0)
    weights = (kappa[0], tau[0]) if has_weights else (1, 1)
    assert not outliers_at_any_weights(gs.PoseGraph.from_arrays(i, j, steps, *weights))
    false = np.r_[i, 3], np.r_[j, 25], np.r_[steps, [pose([2.0], [1.0, 0.0])]]
    assert outliers_at_any_weights(gs.PoseGraph.from_arrays(*false, *weights)) == [len(i)]


def test_a_real_drive_with_windowed_odometry_keeps_its_loops(data):
    graph = gs.read_pose_graph(data / "robots" / "windowed_odometry.g2o")
    assert not outliers_at_any_weights(graph)


def test_a_turn_that_false_sightings_wind_into_the_map_does_not_shut_true_ones_out():
    rng, count, step = np.random.default_rng(0), 300, pose([0.1], [1.0, 0])
    truth = np.array([np.linalg.matrix_power(step, k) for k in range(count)])
    noise = [pose(rng.normal(0, 0.01, 1), rng.normal(0, 0.05, 2)) for _ in truth[1:]]
    graph = gs.PoseGraph.from_arrays(range(count - 1), range(1, count), step @ noise, 5000, 400)
    beacons = np.c_[rng.uniform(-60, 60, (8, 2)), np.ones(8)]
    seer, seen = np.arange(count).repeat(2), rng.integers(8, size=2 * count)
    points = np.linalg.solve(truth[seer], beacons[seen, :, None])[:, :2, 0]
    points += rng.normal(0, 0.1, points.shape)
    false = np.flatnonzero(rng.random(len(points)) < 0.1)
    points[false] = rng.uniform(-60, 60, (len(false), 2))
    result = gs.optimize_poses(graph.with_landmarks(seer, seen + count, points, 100), robust=True)
    np.testing.assert_array_equal(result.rejected, count - 1 + false)


def test_true_loops_come_back_when_keeping_all_edges_costs_less():
    """Without its three lone loops the map is off by radians, so the linear test fails one."""
    rng, truth, turn = np.random.default_rng(5), [np.eye(3)], 0.4
    for _ in range(39):
        truth.append(truth[-1] @ pose([rng.choice([0, 0, 1.5, -1.5])], [1, 0]))
    early, late = rng.choice(13, 3), 39 - rng.choice(13, 3)
    i, j, truth = np.r_[:39, early], np.r_[1:40, late], np.array(truth)
    noise = [pose(rng.normal(0, turn, 1), rng.normal(0, 0.01, 2)) for _ in i]
    steps = np.linalg.solve(truth[i], truth[j]) @ noise
    assert not outliers_at_any_weights(gs.PoseGraph.from_arrays(i, j, steps, 0.5 / turn**2, 1e4))


def test_a_run_of_false_loops_that_support_each_other_is_rejected(data):
    clean = judges.read_g2o(data / "poses" / "intel.g2o")
    poses = gs.optimize_poses(gs.PoseGraph.from_arrays(*clean)).poses.array
    for first, second in (100, 900), (1500, 420):
        i, j = first + np.arange(10), second + np.arange(10)
        run = np.linalg.solve(poses[i], poses[first]) @ np.linalg.solve(poses[second], poses[j])
        false = i, j, run, clean.rotation_weight[-10:], clean.translation_weight[-10:]
        graph = gs.PoseGraph.from_arrays(*map(np.concatenate, zip(clean, false)))
        assert outliers_at_any_weights(graph) == list(range(len(clean.source), len(graph.edges)))


@pytest.mark.parametrize("reports", [1, 4, 9, 14, 22])
def test_a_search_that_is_stopped_keeps_the_edges_that_it_has_not_judged(reports, monkeypatch):
    (i, j, steps, kappa, tau), _ = drive(2, 120, 0)
    steps[[125, 140]] = pose([1.0], [4.0, 0.0])
    stop, fits, minimum = threading.Event(), [], Fitter.minimum

    def stopping(*arguments, **options):
        fits.append(None)
        if len(fits) == reports:
            stop.set()
        return minimum(*arguments, **options)

    monkeypatch.setattr(Fitter, "minimum", stopping)
    graph = gs.PoseGraph.from_arrays(i, j, steps, kappa, tau)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        result = gs.optimize_poses(graph, robust=True, stop=stop)
    assert set(result.rejected.tolist()) <= {125, 140}
    assert stop.is_set() == any("stopped early" in str(notice.message) for notice in notices)


@pytest.mark.parametrize("d", [2, 3])
def test_false_ranges_are_rejected_and_heavy_tails_are_not(d):
    arrays, truth = drive(d, 60, 0, noise=0.003)
    rng, beacons = np.random.default_rng(0), np.array([[5.0, 1, 2], [-4, 3, -2], [0, -6, 3]])[:, :d]
    poses, which = np.repeat(np.arange(60), 3), np.tile([0, 1, 2], 60)
    distances = np.linalg.norm(truth[poses, :d, d] - beacons[which], axis=1)
    distances += 0.02 * rng.standard_t(5, len(distances))
    false = rng.choice(len(distances), 25, replace=False)
    distances[false] += rng.uniform(2, 6, len(false))
    graph = gs.PoseGraph.from_arrays(*arrays).with_ranges(poses, which + 100, distances, 2500)
    assert set(outliers_at_any_weights(graph)) == set(len(arrays[0]) + false)
