"""Which of the plain formats a table of text is in. They are tried from the most distinctive."""

from dataclasses import replace

from graphsync.graphs.from_grids import grid_edges
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.plain import gset, lists, metis
from graphsync.io.graphs.plain.edge_list import read_edge_list
from graphsync.io.graphs.plain.printed import plain_rows
from graphsync.io.graphs.reading import Reading, wants_weights
from graphsync.tables.dialect import find_separator
from graphsync.tables.guessing.layout import find_layout
from graphsync.tables.guessing.matrix import Grid, is_matrix
from graphsync.tables.table import Table

PLAIN_FORMATS = ("edgelist", "gset", "metis", "adjacency", "adjlist", "sif")


def read_plain(text: bytes, name: str, format: str | None, reading: Reading) -> RawEdges:
    """Read the text in one of `PLAIN_FORMATS`, which is detected if `format` is None."""
    text, weight = plain_rows(text, reading.weight)
    reading = replace(reading, weight=weight)
    # Lists of neighbours come first, because their first lines can look like a header.
    if format in (None, "adjlist") and (rows := lists.comma_lists(text, name, asked=bool(format))):
        return lists.read_lists(rows, "adjlist", weight)
    table = None
    if format in ("adjlist", "sif") or (format is None and lists.could_be_lists(text)):
        table = Table(text, name, separator=find_separator(text))
        if format := format or lists.list_format(table):
            return lists.read_lists(table, format, weight)
    layout = find_layout(text, name)
    if table is None or (table.start, table.separator) != (layout.start, layout.separator):
        table = Table(text, name, layout.start, separator=layout.separator)
    if format == "edgelist" or not len(table):
        return read_edge_list(table, layout, reading)
    if format == "adjacency" or (
        format is None and is_matrix(table, layout.header, layout.margin, reading.two_mode)
    ):
        grid = Grid.of(table, layout.header, layout.margin)
        return grid_edges(grid, wants_weights(weight, name), reading.two_mode)
    if format == "metis" or (format is None and metis.is_metis(table)):
        return metis.read_metis(table, weight)
    if format == "gset" or gset.is_gset(table, layout):
        return gset.read_gset(table, layout, reading)
    return read_edge_list(table, layout, reading)
