"""The QPLIB format, for models with binary variables and no constraints.

The format is defined in Furini et al., "QPLIB: a library of quadratic programming instances"
(2019). A file is a fixed sequence of sections with one item on each line, and the text after an
item is a remark. For the models that we solve, the sections are:

    the model's name
    its class: three letters, for the objective, the variables and the constraints
    "minimize" or "maximize"
    the number of variables
    the number of quadratic terms, and then "i j q" for each   (absent if the class starts with L)
    the linear coefficients, as a vector
    the constant of the objective
    the number that stands for infinity
    two vectors with a starting point, which are skipped
    the number of named variables, and then "i name" for each

A vector is written as a default value, the number of exceptions, and "i value" for each exception.
Variables are numbered from 1. A quadratic term contributes q·xᵢ·xⱼ/2 to the objective, and is not
mirrored into the other triangle.
"""

import re
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from graphsync.errors import InputError
from graphsync.io.qubo.refusals import NO_CONSTRAINTS
from graphsync.problems.cuts import Qubo
from graphsync.runtime.arrays import Array
from graphsync.tables.limits import check_limit
from graphsync.tables.table import Table, bad_index, bad_number, shown

CLASS = re.compile("[LDCQ][CBMIG][NBLDCQ]")
OTHER_VARIABLES = {
    "C": "continuous variables",
    "M": "continuous and binary variables",
    "I": "integer variables",
    "G": "continuous and integer variables",
}
UNCONSTRAINED = "NB"  # no constraints, or only bounds on single variables


def read_qplib(text: bytes, name: str) -> Qubo:
    """Return the model in `text`, which is the content of the file `name`."""
    table = Table(text, name, comments="!%#")
    class_row = _class_row(table)
    letters = table.row(class_row)[0].upper()
    _require_solvable(table, class_row, letters)
    maximize = _is_maximized(table, class_row + 1)

    sections = Sections(table.after(class_row + 2))
    n = sections.count("number of variables")
    check_limit("ISOLATED_NODES", n - 2 * len(table), table.place(class_row + 2))
    terms = 0 if letters[0] == "L" else sections.count("number of quadratic terms")
    (i, j), quadratic = sections.entries(terms, 2, n, "quadratic coefficient")
    linear = sections.vector(n, "linear coefficient")
    constant = sections.number("constant of the objective")
    variables = _variables(sections, n)

    used = np.flatnonzero(linear)
    return Qubo(
        variables,
        np.r_[i, used],
        np.r_[j, used],
        np.r_[quadratic / 2, linear[used]],
        offset=constant,
        convention="QUBO, variables 0 or 1; QPLIB, in which a quadratic term counts half",
        maximize=maximize,
    )


class Sections:
    """Reads the rows of a table one after the other.

    Each method consumes the next item of the file. Its argument `what` names that item in errors.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        self.columns = [table.numbers(column) for column in range(3)]
        self.next_row = 0

    def is_at_end(self) -> bool:
        return self.next_row == len(self.table)

    def take(self, count: int, what: str) -> range:
        """Move past `count` rows, and return their numbers."""
        rows = range(self.next_row, self.next_row + count)
        if rows.stop > len(self.table):
            raise InputError(
                f"{self.table.name} ends where the QPLIB format has the {what}. Is it cut off?"
            )
        self.next_row = rows.stop
        return rows

    def number(self, what: str) -> float:
        """Read a line that holds a single number."""
        rows = self.take(1, what)
        if not np.isnan(self.columns[1][rows.start]):
            raise self.table.error(
                rows.start,
                f"expected the {what} alone, found {self._quoted(rows.start)}. Check the count "
                "of the entries above this line.",
            )
        return float(self._finite(rows, 0, what)[0])

    def count(self, what: str) -> int:
        number = self.number(what)
        if number < 0 or not number.is_integer():
            row = self.next_row - 1
            raise self.table.error(row, f"expected the {what}, found {self._quoted(row)}.")
        return int(number)

    def entries(self, count: int, width: int, n: int, what: str) -> tuple[list[Array], Array]:
        """Read `count` lines, each with `width` variable numbers from 1 to n and then a value.

        Returns an array for each column of variables, counted from 0, and the array of values.
        """
        rows = self.take(count, f"last {what}")
        values = self._finite(rows, width, what)
        return [self.variables(rows, column, n) for column in range(width)], values

    def vector(self, n: int, what: str) -> Array:
        vector = np.full(n, self.number(f"default {what}"))
        count = self.count(f"number of exceptions to the default {what}")
        (places,), values = self.entries(count, 1, n, what)
        vector[places] = values
        conflicts = np.flatnonzero(vector[places] != values)
        if len(conflicts):
            row = self.next_row - count + int(conflicts[0])
            raise self.table.error(row, f"this variable has a second {what} below. Keep one.")
        return vector

    def variables(self, rows: range, column: int, n: int) -> Array:
        """Return a column of variable numbers, counted from 0."""
        numbers = self.columns[column][rows.start : rows.stop]
        valid = (numbers >= 1) & (numbers <= n) & (numbers == np.rint(numbers))
        if not valid.all():
            row = rows[int(valid.argmin())]
            raise self.table.error(row, bad_index(self._field(row, column), 1, n, "variable"))
        return numbers.astype(np.int64) - 1

    def _finite(self, rows: range, column: int, what: str) -> Array:
        numbers = self.columns[column][rows.start : rows.stop]
        valid = np.isfinite(numbers)
        if not valid.all():
            row = rows[int(valid.argmin())]
            raise self.table.error(row, bad_number(self._field(row, column), what))
        return numbers

    def _field(self, row: int, column: int) -> str:
        fields = self.table.row(row)
        return fields[column] if column < len(fields) else ""

    def _quoted(self, row: int) -> str:
        return shown(" ".join(self.table.row(row)))


def _class_row(table: Table) -> int:
    """Find the line with the class. It is the second, unless the model's name is blank."""
    for row in 1, 0:
        if row + 1 < len(table) and CLASS.fullmatch(table.row(row)[0].upper()):
            return row
    raise InputError(
        f"{table.name} does not start as a QPLIB file does, with a name, a class such as QBN, and "
        '"minimize" or "maximize". Correct it, or name another format.'
    )


def _require_solvable(table: Table, row: int, letters: str) -> None:
    variables = letters[1]
    constraints = letters[2]
    faults = [OTHER_VARIABLES[variables]] if variables != "B" else []
    if constraints not in UNCONSTRAINED:
        faults.append("constraints")
    if not faults:
        return
    is_discrete = variables in "BI"
    remedy = NO_CONSTRAINTS if is_discrete else "graphsync solves only binary models."
    raise table.error(row, f"this QPLIB model ({letters}) has {' and '.join(faults)}. {remedy}")


def _is_maximized(table: Table, row: int) -> bool:
    sense = table.row(row)[0].lower()
    if sense not in ("minimize", "maximize", "minimise", "maximise"):
        raise table.error(row, f'expected "minimize" or "maximize", found {shown(sense)}.')
    return sense.startswith("max")


def _variables(sections: Sections, n: int) -> Sequence[Hashable]:
    """Read the sections after the objective. Return each variable's name, or else its number."""
    sections.take(1, "number that stands for infinity")
    numbers = range(1, n + 1)
    if sections.is_at_end():
        return numbers
    sections.vector(n, "starting value")
    sections.vector(n, "starting multiplier")
    rows = sections.take(sections.count("number of named variables"), "last name of a variable")
    if not rows:
        return numbers
    names: list[Hashable] = list(numbers)
    written = sections.table.texts(1)
    for row, variable in zip(rows, sections.variables(rows, 0, n).tolist()):
        names[variable] = written[row] or names[variable]
    name, count = Counter(map(str, names)).most_common(1)[0]
    if count > 1:
        raise InputError(f"{sections.table.name} calls two variables {shown(name)}. Rename one.")
    return names
