"""Vectors of integers that are held in registers, for use inside kernels.

A vector has the integer type of the array that it came from, and as many lanes as fit in the
processor's widest register that can be permuted in one step. Sums and differences wrap around, as
NumPy's do. Array positions are counted in elements and need not be aligned. A load or a store
always touches a whole vector, so arrays need `MOST_LANES` spare elements at their end.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from graphsync.kernels.compiler.processor import has_feature
from graphsync.kernels.tiles import Code, Tile, emits, operation

MOST_LANES = 64
FEWEST_LANES = 8  # so that the signs of a vector fill at least one byte


def _register_bytes() -> int:
    """The width of the widest register whose bytes the target processor can permute quickly."""
    if has_feature("avx512vbmi"):
        return 64
    return 32 if has_feature("avx2") else 16


REGISTER_BYTES = _register_bytes()


def _vector_of(array: Any) -> Tile:
    return Tile(array.dtype, 1, max(8 * REGISTER_BYTES // array.dtype.bitwidth, FEWEST_LANES))


def _pointer(code: Code, kind: Any, array: Any, position: Any, target: Any) -> Any:
    return code.builder.bitcast(code.address(kind, array, position, 1, 0), target.as_pointer())


def _llvm_type(vector: Tile) -> ir.VectorType:
    return ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.columns)


@operation
def lane_bits(_: Any, array: Any) -> Any:
    """The base-2 logarithm of the number of lanes in a vector of this array."""
    bits = _vector_of(array).columns.bit_length() - 1
    return emits(types.intp(array), lambda *_: cgutils.intp_t(bits))


@operation
def load(_: Any, array: Any, position: Any) -> Any:
    vector = _vector_of(array)

    def body(code: Code, data: Any, at: Any) -> Any:
        return [code.builder.load(_pointer(code, array, data, at, _llvm_type(vector)), align=1)]

    return emits(vector(array, types.intp), body)


@operation
def store(_: Any, array: Any, position: Any, vector: Any) -> Any:
    def body(code: Code, data: Any, at: Any, rows: Any) -> None:
        code.builder.store(rows[0][0], _pointer(code, array, data, at, _llvm_type(vector)), align=1)

    return emits(types.void(array, types.intp, vector), body)


@operation
def repeated(_: Any, array: Any, number: Any) -> Any:
    """A vector of the array's type with `number` in every lane, wrapped around if necessary."""
    vector = _vector_of(array)

    def body(code: Code, _: Any, scalar: Any) -> Any:
        narrow = code.context.cast(code.builder, scalar, types.int64, array.dtype)
        return [code.spread(narrow, _llvm_type(vector))]

    return emits(vector(array, types.int64), body)


@operation
def plus(_: Any, a: Any, b: Any) -> Any:
    return emits(a(a, b), lambda code, a, b: [code.builder.add(a[0][0], b[0][0])])


@operation
def minus(_: Any, a: Any, b: Any) -> Any:
    return emits(a(a, b), lambda code, a, b: [code.builder.sub(a[0][0], b[0][0])])


@operation
def permuted(_: Any, a: Any, lanes: Any) -> Any:
    """`a[lanes]`. LLVM recognises this pattern, and emits one shuffle instruction for it."""

    def body(code: Code, source: Any, index: Any) -> Any:
        build = code.builder
        result = _llvm_type(a)(None)
        for lane in map(cgutils.int32_t, range(a.columns)):
            element = build.extract_element(source[0][0], build.extract_element(index[0][0], lane))
            result = build.insert_element(result, element, lane)
        return [result]

    return emits(a(a, lanes), body)


@operation
def positive_part(_: Any, a: Any) -> Any:
    """`maximum(a, 0)`"""

    def body(code: Code, rows: Any) -> Any:
        zero = _llvm_type(a)(None)
        is_positive = code.builder.icmp_signed(">", rows[0][0], zero)
        return [code.builder.select(is_positive, rows[0][0], zero)]

    return emits(a(a), body)


@operation
def first_lane(_: Any, a: Any) -> Any:
    def body(code: Code, rows: Any) -> Any:
        return code.builder.extract_element(rows[0][0], cgutils.int32_t(0))

    return emits(a.dtype(a), body)


@operation
def store_signs(_: Any, array: Any, position: Any, a: Any) -> Any:
    """Write `packbits(a > 0, bitorder="little")` into an array of bytes."""

    def body(code: Code, data: Any, at: Any, rows: Any) -> None:
        word = ir.IntType(a.columns)
        is_positive = code.builder.icmp_signed(">", rows[0][0], _llvm_type(a)(None))
        bits = code.builder.bitcast(is_positive, word)
        code.builder.store(bits, _pointer(code, array, data, at, word), align=1)

    return emits(types.void(array, types.intp, a), body)


@operation
def trailing_zeros(_: Any, number: Any) -> Any:
    """The position of the lowest set bit of a positive number, unsigned for fast indexing."""
    return emits(types.uint64(types.int64), lambda code, x: code.builder.cttz(x, cgutils.true_bit))
