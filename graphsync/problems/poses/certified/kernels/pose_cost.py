"""The pose-graph cost, edge by edge, on slices Zᵢ = [Vᵢ; tᵢ] of d + 1 rows.

An edge's residual is AᵀZⱼ − TᵀZᵢ, with T its measurement and A its lever, both homogeneous; its
first d rows weigh κ and the last τ. `edges` is (source, target, T, A, κ, τ); A is empty unless
`levered`.
"""

from functools import cache
from typing import Any

from graphsync.kernels import tiles
from graphsync.kernels.compensated import add_product
from graphsync.kernels.jit import Kernel, kernel
from graphsync.runtime.arrays import EPS, Array


@cache
def translation_forces(d: int, p: int, levered: bool) -> Kernel:
    """The forces at (V, t), added to the zeroed `out`. A Laplacian solve makes them a step."""
    b = d + 1

    @kernel
    def forces(edges: Any, V: Array, t: Array, out: Array) -> None:
        source, target, T, A, _, tau = edges
        none = tiles.zeros(V, 1, p)
        for e in range(len(source)):
            i, j = source[e], target[e]
            tail = tiles.stacked(tiles.load(V, i, d, p), none)
            step = tiles.transposed(tiles.load_block(T, e, b))
            total = tiles.add_product(tiles.zeros(V, b, p), step, tail)
            if levered:
                head = tiles.stacked(tiles.load(V, j, d, p), none)
                arm = tiles.transposed(tiles.load_block(A, e, b))
                total = tiles.subtract_product(total, arm, head)
            offset = tiles.part(total, d, 1)
            if len(t):
                apart = tiles.add_scaled(tiles.load(t, j, 1, p), -1, tiles.load(t, i, 1, p))
                offset = tiles.add_scaled(offset, -1, apart)
            tiles.store(out, j, tiles.add_scaled(tiles.load(out, j, 1, p), tau[e], offset))
            tiles.store(out, i, tiles.add_scaled(tiles.load(out, i, 1, p), -tau[e], offset))

    return forces


@cache
def residuals(d: int, p: int, levered: bool) -> Kernel:
    """Each edge's cost at (V, t). The rotation rows of M Z are added to the zeroed `out`."""
    b = d + 1

    @kernel
    def evaluate(edges: Any, V: Array, t: Array, out: Array, costs: Array) -> None:
        source, target, T, A, kappa, tau = edges
        zero = tiles.zeros(V, b, p)
        for e in range(len(source)):
            i, j = source[e], target[e]
            tail = tiles.stacked(tiles.load(V, i, d, p), tiles.zeros(V, 1, p))
            apart = tiles.add_scaled(tiles.load(t, j, 1, p), -1, tiles.load(t, i, 1, p))
            head, step = tiles.stacked(tiles.load(V, j, d, p), apart), tiles.load_block(T, e, b)
            if levered:
                head = tiles.add_product(zero, tiles.transposed(tiles.load_block(A, e, b)), head)
            miss = tiles.subtract_product(head, tiles.transposed(step), tail)
            force = tiles.stacked(
                tiles.scaled(kappa[e], tiles.part(miss, 0, d)),
                tiles.scaled(tau[e], tiles.part(miss, d, 1)),
            )
            costs[e] = tiles.inner(miss, force)
            back = tiles.part(tiles.add_product(zero, step, force), 0, d)
            tiles.store(out, i, tiles.add_scaled(tiles.load(out, i, d, p), -1, back))
            if levered:
                force = tiles.add_product(zero, tiles.load_block(A, e, b), force)
            ahead = tiles.part(force, 0, d)
            tiles.store(out, j, tiles.add_scaled(tiles.load(out, j, d, p), 1, ahead))

    return evaluate


@cache
def assembly(d: int, levered: bool) -> Kernel:
    """The data matrix M: a block for each edge, and its diagonal as the sum of two zeroed arrays.

    The second, `lost`, collects the exact error of each addition, so that a hub costs no accuracy.
    """
    b = d + 1

    @kernel
    def assemble(edges: Any, identity: Array, blocks: Array, diagonal: Array, lost: Array) -> None:
        source, target, T, A, kappa, tau = edges
        zero = tiles.zeros(T, b, b)
        for e in range(len(source)):
            i, j, step = source[e], target[e], tiles.load_block(T, e, b)
            arm = tiles.load_block(A, e, b) if levered else tiles.load_block(identity, 0, b)
            tail, head = tiles.as_tile(tiles.transposed(step)), tiles.as_tile(tiles.transposed(arm))
            tail = tiles.stacked(
                tiles.scaled(kappa[e], tiles.part(tail, 0, d)),
                tiles.scaled(tau[e], tiles.part(tail, d, 1)),
            )
            head = tiles.stacked(
                tiles.scaled(kappa[e], tiles.part(head, 0, d)),
                tiles.scaled(tau[e], tiles.part(head, d, 1)),
            )
            tiles.store(blocks, e, tiles.subtract_product(zero, step, head))
            if i == j:  # a loop's two off-diagonal blocks land on the diagonal too
                tail, head = tiles.add_scaled(tail, -1, head), tiles.add_scaled(head, -1, tail)
            terms = tiles.add_product(zero, step, tail)
            for node in (i, j):
                before = tiles.load(diagonal, node, b, b)
                total = tiles.add_scaled(before, 1, terms)
                taken = tiles.add_scaled(total, -1, before)
                error = tiles.add_scaled(before, -1, tiles.add_scaled(total, -1, taken))
                error = tiles.add_scaled(error, 1, tiles.add_scaled(terms, -1, taken))
                tiles.store(diagonal, node, total)
                tiles.store(lost, node, tiles.add_scaled(tiles.load(lost, node, b, b), 1, error))
                terms = tiles.add_product(zero, arm, head)

    return assemble


@cache
def bounded_image(d: int) -> Kernel:
    """M Z and ZᵀMZ for d columns, with error bounds, added to a zeroed `sdp.held.Image`.

    Residuals are found in twice the working precision, so each error is a few roundings of a
    residual and not of a position. EPS is two unit roundoffs, which leaves room to spare.
    """
    b = d + 1

    @kernel
    def image(edges: Any, Z: Array, out: Any, miss: Array) -> None:
        source, target, T, A, kappa, tau = edges
        product, product_error, form, form_error = out
        for e in range(len(source)):
            i, j, square = source[e], target[e], 0.0
            for a in range(b):
                weight, size = kappa[e] if a < d else tau[e], 0.0
                for c in range(d):
                    high, low, terms = Z[j, a, c], 0.0, abs(Z[j, a, c])
                    if a == d:
                        high, low = add_product(high, low, -1.0, Z[i, d, c])
                        terms += abs(Z[i, d, c])
                        for k in range(d if len(A) else 0):
                            high, low = add_product(high, low, A[e, k, d], Z[j, k, c])
                            terms += abs(A[e, k, d] * Z[j, k, c])
                    for k in range(d):
                        high, low = add_product(high, low, -T[e, k, a], Z[i, k, c])
                        terms += abs(T[e, k, a] * Z[i, k, c])
                    miss[a, c] = high + low
                    size += abs(high + low) + 64 * EPS * terms  # the error is under EPS/2 of this
                miss[a, d] = weight * size
                square += weight * size * size
                for k in range(d):
                    for c in range(d):
                        form[i, k, c] += weight * miss[a, k] * miss[a, c]
                for c in range(d):
                    miss[a, c] *= weight
            for k in range(d):
                form_error[i] += EPS * b * form[i, k, k]
            form_error[i] += EPS * 3 * square
            for k in range(b):
                back, ahead = 0.0, miss[k, d]
                arm = A[e, k, d] if len(A) and k < d else 0.0
                for a in range(b):
                    back += abs(T[e, k, a]) * miss[a, d]
                back, ahead = b * back, b * (ahead + abs(arm) * miss[d, d])
                for c in range(d):
                    force = 0.0
                    for a in range(b):
                        force += T[e, k, a] * miss[a, c]
                    product[i, k, c] -= force
                    back += abs(product[i, k, c])
                    product[j, k, c] += miss[k, c] + arm * miss[d, c]
                    ahead += abs(product[j, k, c])
                product_error[i, k] += EPS * back
                product_error[j, k] += EPS * ahead

    return image
