"""A table means the same graph in every container: CSV, Parquet, pandas, Polars, Arrow, a list."""

import csv
import warnings

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from graphsync import InputError, read_graph
from graphsync.errors import InputWarning
from graphsync.graphs.graph import as_graph

KARATE = list(nx.karate_club_graph().edges(data="weight"))
U, V, W = map(list, zip(*KARATE))
NAMES = [f"n{u}" for u in U], [f"n{v}" for v in V]
MATRIX = nx.to_numpy_array(nx.karate_club_graph(), dtype=int)

TABLES = {
    "named ends": {"id": list(range(78)), "Target": V, "Source": U, "Weight": W},
    "unnamed ends": {"who": NAMES[0], "whom": NAMES[1], "weight": [w / 4 for w in W]},
    "a guessed weight": {"from": U, "to": V, "km": W},
    "ids that are no weights": {"report_id": W, "source": U, "target": V},
    "times first": {"at": [1_300_000_001 + 7 * k for k in range(78)], "p": U, "q": V},
    "triples": {"s": NAMES[0], "verb": [f"r{w % 2}" for w in W], "o": NAMES[1]},
    "a matrix": {"": [f"n{k}" for k in range(34)]}
    | {f"n{k}": MATRIX[:, k].tolist() for k in range(34)},
}


def edges(graph):
    found = graph.to_networkx().edges(data="weight")
    return {frozenset((u, v)): w for u, v, w in found}


def from_csv(columns, folder, **options):
    with open(folder / "table", "w", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values())])
    return read_graph(folder / "table", **options)


def from_parquet(columns, folder, **options):
    table = pytest.importorskip("pyarrow").table(columns)
    pytest.importorskip("pyarrow.parquet").write_table(table, folder / "table", row_group_size=30)
    return read_graph(folder / "table", **options)


CONTAINERS = {
    "parquet": from_parquet,
    "pandas": lambda columns, _: as_graph(pytest.importorskip("pandas").DataFrame(columns)),
    "polars": lambda columns, _: as_graph(pytest.importorskip("polars").DataFrame(columns)),
    "arrow": lambda columns, _: as_graph(pytest.importorskip("pyarrow").table(columns)),
    "records": lambda columns, _: as_graph(
        [dict(zip(columns, row)) for row in zip(*columns.values())]
    ),
}


def with_notices(read, *arguments):
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        return read(*arguments), len(notices)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("table", TABLES)
def test_every_container_agrees_with_csv(tmp_path, table, container):
    expected, said = with_notices(from_csv, TABLES[table], tmp_path)
    found, notices = with_notices(CONTAINERS[container], TABLES[table], tmp_path)
    assert (len(expected.nodes), expected.edge_count) == (34, 78)
    assert bool(notices) == bool(said)
    if (table, container) == ("a guessed weight", "pandas"):
        assert edges(found) == dict.fromkeys(edges(expected), 1)
    else:
        assert edges(found) == edges(expected)
    if container == "parquet":
        assert found.nodes == expected.nodes


def test_parquet_takes_the_options_of_csv(tmp_path):
    columns = {"user": ["1", "2"], "tags": [["x"], []], "item": [1.0, 1.0], "stars": ["4", "5"]}
    with pytest.warns(InputWarning, match="Their names overlap"):
        graph = from_parquet(columns, tmp_path, ends=("user", 3), weight="stars", two_mode=True)
    assert len(graph.nodes) == 3 and sorted(edges(graph).values()) == [4, 5]


def test_parquet_keeps_large_ids_exact(tmp_path):
    ids = [2**62 + 1, 2**62 + 2, 2**62 + 3]
    assert from_parquet({"source": ids[:2], "target": ids[1:]}, tmp_path).nodes == ids


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"source": ["a", None], "target": ["b", "c"]}, "row 1 .* empty end"),
        ({"source": [1, 2], "target": [2, None]}, "row 1 .* empty end"),
        ({"source": [1], "target": [2], "weight": [float("inf")]}, r"edge \(1, 2\) has weight=inf"),
        ({"source": [1, 2]}, "lists no edges"),
    ],
)
def test_faulty_parquet_tables(tmp_path, columns, cause):
    with pytest.raises(InputError, match=cause):
        from_parquet(columns, tmp_path)


@pytest.mark.parametrize(
    "given",
    [
        KARATE,
        list(map(list, KARATE)),
        set(KARATE),
        nx.karate_club_graph().edges(data=True),
        nx.karate_club_graph().edges(data="weight"),
    ],
    ids=lambda given: type(given).__name__,
)
def test_lists_of_weighted_edges(given):
    assert edges(as_graph(given)) == edges(as_graph(nx.karate_club_graph()))


@pytest.mark.parametrize(
    "given",
    [
        [(0, 1)],
        [(0, 1), (1, 2)],
        [(0, 1), (1, 2), (2, 0)],
        [("a", "b"), ("b", "c")],
        [((0, 0), (0, 1)), ((0, 1), (1, 1))],
        [(0, 1, 2), (1, 2, 3), (2, 0, 4)],
        [(0, 1, 5), (1, 2)],
    ],
)
def test_short_lists_of_edges_are_not_taken_for_matrices(given):
    assert edges(as_graph(given)) == {frozenset(row[:2]): (*row, 1)[2] for row in given}
    assert edges(as_graph(iter(given))) == edges(as_graph(given))


@pytest.mark.parametrize("row", [list, tuple])
@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_symmetric_list_of_rows_is_a_matrix(row, size):
    A = 1 - np.eye(size, dtype=int)
    assert np.array_equal(as_graph(list(map(row, A.tolist()))).adjacency.toarray(), A)


def test_small_frames_and_frames_with_named_rows():
    pandas = pytest.importorskip("pandas")
    matrix = pandas.DataFrame([[0, 3], [3, 0]], columns=["p", "q"])
    assert edges(as_graph(matrix)) == {frozenset("pq"): 3}
    named = pandas.DataFrame(KARATE, [f"e{k}" for k in range(78)], ["p", "q", "n"])
    assert edges(as_graph(named, "n")) == edges(as_graph(KARATE))


def test_ends_in_the_index_or_in_named_fields():
    frame = pytest.importorskip("pandas").DataFrame(KARATE, columns=["u", "v", "weight"])
    for given in (
        frame.set_index("u"),
        frame.assign(lanes=2).set_index(["u", "v"]),
        frame.set_axis(["who", "whom", "weight"], axis=1).groupby(["who", "whom"]).sum(),
        frame[["weight", "u", "v"]].itertuples(index=False),
    ):
        assert edges(with_notices(as_graph, given)[0]) == edges(as_graph(KARATE))
    pairs, _ = with_notices(as_graph, frame[["u", "v"]].itertuples())
    assert edges(pairs) == edges(as_graph(KARATE, None))
    with pytest.warns(InputWarning, match="differ in type"):
        as_graph(frame.astype({"u": str}))


def test_a_matrix_that_pandas_stored_with_its_index(tmp_path):
    pyarrow = pytest.importorskip("pyarrow")
    names = TABLES["a matrix"][""]
    frame = pytest.importorskip("pandas").DataFrame(MATRIX, names, names)[::-1].rename_axis("who")
    frame.to_parquet(tmp_path / "table")
    for graph in (read_graph(tmp_path / "table"), as_graph(pyarrow.Table.from_pandas(frame))):
        assert edges(graph) == edges(as_graph(frame))


def test_the_keys_of_a_multigraph_are_no_weights():
    G = nx.MultiGraph(nx.cycle_graph(5))
    with pytest.raises(InputError, match="Pass the graph"):
        as_graph(G.edges)
    with pytest.warns(InputWarning, match="multigraph's keys"):
        as_graph(list(G.edges))


def test_other_objects_are_refused_by_name():
    polars, pandas = pytest.importorskip("polars"), pytest.importorskip("pandas")
    for given in (polars.LazyFrame({"source": [1], "target": [2]}), pandas.Series([1, 2])):
        with pytest.raises(InputError, match=f"{type(given).__name__} is not a graph"):
            as_graph(given)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, np.ndarray.tolist])
def test_large_integers_get_a_notice(form):
    with pytest.warns(InputWarning, match=r"9007199254740993 is above 2\^53"):
        as_graph(form((2**53 + 1) * (1 - np.eye(4, dtype=np.int64))))
    as_graph(form((2**53 + 2) * (1 - np.eye(4, dtype=np.int64))))


@pytest.mark.parametrize("large", [2**53 + 1, 2**63 + 1, 2**70 + 1])
@pytest.mark.parametrize("other", [1, 0.5])
def test_large_integer_attributes_get_a_notice(large, other):
    rows = [("a", "b", other), ("b", "c", large)]
    G = nx.Graph()
    G.add_weighted_edges_from(rows)
    for given in (rows, G):
        with pytest.warns(InputWarning, match=f"{large} is above"):
            as_graph(given)


@pytest.mark.parametrize("laplacian", [nx.laplacian_matrix, nx.normalized_laplacian_matrix])
def test_a_laplacian_gets_a_notice(laplacian):
    G = nx.union(nx.empty_graph(["alone"]), nx.karate_club_graph())
    with pytest.warns(InputWarning, match="Laplacian"):
        as_graph(laplacian(G))


def test_signed_weights_are_no_laplacian():
    signs = np.triu(np.random.default_rng(0).choice([-1, 1], (8, 8)))
    assert as_graph(signs + signs.T).edge_count == 28
