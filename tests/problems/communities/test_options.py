"""The objectives, the limits, the choice of resolution, and one answer everywhere."""

import json
import threading

import gallery
import networkx as nx
import numpy as np
import pytest
from partition_oracle import allowed, checked

import graphsync as gs
from graphsync.cli.main import main
from graphsync.linalg import blockcsr
from graphsync.problems.communities.bounds import linear_program
from graphsync.problems.communities.search import passes, steps

KARATE = nx.Graph(nx.karate_club_graph().edges)


def groups(found):
    return sorted(map(sorted, found.communities))


def test_without_a_bound_the_partition_is_the_same_and_nothing_reads_as_a_failure():
    quick, usual = (gs.detect_communities(KARATE, bound=bound) for bound in (False, True))
    assert quick.membership == usual.membership
    assert (quick.proof.proof, quick.relaxation.status) == ("counting", "skipped")
    assert gs.detect_communities(KARATE, k=2, init=quick.relaxation).gap < 0.02


def test_the_constant_potts_model_has_no_resolution_limit():
    G = nx.ring_of_cliques(40, 4)
    found = gs.detect_communities(G, objective="cpm", resolution=0.5, effort=0.25)
    assert groups(found) == np.arange(160).reshape(40, 4).tolist()
    assert found.value == 40 * (6 - 0.5 * 6) and found.optimal
    assert gs.verify(G, found, bound=False).value == found.value


def test_correlation_clustering_is_proven_by_the_conflicts_in_triangles():
    G = nx.Graph()
    for k in range(0, 30, 3):
        G.add_weighted_edges_from([(k, k + 1, 1), (k + 1, k + 2, 1), (k, k + 2, -1)])
    found = gs.detect_communities(G, objective="cpm", resolution=0)
    assert (found.value, found.optimal, found.proof.proof) == (10, True, "flows")
    assert not checked(G, found).not_replayed


def test_arcs_from_one_side_to_the_other_give_barbers_bipartite_modularity():
    G = nx.davis_southern_women_graph()
    women = G.graph["top"]
    found = gs.detect_communities(nx.DiGraph(G.edges(women)), directed=True, bound=False)
    group = found.membership
    m = len(G.edges)
    pairs = [(u, v) for u in women for v in G.graph["bottom"] if group[u] == group[v]]
    barber = sum(G.has_edge(u, v) - G.degree[u] * G.degree[v] / m for u, v in pairs) / m
    assert found.value == pytest.approx(barber) and barber > 0.345


@pytest.mark.parametrize("effort", [0.05, 0.25, 0.5])
@pytest.mark.parametrize(
    "limits",
    [
        {"min_size": 25},
        {"min_size": 70},
        {"min_size": 19, "max_size": 21},
        {"k": 4, "min_groups": 4, "min_size": 50},
        {"fixed": {node: node % 5 for node in range(0, 200, 7)}},
        {"fixed": dict(enumerate(range(40))), "k": 40, "max_size": 5},
    ],
    ids=range(6),
)
def test_limits_hold_on_a_graph_with_many_components(limits, effort):
    G = nx.gnm_random_graph(200, 170, seed=0)
    found = gs.detect_communities(G, effort=effort, bound=False, **limits)
    assert allowed(found.labels, G, **limits)
    assert found.value == pytest.approx(nx.community.modularity(G, found.communities))
    assert found.value > 0.4


def test_min_size_merges_whole_communities():
    found = gs.detect_communities(nx.ring_of_cliques(12, 6), min_size=18, bound=False)
    assert [len(group) for group in found.communities] == [18] * 4
    assert found.value == pytest.approx(47 / 48 - 1 / 4)


def test_fixed_nodes_are_matched_by_label():
    pandas = pytest.importorskip("pandas")
    found = gs.detect_communities(KARATE, fixed=pandas.Series({33: "x", 1: "y", 0: "x"}))
    assert found.membership[0] == found.membership[33] != found.membership[1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": {"nobody": 1}}, "fixed has node 'nobody'"),
        ({"fixed": [0, 1]}, "Give a mapping"),
        ({"fixed": {0: float("nan")}}, "NaN"),
        ({"fixed": {0: 0, 1: 1, 2: 2}, "k": 2}, "3 different labels"),
        ({"fixed": {0: 0, 1: 0, 2: 0}, "max_size": 2}, "3 nodes the same label"),
        ({"fixed": {0: 0, 1: 1, 2: 2}, "min_size": 12}, "fixed needs at least 3 groups"),
        ({"min_size": 35}, "only 34 nodes"),
        ({"min_size": 5, "max_size": 4}, "cannot both be met"),
        ({"min_size": 12, "max_size": 16}, "max_size=16 needs at least 3 groups.*at most 2"),
        ({"min_size": 12, "min_groups": 3}, "min_groups=3 needs"),
        ({"objective": "potts"}, '"modularity" or "cpm"'),
        ({"resolution": "best"}, '"auto"'),
        ({"bound": False, "exact": True}, "needs the bounds"),
        ({"bound": 0}, "True or False"),
    ],
)
def test_contradictions_are_refused(options, words):
    with pytest.raises(gs.InputError, match=words):
        gs.detect_communities(KARATE, **options)


@pytest.mark.parametrize("options", [{}, {"objective": "cpm"}, {"weight": None}], ids=str)
def test_auto_finds_groups_under_the_resolution_limit(options):
    G = nx.ring_of_cliques(60, 5)
    weights = np.random.default_rng(0).uniform(1e-3, 2e-3, len(G.edges))
    nx.set_edge_attributes(G, dict(zip(G.edges, weights)), "weight")
    found = gs.detect_communities(G, resolution="auto", effort=0.25, **options)
    assert groups(found) == np.arange(300).reshape(60, 5).tolist()
    assert found.value == gs.verify(G, found, bound=False).value and checked(G, found)


def test_auto_finds_groups_that_only_the_weights_show():
    planted = np.arange(120) // 30
    W = np.triu(np.random.default_rng(0).normal(1.5 * (planted[:, None] == planted)), 1)
    found = gs.detect_communities(W + W.T, resolution="auto", effort=0.25, bound=False)
    assert groups(found) == np.arange(120).reshape(4, 30).tolist()


@pytest.mark.parametrize("spread", [0, 2])
def test_auto_gives_a_random_graph_one_group(spread):
    G = nx.gnm_random_graph(1000, 4000, seed=0)
    weights = np.random.default_rng(0).lognormal(0, spread, 4000)
    nx.set_edge_attributes(G, dict(zip(G.edges, weights)), "weight")
    with pytest.warns(UserWarning, match="no groups"):
        found = gs.detect_communities(G, resolution="auto")
    assert (len(found.communities), found.resolution) == (1, 0)
    with pytest.warns(UserWarning, match="limits need several"):
        found = gs.detect_communities(G, resolution="auto", min_groups=3, effort=0.05)
    assert len(found.communities) >= 3


@pytest.mark.parametrize(
    "options", [{}, {"effort": 0.05}, {"k": 2}, {"k": 5}, {"max_size": 60}], ids=str
)
def test_any_number_of_threads_gives_the_same_partition(options, monkeypatch):
    monkeypatch.setattr(steps, "BATCHED_WORK", 3000)
    monkeypatch.setattr(passes, "BATCHED_WORK", 3000)
    monkeypatch.setattr(passes, "THREAD_WORK", 50)
    monkeypatch.setattr(passes, "HEAD_START", 20)
    monkeypatch.setattr(passes, "FEWEST_BATCHES", 4)
    monkeypatch.setattr(blockcsr, "THREAD_WORK", 2000)
    A = gallery.lfr(1000, 0.7, seed=0, degree=8)[0]
    options = {"effort": 0.25, "bound": "k" in options} | options
    one, three = (gs.detect_communities(A, threads=threads, **options) for threads in (1, 3))
    assert np.array_equal(one.labels, three.labels)


@pytest.mark.parametrize("options", [{}, {"k": 3}, {"directed": True}], ids=str)
def test_any_order_of_the_edges_gives_the_same_partition(options):
    G = nx.gnm_random_graph(120, 400, seed=0, directed="directed" in options)
    edges = [(f"n{u}", f"n{v}") for u, v in G.edges]
    first, second = (
        gs.detect_communities(type(G)(order), effort=0.25, **options)
        for order in (edges, edges[::-1])
    )
    assert first.membership == second.membership and list(first.nodes) != list(second.nodes)
    assert list(first.relaxation.nodes) == list(first.nodes)


def test_correlation_clustering_gives_connected_groups():
    """A start that joins two unconnected nodes is as good as the optimum, but must be split."""
    G = nx.Graph([(0, 1, {"weight": -1}), (2, 3, {"weight": 1}), (4, 5, {"weight": 1})])
    found = gs.detect_communities(G, objective="cpm", resolution=0, init=[{0}, {1}, {2, 3, 4, 5}])
    assert found.communities == [{2, 3}, {4, 5}, {0}, {1}]


def test_labels_that_cannot_be_sorted_keep_their_order():
    G = nx.relabel_nodes(KARATE, {0: "first", 1: (1, 2)})
    assert gs.detect_communities(G, bound=False).value == pytest.approx(0.41979, abs=1e-5)


def test_stop_is_heeded_inside_a_linear_program(monkeypatch):
    stop = threading.Event()
    slices = []

    class Watched:
        def __init__(self, highs):
            self.highs = highs

        def __getattr__(self, name):
            if name == "run":
                slices.append(name)
                stop.set()
            return getattr(self.highs, name)

    monkeypatch.setattr(linear_program, "PIVOTS", 5)
    highs = linear_program._new_highs()
    if highs is None:
        pytest.skip("this SciPy does not expose HiGHS")
    monkeypatch.setattr(linear_program, "_new_highs", lambda: Watched(highs))
    found = gs.detect_communities(KARATE, exact=True, stop=stop)
    assert len(slices) == 1 and found.relaxation.status == "interrupted"
    assert not found.optimal and not checked(KARATE, found).not_replayed


def test_the_command_takes_the_new_flags(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nx.write_edgelist(KARATE, "club.txt", data=False)
    (tmp_path / "seeds.csv").write_text("node,label\n0,a\n33,a\n1,b\n")

    def report(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    flags = "--objective cpm --resolution 0.1 --min-size 4 --fixed seeds.csv"
    found = report(f"communities club.txt {flags} -o groups.csv -o proof.npz")
    assert report(f"verify club.txt groups.csv {flags}")["value"] == found["value"]
    assert not report("check club.txt proof.npz --strict")["not_replayed"]
    automatic = report("communities club.txt --resolution auto")
    assert automatic["communities"] == 2 and automatic["resolution"] < 1
    assert main(["communities", "club.txt", "--hierarchy", "--max-size", "5", "-k", "0"]) == 2
    assert main(["communities", "club.txt", "--no-bound"]) == 0
    assert "relaxation  skipped" in capsys.readouterr().out
