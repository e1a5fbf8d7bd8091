"""Small matrices of a fixed shape with the usual operators, for geometry inside kernels.

NumPy arrays are too slow for the algebra of a single 3×3 rotation, since Numba allocates every
intermediate result. A `Matrix` is a value like a float: its shape is part of its type, it lives in
registers, and each operation is unrolled when the kernel is compiled. Inside a kernel it supports
`+`, `-`, `@`, `.T` and `scalar * matrix`. A vector is a matrix with one column. Sizes that are
passed to the functions here must be constants at compile time.

Use `tiles` instead where the same operation runs along the rows of a wide matrix, since it uses
vector instructions and this module does not.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr,
    models,
    register_model,
    type_callable,
)

from graphsync.kernels.tiles import FUSE, Code, literal, operation

# While code is being emitted, a matrix is a 2D NumPy array that holds LLVM values.
Values = np.ndarray
REAL = ir.DoubleType()


class Matrix(types.Type):
    """The Numba type of a float64 matrix with this many rows and columns."""

    def __init__(self, rows: int, columns: int) -> None:
        self.shape = rows, columns
        super().__init__(f"Matrix({rows}, {columns})")


@register_model(Matrix)
class MatrixModel(models.PrimitiveModel):
    def __init__(self, manager: Any, matrix: Matrix) -> None:
        rows, columns = matrix.shape
        super().__init__(manager, matrix, ir.ArrayType(REAL, rows * columns))


def _as_values(items: list[ir.Value], shape: tuple[int, int]) -> Values:
    return np.array(items, object).reshape(shape)


def _unpacked(builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> Any:
    if isinstance(kind, Matrix):
        return _as_values(cgutils.unpack_tuple(builder, value, value.type.count), kind.shape)
    if isinstance(kind, types.Tuple | types.UniTuple):
        items = cgutils.unpack_tuple(builder, value, len(kind))
        return [_unpacked(builder, *pair) for pair in zip(kind.types, items)]
    return value


def lowering(body: Callable[..., Any]) -> Callable[..., ir.Value]:
    """Numba's code generator for `body(code, *arguments)`, which sees matrices as `Values`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> Any:
        arguments = [_unpacked(builder, *pair) for pair in zip(signature.args, values)]
        result = body(Code(context, builder), *arguments)
        if result is None:
            return context.get_dummy_value()
        if isinstance(result, np.ndarray):
            return cgutils.pack_array(builder, result.ravel().tolist())
        return result

    return emit


def constants(numbers: np.ndarray) -> Values:
    """A matrix of numbers as LLVM constants."""
    rows, columns = numbers.shape
    return _as_values([REAL(number) for number in numbers.ravel().tolist()], (rows, columns))


def _entrywise(function: Callable[..., ir.Value], *matrices: Values) -> Values:
    rows, columns = matrices[0].shape
    return _as_values(list(map(function, *(M.ravel() for M in matrices))), (rows, columns))


def _sum_of_products(code: Code, left: Values, right: Values) -> ir.Value:
    products = [code.builder.fmul(a, b, flags=FUSE) for a, b in zip(left.ravel(), right.ravel())]
    return reduce(code.plus, products)


def _product(code: Code, A: Values, B: Values) -> Values:
    sums = [_sum_of_products(code, row, column) for row in A for column in B.T]
    return _as_values(sums, (A.shape[0], B.shape[1]))


def _scaled(code: Code, scalar: ir.Value, A: Values) -> Values:
    return _entrywise(lambda entry: code.builder.fmul(scalar, entry, flags=FUSE), A)


def _type_of_sum(A: types.Type, B: types.Type) -> Matrix | None:
    return A if isinstance(A, Matrix) and A == B else None


def _type_of_product(A: types.Type, B: types.Type) -> Matrix | None:
    if isinstance(A, Matrix) and isinstance(B, Matrix) and A.shape[1] == B.shape[0]:
        return Matrix(A.shape[0], B.shape[1])
    return None


def _type_of_multiple(scalar: types.Type, A: types.Type) -> Matrix | None:
    return A if isinstance(A, Matrix) and scalar == types.float64 else None


def _type_of_negative(A: types.Type) -> Matrix | None:
    return A if isinstance(A, Matrix) else None


def _define(
    symbol: Callable[..., Any],
    operands: tuple[type, ...],
    result_type: Callable[..., Matrix | None],
    body: Callable[..., Values],
) -> None:
    type_callable(symbol)(lambda _: result_type)
    lower_builtin(symbol, *operands)(lowering(body))


_define(operator.add, (Matrix, Matrix), _type_of_sum, lambda c, A, B: _entrywise(c.plus, A, B))
_define(operator.sub, (Matrix, Matrix), _type_of_sum, lambda c, A, B: _entrywise(c.minus, A, B))
_define(operator.neg, (Matrix,), _type_of_negative, lambda c, A: _entrywise(c.builder.fneg, A))
_define(operator.mul, (types.Float, Matrix), _type_of_multiple, _scaled)
_define(operator.matmul, (Matrix, Matrix), _type_of_product, _product)


@infer_getattr
class MatrixAttributes(AttributeTemplate):
    key = Matrix

    def resolve_T(self, matrix: Matrix) -> Matrix:
        return Matrix(*matrix.shape[::-1])


@lower_getattr(Matrix, "T")
def _transposed(_: Any, builder: ir.IRBuilder, kind: Matrix, value: ir.Value) -> ir.Value:
    return cgutils.pack_array(builder, _unpacked(builder, kind, value).T.ravel().tolist())


@operation
def load(_: Any, array: Any, index: Any, rows: Any, columns: Any) -> Any:
    """Matrix number `index` of a C-contiguous array, which is seen as a run of equal matrices."""
    if not literal(rows, columns):
        return None
    matrix = Matrix(rows.literal_value, columns.literal_value)
    size = rows.literal_value * columns.literal_value

    def body(code: Code, data: ir.Value, at: ir.Value, *_: ir.Value) -> Values:
        addresses = [code.address(array, data, at, size, offset) for offset in range(size)]
        return _as_values([code.builder.load(address) for address in addresses], matrix.shape)

    return matrix(array, types.intp, rows, columns), lowering(body)


@operation
def store(_: Any, array: Any, index: Any, matrix: Any) -> Any:
    """The reverse of `load`."""

    def body(code: Code, data: ir.Value, at: ir.Value, M: Values) -> None:
        for offset, entry in enumerate(M.ravel()):
            code.builder.store(entry, code.address(array, data, at, M.size, offset))

    return types.void(array, types.intp, matrix), lowering(body)


@operation
def zeros(_: Any, rows: Any, columns: Any) -> Any:
    if not literal(rows, columns):
        return None
    matrix = Matrix(rows.literal_value, columns.literal_value)
    return matrix(rows, columns), lowering(lambda *_: constants(np.zeros(matrix.shape)))


@operation
def zeros_like(_: Any, matrix: Any) -> Any:
    return matrix(matrix), lowering(lambda *_: constants(np.zeros(matrix.shape)))


@operation
def identity_like(_: Any, matrix: Any) -> Any:
    """Ones on the diagonal. For a vector, this is the first unit vector."""
    return matrix(matrix), lowering(lambda *_: constants(np.eye(*matrix.shape)))


@operation
def part(_: Any, matrix: Any, top: Any, left: Any, rows: Any, columns: Any) -> Any:
    """matrix[top : top + rows, left : left + columns]"""
    if not literal(top, left, rows, columns):
        return None
    window = tuple(
        slice(start.literal_value, start.literal_value + size.literal_value)
        for start, size in ((top, rows), (left, columns))
    )
    result = Matrix(rows.literal_value, columns.literal_value)
    return result(matrix, top, left, rows, columns), lowering(lambda _, M, *__: M[window])


@operation
def block(_: Any, rows: Any) -> Any:
    """A matrix from a tuple of rows, each a tuple of matrices or floats, like `numpy.block`."""
    shapes = [[np.empty(getattr(item, "shape", (1, 1))) for item in row] for row in rows]

    def body(_: Code, values: list[list[Any]]) -> Values:
        return np.block([[np.atleast_2d(np.array(item, object)) for item in row] for row in values])

    return Matrix(*np.block(shapes).shape)(rows), lowering(body)


@operation
def entries(_: Any, matrix: Any) -> Any:
    """The entries, row by row, as a tuple of floats."""
    rows, columns = matrix.shape
    return types.UniTuple(types.float64, rows * columns)(matrix), lowering(lambda _, M: M)


@operation
def dot(_: Any, A: Any, B: Any) -> Any:
    """The sum of the products of corresponding entries."""
    if A != B:
        return None
    return types.float64(A, B), lowering(_sum_of_products)


@operation
def column(_: Any, matrix: Any, index: Any) -> Any:
    """The column at an index that need not be known at compile time."""

    def body(code: Code, M: Values, at: ir.Value) -> Values:
        chosen = M[:, :1]
        for number in range(1, M.shape[1]):
            is_wanted = code.builder.icmp_signed("==", at, at.type(number))
            chosen = _entrywise(partial(code.builder.select, is_wanted), M[:, [number]], chosen)
        return chosen

    return Matrix(matrix.shape[0], 1)(matrix, types.intp), lowering(body)


@operation
def inverse(_: Any, matrix: Any) -> Any:
    """The inverse of a well-conditioned 2×2 or 3×3 matrix, by its cofactors."""

    def body(code: Code, M: Values) -> Values:
        size = len(M)
        build = code.builder
        cofactors = np.empty_like(M)
        for row, across in np.ndindex(size, size):
            minor = np.delete(np.delete(M, row, 0), across, 1)
            value = minor[0, 0]
            if size == 3:
                value = build.fsub(build.fmul(value, minor[1, 1]), build.fmul(*minor.flat[1:3]))
            cofactors[row, across] = build.fneg(value) if (row + across) % 2 else value
        determinant = _sum_of_products(code, M[0], cofactors[0])
        return _scaled(code, build.fdiv(REAL(1), determinant), cofactors.T)

    return matrix(matrix), lowering(body)
