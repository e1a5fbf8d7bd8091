"""Whether a table is a matrix of weights rather than a list of edges, and where its cells are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from graphsync.tables.frames import AnyTable
from graphsync.tables.guessing.titles import is_weight_title, named_ends, usual_ends, word
from graphsync.tables.numerals import EMPTY_CELLS, is_cell, is_count, is_numeral

# A network's matrix has at least this fraction of zeros, and a list of edges hardly ever has.
SPARSE = 0.25
# Files are often written with six digits, so a matrix may be symmetric only to this tolerance.
PRINTED_PRECISION = 1e-5


@dataclass(frozen=True)
class Grid:
    """A table seen as a matrix.

    Attributes:
        lead: The number of fields in each row before its first cell.
        rows: The names of the rows, or None if they have none. Likewise `columns`.
    """

    table: AnyTable
    lead: int
    rows: list[str] | None
    columns: list[str] | None

    @classmethod
    def of(cls, table: AnyTable, header: list[str] | None, margin: int) -> "Grid":
        """Separate the names from the cells. Numbers are names if they are one column too many."""
        if margin and any(table.texts(margin - 1)):
            margin = 0
        if header is None and _numbers_the_columns(table):
            header = table.row(0)
            table = table.after(1)
        if header and len(header) == table.widest - 1:
            header = ["", *header]  # R gives the column of names no title.
        names = table.texts(margin)
        extra_columns = table.widest - margin - len(names)
        are_ids = len(set(names)) == len(names) and all(map(str.isdigit, names))
        if header:
            has_names = not any(header[margin : margin + 1]) or (are_ids and extra_columns != 0)
        else:
            has_names = are_ids and extra_columns == 1 and len(names) > 3
        if has_names or not is_cell(names[0]):
            return cls(table, margin + 1, names, header and header[margin + 1 :])
        return cls(table, margin, None, header and header[margin:])

    @property
    def is_triangle(self) -> bool:
        return len(self.table) > 3 and bool((np.diff(self.table.widths) == 1).all())

    @cached_property
    def cells(self) -> sparse.coo_array:
        """The cells that are not zero or empty, with NaN for one that holds no number."""
        table = self.table
        values = table.all_numbers().copy()
        row = np.repeat(np.arange(len(table)), table.widths)
        column = np.arange(len(values)) - table.starts()[row] - self.lead
        values[column < 0] = 0
        if len(unread := np.flatnonzero(np.isnan(values))):
            fields = table.fields()
            values[[k for k in unread.tolist() if fields[k].lower() in EMPTY_CELLS]] = 0
        width = max(table.widest - self.lead, len(self.columns or ()))
        shape = (len(table), len(table) if self.is_triangle and not self.columns else width)
        kept = values != 0
        return sparse.coo_array((values[kept], (row[kept], column[kept])), shape=shape)

    def looks_square(self) -> bool:
        """Whether it is square, and symmetric or zero on the diagonal. Three rows must be both."""
        cells = self.cells
        n, m = cells.shape
        if n != m or n < 3 or not np.isfinite(cells.data).all():
            return False
        symmetric = is_symmetric(cells)
        hollow = not cells.diagonal().any()
        if self.table.narrowest != self.table.widest and self.rows is None:
            return self.is_triangle or (symmetric and self.table.separator is not None)
        return symmetric and hollow if n == 3 else symmetric or hollow


def is_symmetric(cells: sparse.coo_array) -> bool:
    """Whether the matrix is symmetric to the digits printed. Whole numbers must agree exactly."""
    return bool(abs(cells - cells.T).max() <= PRINTED_PRECISION * min(abs(cells).max(), 1e4))


def row_of_each_column(rows: list[str] | None, columns: list[str] | None) -> np.ndarray | None:
    """For each column, the row of the same name; None unless both sides have the same names."""
    if not rows or not columns or len(rows) != len(columns):
        return None
    # R turns a name such as "1 a" into "X1.a" in the header.
    for plain in (str, lambda name: word(name).removeprefix("x")):
        place = {plain(name): k for k, name in enumerate(rows)}
        if set(map(plain, columns)) == set(place) and len(place) == len(set(rows)):
            return np.array([place[plain(name)] for name in columns])
    return None


def is_matrix(table: AnyTable, header: list[str] | None, margin: int, two_mode: bool) -> bool:
    """Whether the table is a matrix, by any of three signs.

    Its rows and columns have the same names; or it is square, and symmetric or zero on the
    diagonal; or its first two columns make no sense as the ends of edges.
    """
    width = max(table.widest, len(header or ()))
    if width < 3 or len(table) < 2:
        return False
    names_ends = usual_ends(header or []) is not None
    if abs(len(table) - width) <= 1 + margin:
        grid = Grid.of(table, header, margin)
        if row_of_each_column(grid.rows, grid.columns) is not None:
            return True
        if not names_ends and grid.looks_square():
            return True
    if names_ends or not all(map(is_cell, table.row(1)[margin + 1 :])):
        return False
    grid = Grid.of(table.head(), header, margin)
    is_ragged = table.narrowest != table.widest and not (table.separator and grid.columns)
    return not is_ragged and _fails_as_edges(grid, header or [], two_mode)


def _numbers_the_columns(table: AnyTable) -> bool:
    """Whether the first row counts up, as pandas' default titles or a row of years do."""
    top = table.row(0)
    if is_cell(top[0]) and (top[0] not in ("0", "1") or len(table) == len(top)):
        return False
    titles = top if is_cell(top[0]) else top[1:]
    if len(titles) < 4 or len(table) < 2 or not all(map(is_count, titles)):
        return False
    return all(int(title) == int(titles[0]) + k for k, title in enumerate(titles))


def _fails_as_edges(grid: Grid, header: list[str], two_mode: bool) -> bool:
    """Whether the first two columns would make implausible nodes, and the rest a sound matrix."""
    n, m = grid.cells.shape
    titles = grid.columns or []
    if m < 2 or len(set(grid.rows or range(n))) < n or not np.isfinite(grid.cells.data).all():
        return False
    if any(map(is_weight_title, titles[:3])):
        return False
    is_sparse = grid.cells.nnz <= (1 - SPARSE) * n * m
    first_two = grid.cells.tocsr()[:, :2].toarray()
    empty_corner = bool(grid.rows and header and (not header[0] or len(header) == m))
    if grid.rows and not is_numeral(grid.rows[0]):
        # As a list of edges, each name would have a single edge, which leads to a number.
        if is_sparse:
            return m > 2 or bool(titles)
        return bool(titles) and (m > 2 or empty_corner) and not named_ends(titles)
    if m > 3 and (first_two % 1).any(axis=0).all():
        return empty_corner or two_mode  # The nodes would be fractions.
    if grid.rows and not empty_corner:
        many_zeros = (first_two == 0).mean(axis=0).min() >= SPARSE  # edges to a node called 0
        return bool(m > 2 and is_sparse and many_zeros and not named_ends(header))
    if np.isin(first_two, (0, 1)).all() and (m > 4 or (n + m > 6 and (grid.cells.data == 1).all())):
        return True  # There would be only two nodes.
    # Many rows start with two zeros, which would all be self-loops at a node called 0.
    return bool(m > 3 and is_sparse and np.mean(~first_two.any(axis=1)) >= SPARSE / 2)
