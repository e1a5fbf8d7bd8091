"""Vector operations on the replicas of one node of a cut, for the annealing kernels.

`sides` is an n-by-REPLICAS array of int8 masks, 0 on one side and -1 on the other, so that a
weight is added where a mask is set by one AND. Sums are whole numbers of the weights' own type.
LLVM splits each vector into whatever registers the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

REPLICAS = 32  # one AVX2 register of bytes, and half a cache line a node

MASKS = ir.VectorType(ir.IntType(8), REPLICAS)

intrinsic: Any = extending.intrinsic  # callers do not pass the typing context


class Replicas(types.Type):
    """One whole number for each replica, held as one LLVM vector."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Replicas({dtype})")


@register_model(Replicas)
class ReplicasModel(models.PrimitiveModel):
    def __init__(self, manager: Any, replicas: Replicas) -> None:
        super().__init__(manager, replicas, _vector(replicas.dtype))


def _vector(dtype: Any) -> Any:
    return ir.VectorType(ir.IntType(dtype.bitwidth), REPLICAS)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _vector(array_type.dtype).as_pointer())


def _row(context: Any, builder: Any, array_type: Any, sides: Any, node: Any) -> Any:
    return _address(context, builder, array_type, sides, builder.mul(node, node.type(REPLICAS)))


def _spread(builder: Any, scalar: Any) -> Any:
    vector = ir.VectorType(scalar.type, REPLICAS)
    first = builder.insert_element(vector(None), scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, REPLICAS)(None))


@intrinsic
def zeros(typing: Any, weights: Any) -> Any:
    """Zero in each replica, in the type of `weights`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _vector(weights.dtype)(None)

    return Replicas(weights.dtype)(weights), emit


@intrinsic
def add_where_set(typing: Any, pull: Any, weight: Any, sides: Any, node: Any) -> Any:
    """pull + (weight & sides[node])."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        masks = builder.load(_row(context, builder, sides, args[2], args[3]), align=1)
        term = builder.and_(builder.sext(masks, args[0].type), _spread(builder, args[1]))
        return builder.add(args[0], term)

    return pull(pull, pull.dtype, sides, types.intp), emit


@intrinsic
def flip_where_cheap(
    typing: Any, sides: Any, node: Any, pull: Any, total: Any, allowances: Any, offset: Any
) -> Any:
    """Flip `node` in each replica r where the cut loses at most allowances[offset + r].

    `total` is the weight at the node, and `pull` the part of it that leads to set masks.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = _row(context, builder, sides, args[0], args[1])
        masks = builder.load(row, align=1)
        wide = builder.sext(masks, args[2].type)
        # Twice the pull may wrap around; the difference fits again.
        excess = builder.sub(builder.add(args[2], args[2]), _spread(builder, args[3]))
        loss = builder.sub(builder.xor(excess, wide), wide)
        allowed = builder.load(_address(context, builder, allowances, args[4], args[5]), align=1)
        flips = builder.sext(builder.icmp_signed("<=", loss, allowed), MASKS)
        builder.store(builder.xor(masks, flips), row, align=1)

    return types.void(sides, types.intp, pull, pull.dtype, allowances, types.intp), emit


@intrinsic
def tally_where_clear(typing: Any, values: Any, pull: Any, sides: Any, node: Any) -> Any:
    """values += pull & ~sides[node]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        masks = builder.load(_row(context, builder, sides, args[2], args[3]), align=1)
        clear = builder.sext(builder.xor(masks, MASKS([-1] * REPLICAS)), args[1].type)
        term = builder.sext(builder.and_(args[1], clear), _vector(values.dtype))
        place = _address(context, builder, values, args[0], args[3].type(0))
        builder.store(builder.add(builder.load(place, align=1), term), place, align=1)

    return types.void(values, pull, sides, types.intp), emit


@intrinsic
def prefetch_row(typing: Any, array: Any, row: Any) -> Any:
    """Ask for the start of one row of a C-ordered array to be brought into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        width = builder.extract_value(view.shape, 1) if array.ndim == 2 else args[1].type(1)
        place = builder.gep(view.data, [builder.mul(args[1], width)])
        word = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(fetch, [builder.bitcast(place, cgutils.voidptr_t), word(0), word(3), word(1)])

    return types.void(array, types.intp), emit
