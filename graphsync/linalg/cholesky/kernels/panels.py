"""The long rows of a sparse Cholesky factor, as left-looking supernodes (Ng and Peyton, 1993).

Consecutive rows with the same columns form a dense *panel*, on which products run near the
processor's peak. `layout.Fill` explains the index arrays. The columns of a panel are its own steps,
followed by its `nodes`.

A panel is stored in the array P as *strips* of V columns, where V numbers make one *line*, the size
of a vector register. Row r of strip s is line number `lines[unit] + s * height + r`. Both products
and solves read that form in order, so nothing is ever repacked. P holds only the entries to the
right of the diagonal. `inverse` holds the reciprocals of the diagonal, one for each scalar row.
"""

from typing import Any

import numpy as np

from graphsync.kernels import small_blocks, strips, tiles
from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.strips import GROUP, line_bytes
from graphsync.kernels.types import dtype_1d, dtype_2d, dtype_3d, i64_1d, u32_1d
from graphsync.linalg.cholesky.kernels.layout import (
    BLOCK_TYPES,
    PANEL_COLUMNS,
    Fill,
    Pattern,
    lanes,
)

signed: Any = np.int64
unsigned: Any = np.uint64  # an index of this type spares Numba its test for a negative index
DTYPES = "float64", "float32"


@variants(BLOCK_TYPES)
def assembly(b: int, dtype: str) -> Kernel:
    """Fill the panels `units` with their entries of A, less the products of the short rows."""
    V = lanes(dtype)
    B = small_blocks.padded_width(b)

    @kernel
    def assemble(
        units: u32_1d,
        pattern: Pattern,
        fill: Fill,
        diagonal: dtype_3d,
        blocks: dtype_3d,
        U: dtype_3d,
        short: int,
        lines: i64_1d,
        P: dtype_1d,
        where: u32_1d,
        block: dtype_1d,
    ) -> None:
        indptr, indices, slots = pattern
        order, place, firsts, starts, nodes, reach_starts, reach = fill
        for unit in units:
            first = signed(firsts[unit])
            last = signed(firsts[unit + 1])
            height = (last - first) * b
            for line in range(lines[unit], lines[unit + 1]):
                tiles.store(P, line, tiles.zeros(P, 1, V))
            for k in range(first, last):
                where[order[k]] = (k - first) * b
            for r in range(starts[unit], starts[unit + 1]):
                where[nodes[r]] = height + (r - starts[unit]) * b
            for k in range(first, last):
                node = order[k]
                top = lines[unit] + (k - first) * b
                for c in range(b):
                    column = where[node] + c
                    at = (top + column // V * height) * V + column % V
                    for a in range(c + 1):
                        P[unsigned(at + a * V)] = diagonal[node, c, a]
                for q in range(indptr[node], indptr[node + 1]):
                    if place[indices[q]] > k:
                        e = slots[q] >> 1
                        odd = slots[q] & 1
                        for c in range(b):
                            column = where[indices[q]] + c
                            at = (top + column // V * height) * V + column % V
                            for a in range(b):
                                P[unsigned(at + a * V)] += (
                                    blocks[e, c, a] if odd else blocks[e, a, c]
                                )
                for q in range(reach_starts[k], reach_starts[k + 1]):
                    if reach[q, 0] < short:
                        left = tiles.transposed(small_blocks.load_padded(U, reach[q, 1], b))
                        for r in range(reach[q, 1], starts[reach[q, 0] + 1]):
                            zero = tiles.zeros(U, b, B)
                            right = tiles.load(U, r, b, B)
                            tiles.store(block, 0, tiles.add_product(zero, left, right))
                            start = where[nodes[r]]
                            for c in range(b):
                                at = (top + (start + c) // V * height) * V + (start + c) % V
                                for a in range(b):
                                    if a <= c or r != reach[q, 1]:  # not under the diagonal
                                        P[unsigned(at + a * V)] -= block[a * B + c]

    return assemble


@variants(dtype=DTYPES)
def update(dtype: str) -> Kernel:
    """Subtract the products of earlier panels from each panel in `units`, and perhaps factor it.

    The columns of a panel are divided into `parts` ranges, for threads, and this call updates the
    range number `part`. If `part` equals `parts`, nothing is subtracted. With `finish`, each panel
    is then factored. Returns the scalar row whose pivot failed, or −1 if none did.

    `where`, `target` and `sums` are scratch space. R rows of a product are summed at once, into
    `sums`, whose first line is spare. `target` maps the columns of an earlier panel to this one's.
    """
    V = lanes(dtype)
    R = line_bytes() // 8
    one = V
    two = 2 * V
    three = GROUP * V

    @kernel
    def eliminate(
        units: u32_1d,
        part: int,
        parts: int,
        finish: bool,
        b: int,
        fill: Fill,
        short: int,
        lines: i64_1d,
        P: dtype_1d,
        inverse: dtype_1d,
        where: u32_1d,
        target: u32_1d,
        sums: dtype_1d,
    ) -> int:
        order, place, firsts, starts, nodes, reach_starts, reach = fill
        for unit in units:
            first = signed(firsts[unit])
            last = signed(firsts[unit + 1])
            height = (last - first) * b
            base = lines[unit]
            count = (lines[unit + 1] - base) // height
            low = count * part // parts * V
            high = count * (part + 1) // parts * V
            for k in range(first, last):
                where[order[k]] = (k - first) * b
            for r in range(starts[unit], starts[unit + 1]):
                where[nodes[r]] = height + (r - starts[unit]) * b
            for q in range(reach_starts[first], reach_starts[last]):
                if part == parts:
                    break
                source = reach[q, 0]
                position = reach[q, 1]
                # Short rows were subtracted during assembly. A panel that reaches several of these
                # steps is taken at the first of them.
                if source < short or (
                    position > starts[source] and place[nodes[position - 1]] >= first
                ):
                    continue
                # The source's columns from `top` to `bottom` are rows of this panel, and those
                # from `begin` to `end` fall into this part's range.
                depth = signed(firsts[source + 1] - firsts[source]) * b
                top = bottom = begin = end = depth + signed(position - starts[source]) * b
                for r in range(position, starts[source + 1]):
                    start = signed(where[nodes[r]])
                    for column in range(start, min(start + b, high)):
                        target[unsigned(end)] = column
                        end += 1
                        bottom += column < height
                        begin += column < low
                origin = lines[source]
                above = top - top % R
                for s in range(begin // V, (end + V - 1) // V, GROUP):
                    c = max(begin, s * V)
                    stop = min(end, (s + GROUP) * V)
                    right = origin + s * depth
                    for i in range(above, min(bottom, stop), R):
                        left = (origin + i // V * depth) * V + i % V
                        to = (i - above) * GROUP + 1
                        if stop > (s + 2) * V:
                            shape3 = tiles.zeros(P, R, three)
                            strips.multiply(P, left, right, depth, depth, sums, to, shape3)
                        elif stop > (s + 1) * V:
                            shape2 = tiles.zeros(P, R, two)
                            strips.multiply(P, left, right, depth, depth, sums, to, shape2)
                        else:
                            shape1 = tiles.zeros(P, R, one)
                            strips.multiply(P, left, right, depth, depth, sums, to, shape1)
                    while c < stop:  # one run of adjacent columns within a strip of this panel
                        column = target[unsigned(c)]
                        lane = column % V
                        strip = base + column // V * height
                        run = min(V - lane, stop - c)
                        while target[unsigned(c + run - 1)] != column + run - 1:
                            run -= 1
                        at = ((top - above) * GROUP + 1 - s) * V + c - lane
                        c += run
                        for i in range(top, min(bottom, c)):
                            line = strip + target[unsigned(i)]
                            less = strips.window(sums, at, V, lane, lane + run)
                            tiles.store(
                                P, line, tiles.add_scaled(tiles.load(P, line, 1, V), -1, less)
                            )
                            at += three

            # Factor the panel, R rows at a time: subtract the product of the rows above them, and
            # then finish those rows one by one.
            if not finish:
                continue
            for s in range(0, count, GROUP):
                right = base + s * height
                stop = min(s + GROUP, count)
                for i in range(0, min(height, stop * V), R):
                    left = (base + i // V * height) * V + i % V
                    if stop == s + GROUP:
                        strips.multiply(
                            P, left, right, height, i, sums, 0, tiles.zeros(P, R, three)
                        )
                    else:
                        for t in range(stop - s):
                            shape1 = tiles.zeros(P, R, one)
                            strips.multiply(P, left, right + t * height, height, i, sums, t, shape1)
                    for t in range(max(s, i // V), stop):
                        strip = base + t * height
                        for row in range(i, min(i + R, height)):
                            less = tiles.load(sums, (row - i) * GROUP + t - s, 1, V)
                            rest = tiles.add_scaled(tiles.load(P, strip + row, 1, V), -1, less)
                            for k in range(i, row):
                                entry = P[unsigned(left + k * V + row - i)]
                                rest = tiles.add_scaled(
                                    rest, -entry, tiles.load(P, strip + k, 1, V)
                                )
                            step = unsigned(first * b + row)
                            if t == i // V:
                                tiles.store(P, strip + row, rest)
                                pivot = P[unsigned((strip + row) * V + row % V)]
                                if not 0 < pivot < np.inf:
                                    return first * b + row
                                inverse[step] = 1 / np.sqrt(pivot)
                                rest = strips.window(P, (strip + row) * V, V, row % V + 1, V)
                            tiles.store(P, strip + row, tiles.scaled(inverse[step], rest))
        return -1

    return eliminate


@variants(p=range(1, PANEL_COLUMNS + 1), dtype=DTYPES)
def substitution(p: int, dtype: str) -> Kernel:
    """Z ← U⁻ᵀZ over the panels `down`, and then Z ← U⁻¹Z over the panels `up` in reverse order.

    `x` and `sums` are scratch space. The rows of Z that belong to a panel's columns are gathered
    into `x`, as one p×V tile for each strip, and are scattered back afterwards.
    """
    V = lanes(dtype)

    @kernel
    def substitute(
        down: u32_1d,
        up: u32_1d,
        b: int,
        order: u32_1d,
        firsts: u32_1d,
        starts: u32_1d,
        nodes: u32_1d,
        lines: i64_1d,
        P: dtype_1d,
        inverse: dtype_1d,
        Z: dtype_2d,
        x: dtype_1d,
        sums: dtype_1d,
    ) -> None:
        zero = tiles.zeros(P, p, V)
        size = unsigned(b)
        stride = unsigned(V)
        tile = unsigned(p * V)
        for turn in range(len(down) + len(up)):
            forward = turn < len(down)
            unit = down[turn] if forward else up[len(down) - 1 - turn]
            first = signed(firsts[unit])
            base = lines[unit]
            width = firsts[unit + 1] - first
            height = width * b
            beyond = starts[unit] - width
            count = (lines[unit + 1] - base) // height
            columns = starts[unit + 1] - beyond
            for s in range(0 if forward else count - 1, count):
                tiles.store(x, s, zero)
            column = unsigned(0)
            for j in range(width if forward else columns):
                node = order[unsigned(first + j)] if j < width else nodes[unsigned(beyond + j)]
                for row in range(node * size, node * size + size):
                    at = column if p == 1 else column // stride * tile + column % stride
                    for c in range(unsigned(p)):
                        x[at + c * stride] = Z[row, c]
                    column += unsigned(1)
            if forward:  # `sums` holds minus the solved rows
                for s in range(count):
                    strip = base + s * height
                    total = tiles.load(x, s, p, V)
                    solved = min(height, s * V)
                    other = zero
                    # Two independent sums hide each other's latency.
                    for row in range(0, solved - 1, 2):
                        line = tiles.load(P, strip + row, 1, V)
                        below = row + 1
                        total = strips.add_outer(total, sums, row, line)
                        line = tiles.load(P, strip + below, 1, V)
                        other = strips.add_outer(other, sums, below, line)
                    if solved % 2:
                        line = tiles.load(P, strip + solved - 1, 1, V)
                        other = strips.add_outer(other, sums, solved - 1, line)
                    total = tiles.add_scaled(total, 1, other)
                    for row in range(s * V, min(height, s * V + V)):
                        tiles.store(x, s, total)
                        scale = -inverse[first * b + row]
                        for c in range(p):
                            sums[unsigned(row * p + c)] = (
                                scale * x[unsigned((s * p + c - s) * V + row)]
                            )
                        total = strips.add_outer(total, sums, row, tiles.load(P, strip + row, 1, V))
                    tiles.store(x, s, total)
            else:
                for row in range(height):
                    tiles.store(sums, row, zero)
                for s in range(count - 1, -1, -1):
                    strip = base + s * height
                    known = tiles.load(x, s, p, V)
                    for row in range(min(height, s * V + V) - 1, -1, -1):
                        line = tiles.load(P, strip + row, 1, V)
                        total = tiles.add_lanewise(tiles.load(sums, row, p, V), known, line)
                        tiles.store(sums, row, total)
                        if row >= s * V:
                            less = tiles.row_sums(total)
                            scale = inverse[first * b + row]
                            for c in range(p):
                                own = unsigned((s * p + c - s) * V + row)
                                x[own] = scale * (x[own] - less[c])
                            known = tiles.load(x, s, p, V)
            column = unsigned(0)
            for j in range(columns if forward else width):
                node = order[unsigned(first + j)] if j < width else nodes[unsigned(beyond + j)]
                for row in range(node * size, node * size + size):
                    at = column if p == 1 else column // stride * tile + column % stride
                    for c in range(unsigned(p)):
                        if j >= width:
                            Z[row, c] += x[at + c * stride]
                        elif forward:
                            Z[row, c] = -sums[column * unsigned(p) + c]
                        else:
                            Z[row, c] = x[at + c * stride]
                    column += unsigned(1)

    return substitute


@variants(dtype=DTYPES)
def absolute_gram(dtype: str) -> Kernel:
    """out += |U|ᵀ|U| w over the panels `units`. Both vectors have one row for each node."""
    V = lanes(dtype)

    @kernel
    def multiply(
        units: u32_1d,
        fill: Fill,
        lines: i64_1d,
        P: dtype_1d,
        inverse: dtype_1d,
        w: dtype_2d,
        out: dtype_2d,
        x: dtype_1d,
        sums: dtype_1d,
    ) -> None:
        order, _, firsts, starts, nodes, _, _ = fill
        b = w.shape[1]
        zero = tiles.zeros(P, 1, V)
        for unit in units:
            first = signed(firsts[unit])
            base = lines[unit]
            width = firsts[unit + 1] - first
            height = width * b
            beyond = starts[unit] - width
            count = (lines[unit + 1] - base) // height
            columns = starts[unit + 1] - beyond
            tiles.store(x, count - 1, zero)
            for j in range(columns):
                node = order[first + j] if j < width else nodes[beyond + j]
                for a in range(b):
                    x[j * b + a] = w[node, a]
            for row in range(height):
                tiles.store(sums, row, zero)
            for s in range(count):
                for row in range(height):
                    line = tiles.absolute(tiles.load(P, base + s * height + row, 1, V))
                    so_far = tiles.load(sums, row, 1, V)
                    weights = tiles.load(x, s, 1, V)
                    tiles.store(sums, row, tiles.add_lanewise(so_far, weights, line))
            for row in range(height):
                size = tiles.row_sums(tiles.load(sums, row, 1, V))[0]
                sums[row] = size + x[row] / inverse[first * b + row]
                out[order[first + row // b], row % b] += sums[row] / inverse[first * b + row]
            for s in range(count):
                total = zero
                for row in range(height):
                    line = tiles.absolute(tiles.load(P, base + s * height + row, 1, V))
                    total = strips.add_outer(total, sums, row, line)
                tiles.store(x, s, total)
            for j in range(columns):
                node = order[first + j] if j < width else nodes[beyond + j]
                for a in range(b):
                    out[node, a] += x[j * b + a]

    return multiply
