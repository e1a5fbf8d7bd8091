"""KONECT: a line "% sym unweighted", perhaps "% edges nodes nodes", then "i j [weight [time]]".

The first word says whether the network is undirected (sym), directed (asym) or two-mode (bip). The
second says what the third column means, and whether a pair may have several edges.
"""

import re
from dataclasses import replace

import numpy as np

from graphsync.errors import notice
from graphsync.graphs.node_ids import number_integers, two_modes
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.plain.edge_list import read_edge_list
from graphsync.io.graphs.reading import Reading, check_size, miscounted, numbered_nodes
from graphsync.tables.decoding import place_at
from graphsync.tables.guessing.layout import find_layout
from graphsync.tables.guessing.weight_column import ANY_WEIGHT, Weight, find_weights
from graphsync.tables.limits import limit
from graphsync.tables.table import Table

BANNER = re.compile(
    rb"\s*%[ \t]*(sym|asym|bip)[ \t]+([\w-]+).*\n+"
    rb"(%[ \t]*(\d{1,99})[ \t]+(\d{1,99})[ \t]+(\d{1,99})[ \t]*\n)?",
    re.IGNORECASE,
)


def read_konect(text: bytes, name: str, weight: Weight) -> RawEdges:
    layout = find_layout(text, name)
    banner = BANNER.match(text)
    table = Table(text, name, layout.start, separator=layout.separator)
    if banner is None or not len(table):
        return read_edge_list(table, layout, Reading(weight))
    kind = banner[1].lower()
    meaning = banner[2].lower()
    place = place_at(name, text, max(banner.start(3), 0))
    n = max(int(banner[5]), int(banner[6])) if banner[3] else 0
    if banner[3]:
        check_size(place, n, int(banner[4]))
        if len(table) < int(banner[4]):
            raise miscounted(place, int(banner[4]), len(table))
    table.require_width(2, "two nodes")
    most = limit("NODES")
    u = table.indices(0, 0, most)
    v = table.indices(1, 0, most)
    weights = None
    if weight != ANY_WEIGHT:
        column = find_weights(table, None, (0, 1), weight)
        weights = None if column is None else table.finite(column)
    elif table.widest > 2 and meaning != b"unweighted":
        weights = table.finite(2, missing=1.0)
    if kind == b"bip":
        left, (i,) = number_integers(u)
        right, (j,) = number_integers(v)
        edges = two_modes(name, left, right, i, j, weights)
    elif min(u.min(), v.min()) >= 1 and np.maximum(u, v).max() <= n:
        edges = RawEdges(numbered_nodes(place, n, len(u)), u - 1, v - 1, weights, kind == b"asym")
    else:
        nodes, (i, j) = number_integers(u, v)
        edges = RawEdges(nodes, i, j, weights, kind == b"asym")
    if meaning == b"dynamic" and table.widest > 2:
        return _after_last_change(edges, table)
    return replace(edges, parallel=meaning == b"positive" or meaning.startswith(b"multi"))


def _after_last_change(edges: RawEdges, table: Table) -> RawEdges:
    """The edges that remain, where each row adds (+1) or removes (−1) an edge at some time."""
    i = edges.i.astype(np.int64)
    j = edges.j.astype(np.int64)
    if not edges.directed:
        i, j = np.minimum(i, j), np.maximum(i, j)
    times = table.finite(3, "time") if table.narrowest > 3 else np.zeros(len(i))
    latest_first = np.argsort(times, kind="stable")[::-1]
    last = latest_first[np.unique((i * len(edges.nodes) + j)[latest_first], return_index=True)[1]]
    last = last[table.finite(2, missing=1.0)[last] > 0]
    notice(f"{table.name} adds and removes edges, and was read as it stands after the last change.")
    return replace(edges, i=i[last], j=j[last], weight=None)
