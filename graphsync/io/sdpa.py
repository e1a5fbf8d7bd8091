"""SDPA's sparse format: maximise ⟨F₀, X⟩ over X ⪰ 0 with ⟨Fₖ, X⟩ = cₖ for k = 1…m.

The file has m, the number of blocks, their sizes, the vector c, and then a line
"k block i j value" for each entry in one triangle of each Fₖ.
"""

import re
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import merge_pairs
from graphsync.io.graphs.reading import miscounted
from graphsync.io.recognise import marked_format
from graphsync.io.sdpa_constraints import Constraints, fixed_blocks
from graphsync.relaxation.problem import Problem
from graphsync.tables.decoding import PathLike, display_name, place_at, read_bytes
from graphsync.tables.dialect import MOST_TITLES
from graphsync.tables.fields import bad_number, shown
from graphsync.tables.limits import check_limit
from graphsync.tables.numerals import is_count, is_numeral, parse_numbers, report_rounded_literals
from graphsync.tables.table import Table

COMMENTS = '"*#%'
CONTENT = re.compile(rb'^[ \t]*[^\s"*#%].*', re.MULTILINE)
DECIMAL_COMMA = re.compile(rb"\n[ \t]*(\d+[ \t;]+){4}[-+]?\d*,\d")
QUOTED_NUMBER = re.compile(rb'"([-+.,\deE]+)"')
# On a longer line, a remark is looked for only if the last word is no number. That saves time.
LONG_LINE_WORDS = 10_000


@dataclass(frozen=True)
class Header:
    """What stands above the entries.

    Attributes:
        sizes: The size of each block of X, negative for a block that is diagonal.
        c: The right-hand sides of the constraints.
        end: The byte at which the entries start.
        place: The file and line of the header, for messages.
    """

    sizes: np.ndarray
    c: np.ndarray
    end: int
    place: str


def read_sdpa(path: PathLike) -> Problem:
    """Read a semidefinite program from a file in SDPA's sparse format (.dat-s).

    Args:
        path: The file, which may be compressed. "-" is standard input.

    Returns:
        A `Problem` for `solve`, which maximises, as SDPA does.

    Raises:
        InputError: If the file is damaged, or if its constraints do anything other than fix
            diagonal blocks of X that cover its diagonal.

    Example:
        >>> solve(read_sdpa("maxG11.dat-s")).value  # doctest: +SKIP
    """
    return parse_sdpa(read_bytes(path), display_name(path))


def parse_sdpa(text: bytes, name: str) -> Problem:
    """`read_sdpa` for a file that `read_bytes` has already loaded."""
    if (format := marked_format(text)) not in (None, "sdpa"):
        command = format if format in ("poses", "qubo") else "maxcut"
        raise InputError(f"{name} is not an SDPA file but {format}. Try `graphsync {command}`.")
    if b'"' in text:
        text = QUOTED_NUMBER.sub(rb"\1", text)
    # SDPA counts brackets and commas as blanks, but a spreadsheet may have written decimal commas.
    comma = b"." if b"," in text and DECIMAL_COMMA.search(text) else b" "
    text = text.translate(bytes.maketrans(b"{}();,", b"     " + comma))
    try:
        header = _header(text, name)
        table = Table(text, name, header.end, comments=COMMENTS)
        k, i, j, value = _entries(table, header)
        n = int(abs(header.sizes).sum())
        cost = k == 0
        rest = ~cost & (value != 0)
        constraints = Constraints(k[rest] - 1, i[rest], j[rest], value[rest], header.c)
        order, sizes, diagonal = fixed_blocks(constraints, n, name)
        new_row = np.argsort(order)
        C = merge_pairs(n, new_row[i[cost]], new_row[j[cost]], value[cost]).adjacency
        report_rounded_literals(text, value, name)
    except MemoryError:
        raise InputError(f"{name} does not fit in memory. Use a machine with more.") from None
    block_size = int(sizes[0]) if (sizes == sizes[0]).all() else sizes.tolist()
    problem = Problem.from_matrix(C, block_size=block_size, maximize=True, diagonal=diagonal)
    if (order == np.arange(n)).all():
        return problem
    notice(
        f"{name}: the fixed blocks are not runs of neighbouring rows, so X was reordered. "
        "Each of the problem's nodes lists the file's rows of its block."
    )
    blocks = np.split(order + 1, np.cumsum(sizes)[:-1])
    return replace(problem, nodes=[tuple(rows.tolist()) for rows in blocks])


class _HeaderLines:
    """Reads the numbers of the header in turn. `end` is the byte after the last line used."""

    def __init__(self, text: bytes, name: str) -> None:
        self.text = text
        self.name = name
        self.lines = CONTENT.finditer(text)
        self.line = next(self.lines, None)
        for _ in range(MOST_TITLES):
            if self.line is None or re.match(rb"\s*[-+]?\d", self.line[0]):
                break
            place = place_at(name, text, self.line.start())
            notice(f"{place}: {shown(self.line[0].decode())} was passed over as a title.")
            self.line = next(self.lines, None)
        self.end = self.line.start() if self.line else 0

    def last_place(self) -> str:
        return place_at(self.name, self.text, self.end - 1)

    def fields(self, count: int, what: str) -> list[str]:
        """The next `count` numbers. Words after them, as in "3 = mDIM", are remarks."""
        fields: list[str] = []
        while len(fields) < count:
            if self.line is None:
                raise InputError(
                    f"{self.name} ends before {what}. It seems cut off: copy it again."
                )
            words = self.line[0].replace(b"=", b" =").decode().split() or ["?"]
            if len(words) < LONG_LINE_WORDS or not is_numeral(words[-1]):
                words = list(takewhile(is_numeral, words))
            fields += words
            if not words or len(fields) > count:
                raise InputError(
                    f"{place_at(self.name, self.text, self.line.start())}: expected {what}, found "
                    f"{shown(self.line[0].decode().strip())}. An SDPA file starts with the number "
                    "of constraints, the number of blocks, their sizes and the right-hand sides; "
                    "for a graph, use `graphsync maxcut`."
                )
            self.end = self.line.end() + 1
            self.line = next(self.lines, None)
        return fields

    def integers(self, count: int, what: str, signed: bool = False) -> list[int]:
        """The next `count` numbers, which must be whole and not zero."""
        fields = self.fields(count, what)
        for field in fields:
            digits = field[1:] if signed and field[0] in "+-" else field
            if not is_count(digits) or not int(digits):
                raise InputError(
                    f"{self.last_place()}: {what} must be whole and not zero. Correct it."
                )
        return list(map(int, fields))


def _header(text: bytes, name: str) -> Header:
    lines = _HeaderLines(text, name)
    place = place_at(name, text, lines.end)
    (m,) = lines.integers(1, "the number of constraints")
    check_limit("EDGES", m, place)
    (blocks,) = lines.integers(1, "the number of blocks")
    sizes = lines.integers(blocks, "the blocks' sizes", signed=True)
    check_limit("NODES", sum(map(abs, sizes)), lines.last_place())
    fields = lines.fields(m, f"the {m} right-hand sides")
    c = parse_numbers(fields)
    if not np.isfinite(c).all():
        cause = bad_number(fields[int(np.argmin(np.isfinite(c)))], "right-hand side")
        raise InputError(f"{lines.last_place()}: {cause}")
    return Header(np.array(sizes), c, lines.end, place)


def _entries(table: Table, header: Header) -> tuple[np.ndarray, ...]:
    """Each entry's matrix, its row and column in the whole of X (i ≤ j), and its value."""
    m = len(header.c)
    sizes = abs(header.sizes)
    table.require_width(5, 'an entry "matrix block row column value"')
    if table.widest > 5 and not np.isnan(extra := table.numbers(5)).all():
        raise table.error(
            int(np.argmin(np.isnan(extra))),
            'more than "matrix block row column value". Save the problem in sparse form (.dat-s).',
        )
    k = table.indices(0, 0, m + 1, "matrix")
    block = table.indices(1, 1, len(sizes), "block")
    i, j = (table.indices(column, 1, int(sizes.max()), "index") for column in (2, 3))
    value = table.finite(4, "value")
    if (found := np.count_nonzero(np.bincount(k)[1:])) < m:
        raise miscounted(header.place, m, int(found), "constraints")
    outside = (np.maximum(i, j) >= sizes[block]) | ((header.sizes[block] < 0) & (i != j))
    if outside.any():
        row = int(np.argmax(outside))
        raise table.error(
            row,
            f"entry ({i[row] + 1}, {j[row] + 1}) lies outside block {block[row] + 1}, whose size "
            f"is {header.sizes[block[row]]}. Correct the line or the size.",
        )
    offset = (np.cumsum(sizes) - sizes)[block]
    low = offset + np.minimum(i, j)
    high = offset + np.maximum(i, j)
    once = _without_mirrors(table, k, low * int(sizes.sum()) + high, i < j, value)
    return k[once], low[once], high[once], value[once]


def _without_mirrors(
    table: Table, k: np.ndarray, position: np.ndarray, upper: np.ndarray, value: np.ndarray
) -> np.ndarray | slice:
    """The rows to keep. An entry may stand once in each triangle; any other repeat is an error."""
    if ((np.diff(k) > 0) | ((np.diff(k) == 0) & (np.diff(position) > 0))).all():
        return slice(None)  # The entries are strictly sorted, so none is repeated.
    order = np.lexsort((upper, position, k))
    repeats = np.flatnonzero((np.diff(k[order]) == 0) & (np.diff(position[order]) == 0))
    first = order[repeats]
    second = order[repeats + 1]
    clash = (upper[first] == upper[second]) | (value[first] != value[second])
    if clash.any():
        earlier, later = sorted((first[np.argmax(clash)], second[np.argmax(clash)]))
        raise table.error(
            later,
            f"this entry is already given on line {table.line(earlier)}. List each entry once, "
            "in one triangle.",
        )
    if len(repeats):
        notice(f"{table.name}: {len(repeats):,} entries stand in both triangles, and count once.")
    return np.delete(np.arange(len(k)), second)
