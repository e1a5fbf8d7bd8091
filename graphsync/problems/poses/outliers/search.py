"""The search for the set of inliers with the least truncated cost.

In the *truncated cost*, a kept edge pays its χ² and a rejected edge pays its limit (see
`acceptance.py`). Graduated non-convexity finds a first set of edges that agree (Yang, Antonante,
Tzoumas and Carlone, "Graduated non-convexity for robust spatial perception", 2020). A local search
then moves edges in and out by their studentized residuals, while that lowers the cost. It can be
started again from other sets, and the best end is kept.
"""

from typing import NamedTuple

import numpy as np

from graphsync.problems.poses.outliers.acceptance import CHI_SQUARED_99, UNCONFIRMED, estimate_noise
from graphsync.problems.poses.outliers.inlier_fit import ROUGH_TOLERANCE, Fit, Fitter
from graphsync.problems.poses.outliers.studentized import Runs, Studentized, studentize
from graphsync.runtime.arrays import Array

# Each of the loops below ends by itself long before this many rounds.
MOST_ROUNDS = 100
# Each round of graduated non-convexity makes the cost this much less convex.
GRADUATION = 2.0
# The local search gives up after this many single edges whose move did not lower the cost.
MOST_FAILURES = 8
# Where errors shade smoothly into outliers, some edge is always just across its limit. So that the
# search ends, an edge must be this much further across in each round.
WIDENING = 1.04
# A kept loop strains the map if its size is over this fraction of its limit.
STRAINED = 0.1
# At most so many strained loops are left out on trial.
MOST_EXCHANGES = 8
# Rejected edges are put back on trial in batches that grow by this factor.
BATCH_GROWTH = 10


class Candidates(NamedTuple):
    """What is known about each edge before the search.

    Attributes:
        used: Whether it takes part at all. Copies of the odometry do not.
        suspect: Whether it may be rejected.
        exact: Whether it agrees exactly with the odometry, and so says nothing about the noise.
        support: For a suspect loop, `CONFIRMED` or `UNCONFIRMED`. Zero for other edges.
        group: A number that it shares with the edges of the same sensor.
        runs: The loops that confirm each other.
    """

    used: Array
    suspect: Array
    exact: Array
    support: Array
    group: Array
    runs: Runs

    @property
    def unconfirmed(self) -> Array:
        return self.support == UNCONFIRMED


class Inliers(NamedTuple):
    """A fit in which every edge has been judged: its residuals, and the limit of each."""

    fit: Fit
    residuals: Studentized
    limit: Array

    @property
    def kept(self) -> Array:
        return self.fit.kept

    @property
    def excess(self) -> Array:
        """Each edge's size as a multiple of its limit, or if that is more, the same for its run."""
        return np.maximum(self.residuals.size, self.residuals.run_share) / self.limit

    def or_better(self, other: "Inliers | None") -> "Inliers":
        """Whichever of the two has the lower truncated cost, under the stricter of their limits."""
        if other is None:
            return self
        limit = np.minimum(self.limit, other.limit)
        return other if other.fit.truncated(limit) < self.fit.truncated(limit) else self


class InlierSearch(NamedTuple):
    """The steps of the search. Those that return None were stopped, or had nothing to judge."""

    fitter: Fitter
    candidates: Candidates

    def best(self) -> Inliers | None:
        """The whole search, with no initial guess."""
        used, suspect = self.candidates.used, self.candidates.suspect
        unconfirmed = self.candidates.unconfirmed
        # Random false loops would fill the factor, so the start leaves out the unconfirmed ones.
        start = self.graduated(used & ~unconfirmed)
        if self.fitter.run.stopped() or (best := self.improved(start)) is None:
            return None
        if (unconfirmed & best.kept).sum() >= (suspect & ~unconfirmed & best.kept).sum():
            best = self._without_strained_loops(best)
        return self._no_worse_than_all(best)

    def graduated(self, tried: Array) -> Fit:
        """Graduated non-convexity on these edges, for χ² cut off at its 99% point."""
        fitter = self.fitter
        fit = fitter.fit(tried)
        nominal = CHI_SQUARED_99[fitter.shapes.freedom]
        cut = np.where(self.candidates.suspect & tried, nominal, np.inf)
        excess = fitter.residuals.each(fit.poses) / cut
        if excess.max() <= 1:
            return fit
        weights = np.ones(len(cut))
        mu = 1 / (2 * excess.max() - 1)
        analysis = None
        for _ in range(MOST_ROUNDS):
            before = weights
            weights = (np.sqrt(mu * (mu + 1) / excess.clip(1e-200)) - mu).clip(0, 1)
            cost = fitter.cost(tried, weights, analysis)
            analysis = cost.equations.analysis
            afresh = fitter.could_unwind(weights < before)
            fit = fitter.minimum(tried, cost, fit.poses, afresh, ROUGH_TOLERANCE)
            excess = fitter.residuals.each(fit.poses) / cut
            if np.array_equal(weights, excess <= 1) or fitter.run.stopped():
                break
            mu *= GRADUATION
        kept = tried & (excess <= 1)
        if not kept.any():
            return fitter.fit(kept)
        # False sightings, too, can have wound a turn into the first fit. The true ones along that
        # turn are out by now, so only a new start can bring them back.
        return fitter.minimum(kept, fitter.cost(kept), fit.poses, afresh=True)

    def judged(self, fit: Fit) -> Inliers | None:
        """The fit with its residuals, and with the limits that its own noise implies."""
        if (residuals := studentize(self.fitter, fit, self.candidates.runs)) is None:
            return None
        used, suspect, exact, support, group, _ = self.candidates
        freedom = self.fitter.shapes.freedom
        sample = suspect & fit.kept & residuals.checked & ~exact
        noise = estimate_noise(residuals.size, freedom, group, suspect, sample, support)
        return Inliers(
            fit, residuals, np.where(used, noise.limits(freedom, residuals.log_chance), 1)
        )

    def improved(self, start: Fit, frozen: int | None = None) -> Inliers | None:
        """Move the edges that are on the wrong side of their limits, while that lowers the cost.

        The edge `frozen`, if given, stays where it is.
        """
        best = self.judged(start)
        movable = self.candidates.suspect.copy()
        if frozen is not None:
            movable[frozen] = False
        failures = 0
        for done in range(MOST_ROUNDS):
            if best is None or failures > MOST_FAILURES or self.fitter.run.stopped():
                break
            batch = _misplaced(best, movable, WIDENING**done)
            if not len(batch):
                break
            if (lower := self._moved(best, batch)) is None:
                movable[batch[0]] = False
                failures += 1
            else:
                best = self.judged(lower) or best
        return best

    def _moved(self, best: Inliers, batch: Array) -> Fit | None:
        """A cheaper fit that moves these edges, or the first half of them, and so on; or None."""
        while len(batch) and not self.fitter.run.stopped():
            kept = best.kept.copy()
            kept[batch] ^= True
            trial = self.fitter.fit(kept, best.fit)
            if trial.truncated(best.limit) < best.fit.truncated(best.limit):
                return trial
            batch = batch[: len(batch) // 2]
        return None

    def _without_strained_loops(self, best: Inliers) -> Inliers:
        """Try without each lone loop that bends the map, since a false one shuts true ones out."""
        untried = self.candidates.unconfirmed.copy()
        for _ in range(MOST_EXCHANGES):
            strained = untried & best.kept & (best.excess > STRAINED)
            is_all_kept = best.kept[self.candidates.used].all()
            if is_all_kept or not strained.any() or self.fitter.run.stopped():
                break
            edge = int(np.where(strained, best.residuals.size, 0).argmax())
            kept = best.kept.copy()
            kept[edge] = untried[edge] = False
            best = best.or_better(self.improved(self.fitter.fit(kept, best.fit), frozen=edge))
        return best

    def _no_worse_than_all(self, best: Inliers) -> Inliers:
        """`best`, or if keeping all edges costs less, the end of a search that starts from them.

        The start leaves out unconfirmed loops, and the local search can fail to bring them back
        when the map without them is far off. More edges never have a lower χ², so putting back a
        few of the worst usually settles the question, without the dense factor of all false loops.
        """
        rejected = np.flatnonzero(self.candidates.used & ~best.kept)
        rejected = rejected[np.argsort(-best.residuals.size[rejected])]
        to_beat = best.fit.value + best.limit[rejected].sum()
        count = 0
        while count < len(rejected):
            count = BATCH_GROWTH * max(count, 1)
            kept = best.kept.copy()
            kept[rejected[:count]] = True
            trial = self.fitter.fit(kept)
            if trial.value >= to_beat or self.fitter.run.stopped():
                return best
        return (self.improved(trial) or best) if count else best


def _misplaced(best: Inliers, movable: Array, margin: float) -> Array:
    """The edges to move next, the most urgent first: kept edges if any are wrong, else rejected."""
    excess = best.excess
    leaving = movable & best.kept & (excess > margin)
    if leaving.any():
        # The worst edge makes its neighbours look bad too, so only those near it leave with it.
        batch = np.flatnonzero(leaving & (excess > excess[leaving].max() / 2))
        return batch[np.argsort(-excess[batch])]
    # First come those that would be least likely to fit by chance.
    batch = np.flatnonzero(movable & ~best.kept & (excess <= 1 / margin))
    return batch[np.argsort((best.residuals.size / 2 + best.residuals.log_chance)[batch])]
