"""Checks that a matrix is square, finite and symmetric. An error names the entry at fault."""

from typing import Any

import numpy as np
from scipy import sparse

from graphsync.errors import InputError
from graphsync.graphs.labelled import square_by_labels
from graphsync.graphs.reals import report_large_integers
from graphsync.linalg.kernels.symmetry import is_clean
from graphsync.tables.numerals import EXACT_INTEGERS

# With fewer entries, comparing with the transpose is faster than loading the kernel that avoids it.
KERNEL_ENTRIES = 200_000
# An asymmetry of up to this many rounding errors, relative to the largest entry of the two rows,
# is put down to the arithmetic that made the matrix. The two entries are then averaged.
ROUNDINGS = 1000
# The most relative asymmetry that is accepted, however low the precision of the entries.
LARGEST_ASYMMETRY = 1e-5
# How near to zero a Laplacian's row sums must be, relative to its diagonal. It allows for a
# matrix that was printed with a few digits.
ROW_SUM_TOLERANCE = 1e-3


def checked_symmetric(
    matrix: Any, name: str = "the matrix", allow_complex: bool = False
) -> sparse.csr_array:
    """`matrix` as a canonical, exactly symmetric float64 CSR array (complex128 if Hermitian).

    Canonical means that each row is sorted and has no column twice. The input is never changed. If
    it is already in this form, the result shares its arrays.
    """
    A, precision = _as_csr(matrix, name, allow_complex)
    large = A.nnz >= KERNEL_ENTRIES and A.dtype == np.float64
    if large and is_clean(A.indptr, A.indices, A.data.view(np.uint64)):
        A.has_canonical_format = True
        return A
    A = _finite(A, name)
    mirror = A.T.conj(copy=False).tocsr()
    same = np.array_equal(A.indptr, mirror.indptr) and np.array_equal(A.indices, mirror.indices)
    if same and np.array_equal(A.data, mirror.data):
        return A
    _refuse_asymmetry(A, mirror, name, precision)
    return compact(A / 2 + mirror / 2)


def checked_square(matrix: Any, name: str) -> sparse.csr_array:
    """`matrix` as a canonical, finite float64 CSR array, which need not be symmetric."""
    return _finite(_as_csr(matrix, name, False)[0], name)


def is_laplacian(A: sparse.csr_array) -> bool:
    """Whether a symmetric matrix is a graph's Laplacian, normalized or not, or its negative."""
    if A.nnz < 4:
        return False
    # Nearly every graph is cleared at once, because its first node with edges has no self-loop.
    first = int(np.searchsorted(A.indptr, 1)) - 1
    if first not in A.indices[: A.indptr[first + 1]]:
        return False
    diagonal = A.diagonal()
    sign = np.sign(diagonal.sum())
    if not sign or np.count_nonzero(sign * A.data > 0) != np.count_nonzero(sign * diagonal > 0):
        return False
    if not (sign * A.data < 0).any():
        return False
    row_sums = A.sum(axis=1)
    is_normalized = np.allclose(diagonal[row_sums != 0], 1)
    return bool(is_normalized or (abs(row_sums) <= ROW_SUM_TOLERANCE * abs(diagonal)).all())


def compact(A: sparse.csr_array) -> sparse.csr_array:
    """`A`, with 32-bit indices where they fit."""
    if max(A.nnz, *A.shape) < 2**31:
        A.indices = A.indices.astype(np.int32, copy=False)
        A.indptr = A.indptr.astype(np.int32, copy=False)
    return A


def _as_csr(matrix: Any, name: str, allow_complex: bool) -> tuple[sparse.csr_array, float]:
    """The matrix in CSR form, and the machine epsilon of the type in which it was given."""
    if (named := square_by_labels(matrix, name)) is not None:
        matrix = named.values
    if not sparse.issparse(matrix):
        try:
            matrix = np.asarray(matrix)
            if matrix.dtype == object and matrix.ndim == 2:
                given = matrix
                matrix = given.astype(np.float64)
                report_large_integers(given, matrix, name)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"{name} is not a table of numbers ({error}). Pass a NumPy or SciPy matrix."
            ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{name} is not square: its shape is {matrix.shape}. "
            "Pass an n×n matrix, with a row and a column for each node."
        )
    kind = matrix.dtype.kind
    if kind not in ("biufc" if allow_complex else "biuf"):
        raise InputError(
            f"{name} has entries of type {matrix.dtype}, which are not real numbers. "
            "Convert it to floats."
        )
    precision = float(np.finfo(matrix.dtype if kind in "fc" else np.float64).eps)
    dtype = np.complex128 if kind == "c" else np.float64
    # Converted first, so that small integers cannot overflow when repeated entries are summed.
    A = sparse.csr_array(matrix if matrix.dtype == dtype else matrix.astype(dtype))
    if kind in "iu" and A.nnz and np.abs(A.data).max() >= EXACT_INTEGERS:
        integers = sparse.coo_array(matrix).data
        report_large_integers(integers, integers.astype(np.float64), name)
    A.data, A.indices, A.indptr = map(np.ascontiguousarray, (A.data, A.indices, A.indptr))
    return compact(A), max(precision, float(np.finfo(np.float64).eps))


def _finite(A: sparse.csr_array, name: str) -> sparse.csr_array:
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    finite = np.isfinite(A.data)
    if not finite.all():
        k = int(np.argmin(finite))
        i, j = _position(A, k)
        raise InputError(
            f"{name} has {A.data[k]} at row {i}, column {j}. Every entry must be a finite number: "
            "replace it, or set it to 0."
        )
    return A


def _refuse_asymmetry(
    A: sparse.csr_array, mirror: sparse.csr_array, name: str, precision: float
) -> None:
    difference = (A / 2 - mirror / 2).tocoo()
    if difference.nnz == 0:
        return
    largest = abs(A).max(axis=1).toarray().ravel()
    nearby = np.maximum(largest[difference.row], largest[difference.col])
    excess = abs(difference.data) / nearby
    k = int(np.argmax(excess))
    if excess[k] > min(ROUNDINGS * precision, LARGEST_ASYMMETRY):
        i = int(difference.row[k])
        j = int(difference.col[k])
        hermitian = A.dtype.kind == "c"
        raise InputError(
            f"{name} is not {'Hermitian' if hermitian else 'symmetric'}: entry ({i}, {j}) is "
            f"{A[i, j]} and entry ({j}, {i}) is {A[j, i]}. Pass (A + A.T"
            f"{'.conj()' if hermitian else ''}) / 2, or the sum if A holds only one triangle."
        )


def _position(A: sparse.csr_array, entry: int) -> tuple[int, int]:
    return int(np.searchsorted(A.indptr, entry, side="right")) - 1, int(A.indices[entry])
