"""How much each edge disagrees with all the others that are kept, and how much it may.

A false loop in a loose part of the map bends the map until its own residual is small. What gives
it away is the cost with it, less the cost without it. To first order that is its squared
studentized residual uᵀC⁻¹u, for its whitened residual u and the covariance C that u would have if
every edge were as noisy as its weights say. C is sampled by solving for random noise.
"""

from math import lgamma, log, pi
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.cholesky.factor import damping_ladder
from graphsync.problems.poses.certified.anchoring import Terms
from graphsync.problems.poses.graph.edges import WORLD, Edges
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kinds import RESIDUALS, Kind
from graphsync.problems.poses.graph.lie_group import freedom, homogeneous
from graphsync.problems.poses.graph.odometry import odometry
from graphsync.problems.poses.least_squares.normal_equations import LEAST_DAMPING, NormalEquations
from graphsync.problems.poses.least_squares.residuals import Residuals
from graphsync.runtime.run import Run

# The 99% points of χ², by degrees of freedom.
CHI_SQUARED_99 = np.array([1.0, 6.635, 9.210, 11.345, 13.277, 15.086, 16.812])

# Batches of 16 samples bound the memory, and six of them give a residual's size to about 15%.
SAMPLES = 6, 16

# As multiples of the 99% point: a residual under the first always fits, and honest noise passes the
# second a few times in a million.
ALWAYS, NEVER = 0.03, 2.5
# The fraction of a sample that counts as its tail, and the factor by which an error is gross.
TAIL, GROSS = 0.1, 10
# Real errors have heavy tails, like Student's t with this many degrees of freedom. With 5, false
# loops begin to pass.
STUDENT = 8
# Fewer edges than this say little about the shape of their noise.
ENOUGH = 20


class Suspects(NamedTuple):
    """Which edges may be rejected, which are loops that no neighbour confirms, and their kinds."""

    edges: np.ndarray
    unconfirmed: np.ndarray
    kind: np.ndarray


class Studentized(NamedTuple):
    """Each edge's residual against all the other edges that are kept.

    Attributes:
        size: uᵀC⁻¹u.
        parts: The like for translation and for rotation alone, in two columns.
        vagueness: log √det of the whitened covariance that the other edges give it.
        checked: Whether it closes a cycle. If not, its size is zero whatever it measures.
    """

    size: np.ndarray
    parts: np.ndarray
    vagueness: np.ndarray
    checked: np.ndarray


def degrees_of_freedom(terms: Terms, apart: bool = False) -> np.ndarray:
    """Of each edge; or if `apart`, of its translation and its rotation, in two columns."""
    d = terms.measurement.shape[1] - 1
    counts = d * (terms.translation_weight > 0), (freedom(d) - d) * (terms.rotation_weight > 0)
    return np.column_stack(counts) if apart else counts[0] + counts[1]


def kinds(graph: PoseGraph, terms: Terms) -> np.ndarray:
    """A number for each edge that tells odometry, loops, sightings, priors and fixes apart."""
    return 4 * degrees_of_freedom(terms) + 2 * (graph.edges.source == WORLD) + odometry(graph)


def _precisions(terms: Terms) -> np.ndarray:
    """1/σ for each entry of each edge's twist; κ‖R − I‖² is about 2κθ²."""
    d = terms.measurement.shape[1] - 1
    weights = np.column_stack([terms.translation_weight, 2 * terms.rotation_weight])
    return np.sqrt(weights).repeat([d, freedom(d) - d], axis=1)


def _jacobian(blocks: np.ndarray, ends: np.ndarray, m: int) -> sp.csr_array:
    """The matrix with two k×k `blocks` for each edge, in the columns of its `ends`."""
    (count, _, k, _), starts = blocks.shape, np.arange(0, ends.size + 1, 2)
    J = sp.bsr_array((blocks.reshape(-1, k, k), ends.ravel(), starts), (count * k, m * k)).tocsr()
    J.eliminate_zeros()
    return J


def studentize(terms: Terms, kept: np.ndarray, poses: np.ndarray, run: Run) -> Studentized | None:
    """From `poses` that are optimal for the `kept` edges. None if the run stops first."""
    offsets = None
    if terms.lever is not None:
        offsets = np.stack([homogeneous(None, arm * terms.lever) for arm in (0, 1)], axis=1)
    kind = np.where(terms.rotation_weight == 0, Kind.POSITION, Kind.POSE)
    precision = _precisions(terms)[:, :, None]
    count, k = precision.shape[:2]
    edges = Edges(*terms[:5], kind, offsets=offsets)
    residuals = Residuals(edges, RESIDUALS[kind], precision * np.eye(k))
    kept = kept & precision.any(axis=(1, 2))
    if not kept.any():
        return None
    equations = NormalEquations(len(poses), terms.source[kept], terms.target[kept], k)
    errors, blocks = residuals.linearised(poses, equations.variable)
    equations.linearise(blocks[kept])
    factor = equations.factor(damping_ladder(LEAST_DAMPING, 1), run.stopped)
    if not factor.definite:
        return None

    ends = np.column_stack([terms.source, terms.target])
    pulling = blocks * (kept & (terms.source != terms.target))[:, None, None, None]
    J, pulls = _jacobian(blocks, ends, len(poses)), _jacobian(pulling, ends, len(poses)).T

    def after_fit(noise: np.ndarray) -> np.ndarray:
        """What is left of these errors once the kept edges' are fitted. Overwrites them."""
        columns = noise.reshape(count * k, -1)
        columns -= J @ factor.solve(pulls @ columns)
        return columns.reshape(noise.shape)

    # The same noise in every call, so that sampling error cannot move an edge to and fro.
    rng, covariance = np.random.default_rng(run.options.seed), np.zeros((count, k, k))
    batches, width = SAMPLES
    for _ in range(batches):
        if run.stopped():
            return None
        sample = after_fit(rng.random((count, k, width)) - 0.5)  # of variance 1/12
        covariance += np.einsum("eac,ebc->eab", sample, sample)
    covariance *= 12 / (batches * width)
    # Nothing checks a bridge, so that its residual and its covariance are both zero.
    measured, d = precision[:, :, 0] > 0, poses.shape[1] - 1
    checked = (np.einsum("eii->ei", covariance) * measured).sum(axis=1) > 1e-7
    checked &= equations.root[terms.source] == equations.root[terms.target]
    covariance += 1e-9 * np.einsum("eii->e", covariance).clip(1)[:, None, None] * np.eye(k)
    residual = after_fit(errors[:, :, None]) * checked[:, None, None]
    size = (residual * np.linalg.solve(covariance, residual)).sum(axis=(1, 2))
    parts = np.add.reduceat(residual[:, :, 0] ** 2 / np.einsum("eii->ei", covariance), [0, d], 1)
    vagueness = np.where(kept, -0.5, 0.5) * np.linalg.slogdet(covariance)[1]
    return Studentized(size, parts, vagueness, checked)


def variances(size: np.ndarray, k: np.ndarray, sample: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """For each edge, the real variance over the stated, by the median of its kind in `sample`.

    Each sensor has its own noise. A kind with few edges takes that of the noisiest.
    """
    ratio = (size / (k - 2 / 3).clip(0.455)).clip(1e-200)  # over the median of χ²
    found = np.zeros(len(size))
    for one in np.flatnonzero(np.bincount(kind[sample]) >= ENOUGH):
        found[kind == one] = np.median(ratio[sample & (kind == one)])
    rest = np.median(ratio[sample]) if sample.any() else 1e-200
    return np.where(found > 0, found, max(found.max(), rest))


def evidence(
    terms: Terms, poses: np.ndarray, seen: Studentized, variance: np.ndarray
) -> np.ndarray:
    """The log of how much likelier a perfect fit is for a true edge than for a false one.

    A false edge is taken to end anywhere on the map, at any heading.
    """
    d, k = poses.shape[1] - 1, degrees_of_freedom(terms)
    extents = np.sqrt(12 * np.linalg.eigvalsh(np.cov(poses[:, :d, d].T)).clip(1e-60))
    extents = extents.clip(extents.max() / GROSS)  # a false edge can leave a flat map
    room = np.log(extents).sum() * (terms.translation_weight > 0)
    room += log(2 * pi if d == 2 else 8 * pi**2) * (terms.rotation_weight > 0)
    precision = _precisions(terms)
    room += np.log(np.where(precision > 0, precision, 1)).sum(axis=1)
    gammas = np.array([lgamma((STUDENT + n) / 2) - lgamma(STUDENT / 2) for n in range(7)])
    return room + gammas[k] - k / 2 * np.log(STUDENT * pi * variance) - seen.vagueness


def limits(
    terms: Terms, suspects: Suspects, kept: np.ndarray, poses: np.ndarray, seen: Studentized
) -> np.ndarray:
    """For each edge, the size of residual at which it is as likely false as true."""
    k = degrees_of_freedom(terms)
    nominal, sample = CHI_SQUARED_99[k], suspects.edges & kept & (k > 0) & seen.checked
    if sample.sum() < ENOUGH:
        return NEVER * nominal
    most = nominal * max(NEVER, GROSS * np.quantile((seen.size / nominal)[sample], 1 - TAIL))
    variance = variances(seen.size, k, sample, suspects.kind)
    # The odds of being true, as counted; lower for loops that no neighbour confirms, if those
    # are false more often.
    gross = suspects.edges & (seen.size > np.minimum(most, GROSS * variance * nominal))
    overall, alone = (
        log(((sample & rows).sum() + 1) / ((gross & rows).sum() + 1))
        for rows in (suspects.edges, suspects.unconfirmed)
    )
    odds = np.where(suspects.unconfirmed, min(alone, overall), overall)
    odds += evidence(terms, poses, seen, variance)
    even = STUDENT * variance * np.expm1((2 * odds / (STUDENT + k)).clip(max=300))
    # A heavy tail is taken for noise, unless many false loops confirm each other. A front end that
    # mistakes one corridor for another also mistakes the place along it, and those fill the tail.
    confirmed, stated = suspects.edges & ~suspects.unconfirmed, nominal * variance.clip(1)
    within = suspects.edges & (seen.size <= most)
    aliased = (confirmed & ~within).sum() > TAIL * confirmed.sum()
    if aliased and (within & (seen.size > stated)).sum() > TAIL * within.sum():
        most = np.minimum(most, stated)
    return np.minimum(even, most).clip(ALWAYS * nominal)
