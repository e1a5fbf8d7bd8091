"""The operations from which the panel kernels of the sparse Cholesky factor are built.

A *line* is as many numbers as one vector register holds. A *strip* is a tall matrix whose rows are
single lines, stored one after another. `tiles` explains how the operations are written.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from graphsync.kernels.compiler.processor import has_feature
from graphsync.kernels.tiles import Code, Tile, emits, literal, operation

# `multiply` takes up to this many strips at once. Its sums then fill three quarters of the vector
# registers, and the rest hold the operands.
GROUP = 3


def line_bytes() -> int:
    """The size of a line, on the processor that Numba compiles for."""
    return 64 if has_feature("avx512f") else 32


def line_at(code: Code, kind: Any, array: Any, offset: Any, lanes: int) -> Any:
    """A pointer to the `lanes` scalars from `offset` on."""
    vector = ir.VectorType(code.context.get_value_type(kind.dtype), lanes)
    return code.builder.bitcast(code.address(kind, array, offset, 1, 0), vector.as_pointer())


@operation
def multiply(
    _: Any, P: Any, left: Any, right: Any, height: Any, depth: Any, out: Any, at: Any, shape: Any
) -> Any:
    """AᵀB over the first `depth` rows of a panel of that `height`, summed in registers.

    A starts at scalar `left` of P, and B is the strips from line `right` on. `shape` is a tile
    of the result's size. The rows of the result are written GROUP lines apart, from line `at`.
    """
    lanes = 8 * line_bytes() // P.dtype.bitwidth
    rows = shape.rows
    strips = shape.columns // lanes

    def body(
        code: Code,
        data: Any,
        left: Any,
        right: Any,
        height: Any,
        depth: Any,
        to: Any,
        at: Any,
        _: Any,
    ) -> None:
        build = code.builder
        integer = left.type

        def line(kind: Any, array: Any, number: Any) -> Any:
            return line_at(code, kind, array, build.mul(number, integer(lanes)), lanes)

        zero = ir.VectorType(code.context.get_value_type(P.dtype), lanes)(None)
        sums = [
            [cgutils.alloca_once_value(build, zero) for _ in range(strips)] for _ in range(rows)
        ]
        tops = [build.add(right, build.mul(height, integer(s))) for s in range(strips)]
        with cgutils.for_range(build, depth) as loop:
            B = [build.load(line(P, data, build.add(top, loop.index)), align=1) for top in tops]
            first = build.add(left, build.mul(loop.index, integer(lanes)))
            for a, row in enumerate(sums):
                terms = code.times(build.load(code.address(P, data, first, 1, a)), B)
                for total, term in zip(row, terms):
                    build.store(code.plus(build.load(total), term), total)
        for a, row in enumerate(sums):
            for s, total in enumerate(row):
                target = line(out, to, build.add(at, integer(a * GROUP + s)))
                build.store(build.load(total), target, align=1)

    return emits(types.void(P, *[types.intp] * 4, out, types.intp, shape), body)


@operation
def window(_: Any, array: Any, offset: Any, lanes: Any, start: Any, stop: Any) -> Any:
    """The line from scalar `offset` on, with zeros outside its lanes `start` to `stop`."""
    if not literal(lanes):
        return None
    count = lanes.literal_value

    def body(code: Code, data: Any, at: Any, _: Any, start: Any, stop: Any) -> Any:
        build = code.builder
        numbers = ir.VectorType(start.type, count)(list(range(count)))
        inside = build.and_(
            build.icmp_signed(">=", numbers, code.spread(start, numbers.type)),
            build.icmp_signed("<", numbers, code.spread(stop, numbers.type)),
        )
        line = build.load(line_at(code, array, data, at, count), align=1)
        return [build.select(inside, line, line.type(None))]

    tile = Tile(array.dtype, 1, count)
    return emits(tile(array, types.intp, lanes, types.int32, types.int32), body)


@operation
def add_outer(_: Any, A: Any, array: Any, index: Any, line: Any) -> Any:
    """A + column · line, for the column that is the array's row `index`."""

    def body(code: Code, rows: Any, data: Any, at: Any, line: Any) -> Any:
        places = [code.address(array, data, at, A.rows, a) for a in range(A.rows)]
        terms = [code.times(code.builder.load(place), line[0]) for place in places]
        return code.plus(rows, terms)

    return emits(A(A, array, types.intp, line), body)
