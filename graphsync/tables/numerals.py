"""Numbers as programs and spreadsheets spell them, with decimal commas and grouped thousands."""

import math
import re

import numpy as np

from graphsync.errors import notice

# float64 holds every integer up to this magnitude, and only some of those beyond it.
EXACT_INTEGERS = 2**53

NUMERAL = re.compile(
    r"[-+−]?((\d([\d.,]|['’ \u00a0\u202f]\d{3}(?!\d))*|[.,]\d+)([ed][-+]?\d+)?|nan|inf(inity)?)",
    re.IGNORECASE,
)
# A number whose digits are grouped in threes, by the mark that is filled in for "%s".
GROUPED = r"[-+]?[1-9]\d{0,2}(%s\d{3})+"
COMMA_THOUSANDS = re.compile(GROUPED % "," + r"(\.\d+)?")
POINT_THOUSANDS = re.compile(GROUPED % r"\." + r"(,\d+)?")
BLANK_THOUSANDS = re.compile(GROUPED % "['’ \u00a0\u202f]" + r"([.,]\d+)?")
# How programs write a missing value, in lower case.
EMPTY_CELLS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "."}
# An integer with enough digits to be above 2^53, and few enough to be below the largest float.
LONG_INTEGER = re.compile(rb"(?<![\d.])\d{16,308}(?=(\.0*)?(?![\d.eE]))")


def is_numeral(field: str) -> bool:
    """Whether the field is meant as a number. It may still be ambiguous, infinite or NaN."""
    return len(field) < 1000 and NUMERAL.fullmatch(field) is not None


def is_cell(field: str) -> bool:
    """Whether the field could be a cell of a matrix: a number, or a missing value."""
    return is_numeral(field) or field.lower() in EMPTY_CELLS


def is_count(field: str) -> bool:
    """Whether the field is a whole number without a sign."""
    return field.isascii() and field.isdigit() and len(field) < 100


def report_rounded(place: str, integer: int) -> None:
    """Give the notice that an integer in the input has no exact float64."""
    notice(
        f"{place}: {integer} is above 2^53 and was rounded to {int(float(integer))}, as were any "
        "others like it. The result is about the rounded numbers."
    )


def report_rounded_literals(text: bytes, values: np.ndarray, name: str) -> None:
    """Give a notice if one of `values` came from an integer in `text` that it does not equal."""
    if not len(values) or max(values.max(), -values.min()) < EXACT_INTEGERS:
        return
    large = set(np.abs(values[np.abs(values) >= EXACT_INTEGERS]).tolist())
    for literal in LONG_INTEGER.finditer(text):
        integer = int(literal[0])
        if float(integer) != integer and float(integer) in large:
            report_rounded(name, integer)
            return


def parse_numbers(fields: list[str], decimal_comma: bool = False) -> np.ndarray:
    """One column as floats, with NaN for a field that is no number or is ambiguous.

    Whether "1,234" has a decimal comma is judged from all the fields together. If none of them
    settles it, `decimal_comma` decides for the comma; without that, the field is ambiguous.
    """
    if "_" not in "".join(fields):  # `float` would accept an underscore between digits.
        try:
            return np.fromiter(map(float, fields), np.float64, len(fields))
        except ValueError:
            pass
    fields = [field.replace("−", "-") for field in fields]
    numerals = [field for field in set(fields) if is_numeral(field)]
    mark = _decimal_mark(numerals) or ("," if decimal_comma else "")
    values = {field: _number(field, mark) for field in numerals}
    return np.array([values.get(field, math.nan) for field in fields], np.float64)


def _decimal_mark(numerals: list[str]) -> str:
    """The decimal mark that the fields show, or "" if each comma could also group thousands."""
    commas = [field for field in numerals if "," in field]
    if not all(map(COMMA_THOUSANDS.fullmatch, commas)):
        return ","
    points = any("." in field and not POINT_THOUSANDS.fullmatch(field) for field in numerals)
    return "." if points or not commas or any(field.count(",") > 1 for field in commas) else ""


def _number(field: str, mark: str) -> float:
    """The field's value, given the column's decimal mark ("" if that is unknown)."""
    if BLANK_THOUSANDS.fullmatch(field):
        field = re.sub(r"[^-+\d.,]", "", field).replace(",", ".")
    elif mark == ".":
        field = field.replace(",", "") if COMMA_THOUSANDS.fullmatch(field) else field
    elif mark == "," and POINT_THOUSANDS.fullmatch(field):
        if "," not in field and field.count(".") == 1:
            return math.nan
        field = field.replace(".", "").replace(",", ".")
    elif mark == ",":
        field = field.replace(",", ".")
    try:
        return float(field.lower().replace("d", "e"))  # Fortran writes 1.5D+02
    except ValueError:
        return math.nan
