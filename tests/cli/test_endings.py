"""Nothing is lost late: signals, outputs that fail, a full disk, and memory that runs out."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import graphsync as gs
from graphsync.cli import outputs
from graphsync.cli.commands import maxcut
from graphsync.cli.main import main
from graphsync.runtime.clock import Clock

KARATE = nx.karate_club_graph()
MAXCUT = ["maxcut", "karate", "--weight", "none", "--json"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nx.write_edgelist(KARATE, "karate")


def written_cut():
    rows = np.loadtxt("cut.csv", int, delimiter=",", skiprows=1)
    return nx.cut_size(KARATE, rows[rows[:, 1] == 1, 0])


def terminate(*_):
    signal.raise_signal(signal.SIGTERM)


def test_sigterm_in_a_solve_keeps_the_answer_however_often_it_comes(capsys, monkeypatch):
    catching = Clock.catching_signals

    @contextmanager
    def terminated(clock, repeats):
        with catching(clock, repeats):
            terminate()
            terminate()
            yield

    monkeypatch.setattr(Clock, "catching_signals", terminated)
    assert main([*MAXCUT, "-o", "cut.csv"]) == 143
    found = json.loads(capsys.readouterr().out)
    assert written_cut() == found["value"] <= 61 <= found["bound"]  # 61 is the largest cut
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_sigterm_before_the_solve_ends_the_command(capsys, monkeypatch):
    monkeypatch.setattr(maxcut, "read_graph_input", terminate)
    assert main(MAXCUT) == 143
    assert capsys.readouterr() == ("", "graphsync: terminated\n")


def test_sigterm_while_writing_lets_the_outputs_finish(monkeypatch):
    monkeypatch.setattr(outputs, "save_solution", terminate)
    assert main([*MAXCUT, "-o", "cut.npz", "-o", "cut.csv"]) == 143
    assert written_cut() == 61


@pytest.mark.parametrize("error", [gs.InputError("no room"), MemoryError(), KeyError("a bug")])
def test_an_output_that_fails_does_not_cost_the_others(capsys, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(outputs, "save_solution", fail)
    assert main([*MAXCUT, "-o", "cut.npz", "-o", "cut.csv"]) == 2
    out, err = capsys.readouterr()
    assert written_cut() == json.loads(out)["value"]
    assert "error: cut.npz was not written" in err


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's full device")
@pytest.mark.parametrize("words", [[*MAXCUT, "-q", "-o", "cut.csv"], ["--version"]])
def test_a_full_disk_under_stdout_is_one_message(words):
    environment = os.environ | {"PYTHONPATH": str(Path(gs.__file__).parents[1])}
    command = [sys.executable, "-m", "graphsync", *words]
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, env=environment)
    assert done.returncode == 2
    assert done.stderr.count(b"\n") == 1 and b"standard output cannot be written" in done.stderr
    assert words == ["--version"] or written_cut() == 61


def test_messages_stay_out_of_stdout_when_stderr_is_closed(capsys, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert main(["maxcut", "absent", "--json"]) == 2
    assert capsys.readouterr().out == ""


def test_running_out_of_memory_says_what_to_reduce(capsys, monkeypatch):
    monkeypatch.setattr(maxcut, "read_graph_input", lambda _: np.empty(2**60, np.uint8))
    assert main(MAXCUT) == 2
    assert "Reduce the number of nodes" in capsys.readouterr().err


@pytest.mark.parametrize(("rank", "notes"), [("0", 1), ("1", 0)])
def test_mpiexec_without_distributed_gets_one_notice(capsys, monkeypatch, rank, notes):
    monkeypatch.setenv("PMI_SIZE", "4")
    monkeypatch.setenv("PMI_RANK", rank)
    assert main(MAXCUT) == 0
    assert capsys.readouterr().err.count("Add --distributed") == notes
