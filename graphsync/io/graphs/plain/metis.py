"""METIS and Chaco: "nodes edges [fmt [ncon]]", then a line of neighbours for each node."""

import re
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.reading import check_size, miscounted, numbered_nodes, wants_weights
from graphsync.tables.fields import bad_index, bad_number
from graphsync.tables.guessing.weight_column import Weight
from graphsync.tables.numerals import is_count
from graphsync.tables.table import Table

# In an edge list, at least this share of the rows have the most common number of fields.
USUAL_WIDTH_SHARE = 0.7
# A fourth number in the first row above this is no count of weights for each node.
MOST_NODE_WEIGHTS = 10_000


@dataclass(frozen=True)
class Header:
    nodes: int
    edges: int
    lead: int  # fields before a node's first neighbour: its size and its weights
    step: int  # fields for each neighbour: 2 with edge weights


def fits_header(row: list[str], rows: int, fields: int) -> bool:
    """Whether `row` could be the header of a file with so many further rows and fields."""
    if (header := _header(row)) is None or rows > header.nodes:
        return False
    return header.edges <= (fields - header.lead * rows) / header.step <= 2 * header.edges


def is_metis(table: Table) -> bool:
    """Whether the rows fit the header as lists of neighbours, or are too ragged to be edges."""
    header = _header(table.row(0))
    body = table.after(1)
    if header is None or not len(body) or header.nodes == 0:
        return False
    if fits_header(table.row(0), len(body), int(body.widths.sum())):
        # Edge lists can have these sizes by chance, but then they are not symmetric.
        try:
            _edges(table, header, False)
            return True
        except InputError:
            pass
    if len(body) > 2 * header.nodes or len(body) == header.edges:
        return False
    if 2 * np.count_nonzero(body.widths > max(3, table.widths[0])) > len(body):
        return True
    ragged = np.bincount(np.minimum(body.widths, 100)).max() < USUAL_WIDTH_SHARE * len(body)
    return bool(ragged and (body.widest > 3 or np.count_nonzero(body.widths == 1) > 1))


def read_metis(table: Table, weight: Weight) -> RawEdges:
    header = _header(table.row(0))
    if header is None:
        raise table.error(
            0,
            'a METIS file starts with "nodes edges [fmt [ncon]]". Correct it, or name '
            "another format.",
        )
    edges = _edges(table, header, wants_weights(weight, table.name))
    if header.lead:
        notice(f"{table.name}: the nodes' own weights play no part, and were left out.")
    return edges


def _header(row: list[str]) -> Header | None:
    if not 2 <= len(row) <= 4 or not all(map(is_count, row)):
        return None
    code = row[2] if len(row) > 2 else "0"
    if not re.fullmatch("[01]{1,3}", code):
        return None
    # The three digits say whether there are node sizes, node weights and edge weights.
    sizes, node_weights, edge_weights = map(int, code.zfill(3))
    constraints = max(int(row[3]), 1) if len(row) > 3 else 1
    if constraints > MOST_NODE_WEIGHTS:
        return None
    return Header(int(row[0]), int(row[1]), sizes + node_weights * constraints, 1 + edge_weights)


def _owners_and_degrees(table: Table, header: Header) -> tuple[np.ndarray, np.ndarray]:
    """For each row below the header, its node and the number of its neighbours."""
    n = header.nodes
    body = table.after(1)
    place = table.place(0)
    # A blank line is a node without neighbours, so the lines count and not only the rows.
    lines = table.line_widths[table.line_widths >= 0]
    lines = lines[int(np.argmax(lines > 0)) + 1 :]
    owner = np.flatnonzero(lines)
    if len(body) and owner[-1] >= n:
        if len(body) != n:
            raise miscounted(place, n, int(owner[-1]) + 1, "nodes, a line each")
        owner = np.arange(n)  # Every node has a row, so the blank lines are only spacing.
    degrees, spare = np.divmod(body.widths - header.lead, header.step)
    # Blank lines at the end are often lost. The file is cut off only if edges are missing too.
    if len(lines) < n and degrees.sum() < 2 * header.edges:
        raise InputError(
            f"{place}: the header promises {n} nodes and {header.edges} edges, and the file has "
            f"{len(lines)} nodes and {degrees.sum() // 2} edges. It seems cut off: copy it again."
        )
    if (faulty := (degrees < 0) | (spare != 0)).any():
        raise body.error(
            int(np.argmax(faulty)),
            "the fields do not fit the weights that the header announces. Correct either.",
        )
    return owner, degrees


def _edges(table: Table, header: Header, weighted: bool) -> RawEdges:
    n = header.nodes
    body = table.after(1)
    place = table.place(0)
    check_size(place, n, header.edges)
    owner, degrees = _owners_and_degrees(table, header)
    # For each listed neighbour: its row, its rank within the row, and its position in `values`.
    row = np.repeat(np.arange(len(body)), degrees)
    rank = np.arange(len(row)) - (np.cumsum(degrees) - degrees)[row]
    at = body.starts()[row] + header.lead + header.step * rank
    values = body.all_numbers()
    neighbours = values[at]
    is_sound = (neighbours >= 1) & (neighbours <= n) & (np.floor(neighbours) == neighbours)
    if not is_sound.all():
        faulty_row, field = body.locate(at[np.argmin(is_sound)])
        raise body.error(faulty_row, bad_index(field, 1, n))
    weights = values[at + 1] if weighted and header.step == 2 else None
    if weights is not None and not np.isfinite(weights).all():
        faulty_row, field = body.locate(at[np.argmin(np.isfinite(weights))] + 1)
        raise body.error(faulty_row, bad_number(field))
    i = owner[row]
    j = neighbours.astype(np.int64) - 1
    # Programs disagree on whether a self-loop counts as an edge, half an edge, or none.
    loops = int(np.count_nonzero(i == j))
    if 2 * header.edges not in (len(i), len(i) + loops, len(i) - loops):
        raise miscounted(place, header.edges, (len(i) + loops) // 2)
    nodes = numbered_nodes(place, n, len(i))
    _check_mirrored(body, row, i, j, n)
    once = i <= j if weights is None else slice(None)
    return RawEdges(nodes, i[once], j[once], weights, directed=False)


def _check_mirrored(body: Table, row: np.ndarray, i: np.ndarray, j: np.ndarray, n: int) -> None:
    """Refuse an edge that is listed at only one of its ends."""
    pattern = sparse.csr_array((np.ones(len(i), bool), (i, j)), shape=(n, n))
    lone = (pattern > pattern.T).tocoo()
    if lone.nnz:
        u, v = int(lone.row[0]), int(lone.col[0])
        raise body.error(
            row[np.argmax(i == u)],
            f"node {u + 1} lists {v + 1} as a neighbour, but not the other way round. In a METIS "
            "file, every edge stands twice, and an isolated node has a blank line.",
        )
