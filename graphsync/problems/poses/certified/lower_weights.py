"""The same pose graph with lower weights, whose factor has less rounding."""

from collections.abc import Iterator

import numpy as np

from graphsync.problems.poses.certified.anchoring import Terms
from graphsync.problems.poses.certified.cost import PoseCost
from graphsync.runtime.arrays import EPS
from graphsync.sdp.cost import Point

# Caps on the weights, as multiples of the lower quartile, for a proof that failed without one.
CAPS = 1e8, 1e6, 1e4, 1e2
YIELDS = 1e-1, 1e-2, 1e-3, 1e-5, 1e-8, 1e-11  # and then factors on all translation weights


def softenings(terms: Terms) -> Iterator[tuple[bool, Terms]]:
    """(whether only the heaviest edges are softer, the terms), from the mildest change on."""
    weights = terms.rotation_weight, terms.translation_weight
    usual = [np.quantile(w[w > 0], 0.25, method="lower") if w.any() else 0 for w in weights]
    for cap in CAPS:
        kappa, tau = (np.minimum(w, cap * level) for w, level in zip(weights, usual))
        if not np.array_equal((kappa, tau), weights):
            yield True, terms._replace(rotation_weight=kappa, translation_weight=tau)
    # The rounding that counts is in the positions, since a turn moves them by a long lever.
    for factor in YIELDS if tau.any() else ():
        yield False, terms._replace(rotation_weight=kappa, translation_weight=factor * tau)


def stand_in(cost: PoseCost, softer: Terms, point: Point) -> PoseCost:
    """A matrix ⪯ that of `cost`, with the `softer` weights, whose edges pull as hard at `point`.

    For any δ, τ‖r‖² ≥ σ‖r + δ‖² − τσ/(τ − σ)·‖δ‖² if σ < τ, with equality at δ = (τ/σ − 1)r. Here
    δ turns with the edge's source. So it moves the measurement, and lowers that node's block.
    """
    m, d, tau, sigma = cost.m, cost.d, cost.edges[5], softer.translation_weight
    e = np.flatnonzero(sigma < tau)
    i, j, step, tau, sigma = (
        softer.source[e],
        softer.target[e],
        softer.measurement,
        tau[e],
        sigma[e],
    )
    Y, t = point.Y.reshape(m, d, -1), point.detail.t
    residual = t[j] - t[i] - np.einsum("ea,eap->ep", step[e, :d, d], Y[i])
    if softer.lever is not None:
        residual += np.einsum("ea,eap->ep", softer.lever[e], Y[j])
    moved = step.copy()
    moved[e, :d, d] -= (tau / sigma - 1)[:, None] * np.einsum("eap,ep->ea", Y[i], residual)
    delta = (step[e, :d, d] - moved[e, :d, d]) * np.sqrt(sigma * (tau / (tau - sigma)))[:, None]
    lowering = np.zeros((m, d, d))
    np.add.at(lowering, i, delta[:, :, None] * delta[:, None, :])

    soft = PoseCost(cost.analysis, softer._replace(measurement=moved), cost.pool)
    blocks = soft.diagonal[:, :d, :d]
    rounding = (np.bincount(i, minlength=m) + 16) * np.einsum("iaa->i", lowering)
    soft.proof.doubt[:, :d] += EPS * (rounding + np.einsum("iab->i", np.abs(blocks)))[:, None]
    blocks -= lowering
    return soft
