"""Rejecting false edges, by minimising a cost that is cut off at a limit for each suspect edge.

Graduated non-convexity (Yang, Antonante, Tzoumas and Carlone, 2020) finds a first set of edges
that agree. It runs on the loops that a neighbour confirms, since random ones fill the factor. A
local search then takes edges in and out by their studentized residuals.
"""

from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import positions
from graphsync.problems.poses.certified.anchoring import Reduction
from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.odometry import odometry
from graphsync.problems.poses.outliers.calibration import calibrated
from graphsync.problems.poses.outliers.inlier_fit import MOST_ROUNDS, Choice, Fitter
from graphsync.problems.poses.outliers.pairwise_consistency import unconfirmed
from graphsync.problems.poses.outliers.partial_priors import misfits, unweighed
from graphsync.problems.poses.outliers.studentized import (
    CHI_SQUARED_99,
    ENOUGH,
    GROSS,
    NEVER,
    Studentized,
    Suspects,
    degrees_of_freedom,
    kinds,
    limits,
    studentize,
    variances,
)
from graphsync.runtime.run import Run

# The search gives up after this many trials that did not lower the cost.
PATIENCE = 8
# Where errors shade smoothly into outliers, some edge is always just across its limit. An edge
# must therefore be this much further across in each pass.
WIDENING = 1.04


def untrusted(graph: PoseGraph, trusted: Any) -> np.ndarray:
    """Which edges may be rejected: all but `trusted`, which defaults to odometry and priors."""
    edges = graph.edges
    if trusted is None or isinstance(trusted, str):
        words = "odometry,priors" if trusted is None else trusted
        asked = {word.strip() for word in words.split(",")}
        if asked != {"none"} and not asked <= {"odometry", "priors"}:
            raise InputError(
                f"trusted={trusted!r} (--trust) is not known. Give odometry, priors, both with a "
                "comma between them, or none alone"
            )
        steps, priors = odometry(graph), edges.source == WORLD
        return ~(steps & ("odometry" in asked)) & ~(priors & ("priors" in asked))
    try:
        listed = list(trusted)
        if listed and all(isinstance(entry, bool | np.bool_) for entry in listed):
            return ~np.array(listed).reshape(len(edges))
        ends = [positions((None, *graph.nodes), end) for end in zip(*listed, strict=True)]
        u, v = ends or np.empty((2, 0), int)
    except (TypeError, ValueError):
        raise InputError(
            f'trusted must be "odometry", "priors" or "none", list edges as (u, v), or hold one '
            f"bool for each of the {len(edges)} edges"
        ) from None

    def keys(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.minimum(i, j) * (len(graph.nodes) + 1) + np.maximum(i, j)

    present, named = keys(edges.source + 1, edges.target + 1), keys(u, v)
    if not (found := np.isin(named, present)).all():
        raise InputError(
            f"trusted names {tuple(listed[found.argmin()])!r}, and the graph has no such edge. "
            "Correct the ids; a prior on v is (None, v)"
        )
    return ~np.isin(present, named)


def reject_outliers(
    reduction: Reduction, trusted: Any, run: Run
) -> tuple[np.ndarray, np.ndarray | None]:
    """Which edges to keep, and a pose for each node that fits them, if one was found."""
    graph, whole_poses = reduction.graph, not reduction.rotations_only
    suspect = untrusted(graph, trusted)
    choice = reject(reduction, suspect & ~(unweighed(graph.edges) & whole_poses), run)
    kept = choice.kept
    if whole_poses:
        kept = kept & ~misfits(reduction, kept, suspect, run)
    return kept, reduction.restore(choice.poses, reduction.terms.take(choice.kept))


def reject(reduction: Reduction, suspect: np.ndarray, run: Run) -> Choice:
    """Choose the edges to keep."""
    graph, fitter = reduction.graph, Fitter(reduction.terms, reduction.size, run)
    fitter = fitter._replace(terms=calibrated(graph, fitter))
    doubtful = suspect & unconfirmed(graph, fitter.terms)
    suspects = Suspects(suspect, doubtful, kinds(graph, fitter.terms))
    best = _search(fitter, suspects, _graduate(fitter, suspect, ~doubtful))
    if (doubtful & best.kept).sum() >= (suspect & ~doubtful & best.kept).sum():
        best = _exchange(fitter, suspects, best)  # most loops rest on no neighbour
    best = _no_worse_than_all(fitter, suspects, best)
    if (edge := _trusted_misfit(fitter, suspects, best)) is not None:
        prior = graph.edges.source[edge] == WORLD
        u, v = graph.ends(np.array([edge]))[0]
        what = f"prior or fix on {v!r}" if prior else f"edge ({u!r}, {v!r})"
        word = "odometry" if prior else "none"
        notice(
            f"the {what} plainly does not fit the others, but it is trusted. It bends the map, or "
            f'true edges are rejected in its place. With trusted="{word}" (--trust {word}) it can '
            "be rejected"
        )
    elif suspect.sum() > 1 and not best.kept[suspect].any():
        notice(
            f"all {suspect.sum()} edges that are not trusted were rejected. Either all are false, "
            "or the weights claim far less noise than there is"
        )
    if run.stopped():
        notice("the search for outliers was stopped early, so their list may be wrong")
    return best


def _graduate(fitter: Fitter, suspect: np.ndarray, tried: np.ndarray) -> Choice:
    """Graduated non-convexity on the `tried` edges, with one ordering for all rounds."""
    terms, analysis, fit = fitter.terms, fitter.plan(tried), None
    cut = np.where(suspect & tried, CHI_SQUARED_99[degrees_of_freedom(terms)], np.inf)
    weights, mu = np.ones(len(cut)), 0.0
    for _ in range(MOST_ROUNDS):
        fit = fitter._replace(terms=terms.scaled(weights)).solved(tried, fit, analysis)
        excess = terms.costs(fit.poses) / cut
        if np.array_equal(weights, excess <= 1) or fitter.run.stopped():
            break
        mu = 2 * mu or 1 / (2 * excess.max() - 1)
        weights = (np.sqrt(mu * (mu + 1) / excess.clip(1e-200)) - mu).clip(0, 1)
    assert fit is not None
    return fitter.descended(tried & (excess <= 1), fit) if mu or excess.max() > 1 else fit


def _search(fitter: Fitter, suspects: Suspects, best: Choice) -> Choice:
    """Move the edges that are on the wrong side of their limits, while that lowers the cost."""
    terms, run = fitter.terms, fitter.run
    limit, movable = CHI_SQUARED_99[degrees_of_freedom(terms)], suspects.edges.copy()
    for done in range(MOST_ROUNDS):
        if best.seen is None:
            best = best._replace(seen=studentize(terms, best.kept, best.poses, run))
        if (seen := best.seen) is None:
            break
        limit, margin = limits(terms, suspects, best.kept, best.poses, seen), WIDENING**done
        wrong = np.where(best.kept, seen.size > limit * margin, seen.size <= limit / margin)
        wrong &= movable
        if not wrong.any() or (suspects.edges & ~movable).sum() > PATIENCE:
            break
        if leaving := (wrong & best.kept).any():  # the worst edge makes its neighbours look bad too
            excess = np.where(wrong & best.kept, seen.size / limit, 0)
            batch = np.argsort(-excess)[: np.sum(excess > excess.max() / 2)]
        else:  # first those that would be least likely to fit by chance
            batch = np.flatnonzero(wrong)
            batch = batch[np.argsort((seen.size / 2 + seen.vagueness)[batch])]
        while len(batch) and not run.stopped():
            kept = best.kept.copy()
            kept[batch] ^= True
            trial = fitter.solved(kept, best) if leaving else fitter.descended(kept, best)
            if trial.truncated(limit) < best.truncated(limit):
                best = trial
                break
            movable[batch] = len(batch) > 1
            batch = batch[: len(batch) // 2]
    return best._replace(limit=limit)


def _better(one: Choice, other: Choice) -> Choice:
    assert one.limit is not None and other.limit is not None
    limit = np.minimum(one.limit, other.limit)
    return min(one, other, key=lambda choice: choice.truncated(limit))


def _exchange(fitter: Fitter, suspects: Suspects, best: Choice) -> Choice:
    """Try without each lone loop that bends the map: a false one shuts several true ones out."""
    untried = suspects.unconfirmed.copy()
    for _ in range(PATIENCE):
        if best.seen is None or best.kept.all() or fitter.run.stopped():
            break
        strained = untried & best.kept & (GROSS * best.seen.size > best.limit)
        if not strained.any():
            break
        edge = int(np.where(strained, best.seen.size, 0).argmax())
        kept, others = best.kept.copy(), suspects.edges.copy()
        kept[edge] = others[edge] = untried[edge] = False
        start = fitter.solved(kept, best)
        best = _better(best, _search(fitter, suspects._replace(edges=others), start))
    return best


def _no_worse_than_all(fitter: Fitter, suspects: Suspects, best: Choice) -> Choice:
    """`best`, or a search from all edges if keeping them all costs less.

    More edges never cost less, so a few of the worst usually settle it without a dense factor.
    """
    if best.seen is None or best.limit is None:
        return best
    out, bar = np.flatnonzero(~best.kept), best.truncated(best.limit)
    out, count, trial = out[np.argsort(-best.seen.size[out])], 1, best
    while not trial.kept.all():
        kept, count = best.kept.copy(), GROSS * count
        kept[out[:count]] = True
        trial = fitter.climbed(kept) if kept.all() else fitter.solved(kept, best)
        if trial.value >= bar or fitter.run.stopped():
            return best
    if trial is best:
        return best
    other = _search(fitter, suspects, trial)
    assert other.limit is not None
    if other.truncated(other.limit) <= trial.value:
        return other
    return trial._replace(limit=other.limit)


def _trusted_misfit(fitter: Fitter, suspects: Suspects, best: Choice) -> int | None:
    """A trusted edge whose rejection would explain the data far better than `best` does."""
    if best.seen is None or best.limit is None or fitter.run.stopped():
        return None
    terms, k = fitter.terms, degrees_of_freedom(fitter.terms)
    usual = variances(best.seen.size, k, best.kept & best.seen.checked, suspects.kind)
    limit = np.where(suspects.edges, best.limit, np.maximum(best.limit, usual * CHI_SQUARED_99[k]))

    def culprit(tried: np.ndarray, seen: Studentized) -> int | None:
        size = np.where(tried, seen.size, 0)
        edge = int(np.where(suspects.edges, -1, size).argmax())
        plain = max(GROSS * limit[edge], NEVER * CHI_SQUARED_99[k[edge]], size.max() / 2)
        if suspects.edges[edge] or size[edge] < plain:
            return None
        other = _graduate(fitter, suspects.edges, tried & (np.arange(len(k)) != edge))
        # Where either of two edges can go, as at the end of a path, neither is plainly false.
        price = limit[~best.kept].max(initial=limit[edge]) + CHI_SQUARED_99[k[edge]]
        return edge if other.truncated(limit) + price < best.truncated(limit) else None

    if (edge := culprit(best.kept, best.seen)) is not None:
        return edge
    # If true edges were rejected in its place, they must be there for it to stand out.
    tried = best.kept | ~suspects.unconfirmed
    if (~tried).sum() < ENOUGH:  # too few to fill the factor
        tried = np.ones(len(tried), bool)
    if np.array_equal(tried, best.kept):
        return None
    seen = studentize(terms, tried, fitter.solved(tried, best).poses, fitter.run)
    return None if seen is None else culprit(tried, seen)
