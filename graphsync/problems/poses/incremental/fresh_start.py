"""Poses from which to descend when the present estimate may be in the wrong local minimum.

This is chordal initialization (Martinec and Pajdla, 2007). If rotations may be any matrices, the
chordal cost is a linear least-squares problem, which has no local minima. Its solution is rounded
to rotations, and a second solve finds the best positions for those.

`least_squares/starts.py` does the same faster, but with some thirty kernels of its own. A live map
has to load every kernel before its first step, so this version uses only those that it has anyway:
each row of a pose's matrix [R t] is padded to the length of a twist.
"""

import numpy as np

from graphsync.linalg.cholesky.factor import damping_ladder
from graphsync.problems.poses.graph.lie_group import identities
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.normal_equations import LEAST_DAMPING, solved
from graphsync.runtime.arrays import Array
from graphsync.sdp.manifold import nearest_rotations

# Positions would shrink the free matrices, so they get only this share of their weight in the first
# solve. That is enough to orient a part which only position fixes or shared landmarks tie down.
POSITION_SHARE = 1e-4
# Where nothing determines a rotation, as about the line of a straight drive, it follows the
# estimate. Its rows start at these multiples, which favour the estimate's vertical.
ESTIMATE_SHARES = np.array([1e-3, 1e-3, 2e-3])


def fresh_start(cost: ChiSquared, estimate: Array) -> Array:
    """A pose for each node of the graph. `estimate` only settles what the edges leave open."""
    reduction, d = cost.reduction, cost.residuals.d
    kappa, tau = _weights(cost)
    poses = identities(reduction.size, d)
    moves = cost.equations.variable >= 0
    poses[moves, :d, :d] = ESTIMATE_SHARES[:d, None] * reduction.reduced(estimate)[moves, :d, :d]
    _solve(cost, poses, kappa, POSITION_SHARE * tau, slice(d + 1))
    poses[:, :d, :d] = nearest_rotations(poses[:, :d, :d])
    _solve(cost, poses, kappa, tau, slice(d, d + 1))
    terms = cost.terms._replace(rotation_weight=kappa, translation_weight=tau)
    return reduction.restore(poses, terms)


def _weights(cost: ChiSquared) -> tuple[Array, Array]:
    """κ and τ of each edge, with the values given for unmeasured axes taken at face value.

    That is about right for planar odometry in 3D and for GPS with no height. A prior on a single
    axis, or on part of a rotation, says too little and gets no weight.
    """
    d, roots = cost.residuals.d, cost.residuals.roots
    kappa, tau = cost.terms.rotation_weight, cost.terms.translation_weight
    diagonal = np.einsum("eab,eab->eb", roots, roots)
    is_relative = ~cost.edges.absolute
    has_plane = is_relative | (np.count_nonzero(diagonal[:, :d], axis=1) > 1)
    return (
        np.where(kappa > 0, kappa, is_relative * diagonal[:, d:].mean(axis=1) / 2),
        np.where(tau > 0, tau, has_plane * diagonal[:, :d].mean(axis=1)),
    )


def _solve(cost: ChiSquared, poses: Array, kappa: Array, tau: Array, free: slice) -> None:
    """Minimise the chordal cost over the `free` columns of each matrix [R t], in place."""
    equations, terms, d = cost.equations, cost.terms, cost.residuals.d
    # One row x of the source's matrix and y of the target's have the error yB − xZ.
    maps = np.stack([-terms.measurement, identities(len(kappa), d)], axis=1)
    if terms.lever is not None:
        maps[:, 1, :d, d] = terms.lever
    maps *= np.sqrt(np.column_stack([kappa] * d + [tau]))[:, None, None, :]
    errors = np.einsum("esra,esac->erc", poses[equations.ends, :d], maps)

    jacobians = np.zeros((len(maps), 2, equations.k, equations.k))
    jacobians[:, :, : d + 1, free] = maps.swapaxes(2, 3)[..., free]
    is_self_loop = terms.source == terms.target
    jacobians[(equations.variable[equations.ends] < 0) | is_self_loop[:, None]] = 0
    equations.linearise(jacobians)
    factor = equations.factor(damping_ladder(LEAST_DAMPING, 1))
    if not factor.definite:
        return
    for row in range(d):
        gradient = np.zeros((len(poses), equations.k))
        forces = np.einsum("esca,ec->esa", jacobians[:, :, : d + 1], errors[:, row])
        np.add.at(gradient, equations.ends, forces)
        poses[:, row] -= solved(factor, gradient)[:, : d + 1]
