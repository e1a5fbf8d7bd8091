"""Certified poses on the reference files, and under changes that must not matter."""

import csv
import dataclasses
import pickle

import judges
import networkx as nx
import numpy as np
import pytest
from pose_scenes import array_cost, drive, random_pose

import graphsync as gs
from graphsync.errors import InputWarning


@pytest.fixture(scope="module")
def reference(data):
    with open(data / "poses" / "reference.csv") as file:
        return {
            row.pop("file"): {k: float(v) for k, v in row.items() if v}
            for row in csv.DictReader(file)
        }


@pytest.mark.filterwarnings("ignore:.*no information", "ignore:a gap of")
@pytest.mark.filterwarnings("ignore:these poses have a χ²")
def test_every_reference_file_is_solved_and_bounded(data, reference):
    for name, row in reference.items():
        edges = judges.read_g2o(data / "poses" / name)
        result = gs.optimize_poses(gs.read_pose_graph(data / "poses" / name))
        cost, level = (
            judges.pose_cost(edges, result.poses),
            result.relaxation.rounding,
        )
        best, relaxation = row["best_cost"], row["relaxation"]
        tight = best == relaxation
        assert cost == pytest.approx(best, rel=2e-6 if tight else 1e-3, abs=1e-9), name
        assert result.value == pytest.approx(cost, rel=1e-8, abs=1e-9), name
        # The table has nine digits.
        # Its relaxation is the real one, which the complex form can pass.
        is_complex = "complex" in (result.proof.evidence or {})
        most = best if is_complex else relaxation
        assert relaxation * (1 - 2e-6) - 10 * level <= result.bound <= most * (1 + 5e-9), name
        assert result.optimal == (tight or name == "M3500b.g2o"), name


def test_rotations_only(data, reference):
    rows = {name: row for name, row in reference.items() if "rotations_only_cost" in row}
    assert len(rows) >= 5
    for name, row in rows.items():
        edges = judges.read_g2o(data / "poses" / name)
        result = gs.optimize_poses(gs.PoseGraph.from_arrays(*edges), rotations_only=True)
        cost = judges.pose_cost(edges._replace(translation_weight=0 * edges.source), result.poses)
        assert cost == pytest.approx(row["rotations_only_cost"], rel=2e-6), name
        assert result.optimal and not result.poses.array[:, :-1, -1].any(), name


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
def test_every_other_file_solves_with_all_its_measurements(data, reference):
    folder = data / "poses"
    others = [[path] for path in sorted(folder.glob("*.*")) if path.name not in reference]
    others = [paths for paths in others if paths[0].suffix != ".csv"]
    others.remove([folder / "fastlio2_hilti.g2o"])
    for paths in [*others, sorted(folder.glob("four_robots/*"))]:
        lines = [line for path in paths for line in path.read_text().splitlines()]
        graph = gs.read_pose_graph(*paths)
        assert len(graph.edges) == sum(
            line.startswith("EDGE") or line[:1].isdigit() for line in lines
        )
        result = gs.optimize_poses(graph)
        assert np.isfinite(result.poses.array).all() and result.bound <= result.value, paths
        assert result.relaxation.status == "converged", paths
    with pytest.raises(gs.InputError, match="1255 vertices and no edges"):
        gs.read_pose_graph(folder / "fastlio2_hilti.g2o")


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("change", ["tiny", "huge", "ids", "reversed", "networkx"])
def test_changes_that_must_not_matter(d, change):
    (i, j, steps, kappa, tau), _ = drive(d, 90, 0)
    plain = gs.optimize_poses(gs.PoseGraph.from_arrays(i, j, steps, kappa, tau))
    unit, shift = {"tiny": 1e-9, "huge": 1e9}.get(change, 1), 7 * 10**18 * (change == "ids")
    arrays = i + shift, j + shift, steps, kappa * unit, tau * unit
    graph = gs.PoseGraph.from_arrays(*(a[::-1] if change == "reversed" else a for a in arrays))
    result = gs.optimize_poses(graph.to_networkx() if change == "networkx" else graph)
    assert result.optimal and result.value == pytest.approx(plain.value * unit, rel=1e-6)
    assert result.nodes == tuple(range(shift, shift + 90))
    np.testing.assert_allclose(result.poses.array, plain.poses.array, atol=1e-3)


def test_a_file_read_backwards_gives_the_same_poses(data, tmp_path):
    path = data / "poses" / "smallGrid3D.g2o"
    (tmp_path / "back.g2o").write_text("\n".join(path.read_text().splitlines()[::-1]))
    one, other = (gs.optimize_poses(gs.read_pose_graph(p)) for p in (path, tmp_path / "back.g2o"))
    assert one.value == pytest.approx(other.value, rel=1e-6)
    np.testing.assert_allclose(one.poses.array, other.poses.array, atol=1e-3)


def test_a_chain_of_100_000_poses_is_its_odometry():
    (i, j, steps, kappa, tau), _ = drive(2, 100_000, 0, laps=1)
    result = gs.optimize_poses(gs.PoseGraph.from_arrays(i, j, steps, kappa, tau))
    poses = result.poses.array
    np.testing.assert_allclose(poses[:-1] @ steps, poses[1:], atol=1e-5)
    assert result.optimal and result.bound <= result.value < 1e-3


def test_parallel_edges_either_direction_and_loops():
    rng = np.random.default_rng(0)
    a, b, loop = (random_pose(rng, 3, 0.1, 0.1) for _ in range(3))
    G = nx.MultiDiGraph()
    for u, v, step in (
        ("x", ("y", 1), a),
        (("y", 1), "x", b),
        ("x", ("y", 1), b),
        ("x", "x", loop),
    ):
        G.add_edge(u, v, measurement=step)
    result = gs.optimize_poses(G)
    cost = sum(
        np.sum((result.poses[v] - result.poses[u] @ step) ** 2)
        for u, v, step in G.edges(data="measurement")
    )
    assert result.optimal and result.value == pytest.approx(cost, rel=1e-9)
    assert result.relaxation.value == pytest.approx(cost, rel=1e-6)
    assert np.array_equal(result.poses["x"], np.eye(4))


def test_each_component_is_in_the_frame_of_its_first_node():
    (one, _), (other, _) = drive(3, 30, 0), drive(3, 30, 1)
    other = other[0] + 100, other[1] + 100, *other[2:]
    G = gs.PoseGraph.from_arrays(*map(np.concatenate, zip(one, other))).to_networkx()
    G.add_node(500)
    with pytest.warns(InputWarning, match=r"3 parts.*\(0, 100, 500\) at the origin"):
        result = gs.optimize_poses(G)
    alone = [gs.optimize_poses(gs.PoseGraph.from_arrays(*arrays)) for arrays in (one, other)]
    assert result.optimal and result.value == pytest.approx(sum(r.value for r in alone), rel=1e-6)
    assert np.array_equal(result.poses[500], np.eye(4))
    for part in alone:
        np.testing.assert_allclose(
            [result.poses[n] for n in part.nodes], part.poses.array, atol=1e-3
        )


def test_the_result_is_frozen_short_and_picklable():
    arrays, _ = drive(2, 30, 0)
    result = gs.optimize_poses(gs.PoseGraph.from_arrays(*arrays))
    copy = pickle.loads(pickle.dumps(result))
    assert copy.poses == result.poses and array_cost(arrays, copy.poses) == pytest.approx(
        copy.value
    )
    assert (result.outliers, result.refined_value, dict(result.landmarks)) == ([], None, {})
    assert {type(x) for x in (result.value, result.bound, result.gap, result.seconds)} == {float}
    assert len(repr(result)) < 100 and 29 in result.poses and 30 not in result.poses
    assert (
        result.relaxation.factor.shape[0] == 60 and tuple(result.relaxation.nodes) == result.nodes
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0


@pytest.mark.parametrize("options", [{"time_limit": 0}, {"tol": 0.5}])
@pytest.mark.parametrize("extra", [{}, {"robust": True, "refine": True}])
@pytest.mark.filterwarnings("ignore:.*stopped", "ignore:all 20 edges")
def test_an_early_end_gives_poses_and_a_true_bound(options, extra):
    arrays, _ = drive(3, 60, 0, noise=0.3)
    graph = gs.PoseGraph.from_arrays(*arrays)
    early = gs.optimize_poses(graph, **options, **extra)
    kept = [np.delete(a, early.rejected, axis=0) for a in arrays]
    best = gs.optimize_poses(gs.PoseGraph.from_arrays(*kept))
    assert early.bound <= best.value and best.bound <= early.value
    assert early.value == pytest.approx(array_cost(kept, early.certified_poses))
    assert not early.optimal or early.value <= best.value * (1 + 2e-6) + 1e-12
