"""Lines of ids and numbers as arrays, and arrays as lines.

Clean lines are parsed by NumPy in one call. If that fails, the lines are parsed field by field,
which accepts other separators, quotes and decimal commas, and names the line that is at fault.

The separator is judged line by line, and not for the whole file as in `tables.dialect`. Each tag
has its own number of fields, so a sample of lines does not show one table's columns.
"""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from math import isqrt

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import id_array
from graphsync.problems.poses.graph.information import packed
from graphsync.problems.poses.graph.validation import refuse
from graphsync.tables.numerals import EXACT_INTEGERS

COMMENT_MARK = re.compile(r"#|%|//")
LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,eE+-]*$")
# Commas separate the fields if one follows the tag, or has a space beside it, or if two are in one
# word. Otherwise they are decimal marks.
COMMA_SEPARATED = re.compile(r"[A-Za-z][\w:]*,|.*(,\s+[^\s,]|\s,|,[^\s,]*,)")
# A whole field that has one comma between digits, and one that has one point.
MARKED = [re.compile(rf'(?<![^\s;|"])[-+]?\d+[{mark}]\d+(?![^\s;|"])') for mark in ",."]
# Such a field in which the mark could separate thousands.
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Digits in an id: far more than any key in use has, and far fewer than Python refuses to convert.
LONGEST_ID = 100
# Lines are formatted this many at a time, which bounds the memory for a large graph.
BATCH = 10_000


@dataclass
class Rows:
    """The ids and the numbers of some lines. Row k came from line `rows[k] + 1` of file `name`."""

    name: str
    rows: np.ndarray
    ids: np.ndarray
    values: np.ndarray

    @classmethod
    def of_ids(cls, name: str, rows: list[int], ids: list[int]) -> "Rows":
        """Rows that have one id each, and no numbers."""
        column = id_array(ids, "ids")[:, None]
        return cls(name, np.array(rows, int), column, np.empty((len(rows), 0)))

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, row: int) -> str:
        """The file and the line of a row, for a message."""
        return f"{self.name}, line {self.rows[row] + 1}"

    def refuse(self, faulty: np.ndarray, cause: str) -> None:
        """Raise an error for the first row that is faulty, if there is one."""
        refuse(faulty, self.place, cause)


def number_lines(values: np.ndarray) -> Iterator[str]:
    """Each row with the fewest digits that read back exactly, and single spaces between."""
    for start in range(0, len(values), BATCH):
        for row in (values[start : start + BATCH] + 0.0).tolist():  # Adding 0.0 turns −0.0 to 0.0.
            yield " ".join(map(repr, row))


def fields_of(line: str) -> list[str]:
    """The fields of a line, whatever separates or quotes them, with decimal commas as points."""
    line = COMMENT_MARK.split(line, maxsplit=1)[0].strip()
    if '",' in line or ',"' in line:
        pieces = line.split('"')  # The odd pieces are inside quotes, where a comma is decimal.
        line = "".join(p.replace(",", "." if k % 2 else " ") for k, p in enumerate(pieces))
    elif ";" in line or "|" in line:
        line = line.replace(";", " ").replace("|", " ")
    elif "," in line and COMMA_SEPARATED.match(line):
        line = line.replace(",", " ")
    for mark, plain in ((",", "."), ('"', " "), ("'", " "), ("\u2212", "-")):
        line = line.replace(mark, plain)
    return line.split()


def refuse_thousands(name: str, text: str) -> None:
    """Refuse a file in which a spreadsheet may have grouped digits, as in 10,000 beside 0.5.

    `fields_of` takes both the comma and the point for a decimal mark, so it would misread that.
    """
    if "," not in text:
        return
    text = re.sub(f"(?:{COMMENT_MARK.pattern}).*", "", text)
    if "," not in text or not all(pattern.search(text) for pattern in MARKED):
        return
    for pattern in MARKED:
        if all(THOUSANDS.fullmatch(found[0]) for found in pattern.finditer(text)):
            first = next(pattern.finditer(text))
            line = text.count("\n", 0, first.start()) + 1
            raise InputError(
                f"{name}, line {line}: {first[0]!r} may have a separator of thousands, since "
                "other numbers have another decimal mark. Write all numbers with one decimal "
                "mark and no separators"
            )


def whole_number(field: str, place: str) -> int:
    """An id. It may be spelled as a float, if that loses nothing."""
    if len(field) <= LONGEST_ID and "_" not in field:  # Python would skip an underscore.
        try:
            return int(field)
        except ValueError:
            pass
        try:
            number = Decimal(field)
            if number.is_finite() and number.copy_abs() < EXACT_INTEGERS and number == int(number):
                return int(number)
        except InvalidOperation:
            pass
    raise InputError(
        f"{place}: {field[:40]!r} stands where an id should, and is not an exact whole number. "
        "Write ids with all their digits, and check that no field is missing"
    )


def real_number(field: str, place: str) -> float:
    """A number, from a field of `fields_of`."""
    try:
        if "_" not in field:
            return float(field)
    except ValueError:
        pass
    raise InputError(f"{place}: {field[:40]!r} is not a number. Correct or remove the line")


def parse_rows(
    name: str, lines: list[str], rows: np.ndarray, tag: str, ids: int, values: int, information: int
) -> Rows:
    """Parse the lines at the indices `rows`.

    Each has the `tag` (unless that is empty), then `ids` ids, `values` numbers, and `information`
    more numbers. The information may be absent, but only from all the lines. A line that is not
    in g2o's plain spelling is replaced in `lines` by one that is.
    """
    first = int(rows[0])
    last = int(rows[-1])
    is_one_run = last - first + 1 == len(rows)
    own = lines[first : last + 1] if is_one_run else [lines[row] for row in rows.tolist()]
    is_bare = len(own[0].split()) == bool(tag) + ids + values
    table = _parse_clean(name, own, rows, tag, ids, values + (0 if is_bare else information))
    if table is None:
        table = _parse_by_field(name, lines, rows, tag, ids, values, information)
    if not np.isfinite(table.values).all():
        faulty = ~np.isfinite(table.values).all(axis=1)
        table.refuse(faulty, "a value is NaN or infinite. Correct or remove the line")
    return table


def _parse_clean(
    name: str, own: list[str], rows: np.ndarray, tag: str, ids: int, values: int
) -> Rows | None:
    layout: list[tuple[str, str, tuple[int, ...]]] = [("tag", "S8", ())] if tag else []
    layout += [("ids", "i8", (ids,)), ("values", "f8", (values,))]
    try:
        with warnings.catch_warnings():
            # Older NumPy reads an integer that does not fit through a float, and only warns.
            warnings.simplefilter("error", DeprecationWarning)
            parsed = np.loadtxt(own, np.dtype(layout), comments=None, ndmin=1)
    except (ValueError, OverflowError, DeprecationWarning):
        return None
    return Rows(name, rows, parsed["ids"], parsed["values"])


def _parse_by_field(
    name: str, lines: list[str], rows: np.ndarray, tag: str, ids: int, values: int, information: int
) -> Rows:
    split = [fields_of(lines[row])[bool(tag) :] for row in rows.tolist()]
    places = [f"{name}, line {row + 1}" for row in rows.tolist()]
    width = _common_width(split, places, tag, ids, values, information)
    full = ids + values + information
    size = isqrt(2 * information)
    is_triangle = size > 1 and size * (size + 1) == 2 * information
    is_whole_matrix = is_triangle and width == ids + values + size * size
    used = width if is_whole_matrix else min(width, full)

    whole = [whole_number(f, place) for row, place in zip(split, places) for f in row[:ids]]
    real = [real_number(f, place) for row, place in zip(split, places) for f in row[ids:used]]
    numbers = np.array(real).reshape(len(rows), used - ids)
    if is_whole_matrix:
        numbers = _with_triangles(numbers, values, size, places)
    elif width > full:
        notice(f"{places[0]}: ignored the last {width - full} fields of each {tag or 'such'} line")
    for k, row in enumerate(rows.tolist()):
        spelled = map(repr, numbers[k].tolist()) if is_whole_matrix else split[k][ids:used]
        lines[row] = " ".join([tag, *map(str, whole[k * ids : (k + 1) * ids]), *spelled])
    return Rows(name, rows, id_array(whole, "ids").reshape(len(rows), ids), numbers)


def _common_width(
    split: list[list[str]], places: list[str], tag: str, ids: int, values: int, information: int
) -> int:
    """The number of fields after the tag, which must be enough and the same on all the lines."""
    bare = ids + values
    full = bare + information
    widths = Counter(map(len, split))
    usual = full if full in widths else widths.most_common(1)[0][0]
    for fields, place in zip(split, places):
        if len(fields) != usual or (usual < full and usual != bare):
            parts = {"ids": ids, "for the measurement": values, "of information": information}
            needs = ", ".join(f"{count} {part}" for part, count in parts.items() if count)
            raise InputError(
                f"{place}: {tag or 'the line'} has {len(fields)} numbers and needs {full} "
                f"({needs}). Complete or remove the line; is the file cut off?"
            )
    return usual


def _with_triangles(numbers: np.ndarray, values: int, size: int, places: list[str]) -> np.ndarray:
    """For rows that end in a whole matrix, the rows with only its upper triangle."""
    matrices = numbers[:, values:].reshape(-1, size, size)
    mirrored = np.isclose(matrices, matrices.transpose(0, 2, 1), equal_nan=True)
    refuse(
        ~np.asarray(mirrored.all(axis=(1, 2))),
        places.__getitem__,
        f"the {size * size} numbers of information are not a symmetric matrix. List its upper "
        "triangle by rows",
    )
    return np.hstack([numbers[:, :values], packed(matrices)])
