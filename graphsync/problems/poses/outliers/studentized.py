"""How much each edge disagrees with all the other edges that are kept.

A false loop in a loose part of the map bends the map until its own error is small. What gives it
away is χ² with it, minus χ² without it. To first order, that is its squared studentized residual
uᵀC⁻¹u. Here u is its whitened error after the fit, and C is the covariance that u would have if
every edge were as noisy as its information says.

C is estimated by sampling: random noise is put on all edges, and fitted by the linear model. That
takes a fixed number of solves with one Cholesky factor, however many edges there are.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.cholesky.factor import damping_ladder
from graphsync.problems.poses.graph.lie_group import adjoint, inverse
from graphsync.problems.poses.least_squares.normal_equations import LEAST_DAMPING
from graphsync.problems.poses.outliers.acceptance import map_size
from graphsync.problems.poses.outliers.inlier_fit import Fit, Fitter
from graphsync.runtime.arrays import Array

# Noise is sampled in batches, which bounds the memory. All samples give a size to about 15%.
BATCHES, BATCH_WIDTH = 6, 16
# An edge on no cycle has an error of exactly zero. Rounding leaves it less variance than this.
UNCHECKED_VARIANCE = 1e-7
# This fraction of its trace is added to C, whose other directions may belong to no cycle.
RIDGE = 1e-9


class Runs(NamedTuple):
    """For each edge, the first edge of its run (see `LoopPairs.runs`), and its later end."""

    first: Array
    later: Array


class Studentized(NamedTuple):
    """Each edge's error against all the other edges that are kept.

    Attributes:
        size: uᵀC⁻¹u.
        run_share: For a kept loop in a run, the size of the whole run over its number of loops.
        parts: The size for translation and for rotation alone, in two columns.
        log_chance: The argument of `NoiseModel.limits`.
        checked: Whether the edge lies on a cycle. If not, its size is zero whatever it measures.
    """

    size: Array
    run_share: Array
    parts: Array
    log_chance: Array
    checked: Array


def studentize(fitter: Fitter, fit: Fit, runs: Runs | None = None) -> Studentized | None:
    """The studentized residuals of all edges, kept or not. None if the run stops first."""
    stopped, residuals, d = fitter.run.stopped, fitter.residuals, fitter.residuals.d
    used = fit.kept & (fitter.shapes.freedom > 0)
    if not used.any():
        return None
    cost = fitter.cost(used)
    cost.linearise(fit.poses)
    factor = cost.equations.factor(damping_ladder(LEAST_DAMPING, 1), stopped, fitter.run.pool)
    if not factor.definite:
        return None
    errors, blocks = residuals.linearised(fit.poses, cost.variable)
    count, k = errors.shape
    ends = np.column_stack([fitter.terms.source, fitter.terms.target])
    jacobian = _as_sparse(blocks, ends, fitter.reduction.size)
    used_transposed = _as_sparse(blocks * used[:, None, None, None], ends, fitter.reduction.size).T

    def after_fit(noise: Array) -> Array:
        """What is left of these errors once those of the kept edges are fitted. Overwrites them."""
        columns = noise.reshape(count * k, -1)
        columns -= jacobian @ factor.solve(used_transposed @ columns)
        return columns.reshape(noise.shape)

    # Every call uses the same noise, so that sampling error cannot move an edge to and fro.
    rng = np.random.default_rng(fitter.run.options.seed)
    covariance = np.zeros((count, k, k))
    run, to_forces = _forces_on_runs(fitter, fit, blocks, runs)
    run_covariance = np.zeros((run.max() + 1, k, k))
    for _ in range(BATCHES):
        if stopped():
            return None
        sample = after_fit(rng.random((count, k, BATCH_WIDTH)) - 0.5)
        covariance += np.einsum("eac,ebc->eab", sample, sample)
        forces = (to_forces @ sample.reshape(count * k, -1)).reshape(-1, k, BATCH_WIDTH)
        run_covariance += np.einsum("eac,ebc->eab", forces, forces)
    to_mean = 12 / (BATCHES * BATCH_WIDTH)  # the uniform noise has the variance 1/12
    covariance *= to_mean
    run_covariance *= to_mean

    # The rows that an edge does not measure hold pure noise, which must not count.
    is_measured = np.abs(residuals.roots).sum(axis=2) > 0
    covariance = np.where(is_measured[:, :, None] & is_measured[:, None, :], covariance, np.eye(k))
    checked = (np.einsum("eaa->ea", covariance) * is_measured).sum(axis=1) > UNCHECKED_VARIANCE
    root = cost.equations.root
    checked &= root[ends[:, 0]] == root[ends[:, 1]]

    error = after_fit(errors[:, :, None]) * checked[:, None, None]
    size = _quadratic_forms(error, covariance)
    # The roots are upper triangular, so the last entries of an error belong to the rotation alone.
    parts = np.add.reduceat(error[:, :, 0] ** 2 / np.einsum("eaa->ea", covariance), [0, d], axis=1)
    # For a kept edge, C is the inverse of what it would be if the edge were left out.
    log_spread = np.where(fit.kept, -0.5, 0.5) * np.linalg.slogdet(covariance)[1]
    log_volume = fitter.shapes.log_volume(d, map_size(fit.poses[:, :d, d]))
    run_size = _quadratic_forms((to_forces @ error.ravel()).reshape(-1, k, 1), run_covariance)
    run_share = np.zeros(count)
    run_share[run >= 0] = (run_size / np.bincount(run[run >= 0]))[run[run >= 0]]
    return Studentized(size, run_share, parts, log_spread - log_volume, checked)


def _quadratic_forms(vectors: Array, covariances: Array) -> Array:
    """uᵀC⁻¹u for each column u and matrix C. The ridge is added to the matrices in place."""
    traces = np.einsum("eaa->e", covariances)
    np.einsum("eaa->ea", covariances)[:] += RIDGE * traces.clip(1)[:, None]
    return (vectors * np.linalg.solve(covariances, vectors)).sum(axis=(1, 2))


def _forces_on_runs(
    fitter: Fitter, fit: Fit, blocks: Array, runs: Runs | None
) -> tuple[Array, sp.csr_array]:
    """Number the runs of several kept loops, and map whitened errors to the net force on each.

    Returns each edge's run, or −1, and that map as a matrix. A force is the derivative of the run's
    χ² by a rigid motion of all its later ends.
    """
    count, _, k, _ = blocks.shape
    run = np.full(count, -1)
    if runs is None:
        return run, sp.csr_array((0, count * k))
    members = np.bincount(runs.first[fit.kept], minlength=count)[runs.first]
    rows = np.flatnonzero(fit.kept & (members > 1))
    first, run[rows] = np.unique(runs.first[rows], return_inverse=True)
    later = runs.later[rows]
    side = (later == fitter.residuals.edges.target[rows]).astype(int)
    # The motion is a twist of the first loop's later end. The adjoint carries it to the others.
    to_first = inverse(fit.poses[later]) @ fit.poses[runs.later[runs.first[rows]]]
    carried = adjoint(to_first, fitter.residuals.edges.similarity)
    starts = np.append(0, np.cumsum(run >= 0))
    matrix = sp.bsr_array(
        (blocks[rows, side] @ carried, run[rows], starts), (count * k, len(first) * k)
    )
    return run, matrix.tocsr().T


def _as_sparse(blocks: Array, ends: Array, m: int) -> sp.csr_array:
    """The matrix with two k×k `blocks` for each edge, in the columns of its `ends`."""
    count, _, k, _ = blocks.shape
    starts = np.arange(0, ends.size + 1, 2)
    matrix = sp.bsr_array((blocks.reshape(-1, k, k), ends.ravel(), starts), (count * k, m * k))
    compressed = matrix.tocsr()
    compressed.eliminate_zeros()
    return compressed
