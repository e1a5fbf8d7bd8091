"""Pajek: "*Vertices n" with labels, then sections of edges, arcs, lists or a matrix, from 1."""

import re
from collections.abc import Hashable

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.raw_edges import (
    Weight,
    as_labels,
    cell_weights,
    check_promise,
    miscounted,
    numbered_nodes,
    place_at,
    wants_weights,
)
from graphsync.tables.limits import limit
from graphsync.tables.numerals import is_count
from graphsync.tables.table import Table, bad_index, bad_number

VERTICES = re.compile(rb"^[ \t]*\*vertices[ \t]*(\d|$)", re.IGNORECASE | re.MULTILINE)
SECTION = re.compile(rb"\n[ \t]*\*(\w*)(.*)")
# Words that may follow an edge's ends in place of a weight, and say how to draw it.
DRAWING = re.compile(r"[cpwsal]|[hak][12]|ap|l[prca]|lphi|fos|font", re.IGNORECASE)
MOST_SECTIONS = 10_000

Edges = tuple[np.ndarray, np.ndarray, np.ndarray | None]


def read_pajek(text: bytes, name: str, weight: Weight) -> RawEdges:
    first = VERTICES.search(text)
    if first is None:
        raise InputError(f'{name} has no line "*Vertices N". Add it, or name another format.')
    start = text.index(b"\n", first.start())
    place, sizes = (
        place_at(name, text, first.start()),
        text[first.start() : start].decode().split()[1:],
    )
    if sizes and not is_count(sizes[0]):
        raise InputError(f"{place}: expected the number of vertices. Correct the line.")
    left = int(sizes[1]) if sizes[1:] and is_count(sizes[1]) else 0
    sections = list(SECTION.finditer(text, start))
    if len(sections) > MOST_SECTIONS:
        raise InputError(f"{name} is past the limit of {MOST_SECTIONS:,} sections. Merge them.")
    ends = [section.start() + 1 for section in sections] + [len(text)]
    vertices = Table(text, name, start + 1, ends[0])
    # Infomap leaves the count out, and lists the vertices.
    n = (
        int(sizes[0])
        if sizes
        else int(vertices.indices(0, 1, limit("NODES"), "vertex").max(initial=-1)) + 1
    )
    check_promise(place, n, 0)
    if not sections and 0 < len(vertices) < n:
        raise miscounted(place, n, len(vertices), "vertices")
    weighted, kinds = wants_weights(weight, name), ["edges"]
    parts: list[Edges] = [(np.zeros(0, int), np.zeros(0, int), None)]
    for section, end in zip(sections, ends[1:]):
        kind, table = section[1].decode().lower(), Table(text, name, section.end() + 1, end)
        if kind in ("edges", "arcs", "links"):
            parts.append(_pairs(table, n, weighted))
        elif kind in ("edgeslist", "arcslist"):
            parts.append(_lists(table, n))
        elif kind == "matrix":
            parts.append(_matrix(table, n, left, place))
        elif kind in ("network", "partition", "vector", "permutation", "cluster", "hierarchy"):
            where = place_at(name, text, section.start() + 1)
            notice(f"{where}: only the first network was read, and the rest from here left out.")
            break
        else:
            raise InputError(
                f"{place_at(name, text, section.start() + 1)}: *{kind[:40]} is not a section of "
                "a Pajek network. Use *Edges, *Arcs, *Edgeslist, *Arcslist or *Matrix."
            )
        kinds.append(kind.removesuffix("list"))
    i, j = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    weights = None
    if weighted and any(w is not None for _, _, w in parts):
        weights = np.concatenate([np.ones(len(u)) if w is None else w for u, _, w in parts])
    nodes = _labels(vertices, numbered_nodes(place, n, len(i) + len(vertices)))
    sizes_of = [len(part[0]) for part in parts]
    used = {kind for kind, size in zip(kinds, sizes_of) if size}
    directed = True if "arcs" in used else False if used <= {"edges"} else None
    two_way = np.repeat([kind == "edges" for kind in kinds], sizes_of)
    return RawEdges(nodes, i, j, weights, directed, two_way=two_way)


def _labels(vertices: Table, numbers: list[Hashable]) -> list[Hashable]:
    index = vertices.indices(0, 1, len(numbers), "vertex")
    if vertices.widest < 2:
        return numbers
    names = list(map(str, numbers))
    for k, label in zip(index.tolist(), vertices.texts(1)):
        names[k] = label or names[k]
    if len(set(names)) == len(names):
        return as_labels(names)
    notice(f"{vertices.name}: some vertices share a label, so all go by their numbers.")
    return numbers


def _pairs(table: Table, n: int, weighted: bool) -> Edges:
    table.require_width(2, "two vertices")
    i, j = table.indices(0, 1, n, "vertex"), table.indices(1, 1, n, "vertex")
    if not weighted or table.widest < 3:
        return i, j, None
    weights = table.numbers(2).copy()
    if len(unread := np.flatnonzero(~np.isfinite(weights))):
        fields = table.texts(2)
        for row in unread.tolist():
            if fields[row] and not DRAWING.fullmatch(fields[row]):
                raise table.error(row, bad_number(fields[row]))
        weights[unread] = 1
    return i, j, None if len(unread) == len(table) else weights


def _lists(table: Table, n: int) -> Edges:
    values, starts = np.abs(table.all_numbers()), table.starts()  # a minus sign only hides a line
    row = np.repeat(np.arange(len(table)), table.widths)
    if not (sound := (values >= 1) & (values <= n) & (np.floor(values) == values)).all():
        k = int(np.argmin(sound))
        raise table.error(row[k], bad_index(table.row(row[k])[k - starts[row[k]]], 1, n, "vertex"))
    ends = values.astype(np.int64) - 1
    return np.repeat(ends[starts], table.widths - 1), np.delete(ends, starts), None


def _matrix(table: Table, n: int, left: int, place: str) -> Edges:
    """The matrix of a two-mode network has a row for each of the first `left` vertices."""
    values, rows, columns = table.all_numbers(), left or n, n - left
    if len(values) != rows * columns or columns < 0:
        raise miscounted(place, rows * columns, len(values), "matrix entries")
    if not np.isfinite(values).all():
        k = int(np.argmin(np.isfinite(values)))
        row = int(np.searchsorted(table.starts(), k, side="right")) - 1
        raise table.error(row, bad_number(table.row(row)[k - table.starts()[row]]))
    i, j = np.nonzero(values.reshape(rows, columns))
    return i, j + left, cell_weights(values[values != 0])
