"""Fixtures that many tests share, and the option that reruns the tests that were skipped."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

SKIPPED = "graphsync/skipped"  # a key in pytest's cache

# Fail wherever a kernel is called in a form that `graphsync compile` does not build.
os.environ["GRAPHSYNC_STRICT_KERNELS"] = "1"


@pytest.fixture(scope="session")
def data():
    """The folder of public files."""
    folder = os.environ.get("GRAPHSYNC_DATA")
    if not folder:
        pytest.skip("GRAPHSYNC_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_as_in_a_terminal():
    """A shell starts a background job with SIGINT ignored, and child processes inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def without_elimination(monkeypatch):
    """Even a small graph gets the relaxation and the search for its cut, as a wide one does."""
    monkeypatch.setattr("graphsync.problems.cuts.stages.MOST_EDGES", 0)


@pytest.fixture
def weak_tree(without_elimination, monkeypatch):
    """An exact cut of a small graph needs a tree of several subproblems, which must find it too."""
    cuts = "graphsync.problems.cuts"
    monkeypatch.setattr(f"{cuts}.reductions.FRINGE_WIDTH", 3)
    monkeypatch.setattr(f"{cuts}.exact.part.HOPELESS_DENSITY", 0)
    monkeypatch.setattr(f"{cuts}.exact.branching.LEAF_NODES", 5)
    monkeypatch.setattr(f"{cuts}.exact.branching.LEAF_WIDTH", 6)
    monkeypatch.setattr(f"{cuts}.exact.branching.MOST_ROUNDS", 1)
    monkeypatch.setattr(f"{cuts}.exact.branching.DIVE_WORK", 300)
    monkeypatch.setattr(f"{cuts}.stages.while_they_pay", lambda *_: None)
    for module in "stages", "exact.attempt":
        monkeypatch.setattr(f"{cuts}.{module}.search_cut", lambda A, *_: np.zeros(A.shape[0]))


@pytest.fixture
def worst_cholesky(monkeypatch):
    """Make NumPy's Cholesky err in favour of the signs x, nearly as far as its rounding can."""
    cholesky = np.linalg.cholesky

    def favour(x):
        def factor(S):
            scaled = x * np.sqrt(abs(S.diagonal()))
            return cholesky(S + len(S) * np.finfo(float).eps / 2 * np.outer(scaled, scaled))

        monkeypatch.setattr(np.linalg, "cholesky", factor)

    return favour


def pytest_addoption(parser):
    parser.addoption(
        "--last-skipped",
        action="store_true",
        help="run only the tests that the last run skipped, for want of a package or of data",
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--last-skipped"):
        # A module that was skipped as a whole is recorded by its path alone.
        skipped = set(config.cache.get(SKIPPED, []))
        items[:] = [item for item in items if skipped & {item.nodeid, item.nodeid.split("::")[0]}]


def pytest_terminal_summary(terminalreporter, config):
    if hasattr(config, "cache") and not config.getoption("--last-skipped"):
        reports = terminalreporter.stats.get("skipped", [])
        config.cache.set(SKIPPED, sorted({report.nodeid for report in reports}))
