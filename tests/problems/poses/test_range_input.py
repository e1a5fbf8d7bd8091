"""Ranges as input: from arrays and networkx, with their faults, covariances and pictures."""

import networkx as nx
import numpy as np
import pytest
from pose_scenes import answer, pose, random_pose

import graphsync as gs

# Four poses around a square with sides of 4, and a beacon inside it.
SQUARE = gs.PoseGraph.from_arrays([0, 1, 2], [1, 2, 3], [pose([np.pi / 2], [4, 0])] * 3, 1e8, 1e8)
CORNERS = np.array([[0, 0], [4, 0], [4, 4], [0, 4.0]])
BEACON = np.array([1.0, 1.5])
DISTANCES = np.linalg.norm(CORNERS - BEACON, axis=1)


def test_a_range_costs_its_weight_times_its_squared_error():
    graph = SQUARE.with_ranges(["b", 0, "b"], [1, 2, 9], [2, 5, 0.5], [4, 1, 100])
    assert (graph.nodes, graph.pose_count) == ((0, 1, 2, 3, "b", 9), 4)
    nodes = {k: pose([k * np.pi / 2], at) for k, at in enumerate(CORNERS)}
    nodes |= {"b": [4, 3], 9: [4, 3]}
    expected = [4, (32**0.5 - 5) ** 2, 25]
    np.testing.assert_allclose(gs.edge_chi2(graph, nodes)[3:], expected)
    again = gs.PoseGraph.from_networkx(graph.to_networkx())
    assert again.nodes == graph.nodes
    assert gs.edge_chi2(again, nodes).sum() == pytest.approx(sum(expected))


def test_in_networkx_a_range_is_an_edge_with_one_number():
    G = SQUARE.to_networkx()
    for node, distance in enumerate(DISTANCES):
        G.add_edge("beacon", node, measurement=distance, weight=25)
    np.testing.assert_allclose(gs.optimize_poses(G).landmarks["beacon"], BEACON, atol=1e-5)
    with pytest.raises(gs.InputError, match="ranges alone do not say"):
        gs.optimize_poses(nx.DiGraph([(0, 1, {"measurement": 2.0})]))


def test_a_tag_is_located_by_fixed_beacons_alone(tmp_path):
    G = nx.DiGraph()
    for node, (at, distance) in enumerate(zip(CORNERS, DISTANCES)):
        G.add_node(node, fixed=at)
        G.add_edge(node, "tag", measurement=distance)
    result = gs.optimize_poses(G)
    np.testing.assert_allclose(result.landmarks["tag"], BEACON, atol=1e-5)
    assert gs.edge_chi2(G, result).max() < 1e-9
    assert np.isfinite(gs.pose_covariances(G, result)["tag"]).all()
    with pytest.raises(gs.InputError, match="only landmarks"):
        gs.write_poses(tmp_path / "a.tum", G, result)


@pytest.mark.parametrize("cost", ["chordal", "chi2"])
@pytest.mark.parametrize("d", [2, 3])
def test_ranges_between_antennas(d, cost, tmp_path):
    rng = np.random.default_rng(d)
    truth = np.array([random_pose(rng, d) for _ in range(8)] + [np.eye(d + 1)])
    steps = np.linalg.solve(truth[:7], truth[1:8])
    # Each pose is in two ranges with node 8, which is a beacon, and in one with another pose.
    source = np.r_[0:8, [8] * 8, 0:8]
    target = np.r_[[8] * 8, 0:8, 3:8, 0:3]
    arms = rng.normal(size=(2, 24, d)) * (np.array([source, target]) < 8)[:, :, None]

    def distances(poses):
        antennas = [
            poses[end, :d, d] + np.einsum("eij,ej->ei", poses[end, :d, :d], arm)
            for end, arm in zip([source, target], arms)
        ]
        return np.linalg.norm(antennas[0] - antennas[1], axis=1)

    measured = distances(truth) + rng.normal(0, 0.02, 24)
    graph = gs.PoseGraph.from_arrays(range(7), range(1, 8), steps, 1e3, 1e3)
    graph = graph.with_ranges(source, target, measured, 50, offset=arms[0], target_offset=arms[1])
    result = gs.optimize_poses(graph, cost=cost)
    found = np.array([*result.poses.array, pose([0] * (2 * d - 3), result.landmarks[8])])
    expected = 50 * (distances(found) - measured) ** 2
    for same in graph, gs.PoseGraph.from_networkx(graph.to_networkx()):
        assert gs.edge_chi2(same, answer(result)).sum() == pytest.approx(result.chi2)
    np.testing.assert_allclose(gs.edge_chi2(graph, result)[7:], expected, atol=1e-10)
    assert result.value == pytest.approx(result.chi2, rel=1e-4)
    assert 0 < result.bound <= result.value < 50 * np.sum((distances(truth) - measured) ** 2)
    assert np.isfinite(gs.pose_covariances(graph, result)[8]).all()
    gs.save_solution(tmp_path / "result.npz", result)
    check = gs.check_proof(graph, tmp_path / "result.npz")
    assert check.ok and not check.not_replayed


def test_a_landmark_cannot_have_an_antenna_offset():
    with pytest.raises(gs.InputError, match=r"range 0 \('b' → 1\): a landmark .* target_offset"):
        SQUARE.with_ranges(["b"], [1], [2.0], offset=[0.5, 0])


def test_the_covariance_of_a_beacon_is_that_of_trilateration(tmp_path):
    graph = SQUARE.with_ranges(["beacon"] * 4, range(4), DISTANCES, 25)
    result = gs.optimize_poses(graph)
    covariances = gs.pose_covariances(graph, result)
    directions = (BEACON - CORNERS) / DISTANCES[:, None]
    expected = np.linalg.inv(25 * directions.T @ directions)
    np.testing.assert_allclose(covariances["beacon"], expected, atol=1e-6)
    pytest.importorskip("matplotlib")
    gs.plot_poses(tmp_path / "a.svg", graph, result, "a\x1b[31m", covariances)
    picture = (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert "ranges" in picture and "\x1b" not in picture


@pytest.mark.parametrize(
    ("target", "distances", "weight", "message"),
    [
        ([2, "b"], [1, -0.5], 1, r"range 1 \(1 → 'b'\): the range is negative. Give"),
        ([2, 1], [1, 1], 1, r"range 1 \(1 → 1\): the range is from a node to itself. Correct"),
        ([2, 3], [1, np.nan], 1, r"range 1 .*NaN"),
        ([2, 3], [1, 1], [1, -1], r"range 1 .*weight is -1"),
        ([2, 3], [1], 1, "give 2, one for each range"),
        ([2], [1, 1], 1, "give both ends of each range"),
    ],
)
def test_faulty_ranges_are_named(target, distances, weight, message):
    with pytest.raises(gs.InputError, match=message):
        SQUARE.with_ranges([0, 1], target, distances, weight)
