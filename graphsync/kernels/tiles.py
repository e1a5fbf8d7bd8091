"""Small matrices that are held in vector registers, for use inside kernels.

Numba leaves short inner loops scalar, and most of our inner loops run over the few columns of a
factor. The operations here emit vector instructions directly, for two kinds of value:

- A *tile* is an r×p matrix whose rows are LLVM vectors. LLVM maps them to whatever registers the
  processor has.
- A *block* is a d×d matrix, held as a flat tuple of scalars in row-major order.

All shapes are compile-time constants, so every loop below is unrolled while the code is emitted.
`load` and `store` see an array as a flat sequence of equal tiles or blocks, whatever its shape, and
address them by their number.

Each operation is a Numba intrinsic. Its function is called while a kernel is typed, and receives
the *types* of the arguments (after Numba's typing context, which is unused). It returns None to
reject them, or else `emits(signature, body)`, where `body` receives the LLVM *values* and emits the
instructions. Numba and llvmlite have no annotations for either, hence the many `Any`.
"""

from collections.abc import Callable
from functools import reduce
from math import isqrt
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

# An int16 array holds numbers from −1 to 1 in fixed point, with this value for 1. Its tiles are
# converted to float32 when they are loaded.
ONE = 32_000
FUSE = ["contract"]  # the LLVM flag that allows fused multiply-add; it never hides a NaN
operation: Callable[..., Any] = intrinsic(prefer_literal=True)


class Tile(types.Type):
    """The Numba type of a tile. Each row consists of `pieces` vectors of `width` lanes."""

    def __init__(self, dtype: Any, rows: int, columns: int) -> None:
        self.dtype = dtype
        self.rows = rows
        self.columns = columns
        # LLVM pads other widths to a power of two and handles them badly, so a row of 24 is three
        # vectors of 8.
        self.width = columns & -columns if columns % 2 == 0 else columns
        self.pieces = columns // self.width
        super().__init__(f"Tile({dtype}, {rows}, {columns})")


@register_model(Tile)
class TileModel(models.PrimitiveModel):
    """In LLVM, a tile is one array of all its vectors."""

    def __init__(self, manager: Any, tile: Tile) -> None:
        piece = ir.VectorType(manager.lookup(tile.dtype).get_value_type(), tile.width)
        super().__init__(manager, tile, ir.ArrayType(piece, tile.rows * tile.pieces))


class Code:
    """An LLVM builder with operations on the rows of tiles. A row is a list of vectors."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context = context
        self.builder = builder

    def address(self, kind: Any, array: Any, index: Any, size: int, offset: int) -> Any:
        """A pointer to scalar number `index * size + offset` of an array of the type `kind`."""
        build = self.builder
        integer = index.type
        # The fields are read directly, since Numba's `make_array` would copy the whole structure.
        model = self.context.data_model_manager[kind]
        position = build.add(build.mul(index, integer(size)), integer(offset))
        if self.context.enable_boundscheck:
            last = build.add(build.mul(index, integer(size)), integer(size - 1))
            cgutils.do_boundscheck(self.context, build, last, model.get(build, array, "nitems"))
        return build.gep(model.get(build, array, "data"), [position])

    def spread(self, scalar: Any, vector: Any) -> Any:
        """A value of the type `vector` that has the scalar in every lane."""
        first = self.builder.insert_element(vector(None), scalar, cgutils.int32_t(0))
        everywhere = ir.VectorType(cgutils.int32_t, vector.count)(None)
        return self.builder.shuffle_vector(first, first, everywhere)

    def times(self, scalar: Any, row: list[Any]) -> list[Any]:
        factor = self.spread(scalar, row[0].type)
        return [self.builder.fmul(factor, piece, flags=FUSE) for piece in row]

    def plus(self, a: Any, b: Any) -> Any:
        """The sum of two values, two rows or two tiles. `minus` takes the same arguments."""
        if isinstance(a, list):
            return list(map(self.plus, a, b))
        return self.builder.fadd(a, b, flags=FUSE)

    def minus(self, a: Any, b: Any) -> Any:
        if isinstance(a, list):
            return list(map(self.minus, a, b))
        return self.builder.fsub(a, b, flags=FUSE)

    def inner(self, left: list[Any], right: list[Any]) -> Any:
        """The scalar product of two lists of rows."""
        terms = [self.builder.fmul(a, b, flags=FUSE) for a, b in zip(flat(left), flat(right))]
        total = reduce(self.plus, terms)
        scalar = total.type.element
        name = f"llvm.vector.reduce.fadd.v{total.type.count}{scalar.intrinsic_name}"
        return self.call(name, scalar, [scalar(-0.0), total], fastmath=("reassoc",))

    def call(self, name: str, result: Any, arguments: list[Any], **flags: Any) -> Any:
        """Call the LLVM intrinsic of that name, which returns the type `result`."""
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments, **flags)


def flat(nested: list[Any]) -> list[Any]:
    return [value for item in nested for value in (item if isinstance(item, list) else [item])]


def as_rows(pieces: list[Any], tile: Tile) -> list[Any]:
    return [pieces[at : at + tile.pieces] for at in range(0, len(pieces), tile.pieces)]


def emits(signature: Any, body: Callable[..., Any]) -> tuple[Any, Callable[..., Any]]:
    """An intrinsic from `body(code, *arguments)`, where tiles and blocks are Python lists."""

    def emit(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
        arguments = []
        for kind, value in zip(signature.args, values):
            if isinstance(kind, Tile | types.UniTuple):
                value = cgutils.unpack_tuple(builder, value, value.type.count)
            arguments.append(as_rows(value, kind) if isinstance(kind, Tile) else value)
        result = body(Code(context, builder), *arguments)
        if result is None:
            return context.get_dummy_value()
        return cgutils.pack_array(builder, flat(result)) if isinstance(result, list) else result

    return signature, emit


def computed_in(array: Any) -> Any:
    """The floating-point type in which the tiles of an array are held."""
    return types.float32 if array.dtype == types.int16 else array.dtype


def literal(*sizes: Any) -> bool:
    """Whether these arguments are compile-time constants."""
    return all(isinstance(size, types.IntegerLiteral) for size in sizes)


@operation
def zeros(_: Any, array: Any, r: Any, p: Any) -> Any:
    """An r×p tile of zeros, of the array's precision."""
    if not literal(r, p):
        return None
    tile = Tile(computed_in(array), r.literal_value, p.literal_value)
    return emits(tile(array, r, p), lambda code, *_: code.context.get_value_type(tile)(None))


def piece_addresses(code: Code, kind: Any, array: Any, index: Any, tile: Tile) -> list[Any]:
    pointer = ir.VectorType(code.context.get_value_type(kind.dtype), tile.width).as_pointer()
    size = tile.rows * tile.columns
    return [
        code.builder.bitcast(code.address(kind, array, index, size, offset), pointer)
        for offset in range(0, size, tile.width)
    ]


@operation
def load(_: Any, array: Any, index: Any, r: Any, p: Any) -> Any:
    """Tile number `index` of an array of r×p tiles."""
    if not literal(r, p):
        return None
    tile = Tile(computed_in(array), r.literal_value, p.literal_value)

    def body(code: Code, data: Any, at: Any, *_: Any) -> Any:
        pieces = [
            code.builder.load(a, align=1) for a in piece_addresses(code, array, data, at, tile)
        ]
        if array.dtype != types.int16:
            return pieces
        real = code.context.get_value_type(tile).element
        return code.times(real.element(1 / ONE), [code.builder.sitofp(x, real) for x in pieces])

    return emits(tile(array, types.intp, r, p), body)


@operation
def store(_: Any, array: Any, index: Any, tile: Any) -> Any:
    """Write a tile to the place from which `load` reads it."""

    def body(code: Code, data: Any, at: Any, rows: Any) -> None:
        pieces = flat(rows)
        if array.dtype == types.int16:
            real = pieces[0].type
            whole = ir.VectorType(ir.IntType(16), tile.width)
            rint = f"llvm.rint.v{tile.width}f32"
            pieces = [code.call(rint, real, [x]) for x in code.times(real.element(ONE), pieces)]
            pieces = [code.builder.fptosi(x, whole) for x in pieces]
        for piece, address in zip(pieces, piece_addresses(code, array, data, at, tile)):
            code.builder.store(piece, address, align=1)

    return emits(types.void(array, types.intp, tile), body)


@operation
def prefetch(_: Any, array: Any, index: Any, r: Any, p: Any) -> Any:
    """Ask for the cache lines of a tile ahead of its use."""
    if not literal(r, p):
        return None
    size = r.literal_value * p.literal_value
    line = 512 // array.dtype.bitwidth  # entries in a cache line

    def body(code: Code, data: Any, at: Any, *_: Any) -> None:
        read_keep_data = [cgutils.int32_t(flag) for flag in (0, 3, 1)]
        for offset in range(0, size, line):
            address = code.address(array, data, at, size, offset)
            address = code.builder.bitcast(address, cgutils.voidptr_t)
            code.call("llvm.prefetch.p0", ir.VoidType(), [address, *read_keep_data])

    return emits(types.void(array, types.intp, r, p), body)


@operation
def scaled(_: Any, s: Any, A: Any) -> Any:
    """s A"""
    return emits(A(A.dtype, A), lambda code, s, A: [code.times(s, row) for row in A])


@operation
def add_scaled(_: Any, A: Any, s: Any, B: Any) -> Any:
    """A + s B"""

    def body(code: Code, A: Any, s: Any, B: Any) -> Any:
        return [code.plus(a, code.times(s, b)) for a, b in zip(A, B)]

    return emits(A(A, A.dtype, B), body)


@operation
def inner(_: Any, A: Any, B: Any) -> Any:
    """trace(A Bᵀ)"""
    return emits(A.dtype(A, B), Code.inner)


@operation
def add_lanewise(_: Any, A: Any, B: Any, row: Any) -> Any:
    """A + B * row, as NumPy would broadcast a tile of one row."""

    def body(code: Code, A: Any, B: Any, row: Any) -> Any:
        times = code.builder.fmul
        terms = [[times(b, x, flags=FUSE) for b, x in zip(pieces, row[0])] for pieces in B]
        return code.plus(A, terms)

    return emits(A(A, B, row), body)


@operation
def row_sums(_: Any, A: Any) -> Any:
    """The sum of each row, as a tuple."""

    def body(code: Code, rows: Any) -> Any:
        ones = [rows[0][0].type([1.0] * A.width)] * A.pieces
        return [code.inner([row], [ones]) for row in rows]

    return emits(types.UniTuple(A.dtype, A.rows)(A), body)


@operation
def absolute(_: Any, A: Any) -> Any:
    """The absolute value of each entry."""

    def body(code: Code, rows: Any) -> Any:
        kind = rows[0][0].type
        name = f"llvm.fabs.v{kind.count}{kind.element.intrinsic_name}"
        return [code.call(name, kind, [piece]) for piece in flat(rows)]

    return emits(A(A), body)


@operation
def stacked(_: Any, A: Any, B: Any) -> Any:
    """The rows of A, then those of B."""
    return emits(Tile(A.dtype, A.rows + B.rows, A.columns)(A, B), lambda _, A, B: A + B)


@operation
def part(_: Any, A: Any, start: Any, count: Any) -> Any:
    """`count` rows of A, from row `start`."""
    if not literal(start, count):
        return None
    rows = slice(start.literal_value, start.literal_value + count.literal_value)
    tile = Tile(A.dtype, count.literal_value, A.columns)
    return emits(tile(A, start, count), lambda _, A, *__: A[rows])


@operation
def load_block(_: Any, array: Any, index: Any, d: Any) -> Any:
    """Block number `index` of an array of d×d blocks."""
    if not literal(d):
        return None
    size = d.literal_value**2

    def body(code: Code, data: Any, at: Any, _: Any) -> Any:
        return [code.builder.load(code.address(array, data, at, size, k)) for k in range(size)]

    return emits(types.UniTuple(array.dtype, size)(array, types.intp, d), body)


@operation
def store_block(_: Any, array: Any, index: Any, block: Any) -> Any:
    def body(code: Code, data: Any, at: Any, entries: Any) -> None:
        for k, entry in enumerate(entries):
            code.builder.store(entry, code.address(array, data, at, len(entries), k))

    return emits(types.void(array, types.intp, block), body)


@operation
def transposed(_: Any, block: Any) -> Any:
    d = isqrt(block.count)
    return emits(block(block), lambda _, B: [B[b * d + a] for a in range(d) for b in range(d)])


@operation
def as_tile(_: Any, block: Any) -> Any:
    """A d×d block as a d×d tile."""
    tile = Tile(block.dtype, isqrt(block.count), isqrt(block.count))

    def body(code: Code, B: Any) -> Any:
        pieces = [ir.VectorType(B[0].type, tile.width)(None)] * (tile.rows * tile.pieces)
        for k, entry in enumerate(B):
            at, lane = divmod(k, tile.width)
            pieces[at] = code.builder.insert_element(pieces[at], entry, cgutils.int32_t(lane))
        return pieces

    return emits(tile(block), body)


def accumulate(code: Code, combine: Any, A: list[Any], B: list[Any], Z: list[Any]) -> list[Any]:
    """Add the product of the block B and the rows Z to the rows A, or subtract it from them."""
    for k, entry in enumerate(B):
        b, a = divmod(k, len(Z))
        A[b] = combine(A[b], code.times(entry, Z[a]))
    return A


@operation
def add_product(_: Any, A: Any, block: Any, Z: Any) -> Any:
    """A + block Z"""
    return emits(A(A, block, Z), lambda code, *given: accumulate(code, code.plus, *given))


@operation
def subtract_product(_: Any, A: Any, block: Any, Z: Any) -> Any:
    """A − block Z"""
    return emits(A(A, block, Z), lambda code, *given: accumulate(code, code.minus, *given))


@operation
def symmetric_product(_: Any, A: Any, B: Any) -> Any:
    """The block (A Bᵀ + B Aᵀ)/2."""
    d = A.rows

    def body(code: Code, A: Any, B: Any) -> Any:
        entries = {}
        for a in range(d):
            entries[a, a] = code.inner([A[a]], [B[a]])
            for b in range(a):
                twice = code.inner([A[a], A[b]], [B[b], B[a]])
                entries[a, b] = entries[b, a] = code.builder.fmul(twice, twice.type(0.5))
        return [entries[a, b] for a in range(d) for b in range(d)]

    return emits(types.UniTuple(A.dtype, d * d)(A, B), body)
