"""networkx graphs and matrices, on their way to a `Graph`."""

import copy
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from graphsync import InputError
from graphsync.errors import InputWarning
from graphsync.graphs import matrices as symmetric
from graphsync.graphs.graph import as_graph, checked_symmetric


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
def test_agrees_with_networkx(kind):
    rng = np.random.default_rng(0)
    G = kind()
    G.add_nodes_from(["alone", (1, 2)])
    G.add_weighted_edges_from(rng.integers(0, 9, (60, 3)).tolist())
    G.add_edge((1, 2), 3)
    before = copy.deepcopy(G)
    graph = as_graph(G)
    assert graph.nodes == list(G) and nx.utils.graphs_equal(G, before)
    assert np.array_equal(graph.adjacency.toarray(), nx.to_numpy_array(G))
    assert graph.edge_count == len({frozenset(e) for e in G.edges() if e[0] != e[1]})
    assert np.array_equal(nx.to_numpy_array(graph.to_networkx()), nx.to_numpy_array(G))
    assert np.array_equal(as_graph(G, None).adjacency.toarray(), nx.to_numpy_array(G, weight=None))


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.MultiDiGraph])
def test_directed_graphs_are_made_undirected(kind):
    G = kind()
    G.add_weighted_edges_from([(0, 1, 2), (1, 0, 2), (1, 2, 3), (2, 1, Fraction(1, 2)), (2, 2, 7)])
    with pytest.warns(InputWarning, match="directed"):
        A = as_graph(G).adjacency
    assert A.toarray().tolist() == [[0, 4, 0], [4, 0, 3.5], [0, 3.5, 7]]
    assert np.array_equal(as_graph(G, directed=True).arcs.toarray(), nx.to_numpy_array(G))


@pytest.mark.parametrize("weight", [np.nan, np.inf, "2", None, 1j, [1], 10**400], ids=type)
def test_bad_weights_name_their_edge(weight):
    with pytest.raises(InputError, match=r"edge \('b', 'c'\)"):
        as_graph(nx.Graph([("a", "b"), ("b", "c", {"weight": weight})]))


def named_edges(graph):
    return {frozenset((u, v)): w for u, v, w in graph.to_networkx().edges(data="weight")}


@pytest.mark.filterwarnings("error")
def test_igraph_and_pandas_keep_their_names():
    igraph, pd = pytest.importorskip("igraph"), pytest.importorskip("pandas")
    G = nx.les_miserables_graph()
    rows, matrix = list(G.edges(data="weight")), nx.to_pandas_adjacency(G)
    for given in (
        igraph.Graph.TupleList(rows, weights=True),
        igraph.Graph.from_networkx(G),
        nx.to_pandas_edgelist(G).iloc[:, ::-1],
        pd.DataFrame(rows, columns=["who", "whom", "Weight"]),
        matrix,
        matrix.iloc[:, ::-1],
        matrix.reset_index(),
        matrix.reset_index(drop=True),
    ):
        assert named_edges(as_graph(given)) == named_edges(as_graph(G))


def test_frames_are_doubted_as_files_are():
    pd = pytest.importorskip("pandas")
    calls = pd.DataFrame({"on": pd.date_range("2024", periods=3), "p": [1, 2, 3], "q": [2, 3, 1]})
    with pytest.warns(InputWarning, match="columns 2 and 3 were read as the ends"):
        assert as_graph(calls, None).nodes == [1, 2, 3]
    with pytest.raises(InputError, match="neither a table of edges nor an adjacency matrix"):
        as_graph(pd.DataFrame(np.eye(6)[:, :4]))
    with pytest.raises(InputError, match="row 1 of the frame has an empty end"):
        as_graph(pd.DataFrame({"source": ["a", None], "target": ["b", "c"]}))


def test_a_frame_of_people_and_events_is_two_mode():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame([[1, 0, 2], [0, 0, 3]], index=["ann", "bob"], columns=["E1", "E2", "E3"])
    for given in (frame, frame.reset_index()):
        with pytest.warns(InputWarning, match="two-mode"):
            graph = as_graph(given)
        assert graph.nodes == ["ann", "bob", "E1", "E2", "E3"]
        assert np.array_equal(graph.adjacency[:2, 2:].toarray(), frame)


def test_a_weight_that_no_edge_has_gets_a_notice():
    with pytest.warns(InputWarning, match="no edge has the attribute 'km'.*'miles'"):
        assert as_graph(nx.Graph([(0, 1, {"miles": 3})]), "km").adjacency[0, 1] == 1


def test_an_asymmetric_matrix_has_arcs_on_request():
    A = np.array([[1, 2, 0], [0, 0, 3], [0, 4, 0]])
    assert np.array_equal(as_graph(A, directed=True).arcs.toarray(), A)
    assert np.array_equal(as_graph(A, None, directed=True).arcs.toarray(), A != 0)


@pytest.fixture(params=["transposed", "hashed"])
def matrix(request, monkeypatch):
    if request.param == "hashed":
        monkeypatch.setattr(symmetric, "KERNEL_ENTRIES", 0)
    A = sparse.random_array((30, 30), density=0.1, random_state=0, format="csr")
    return A + A.T


def test_a_clean_matrix_is_not_copied(matrix):
    graph = as_graph(matrix)
    assert graph.nodes == range(30) and np.shares_memory(graph.adjacency.data, matrix.data)


def test_any_one_changed_entry_is_found(matrix):
    entries = matrix.tocoo()
    for k in np.flatnonzero(entries.row != entries.col):
        changed = matrix.copy()
        changed.data[k] *= -1
        with pytest.raises(InputError, match="not symmetric"):
            checked_symmetric(changed)


def test_rounding_and_disorder_are_mended_in_a_copy(matrix):
    matrix.data *= 1 + 1e-15 * np.random.default_rng(0).normal(size=matrix.nnz)
    order = np.arange(30)[::-1]
    shuffled = matrix[order][:, order]
    indices = shuffled.indices.copy()
    A = checked_symmetric(shuffled)
    assert (A != A.T).nnz == 0 and A.has_canonical_format
    assert np.array_equal(shuffled.indices, indices) and abs(A - shuffled).max() < 1e-14


def test_infinity_names_its_place(matrix):
    with pytest.raises(InputError, match="inf at row 4, column 4"):
        checked_symmetric(matrix + sparse.diags_array(np.where(np.arange(30) == 4, np.inf, 0)))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (np.ones((2, 3)), "not square"),
        (np.ones((5, 2)), "If each row is an edge"),
        ([], "is empty"),
        ([(1, 2), (3,)], "entry 1 of the list"),
        (nx.path_graph(3).nodes, "entry 0 of the list"),
        (np.array([["a"]]), "not real numbers"),
        (np.eye(2) * 1j, "not real numbers"),
        ([[1, 2], [3]], "not a table"),
        ("graph.txt", "read_graph"),
        ({1: 2}, "not a graph"),
    ],
)
def test_other_things_are_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        as_graph(given)
