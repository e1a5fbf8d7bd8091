"""A node and its neighbours on each line: adjacency lists, and Cytoscape's SIF.

The first field of a line is its *owner*. In SIF the second field is the *tie*, a word for the kind
of edge between the owner and its neighbours.
"""

import re

import numpy as np

from graphsync.errors import notice
from graphsync.graphs.node_ids import parse_ids, sort_integer_nodes
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.reading import wants_weights
from graphsync.tables.dialect import below_titles, find_separator, top_lines
from graphsync.tables.fields import split_fields
from graphsync.tables.guessing.weight_column import Weight
from graphsync.tables.numerals import is_numeral
from graphsync.tables.table import Table

# The kinds of tie that Cytoscape's manual suggests.
SIF_TIES = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp"}
# An owner that a colon or a tab sets off from a list of neighbours.
OWNER = re.compile(rb"^([^\t,:\n]+)(?::[ \t]*|\t|$)(?=[^\t:\n]*$)", re.MULTILINE)
READ_AS_LISTS = (
    "was read as an adjacency list: a node and its neighbours on each line. If its lines are "
    "edges, pass --format edgelist."
)


def could_be_lists(text: bytes) -> bool:
    """A quick test of the first rows, which nearly all edge lists fail."""
    separator = find_separator(text)
    lines = (line.decode(errors="replace") for line in top_lines(text))
    top = [row for line in lines if (row := split_fields(line, separator))]
    ties = {row[1] for row in top if len(row) > 1}
    widths = set(map(len, top))
    if len(top) < 2 or not ties:
        return False
    has_word_ties = 2 not in widths and not any(map(is_numeral, ties))
    if has_word_ties and (ties <= SIF_TIES or len(widths) > 1):
        return True
    # An adjacency list has lines of many lengths, or long lines, and a new owner on each.
    is_ragged = top[0][0].endswith(":") or 1 in widths or len(widths) > 2
    is_wide = max(widths) > 3 and all(field.isalnum() for field in top[-1])
    return len({row[0] for row in top}) == len(top) and (is_ragged or is_wide)


def list_format(table: Table) -> str | None:
    """The format, "adjlist" or "sif", if the fields after the first two are nodes as well.

    In an adjacency list, no node owns two lines or stands twice among a line's neighbours. In SIF,
    the second field is never a node, and no line has exactly two fields.
    """
    is_ragged = table.narrowest != table.widest
    if (2 in table.widths or not is_ragged) and _repeats_an_owner(table):
        return "sif" if table.narrowest > 2 and set(table.head().texts(1)) <= SIF_TIES else None
    rows = table.rows()
    owners = {row[0].rstrip(":") for row in rows}
    ties = {row[1] for row in rows if len(row) > 1}
    further = {field for row in rows for field in row[2:]}
    if further and 2 not in table.widths and not ties & (owners | further):
        is_linked = 10 * len(further & owners) >= len(further | owners)
        # Triples under a title are ragged too, but only at the top.
        is_mixed = np.ptp(table.widths[below_titles(len(table))]) > 0
        if ties <= SIF_TIES or (is_mixed and is_linked and not any(map(is_numeral, ties))):
            return "sif"
    if len(owners) < len(rows) or any(len(set(row[1:])) < len(row) - 1 for row in rows):
        return None
    # If every neighbour owns a line too, these are lists, unless they could be weighted edges.
    is_closed = ties | further <= owners and (table.narrowest == 1 or table.widest > 3)
    is_loopless = not any(row[0] in row[1:] for row in rows)
    if (is_closed and (is_ragged or is_loopless)) or all(row[0].endswith(":") for row in rows):
        notice(f"{table.name} {READ_AS_LISTS}")
        return "adjlist"
    return None


def comma_lists(text: bytes, name: str, asked: bool) -> Table | None:
    """The rows of a text with lines "a: b, c, d", or with a tab for the colon; else None.

    Unless the user `asked` for an adjacency list, most neighbours must own a line themselves.
    """
    top = top_lines(text)
    if not any(b"," in line for line in top) or not all(map(OWNER.match, top)):
        return None
    table = Table(OWNER.sub(rb"\1,", text), name, separator=",")
    if not asked:
        owners = set(table.texts(0))
        known = sum(field in owners for field in table.fields()) - len(table)
        neighbours = table.widths.sum() - len(table)
        if len(owners) < len(table) or table.widest < 4 or 2 * known < neighbours:
            return None
        notice(f"{name} {READ_AS_LISTS}")
    return table


def _repeats_an_owner(table: Table) -> bool:
    """Whether it is quick to see that two lines start with the same node."""
    above = table.head().texts(0)
    if len(set(above)) < len(above):
        return True
    return table.is_plain(0) and len(np.unique(table.numbers(0))) < len(table)


def read_lists(table: Table, format: str, weight: Weight) -> RawEdges:
    wants_weights(weight, table.name)
    first = 2 if format == "sif" else 1  # the field of the first neighbour
    if format == "sif" and 2 in table.widths:
        raise table.error(int(np.argmax(table.widths == 2)), "a tie has no target. Add one.")
    rows = table.rows()
    if all(row[0].endswith(":") for row in rows):
        rows = [[row[0][:-1], *row[1:]] for row in rows]
    index: dict[str, int] = {}
    ends = []
    for k, row in enumerate(rows):
        if not row[0] or any(field.startswith("{") for field in row[first:]):
            raise table.error(k, "expected a node and its neighbours. Correct the line.")
        owner = index.setdefault(row[0], len(index))
        ends += [(owner, index.setdefault(field, len(index))) for field in row[first:] if field]
    i, j = np.array(ends, np.int64).reshape(-1, 2).T
    return sort_integer_nodes(RawEdges(parse_ids(index), i, j, None))
