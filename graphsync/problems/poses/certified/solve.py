"""From plain terms to poses: the chordal start, the staircase, and the rounding to rotations."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.ordering import Analysis
from graphsync.problems.poses.certified.anchoring import Terms
from graphsync.problems.poses.certified.cost import PoseCost
from graphsync.problems.poses.certified.lower_weights import softenings, stand_in
from graphsync.problems.poses.graph.kernels import spread_rotations
from graphsync.relaxation.to_solution import as_solution
from graphsync.results.solution import OPTIMAL_GAP, Solution
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run
from graphsync.sdp import manifold
from graphsync.sdp.cost import Point
from graphsync.sdp.staircase import Outcome, staircase
from graphsync.sdp.trust_region import trust_region

HELD = 1e6  # times its degree: the weight that pins a rotation in the chordal start
# That start is found in float32 if the weights lie within this ratio, and unless noise makes its
# matrices fade to this size with their distance from the pinned one.
EVEN, FADED = 1e3, 1e-20
RELAXATION_TIME = 0.9  # of a time limit; the rest is for a second solve at rank d
POLISH = 1e-4  # of tol: a softer factor overrates what is left to gain


class Answer(NamedTuple):
    """Homogeneous poses, in some frame for each component, and their cost."""

    poses: Array
    value: float
    rounding: float


def certified_poses(
    analysis: Analysis,
    terms: Terms,
    nodes: Sequence[Hashable],
    run: Run,
    rotations: Array | None = None,
    centre: Array | None = None,
) -> tuple[Answer, Solution]:
    """The best poses found, from `rotations` (m, d, d) if given, and their relaxation.

    `analysis` is `cost.plan` of the same edges; their weights may have changed. To judge other
    poses, compare their cost with this bound. `centre` is what was subtracted from the input's
    coordinates; it tells how coarse their last digits are.
    """
    cost, tol = PoseCost(analysis, terms, run.pool), run.options.tol or OPTIMAL_GAP
    cost.far = 0.0 if centre is None else float(centre @ centre)
    most = int(run.options.max_rank or max(cost.m * cost.d, 8))
    if most < cost.d:
        raise InputError(f"max_rank={most} is out of range: these poses need at least {cost.d}.")
    with run.clock.until(run.clock.after(RELAXATION_TIME)):
        outcome = staircase(cost, start(cost, rotations, run), tol, most, run)
        if outcome.status == "stalled" and not cost.lean:
            outcome = with_softer_edges(cost, terms, outcome, most)
    point = outcome.point
    slices = point.Y.reshape(cost.m, cost.d, -1)
    if point.Y.shape[1] > cost.d or (manifold.determinants(slices) < 0).any():
        point = descend(cost, rounded(cost, point.Y), min(tol, OPTIMAL_GAP) / 10, run)
    relaxation = as_solution(outcome, nodes)
    if relaxation.status == "stalled" and (relaxation.gap or 0) > max(tol, OPTIMAL_GAP):
        notice(
            "float64 has too few digits to prove these poses optimal. The bound is true, and the "
            "poses may well be the best. The cause is weights that lie very far apart, a very long "
            "stretch with no loop closure, or residuals near the data's last digits. It helps to "
            "fix a pose (with_fixed) in place of a hard prior, and to lower the largest weights."
        )
    return as_answer(cost, point), relaxation


def with_softer_edges(cost: PoseCost, terms: Terms, outcome: Outcome, most: int) -> Outcome:
    """Prove a bound with the largest weights lowered, where their rounding hid all the rest.

    Lower weights lower M. So a softer graph's factor can stand in for the true one, which costs
    the bound nothing. Failing that, the softer graph's own dual holds for the true cost too.
    """
    point, certifier, _ = outcome
    run, tol, settled = certifier.run, certifier.tol, False
    assert certifier.best is not None

    def proven(point: Point) -> bool:
        for _, softer in softenings(terms):
            if run.stopped():
                break
            cost.softer = None  # so that two are never held at once
            cost.softer = stand_in(cost, softer, point)
            if certifier.converges_by_factor(point):
                return True
        return False

    def lowest(Y: Array) -> Point:
        return min(descend(cost, Y, tol * POLISH, run), point, key=lambda end: end.value)

    if proven(point := lowest(point.Y)):
        return Outcome(point, certifier, "converged")
    before, cost.softer = point.value, None
    for is_cap, softer in softenings(terms):
        # A cap loses little of the bound, and softening all positions may lose much.
        wanted = (1 - OPTIMAL_GAP if is_cap else 0.5) * point.value
        if run.stopped() or certifier.best.bound >= wanted:
            break
        if (is_cap and settled) or (soft := PoseCost(cost.analysis, softer, run.pool)).lean:
            continue
        found, proof, status = staircase(soft, point.Y.copy(), tol / 4, most, run, certifier)
        assert proof.best is not None
        certifier.best = max(certifier.best, proof.best, key=lambda one: one.bound)
        certifier.lanczos.risk = proof.lanczos.risk
        point, settled = lowest(found.Y), status == "converged"
        if certifier.converged(point) or (settled and not is_cap):
            break
    done = certifier.converged(point) or (point.value < before and proven(point))
    return Outcome(point, certifier, "converged" if done else run.stopped() or "stalled")


def local_poses(
    analysis: Analysis, terms: Terms, run: Run, rotations: Array | None = None, tol: float = 1e-4
) -> Answer:
    """A local minimum to about the relative accuracy `tol`, with no proof."""
    cost = PoseCost(analysis, terms, run.pool)
    return as_answer(cost, descend(cost, start(cost, rotations, run), tol, run))


def descend(cost: PoseCost, Y: Array, tol: float, run: Run) -> Point:
    point = cost.at(Y)
    while True:
        before = point.value
        point, _ = trust_region(cost, point, tol * before + cost.rounding(point) / 10, run)
        if not point.value < before / 2:
            return point


def as_answer(cost: PoseCost, point: Point) -> Answer:
    d = cost.d
    poses = np.zeros((cost.m, d + 1, d + 1))
    poses[:, :d, :d] = point.Y.reshape(-1, d, d).transpose(0, 2, 1)
    poses[:, :d, d], poses[:, d, d] = point.detail.t, 1
    return Answer(poses, point.value, cost.rounding(point))


def start(cost: PoseCost, rotations: Array | None, run: Run) -> Array:
    if rotations is None:
        Y = None if cost.lean else chordal(cost, run)
        if Y is not None:
            return manifold.nearest_rotations(Y.reshape(-1, cost.d, cost.d)).reshape(Y.shape)
        rotations, known = np.tile(np.eye(cost.d), (cost.m, 1, 1)), np.zeros(cost.m, bool)
        indptr, _, slots = cost.analysis.pattern
        tree = indptr.astype(np.int64), slots.astype(np.int64) >> 1
        spread_rotations(*cost.edges[:3], *tree, known, rotations)
    return manifold.nearest_rotations(rotations.transpose(0, 2, 1)).reshape(-1, cost.d)


def chordal(cost: PoseCost, run: Run) -> Array | None:
    """The rotation terms' least squares over all matrices (Martinec and Pajdla, 2007)."""
    m, d, (_, _, T, _, kappa, _) = cost.m, cost.d, cost.edges
    degrees, held = cost.degrees(kappa), np.flatnonzero(cost.roots(kappa) == np.arange(m))
    degrees[held] = HELD * (degrees[held] + cost.scale[held])
    blocks = T[:, :d, :d].copy()
    blocks *= -kappa[:, None, None]
    diagonal = degrees[:, None, None] * np.eye(d)
    even = cost.preconditioner.single and 0 < kappa.max() < EVEN * kappa.min()
    for single in (True, False) if even else (False,):
        factor = Cholesky(cost.analysis, diagonal, blocks, run.stopped, run.pool, single)
        if factor.definite:
            Y = np.zeros((m, d, d))
            Y[held] = diagonal[held]
            factor.solve(Y.reshape(-1, d))
            if not single or np.einsum("iab,iab->i", Y, Y).min() > FADED**2:
                return Y.reshape(-1, d)
    return None


def rounded(cost: PoseCost, Y: Array) -> Array:
    """Each component's d leading axes, mirrored if most of its slices are, then made rotations."""
    d, (kappa, tau) = cost.d, cost.edges[4:]
    _, part = np.unique(cost.roots(kappa + tau), return_inverse=True)
    slices, gram = Y.reshape(cost.m, d, -1), np.zeros((part.max() + 1, Y.shape[1], Y.shape[1]))
    np.add.at(gram, part[cost.turning], (slices.transpose(0, 2, 1) @ slices)[cost.turning])
    flat = slices @ np.linalg.eigh(gram)[1][part, :, -d:]
    votes = np.bincount(part, np.sign(manifold.determinants(flat)) * cost.turning)
    flat[votes[part] < 0, :, 0] *= -1
    return manifold.nearest_rotations(flat).reshape(-1, d)
