"""The command, called as a user calls it."""

import io
import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

import networkx as nx
import numba
import numpy as np
import pytest

import graphsync as gs
from graphsync.cli import outputs
from graphsync.cli.main import main
from graphsync.cli.notices import notices
from graphsync.cli.report import outward
from graphsync.runtime.clock import Clock

PENTAGON = "from,to\n=a,$b\n$b,c\nc,d\nd,e\ne,=a\n"
SDPA = "2\n1\n2\n1 1\n0 1 1 2 1.5\n1 1 1 1 1\n2 1 2 2 1\n"
# A walk around a square, with one step a little long, and vertices that are all at the origin.
SQUARE = "".join(
    f"VERTEX_SE2 {k} 0 0 0\nEDGE_SE2 {k} {(k + 1) % 4} {1.1 if k else 1} 0 1.57 1 0 0 1 0 1\n"
    for k in range(4)
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"$five$.csv": PENTAGON, "two.dat-s": SDPA, "square.g2o": SQUARE}.items():
        Path(name).write_text(text)
    nx.write_edgelist(nx.karate_club_graph(), "karate")


@pytest.fixture
def report(capsys):
    def report(line, status=0):
        assert main([*line.split(), "--json"]) == status, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    return report


def test_demo_in_a_process_of_its_own():
    environment = os.environ | {"PYTHONPATH": str(Path(gs.__file__).parents[1])}
    command = [sys.executable, "-m", "graphsync", "demo"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    assert done.stdout.splitlines()[1].split() == ["cut", "12"]
    assert ", proven optimal" in done.stdout


def test_the_shape_of_the_json(report, without_elimination):
    found = report("maxcut $five$.csv --tol 1e-7 --seed 3 --threads 1 --effort 2 --time-limit 60")
    relaxation = found.pop("relaxation")
    assert list(found)[:7] == ["nodes", "edges", "value", "bound", "gap", "optimal", "seconds"]
    assert found["notes"] == [] and "multiples of 2" in found["reason"]
    assert [found[key] for key in ("nodes", "edges", "value", "optimal")] == [5, 5, 4, True]
    assert list(relaxation) == ["value", "bound", "gap", "rank", "status", "certificate"]
    assert relaxation["value"] == pytest.approx(2.5 * (1 + np.cos(np.pi / 5)), rel=1e-7)
    assert relaxation["certificate"] == {"method": "factorization", "failure_probability": 0}


def test_a_cut_is_written_drawn_verified_and_resumed(report):
    cut = report("maxcut $five$.csv -o cut.csv -o cut.npz --plot cut.png")
    assert Path("cut.png").read_bytes().startswith(b"\x89PNG")
    judged = report("verify $five$.csv cut.csv")
    assert (judged["value"], judged["optimal"]) == (4, True)
    relaxed = report("verify $five$.csv cut.npz")
    assert relaxed["value"] == pytest.approx(cut["relaxation"]["value"], rel=1e-12)
    Path("grown.csv").write_text(PENTAGON + "e,f\n")
    assert report("maxcut grown.csv --init cut.npz")["value"] == 5


def test_a_poor_cut_is_judged_as_it_is(report):
    Path("poor.csv").write_text("node,label\n=a,0\n$b,1\nc,1\nd,1\ne,1\n")
    judged = report("verify $five$.csv poor.csv")
    assert (judged["value"], judged["optimal"]) == (2, False) and judged["bound"] >= 4


@pytest.mark.parametrize(("k", "modularity"), [("", 0.41979), ("-k 2", 0.371795)])
def test_communities_are_written_and_verified(report, k, modularity):
    found = report(f"communities karate --weight none -o groups.csv {k}")
    judged = report(f"verify karate groups.csv --weight none {k}")
    assert found["value"] == pytest.approx(modularity, abs=1e-6)
    assert judged["value"] == pytest.approx(found["value"]) and judged["bound"] >= modularity


def test_sdpa_is_solved_saved_and_verified(report):
    solved = report("solve two.dat-s -o two.npz --plot two.svg")
    assert solved["value"] == pytest.approx(3, rel=1e-6) and solved["optimal"]
    assert gs.load_solution("two.npz").value == solved["value"]
    assert "<svg" in Path("two.svg").read_text()
    assert report("verify two.dat-s two.npz")["optimal"]


def test_poses_are_written_and_verified(report):
    best = report("poses square.g2o -o best.g2o -o best.tum -o best.npz --plot map.png")
    assert (best["nodes"], best["edges"], best["optimal"]) == (4, 4, True)
    for line in (
        "verify best.g2o",
        "verify square.g2o best.tum",
        "poses square.g2o --init best.npz",
    ):
        assert report(line)["value"] == pytest.approx(best["value"], rel=1e-5)
    own = report("verify square.g2o")
    assert not own["optimal"] and own["bound"] <= best["value"] < own["value"]


def test_pose_options_reach_the_solver(report):
    found = report("poses square.g2o --robust --refine --weights gtsam")
    expected = gs.optimize_poses(gs.read_pose_graph("square.g2o", weights="gtsam"), refine=True)
    assert found["outliers"] == []
    assert found["refined_value"] == pytest.approx(expected.refined_value)
    assert report("poses square.g2o --rotations-only")["value"] < 1e-4


def test_notes_go_to_stderr_once_unless_quiet(capsys, monkeypatch):
    for flags, notes in ([], 1), (["-q"], 0):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"1 2 3\n2 1 4\n")))
        assert main(["maxcut", "-", *flags]) == 0
        out, err = capsys.readouterr()
        assert out.startswith("standard input: 2 nodes") and "note" not in out
        assert err.count("note: standard input") == notes


def test_compilation_is_told_once(capsys):
    with notices(quiet=False):
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
    assert capsys.readouterr().err.count("compiling") == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("maxcut", "FILE"),
        ("maxcut absent", "no such file"),
        ("maxcut karate --tol 2", "out of range"),
        ("maxcut karate --seed x", "--seed"),
        ("maxcut karate --effort -1", "effort"),
        ("maxcut karate --format xls", "not a graph format"),
        ("maxcut karate --init karate", "not a saved solution"),
        ("maxcut absent -o cut.xlsx", ".csv, .npz"),
        ("maxcut absent -o nowhere/cut.csv", "folder does not exist"),
        ("maxcut absent --plot cut.doc", ".png"),
        ("maxcut $five$.csv -o $five$.csv", "is the input"),
        ("maxcut square.g2o", "graphsync poses"),
        ("communities karate -k 0", "out of range"),
        ("solve karate", "graphsync maxcut"),
        ("poses square.g2o -o poses.csv", ".g2o"),
        ("verify karate", "no answer"),
        ("verify karate $five$.csv", "has no node"),
        ("verify square.g2o -o out.npz", "writes nothing"),
    ],
)
def test_bad_input_is_one_message(capsys, line, cause):
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and cause in err


def test_a_missing_matplotlib_is_told_before_the_solve(capsys, monkeypatch):
    monkeypatch.setattr(outputs, "find_spec", lambda name: None)
    assert main(["maxcut", "absent", "--plot", "cut.png"]) == 2
    assert "graphsync[plot]" in capsys.readouterr().err


@pytest.fixture
def ctrl_c(monkeypatch):
    """Ctrl-C is pressed as soon as a solve has begun."""
    catching = Clock.catching_signals

    @contextmanager
    def interrupted(clock, repeats):
        with catching(clock, repeats):
            signal.raise_signal(signal.SIGINT)
            yield

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Clock, "catching_signals", interrupted)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_keeps_the_answer_so_far(report, ctrl_c):
    found = report("maxcut karate --weight none -o cut.csv", status=130)
    assert found["relaxation"]["status"] == "interrupted"
    rows = np.loadtxt("cut.csv", int, delimiter=",", skiprows=1)
    assert nx.cut_size(nx.karate_club_graph(), rows[rows[:, 1] == 1, 0]) == found["value"]
    assert found["bound"] >= 61  # the largest cut
    assert main(["verify", "karate", "cut.csv"]) == 130


def test_a_printed_bound_is_still_a_bound():
    rng = np.random.default_rng(0)
    for bound in (rng.normal(size=200) * 10.0 ** rng.integers(-12, 12, 200)).tolist():
        assert Decimal(outward(bound, False)) <= Decimal(bound) <= Decimal(outward(bound, True))


@pytest.mark.parametrize("command", ["demo", "maxcut", "communities", "poses", "solve", "verify"])
def test_help(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert "--time-limit" in capsys.readouterr().out


def test_verify_takes_the_flags_of_a_model_from_its_saved_answer(capsys):
    Path("terms.txt").write_text("0 1 1\n1 2 -3\n0 0 2\n")
    flags = ["--ising", "--maximize", "--offset", "10"]
    assert main(["qubo", "terms.txt", *flags, "-o", "best.npz"]) == 0
    capsys.readouterr()
    assert main(["verify", "terms.txt", "best.npz", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["value"], report["optimal"]) == (16, True)
