import sys
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest

from graphsync import InputError
from graphsync.graphs.graph import as_graph
from graphsync.plot.groups import plot_groups

matplotlib = pytest.importorskip("matplotlib")
image = pytest.importorskip("matplotlib.image")
BLUE, ORANGE = (31, 119, 180), (255, 127, 14)


def pixels_of(path, colour):
    return int((np.abs(255 * image.imread(path)[..., :3] - colour).max(axis=2) < 2).sum())


@pytest.mark.parametrize("nodes", [12, 1000])
def test_both_groups_are_seen_and_the_larger_comes_first(tmp_path, nodes):
    graph, labels = as_graph(nx.cycle_graph(nodes)), np.arange(nodes) >= nodes // 4
    plot_groups(graph, labels, tmp_path / "groups.png")
    blue, orange = (pixels_of(tmp_path / "groups.png", colour) for colour in (BLUE, ORANGE))
    assert blue > 1.5 * orange > 0


def test_dollars_are_not_read_as_formulas(tmp_path):
    graph = as_graph(nx.Graph([(r"$\nonsense{$", "$a^$", {"weight": -1})]))
    plot_groups(graph, [0, 1], tmp_path / "groups.svg", title=r"$\frac{$ of $")
    assert r"\nonsense" in (tmp_path / "groups.svg").read_text()


@pytest.mark.parametrize("nodes", [1, 500])
def test_a_graph_without_edges_is_shown(tmp_path, nodes):
    plot_groups(as_graph(nx.empty_graph(nodes)), np.zeros(nodes, int), tmp_path / "groups.png")
    assert pixels_of(tmp_path / "groups.png", BLUE) > 0


def test_an_unknown_format_leaves_no_file(tmp_path):
    with pytest.raises(InputError, match=r"\.png"):
        plot_groups(as_graph(nx.path_graph(2)), [0, 1], tmp_path / "groups.doc")
    assert not list(tmp_path.iterdir())


def test_missing_matplotlib_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(InputError, match=r"graphsync\[plot\]"):
        plot_groups(as_graph(nx.path_graph(2)), [0, 1], tmp_path / "groups.png")


def test_a_large_graph_shows_sizes_leaders_and_links_as_text(tmp_path):
    G = nx.disjoint_union_all([nx.star_graph(leaves) for leaves in (300, 200, 100)])
    G.add_edge(1, 302)
    G = nx.relabel_nodes(G, {0: "big\x1b[2J$hub$", 301: "middle\rhub", 502: "小 <hub>"})
    labels = np.repeat([5, 6, 7], [301, 201, 101])
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot_groups(as_graph(G), labels, tmp_path / "groups.svg", title="a\x1bb")
    text = "\n".join(ElementTree.parse(tmp_path / "groups.svg").getroot().itertext())
    assert "301 nodes, 100% inside:  big\\x1b[2J$hub$, 1," in text
    assert "middle\\rhub" in text and "小 <hub>" in text and "heaviest links" in text


def test_names_that_would_cover_each_other_are_left_out(tmp_path):
    G = nx.relabel_nodes(nx.star_graph(110), lambda node: f"a rather long name {node}")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot_groups(as_graph(G), np.zeros(111, int), tmp_path / "groups.svg")
    texts = list(ElementTree.parse(tmp_path / "groups.svg").getroot().itertext())
    named = [node for node in G if node in texts]
    assert "a rather long name 0" in named and 10 < len(named) < len(G)
