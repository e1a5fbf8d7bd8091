"""Edge lists, CSV and TSV: a row for each edge, which names its two ends."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import PLAIN_INTEGER, number_integers
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.reading import Reading, doubt_one_kind, end_columns, two_sided
from graphsync.tables.decoding import place_at
from graphsync.tables.fields import shown
from graphsync.tables.guessing import titles
from graphsync.tables.guessing.end_columns import SIMILAR
from graphsync.tables.guessing.layout import TableLayout
from graphsync.tables.guessing.titles import Ends
from graphsync.tables.guessing.weight_column import find_weights
from graphsync.tables.numerals import is_numeral
from graphsync.tables.table import Table

# Whole numbers as numpy.savetxt and pandas write them from a column of floats.
FLOAT_INTEGER = re.compile(r"-?(0|[1-9]\d{0,14})(\.0+)?|-?\d(\.\d+)?[eE]\+(0\d|1[0-4])")
SNAP_COUNTS = re.compile(rb"^# *Nodes: *\d+,?\s+Edges: *(\d{1,18})", re.MULTILINE | re.IGNORECASE)
HASHTAG_LINE = re.compile(rb"^[ \t]*[#%][^\s#%].*", re.MULTILINE)
# How R, pandas, SQL and spreadsheets write a missing value.
MISSING = ("NA", "N/A", "#N/A", "NaN", "nan", "None", "NULL", "null", "\\N")
# A table needs more rows than this before one row can be called unlike the others.
ENOUGH_ROWS = 5
# A file's only row, if it has more fields than this, is many edges whose line ends were lost.
MOST_LONE_FIELDS = 5


def read_edge_list(table: Table, layout: TableLayout, reading: Reading) -> RawEdges:
    """The edges in the rows of `table`.

    Some things show only once the nodes are known: a header among rows of words, repeated headers,
    and names that start like comments. The table is then corrected and read again.
    """
    if not len(table):
        raise InputError(f"{table.name} lists no edges. Check that it was written whole.")
    header = layout.header
    is_short = header and table.narrowest == table.widest == len(header) + 1
    if header and is_short and table.row(0)[0] == "1" and len(set(table.texts(0))) == len(table):
        header = ["", *header]  # R gives its column of row numbers no title.
    chosen = {str(end).lower() for end in reading.ends or () if not str(end).isdigit()}
    # Ends that the user names by words of the first row show that this row is a header.
    if header is None and chosen and chosen <= {field.lower() for field in table.row(0)}:
        return read_edge_list(table.after(1), replace(layout, header=table.row(0)), reading)
    ends = end_columns(table, header, layout.margin, reading)
    _check_widths(table, header, ends)
    if all(map(table.is_plain, ends)):
        nodes, (i, j) = number_integers(*map(table.numbers, ends))
    else:
        names, i, j = _named_ends(table, ends)
        decided = replace(reading, ends=(ends[0] + 1, ends[1] + 1))
        if mended := _with_hashtag_rows(table, names) or _without_headers(table, header, names):
            return read_edge_list(mended, layout, decided)
        if header is None and _is_header(table, names, i, j):
            return read_edge_list(table.after(1), replace(layout, header=table.row(0)), decided)
        nodes, i, j = _as_integers(table, names, i, j)
    if header is None and table.separator == "," and table.row(0) == ["0", "1", "2"]:
        notice(f"{table.place(0)} was read as an edge. If pandas wrote it as a header, remove it.")
    column = find_weights(table, header, ends, reading.weight)
    compare_with_comment(table, len(table))
    edges = RawEdges(nodes, i, j, None if column is None else _weights(table, column))
    if reading.two_mode or titles.has_two_id_spaces(header):
        return two_sided(edges, table.name)
    if edges.count_loops() == len(table) > 1:
        message = f"{table.name}: every edge is a self-loop. Check the ends' columns (--ends A,B)."
        if table.widest > 3 and not reading.ends:
            raise InputError(message)
        notice(message)
    elif isinstance(nodes[0], int):
        doubt_one_kind(table.name, header, ends, edges.nodes_at_each_end(), edges.count_loops())
    return edges


def compare_with_comment(table: Table, rows: int) -> None:
    """Give a notice if the file has fewer rows than SNAP's comment "# Nodes: n Edges: m" says."""
    promise = SNAP_COUNTS.search(table.text, 0, min(table.start, 10_000))
    if promise and rows < int(promise[1]):
        notice(
            f"{place_at(table.name, table.text, promise.start())}: the comment promises "
            f"{int(promise[1])} edges, and the file has {rows}. Is it cut off?"
        )


def _check_widths(table: Table, header: list[str] | None, ends: Ends) -> None:
    """Refuse rows of unequal length. Only a last column, or trailing words, may come and go."""
    shortest = int(np.argmin(table.widths))
    if header is None and table.narrowest == 1 and len(np.unique(table.widths)) > 2:
        remedy = "If each line is a node and its neighbours, pass --format adjlist."
        raise table.error(shortest, f"expected the two ends of an edge. {remedy}")
    table.require_width(max(ends) + 1, "the two ends of an edge")
    if header is None and len(table) == 1 and table.widest > MOST_LONE_FIELDS:
        raise table.error(0, f"{table.widest} fields, and no other line. List one edge a line.")
    most = len(header) if header else max(table.narrowest + bool(table.separator), max(ends) + 2)
    if table.widest > most and (header or not _trails_words(table, ends)):
        row = int(np.argmax(table.widths > most))
        other = f"line {table.line(shortest)} has {table.narrowest}"
        raise table.error(
            row,
            f"{table.widths[row]} fields, where {f'the header has {most}' if header else other}. "
            "List one edge a line, put quotes around a field that holds the separator, or name "
            "the format, such as --format adjlist.",
        )


def _trails_words(table: Table, ends: Ends) -> bool:
    """Whether the extra fields of the longer rows are words such as tags, and not more nodes."""
    u, v = (set(table.texts(end)) for end in ends)
    trailing = {field for row in table.rows() for field in row[table.narrowest :]} - {""}
    if all(map(is_numeral, u | v)):
        return 2 * sum(map(is_numeral, trailing)) < len(trailing)
    if table.separator is None and any(map(is_numeral, trailing)):
        return False  # Names with blanks in them have pushed the weights to the right.
    linked = table.separator == "\t" or len(u & v) >= SIMILAR * min(len(u), len(v))
    return linked and 10 * len(trailing & (u | v)) <= len(trailing)


def _named_ends(table: Table, ends: Ends) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names in order of appearance, and the position of each end among them."""
    names, places = table.names(ends)
    if "" in names or "\n" in "".join(names):
        odd = next(k for k, name in enumerate(names) if not name or "\n" in name)
        cause = "an end of the edge is empty. Fill it in, or choose other columns with --ends."
        if names[odd]:
            cause = "a quoted name runs over the end of the line. Close its quotes."
        raise table.error(int(np.argmax(places == odd)) // 2, cause)
    return names, places[:, 0], places[:, 1]


def _as_integers(
    table: Table, names: list[str], i: np.ndarray, j: np.ndarray
) -> tuple[list[Hashable], np.ndarray, np.ndarray]:
    """The nodes as sorted integers if all names are whole numbers, and otherwise as they are."""
    odd = [name for name in names if name[0] > "9" or not PLAIN_INTEGER.fullmatch(name)]
    if not odd:
        numbers = list(map(int, names))
    elif all(FLOAT_INTEGER.fullmatch(name) and float(name).is_integer() for name in names):
        numbers = [int(float(name)) for name in names]
        notice(f"{table.name}: nodes such as {shown(odd[0])} were read as whole numbers.")
    else:
        remarks = {name: "may mark a missing value, and was read as a name" for name in MISSING}
        if 5 * len(odd) < len(names):
            remarks[odd[0]] = "is not a plain whole number as most are, so all names are text"
        for name in sorted(remarks.keys() & odd):
            node = names.index(name)
            place = table.place(int(np.argmax((i == node) | (j == node))))
            notice(f"{place}: the node {shown(name)} {remarks[name]}.")
        return list(names), i, j
    index = {number: k for k, number in enumerate(sorted(set(numbers)))}
    position = np.array([index[number] for number in numbers])
    return list(index), position[i], position[j]


def _is_header(table: Table, names: list[str], i: np.ndarray, j: np.ndarray) -> bool:
    """Whether the first row is a header, in a table whose nodes are words just as titles are.

    A header, if it is read as an edge, is isolated: its two ends occur nowhere else. That is
    evidence if few other edges are isolated, or if the words are known titles.
    """
    degree = np.bincount(np.concatenate([i, j]))
    isolated = (degree[i] == 1) & (degree[j] == 1)
    if not isolated[0] or len(table) < 3:
        return False
    first, second = names[:2]
    top = table.row(0)
    from_pandas = top == list(map(str, range(len(top)))) and not any(map(is_numeral, names[2:20]))
    if not from_pandas and (first[0].isdigit() or second[0].isdigit() or is_numeral(top[-1])):
        return False
    is_rare = isolated[1:].sum() <= len(table) // 20
    has_titles = any(titles.NOT_NODES.fullmatch(titles.word(field)) for field in top)
    has_titles |= titles.could_name_ends(first, second) and (len(first) > 1 or is_rare)
    cause = f"{table.place(0)}: {shown(first)} and {shown(second)} occur nowhere else, and were"
    if from_pandas or has_titles or (is_rare and table.separator and len(table) > ENOUGH_ROWS):
        notice(f"{cause} read as a header. If they are an edge, put source, target above them.")
        return True
    if is_rare:
        notice(f"{cause} read as an edge. If they are a header, call them source and target.")
    return False


def _with_hashtag_rows(table: Table, names: list[str]) -> Table | None:
    """If some names start with # or %, the table in which such lines are rows and not comments."""
    if not table.comments or not (table.line_widths < 0).any():
        return None
    if not (found := HASHTAG_LINE.search(table.text, table.start)):
        return None
    if not any(name[0] in "#%" for name in names):
        notice(
            f"{place_at(table.name, table.text, found.start())}: {shown(found[0].decode())} and "
            "any like it were passed over as comments. If it is an edge, quote its first name."
        )
        return None
    body = re.sub(rb"(?m)^[ \t]*[#%](?![^\s#%]).*", b"", table.text[table.start :])
    return table.with_body(body, comments="")


def _without_headers(table: Table, header: list[str] | None, names: list[str]) -> Table | None:
    """The table without the copies of its header that joining files leaves, if it has any."""
    if header is None or set(header).isdisjoint(names):
        return None
    copy = table.text[: table.start].rstrip(b"\n").rpartition(b"\n")[2]
    lines = table.text[table.start :].split(b"\n")
    if not copy or copy not in lines:
        return None
    return table.with_body(b"\n".join(b"" if line == copy else line for line in lines))


def _weights(table: Table, column: int) -> np.ndarray:
    missing = np.isnan(table.numbers(column))
    if len(table) > ENOUGH_ROWS and not missing[:-1].any():
        table.require_width(column + 1, "an edge with a weight")  # The last row may be cut off.
    weights = table.finite(column, missing=1.0)
    if missing.any():
        place = table.place(int(np.argmax(missing)))
        notice(f"{place}: the weight is missing, and was read as 1 ({missing.sum():,} in all).")
    return weights
