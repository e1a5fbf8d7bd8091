"""Projection and retraction on a product of Stiefel manifolds, slice by slice."""

from functools import cache

from graphsync.kernels import small_blocks as triangles
from graphsync.kernels import tiles
from graphsync.kernels.jit import Kernel, kernel
from graphsync.runtime.arrays import Array


@cache
def projection(d: int, p: int) -> Kernel:
    """Z[i] −= Λ[i] Y[i] with Λ[i] = sym(Z[i] Y[i]ᵀ), which is kept if `dual` has room."""

    @kernel
    def project(Y: Array, Z: Array, dual: Array) -> None:
        for i in range(len(Y) // d):
            y, z = tiles.load(Y, i, d, p), tiles.load(Z, i, d, p)
            block = tiles.symmetric_product(z, y)
            tiles.store(Z, i, tiles.subtract_product(z, block, y))
            if len(dual):
                tiles.store_block(dual, i, block)

    return project


@cache
def orthonormalization(d: int, p: int) -> Kernel:
    """Z[i] = its polar factor. Returns how many slices had none; those are left as they were."""

    @kernel
    def orthonormalize(Z: Array) -> int:
        failed = 0
        for i in range(len(Z) // d):
            z = triangles.polar(tiles.load(Z, i, d, p))
            if abs(tiles.inner(z, z) - d) < 1e-9:
                tiles.store(Z, i, z)
            else:
                failed += 1
        return failed

    return orthonormalize
