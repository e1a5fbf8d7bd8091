"""Fixtures that many tests share, and the option that reruns the tests that were skipped."""

import os
import signal
from pathlib import Path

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
