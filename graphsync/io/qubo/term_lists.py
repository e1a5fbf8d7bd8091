"""Models that are tables of numbers: Biq Mac's and qbsolv's files, lists of terms, and matrices.

These formats look alike, and differ in whether a pair of variables counts once or twice. Only
qbsolv's files say which they are. For the others the reader guesses from the header, and gives a
notice with the flag that changes the guess.
"""

import re
from dataclasses import replace

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.problems.cuts import Qubo
from graphsync.runtime.arrays import Array
from graphsync.tables.dialect import find_separator
from graphsync.tables.limits import check_limit
from graphsync.tables.numerals import is_count, is_numeral
from graphsync.tables.table import Table, shown

FORMATS = "biqmac", "qbsolv", "terms", "matrix"
COMMENTS = "#%cC"
HEAD_BYTES = 4096  # comments that describe the model are looked for in this much of the file
MOST_TITLE_ROWS = 4  # this many lines of text may precede the numbers
MIRROR_TOLERANCE = 1e-9  # the relative difference up to which Q[i, j] and Q[j, i] count as equal

# dimod's COO format says in a comment that the variables are spins.
SPINS = re.compile(rb"^#.*vartype\s*[=:]\s*SPIN", re.MULTILINE | re.IGNORECASE)
# bqpjson's converters write "c offset : 0.5" and "c scale : 2". Zimpl, which made QOBLIB's files,
# writes "# ObjectiveOffset 50".
OFFSET_OR_SCALE = re.compile(
    rb"^[c#][ \t]*(?P<what>offset|scale|objectiveoffset)[ \t]*[:=]?[ \t]*"
    rb"(?P<number>[-+]?\d+(\.\d*)?(e[-+]?\d+)?)",
    re.MULTILINE | re.IGNORECASE,
)


def read_term_list(text: bytes, name: str, format: str | None, ising: bool) -> Qubo:
    """Read a model in one of `FORMATS`. If `format` is None, it is guessed."""
    table = _table(text, name)
    spin = bool(ising or SPINS.search(text[:HEAD_BYTES]))
    kind = format or _guess_format(table)
    model = _read_matrix(table) if kind == "matrix" else _read_terms(table, kind, spin)
    variables = "Ising, spins ±1" if spin else "QUBO, variables 0 or 1"
    convention = f"{variables}; {model.convention}"
    if format is None and kind != "qbsolv" and not spin:
        advice = _other_readings(kind)
        notice(f"{name} does not name its convention, and was read as {convention}. {advice}")
    _notice_offset_and_scale(text[:HEAD_BYTES], name)
    return replace(model, spin=spin, convention=convention)


def _other_readings(kind: str) -> str:
    """Say how to get the other possible readings of a file whose format was guessed."""
    if kind == "matrix":
        return "If a pair is to count once, clear one triangle."
    spins = "If the variables are spins, pass --ising (ising=True)."
    if kind == "biqmac":
        return f"If a pair is to count once, pass --format terms. {spins}"
    return spins


def _notice_offset_and_scale(head: bytes, name: str) -> None:
    """Report an offset or a scale in a comment. The format ignores comments, so neither is used."""
    for stated in OFFSET_OR_SCALE.finditer(head):
        is_scale = stated["what"].lower() == b"scale"
        number = stated["number"].decode()
        if float(number) == (1 if is_scale else 0):
            continue
        if is_scale:
            remedy = "multiply them by the scale yourself"
        else:
            remedy = f"to add the offset, pass --offset={number} (offset={number})"
        notice(
            f"{name} has the comment {shown(stated[0].decode())}. Energies are those of the terms "
            f"alone; {remedy}."
        )


def _table(text: bytes, name: str) -> Table:
    """Return the rows from the first one that holds numbers or is a header starting with "p"."""
    table = Table(text, name, separator=find_separator(text, COMMENTS), comments=COMMENTS)
    for row in range(min(len(table), MOST_TITLE_ROWS + 1)):
        word = table.row(row)[0]
        if is_numeral(word) or word.lower().split()[:1] == ["p"]:
            if row:
                title = shown(" ".join(table.row(0)))
                notice(f"{table.place(0)}: {title} was passed over as a title.")
            return table.after(row)
    raise InputError(f'{name} has no terms near its top. Give lines "i j coefficient" of numbers.')


def _header_words(table: Table) -> list[str]:
    return " ".join(table.row(0)).lower().split()


def _guess_format(table: Table) -> str:
    words = _header_words(table)
    if words[0] == "p":
        return "biqmac" if len(words) == 3 else "qbsolv"  # Zimpl can write "p variables terms"
    is_square = len(table) == table.narrowest == table.widest
    if is_square and len(table) not in (1, 3):  # three rows of three numbers are read as terms
        return "matrix"
    return "biqmac" if table.widths[0] < 3 else "terms"


def _coefficients(table: Table, column: int) -> Array:
    return table.finite(column, "coefficient") if len(table) else np.zeros(0)


def _read_matrix(table: Table) -> Qubo:
    n = len(table)
    if (table.widths != n).any():
        row = int(np.argmax(table.widths != n))
        raise table.error(row, f"a matrix of {n} rows needs {n} numbers in each. Complete it.")
    matrix = np.column_stack([_coefficients(table, column) for column in range(n)])
    i, j = np.nonzero(matrix)
    _find_mirrored(table, i, j, matrix[i, j], rows=i)
    return Qubo(range(n), i, j, matrix[i, j], convention="a matrix, of which every entry counts")


def _read_terms(table: Table, kind: str, spin: bool) -> Qubo:
    body, n = _split_header(table, kind)
    body.require_width(3, "two variables and a coefficient")
    if body.widest > 3:
        row = int(np.argmax(body.widths > 3))
        raise body.error(row, "more than two variables and a coefficient. List one term a line.")
    variables, i, j = _variables(body, n, kind)
    c = _coefficients(body, 2)
    mirrored = _find_mirrored(body, i, j, c, rows=np.arange(len(c)))
    if kind == "biqmac" and not spin:
        with np.errstate(over="ignore"):  # the solver refuses coefficients that are too large
            c = np.where((i == j) | mirrored, c, 2 * c)
        return Qubo(variables, i, j, c, convention="Biq Mac's xᵀQx, in which a pair counts twice")
    if mirrored.any():
        notice(
            f"{body.place(int(mirrored.argmax()))}: this pair is listed both ways, and both terms "
            "count. If it is to count once, keep one triangle."
        )
    convention = "each term counts once (qbsolv)" if kind == "qbsolv" else "each term counts once"
    return Qubo(variables, i, j, c, convention=convention)


def _split_header(table: Table, kind: str) -> tuple[Table, int | None]:
    """Return the rows of terms, and the number of variables if there is a header to state it."""
    if kind == "terms" and table.widths[0] > 2 and _header_words(table)[0] != "p":
        return table, None
    if table.widths[0] == 1 and len(table) > 1 and table.widths[1] == 2:
        # The OR-Library's files start with the number of problems that they hold.
        if table.row(0) != ["1"]:
            raise table.error(0, f"the file holds {table.row(0)[0]} problems. Give each its own.")
        table = table.after(1)
    n, terms = _header_counts(table, kind)
    body = table.after(1)
    check_limit("ISOLATED_NODES", n - 2 * len(body), table.place(0))
    if terms != len(body):
        raise table.error(
            0,
            f"the header promises {terms:,} terms, and the file has {len(body):,}. Check that "
            "it is whole, or correct the header. If this line is a term, its coefficient must "
            "stand third.",
        )
    return body, n


def _header_counts(table: Table, kind: str) -> tuple[int, int]:
    """Return the numbers of variables and of terms that the first row states."""
    words = _header_words(table)
    if kind == "qbsolv":
        expected = "p qubo 0 variables diagonals couplers"
        counts = words[3:]
        has_form = words[:2] == ["p", "qubo"] and len(counts) == 3
    else:
        expected = "variables terms"
        counts = words[1:] if words[0] == "p" else words
        has_form = len(counts) == 2
    if not (has_form and all(map(is_count, counts))):
        found = shown(" ".join(words))
        raise table.error(
            0, f'expected "{expected}", found {found}. Correct it, or name the format.'
        )
    return int(counts[0]), sum(map(int, counts[1:]))


def _variables(body: Table, n: int | None, kind: str) -> tuple[range | list[int], Array, Array]:
    """Return the variables' numbers, and the positions among them of each term's two variables."""
    if n is None:
        ids = np.r_[_ids(body, 0), _ids(body, 1)]
        distinct, places = np.unique(ids, return_inverse=True)
        i, j = places.reshape(2, -1)
        return distinct.tolist(), i, j
    ids = np.r_[body.numbers(0), body.numbers(1)]
    starts_at_zero = kind == "qbsolv" or (0 in ids and n not in ids)
    first = 0 if starts_at_zero else 1
    i = body.indices(0, first, n, "variable")
    j = body.indices(1, first, n, "variable")
    return range(first, first + n), i, j


def _ids(body: Table, column: int) -> Array:
    ids = body.finite(column, "variable")
    invalid = (ids != np.rint(ids)) | (ids < 0) | (ids >= 2**53)
    if invalid.any():
        row = int(invalid.argmax())
        raise body.error(
            row,
            f"the variable {shown(body.row(row)[column])} is not a whole number from 0. Correct "
            "it; if the file is a matrix, pass --format matrix.",
        )
    return ids.astype(np.int64)


def _find_mirrored(table: Table, i: Array, j: Array, c: Array, rows: Array) -> Array:
    """Return a mask of the terms (i, j) for which the file also lists (j, i).

    Raises an error if the two have different coefficients, and gives a notice if a term is listed
    twice. `rows` holds the table's row of each term, for those messages.
    """
    width = i.max(initial=0) + j.max(initial=0) + 1
    keys = np.minimum(i, j).astype(np.int64) * width + np.maximum(i, j)
    _, pair, counts = np.unique(keys, return_inverse=True, return_counts=True)

    def sum_over_pair(values: Array) -> Array:
        return np.bincount(pair, values, len(counts))[pair]

    mirrored = (sum_over_pair(i < j) > 0) & (sum_over_pair(i > j) > 0)
    upper = sum_over_pair(c * (i < j))
    lower = sum_over_pair(c * (i > j))
    agree = np.isclose(upper, lower, rtol=MIRROR_TOLERANCE, atol=0)
    if (mirrored & ~agree).any():
        k = int(np.argmax(mirrored & ~agree))
        other = int(np.argmax((i == j[k]) & (j == i[k])))
        raise table.error(
            rows[k],
            f"a pair has {c[k]:g} here and {c[other]:g} in the other triangle, on line "
            f"{table.line(rows[other])}. Make them equal, or keep one triangle.",
        )
    repeated = np.flatnonzero(counts[pair] > 1 + mirrored)
    if len(repeated):
        place = table.place(rows[repeated[-1]])
        notice(f"{place}: a term is listed again. Repeated terms were added up.")
    return mirrored
