"""Coordinates for small motions of poses: turns in each pose's own frame, then shifts.

Turn k moves the rows a = k and z = (k + 1) mod d of a slice Y: row a along row z, and row z against
row a. There is one turn in the plane and three in space.
"""

from functools import cache
from typing import Any

import numpy as np

from graphsync.kernels.jit import Kernel, kernel
from graphsync.runtime.arrays import Array


def turns(d: int) -> int:
    return d * (d - 1) // 2


def on_turns(blocks: Array) -> Array:
    """⟨V, BV⟩ as a form on the turns of V, for each d×d block B."""
    m, d, r = len(blocks), blocks.shape[1], turns(blocks.shape[1])
    k, generators = np.arange(r), np.zeros((r, d, d))
    generators[k, k, (k + 1) % d], generators[k, (k + 1) % d, k] = 1, -1
    forms = np.einsum("kab,lcb->ackl", generators, generators).reshape(d * d, r * r)
    return (blocks.reshape(m, d * d) @ forms).reshape(m, r, r)


@cache
def restriction(d: int) -> Kernel:
    """The data matrix as a form on motions at (Y, t): its `blocks`, and the zeroed `diagonal`.

    `edges` is as in `pose_cost`. Unless `measured`, each measurement is replaced by what the poses
    predict. Only the turns' columns of the diagonal are written. `work` is (5, d, d) scratch.
    """
    r = turns(d)

    @kernel
    def restrict(
        edges: Any, Y: Array, t: Array, measured: bool, work: Array, diagonal: Array, blocks: Array
    ) -> None:
        source, target, T, A, kappa, tau = edges
        # C is the predicted rotation, and R the one that is used. Each end's turns swing an arm,
        # whose tip moves the translation residual by the rows of `tail` or `head`.
        C, R, arms, tail, head = work[0], work[1], work[2], work[3], work[4]
        for e in range(np.uint64(len(source))):
            i, j, firm, stiff = np.uint64(source[e]), np.uint64(target[e]), tau[e], kappa[e]
            for a in range(d):
                arms[1, a] = A[e, a, d] if len(A) else 0.0
            for a in range(d):
                arm = 0.0
                for c in range(d):
                    total = 0.0
                    for k in range(d):
                        total += Y[i, a, k] * Y[j, c, k]
                    C[a, c], R[a, c] = total, T[e, a, c] if measured else total
                    arm += Y[i, a, c] * (t[j, c] - t[i, c]) + total * arms[1, c]
                    blocks[e, r + a, r + c] = -firm * (a == c)
                arms[0, a] = T[e, a, d] if measured else arm
            for k in range(r):
                z = (k + 1) % d
                for c in range(d):
                    tail[k, c] = arms[0, z] * Y[i, k, c] - arms[0, k] * Y[i, z, c]
                    head[k, c] = arms[1, k] * Y[j, z, c] - arms[1, z] * Y[j, k, c]
                    blocks[e, k, r + c], blocks[e, r + c, k] = firm * tail[k, c], -firm * head[k, c]
                    diagonal[i, r + c, k] -= firm * tail[k, c] * (i != j)
                    diagonal[j, r + c, k] += firm * head[k, c] * (i != j)
            for k in range(r):
                z = (k + 1) % d
                for c in range(r):
                    y, across, first, second = (c + 1) % d, 0.0, 0.0, 0.0
                    for a in range(d):
                        across += tail[k, a] * head[c, a]
                        first += tail[k, a] * tail[c, a]
                        second += head[k, a] * head[c, a]
                    same = R[k, c] * C[z, y] + R[z, y] * C[k, c]
                    turn = same - R[k, y] * C[z, c] - R[z, c] * C[k, y]
                    blocks[e, k, c] = both = firm * across - stiff * turn
                    diagonal[i, k, c] += firm * first + 2 * stiff * (k == c)
                    diagonal[j, k, c] += firm * second + 2 * stiff * (k == c)
                    if i == j:  # a loop's two off-diagonal blocks land on the diagonal too
                        diagonal[i, k, c] += both
                        diagonal[i, c, k] += both

    return restrict


@cache
def exchange(d: int) -> Kernel:
    """Write the turns of V at Y into x, or if `back`, add the turns x at Y to V."""
    r = turns(d)

    @kernel
    def convert(Y: Array, V: Array, x: Array, back: bool) -> None:
        for i in range(np.uint64(len(Y))):
            for k in range(r):
                z, turn = (k + 1) % d, x[i, k]
                if back:
                    for c in range(d):
                        V[i, k, c] += turn * Y[i, z, c]
                        V[i, z, c] -= turn * Y[i, k, c]
                else:
                    for c in range(d):
                        turn += V[i, k, c] * Y[i, z, c] - V[i, z, c] * Y[i, k, c]
                    x[i, k] = turn

    return convert
