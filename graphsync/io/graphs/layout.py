"""How a table is laid out, judged from its first lines: separator, titles and header."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from graphsync.errors import notice
from graphsync.io.graphs.raw_edges import place_at
from graphsync.tables.dialect import (
    MOST_TITLES,
    SAMPLE_LINE_BYTES,
    SAMPLE_LINES,
    content_pattern,
    find_separator,
    separator_of,
    top_lines,
)
from graphsync.tables.end_columns import WEIGHTS, named_ends, usual_ends, word
from graphsync.tables.numerals import is_count, is_numeral
from graphsync.tables.table import shown, split_fields

CONTENT = content_pattern()
EMPTY_CELLS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "."}
DIGIT = re.compile(r"\d")


@dataclass(frozen=True)
class Layout:
    """The rows start at byte `start`. The first `margin` columns are empty or number the rows."""

    start: int
    separator: str | None
    header: list[str] | None
    margin: int = 0


def is_cell(field: str) -> bool:
    """Could this be a cell of a matrix?"""
    return is_numeral(field) or field.lower() in EMPTY_CELLS


def first_rows(text: bytes) -> tuple[str | None, list[list[str]]]:
    """The separator and the fields of the first lines, with no line taken for a title."""
    sample = [line[:SAMPLE_LINE_BYTES].decode(errors="replace") for line in top_lines(text)]
    separator = find_separator(text)
    return separator, [row for line in sample if (row := split_fields(line, separator))]


def find_layout(text: bytes, name: str) -> Layout:
    """The layout of a table. Lines that are passed over as titles get a notice."""
    matches = list(islice(CONTENT.finditer(text), SAMPLE_LINES))
    if not matches:
        return Layout(len(text), None, None)
    sample = _sample(text, matches)
    separator = separator_of(sample)
    rows = [split_fields(line, separator) for line in sample]
    if separator == "\t" and _only_numbers(sample[:1]) and len(rows[0]) == 1:
        rows[0] = sample[0].split()  # a count line, typed with a space
    margin = min(next((k for k, field in enumerate(row) if field), 0) for row in rows[-2:])
    whole, rows = rows, [row[margin:] if not any(row[:margin]) else row for row in rows]
    titles, has_header = _preamble(rows, separator, '"' in sample[0])
    if titles and not re.fullmatch(r'"?sep=."?', "".join(sample[:titles]).strip()):
        more = f" and {titles - 1} more" if titles > 1 else ""
        notice(
            f"{place_at(name, text, matches[0].start())}: {shown(sample[0].strip())}{more} "
            "was passed over as a title."
        )
    if has_header:
        names = split_fields(matches[titles][0].decode(errors="replace"), separator)
        margin = margin if not any(whole[titles][:margin]) else 0
        return Layout(matches[titles].end() + 1, separator, names, margin)
    start = matches[titles].start()
    above = text[max(0, start - SAMPLE_LINE_BYTES) : start]
    header = _commented_header(above, separator, max(map(len, whole[titles:])))
    if separator == "\t" and header is None and _only_numbers(sample[titles:]):
        return Layout(start, None, None)  # tabs and spaces are often mixed between numbers
    return Layout(start, separator, header, margin)


def _sample(text: bytes, matches: list[re.Match[bytes]]) -> list[str]:
    lines = (text[m.start() : min(m.end(), m.start() + SAMPLE_LINE_BYTES)] for m in matches)
    return [line.decode(errors="replace") for line in lines]


def _only_numbers(lines: list[str]) -> bool:
    rows = [line.split() for line in lines]
    aligned = len({len(row) for row in rows[1:]}) <= 1 or not any("\t\t" in line for line in lines)
    return aligned and all(is_numeral(field) for row in rows for field in row)


def _preamble(rows: list[list[str]], separator: str | None, quoted: bool) -> tuple[int, bool]:
    """How many titles there are, and whether a header follows them."""
    if list(map(len, rows[:4])) == [1, 2, 3, 4] and is_numeral(rows[0][0]):
        return 0, False  # the lower triangle of a matrix
    body = rows[min(len(rows) // 2, MOST_TITLES) :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    if _gives_shape(rows[0], rows[1:]):
        return 1, False
    numeric = [
        2 * sum(k < len(row) and is_numeral(row[k]) for row in body) > len(body)
        for k in range(min(width, 20))
    ]
    numbered = all(numeric[:2])
    for k, row in enumerate(rows[:MOST_TITLES]):
        if _heads_matrix(row, rows[k + 1 :], quoted or separator is not None):
            return k, True
        if len(row) > 1 and all(map(is_numeral, row[:2])):
            break
        if usual_ends(row) and (separator or len(row) <= width):
            return k, True
    regular = len(body) > 1 and all(len(row) == width for row in body)
    count = 0
    for k, row in enumerate(rows[: min(MOST_TITLES, len(rows) - 1)]):
        later = {field for other in rows[k + 1 :] for field in other[:2]}
        if _has_empty_corner(row) and all(other[:1] != [""] for other in rows[k + 1 :]):
            return k, True  # above a column that numbers or names the rows
        if len(row) <= 1:
            unlike = width > 1
        elif numbered:
            unlike = not is_numeral(row[0]) and not (is_numeral(row[1]) and len(row) == width)
            unlike &= not later.intersection(row[:1])
        else:
            words = any(a and not is_numeral(field) for a, field in zip(numeric, row))
            unlike = (words or (regular and len(row) > width)) and not later.intersection(row[:2])
        if not unlike:
            break
        count += 1
    last = rows[count - 1] if count else []
    row_names = len(last) == width - 1 > 1 and [row[:1] for row in rows[count:][:2]] == [
        ["1"],
        ["2"],
    ]
    if len(last) == width > 1 or ((separator or quoted) and row_names):
        return count - 1, True
    if separator and len(last) > width and not DIGIT.match(last[1]):
        return count - 1, True
    return count, False


def _gives_shape(row: list[str], below: list[list[str]]) -> bool:
    """Is `row` the numbers of rows and columns of a matrix that is too wide for a list of edges?"""
    if len(row) != 2 or not all(map(is_count, row)):
        return False
    n, m = map(int, row)
    return m > 4 and len(below) == min(n, SAMPLE_LINES - 1) and set(map(len, below)) == {m}


def _heads_matrix(row: list[str], below: list[list[str]], delimited: bool) -> bool:
    """Does `row` name the columns of rows that are each a name and then numbers or empty cells?"""
    names, width = [other[0] for other in below[:3] if other], max(map(len, below), default=0)
    cells = (cell for other in below[:5] for cell in other[1:100])
    if len(names) < 2 or not all(map(is_cell, cells)):
        return False
    if len(names) == 3 and names == row[:3] and len(row) + 1 == len(below[0]):
        return True
    if len(names) == 3 and names == row[1:4] and not is_numeral(row[0]):
        return True
    words = not any(map(is_numeral, row[1:100])) and len(row) >= max(width - 1, 2) and width > 2
    return words and (not is_numeral(names[0]) or (delimited and len(row) >= width > 3))


def _has_empty_corner(row: list[str]) -> bool:
    """Is this a header as pandas writes it, rather than an edge that lacks its first end?"""
    if len(row) < 3 or row[0]:
        return False
    return not is_numeral(row[1]) or row[1:3] in (["0", "1"], ["1", "2"]) or len(row) > 4


def _commented_header(above: bytes, separator: str | None, width: int) -> list[str] | None:
    """The names in a last comment such as "# source, target, time" or "#node1 node2 score"."""
    comment = above.decode(errors="replace").rstrip().rpartition("\n")[2].lstrip("#% \t")
    for mark in (separator, ",", None):
        names = split_fields(comment, mark)
        delimited = mark is not None and mark == separator and width > 2 and ", " not in comment
        known = named_ends(names) or any(WEIGHTS.fullmatch(word(name)) for name in names[2:])
        if len(names) == width and (known or delimited) and not any(map(is_numeral, names)):
            return names
    return None
