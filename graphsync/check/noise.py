"""Whether an answer fits its measurements as well as the rounding of the input allows.

When the optimal cost is zero, a relative gap is undefined. Such an answer counts as optimal if
every residual is explained by the last digits of the measurement and of the answer itself.
"""

import numpy as np

from graphsync.check.replay import EPS, Array

LAST_DIGITS = 16 * EPS  # the relative error of a number that a few float64 operations have made
FITS = 1e-5  # no residual may be a larger fraction of its own measurement
COARSEST = 1e-6  # nor may their weighted root mean square be a larger fraction than this


def fits_exactly(residuals: Array, sizes: Array, rounding: Array, weights: Array) -> bool:
    """Whether each residual is within the rounding of the input. The arrays have one entry each.

    Args:
        residuals: The length of the residual.
        sizes: The length of what was measured.
        rounding: What rounding the answer's coordinates to float64 may add to the residual.
        weights: The weight of its square in the cost.
    """
    unexplained = np.maximum(residuals - rounding, 0) * (weights > 0)
    each_fits = (unexplained <= FITS * sizes).all()
    all_fit = (weights * unexplained**2).sum() <= COARSEST**2 * (weights * sizes**2).sum()
    return bool(each_fits and all_fit)
