"""Writing a graph with a label for each node, as GEXF or GraphML, for Gephi and Cytoscape."""

import os
from collections.abc import Iterator, Mapping
from html import escape

import numpy as np
from scipy import sparse

from graphsync.errors import printable
from graphsync.graphs.graph import Graph
from graphsync.tables.decoding import PathLike
from graphsync.tables.writing import whole_file

GRAPH_OUTPUTS = (".gexf", ".graphml")

# Integer attributes of the nodes, by name. Each array is in the order of the graph's nodes.
Attributes = Mapping[str, np.ndarray]


def write_graph(path: PathLike, graph: Graph, attributes: Attributes) -> None:
    """Write the graph with its weights and the nodes' attributes. The extension sets the format."""
    lines = _gexf_lines if os.fspath(path).lower().endswith(".gexf") else _graphml_lines
    with whole_file(path) as file:
        file.write('<?xml version="1.0" encoding="UTF-8"?>\n')
        file.writelines(f"{line}\n" for line in lines(graph, attributes))


def _gexf_lines(graph: Graph, attributes: Attributes) -> Iterator[str]:
    ids, names = _ids_and_names(graph)
    yield '<gexf xmlns="http://www.gexf.net/1.2draft" version="1.2">'
    yield f'<graph mode="static" defaultedgetype="{_edge_type(graph)}">'
    yield '<attributes class="node">'
    for title in attributes:
        yield f'<attribute id="{title}" title="{title}" type="integer"/>'
    yield "</attributes>\n<nodes>"
    for k, (node, name) in enumerate(zip(ids, names)):
        values = "".join(
            f'<attvalue for="{title}" value="{labels[k]}"/>' for title, labels in attributes.items()
        )
        yield f'<node id="{node}" label="{name}"><attvalues>{values}</attvalues></node>'
    yield "</nodes>\n<edges>"
    for k, (i, j, weight) in enumerate(_edges(graph)):
        yield f'<edge id="{k}" source="{ids[i]}" target="{ids[j]}" weight="{weight!r}"/>'
    yield "</edges>\n</graph>\n</gexf>"


def _graphml_lines(graph: Graph, attributes: Attributes) -> Iterator[str]:
    ids, names = _ids_and_names(graph)
    yield '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    yield '<key id="label" for="node" attr.name="label" attr.type="string"/>'
    for title in attributes:
        yield f'<key id="{title}" for="node" attr.name="{title}" attr.type="int"/>'
    yield '<key id="weight" for="edge" attr.name="weight" attr.type="double"/>'
    yield f'<graph edgedefault="{_edge_type(graph)}">'
    for k, (node, name) in enumerate(zip(ids, names)):
        values = "".join(
            f'<data key="{title}">{labels[k]}</data>' for title, labels in attributes.items()
        )
        yield f'<node id="{node}"><data key="label">{name}</data>{values}</node>'
    for i, j, weight in _edges(graph):
        value = f'<data key="weight">{weight!r}</data>'
        yield f'<edge source="{ids[i]}" target="{ids[j]}">{value}</edge>'
    yield "</graph>\n</graphml>"


def _ids_and_names(graph: Graph) -> tuple[list[str], list[str]]:
    """Each node's id and displayed name, escaped for XML.

    The ids are the names, unless escaping control characters has made two of them equal.
    """
    names = [escape(printable(node)) for node in graph.nodes]
    if len(set(names)) == len(names):
        return names, names
    return [str(k) for k in range(len(names))], names


def _edge_type(graph: Graph) -> str:
    return "undirected" if graph.arcs is None else "directed"


def _edges(graph: Graph) -> Iterator[tuple[int, int, float]]:
    if graph.arcs is None:
        entries = sparse.triu(graph.adjacency, format="coo")
    else:
        entries = graph.arcs.tocoo()
    return zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist())
