"""What was pickled with releases 0.1.0 and 0.2.0 opens whole, and still serves as input."""

import pickle
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import graphsync as gs

STORED = pickle.loads(Path(__file__).with_name("results_0_1_0.pickle").read_bytes())


@pytest.mark.parametrize(
    ("name", "kind", "value"),
    [
        ("cut", gs.Cut, 12),
        ("communities", gs.Communities, 1 / 6),
        ("poses", gs.PoseResult, 0.03),
        ("landmarks", gs.PoseResult, 0.03),
        ("sync", gs.SyncResult, 0),
    ],
)
def test_results_open_and_are_stored_again(name, kind, value, tmp_path):
    result = pickle.loads(pickle.dumps(STORED[name]))
    assert type(result) is kind and result.optimal and repr(result) == repr(STORED[name])
    assert result.value == pytest.approx(value, abs=1e-7)
    gs.save_solution(tmp_path / "again.npz", result)
    assert gs.load_solution(tmp_path / "again.npz").bound == result.relaxation.bound


def test_they_serve_as_input():
    petersen, cut = nx.petersen_graph(), STORED["cut"]
    assert nx.cut_size(petersen, *cut.partition) == gs.max_cut(petersen, init=cut).value == 12
    assert gs.verify(petersen, cut).optimal and STORED["verdict"].optimal
    assert gs.verify(petersen, STORED["communities"]).value == pytest.approx(1 / 6)
    assert gs.max_cut(STORED["graph"]).value == 3
    assert gs.solve(STORED["problem"], init=STORED["solution"]).value == pytest.approx(-2)
    assert gs.verify(STORED["pose_graph"], STORED["poses"]).value == pytest.approx(0.03)
    assert gs.optimize_poses(STORED["read_pose_graph"]).value == pytest.approx(0.03)


@pytest.fixture(scope="module")
def second_release():
    return pickle.loads(Path(__file__).with_name("results_0_2_0.pickle").read_bytes())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("cut", 12),
        ("exact_cut", 20),
        ("cycles_cut", 40),
        ("qubo", -2),
        ("ising", -4),
        ("communities", 1 / 6),
        ("exact_communities", 1 / 6),
        ("poses", 0.03),
        ("refined", 0.03),
        ("robust", 0.03),
        ("landmarks", 0.04),
        ("live_result", 0.03),
        ("sync", 0),
    ],
)
def test_results_of_the_second_release_open_and_are_stored_again(
    second_release, name, value, tmp_path
):
    result = pickle.loads(pickle.dumps(second_release[name]))
    assert result.optimal and repr(result) == repr(second_release[name])
    assert result.value == pytest.approx(value, abs=1e-7)
    gs.save_solution(tmp_path / "again.npz", result)
    assert gs.load_solution(tmp_path / "again.npz").bound == result.relaxation.bound


def test_objects_of_the_second_release_serve_as_input(second_release):
    stored, petersen = second_release, nx.petersen_graph()
    assert gs.max_cut(petersen, init=stored["cut"]).value == stored["verdict"].value == 12
    assert gs.max_cut(stored["graph"]).value == 3
    assert gs.solve_qubo(stored["read_qubo"]).value == -2
    assert stored["qubo"].assignment == {"a": 0, "b": 1}
    assert gs.solve(stored["problem"], init=stored["solution"]).value == pytest.approx(-2)
    assert gs.solve(stored["complex_problem"]).value == pytest.approx(-2)
    assert gs.verify(stored["pose_graph"], stored["poses"]).value == pytest.approx(0.03)
    assert gs.optimize_poses(stored["read_pose_graph"]).value == pytest.approx(0.04)
    assert stored["check"].ok and stored["pose_verdict"].optimal


def test_a_live_map_of_the_second_release_goes_on(second_release):
    live = pickle.loads(pickle.dumps(second_release["live"]))
    step = np.eye(3)
    step[0, 2] = 1
    live.add_edge(2, 3, step, 1e6, 1)
    live.update()
    assert live.pose(3)[:2, 2] == pytest.approx([3.2, 0], abs=1e-6)
