"""The two loops over all edges that the objective's value and the counting bound need."""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import f64_1d, f64_2d, u32_1d, u64_1d


@kernel
def add_digits(
    indptr: u64_1d,
    indices: u32_1d,
    weights: f64_1d,
    row_labels: u32_1d,
    labels: u32_1d,
    scale: float,
    base: float,
    first: int,
    last: int,
    digits: f64_2d,
) -> None:
    """Add up the positive ones of `scale`·`weights` in each row from `first` to `last`, exactly.

    Each number is written in the `base`, a power of two. Its whole part is added to `digits[0, i]`,
    its first digit after the point to `digits[1, i]`, and so on. Unless `labels` is empty, an entry
    counts only if its column's label differs from its row's.
    """
    for i in range(first, last):
        total = np.int64(0)
        for k in range(indptr[i], indptr[i + 1]):
            rest = max(scale * weights[k], 0.0)
            if len(labels):
                rest *= labels[indices[k]] != row_labels[i]
            whole = np.floor(rest)
            total += np.int64(whole)
            place = 0
            while rest != whole:
                rest = (rest - whole) * base
                whole = np.floor(rest)
                place += 1
                digits[place, i] += whole
        digits[0, i] += total


@kernel
def positive_gains(
    indptr: u64_1d,
    indices: u32_1d,
    weights: f64_1d,
    scale: float,
    row_volume: f64_2d,
    volume: f64_2d,
    first: int,
    last: int,
    out: f64_1d,
) -> None:
    """For each row i, add up the positive ones of weight(i, j)/scale − row_volume[i]·volume[j].

    That product is an inner product of two rows. Each sum is raised by the most that rounding can
    have taken from it.
    """
    inverse = 1 / scale
    for i in range(first, last):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            expected = row_volume[i, 0] * volume[indices[k], 0]
            if volume.shape[1] > 1:
                expected += row_volume[i, 1] * volume[indices[k], 1]
            total += max(weights[k] * inverse - expected, 0.0)
        out[i] = total * (1 + (indptr[i + 1] - indptr[i]) * 2.0**-52)
