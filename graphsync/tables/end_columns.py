"""Which two columns of a table hold the ends of the edges: by their names, or by their values."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from graphsync.errors import InputError, notice

Ends = tuple[int, int]

ENDS = [
    *(("source", target) for target in ("target", "destination", "dest")),
    *(("src", target) for target in ("dst", "dest", "tgt", "trg")),
    ("from", "to"),
    ("origin", "destination"),
    ("origin", "dest"),
    ("sender", "receiver"),
    ("sender", "recipient"),
    ("level0", "level1"),  # a matrix that pandas has stacked
]
# Pairs of words that head columns but could well be nodes, or "start" and "end" times.
LIKELY_ENDS = {"u v", "i j", "x y", "a b", "start end", "head tail", "tail head", "parent child"}
WEIGHTS = re.compile(r"(edge)?weights?|weight.*|w|wt|gewicht|poids|peso")
NOT_NODES = re.compile(r"weight|type|(date|time)+(stamp)?|ts|day|year|interaction|relation|layer")
NOT_WEIGHTS = re.compile(
    r".*(time|date|stamp|type|label|year|kind|class|category|layer|colou?r|name).*"
    r"|(edge|row)?(id|key|index)|t|ts|unixts|epoch|day|month|week|directed|relation|interaction|"
)
DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4})([ T].*)?|\d\d?:\d\d(:.*)?")
# Seconds since 1970 for the years 1985 to 2040.
EPOCH = (4.7e8, 2.2e9)
# The ends stand among the first columns, and comparing all pairs of a wide table would be slow.
MOST_COLUMNS = 12
# Two columns are akin if at least this fraction of their distinct values is in both.
AKIN = 0.3
# From this fraction on they draw on one set of values, as weights and nodes hardly do.
SAME_SET = 0.8
# Unrelated columns agree on some rows by chance, and ends avoid self-loops. Where chance would
# give this many, their absence is no accident (e⁻⁷ is a thousandth).
TELLING_LOOPS = 7
# So many common values, and never the same on one row, are unlikely between ends and weights.
TELLING_VALUES = 30
# Fewer common values than this may well be small weights that meet small node numbers.
SUGGESTIVE_VALUES = 10
# A table of so many columns may be a matrix whose first cells pass for nodes.
WIDE = 6
# A matrix of ties has at least this fraction of zeros, and a table of edges hardly ever.
SPARSE = 0.25
REPEATED = "one repeated word"


def word(name: str) -> str:
    """A column's name without case, blanks or punctuation."""
    return re.sub(r"[\W_]", "", name[:100].lower())


def usual_ends(header: list[str]) -> Ends | None:
    """The columns of the two ends, where the header calls them by their usual names."""
    words = [re.sub(r"(node|vertex)?(id|name|label)?$", "", word(name)) for name in header[:100]]
    for source, target in ENDS:
        if source in words and target in words:
            return words.index(source), words.index(target)
    return None


def could_name_ends(first: str, second: str) -> bool:
    """Are these like "u" and "v", or "node1" and "node2"?"""
    a, b = word(first), word(second)
    twins = len(a) > 1 and a[:-1] == b[:-1] and a[-1:] + b[-1:] in ("12", "ab", "uv", "ij")
    return twins or f"{a} {b}" in LIKELY_ENDS


def named_ends(header: list[str]) -> Ends | None:
    """The columns with the usual names, or else the first two neighbours with likely ones."""
    words = [*map(word, header[:MOST_COLUMNS]), ""]
    likely = (
        (k, k + 1)
        for k in range(len(words) - 2)
        if could_name_ends(words[k], words[k + 1])
        # V1, V2, V3 and a, b, c only count the columns.
        and words[k + 2] not in (words[k][:-1] + "3", words[k][:-1] + "c")
    )
    return usual_ends(header) or next(likely, None)


def are_times(values: np.ndarray) -> bool:
    """Unix times, in seconds or milliseconds: in a narrow range, and not round as weights are."""
    for unit in (1, 1000):
        if len(values) and EPOCH[0] * unit < values[0] < EPOCH[1] * unit:
            if not (EPOCH[0] * unit < values.min() and values.max() < EPOCH[1] * unit):
                return False
            close = np.ptp(values) < 0.2 * values.min() or not (values % 1).any()
            return bool(close and (values % (1e6 * unit)).any())
    return False


@dataclass(frozen=True)
class Column:
    """`keys` are equal where the fields are. `flaw` says why these can hardly be nodes."""

    title: str
    keys: np.ndarray
    words: bool
    flaw: str
    binary: bool  # only zeros, ones and empty cells, as in a matrix

    @classmethod
    def of_numbers(cls, values: np.ndarray, title: str) -> "Column":
        flaw = (
            "times" if are_times(values) else "fractions" if (values[:1000] % 1 > 0).any() else ""
        )
        return cls(title, values, False, flaw, bool(np.isin(values[:1000], (0, 1)).all()))

    @classmethod
    def of_words(cls, fields: list[str], title: str) -> "Column":
        body = fields[1:]  # the first row may be a header
        flaw = "times" if body and all(map(DATE.fullmatch, body[:20])) else ""
        if len(body) > 1 and body.count(body[0]) == len(body):
            flaw = flaw or (REPEATED if body[0] else "empty fields")
        keys = np.fromiter(map(hash, fields), np.int64, len(fields))
        return cls(title, keys, True, flaw, set(fields[:1000]) <= {"0", "1", "NA", ""})

    @cached_property
    def tally(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct keys, and how often each occurs."""
        return np.unique(self.keys, return_counts=True)

    @property
    def fault(self) -> str:
        return self.flaw or (
            f"each edge's {self.title}" if NOT_NODES.fullmatch(word(self.title)) else ""
        )

    @property
    def is_key(self) -> bool:
        """Does every row have a value of its own?"""
        return len(self.tally[0]) == len(self.keys)

    @property
    def counts_rows(self) -> bool:
        return not self.words and len(self.keys) >= 20 and bool((np.diff(self.keys) == 1).all())


@dataclass(frozen=True)
class Overlap:
    """What two columns have in common."""

    values: int = 0
    fraction: float = 0  # of the distinct values of both
    loops: int = 0  # the rows on which they agree
    by_chance: float = 0  # the loops that unrelated columns would have
    ordered: bool = False  # one is always the smaller, as in a matrix's triangle, and not by chance

    @classmethod
    def of(cls, a: Column, b: Column) -> "Overlap":
        if a.words != b.words or np.array_equal(a.keys, b.keys):
            return cls()
        (x, in_a), (y, in_b) = a.tally, b.tally
        both, at_a, at_b = np.intersect1d(x, y, assume_unique=True, return_indices=True)
        loops, chance = np.count_nonzero(a.keys == b.keys), in_a[at_a] @ in_b[at_b] / len(a.keys)
        ordered = False
        if not a.words and ((rising := (a.keys < b.keys).all()) or (a.keys > b.keys).all()):
            low, high = (a.keys, b.keys) if rising else (b.keys, a.keys)
            inversions = np.searchsorted(np.sort(high), low, side="right").mean()  # if shuffled
            ordered = bool(inversions >= TELLING_LOOPS)
        fraction = len(both) / (len(x) + len(y) - len(both))
        return cls(len(both), fraction, int(loops), chance, ordered)

    @property
    def avoids_loops(self) -> bool:
        return self.by_chance >= TELLING_LOOPS and self.loops <= self.by_chance / TELLING_LOOPS - 1


def ends_by_header(
    header: list[str], first: Ends, column: Callable[[int], Column], name: str, remedy: str
) -> Ends | None:
    """The ends that the header names, unless the values speak for the `first` two columns.

    "from" and "to" may be dates, and "x" and "y" or "age1" and "age2" may describe the ends.
    """
    named = named_ends(header)
    if named is None or min(named) <= first[1]:
        return named
    (a, b), (u, v) = map(column, first), map(column, named)
    if a.fault or b.fault or (a.is_key and not a.words):
        return named
    lead, usual = Overlap.of(a, b), usual_ends(header) is not None
    distinct = [len(np.union1d(x.tally[0], y.tally[0])) for x, y in ((a, b), (u, v))]
    unfit = u.flaw == v.flaw in ("times", "fractions") or 10 * distinct[1] <= distinct[0] > 0
    linked = lead.fraction >= AKIN / 3 and lead.values > 2 and lead.loops <= lead.by_chance / 2
    titles = f"{header[named[0]]!r} and {header[named[1]]!r}"
    if linked and (unfit or lead.values > (1 + usual) * Overlap.of(u, v).values):
        cause = f"{_spelt(first)} look more like nodes than {titles} do"
        if usual and not u.flaw and not could_name_ends(a.title, b.title):
            raise InputError(f"{name}: {cause}, so it is unclear where the ends are. {remedy}")
        notice(f"{name}: {cause}, and were read as the ends. {remedy}")
        return first
    if usual:
        return named
    if unfit and u.flaw:
        return None
    notice(f"{name}: {titles} were read as the ends. {remedy}")
    return named


class Doubt:
    """The `first` two of `width` columns as ends, set against the best other pair."""

    def __init__(self, columns: dict[int, Column], first: Ends, width: int) -> None:
        self.columns, self.first, self.width = columns, first, width
        a, b = columns[first[0]], columns[first[1]]
        self.usual, self.rows = Overlap.of(a, b), len(a.keys)
        self.numbers_edges = a.counts_rows and not b.counts_rows
        faults = (k for k in first if columns[k].fault and self.usual.fraction < AKIN)
        self.faulty = next(faults, None)
        sound = [k for k, column in columns.items() if not column.fault]
        self.alike = [
            (k, m)
            for k, m in combinations(sound, 2)
            if columns[k].words == columns[m].words and (k, m) != first
        ]
        overlaps = {pair: Overlap.of(columns[pair[0]], columns[pair[1]]) for pair in self.alike}
        # Columns that often agree are two spellings of one thing, or the kinds of the two ends.
        rivals = {p: o for p, o in overlaps.items() if o.values > 1 and 5 * o.loops <= self.rows}
        # Two further columns, such as a start and an end, say nothing against ends that overlap.
        if self.usual.values and self.faulty is None and self.usual.fraction > AKIN / 30:
            rivals = {pair: overlap for pair, overlap in rivals.items() if pair[0] <= first[1]}
        # Stars and trees are sound graphs, so their first column gives way only to the next two.
        if self.numbers_edges or (
            self.faulty is not None and columns[self.faulty].flaw == REPEATED
        ):
            kept = first[self.faulty != first[1]]
            if not columns[kept].fault and (self.faulty is not None or self.usual.values):
                rivals = {pair: overlap for pair, overlap in rivals.items() if pair[0] == kept}
        self.rival = max(rivals, key=lambda p: rivals[p].values * rivals[p].fraction, default=None)
        self.found = Overlap() if self.rival is None else rivals[self.rival]

    @property
    def arises(self) -> bool:
        """Is there any reason to look closer? A sample of the rows can answer this."""
        rivalled = self.found.fraction > (0 if self.numbers_edges else self.usual.fraction)
        return self.faulty is not None or rivalled or bool(self._few_nodes())

    def ends(self, name: str, remedy: str) -> Ends:
        """Strong evidence changes the ends, with a notice. An even case is an error."""
        ends, cause = self._by_overlap() if self.faulty is None else self._by_fault(self.faulty)
        if ends == self.first and (few := self._few_nodes()):
            ends, cause = None, f"{_spelt(self.first)} hold only {few}"
        if ends is None:
            raise InputError(f"{name}: {cause}, so it is unclear where the ends are. {remedy}")
        if cause:
            lead = "but" if ends == self.first else "so"
            notice(f"{name}: {cause}, {lead} {_spelt(ends)} were read as the ends. {remedy}")
        return ends

    def _few_nodes(self) -> str:
        """What is wrong if the cells of a matrix were taken for nodes, or else ""."""
        a, b = (self.columns[k] for k in self.first)
        nodes = len(np.union1d(a.tally[0][: self.width], b.tally[0][: self.width]))
        if nodes <= 2 < len(self.columns) and self.rows >= 10:
            return f"two nodes in {self.rows:,} rows"
        if a.binary and b.binary and nodes <= 4 < min(self.rows, self.width):
            return "zeros and ones"
        cells = not (a.words or b.words) and 4 * np.count_nonzero(a.keys == b.keys) >= self.rows
        sideways = self.rows <= 3 and self.width >= 2 * WIDE and not a.title
        if nodes < self.width >= WIDE and (cells or sideways):
            return f"{nodes} nodes in a table of {self.width:,} columns"
        return ""

    def _repeats(self, ends: Ends) -> int:
        """The rows whose pair has stood above."""
        a, b = (self.columns[k] for k in ends)
        i, j = (np.searchsorted(column.tally[0], column.keys) for column in (a, b))
        return self.rows - len(np.unique(i * len(b.tally[0]) + j))

    def _by_fault(self, faulty: int) -> tuple[Ends | None, str]:
        column = self.columns[faulty]
        cause = f"column {faulty + 1} holds {column.fault}"
        if self.found.fraction >= AKIN / 3:
            return self.rival, cause
        only = self.alike[0] if len(self.alike) == 1 else None
        if column.flaw == REPEATED and (only is None or faulty == self.first[0]):
            return self.first, ""  # a star
        if len(self.columns) == 2 or (column.flaw == "fractions" and len(self.columns) == 3):
            return self.first, cause
        return only, cause

    def _by_overlap(self) -> tuple[Ends | None, str]:
        usual, found = self.usual, self.found
        if self.rival is None or found.fraction < AKIN:
            return self.first, ""
        cause = (
            f"{_spelt(self.first)} have {usual.values:,} values in common and "
            f"{_spelt(self.rival)} have {found.values:,}"
        )
        if found.avoids_loops and found.fraction > usual.fraction and not usual.avoids_loops:
            return self.rival, cause
        if found.ordered and found.fraction > 1.5 * usual.fraction and not usual.ordered:
            return self.rival, cause
        ample = found.values >= max(self.rows / 8, SUGGESTIVE_VALUES) and not found.loops
        # In "node parent weight" the first column counts too, and shares more with the second.
        if self.numbers_edges and ample and (found.fraction > usual.fraction or self.width > 3):
            return self.rival, f"column {self.first[0] + 1} numbers the rows"
        if found.fraction <= 3 * usual.fraction:
            return self.first, ""
        if self.columns[self.rival[0]].words:
            return self.rival, cause
        a, b = (self.columns[k] for k in self.first)
        if found.values >= SUGGESTIVE_VALUES and not found.loops:
            # A list of weighted edges names each pair once, and some node twice.
            if a.is_key or self._repeats(self.first) > self._repeats(self.rival):
                return self.rival if found.values >= TELLING_VALUES else None, cause
            beside = self.rival == (self.first[1], self.first[1] + 1)
            if found.values >= TELLING_VALUES and beside and not b.is_key:  # or else a star
                return self.rival if found.fraction >= SAME_SET else None, cause
        if found.values < (SUGGESTIVE_VALUES if usual.values else 3):
            return self.first, ""
        # Times that only grow, or a word between two numbers, leave the two readings even.
        growing = not a.words and len(a.tally[0]) > 2 and bool((np.diff(a.keys) >= 0).all())
        even = (b.words or growing) and self.rival == (self.first[not b.words], self.first[1] + 1)
        return None if even and not (found.loops or usual.values) else self.first, cause


def _spelt(ends: Ends) -> str:
    return f"columns {ends[0] + 1} and {ends[1] + 1}"
