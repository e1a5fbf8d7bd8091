"""Products of a block with a single column, for triangular solves with one right-hand side.

As a b×1 tile, a column would be multiplied one scalar at a time. Here the b entries of a node are
moved as one vector instead, of the same width as the rows of a `small_blocks.padded` block.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from graphsync.kernels.tiles import Code, Tile, emits, operation


def entries_at(code: Code, kind: Any, array: Any, index: Any, b: int) -> Any:
    vector = ir.VectorType(code.context.get_value_type(kind.dtype), b)
    return code.builder.bitcast(code.address(kind, array, index, b, 0), vector.as_pointer())


def resized(code: Code, vector: Any, lanes: int) -> Any:
    """The first `lanes` entries, with zeros after the last."""
    picks = [min(lane, vector.type.count) for lane in range(lanes)]
    mask = ir.VectorType(cgutils.int32_t, lanes)(picks)
    return code.builder.shuffle_vector(vector, vector.type(None), mask)


@operation
def subtract_transposed(_: Any, array: Any, index: Any, block: Any, column: Any) -> Any:
    """Subtract blockᵀ·column from the entries of node `index`. The product is summed first."""

    def body(code: Code, data: Any, at: Any, rows: Any, column: Any) -> None:
        build = code.builder
        place = entries_at(code, array, data, at, block.rows)
        scalars = [build.extract_element(entry, cgutils.int32_t(0)) for (entry,) in column]
        (total,) = reduce(code.plus, map(code.times, scalars, rows))
        rest = code.minus(resized(code, build.load(place, align=1), block.columns), total)
        build.store(resized(code, rest, block.rows), place, align=1)

    return emits(types.void(array, types.intp, block, column), body)


@operation
def load_as_row(_: Any, array: Any, index: Any, block: Any) -> Any:
    """The entries of node `index` as a tile of one row, which is as wide as the padded block."""

    def body(code: Code, data: Any, at: Any, _: Any) -> Any:
        entries = code.builder.load(entries_at(code, array, data, at, block.rows), align=1)
        return [resized(code, entries, block.columns)]

    return emits(Tile(block.dtype, 1, block.columns)(array, types.intp, block), body)


@operation
def as_column(_: Any, entries: Any) -> Any:
    """A tuple of b numbers as a b×1 tile."""

    def body(code: Code, entries: Any) -> Any:
        return [code.spread(entry, ir.VectorType(entry.type, 1)) for entry in entries]

    return emits(Tile(entries.dtype, entries.count, 1)(entries), body)
