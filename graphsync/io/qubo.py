"""QUBO and Ising files: Biq Mac's, qbsolv's, plain lists of terms, and square matrices."""

import re
from dataclasses import replace

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.problems.cuts import Qubo
from graphsync.runtime.arrays import Array
from graphsync.tables.decoding import PathLike, display_name, read_bytes
from graphsync.tables.limits import check_limit
from graphsync.tables.numerals import is_count, is_numeral
from graphsync.tables.table import Table, shown

FORMATS = "biqmac", "qbsolv", "terms", "matrix"
COMMENTS = "#%cC"
FIRST_NUMBERS = re.compile(rb'^[ \t"]*\d.*\n.*\n?', re.MULTILINE)
SPINS = re.compile(rb"^#.*vartype\s*[=:]\s*SPIN", re.MULTILINE | re.IGNORECASE)  # dimod's COO
# As bqpjson's converters state them, unless they are 0 and 1.
OFFSET_OR_SCALE = re.compile(
    rb"^[c#] *(offset *: *(?!-?0\.?0*\s)|scale *: *(?!1\.?0*\s))[-\d]\S*", re.MULTILINE
)


def read_qubo(path: PathLike, format: str | None = None, ising: bool = False) -> Qubo:
    """Read a model for `solve_qubo`. The file may be compressed, and "-" is standard input.

    `format` is detected unless given: "biqmac" ("n m", then one triangle of a symmetric matrix),
    "qbsolv", "terms" (lines "i j c", each counted once) or "matrix". With `ising` the variables
    are spins, each coupling counts once, and "i i h" is a field. The result's `convention` says
    how the file was read.
    """
    return parse_qubo(read_bytes(path), display_name(path), format, ising)


def parse_qubo(text: bytes, name: str, format: str | None = None, ising: bool = False) -> Qubo:
    """`read_qubo`, for text that `read_bytes` has given."""
    if format is not None and (format := str(format).lower()) not in FORMATS:
        raise InputError(f"{format!r} is not a QUBO format. Choose among {', '.join(FORMATS)}.")
    table, spin = _table(text, name), bool(ising or SPINS.search(text[:4096]))
    kind = format or _format(table)
    if kind == "matrix":
        model, doubt = _matrix(table), "If a pair is to count once, clear one triangle."
    else:
        model = _listed(table, kind, spin)
        doubt = "If the variables are spins, pass --ising (ising=True)."
        if kind == "biqmac":
            doubt = f"If a pair is to count once, pass --format terms. {doubt}"
    convention = f"{'Ising, spins ±1' if spin else 'QUBO, variables 0 or 1'}; {model.convention}"
    if format is None and kind != "qbsolv" and not spin:
        notice(f"{name} does not name its convention, and was read as {convention}. {doubt}")
    for stated in OFFSET_OR_SCALE.finditer(text[:4096]):
        notice(
            f"{name} has the comment {shown(stated[0].decode(errors='replace'))}. Energies are "
            "those of the terms alone, so apply it to them yourself."
        )
    return replace(model, spin=spin, convention=convention)


def _table(text: bytes, name: str) -> Table:
    """The rows from the first that is numbers or qbsolv's "p" line."""
    first = FIRST_NUMBERS.search(text)
    sample = re.sub(rb"[#%c].*", b"", first[0]) if first else b""
    # Blanks between digits show that any commas are decimal marks.
    commas = b"," in sample and not re.search(rb"\d[ \t]+[-+\d]", sample)
    separator = ";" if b";" in sample else "," if commas else None
    table = Table(text, name, separator=separator, comments=COMMENTS)
    for row in range(min(len(table), 5)):
        word = table.row(row)[0]
        if is_numeral(word) or word.lower().split()[:1] == ["p"]:
            if row:
                notice(
                    f"{table.place(0)}: {shown(' '.join(table.row(0)))} was passed over as a title."
                )
            return table.after(row)
    raise InputError(f'{name} has no terms near its top. Give lines "i j coefficient" of numbers.')


def _format(table: Table) -> str:
    if table.row(0)[0][:1] in "pP":
        return "qbsolv"
    if len(table) == table.narrowest == table.widest != 3 and table.widest > 1:
        return "matrix"
    return "biqmac" if table.widths[0] < 3 else "terms"


def _matrix(table: Table) -> Qubo:
    n = len(table)
    for row in np.flatnonzero(table.widths != n)[:1]:
        raise table.error(row, f"a matrix of {n} rows needs {n} numbers in each. Complete it.")
    matrix = np.column_stack([table.finite(column, "coefficient") for column in range(n)])
    i, j = np.nonzero(matrix)
    _mirrored(table, i, j, matrix[i, j], i)
    return Qubo(range(n), i, j, matrix[i, j], convention="a matrix, of which every entry counts")


def _listed(table: Table, kind: str, spin: bool) -> Qubo:
    body, n = _below_header(table, kind)
    body.require_width(3, "two variables and a coefficient")
    for row in np.flatnonzero(body.widths > 3)[:1]:
        raise body.error(row, "more than two variables and a coefficient. List one term a line.")
    variables: range | list[int]
    if n is None:
        ids = np.r_[_ids(body, 0), _ids(body, 1)]
        distinct, places = np.unique(ids, return_inverse=True)
        variables, (i, j) = distinct.tolist(), places.reshape(2, -1)
    else:
        ids = np.r_[body.numbers(0), body.numbers(1)]
        first = int(kind != "qbsolv" and not (0 in ids and n not in ids))
        variables = range(first, first + n)
        i, j = (body.indices(column, first, n, "variable") for column in (0, 1))
    c = body.finite(2, "coefficient") if len(body) else np.zeros(0)
    mirrored, convention = _mirrored(body, i, j, c, np.arange(len(c))), "each term counts once"
    if kind == "biqmac" and not spin:
        convention = "Biq Mac's xᵀQx, in which a pair counts twice"
        with np.errstate(over="ignore"):  # the solver refuses what is too large
            c = np.where((i == j) | mirrored, c, 2 * c)
    elif mirrored.any():
        notice(
            f"{body.place(int(mirrored.argmax()))}: this pair is listed both ways, and both terms "
            "count. If it is to count once, keep one triangle."
        )
    return Qubo(variables, i, j, c, convention=convention + " (qbsolv)" * (kind == "qbsolv"))


def _below_header(table: Table, kind: str) -> tuple[Table, int | None]:
    """(the terms, the number of variables if a header has it)."""
    if kind == "terms" and table.widths[0] > 2:
        return table, None
    if table.widths[0] == 1 and len(table) > 1 and table.widths[1] == 2:  # as in the OR-Library
        if table.row(0) != ["1"]:
            raise table.error(0, f"the file holds {table.row(0)[0]} problems. Give each its own.")
        table = table.after(1)
    words, form = " ".join(table.row(0)).lower().split(), "variables terms"
    if kind == "qbsolv":
        counts = words[3:] if words[:2] == ["p", "qubo"] and len(words) == 6 else []
        form = "p qubo 0 variables diagonals couplers"
    else:
        counts = words if len(words) == 2 else []
    if not counts or not all(map(is_count, counts)):
        found = shown(" ".join(words))
        raise table.error(0, f'expected "{form}", found {found}. Correct it, or name the format.')
    (n, *terms), body = map(int, counts), table.after(1)
    check_limit("ISOLATED_NODES", n - 2 * len(body), table.place(0))
    if sum(terms) != len(body):
        raise table.error(
            0,
            f"the header promises {sum(terms):,} terms, and the file has {len(body):,}. Check that "
            "it is whole, or correct the header. If this line is a term, its coefficient must "
            "stand third.",
        )
    return body, n


def _ids(body: Table, column: int) -> Array:
    ids = body.finite(column, "variable")
    for row in np.flatnonzero((ids != np.rint(ids)) | (ids < 0) | (ids >= 2**53))[:1]:
        raise body.error(
            row,
            f"the variable {shown(body.row(row)[column])} is not a whole number from 0. Correct "
            "it; if the file is a matrix, pass --format matrix.",
        )
    return ids.astype(np.int64)


def _mirrored(table: Table, i: Array, j: Array, c: Array, rows: Array) -> Array:
    """Which terms have their pair in the other triangle too. The two must then be equal."""
    keys = np.minimum(i, j).astype(np.int64) * (j.max(initial=0) + i.max(initial=0) + 1)
    _, pair, counts = np.unique(keys + np.maximum(i, j), return_inverse=True, return_counts=True)
    upper, lower = (np.bincount(pair, side, len(counts)) for side in (i < j, i > j))
    above, below = (np.bincount(pair, c * side, len(counts)) for side in (i < j, i > j))
    both = ((upper > 0) & (lower > 0))[pair]
    for k in np.flatnonzero(both & ~np.isclose(above, below, 1e-9, 0)[pair])[:1]:
        other = np.flatnonzero((i == j[k]) & (j == i[k]))[0]
        raise table.error(
            rows[k],
            f"a pair has {c[k]:g} here and {c[other]:g} in the other triangle, on line "
            f"{table.line(rows[other])}. Make them equal, or keep one triangle.",
        )
    for k in np.flatnonzero(counts[pair] > 1 + both)[-1:]:
        notice(f"{table.place(rows[k])}: a term is listed again. Repeated terms were added up.")
    return both
