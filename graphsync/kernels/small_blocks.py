"""Cholesky factors, triangular solves and polar factors of one small matrix, in registers.

`tiles` explains tiles, blocks, and how these operations are written.
"""

from functools import reduce
from math import isqrt
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from graphsync.kernels.tiles import Code, Tile, accumulate, as_rows, emits, flat, literal, operation

# Each step of the polar iteration multiplies a small singular value by 1.5. This many steps suffice
# for any matrix that is not singular to the precision of float64.
POLAR_STEPS = 100


def square_root(code: Code, x: Any) -> Any:
    return code.call(f"llvm.sqrt.{x.type.intrinsic_name}", x.type, [x])


@operation
def cholesky(_: Any, block: Any) -> Any:
    """The lower triangular L with L Lᵀ = block, which has the reciprocals on its diagonal.

    If a pivot is not positive, the last entry of the result is NaN or infinite.
    """
    d = isqrt(block.count)

    def body(code: Code, A: Any) -> Any:
        build = code.builder
        L = [A[0].type(0)] * (d * d)
        for a in range(d):
            for b in range(a + 1):
                rest = A[a * d + b]
                for c in range(b):
                    rest = code.minus(rest, build.fmul(L[a * d + c], L[b * d + c]))
                if b < a:
                    L[a * d + b] = build.fmul(rest, L[b * d + b])
                else:
                    L[a * d + a] = build.fdiv(rest.type(1), square_root(code, rest))
        return L

    return emits(block(block), body)


@operation
def forward(_: Any, L: Any, Z: Any) -> Any:
    """L⁻¹ Z, for L from `cholesky`."""

    def body(code: Code, L: Any, Z: Any) -> Any:
        d = len(Z)
        for a in range(d):
            for b in range(a):
                Z[a] = code.minus(Z[a], code.times(L[a * d + b], Z[b]))
            Z[a] = code.times(L[a * d + a], Z[a])
        return Z

    return emits(Z(L, Z), body)


@operation
def backward(_: Any, L: Any, Z: Any) -> Any:
    """L⁻ᵀ Z, for L from `cholesky`."""

    def body(code: Code, L: Any, Z: Any) -> Any:
        d = len(Z)
        for a in reversed(range(d)):
            for b in range(a + 1, d):
                Z[a] = code.minus(Z[a], code.times(L[b * d + a], Z[b]))
            Z[a] = code.times(L[a * d + a], Z[a])
        return Z

    return emits(Z(L, Z), body)


@operation
def subtract_whole(_: Any, A: Any, block: Any, Z: Any) -> Any:
    """A − block Z, with the product summed first, so that A is rounded only once."""

    def body(code: Code, A: Any, B: Any, Z: Any) -> Any:
        terms = [list(map(code.times, B[a * len(Z) :], Z)) for a in range(len(A))]
        return code.minus(A, [reduce(code.plus, row) for row in terms])

    return emits(A(A, block, Z), body)


def padded_width(b: int) -> int:
    """The next power of two from b on. A row of that width is moved as one whole vector."""
    return 1 << (b - 1).bit_length()


@operation
def padded(_: Any, block: Any) -> Any:
    """The block as a tile, with zeros after each row up to its `padded_width`."""
    b = isqrt(block.count)

    def body(code: Code, B: Any) -> Any:
        rows = [ir.VectorType(B[0].type, padded_width(b))(None)] * b
        for k, entry in enumerate(B):
            rows[k // b] = code.builder.insert_element(rows[k // b], entry, cgutils.int32_t(k % b))
        return rows

    return emits(Tile(block.dtype, b, padded_width(b))(block), body)


@operation
def load_padded(_: Any, array: Any, index: Any, d: Any) -> Any:
    """Block number `index` of an array in which the blocks were stored as `padded` tiles."""
    if not literal(d):
        return None
    b = d.literal_value
    width = padded_width(b)

    def body(code: Code, data: Any, at: Any, _: Any) -> Any:
        offsets = [a * width + c for a in range(b) for c in range(b)]
        return [code.builder.load(code.address(array, data, at, b * width, k)) for k in offsets]

    return emits(types.UniTuple(array.dtype, b * b)(array, types.intp, d), body)


def largest_square(code: Code, rows: list[Any]) -> Any:
    """Gershgorin's bound on the largest squared singular value."""
    if len(rows) == 1:
        return code.inner(rows, rows)
    real = rows[0][0].type.element
    sums = [real(0)] * len(rows)
    for a in range(len(rows)):
        for b in range(a + 1):
            entry = code.inner([rows[a]], [rows[b]])
            size = code.call(f"llvm.fabs.{real.intrinsic_name}", real, [entry])
            for c in {a, b}:
                sums[c] = code.plus(sums[c], size)
    top = sums[0]
    for other in sums[1:]:
        top = code.builder.select(code.builder.fcmp_ordered(">", other, top), other, top)
    return top


@operation
def polar(_: Any, Z: Any) -> Any:
    """The nearest tile with orthonormal rows; NaN where Z lacks full rank.

    Z is scaled to a norm of at most 1, and then goes through the Newton-Schulz iteration
    Z ← Z + (I − Z Zᵀ) Z / 2. That converges quadratically, so a step that starts with an error
    under √eps is the last one needed.
    """
    d = Z.rows
    settled = 1e-17 if Z.dtype == types.float64 else 1e-8  # the squared error, a tenth of eps

    def body(code: Code, rows: Any) -> Any:
        build = code.builder
        real = rows[0][0].type.element
        scale = build.fdiv(real(1), square_root(code, largest_square(code, rows)))
        rows = [code.times(scale, row) for row in rows]
        if d == 1:
            return rows
        slots = [cgutils.alloca_once_value(build, piece) for piece in flat(rows)]
        done = build.append_basic_block()
        with cgutils.for_range(build, cgutils.intp_t(POLAR_STEPS)):
            rows = as_rows([build.load(slot) for slot in slots], Z)
            step = [real(0)] * (d * d)
            error = real(0)
            for a in range(d):
                for b in range(a + 1):
                    miss = code.minus(real(float(a == b)), code.inner([rows[a]], [rows[b]]))
                    step[a * d + b] = step[b * d + a] = build.fmul(miss, real(0.5))
                    error = code.plus(error, build.fmul(miss, miss))
            moved = accumulate(code, code.plus, list(rows), step, rows)
            for slot, piece in zip(slots, flat(moved)):
                build.store(piece, slot)
            with build.if_then(build.fcmp_unordered("<", error, real(settled))):
                build.branch(done)
        for slot in slots:
            build.store(code.spread(real(float("nan")), build.load(slot).type), slot)
        build.branch(done)
        build.position_at_end(done)
        return [build.load(slot) for slot in slots]

    return emits(Z(Z), body)
