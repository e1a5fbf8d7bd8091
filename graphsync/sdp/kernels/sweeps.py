"""Over-relaxed block coordinate descent on ⟨C, Y Yᵀ⟩, in float32 arithmetic."""

from functools import cache

import numpy as np

from graphsync.kernels import small_blocks as triangles
from graphsync.kernels import tiles
from graphsync.kernels.jit import Kernel, kernel
from graphsync.linalg.kernels.products import ahead
from graphsync.runtime.arrays import Array

# Gives full rank to a pull that lacks it, as on a padded block. A whole pull is about 1.
INERTIA = 1e-3
LEAST_PULL = 1e-15  # the square of a weaker pull would leave the range of float32
GROUP = 32  # rows that `sweep_by_colour` moves together; they stay in the first cache


@cache
def sweep(d: int, p: int, coupled: bool) -> Kernel:
    """For each ω of `omegas`, move the slices start ≤ i < stop by ω times the way to their best.

    `blocks` are those of −C, each row divided by `scale`. If `coupled`, C has the further term
    u uᵀ, and `total` is uᵀY, in which this call's own moves count `crowd` times. Returns the last
    sweep's sum of squared ways to the best positions, each weighted by its pull: about twice what
    the slices would gain, each alone.
    """
    lead = ahead(2 * d * p)

    @kernel
    def relax(
        start: int,
        stop: int,
        indptr: Array,
        indices: Array,
        blocks: Array,
        scale: Array,
        Y: Array,
        omegas: Array,
        u: Array,
        total: Array,
        crowd: float,
    ) -> float:
        far, gain = Y.size * Y.itemsize > 1 << 21, 0.0
        for turn in range(len(omegas)):
            omega, last = omegas[turn], turn == len(omegas) - 1
            recoil = np.float32(1 / omega - 1)
            for i in range(np.uint64(start), np.uint64(stop)):
                pull = tiles.zeros(Y, d, p)
                for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
                    if far:
                        tiles.prefetch(Y, indices[k + np.uint64(lead)], d, p)
                    neighbour = tiles.load(Y, indices[k], d, p)
                    pull = tiles.add_product(pull, tiles.load_block(blocks, k, d), neighbour)
                old = tiles.load(Y, i, d, p)
                if coupled:
                    others = tiles.add_scaled(tiles.load(total, 0, d, p), -crowd * u[i], old)
                    pull = tiles.add_scaled(pull, -u[i] / scale[i], others)
                if d == 1:
                    size = np.sqrt(tiles.inner(pull, pull))
                    if not size > np.float32(LEAST_PULL):
                        continue
                    # This is parallel to old + ω(pull/size − old), and has one division less.
                    new = triangles.polar(tiles.add_scaled(pull, recoil * size, old))
                    if last:
                        move = tiles.add_scaled(pull, -size, old)
                        gain += scale[i] * (tiles.inner(move, move) / size)
                else:
                    best = triangles.polar(pull)
                    if not tiles.inner(best, best) < 2 * d:  # rows that nothing pulls stay near
                        best = triangles.polar(tiles.add_scaled(pull, INERTIA, old))
                    size = tiles.inner(best, pull) / np.float32(d)
                    move = tiles.add_scaled(best, -1, old)
                    distance = tiles.inner(move, move)
                    if not (size > np.float32(LEAST_PULL) and distance < np.float32(5 * d)):
                        continue
                    new = triangles.polar(tiles.add_scaled(old, omega, move))
                    if not tiles.inner(new, new) < 2 * d:
                        new = best
                    if last:
                        gain += scale[i] * (size * distance)
                tiles.store(Y, i, new)
                if coupled:
                    tiles.store(total, 0, tiles.add_scaled(others, crowd * u[i], new))
        return gain

    return relax


@cache
def sweep_by_colour(p: int) -> Kernel:
    """`sweep(1, p, False)`, given the rows at which the `colours` end.

    One row is a long chain of dependent operations. Rows of one colour are independent, so a group
    of them goes through each stage together, and the processor overlaps their chains. `room` is
    scratch for GROUP rows of p numbers, and `factors` for GROUP numbers.
    """
    lead = ahead(2 * p)

    @kernel
    def relax(
        start: int,
        stop: int,
        indptr: Array,
        indices: Array,
        blocks: Array,
        scale: Array,
        Y: Array,
        omegas: Array,
        colours: Array,
        room: Array,
        factors: Array,
    ) -> float:
        far, gain, one = Y.size * Y.itemsize > 1 << 21, 0.0, np.uint64(1)
        for turn in range(len(omegas)):
            recoil, at, colour = np.float32(1 / omegas[turn] - 1), start, 0
            while at < stop:
                while colours[colour] <= at:
                    colour += 1
                end = at + GROUP if at + GROUP < colours[colour] else colours[colour]
                end = end if end < stop else stop
                first, count, at = np.uint64(at), np.uint64(end - at), end
                for j in range(count):
                    pull, k = tiles.zeros(Y, 1, p), np.uint64(indptr[first + j])
                    while k < indptr[first + j + one]:
                        if far:
                            tiles.prefetch(Y, indices[k + np.uint64(lead)], 1, p)
                        neighbour = tiles.load(Y, indices[k], 1, p)
                        pull = tiles.add_product(pull, tiles.load_block(blocks, k, 1), neighbour)
                        k += one
                    tiles.store(room, j, pull)
                    factors[j] = tiles.inner(pull, pull)
                for j in range(count):
                    factors[j] = np.sqrt(factors[j])
                for j in range(count):
                    size, pull = factors[j], tiles.load(room, j, 1, p)
                    old = tiles.load(Y, first + j, 1, p)
                    if not size > np.float32(LEAST_PULL):
                        pull = old
                    elif turn == len(omegas) - 1:
                        move = tiles.add_scaled(pull, -size, old)
                        gain += scale[first + j] * (tiles.inner(move, move) / size)
                    new = tiles.add_scaled(pull, recoil * size, old)
                    tiles.store(room, j, new)
                    factors[j] = tiles.inner(new, new)
                for j in range(count):
                    factors[j] = np.float32(1) / np.sqrt(factors[j])
                for j in range(count):
                    tiles.store(Y, first + j, tiles.scaled(factors[j], tiles.load(room, j, 1, p)))
        return gain

    return relax
