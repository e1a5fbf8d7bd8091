"""`IncrementalPoses`, judged by plain sums of the cost and by solves from scratch."""

import copy
import pickle

import numpy as np
import pytest
from pose_scenes import array_cost, drive, pose, scene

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
    assert result.optimal and result.value == pytest.approx(array_cost(arrays, live.poses))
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
    least = made.local_minimum(made.truth)
    assert made.cost({**live.poses, **live.landmarks}) <= 1.002 * least
    assert live.certify().value == pytest.approx(least, rel=1e-5)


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
        (lambda live: live.add_landmark(0, 1, [1, 2]), "as a pose and as a landmark"),
        (lambda live: live.add_position(9, [1, 2, 3]), r"shape \(3,\)"),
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


@pytest.mark.parametrize("step", ["take", "_jacobians", "_evaluate"])
def test_ctrl_c_leaves_an_object_that_works(step, monkeypatch):
    arrays = in_order(drive(3, 60, 1)[0])
    live, original = replayed([part[:-3] for part in arrays]), getattr(LiveSolver, step)
    for edge in zip(*(part[-3:] for part in arrays)):
        live.add_edge(*edge)

    def interrupted(*arguments):
        original(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(LiveSolver, step, interrupted)
        live.update()
    live.update()
    assert array_cost(arrays, live.poses) <= 1.002 * best(arrays)


def test_certify_heals_a_twisted_estimate():
    turn, live = pose([2 * np.pi / 40], [1.0, 0.0]), gs.IncrementalPoses()
    for k in range(40):
        live.add_edge(k, (k + 1) % 40, turn, 100.0, 0.01)
    live.update()
    live._solver.poses[1:41, :2, :2] = np.eye(2)  # a local minimum, which is one turn short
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
    original = LiveSolver._refactor
    monkeypatch.setattr(LiveSolver, "_refactor", lambda self: factors.append(original(self)))
    for k in range(200):
        live.add_edge(
            k, k + 1, STEP @ pose(rng.normal(0, 0.01, 1), rng.normal(0, 0.05, 2)), 5e3, 400
        )
        here = here @ STEP
        seen = np.linalg.solve(here, [3, 4, 1])[:2] + rng.normal(0, 0.2, 2)
        live.add_landmark(k + 1, "tree", seen, 25)
        live.update()
    assert len(factors) < 20
