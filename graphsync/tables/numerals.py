"""Numbers as programs and spreadsheets spell them."""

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
GROUPED = r"[-+]?[1-9]\d{0,2}(%s\d{3})+"
COMMA_THOUSANDS = re.compile(GROUPED % "," + r"(\.\d+)?")
POINT_THOUSANDS = re.compile(GROUPED % r"\." + r"(,\d+)?")
BLANK_THOUSANDS = re.compile(GROUPED % "['’ \u00a0\u202f]" + r"([.,]\d+)?")


def is_numeral(field: str) -> bool:
    """Is this meant as a number, be it a sound one or not?"""
    return len(field) < 1000 and NUMERAL.fullmatch(field) is not None


def is_count(field: str) -> bool:
    """Is this a whole number without a sign?"""
    return field.isascii() and field.isdigit() and len(field) < 100


def report_rounded(place: str, integer: int) -> None:
    """Give the notice that an integer in the input has no exact float64."""
    notice(
        f"{place}: {integer} is above 2^53 and was rounded to {int(float(integer))}, as were any "
        "others like it. The result is about the rounded numbers."
    )


def parse_numbers(fields: list[str], decimal_comma: bool = False) -> np.ndarray:
    """One column as floats, with NaN for a field that is no number or could be two.

    The column as a whole tells whether 1,234 has a decimal comma; `decimal_comma` says that
    it has, where no field settles it.
    """
    if "_" not in "".join(fields):  # which `float` would skip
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
