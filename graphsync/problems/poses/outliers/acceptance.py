"""The test that decides whether a measurement is an outlier. Batch and live modes both use it.

The statistic is the measurement's *size*: the amount by which it raises the least χ² of all the
others. To first order that is uᵀC⁻¹u, where u is its whitened error as predicted by the others, and
C is the covariance of that error. C includes the uncertainty of the map.

The test compares two explanations. A true measurement has an error from Student's t distribution,
with the noise that the accepted measurements of its group show. A false one could have ended
anywhere on the map, at any heading. The *limit* is the size at which both are equally likely. So
the limit is generous where the map is certain, since a false measurement would rarely come close
by chance, and strict where the map is so uncertain that anything fits.

docs/internals/live.md derives the formulas.
"""

from math import lgamma, log, pi
from typing import NamedTuple

import numpy as np

from graphsync.runtime.arrays import Array

# The 99% points and the medians of χ², by degrees of freedom. The first entries are placeholders.
CHI_SQUARED_99 = np.array([1.0, 6.635, 9.210, 11.345, 13.277, 15.086, 16.812, 18.475])
CHI_SQUARED_MEDIAN = np.array([1.0, 0.455, 1.386, 2.366, 3.357, 4.351, 5.348, 6.346])

# Real errors have heavy tails, like Student's t with this many degrees of freedom. With fewer,
# false loops begin to pass.
STUDENT = 8
LOG_GAMMA_RATIO = np.array([lgamma((STUDENT + n) / 2) - lgamma(STUDENT / 2) for n in range(8)])

# The next three are multiples of the 99% point. A size under the first always fits.
LOWEST_LIMIT = 0.03
# Noise that is as stated passes this one a few times in a million.
DEFAULT_LIMIT = 2.5
# Where false loops fill the tail of the sizes, all of it is cut off. This is about the 90% point.
ALIASED_LIMIT = 0.55
# Fewer measurements than this say little about their noise, and all get the default limit.
SMALLEST_SAMPLE = 20
# The largest sizes, up to this fraction of a sample, are its tail.
TAIL = 0.1
# A size is gross, and no heavy tail explains it, if it is this many times the usual ones.
GROSS = 10
# A false measurement can leave a flat or straight map, so no side of the map counts as shorter than
# this fraction of the longest.
THINNEST = 0.1

# Whether a neighbouring loop agrees with a loop closure (see `pairwise_consistency.py`).
CONFIRMED, UNCONFIRMED = 1, -1


class Shapes(NamedTuple):
    """What the test needs to know about the information matrix of each measurement.

    Attributes:
        freedom: How many directions it measures.
        translation: How many of those are directions of translation.
        log_precision: The logarithm of the product of 1/σ over those directions.
    """

    freedom: Array
    translation: Array
    log_precision: Array

    @classmethod
    def of(cls, roots: Array, d: int) -> "Shapes":
        """From upper triangular square roots of the information matrices."""
        squared_columns = np.einsum("eab,eab->eb", roots, roots)
        is_measured = squared_columns > 0
        freedom = np.minimum(roots.any(axis=2).sum(axis=1), is_measured.sum(axis=1))
        translation = np.minimum(is_measured[:, :d].sum(axis=1), freedom)
        # Where a singular matrix has no pivot on the diagonal, the norm of the column stands in.
        pivots = np.einsum("eaa->ea", roots) ** 2
        pivots = np.where(pivots > 0, pivots, np.where(is_measured, squared_columns, 1))
        share = freedom / is_measured.sum(axis=1).clip(1)
        return cls(freedom, translation, np.log(pivots).sum(axis=1) / 2 * share)

    @property
    def parts(self) -> Array:
        """The numbers of directions of translation and of rotation, in two columns."""
        return np.column_stack([self.translation, self.freedom - self.translation])

    def log_volume(self, d: int, map_size: float) -> Array:
        """The logarithm of the whitened volume over which a false measurement spreads."""
        per_angle = log(2 * pi) if d == 2 else log(8 * pi**2) / 3
        lengths = self.translation * log(map_size)
        return self.log_precision + lengths + (self.freedom - self.translation) * per_angle


class NoiseModel(NamedTuple):
    """What the measurements so far show about noise and outliers, with one entry for each.

    Attributes:
        variance: The real variance of its group, divided by the stated one.
        log_odds: The logarithm of the odds that it is true, before its size is known.
        least: The lowest limit that it may get.
        most: The highest.
    """

    variance: Array
    log_odds: Array
    least: Array
    most: Array

    def limits(self, freedom: Array, log_chance: Array) -> Array:
        """The size at which each measurement is as likely false as true.

        `log_chance` is the logarithm of √det C over the volume of `Shapes.log_volume`: roughly, of
        the chance that a false measurement fits the map by accident.
        """
        log_odds = self.log_odds + log_likelihood_ratio(freedom, self.variance, log_chance)
        exponent = np.minimum(2 * log_odds / (STUDENT + freedom), 300)  # which cannot overflow
        even = STUDENT * self.variance * np.expm1(exponent)
        return np.maximum(np.minimum(even, self.most), self.least)


def log_likelihood_ratio(freedom: Array, variance: Array, log_chance: Array) -> Array:
    """How much likelier a size of zero is for a true measurement than for a false one."""
    return LOG_GAMMA_RATIO[freedom] - freedom / 2 * np.log(STUDENT * pi * variance) - log_chance


def map_size(positions: Array) -> float:
    """The side of a square or cube that is as large as the region which these points cover."""
    centred = positions - positions.mean(axis=0)
    variances = np.linalg.eigvalsh(centred.T @ centred / len(positions))
    sides = np.sqrt(12 * variances.clip(1e-60))  # a uniform distribution's variance is side²/12
    return float(np.exp(np.log(sides.clip(THINNEST * sides.max())).mean()))


def sensor_groups(
    freedom: Array | int,
    is_positional: Array | bool,
    is_absolute: Array | bool,
    is_odometry: Array | bool,
) -> Array:
    """A number that tells odometry, loops, sightings, ranges, priors and position fixes apart."""
    return np.asarray(8 * freedom + 4 * is_positional + 2 * is_absolute + is_odometry)


def group_variances(size: Array, freedom: Array, sample: Array, group: Array) -> Array:
    """For each measurement, the real variance over the stated one, from the median of its group.

    Only the measurements in `sample` count. A group with few of those takes the highest variance.
    """
    ratio = (size / CHI_SQUARED_MEDIAN[freedom]).clip(1e-200)
    found = np.zeros(len(size))
    for number in np.flatnonzero(np.bincount(group[sample]) >= SMALLEST_SAMPLE):
        found[group == number] = np.median(ratio[sample & (group == number)])
    overall = np.median(ratio[sample]) if sample.any() else 1e-200
    return np.where(found > 0, found, max(found.max(), overall))


def estimate_noise(
    size: Array, freedom: Array, group: Array, tested: Array, sample: Array, support: Array
) -> NoiseModel:
    """The noise model that these sizes imply.

    Args:
        size: The size of each measurement.
        freedom: Its degrees of freedom.
        group: A number that it shares with the measurements of the same sensor.
        tested: Whether it may be rejected.
        sample: Whether it is tested, is accepted at present, and says something about the noise.
        support: `CONFIRMED` or `UNCONFIRMED` for a loop, and zero for any other measurement.
    """
    nominal = CHI_SQUARED_99[freedom]
    if sample.sum() < SMALLEST_SAMPLE:
        default = DEFAULT_LIMIT * nominal
        return NoiseModel(np.ones(len(size)), np.zeros(len(size)), default, default)
    variance = group_variances(size, freedom, sample, group)
    most = nominal * max(DEFAULT_LIMIT, GROSS * np.quantile((size / nominal)[sample], 1 - TAIL))

    # The odds are counted. Unconfirmed loops get their own, if they are false more often.
    is_gross = tested & (size > np.minimum(most, GROSS * variance * nominal))
    unconfirmed = support == UNCONFIRMED
    overall = log((sample.sum() + 1) / (is_gross.sum() + 1))
    alone = log(((sample & unconfirmed).sum() + 1) / ((is_gross & unconfirmed).sum() + 1))
    log_odds = np.where(unconfirmed, min(alone, overall), overall)

    # A heavy tail is taken for noise, unless many false loops confirm each other. A front end that
    # mistakes one corridor for another also mistakes the place along it, and those fill the tail.
    confirmed = tested & (support == CONFIRMED)
    stated = nominal * variance.clip(1)
    within = confirmed & (size <= most)
    is_aliased = (confirmed & ~within).sum() > TAIL * confirmed.sum()
    if is_aliased and (within & (size > stated)).sum() > TAIL * within.sum():
        most = np.where(support != 0, np.minimum(most, ALIASED_LIMIT * stated), most)
    return NoiseModel(variance, log_odds, LOWEST_LIMIT * nominal, most)
