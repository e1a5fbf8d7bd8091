"""Options, progress, Ctrl-C, threads, fork, memory, and odd installs."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import gallery
import judges
import networkx as nx
import numpy as np
import pytest
from dense import assert_sound, random_cost

import graphsync as gs
from graphsync.errors import InputWarning
from graphsync.linalg import blockcsr
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.lanczos import Lanczos
from graphsync.relaxation import to_solution
from graphsync.runtime import memory, threads

C = random_cost(300, 1, 0.03, np.random.default_rng(0))
PROBLEM = gs.Problem.from_matrix(C)


@pytest.mark.parametrize(
    "option",
    [
        {"tol": 0},
        {"tol": float("nan")},
        {"tol": "small"},
        {"time_limit": -1},
        {"seed": -1},
        {"seed": 1.5},
        {"threads": 0},
        {"max_rank": 0},
        {"method": "newton"},
        {"progress": "yes"},
        {"comm": 3},
        {"init": "earlier"},
        {"init": np.ones((301, 2))},
        {"init": np.full((300, 2), np.nan)},
    ],
)
def test_an_option_out_of_range_is_named(option):
    with pytest.raises(gs.InputError, match=next(iter(option))):
        gs.solve(PROBLEM, **option)


def test_progress_goes_to_a_callback_or_to_stderr(capsys):
    steps = []
    solution = gs.solve(PROBLEM, progress=steps.append)
    assert steps[-1].value == solution.value and capsys.readouterr() == ("", "")
    gs.solve(PROBLEM, progress=True)
    assert "sweeps" in capsys.readouterr().err


def test_ctrl_c_returns_the_best_so_far():
    sent = []

    def interrupt(_):
        if not sent:
            sent.append(signal.raise_signal(signal.SIGINT))

    solution = gs.solve(PROBLEM, progress=interrupt)
    assert solution.status == "interrupted"
    assert_sound(C, solution, 1)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_threads_give_the_serial_answer(monkeypatch):
    monkeypatch.setattr(blockcsr, "THREAD_WORK", 100)
    serial, threaded = (gs.solve(PROBLEM, threads=count) for count in (1, 3))
    assert np.allclose(serial.factor, threaded.factor, atol=1e-9)


def value(seed):
    return gs.solve(PROBLEM, seed=seed, threads=2).value


def test_two_python_threads_solve_at_once():
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(value, range(4))) == [value(seed) for seed in range(4)]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_solve_after_fork(monkeypatch):
    monkeypatch.setattr(blockcsr, "THREAD_WORK", 100)
    expected = value(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(value, (0,)).get(60) == expected


def test_no_cache_folder_and_no_wide_vectors():
    code = """
import numba.core.caching as caching
caching.CacheImpl._locator_classes = []  # what a read-only install and home leave
import numpy as np, graphsync as gs
ring = np.roll(np.eye(9), 1, axis=0)
print(gs.solve(gs.Problem.from_matrix(ring + ring.T)).value)
"""
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic"}
    out = subprocess.check_output([sys.executable, "-c", code], env=environment)
    assert float(out) == pytest.approx(-18 * np.cos(np.pi / 9), rel=1e-6)


def test_what_cannot_fit_is_refused_with_a_remedy(monkeypatch):
    monkeypatch.setattr(memory, "SMALL", 0)
    monkeypatch.setattr(memory, "available", lambda: 300 * 250)
    with pytest.raises(gs.InputError, match="memory.*looser tol.*max_rank=5"):
        gs.solve(PROBLEM)


def test_a_factor_that_cannot_fit_gives_way_to_lanczos(monkeypatch):
    monkeypatch.setattr(memory, "SMALL", 0)
    monkeypatch.setattr(memory, "available", lambda: 130_000)
    dense = random_cost(300, 1, 0.2, np.random.default_rng(1))
    solution = gs.solve(gs.Problem.from_matrix(dense), tol=1e-4)
    assert (solution.status, solution.certificate.method) == ("converged", "lanczos")
    assert_sound(dense, solution, 1)


def test_a_container_limit_counts(monkeypatch, tmp_path):
    files = {"max": "5000", "current": "3000", "stat": "anon 5\ninactive_file 500\n"}
    for name, text in files.items():
        (tmp_path / f"memory.{name}").write_text(text)
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    assert memory.available() == 2500
    (tmp_path / "memory.stat").write_text("anon 5\ninactive_file 500\nactive_file 700\n")
    assert memory.available() == 3200


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.cfs_quota_us": "50000", "cpu.cfs_period_us": "100000"}, 1),
        ({"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_cpu_quota_limits_the_threads(files, cores, monkeypatch, tmp_path):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    monkeypatch.setattr(threads, "cpu_quotas", threads.cpu_quotas.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert threads.usable_cores() == cores


def test_ctrl_c_during_import_prints_no_traceback():
    code = """
import runpy, signal, sys
class Interrupter:
    def find_spec(self, name, *_):
        if name == "numpy":
            signal.default_int_handler(signal.SIGINT, None)
sys.meta_path.insert(0, Interrupter())
sys.argv = ["graphsync", "demo"]
runpy.run_module("graphsync", run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "graphsync: interrupted\n")


def test_setting_stop_ends_a_solve_in_another_thread():
    stop, started = threading.Event(), threading.Event()
    A = gallery.random_graph(300, 3000, 0)
    with ThreadPoolExecutor(1) as executor:
        options = {"stop": stop, "progress": lambda _: started.set(), "time_limit": 600}
        pending = executor.submit(gs.max_cut, A, exact=True, threads=1, **options)
        started.wait()
        stop.set()
        cut = pending.result()
    assert cut.value == cut.labels @ A @ (1 - cut.labels) <= cut.bound
    assert cut.relaxation.status == "interrupted"


def out_of_memory(*_, **__):
    raise MemoryError


def test_a_proof_without_memory_falls_back_and_then_keeps_a_weaker_bound(monkeypatch):
    C = judges.cut_cost(gallery.random_graph(60, 200, 0))
    problem = gs.Problem.from_matrix(C, maximize=True)
    best = gs.solve(problem)
    monkeypatch.setattr(Cholesky, "__init__", out_of_memory)
    by_lanczos = gs.solve(problem)
    assert (by_lanczos.status, by_lanczos.certificate.method) == ("converged", "lanczos")
    monkeypatch.setattr(Lanczos, "__init__", out_of_memory)
    with pytest.warns(InputWarning, match="not enough memory"):
        weak = gs.solve(problem)
    assert weak.status == "stalled" and weak.bound > best.bound
    assert weak.value == pytest.approx(best.value, rel=1e-4)


@pytest.mark.parametrize("limits", [{}, {"k": 2}])
def test_communities_are_found_even_if_their_relaxation_does_not_fit(monkeypatch, limits):
    G = nx.ring_of_cliques(6, 5)
    best = gs.detect_communities(G, **limits)
    monkeypatch.setattr(memory, "fits", lambda _: False)
    with pytest.warns(InputWarning, match="not enough memory for the relaxation"):
        found = gs.detect_communities(G, **limits)
    assert found.relaxation.status == "skipped"
    assert found.value == pytest.approx(best.value) and found.bound >= best.value


def test_a_finished_solve_needs_no_room_for_a_second_factor(monkeypatch):
    class TooLargeToCopy(np.ndarray):
        take = out_of_memory

    C = judges.cut_cost(gallery.random_graph(60, 200, 0))
    reorder = to_solution._in_problem_order
    monkeypatch.setattr(
        to_solution,
        "_in_problem_order",
        lambda cost, Y, dual: reorder(cost, Y.view(TooLargeToCopy), dual),
    )
    solution = gs.solve(gs.Problem.from_matrix(C, maximize=True))
    Y = np.asarray(solution.factor)
    assert np.vdot(Y, C @ Y) == pytest.approx(solution.value)


def test_any_other_memory_error_says_what_to_reduce():
    problem = gs.Problem.from_matrix(judges.cut_cost(gallery.random_graph(60, 200, 0)))
    with pytest.raises(MemoryError, match="lower max_rank"):
        gs.solve(problem, progress=out_of_memory)
