"""Where the rows of a text table start, judged from its first lines: its titles and its header.

A *title line* is free text above the table, and is skipped with a notice. The header is a row that
names the ends or a matrix's columns, or else the last of the leading rows that are unlike the rest.
"""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from graphsync.errors import notice
from graphsync.tables import dialect
from graphsync.tables.decoding import place_at
from graphsync.tables.fields import shown, split_fields
from graphsync.tables.guessing.titles import is_weight_title, named_ends, usual_ends, word
from graphsync.tables.numerals import is_cell, is_count, is_numeral

Row = list[str]


@dataclass(frozen=True)
class TableLayout:
    """The rows start at byte `start`, and their first `margin` columns are empty."""

    start: int
    separator: str | None
    header: Row | None
    margin: int = 0


def find_layout(text: bytes, name: str) -> TableLayout:
    """Find the separator, the header and the first row, and give a notice for any title lines."""
    matches = list(islice(dialect.content_pattern().finditer(text), dialect.SAMPLE_LINES))
    if not matches:
        return TableLayout(len(text), None, None)
    lines = [match[0][: dialect.SAMPLE_LINE_BYTES].decode(errors="replace") for match in matches]
    separator = dialect.separator_of(lines)
    rows = [split_fields(line, separator) for line in lines]
    if separator == "\t" and len(rows[0]) == 1 and _only_numbers(lines[:1]):
        rows[0] = lines[0].split()  # a line of counts, typed with a space
    margin = min(next((k for k, field in enumerate(row) if field), 0) for row in rows[-2:])
    trimmed = [row if any(row[:margin]) else row[margin:] for row in rows]
    skipped, has_header = _titles_and_header(trimmed, separator is not None, '"' in lines[0])
    # Excel's line "sep=;" is skipped without a notice.
    if skipped and not re.fullmatch(r'"?sep=."?', "".join(lines[:skipped]).strip()):
        place = place_at(name, text, matches[0].start())
        more = f" and {skipped - 1} more" if skipped > 1 else ""
        notice(f"{place}: {shown(lines[0].strip())}{more} was passed over as a title.")
    first = matches[skipped]
    if has_header:
        titles = split_fields(first[0].decode(errors="replace"), separator)
        return TableLayout(
            first.end() + 1, separator, titles, 0 if any(titles[:margin]) else margin
        )
    above = text[max(0, first.start() - dialect.SAMPLE_LINE_BYTES) : first.start()]
    header = _commented_header(above, separator, max(map(len, rows[skipped:])))
    if separator == "\t" and header is None and _only_numbers(lines[skipped:]):
        # Tabs and spaces are often mixed between numbers.
        return TableLayout(first.start(), None, None)
    return TableLayout(first.start(), separator, header, margin)


def _only_numbers(lines: list[str]) -> bool:
    """Whether the lines hold only numbers, with no empty field between two tabs."""
    rows = [line.split() for line in lines]
    has_gaps = len({len(row) for row in rows[1:]}) > 1 and any("\t\t" in line for line in lines)
    return not has_gaps and all(is_numeral(field) for row in rows for field in row)


def _titles_and_header(rows: list[Row], delimited: bool, quoted: bool) -> tuple[int, bool]:
    """The number of title lines, and whether a header follows them.

    `delimited` says that the separator is not blanks, and `quoted` that the first line has quotes.
    In both cases a program wrote the file, so a first row of words is more likely a header.
    """
    if list(map(len, rows[:4])) == [1, 2, 3, 4] and is_numeral(rows[0][0]):
        return 0, False  # the lower triangle of a matrix
    if len(rows[0]) == 2 and all(map(is_count, rows[0])) and len(rows[-1]) > 4:
        n, m = map(int, rows[0])
        if len(rows) == min(n + 1, dialect.SAMPLE_LINES) and set(map(len, rows[1:])) == {m}:
            return 1, False  # the shape of a matrix that is too wide to be an edge list
    body = rows[dialect.below_titles(len(rows))]
    width = Counter(map(len, body)).most_common(1)[0][0]
    # First look for a row that its own words show to be a header.
    for k, row in enumerate(rows[: dialect.MOST_TITLES]):
        below = rows[k + 1 :]
        if _heads_matrix(row, below, delimited or quoted) or _has_empty_corner(row, below):
            return k, True
        if len(row) > 1 and all(map(is_numeral, row[:2])):
            break
        is_triple = len(row) > 2 and word(row[1]).startswith(("rel", "pred")) and named_ends(row)
        if (usual_ends(row) or is_triple) and (delimited or quoted or len(row) <= width):
            return k, True
    # Otherwise count the leading rows that are unlike the body. The last of them may be a header.
    count = 0
    for row in rows[: min(dialect.MOST_TITLES, len(rows) - 1)]:
        if not _is_unlike(row, rows[count + 1 :], body, width):
            break
        count += 1
    last = rows[count - 1] if count else []
    # R leaves out the title of the column that holds its row numbers.
    numbered = [row[:1] for row in rows[count : count + 2]] == [["1"], ["2"]]
    is_short = len(last) == width - 1 and numbered and (delimited or quoted)
    # A header is longer than the rows if their last fields are all empty.
    is_long = len(last) > width and delimited and not last[1][:1].isdigit()
    if len(last) > 1 and (len(last) == width or is_short or is_long):
        return count - 1, True
    return count, False


def _is_unlike(row: Row, below: list[Row], body: list[Row], width: int) -> bool:
    """Whether `row` has words where the body has numbers, or has another width.

    A row that starts with a node from the rows `below` it is an edge, however odd it looks.
    """
    if len(row) <= 1:
        return width > 1
    numeric = [
        2 * sum(k < len(other) and is_numeral(other[k]) for other in body) > len(body)
        for k in range(min(width, 20))
    ]
    nodes = {field for other in below for field in other[:2]}
    if all(numeric[:2]):
        could_be_edge = is_numeral(row[0]) or (is_numeral(row[1]) and len(row) == width)
        return not could_be_edge and row[0] not in nodes
    has_words = any(expected and not is_cell(field) for expected, field in zip(numeric, row))
    is_wider = len(row) > width and len(body) > 1 and all(len(other) == width for other in body)
    return (has_words or is_wider) and nodes.isdisjoint(row[:2])


def _heads_matrix(row: Row, below: list[Row], delimited: bool) -> bool:
    """Whether `row` names the columns of rows that each hold a name and then a matrix's cells."""
    names = [other[0] for other in below[:3] if other]
    if len(names) < 2 or not all(is_cell(cell) for other in below[:5] for cell in other[1:100]):
        return False
    if len(names) == 3 and names == row[:3] and len(row) + 1 == len(below[0]):
        return True  # The same names on both sides, and no corner cell, as R writes it.
    if len(names) == 3 and names == row[1:4] and not is_numeral(row[0]):
        return True  # The same names on both sides, after a corner cell.
    width = max(map(len, below))
    has_titles = not any(map(is_numeral, row[1:100])) and len(row) >= width - 1 >= 2
    return has_titles and (not is_numeral(names[0]) or (delimited and len(row) > 3))


def _has_empty_corner(row: Row, below: list[Row]) -> bool:
    """Whether this is a header as pandas writes it, and not an edge that lacks its first end."""
    if len(row) < 3 or row[0] or not below or any(other[:1] == [""] for other in below):
        return False
    return not is_numeral(row[1]) or row[1:3] in (["0", "1"], ["1", "2"]) or len(row) > 4


def _commented_header(above: bytes, separator: str | None, width: int) -> Row | None:
    """The titles in a last comment such as "# source, target, time" or "#node1 node2 score"."""
    comment = above.decode(errors="replace").rstrip().rpartition("\n")[2].lstrip("#% \t")
    for mark in (separator, ",", None):
        titles = split_fields(comment, mark)
        if len(titles) == width and not any(map(is_numeral, titles)):
            delimited = mark is not None and mark == separator and width > 2 and ", " not in comment
            if delimited or named_ends(titles) or any(map(is_weight_title, titles[2:])):
                return titles
    return None
