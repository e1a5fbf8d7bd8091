"""A node and its neighbours on each line: adjacency lists, and Cytoscape's SIF."""

import re

import numpy as np

from graphsync.errors import notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.raw_edges import Weight, as_labels, wants_weights
from graphsync.tables.dialect import top_lines
from graphsync.tables.end_columns import AKIN
from graphsync.tables.numerals import is_numeral
from graphsync.tables.table import Table

# The field at which the neighbours start. SIF has the kind of tie before them.
FIRST_NEIGHBOUR = {"adjlist": 1, "sif": 2}
# The kinds of tie that Cytoscape's manual suggests.
SIF_TIES = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp"}
OWNER = re.compile(rb"^([^\t,:\n]+)(?::[ \t]*|\t|$)(?=[^\t:\n]*$)", re.MULTILINE)


def could_be_lists(top: list[list[str]]) -> bool:
    """A quick test of the first rows, which nearly all edge lists fail."""
    ties, widths = {row[1] for row in top if row[1:]}, set(map(len, top))
    if len(top) < 2 or not ties:
        return False
    if (
        2 not in widths
        and not any(map(is_numeral, ties))
        and (ties <= SIF_TIES or len(widths) > 1 or 4 * len(ties) < len(top))
    ):
        return True
    marked = top[0][0].endswith(":") or 1 in widths or len(widths) > 2
    distinct = len({row[0] for row in top}) == len(top)
    return distinct and (marked or (max(widths) > 3 and all(x.isalnum() for x in top[-1])))


def list_format(table: Table) -> str | None:
    """The format, adjlist or sif, if the fields after the first two are nodes as well."""
    if (2 in table.widths or table.narrowest == table.widest) and _repeats_an_owner(table):
        return "sif" if table.narrowest > 2 and set(table.head().texts(1)) <= SIF_TIES else None
    rows = table.rows()
    owners = {row[0].rstrip(":") for row in rows}
    ties = {row[1] for row in rows if row[1:]}
    further = {field for row in rows for field in row[2:]}
    ragged = table.narrowest != table.widest
    if further and 2 not in table.widths and not ties & (owners | further):
        linked = len(further & owners) >= AKIN / 3 * len(further | owners)
        if ties <= SIF_TIES or (ragged and linked and not any(map(is_numeral, ties))):
            return "sif"
    if len(owners) < len(rows) or any(len(set(row[1:])) < len(row) - 1 for row in rows):
        return None
    # Lists that give every node a line leave no doubt, unless they pass for weighted edges.
    closed = ties | further <= owners and (table.narrowest == 1 or table.widest > 3)
    loopless = not any(row[0] in row[1:] for row in rows)
    if (closed and (ragged or loopless)) or all(row[0].endswith(":") for row in rows):
        _report_lists(table.name)
        return "adjlist"
    return None


def comma_lists(text: bytes, name: str, asked: bool) -> Table | None:
    """The rows of "a: b, c, d", or of the same with a tab for the colon, if the text is such."""
    top = top_lines(text)
    if not any(b"," in line for line in top) or not all(map(OWNER.match, top)):
        return None
    table = Table(OWNER.sub(rb"\1,", text), name, separator=",")
    if not asked:
        owners, fields = set(table.texts(0)), table.fields()
        known = sum(field in owners for field in fields) - len(table)
        if len(owners) < len(table) or table.widest < 4 or 2 * known < len(fields) - len(table):
            return None
        _report_lists(name)
    return table


def _repeats_an_owner(table: Table) -> bool:
    """Is it quick to see that two lines start with the same node?"""
    above = table.head().texts(0)
    if len(set(above)) < len(above):
        return True
    return table.is_plain(0) and len(np.unique(table.numbers(0))) < len(table)


def _report_lists(name: str) -> None:
    notice(
        f"{name} was read as an adjacency list: a node and its neighbours on each line. "
        "If its lines are edges, pass --format edgelist."
    )


def read_lists(table: Table, format: str, weight: Weight) -> RawEdges:
    wants_weights(weight, table.name)
    first, rows = FIRST_NEIGHBOUR[format], table.rows()
    if format == "sif" and 2 in table.widths:
        raise table.error(int(np.argmax(table.widths == 2)), "a tie has no target. Add one.")
    if all(row[0].endswith(":") for row in rows):
        rows = [[row[0][:-1], *row[1:]] for row in rows]
    index: dict[str, int] = {}
    ends = []
    for k, row in enumerate(rows):
        if not row[0] or any(field.startswith("{") for field in row[first:]):
            raise table.error(k, "expected a node and its neighbours. Correct the line.")
        owner = index.setdefault(row[0], len(index))
        ends += [(owner, index.setdefault(field, len(index))) for field in row[first:] if field]
    nodes, (i, j) = as_labels(index), np.array(ends, np.int64).reshape(-1, 2).T
    if nodes and isinstance(nodes[0], int):  # numbers are sorted, as in an edge list
        order = sorted(range(len(nodes)), key=lambda k: int(str(nodes[k])))
        place = np.argsort(order)
        nodes, i, j = [nodes[k] for k in order], place[i], place[j]
    return RawEdges(nodes, i, j, None)
