"""Over-relaxed block coordinate descent on ⟨C, Y Yᵀ⟩, in float32 arithmetic.

The *pull* on slice i is −Σⱼ Cᵢⱼ Yⱼ. With the other slices fixed, its best position is the polar
factor of that pull. `sdp.sweeps` explains the method.
"""

import numpy as np

from graphsync.kernels import small_blocks, tiles
from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.shapes import WIDTHS
from graphsync.kernels.types import dtype_2d, f32_1d, f32_2d, f32_3d, f64_1d, i64_1d, u32_1d
from graphsync.linalg.kernels.products import ahead

# A pull may lack full rank, as on a block that was padded. This multiple of the slice's present
# position is then added to it. A pull in which all neighbours agree has a size of about 1.
INERTIA = 1e-3
LEAST_PULL = 1e-15  # the square of a weaker pull would leave the range of float32
GROUP = 32  # the rows that `sweep_by_colour` moves together; they stay in the first-level cache
CACHED_BYTES = 1 << 21  # a smaller factor stays in the cache, where prefetching only costs time

# The widths that are swept, for each block size. Any other factor is padded with zeros.
SWEPT_WIDTHS = {1: WIDTHS[1][2:], 2: (4, 8, 16), 3: (4, 8, 16), 4: (8,), 5: (8,)}
# Fixed point serves loose tolerances, which never need a wider factor than these.
FIXED_POINT_WIDTHS = (8, 16, 24, 32, 48, 64)
FORMS = [(d, p, "float32") for d, widths in SWEPT_WIDTHS.items() for p in widths]
FORMS += [(1, p, "int16") for p in FIXED_POINT_WIDTHS]


@variants(FORMS)
def sweep(d: int, p: int, dtype: str) -> Kernel:
    """For each ω in `omegas`, move the slices start ≤ i < stop by ω times the way to their best.

    `blocks` are those of −C, with each row divided by its `scale`. Unless u is empty, C has the
    further term u uᵀ, which needs d = 1. `total` is then uᵀY, and is updated as rows move. Each
    move counts `crowd` times in it, to stand in for the moves of other threads and ranks.

    Returns the residual of the last sweep: the sum of the squared distances from the best
    positions, weighted by the pulls. It is about twice the sum of what each slice alone could gain.
    """
    lead = ahead(2 * d * p)

    @kernel
    def relax(
        start: int,
        stop: int,
        indptr: u32_1d,
        indices: u32_1d,
        blocks: f32_3d,
        scale: f32_1d,
        Y: dtype_2d,
        omegas: f64_1d,
        u: f32_1d,
        total: f32_1d,
        crowd: float,
    ) -> float:
        far = Y.size * Y.itemsize > CACHED_BYTES
        gain = 0.0
        for turn in range(len(omegas)):
            omega = omegas[turn]
            last = turn == len(omegas) - 1
            recoil = np.float32(1 / omega - 1)
            for i in range(np.uint64(start), np.uint64(stop)):
                pull = tiles.zeros(Y, d, p)
                for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
                    if far:
                        tiles.prefetch(Y, indices[k + np.uint64(lead)], d, p)
                    neighbour = tiles.load(Y, indices[k], d, p)
                    pull = tiles.add_product(pull, tiles.load_block(blocks, k, d), neighbour)
                old = tiles.load(Y, i, d, p)
                others = old
                if d == 1 and len(u):
                    others = tiles.add_scaled(tiles.load(total, 0, d, p), -crowd * u[i], old)
                    pull = tiles.add_scaled(pull, -u[i] / scale[i], others)
                if d == 1:
                    size = np.sqrt(tiles.inner(pull, pull))
                    if not size > np.float32(LEAST_PULL):
                        continue
                    # This is parallel to old + ω(pull/size − old), and has one division less.
                    new = small_blocks.polar(tiles.add_scaled(pull, recoil * size, old))
                    if last:
                        move = tiles.add_scaled(pull, -size, old)
                        gain += scale[i] * (tiles.inner(move, move) / size)
                else:
                    best = small_blocks.polar(pull)
                    if not tiles.inner(best, best) < 2 * d:  # NaN: the pull lacks full rank
                        best = small_blocks.polar(tiles.add_scaled(pull, INERTIA, old))
                    size = tiles.inner(best, pull) / np.float32(d)
                    move = tiles.add_scaled(best, -1, old)
                    distance = tiles.inner(move, move)
                    if not (size > np.float32(LEAST_PULL) and distance < np.float32(5 * d)):
                        continue
                    new = small_blocks.polar(tiles.add_scaled(old, omega, move))
                    if not tiles.inner(new, new) < 2 * d:
                        new = best
                    if last:
                        gain += scale[i] * (size * distance)
                tiles.store(Y, i, new)
                if d == 1 and len(u):
                    tiles.store(total, 0, tiles.add_scaled(others, crowd * u[i], new))
        return gain

    return relax


@variants([(p, dtype) for d, p, dtype in FORMS if d == 1])
def sweep_by_colour(p: int, dtype: str) -> Kernel:
    """A faster `sweep` for d = 1 without u. `colours` holds the rows at which the colours end.

    Moving one row is a long chain of dependent operations. Rows of one colour are independent, so a
    group of them goes through each stage together, and the processor overlaps their chains. `room`
    is scratch space for GROUP rows of p numbers, and `factors` for GROUP numbers.
    """
    lead = ahead(2 * p)

    @kernel
    def relax(
        start: int,
        stop: int,
        indptr: u32_1d,
        indices: u32_1d,
        blocks: f32_3d,
        scale: f32_1d,
        Y: dtype_2d,
        omegas: f64_1d,
        colours: i64_1d,
        room: f32_2d,
        factors: f32_1d,
    ) -> float:
        far = Y.size * Y.itemsize > CACHED_BYTES
        gain = 0.0
        one = np.uint64(1)
        for turn in range(len(omegas)):
            recoil = np.float32(1 / omegas[turn] - 1)
            at = start
            colour = 0
            while at < stop:
                while colours[colour] <= at:
                    colour += 1
                end = at + GROUP if at + GROUP < colours[colour] else colours[colour]
                end = end if end < stop else stop
                first = np.uint64(at)
                count = np.uint64(end - at)
                at = end
                for j in range(count):
                    pull = tiles.zeros(Y, 1, p)
                    k = np.uint64(indptr[first + j])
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
                    size = factors[j]
                    pull = tiles.load(room, j, 1, p)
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
