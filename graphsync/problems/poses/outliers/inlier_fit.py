"""The poses that best fit a set of inliers. These are local minima of χ², with no proof."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graphsync.linalg.cholesky.analysis import Analysis
from graphsync.problems.poses.certified.anchoring import PoseReduction, Terms
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.descent import descend
from graphsync.problems.poses.least_squares.residuals import Residuals
from graphsync.problems.poses.least_squares.starts import initial_poses, relaxed_start
from graphsync.problems.poses.outliers.acceptance import Shapes
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run

# The search compares values of χ² that differ by one edge in thousands.
TOLERANCE = 1e-5
# This is enough for a fit that only has to tell small errors from large ones.
ROUGH_TOLERANCE = 1e-3
# A fit that is still descending after so many factorizations holds a gross outlier. Its exact value
# is then of no interest.
MOST_FACTORS = 10


class Fit(NamedTuple):
    """The edges that are `kept`, a pose for each node of the graph, and χ² of those edges."""

    kept: Array
    poses: Array
    value: float

    def truncated(self, limit: Array) -> float:
        """The cost in which each rejected edge pays its limit."""
        return self.value + float(limit[~self.kept].sum())


class Guide(NamedTuple):
    """Poses that are about right, and a function that makes a new start from a cost and poses."""

    poses: Array
    start: Callable[[ChiSquared, Array], Array]


class Fitter:
    """Fits subsets of a graph's edges, with weights that may differ from the graph's own.

    Attributes:
        residuals: The errors of all edges, with these weights.
        terms: The same weights in the chordal cost, which provides the starting poses.
        guide: Help from a caller that has an estimate already, or None.
    """

    def __init__(
        self,
        reduction: PoseReduction,
        residuals: Residuals,
        terms: Terms,
        run: Run,
        guide: Guide | None,
    ) -> None:
        self.reduction = reduction
        self.residuals = residuals
        self.terms = terms
        self.run = run
        self.guide = guide
        self.shapes = Shapes.of(residuals.roots, residuals.d)

    @classmethod
    def of(cls, reduction: PoseReduction, run: Run, guide: Guide | None = None) -> "Fitter":
        """A fitter with the graph's own weights."""
        residuals = Residuals.of(reduction.graph.edges, reduction.graph.weights)
        if reduction.rotations_only:
            residuals.roots[:, :, : residuals.d] = 0
        return cls(reduction, residuals, reduction.terms, run, guide)

    def scaled(self, factors: Array) -> "Fitter":
        """A fitter with each edge's information on translation and on rotation multiplied.

        `factors` has those two columns.
        """
        old = self.residuals
        by_axis = np.sqrt(factors).repeat([old.d, old.k - old.d], axis=1)
        residuals = Residuals(old.edges, old.residual, old.roots * by_axis[:, None, :])
        terms = self.terms._replace(
            translation_weight=self.terms.translation_weight * factors[:, 0],
            rotation_weight=self.terms.rotation_weight * factors[:, 1],
        )
        return Fitter(self.reduction, residuals, terms, self.run, self.guide)

    def cost(
        self, kept: Array, weights: Array | None = None, analysis: Analysis | None = None
    ) -> ChiSquared:
        """χ² of the kept edges, each times its entry of `weights` if those are given."""
        rows = np.flatnonzero(kept)
        terms = self.terms.take(rows)
        if weights is not None:
            weights = weights[rows]
            terms = terms.scaled(weights)
        return ChiSquared(self.reduction, rows, analysis, self.residuals.take(rows, weights), terms)

    def fit(self, kept: Array, earlier: Fit | None = None) -> Fit:
        """The fit of these edges, with the help of an `earlier` fit of similar ones."""
        if not kept.any():
            d = self.residuals.d
            return Fit(kept, np.tile(np.eye(d + 1), (len(self.reduction.graph.nodes), 1, 1)), 0.0)
        cost = self.cost(kept)
        if earlier is not None:
            return self.minimum(kept, cost, earlier.poses, self.could_unwind(earlier.kept & ~kept))
        if self.guide is not None:
            return self.minimum(kept, cost, self.guide.poses, afresh=True)
        # The cheap start takes rotations from whole poses alone. Other kinds need a better one.
        if cost.edges.positional.any() or cost.partial.any():
            found = descend(cost, relaxed_start(cost, self.run), self.run, TOLERANCE, MOST_FACTORS)
            return self.minimum(kept, cost, found.poses, afresh=True)
        return self.minimum(kept, cost, None, afresh=True)

    def could_unwind(self, dropped: Array) -> bool:
        """Whether a descent may miss the new minimum once these edges are dropped or weakened.

        A false loop can leave a whole turn wound into the map, which no descent undoes.
        """
        return bool((self.shapes.freedom > self.shapes.translation)[dropped].any())

    def minimum(
        self,
        kept: Array,
        cost: ChiSquared,
        poses: Array | None,
        afresh: bool,
        tolerance: float = TOLERANCE,
    ) -> Fit:
        """A minimum of `cost` that is no worse than `poses`. `afresh` tries a new start first."""
        self.run.progress.report("rejecting outliers")
        if afresh or poses is None:
            guide = self.guide
            start = (
                initial_poses(cost, self.run) if guide is None else guide.start(cost, guide.poses)
            )
            found = descend(cost, start, self.run, tolerance, MOST_FACTORS)
            if poses is None or found.value <= cost.value(poses) * (1 + tolerance):
                return Fit(kept, found.poses, found.value)
        found = descend(cost, poses, self.run, tolerance, MOST_FACTORS)
        return Fit(kept, found.poses, found.value)
