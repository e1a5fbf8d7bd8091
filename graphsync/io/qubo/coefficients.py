"""What the readers of models say about the numbers and constraints that they cannot keep."""

from fractions import Fraction

import numpy as np

from graphsync.errors import notice
from graphsync.runtime.arrays import Array
from graphsync.tables.table import Table

EXACT_INTEGERS = 2**53  # float64 holds every whole number up to this size

CONVERT_THROUGH_LP = (
    "graphsync solves models without constraints. Convert the file to the LP format with a solver "
    "such as SCIP, load that with dimod.lp.load, and turn the constraints into penalties with "
    "dimod.cqm_to_bqm. graphsync.dimod.Sampler solves the result."
)


def is_rounded_integer(written: str, value: float) -> bool:
    """Return whether the text is a whole number, written out in full, that `value` is not."""
    digits = written.lstrip("+-").removesuffix(".0")
    return digits.isdecimal() and Fraction(digits) != abs(value)


def notice_rounded_integer(place: str, written: str) -> None:
    notice(
        f"{place}: the coefficient {written} has more digits than float64 holds, and was rounded. "
        "The result is about the rounded model. Smaller penalties would avoid that."
    )


def notice_rounded_column(table: Table, column: int, values: Array, first_row: int = 0) -> None:
    """Give a notice if reading a column, from `first_row` on, has changed a whole number."""
    large = np.flatnonzero(np.abs(values) >= EXACT_INTEGERS)
    fields = table.texts(column) if len(large) else []
    for k in large.tolist():
        if is_rounded_integer(fields[first_row + k], values[k]):
            notice_rounded_integer(table.place(first_row + k), fields[first_row + k])
            return
