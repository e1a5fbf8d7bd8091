"""Each demo solves its problem, and saves a file on which the real command gives the same."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from graphsync import generators
from graphsync.cli.commands import demo
from graphsync.cli.main import main


@pytest.fixture
def report(tmp_path, monkeypatch, capsys):
    """Runs a command line. The demos' problems are made small, to save time."""
    monkeypatch.chdir(tmp_path)
    city, towns = generators.city, generators.towns
    monkeypatch.setattr(generators, "city", lambda poses, seed: city(300, seed))
    monkeypatch.setattr(generators, "towns", lambda nodes, edges, seed: towns(1000, 3000, seed))
    monkeypatch.setattr(demo, "SIDE", 8)

    def report(line):
        assert main([*line.split(), "--json"]) == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    return report


@pytest.mark.parametrize("kind", ["maxcut", "communities"])
def test_a_partition_is_judged_by_networkx(report, kind):
    found = report(f"demo {kind} --save-problem graph.txt -o labels.csv --plot picture.png")
    G = nx.read_weighted_edgelist("graph.txt", nodetype=int)
    nodes, labels = np.loadtxt("labels.csv", int, delimiter=",", skiprows=1).T
    groups = [set(nodes[labels == label]) for label in set(labels)]
    if kind == "maxcut":
        assert found["value"] == nx.cut_size(G, groups[0], weight="weight")
    else:
        assert found["value"] == pytest.approx(nx.community.modularity(G, groups))
    assert Path("picture.png").read_bytes().startswith(b"\x89PNG")


def test_the_pose_demo_is_optimal_and_can_be_repeated_from_its_file(report):
    found = report("demo poses -o best.g2o")
    assert found["optimal"] and "VERTEX_SE3:QUAT 299" in Path("best.g2o").read_text()
    report("demo poses --save-problem city.g2o")
    flags = " ".join(demo.DEMOS["poses"].flags)
    assert report(f"poses city.g2o {flags}")["value"] == found["value"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("demo qubo", "invalid choice"),
        ("demo poses -o poses.csv", ".g2o"),
        ("demo -o cut.g2o", ".csv"),
        ("demo --save-problem graph.txt", "needs a kind"),
        ("demo poses --save-problem a.g2o -o a.g2o", "Rename one"),
    ],
)
def test_bad_input(report, capsys, line, cause):
    assert main(line.split()) == 2
    assert cause in capsys.readouterr().err
