"""A file is read as the kind of problem that it holds."""

import networkx as nx
import numpy as np
import pytest

from graphsync.io.problem_files import WrongKind, read_problem

pytestmark = pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")

EDGE = "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n"


def rows_of(matrix):
    return "".join(" ".join(f"{cell:g}" for cell in row) + "\n" for row in matrix)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (EDGE, "poses"),
        (EDGE.replace(" ", ","), "poses"),
        ("".join(f'"{field}";' for field in EDGE.split()), "poses"),
        ("View graph\n0 1 1 0 0 0 1 0 0 0 1 1 0 0\n", "poses"),
        ("2\n1\n2\n1 1\n0 1 1 2 1\n1 1 1 1 1\n2 1 2 2 1", "sdpa"),
        ("p qubo 0 2 1 1\n0 0 1\n0 1 -2", "qubo"),
        (",Vertex1,Vertex2,Vertex3\nVertex1,0,1,0\nVertex2,1,0,1\nVertex3,0,1,0", "graph"),
        (rows_of(nx.to_numpy_array(nx.cycle_graph(14))), "graph"),
        (rows_of(np.corrcoef(np.random.default_rng(0).normal(size=(14, 30)))), "graph"),
        ("15 14\n" + rows_of([range(2, 16)]) + "1\n" * 14, "graph"),  # METIS, a star
    ],
)
def test_the_kind_is_detected(tmp_path, text, kind):
    (tmp_path / "file").write_text(text)
    assert read_problem([tmp_path / "file"], {}).kind == kind


@pytest.mark.parametrize(("text", "kind"), [(EDGE, "graph"), ("1 2\n2 3\n", "poses")])
def test_another_kind_than_expected(tmp_path, text, kind):
    (tmp_path / "file").write_text(text)
    with pytest.raises(WrongKind):
        read_problem([tmp_path / "file"], {}, kind)


def test_a_metis_file_with_fourteen_neighbours_on_a_line(data):
    kind, graph = read_problem([data / "graphs/polblogs.graph"], {})
    assert (kind, len(graph.nodes)) == ("graph", 1490)
