"""A whole matrix as a table, with or without names along its sides. A rectangle is two-mode."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from graphsync.errors import notice
from graphsync.graphs.repeated_edges import RawEdges, is_symmetric
from graphsync.io.graphs.layout import EMPTY_CELLS, Layout, is_cell
from graphsync.io.graphs.raw_edges import Reading, as_labels, cell_weights, two_modes, wants_weights
from graphsync.tables.end_columns import SPARSE, WEIGHTS, named_ends, usual_ends, word
from graphsync.tables.numerals import is_count, is_numeral
from graphsync.tables.table import Table, bad_number

TOTALS = {"total", "totals", "grandtotal", "sum", "all"}


@dataclass(frozen=True)
class Grid:
    """A table seen as a matrix. Its cells start at the field `lead`, after the rows' names."""

    table: Table
    lead: int
    rows: list[str] | None
    columns: list[str] | None

    @classmethod
    def of(cls, table: Table, layout: Layout) -> "Grid":
        header, margin, top = layout.header, layout.margin, table.row(0)
        if margin and any(table.texts(margin - 1)):
            margin = 0
        counting = [str(k + (top[0] == "1")) for k in range(table.widest)]
        if header is None and top == counting and len(top) > 3 and 1 < len(table) != len(top):
            header, table = top, table.after(1)  # pandas' default names of the columns
        elif header is None and len(table) > 1 and not is_cell(top[0]) and _count_up(top[1:]):
            header, table = top, table.after(1)  # columns that are numbered, or years
        names, n, width = table.texts(margin), len(table), table.widest - margin
        if header and len(header) == table.widest - 1:
            header = ["", *header]  # R gives the column of names no name
        named = not is_cell(names[0])
        if header:
            counted = len(set(names)) == n != width and all(map(str.isdigit, names))
            named |= not header[margin:][:1] or not header[margin] or counted
        elif width == n + 1:
            named |= len(set(names)) == n and n > 3 and all(map(str.isdigit, names))
        lead = margin + named
        return cls(table, lead, names if named else None, header[lead:] if header else None)

    @property
    def shape(self) -> tuple[int, int]:
        width = max(self.table.widest - self.lead, len(self.columns or ()))
        if self.columns is None and self.is_triangle:
            width = len(self.table)
        return len(self.table), width

    @property
    def is_triangle(self) -> bool:
        return len(self.table) > 3 and bool((np.diff(self.table.widths) == 1).all())

    @cached_property
    def cells(self) -> sparse.coo_array:
        """The cells that are not zero or empty; NaN where one holds no number."""
        table, values = self.table, self.table.all_numbers().copy()
        row = np.repeat(np.arange(len(table)), table.widths)
        column = np.arange(len(values)) - table.starts()[row] - self.lead
        values[column < 0] = 0
        if len(unread := np.flatnonzero(np.isnan(values))):
            fields = table.fields()
            values[[k for k in unread.tolist() if fields[k].lower() in EMPTY_CELLS]] = 0
        kept = values != 0
        return sparse.coo_array((values[kept], (row[kept], column[kept])), shape=self.shape)

    @property
    def looks_square(self) -> bool:
        """Is it square, and symmetric or hollow? Three edges could be either, but hardly both."""
        (n, m), cells = self.shape, self.cells
        if n != m or n < 3 or not np.isfinite(cells.data).all():
            return False
        symmetric = is_symmetric(n, cells.row, cells.col, cells.data)
        hollow = not (cells.row == cells.col).any()
        if self.table.narrowest != self.table.widest and self.rows is None:
            return self.is_triangle or (symmetric and self.table.separator is not None)
        return symmetric and hollow if n == 3 else symmetric or hollow


def _row_of_each_column(rows: list[str] | None, columns: list[str] | None) -> np.ndarray | None:
    """For each column the row of its name, if both sides have the same names."""
    if not (rows and columns) or len(rows) != len(columns):
        return None
    # R turns "1 a" into "X1.a" in a header.
    for plain in (str, lambda name: word(name).removeprefix("x")):
        place = {plain(name): k for k, name in enumerate(rows)}
        if set(map(plain, columns)) == set(place) and len(place) == len(set(rows)):
            return np.array([place[plain(name)] for name in columns])
    return None


def _count_up(fields: list[str]) -> bool:
    if len(fields) < 4 or not all(map(is_count, fields)):
        return False
    return all(int(field) == int(fields[0]) + k for k, field in enumerate(fields))


def is_matrix(table: Table, layout: Layout, reading: Reading) -> bool:
    """Is the table named alike along both sides, or square, or implausible as edges?"""
    width = max(table.widest, len(layout.header or ()))
    if width < 3 or len(table) < 2:
        return False
    named = usual_ends(layout.header or [])  # a matrix of words may have "from" and "to" too
    if abs(len(table) - width) <= 1 + layout.margin:
        grid = Grid.of(table, layout)
        if _row_of_each_column(grid.rows, grid.columns) is not None or (
            not named and grid.looks_square
        ):
            return True
    if named or not all(map(is_cell, table.row(1)[layout.margin + 1 :])):
        return False
    grid = Grid.of(table.head(), layout)
    ragged = table.narrowest != table.widest and not (table.separator and grid.columns)
    return not ragged and _fails_as_edges(grid, layout.header or [], reading.two_mode)


def _fails_as_edges(grid: Grid, header: list[str], two_mode: bool) -> bool:
    """Would a table of numbers make an implausible list of edges, and a plausible matrix?"""
    (n, m), titles = grid.shape, grid.columns or []
    if m < 2 or len(set(grid.rows or range(n))) < n or not np.isfinite(grid.cells.data).all():
        return False
    if any(WEIGHTS.fullmatch(word(title)) for title in titles[:3]):
        return False
    A = grid.cells.tocsr()
    is_sparse, pair = A.nnz <= (1 - SPARSE) * n * m, A[:, :2].toarray()
    empty_corner = bool(grid.rows and header and (not header[0] or len(header) == m))
    if grid.rows and not is_numeral(grid.rows[0]):  # each word would have one edge, to a number
        if is_sparse:
            return m > 2 or bool(titles)
        return bool(titles) and (m > 2 or empty_corner) and not named_ends(titles)
    if m > 3 and (pair % 1).any(axis=0).all():  # the nodes would be fractions
        return empty_corner or two_mode
    if grid.rows and not empty_corner:  # many rows would have their edge to the node 0
        zeros = (pair == 0).mean(axis=0).min()
        return bool(m > 2 and is_sparse and zeros >= SPARSE and not named_ends(header))
    two_nodes = np.isin(pair, (0, 1)).all() and (m > 4 or (n + m > 6 and (A.data == 1).all()))
    return bool(two_nodes or (m > 3 and is_sparse and np.mean(~pair.any(axis=1)) >= SPARSE / 2))


def read_matrix(table: Table, layout: Layout, reading: Reading) -> RawEdges:
    grid = Grid.of(table, layout)
    table, (n, m), cells = grid.table, grid.shape, grid.cells
    i, j, rows, columns = cells.row, cells.col, grid.rows, grid.columns
    if not np.isfinite(cells.data).all():
        k = int(np.argmin(np.isfinite(cells.data)))
        raise table.error(i[k], bad_number(table.row(i[k])[j[k] + grid.lead]))
    uneven = table.widths > grid.lead + len(columns or range(m))
    if not grid.is_triangle:  # an empty cell at the end of a line still has its separator
        uneven |= table.written_widths() < grid.lead + m
    if uneven.any():
        row = int(np.argmax(uneven))
        raise table.error(
            row,
            f"{table.widths[row]} fields, which do not fit the matrix's {len(columns or range(m))} "
            "columns. Complete the matrix, or name another format.",
        )
    if columns and len(set(columns)) < m and rows is None:
        columns = None
    for names in filter(None, (rows, columns)):
        if len(set(names)) < len(names):
            raise table.error(
                0, "two rows or columns of the matrix have the same name. Rename one."
            )
    cells = _without_totals(cells, rows, columns, table.name)
    (n, m), i, j = cells.shape, cells.row, cells.col
    weights = cell_weights(cells.data) if wants_weights(reading.weight, table.name) else None
    left, right = (rows or list(map(str, range(n))))[:n], (columns or list(map(str, range(m))))[:m]
    numbered = [all(word(name).lstrip("vx").isdigit() for name in side) for side in (left, right)]
    order = _row_of_each_column(rows and left, columns and right)
    common = 0 if any(numbered) else len(set(left).intersection(right))
    if order is None and not reading.two_mode and 2 * common >= min(n, m) > 1:
        return _cross_table(table.name, left, right, i, j, weights)
    one_mode = n == m and (order is not None or any(numbered) or is_symmetric(n, i, j, cells.data))
    if reading.two_mode or not one_mode:
        return two_modes(table.name, left, right, i, j, weights, asked=reading.two_mode)
    j = j if order is None else order[j]
    symmetric = is_symmetric(n, i, j, cells.data)
    if not symmetric and order is None and (i == j).any() and not grid.is_triangle:
        notice(
            f"{table.name}: rows and columns were read as the same nodes. If they are two "
            "kinds of node, pass --two-mode."
        )
    one_sided = (i <= j).all() or (i >= j).all()
    names = (
        right
        if columns and (not rows or (numbered[0] and not numbered[1] and order is None))
        else left
    )
    return RawEdges(as_labels(names), i, j, weights, None if symmetric or one_sided else True)


def _without_totals(
    cells: sparse.coo_array, rows: list[str] | None, columns: list[str] | None, name: str
) -> sparse.coo_array:
    """The cells without a last row or column that is called a total, and sums the others."""
    for kind, names in (("row", rows), ("column", columns)):
        if names and len(names) > 2 and word(names[-1]) in TOTALS:
            A = cells.tocsr()
            if np.allclose(A[:-1].sum(axis=0), A[-1:].toarray(), rtol=1e-3, atol=0):
                notice(f"{name}: the last {kind}, {names[-1]!r}, holds sums and was left out.")
                cells = A[:-1].tocoo()
        cells = cells.T
    return cells


def _cross_table(
    name: str,
    rows: list[str],
    columns: list[str],
    i: np.ndarray,
    j: np.ndarray,
    weights: np.ndarray | None,
) -> RawEdges:
    """Counts of sources against targets, where some nodes stand along one side only."""
    notice(
        f"{name}: a row and a column of the same name were read as one node. If they are two "
        "kinds of node, pass --two-mode."
    )
    index = {node: k for k, node in enumerate(dict.fromkeys(rows + columns))}
    return RawEdges(as_labels(index), i, np.array([index[node] for node in columns])[j], weights)
