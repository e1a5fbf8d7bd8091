"""`community_hierarchy`, against its definition and against networkx."""

import pickle
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import graphsync as gs
from graphsync.cli.main import main


def groups_of(tree, depth):
    labels = tree.levels[depth]
    return [{tree.nodes[i] for i in np.flatnonzero(labels == k)} for k in range(labels.max() + 1)]


def check_nesting(tree, max_size):
    assert np.bincount(tree.levels[-1]).max() <= max_size
    for coarse, fine in pairwise(tree.levels):
        parent_of = dict(zip(fine.tolist(), coarse.tolist()))
        assert [parent_of[label] for label in fine.tolist()] == coarse.tolist()
        children = np.bincount(list(parent_of.values()))
        assert np.array_equal(children > 1, np.bincount(coarse) > max_size)
        assert (np.diff(np.bincount(fine)) <= 0).all()


def signed(G):
    nx.set_edge_attributes(G, {edge: -1 if sum(edge) % 3 else 2 for edge in G.edges}, "weight")
    return G


@pytest.mark.parametrize("max_size", [1, 4, 10])
@pytest.mark.parametrize(
    "G",
    [
        nx.les_miserables_graph(),
        nx.complete_graph(23),
        nx.star_graph(30),
        nx.gnm_random_graph(300, 330, seed=0),
        signed(nx.gnm_random_graph(80, 400, seed=0)),
        nx.Graph([(0, 0), (0, 1), (2, 2)]),
    ],
    ids=["novel", "clique", "star", "sparse", "signed", "loops"],
)
def test_each_level_splits_exactly_the_oversized_groups(G, max_size):
    tree = gs.community_hierarchy(G, max_size)
    check_nesting(tree, max_size)
    assert list(tree.nodes) == list(G) and np.array_equal(tree.levels[0], tree.top.labels)


def test_a_group_is_split_by_its_own_modularity_whatever_the_others_weigh():
    G = nx.disjoint_union_all([nx.Graph(nx.karate_club_graph().edges)] * 3)
    G.add_edge("far", "away", weight=1e6)  # so heavy that the top level keeps each club whole
    nx.set_edge_attributes(G, dict.fromkeys(G.subgraph(range(34)).edges, 50), "weight")
    tree = gs.community_hierarchy(G, 20)
    assert len(tree.levels) == 2
    for club in groups_of(tree, 0)[:3]:
        parts = [group for group in groups_of(tree, 1) if group <= club]
        assert nx.community.modularity(G.subgraph(club), parts) > 0.415


def test_a_clique_is_split_into_few_pieces():
    tree = gs.community_hierarchy(nx.complete_graph(30), 10)
    assert np.bincount(tree.levels[-1]).tolist() == [10, 10, 10]


@pytest.mark.parametrize("options", [{"time_limit": 0}, {"resolution": 0}, {"resolution": "auto"}])
def test_the_size_is_met_whatever_the_options(options):
    check_nesting(gs.community_hierarchy(nx.ring_of_cliques(20, 6), 5, **options), 5)


def test_the_result_is_picklable_and_gives_a_frame():
    tree = pickle.loads(pickle.dumps(gs.community_hierarchy(nx.les_miserables_graph(), 10)))
    assert repr(tree).startswith("Hierarchy(77 nodes")
    pytest.importorskip("pandas")
    frame = tree.to_pandas()
    valjean = tree.nodes.index("Valjean")
    assert frame.loc["Valjean"].tolist() == [labels[valjean] for labels in tree.levels]


@pytest.mark.filterwarnings("ignore:the graph has no edges")
@pytest.mark.parametrize("n", [0, 3])
def test_a_graph_without_edges_has_one_level(n):
    assert [len(labels) for labels in gs.community_hierarchy(nx.empty_graph(n), 1).levels] == [n]


@pytest.mark.parametrize("max_size", [0, 2.5, None])
def test_a_bad_size_is_refused(max_size):
    with pytest.raises(gs.InputError, match="max_size"):
        gs.community_hierarchy(nx.path_graph(3), max_size)


def test_the_command_writes_a_column_for_each_level(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nx.write_edgelist(nx.karate_club_graph(), "club.txt", data=False)
    command = ["communities", "club.txt", "--hierarchy", "--max-size", "6"]
    assert main([*command, "-o", "tree.csv", "-o", "tree.graphml"]) == 0
    table = np.genfromtxt("tree.csv", int, delimiter=",", names=True)
    assert table.dtype.names[:3] == ("node", "level_0", "level_1")
    assert np.bincount(table[table.dtype.names[-1]]).max() <= 6
    assert nx.read_graphml("tree.graphml").nodes["0"]["level_1"] == table["level_1"][0]
    assert main(command[:3]) == main([*command, "-k", "3"]) == 2
    assert "does not go with -k" in capsys.readouterr().err
