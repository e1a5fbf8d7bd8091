"""Rejecting false measurements of part of a pose, such as a jump of GPS with no height.

They have next to no weight in the certified cost, where `robust.reject` judges all others. So they
are judged by their χ² at the refined poses, the worst first.
"""

import numpy as np

from graphsync.errors import notice
from graphsync.problems.poses.certified.anchoring import Reduction
from graphsync.problems.poses.graph.edges import WORLD, Edges
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.refine import local_start, refine
from graphsync.problems.poses.outliers.inlier_fit import MOST_ROUNDS
from graphsync.problems.poses.outliers.studentized import CHI_SQUARED_99, ENOUGH, NEVER
from graphsync.runtime.run import Run

# A false measurement raises its neighbours' errors, by less than its own. So a round rejects only
# those within this factor of the worst χ².
NEAR_THE_WORST = 4


def unweighed(edges: Edges) -> np.ndarray:
    """Which measurements the certified cost cannot judge."""
    nothing = edges.rotation_weight + edges.translation_weight == 0
    return edges.partial() & (nothing | (edges.source == WORLD))


def misfits(reduction: Reduction, kept: np.ndarray, suspect: np.ndarray, run: Run) -> np.ndarray:
    """Which of the `unweighed` edges among the `kept` ones are `suspect` and do not fit."""
    graph, false = reduction.graph, np.zeros(len(kept), bool)
    judged = unweighed(graph.edges) & kept
    if not judged.any():
        return false
    cost, poses = ChiSquared(reduction, np.arange(len(kept))), local_start(reduction, kept, run)
    for _ in range(MOST_ROUNDS):
        poses, _ = refine(reduction, np.flatnonzero(false | ~kept), poses, run)
        sizes = cost.each(poses) * judged
        # Where the real noise is above the stated, the limit grows with the median.
        usual = np.median(sizes[judged]) if judged.sum() >= ENOUGH else 0.0
        sizes[false | (sizes <= NEVER * CHI_SQUARED_99[3] * max(1.0, usual))] = 0
        worst = (sizes * NEAR_THE_WORST > sizes.max()) & suspect
        if not worst.any() or run.stopped():
            break
        false |= worst
    if sizes.any() and not run.stopped():
        u, v = graph.ends(sizes.argmax(keepdims=True))[0]
        what, word = (f"edge ({u!r}, {v!r})", "none")
        if u is None:
            what, word = f"prior or fix on {v!r}", "odometry"
        notice(
            f"the {what} plainly does not fit the others, and was kept. If it is trusted, "
            f'trusted="{word}" (--trust {word}) lets it be rejected'
        )
    return false
