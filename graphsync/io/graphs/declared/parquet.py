"""Parquet files, through the optional package pyarrow. Their columns are judged as a CSV's are."""

from dataclasses import replace
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.from_grids import grid_edges
from graphsync.graphs.from_tables import column_edges
from graphsync.graphs.node_ids import parse_ids, sort_integer_nodes
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.reading import (
    Reading,
    doubt_one_kind,
    end_columns,
    two_sided,
    wants_weights,
)
from graphsync.tables.frames import Frame, arrow_columns, from_arrow
from graphsync.tables.guessing.matrix import Grid, is_matrix
from graphsync.tables.guessing.titles import has_two_id_spaces
from graphsync.tables.guessing.weight_column import find_weights
from graphsync.tables.limits import check_limit

# The memory that a cell takes once it is loaded, be it a number or a reference to a string.
CELL_BYTES = 8


def read_parquet(content: bytes, name: str, format: str | None, reading: Reading) -> RawEdges:
    """Read a table of edges, or a matrix. `format` may be "edgelist" or "adjacency" to choose."""
    frame = _frame(content, name)
    header = list(map(str, frame.titles or []))
    if not len(frame) or len(header) < 2:
        raise InputError(f"{name} lists no edges: it needs rows, and columns for the two ends.")
    may_be_matrix = format != "edgelist" and not reading.ends
    if format == "adjacency" or (may_be_matrix and is_matrix(frame, header, 0, reading.two_mode)):
        grid = Grid.of(frame, header, 0)
        return grid_edges(grid, wants_weights(reading.weight, name), reading.two_mode)
    ends = end_columns(frame, header, 0, reading)
    weight_column = find_weights(frame, header, ends, reading.weight)
    edges = column_edges(frame, ends, weight_column, sort_integers=True)
    if any(frame.values(end).dtype.kind != "i" for end in ends):
        edges = _with_ids_as_in_text(edges)
    if reading.two_mode or has_two_id_spaces(header):
        return two_sided(edges, name)
    if isinstance(edges.nodes[0], int):
        doubt_one_kind(name, header, ends, edges.nodes_at_each_end(), edges.count_loops())
    return edges


def _frame(content: bytes, name: str) -> Frame:
    """The file's columns, if its metadata shows that they stay within the limits on size."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f'{name} is Parquet, which needs pyarrow. Install it: pip install "graphsync[parquet]"'
        ) from None
    try:
        metadata = parquet.read_metadata(pyarrow.BufferReader(content))
        rows = _checked_rows(metadata, name)
        # Dictionary encoding keeps a long string that fills a column from being copied to each row.
        paths = [metadata.schema.column(k).path for k in range(metadata.num_columns)]
        file = parquet.ParquetFile(pyarrow.BufferReader(content), read_dictionary=paths)
        # Lists and records are neither nodes nor weights, and are never loaded.
        flat = [
            field.name for field in file.schema_arrow if not pyarrow.types.is_nested(field.type)
        ]
        table = file.read(flat, use_threads=False)
        columns = dict(zip(table.schema.names, map(from_arrow, table.columns)))
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, IndexError) as error:
        raise InputError(
            f"{name} is Parquet, but damaged or cut off ({error}). Copy it again."
        ) from None
    names = file.schema_arrow.names
    if len(set(names)) < len(names):
        raise InputError(f"{name} has two columns of the same name. Rename one.")
    order = arrow_columns(file.schema_arrow)
    rows = table.num_rows if flat else rows

    def load(k: int) -> np.ndarray:
        stored = names[order[k][0]]
        return columns[stored] if stored in columns else np.full(rows, None)

    return Frame(name, [title for _, title in order], (rows, len(order)), load)


def _checked_rows(metadata: Any, name: str) -> int:
    """The number of rows. A few bytes of Parquet can declare billions, so limits apply first."""
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
    check_limit("EDGES", rows, name)
    unpacked = sum(group.total_byte_size for group in groups)
    check_limit("UNPACKED_BYTES", max(unpacked, CELL_BYTES * rows * metadata.num_columns), name)
    return rows


def _with_ids_as_in_text(edges: RawEdges) -> RawEdges:
    """The nodes that a CSV of this table would give: sorted integers, or else text."""
    names = [
        str(int(node) if isinstance(node, float) and node.is_integer() else node)
        for node in edges.nodes
    ]
    index = {text: k for k, text in enumerate(dict.fromkeys(names))}
    place = np.array([index[text] for text in names])
    merged = replace(edges, nodes=parse_ids(index), i=place[edges.i], j=place[edges.j])
    return sort_integer_nodes(merged)
