"""The edges of a table that is a matrix. Its rows and columns may be two kinds of node."""

import numpy as np
from scipy import sparse

from graphsync.errors import notice
from graphsync.graphs.node_ids import parse_ids, two_modes
from graphsync.graphs.repeated_edges import RawEdges, cell_weights
from graphsync.tables.fields import bad_number
from graphsync.tables.guessing.matrix import Grid, is_symmetric, row_of_each_column
from graphsync.tables.guessing.titles import word

TOTALS = {"total", "totals", "grandtotal", "sum", "all"}
IF_TWO_KINDS = "If they are two kinds of node, pass --two-mode."


def grid_edges(grid: Grid, weighted: bool, two_mode: bool) -> RawEdges:
    """An edge for each nonzero cell. With `two_mode`, no row is the same node as a column."""
    name = grid.table.name
    _check_cells(grid)
    cells = _without_totals(grid)
    n, m = cells.shape
    i, j = cells.coords
    weights = cell_weights(cells.data) if weighted else None
    # Repeated titles cannot name nodes, so such columns go by their numbers.
    has_titles = bool(grid.columns) and len(set(grid.columns or ())) >= m
    rows = grid.rows[:n] if grid.rows else list(map(str, range(n)))
    columns = grid.columns[:m] if grid.columns and has_titles else list(map(str, range(m)))
    if two_mode:
        return two_modes(name, rows, columns, i, j, weights, asked=True)
    order = row_of_each_column(rows, columns) if grid.rows and has_titles else None
    if order is not None:
        return _one_mode(rows, sparse.coo_array((cells.data, (i, order[j])), (n, m)), weights)
    is_named = not (_only_count(rows) or _only_count(columns))
    if is_named and 2 * len(set(rows).intersection(columns)) >= min(n, m) > 1:
        # A cross table of sources against targets, in which some nodes stand on one side only.
        notice(f"{name}: a row and a column of the same name were read as one node. {IF_TWO_KINDS}")
        index = {node: k for k, node in enumerate(dict.fromkeys(rows + columns))}
        return RawEdges(parse_ids(index), i, np.array([index[c] for c in columns])[j], weights)
    if n != m or (is_named and not is_symmetric(cells)):
        return two_modes(name, rows, columns, i, j, weights)
    if not is_symmetric(cells) and cells.diagonal().any() and not grid.is_triangle:
        notice(f"{name}: rows and columns were read as the same nodes. {IF_TWO_KINDS}")
    by_columns = has_titles and (not grid.rows or (_only_count(rows) and not _only_count(columns)))
    return _one_mode(columns if by_columns else rows, cells, weights)


def _one_mode(names: list[str], cells: sparse.coo_array, weights: np.ndarray | None) -> RawEdges:
    """The matrix is directed, unless it is symmetric or only one triangle is filled in."""
    i, j = cells.coords
    undirected = (i <= j).all() or (i >= j).all() or is_symmetric(cells)
    return RawEdges(parse_ids(names), i, j, weights, None if undirected else True)


def _only_count(names: list[str]) -> bool:
    """Whether the names are only numbers, such as "7", or "V7" and "X7" from R."""
    return all(word(name).lstrip("vx").isdigit() for name in names)


def _check_cells(grid: Grid) -> None:
    """Refuse a cell that is no number, a row of the wrong length, or a repeated name."""
    table = grid.table
    cells = grid.cells
    if not np.isfinite(cells.data).all():
        k = int(np.argmin(np.isfinite(cells.data)))
        raise table.error(
            cells.row[k], bad_number(table.row(cells.row[k])[cells.col[k] + grid.lead])
        )
    width = len(grid.columns) if grid.columns else cells.shape[1]
    uneven = table.widths > grid.lead + width
    if not grid.is_triangle:  # An empty cell at the end of a line still has its separator.
        uneven |= table.written_widths() < grid.lead + cells.shape[1]
    if uneven.any():
        row = int(np.argmax(uneven))
        raise table.error(
            row,
            f"{table.widths[row]} fields, which do not fit the matrix's {width} columns. "
            "Complete the matrix, or name another format.",
        )
    sides = [grid.rows, grid.columns or []] if grid.rows else []
    if any(len(set(names)) < len(names) for names in sides):
        raise table.error(0, "two rows or columns of the matrix have the same name. Rename one.")


def _without_totals(grid: Grid) -> sparse.coo_array:
    """The cells without a last row or column that is called a total, and sums the others."""
    cells = grid.cells
    for kind, names in (("row", grid.rows), ("column", grid.columns)):
        if names and len(names) > 2 and word(names[-1]) in TOTALS:
            A = cells.tocsr()
            if np.allclose(A[:-1].sum(axis=0), A[-1:].toarray(), rtol=1e-3, atol=0):
                last = f"the last {kind}, {names[-1]!r}"
                notice(f"{grid.table.name}: {last}, holds sums and was left out.")
                cells = A[:-1].tocoo()
        cells = cells.T
    return cells
