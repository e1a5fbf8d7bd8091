"""The symbolic analysis of a sparse Cholesky factorization.

From a pattern and an elimination order, it finds where the factor has blocks, decides which rows
are grouped into dense panels, and divides the elimination tree among threads. One `Analysis` serves
every matrix with that pattern.

Choices between alternatives rest on a rough model of their running time, and never on a
measurement, so that the same input always gives the same answer.
"""

import heapq
from dataclasses import dataclass, field
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from graphsync.kernels.small_blocks import padded_width
from graphsync.linalg.cholesky.kernels import symbolic
from graphsync.linalg.cholesky.kernels.layout import Fill, Pattern
from graphsync.runtime.arrays import Array, inverse_permutation

MOST_COLUMNS = 2**32 - 1  # positions are uint32
SHORT_ROW = 64  # a row of up to so many scalar entries is faster in blocks than in a panel
# Two supernodes are merged if that adds no more zeros than this fraction of one of their rows.
PADDING = 0.5
PANEL_ROWS = 96  # three strips of this height, and their sums, stay in the first-level cache
# Panels make the analysis slower, so they are used only if they save this many seconds in one
# factorization, and also this fraction of its time.
PANEL_GAIN = 1e-3
PANEL_GAIN_FRACTION = 0.2
# The busiest thread may have this many times the mean work. A finer balance would need smaller
# subtrees, and so would leave more work above them, where threads have to wait for each other.
IMBALANCE = 1.04

# The model of time, for one core.
PANEL_SECONDS = 3e-11  # per multiply-add in a panel
SCATTER_SECONDS = 6e-10  # per entry of a product that is added to a later panel
ENTRY_SECONDS = 4e-9  # per entry of a panel
DENSE_SECONDS = 5e-11  # per multiply-add in LAPACK


def update_seconds(b: int) -> float:
    """The time of one update of a b×b block by a short row."""
    return 1.2e-9 + 1.2e-10 * b * b * padded_width(b)


class Work(NamedTuple):
    """The size of a factor and of its computation, in blocks."""

    blocks: int
    short_updates: float
    panel_updates: float
    scattered: float

    @classmethod
    def of(cls, counts: Array, short: float) -> "Work":
        """An estimate from each row's number of blocks. Rows of more than `short` go to panels."""
        updates = counts * (counts + 1.0) / 2
        long = counts > short
        if not long.any():
            return cls(int(counts.sum()), float(updates.sum()), 0.0, 0.0)
        # A supernode ends where the next row is not simply this one without its first block.
        ends = long[:-1] & (counts[:-1] != counts[1:] + 1)
        sums = (float(part.sum()) for part in (updates[~long], updates[long], updates[:-1][ends]))
        return cls(int(counts.sum()), *sums)

    def seconds(self, b: int) -> float:
        per_entry = self.scattered * SCATTER_SECONDS + self.blocks * ENTRY_SECONDS
        panels = self.panel_updates * b**3 * PANEL_SECONDS + per_entry * b * b
        return self.short_updates * update_seconds(b) + (panels if self.panel_updates else 0)


class Units(NamedTuple):
    """A set of units, as the ascending numbers of its short rows and of its panels."""

    rows: Array
    panels: Array


class Schedule(NamedTuple):
    """The division of the work: whole subtrees for each thread, and the `top` units above them.

    The `shared` nodes are those of `top`. All threads would write to them in a solve, so each
    thread gets a copy of them. The copies are numbered after the last node, and `nodes` is
    `Fill.nodes` with the copies in place of the originals.
    """

    subtrees: list[Units]
    top: Units
    shared: Array
    nodes: Array


@dataclass(frozen=True, eq=False)
class Analysis:
    """The plan of a factor. If `fill` is None, the matrix is factored densely, by LAPACK.

    The first `short` units are short rows, and the rest are panels. `parent` is the elimination
    tree of the units.
    """

    pattern: Pattern
    order: Array
    place: Array
    work: Work
    fill: Fill | None = None
    short: int = 0
    parent: Array = field(default_factory=lambda: np.empty(0, np.uint32))
    schedules: dict[int, Schedule] = field(default_factory=dict)

    @property
    def blocks(self) -> int:
        """How many blocks a factor stores."""
        return self.work.blocks

    @property
    def paneled(self) -> bool:
        return self.short < len(self.parent)

    def seconds(self, b: int) -> float:
        """The modelled time of one factorization in b×b blocks."""
        if self.fill is None:
            return (b * len(self.order)) ** 3 / 6 * DENSE_SECONDS
        return self.work.seconds(b)

    @cached_property
    def shapes(self) -> tuple[Array, Array]:
        """Each unit's height and length, in blocks."""
        assert self.fill is not None
        height = np.diff(self.fill.firsts).astype(np.int64)
        return height, height + np.diff(self.fill.starts)

    @cached_property
    def effort(self) -> Array:
        """The work of each unit, in block updates. The overhead of a block counts as 20."""
        height, length = self.shapes
        return height * length * (length / 2 + 20)

    def schedule(self, threads: int) -> Schedule:
        if threads not in self.schedules:
            self.schedules[threads] = self._scheduled(threads)
        return self.schedules[threads]

    def units(self, chosen: Array) -> Units:
        """The units for which the mask `chosen` is true."""
        units = np.flatnonzero(chosen).astype(np.uint32)
        rows = np.count_nonzero(chosen[: self.short])
        return Units(units[:rows], units[rows:])

    def _scheduled(self, threads: int) -> Schedule:
        assert self.fill is not None
        fill = self.fill
        if threads == 1:
            everything = self.units(np.ones(len(self.parent), bool))
            return Schedule([], everything, fill.order[:0], fill.nodes)
        owner = subtree_owners(self.parent, self.effort, threads)
        shared = fill.order[np.repeat(owner == threads, self.shapes[0])]
        copy = np.zeros(len(fill.order), np.uint32)
        copy[shared] = len(copy) + np.arange(len(shared))
        writer = np.repeat(owner, np.diff(fill.starts))
        copies = copy[fill.nodes]
        nodes = np.where(
            (writer < threads) & (copies > 0), copies + writer * len(shared), fill.nodes
        )
        *subtrees, top = (self.units(owner == thread) for thread in range(threads + 1))
        return Schedule(subtrees, top, shared, nodes.astype(np.uint32))


def subtree_owners(parent: Array, effort: Array, threads: int) -> Array:
    """Each unit's thread, or `threads` for the units above all subtrees (Geist and Ng, 1989).

    The tree is cut into ever smaller subtrees, until dealing them out, the largest first and each
    to the least busy thread, gives a good balance.
    """
    weight = np.append(effort, 0.0)
    symbolic.add_up_subtrees(parent, weight)
    for limit in weight[-1] / threads * 0.7 ** np.arange(8):
        owner = np.where(weight > limit, threads, -1).astype(np.int32)
        roots = np.flatnonzero((owner[:-1] < 0) & (owner[parent] == threads))
        loads = [(0.0, thread) for thread in range(threads)]
        for root in roots[np.argsort(-weight[roots], kind="stable")].tolist():
            load, owner[root] = loads[0]
            heapq.heapreplace(loads, (load + weight[root], loads[0][1]))
        if max(loads)[0] * threads <= IMBALANCE * weight[roots].sum():
            break
    symbolic.inherit(parent, owner)
    return owner[:-1]


class Tree(NamedTuple):
    """An order, its elimination tree, and each row's number of blocks right of the diagonal."""

    order: Array
    parent: Array
    counts: Array


def elimination_tree(
    pattern: Pattern, order: Array, most: int = MOST_COLUMNS, unit_of: Array | None = None
) -> Tree | None:
    """The tree of an order, or None if its factor would have more than `most` blocks.

    Each step is a unit of its own, unless `unit_of` gives the unit of each node.
    """
    m = len(order)
    if unit_of is None:
        unit_of = inverse_permutation(order)
    units = int(unit_of[order[-1]]) + 1 if m else 0
    tree = Tree(order, np.full(units, units, np.uint32), np.zeros(units, np.uint32))
    unused = np.empty(0, np.uint32), np.empty(m + 1, np.uint32), np.empty((0, 2), np.uint32)
    given = *pattern[:2], order, unit_of, most, tree.parent, np.full(units, m, np.uint32)
    return tree if symbolic.trace_fill(*given, tree.counts, *unused) else None


def short_rows(counts: Array, b: int) -> tuple[int, Work]:
    """The most blocks that a row may have and still stay out of the panels, and the work then."""
    plain = Work.of(counts, len(counts))
    short = SHORT_ROW // b
    if plain.seconds(b) > PANEL_GAIN:
        work = Work.of(counts, short)
        if work.seconds(b) < min(
            plain.seconds(b) - PANEL_GAIN, plain.seconds(b) * (1 - PANEL_GAIN_FRACTION)
        ):
            return short, work
    return len(counts), plain


def in_panels(pattern: Pattern, tree: Tree, short: int, b: int) -> tuple[Array, Array]:
    """An equivalent order in which the rows of each panel are consecutive, and each step's kind.

    The kind is 1 for a short row, 2 for the first row of a panel, and 0 for its other rows.
    """
    indptr, indices, slots = pattern
    m = len(tree.order)
    work = np.zeros((5, m + 1), np.int64)
    symbolic.find_supernodes(tree.parent, tree.counts, short, PADDING, work)
    post, supernode = work[:2, :m]
    # Within a supernode, steps that the same subtree reaches first become neighbours, so that the
    # products of earlier panels fall on long runs of columns.
    step = inverse_permutation(tree.order)
    touched = np.minimum.reduceat(np.append(post[step][indices[: len(slots)]], m), indptr[:-1])
    rank = np.where(supernode > 0, touched[tree.order], post)
    steps = np.argsort(supernode * (m + 1) + rank, kind="stable")  # short rows come first
    supernode = supernode[steps]

    # A tall supernode is cut into several panels.
    position = np.arange(m)
    starts_supernode = (np.diff(supernode, prepend=-1) != 0) | (supernode == 0)
    within = position - np.maximum.accumulate(position * starts_supernode)
    starts_unit = within % ceil(PANEL_ROWS / b) == 0
    return tree.order[steps], np.where(supernode > 0, 2, 1) * starts_unit


def analysis_of(pattern: Pattern, tree: Tree, b: int, short: int | None = None) -> Analysis:
    """The plan that is fastest for b×b blocks. It is valid for other block sizes too."""
    m = len(tree.order)
    if short is None:
        short, work = short_rows(tree.counts, b)
    else:
        work = Work.of(tree.counts, short)
    firsts = np.arange(m + 1, dtype=np.uint32)
    rows = m
    place = unit_of = inverse_permutation(tree.order)
    if work.panel_updates:  # group the long rows into panels, and find the tree of those units
        order, kinds = in_panels(pattern, tree, short, b)
        firsts = firsts[np.append(kinds > 0, True)]
        place = inverse_permutation(order)
        unit_of = (np.cumsum(kinds > 0, dtype=np.uint32) - 1)[place]
        rows = int((kinds == 1).sum())
        grouped = elimination_tree(pattern, order, unit_of=unit_of)
        assert grouped is not None  # it has no more columns than the tree of single steps
        tree = grouped
        height = np.diff(firsts)[rows:].astype(np.int64)
        stored = tree.counts[:rows].sum() + height @ (height + tree.counts[rows:])
        work = work._replace(blocks=int(stored))
    starts = np.zeros(len(firsts), np.uint32)
    np.cumsum(tree.counts, out=starts[1:])
    fill = Fill(
        order=tree.order,
        place=place,
        firsts=firsts,
        starts=starts,
        nodes=np.empty(starts[-1], np.uint32),
        reach_starts=np.zeros(m + 1, np.uint32),
        reach=np.empty((starts[-1], 2), np.uint32),
    )
    seen = np.full(len(tree.parent), m, np.uint32)
    cursor = starts[:-1].copy()
    given = *pattern[:2], tree.order, unit_of, MOST_COLUMNS, tree.parent
    symbolic.trace_fill(*given, seen, cursor, fill.nodes, fill.reach_starts, fill.reach)
    return Analysis(pattern, tree.order, place, work, fill, rows, tree.parent)
