"""KONECT: "% sym unweighted", maybe "% edges nodes nodes", then "i j [weight [time]]", from 1."""

import re
from dataclasses import replace

import numpy as np

from graphsync.errors import notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.columns import weight_column
from graphsync.io.graphs.edge_list import read_edge_list, renumbered
from graphsync.io.graphs.layout import find_layout
from graphsync.io.graphs.raw_edges import (
    ANY_WEIGHT,
    Reading,
    Weight,
    check_promise,
    miscounted,
    numbered_nodes,
    place_at,
    two_modes,
)
from graphsync.tables.limits import limit
from graphsync.tables.table import Table

BANNER = re.compile(
    rb"\s*%[ \t]*(sym|asym|bip)[ \t]+([\w-]+).*\n+"
    rb"(%[ \t]*(\d{1,99})[ \t]+(\d{1,99})[ \t]+(\d{1,99})[ \t]*\n)?",
    re.IGNORECASE,
)


def read_konect(text: bytes, name: str, weight: Weight) -> RawEdges:
    layout, banner = find_layout(text, name), BANNER.match(text)
    table = Table(text, name, layout.start, separator=layout.separator)
    if banner is None or not len(table):
        return read_edge_list(table, layout, Reading(weight))
    kind, place = banner[1].lower(), place_at(name, text, max(banner.start(3), 0))
    n = max(int(banner[5]), int(banner[6])) if banner[3] else 0
    if banner[3]:
        check_promise(place, n, int(banner[4]))
        if len(table) < int(banner[4]):
            raise miscounted(place, int(banner[4]), len(table))
    table.require_width(2, "two nodes")
    most = limit("NODES")
    u, v = table.indices(0, 0, most), table.indices(1, 0, most)
    weights, values = None, banner[2].lower()
    if weight != ANY_WEIGHT:
        column = weight_column(table, None, (0, 1), weight)
        weights = None if column is None else table.finite(column)
    elif table.widest > 2 and values != b"unweighted":
        weights = table.finite(2, missing=1.0)
    if kind == b"bip":
        (left, i, _), (right, j, _) = renumbered(u, u), renumbered(v, v)
        edges = two_modes(name, left, right, i, j, weights)
    elif min(u.min(), v.min()) >= 1 and np.maximum(u, v).max() <= n:
        edges = RawEdges(numbered_nodes(place, n, len(u)), u - 1, v - 1, weights, kind == b"asym")
    else:
        edges = RawEdges(*renumbered(u, v), weights, kind == b"asym")
    if values == b"dynamic" and table.widest > 2:
        return _at_the_end(edges, table)
    return replace(edges, parallel=values == b"positive" or values.startswith(b"multi"))


def _at_the_end(edges: RawEdges, table: Table) -> RawEdges:
    """Rows add (+1) or remove (−1) an edge. The last one about a pair decides."""
    i, j = edges.i.astype(np.int64), edges.j.astype(np.int64)
    if not edges.directed:
        i, j = np.minimum(i, j), np.maximum(i, j)
    times = table.finite(3, "time") if table.narrowest > 3 else np.zeros(len(i))
    latest_first = np.argsort(times, kind="stable")[::-1]
    last = latest_first[np.unique((i * len(edges.nodes) + j)[latest_first], return_index=True)[1]]
    last = last[table.finite(2, missing=1.0)[last] > 0]
    notice(f"{table.name} adds and removes edges, and was read as it stands after the last change.")
    return replace(edges, i=i[last], j=j[last], weight=None)
