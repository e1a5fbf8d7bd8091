"""The exception for data with no noise.

When the optimal cost is zero, a relative gap is undefined. Real data never fits exactly, though,
because its numbers are rounded. So an answer also counts as optimal if the last digits of the input
explain its whole cost. This module computes how much cost they explain.

The rotation and the translation of each measurement are judged separately. Otherwise a long, stiff
translation would excuse a large error in its rotation.
"""

from functools import cached_property

import numpy as np

from graphsync.problems.poses.certified.terms import Squares
from graphsync.runtime.arrays import Array
from graphsync.sdp.noise import COARSEST, FITS, LAST_DIGITS, resolution

# A part of a measurement explains at most this multiple of its own cost. Without that cap, one
# stiff measurement that fits perfectly would excuse real errors in all the weak ones.
MOST_EXCUSED = 1e4
# The typical length of a step is the median of about this many.
SAMPLED_STEPS = 100


class LastDigits:
    """What the rounding of some terms' measurements can explain.

    The methods take pairs of arrays: one for the rotations and one for the translations. Their last
    axis runs over the terms, and an axis before that may run over directions. `reach` is the size
    of the largest coordinate, whose last bits limit how well any translation can fit.
    """

    def __init__(self, squares: Squares, distances: Array | None = None) -> None:
        self.squares = squares
        self.own_lengths = squares.squared_lengths()
        if distances is not None:
            self.own_lengths += distances**2

    @cached_property
    def usual_length(self) -> float:
        """The squared length of a typical step, or zero if nothing moves."""
        sample = self.own_lengths[:: len(self.own_lengths) // SAMPLED_STEPS + 1]
        sample = np.sort(sample[sample > 0])
        return float(sample[len(sample) // 2]) if len(sample) else 0.0

    @cached_property
    def lengths(self) -> Array:
        """A robot that stands still has errors on the scale of its other steps."""
        return self.own_lengths + self.usual_length

    def last_bits(
        self, kappa: Array, tau: Array, reach: float, digit: float = LAST_DIGITS
    ) -> float:
        """The cost of a relative error `digit` in every measurement, and of rounded positions."""
        sizes = 2 * self.squares.d * kappa.sum() + tau @ self.lengths
        return float(digit**2 * sizes + (LAST_DIGITS * reach) ** 2 * tau.sum())

    def may_explain(self, value: float, kappa: Array, tau: Array, reach: float) -> bool:
        """A quick test that is false for nearly all real data, given the largest weights."""
        return abs(value) <= self.last_bits(kappa, tau, reach, COARSEST)

    def explained(
        self, costs: tuple[Array, Array], weights: tuple[Array, Array], reach: float
    ) -> float:
        """The total cost that the last digits explain, or zero if any part has real noise."""
        d = self.squares.d
        data = self.squares.tail[:, :d, d] if self.usual_length else self.squares.tail[:, :d, :d]
        digit = max(min(resolution(data), COARSEST), LAST_DIGITS)
        total = 0.0
        sizes = np.array(2.0 * d), self.lengths
        for cost, weight, size, far in zip(costs, weights, sizes, (0.0, reach)):
            stored = weight * (LAST_DIGITS * far) ** 2
            if not (cost <= FITS**2 * weight * size + stored).all():
                return 0.0
            total += np.minimum(digit**2 * weight * size + stored, MOST_EXCUSED * cost).sum()
        return float(total)
