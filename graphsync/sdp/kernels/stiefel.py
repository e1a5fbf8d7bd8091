"""Projection and retraction on a product of Stiefel manifolds, slice by slice."""

from graphsync.kernels import small_blocks, tiles
from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.shapes import SHAPES
from graphsync.kernels.types import f64_2d, f64_3d


@variants(SHAPES)
def projection(d: int, p: int) -> Kernel:
    """Z[i] −= Λ[i] Y[i] with Λ[i] = sym(Z[i] Y[i]ᵀ), which is stored unless `dual` is empty."""

    @kernel
    def project(Y: f64_2d, Z: f64_2d, dual: f64_3d) -> None:
        for i in range(len(Y) // d):
            y = tiles.load(Y, i, d, p)
            z = tiles.load(Z, i, d, p)
            block = tiles.symmetric_product(z, y)
            tiles.store(Z, i, tiles.subtract_product(z, block, y))
            if len(dual):
                tiles.store_block(dual, i, block)

    return project


@variants(SHAPES)
def orthonormalization(d: int, p: int) -> Kernel:
    """Replace each slice by its polar factor.

    Returns how many slices lacked full rank. Those are left as they were.
    """

    @kernel
    def orthonormalize(Z: f64_2d) -> int:
        failed = 0
        for i in range(len(Z) // d):
            z = small_blocks.polar(tiles.load(Z, i, d, p))
            if abs(tiles.inner(z, z) - d) < 1e-9:
                tiles.store(Z, i, z)
            else:
                failed += 1
        return failed

    return orthonormalize
