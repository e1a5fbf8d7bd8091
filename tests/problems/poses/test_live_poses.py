"""`IncrementalPoses`, judged by plain sums of the cost and by solves from scratch."""

import copy
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
from pose_scenes import answer, array_cost, drive, pose, same_graph, scene

import graphsync as gs
from graphsync.problems.poses.incremental.solver import LiveSolver

STEP = pose([0.1], [1.0, 0.0])


def in_order(arrays):
    """The edges in the order in which a robot has them."""
    order = np.lexsort((abs(arrays[0] - arrays[1]), np.maximum(*arrays[:2])))
    return [part[order] for part in arrays]


def best(arrays):
    return gs.optimize_poses(gs.PoseGraph.from_arrays(*arrays)).value


def add(live, m):
    options = {"information": m.information}
    if not np.array_equal(m.offset, np.eye(len(m.offset))):
        options["offset"] = m.offset
    if m.source is None:
        (live.add_prior if m.value.ndim == 2 else live.add_position)(m.target, m.value, **options)
    else:
        method = live.add_edge if m.value.ndim == 2 else live.add_landmark
        method(m.source, m.target, m.value, **options)


def replayed(arrays):
    live = gs.IncrementalPoses()
    for edge in zip(*arrays):
        live.add_edge(*edge)
        live.update()
    return live


@pytest.mark.parametrize(("d", "noise"), [(2, 0.01), (3, 0.01), (2, 0.05), (3, 0.04)])
def test_every_update_is_near_the_optimum(d, noise):
    arrays, live = in_order(drive(d, 420, d, noise)[0]), gs.IncrementalPoses()
    for count, edge in enumerate(zip(*arrays), 1):
        live.add_edge(*edge)
        live.update()
        if count > 140 and (count < 146 or count % 37 == 0):
            so_far = [part[:count] for part in arrays]
            assert array_cost(so_far, live.poses) <= 1.002 * best(so_far)
    result = live.certify()
    assert result.optimal and result.value == pytest.approx(best(arrays))
    np.testing.assert_allclose(live.pose(0), np.eye(d + 1), atol=1e-9)


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(
    "kinds", ["landmarks", "priors", "positions levers", "landmarks priors positions offsets"]
)
@pytest.mark.parametrize("shuffled", [False, True])
def test_every_kind_of_measurement_in_any_order(d, kinds, shuffled):
    made, live = scene(d, 3, kinds=kinds, noise=0.02), gs.IncrementalPoses()
    count = len(made.measurements)
    for k in np.random.default_rng(d).permutation(count) if shuffled else range(count):
        add(live, made.measurements[k])
        live.update()
    least = 2 * made.half_chi_squared(answer(gs.optimize_poses(made.arrays(), refine=True)))
    assert 2 * made.half_chi_squared({**live.poses, **live.landmarks}) <= 1.001 * least
    assert live.update().chi2 == pytest.approx(least, rel=1e-3)
    assert live.certify().value == pytest.approx(made.local_minimum(made.truth), rel=1e-5)


def test_an_edge_that_joins_nothing_is_held():
    live = gs.IncrementalPoses()
    live.add_edge("a", "b", STEP)
    live.add_edge("c", "d", STEP)
    live.update()
    assert list(live.poses) == ["a", "b"]
    with pytest.raises(gs.InputError, match="'d' has no estimate yet"):
        live.pose("d")
    live.add_edge("c", "b", STEP)
    live.update()
    np.testing.assert_allclose(live.pose("d"), STEP, atol=1e-12)


def test_removal_undoes_a_false_loop_and_cuts_nodes_off():
    arrays = in_order(drive(2, 90, 0)[0])
    live = replayed(arrays)
    live.add_edge(5, 50, STEP, 5e3, 400)
    live.add_edge(89, "tail", STEP)
    with pytest.warns(gs.errors.InputWarning, match=r"edge \(5, 50\) does not fit.*robust=True"):
        live.update()
    assert array_cost(arrays, live.poses) > 10 * best(arrays)
    live.remove_edge(5, 50)
    live.remove_edge("tail", 89)
    live.update()
    assert "tail" not in live.poses and array_cost(arrays, live.poses) <= 1.002 * best(arrays)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda live: live.add_edge(1, 9, STEP * np.nan), "NaN"),
        (lambda live: live.add_edge(1, 9, np.eye(4)), r"shape \(4, 4\)"),
        (lambda live: live.add_edge(1, 9, 2 * STEP), "does not end in the row"),
        (lambda live: live.add_edge(1, 9, STEP, -1.0), "rotation_weight is -1"),
        (lambda live: live.add_edge(1, 9, STEP, 1.0, np.nan), "translation_weight is nan"),
        (lambda live: live.add_edge(1, 9, STEP, information=-np.eye(3)), "negative"),
        (lambda live: live.add_edge(1, [9], STEP), "not hashable"),
        (lambda live: live.add_edge(1, np.nan, STEP), "NaN cannot be an id"),
        (lambda live: live.add_landmark(0, 1, [1, 2]), "as a pose and as a landmark"),
        (lambda live: live.add_position(9, [1, 2, 3]), r"shape \(3,\)"),
        (lambda live: live.add_edge(1, 9, np.diag([2.0, 2, 1])), "does not take similarities"),
        (lambda live: live.add_edge(1, 9, STEP, information=np.tri(3)), "not symmetric"),
        (lambda live: live.add_position(1, [0, 0], information=np.eye(2) * np.nan), "NaN"),
        (lambda live: live.fix(1, [0, 0]), "as a pose and as a landmark"),
        (lambda live: live.remove_edge(1, 9), "no such node"),
        (lambda live: live.remove_edge(0, 2), "no such edge"),
    ],
)
def test_a_refused_call_changes_nothing(call, message):
    live = replayed([[0, 1], [1, 2], [STEP, STEP]])
    before = repr(live)
    with pytest.raises(gs.InputError, match=message):
        call(live)
    live.update()
    assert repr(live) == before and live.certify().nodes == (0, 1, 2)
    np.testing.assert_allclose(live.pose(2), STEP @ STEP, atol=1e-9)


@pytest.mark.parametrize("step", ["place", "_linearised", "_gradient_at", "_rebase", "restart"])
def test_ctrl_c_leaves_every_pose_and_an_object_that_works(step, monkeypatch):
    arrays = in_order(drive(3, 60, 1)[0])
    live, original = replayed([part[:-3] for part in arrays]), getattr(LiveSolver, step)
    before = live.poses
    for edge in zip(*(part[-3:] for part in arrays)):
        live.add_edge(*edge)
    if step == "restart":
        live.add_edge(0, 9, np.eye(4))
        live.remove_edge(0, 9)

    def interrupted(*arguments):
        original(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(LiveSolver, step, interrupted)
        live.update()
    for node, T in before.items():
        np.testing.assert_allclose(live.poses[node], T, atol=0.3)
    live.update()
    assert array_cost(arrays, live.poses) <= 1.002 * best(arrays)


def test_certify_heals_a_twisted_estimate():
    turn, live = pose([2 * np.pi / 40], [1.0, 0.0]), gs.IncrementalPoses()
    for k in range(40):
        live.add_edge(k, (k + 1) % 40, turn, 100.0, 0.01)
    live.update()
    twisted = live.poses.array.copy()
    twisted[:, :2, :2] = np.eye(2)  # a local minimum, which is one turn short
    live._map.solver.restart(np.arange(40), twisted)
    assert live.certify().optimal
    live.add_edge(0, 1, turn, 100.0, 0.01)
    live.update()
    np.testing.assert_allclose(live.pose(20), np.linalg.matrix_power(turn, 20), atol=1e-4)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda live: pickle.loads(pickle.dumps(live))]
)
def test_a_copy_goes_on(duplicate):
    arrays = in_order(drive(2, 60, 1)[0])
    live = duplicate(replayed([part[:-9] for part in arrays]))
    for edge in zip(*(part[-9:] for part in arrays)):
        live.add_edge(*edge)
        live.update()
    assert array_cost(arrays, live.poses) <= 1.002 * best(arrays)


@pytest.mark.parametrize("tie", ["landmarks", "fixes"])
@pytest.mark.parametrize("ties_first", [False, True])
def test_a_second_robot_joins_by_positions_alone(tie, ties_first):
    live, points = gs.IncrementalPoses(), np.array([[3.0, 4, 1], [-2, 5, 1], [6, -1, 1]])
    starts = {"a": np.eye(3), "b": pose([3.0], [7.0, 2.0])}
    truth = {
        (r, k): T @ np.linalg.matrix_power(STEP, k) for r, T in starts.items() for k in (0, 1, 2)
    }
    calls = [(live.add_edge, (r, k), (r, k + 1), STEP) for r in "ab" for k in (0, 1)]
    for node, T in truth.items():
        seen = (live.add_landmark, node, node[1], np.linalg.solve(T, points[node[1]])[:2])
        calls.append(seen if tie == "landmarks" else (live.add_position, node, T[:2, 2]))
    for method, *arguments in calls[:1] + calls[:0:-1] if ties_first else calls:
        method(*arguments)
        live.update()
    for node, T in truth.items():
        np.testing.assert_allclose(live.pose(node), T, atol=1e-5)


def test_certify_names_what_it_leaves_out():
    live = replayed([["a", "c"], ["b", "d"], [STEP, STEP]])
    with pytest.warns(gs.errors.InputWarning, match="2 nodes, such as 'c', are not joined"):
        assert live.certify().nodes == ("a", "b")


def test_replacing_the_first_edge_keeps_the_frame():
    live = replayed([[0, 1], [1, 2], [np.eye(3), STEP]])
    live.remove_edge(0, 1)
    live.add_edge(0, 1, STEP)
    live.update()
    np.testing.assert_allclose(live.pose(2), STEP @ STEP, atol=1e-9)


def test_a_fix_from_an_antenna_makes_its_node_a_pose():
    live = replayed([[0], [1], [STEP]])
    live.add_position(9, [1, 2], offset=[0.5, 0])
    with pytest.raises(gs.InputError, match="as a pose and as a landmark"):
        live.add_landmark(0, 9, [1, 2])


def test_a_landmark_seen_from_everywhere_does_not_age_the_factor(monkeypatch):
    live, rng, here, factors = gs.IncrementalPoses(), np.random.default_rng(0), np.eye(3), []
    original = LiveSolver._new_factor
    monkeypatch.setattr(LiveSolver, "_new_factor", lambda s: factors.append(1) or original(s))
    for k in range(200):
        live.add_edge(
            k, k + 1, STEP @ pose(rng.normal(0, 0.01, 1), rng.normal(0, 0.05, 2)), 5e3, 400
        )
        here = here @ STEP
        seen = np.linalg.solve(here, [3, 4, 1])[:2] + rng.normal(0, 0.2, 2)
        live.add_landmark(k + 1, "tree", seen, 25)
        live.update()
    assert len(factors) < 20


def at(*position):
    return pose([0.0] * (2 * len(position) - 3), position)


def anisotropic_drive(d, poses, seed=0):
    """(source, target, measurement, information), with each edge stiff in directions of its own."""
    i, j, measurement, _, _ = in_order(drive(d, poses, seed)[0])
    k, rng = 3 * d - 3, np.random.default_rng(seed)
    roots = rng.normal(0, 1, (len(i), k, k)) * np.repeat([10, 50], [d, k - d])
    return i, j, measurement, roots.transpose(0, 2, 1) @ roots + np.eye(k)


@pytest.mark.parametrize(("d", "weights"), [(2, "gtsam"), (3, "gtsam"), (3, "g2o")])
def test_a_large_map_follows_chi_squared_and_its_covariances(d, weights):
    *arrays, information = anisotropic_drive(d, 600)
    live = gs.IncrementalPoses(weights=weights)
    for count, (*edge, matrix) in enumerate(zip(*arrays, information), 1):
        live.add_edge(*edge, information=matrix)
        step = live.update()
        newest = live.covariance(edge[1])
        if count > 250 and count % 97 == 0:
            so_far = [part[:count] for part in arrays]
            graph = gs.PoseGraph.from_arrays(
                *so_far, information=information[:count], weights=weights
            )
            result = gs.optimize_poses(graph, refine=True)
            chi2 = gs.edge_chi2(graph, live.poses).sum()
            assert chi2 <= 1.003 * 2 * result.refined_value
            assert step.chi2 == pytest.approx(chi2, rel=3e-3)
            wanted = gs.pose_covariances(graph, result, [edge[1], 17])
            for node, found in (edge[1], newest), (17, live.covariance(17)):
                ratios = np.linalg.eigvals(np.linalg.solve(wanted[node], found)).real
                np.testing.assert_allclose(ratios, 1, atol=0.15)
            np.testing.assert_array_equal(live.pose(17), live.poses[17])


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("kinds", ["landmarks", "landmarks positions offsets levers"])
@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
def test_covariances_of_a_small_map_are_exact(d, kinds):
    live = gs.IncrementalPoses()
    for measurement in scene(d, 1, kinds=kinds, noise=0.02).measurements:
        add(live, measurement)
        live.update()
        wanted = gs.pose_covariances(live.graph, gs.optimize_poses(live.graph, refine=True))
    for node in [*wanted, 0]:  # the first call may find that no direction is free any more
        np.testing.assert_allclose(live.covariance(node), wanted[node], atol=2e-3 * wanted[3].max())


def test_the_covariance_of_a_pose_that_a_precise_fix_has_moved_far():
    """The odometry errs by metres and says little of the heading, and the GPS is good to 10 cm."""
    rng, live = np.random.default_rng(0), gs.IncrementalPoses()
    for k in range(160):
        live.add_edge(k, k + 1, at(3 + rng.normal(0, 1), 0), information=np.diag([0.04, 0.04, 25]))
        live.add_position(k + 1, [3 * k, 0] + rng.normal(0, 0.1, 2), 100)
        live.update()
        if k > 100:
            assert np.sqrt(live.covariance(k + 1).diagonal()[:2]) == pytest.approx(0.1, rel=0.06)


def test_the_covariance_of_a_long_chain_has_no_hidden_prior():
    live, count = gs.IncrementalPoses(), 3000
    for k in range(count):
        live.add_edge(k, k + 1, at(1, 0), information=np.diag([400.0, 400, 1e4]))
        live.update()
        variances = live.covariance(k + 1).diagonal()
    sideways = count / 400 + np.sum(np.arange(count) ** 2) / 1e4
    np.testing.assert_allclose(variances, [count / 400, sideways, count / 1e4], rtol=1e-3)


@pytest.mark.parametrize(
    ("point", "information", "axis", "right"),
    [([14, 0, 0], [100, 100, 1e-9], 0, 1410 / 101), ([0, 0, 3], [0, 0, 25], 2, 75 / 26)],
)
def test_part_of_a_position_is_used(point, information, axis, right):
    live = gs.IncrementalPoses(weights="gtsam")
    live.add_prior(0, np.eye(4), 1e10, 1e10)
    live.add_edge(0, 1, at(10, 0, 0), 1e6, 1)
    live.add_position(1, point, information=np.diag(information))
    live.update()
    assert live.pose(1)[axis, 3] == pytest.approx(right, abs=1e-2)


def test_a_first_fix_gives_a_pose_and_a_second_its_heading():
    live = gs.IncrementalPoses()
    live.add_position(0, [7, 8], 4)
    assert live.update().accepted == [(None, 0)]
    assert live.pose(0)[:2, 2] == pytest.approx([7, 8])
    with pytest.warns(gs.errors.InputWarning, match="free"):
        assert live.covariance(0).diagonal() == pytest.approx([0.25, 0.25, np.inf])
    live.add_edge(0, 1, at(2, 0))
    live.update()
    assert live.pose(1)[:2, 2] == pytest.approx([9, 8])
    live.add_position(1, [5, 8], 4)  # exactly behind, where the gradient is zero
    live.update()
    np.testing.assert_allclose(live.pose(1), pose([np.pi], [5, 8]), atol=1e-4)


def test_a_surveyed_beacon_does_not_take_the_place_of_the_first_pose():
    live = gs.IncrementalPoses()
    live.add_position("beacon", [7, 8])
    live.update()
    live.add_edge(0, 1, at(2, 0))
    live.update()
    np.testing.assert_allclose(live.pose(1), at(2, 0))
    live.add_landmark(1, "beacon", [1, 0])
    live.update()
    assert live.pose("beacon") == pytest.approx([7, 8])


def test_degrees_given_as_metres_get_a_notice():
    live = gs.IncrementalPoses()
    with pytest.warns(gs.errors.InputWarning, match="latitude and longitude"):
        for k in range(100):
            live.add_edge(k, k + 1, at(2, 0), 5e3, 400)
            live.add_position(k + 1, [48.1 + 1.8e-5 * k, 11.5], 0.25)
            live.update()


def test_fix_holds_a_node_until_it_is_moved_or_removed():
    live = replayed([[0, 1], [1, 2], [at(1, 0)] * 2])
    live.fix(0, at(5, 5))
    live.update()
    np.testing.assert_allclose(live.pose(2), at(7, 5), atol=1e-9)
    for x in 7.4, 7.2:
        live.fix(2, at(x, 5))
        assert live.update().chi2 == pytest.approx((x - 7) ** 2 / 2)
        np.testing.assert_array_equal(live.pose(2), at(x, 5))
    assert live.pose(1)[0, 2] == pytest.approx(6.1) and not live.covariance(2).any()
    assert live.certify().value == pytest.approx(0.02)
    live.remove_edge(None, 2)
    live.update()
    assert live.pose(1)[0, 2] == pytest.approx(6.2)


def test_a_fixed_landmark_and_a_fixed_first_pose():
    live = gs.IncrementalPoses()
    live.fix("start", at(1, 1))
    live.update()
    np.testing.assert_array_equal(live.pose("start"), at(1, 1))
    live.fix("beacon", [4, 1])
    live.add_edge("start", "next", at(1, 0))
    live.add_landmark("next", "beacon", [1.8, 0])
    live.update()
    assert live.pose("next")[0, 2] == pytest.approx(2.1) and live.pose("beacon").tolist() == [4, 1]


@pytest.mark.parametrize("start", ["nothing", "result", "file"])
def test_from_graph_goes_on(start, tmp_path):
    arrays = in_order(drive(2, 90, 1)[0])
    graph, frame = gs.PoseGraph.from_arrays(*(part[:-9] for part in arrays)), np.eye(3)
    poses = gs.optimize_poses(graph) if start == "result" else None
    if start == "file":
        frame = pose([1.0], [30.0, 4.0])
        moved = {node: frame @ T for node, T in gs.optimize_poses(graph).poses.items()}
        gs.write_poses(tmp_path / "map.g2o", graph, moved)
        graph = gs.read_pose_graph(tmp_path / "map.g2o")
    live = gs.IncrementalPoses.from_graph(graph, poses)
    for edge in zip(*(part[-9:] for part in arrays)):
        live.add_edge(*edge)
        live.update()
    assert array_cost(arrays, live.poses) <= (1.05 if start == "file" else 1.002) * best(arrays)
    np.testing.assert_allclose(live.pose(0), frame, atol=1e-6)


@pytest.mark.parametrize("d", [2, 3])
def test_from_graph_takes_every_kind_of_measurement(d):
    made = scene(d, 2, kinds="landmarks priors positions fixed offsets levers", noise=0.02)
    live = gs.IncrementalPoses.from_graph(made.arrays())
    least = made.half_chi_squared(answer(gs.optimize_poses(made.arrays(), refine=True)))
    assert made.half_chi_squared(answer(live)) == pytest.approx(least, rel=1e-3)
    same_graph(live.graph, gs.IncrementalPoses.from_graph(live.graph).graph)


def test_from_graph_refuses_ranges_and_similarities():
    graph = gs.PoseGraph.from_arrays([0, 1], [1, 2], [STEP, STEP])
    with pytest.raises(gs.InputError, match="does not take ranges, such as that from 0 to 2"):
        gs.IncrementalPoses.from_graph(graph.with_ranges([0], [2], [2.0]))
    scaled = gs.PoseGraph.from_arrays([0], [1], [np.diag([2.0, 2, 2, 1])], similarity=True)
    with pytest.raises(gs.InputError, match="does not take similarities"):
        gs.IncrementalPoses.from_graph(scaled)


def test_a_live_map_can_be_written(tmp_path):
    live = replayed([[0], [1], [at(1, 0, 0)]])
    gs.write_poses(tmp_path / "map.tum", live.graph, live.poses)
    assert len((tmp_path / "map.tum").read_text().splitlines()) == 2


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
@pytest.mark.parametrize("name", ["empty", "loops", "all kinds", "pending"])
def test_maps_pickled_by_release_0_2_go_on(name):
    """The file was made by that release, beside each map's poses and the optimum of its graph."""
    path = Path(__file__).with_name("live_maps_0_2_0.pickle.xz")
    stored = pickle.loads(lzma.decompress(path.read_bytes()))[name]
    live = pickle.loads(pickle.dumps(stored["live"]))
    wanted = stored["poses"] | stored["landmarks"]
    assert set(answer(live)) == set(wanted)
    for node, T in wanted.items():
        np.testing.assert_allclose(live.pose(node), T, atol=1e-9)
    if name == "pending":  # it has a removal and a new edge that no update has seen
        assert live.update().chi2 == pytest.approx(0, abs=1e-12) and list(live.poses)[-1] == 4
    elif name != "empty":
        assert live.certify().value == pytest.approx(stored["value"], rel=1e-6)
    step = at(1, 0, 0) if name == "all kinds" else STEP
    live.add_edge(1, "new", step)
    live.update()
    np.testing.assert_allclose(live.pose("new"), live.pose(1) @ step, atol=1e-6)
