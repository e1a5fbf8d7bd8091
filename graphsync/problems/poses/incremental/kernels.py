"""The pose cost one edge at a time, for an estimate that changes at every step.

Node 0 is the world. A step δ = (v, ω) is in the world's axes: a pose moves by v and turns by ω
about its own position. In those terms the Gauss-Newton matrix depends on the estimate only through
the edges' lever arms, so a factor of it stays useful while the map bends. `terms[e]` is the edge's
measurement [R t], with the lever arm on its target as a last row; `weights[e]` is (κ, τ).
"""

from functools import cache

import numpy as np

from graphsync.kernels import tiles
from graphsync.kernels.jit import Kernel, kernel, summing_kernel
from graphsync.runtime.arrays import Array


@cache
def evaluation(d: int) -> Kernel:
    """The cost of the edges `rows`. Half its gradient is added to g."""
    turns = d * (d - 1) // 2

    @summing_kernel
    def evaluate(rows: Array, edges: tuple[Array, ...], poses: Array, g: Array) -> float:
        ends, terms, weights = edges
        total = 0.0
        miss, arm, lever, r = np.empty((d, d)), np.empty(d), np.empty(d), np.empty(d)
        for e in rows:
            i, j, kappa, tau = ends[e, 0], ends[e, 1], weights[e, 0], weights[e, 1]
            for a in range(d):
                arm[a] = lever[a] = 0
                for c in range(d):
                    arm[a] += poses[i, a, c] * terms[e, c, d]
                    lever[a] += poses[j, a, c] * terms[e, d, c]
                    entry = poses[j, a, c]
                    for k in range(d):
                        entry -= poses[i, a, k] * terms[e, k, c]
                    miss[a, c] = entry
                    total += kappa * entry * entry
                r[a] = (poses[j, a, d] - poses[i, a, d]) + (lever[a] - arm[a])
                total += tau * r[a] * r[a]
                g[i, a] -= tau * r[a]
                g[j, a] += tau * r[a]
            for axis in range(turns):  # a turn about this axis takes axis a towards axis c
                a, c = (axis + 3 - turns + 1) % 3, (axis + 3 - turns + 2) % 3
                torque = 0.0
                for k in range(d):
                    torque += miss[c, k] * poses[j, a, k] - miss[a, k] * poses[j, c, k]
                g[i, d + axis] -= kappa * torque + tau * (arm[a] * r[c] - arm[c] * r[a])
                g[j, d + axis] += kappa * torque + tau * (lever[a] * r[c] - lever[c] * r[a])
        return total

    return evaluate


@cache
def linearisation(d: int) -> Kernel:
    """J[k] gets the weighted Jacobians of edge `rows[k]`, by the two nodes `moving[k]`.

    An end that is the world or is `held` has a zero Jacobian, and the other end stands in for it.
    The source's arm is the measured one. With `settled` it is the present one, which differs by the
    residual, and makes a rigid turn of the whole map cost exactly nothing.
    """
    turns = d * (d - 1) // 2

    @kernel
    def linearise(
        rows: Array,
        edges: tuple[Array, ...],
        poses: Array,
        settled: bool,
        held: int,
        moving: Array,
        J: Array,
    ) -> None:
        ends, terms, weights = edges
        arms = np.empty((2, d))
        for k, e in enumerate(rows):
            i, j = ends[e, 0], ends[e, 1]
            turning, shifting = np.sqrt(2 * weights[e, 0]), np.sqrt(weights[e, 1])
            for a in range(d):
                arms[0, a] = arms[1, a] = 0
                for c in range(d):
                    arms[0, a] += poses[i, a, c] * terms[e, c, d]
                    arms[1, a] += poses[j, a, c] * terms[e, d, c]
                if settled:
                    arms[0, a] = poses[j, a, d] - poses[i, a, d] + arms[1, a]
            for end in range(2):
                still = ends[e, end] == 0 or ends[e, end] == held
                sign, moving[k, end] = 0 if still else 2 * end - 1, ends[e, end ^ still]
                for a in range(d + turns):
                    for c in range(d + turns):
                        J[k, end, a, c] = sign * (a == c) * (shifting if a < d else turning)
                for axis in range(turns):
                    a, c = (axis + 3 - turns + 1) % 3, (axis + 3 - turns + 2) % 3
                    J[k, end, a, d + axis] = -sign * shifting * arms[end, c]
                    J[k, end, c, d + axis] = sign * shifting * arms[end, a]
            if moving[k, 0] == moving[k, 1]:
                for a in range(d + turns):
                    for c in range(d + turns):
                        J[k, 0, a, c], J[k, 1, a, c] = J[k, 0, a, c] + J[k, 1, a, c], 0

    return linearise


@cache
def retraction(d: int) -> Kernel:
    """Write the poses of `nodes`, moved by `length` times their steps, to `out`.

    A pose moves along an arc, by Cayley's map. So a step that turns a whole part of the map keeps
    that part rigid, however far it turns.
    """
    turns = d * (d - 1) // 2

    @summing_kernel
    def retract(nodes: Array, poses: Array, steps: Array, length: float, out: Array) -> None:
        omega = np.zeros(3)
        for v in nodes:
            for axis in range(turns):
                omega[3 - turns + axis] = length * steps[v, d + axis] / 2
            # The quaternion (1, tan(θ/2)·axis), with the tangent to third order, needs no root.
            tangent = 1 + (omega[0] ** 2 + omega[1] ** 2 + omega[2] ** 2) / 3
            x, y, z = tangent * omega[0], tangent * omega[1], tangent * omega[2]
            scale = 2 / (1 + x * x + y * y + z * z)
            for c in range(d):
                p, q, r = poses[v, 0, c], poses[v, 1, c], poses[v, 2, c] if d == 3 else 0.0
                u0, u1, u2 = y * r - z * q, z * p - x * r, x * q - y * p
                out[v, 0, c] = p + scale * (u0 + y * u2 - z * u1)
                out[v, 1, c] = q + scale * (u1 + z * u0 - x * u2)
                out[v, 2, c] = r + scale * (u2 + x * u1 - y * u0) if d == 3 else 0.0
                out[v, d, c] = 0
            p, q, r = steps[v, 0], steps[v, 1], steps[v, 2] if d == 3 else 0.0
            u0, u1, u2 = y * r - z * q, z * p - x * r, x * q - y * p
            along, scale = length * tangent, scale / 2
            out[v, 0, d] = poses[v, 0, d] + along * (p + scale * (u0 + y * u2 - z * u1))
            out[v, 1, d] = poses[v, 1, d] + along * (q + scale * (u1 + z * u0 - x * u2))
            out[v, 2, d] = poses[v, 2, d] + along * (r + scale * (u2 + x * u1 - y * u0))
            out[v, d, d] = 1

    return retract


@kernel
def place(term: Array, tail: Array, head: Array, forward: bool) -> None:
    """Put the head, or else the tail, where the edge has no residual."""
    d = len(term) - 1
    known, new = (tail, head) if forward else (head, tail)
    for a in range(d):
        for c in range(d):
            new[a, c] = new[d, c] = 0
            for k in range(d):
                new[a, c] += known[a, k] * (term[k, c] if forward else term[c, k])
    for a in range(d):
        step = 0.0
        for c in range(d):
            step += tail[a, c] * term[c, d] - head[a, c] * term[d, c]
        new[a, d] = known[a, d] + (step if forward else -step)
    new[d, d] = 1


@kernel
def mean_precision(information: Array, first: int, last: int) -> float:
    """size / trace(B⁻¹) for that diagonal block B, or 0 unless it is plainly positive definite."""
    B, trace = information[first:last, first:last].copy(), 0.0
    for k in range(len(B)):  # Gauss-Jordan elimination, in place
        pivot, B[k, k] = B[k, k], 1.0
        if not pivot > 1e-6 * information[first + k, first + k] > 0:
            return 0.0
        for c in range(len(B)):
            B[k, c] /= pivot
        for a in range(len(B)):
            if a != k:
                entry, B[a, k] = B[a, k], 0.0
                for c in range(len(B)):
                    B[a, c] -= entry * B[k, c]
    for k in range(len(B)):
        trace += B[k, k]
    return len(B) / trace


@cache
def normal_blocks(k: int) -> Kernel:
    """JᵀJ: each edge's block between its ends, and its parts of the `diagonal`, which are added."""

    @kernel
    def assemble(ends: Array, J: Array, diagonal: Array, blocks: Array) -> None:
        for e in range(len(ends)):
            for end in range(2):
                v, turned = ends[e, end], tiles.transposed(tiles.load_block(J, 2 * e + end, k))
                own = tiles.load(J, 2 * e + end, k, k)
                tiles.store(
                    diagonal, v, tiles.add_product(tiles.load(diagonal, v, k, k), turned, own)
                )
            turned, other = (
                tiles.transposed(tiles.load_block(J, 2 * e, k)),
                tiles.load(J, 2 * e + 1, k, k),
            )
            tiles.store(blocks, e, tiles.add_product(tiles.zeros(J, k, k), turned, other))

    return assemble
