"""After `graphsync compile`, nothing is compiled again."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numba
import pytest

import graphsync as gs
from graphsync.compiling import ahead, in_advance
from graphsync.compiling.catalogue import JOBS, Entry, entries_of
from graphsync.kernels.compiler.cache import ON_MISS
from graphsync.kernels.compiler.dispatch import Kernel

TESTS = Path(__file__).parent
SMALL = [
    Entry("graphsync.linalg.cholesky.kernels.symbolic", "inherit"),
    Entry("graphsync.linalg.kernels.products", "diagonal_product", (1, 4)),
]


def test_every_kernel_declares_its_types():
    assert [entry for entry in entries_of() if not entry.kernel().declared] == []


def test_the_plans_of_first_runs_name_kernels_that_exist():
    """If this fails, run `python benchmarks/startup.py --record`."""
    known = set(map(json.dumps, entries_of()))
    for plan in json.loads(ahead.FIRST_RUNS.read_text()).values():
        assert plan and [entry for entry in plan if json.dumps(entry) not in known] == []


@pytest.fixture
def small_catalogue(tmp_path, monkeypatch):
    """Two small kernels stand for all of them, and the cache is empty."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(in_advance, "entries_of", lambda: SMALL)
    for entry in SMALL:
        kernel = entry.kernel()
        monkeypatch.setattr(kernel, "_cache", type(kernel._cache)(kernel.py_func))


@pytest.mark.skipif(numba.config.BOUNDSCHECK, reason="checked code is never cached")
def test_compile_kernels_fills_the_cache_once(small_catalogue, tmp_path):
    assert gs.compile_kernels(threads=1) == 2
    assert len(list(tmp_path.rglob("*.nbc"))) == 2
    assert gs.compile_kernels() == 0


def test_compile_kernels_needs_a_writable_folder(small_catalogue, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    monkeypatch.setattr(Kernel, "is_cached", lambda _: False)
    with pytest.raises(gs.InputError, match="NUMBA_CACHE_DIR"):
        gs.compile_kernels()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="only a fork compiles ahead")
def test_a_child_compiles_from_the_end_in_silence_and_ends_with_the_command(monkeypatch, capfd):
    reading, writing = os.pipe()

    def compile_for_ever(entry):
        os.write(2, b"a note")
        os.write(writing, json.dumps(entry).encode())
        time.sleep(60)

    monkeypatch.setattr(Entry, "compile", compile_for_ever)
    monkeypatch.setattr(ahead, "affordable_workers", lambda wanted: wanted)
    with ahead.CompileAhead("maxcut", cores=2) as compiling:
        for listener in 2 * ON_MISS:
            listener()
        os.close(writing)
        first = json.loads(os.read(reading, 1000))
    assert first == json.loads(ahead.FIRST_RUNS.read_text())["maxcut"][-1]
    assert capfd.readouterr().err == ""
    (child,) = compiling.children
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)
    os.close(reading)


def test_an_unknown_job_is_refused():
    with pytest.raises(gs.InputError, match="maxcut, qubo"):
        gs.compile_kernels("cuts")


@pytest.mark.skipif(not os.environ.get("GRAPHSYNC_SLOW_TESTS"), reason="takes minutes")
def test_no_job_compiles_after_compile(tmp_path):
    search_path = Path(gs.__file__).parents[1], TESTS.parent / "benchmarks"
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(map(str, search_path)),
    }

    def run(*words):
        return subprocess.check_output([sys.executable, *words], env=environment, text=True)

    def files():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}

    run("-m", "graphsync", "compile")
    before = files()
    for job in JOBS:
        assert json.loads(run(TESTS / "every_job.py", job)) == [], f"`compile {job}` lacks these"
        assert files() == before, job
