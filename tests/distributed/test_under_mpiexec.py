"""The real mpiexec, with one, two and three ranks."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import judges
import networkx as nx
import numpy as np
import pytest
import scipy.io

import graphsync as gs
from graphsync.cli.main import main

HERE = Path(__file__).parent
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
needs_mpi = pytest.mark.skipif(not (MPIEXEC and find_spec("mpi4py")), reason="needs mpi4py and MPI")
ENVIRONMENT = {**os.environ, "PYTHONPATH": f"{HERE.parent}{os.pathsep}{HERE.parents[1]}"}


def launch(ranks, *arguments):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=ENVIRONMENT, text=True, **pipes)


def finish(process):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    return process.returncode, out, err


def command(ranks, *arguments):
    return finish(launch(ranks, "-m", "graphsync", *arguments, "--distributed", "-q"))


@needs_mpi
def test_the_library_agrees_with_one_process():
    for ranks in 1, 3:  # in turn, so that one rank compiles the kernels for all
        status, out, err = finish(launch(ranks, "-m", "mpi4py", HERE / "on_ranks.py"))
        assert (status, out.count("passed")) == (0, ranks), err


@needs_mpi
def test_g55(data, tmp_path):
    path, labels = data / "maxcut" / "G55", tmp_path / "cut.csv"
    status, out, err = command(2, "maxcut", path, "--tol", "1e-6", "--json", "-o", labels)
    assert status == 0, err
    report = json.loads(out)
    relaxation = report["relaxation"]
    assert (report["nodes"], report["edges"], relaxation["status"]) == (5000, 12498, "converged")
    assert relaxation["value"] - 1e-4 <= 11039.4604 <= relaxation["bound"] <= 11039.4604 * 1.0000011
    sides = np.loadtxt(labels, delimiter=",", skiprows=1)[:, 1]
    assert judges.cut_value(judges.read_gset(path), sides) == report["value"] > 0.99 * 10299


@needs_mpi
def test_other_files_and_commands(tmp_path):
    G, saved = nx.karate_club_graph(), tmp_path / "saved.npz"
    both_ways = [f"{7 * u} {7 * v}\n" for u, v in G.to_directed().edges]
    (tmp_path / "club.txt").write_text("".join(both_ways))
    _, out, err = command(2, "communities", tmp_path / "club.txt", "-k", 2, "-o", saved)
    assert "modularity  0.37179" in out and "does not tighten" in out, err
    assert list(gs.load_solution(saved).nodes) == list(range(0, 7 * 34, 7))
    (tmp_path / "pair.dat-s").write_text("2\n1\n2\n4 9\n0 1 1 2 1\n1 1 1 1 1\n2 1 2 2 1\n")
    _, out, err = command(2, "solve", tmp_path / "pair.dat-s", "--json")
    assert json.loads(out)["value"] == pytest.approx(12, rel=1e-6), err


@needs_mpi
def test_a_fault_in_the_last_chunk_ends_all_with_one_message(tmp_path):
    lines = [f"{k} {k + 1} 1" for k in range(1, 30_000)]
    (tmp_path / "bad").write_text("\n".join(["30000 30000", *lines, "1 9 nan"]))
    status, out, err = command(3, "maxcut", tmp_path / "bad")
    assert (status, out, len(err.splitlines())) == (2, "", 1) and "line 30001" in err.replace(
        ",", ""
    )


@needs_mpi
def test_ctrl_c_ends_all_with_one_report(tmp_path):
    scipy.io.mmwrite(tmp_path / "g.mtx", nx.to_scipy_sparse_array(nx.gnm_random_graph(200, 900, 0)))
    (tmp_path / "watched.py").write_text(
        "import sys, pathlib\nfrom graphsync.cli.main import main\n"
        "from graphsync.runtime.progress import Progress\n"
        "Progress.report = lambda _, stage, *a, **k: "
        f"pathlib.Path({str(tmp_path)!r}, stage).touch()\n"
        "sys.exit(main(sys.argv[1:]))"
    )
    arguments = "maxcut", tmp_path / "g.mtx", "--effort", 1e6, "--json", "--distributed", "-q"
    process = launch(2, tmp_path / "watched.py", *arguments)
    while not (tmp_path / "annealing").exists() and process.poll() is None:
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    _, out, err = finish(process)
    reports = [json.loads(line) for line in out.splitlines() if line.startswith("{")]
    assert [report["relaxation"]["status"] for report in reports] == ["interrupted"], err


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["poses"], "one process"),
        (["communities", "--exact"], "one process"),
        (["maxcut"], "graphsync[mpi]"),
    ],
)
def test_what_is_not_covered_or_installed_is_refused_at_once(
    arguments, remedy, monkeypatch, capsys
):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert main([*arguments, "absent", "--distributed"]) == 2
    assert remedy in capsys.readouterr().err
