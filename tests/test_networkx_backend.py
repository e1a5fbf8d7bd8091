"""The networkx backend, through the entry points that pyproject.toml declares."""

import os
import subprocess
import sys
import tomllib
from importlib.metadata import entry_points
from pathlib import Path

ROOT = Path(__file__).parents[1]
SCRIPT = """
import pickle, random, sys
import networkx as nx

heavy = {"numpy", "scipy", "numba"} & set(sys.modules)
assert "graphsync.networkx_backend" in sys.modules and not heavy, heavy
assert "graphsync" in nx.community.louvain_communities.backends

random.seed(0)  # for the calls without a seed
G = nx.karate_club_graph()
functions = [nx.community.louvain_communities, getattr(nx.community, "leiden_communities", None)]
for find in filter(None, functions):
    for seed in None, 1, 1:
        groups = find(G, weight=None, seed=seed, backend="graphsync")
        assert nx.community.modularity(G, groups, weight=None) > 0.41
    assert len(find(G, resolution=3, effort=1, backend="graphsync")) > 6
    assert find(nx.empty_graph(2), backend="graphsync") == [{0}, {1}]
    try:
        find(G, max_level=1, backend="graphsync")
    except NotImplementedError:
        pass
    else:
        raise AssertionError("max_level was ignored")
assert b"graphsync" not in pickle.dumps(G)

G[0][31]["weight"] = 1e3  # a change that networkx's cache would not notice
assert any({0, 31} <= group for group in functions[0](G, backend="graphsync"))
D = nx.DiGraph(nx.scale_free_graph(100, seed=0))
ours, theirs = (functions[0](D, seed=0, backend=name) for name in ("graphsync", "networkx"))
assert nx.community.modularity(D, ours) >= nx.community.modularity(D, theirs)

nx.config.backend_priority = ["graphsync"]  # networkx itself serves what the backend declines
assert len(functions[0](G, "weight", -1)) == 1 < len(functions[0](G, "weight", 1, 1e-7, 1))
"""


def test_networkx_dispatches_to_graphsync_and_stays_light(tmp_path):
    """An installed package brings its entry points. For a checkout, the test lays them out."""
    if "graphsync" not in entry_points(group="networkx.backends").names:
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        folder = tmp_path / "graphsync-0.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: graphsync\nVersion: 0\n")
        groups = project["entry-points"].items()
        lines = [f"[{group}]\ngraphsync = {points['graphsync']}\n" for group, points in groups]
        (folder / "entry_points.txt").write_text("".join(lines))
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    command = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
