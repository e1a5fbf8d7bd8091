"""Weights that are plainly not inverse variances, replaced by weights that fit the data.

The noise is measured on the edges that close cycles and are most likely true. No step depends on
the scale of the weights, so any multiple of them ends with the same choice of edges.
"""

from typing import NamedTuple

import numpy as np

from graphsync.errors import notice
from graphsync.problems.poses.certified.anchoring import Terms
from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.odometry import odometry
from graphsync.problems.poses.outliers.inlier_fit import Choice, Fitter
from graphsync.problems.poses.outliers.pairwise_consistency import disagreement
from graphsync.problems.poses.outliers.partial_priors import unweighed
from graphsync.problems.poses.outliers.studentized import (
    CHI_SQUARED_99,
    ENOUGH,
    GROSS,
    TAIL,
    degrees_of_freedom,
    evidence,
    kinds,
    studentize,
    variances,
)

# The weights are believed if the real variance over the stated one lies in this range. Otherwise
# they are scaled to make it TYPICAL, which leaves room for the heavy tails of real errors.
LOWEST, TYPICAL, HIGHEST = 0.01, 0.1, 4.0
# Noise under this angle, or this fraction of an edge's length, may be the rounding of exact data.
RESOLUTION = 1e-4
# A few edges that all miss may all be false. It takes this many to show that the noise is larger.
WITNESSES = 4
# An estimate within this factor of the last one has settled. That usually takes two rounds, and
# five where many of the edges are false.
SETTLED, MOST_ESTIMATES = 0.7, 8
# The order in which noise is measured, with the words for the weights of translation and rotation.
SENSORS = (
    ("translation", "rotation"),
    ("sightings", "sightings"),
    ("position priors", "rotation priors"),
)


class Estimate(NamedTuple):
    """A fit, the witnesses in it, and for each edge the real variance over the stated."""

    fit: Choice
    sample: np.ndarray
    variance: np.ndarray


class Survey(NamedTuple):
    """Measures the noise of the `witnesses`, in fits that also hold the `accepted` edges."""

    fitter: Fitter
    accepted: np.ndarray
    witnesses: np.ndarray
    kind: np.ndarray

    def estimate(self, terms: Terms, last: Estimate | None) -> Estimate | None:
        """Fit the witnesses that the last estimate found to be within its noise."""
        kept, k = self.witnesses, degrees_of_freedom(terms)
        if last is not None and last.fit.seen is not None:
            kept = kept & (last.fit.seen.size <= CHI_SQUARED_99[k] * last.variance)
        fit = self.fitter._replace(terms=terms).solved(self.accepted | kept, last and last.fit)
        seen = studentize(terms, fit.kept, fit.poses, self.fitter.run)
        if seen is None or not (sample := kept & seen.checked).any():
            return None
        return Estimate(fit._replace(seen=seen), sample, variances(seen.size, k, sample, self.kind))

    def settled(self, terms: Terms) -> Estimate | None:
        """The estimate once leaving out false witnesses no longer lowers it."""
        found, variance = None, np.inf
        for _ in range(MOST_ESTIMATES if self.witnesses.any() else 0):
            found, before = self.estimate(terms, found) or found, variance
            if found is None or (variance := found.variance[found.sample].max()) > SETTLED * before:
                break
        return found

    def rescaled(self, terms: Terms, rows: np.ndarray, found: Estimate) -> tuple[Terms, Estimate]:
        """Scale the weights of `rows` to their noise, for translation and for rotation apart."""
        factors, floors = np.ones(2), _floors(terms, rows & (self.accepted | self.witnesses))
        counts = degrees_of_freedom(terms, apart=True)
        for _ in range(MOST_ESTIMATES):
            assert found.fit.seen is not None
            # Where errors are of many sizes, ever fewer witnesses would show ever less noise.
            # Odometry is never left out, so it stops that.
            sample = found.sample | (self.accepted & rows & found.fit.seen.checked)
            parts = [
                variances(size, count, sample & (count > 0), self.kind)[sample].max()
                for size, count in zip(found.fit.seen.parts.T, counts.T)
            ]
            before, factors = factors, TYPICAL / np.maximum(parts / factors, floors)
            factors[~counts[sample].any(axis=0)] = np.nan
            # A part that could not be measured follows the other.
            factors = np.nan_to_num(np.where(np.isnan(factors), factors[::-1], factors), nan=1)
            if np.minimum(factors / before, before / factors).min() > SETTLED:
                break
            if (again := self.estimate(_weighted(terms, rows, factors), found)) is None:
                break
            found = again
        return _weighted(terms, rows, factors), found


def calibrated(graph: PoseGraph, fitter: Fitter) -> Terms:
    """The fitter's terms, with other weights and a notice if theirs are plainly wrong.

    Loops come first and alone, since with equal weights the noise of GPS would hide theirs. A
    factor also applies to the sensors that are not measured yet, which keeps their balance.
    """
    stated = terms = fitter.terms
    edges, accepted, kind = graph.edges, odometry(graph), kinds(graph, stated)
    closing = ~accepted & (degrees_of_freedom(stated) > 0) & ~unweighed(edges)
    witnesses, unmeasured = _witnesses(graph, fitter, closing), np.ones(len(edges), bool)
    sensor = np.where(edges.source == WORLD, 2, edges.filled("positional"))
    factors: list[str] = []
    for index, names in enumerate(SENSORS):
        # The witnesses of a sensor that had too few join those of the next.
        survey = Survey(fitter, accepted, witnesses & unmeasured & (sensor <= index), kind)
        if not (witnesses & (sensor == index)).any() or (found := survey.settled(terms)) is None:
            continue
        enough = found.sample.sum() >= WITNESSES
        quieter = found.variance[found.sample].max() < LOWEST and (enough or unmeasured.all())
        # Weights that are wrong for one sensor do not tell its balance with the next either.
        if factors or quieter or (enough and _is_noisier(terms, found)):
            terms, found = survey.rescaled(terms, unmeasured, found)
            names = SENSORS[0] if unmeasured.all() else names
            factors += _in_words(stated, terms, survey.witnesses | (accepted & unmeasured), names)
        elif not enough:
            continue
        accepted, unmeasured = found.fit.kept, unmeasured & (sensor > index)
    if factors:
        notice(
            "the weights are far from the noise that the edges show: inverse variances would be "
            f"{' and '.join(factors)}. Outliers were judged by the noise in the data; the cost "
            "still uses the weights as given"
        )
    return terms


def _in_words(stated: Terms, terms: Terms, rows: np.ndarray, names: tuple[str, str]) -> list[str]:
    """The inverse variances of `rows` as multiples of their stated weights."""
    before, after = (
        (some.translation_weight[rows].sum(), some.rotation_weight[rows].sum())
        for some in (stated, terms)
    )
    return [
        f"{new / old / TYPICAL:.2g} times those of {name}"
        for old, new, name in zip(before, after, names)
        if old > 0
    ]


def _is_noisier(terms: Terms, found: Estimate) -> bool:
    """Whether the edges miss by more than stated, yet on each axis by far less than false ones."""
    fit, sample, variance = found
    assert fit.seen is not None
    each = (
        evidence(terms, fit.poses, fit.seen, variance)[sample] / degrees_of_freedom(terms)[sample]
    )
    return bool(variance[sample].max() > HIGHEST and np.median(each) > np.log(GROSS))


def _witnesses(graph: PoseGraph, fitter: Fitter, closing: np.ndarray) -> np.ndarray:
    """The `closing` edges, less the loops that agree far worse with a neighbour than others do."""
    terms = fitter.terms
    # An edge that is listed twice would confirm itself.
    ends = np.sort([terms.source, terms.target], axis=0)
    first = np.zeros(len(closing), bool)
    first[np.unique(ends[0] * fitter.size + ends[1], return_index=True)[1]] = True
    closing = closing & (first | (graph.edges.source < 0))
    miss = disagreement(graph, terms, closing)
    paired, loops = miss[np.isfinite(miss)], np.flatnonzero(~np.isnan(miss))
    if len(paired) >= WITNESSES:
        return closing & ~(miss > GROSS**2 * np.quantile(paired, TAIL))
    # No loop is known to be better than another. A sample of them cannot fill the factor.
    closing[np.delete(loops, slice(None, None, len(loops) // (GROSS * ENOUGH) + 1))] = False
    return closing


def _floors(terms: Terms, rows: np.ndarray) -> np.ndarray:
    """The least variances of translation and rotation, over those that `rows` state."""
    squares = (terms.measurement[terms.source != 0, :-1, -1] ** 2).sum(axis=1)
    square, tau, kappa = (
        np.median(part[part > 0]) if part.any() else np.nan
        for part in (squares, terms.translation_weight[rows], terms.rotation_weight[rows])
    )
    return RESOLUTION**2 * np.array([square * tau, kappa])


def _weighted(terms: Terms, rows: np.ndarray, factors: np.ndarray) -> Terms:
    shift, turn = np.where(rows, factors[:, None], 1)
    tau, kappa = shift * terms.translation_weight, turn * terms.rotation_weight
    return terms._replace(rotation_weight=kappa, translation_weight=tau)
