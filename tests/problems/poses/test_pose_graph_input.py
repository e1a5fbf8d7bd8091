"""Pose graphs from arrays and from networkx, and the messages for bad ones."""

import pickle

import networkx as nx
import numpy as np
import pytest
from pose_scenes import drive, random_pose, same_graph, scene
from scipy.linalg import expm

import graphsync as gs
from graphsync.errors import InputWarning
from graphsync.problems.poses.graph import lie_group as motions
from graphsync.problems.poses.graph.edges import Edges
from graphsync.problems.poses.graph.kinds import Kind
from graphsync.problems.poses.graph.odometry import dead_reckoning, odometry

pytestmark = pytest.mark.filterwarnings("error")

STEPS = np.array([random_pose(np.random.default_rng(k), 2) for k in range(2)])
CHAIN = gs.PoseGraph.from_arrays([0, 1], [1, 2], STEPS)


def changed(index, value):
    steps = STEPS.copy()
    steps[index] = value
    return steps


@pytest.mark.parametrize(
    "ids",
    [
        [3, 4, 5],
        [-7, 0, 90],
        [1, 7 * 10**18, 7 * 10**18 + 1],
        [1, 2**63, 2**63 + 1],
        np.array([2**64 - 3, 2**64 - 2, 2**64 - 1], np.uint64),
        np.array([-(2**63), 0, 2**63 - 1]),
        np.array([5.0, 6.0, 8.0]),
        [0.5, 0.75, 1.0],
        ["z", "a", 7],
        [("a", 1), ("a", 2), ("b", 0)],
    ],
    ids=str,
)
def test_any_ids(ids):
    graph = gs.PoseGraph.from_arrays(ids[:2], ids[1:], STEPS)
    a, b, c = ids.tolist() if isinstance(ids, np.ndarray) else ids
    assert graph.nodes == (a, b, c)
    assert graph.ends(np.arange(2)) == ((a, b), (b, c))


def test_the_input_is_neither_changed_nor_shared():
    steps = STEPS.astype(np.float32).astype(float)
    before, graph = steps.copy(), gs.PoseGraph.from_arrays([0, 1], [1, 2], steps)
    assert np.array_equal(steps, before)
    steps[:] = 0
    R = graph.edges.measurement[:, :2, :2]
    assert np.abs(R @ R.transpose(0, 2, 1) - np.eye(2)).max() < 1e-13
    assert np.abs(graph.edges.measurement - STEPS).max() < 1e-6


def test_a_rough_rotation_is_repaired_with_a_notice():
    with pytest.warns(InputWarning, match=r"edge 1 \(1 → 2\).*nearest rotations"):
        graph = gs.PoseGraph.from_arrays(
            [0, 1], [1, 2], changed(np.s_[1, :2, :2], STEPS[1, :2, :2] * 1.005)
        )
    np.testing.assert_allclose(graph.edges.measurement, STEPS, atol=1e-13)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measurement": changed((1, 0, 2), np.nan)}, r"edge 1 \(1 → 2\).*NaN"),
        ({"measurement": changed((1, 0, 0), np.nan)}, r"edge 1 \(1 → 2\).*NaN"),
        ({"measurement": changed(1, np.diag([1, -1, 1]))}, "edge 1.*reflection"),
        ({"measurement": changed(1, np.diag([2, 2, 1]))}, "edge 1.*not a rotation"),
        ({"measurement": STEPS.transpose(0, 2, 1)}, "edge 0.*transposes"),
        ({"measurement": STEPS[:, :2]}, r"shape \(2, 2, 3\).*homogeneous"),
        ({"measurement": [np.eye(3), np.eye(4)]}, "one shape"),
        ({"rotation_weight": [1, -1]}, "edge 1.*rotation_weight is -1"),
        ({"translation_weight": [np.nan, 1]}, "edge 0.*translation_weight is nan"),
        ({"translation_weight": [1, 1, 1]}, "one number, or 2"),
        ({"information": -np.eye(3)}, "edge 0.*negative"),
        ({"information": np.eye(6)}, "needs a 3×3"),
        ({"information": np.triu(np.ones((3, 3)))}, "not symmetric"),
        ({"source": [0]}, "both ends"),
        ({"source": np.array([7e18, 1.0])}, "as integers"),
        ({"source": [[0], [1]]}, "not hashable"),
        ({"source": [], "target": []}, "at least one edge"),
    ],
)
def test_bad_arrays(changes, message):
    with pytest.raises(gs.InputError, match=message):
        gs.PoseGraph.from_arrays(
            **{"source": [0, 1], "target": [1, 2], "measurement": STEPS} | changes
        )


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda: CHAIN.with_priors([0, 9], STEPS), r"prior 1 \(node 9\).*no such node"),
        (lambda: CHAIN.with_fixed([9], STEPS[:1]), "node 9.*no such node"),
        (lambda: CHAIN.with_positions([0], [[1, 2, 3]]), r"2D graph needs \(1, 2\)"),
        (lambda: CHAIN.with_priors([0], [np.eye(4)]), r"\(1, 3, 3\) in 2D"),
        (lambda: CHAIN.with_landmarks([0], [2], [[1, 2]]), "id 2 is used for both"),
        (lambda: CHAIN.with_landmarks([0], [5], [[1, 2]]).with_priors([5], STEPS[:1]), "for both"),
    ],
)
def test_bad_additions(add, message):
    with pytest.raises(gs.InputError, match=message):
        add()


def digraph(kind=nx.DiGraph, prior=None, **last):
    G = kind([("a", "b", {"measurement": STEPS[0]}), ("b", "c", {"measurement": STEPS[1]} | last)])
    G.add_node("a", prior=prior)
    return G


@pytest.mark.parametrize(
    ("G", "message"),
    [
        (digraph(nx.Graph), r"\('a', 'b'\).*undirected.*DiGraph"),
        (digraph(nx.MultiGraph), "undirected"),
        (digraph(measurement=None), "edge 'b' → 'c'.*'measurement' is missing"),
        (digraph(measurement=np.eye(4)), "edge 'a' → 'b' is 2D and edge 'b' → 'c' is 3D"),
        (digraph(measurement=changed((1, 0, 2), np.inf)[1]), "edge 'b' → 'c'.*infinity"),
        (digraph(information=-np.eye(3)), "edge 'b' → 'c'.*negative"),
        (digraph(rotation_weight="heavy"), "edge 'b' → 'c' has rotation_weight='heavy'"),
        (digraph(prior=STEPS[0]), "node 'a'.*dictionary"),
        (nx.DiGraph([(0, 1, {"measurement": [1, 2]}), (1, 2, {"measurement": STEPS[0]})]), "both"),
        (nx.empty_graph(3, nx.DiGraph), "3 nodes and no edges"),
        ("run.g2o", "read_pose_graph"),
    ],
)
def test_bad_networkx_graphs(G, message):
    with pytest.raises(gs.InputError, match=message):
        gs.PoseGraph.from_networkx(G)


def test_networkx_weights_default_to_the_weight_attribute_and_then_to_one():
    edges = gs.PoseGraph.from_networkx(digraph(weight=3, translation_weight=5)).edges
    assert (edges.rotation_weight.tolist(), edges.translation_weight.tolist()) == ([1, 3], [1, 5])


def test_a_graph_can_be_pickled():
    graph = scene(3, 0, kinds="landmarks priors fixed levers").arrays()
    same_graph(pickle.loads(pickle.dumps(graph)), graph, 0)
    assert repr(graph) == "PoseGraph(3D, 6 poses, 2 landmarks, 13 edges)"


def test_odometry_follows_ids_across_gaps_and_not_across_robots():
    a, b = ord("a") << 56, ord("b") << 56
    pairs = [(a, a + 7), (a + 9, a + 7), (a, a + 9), (a + 9, b), (b, b + 1)]
    graph = gs.PoseGraph.from_arrays(*zip(*pairs), np.tile(np.eye(3), (5, 1, 1)))
    assert odometry(graph).tolist() == [True, True, False, False, True]


def test_dead_reckoning_composes_the_odometry():
    (i, j, steps, *_), _ = drive(3, 30, 0, noise=0.1)
    i[4], j[4], forward = j[4], i[4], steps.copy()
    steps[4] = np.linalg.inv(steps[4])
    last = dead_reckoning(gs.PoseGraph.from_arrays(i, j, steps))[-1]
    np.testing.assert_allclose(last, np.linalg.multi_dot(forward[:29]), atol=1e-10)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("angle", [0, 1e-7, 9e-3, 2e-2, 1, 3.14])
def test_exponential_and_logarithm(d, angle):
    twists = np.random.default_rng(0).normal(size=(5, motions.freedom(d)))
    twists[:, d:] *= angle / np.linalg.norm(twists[:, d:], axis=1, keepdims=True)
    generators = np.zeros((5, d + 1, d + 1))
    generators[:, :d, :d], generators[:, :d, d] = motions.skew(twists[:, d:]), twists[:, :d]
    np.testing.assert_allclose(motions.exponential(twists, d), expm(generators), atol=1e-11)
    np.testing.assert_allclose(motions.logarithm(expm(generators)), twists, atol=1e-10)


def test_the_flags_in_a_released_pickle_become_kinds():
    edges = gs.PoseGraph.from_arrays([0] * 4, [1, 2, 3, 4], [np.eye(3)] * 4).edges
    state = {name: part for name, part in vars(edges).items() if name not in ("kind", "suspect")}
    state["euler"] = np.array([False, True, False, False])
    state["positional"] = np.array([False, False, True, True])
    state["polar"] = np.array([False, False, False, True])
    loaded = Edges.__new__(Edges)
    loaded.__setstate__(state)
    expected = [Kind.POSE, Kind.EULER_POSE, Kind.POSITION, Kind.BEARING_RANGE]
    assert loaded.take(np.arange(4)).kind.tolist() == expected and loaded.suspect is None
