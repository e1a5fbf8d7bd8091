"""Labels come back in forms that other tools read."""

import networkx as nx
import pytest

import graphsync as gs
from graphsync.cli.main import main

EDGES = [
    ("a<b", "R&D", 2.0),
    ("R&D", "Zoë's", 0.1),
    ("Zoë's", "a<b", 1e-20),
    ("Zoë's", "x\x1by", 3.0),
]
READERS = {"gexf": nx.read_gexf, "graphml": nx.read_graphml}


@pytest.mark.parametrize("format", READERS)
@pytest.mark.parametrize(
    ("command", "attribute"),
    [("maxcut", "side"), ("communities", "community"), ("communities --directed", "community")],
)
def test_networkx_reads_the_graph_and_the_labels(tmp_path, format, command, attribute):
    source, labels, out = (tmp_path / name for name in ("in.csv", "out.csv", f"out.{format}"))
    rows = "".join(f"{u},{v},{w}\n" for u, v, w in EDGES)
    source.write_text("source,target,weight\n" + rows, encoding="utf-8")
    flags = ["-o", str(out), "-o", str(labels), "--threads", "1", "-q"]
    assert main([*command.split(), str(source), *flags]) == 0

    G = READERS[format](out)
    assert G.is_directed() == ("--directed" in command)
    assert G.size() == len(EDGES)
    for u, v, weight in EDGES:
        assert G[u][v.replace("\x1b", "\\x1b")]["weight"] == weight
    written = dict(line.split(",") for line in labels.read_text("utf-8").splitlines()[1:])
    assert {node: str(label) for node, label in G.nodes(data=attribute)} == written
    assert gs.read_graph(out, directed=True).edge_count == len(EDGES)


def test_membership_goes_by_node():
    G = nx.grid_2d_graph(3, 3)
    cut = gs.max_cut(G)
    assert all(cut.membership[u] != cut.membership[v] for u, v in G.edges)


@pytest.mark.parametrize(
    ("solve", "name", "objective"),
    [(gs.max_cut, "side", "cut"), (gs.detect_communities, "community", "modularity")],
)
def test_a_series_of_labels_can_be_shuffled_and_given_back(solve, name, objective):
    pytest.importorskip("pandas")
    G = nx.grid_2d_graph(3, 4)
    result = solve(G)
    series = result.to_pandas()
    assert series.name == name and series.to_dict() == result.membership
    shuffled = series.sample(frac=1, random_state=0)
    assert gs.verify(G, shuffled, objective=objective).value == pytest.approx(result.value)
