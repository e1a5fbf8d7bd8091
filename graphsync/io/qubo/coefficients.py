"""What the readers of models say about the numbers and constraints that they cannot keep."""

import numpy as np

from graphsync.runtime.arrays import Array
from graphsync.tables.numerals import EXACT_INTEGERS, report_rounded
from graphsync.tables.table import Table

CONVERT_THROUGH_LP = (
    "graphsync solves models without constraints. Convert the file to the LP format with a solver "
    "such as SCIP, load that with dimod.lp.load, and turn the constraints into penalties with "
    "dimod.cqm_to_bqm. graphsync.dimod.Sampler solves the result."
)


def rounded_integer(written: str, value: float) -> int | None:
    """Return the whole number that the text spells out in full, if `value` is not exactly that."""
    digits = written.removesuffix(".0")
    if abs(value) < EXACT_INTEGERS or not digits.lstrip("+-").isdecimal():
        return None
    return None if int(digits) == value else int(digits)


def notice_rounded_column(table: Table, column: int, values: Array, first_row: int = 0) -> None:
    """Give a notice if reading a column, from `first_row` on, has changed a whole number."""
    large = np.flatnonzero(np.abs(values) >= EXACT_INTEGERS)
    fields = table.texts(column) if len(large) else []
    for k in large.tolist():
        if integer := rounded_integer(fields[first_row + k], float(values[k])):
            report_rounded(table.place(first_row + k), integer)
            return
