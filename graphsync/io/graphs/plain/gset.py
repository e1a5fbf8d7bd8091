"""Gset, rudy and Biq Mac: a line "nodes edges", then "i j weight" for each edge, from 1."""

from dataclasses import replace

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.plain.edge_list import read_edge_list
from graphsync.io.graphs.reading import (
    Reading,
    check_size,
    miscounted,
    numbered_nodes,
    wants_weights,
)
from graphsync.tables.guessing.layout import TableLayout
from graphsync.tables.numerals import is_count, is_numeral
from graphsync.tables.table import Table

AS_EDGE = "If that line is an edge, pass --format edgelist."
# In a smaller file, a first edge looks like counts too often to suspect that it is cut off.
ENOUGH_ROWS = 10


def counts_of(row: list[str]) -> tuple[int, int] | None:
    """The numbers of nodes and edges, if the row could be "n m", or a sparse matrix's "n n m"."""
    if all(map(is_count, row)) and (len(row) == 2 or (len(row) == 3 and row[0] == row[1])):
        return int(row[0]), int(row[-1])
    return None


def has_count_line(table: Table) -> bool:
    """Whether the first row is two counts, above rows that are mostly wider."""
    counts = counts_of(table.row(0))
    wider = np.count_nonzero(table.widths[1:] > 2)
    return bool(counts and counts[0] and table.widths[0] == 2 and 2 * wider > len(table) - 2 >= 0)


def is_gset(table: Table, layout: TableLayout) -> bool:
    """Whether the first row counts the nodes and edges.

    That is clear if it has two fields and the rows below have three. Otherwise it could be an edge,
    and counts only if both numbers fit the rest of the file; then it gets a notice. If it promises
    far more edges than follow, the file may be cut off, and gets a notice or is refused.
    """
    if layout.header is not None:  # A title above the counts may have passed for a header.
        return table.widths[0] == 2 < table.widest and table.row(0)[-1] == str(len(table) - 1)
    n, m = counts_of(table.row(0)) or (0, 0)
    body = table.after(1)
    if has_count_line(table):
        return m == len(body) or all(map(is_numeral, body.row(0)[:3]))
    # A file that lists each edge both ways has twice as many rows as it counts.
    has_too_many_rows = m < len(body) and len(body) != 2 * m
    if not n or has_too_many_rows or (m != len(body) and table.widths[0] == 3):
        return False
    ids = np.concatenate([body.numbers(0), body.numbers(1)])
    largest = ids.max(initial=0)
    lowest_allowed = 1 if largest == n else 0  # The nodes are 1…n or 0…n−1.
    ids_fit = largest <= n and ids.min(initial=1) >= lowest_allowed
    place = table.place(0)
    if m > len(body):
        # An edge's second end is a node, so a number well above all nodes is a count.
        if ids_fit and m > 1.5 * n and len(body) >= ENOUGH_ROWS:
            raise InputError(f"{miscounted(place, m, len(body))} {AS_EDGE}")
        if (
            m > 1.05 * largest
            and n >= ENOUGH_ROWS
            and (ids_fit or m > n >= _distinct(body) >= ENOUGH_ROWS)
        ):
            notice(
                f"{place} was read as an edge. If it counts nodes and edges, the file is cut "
                f"off: it promises {m} edges and has {len(body)}."
            )
        return False
    if (m < len(body) and not _lists_both_ways(body)) or not (ids_fit or _distinct(body) == n):
        return False
    notice(f"{place}: {n} and {m} were read as the numbers of nodes and edges. {AS_EDGE}")
    return True


def read_gset(table: Table, layout: TableLayout, reading: Reading) -> RawEdges:
    counts = counts_of(table.row(0))
    if counts is None:
        raise table.error(0, 'a Gset file starts with "nodes edges". Add that, or name the format.')
    n, m = counts
    body = table.after(1)
    place = table.place(0)
    check_size(place, n, m)
    if m != len(body) and not (2 * m == len(body) and _lists_both_ways(body)):
        raise miscounted(place, m, len(body))
    weighted = body.widest > 2
    body.require_width(2 + weighted, "two nodes and a weight" if weighted else "two nodes")
    if body.widest > max(3, body.narrowest):
        row = int(np.argmax(body.widths > 3))
        raise body.error(row, "more than two nodes and a weight. List one edge a line.")
    u = body.numbers(0)
    v = body.numbers(1)
    first = 0 if m and min(u.min(), v.min()) == 0 and max(u.max(), v.max()) < n else 1
    try:
        i = body.indices(0, first, n)
        j = body.indices(1, first, n)
    except InputError:
        # An edge list under a count line may name its nodes freely, but must then name all n.
        are_numbers = np.isfinite(u).all() and np.isfinite(v).all()
        is_free = np.count_nonzero(np.maximum(u, v) > n) > 1 if are_numbers else np.isnan(u).all()
        if not is_free or _distinct(body) != n:
            raise
        return read_edge_list(body, layout, reading)
    if body.widest > 3:
        weights = read_edge_list(body, layout, replace(reading, ends=(1, 2), two_mode=False)).weight
    else:
        weights = body.finite(2) if wants_weights(reading.weight, table.name) and weighted else None
    return RawEdges(numbered_nodes(place, n, len(body), first), i, j, weights)


def _distinct(body: Table) -> int:
    """The number of nodes that the first two columns name."""
    if body.is_plain(0) and body.is_plain(1):
        return len(np.unique(np.concatenate([body.numbers(0), body.numbers(1)])))
    return len({*body.texts(0), *body.texts(1)})


def _lists_both_ways(body: Table) -> bool:
    pairs = np.stack([body.numbers(0), body.numbers(1)])
    return np.array_equal(pairs[:, np.lexsort(pairs)], pairs[::-1, np.lexsort(pairs[::-1])])
