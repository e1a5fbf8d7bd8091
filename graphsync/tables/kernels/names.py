"""Number the distinct names in two columns of text, without making a string of each field."""

import numpy as np

from graphsync.kernels.jit import kernel

NEWLINE, SPACE, TAB = b"\n \t"
MIXER = np.uint64(0x9E3779B97F4A7C15)
HALF = np.uint64(32)


@kernel
def field_spans(
    text: np.ndarray, separator: int, widths: np.ndarray, column: int, spans: np.ndarray
) -> None:
    """Where field `column` starts and ends, on each line of text to which `scan` gave a width."""
    at = row = 0
    spaced = separator == SPACE
    for width in widths:
        for field in range(column + 1 if width > 0 else 0):
            while text[at] == SPACE or (text[at] == TAB and separator != TAB):
                at += 1
            start = end = at
            while text[at] != separator and text[at] != NEWLINE:
                if text[at] != SPACE and text[at] != TAB:
                    end = at + 1
                elif spaced:
                    break
                at += 1
            if field == column:
                spans[row, 0], spans[row, 1] = start, end
                row += 1
            if text[at] != NEWLINE:
                at += 1
        while text[at] != NEWLINE:
            at += 1
        at += 1


@kernel
def number_spans(text: np.ndarray, spans: np.ndarray, slots: np.ndarray, first: np.ndarray) -> None:
    """For each span, the first with the same bytes. `slots` is a hash table of −1, 2ᵏ long."""
    for k in range(len(spans)):
        start, end = spans[k, 0], spans[k, 1]
        h = np.uint64(0)
        for at in range(start, end):
            h = (h ^ (h >> HALF) ^ np.uint64(text[at])) * MIXER
        first[k] = np.int64(h >> HALF) & (len(slots) - 1)
    # With the hashes known beforehand, the processor overlaps the table's cache misses.
    for k in range(len(spans)):
        start, length, slot = spans[k, 0], spans[k, 1] - spans[k, 0], first[k]
        while slots[slot] >= 0:
            other = spans[slots[slot], 0]
            same = spans[slots[slot], 1] - other == length
            for offset in range(length if same else 0):
                same &= text[start + offset] == text[other + offset]
            if same:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot] = k
        first[k] = slots[slot]
