"""Under MPI, a large table of numbers is read by byte range, each rank its own chunk.

The one-process code judges the head and every piece. Unless all of them are plain and agree, the
caller reads the file whole, so that no fault or doubtful case has a second treatment here.
"""

import codecs
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from graphsync.distributed.ownership import distinct_ids
from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.adjacency import is_matrix
from graphsync.io.graphs.columns import Columns, choose_columns, doubt_kinds
from graphsync.io.graphs.edge_list import compare_with_comment
from graphsync.io.graphs.gset import counts_of, has_count_line
from graphsync.io.graphs.layout import Layout, find_layout, first_rows
from graphsync.io.graphs.lists import could_be_lists
from graphsync.io.graphs.matrix_market import read_header
from graphsync.io.graphs.metis import fits_header
from graphsync.io.graphs.raw_edges import (
    PLAIN_WHOLE,
    Reading,
    check_nodes,
    check_promise,
    wants_weights,
)
from graphsync.io.recognise import marked_format
from graphsync.runtime.mpi import MPICommunicator
from graphsync.tables.decoding import PathLike, display_name
from graphsync.tables.table import Table

# One process reads a smaller file in about a tenth of a second.
SPLIT_BYTES = 1 << 23
HEAD_BYTES = 1 << 17
PIECE_BYTES = 1 << 23


class Unfit(Exception):
    """The file is not one that can be read in chunks."""


@dataclass(frozen=True)
class Plan:
    """What the top of the file says. `counts` are the nodes and rows that it promises."""

    head: Table
    layout: Layout
    columns: Columns
    counts: tuple[int, int] | None = None
    lowest_first: int = 0  # Matrix Market counts from 1, and Gset files from 0 or 1


def is_large(path: PathLike) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) >= SPLIT_BYTES


def read_chunk(
    path: PathLike, format: str | None, reading: Reading, comm: MPICommunicator
) -> RawEdges | None:
    """All nodes and this rank's edges, or None on every rank if the file must be read whole."""
    if comm.allreduce(not is_large(path)) or reading.two_mode:
        return None
    parts = None
    with comm.together(), warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        try:
            with open(path, "rb") as file:
                plan = _plan(file, display_name(path), format, reading)
                kept = len(remarks)
                parts = [_edges(text, plan, reading) for text in _pieces(file, plan, comm)]
        except (Unfit, InputError, OSError, UnicodeError, OverflowError):
            pass
    if comm.allreduce(parts is None) or parts is None:
        return None
    none = np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)
    u, v, weights = (np.concatenate(column) for column in zip(none, *parts))
    del parts
    edges = _numbered(u, v, None if plan.columns.weight is None else weights, plan, comm)
    if edges is not None and not comm.rank:
        for remark in remarks[:kept]:
            notice(str(remark.message))
    return edges


def _plan(file: BinaryIO, name: str, format: str | None, reading: Reading) -> Plan:
    raw = file.read(HEAD_BYTES)
    text = _cleaned(raw[: raw.rfind(b"\n") + 1])
    format = format or (None if reading.ends else marked_format(text))
    counts = None
    if format == "mtx":
        header = read_header(text, name)
        layout, counts = Layout(header.start, None, None), (header.rows, header.entries)
        head = Table(text, name, header.start)
        if header.dense or header.rows != header.columns or (header.pattern and head.widest > 2):
            raise Unfit
    else:
        layout = find_layout(text, name)
        head = Table(text, name, layout.start, separator=layout.separator)
        if format not in (None, "gset", "edgelist") or len(head) <= head.widest + 2 or b"{" in text:
            raise Unfit
        lists = could_be_lists(first_rows(text)[1]) and len(set(head.texts(0))) == len(head)
        if format != "edgelist" and not (layout.header or reading.ends) and has_count_line(head):
            counts, head = counts_of(head.row(0)), head.after(1)
        elif format == "gset" or lists or is_matrix(head, layout, reading):
            raise Unfit
    if not len(head) or (layout.header and len(layout.header) < head.widest):
        raise Unfit
    if counts is None:
        return Plan(head, layout, choose_columns(head, layout.header, layout.margin, reading))
    if head.widest > 3 or reading.ends:
        raise Unfit
    weighted = wants_weights(reading.weight, name) and head.widest > 2
    return Plan(head, layout, Columns((0, 1), 2 if weighted else None), counts, format == "mtx")


def _pieces(file: BinaryIO, plan: Plan, comm: MPICommunicator) -> Iterator[bytes]:
    """The lines that start in this rank's range of the bytes, some megabytes at a time."""
    file.seek(0)
    for _ in range(plan.head.line(0) - 1):
        file.readline()
    body = file.tell()
    own = comm.owned(os.fstat(file.fileno()).st_size - body)
    if own.start:
        file.seek(body + own.start - 1)
        file.readline(PIECE_BYTES)
    while (left := body + own.stop - file.tell()) > 0:
        raw = file.read(min(PIECE_BYTES, left))
        rest = b"" if raw.endswith(b"\n") else file.readline(PIECE_BYTES)
        if not raw or len(rest) == PIECE_BYTES:
            raise Unfit
        yield _cleaned(raw + rest)


def _cleaned(raw: bytes) -> bytes:
    """As `read_bytes` would give it, if it is UTF-8 with LF or CRLF."""
    text = raw.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
    if b"\0" in text or b"\r" in text or not (text.isascii() or text.decode()):
        raise Unfit
    return text if text.endswith(b"\n") else text + b"\n"


def _edges(text: bytes, plan: Plan, reading: Reading) -> tuple[np.ndarray, ...]:
    layout, (ends, weight) = plan.layout, plan.columns
    table = Table(text, plan.head.name, separator=layout.separator)
    if len(table):
        if not table.narrowest == table.widest == plan.head.widest:
            raise Unfit
        if (
            not plan.counts
            and choose_columns(table, layout.header, layout.margin, reading) != plan.columns
        ):
            raise Unfit
    # The decimal mark is judged from a whole column, which no rank has.
    if weight is not None and layout.separator != "," and b"," in text or b'"' in text:
        raise Unfit
    weights = np.zeros(0) if weight is None else table.finite(weight)
    return _ids(table, ends[0]), _ids(table, ends[1]), weights


def _ids(table: Table, column: int) -> np.ndarray:
    if table.is_plain(column):
        ids = table.numbers(column)
        return ids.astype(np.int32 if np.abs(ids).max(initial=0) < 2**31 else np.int64)
    names = table.texts(column)
    if not all(map(PLAIN_WHOLE.fullmatch, names)):
        raise Unfit
    return np.array(list(map(int, names)), np.int64)


def _numbered(
    u: np.ndarray, v: np.ndarray, weights: np.ndarray | None, plan: Plan, comm: MPICommunicator
) -> RawEdges | None:
    """Number the nodes, unless the totals put the reading of the first line in doubt."""
    head, rows = plan.head, int(comm.allreduce(len(u)))
    high = comm.allreduce_max(max(u.max(initial=0), v.max(initial=0)))
    if plan.counts:
        n, m = plan.counts
        first = int(-comm.allreduce_max(-min(u.min(initial=1), v.min(initial=1))))
        if rows != m or first < plan.lowest_first or high >= first + n:
            return None
        with comm.together():
            check_promise(head.name, n, m)
            check_nodes(head.name, n, m)
        return RawEdges(range(first, first + n), u - first, v - first, weights)
    top, below = head.row(0), rows - 1
    m = (counts_of(top) or (0, 0))[1]
    if below in (m, 2 * m) or below < m >= high or fits_header(top, below, below * len(top)):
        return None
    sides = [distinct_ids(side, comm) for side in (u, v)]
    ids, loops = np.union1d(*sides), int(comm.allreduce(np.count_nonzero(u == v)))
    with comm.together():
        check_promise(head.name, len(ids), rows)
        if not comm.rank:
            left, right = (np.isin(ids, side) for side in sides)
            doubt_kinds(head.name, plan.layout.header, plan.columns.ends, left, right, loops)
            compare_with_comment(head, rows)
    return RawEdges(ids.tolist(), np.searchsorted(ids, u), np.searchsorted(ids, v), weights)
