"""The CSV that Neo4j's APOC library exports, with nodes and relationships in one table.

The header has "_id" and the nodes' properties, then "_start", "_end", "_type" and the properties of
the relationships. Each row fills in only one of the two halves. The files for Neo4j's importer,
with ":START_ID" and ":END_ID", are ordinary edge lists and need no reader of their own.
"""

import re

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.node_ids import parse_ids, sort_integer_nodes
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.reading import attribute_weights
from graphsync.tables.dialect import find_separator
from graphsync.tables.guessing.weight_column import Weight
from graphsync.tables.table import Table

# A first line that has these four titles, in any order.
HEADER = re.compile(
    rb"\s*+(?=.*\b_id\b)(?=.*\b_labels\b)(?=.*\b_start\b)(?=.*\b_end\b)", re.IGNORECASE
)


def read_neo4j(text: bytes, name: str, weight: Weight) -> RawEdges:
    table = Table(text, name, separator=find_separator(text.lstrip().partition(b"\n")[0]))
    header = [title.lower() if title[:1] == "_" else title for title in table.row(0)]
    if not {"_id", "_start", "_end"} <= set(header):
        raise InputError(f"{name} lacks a column _id, _start or _end. Name another format.")
    body = table.after(1)
    ids, sources, targets = (body.texts(header.index(title)) for title in ("_id", "_start", "_end"))
    rows = [k for k, pair in enumerate(zip(sources, targets)) if any(pair)]
    for k in rows:
        if ids[k] or not (sources[k] and targets[k]):
            raise body.error(
                k, "a relationship needs a _start and an _end, and no _id. Correct it."
            )
    # A node that no relationship touches is kept, and so is one that has no row of its own.
    ends = [end for k in rows for end in (sources[k], targets[k])]
    index = {node: k for k, node in enumerate(dict.fromkeys([*filter(None, ids), *ends]))}
    attributes = {}
    for column in [k for k, title in enumerate(header) if not title.startswith("_")]:
        fields = body.texts(column)
        attributes[header[column]] = {edge: fields[k] for edge, k in enumerate(rows) if fields[k]}
    weights = attribute_weights(attributes, range(1, len(rows) + 1), weight, name, "relationship")
    i, j = np.array([index[end] for end in ends], np.int64).reshape(-1, 2).T
    return sort_integer_nodes(RawEdges(parse_ids(index), i, j, weights))
