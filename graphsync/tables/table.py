"""`Table`: lines of fields, which most text formats consist of.

A small or unusual text is split into strings by Python. A large ASCII text without quotes is
instead scanned by a kernel, which parses every field as a number in one pass, and strings are made
only for the columns that turn out to need them. Both ways give the same fields and numbers.
"""

import copy
import csv
from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from itertools import chain

import numpy as np

from graphsync.errors import InputError
from graphsync.tables.decoding import line_number
from graphsync.tables.fields import bad_index, bad_number, shown, split_fields, trimmed
from graphsync.tables.kernels.names import field_spans, number_spans
from graphsync.tables.kernels.scan import REACH, scan
from graphsync.tables.numerals import parse_numbers

# Python splits a text of this size in about the time that loading the kernel takes.
KERNEL_BYTES = 250_000
# The sample from which a large table is first judged, which is a few thousand rows.
HEAD_BYTES = 50_000


class Table:
    """The rows of `text[start:end]`, which are its lines that are neither blank nor comments.

    Args:
        text: The whole file, as `read_bytes` gives it.
        name: What messages call the file.
        separator: The character between fields, or None for runs of blanks.
        comments: The characters with which a comment line starts.
        scan_small: Whether to use the kernel on a small text too, because it is already loaded.

    Attributes:
        widths: The number of fields in each row. `narrowest` and `widest` are its extremes.
        line_widths: The same for each line, with 0 for a blank line and −1 for a comment.
    """

    def __init__(
        self,
        text: bytes,
        name: str,
        start: int = 0,
        end: int | None = None,
        separator: str | None = None,
        comments: str = "#%",
        scan_small: bool = False,
    ) -> None:
        self.text = text
        self.name = name
        self.separator = separator
        self.comments = comments
        self.start = start
        self.end = len(text) if end is None else end
        self._values: np.ndarray | None = None  # every field as a number, if the kernel has run
        self._fields: list[str] | None = None  # every field as a string, once that is needed
        self._unplain = -1  # Bit k is set unless column k is known to hold only plain integers.
        self._skipped_rows = 0
        self._skipped_fields = 0
        scanned = self._scan() if scan_small or self.end - start >= KERNEL_BYTES else None
        self.line_widths = self._split() if scanned is None else scanned
        self._set_widths(self.line_widths[self.line_widths > 0])

    def __len__(self) -> int:
        return len(self.widths)

    def after(self, rows: int) -> "Table":
        """The same table without its first rows."""
        rest = copy.copy(self)
        rest._skipped_rows += rows
        rest._skipped_fields += int(self.widths[:rows].sum())
        rest._set_widths(self.widths[rows:])
        return rest

    def with_body(self, body: bytes, comments: str | None = None) -> "Table":
        """The table that results if `body` replaces the text from `start` on."""
        text = self.text[: self.start] + body
        comments = self.comments if comments is None else comments
        return Table(text, self.name, self.start, None, self.separator, comments)

    def lines_above(self) -> str:
        """The text above the rows, such as a title, if it is short."""
        return self.text[: self.start].decode(errors="replace") if self.start < 1000 else ""

    def head(self) -> "Table":
        """The first rows of a table that the kernel has scanned, and all rows of any other."""
        end = self.text.find(b"\n", self.start + HEAD_BYTES, self.end) + 1
        if self._values is None or not end:
            return self
        head = Table(
            self.text, self.name, self.start, end, self.separator, self.comments, scan_small=True
        )
        return head.after(self._skipped_rows) if len(head) > self._skipped_rows + 2 else self

    def line(self, row: int) -> int:
        """The line of the file on which a row stands."""
        return line_number(self.text, self.start) + self._line_index(row)

    def place(self, row: int) -> str:
        """The file and line of a row, for a message."""
        return f"{self.name}, line {self.line(row)}"

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.place(row)}: {message}")

    def row(self, row: int) -> list[str]:
        """The fields of one row."""
        if self._fields is not None:
            first = self._skipped_fields + int(self.widths[:row].sum())
            return self._fields[first : first + self.widths[row]]
        start = self.start
        for _ in range(self._line_index(row)):
            start = self.text.index(b"\n", start) + 1
        line = self.text[start : self.text.index(b"\n", start)]
        return split_fields(line.decode(), self.separator)

    def fields(self) -> list[str]:
        """Every field, row after row."""
        return self._all_fields()[self._skipped_fields :]

    def rows(self) -> list[list[str]]:
        fields = self.fields()
        return [fields[k : k + n] for k, n in zip(self.starts().tolist(), self.widths.tolist())]

    def written_widths(self) -> np.ndarray:
        """Like `widths`, but counting the empty fields at the end of each line too."""
        if self.separator is None:
            return self.widths
        lines = self.text[self.start : self.end].split(b"\n")[:-1]
        counts = np.array([line.count(self.separator.encode()) + 1 for line in lines])
        return counts[self.line_widths > 0][self._skipped_rows :]

    def texts(self, column: int) -> list[str]:
        """A column as strings, "" where a row is too short."""
        fields = self._all_fields()
        if self.narrowest == self.widest > column:
            return fields[self._skipped_fields + column :: self.widest]
        where = np.where(self.widths > column, self.starts() + self._skipped_fields + column, -1)
        return [fields[k] if k >= 0 else "" for k in where.tolist()]

    def names(self, columns: tuple[int, int]) -> tuple[list[str], np.ndarray]:
        """The distinct fields of two columns, and for each row the positions of its two among them.

        The fields stand in order of first appearance. No row may be too short for the columns.
        """
        count = 2 * len(self)
        if self._values is None or self._skipped_rows:
            fields = [""] * count
            fields[0::2], fields[1::2] = map(self.texts, columns)
            index: dict[str, int] = {}
            first = np.fromiter(map(index.setdefault, fields, range(count)), np.int64, count)
            names = list(index)
        else:
            text = np.frombuffer(self.text, np.uint8)[self.start : self.end]
            spans = np.empty((count, 2), np.int64)
            for side, column in enumerate(columns):
                separator = ord(self.separator or " ")
                field_spans(text, separator, self.line_widths, column, side, spans)
            first = np.empty(count, np.int64)
            number_spans(text, spans, np.full(1 << (count + count // 4).bit_length(), -1), first)
            starts, ends = (spans[first == np.arange(count)] + self.start).T.tolist()
            names = [self.text[start:end].decode() for start, end in zip(starts, ends)]
        return names, (np.cumsum(first == np.arange(count)) - 1)[first].reshape(-1, 2)

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, NaN where a row is too short or has no number."""
        if self._values is not None:
            values = self._values[self._skipped_fields :]
            if self.narrowest == self.widest > column:
                numbers = values[column :: self.widest]
                found = numbers
            else:
                present = self.widths > column
                found = values[self.starts()[present] + column]
                numbers = np.full(len(self), np.nan)
                numbers[present] = found
            if self.is_plain(column) or not np.isnan(found).any():
                return numbers
        return parse_numbers(self.texts(column), self.separator == ";")

    def all_numbers(self) -> np.ndarray:
        """Every field, row after row, as `numbers` gives them."""
        if self._values is not None and not np.isnan(self._values).any():
            return self._values[self._skipped_fields :]
        return parse_numbers(self.fields(), self.separator == ";")

    def all_finite(self) -> np.ndarray:
        """`all_numbers()`, or an error for the first field that is not a finite number."""
        values = self.all_numbers()
        if not np.isfinite(values).all():
            row, field = self.locate(int(np.argmin(np.isfinite(values))))
            raise self.error(row, bad_number(field))
        return values

    def locate(self, position: int) -> tuple[int, str]:
        """The row and the text of the field at this position of `all_numbers()`."""
        starts = self.starts()
        row = int(np.searchsorted(starts, position, side="right")) - 1
        return row, self.row(row)[position - starts[row]]

    def starts(self) -> np.ndarray:
        """Where each row starts in `all_numbers()`."""
        return np.cumsum(self.widths, dtype=np.int64) - self.widths

    def is_plain(self, column: int) -> bool:
        """Whether the column is known to hold only integers, spelt as `str` spells them."""
        return not self._unplain >> min(column, 62) & 1

    def require_width(self, width: int, expected: str) -> None:
        """Refuse a row with fewer than `width` fields. `expected` describes them to the user."""
        if len(self) and self.narrowest < width:
            row = int(np.argmax(self.widths < width))
            remedy = "Is the file cut off?" if row == len(self) - 1 else "Complete or remove it."
            found = shown((self.separator or " ").join(self.row(row)))
            raise self.error(row, f"expected {expected}, found {found}. {remedy}")

    def finite(self, column: int, what: str = "weight", missing: float | None = None) -> np.ndarray:
        """A column of finite numbers; `missing` stands in for empty fields, if given."""
        numbers = np.ascontiguousarray(self.numbers(column))
        if np.isfinite(numbers).all():
            return numbers
        fields = self.texts(column)
        for row in np.flatnonzero(~np.isfinite(numbers)).tolist():
            if fields[row] or missing is None:
                raise self.error(row, bad_number(fields[row], what))
            numbers[row] = missing
        return numbers

    def indices(self, column: int, first: int, count: int, what: str = "node") -> np.ndarray:
        """A column that numbers `count` items from `first` on, as indices from 0."""
        numbers = self.numbers(column)
        with np.errstate(invalid="ignore"):
            indices: np.ndarray = numbers.astype(np.int32 if count < 2**31 - 1 else np.int64)
        last = first + count - 1
        if not len(self) or (
            np.array_equal(indices, numbers) and first <= indices.min() and indices.max() <= last
        ):
            indices -= first
            return indices
        row = int(np.argmax((indices != numbers) | (numbers < first) | (numbers > last)))
        field = "".join(self.row(row)[column : column + 1])
        raise self.error(row, bad_index(field, first, last, what))

    def _set_widths(self, widths: np.ndarray) -> None:
        self.widths = widths
        self.narrowest = int(widths.min()) if len(widths) else 0
        self.widest = int(widths.max(initial=0))

    def _line_index(self, row: int) -> int:
        """The position of a row in `line_widths`."""
        row += self._skipped_rows
        if (self.line_widths[: row + 1] > 0).all():
            return row
        return int(np.flatnonzero(self.line_widths > 0)[row])

    def _scan(self) -> np.ndarray | None:
        """Run the kernel and return `line_widths`, or None if Python must split the text."""
        text = np.frombuffer(self.text, np.uint8)[self.start : self.end]
        is_comment = np.zeros(256, bool)
        is_comment[list(self.comments.encode())] = True
        # Room for the most that the text could hold: pages that stay untouched cost nothing.
        values = np.empty(len(text) // 2 + 1)
        widths = np.empty(len(text), np.int32)
        separator = ord(self.separator or " ")
        count, lines, unplain = scan(text, separator, is_comment, _powers(), values, widths)
        if count < 0:
            return None
        values.resize(count, refcheck=False)
        widths.resize(lines, refcheck=False)
        self._values = values
        self._unplain = unplain
        return widths

    def _decoded(self) -> str:
        text = str(memoryview(self.text)[self.start : self.end], "utf-8", "replace")
        return text.replace("\N{NO-BREAK SPACE}", " ")

    def _all_fields(self) -> list[str]:
        if self._fields is None:
            if self.separator is None:
                self._fields = self._decoded().split()
            else:
                pieces = self._decoded()[:-1].replace("\n", self.separator).split(self.separator)
                self._fields = list(map(str.strip, pieces))
            # Splitting all at once is right unless comments or gaps add fields.
            if len(self._fields) != self._skipped_fields + self.widths.sum():
                self._split()
        assert self._fields is not None
        return self._fields

    def _split(self) -> np.ndarray:
        """Split the text line by line, and return `line_widths`."""
        fields: list[str] = []
        widths: list[int] = []
        comments = tuple(self.comments)
        separator = self.separator
        blanks = " " if separator == "\t" else " \t"
        lines = iter(self._decoded().split("\n")[:-1])
        for line in lines:
            if line.lstrip(blanks).startswith(comments):
                widths.append(-1)
                continue
            if separator and '"' in line and line.count('"') % 2:
                row, more = self._continued(line, lines, len(widths))
                widths += [len(row)] + [-1] * more
            else:
                row = split_fields(line, separator)
                widths.append(len(row))
            fields += row
        self._fields = fields
        return np.array(widths, np.int32)

    def _continued(self, line: str, lines: Iterator[str], index: int) -> tuple[list[str], int]:
        """A row whose quoted field may hold line breaks, and how many more lines it takes."""
        reader = csv.reader(
            (piece + "\n" for piece in chain([line], lines)),
            delimiter=self.separator or " ",
            skipinitialspace=True,
            strict=True,
        )
        try:
            return trimmed(next(reader)), reader.line_num - 1
        except csv.Error:
            raise InputError(
                f"{self.name}, line {line_number(self.text, self.start) + index}: a quotation "
                "mark is opened and not closed. Close it, or remove it."
            ) from None


@cache
def _powers() -> np.ndarray:
    """The powers of ten that `scan` needs, each as the sum of two floats."""
    exact = (Fraction(10) ** k for k in range(-REACH, REACH + 1))
    return np.array([(float(power), float(power - Fraction(float(power)))) for power in exact])
