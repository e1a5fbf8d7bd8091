"""Deciding whether a least-squares optimum is zero.

When the measurements fit each other exactly, the optimal cost is zero and a relative gap is
undefined. The computed cost is still not quite zero, because the data were rounded: to the decimals
of a file, or by the float64 operations that made them. This module bounds the cost that such
rounding can explain.
"""

import numpy as np

from graphsync.runtime.arrays import EPS, Array

LAST_DIGITS = 16 * EPS  # the relative error of data that a few float64 operations have made
# Data that are rounded more coarsely than this leave residuals that are large enough for an
# ordinary proof, and so need no allowance.
COARSEST = 1e-7
FITS = 1e-5  # a larger relative residual is real noise, however heavy the other terms are
SAMPLES = 64  # measurements whose digits are counted


def explained(costs: Array, sizes: Array, total: float, data: Array) -> float:
    """The value that the last digits of `data` explain; zero if some term has real noise.

    `costs` holds each term's cost at a minimiser, and `sizes` its weight times the squared size of
    its measurement. `total` is the sum of the sizes, with those of the unknowns added.
    """
    if not (costs <= FITS**2 * sizes).all():
        return 0.0
    # No term may contribute much more than its own cost. Otherwise a heavy term that happens to fit
    # exactly would excuse real noise in the light ones.
    written = np.minimum(min(resolution(data), COARSEST) ** 2 * sizes, 1e4 * costs)
    return LAST_DIGITS**2 * total + float(written.sum())


def resolution(data: Array) -> float:
    """The relative size of the last decimal digit to which most of these numbers were written."""
    sample = data[:: len(data) // SAMPLES + 1].ravel()
    sample = sample[sample != 0][: 16 * SAMPLES].tolist()
    digits = sorted(len(repr(abs(x)).split("e")[0].replace(".", "").strip("0")) for x in sample)
    return 10.0 ** (1 - digits[3 * len(digits) // 4]) if digits else 0.0
