"""Number the distinct names in two columns of text, without making a string of each field."""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import i32_1d, i64_1d, i64_2d, u8_1d

NEWLINE, SPACE, TAB = b"\n \t"
# The multiplier of Fibonacci hashing, 2⁶⁴ divided by the golden ratio.
MIXER = np.uint64(0x9E3779B97F4A7C15)
HALF = np.uint64(32)


@kernel
def field_spans(
    text: u8_1d, separator: int, widths: i32_1d, column: int, side: int, spans: i64_2d
) -> None:
    """Find where field `column` starts and ends on each line to which `scan` gave a width.

    The span of row k goes to `spans[2k + side]`, so that the two ends of an edge are adjacent.
    """
    at = 0
    row = side
    spaced = separator == SPACE
    for width in widths:
        fields = column + 1 if width > 0 else 0
        for field in range(fields):
            while text[at] == SPACE or (text[at] == TAB and separator != TAB):
                at += 1
            start = at
            end = at
            while text[at] != separator and text[at] != NEWLINE:
                if text[at] != SPACE and text[at] != TAB:
                    end = at + 1
                elif spaced:
                    break
                at += 1
            if field == column:
                spans[row, 0] = start
                spans[row, 1] = end
                row += 2
            if text[at] != NEWLINE:
                at += 1
        while text[at] != NEWLINE:
            at += 1
        at += 1


@kernel
def number_spans(text: u8_1d, spans: i64_2d, slots: i64_1d, first: i64_1d) -> None:
    """Set `first[k]` to the index of the first span that has the same bytes as span k.

    `slots` is the hash table, with linear probing. It must be filled with −1, and its length must
    be a power of two above the number of spans.
    """
    for k in range(len(spans)):
        h = np.uint64(0)
        for at in range(spans[k, 0], spans[k, 1]):
            h = (h ^ (h >> HALF) ^ np.uint64(text[at])) * MIXER
        first[k] = np.int64(h >> HALF) & (len(slots) - 1)
    # With the hashes known beforehand, the processor overlaps the table's cache misses.
    for k in range(len(spans)):
        start = spans[k, 0]
        length = spans[k, 1] - start
        slot = first[k]
        while slots[slot] >= 0:
            other = spans[slots[slot], 0]
            same = spans[slots[slot], 1] - other == length
            if same:
                for offset in range(length):
                    same &= text[start + offset] == text[other + offset]
            if same:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot] = k
        first[k] = slots[slot]
