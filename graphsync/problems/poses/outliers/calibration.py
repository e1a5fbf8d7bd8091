"""Replacing weights that are plainly not inverse variances by weights that fit the data.

Many files have identity matrices for information, or none. So the noise is measured on the
*calibration edges*: those that close a cycle and are most likely true. They are fitted together
with the odometry, those that do not fit are dropped, and that is repeated until the variance
settles. If it is far from the stated one, the weights of translation and of rotation are each
scaled to it.

No step depends on the scale of the weights, so any multiple of them gives the same outliers. The
scaled weights serve only to judge the edges.
"""

from typing import NamedTuple

import numpy as np

from graphsync.problems.poses.graph.kinds import Kind
from graphsync.problems.poses.outliers.acceptance import (
    CHI_SQUARED_99,
    TAIL,
    group_variances,
    log_likelihood_ratio,
)
from graphsync.problems.poses.outliers.inlier_fit import Fit, Fitter
from graphsync.problems.poses.outliers.pairwise_consistency import (
    RESOLUTION,
    Trajectory,
    first_of_each_pair,
)
from graphsync.problems.poses.outliers.studentized import Studentized, studentize
from graphsync.runtime.arrays import Array

# The weights are believed if the real variance over the stated one lies between these two.
LOWEST_VARIANCE, HIGHEST_VARIANCE = 0.01, 4.0
# Otherwise they are scaled to make that ratio this, which leaves room for heavy tails.
SCALED_VARIANCE = 0.1
# A few edges that all miss may all be false. It takes this many to show what the noise is.
FEWEST_EDGES = 4
# Edges show noise, and are not just false, if that explains each of their axes this much better.
CONVINCING = 10
# An estimate has settled if it is within this factor of the previous one.
SETTLED_RATIO = 0.7
# That usually takes two rounds, and five where many of the edges are false.
MOST_ESTIMATES = 8
# A loop is no calibration edge if it agrees with its neighbours this much worse than the best do.
POOR_AGREEMENT = 100
# If no loop has a neighbour, at most so many are used, since false ones would fill the factor.
MOST_LONE_LOOPS = 200
# The error of an odometry step that is assumed if nothing else shows it: an angle, and a fraction
# of the step's length.
USUAL_DRIFT = 0.02

# The order in which noise is measured, with the words for the weights of translation and rotation.
LOOPS, SIGHTINGS, RANGES, PRIORS = range(4)
SENSOR_NAMES = (
    ("translation", "rotation"),
    ("sightings", "sightings"),
    ("ranges", "ranges"),
    ("position priors", "rotation priors"),
)


class NoiseEstimate(NamedTuple):
    """A fit, its residuals, its calibration edges, and each edge's variance over the stated."""

    fit: Fit
    residuals: Studentized
    sample: Array
    variance: Array

    @property
    def highest_variance(self) -> float:
        return float(self.variance[self.sample].max())


class NoiseEstimator(NamedTuple):
    """Measures the noise of the `calibration` edges, in fits that also hold the `accepted` ones."""

    accepted: Array
    calibration: Array
    group: Array

    def estimate(self, fitter: Fitter, last: NoiseEstimate | None) -> NoiseEstimate | None:
        """Fit the calibration edges that the last estimate found to be within its noise."""
        kept, freedom = self.calibration, fitter.shapes.freedom
        if last is not None:
            kept = kept & (last.residuals.size <= CHI_SQUARED_99[freedom] * last.variance)
        fit = fitter.fit(self.accepted | kept, last.fit if last else None)
        residuals = studentize(fitter, fit)
        if residuals is None or not (sample := kept & residuals.checked).any():
            return None
        variance = group_variances(residuals.size, freedom, sample, self.group)
        return NoiseEstimate(fit, residuals, sample, variance)

    def settled(self, fitter: Fitter) -> NoiseEstimate | None:
        """The estimate, once dropping the edges that do not fit no longer lowers it."""
        found = self.estimate(fitter, None)
        for _ in range(MOST_ESTIMATES):
            if found is None or (again := self.estimate(fitter, found)) is None:
                break
            before, found = found, again
            if found.highest_variance > SETTLED_RATIO * before.highest_variance:
                break
        return found

    def scale_factors(
        self, fitter: Fitter, rows: Array, found: NoiseEstimate, least: Array
    ) -> tuple[Array, NoiseEstimate]:
        """By how much to multiply the information of `rows` on translation and on rotation.

        `least` has the lowest variances that are believed. Also returns the last estimate.
        """
        freedoms = fitter.shapes.parts
        factors = np.ones(2)
        for _ in range(MOST_ESTIMATES):
            # Where errors are of many sizes, ever fewer calibration edges would show ever less
            # noise. Odometry is never dropped, so including it stops that.
            sample = found.sample | (self.accepted & rows & found.residuals.checked)
            variances = _part_variances(fitter, found, sample, self.group)[sample].max(axis=0)
            before = factors
            factors = SCALED_VARIANCE / np.maximum(variances / factors, least)
            factors[~freedoms[sample].any(axis=0)] = np.nan
            factors = _completed(factors)
            if np.minimum(factors / before, before / factors).min() > SETTLED_RATIO:
                break
            if (again := self.estimate(_scaled(fitter, rows, factors), found)) is None:
                break
            found = again
        return factors, found


class Calibration(NamedTuple):
    """For each sensor, the factors for its information on translation and on rotation.

    `descriptions` has the factors that were measured, in words.
    """

    factors: Array
    descriptions: list[str]

    def applied_to(self, fitter: Fitter) -> Fitter:
        return fitter.scaled(self.factors[_sensors(fitter)])


def calibrate(stated: Fitter, trajectory: Trajectory, exact: Array, group: Array) -> Calibration:
    """Measure the noise of each sensor, without the `exact` edges.

    Loops come first and alone, since with equal weights the noise of GPS would hide theirs. A
    factor also applies to the sensors that are not measured yet, which keeps their balance.
    """
    sensor = _sensors(stated)
    accepted = trajectory.is_odometry & ~exact
    candidates = _calibration_edges(stated, trajectory, ~trajectory.is_odometry & ~exact)
    calibration = Calibration(np.ones((len(SENSOR_NAMES), 2)), [])
    first = LOOPS  # the first sensor that is not measured yet
    is_drift_unknown = bool(exact.any())
    for last in np.unique(sensor[candidates]).tolist():
        # If a sensor had too few calibration edges, they are used again with the next sensor's.
        fitter, unmeasured = calibration.applied_to(stated), sensor >= first
        estimator = NoiseEstimator(accepted, candidates & unmeasured & (sensor <= last), group)
        if (found := estimator.settled(fitter)) is None:
            continue
        is_enough = found.sample.sum() >= FEWEST_EDGES
        is_convincing = is_enough and _shows_noise(fitter, found, group)
        if is_drift_unknown and not is_convincing:
            continue
        is_drift_unknown = False
        is_quieter = found.highest_variance < LOWEST_VARIANCE and (is_enough or first == LOOPS)
        is_noisier = found.highest_variance > HIGHEST_VARIANCE and is_convincing
        # Weights that are wrong for one sensor do not tell its balance with the next either.
        if calibration.descriptions or is_quieter or is_noisier:
            rows = unmeasured & (accepted | estimator.calibration)
            least = _relative_variances(fitter, rows, trajectory, RESOLUTION)
            factors, found = estimator.scale_factors(fitter, unmeasured, found, least)
            calibration.factors[first:] *= factors
            ratios = calibration.factors[last] / SCALED_VARIANCE
            names = SENSOR_NAMES[LOOPS if first == LOOPS else last]
            for ratio, name, precision in zip(ratios, names, _precisions(fitter, rows)):
                if precision > 0:
                    calibration.descriptions.append(f"{ratio:.2g} times those of {name}")
        elif not is_enough:
            continue
        accepted, first = found.fit.kept, last + 1

    if is_drift_unknown:
        # The odometry may be exact, or the exact edges may be made from it. Assume the usual drift,
        # unless the stated noise is about that small already.
        variances = _relative_variances(stated, accepted, trajectory, USUAL_DRIFT)
        is_loose = variances < LOWEST_VARIANCE
        calibration.factors[LOOPS, is_loose] = SCALED_VARIANCE / variances[is_loose]
    return calibration


def _sensors(fitter: Fitter) -> Array:
    edges = fitter.residuals.edges
    conditions = [edges.absolute, edges.kind == Kind.RANGE, edges.positional]
    return np.select(conditions, [PRIORS, RANGES, SIGHTINGS], LOOPS)


def _calibration_edges(fitter: Fitter, trajectory: Trajectory, among: Array) -> Array:
    """These edges, without the loops that agree with their neighbours far worse than others do."""
    # A loop that is listed twice would confirm itself.
    chosen = among & (fitter.shapes.freedom > 0) & ~trajectory.is_relative_pose
    is_loop = among & trajectory.is_relative_pose
    chosen[first_of_each_pair(trajectory.earlier, trajectory.later, is_loop)] = True
    cycles = trajectory.cycles(fitter.terms, chosen)
    miss = cycles.least_chi2()
    paired = miss[np.isfinite(miss) & ~trajectory.agrees_exactly()]
    if len(paired) >= FEWEST_EDGES:
        return chosen & ~(cycles.is_tested & (miss > POOR_AGREEMENT * np.quantile(paired, TAIL)))
    loops = np.flatnonzero(cycles.is_tested)
    chosen[np.delete(loops, slice(None, None, len(loops) // MOST_LONE_LOOPS + 1))] = False
    return chosen


def _part_variances(fitter: Fitter, found: NoiseEstimate, sample: Array, group: Array) -> Array:
    """Each edge's real variances of translation and of rotation over the stated, in two columns."""
    columns = [
        group_variances(size, freedom, sample & (freedom > 0), group)
        for size, freedom in zip(found.residuals.parts.T, fitter.shapes.parts.T)
    ]
    return np.column_stack(columns)


def _shows_noise(fitter: Fitter, found: NoiseEstimate, group: Array) -> bool:
    """Whether the calibration edges miss by far less, on the mean axis, than false edges would."""
    freedom = fitter.shapes.freedom.clip(1)
    logarithms = np.log(_part_variances(fitter, found, found.sample, group))
    variance = np.exp((logarithms * fitter.shapes.parts).sum(axis=1) / freedom)
    ratio = log_likelihood_ratio(freedom, variance, found.residuals.log_chance)
    return bool(np.median(ratio[found.sample] / freedom[found.sample]) > np.log(CONVINCING))


def _precisions(fitter: Fitter, rows: Array) -> Array:
    """The median information of these rows on one axis of translation and of rotation, or NaN."""
    roots, d = fitter.residuals.roots[rows], fitter.residuals.d
    diagonal = np.einsum("eab,eab->eb", roots, roots)
    parts = diagonal[:, :d], diagonal[:, d:]
    return np.array([np.median(part[part > 0]) if part.any() else np.nan for part in parts])


def _relative_variances(fitter: Fitter, rows: Array, trajectory: Trajectory, error: float) -> Array:
    """The variances of translation and rotation over the stated ones, for a relative `error`."""
    units = np.array([trajectory.step_length() or np.nan, 1])  # a step, and a radian
    return (error * units) ** 2 * _precisions(fitter, rows)


def _completed(factors: Array) -> Array:
    """If the factor for translation or rotation is NaN, it follows the other; if both are, one."""
    return np.nan_to_num(np.where(np.isnan(factors), factors[::-1], factors), nan=1)


def _scaled(fitter: Fitter, rows: Array, factors: Array) -> Fitter:
    return fitter.scaled(np.where(rows[:, None], factors, 1.0))
