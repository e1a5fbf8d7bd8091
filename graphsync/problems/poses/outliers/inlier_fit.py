"""A choice of edges, and the poses that fit it best. None of this is proven."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphsync.linalg.cholesky.ordering import Analysis
from graphsync.problems.poses.certified.anchoring import Terms
from graphsync.problems.poses.certified.cost import plan
from graphsync.problems.poses.certified.solve import certified_poses, local_poses
from graphsync.problems.poses.outliers.studentized import Studentized
from graphsync.runtime.run import Run

# The search compares costs that differ by one edge in thousands.
ACCURACY = 1e-5
# Every search for a choice ends by itself long before this.
MOST_ROUNDS = 100


class Choice(NamedTuple):
    """The edges kept, their best poses and cost, and after a search its residuals and limits."""

    kept: np.ndarray
    poses: np.ndarray
    value: float
    seen: Studentized | None = None
    limit: np.ndarray | None = None

    @property
    def rotations(self) -> np.ndarray:
        return self.poses[:, :-1, :-1]

    def truncated(self, limit: np.ndarray) -> float:
        """The cost in which each rejected edge pays its limit."""
        return self.value + float(limit[~self.kept].sum())


class Fitter(NamedTuple):
    """Solves for subsets of `terms`, which join `size` nodes."""

    terms: Terms
    size: int
    run: Run

    @property
    def d(self) -> int:
        return self.terms.measurement.shape[1] - 1

    def plan(self, kept: np.ndarray) -> Analysis:
        return plan(self.size, self.terms.source[kept], self.terms.target[kept], self.d)

    def descended(self, kept: np.ndarray, start: Choice) -> Choice:
        """The local minimum that is next to `start`."""
        self.run.progress.report("rejecting outliers")
        some = self.terms.take(kept)
        answer = local_poses(self.plan(kept), some, self.run, start.rotations, ACCURACY)
        return Choice(kept, answer.poses, answer.value)

    def solved(
        self, kept: np.ndarray, earlier: Choice | None = None, analysis: Analysis | None = None
    ) -> Choice:
        """A minimum that does not inherit the faults of `earlier`.

        A false loop can leave a whole turn wound into the map, which descent never undoes and the
        chordal start does. That start ignores sightings and position fixes, so a graph that has
        any climbs the staircase instead.
        """
        some = self.terms.take(kept)
        if (some.translation_weight[some.rotation_weight == 0] > 0).any():
            return self.climbed(kept, earlier, analysis)
        self.run.progress.report("rejecting outliers")
        answer = local_poses(analysis or self.plan(kept), some, self.run, None, ACCURACY)
        return Choice(kept, answer.poses, answer.value)

    def climbed(
        self, kept: np.ndarray, earlier: Choice | None = None, analysis: Analysis | None = None
    ) -> Choice:
        """A few steps of the staircase, which are enough to leave most local minima."""
        self.run.progress.report("rejecting outliers")
        options = self.run.options._replace(tol=ACCURACY**0.5, max_rank=2 * self.d + 1)
        answer, _ = certified_poses(
            analysis or self.plan(kept),
            self.terms.take(kept),
            range(self.size),
            replace(self.run, options=options),
            earlier and earlier.rotations,
        )
        return Choice(kept, answer.poses, answer.value)
