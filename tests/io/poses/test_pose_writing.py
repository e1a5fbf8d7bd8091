"""Poses written as g2o, TUM, KITTI and pictures, and read back by us and by their real clients."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from pose_scenes import answer, drive, random_pose, same_graph, scene, spelled

import graphsync as gs
from graphsync.errors import InputWarning

EVERYTHING = "landmarks priors positions fixed offsets"


def solved(d, shift=0):
    i, j, *rest = drive(d, 30, 0)[0]
    graph = gs.PoseGraph.from_arrays(i + shift, j + shift, *rest)
    return graph, gs.optimize_poses(graph)


def rewritten(tmp_path, *texts):
    paths = [tmp_path / f"{k}.txt" for k in range(len(texts))]
    for path, text in zip(paths, texts):
        path.write_text(text)
    graph = gs.read_pose_graph(*paths)
    gs.write_poses(tmp_path / "out.g2o", graph, gs.optimize_poses(graph))
    return graph, (tmp_path / "out.g2o").read_text().splitlines()


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("kinds", ["landmarks priors positions", EVERYTHING])
def test_a_graph_from_arrays_is_written_whole(tmp_path, d, kinds):
    graph = (
        scene(d, 0, kinds=kinds + " levers" * (d == 3)).arrays().with_positions([100], [[1] * d])
    )
    result = gs.optimize_poses(graph)
    gs.write_poses(tmp_path / "a.g2o", graph, result)
    again = gs.read_pose_graph(tmp_path / "a.g2o")
    np.testing.assert_allclose(gs.edge_chi2(again, result), gs.edge_chi2(graph, result), atol=1e-9)
    if d == 3 or "offsets" not in kinds:  # In 2D, the offsets of sightings are folded in.
        same_graph(again, graph)
    assert "POINTXY_OFFSET" not in (tmp_path / "a.g2o").read_text()
    for node, at in gs.read_poses(tmp_path / "a.g2o", graph).items():
        np.testing.assert_allclose(at, answer(result)[node], atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*no known record")
def test_other_records_are_kept_and_vertices_come_first(tmp_path):
    edges = [f"EDGE_SE2 {i} {i + 1}  1.000 0 0.5 1 0 0 1 0 1 " for i in range(3)]
    kept = ["# a run", "SCAN 0 1.5", "SCAN 1 2.5", edges[0], "EDGE_MINE 0 1", *edges[1:]]
    one = [kept[0], "VERTEX_SE2 0 9 9 1", kept[1], edges[0], "VERTEX_SE2 1 0 0 0", kept[2], kept[4]]
    _, lines = rewritten(tmp_path, "\n".join(one), "\n".join(["VERTEX_SE2 1 0 0 0", *edges[1:]]))
    assert [line for line in lines if not line.startswith("VERTEX")] == kept[1:] + kept[:1]
    starts = [
        "VERTEX_SE2 0",
        "SCAN 0",
        "VERTEX_SE2 1",
        "SCAN 1",
        "VERTEX_SE2 2",
        "VERTEX_SE2 3",
    ]
    assert [" ".join(line.split()[:2]) for line in lines[:6]] == starts
    assert [float(x) for x in lines[2].split()[2:]] == pytest.approx([1, 0, 0.5])


@pytest.mark.filterwarnings("ignore:.*no information")
@pytest.mark.parametrize(
    "text",
    [
        "VERTEX2 0 0 0 0\nEDGE2 0 1 1 2 0.5 4 1 9 25 0 0",
        "EDGE3 0 1 1 2 3 0.1 0.2 0.3 1 0 0 0 0 0 2 0 0 0 0 3 0 0 0 4 0 0 5 0 6",
        "edge_se2;0;1;1,5;2;0,5;4;1;0;9;0;25",
        "EDGE_SE2 0 1 1 2 0.5",
    ],
)
@pytest.mark.filterwarnings("ignore:.*does not say what its matrices are")
def test_other_dialects_are_written_as_plain_g2o(tmp_path, text):
    graph, lines = rewritten(tmp_path, text)
    assert (lines[2].split()[0], len(lines[2].split())) in (("EDGE_SE2", 12), ("EDGE_SE3:QUAT", 31))
    same_graph(gs.read_pose_graph(tmp_path / "out.g2o"), graph)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("shift", [0, 7 * 10**18])
@pytest.mark.parametrize("extension", ["g2o", "tum", "kitti"])
@pytest.mark.filterwarnings("ignore:the ids were kept")
def test_we_read_our_own_answers(tmp_path, d, shift, extension):
    graph, result = solved(d, shift)
    gs.write_poses(tmp_path / f"a.{extension}", graph, result)
    poses = gs.read_poses(tmp_path / f"a.{extension}", graph)
    assert tuple(poses) == result.nodes
    np.testing.assert_allclose(list(poses.values()), result.poses.array, atol=1e-12)


@pytest.mark.parametrize("d", [2, 3])
def test_gtsam_loads_our_g2o(tmp_path, d):
    gtsam, (graph, result) = pytest.importorskip("gtsam"), solved(d, 7 * 10**18)
    with pytest.warns(InputWarning, match="g2o itself cannot load the file.*GTSAM reads"):
        gs.write_poses(tmp_path / "a.g2o", graph, result)
    factors, values = gtsam.readG2o(str(tmp_path / "a.g2o"), d == 3)
    at = values.atPose3 if d == 3 else values.atPose2
    assert factors.size() == len(graph.edges)
    np.testing.assert_allclose(
        [at(n).matrix() for n in result.nodes], result.poses.array, atol=1e-12
    )
    refined = gs.optimize_poses(gs.read_pose_graph(tmp_path / "a.g2o"), refine=True).refined_value
    assert factors.error(
        gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
    ) == pytest.approx(refined, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*no known record")
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("from_file", [False, True])
def test_gtsam_reads_every_kept_edge_despite_comments_fixes_and_outliers(tmp_path, d, from_file):
    gtsam = pytest.importorskip("gtsam")
    (i, j, steps, kappa, tau), truth = drive(d, 60, 0, noise=0.003)
    j[-1] = 27
    graph = gs.PoseGraph.from_arrays(i[::-1], j[::-1], steps[::-1], kappa, tau)
    graph = graph.with_fixed([0], truth[:1])
    if from_file:
        gs.write_poses(tmp_path / "in.g2o", graph, truth)
        *lines, fix = (tmp_path / "in.g2o").read_text().splitlines()
        lines[65:65] = ["# a remark", fix]
        (tmp_path / "in.g2o").write_text("\n".join(["My first run", *lines]))
        graph = gs.read_pose_graph(tmp_path / "in.g2o")
    result = gs.optimize_poses(graph, robust=True)
    gs.write_poses(tmp_path / "a.g2o", graph, result)
    factors, values = gtsam.readG2o(str(tmp_path / "a.g2o"), d == 3)
    assert result.rejected.tolist() == [0]
    assert (factors.size(), values.size()) == (len(i) - 1, 60)
    assert list(gs.read_pose_graph(tmp_path / "a.g2o").fixed) == [0]


def test_a_record_that_stops_gtsam_stays_in_place_with_a_notice(tmp_path):
    edge = "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1"
    with pytest.warns(InputWarning) as notices:
        _, lines = rewritten(tmp_path, f"VERTEX_SE2 0 0 0 0\nVERTEX_TAG 0 door\n{edge}\n")
    assert "stop at the first VERTEX_TAG" in str(notices[-1].message)
    assert lines[1] == "VERTEX_TAG 0 door"


@pytest.mark.parametrize(
    ("record", "written"),
    [
        ("EDGE_SE2_POINTXY_OFFSET 1 7 0 2 3 4 1 9", "EDGE_SE2_XY"),
        ("EDGE_SE3_XYZ_PRIOR 1 0 2 3 4 4 1 0 9 0 1", "EDGE_SE3_PRIOR"),
        ("EDGE_POINTXYZ_PRIOR 1 2 3 4 4 1 0 9 0 1", "EDGE_SE3_XYZ_PRIOR"),
    ],
)
@pytest.mark.filterwarnings("ignore:the position fixes are too few")
def test_records_that_g2o_misreads_are_replaced_by_equal_ones(tmp_path, record, written):
    d, rng = 2 if "SE2" in record else 3, np.random.default_rng(0)
    sensor, step, *poses = (random_pose(rng, d) for _ in range(4))
    information = " ".join(map(str, np.eye(3 * d - 3)[np.triu_indices(3 * d - 3)]))
    edge = f"{'EDGE_SE2' if d == 2 else 'EDGE_SE3:QUAT'} 0 1 {spelled(step)} {information}"
    graph, lines = rewritten(tmp_path, f"PARAMS_SE{d}OFFSET 0 {spelled(sensor)}\n{edge}\n{record}")
    assert lines[-1].split()[0] == written
    anywhere = dict(enumerate(poses)) | {7: np.ones(2)}
    again = gs.read_pose_graph(tmp_path / "out.g2o")
    np.testing.assert_allclose(gs.edge_chi2(again, anywhere), gs.edge_chi2(graph, anywhere))


def test_the_poses_of_a_live_map_are_written_and_drawn(tmp_path):
    (i, j, steps, *_), _ = drive(2, 12, 0)
    live = gs.IncrementalPoses()
    for edge in zip(i.tolist(), j.tolist(), steps):
        live.add_edge(*edge)
    live.add_landmark(3, "tree", [1.0, 2.0])
    live.update()
    with pytest.warns(InputWarning, match="landmarks are numbered after"):
        gs.write_poses(tmp_path / "a.g2o", live.graph, live.poses)
    written = gs.read_poses(tmp_path / "a.g2o", live.graph)
    for node, at in {**live.poses, **live.landmarks}.items():
        np.testing.assert_allclose(written[node], at, atol=1e-12)
    pytest.importorskip("matplotlib")
    gs.plot_poses(tmp_path / "a.svg", live.graph, live.poses)
    assert "landmarks" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize("d", [2, 3])
def test_evo_loads_our_tum_and_kitti(tmp_path, monkeypatch, d):
    monkeypatch.setenv("HOME", str(tmp_path))  # evo writes its settings there when imported
    files, (graph, result) = pytest.importorskip("evo.tools.file_interface"), solved(d)
    times = 1.7e9 + np.arange(30) / 10
    gs.write_poses(tmp_path / "a.tum", graph, result, times)
    gs.write_poses(tmp_path / "a.kitti", graph, result)
    tum = files.read_tum_trajectory_file(tmp_path / "a.tum")
    assert np.array_equal(tum.timestamps, times)
    for path in (tum, files.read_kitti_poses_file(tmp_path / "a.kitti")):
        axes = [*range(d), 3]
        assert path.check()[0]
        np.testing.assert_allclose(
            np.array(path.poses_se3)[:, axes][:, :, axes], result.poses.array, atol=1e-12
        )


def test_a_graph_whose_reader_skipped_a_record_that_is_known_now_is_written(tmp_path):
    edge = "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n"
    graph, _ = rewritten(tmp_path, edge)
    older = replace(graph, documents=(("old.g2o", f"BR 0 7 0.1 2 0.1 0.1\n{edge}"),))
    gs.write_poses(tmp_path / "a.g2o", older, gs.optimize_poses(older))
    same_graph(gs.read_pose_graph(tmp_path / "a.g2o"), graph)


def test_names_become_numbers_in_g2o(tmp_path):
    G = nx.DiGraph([("door", "hall", {"measurement": random_pose(np.random.default_rng(0), 2)})])
    with pytest.warns(InputWarning, match="numbered from 0"):
        gs.write_poses(tmp_path / "a.g2o", G, gs.optimize_poses(G))
    assert gs.read_pose_graph(tmp_path / "a.g2o").nodes == (0, 1)


def test_what_cannot_be_written_or_matched_is_refused(tmp_path):
    (flat, result), (solid, spatial) = solved(2), solved(3)
    gs.write_poses(tmp_path / "a.tum", solid, spatial)
    (tmp_path / "short.tum").write_text("0 0 0 0 0 0 0 1\n")
    levers = scene(2, 0, kinds="priors levers").arrays()
    for fail, message in (
        (lambda: gs.write_poses(tmp_path / "b.csv", flat, result), ".g2o, .tum, .kitti"),
        (lambda: gs.write_poses(tmp_path / "b.tum", flat, result, [0]), "30 finite times"),
        (lambda: gs.write_poses(tmp_path / "b.g2o", levers, result), "not the result"),
        (
            lambda: gs.write_poses(tmp_path / "b.g2o", levers, gs.optimize_poses(levers)),
            "no record",
        ),
        (lambda: gs.read_poses(tmp_path / "a.tum", flat), "line 2.*leaves the x–y plane"),
        (lambda: gs.read_poses(tmp_path / "short.tum", flat), "1 poses and the graph 30"),
    ):
        with pytest.raises(gs.InputError, match=message):
            fail()
    assert not list(tmp_path.glob("b.*"))


@pytest.mark.parametrize("d", [2, 3])
def test_the_plot_shows_outliers_and_landmarks(tmp_path, d):
    image = pytest.importorskip("matplotlib.image")
    i, j, steps, kappa, tau = drive(d, 60, 0, noise=0.003)[0]
    j[-1] = 27
    graph = gs.PoseGraph.from_arrays(i, j, steps, kappa, tau).with_landmarks(
        [3], ["tree"], [[1] * d]
    )
    gs.plot_poses(tmp_path / "a.png", graph, gs.optimize_poses(graph, robust=True), r"$\frac{$.g2o")
    above_legend = image.imread(tmp_path / "a.png")[:-80, :, :3]
    red, green, blue = above_legend.reshape(-1, 3).T
    assert ((red > green + 0.3) & (np.abs(green - blue) < 0.05)).sum() > 50
    assert ((red > 0.95) & (np.abs(green - 0.5) < 0.05) & (blue < 0.1)).sum() > 5
    assert (blue > red + 0.3).sum() > 500
