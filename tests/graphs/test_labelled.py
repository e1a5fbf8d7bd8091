"""An argument that has labels is matched by them, in whatever order it comes."""

import networkx as nx
import numpy as np
import pytest

import graphsync as gs
from graphsync.errors import InputWarning
from graphsync.graphs.matrix_edges import Measurements

pd = pytest.importorskip("pandas")

TRIANGLES = nx.Graph(["ab", "bc", "ca", "de", "ef", "fd", "cd"])
GROUPS = {"a": 0, "d": 1, "b": 0, "e": 1, "c": 0, "f": 1}
FORMS = {
    "series": pd.Series(GROUPS),
    "categories": pd.Series(GROUPS).map({0: "x", 1: "y"}).astype("category"),
    "one column": pd.DataFrame({"group": GROUPS}),
    "two columns": pd.DataFrame(GROUPS.items(), columns=["node", "label"]),
    "values": {0: set("abc"), 1: set("def")}.values(),
    "lists": [["d", "e", "f"], ["c", "b", "a"]],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_partition_to_verify(form):
    assert gs.verify(TRIANGLES, FORMS[form], objective="modularity").value == pytest.approx(5 / 14)
    assert gs.verify(TRIANGLES, FORMS[form]).value == 1


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("solve", [gs.max_cut, gs.detect_communities])
def test_a_partition_as_a_start(solve, form):
    assert solve(TRIANGLES, init=FORMS[form]).value == solve(TRIANGLES).value
    with pytest.raises(gs.InputError, match="leaves out node 'z'|init"):
        solve(nx.relabel_nodes(TRIANGLES, {"a": "z"}), init=FORMS[form])


@pytest.mark.parametrize("package", ["pandas", "polars", "pyarrow"])
def test_a_table_of_nodes_and_labels(package):
    module = pytest.importorskip(package)
    table = module.table if package == "pyarrow" else module.DataFrame
    groups = table({"group": list(GROUPS.values()), "who": list(GROUPS)})
    assert gs.verify(TRIANGLES, groups, objective="modularity").value == pytest.approx(5 / 14)
    found = gs.detect_communities(TRIANGLES, fixed=table({"node": ["a", "f"], "label": [7, 7]}))
    assert found.membership["a"] == found.membership["f"]
    assert gs.solve_qubo(table({"x": [-1, 0], "y": [3, -2]})).assignment == {"x": 0, "y": 1}


def test_an_igraph_clustering_goes_by_its_vertex_names():
    igraph = pytest.importorskip("igraph")
    shuffled = igraph.Graph(6, vertex_attrs={"name": list(GROUPS)})
    clustering = igraph.VertexClustering(shuffled, list(GROUPS.values()))
    assert gs.verify(TRIANGLES, clustering, objective="modularity").value == pytest.approx(5 / 14)


@pytest.mark.parametrize(
    ("series", "cause"),
    [
        (pd.Series([0, 0, 0, 1, 1, 1]), "leaves out node 'a'.*to_numpy"),
        (pd.Series(GROUPS | {"z": 1}), "has node 'z'"),
        (pd.Series([0] * 7, list("abcdefa")), "label 'a' twice"),
        (pd.Series(GROUPS | {"a": None}, dtype="Int64"), "NaN for a label"),
    ],
)
def test_labels_that_do_not_match(series, cause):
    with pytest.raises(gs.InputError, match=cause):
        gs.verify(TRIANGLES, series, objective="modularity")


def test_a_factor_goes_by_its_index():
    Y = pd.DataFrame(gs.max_cut(TRIANGLES).relaxation.factor, index=list(TRIANGLES))
    expected = gs.verify(TRIANGLES, Y.to_numpy()).value
    assert gs.verify(TRIANGLES, Y.loc[list(GROUPS)]).value == pytest.approx(expected)


def test_the_rows_of_a_qubo_go_by_their_labels():
    Q = pd.DataFrame([[2, -1], [-1, 2]], index=["b", "a"], columns=["a", "b"])
    assert gs.solve_qubo(Q).value == -1
    with pytest.raises(gs.InputError, match="no row of that name"):
        gs.solve_qubo(Q.rename(index={"b": "z"}))


def test_the_labels_of_couplings_name_the_fields():
    J = pd.DataFrame([[0, -1], [0, 0]], index=["a", "b"], columns=["a", "b"])
    assert gs.solve_ising(np.array([3, -3]), J).assignment == {"a": -1, "b": 1}
    assert gs.solve_ising(pd.Series({"b": -3, "a": 3}), J).assignment == {"a": -1, "b": 1}


def test_a_cost_matrix_goes_by_its_labels():
    C = nx.to_pandas_adjacency(TRIANGLES)
    expected = gs.solve(gs.Problem.from_matrix(C.to_numpy())).value
    assert gs.solve(gs.Problem.from_matrix(C.loc[list(GROUPS)])).value == pytest.approx(expected)


def shift(x):
    return np.array([[1, 0, x], [0, 1, 0], [0, 0, 1.0]])


def test_columns_of_edges_go_by_their_index():
    edges = pd.DataFrame({"u": [0, 1, 0], "v": [1, 2, 2], "w": [1.0, 2.0, 9.0]})
    steps = [shift(1), shift(1), shift(3)]
    graphs = [
        gs.PoseGraph.from_arrays(edges.u, edges.v, steps, weights, weights)
        for weights in (edges.w.to_numpy(), edges.w[::-1])
    ]
    assert gs.optimize_poses(graphs[1]).value == pytest.approx(gs.optimize_poses(graphs[0]).value)


def test_columns_go_by_their_index_beside_plain_ends():
    signs = pd.Series([1.0, 1.0, -1.0])
    weights = pd.Series([1.0, 2.0, 9.0])
    ends = ([0, 1, 0], [1, 2, 3])
    graph = Measurements.from_arrays(*ends, signs, weights[::-1])
    assert graph.weight.tolist() == [1, 2, 9]
    with pytest.raises(gs.InputError, match="different indexes"):
        gs.synchronize((*ends, signs, weights.set_axis([4, 5, 6])))


def test_fixes_go_by_an_index_of_nodes():
    graph = gs.PoseGraph.from_arrays(["a", "b"], ["b", "c"], pd.Series([shift(1), shift(2)]))
    points = pd.DataFrame([[3, 0], [0, 0], [1, 0]], index=list("cab"))
    fixed = graph.with_positions(list("abc"), points)
    assert gs.optimize_poses(fixed).value == pytest.approx(0, abs=1e-9)
    with pytest.raises(gs.InputError, match="only some of the nodes"):
        graph.with_positions(list("abc"), points.rename(index={"c": "z"}))
    numbered = gs.PoseGraph.from_arrays([0, 1], [1, 2], [shift(1), shift(2)])
    with pytest.raises(gs.InputError, match="or the row numbers"):
        numbered.with_positions([0, 1, 2], points.set_axis([2, 0, 1]))


def test_poses_to_verify_go_by_their_index():
    graph = gs.PoseGraph.from_arrays([0, 1], [1, 2], [shift(1), shift(1)])
    poses = pd.Series({2: shift(2), 0: shift(0), 1: shift(1)})
    assert gs.verify(graph, poses).value == pytest.approx(0)
    assert gs.optimize_poses(graph, init=poses).value == pytest.approx(0)


@pytest.mark.parametrize(
    ("solve", "measurement"),
    [(gs.optimize_poses, shift(1)), (gs.synchronize, np.eye(2)), (gs.max_cut, None)],
)
def test_a_misspelt_weight_gets_a_notice(solve, measurement):
    G = nx.Graph() if measurement is None else nx.DiGraph()
    G.add_edges_from([(0, 1), (1, 2)], measurement=measurement, strength=2)
    with pytest.warns(InputWarning, match="no edge has the attribute 'strenght'"):
        solve(G, weight="strenght")
