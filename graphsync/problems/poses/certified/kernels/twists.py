"""The pose cost's Hessian in twist coordinates, which describe small rigid motions of the poses.

A twist here lists its rotational coordinates first, in the pose's own frame, and then a translation
in the world's axes. Rotational coordinate k acts on the rows k and z = (k + 1) mod d of a slice Y:
it moves row k along row z, and row z against row k. There is one such coordinate in the plane, and
there are three in space.
"""

import numpy as np

from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.types import f64_2d, f64_3d
from graphsync.problems.poses.certified.terms import Squares
from graphsync.runtime.arrays import Array


def rotational_freedom(d: int) -> int:
    """The number of rotational coordinates."""
    return d * (d - 1) // 2


def on_rotations(blocks: Array) -> Array:
    """For each d×d block B, the quadratic form ⟨V, BV⟩ in the rotational coordinates of V."""
    m, d, _ = blocks.shape
    r = rotational_freedom(d)
    k = np.arange(r)
    generators = np.zeros((r, d, d))
    generators[k, k, (k + 1) % d] = 1
    generators[k, (k + 1) % d, k] = -1
    forms = np.einsum("kab,lcb->ackl", generators, generators).reshape(d * d, r * r)
    return (blocks.reshape(m, d * d) @ forms).reshape(m, r, r)


@variants(d=(2, 3))
def restriction(d: int) -> Kernel:
    """The data matrix as a quadratic form on the twists at (Y, t).

    The kernel writes one of `blocks` for each term, and adds to the rotational columns of
    `diagonal`. Unless `measured`, each measurement is replaced by the one that the poses fit
    exactly. The rotation block of `head` is taken to be the identity. `work` is (5, d, d) scratch
    space.
    """
    r = rotational_freedom(d)

    @kernel
    def restrict(
        squares: Squares,
        Y: f64_3d,
        t: f64_2d,
        measured: bool,
        work: f64_3d,
        diagonal: f64_3d,
        blocks: f64_3d,
    ) -> None:
        source, target, tails, heads, rotation_weight, translation_weight, _ = squares
        predicted = work[0]  # the relative rotation of the two poses
        used = work[1]  # that, or the measured one
        arms = work[2]  # the lever arms b and a of the source and the target
        # Row k is how rotational coordinate k of that end moves the translation residual.
        by_source = work[3]
        by_target = work[4]
        for e in range(np.uint64(len(source))):
            i = np.uint64(source[e])
            j = np.uint64(target[e])
            kappa = rotation_weight[e]
            tau = translation_weight[e]
            for a in range(d):
                arms[1, a] = heads[e, a, d] if len(heads) else 0.0
            for a in range(d):
                arm = 0.0
                for c in range(d):
                    total = 0.0
                    for k in range(d):
                        total += Y[i, a, k] * Y[j, c, k]
                    predicted[a, c] = total
                    used[a, c] = tails[e, a, c] if measured else total
                    arm += Y[i, a, c] * (t[j, c] - t[i, c]) + total * arms[1, c]
                    blocks[e, r + a, r + c] = -tau * (a == c)
                arms[0, a] = tails[e, a, d] if measured else arm
            for k in range(r):
                z = (k + 1) % d
                for c in range(d):
                    by_source[k, c] = arms[0, z] * Y[i, k, c] - arms[0, k] * Y[i, z, c]
                    by_target[k, c] = arms[1, k] * Y[j, z, c] - arms[1, z] * Y[j, k, c]
                    blocks[e, k, r + c] = tau * by_source[k, c]
                    blocks[e, r + c, k] = -tau * by_target[k, c]
                    diagonal[i, r + c, k] -= tau * by_source[k, c] * (i != j)
                    diagonal[j, r + c, k] += tau * by_target[k, c] * (i != j)
            for k in range(r):
                z = (k + 1) % d
                for c in range(r):
                    y = (c + 1) % d
                    across = at_source = at_target = 0.0
                    for a in range(d):
                        across += by_source[k, a] * by_target[c, a]
                        at_source += by_source[k, a] * by_source[c, a]
                        at_target += by_target[k, a] * by_target[c, a]
                    overlap = used[k, c] * predicted[z, y] + used[z, y] * predicted[k, c]
                    overlap -= used[k, y] * predicted[z, c] + used[z, c] * predicted[k, y]
                    coupling = tau * across - kappa * overlap
                    blocks[e, k, c] = coupling
                    diagonal[i, k, c] += tau * at_source + 2 * kappa * (k == c)
                    diagonal[j, k, c] += tau * at_target + 2 * kappa * (k == c)
                    if i == j:  # the two off-diagonal blocks of a self-loop lie on the diagonal too
                        diagonal[i, k, c] += coupling
                        diagonal[i, c, k] += coupling

    return restrict


@variants(d=(2, 3))
def conversion(d: int) -> Kernel:
    """Add the rotational coordinates of the tangent V at Y to x, or with `back`, the reverse."""
    r = rotational_freedom(d)

    @kernel
    def convert(Y: f64_3d, V: f64_3d, x: f64_2d, back: bool) -> None:
        for i in range(np.uint64(len(Y))):
            for k in range(r):
                z = (k + 1) % d
                angle = x[i, k]
                if back:
                    for c in range(d):
                        V[i, k, c] += angle * Y[i, z, c]
                        V[i, z, c] -= angle * Y[i, k, c]
                else:
                    for c in range(d):
                        angle += V[i, k, c] * Y[i, z, c] - V[i, z, c] * Y[i, k, c]
                    x[i, k] = angle

    return convert
