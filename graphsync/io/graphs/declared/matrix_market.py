"""Matrix Market: a banner, "rows columns entries", then "i j value" for each entry, from 1."""

import re
from dataclasses import dataclass

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.node_ids import two_modes
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.reading import check_size, miscounted, numbered_nodes, wants_weights
from graphsync.tables.decoding import place_at
from graphsync.tables.guessing.weight_column import Weight
from graphsync.tables.numerals import is_count
from graphsync.tables.table import Table

# Some collections write the banner with a single per cent sign.
BANNER = re.compile(rb"^[ \t]*%+ ?MatrixMarket[ \t]+matrix\b(.*)", re.IGNORECASE | re.MULTILINE)
SIZES = re.compile(rb"^[ \t]*[^\s%#].*", re.MULTILINE)
# Others turn the sizes into a comment, so that the file also passes for an edge list.
COMMENTED_SIZES = re.compile(rb"^%[ \t]*\d+[ \t]+\d+[ \t]+\d+[ \t]*$", re.MULTILINE)


@dataclass(frozen=True)
class Header:
    """The banner and the line of sizes. A `pattern` has no values; a `dense` file lists all."""

    rows: int
    columns: int
    entries: int
    dense: bool
    pattern: bool
    symmetric: bool
    start: int  # the byte at which the entries begin
    place: str


def read_header(text: bytes, name: str) -> Header:
    banner = BANNER.search(text, 0, 1 << 16)
    words = set(banner[1].decode(errors="replace").lower().split()) if banner else set()
    if banner and (unfit := words & {"complex", "skew-symmetric"}):
        raise InputError(
            f"{place_at(name, text, banner.start())}: a {min(unfit)} matrix is not the adjacency "
            "matrix of a graph. Save its pattern, or real and symmetric weights."
        )
    line = SIZES.search(text, banner.end() if banner else 0)
    if line and "array" not in words and len(line[0][:1000].split()) == 2:
        line = COMMENTED_SIZES.search(text, 0, line.start()) or line
    if line is None:
        raise InputError(f"{name} ends before the matrix's sizes. It seems cut off: copy it again.")
    place = place_at(name, text, line.start())
    sizes = line[0][:1000].decode(errors="replace").lstrip("%").split()
    dense = "array" in words
    symmetric = bool(words & {"symmetric", "hermitian"})
    if len(sizes) != (2 if dense else 3) or not all(map(is_count, sizes)):
        expected = "rows and columns" if dense else "rows, columns and entries"
        raise InputError(f"{place}: expected the numbers of {expected}. Correct the line.")
    n = int(sizes[0])
    columns = int(sizes[1])
    check_size(place, max(n, columns), 0)
    if n != columns and symmetric:
        raise InputError(f"{place}: a symmetric matrix is not square ({n}×{columns}). Correct it.")
    cells = n * (n + 1) // 2 if symmetric else n * columns
    entries = cells if dense else int(sizes[2])
    check_size(place, n, entries)
    return Header(n, columns, entries, dense, "pattern" in words, symmetric, line.end() + 1, place)


def read_matrix_market(text: bytes, name: str, weight: Weight) -> RawEdges:
    header = read_header(text, name)
    n = header.rows
    table = Table(text, name, header.start)
    weighted = wants_weights(weight, name)
    if header.dense:
        i, j, values = _dense_entries(table, header)
    else:
        if len(table) != header.entries:
            raise miscounted(header.place, header.entries, len(table), "entries")
        valued = not header.pattern and table.widest > 2
        table.require_width(2 + valued, "a row, a column and a value" if valued else "two nodes")
        if table.widest > 3:
            row = int(np.argmax(table.widths > 3))
            raise table.error(row, "more than a row, a column and a value. List one entry a line.")
        i = table.indices(0, 1, n)
        j = table.indices(1, 1, header.columns)
        values = table.finite(2) if valued and weighted else None
    if not weighted:
        values = None
    nodes = numbered_nodes(header.place, n, len(i))
    if n != header.columns:
        columns = numbered_nodes(header.place, header.columns, len(i))
        return two_modes(name, nodes, columns, i, j, values)
    if header.symmetric:
        return RawEdges(nodes, i, j, values, directed=False)
    # Unequal numbers of entries in the two triangles show that the graph is directed.
    unbalanced = np.count_nonzero(i < j) != np.count_nonzero(i > j)
    return RawEdges(nodes, i, j, values, True if unbalanced else None)


def _dense_entries(
    table: Table, header: Header
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The dense form lists the columns in turn, those of a symmetric matrix from the diagonal."""
    n = header.rows
    if table.widths.sum() != header.entries:
        raise miscounted(header.place, header.entries, int(table.widths.sum()), "entries")
    values = table.all_finite()
    j, i = np.triu_indices(n) if header.symmetric else np.divmod(np.arange(len(values)), max(n, 1))
    edges = values != 0
    return i[edges], j[edges], values[edges]
