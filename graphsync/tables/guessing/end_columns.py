"""Which two columns of a table hold the ends of the edges.

A proof about the wrong graph is worse than none, so the values are checked as well as the titles.
Unless the header names the ends, they are the first two columns, with three exceptions:

1. One of them holds something other than nodes, such as times or fractions.
2. The second is the relation in triples of head, relation and tail.
3. Another pair of columns shares far more values, and chance does not explain that.

Clear evidence changes the ends, with a notice. Weaker evidence is an error that names `--ends`.
"""

import re
from functools import cache, cached_property
from itertools import combinations

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.tables.frames import AnyTable
from graphsync.tables.guessing.columns import CONSTANT, Column, Overlap
from graphsync.tables.guessing.titles import Ends, is_weight_title, named_ends, usual_ends, word

# The ends stand among the first columns, and comparing all pairs of a wide table would be slow.
MOST_COLUMNS = 12
# The Jaccard index from which two columns are taken to draw on one set of values.
SIMILAR = 0.3
# Another pair must be this many times as similar as the first two columns to challenge them.
CLEAR_LEAD = 3
# Small weights meet small node numbers by chance. Fewer shared numbers than the first of these
# are little evidence, and from the second on they are strong evidence.
FEW_SHARED = 10
MANY_SHARED = 30
NODE_LIST = re.compile(r"id (label|name)|node label")

# The chosen columns, or None to refuse the table; and the reason, if the user should hear it.
Decision = tuple[Ends | None, str]


def find_ends(table: AnyTable, header: list[str] | None, margin: int, remedy: str) -> Ends:
    """The columns of the ends. `remedy` tells the user how to choose them, in any message."""
    judge = EndColumns(table.head(), header or [], margin)
    decision = judge.by_titles()
    if decision is None:
        if table.narrowest < judge.first[1] + 1:
            return judge.first  # The caller reports the short row.
        # The top of a sorted list often looks doubtful, so only the whole table may decide.
        if len(judge.table) < len(table) and judge.has_doubts():
            judge = EndColumns(table, header or [], margin)
        if judge.lists_nodes():
            raise InputError(f"{table.name} lists nodes with their labels, not edges. {remedy}")
        decision = judge.by_values()
    ends, cause = decision
    if ends is None:
        raise InputError(f"{table.name}: {cause}, so it is unclear where the ends are. {remedy}")
    if cause:
        link = "but" if ends == judge.first else "so"
        notice(f"{table.name}: {cause}, {link} {_spelt(ends)} were read as the ends. {remedy}")
    return ends


class EndColumns:
    """The evidence for the first two columns as the ends, and for their best rival."""

    def __init__(self, table: AnyTable, header: list[str], margin: int) -> None:
        self.table = table
        self.header = header
        self.column = cache(lambda k: Column(table, k, header[k] if k < len(header) else ""))
        self.overlap = cache(lambda pair: Overlap.of(*map(self.column, pair)))
        if len(header) > margin + 2 and header[margin + 1] and self._is_row_index(margin):
            margin += 1
        self.first = (margin, margin + 1)
        self.compared = range(margin, min(table.narrowest, margin + MOST_COLUMNS))

    def by_titles(self) -> Decision | None:
        """The ends that the header names, unless their values contradict it."""
        named = named_ends(self.header)
        if named is None or min(named) <= self.first[1]:
            return named and (named, "")
        # "from" and "to" may be dates, and "age1" and "age2" may describe the real ends.
        if all(self.column(k).flaw for k in named):
            return None
        if usual_ends(self.header):
            return named, ""
        fewest_nodes = self.overlap(self._rival).shared if self._rival else 0
        if self._flawed is None and not self._counts_rows():
            fewest_nodes = self.overlap(self.first).nodes
        if self.overlap(named).nodes < max(fewest_nodes, 3):
            return None
        return named, f"the titles {self.header[named[0]]!r} and {self.header[named[1]]!r} pair up"

    def lists_nodes(self) -> bool:
        """Whether the table has a row for each node, under titles such as "Id" and "Label"."""
        titles = (self.header or self.table.row(0))[self.first[0] : self.first[1] + 1]
        if not NODE_LIST.fullmatch(" ".join(map(word, titles))):
            return False
        has_edges = self._rival is not None and self.overlap(self._rival).has_words
        return self.column(self.first[0]).is_unique and not has_edges

    def has_doubts(self) -> bool:
        """Whether anything speaks against the first two columns. A sample of rows can tell."""
        if self._flawed is not None or self._has_relation() or self._holds_cells(self.first):
            return True
        least = 0 if self._counts_rows() else self.overlap(self.first).similarity
        return self._rival is not None and self.overlap(self._rival).similarity > least

    def by_values(self) -> Decision:
        if self._flawed is not None:
            ends, cause = self._without(self._flawed)
        elif self._has_relation():
            ends, cause = self._as_triples()
        else:
            ends, cause = self._by_overlap()
        if ends is not None and (cells := self._holds_cells(ends)):
            return None, f"{_spelt(ends)} hold only {cells}"
        return ends, cause

    def _is_row_index(self, k: int) -> bool:
        """Whether an untitled column only labels the rows. pandas also writes first ends so."""
        if word(self.header[k]) not in ("", "unnamed0", "index"):
            return False
        column = self.column(k)
        has_nodes = column.has_words and not column.is_unique and self.overlap((k, k + 1)).shared
        return bool(column.flaw) or not (has_nodes or is_weight_title(self.header[k + 2]))

    def _counts_rows(self) -> bool:
        """Whether the first column, unlike the second, goes up by one from row to row."""
        a, b = (bool((np.diff(self.column(k).keys[:1000]) == 1).all()) for k in self.first)
        return a and not b and len(self.table) >= FEW_SHARED

    @cached_property
    def _flawed(self) -> int | None:
        """Which of the first two columns holds no nodes. Similar columns are excused."""
        flawed = [k for k in self.first if self.column(k).flaw]
        if not flawed:
            return None
        usual = self.overlap(self.first)
        return None if usual.similarity >= SIMILAR and usual.loops < len(self.table) else flawed[0]

    @cached_property
    def _other_pairs(self) -> list[Ends]:
        """The other pairs of columns without a flaw that are both words or both numbers."""
        pairs = combinations([k for k in self.compared if not self.column(k).flaw], 2)
        alike = [(k, m) for k, m in pairs if self.column(k).has_words == self.column(m).has_words]
        return [pair for pair in alike if pair != self.first]

    @cached_property
    def _rival(self) -> Ends | None:
        """The other pair that shares the most values."""
        pairs = self._other_pairs
        # A constant column may be the centre of a star, and a counting one the nodes of a tree.
        # Either gives way only to a pair that starts with the other of the first two columns.
        constant = [k for k in self.first if self.column(k).flaw == CONSTANT]
        if constant or (self._counts_rows() and self.overlap(self.first).shared):
            kept = self.first[0] if constant == [self.first[1]] else self.first[1]
            pairs = [pair for pair in pairs if pair[0] == kept or self.column(kept).flaw]
        scores = {}
        for pair in pairs:
            found = self.overlap(pair)
            # Columns that often agree are two spellings of one thing, or the kinds of the ends.
            if found.shared > 1 and 5 * found.loops <= len(self.table):
                scores[pair] = found.shared * found.similarity
        return max(scores, key=scores.__getitem__, default=None)

    def _without(self, flawed: int) -> Decision:
        """Rule 1: find ends that leave out the flawed column."""
        flaw = self.column(flawed).flaw
        cause = f"column {flawed + 1} holds {flaw}"
        if self._rival and self.overlap(self._rival).similarity >= SIMILAR / CLEAR_LEAD:
            return self._rival, cause
        only = self._other_pairs[0] if len(self._other_pairs) == 1 else None
        if flaw == CONSTANT and (only is None or flawed == self.first[0]):
            return self.first, ""  # The graph is a star.
        if len(self.compared) == 2 or (flaw == "fractions" and len(self.compared) == 3):
            return self.first, cause
        return only, cause

    def _has_relation(self) -> bool:
        """Whether the second column has a few values of its own, between two richer columns."""
        if len(self.compared) < 3:
            return False
        head, relation, tail = map(self.column, self.compared[:3])
        has_words = tail.has_words or (relation.has_words and not self.header)
        if not has_words or head.has_words != tail.has_words or tail.flaw:
            return False
        is_few = relation.distinct * (CLEAR_LEAD if self.header else 1) < tail.distinct
        return is_few and relation.distinct < head.distinct and not self.overlap(self.first).shared

    def _as_triples(self) -> Decision:
        """Rule 2: heads and tails that share values confirm that the rows are triples."""
        head, relation, tail = self.compared[:3]
        found = self.overlap((head, tail))
        cause = f"column {relation + 1} looks like the relation in triples"
        if found.similarity >= SIMILAR or found.shared >= (1 if found.has_words else FEW_SHARED):
            return (head, tail), cause
        if self.column(relation).distinct ** 2 > 2 * len(self.table):
            return self._by_overlap()  # So many values are rather the second end.
        return None, cause

    def _by_overlap(self) -> Decision:
        """Rule 3: compare the first two columns with the pair that shares the most values."""
        usual = self.overlap(self.first)
        is_sound = usual.is_dependent and usual.similarity >= SIMILAR and not self._counts_rows()
        if is_sound or self._rival is None:
            return self.first, ""
        found = self.overlap(self._rival)
        # Row numbers overlap any numbered nodes, so their own similarity proves nothing.
        follows_count = self._counts_rows() and found.shared >= FEW_SHARED and not found.loops
        lead = 1 if found.is_dependent or follows_count else CLEAR_LEAD
        if usual.loops == len(self.table) or (follows_count and len(self.compared) > 3):
            lead = 0
        if found.similarity < SIMILAR or found.similarity <= lead * usual.similarity:
            return self.first, ""
        cause = f"{_spelt(self._rival)} share {found.shared:,} values"
        if found.has_words or found.is_dependent or follows_count:
            return self._rival, cause
        if found.shared < (FEW_SHARED if usual.shared else 3) or usual.has_words:
            return self.first, ""
        # A list of edges names each pair once, but a node and an edge's attribute often repeat.
        repeats = self._distinct_pairs(self.first) < self._distinct_pairs(self._rival)
        steps = np.diff(self.column(self.first[0]).keys)
        if found.shared >= MANY_SHARED and (repeats or (steps.any() and not found.loops)):
            return self._rival, cause
        # In a log of "time, u, v", the first column only grows.
        is_log = self._rival[0] == self.first[1] and steps.any() and (steps >= 0).all()
        is_chance = found.loops > 0 or not is_log
        if found.shared >= FEW_SHARED:
            is_chance = 0 < found.loops <= CLEAR_LEAD * found.chance_loops
            is_chance &= not (repeats or (is_log and not self.header))
        return (self.first, f"{cause}, as chance explains") if is_chance else (None, cause)

    def _distinct_pairs(self, ends: Ends) -> int:
        a, b = map(self.column, ends)
        return len(np.unique(a.keys + 1j * b.keys))

    def _holds_cells(self, ends: Ends) -> str:
        """If these columns have too few values to be anything but a matrix's cells, say so."""
        found = self.overlap(ends)
        rows, width = len(self.table), self.table.narrowest
        if found.nodes <= 2 < len(self.compared) and rows >= 10:
            return f"two nodes in {rows:,} rows"
        is_sideways = 4 <= 2 * rows <= width / 2 and not self.header
        if found.nodes < width > 4 and (4 * found.loops >= rows or is_sideways):
            return f"{found.nodes} nodes in a table of {width:,} columns"
        return ""


def _spelt(ends: Ends) -> str:
    return f"columns {ends[0] + 1} and {ends[1] + 1}"
