"""Gset, rudy and Biq Mac: "nodes edges", then "i j weight" for each edge, from 1."""

from dataclasses import replace

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.edge_list import read_edge_list
from graphsync.io.graphs.layout import Layout
from graphsync.io.graphs.raw_edges import (
    Reading,
    check_promise,
    miscounted,
    numbered_nodes,
    wants_weights,
)
from graphsync.tables.numerals import is_count, is_numeral
from graphsync.tables.table import Table

AS_EDGE = "If that line is an edge, pass --format edgelist."


def counts_of(row: list[str]) -> tuple[int, int] | None:
    """Nodes and edges, if the row could be "n m", or "n n m" as above a sparse matrix."""
    if all(map(is_count, row)) and (len(row) == 2 or (len(row) == 3 and row[0] == row[1])):
        return int(row[0]), int(row[-1])
    return None


def has_count_line(table: Table) -> bool:
    """Is the first row two counts, above rows that are wider?"""
    counts, wider = counts_of(table.row(0)), np.count_nonzero(table.widths[1:] > 2)
    return bool(counts and counts[0] and table.widths[0] == 2 and 2 * wider > len(table) - 2 >= 0)


def is_gset(table: Table) -> bool:
    """Does the first row count nodes and edges? It gets a notice if it could be an edge too."""
    counts = counts_of(table.row(0))
    if counts is None or counts[0] == 0:
        return False
    (n, m), body = counts, table.after(1)
    if has_count_line(table):
        return m == len(body) or all(map(is_numeral, body.row(0)[:3]))
    if m < len(body) and 2 * m != len(body):
        return False
    if table.widths[0] == 3 and m != len(body):
        return False
    ids = np.concatenate([body.numbers(0), body.numbers(1)])
    largest = ids.max(initial=0)
    within = largest <= n and ids.min(initial=1) >= (largest == n)
    place = table.place(0)
    if m > len(body):
        if within and m > 1.5 * n and len(body) >= 10:
            raise InputError(f"{miscounted(place, m, len(body))} {AS_EDGE}")
        if m > 1.05 * largest and n >= 10 and (within or (m > n >= _distinct(body) >= 10)):
            notice(
                f"{place} was read as an edge. If it counts nodes and edges, the file is cut "
                f"off: it promises {m} edges and has {len(body)}."
            )
        return False
    if m < len(body) and not _both_ways(body):
        return False
    if not within and _distinct(body) != n:
        return False
    notice(f"{place}: {n} and {m} were read as the numbers of nodes and edges. {AS_EDGE}")
    return True


def read_gset(table: Table, layout: Layout, reading: Reading) -> RawEdges:
    counts = counts_of(table.row(0))
    if counts is None:
        raise table.error(
            0,
            "a Gset file starts with the numbers of nodes and edges. Add them, or name "
            "another format.",
        )
    (n, m), body, place = counts, table.after(1), table.place(0)
    check_promise(place, n, m)
    if m != len(body) and not (2 * m == len(body) and _both_ways(body)):
        raise miscounted(place, m, len(body))
    weighted = body.widest > 2
    body.require_width(2 + weighted, "two nodes and a weight" if weighted else "two nodes")
    if body.widest > max(3, body.narrowest):
        row = int(np.argmax(body.widths > 3))
        raise body.error(row, "more than two nodes and a weight. List one edge a line.")
    u, v = body.numbers(0), body.numbers(1)
    first = int(not (m and min(u.min(), v.min()) == 0 and max(u.max(), v.max()) < n))
    try:
        i, j = body.indices(0, first, n), body.indices(1, first, n)
    except InputError:
        # Edge lists with a count line name their nodes freely, but then name them all.
        numbered = np.isfinite(u).all() and np.isfinite(v).all()
        unbounded = np.count_nonzero(np.maximum(u, v) > n) > 1
        if not (unbounded if numbered else np.isnan(u).all()) or _distinct(body) != n:
            raise
        return read_edge_list(body, layout, reading)
    if body.widest > 3:
        weights = read_edge_list(body, layout, replace(reading, ends=(1, 2))).weight
    else:
        weights = body.finite(2) if wants_weights(reading.weight, table.name) and weighted else None
    return RawEdges(numbered_nodes(place, n, len(body), first), i, j, weights)


def _distinct(body: Table) -> int:
    if body.is_plain(0) and body.is_plain(1):
        return len(np.unique(np.concatenate([body.numbers(0), body.numbers(1)])))
    return len({*body.texts(0), *body.texts(1)})


def _both_ways(body: Table) -> bool:
    pairs = np.stack([body.numbers(0), body.numbers(1)])
    return np.array_equal(pairs[:, np.lexsort(pairs)], pairs[::-1, np.lexsort(pairs[::-1])])
