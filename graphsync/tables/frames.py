"""Tables that have typed columns: pandas, Polars and Arrow tables, Parquet files, lists of rows.

`Frame` gives them the interface that `Table` gives to text, so that one set of rules decides what
every table means. A column is converted only when it is first used.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.tables.guessing.titles import named_ends, usual_ends
from graphsync.tables.numerals import parse_numbers
from graphsync.tables.table import Table

# The sample of a large table from which it is first judged.
HEAD_ROWS = 3000


class Frame:
    """A table whose column k is the array `load(k)`, of numbers, dates or Python objects.

    The methods mean the same as those of `Table`.

    Attributes:
        name: What messages call the table.
        titles: The title of each column, or None if the table has no header.
    """

    separator = ","  # As in a CSV file, an empty cell keeps its place.

    def __init__(
        self,
        name: str,
        titles: Sequence[Hashable] | None,
        shape: tuple[int, int],
        load: Callable[[int], np.ndarray],
    ) -> None:
        self.name = name
        self.titles = titles
        self.narrowest = self.widest = shape[1]
        self.widths = np.broadcast_to(shape[1], shape[0])
        self.values = cache(load)

    @classmethod
    def from_pandas(cls, frame: Any, name: str) -> "Frame":
        """The index becomes the first columns if it holds the ends, or names a matrix's rows."""
        columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
        titles = frame.columns.tolist()
        levels = list(frame.index.names)
        is_numeric = all(column.dtype.kind in "biuf" for column in columns)
        # Two or three columns without many zeros are rather "u, v, weight" with named rows.
        may_be_matrix = is_numeric and (len(titles) > 3 or _is_sparse(frame))
        if _index_has_ends(levels, titles, is_numeric):
            columns[:0] = map(frame.index.get_level_values, range(len(levels)))
            titles[:0] = levels
        elif frame.index.dtype.kind == "O" and may_be_matrix:
            columns.insert(0, frame.index.to_flat_index())
            titles.insert(0, "")
        return cls(name, titles, (len(frame), len(titles)), lambda k: _from_pandas(columns[k]))

    @classmethod
    def from_polars(cls, frame: Any, name: str) -> "Frame":
        def load(k: int) -> np.ndarray:
            column = frame.to_series(k)
            is_plain = column.dtype.is_integer() or column.dtype.is_float()
            return column.to_numpy() if is_plain else object_array(column.to_list())

        return cls(name, frame.columns, frame.shape, load)

    @classmethod
    def from_arrow(cls, table: Any, name: str) -> "Frame":
        order = arrow_columns(table.schema)
        shape = (table.num_rows, table.num_columns)
        titles = [title for _, title in order]
        return cls(name, titles, shape, lambda k: from_arrow(table.column(order[k][0])))

    @classmethod
    def from_rows(cls, rows: list[Sequence[Any]], titles: list[Any] | None, name: str) -> "Frame":
        """The rows must all have the same length."""
        shape = (len(rows), len(rows[0]))
        return cls(name, titles, shape, lambda k: object_array([row[k] for row in rows]))

    def __len__(self) -> int:
        return len(self.widths)

    def head(self) -> "Frame":
        return self._slice(range(min(len(self), HEAD_ROWS)))

    def after(self, rows: int) -> "Frame":
        return self._slice(range(rows, len(self)))

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.name}, row {row} (from 0): {message}")

    def lines_above(self) -> str:
        return ""

    def row(self, row: int) -> list[str]:
        return [_text(self.values(k)[row]) for k in range(self.widest)]

    def texts(self, column: int) -> list[str]:
        """A column as strings, with "" for a missing value."""
        return list(map(_text, self.values(column)))

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, with NaN where there is no number."""
        values = self.values(column)
        if values.dtype.kind in "biuf":
            return values.astype(np.float64)
        return parse_numbers(self.texts(column))

    def is_plain(self, column: int) -> bool:
        return self.values(column).dtype.kind in "iu"

    def fields(self) -> list[str]:
        return [field for row in zip(*map(self.texts, range(self.widest))) for field in row]

    def all_numbers(self) -> np.ndarray:
        return np.column_stack([self.numbers(k) for k in range(self.widest)]).ravel()

    def starts(self) -> np.ndarray:
        return np.arange(len(self)) * self.widest

    def written_widths(self) -> np.ndarray:
        return self.widths

    def _slice(self, rows: range) -> "Frame":
        values = self.values
        shape = (len(rows), self.widest)
        return Frame(self.name, self.titles, shape, lambda k: values(k)[rows.start : rows.stop])


AnyTable = Table | Frame


def object_array(values: Sequence[Any]) -> np.ndarray:
    """A one-dimensional array of the values, even if they are tuples."""
    return np.fromiter(values, object, len(values))


def arrow_columns(schema: Any) -> list[tuple[int, str]]:
    """The position and title of each column, in the order in which pandas writes them to CSV.

    pandas stores its index last, and invents a name for it if it has none.
    """
    try:
        index = [name for name in schema.pandas_metadata["index_columns"] if isinstance(name, str)]
    except (TypeError, KeyError, ValueError):  # The table is not from pandas.
        index = []
    order = sorted(enumerate(schema.names), key=lambda column: column[1] not in index)
    return [(k, "" if title.startswith("__index_level_") else title) for k, title in order]


def from_arrow(column: Any) -> np.ndarray:
    """An Arrow column as an array. Equal strings share one Python object."""
    import pyarrow

    kind = column.type
    if pyarrow.types.is_integer(kind) or pyarrow.types.is_floating(kind):
        return column.to_numpy(zero_copy_only=False)
    if pyarrow.types.is_nested(kind):
        return np.full(len(column), None)  # A list or a record is neither a node nor a weight.
    if pyarrow.types.is_temporal(kind) and not pyarrow.types.is_duration(kind):
        column = column.cast(pyarrow.string())
    parts = [np.zeros(0, object)]
    for chunk in getattr(column, "chunks", [column]):
        if not pyarrow.types.is_dictionary(kind):
            parts.append(object_array(chunk.to_pylist()))
            continue
        entries = object_array([*chunk.dictionary.to_pylist(), None])
        codes = chunk.indices.cast(pyarrow.int64()).fill_null(len(entries) - 1)
        parts.append(entries[codes.to_numpy()])
    return np.concatenate(parts)


def _index_has_ends(levels: list[Hashable], titles: list[Hashable], is_numeric: bool) -> bool:
    """Whether a pandas index holds an end, as after `set_index` or `groupby` on the ends."""
    header = list(map(str, titles))
    if None in levels or usual_ends(header):
        return False
    ends = named_ends([*map(str, levels), *header])
    if ends is None:
        return len(levels) > 1 and is_numeric
    return min(ends) < len(levels)


def _is_sparse(frame: Any) -> bool:
    """Whether a frame of three or more columns is at least a quarter zeros."""
    return frame.shape[1] > 2 and 4 * np.count_nonzero(frame.fillna(0)) <= 3 * frame.size


def _from_pandas(column: Any) -> np.ndarray:
    """A column as an array of numbers, or else of objects with None for a missing value."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    values = np.array(column.astype(object), object)
    values[np.asarray(column.isna())] = None
    return values


def _text(value: Any) -> str:
    """The field that a CSV file would have for this value. True and False are 1 and 0."""
    if isinstance(value, str):
        return value
    if value is None or (isinstance(value, float | np.floating) and math.isnan(value)):
        return ""
    return str(int(value) if isinstance(value, bool | np.bool_) else value)
