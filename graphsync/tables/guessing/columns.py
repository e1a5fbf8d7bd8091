"""The statistics by which columns are judged: what one holds, and what two have in common."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from graphsync.tables.frames import AnyTable
from graphsync.tables.guessing.titles import NOT_NODES, word
from graphsync.tables.numerals import is_numeral

DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4})([ T].*)?|\d\d?:\d\d(:.*)?")
# Seconds since 1970 for the years 1985 to 2040.
UNIX_TIMES = (4.7e8, 2.2e9)
# If chance predicts this many coincidences and none occurs, that is no accident: e⁻⁷ ≈ 0.001.
SIGNIFICANT_COUNT = 7
CONSTANT = "one repeated word"


def are_times(values: np.ndarray) -> bool:
    """Whether these are Unix times in seconds or milliseconds, and not just large weights."""
    for unit in (1, 1000):
        low, high = np.multiply(UNIX_TIMES, unit)
        if len(values) and low < values[0] < high and low < values.min() <= values.max() < high:
            is_narrow = np.ptp(values) < 0.2 * values.min()
            are_whole = not (values % 1).any()
            are_round = not (values % (1e6 * unit)).any()
            return bool((is_narrow or are_whole) and not are_round)
    return False


class Column:
    """One column of a table. `keys` holds its numbers, or if it has words, their hashes.

    `flaw` names what the column holds if that can hardly be nodes, and is otherwise empty.
    `counts_up` says whether its first values rise in steps of one, as row numbers do.
    """

    def __init__(self, table: AnyTable, k: int, title: str) -> None:
        self.flaw = ""
        numeric = all(map(is_numeral, table.row(0)[k : k + 1]))
        self.keys = table.numbers(k) if numeric else np.array([np.nan])
        self.has_words = not np.isfinite(self.keys).all()
        self._is_plain = not self.has_words and table.is_plain(k)
        if self.has_words:
            fields = table.texts(k)
            self.keys = np.fromiter(map(hash, fields), np.int64, len(fields))
            body = fields[1:]  # The first row may be a header that was not recognised.
            if body and all(map(DATE.fullmatch, body[:20])):
                self.flaw = "times"
            elif len(body) > 1 and body.count(body[0]) == len(body):
                self.flaw = CONSTANT if body[0] else "empty fields"
        elif are_times(self.keys):
            self.flaw = "times"
        elif (self.keys[:1000] % 1).any():
            self.flaw = "fractions"
        self.counts_up = bool((np.diff(self.keys[:1000]) == 1).all())
        if NOT_NODES.fullmatch(word(title)):
            self.flaw = f"each edge's {title}"

    @cached_property
    def tally(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct keys in rising order, and how often each occurs."""
        if self._is_plain and self.keys.min() >= 0 and self.keys.max() <= 16 * len(self.keys):
            counts = np.bincount(self.keys.astype(np.intp))  # several times faster than sorting
            return np.flatnonzero(counts), counts[counts > 0]
        return np.unique(self.keys, return_counts=True)

    @property
    def distinct(self) -> int:
        return len(self.tally[0])


@dataclass(frozen=True)
class Overlap:
    """What two columns have in common, if they are read as the ends of edges."""

    nodes: int  # the distinct values of both columns together
    has_words: bool = False  # both columns hold words
    shared: int = 0  # the distinct values that are in both
    loops: int = 0  # the rows on which the two agree
    chance_loops: float = 0  # the expected `loops` if the columns were independent
    is_ordered: bool = False  # one is always the smaller, which independence would not explain

    @classmethod
    def of(cls, a: Column, b: Column) -> "Overlap":
        if a.has_words != b.has_words:
            return cls(a.distinct + b.distinct)
        _, in_a, in_b = np.intersect1d(a.tally[0], b.tally[0], True, return_indices=True)
        loops = int(np.count_nonzero(a.keys == b.keys))
        chance_loops = a.tally[1][in_a] @ b.tally[1][in_b] / len(a.keys)
        is_ordered = False
        for low, high in ((a, b), (b, a)):
            if not a.has_words and (low.keys < high.keys).all():
                # Count the rows that would break the order if one column were shuffled.
                at_most = np.append(0, np.cumsum(high.tally[1]))
                breaks = at_most[np.searchsorted(high.tally[0], low.tally[0], side="right")]
                is_ordered = bool(breaks @ low.tally[1] >= SIGNIFICANT_COUNT * len(a.keys))
        nodes = a.distinct + b.distinct - len(in_a)
        return cls(nodes, a.has_words, len(in_a), loops, chance_loops, is_ordered)

    @property
    def similarity(self) -> float:
        """The Jaccard index of the two sets of values."""
        return self.shared / self.nodes

    @property
    def is_dependent(self) -> bool:
        """Whether the columns avoid self-loops, as ends do, too well for it to be chance."""
        return self.is_ordered or (self.loops + 1) * SIGNIFICANT_COUNT <= self.chance_loops
