"""Kernels that fill the tables of variable elimination. See `tables.py` for the method.

Nodes are numbered here by their place in the order, so step v eliminates node v. Its bag is
`bags[starts[v]:starts[v + 1]]`, ascending, and `weights` holds the edges from v to those nodes. A
table's index has one bit for each node of the bag, with the first node as the highest bit. Flipping
all nodes changes no cut, so only the half in which that highest bit is 0 is stored.
"""

import numpy as np

from graphsync.kernels import integer_vectors as vectors
from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.types import bool_1d, dtype_1d, i64_1d, i64_2d, u8_1d


@kernel
def schedule(
    parent: i64_1d,
    lengths: i64_1d,
    sequence: i64_1d,
    offsets: i64_1d,
    stack: i64_1d,
    scratch: tuple[i64_1d, i64_1d, i64_1d],
) -> None:
    """Put the steps in a depth-first `sequence`, and give each table a place in memory.

    A table is needed only until its parent's is complete, so the tables fit on two stacks: a step
    reads its children from the top of one, and writes to the top of the other. `stack[v]` says
    which one has the table of v, and `offsets[v]` where. Roots have the parent `len(parent)`, and
    their tables stay to the end. `scratch` must be zero.
    """
    count = len(parent)
    # The last two hold the turn and the offset that the next child of each step will get.
    steps_below, next_turn, next_offset = scratch
    for v in range(count):
        steps_below[parent[v]] += steps_below[v] + 1
    for v in range(count - 1, -1, -1):
        p = parent[v]
        next_turn[v] = next_turn[p]
        next_turn[p] += steps_below[v] + 1
        sequence[next_turn[p] - 1] = v
        alignment = min(lengths[v], vectors.MOST_LANES)
        offsets[v] = (next_offset[p] + alignment - 1) // alignment * alignment
        next_offset[p] = offsets[v] + lengths[v]
        stack[v] = 0 if p == count else 1 - stack[p]
        next_offset[v] = 0 if p == count else offsets[p]


@variants(dtype=("int8", "int16", "int32", "int64"))
def filling(dtype: str) -> Kernel:
    """The kernel that fills one of several equal `pieces` of the table of each of the `steps`.

    It returns what the steps add to the best cut, if this is the first piece. Where
    `choice_offsets` is not negative, one bit for each entry is written to `choices`. It is set if
    the node does better on the other side than the first node of its bag.

    The lowest bits of an index select a lane of a vector, and the others number the vectors. Let
    S[y] be the sum of the children's tables and of the node's edges, with the node on side 0 and
    its bag on the sides y. With the node on side 1 that sum is S[~y], so the new entry is the
    larger of the two. They are called `stay` and `cross` below.

    The last five arrays are scratch space, in which c = 0 stands for the node's edges and c > 0
    for its children. The edges' weight, and the position of an entry in a child's table, are both
    sums of one of the `terms` for each set bit of y. `by_lane` holds those sums over the low bits,
    and `positions` over the high bits. For ~y the latter is `mirrors − positions`.
    """

    @kernel
    def fill(
        steps: i64_1d,
        piece: int,
        pieces: int,
        starts: i64_1d,
        bags: i64_1d,
        weights: i64_1d,
        child_starts: i64_1d,
        children: i64_1d,
        offsets: i64_1d,
        tables: dtype_1d,
        choice_offsets: i64_1d,
        choices: u8_1d,
        terms: i64_1d,
        carries: i64_2d,
        positions: i64_1d,
        mirrors: i64_1d,
        by_lane: dtype_1d,
    ) -> int:
        lane_bits = vectors.lane_bits(tables)
        lanes = 1 << lane_bits
        gain = 0
        for v in steps:
            last = starts[v + 1] - 1
            size = starts[v + 1] - starts[v]
            low_bits = max(min(lane_bits, size - 1), 0)
            count = (1 << max(size - 1 - lane_bits, 0)) // pieces
            first = piece * count
            rows = 1 + child_starts[v + 1] - child_starts[v]
            for c in range(rows):
                child = children[child_starts[v] + c - 1] if c else v
                unmatched = starts[child + 1] - 1
                total = 0
                for bit in range(size):
                    term = 0 if c else weights[last - bit]
                    if c and bags[unmatched] == bags[last - bit]:
                        term = total + 1
                        unmatched -= 1
                    terms[bit] = term
                    total += term

                # The sums of the terms of the low bits, for the index and for its complement.
                at = 2 * lanes * c
                low_total = 0
                by_lane[at] = 0
                for bit in range(low_bits):
                    for lane in range(1 << bit):
                        by_lane[at + (1 << bit) + lane] = by_lane[at + lane] + terms[bit]
                    low_total += terms[bit]
                for lane in range(1 << low_bits):
                    by_lane[at + lanes + lane] = low_total - by_lane[at + lane]

                # Counting up sets one of the high bits, and clears those under it.
                base = offsets[child] if c else 0
                positions[c] = base
                mirrors[c] = 2 * base + total - low_total
                cleared = 0
                for bit in range(size - low_bits):
                    carries[c, bit] = terms[low_bits + bit] - cleared
                    cleared += terms[low_bits + bit]
                    positions[c] += (first >> bit & 1) * terms[low_bits + bit]

            for k in range(first, first + count):
                carry = vectors.trailing_zeros(k + 1)
                stay = vectors.plus(
                    vectors.load(by_lane, 0), vectors.repeated(tables, positions[0])
                )
                cross = vectors.repeated(tables, mirrors[0] - positions[0])
                cross = vectors.plus(vectors.load(by_lane, lanes), cross)
                positions[0] += carries[0, carry]
                for c in range(np.uint64(1), np.uint64(rows)):
                    at = 2 * lanes * np.int64(c)
                    entries = vectors.load(tables, positions[c])
                    stay = vectors.plus(stay, vectors.permuted(entries, vectors.load(by_lane, at)))
                    entries = vectors.load(tables, mirrors[c] - positions[c])
                    entries = vectors.permuted(entries, vectors.load(by_lane, at + lanes))
                    cross = vectors.plus(cross, entries)
                    positions[c] += carries[c, carry]
                advantage = vectors.minus(cross, stay)
                best = vectors.plus(stay, vectors.positive_part(advantage))
                vectors.store(tables, offsets[v] + k * lanes, best)
                if choice_offsets[v] >= 0:
                    vectors.store_signs(choices, choice_offsets[v] + k * (lanes >> 3), advantage)
                if k == 0:
                    gain += max(vectors.first_lane(advantage), 0)
        return gain

    return fill


@kernel
def backtrack(
    starts: i64_1d, bags: i64_1d, choice_offsets: i64_1d, choices: u8_1d, side: bool_1d
) -> None:
    """From the last step back, give each node whose choices were kept its better side."""
    for v in range(len(choice_offsets) - 1, -1, -1):
        if choice_offsets[v] >= 0 and starts[v] < starts[v + 1]:
            reference = side[bags[starts[v]]]
            index = 0
            for k in range(starts[v], starts[v + 1]):
                index = 2 * index + (side[bags[k]] != reference)
            crosses = choices[choice_offsets[v] + (index >> 3)] >> (index & 7) & 1
            side[v] = reference != (crosses == 1)
