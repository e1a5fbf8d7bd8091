"""PyFG files, and g2o's records of similarities and of twists."""

from contextlib import nullcontext

import numpy as np
import pytest
from pose_scenes import monocular, random_information, similarity_errors, similarity_exponentials

import graphsync as gs
from graphsync.errors import InputWarning
from graphsync.problems.poses.graph.odometry import odometry

PYFG = """\
VERTEX_SE2 0.5 B0 0 3 0
VERTEX_SE2 0.0 A9 0 0 0
VERTEX_SE2 1.0 A10 1 0 0
VERTEX_XY L0 4 4
VERTEX_SE2:PRIOR 0.0 A9 0.1 0 0 0.01 0 0 0.01 0 0.04
VERTEX_XY:PRIOR 0.0 L0 4 4.5 1 0 0.25
EDGE_SE2 1.0 A9 A10 1 0 0.2 0.01 0 0 0.01 0 0.04
EDGE_RANGE 1.0 A10 L0 5.5 0.25
EDGE_RANGE 1.0 A9 B0 2 0.5
EDGE_SE2_XY 1.0 B0 L0 4 2 0.5 0 0.5
"""
ROTATION_FIRST = [3, 4, 5, 0, 1, 2, 6]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "graph.txt").write_text(text)
        return gs.read_pose_graph(tmp_path / "graph.txt", **options)

    return read


def test_pyfg_has_names_times_and_covariances(read, tmp_path):
    graph = read(PYFG)
    assert (graph.nodes, graph.pose_count) == (("A9", "A10", "B0", "L0"), 3)
    assert odometry(graph).tolist() == [False, False, True, False, False, False]
    vertices = gs.read_poses(tmp_path / "graph.txt", graph)
    np.testing.assert_allclose(gs.edge_chi2(graph, vertices), [1, 1, 1, 1, 2, 2])
    renamed = read(PYFG.replace(" A", " rover").replace(" B", " b").replace(" L", " uwb_"))
    assert renamed.nodes == ("b0", "rover9", "rover10", "uwb_0")


def test_pyfg_is_written_with_new_vertices_and_g2o_with_a_notice(read, tmp_path):
    graph = read(PYFG)
    moved = gs.read_poses(tmp_path / "graph.txt", graph) | {"L0": np.array([1.5, -2])}
    gs.write_poses(tmp_path / "a.pyfg", graph, moved)
    lines = (tmp_path / "a.pyfg").read_text().splitlines()
    assert lines[2:4] == ["VERTEX_SE2 1.0 A10 1.0 0.0 0.0", "VERTEX_XY L0 1.5 -2.0"]
    assert lines[4:] == PYFG.splitlines()[4:]
    with pytest.warns(InputWarning) as notices:
        gs.write_poses(tmp_path / "a.g2o", graph, moved)
    assert any("no record for ranges, so 2" in str(notice.message) for notice in notices)
    assert len(gs.read_pose_graph(tmp_path / "a.g2o").edges) == 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("L0 5.5", "L0 -5.5", "line 8: the range is negative"),
        ("A10 L0 5.5", "A10 A10 5.5", "line 8: the range is from a node to itself"),
        ("5.5 0.25", "5.5 0", "line 8: the variance of the range is not positive"),
        ("5.5 0.25", "5.5", "line 8: EDGE_RANGE has 1 numbers and needs 2"),
        ("1.0 A9 B0", "A9 B0", "line 9: in PyFG, EDGE_RANGE needs a time, 2 names"),
        ("B0 L0 4 2", "B0 A9 4 2", "line 10: id 'A9' is used for both"),
        ("XY L0 4 4", "XYZ L0 4 4 4", "line 4.*differ in dimension"),
        ("A10 1 0 0.2 0.01", "A10 1 0 0.2 -0.01", "line 7: the covariance is not positive"),
        ("1.0 A10 1 0 0", "1.0 A9 1 0 0", "line 3: the vertex is declared twice"),
        ("PRIOR 0.0 A9", "PRIOR 0.0 A8", "line 5: the prior names a node that no vertex or edge"),
    ],
)
def test_faults_in_pyfg_are_named(read, old, new, message):
    with pytest.raises(gs.InputError, match=message):
        read(PYFG.replace(old, new))


def spelled(*arrays):
    return " ".join(repr(float(x)) for array in arrays for x in array)


def test_g2o_lists_a_similarity_by_its_logarithm_with_the_rotation_first(read, tmp_path):
    rng = np.random.default_rng(0)
    vertices, steps = rng.normal(0, 0.7, (2, 3, 7))
    information = random_information(rng, 7)
    upper = information[ROTATION_FIRST][:, ROTATION_FIRST][np.triu_indices(7)]
    text = "".join(
        f"VERTEX_SIM3:EXPMAP {k} {spelled(vertices[k, ROTATION_FIRST])} 500 501 320 240\n"
        for k in range(3)
    )
    for k in range(3):
        text += f"EDGE_SIM3:EXPMAP {k} {(k + 1) % 3} {spelled(steps[k, ROTATION_FIRST], upper)}\n"
    poses = similarity_exponentials(vertices)
    errors = similarity_errors([0, 1, 2], [1, 2, 0], similarity_exponentials(steps), poses)
    for weights in "g2o", "se-sync":
        graph = read(text, weights=weights)
        np.testing.assert_allclose(graph.estimate, poses, atol=1e-12)
        np.testing.assert_allclose(
            gs.edge_chi2(graph, poses), (errors @ information * errors).sum(axis=1)
        )
    gs.write_poses(tmp_path / "a.g2o", graph, poses[::-1])
    lines = (tmp_path / "a.g2o").read_text().splitlines()
    assert lines[3:] == text.splitlines()[3:] and lines[0].endswith(" 500.0 501.0 320.0 240.0")
    np.testing.assert_allclose(gs.read_poses(tmp_path / "a.g2o", graph)[0], poses[2], atol=1e-12)
    with pytest.raises(gs.InputError, match="line 7.*mix similarities with records that have no"):
        read(text + "EDGE_SE3:QUAT 0 1 0 0 0 0 0 0 1\n")


def test_similarities_from_arrays_keep_their_scale_in_g2o_and_lose_it_in_trajectories(tmp_path):
    arrays, truth = monocular(3, 12, 0)
    information = random_information(np.random.default_rng(0), 7)
    graph = gs.PoseGraph.from_arrays(*arrays, information=information, similarity=True)
    gs.write_poses(tmp_path / "a.g2o", graph.with_fixed([2], truth[[2]]), truth)
    again = gs.read_pose_graph(tmp_path / "a.g2o")
    np.testing.assert_allclose(gs.edge_chi2(again, again.estimate), gs.edge_chi2(graph, truth))
    assert list(again.fixed) == [2]

    gs.write_poses(tmp_path / "a.kitti", graph, truth)
    expected = truth[:, :3].copy()
    expected[:, :, :3] /= np.cbrt(np.linalg.det(truth))[:, None, None]
    np.testing.assert_allclose(np.loadtxt(tmp_path / "a.kitti").reshape(-1, 3, 4), expected)
    with pytest.raises(gs.InputError, match="has no scales"):
        gs.read_poses(tmp_path / "a.kitti", graph)


@pytest.mark.parametrize("weights", ["g2o", "gtsam"])
def test_expmap_information_has_the_rotation_first_and_is_on_angles(read, tmp_path, weights):
    upper = np.diag([1.0, 2, 3, 40, 50, 60])[np.triu_indices(6)]
    with pytest.warns(InputWarning, match="line 1.*frame of the world"):
        graph = read(f"EDGE_SE3:EXPMAP 0 1 0 0 0 0 0 0 1 {spelled(upper)}\n", weights=weights)
    for twist, expected in ([0, 0.1, 0, 0, 0, 0, 0], 0.5), ([0, 0, 0, 0, 0, 0.01, 0], 3e-4):
        poses = similarity_exponentials(np.array([np.zeros(7), twist]))
        assert gs.edge_chi2(graph, poses)[0] == pytest.approx(expected, rel=1e-4)
    told = pytest.warns(InputWarning, match="GTSAM's readG2o.*EDGE_SE3:EXPMAP")
    with told if weights == "gtsam" else nullcontext():
        gs.write_poses(tmp_path / "a.g2o", graph, poses)
    assert (tmp_path / "a.g2o").read_text().count("VERTEX_SE3:EXPMAP") == 2
