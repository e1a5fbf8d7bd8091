"""Imports point down the layers, and one process needs no MPI."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import graphsync

# For each folder, its members from the top layer down. Members that share a line are one layer.
LAYERS = {
    "": [
        "__init__ __main__ cli dimod networkx_backend",
        "compiling generators",
        "check",
        "plot",
        "io",
        "problems",
        "distributed",
        "relaxation",
        "results",
        "graphs",
        "tables",
        "sdp",
        "linalg",
        "kernels",
        "runtime",
        "errors moved",
    ],
    "problems": ["verify", "synchronization", "poses communities cuts semidefinite"],
    "problems/poses": [
        "incremental",
        "optimize verify",
        "similarity",
        "costs anisotropy ambiguity",
        "minorants",
        "valuation",
        "outliers",
        "least_squares",
        "certified",
        "result",
        "graph",
    ],
    "problems/communities": [
        "hierarchy",
        "detect",
        "task resolution bounds",
        "search",
        "objective limits",
        "exact_degrees",
        "kernels",
    ],
    "problems/cuts": [
        "max_cut qubo stages",
        "exact",
        "cycles",
        "search",
        "reductions",
        "elimination",
        "objective incumbent qubo_models precision proof_steps integer_graph",
    ],
}
ROOT = Path(graphsync.__file__).parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_point_down(folder):
    depths = {name: k for k, layer in enumerate(LAYERS[folder]) for name in layer.split()}
    prefix = ".".join(["graphsync", *Path(folder).parts, ""])
    for path in (ROOT / folder).rglob("*.py"):
        member = path.relative_to(ROOT / folder).parts[0].removesuffix(".py")
        if member == "__init__":
            continue
        assert member in depths, f"add {member} to the layers of {folder or 'the package'}"
        for name in imported(path):
            if name.startswith(prefix):
                # A name that is no member comes from the folder's __init__, the top layer.
                other = name.removeprefix(prefix).partition(".")[0]
                assert depths.get(other, 0) >= depths[member], f"{path} imports {name}"


def test_a_problem_uses_another_only_through_its_entry_points():
    for path in (ROOT / "problems").glob("*/**/*.py"):
        own = path.relative_to(ROOT).parts[1]
        for name in imported(path):
            parts = name.split(".")
            if parts[:2] == ["graphsync", "problems"] and parts[2] != own:
                assert len(parts) == 4, f"{path} imports {name}"


def test_no_modules_import_each_other():
    files = {
        ".".join(p.relative_to(ROOT.parent).with_suffix("").parts): p for p in ROOT.rglob("*.py")
    }
    uses = {
        module: {
            m for name in imported(path) for m in (name, name.rpartition(".")[0]) if m in files
        }
        for module, path in files.items()
    }
    assert len(list(TopologicalSorter(uses).static_order())) == len(files)


def test_every_public_name_loads():
    assert all(getattr(graphsync, name) for name in graphsync.__all__)
    assert set(graphsync.__all__) < set(dir(graphsync))


def test_import_leaves_optional_packages_alone():
    optional = {"mpi4py", "matplotlib", "networkx", "gtsam", "dimod", "igraph", "pandas"}
    code = f"import sys; from graphsync import *; print({optional} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
