"""Loops over the terms of a `Squares`: their residuals, their data matrix, and error bounds.

Node i has the slice Zᵢ = [Vᵢ; tᵢ] of b rows and p columns. Vᵢ has d rows, and is the transposed
rotation when p = d. tᵢ has one row for each position: one, or two in the complex form. The residual
of a term is headᵀZⱼ − tailᵀZᵢ. Its first d rows have the weight κ, and the others τ.
"""

from graphsync.kernels import tiles
from graphsync.kernels.compensated import add_product
from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.types import f64_1d, f64_2d, f64_3d
from graphsync.problems.poses.certified.terms import Squares
from graphsync.runtime.arrays import EPS

# (d, b, whether the terms have a `head`). The last one is the complex form.
FORMS = [(2, 3, False), (2, 3, True), (3, 4, False), (3, 4, True), (2, 4, True)]
# The kernels take d columns or this many. Other widths are cut into pieces, and padded.
WIDTH = 4
SHAPES = [(d, b, has_head, p) for d, b, has_head in FORMS for p in (d, WIDTH)]


@variants(SHAPES)
def translation_forces(d: int, b: int, has_head: bool, p: int) -> Kernel:
    """Add the forces on the positions at (V, t) to `out`. An empty t stands for zero."""
    s = b - d

    @kernel
    def forces(squares: Squares, V: f64_2d, t: f64_2d, out: f64_2d) -> None:
        source, target, tails, heads, _, tau, _ = squares
        no_position = tiles.zeros(V, s, p)
        for e in range(len(source)):
            i = source[e]
            j = target[e]
            Zi = tiles.stacked(tiles.load(V, i, d, p), no_position)
            tail = tiles.transposed(tiles.load_block(tails, e, b))
            total = tiles.add_product(tiles.zeros(V, b, p), tail, Zi)
            if has_head:
                Zj = tiles.stacked(tiles.load(V, j, d, p), no_position)
                head = tiles.transposed(tiles.load_block(heads, e, b))
                total = tiles.subtract_product(total, head, Zj)
            offset = tiles.part(total, d, s)
            if len(t):
                apart = tiles.add_scaled(tiles.load(t, j, s, p), -1, tiles.load(t, i, s, p))
                offset = tiles.add_scaled(offset, -1, apart)
            tiles.store(out, j, tiles.add_scaled(tiles.load(out, j, s, p), tau[e], offset))
            tiles.store(out, i, tiles.add_scaled(tiles.load(out, i, s, p), -tau[e], offset))

    return forces


@variants(SHAPES)
def residuals(d: int, b: int, has_head: bool, p: int) -> Kernel:
    """Add each term's cost at (V, t) to `costs`, and the rotation rows of M Z to `out`."""
    s = b - d

    @kernel
    def evaluate(squares: Squares, V: f64_2d, t: f64_2d, out: f64_2d, costs: f64_1d) -> None:
        source, target, tails, heads, kappa, tau, _ = squares
        zero = tiles.zeros(V, b, p)
        for e in range(len(source)):
            i = source[e]
            j = target[e]
            # The positions are subtracted first, so that large coordinates cancel exactly.
            apart = tiles.add_scaled(tiles.load(t, j, s, p), -1, tiles.load(t, i, s, p))
            Zi = tiles.stacked(tiles.load(V, i, d, p), tiles.zeros(V, s, p))
            Zj = tiles.stacked(tiles.load(V, j, d, p), apart)
            if has_head:
                Zj = tiles.add_product(zero, tiles.transposed(tiles.load_block(heads, e, b)), Zj)
            tail = tiles.load_block(tails, e, b)
            residual = tiles.subtract_product(Zj, tiles.transposed(tail), Zi)
            force = tiles.stacked(
                tiles.scaled(kappa[e], tiles.part(residual, 0, d)),
                tiles.scaled(tau[e], tiles.part(residual, d, s)),
            )
            costs[e] += tiles.inner(residual, force)
            on_source = tiles.part(tiles.add_product(zero, tail, force), 0, d)
            tiles.store(out, i, tiles.add_scaled(tiles.load(out, i, d, p), -1, on_source))
            if has_head:
                force = tiles.add_product(zero, tiles.load_block(heads, e, b), force)
            on_target = tiles.part(force, 0, d)
            tiles.store(out, j, tiles.add_scaled(tiles.load(out, j, d, p), 1, on_target))

    return evaluate


@variants(FORMS)
def assembly(d: int, b: int, has_head: bool) -> Kernel:
    """Write the data matrix M: one of its `blocks` for each term, and its block diagonal.

    The diagonal is added to `diagonal`, and the exact error of each addition to `lost`. Their sum
    is then accurate even at a node with thousands of terms.
    """
    s = b - d

    @kernel
    def assemble(
        squares: Squares, identity: f64_2d, blocks: f64_3d, diagonal: f64_3d, lost: f64_3d
    ) -> None:
        source, target, tails, heads, kappa, tau, _ = squares
        zero = tiles.zeros(tails, b, b)
        for e in range(len(source)):
            i = source[e]
            j = target[e]
            tail = tiles.load_block(tails, e, b)
            head = tiles.load_block(heads, e, b) if has_head else tiles.load_block(identity, 0, b)
            weighted_tail = tiles.as_tile(tiles.transposed(tail))
            weighted_tail = tiles.stacked(
                tiles.scaled(kappa[e], tiles.part(weighted_tail, 0, d)),
                tiles.scaled(tau[e], tiles.part(weighted_tail, d, s)),
            )
            weighted_head = tiles.as_tile(tiles.transposed(head))
            weighted_head = tiles.stacked(
                tiles.scaled(kappa[e], tiles.part(weighted_head, 0, d)),
                tiles.scaled(tau[e], tiles.part(weighted_head, d, s)),
            )
            tiles.store(blocks, e, tiles.subtract_product(zero, tail, weighted_head))
            if i == j:  # the two off-diagonal blocks of a self-loop lie on the diagonal too
                weighted_tail = tiles.add_scaled(weighted_tail, -1, weighted_head)
                weighted_head = tiles.scaled(-1.0, weighted_tail)
            term = tiles.add_product(zero, tail, weighted_tail)
            for node in (i, j):
                # Knuth's TwoSum gives the exact error of the addition.
                before = tiles.load(diagonal, node, b, b)
                total = tiles.add_scaled(before, 1, term)
                taken = tiles.add_scaled(total, -1, before)
                error = tiles.add_scaled(before, -1, tiles.add_scaled(total, -1, taken))
                error = tiles.add_scaled(error, 1, tiles.add_scaled(term, -1, taken))
                tiles.store(diagonal, node, total)
                tiles.store(lost, node, tiles.add_scaled(tiles.load(lost, node, b, b), 1, error))
                term = tiles.add_product(zero, head, weighted_head)

    return assemble


@variants([(2, 3), (3, 4), (2, 4)])
def bounded_image(d: int, b: int) -> Kernel:
    """Add M Z and ZᵀMZ, for d columns, and their error bounds to the parts of an `sdp.held.Image`.

    Residuals are computed in twice the working precision, so each error is a few roundings of a
    residual, however large the positions are. EPS is two unit roundoffs, which leaves room to
    spare. `force` is b×b scratch space. Its row a gets the weighted row a of a residual, and in
    column d a bound on that row's size.
    """

    @kernel
    def image(
        squares: Squares, Z: f64_3d, out: tuple[f64_3d, f64_2d, f64_3d, f64_1d], force: f64_2d
    ) -> None:
        source, target, tails, heads, kappa, tau, _ = squares
        product, product_error, form, form_error = out
        has_head = len(heads) > 0
        for e in range(len(source)):
            i = source[e]
            j = target[e]
            for a in range(b):
                weight = kappa[e] if a < d else tau[e]
                size = 0.0
                for c in range(d):
                    high = 0.0 if has_head and a < d else Z[j, a, c]
                    low = 0.0
                    terms = abs(high)
                    if a >= d:
                        high, low = add_product(high, low, -1.0, Z[i, a, c])
                        terms += abs(Z[i, a, c])
                    for k in range(d):
                        high, low = add_product(high, low, -tails[e, k, a], Z[i, k, c])
                        terms += abs(tails[e, k, a] * Z[i, k, c])
                        if has_head:
                            high, low = add_product(high, low, heads[e, k, a], Z[j, k, c])
                            terms += abs(heads[e, k, a] * Z[j, k, c])
                    force[a, c] = high + low
                    size += abs(high + low) + 64 * EPS * terms  # the error is under EPS/2 of this
                sums = 0.0
                for k in range(d):
                    for c in range(d):
                        form[i, k, c] += weight * force[a, k] * force[a, c]
                        sums += abs(form[i, k, c])
                for c in range(d):
                    force[a, c] *= weight
                force[a, d] = abs(weight) * size
                form_error[i] += EPS * (sums + 3 * force[a, d] * size)
            for k in range(b):
                source_error = 0.0
                target_error = 0.0 if has_head else b * force[k, d]
                for a in range(b):
                    source_error += b * abs(tails[e, k, a]) * force[a, d]
                    if has_head:
                        target_error += b * abs(heads[e, k, a]) * force[a, d]
                for c in range(d):
                    on_source = 0.0
                    on_target = 0.0 if has_head else force[k, c]
                    for a in range(b):
                        on_source += tails[e, k, a] * force[a, c]
                        if has_head:
                            on_target += heads[e, k, a] * force[a, c]
                    product[i, k, c] -= on_source
                    source_error += abs(product[i, k, c])
                    product[j, k, c] += on_target
                    target_error += abs(product[j, k, c])
                product_error[i, k] += EPS * source_error
                product_error[j, k] += EPS * target_error

    return image
