"""Random graphs, written in each format and spelling, come back the same."""

import bz2
import gzip
import io
import json
import lzma
import zipfile

import networkx as nx
import numpy as np
import pytest
import scipy.io

from graphsync import InputError, read_graph
from graphsync.tables import table

pytestmark = pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")


def random_graph(seed, nodes=25):
    """Connected, on the nodes 1…n, with weights that no short decimal holds."""
    rng = np.random.default_rng(seed)
    G = nx.Graph()
    G.add_nodes_from(range(1, nodes + 1))
    pairs = [(k, int(rng.integers(1, k))) for k in range(2, nodes + 1)]
    pairs += [(u, v) for u, v in rng.integers(1, nodes + 1, (2 * nodes, 2)).tolist() if u != v]
    G.add_weighted_edges_from((u, v, float(rng.normal()) * 10.0 ** (u % 5)) for u, v in pairs)
    return G


def rows(G, pattern):
    return "".join(pattern.format(u=u, v=v, w=w) + "\n" for u, v, w in G.edges(data="weight"))


def written(writer, content, **options):
    buffer = io.BytesIO()
    writer(content, buffer, **options)
    return buffer.getvalue().decode()


def matrix_market(matrix, symmetry):
    return written(lambda A, file: scipy.io.mmwrite(file, A, symmetry=symmetry), matrix)


def metis(G):
    lines = [" ".join(f"{v} {edge['weight']}" for v, edge in G[u].items()) for u in G]
    return f"% remark\n{len(G)} {G.size()} 001\n" + "\n".join(lines) + "\n"


def links(G):
    return [{"source": u, "target": v, "weight": w} for u, v, w in G.edges(data="weight")]


def adjacency_table(G):
    lines = [",".join(map(str, [u, *row])) for u, row in zip(G, nx.to_numpy_array(G))]
    return "\n".join([",".join(["", *map(str, G)]), *lines])


WRITERS = {
    "gset": lambda G: f"{len(G)} {G.size()} \n" + rows(G, "{u} {v} {w}"),
    "gset under a title": lambda G: (
        f"My best graph\n{len(G)} {G.size()}\n" + rows(G, "{u} {v} {w}")
    ),
    "gset as csv": lambda G: f"{len(G)},{G.size()},\n" + rows(G, "{u},{v},{w}"),
    "spaces": lambda G: "# remark\n" + rows(G, "  {u}   {v} {w} # remark"),
    "tabs and spaces": lambda G: rows(G, "{u} {v}\t{w}"),
    "both ways": lambda G: rows(G, "{u}\t{v}\t{w}") + rows(G, "{v}\t{u}\t{w}"),
    "csv": lambda G: "id_1,id_2,strength\n" + rows(G, "{u}, {v}, {w}"),
    "gephi": lambda G: "Source,Target,Type,Id,Weight\n" + rows(G, "{u},{v},Undirected,{u},{w}"),
    "columns in any order": lambda G: "WEIGHT|to|from\n" + rows(G, "{w}|{v}|{u}"),
    "quoted": lambda G: '"from","to","weight"\n' + rows(G, '"{u}","{v}","{w}"'),
    "titled": lambda G: "Links, 2024,\n,,\nsource,target,weight\n" + rows(G, "{u},{v},{w}\n,,"),
    "margin": lambda G: ",u,v,w\n" + rows(G, ",{u},{v},{w}"),
    "pandas": lambda G: ",a,b,weight\n" + rows(G, "7,{u},{v},{w}"),
    "joined files": lambda G: rows(G, "source,target,weight\n{u},{v},{w}"),
    "commented header": lambda G: "# source, target, time, weight\n" + rows(G, "{u},{v},5,{w}"),
    "decimal commas": lambda G: "a;b;Gewicht\n" + rows(G, "{u};{v};{w}").replace(".", ","),
    "spaces and decimal commas": lambda G: rows(G, "{u} {v} {w}").replace(".", ","),
    "savetxt": lambda G: rows(G, "{u:.18e} {v:.18e} {w:.18e}"),
    "networkx": lambda G: written(nx.write_edgelist, G),
    "adjacency": adjacency_table,
    "mtx": lambda G: matrix_market(nx.to_scipy_sparse_array(G), "symmetric"),
    "mtx general": lambda G: matrix_market(nx.to_scipy_sparse_array(G), "general"),
    "mtx array": lambda G: matrix_market(nx.to_numpy_array(G), "symmetric"),
    "metis": metis,
    "dimacs": lambda G: f"c remark\np edge {len(G)} {G.size()}\n" + rows(G, "e {u} {v} {w}"),
    "dimacs in capitals": lambda G: f"P EDGE {len(G)} {G.size()}\n" + rows(G, "E\t{u} {v} {w}"),
    "konect": lambda G: (
        f"% sym weighted\n% {G.size()} {len(G)} {len(G)}\n" + rows(G, "{u} {v} {w} 9")
    ),
    "gml": lambda G: written(nx.write_gml, G),
    "graphml": lambda G: written(nx.write_graphml_xml, G).replace('"weight"', '"Weight"'),
    "pajek": lambda G: written(nx.write_pajek, G),
    "gexf": lambda G: written(nx.write_gexf, G),
    "json": lambda G: json.dumps({"nodes": [{"id": u} for u in G], "links": links(G)}, indent=1),
    "dl": lambda G: f"DL n={len(G)}\nformat = edgelist1\ndata:\n" + rows(G, "{u} {v} {w}"),
    "times first": lambda G: rows(G, "2024-01-01 {u} {v} {w}"),
    "tuples": lambda G: rows(G, "('{u}', '{v}', {{'weight': {w}}}),"),
    "markdown": lambda G: "| a | b | weight |\n|---|---|--:|\n" + rows(G, "| {u} | {v} | {w} |"),
    "colons": lambda G: rows(G, "{u}::{v}::{w}"),
    "json of neighbours": lambda G: json.dumps(nx.adjacency_data(G)),
    "json of dictionaries": lambda G: json.dumps(nx.to_dict_of_dicts(G)),
    "dl with labels": lambda G: (
        f"dl n={len(G)}\nlabels embedded\ndata:\n" + adjacency_table(G).replace(",", " ")
    ),
    "blank cells": lambda G: adjacency_table(G).replace(",0.0,", ",,").replace(",0.0,", ",NA,"),
    "r": lambda G: (
        " ".join(f'"{u}"' for u in G)
        + "\n"
        + adjacency_table(G).partition("\n")[2].replace(",", " ")
    ),
}
UNWEIGHTED = {
    "adjlist": lambda G: written(nx.write_adjlist, G),
    "lists with commas": lambda G: "".join(f"{u}: {', '.join(map(str, G[u]))}\n" for u in G),
    "arrows": lambda G: rows(G, "{u} -> {v};"),
    "sif": lambda G: "".join(f"{u} pp {' '.join(map(str, G[u]))}\n" for u in G),
}
ALL_WRITERS = WRITERS | UNWEIGHTED


def zipped(raw):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("graph.txt", raw)
    return buffer.getvalue()


SPELLINGS = [
    lambda text: text.encode(),
    lambda text: text.rstrip("\n").encode("utf-8-sig"),
    lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    lambda text: text.encode("utf-16-be"),
    lambda text: text.replace("\n", "\r").encode(),
    lambda text: text.replace("\n", "\r\r\n").encode(),
    lambda text: (text.replace("\n", " \n") + "\n\n").encode(),
    lambda text: gzip.compress(text.encode()),
    lambda text: bz2.compress(text.encode()),
    lambda text: lzma.compress(text.encode(), preset=0),
    lambda text: zipped(text.encode()),
]


@pytest.fixture(params=["split", "scanned"], autouse=True)
def either_parser(request, monkeypatch):
    if request.param == "scanned":
        monkeypatch.setattr(table, "KERNEL_BYTES", 1)


@pytest.mark.parametrize("format", ALL_WRITERS)
def test_round_trip(format, tmp_path):
    for seed, spelling in enumerate(SPELLINGS):
        G = random_graph(seed, nodes=6 + 3 * seed)
        (tmp_path / "graph").write_bytes(spelling(ALL_WRITERS[format](G)))
        graph = read_graph(tmp_path / "graph")
        assert graph.nodes == list(G)
        expected = nx.to_numpy_array(G, weight=None if format in UNWEIGHTED else "weight")
        assert np.array_equal(graph.adjacency.toarray(), expected)
        assert graph.adjacency.has_canonical_format and graph.adjacency.indices.dtype == np.int32


@pytest.mark.parametrize("format", ALL_WRITERS)
def test_weights_can_be_ignored(format, tmp_path):
    G = random_graph(0)
    (tmp_path / "graph").write_text(ALL_WRITERS[format](G))
    A = read_graph(tmp_path / "graph", weight=None).adjacency
    assert np.array_equal(A.toarray(), nx.to_numpy_array(G, weight=None))


@pytest.mark.parametrize("writer", [nx.write_gml, nx.write_graphml_xml, nx.write_gexf])
def test_parallel_edges_add_up_as_in_memory(writer, tmp_path):
    G = nx.MultiGraph([("a", "b"), ("b", "a"), ("a", "b"), ("b", "c")])
    writer(G, tmp_path / "graph")
    assert np.array_equal(read_graph(tmp_path / "graph").adjacency.toarray(), nx.to_numpy_array(G))


PIECES = [
    *(bytes([byte]) for byte in b"\n\n\t ,,;\"'#%*[]<>{}-.01e\xff\r"),
    *(b"nan", b"1e999", b"9" * 30, b"9" * 5000, b"90000000000", b"-1", "²\u2003".encode(), b"\x1c"),
]


def damaged(raw, rng):
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(min(len(raw), 60 if rng.random() < 0.4 else len(raw)) + 1))
        piece = PIECES[rng.integers(len(PIECES))] * int(rng.random() < 0.7)
        raw = raw[:at] + piece + raw[at + rng.choice([0, 0, 1, 1, 3, 20, 10**6]) :]
    return raw


@pytest.mark.parametrize("format", ALL_WRITERS)
def test_damage_gives_a_graph_or_a_message(format, tmp_path):
    rng = np.random.default_rng(list(ALL_WRITERS).index(format))
    raw = ALL_WRITERS[format](random_graph(1, nodes=7)).encode()
    for _ in range(40):
        (tmp_path / "graph").write_bytes(damaged(raw, rng))
        try:
            graph = read_graph(tmp_path / "graph")
        except InputError as error:
            assert str(tmp_path / "graph") in str(error)
        else:
            A = graph.adjacency
            assert len(set(graph.nodes)) == A.shape[0]
            assert np.isfinite(A.data).all() and (A != A.T).nnz == 0
