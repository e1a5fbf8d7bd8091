"""Proofs for graphs whose largest weights round so coarsely that they hide all the others.

Lowering weights lowers the data matrix M, and its factor then rounds less. That helps in two ways.
The factor of the lower matrix can stand in for that of M in the proof, which does not weaken the
bound. If that fails too, the dual of the graph with lower weights is a dual for the true graph.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graphsync.problems.poses.certified.cost import PoseCost
from graphsync.problems.poses.certified.data_matrix import DataMatrix, IndefiniteLaplacian
from graphsync.problems.poses.certified.local import descend
from graphsync.problems.poses.certified.proof import PoseProof
from graphsync.problems.poses.certified.terms import Squares
from graphsync.results.solution import OPTIMAL_GAP
from graphsync.runtime.arrays import EPS, Array
from graphsync.sdp.certificate import Certifier
from graphsync.sdp.cost import Point
from graphsync.sdp.staircase import Outcome, staircase

# First the heaviest weights are capped at these multiples of the lower quartile, in turn.
CAPS = 1e8, 1e6, 1e4, 1e2
# Then all translation weights are multiplied by these factors. The rounding that matters most is in
# the positions, because a small turn moves them by a long lever.
FACTORS = 1e-1, 1e-2, 1e-3, 1e-5, 1e-8, 1e-11
# A lower matrix overrates what is left to gain, so the descent goes on to this fraction of `tol`.
POLISH = 1e-4
# Lowering all translation weights can lose much of the bound. It is only worth a whole solve while
# the bound is below this fraction of the value.
POOR_BOUND = 0.5


class Lowering(NamedTuple):
    """The terms with lower weights, and whether only the heaviest ones have changed."""

    squares: Squares
    is_cap: bool


def lowerings(squares: Squares) -> Iterator[Lowering]:
    """The ways to lower the weights, from the mildest on. Negative weights stay as they are."""
    weights = squares.rotation_weight, squares.translation_weight
    usual = [np.quantile(w[w > 0], 0.25, method="lower") if (w > 0).any() else 0 for w in weights]
    for cap in CAPS:
        kappa, tau = (np.minimum(w, cap * level) for w, level in zip(weights, usual))
        capped = squares._replace(rotation_weight=kappa, translation_weight=tau)
        if not np.array_equal((kappa, tau), weights):
            yield Lowering(capped, True)
    if (tau > 0).any():
        for factor in FACTORS:
            yield Lowering(capped._replace(translation_weight=np.minimum(factor * tau, tau)), False)


def stand_in(cost: PoseCost, lower: Squares, point: Point) -> PoseProof:
    """The proof of a matrix ⪯ M with the `lower` weights, whose terms pull as hard at `point`.

    For σ < τ and any δ, τ‖r‖² ≥ σ‖r + δ‖² − ‖δ‖²·τσ/(τ − σ), with equality at δ = (τ/σ − 1)r. Here
    δ turns with the term's source. So it moves the measurement, and lowers the source's diagonal
    block.
    """
    m, d = cost.m, cost.d
    rows = np.flatnonzero(lower.translation_weight < cost.squares.translation_weight)
    tau = cost.squares.translation_weight[rows, None, None]
    sigma = lower.translation_weight[rows, None, None]
    i, j = lower.source[rows], lower.target[rows]
    Y = point.Y.reshape(m, d, -1)
    t = point.detail.t.reshape(m, -1, Y.shape[2])
    residual = t[j] - t[i] - lower.tail[rows, :d, d:].transpose(0, 2, 1) @ Y[i]
    if lower.has_head:
        residual += lower.head[rows, :d, d:].transpose(0, 2, 1) @ Y[j]
    moved = lower.tail.copy()
    moved[rows, :d, d:] -= (tau / sigma - 1) * (Y[i] @ residual.transpose(0, 2, 1))
    delta = (lower.tail[rows, :d, d:] - moved[rows, :d, d:]) * np.sqrt(
        sigma * (tau / (tau - sigma))
    )
    correction = np.zeros((m, d, d))
    np.add.at(correction, i, delta @ delta.transpose(0, 2, 1))

    proof = PoseProof(DataMatrix(cost.M.analysis, lower._replace(tail=moved)), cost.pool)
    blocks = proof.M.diagonal[:, :d, :d]
    summed = (np.bincount(i, minlength=m) + 16) * np.einsum("iaa->i", correction)
    proof.assembly_error[:, :d] += EPS * (summed + np.einsum("iab->i", np.abs(blocks)))[:, None]
    blocks -= correction
    return proof


def with_lower_weights(cost: PoseCost, stalled: Outcome, most: int) -> Outcome:
    """Try to close the gap of a staircase that has stalled, with at most `most` columns."""
    point, certifier, _ = stalled
    point = _polished(cost, certifier, point.Y, point)
    if _proven_by_stand_in(cost, certifier, point):
        return Outcome(point, certifier, "converged")
    lowest = _solve_lower_graphs(cost, certifier, point, most)
    done = certifier.converged(lowest)
    if not done and lowest.value < point.value:
        done = _proven_by_stand_in(cost, certifier, lowest)
    return Outcome(lowest, certifier, "converged" if done else certifier.run.stopped() or "stalled")


def _polished(cost: PoseCost, certifier: Certifier, Y: Array, best: Point) -> Point:
    """The end of a descent from Y, unless `best` is lower."""
    end = descend(cost, Y, certifier.tol * POLISH, certifier.run)
    return min(end, best, key=lambda point: point.value)


def _proven_by_stand_in(cost: PoseCost, certifier: Certifier, point: Point) -> bool:
    for lowering in lowerings(cost.squares):
        if certifier.run.stopped():
            break
        cost.lowered = stand_in(cost, lowering.squares, point)
        proven = certifier.converges_by_factor(point)
        cost.lowered = None
        if proven:
            return True
    return False


def _solve_lower_graphs(cost: PoseCost, certifier: Certifier, point: Point, most: int) -> Point:
    """Give `certifier` the duals of graphs with lower weights. Returns the best point met."""
    run = certifier.run
    solved = False
    for squares, is_cap in lowerings(cost.squares):
        assert certifier.best is not None
        wanted = (1 - OPTIMAL_GAP if is_cap else POOR_BOUND) * point.value
        if run.stopped() or certifier.best.bound >= wanted:
            break
        if is_cap and solved:  # a lower cap can only give a lower bound
            continue
        try:
            lower = PoseCost(cost.M.analysis, squares, run.pool, cost.added)
        except IndefiniteLaplacian:
            break
        if lower.laplacian_only:
            continue
        found, other, status = staircase(
            lower, point.Y.copy(), certifier.tol / 4, most, run, certifier
        )
        assert other.best is not None
        certifier.best = max(certifier.best, other.best, key=lambda proof: proof.bound)
        certifier.lanczos.risk = other.lanczos.risk
        point = _polished(cost, certifier, found.Y, point)
        solved = status == "converged"
        if certifier.converged(point) or (solved and not is_cap):
            break
    return point
