"""Reading a graph file under MPI, so that each rank ends up with its own rows.

A large table of whole numbers is split by byte range, and each rank parses its own range. The
rules for one process judge the top of the file and every piece. Unless all pieces are plain and
are judged alike, rank 0 reads the whole file instead. So no fault or doubtful case has a second
treatment here, and every file gives the same graph, notices and errors as on one process.
"""

import codecs
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

import numpy as np
from scipy import sparse

from graphsync.distributed.graph import DistributedRows, graph_rows
from graphsync.distributed.ownership import distinct_ids
from graphsync.errors import InputError, notice
from graphsync.graphs.graph import Graph
from graphsync.graphs.node_ids import PLAIN_INTEGER
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.declared.matrix_market import read_header
from graphsync.io.graphs.plain.edge_list import compare_with_comment
from graphsync.io.graphs.plain.gset import counts_of, has_count_line
from graphsync.io.graphs.plain.lists import could_be_lists
from graphsync.io.graphs.plain.metis import fits_header
from graphsync.io.graphs.read import known_format, read_graph
from graphsync.io.graphs.reading import (
    Reading,
    check_nodes,
    check_size,
    doubt_one_kind,
    end_columns,
    wants_weights,
)
from graphsync.io.recognise import marked_format
from graphsync.runtime.mpi import MPICommunicator
from graphsync.tables.decoding import PathLike, display_name
from graphsync.tables.guessing.end_columns import UNCONFIRMED
from graphsync.tables.guessing.layout import TableLayout, find_layout
from graphsync.tables.guessing.matrix import is_matrix
from graphsync.tables.guessing.titles import Ends, has_two_id_spaces
from graphsync.tables.guessing.weight_column import find_weights
from graphsync.tables.numerals import EXACT_INTEGERS
from graphsync.tables.table import Table

# A smaller file is not split, because one process reads it in about a tenth of a second.
SPLIT_BYTES = 1 << 23
# The top of the file, from which its format is judged.
HEAD_BYTES = 1 << 17
# A rank parses its range in pieces of this size, which bounds the memory for text.
PIECE_BYTES = 1 << 23


class CannotSplit(Exception):
    """The file must be read whole."""


class Columns(NamedTuple):
    ends: Ends
    weight: int | None


@dataclass(frozen=True)
class Plan:
    """What the top of the file says about all of it.

    Attributes:
        head: The first rows of edges.
        counts: The numbers of nodes and of rows, if the file declares them.
        lowest_id: The lowest number that the first node may have, if `counts` are declared.
    """

    head: Table
    layout: TableLayout
    columns: Columns
    counts: tuple[int, int] | None = None
    lowest_id: int = 0


def read_rows(
    path: PathLike, format: str | None, reading: Reading, comm: MPICommunicator
) -> DistributedRows:
    """This rank's rows of the undirected graph in a file. All ranks must call it together."""
    with comm.together():
        format = known_format(format)
    if edges := _read_own_range(path, format, reading, comm):
        return DistributedRows.from_edges(edges.nodes, edges.i, edges.j, edges.weight, False, comm)
    graph = Graph([], sparse.csr_array((0, 0)))
    with comm.together():
        if comm.rank == 0:
            if _is_large(path):
                notice(
                    f"{path} is read whole by rank 0. Only a plain, uncompressed edge list of "
                    "whole numbers, Gset file or Matrix Market file is read by all ranks in chunks."
                )
            graph = read_graph(
                path, format, reading.weight, ends=reading.ends, two_mode=reading.two_mode
            )
    rows = graph_rows(graph, "weight", comm)
    assert isinstance(rows, DistributedRows)
    return rows


def _is_large(path: PathLike) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) >= SPLIT_BYTES


def _read_own_range(
    path: PathLike, format: str | None, reading: Reading, comm: MPICommunicator
) -> RawEdges | None:
    """All nodes and this rank's edges, or None on every rank if the file must be read whole."""
    if comm.allreduce(not _is_large(path)) or reading.two_mode:
        return None
    parts = None
    with comm.together(), warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        try:
            with open(path, "rb") as file:
                plan = _plan(file, display_name(path), format, reading)
                about_head = list(remarks)  # Each piece only repeats these.
                parts = [_edges(text, plan, reading) for text in _pieces(file, plan, comm)]
        except (CannotSplit, InputError, OSError, UnicodeError, OverflowError):
            pass
    if comm.allreduce(parts is None) or parts is None:
        return None
    empty = np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)
    u, v, weights = (np.concatenate(column) for column in zip(empty, *parts))
    del parts
    number_nodes = _with_declared_nodes if plan.counts else _with_named_nodes
    edges = number_nodes(u, v, None if plan.columns.weight is None else weights, plan, comm)
    if edges is not None and comm.rank == 0:
        about_pieces = [str(remark.message) for remark in remarks[len(about_head) :]]
        for message in (str(remark.message) for remark in about_head):
            # The top of a sorted list seldom confirms its ends, so a piece must share that doubt.
            if UNCONFIRMED not in message or message in about_pieces:
                notice(message)
    return edges


def _plan(file: BinaryIO, name: str, format: str | None, reading: Reading) -> Plan:
    raw = file.read(HEAD_BYTES)
    text = _cleaned(raw[: raw.rfind(b"\n") + 1])
    format = format or (None if reading.ends else marked_format(text))
    if format == "mtx":
        header = read_header(text, name)
        head = Table(text, name, header.start)
        if header.dense or header.rows != header.columns or (header.pattern and head.widest > 2):
            raise CannotSplit
        layout = TableLayout(header.start, None, None)
        return _counted_plan(head, layout, (header.rows, header.entries), 1, reading)
    layout = find_layout(text, name)
    head = Table(text, name, layout.start, separator=layout.separator)
    if format not in (None, "gset", "edgelist") or len(head) <= head.widest + 2 or b"{" in text:
        raise CannotSplit
    if format != "edgelist" and not (layout.header or reading.ends) and has_count_line(head):
        return _counted_plan(head.after(1), layout, counts_of(head.row(0)), 0, reading)
    if (
        format == "gset"
        or (could_be_lists(text) and len(set(head.texts(0))) == len(head))
        or is_matrix(head, layout.header, layout.margin, two_mode=False)
        or (layout.header and len(layout.header) < head.widest)
        or has_two_id_spaces(layout.header)
    ):
        raise CannotSplit
    return Plan(head, layout, _columns(head, layout, reading))


def _counted_plan(
    head: Table,
    layout: TableLayout,
    counts: tuple[int, int] | None,
    lowest_id: int,
    reading: Reading,
) -> Plan:
    """The plan for rows "i j [weight]" under a line that counts the nodes and the rows."""
    if not len(head) or head.widest > 3 or reading.ends:
        raise CannotSplit
    weighted = wants_weights(reading.weight, head.name) and head.widest > 2
    return Plan(head, layout, Columns((0, 1), 2 if weighted else None), counts, lowest_id)


def _columns(table: Table, layout: TableLayout, reading: Reading) -> Columns:
    ends = end_columns(table, layout.header, layout.margin, reading)
    return Columns(ends, find_weights(table, layout.header, ends, reading.weight))


def _pieces(file: BinaryIO, plan: Plan, comm: MPICommunicator) -> Iterator[bytes]:
    """The lines that start in this rank's range of the bytes, a piece at a time."""
    file.seek(0)
    for _ in range(plan.head.line(0) - 1):
        file.readline()
    body = file.tell()
    own = comm.owned(os.fstat(file.fileno()).st_size - body)
    if own.start:
        file.seek(body + own.start - 1)
        file.readline(PIECE_BYTES)  # This line started in the range of the rank before.
    while (left := body + own.stop - file.tell()) > 0:
        raw = file.read(min(PIECE_BYTES, left))
        rest = b"" if raw.endswith(b"\n") else file.readline(PIECE_BYTES)
        if not raw or len(rest) == PIECE_BYTES:
            raise CannotSplit
        yield _cleaned(raw + rest)


def _cleaned(raw: bytes) -> bytes:
    """The text as `read_bytes` would give it, provided that it is UTF-8 with LF or CRLF."""
    text = raw.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
    if b"\0" in text or b"\r" in text or not (text.isascii() or text.decode()):
        raise CannotSplit
    return text if text.endswith(b"\n") else text + b"\n"


def _edges(text: bytes, plan: Plan, reading: Reading) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends and the weight of each row of one piece."""
    ends, weight = plan.columns
    table = Table(text, plan.head.name, separator=plan.layout.separator)
    if len(table):
        if not table.narrowest == table.widest == plan.head.widest:
            raise CannotSplit
        if not plan.counts and _columns(table, plan.layout, reading) != plan.columns:
            raise CannotSplit
    # A decimal mark is judged from a whole column, which no rank has.
    may_have_decimal_commas = weight is not None and plan.layout.separator != "," and b"," in text
    if may_have_decimal_commas or b'"' in text:
        raise CannotSplit
    weights = np.zeros(0) if weight is None else table.finite(weight)
    if np.abs(weights).max(initial=0) >= EXACT_INTEGERS:
        raise CannotSplit  # They may need the notice about rounding.
    return _ids(table, ends[0]), _ids(table, ends[1]), weights


def _ids(table: Table, column: int) -> np.ndarray:
    if table.is_plain(column):
        ids = table.numbers(column)
        return ids.astype(np.int32 if np.abs(ids).max(initial=0) < 2**31 else np.int64)
    names = table.texts(column)
    if not all(map(PLAIN_INTEGER.fullmatch, names)):
        raise CannotSplit
    return np.array(list(map(int, names)), np.int64)


def _with_declared_nodes(
    u: np.ndarray, v: np.ndarray, weights: np.ndarray | None, plan: Plan, comm: MPICommunicator
) -> RawEdges | None:
    """The edges between consecutively numbered nodes, or None if they contradict the counts."""
    assert plan.counts is not None
    n, m = plan.counts
    rows = int(comm.allreduce(len(u)))
    highest = comm.allreduce_max(max(u.max(initial=0), v.max(initial=0)))
    first = int(-comm.allreduce_max(-min(u.min(initial=1), v.min(initial=1))))
    if rows != m or first < plan.lowest_id or highest >= first + n:
        return None
    with comm.together():
        check_size(plan.head.name, n, m)
        check_nodes(plan.head.name, n, m)
    return RawEdges(range(first, first + n), u - first, v - first, weights)


def _with_named_nodes(
    u: np.ndarray, v: np.ndarray, weights: np.ndarray | None, plan: Plan, comm: MPICommunicator
) -> RawEdges | None:
    """The edges between the ids that occur, or None if the first row may have been counts."""
    head = plan.head
    rows = int(comm.allreduce(len(u)))
    highest = comm.allreduce_max(max(u.max(initial=0), v.max(initial=0)))
    top = head.row(0)
    below = rows - 1
    _, m = counts_of(top) or (0, 0)
    may_be_gset = below in (m, 2 * m) or (below < m and highest <= m)
    if may_be_gset or fits_header(top, below, below * len(top)):
        return None
    sides = [distinct_ids(side, comm) for side in (u, v)]
    ids = np.union1d(*sides)
    loops = int(comm.allreduce(np.count_nonzero(u == v)))
    with comm.together():
        check_size(head.name, len(ids), rows)
        if comm.rank == 0:
            used = np.array([np.isin(ids, side) for side in sides])
            doubt_one_kind(head.name, plan.layout.header, plan.columns.ends, used, loops)
            compare_with_comment(head, rows)
    return RawEdges(ids.tolist(), np.searchsorted(ids, u), np.searchsorted(ids, v), weights)
