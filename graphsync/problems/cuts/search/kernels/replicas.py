"""Vector operations on all replicas of one node, for the annealing kernels.

`sides` is an int8 array with one row for each node and one column for each replica. An entry is 0
on one side of the cut and −1, all bits set, on the other. It thus serves as a mask: `weight & mask`
is the weight if the node is on the second side, and 0 otherwise.

A node's *pull* is the total weight of its edges to the second side, in each replica. It has the
integer type of the weights. The operations are written as LLVM vectors, which LLVM splits into
whatever registers the processor has. Numba's code generation has no useful types, hence `Any`.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

# The replicas of one node fill one AVX2 register, or half a cache line.
REPLICAS = 32

MASKS = ir.VectorType(ir.IntType(8), REPLICAS)

# Numba passes the first argument of an intrinsic itself, which a type checker cannot know.
intrinsic: Any = extending.intrinsic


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
    """A pointer to the vector of REPLICAS entries that starts at `offset` in an array."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _vector(array_type.dtype).as_pointer())


def _row(context: Any, builder: Any, array_type: Any, sides: Any, node: Any) -> Any:
    return _address(context, builder, array_type, sides, builder.mul(node, node.type(REPLICAS)))


def _spread(builder: Any, scalar: Any) -> Any:
    """A vector that has the scalar in every lane."""
    vector = ir.VectorType(scalar.type, REPLICAS)
    first = builder.insert_element(vector(None), scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, REPLICAS)(None))


@intrinsic
def zeros(typing: Any, weights: Any) -> Any:
    """Return a pull of zero in each replica, in the type of `weights`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _vector(weights.dtype)(None)

    return Replicas(weights.dtype)(weights), emit


@intrinsic
def add_where_set(typing: Any, pull: Any, weight: Any, sides: Any, node: Any) -> Any:
    """Return pull + (weight & sides[node])."""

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

    `total` is the sum of the weights at the node. A flip from the first side loses
    2·pull − total, and a flip from the second side loses the negative of that.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = _row(context, builder, sides, args[0], args[1])
        masks = builder.load(row, align=1)
        wide = builder.sext(masks, args[2].type)
        # Twice the pull may overflow, but the difference fits the type and so comes out right.
        excess = builder.sub(builder.add(args[2], args[2]), _spread(builder, args[3]))
        loss = builder.sub(builder.xor(excess, wide), wide)
        allowed = builder.load(_address(context, builder, allowances, args[4], args[5]), align=1)
        flips = builder.sext(builder.icmp_signed("<=", loss, allowed), MASKS)
        builder.store(builder.xor(masks, flips), row, align=1)

    return types.void(sides, types.intp, pull, pull.dtype, allowances, types.intp), emit


@intrinsic
def tally_where_clear(typing: Any, values: Any, pull: Any, sides: Any, node: Any) -> Any:
    """Add pull & ~sides[node] to `values`, which counts each cut edge from its first side."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        masks = builder.load(_row(context, builder, sides, args[2], args[3]), align=1)
        clear = builder.sext(builder.xor(masks, MASKS([-1] * REPLICAS)), args[1].type)
        term = builder.sext(builder.and_(args[1], clear), _vector(values.dtype))
        place = _address(context, builder, values, args[0], args[3].type(0))
        builder.store(builder.add(builder.load(place, align=1), term), place, align=1)

    return types.void(values, pull, sides, types.intp), emit
