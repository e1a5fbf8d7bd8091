"""Factors and eigenvalues of the small symmetric matrices of `kernels.fixed_matrix`."""

from math import acos, cos, pi, sqrt
from typing import Any

import numpy as np

from graphsync.kernels.fixed_matrix import (
    REAL,
    Matrix,
    Values,
    constants,
    dot,
    identity_like,
    lowering,
)
from graphsync.kernels.jit import subroutine
from graphsync.kernels.tiles import Code, operation
from graphsync.runtime.arrays import EPS

# The cubic formula is accurate only to the square root of eps near a double eigenvalue. This is a
# safe multiple of that, relative to the spread of the eigenvalues.
CUBIC_ERROR = 1e-6
# The least eigenvalue is nearly double if the cosine in that formula is above this.
NEARLY_DOUBLE = 0.99


def _call(code: Code, name: str, value: Any) -> Any:
    return code.builder.call(code.builder.module.declare_intrinsic(name, [REAL]), [value])


@operation
def absolute(_: Any, matrix: Any) -> Any:
    """The absolute value of each entry."""

    def body(code: Code, M: Values) -> Values:
        return np.array([[_call(code, "llvm.fabs", x) for x in row] for row in M], object)

    return matrix(matrix), lowering(body)


@operation
def ones_like(_: Any, matrix: Any) -> Any:
    return matrix(matrix), lowering(lambda *_: constants(np.ones(matrix.shape)))


@operation
def diagonal_part(_: Any, matrix: Any) -> Any:
    """The matrix with zeros off its diagonal."""

    def body(_: Code, M: Values) -> Values:
        return np.where(np.eye(len(M), dtype=bool), M, constants(np.zeros(M.shape)))

    return matrix(matrix), lowering(body)


@operation
def cholesky(_: Any, matrix: Any) -> Any:
    """The lower triangular L with LLᵀ = M, from M's lower triangle. A negative pivot gives NaN."""

    def body(code: Code, M: Values) -> Values:
        build = code.builder
        L = constants(np.zeros(M.shape))
        for row, across in zip(*np.tril_indices(len(M))):
            rest = M[row, across]
            for k in range(across):
                rest = build.fsub(rest, build.fmul(L[row, k], L[across, k]))
            if row == across:
                L[row, row] = _call(code, "llvm.sqrt", rest)
            else:
                L[row, across] = build.fdiv(rest, L[across, across])
        return L

    return matrix(matrix), lowering(body)


@operation
def forward_solve(_: Any, lower: Any, right: Any) -> Any:
    """L⁻¹B for a lower triangular L."""

    def body(code: Code, L: Values, B: Values) -> Values:
        build = code.builder
        X = B.copy()
        for row in range(len(L)):
            reciprocal = build.fdiv(REAL(1), L[row, row])
            for across in range(B.shape[1]):
                rest = B[row, across]
                for k in range(row):
                    rest = build.fsub(rest, build.fmul(L[row, k], X[k, across]))
                X[row, across] = build.fmul(rest, reciprocal)
        return X

    return right(lower, right), lowering(body)


@operation
def on_points(_: Any, matrix: Any) -> Any:
    """A matrix on rotation vectors as one on points: itself in 3D, and zero in 2D."""
    if matrix.shape[0] == 3:
        return matrix(matrix), lowering(lambda _, M: M)
    return Matrix(2, 2)(matrix), lowering(lambda *_: constants(np.zeros((2, 2))))


@operation
def lever_adjoint(_: Any, matrix: Any) -> Any:
    """The vector v with v·a = ⟨M, lever(a)⟩ for every a."""

    def body(code: Code, M: Values) -> Values:
        if len(M) == 2:
            return np.array([[M[1, 0]], [code.builder.fneg(M[0, 0])]], object)
        pairs = (1, 2), (2, 0), (0, 1)
        return np.array([[code.builder.fsub(M[a, b], M[b, a])] for a, b in pairs], object)

    return Matrix(matrix.shape[0], 1)(matrix), lowering(body)


@subroutine
def norm(M: Any) -> float:
    return sqrt(dot(M, M))


@subroutine
def definite_inverse(M: Any) -> Any:
    """The inverse of a positive definite matrix, which may be ill-conditioned."""
    return inverse_form(M, identity_like(M))


@subroutine
def inverse_form(M: Any, B: Any) -> Any:
    """BᵀM⁻¹B for a positive definite M. A product with the inverse is less accurate."""
    half = forward_solve(cholesky(M), B)
    return half.T @ half


@subroutine
def _least_root(M: Any) -> tuple[float, float]:
    """(the least eigenvalue by the closed form, its error if that is more than rounding)."""
    eye = identity_like(M)
    size = dot(eye, eye)
    mean = dot(M, eye) / size
    B = M - mean * eye
    if size < 3:
        return mean - sqrt(dot(B, B) / 2), 0.0
    spread = sqrt(dot(B, B) / 6)
    if not spread > 0:
        return mean, 0.0
    B = 1 / spread * B
    cosine = min(max(dot(B @ B, B) / 6, -1.0), 1.0)
    least = mean + 2 * spread * cos((acos(cosine) + 2 * pi) / 3)
    return least, CUBIC_ERROR * spread if cosine > NEARLY_DOUBLE else 0.0


@subroutine
def least_eigenvalue(M: Any) -> float:
    """The least eigenvalue of a symmetric matrix of size 1, 2 or 3, to a few eps of its norm."""
    estimate, error = _least_root(M)
    if not error > 64 * EPS * abs(estimate):
        return estimate
    # After a shift to just below it, this eigenvalue is the largest of the inverse, and so
    # accurate.
    shift = estimate - error
    return shift - 1 / _least_root(-definite_inverse(M - shift * identity_like(M)))[0]
