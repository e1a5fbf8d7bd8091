"""Pajek: "*Vertices n" with labels, then sections of edges, arcs, lists or a matrix.

Pajek numbers the vertices from 1. Infomap uses the same format, but may leave out the count, and
may number the vertices from 0.
"""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import parse_ids
from graphsync.graphs.repeated_edges import RawEdges, cell_weights
from graphsync.io.graphs.reading import check_size, miscounted, numbered_nodes, wants_weights
from graphsync.tables.decoding import place_at
from graphsync.tables.fields import bad_index, bad_number
from graphsync.tables.guessing.weight_column import Weight
from graphsync.tables.limits import limit
from graphsync.tables.numerals import is_count
from graphsync.tables.table import Table

VERTICES = re.compile(rb"^[ \t]*\*vertices[ \t]*(\d|$)", re.IGNORECASE | re.MULTILINE)
SECTION = re.compile(rb"\n[ \t]*\*(\w*)(.*)")
# In a network with several relations, a line may start with the relation's number, as in "3: 1 2".
RELATION = re.compile(rb"^[ \t]*\d+:", re.MULTILINE)
# Words that may follow an edge's ends in place of a weight, and say how or when to draw it.
DRAWING = re.compile(r"[cpwsal]|[hak][12]|ap|l[prca]|lphi|fos|font|\[[\d,*-]+\]", re.IGNORECASE)
PAIR_SECTIONS = ("edges", "arcs", "links", "bipartite")
LIST_SECTIONS = ("edgeslist", "arcslist")
# In a Pajek project file, these sections follow the first network.
PROJECT_SECTIONS = ("network", "partition", "vector", "permutation", "cluster", "hierarchy")
# Each section costs a table of its own, so a file of nothing but headings would be slow to read.
MOST_SECTIONS = 10_000


class Vertices(NamedTuple):
    """The vertices have the numbers `first` to `first + size − 1`."""

    first: int
    size: int


class Section(NamedTuple):
    kind: str
    table: Table


class Links(NamedTuple):
    i: np.ndarray
    j: np.ndarray
    weight: np.ndarray | None


def read_pajek(text: bytes, name: str, weight: Weight) -> RawEdges:
    heading = VERTICES.search(text)
    if heading is None:
        raise InputError(f'{name} has no line "*Vertices N". Add it, or name another format.')
    start = text.index(b"\n", heading.start())
    place = place_at(name, text, heading.start())
    sizes = text[heading.start() : start].decode().split()[1:]
    if sizes and not is_count(sizes[0]):
        raise InputError(f"{place}: expected the number of vertices. Correct the line.")
    listed, sections = _sections(text, name, start)
    vertices = _numbering(listed, sections, int(sizes[0]) if sizes else None)
    check_size(place, vertices.size, 0)
    if not sections and 0 < len(listed) < vertices.size:
        raise miscounted(place, vertices.size, len(listed), "vertices")
    first_mode = int(sizes[1]) if len(sizes) > 1 and is_count(sizes[1]) else 0
    weighted = wants_weights(weight, name)
    parts = []
    for kind, table in sections:
        if kind in PAIR_SECTIONS:
            parts.append(_pairs(table, vertices, weighted))
        elif kind in LIST_SECTIONS:
            parts.append(_lists(table, vertices))
        else:
            parts.append(_matrix(table, vertices.size, first_mode, place))
    links = sum(len(part.i) for part in parts)
    numbers = numbered_nodes(place, vertices.size, links + len(listed), vertices.first)
    kinds = [section.kind.removesuffix("list") for section in sections]
    return _joined(_labels(listed, vertices, numbers), parts, kinds, weighted)


def _sections(text: bytes, name: str, start: int) -> tuple[Table, list[Section]]:
    """The rows that list the vertices, and the first network's sections of links."""
    headings = list(SECTION.finditer(text, start))
    if len(headings) > MOST_SECTIONS:
        raise InputError(f"{name} is past the limit of {MOST_SECTIONS:,} sections. Merge them.")
    ends = [heading.start() + 1 for heading in headings] + [len(text)]
    if headings and b":" in text[ends[0] :]:
        # Blanks of the same length keep every offset into the text valid.
        links = RELATION.sub(lambda found: b" " * len(found[0]), text[ends[0] :])
        text = text[: ends[0]] + links
    sections = []
    for heading, end in zip(headings, ends[1:]):
        kind = heading[1].decode().lower()
        if kind in (*PAIR_SECTIONS, *LIST_SECTIONS, "matrix"):
            sections.append(Section(kind, Table(text, name, heading.end() + 1, end)))
            continue
        place = place_at(name, text, heading.start() + 1)
        if kind not in PROJECT_SECTIONS:
            raise InputError(
                f"{place}: *{kind[:40]} is not a section of a Pajek network. Use *Edges, *Arcs, "
                "*Edgeslist, *Arcslist or *Matrix."
            )
        notice(f"{place}: only the first network was read, and the rest from here left out.")
        break
    return Table(text, name, start + 1, ends[0]), sections


def _numbering(listed: Table, sections: list[Section], count: int | None) -> Vertices:
    """Vertices count from 0 if one is listed as 0, or if none is listed and a link has a 0."""
    if len(listed):
        starts_at_zero = (listed.numbers(0) == 0).any()
    else:
        links = [table for kind, table in sections if kind != "matrix"]
        starts_at_zero = any((table.numbers(k) == 0).any() for table in links for k in (0, 1))
    first = 0 if starts_at_zero else 1
    if count is None:
        count = int(listed.indices(0, first, limit("NODES"), "vertex").max(initial=-1)) + 1
    return Vertices(first, count)


def _joined(
    nodes: list[Hashable], parts: list[Links], kinds: list[str], weighted: bool
) -> RawEdges:
    """The links of all sections. *Edges are undirected, *Arcs directed, and others do not say."""
    none = np.zeros(0, int)
    i = np.concatenate([none, *(part.i for part in parts)])
    j = np.concatenate([none, *(part.j for part in parts)])
    weights = None
    if weighted and any(part.weight is not None for part in parts):
        weights = np.concatenate([np.ones(len(u)) if w is None else w for u, _, w in parts])
    sizes = np.array([len(part.i) for part in parts], int)
    used = {kind for kind, size in zip(kinds, sizes) if size}
    directed = None
    if "arcs" in used or used <= {"edges"}:
        directed = "arcs" in used
    two_way = np.repeat(np.array([kind == "edges" for kind in kinds], bool), sizes)
    return RawEdges(nodes, i, j, weights, directed, two_way=two_way)


def _labels(listed: Table, vertices: Vertices, numbers: list[Hashable]) -> list[Hashable]:
    """The vertices' labels if all differ, and otherwise their numbers."""
    index = listed.indices(0, *vertices, "vertex")
    if listed.widest < 2:
        return numbers
    names = list(map(str, numbers))
    for k, label in zip(index.tolist(), listed.texts(1)):
        names[k] = label or names[k]
    if len(set(names)) == len(names):
        return parse_ids(names)
    notice(f"{listed.name}: some vertices share a label, so all go by their numbers.")
    return numbers


def _pairs(table: Table, vertices: Vertices, weighted: bool) -> Links:
    table.require_width(2, "two vertices")
    i = table.indices(0, *vertices, "vertex")
    j = table.indices(1, *vertices, "vertex")
    if not weighted or table.widest < 3:
        return Links(i, j, None)
    weights = table.numbers(2).copy()
    if len(unread := np.flatnonzero(~np.isfinite(weights))):
        fields = table.texts(2)
        for row in unread.tolist():
            if fields[row] and not DRAWING.fullmatch(fields[row]):
                raise table.error(row, bad_number(fields[row]))
        weights[unread] = 1
    return Links(i, j, None if len(unread) == len(table) else weights)


def _lists(table: Table, vertices: Vertices) -> Links:
    """Rows of a vertex and its neighbours. A minus sign only hides a line in Pajek's drawing."""
    ends = np.abs(table.all_numbers()) - vertices.first
    is_sound = (ends >= 0) & (ends < vertices.size) & (np.floor(ends) == ends)
    if not is_sound.all():
        row, field = table.locate(int(np.argmin(is_sound)))
        last = vertices.first + vertices.size - 1
        raise table.error(row, bad_index(field, vertices.first, last, "vertex"))
    ends = ends.astype(np.int64)
    starts = table.starts()
    return Links(np.repeat(ends[starts], table.widths - 1), np.delete(ends, starts), None)


def _matrix(table: Table, n: int, first_mode: int, place: str) -> Links:
    """The matrix of a two-mode network has a row for each of the `first_mode` first vertices."""
    rows = first_mode or n
    columns = n - first_mode
    count = int(table.widths.sum())
    if count != rows * columns or columns < 0:
        raise miscounted(place, rows * columns, count, "matrix entries")
    values = table.all_finite()
    i, j = np.nonzero(values.reshape(rows, columns))
    return Links(i, j + first_mode, cell_weights(values[values != 0]))
