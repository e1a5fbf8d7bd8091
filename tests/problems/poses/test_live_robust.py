"""`IncrementalPoses(robust=True)`: holding measurements out, and changing its mind."""

import pickle

import numpy as np
import pytest
from pose_scenes import drive, pose, random_pose, windowed

import graphsync as gs
from graphsync.errors import InputWarning
from graphsync.problems.poses.graph.information import columns
from graphsync.problems.poses.incremental.arrivals import ArrivalTest

pytestmark = pytest.mark.filterwarnings("error")


def replay(live, arrays):
    """Add the edges pose by pose, each pose's loops before its odometry. Returns the updates."""
    newer = np.maximum(arrays[0], arrays[1])
    updates = []
    for node in np.unique(newer):
        for row in np.flatnonzero(newer == node)[::-1]:
            live.add_edge(*(part[row] for part in arrays))
        updates.append(live.update())
    return updates


def with_false_loops(arrays, pairs):
    d, rng = arrays[2].shape[1] - 1, np.random.default_rng(0)
    false = [*np.transpose(pairs), [random_pose(rng, d) for _ in pairs]]
    false += [part[: len(pairs)] for part in arrays[3:]]
    return [np.concatenate(parts) for parts in zip(arrays, false)]


@pytest.mark.parametrize(("d", "scale"), [(2, 1), (3, 1), (2, 1e-6), (2, 1e4)])
def test_false_loops_are_held_out_at_any_scale_of_the_weights(d, scale):
    (*clean, kappa, tau), _ = drive(d, 120, 0)
    pairs = [(3, 25), (10, 61), (90, 33), (47, 104), (20, 119)]
    live = gs.IncrementalPoses(robust=True)
    updates = replay(live, with_false_loops([*clean, scale * kappa, scale * tau], pairs))
    assert live.outliers == pairs and updates[-1].rejected == [(20, 119)]
    assert updates[-1].accepted == [(118, 119)]
    wanted = gs.optimize_poses(gs.PoseGraph.from_arrays(*clean, kappa, tau), refine=True).poses
    assert max(np.abs(live.pose(node) - T).max() for node, T in wanted.items()) < 0.02
    assert len(live.graph.edges) == len(kappa) and live.certify().optimal


@pytest.mark.parametrize("spacing", [1, 10])
def test_an_accepted_false_loop_goes_when_later_loops_agree_against_it(spacing):
    """After many true loops, the robot drives far with no loop, and a false one fits the drift."""
    (i, j, steps, kappa, tau), truth = drive(2, 1200, 0, noise=0.01, laps=6)
    is_loop = j - i > 1
    wanted = ~is_loop | (j < 400) | ((j >= 1100) & (j % (2 * spacing) == 0))
    i = np.where(is_loop & (j >= 1100), i - 800, i)  # the same places, on the first lap
    noise = np.linalg.solve(np.linalg.inv(truth[j - 200]) @ truth[j], steps)
    steps = np.where(is_loop[:, None, None], np.linalg.inv(truth[i]) @ truth[j] @ noise, steps)
    arrays = [part[wanted] for part in (i, j, steps, kappa, tau)]
    live = gs.IncrementalPoses(robust=True)
    replay(live, [part[arrays[1] < 1100] for part in arrays])
    as_mapped = np.linalg.inv(live.pose(99)) @ live.pose(1099)
    live.add_edge(99, 1099, as_mapped, 5e3, 400)
    assert live.update().accepted == [(99, 1099)]
    updates = replay(live, [part[arrays[1] >= 1100] for part in arrays])
    assert live.outliers == [(99, 1099)]
    turning_point = next(update for update in updates if (99, 1099) in update.rejected)
    assert (100, 1100) in turning_point.accepted


def test_gps_jumps_are_held_out_unless_priors_are_trusted():
    arrays, truth = drive(3, 90, 0, noise=0.003)
    fixes = truth[:, :3, 3] * [1, 1, 0] + np.random.default_rng(0).normal(0, 0.1, (90, 3))
    fixes[[40, 71], 0] += [25, 3]

    def replayed(**options):
        live = gs.IncrementalPoses(robust=True, **options)
        for k in range(89):
            live.add_edge(*(part[k] for part in arrays))
            live.add_position(k + 1, fixes[k + 1], information=np.diag([100.0, 100, 0]))
            live.update()
        return live

    live = replayed(trusted="odometry")
    assert live.outliers == [(None, 40), (None, 71)]
    assert np.abs(live.poses.array - truth)[:, :2, 3].max() < 0.3
    with pytest.warns(InputWarning, match="fix on .* does not fit.*trusted"):
        assert not replayed().outliers


def test_a_false_first_sighting_is_outvoted():
    live, step, here = gs.IncrementalPoses(robust=True), pose([0.1], [1.0, 0.0]), np.eye(3)
    for k in range(8):
        live.add_edge(k, k + 1, step, 5e3, 400)
        here = here @ step
        live.add_landmark(k + 1, "tree", np.linalg.solve(here, [3, 4, 1])[:2] + 6 * (k == 0), 100)
        live.update()
    assert live.outliers == [(1, "tree")] and live.pose("tree") == pytest.approx([3, 4], abs=1e-3)


def test_true_sightings_do_not_stay_out_when_the_odometry_drifts_more_than_it_says(data):
    """In Victoria Park, trees that are seen again first miss by far more than any before them."""
    graph = gs.read_pose_graph(data / "robots" / "victoriaPark.txt", uncertainty="sqrt")
    edges, live = graph.edges, gs.IncrementalPoses(robust=True)
    information = edges.information_or_weights(0.5)[:, columns(3)]
    for row in range(1500):
        ends = graph.nodes[edges.source[row]], graph.nodes[edges.target[row]]
        if edges.positional[row]:
            point = edges.measurement[row, :2, 2]
            live.add_landmark(*ends, point, information=information[row, :2, :2])
        else:
            live.add_edge(*ends, edges.measurement[row], information=information[row])
        live.update()
    assert len(live.poses) < 1000 and len(live.outliers) < 10


def test_windowed_odometry_does_not_shut_true_loops_out():
    live = gs.IncrementalPoses(robust=True)
    replay(live, with_false_loops(windowed(200, 5, 0), [(20, 170)]))
    assert live.outliers == [(20, 170)]


@pytest.mark.parametrize("trusted", [[(52, 7)], [False] * 52 + [True] * 9, "none"])
def test_the_forms_of_trusted(trusted):
    arrays = [part[:89] for part in drive(2, 90, 0, noise=0.003)[0]]
    live = gs.IncrementalPoses(robust=True, trusted=trusted)
    for edge in zip(*(part[:52] for part in arrays)):
        live.add_edge(*edge)
    live.add_edge(7, 52, pose([2.0], [30.0, 0.0]), 5e3, 400)
    if trusted == "none":
        assert len(live.update().rejected) == 1
    else:
        live.update()
        assert len(live.outliers) == 1 and (7, 52) not in live.outliers


def test_trusted_is_checked():
    with pytest.raises(gs.InputError, match="only matters with robust=True"):
        gs.IncrementalPoses(trusted="odometry")
    with pytest.raises(gs.InputError, match="Give odometry, priors"):
        gs.IncrementalPoses(robust=True, trusted="all")


@pytest.mark.parametrize("how", ["pickle", "graph", "result"])
def test_a_resumed_map_keeps_its_outliers_and_goes_on_testing(how):
    arrays = with_false_loops(drive(2, 120, 0)[0], [(10, 61), (47, 104)])
    early = [part[arrays[1] < 90] for part in arrays]
    if how == "pickle":
        live = gs.IncrementalPoses(robust=True)
        replay(live, early)
        live = pickle.loads(pickle.dumps(live))
    else:
        graph = gs.PoseGraph.from_arrays(*early)
        poses = gs.optimize_poses(graph, robust=True) if how == "result" else None
        live = gs.IncrementalPoses.from_graph(graph, poses, robust=True)
    assert live.outliers == [(10, 61)]
    replay(live, [part[arrays[1] >= 90] for part in arrays])
    assert live.outliers == [(10, 61), (47, 104)]
    live.remove_edge(10, 61)
    live.update()
    assert live.outliers == [(47, 104)]


def test_a_whole_graph_in_one_update():
    live = gs.IncrementalPoses(robust=True)
    for edge in zip(*with_false_loops(drive(2, 240, 0)[0], [(10, 61), (47, 204)])):
        live.add_edge(*edge)
    assert live.update().rejected == live.outliers == [(10, 61), (47, 204)]


def test_a_loop_is_still_tested_after_ctrl_c(monkeypatch):
    live = gs.IncrementalPoses(robust=True)
    replay(live, drive(2, 60, 0)[0])
    live.add_edge(5, 59, pose([2.0], [3.0, 0.0]), 5e3, 400)

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ArrivalTest, "of", interrupted)
        live.update()
    assert len(live.poses) == 60 and live.update().rejected == [(5, 59)]
