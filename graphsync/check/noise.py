"""Whether an answer fits its measurements as well as the rounding of the input allows.

When the optimal cost is zero, a relative gap is undefined. Such an answer counts as optimal if
every residual is explained by the last digits of the measurement and of the answer itself.
"""

from decimal import Decimal

import numpy as np

from graphsync.check.replay import EPS, Array

LAST_DIGITS = 16 * EPS  # the relative error of a number that a few float64 operations have made
FITS = 1e-5  # no residual may be a larger fraction of its own measurement
COARSEST = 1e-7  # data that are rounded more coarsely count as noisy, and get an ordinary proof
# A residual excuses at most this multiple of its own cost, so that one heavy measurement that fits
# perfectly cannot excuse real errors in the light ones.
MOST_EXCUSED = 1e5


def last_digit(data: Array) -> float:
    """The relative size of the last decimal to which most of these numbers were written."""
    numbers = abs(data[data != 0])
    sample = numbers[:: len(numbers) // 1000 + 1].tolist()
    digits = [len(Decimal(repr(number)).normalize().as_tuple().digits) for number in sample]
    return min(10.0 ** (1 - np.median(digits or [1])), COARSEST)


def fits_exactly(
    residuals: Array, sizes: Array, rounding: Array, weights: Array, digit: float
) -> bool:
    """Whether the rounding of the input explains the cost. The arrays have one entry a residual.

    Args:
        residuals: The length of the residual.
        sizes: The length of what was measured.
        rounding: What the rounding of float64 may add to the residual.
        weights: The weight of its square in the cost.
        digit: The `last_digit` of the measurements.
    """
    each_fits = (residuals <= FITS * sizes + rounding) | (weights <= 0)
    costs = weights * residuals**2
    excused = np.minimum(weights * (digit * sizes + rounding) ** 2, MOST_EXCUSED * costs)
    return bool(each_fits.all() and costs.sum() <= excused.sum())
