"""Edge lists, CSV and TSV: a row for each edge, its two ends by name."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.columns import doubt_kinds, end_columns, weight_column
from graphsync.io.graphs.layout import Layout
from graphsync.io.graphs.raw_edges import PLAIN_WHOLE, Reading, place_at
from graphsync.tables.end_columns import AKIN, NOT_NODES, could_name_ends, word
from graphsync.tables.numerals import is_numeral
from graphsync.tables.table import Table, shown

# Whole numbers as numpy.savetxt and pandas write them from a float column.
FLOAT_WHOLE = re.compile(r"-?(0|[1-9]\d{0,14})(\.0+)?|-?\d(\.\d+)?[eE]\+(0\d|1[0-4])")
SNAP_COUNTS = re.compile(rb"^# *Nodes: *\d+,?\s+Edges: *(\d{1,18})", re.MULTILINE | re.IGNORECASE)
# A first row unlike any of so many others is more likely a header than a lone edge.
ENOUGH_ROWS = 5
# A file's only row, if longer than this, is many edges whose line ends were lost.
MOST_LONE_FIELDS = 5


def read_edge_list(table: Table, layout: Layout, reading: Reading) -> RawEdges:
    if not len(table):
        raise InputError(f"{table.name} lists no edges. Check that it was written whole.")
    header = layout.header
    if header and table.narrowest == table.widest == len(header) + 1 and _numbers_rows(table):
        header = ["", *header]  # R writes row names and gives their column no name
    named = {
        end.lower() for end in reading.ends or () if isinstance(end, str) and not end.isdigit()
    }
    if header is None and named and named <= {field.lower() for field in table.row(0)}:
        return read_edge_list(table.after(1), replace(layout, header=table.row(0)), reading)
    ends, chosen = end_columns(table, header, layout.margin, reading.ends), bool(reading.ends)
    reading = replace(reading, ends=(ends[0] + 1, ends[1] + 1))  # a second pass need not choose
    _check_widths(table, header, ends)
    nodes, i, j = _numbered_ends(table, ends) or _named_ends(table, ends)
    if isinstance(nodes[0], str):
        if table.comments and (marks := _marked_rows(table, nodes)):
            return read_edge_list(marks, layout, reading)
        if header is None and _is_header(table, nodes, i, j):
            return read_edge_list(table.after(1), replace(layout, header=table.row(0)), reading)
        if header and (again := _without_repeats(table, header, ends, nodes)):
            return read_edge_list(again, layout, reading)
        nodes, i, j = _whole_numbers(table, nodes, i, j)
    if header is None and _may_number_columns(table, i, j):
        notice(f"{table.place(0)} was read as an edge. If pandas wrote it as a header, remove it.")
    column = weight_column(table, header, ends, reading.weight)
    compare_with_comment(table, len(table))
    loops = int(np.count_nonzero(i == j))
    if not reading.two_mode and loops == len(table) > 1:
        looped = f"{table.name}: every edge is a self-loop. Check the ends' columns (--ends A,B)."
        if table.widest > 3 and not chosen:
            raise InputError(looped)
        notice(looped)
    elif not reading.two_mode and isinstance(nodes[0], int):
        used = np.zeros((2, len(nodes)), bool)
        used[0][i] = used[1][j] = True
        doubt_kinds(table.name, header, ends, used[0], used[1], loops)
    return RawEdges(nodes, i, j, None if column is None else _weights(table, column))


def renumbered(u: np.ndarray, v: np.ndarray) -> tuple[list[Hashable], np.ndarray, np.ndarray]:
    """The distinct whole numbers in order, and the place of each end among them."""
    u, v = u.astype(np.int64), v.astype(np.int64)
    low, high = min(u.min(), v.min()), max(u.max(), v.max())
    if low < 0 or high > 16 * len(u):
        labels, places = np.unique(np.concatenate([u, v]), return_inverse=True)
        return labels.tolist(), places[: len(u)], places[len(u) :]
    used = np.zeros(high + 1, bool)
    used[u] = used[v] = True
    if used[low:].all():
        u -= low
        v -= low
        return list(range(low, high + 1)), u, v
    place = np.cumsum(used, dtype=np.int32 if high < 2**31 else np.int64) - 1
    return list(np.flatnonzero(used).tolist()), place[u], place[v]


def _numbers_rows(table: Table) -> bool:
    return len(set(table.texts(0))) == len(table) and table.row(0)[0] == "1"


def _may_number_columns(table: Table, i: np.ndarray, j: np.ndarray) -> bool:
    """Is the first row "0,1,2", or a "0,1" whose ends occur nowhere else?"""
    if table.separator != "," or (top := table.row(0)) not in (["0", "1"], ["0", "1", "2"]):
        return False
    lone = all(np.count_nonzero(end == v) == (v == end[0]) for end in (i, j) for v in (i[0], j[0]))
    return len(top) == 3 or (lone and len(table) > ENOUGH_ROWS)


def _check_widths(table: Table, header: list[str] | None, ends: tuple[int, int]) -> None:
    if header is None and table.narrowest == 1 and len(np.unique(table.widths)) > 2:
        raise table.error(
            int(np.argmin(table.widths)),
            "expected the two ends of an edge. If each line is a node and its neighbours, pass "
            "--format adjlist.",
        )
    table.require_width(max(ends) + 1, "the two ends of an edge")
    if header is None and len(table) == 1 and table.widest > MOST_LONE_FIELDS:
        raise table.error(0, f"{table.widest} fields, and no other line. List one edge a line.")
    if header is not None:
        most, cause = len(header), f"the header has {len(header)}"
    else:
        # Only a last column may come and go: anything else is an adjacency list, or prose.
        most = max(table.narrowest + 1 if table.separator else table.narrowest, max(ends) + 2)
        cause = f"line {table.line(int(np.argmin(table.widths)))} has {table.narrowest}"
    if table.widest > most and (header is not None or not _trail_words(table, ends)):
        row = int(np.argmax(table.widths > most))
        raise table.error(
            row,
            f"{table.widths[row]} fields, where {cause}. List one edge a line, put quotes around "
            "a field that holds the separator, or name the format, such as --format adjlist.",
        )


def _trail_words(table: Table, ends: tuple[int, int]) -> bool:
    """Are the fields that come and go only words, such as tags, after plausible ends?"""
    u, v = (set(table.texts(end)) for end in ends)
    trailing = {field for row in table.rows() for field in row[table.narrowest :]} - {""}
    if all(map(is_numeral, u | v)):
        return 2 * sum(map(is_numeral, trailing)) < len(trailing)
    if table.separator is None and any(map(is_numeral, trailing)):
        return False  # names with blanks in them push the weights along
    linked = table.separator == "\t" or len(u & v) >= AKIN * min(len(u), len(v))
    return linked and 10 * len(trailing & (u | v)) <= len(trailing)


def _numbered_ends(
    table: Table, ends: tuple[int, int]
) -> tuple[list[Hashable], np.ndarray, np.ndarray] | None:
    if not all(map(table.is_plain, ends)):
        return None
    return renumbered(*map(table.numbers, ends))


def _named_ends(
    table: Table, ends: tuple[int, int]
) -> tuple[list[Hashable], np.ndarray, np.ndarray]:
    """The names in order of appearance, and the place of each end among them."""
    names, places = table.names(ends)
    if "" in names or "\n" in "".join(names):
        odd = next(k for k, name in enumerate(names) if not name or "\n" in name)
        raise table.error(
            int(np.argmax(places == odd)) // 2,
            "a quoted name runs over the end of the line. Close its quotes."
            if names[odd]
            else "an end of the edge is empty. Fill it in, remove the line, or choose columns "
            "with --ends.",
        )
    return list(names), places[:, 0], places[:, 1]


def _whole_numbers(
    table: Table, nodes: list[Hashable], i: np.ndarray, j: np.ndarray
) -> tuple[list[Hashable], np.ndarray, np.ndarray]:
    """Sorted `int` labels, if all the names are whole numbers."""
    names = list(map(str, nodes))
    odd = [name for name in names if name[0] > "9" or not PLAIN_WHOLE.fullmatch(name)]
    if not odd:
        numbers = list(map(int, names))
    elif all(FLOAT_WHOLE.fullmatch(name) and float(name).is_integer() for name in names):
        numbers = [int(float(name)) for name in names]
        notice(f"{table.name}: nodes such as {shown(odd[0])} were read as whole numbers.")
    else:
        if 5 * len(odd) < len(names):
            node = names.index(odd[0])
            notice(
                f"{table.place(int(np.argmax((i == node) | (j == node))))}: the node "
                f"{shown(odd[0])} is not a plain whole number as most are, so all names are text."
            )
        return nodes, i, j
    index = {number: k for k, number in enumerate(sorted(set(numbers)))}
    place = np.array([index[number] for number in numbers])
    return list(index), place[i], place[j]


def _is_header(table: Table, nodes: list[Hashable], i: np.ndarray, j: np.ndarray) -> bool:
    """Is the first row a header of words, above nodes that are words too?"""
    degree = np.bincount(np.concatenate([i, j]))
    lone = (degree[i] == 1) & (degree[j] == 1)
    first, second = str(nodes[i[0]]), str(nodes[j[0]])
    if not lone[0] or len(table) < 3:
        return False
    # pandas numbers the columns that have no names.
    counting = table.row(0) == list(map(str, range(table.widest)))
    counting = counting and not any(is_numeral(str(node)) for node in nodes[2:20])
    numbers = first[0].isdigit() or second[0].isdigit()
    if not counting and (numbers or not np.isnan(table.numbers(table.widest - 1)[0])):
        return False
    rare = lone[1:].sum() <= len(table) // 20
    likely = counting or (could_name_ends(first, second) and (len(first) > 1 or rare))
    likely |= any(NOT_NODES.fullmatch(word(field)) for field in table.row(0))
    header = bool(likely or (rare and table.separator and len(table) > ENOUGH_ROWS))
    if header or rare:
        notice(
            f"{table.place(0)}: {shown(first)} and {shown(second)} occur nowhere else, and were "
            + (
                "read as a header. If they are an edge, put the header source, target above them."
                if header
                else "read as an edge. If they are a header, call them source and target."
            )
        )
    return header


def _marked_rows(table: Table, nodes: list[Hashable]) -> Table | None:
    """Where names start with # or %, as hashtags do, the table with such lines as rows."""
    marked = re.compile(rb"^[ \t]*[#%][^\s#%].*", re.MULTILINE)
    if not (table.line_widths < 0).any() or not (found := marked.search(table.text, table.start)):
        return None
    if not any(str(node)[0] in "#%" for node in nodes):
        notice(
            f"{place_at(table.name, table.text, found.start())}: {shown(found[0].decode())} was "
            "passed over as a comment, with any like it. If it is an edge, put quotes around "
            "its first name."
        )
        return None
    text = re.sub(rb"(?m)^[ \t]*[#%](?![^\s#%]).*", b"", table.text[table.start :])
    above = table.text[: table.start]
    return Table(above + text, table.name, table.start, None, table.separator, comments="")


def _without_repeats(
    table: Table, header: list[str], ends: tuple[int, int], nodes: list[Hashable]
) -> Table | None:
    """The table without the header's copies, which joining files leaves behind."""
    if max(ends) >= len(header) or header[ends[0]] not in nodes:
        return None
    line = table.text[: table.start].rstrip(b"\n").rpartition(b"\n")[2]
    lines = table.text[table.start :].split(b"\n")
    if not line or line not in lines:
        return None
    text = table.text[: table.start] + b"\n".join(b"" if x == line else x for x in lines)
    return Table(text, table.name, table.start, None, table.separator, table.comments)


def _weights(table: Table, column: int) -> np.ndarray:
    missing = np.isnan(table.numbers(column))
    if len(table) > ENOUGH_ROWS and not missing[:-1].any():
        table.require_width(column + 1, "an edge with a weight")
    weights = table.finite(column, missing=1.0)
    if missing.any():
        notice(
            f"{table.place(int(np.argmax(missing)))}: the weight is missing, and was read as 1 "
            f"({np.count_nonzero(missing):,} in all)."
        )
    return weights


def compare_with_comment(table: Table, rows: int) -> None:
    """SNAP's files state their size in a comment, which people keep when they take a part."""
    promise = SNAP_COUNTS.search(table.text, 0, min(table.start, 10_000))
    if promise and rows < int(promise[1]):
        notice(
            f"{place_at(table.name, table.text, promise.start())}: the comment promises "
            f"{int(promise[1])} edges, and the file has {rows}. Is it cut off?"
        )
