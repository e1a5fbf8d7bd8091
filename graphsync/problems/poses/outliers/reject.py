"""`robust=True` for a whole graph: calibrate the weights, search for inliers, and report doubts."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from graphsync.errors import notice
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.outliers.acceptance import (
    CHI_SQUARED_99,
    CONFIRMED,
    DEFAULT_LIMIT,
    GROSS,
    UNCONFIRMED,
    group_variances,
    sensor_groups,
)
from graphsync.problems.poses.outliers.calibration import Calibration, calibrate
from graphsync.problems.poses.outliers.inlier_fit import Fitter
from graphsync.problems.poses.outliers.pairwise_consistency import Trajectory
from graphsync.problems.poses.outliers.search import Candidates, Inliers, InlierSearch
from graphsync.problems.poses.outliers.studentized import Runs, Studentized, studentize
from graphsync.problems.poses.outliers.trust import Trust, Trusted
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run

# So few unconfirmed loops cannot fill the factor, even if all are false.
FEW_LOOPS = 20


class Selection(NamedTuple):
    """Which edges to keep, and a pose for each node that fits them, if one was found."""

    kept: Array
    poses: Array | None


def reject_outliers(reduction: PoseReduction, trusted: Trusted, run: Run) -> Selection:
    """Choose the edges to keep. The choice is a heuristic, and has no proof."""
    graph = reduction.graph
    suspect = Trust.of(trusted).untrusted(graph)
    search, calibration = prepared_search(Fitter.of(reduction, run), suspect)
    if factors := calibration.descriptions:
        notice(
            "the weights are far from the noise that the edges show: inverse variances would be "
            f"{' and '.join(factors)}. Outliers were judged by the noise in the data; the cost "
            "still uses the weights as given"
        )
    best = search.best()
    misfit = None if best is None or run.stopped() else _trusted_misfit(search, best)
    selection = selected(search, best)
    if misfit is not None:
        selection = _as_if_not_trusted(search, misfit) or selection
        _report_trusted_misfit(*graph.ends(np.array([misfit]))[0])
    if run.stopped():
        notice(
            "the search for outliers was stopped early. Edges that it had not judged were kept, so "
            "some false ones may remain"
        )
    elif len(tested := selection.kept[search.candidates.suspect]) > 1 and not tested.any():
        notice(
            f"all {len(tested)} edges that are not trusted were rejected. Either all are false, "
            "or the weights claim far less noise than there is"
        )
    return selection


def prepared_search(
    fitter: Fitter, suspect: Array, calibration: Calibration | None = None
) -> tuple[InlierSearch, Calibration]:
    """The search among the `suspect` edges, and its calibration, which is measured if not given."""
    graph = fitter.reduction.graph
    edges, trajectory = graph.edges, Trajectory.of(graph)
    exact, is_copy = trajectory.exact_edges()
    group = sensor_groups(
        fitter.shapes.freedom, edges.positional, edges.absolute, trajectory.is_odometry
    )
    calibration = calibration or calibrate(fitter, trajectory, exact, group)
    fitter = calibration.applied_to(fitter)
    cycles = trajectory.cycles(fitter.terms, ~trajectory.is_odometry & ~is_copy)
    agreement = CHI_SQUARED_99[graph.edges.freedom]
    support = np.where(cycles.least_chi2() <= agreement, CONFIRMED, UNCONFIRMED)
    support[~(suspect & cycles.is_tested)] = 0
    runs = Runs(cycles.runs(agreement), trajectory.later)
    candidates = Candidates(~is_copy, suspect & ~is_copy, exact, support, group, runs)
    return InlierSearch(fitter, candidates), calibration


def selected(search: InlierSearch, best: Inliers | None) -> Selection:
    """The outcome of a search. If it was stopped, only edges that failed the test are rejected."""
    kept = ~search.candidates.suspect
    if best is None:
        return Selection(np.ones(len(kept), bool), None)
    kept |= best.kept
    if search.fitter.run.stopped():
        kept |= best.excess <= 1
    return Selection(kept, best.fit.poses)


def _as_if_not_trusted(search: InlierSearch, misfit: int) -> Selection | None:
    """Judge the untrusted edges without a trusted misfit, so that they do not go in its place.

    The other edges of its sensor are tested too, since there may be several. All of them are kept.
    """
    candidates = search.candidates
    used = candidates.used.copy()
    used[misfit] = False
    suspect = used & (candidates.suspect | (candidates.group == candidates.group[misfit]))
    best = search._replace(candidates=candidates._replace(used=used, suspect=suspect)).best()
    return None if best is None else selected(search, best)


def _report_trusted_misfit(u: Hashable, v: Hashable) -> None:
    what = f"prior or fix on {v!r}" if u is None else f"edge ({u!r}, {v!r})"
    word = "odometry" if u is None else "none"
    notice(
        f"the {what} plainly does not fit the others, but it is trusted. It was kept, and bends "
        f'the map. With trusted="{word}" (--trust {word}) it can be rejected'
    )


def _trusted_misfit(search: InlierSearch, best: Inliers) -> int | None:
    """A trusted edge whose rejection would explain the data far better than `best` does."""
    fitter, (used, suspect, _, support, group, runs) = search
    freedom = fitter.shapes.freedom
    nominal = CHI_SQUARED_99[freedom]
    sample = best.kept & best.residuals.checked
    usual = group_variances(best.residuals.size, freedom, sample, group) * nominal
    limit = np.where(suspect, best.limit, np.maximum(best.limit, usual))

    def culprit(tried: Array, residuals: Studentized) -> int | None:
        size = np.where(tried, residuals.size, 0)
        edge = int(np.where(suspect, -1, size).argmax())
        plain = max(GROSS * limit[edge], DEFAULT_LIMIT * nominal[edge], size.max() / 2)
        if suspect[edge] or size[edge] < plain:
            return None
        other = search.graduated(tried & (np.arange(len(tried)) != edge))
        # Where either of two edges can go, as at the end of a path, neither is plainly false.
        price = limit[suspect & ~best.kept].max(initial=limit[edge]) + nominal[edge]
        return edge if other.truncated(limit) + price < best.fit.truncated(limit) else None

    if (edge := culprit(best.kept, best.residuals)) is not None:
        return edge
    # If true edges were rejected in its place, they must be put back for it to stand out.
    tried = used & (best.kept | (support != UNCONFIRMED))
    if (used & ~tried).sum() < FEW_LOOPS:
        tried = used
    if np.array_equal(tried, best.kept):
        return None
    residuals = studentize(fitter, fitter.fit(tried, best.fit), runs)
    return None if residuals is None else culprit(tried, residuals)
