"""No misfit undercuts a minorant: by numerical search, and in exact arithmetic where it touches."""

from decimal import Decimal
from math import factorial

import numpy as np
import pytest
from exactly import digits, precisely
from pose_scenes import random_pose

import graphsync as gs
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.graph.kinds import Residual
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.minorants import constants
from graphsync.problems.poses.minorants.objective import (
    lower_cost,
    plain_errors,
    proven_minorants,
    weighted,
)

WIDE = np.longdouble
KINDS = [
    (2, Residual.LOGARITHM),
    (2, Residual.TRANSLATION_ANGLE),
    (2, Residual.TRANSLATION),
    (2, Residual.POLAR),
    (3, Residual.LOGARITHM),
    (3, Residual.TRANSLATION_ANGLE),
    (3, Residual.TRANSLATION_QUATERNION),
    (3, Residual.TRANSLATION),
]
RANGE = 5  # of each bearing and range, which is measured along x


def largest_rotation(residual):
    if residual >= Residual.TRANSLATION:
        return 0
    return 2 if residual == Residual.TRANSLATION_QUATERNION else np.pi


def misfits(residual, errors, d, rho=None):
    """(R, t) for errors of any number type, by power series. `rho` replaces their translation."""
    count, one = len(errors), errors[0, 0] * 0 + 1
    rho = errors[:, :d, None] if rho is None else np.broadcast_to(rho, (count, d, d))
    phi = errors[:, d:]
    if residual == Residual.POLAR:
        phi = errors[:, 1:2] / RANGE
    X = np.zeros((count, 3, 3), errors.dtype) * one
    for axis in range(phi.shape[1]):
        a, b = [(1, 0), (0, 2), (2, 1)][phi.shape[1] - 1 - axis]
        X[:, a, b], X[:, b, a] = phi[:, axis], -phi[:, axis]
    X, eye = X[:, :d, :d], np.eye(d, dtype=int) * one
    x = (phi * phi).sum(axis=1)[:, None, None]
    if residual == Residual.TRANSLATION_QUATERNION:
        return eye + np.sqrt(np.maximum(1 - x / 4, 0 * one)) * X + X @ X / 2, rho

    def series(n):
        total = 0 * x
        for k in reversed(range(24 if errors.dtype == object else 17)):
            total = one / factorial(2 * k + n) - x * total
        return total

    R = eye + series(1) * X + series(2) * (X @ X)
    if residual == Residual.POLAR:
        return eye + 0 * R, (RANGE + rho[:, :1]) * R[:, :, :1] - RANGE * eye[:, :1]
    if residual == Residual.LOGARITHM:
        return R, (eye + series(2) * X + series(3) * (X @ X)) @ rho
    return R, rho


def slack(residual, W, weights, tail, head, errors):
    """χ² less the minorant without its constant, and the size of those two."""
    d = tail.shape[1]
    R, t = misfits(residual, errors, d)
    miss = R @ head - tail
    miss[:, :, d:] += t
    squares = (miss * miss).sum(axis=1)
    terms = weights * np.column_stack([squares[:, :d].sum(axis=1), squares[:, d]])
    products = errors[:, :, None] * W * errors[:, None]
    size = abs(products).sum(axis=(1, 2)) + abs(terms).sum(axis=1)
    return products.sum(axis=(1, 2)) - terms.sum(axis=1), size


def random_cases(d, residual, count, seed, most_condition=12):
    """Information of every shape, and errors from a perfect fit to a half turn."""
    rng, k = np.random.default_rng(seed), 3 * d - 3
    used = d if residual >= Residual.TRANSLATION else k
    condition = rng.choice([0, 0.5, 1, 3, 6, most_condition], count)
    strengths = (
        10 ** (rng.permuted(np.tile(np.linspace(0, 1, used), (count, 1)), axis=1).T * condition).T
    )
    tilt = rng.choice([0, 0.02, 10], count)[:, None, None]
    axes = np.linalg.qr(np.eye(used) + tilt * rng.normal(size=(count, used, used)))[0]
    W = np.zeros((count, k, k))
    W[:, :used, :used] = axes * strengths[:, None] @ axes.transpose(0, 2, 1)
    W = (W + W.transpose(0, 2, 1)) * 10 ** rng.uniform(-2, 4, (count, 1, 1))
    errors = rng.normal(size=(count, k)) * 10 ** rng.uniform(-5, 1, (count, 1))
    turns = errors[:, d:] / np.linalg.norm(errors[:, d:], axis=1, keepdims=True)
    share = rng.choice([0, 1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1], (count, 1))
    errors[:, d:] = share * largest_rotation(residual) * turns
    if residual == Residual.POLAR:
        errors[:, :2] = errors[:, :2].clip(-0.9 * RANGE, 3 * RANGE)
    return W, errors


def designed(d, residual, W, errors):
    measurement = np.tile(np.eye(d + 1), (len(W), 1, 1))
    measurement[:, 0, d] = RANGE
    given = np.full(len(W), residual, np.uint8), W, measurement
    return given, *proven_minorants(*given, errors)


def worst_undercut(residual, W, minorants, offsets, seed, steps=150):
    """How far a random search gets under each minorant, relative to the size of the two sides."""
    rng, d = np.random.default_rng(seed), minorants.tail.shape[1]
    fixed = [array.astype(WIDE) for array in (W, *minorants[:3])]

    def undercut(errors):
        angles = np.linalg.norm(errors[:, d:], axis=1, keepdims=True)
        errors[:, d:] *= np.minimum(1, largest_rotation(residual) * (1 - 1e-15) / (angles + 1e-300))
        if residual == Residual.POLAR:
            errors[:, :2] = errors[:, :2].clip([-RANGE, -np.pi * RANGE], [1e9, np.pi * RANGE])
        else:  # for a given rotation the slack is quadratic in ρ, so go straight to its minimum
            R, V = misfits(residual, errors, d, np.eye(d))
            tau = minorants.weights[:, 1, None, None]
            shift = R @ minorants.head[:, :, d:] - minorants.tail[:, :, d:]
            H = W[:, :d, :d] - tau * V.transpose(0, 2, 1) @ V
            pull = W[:, :d, d:] @ errors[:, d:, None] - tau * V.transpose(0, 2, 1) @ shift
            errors[:, :d] = -(np.linalg.pinv(H, 1e-15) @ pull)[:, :, 0]
        value, size = slack(residual, *fixed, errors.astype(WIDE))
        return (offsets - value) / (size + 1e-300)

    best = minorants.touch.copy()
    worst = undercut(best)
    for step in range(steps):
        # Half of the trials start afresh, since the search would otherwise stay where it touches.
        origin = best if step % 2 else minorants.touch * rng.choice([1, -1, 0], (len(W), 1))
        move = rng.normal(size=best.shape) * 10 ** rng.uniform(-3, 0.7, (len(W), 1))
        trial = origin + move * (rng.random(best.shape) < 0.7)
        found = undercut(trial)
        best[found > worst] = trial[found > worst]
        worst = np.maximum(worst, found)
    return worst


@pytest.mark.parametrize(("d", "residual"), KINDS)
def test_no_search_undercuts_a_minorant(d, residual):
    W, errors = random_cases(d, residual, 120, 0)
    _, minorants, offsets = designed(d, residual, W, errors)
    assert (minorants.weights != 0).any(axis=1).mean() > 0.95
    assert worst_undercut(residual, W, minorants, offsets, 1, 60).max() < 1e-16


@pytest.mark.parametrize(("d", "residual"), KINDS)
def test_the_proof_passes_only_true_minorants_whoever_designed_them(d, residual):
    """Raise the weights of good minorants by up to a half, about the same touching point."""
    rng = np.random.default_rng(2)
    W, errors = random_cases(d, residual, 150, 3, most_condition=2)
    given, minorants, offsets = designed(d, residual, W, errors)
    R, t = misfits(residual, minorants.touch, d)
    fits = R @ minorants.head
    fits[:, :, d:] += t
    factors = 1 + 10 ** rng.uniform(-4, -0.3, (len(W), 2)) * (rng.random((len(W), 2)) < 0.7)
    minorants.weights[:] *= factors
    minorants.tail[:] = fits + (minorants.tail - fits) / factors[:, None, [0] * d + [1]]
    constants.proof(d)(*given, weighted(W, minorants.touch), minorants, offsets)
    passed = np.isfinite(offsets)
    assert 0.1 < passed.mean() < 0.9
    kept = type(minorants)(*(array[passed] for array in minorants))
    assert worst_undercut(residual, W[passed], kept, offsets[passed], 4, 60).max() < 1e-16


@pytest.mark.parametrize(("d", "residual"), KINDS)
@precisely
def test_a_minorant_touches_from_below_in_exact_arithmetic(d, residual):
    """This fails without the allowances for rounding, and if they are too generous."""
    W, errors = random_cases(d, residual, 60, 5, most_condition=1)
    errors *= 0.01 if residual == Residual.POLAR else 0.9
    _, minorants, offsets = designed(d, residual, W, errors)
    exact = map(digits, (W, *minorants[:3], minorants.touch))
    value, size = slack(residual, *exact)
    gaps = (value - digits(offsets)).astype(float)
    assert (gaps >= 0).all()
    touches = (minorants.touch == errors).all(axis=1)
    assert touches.mean() > 0.9
    assert (gaps < 1e-6 * size.astype(float) + 1e-16 * W.max(axis=(1, 2)))[touches].all()


@pytest.mark.parametrize(("d", "residual"), [KINDS[1], KINDS[5], KINDS[6]])
def test_singular_information_gets_a_true_minorant(d, residual):
    rng, k = np.random.default_rng(6), 3 * d - 3
    roots = rng.normal(size=(90, k, k)) * (rng.random((90, k, 1)) < 0.6)
    roots[:60, :d, d:] = roots[:60, d:, :d] = 0
    roots[:30] *= np.eye(k)
    W = roots.transpose(0, 2, 1) @ roots
    _, minorants, offsets = designed(d, residual, W, 0.1 * rng.normal(size=(90, k)))
    assert (minorants.weights != 0).any(axis=1)[W.any(axis=(1, 2))].mean() > 0.9
    tested = (minorants.weights != 0).any(axis=1)
    assert worst_undercut(residual, W, minorants, offsets, 7, 40)[tested].max() < 1e-16


@pytest.mark.parametrize("d", [2, 3])
@precisely
def test_folding_a_minorant_into_the_graph_allows_for_its_rounding(d):
    """A stiff edge whose measured rotation is orthogonal only to 1e-13, and a far fixed pose."""
    rng, k = np.random.default_rng(8), 3 * d - 3
    for _ in range(12):
        Z, fixed = random_pose(rng, d, shift=100), random_pose(rng, d, shift=1e6)
        Z[:d, :d] *= 1 + 3e-14
        graph = gs.PoseGraph.from_arrays([0], [1], [Z], information=1e12 * np.eye(k))
        graph = graph.with_fixed([0], [fixed])
        reduction = PoseReduction(graph)
        cost = ChiSquared(reduction, np.arange(1))
        poses = np.array([fixed, fixed @ Z @ random_pose(rng, d, 1e-6, 1e-6)])
        errors = plain_errors(cost.residuals, poses)
        lower = lower_cost(cost, errors)

        def nearest(T):
            T = digits(T)
            for _ in range(4):
                T[:d, :d] = (3 * T[:d, :d] - T[:d, :d] @ T[:d, :d].T @ T[:d, :d]) / 2
            return T

        misfit = digits(np.eye(d + 1))
        misfit[:d] = np.concatenate(misfits(Residual.LOGARITHM, digits(errors), d), axis=2)[0]
        pose = nearest(graph.fixed[0]) @ nearest(graph.edges.measurement[0]) @ misfit
        pose[:d, d] -= digits(reduction.centre)
        squares = lower.objective.squares
        miss = ((pose @ digits(squares.head[0]) - digits(squares.tail[0]))[:d] ** 2).sum(axis=0)
        value = Decimal(squares.rotation_weight[0]) * miss[:d].sum()
        value += Decimal(squares.translation_weight[0]) * miss[d]
        chi2 = 10**12 * (digits(errors) ** 2).sum()
        assert chi2 / 2 < value + Decimal(lower.objective.constant) <= chi2
