"""Lines of ids and numbers to arrays: by NumPy when they are clean, and else field by field."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from math import isqrt

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import EXACT_FLOATS, id_array
from graphsync.problems.poses.graph.information import packed

COMMENT_MARK = re.compile(r"#|%|//")
# Commas separate fields when one follows the first field, or has a space beside it.
COMMA_SEPARATED = re.compile(r"[A-Za-z][\w:]*,|.*(,\s+[^\s,]|\s,|,[^\s,]*,)")
# A whole field with one comma, or one point, between digits; and the form that thousands have.
MARKED = [re.compile(rf'(?<![^\s;|"])[-+]?\d+[{mark}]\d+(?![^\s;|"])') for mark in ",."]
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Far above any key in use, and far below where Python refuses to convert digits.
LONGEST_ID = 100
# Lines are formatted this many at a time, which bounds the memory for a large graph.
BATCH = 10_000


@dataclass
class Table:
    """Row k came from line `rows[k] + 1` of the file `name`."""

    name: str
    rows: np.ndarray
    ids: np.ndarray
    values: np.ndarray

    @classmethod
    def of_ids(cls, name: str, rows: list[int], ids: list[int]) -> "Table":
        column = id_array(ids, "ids")[:, None]
        return cls(name, np.array(rows, int), column, np.empty((len(rows), 0)))

    def place(self, row: int) -> str:
        return f"{self.name}, line {self.rows[row] + 1}"

    def refuse(self, faulty: np.ndarray, cause: str) -> None:
        """Raise an error for the first row that is faulty, if one is."""
        if faulty.any():
            raise InputError(f"{self.place(int(faulty.argmax()))}: {cause}")


def number_lines(values: np.ndarray) -> Iterator[str]:
    """Each row with the fewest digits that read back exactly, and single spaces between."""
    for start in range(0, len(values), BATCH):
        for row in (values[start : start + BATCH] + 0.0).tolist():  # −0.0 + 0.0 is 0.0
            yield " ".join(map(repr, row))


def fields_of(line: str) -> list[str]:
    """The fields of a line, whatever separates or quotes them, with decimal commas as points."""
    line = COMMENT_MARK.split(line, maxsplit=1)[0].strip()
    if '"' in line and '",' in line or ',"' in line:
        pieces = line.split('"')  # odd pieces are inside quotes, where a comma is decimal
        line = "".join(p.replace(",", "." if k % 2 else " ") for k, p in enumerate(pieces))
    elif ";" in line or "|" in line:
        line = line.replace(";", " ").replace("|", " ")
    elif "," in line and COMMA_SEPARATED.match(line):
        line = line.replace(",", " ")
    for mark, plain in ((",", "."), ('"', " "), ("'", " "), ("\u2212", "-")):
        line = line.replace(mark, plain)
    return line.split()


def refuse_thousands(name: str, text: str) -> None:
    """Either mark is read as decimal, which is wrong where a spreadsheet has grouped the digits."""
    if "," not in text:
        return
    text = re.sub(f"(?:{COMMENT_MARK.pattern}).*", "", text)
    if "," in text and all(pattern.search(text) for pattern in MARKED):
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
    """An id, which may be spelled as a float where that loses nothing."""
    if len(field) <= LONGEST_ID and "_" not in field:
        try:
            return int(field)
        except ValueError:
            pass
        try:
            number = Decimal(field)
            if number.is_finite() and number.copy_abs() < EXACT_FLOATS and number == int(number):
                return int(number)
        except InvalidOperation:
            pass
    raise InputError(
        f"{place}: {field[:40]!r} stands where an id should, and is not an exact whole number. "
        "Write ids with all their digits, and check that no field is missing"
    )


def real_number(field: str, place: str) -> float:
    try:
        if "_" not in field:
            return float(field)
    except ValueError:
        pass
    raise InputError(f"{place}: {field[:40]!r} is not a number. Correct or remove the line")


def parse_table(
    name: str, lines: list[str], rows: np.ndarray, tag: str, ids: int, values: int, information: int
) -> Table:
    """The lines at `rows`: `tag` (if any), `ids` ids, `values` numbers, then `information` more.

    The information may be absent from all the lines. Lines that needed respelling are replaced.
    """
    first, last = int(rows[0]), int(rows[-1])
    together = last - first + 1 == len(rows)
    own = lines[first : last + 1] if together else [lines[row] for row in rows.tolist()]
    bare = len(own[0].split()) == bool(tag) + ids + values
    table = _parse_clean(name, own, rows, tag, ids, values + (0 if bare else information))
    if table is None:
        table = _parse_slowly(name, lines, rows, tag, ids, values, information)
    if not np.isfinite(table.values).all():
        faulty = ~np.isfinite(table.values).all(axis=1)
        table.refuse(faulty, "a value is NaN or infinite. Correct or remove the line")
    return table


def _parse_clean(
    name: str, own: list[str], rows: np.ndarray, tag: str, ids: int, values: int
) -> Table | None:
    layout: list[tuple[str, str, tuple[int, ...]]] = [("tag", "S8", ())] if tag else []
    layout += [("ids", "i8", (ids,)), ("values", "f8", (values,))]
    try:
        with warnings.catch_warnings():
            # Older NumPy reads an integer that does not fit through a float, and only warns.
            warnings.simplefilter("error", DeprecationWarning)
            parsed = np.loadtxt(own, np.dtype(layout), comments=None, ndmin=1)
    except (ValueError, OverflowError, DeprecationWarning):
        return None
    return Table(name, rows, parsed["ids"], parsed["values"])


def _parse_slowly(
    name: str, lines: list[str], rows: np.ndarray, tag: str, ids: int, values: int, information: int
) -> Table:
    split = [fields_of(lines[row])[bool(tag) :] for row in rows.tolist()]
    places = [f"{name}, line {row + 1}" for row in rows.tolist()]
    least, full = ids + values, ids + values + information
    widths = Counter(map(len, split))
    usual = full if full in widths else widths.most_common(1)[0][0]
    for fields, place in zip(split, places):
        if len(fields) != usual or (usual < full and usual != least):
            parts = {"ids": ids, "for the measurement": values, "of information": information}
            needs = ", ".join(f"{count} {part}" for part, count in parts.items() if count)
            raise InputError(
                f"{place}: {tag or 'the line'} has {len(fields)} numbers and needs {full} "
                f"({needs}). Complete or remove the line; is the file cut off?"
            )
    size = isqrt(2 * information)
    square = size > 1 and usual == least + size * size
    used = usual if square else min(usual, full)
    whole = [whole_number(f, place) for row, place in zip(split, places) for f in row[:ids]]
    real = [real_number(f, place) for row, place in zip(split, places) for f in row[ids:used]]
    numbers = np.array(real).reshape(len(rows), used - ids)
    if square:
        numbers = _with_triangles(numbers, values, size, places)
    elif usual > full:
        notice(f"{places[0]}: ignored the last {usual - full} fields of each {tag or 'such'} line")
    table = Table(name, rows, id_array(whole, "ids").reshape(len(rows), ids), numbers)
    for k, row in enumerate(rows.tolist()):
        spelled = map(repr, numbers[k].tolist()) if square else split[k][ids:used]
        lines[row] = " ".join([tag, *map(str, whole[k * ids : (k + 1) * ids]), *spelled])
    return table


def _with_triangles(numbers: np.ndarray, values: int, size: int, places: list[str]) -> np.ndarray:
    """Rows that end in a whole information matrix, with its upper triangle in its place."""
    matrices = numbers[:, values:].reshape(-1, size, size)
    symmetric = np.isclose(matrices, matrices.transpose(0, 2, 1), equal_nan=True).all(axis=(1, 2))
    if not symmetric.all():
        raise InputError(
            f"{places[int(symmetric.argmin())]}: the {size * size} numbers of information are not "
            "a symmetric matrix. List its upper triangle by rows"
        )
    return np.hstack([numbers[:, :values], packed(matrices)])
