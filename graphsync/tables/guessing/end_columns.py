"""Which two columns of a table hold the ends of the edges.

A proof about the wrong graph is worse than none, so the values are checked as well as the titles.
Unless the header names the ends, they are the first two columns, with three exceptions:

1. One of them holds something other than nodes, such as times, fractions or row numbers.
2. The second is the relation in triples of head, relation and tail.
3. Another pair of columns shares far more values, and chance does not explain that.

Clear evidence changes the ends, with a notice. Weaker evidence is an error that names `--ends`.
The evidence is values that two columns share, but the ends of a bipartite graph share none. So if
nothing confirms the first two columns, and another could be an end, they are used with a notice.

docs/internals/tables.md defines the terms flaw, similarity, dependent and rival.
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
# The lower index that is enough for two columns to replace one that holds no nodes.
LINKED = 0.1
# Another pair must be this many times as similar as the first two columns to challenge them.
CLEAR_LEAD = 3
# Small weights meet small node numbers by chance. Fewer shared numbers than the first of these
# are little evidence, and from the second on they are strong evidence.
FEW_SHARED = 10
MANY_SHARED = 30
# Fewer rows than this show too little about their columns to raise a doubt.
ENOUGH_ROWS = 10
UNCONFIRMED = "could hold nodes too"
ROW_NUMBERS = "row numbers"
NODE_LIST = re.compile(r"id (label|name)|node label")

# The chosen columns, or None to refuse the table; and the reason, if the user should hear it.
Decision = tuple[Ends | None, str]


def find_ends(table: AnyTable, header: list[str] | None, margin: int, remedy: str) -> Ends:
    """The two columns that hold the ends.

    The first `margin` columns are empty. `remedy` ends every message, and tells the user how to
    choose the columns.
    """
    judge = EndColumns(table.head(), header or [], margin)
    decision = judge.by_titles()
    if decision is None:
        if table.narrowest < judge.first[1] + 1:
            return judge.first  # The caller reports the short row.
        # The top of a sorted list often looks doubtful, so only the whole table may decide.
        if len(judge.table) < len(table) and judge.has_doubts():
            judge = EndColumns(table, header or [], margin)
        titles = " ".join(map(word, (header or table.row(0))[judge.first[0] :][:2]))
        if NODE_LIST.fullmatch(titles) and judge.is_unique(judge.first[0]):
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
    """The evidence for the first two columns as the ends, and for their best rival.

    Attributes:
        first: The first two columns, not counting an empty margin or an untitled row index.
        compared: The columns that may hold the ends.
    """

    def __init__(self, table: AnyTable, header: list[str], margin: int) -> None:
        self.table = table
        self.header = header
        # These functions must not refer to `self`: the cycle would keep the whole text in memory.
        column = cache(lambda k: Column(table, k, header[k] if k < len(header) else ""))
        self.column = column
        self.is_unique = lambda k: column(k).distinct == len(table)
        self.overlap = cache(lambda pair: Overlap.of(*map(column, pair)))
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
        has_ids = self._flawed is not None or self.is_unique(self.first[0])
        if self.overlap(named).nodes < (3 if has_ids else max(self.overlap(self.first).nodes, 3)):
            return None
        return named, f"the titles {self.header[named[0]]!r} and {self.header[named[1]]!r} pair up"

    def has_doubts(self) -> bool:
        """Whether anything speaks against the first two columns. A sample of rows can tell."""
        if self._flawed is not None or self._has_relation() or self._holds_cells(self.first):
            return True
        is_outdone = self.overlap(self._rival).similarity > self.overlap(self.first).similarity
        return is_outdone or self.column(self.first[0]).counts_up or bool(self._unconfirmed())

    def by_values(self) -> Decision:
        """Apply the first of the module's three rules that fits."""
        if self._flawed is not None:
            ends, cause = self._without(self._flawed)
        elif self._has_relation():
            ends, cause = self._as_triples()
        else:
            ends, cause = self._by_overlap()
        if ends is not None and (cells := self._holds_cells(ends)):
            return None, f"{_spelt(ends)} hold only {cells}"
        return ends, cause or self._unconfirmed()

    def _unconfirmed(self) -> str:
        """If the first two columns share few values, name another that could be an end."""
        if len(self.compared) < 3 or len(self.table) < ENOUGH_ROWS:
            return ""
        first, second = map(self.column, self.first)
        usual = self.overlap(self.first)
        # Row numbers include the small node numbers anyway, so they have to be more similar.
        if usual.similarity >= (2 * SIMILAR if first.counts_up else SIMILAR):
            return ""
        for k in self.compared[2:]:
            other = self.column(k)
            if other.flaw or other.distinct < 2 or (usual.has_words and not other.has_words):
                continue
            # A property of the edges has fewer values than an end, and an edge's id has more.
            if other.distinct > min(first.distinct, second.distinct) or self.is_unique(
                self.first[0]
            ):
                return f"column {k + 1} {UNCONFIRMED}"
        return ""

    def _is_row_index(self, k: int) -> bool:
        """Whether column k is an untitled index of pandas that holds row labels, and not an end."""
        if word(self.header[k]) not in ("", "unnamed0", "index"):
            return False
        found = self.overlap((k, k + 1))
        has_nodes = found.has_words and found.shared and not self.is_unique(k)
        return bool(self.column(k).flaw) or not (has_nodes or is_weight_title(self.header[k + 2]))

    @cached_property
    def _flawed(self) -> int | None:
        """Which of the first two columns has a flaw, unless their similarity shows them as ends."""
        if self.column(self.first[0]).counts_up and self._precedes_ends():
            self.column(self.first[0]).flaw = ROW_NUMBERS
            return self.first[0]
        for k in self.first:
            if self.column(k).flaw:
                usual = self.overlap(self.first)
                return None if usual.similarity >= SIMILAR and usual.loops < len(self.table) else k
        return None

    def _precedes_ends(self) -> bool:
        """Whether columns 2 and 3 look like ends, and not like a tree's "parent, weight"."""
        if len(self.compared) < 3:
            return False
        usual = self.overlap(self.first)
        found = self.overlap((self.first[1], self.first[1] + 1))
        could_be_tree = len(self.compared) == 3 and usual.loops < len(self.table)
        least = max(usual.similarity if could_be_tree else 0, SIMILAR)
        if found.has_words:
            return len(self.table) >= ENOUGH_ROWS and not self.is_unique(self.first[1])
        return found.shared >= FEW_SHARED and not found.loops and found.similarity > least

    @cached_property
    def _other_pairs(self) -> list[Ends]:
        """The other pairs of columns without a flaw that are both words or both numbers."""
        pairs = combinations([k for k in self.compared if not self.column(k).flaw], 2)
        alike = [(k, m) for k, m in pairs if self.column(k).has_words == self.column(m).has_words]
        return [pair for pair in alike if pair != self.first]

    @cached_property
    def _rival(self) -> Ends:
        """The other pair that shares the most values, or the first two columns if none does."""
        scores = {}
        for pair in self._other_pairs:
            found = self.overlap(pair)
            # Columns that often agree are two spellings of one thing, or the kinds of the ends.
            if found.shared > 1 and 5 * found.loops <= len(self.table):
                scores[pair] = found.shared * found.similarity
        return max(scores, key=scores.__getitem__, default=self.first)

    def _without(self, flawed: int) -> Decision:
        """Rule 1: find ends that leave out the flawed column."""
        flaw = self.column(flawed).flaw
        cause = f"column {flawed + 1} holds {flaw}"
        # A star's centre is constant and a tree's nodes count up, so then the other end must stay.
        other = self.first[1] if flawed == self.first[0] else self.first[0]
        keeps_other = flaw in (CONSTANT, ROW_NUMBERS) and self.column(other).distinct > 1
        is_linked = self._rival != self.first and self.overlap(self._rival).similarity >= LINKED
        if is_linked and (self._rival[0] == other or not keeps_other):
            return self._rival, cause
        if flaw == CONSTANT and (keeps_other or len(self.compared) == 2):
            # A constant second column is a relation, as in "a likes b". A constant first is a hub.
            is_relation = other < flawed and (other, flawed + 1) in self._other_pairs
            return ((other, flawed + 1), cause) if is_relation else (self.first, "")
        if len(self.compared) == 2 or (flaw == "fractions" and len(self.compared) == 3):
            return self.first, cause
        return self._other_pairs[0] if len(self._other_pairs) == 1 else None, cause

    def _has_relation(self) -> bool:
        """Whether the second column has a few values of its own, between two richer columns."""
        if len(self.compared) < 3:
            return False
        head, relation, tail = map(self.column, self.compared[:3])
        if head.has_words != tail.has_words or tail.flaw:
            return False
        if tail.has_words or (relation.has_words and not self.header):
            is_few = relation.distinct * (CLEAR_LEAD if self.header else 1) < tail.distinct
            is_apart = not self.overlap(self.first).shared
            return is_few and is_apart and relation.distinct < head.distinct
        # Three numbers are usually "u v weight". In triples, heads and tails span one range of ids.
        is_few = CLEAR_LEAD**2 * relation.distinct < min(head.distinct, tail.distinct)
        low, high = sorted((head.keys.max(), tail.keys.max()))
        return is_few and not self.header and 2 * relation.keys.max() < low and high < 2 * low

    def _as_triples(self) -> Decision:
        """Rule 2: heads and tails that share values confirm that the rows are triples."""
        head, relation, tail = self.compared[:3]
        found = self.overlap((head, tail))
        cause = f"column {relation + 1} looks like the relation in triples"
        if found.similarity >= SIMILAR or found.shared >= (1 if found.has_words else FEW_SHARED):
            return (head, tail), cause
        ends, other_cause = self._by_overlap()
        is_second_end = self.column(relation).distinct ** 2 > 2 * len(self.table)
        if is_second_end or ends not in (None, self.first):
            return ends, other_cause
        return None, cause

    def _by_overlap(self) -> Decision:
        """Rule 3: compare the first two columns with the pair that shares the most values."""
        usual = self.overlap(self.first)
        if usual.is_dependent and usual.similarity >= SIMILAR:
            return self.first, ""
        found = self.overlap(self._rival)
        lead = 1 if found.is_dependent else CLEAR_LEAD
        if found.similarity < SIMILAR or found.similarity <= lead * usual.similarity:
            return self.first, ""
        cause = f"{_spelt(self._rival)} share {found.shared:,} values"
        if found.has_words or found.is_dependent:
            return self._rival, cause
        if found.shared < (FEW_SHARED if usual.shared else 3) or usual.has_words:
            return self.first, ""
        # The rival may be a node and a weight whose values coincide. Two things tell them from
        # ends: true ends have no self-loops, and list each pair only once.
        avoids_loops = not found.loops and self.column(self.first[0]).distinct > 2
        first_repeats = self._distinct_pairs(self.first) < self._distinct_pairs(self._rival)
        if found.shared >= MANY_SHARED and (first_repeats or avoids_loops):
            return self._rival, cause
        follows_first_column = self._rival[0] == self.first[1]  # as in "time u v"
        if found.shared < FEW_SHARED:
            is_chance = not (avoids_loops and follows_first_column)
        elif found.shared >= MANY_SHARED and follows_first_column and not self.header:
            is_chance = False  # Every row of a log is distinct, so `first_repeats` cannot tell.
        else:
            is_chance = 0 < found.loops <= CLEAR_LEAD * found.chance_loops and not first_repeats
        return (self.first, f"{cause}, as chance explains") if is_chance else (None, cause)

    def _distinct_pairs(self, ends: Ends) -> int:
        u, v = (self.column(k).keys for k in ends)
        return len(np.unique(u + 1j * v))

    def _holds_cells(self, ends: Ends) -> str:
        """If these columns have too few values to be anything but a matrix's cells, say so."""
        found = self.overlap(ends)
        rows = len(self.table)
        width = self.table.narrowest
        if found.nodes <= 2 < len(self.compared) and rows >= ENOUGH_ROWS:
            return f"two nodes in {rows:,} rows"
        # A few very long rows, such as the sources on one line and the targets on the next.
        is_sideways = 2 <= rows <= width / 4 and not self.header
        if found.nodes < width > 4 and (4 * found.loops >= rows or is_sideways):
            return f"{found.nodes} nodes in a table of {width:,} columns"
        return ""


def _spelt(ends: Ends) -> str:
    return f"columns {ends[0] + 1} and {ends[1] + 1}"
