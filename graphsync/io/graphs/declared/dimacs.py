"""DIMACS: comments "c", the line "p edge nodes edges", then "e i j [weight]", from 1."""

import re

from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.reading import check_size, miscounted, numbered_nodes, wants_weights
from graphsync.tables.decoding import place_at
from graphsync.tables.guessing.weight_column import Weight
from graphsync.tables.table import Table

PROBLEM = re.compile(
    rb"^[ \t]*p[ \t]+([a-z]+)[ \t]+(\d{1,99})[ \t]+(\d{1,99})[ \t]*$", re.IGNORECASE | re.MULTILINE
)
# Shortest-path and flow files tag their arcs with "a".
EDGE_TAG = re.compile(rb"\n[ \t]*[eaEA][ \t]")
NODE_LINE = re.compile(rb"\n[ \t]*[nvNV][ \t]")
NOT_COMMENT = re.compile(rb"^[ \t]*[^\scC#%]", re.MULTILINE)


def read_dimacs(text: bytes, name: str, weight: Weight) -> RawEdges:
    problem = PROBLEM.search(text)
    if problem is None:
        raise InputError(
            f'{name} has no line "p edge NODES EDGES". Add it, or name another format.'
        )
    place = place_at(name, text, problem.start())
    n = int(problem[2])
    m = int(problem[3])
    if problem[1].lower() in (b"cnf", b"wcnf", b"min"):
        raise InputError(
            f'{place}: a "p {problem[1].decode()}" file is not a graph. Convert it to "p edge".'
        )
    check_size(place, n, m)
    if above := NOT_COMMENT.search(text, 0, problem.start()):
        notice(f'{place_at(name, text, above.start())}: text above the "p" line was passed over.')
    head = text[: problem.end()]
    body = text[problem.end() :]
    directed = b"\na " in body[: 1 << 16]
    # Remove the tags, first in their usual spelling: `replace` is far faster than a pattern.
    body = body.replace(b"\ne ", b"\n").replace(b"\na ", b"\n")
    if any(tag in body for tag in (b"e", b"E", b"a", b"A")):
        body = EDGE_TAG.sub(b"\n", body)
    if (b"n" in body or b"v" in body) and NODE_LINE.search(body):
        notice(f"{name}: the lines about single nodes play no part, and were left out.")
    table = Table(head + body, name, len(head) + 1, comments="cCnNvV#%")
    # Published files list each edge once or twice, and count either the edges or their ends.
    if len(table) < m != 2 * len(table):
        raise miscounted(place, m, len(table))
    if len(table) not in (m, 2 * m):
        notice(f"{place}: the header promises {m} edges, and the file has {len(table)}.")
    table.require_width(2, "two nodes")
    i = table.indices(0, 1, n)
    j = table.indices(1, 1, n)
    weights = None
    if wants_weights(weight, name) and table.widest > 2:
        table.require_width(3, "two nodes and a weight")
        weights = table.finite(2)
    return RawEdges(numbered_nodes(place, n, len(table)), i, j, weights, directed)
