"""JSON with a list of nodes and a list of links.

networkx, d3, Cytoscape, graphology and VOSviewer each write a variant of this. `_graph` brings all
of them, and mappings from each node to its neighbours, into one form.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import parse_ids
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.reading import attribute_weights
from graphsync.tables.guessing.titles import named_ends
from graphsync.tables.guessing.weight_column import Weight
from graphsync.tables.nested import parse_json

Record = dict[str, Any]


def read_node_link(text: bytes, name: str, weight: Weight) -> RawEdges:
    graph = _graph(parse_json(text, name), name)
    nodes = [_record(node, ("id",)) for node in graph["nodes"]]
    links = [_record(link, ("source", "target", "weight")) for link in graph["links"]]
    keys = list(links[0]) if links else []
    source, target = [keys[k] for k in named_ends(keys) or ()] or ("source", "target")
    ends = [_identity(link.pop(key, None)) for link in links for key in (source, target)]
    if None in ends:
        raise InputError(
            f"{name}: link {ends.index(None) // 2 + 1} lacks its source or target. Add it."
        )
    labels, index = _node_index(nodes, ends, name)
    if nodes and (strangers := [end for end in dict.fromkeys(ends) if end not in index]):
        notice(
            f"{name}: {len(strangers):,} ends, such as {strangers[0]!r}, are not among the "
            "nodes, and were added."
        )
    for end in ends:
        if end not in index:
            index[end] = len(labels)
            labels.append(end)
    if len(set(labels)) != len(labels):
        raise InputError(f"{name}: an end is neither a node's id nor its position. Correct it.")
    places = np.array([index[end] for end in ends], np.int64)
    attributes: dict[str, dict[int, str]] = defaultdict(dict)
    for k, link in enumerate(links):
        for key, value in link.items():
            if value is not None:
                attributes[key][k] = str(value)
    weights = attribute_weights(attributes, range(1, len(links) + 1), weight, name, "link")
    options = _record(graph.get("options", {}), ())
    declared_type = {"directed": True, "undirected": False}.get(str(options.get("type")))
    directed = graph.get("directed", declared_type)
    parallel = graph.get("multigraph", options.get("multi")) is True
    directed = None if directed is None else bool(directed)
    return RawEdges(parse_ids(labels), places[0::2], places[1::2], weights, directed, parallel)


def _graph(document: Any, name: str) -> Record:
    """The object that holds the graph, with a list under each of "nodes" and "links"."""
    graph = document if isinstance(document, dict) else {"links": document}
    if isinstance(elements := graph.get("elements"), list):  # Cytoscape's nodes and edges in one
        records = [_record(element, ()) for element in elements]
        edges = [record for record in records if "source" in record]
        return {"nodes": [record for record in records if "source" not in record], "links": edges}
    for wrapper in ("graph", "elements", "network"):
        if "nodes" not in graph and isinstance(graph.get(wrapper), dict):
            graph = graph | graph[wrapper]
    nodes = graph.get("nodes", graph.get("items", []))
    links = graph.get("links", graph.get("edges"))
    if links is None:
        nodes, links = _from_neighbours(graph) or (nodes, links)
    if isinstance(nodes, dict):
        nodes = list(nodes)
    if not (isinstance(nodes, list) and isinstance(links, list)) or any(
        isinstance(link, list) and not 2 <= len(link) <= 3 for link in links
    ):
        raise InputError(
            f'{name} is JSON, but has no list of "links" or "edges" between pairs of nodes. Export '
            "the graph as node-link JSON, GraphML or a CSV of edges."
        )
    if links is document and [isinstance(x, list) and len(x) for x in links] == [3, 3, 3]:
        notice(f"{name}: the three rows were read as edges. If they are a matrix, save it as CSV.")
    return graph | {"nodes": nodes, "links": links}


def _from_neighbours(graph: Record) -> tuple[list[Any], list[Record]] | None:
    """The nodes and links of networkx's `adjacency_data`, or of a mapping to neighbours."""
    nodes = graph.get("nodes")
    lists = graph.get("adjacency")
    declared = isinstance(nodes, list) and isinstance(lists, list) and len(nodes) == len(lists)
    owners: Any = nodes if declared else list(graph)
    rows: Any = lists if declared else list(graph.values())
    if not all(isinstance(row, (list, dict)) for row in rows):
        return None
    links = []
    for owner, row in zip(owners, rows):
        for entry in row:
            about = entry if isinstance(row, list) else row[entry]
            if not isinstance(about, dict):
                about = {} if isinstance(row, list) else {"weight": about}
            if any(key.isdigit() for key in about):
                return None  # the keys of a multigraph's parallel edges
            links.append(about | {"source": _identity(owner), "target": _identity(entry)})
    ids = set(map(_identity, owners))
    if not links or 2 * sum(link["target"] in ids for link in links) <= len(links):
        return None  # any other object of lists, such as the columns of a table
    if declared and not graph.get("directed"):  # each edge stands at both its ends
        links = [link for link in links if str(link["source"]) <= str(link["target"])]
    return owners, links


def _record(item: Any, fields: tuple[str, ...]) -> Record:
    """A node or link as one flat dictionary. The entries of a list are named by `fields`."""
    if not isinstance(item, dict):
        values = item if isinstance(item, list) and len(fields) > 1 else [item]
        item = {"data" if isinstance(v, dict) else key: v for key, v in zip(fields, values)}
    for key in ("data", "attributes", "metadata"):
        if isinstance(item.get(key), dict):
            item = item.pop(key) | item
    return item


def _identity(value: Any) -> str | None:
    """An id as text. It may be given as a whole node, which d3 puts at the ends of its links."""
    if isinstance(value, dict):
        value = next((value[key] for key in ("id", "name", "index") if key in value), None)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = str(tuple(value) if isinstance(value, list) else value)
    return None if value is None else text.encode(errors="replace").decode()


def _node_index(
    nodes: list[Record], ends: list[Any], name: str
) -> tuple[list[Any], dict[Hashable, int]]:
    """The nodes' names, and the position of the node that each end of a link stands for.

    Links may refer to any key that identifies the nodes, or, as in old d3, to their positions.
    The one that explains the most ends is taken.
    """
    columns = [
        [_identity(node.get(key)) for node in nodes] for key in ("id", "key", "name", "label")
    ]
    named = [ids for ids in columns if None not in ids and len(set(ids)) == len(ids)]
    positions: list[Any] = list(map(str, range(len(nodes))))
    used = set(ends)
    ids = min([*named, positions], key=lambda ids: len(used.difference(ids)))
    if ids is positions and not named and len(used.difference(ids)) == len(used) > 0 < len(nodes):
        raise InputError(f'{name}: not every node has an "id" of its own. Give each one.')
    labels = named[0] if ids is positions and named else ids
    return list(labels), {key: k for k, key in enumerate(ids)}
