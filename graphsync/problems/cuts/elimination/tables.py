"""Variable elimination for Max-Cut: dynamic programming along an elimination tree.

Eliminating a node replaces everything that depends on it, which is its edges and the tables of its
children, by one table over its bag. An entry holds the most that the node and all its descendants
can gain, given the sides of the bag (Bertelè and Brioschi, 1972; Dechter, 1999). One bit for each
entry records the better side, and a pass back through those bits gives a maximum cut.

The speed is limited by the bytes that are moved, so entries use the narrowest possible integers.
They are allowed to wrap around, as the path metrics of a Viterbi decoder are (Hekstra, 1989).
Moving a node to the other side changes a cut by at most the sum of the node's absolute weights. If
that sum fits the integer type, the difference between the node's two options is exact even when the
options themselves have wrapped, and only that difference is needed to pick the larger. Graphs with
weights of ±1 thus need one byte for an entry, however large their cuts are.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from graphsync.kernels.integer_vectors import MOST_LANES
from graphsync.problems.cuts.elimination import table_kernels
from graphsync.problems.cuts.elimination.order import EliminationTree
from graphsync.problems.cuts.integer_graph import IntegerGraph
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.run import Run

# One call of the kernel fills about this many bytes, which takes a few milliseconds. Larger tables
# are cut into pieces of this size, which the threads share. It must be a power of two.
BYTES_PER_CALL = 1 << 24
SHARED_FROM = 1 << 22  # bytes of a table, under which waking another thread takes too long
STEP_BYTES = 3000  # preparing a step takes about as long as filling this much of a table


def entry_type(graph: IntegerGraph) -> type[np.signedinteger]:
    """The narrowest integers that hold what moving one node can gain, in units of the divisor."""
    largest = int(graph.by_node(np.abs(graph.weights)).max(initial=0)) // graph.divisor
    for kind in (np.int8, np.int16, np.int32):
        if largest <= np.iinfo(kind).max:
            return kind
    return np.int64


class TableLayout:
    """Where the tables of an elimination tree lie in memory, and in which sequence they are filled.

    Attributes:
        length: The number of entries that all tables need, at the moment when they need the most.
    """

    def __init__(self, tree: EliminationTree) -> None:
        self.tree = tree
        self.sequence = np.empty(tree.steps, np.int64)
        self.offsets = np.empty(tree.steps, np.int64)
        stack = np.empty(tree.steps, np.int64)
        scratch = tuple(np.zeros((3, tree.steps + 1), np.int64))
        table_kernels.schedule(
            tree.parent, tree.lengths, self.sequence, self.offsets, stack, scratch
        )
        ends = self.offsets + tree.lengths
        second_stack = (int(ends[stack == 0].max(initial=0)) // MOST_LANES + 2) * MOST_LANES
        self.offsets += second_stack * stack
        self.length = second_stack + int(ends[stack == 1].max(initial=0)) + MOST_LANES

        # A table over one node is a constant, which does not affect its parent's choices.
        children = np.flatnonzero(tree.sizes > 1)
        self.children = children[np.argsort(tree.parent[children], kind="stable")]
        self.child_starts = np.searchsorted(tree.parent[self.children], np.arange(tree.steps + 1))


class Tables:
    """The memory for variable elimination along one tree, which can serve many sets of weights."""

    def __init__(self, layout: TableLayout, kind: type[np.signedinteger]) -> None:
        self.layout = layout
        self.tree = layout.tree
        self.entries = aligned((layout.length,), kind)
        self.position = np.argsort(self.tree.nodes)
        self.choice_offsets = np.full(self.tree.steps, -1, np.int64)
        self.choices = np.zeros(0, np.uint8)

    def keep_choices(self, most_bytes: float) -> Array:
        """From now on, record the choices of as many of the last steps as fit. Returns their nodes.

        The choices of the very last step are always recorded.
        """
        # The kernel writes the signs of a whole vector, even for a shorter table.
        lengths = np.maximum(self.tree.lengths, MOST_LANES) // 8
        from_the_end = np.cumsum(lengths[::-1])[::-1]
        kept = from_the_end <= max(most_bytes, lengths[-1:].sum())
        self.choice_offsets = np.where(kept, from_the_end - lengths, -1)
        self.choices = np.empty(lengths[kept].sum(), np.uint8)
        return self.tree.order[kept]

    def fill(self, graph: IntegerGraph, run: Run, show: Callable[[], None]) -> int | None:
        """Eliminate the nodes. Returns what they gain with all other nodes on one side.

        If the tree is complete, that is the weight of a maximum cut. The result is None if the run
        was stopped. Every edge of an eliminated node must be one that the tree allows for.
        """
        layout = self.layout
        fill = table_kernels.filling(self.entries.dtype.name)
        arrays = (
            *(self.tree.starts, self.tree.bags, self._bag_weights(graph)),
            *(layout.child_starts, layout.children, layout.offsets, self.entries),
            *(self.choice_offsets, self.choices),
        )

        def fill_pieces(steps: Array, pieces: int, share: range) -> int:
            gain = 0
            scratch = self._scratch(steps)
            for piece in share:
                if run.stopped():
                    break
                gain += fill(steps, piece, pieces, *arrays, *scratch)
            return gain

        gain = 0
        for steps, pieces in self._batches(run.pool.threads):
            show()
            threads = min(run.pool.threads, pieces)
            shares = [range(k, pieces, threads) for k in range(threads)]
            gain += sum(run.pool.map(partial(fill_pieces, steps, pieces), shares))
            if run.stopped():
                return None
        return gain

    def table(self, steps: Array, entries: Array) -> Array:
        """Those entries of the tables of those steps, which must be roots of the tree."""
        return self.entries[self.layout.offsets[steps] + entries]

    def backtrack(self, side: Array) -> Array:
        """`side` with the best side for each node whose choices were recorded."""
        in_order = side[self.tree.nodes]
        table_kernels.backtrack(
            self.tree.starts, self.tree.bags, self.choice_offsets, self.choices, in_order
        )
        return in_order[self.position]

    def _scratch(self, steps: Array) -> tuple[Array, ...]:
        """The scratch arrays that one thread needs to fill the tables of those steps."""
        child_starts = self.layout.child_starts
        rows = 1 + int((child_starts[steps + 1] - child_starts[steps]).max())
        bits = self.tree.width + 1
        terms = np.zeros(bits, np.int64)
        carries = np.zeros((rows, bits), np.int64)
        # Spare elements keep the threads from writing to the same cache line.
        positions, mirrors = np.zeros((2, rows + MOST_LANES), np.int64)
        by_lane = np.zeros(2 * MOST_LANES * rows, self.entries.dtype)
        return terms, carries, positions, mirrors, by_lane

    def _bag_weights(self, graph: IntegerGraph) -> Array:
        """For each member of each bag, the weight of its edge to the node that is eliminated."""
        tree = self.tree
        first = np.minimum(self.position[graph.i], self.position[graph.j])
        second = np.maximum(self.position[graph.i], self.position[graph.j])
        used = first < tree.steps
        keys = np.repeat(np.arange(tree.steps) * graph.n, tree.sizes) + tree.bags
        weights = np.zeros(len(keys), np.int64)
        weights[np.searchsorted(keys, (first * graph.n + second)[used])] = graph.weights[used]
        return weights

    def _batches(self, threads: int) -> list[tuple[Array, int]]:
        """The steps in groups, each with the number of pieces into which its tables are cut."""
        sequence = self.layout.sequence
        sizes = self.tree.lengths[sequence] * self.entries.itemsize
        pieces = np.maximum(sizes // BYTES_PER_CALL, 1)
        if threads > 1:
            enough = min(1 << (threads - 1).bit_length(), SHARED_FROM // MOST_LANES)
            pieces = np.where(sizes >= SHARED_FROM, np.maximum(pieces, enough), pieces)
        call = np.cumsum(sizes + STEP_BYTES) // BYTES_PER_CALL
        ends = np.flatnonzero((np.diff(call) > 0) | (pieces[1:] > 1) | (pieces[:-1] > 1)) + 1
        firsts = np.append(0, ends)[: len(sequence)]
        return list(zip(np.split(sequence, ends), pieces[firsts].tolist()))
