"""Priors, position fixes, fixed poses, landmarks and sensor offsets, and judging an answer."""

import judges
import numpy as np
import pytest
from pose_scenes import answer, array_cost, drive, pose, random_pose, scene

import graphsync as gs
from graphsync.errors import InputWarning
from graphsync.problems.poses.verify import verify_poses

pytestmark = pytest.mark.filterwarnings("error")

EVERYTHING = "landmarks priors positions fixed offsets levers"
UTM = np.array([448_251.0, 5_411_932.0, 35.0])


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(
    "kinds", ["landmarks offsets", "priors", "positions levers", "fixed", EVERYTHING]
)
def test_no_local_solver_from_any_start_does_better(d, kinds):
    made, rng = scene(d, 3, poses=4, kinds=kinds), np.random.default_rng(0)
    result = gs.optimize_poses(made.networkx())
    assert result.optimal and result.value == pytest.approx(made.cost(answer(result)), rel=1e-9)
    starts = [
        {
            node: random_pose(rng, d) if at.ndim == 2 else rng.normal(size=d)
            for node, at in made.truth.items()
        }
        for _ in range(2)
    ]
    best = min(made.local_minimum(start) for start in [made.truth, *starts])
    assert result.bound <= best and result.value == pytest.approx(best, rel=2e-6)
    for node, held in made.fixed.items():
        assert np.array_equal(answer(result)[node], held)


@pytest.mark.parametrize("d", [2, 3])
def test_exact_fixes_in_utm_place_a_drive_to_a_millimetre(d):
    arrays, truth = drive(d, 900, 0, noise=0)
    truth = pose([0.1, -0.2, 2.5][3 - (2 * d - 3) :], UTM[:d]) @ truth
    antenna, nodes = np.array([0.4, -0.1, 1.2])[:d], np.arange(0, 900, 50)
    fixes = (truth[nodes] @ np.r_[antenna, 1])[:, :d]
    graph = gs.PoseGraph.from_arrays(*arrays).with_positions(nodes, fixes, 100, offset=antenna)
    result = gs.optimize_poses(graph)
    assert result.optimal and np.abs(result.poses.array - truth).max() < 1e-3


@pytest.mark.parametrize("d", [2, 3])
def test_moving_all_anchors_far_away_moves_the_answer_and_keeps_the_proof(d):
    made = scene(d, 0, kinds=EVERYTHING)
    near, move = gs.optimize_poses(made.arrays()), pose(np.zeros(2 * d - 3), UTM[:d])
    for m in made.measurements:
        if m.source is None:
            m.value = move @ m.value if m.value.ndim == 2 else m.value + UTM[:d]
    made.fixed = {n: move @ at if at.ndim == 2 else at + UTM[:d] for n, at in made.fixed.items()}
    far = gs.optimize_poses(made.arrays())
    assert far.optimal and far.bound == pytest.approx(near.value, rel=2e-6)
    np.testing.assert_allclose(far.poses.array, move @ near.poses.array, rtol=0, atol=1e-4)


@pytest.mark.parametrize(("d", "nodes"), [(2, [4]), (3, [4]), (3, [4, 11])])
def test_too_few_fixes_get_an_answer_and_a_notice(d, nodes):
    arrays, truth = drive(d, 30, 0, noise=0)
    fixes = truth[nodes, :d, d] + UTM[:d]
    with pytest.warns(InputWarning, match="too few to settle the heading of pose 0"):
        result = gs.optimize_poses(gs.PoseGraph.from_arrays(*arrays).with_positions(nodes, fixes))
    np.testing.assert_allclose(result.poses.array[nodes, :d, d], fixes, rtol=0, atol=1e-3)
    assert result.optimal and array_cost(arrays, result.poses) < 1e-5


def test_fixes_in_one_plane_settle_a_drive_in_space():
    arrays, truth = drive(3, 60, 0, noise=0)
    for seed in range(6):
        world, nodes = random_pose(np.random.default_rng(seed), 3) @ truth, [0, 7, 13]
        graph = gs.PoseGraph.from_arrays(*arrays).with_positions(nodes, world[nodes, :3, 3], 100)
        result = gs.optimize_poses(graph)
        assert result.optimal and np.abs(result.poses.array - world).max() < 1e-3


def test_a_prior_on_rotation_alone_leaves_the_first_pose_at_the_origin():
    arrays, truth = drive(3, 30, 0, noise=0)
    result = gs.optimize_poses(gs.PoseGraph.from_arrays(*arrays).with_priors([9], truth[[9]], 1, 0))
    truth[:, :3, 3] -= truth[0, :3, 3].copy()
    np.testing.assert_allclose(result.poses.array, truth, atol=1e-6)


def test_two_ids_of_one_pose_get_one_answer(tmp_path):
    lines = [f"EDGE2 {i} {i + 1} 1 0 1.5 1 0 1 1 0 0" for i in range(4)]
    (tmp_path / "a.graph").write_text("\n".join([*lines, "EQUIV 4 0"]))
    graph = gs.read_pose_graph(tmp_path / "a.graph")
    for result in (gs.optimize_poses(graph), gs.optimize_poses(graph.to_networkx())):
        assert result.optimal and np.array_equal(result.poses[4], result.poses[0])
        square = 4 * np.sum((pose([np.pi / 2], [0, 0]) - pose([1.5], [0, 0])) ** 2)
        assert result.value == pytest.approx(square, rel=1e-6)


def test_a_graph_whose_poses_are_all_fixed_has_their_cost():
    arrays, truth = drive(2, 12, 0)
    graph = gs.PoseGraph.from_arrays(*arrays).with_fixed(range(12), truth)
    result = gs.optimize_poses(graph, refine=True)
    assert result.optimal and np.array_equal(result.poses.array, truth)
    assert result.bound <= array_cost(arrays, truth) == pytest.approx(result.value)


@pytest.mark.parametrize("d", [2, 3])
def test_verify_judges_without_improving(d):
    made = scene(d, 0, kinds=EVERYTHING)
    graph = made.arrays()
    best = gs.optimize_poses(graph)
    assert verify_poses(graph, best).optimal and verify_poses(graph, answer(best)).optimal
    verdict = verify_poses(graph, made.truth)
    assert verdict.value == pytest.approx(made.cost(made.truth)) and not verdict.optimal
    assert verdict.bound == pytest.approx(best.value, rel=2e-6) and verdict.bound <= best.value
    assert verdict.gap == pytest.approx(1 - verdict.bound / verdict.value)
    with pytest.warns(InputWarning, match="lacks 1 landmarks"):
        assert verify_poses(graph, best.poses.array).optimal


@pytest.mark.parametrize(("excess", "optimal"), [(5e-7, True), (2e-6, False)])
def test_verify_draws_the_line_at_one_in_a_million(excess, optimal):
    arrays, _ = drive(2, 30, 0)
    graph = gs.PoseGraph.from_arrays(*arrays)
    best = gs.optimize_poses(graph, tol=1e-10)
    poses = best.poses.array.copy()
    poses[-1, 0, 2] += np.sqrt(excess * best.value / 400)  # on one edge, of weight 400
    verdict = verify_poses(graph, poses)
    assert verdict.value == pytest.approx(best.value * (1 + excess), rel=1e-8)
    assert verdict.optimal == optimal and verdict.bound <= best.value


def test_verify_accepts_any_frame_and_tells_how_far_a_file_is(data):
    graph = gs.read_pose_graph(data / "poses" / "MIT.g2o")
    best = gs.optimize_poses(graph)
    assert verify_poses(graph, pose([1], UTM[:2]) @ best.poses.array).optimal
    own, edges = verify_poses(graph), judges.read_g2o(data / "poses" / "MIT.g2o")
    assert own.value == pytest.approx(judges.pose_cost(edges, graph.estimate))
    assert not own.optimal and own.bound == pytest.approx(61.1541155, rel=2e-6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda nodes: nodes.pop(3), "no pose for 1 of the graph's 6, such as 3"),
        (lambda nodes: nodes.update({2: np.eye(3)}), "node 2 is fixed"),
        (lambda nodes: nodes.update({3: np.diag([1.0, -1, 1])}), r"answer\[3\].*reflection"),
        (lambda nodes: nodes.update(dict.fromkeys(nodes, np.eye(4))), "this graph is 2D"),
    ],
)
def test_verify_refuses_what_is_not_an_answer(spoil, message):
    made = scene(2, 0, kinds="fixed")
    graph, nodes = made.arrays(), dict(made.truth)
    spoil(nodes)
    with pytest.raises(gs.InputError, match=message):
        verify_poses(graph, nodes)
