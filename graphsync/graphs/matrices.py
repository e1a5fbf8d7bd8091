"""Validation of matrices: square, finite and symmetric, or an error that says where not."""

from typing import Any

import numpy as np
from scipy import sparse

from graphsync.errors import InputError
from graphsync.graphs.labelled import square_by_labels
from graphsync.linalg.kernels.symmetry import is_clean

# Below this many entries a transpose costs less than loading the kernel that avoids it.
KERNEL_ENTRIES = 200_000
# Asymmetry up to this many roundings of the entries nearby is arithmetic's doing, not the user's.
ROUNDINGS = 1000


def checked_symmetric(
    matrix: Any, name: str = "the matrix", allow_complex: bool = False
) -> sparse.csr_array:
    """`matrix` as a canonical, exactly symmetric float64 CSR array (complex128 if Hermitian).

    A CSR matrix that is all this already shares its arrays with the result. It is never changed.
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


def compact(A: sparse.csr_array) -> sparse.csr_array:
    """`A`, with 32-bit indices where they fit."""
    if max(A.nnz, *A.shape) < 2**31:
        A.indices = A.indices.astype(np.int32, copy=False)
        A.indptr = A.indptr.astype(np.int32, copy=False)
    return A


def _as_csr(matrix: Any, name: str, allow_complex: bool) -> tuple[sparse.csr_array, float]:
    """A new CSR object over the matrix's values, and the precision in which they were given."""
    if (named := square_by_labels(matrix, name)) is not None:
        matrix = named.values
    if not sparse.issparse(matrix):
        try:
            matrix = np.asarray(matrix)
            if matrix.dtype == object and matrix.ndim == 2:
                matrix = matrix.astype(np.float64)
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
    if excess[k] > min(ROUNDINGS * precision, 1e-5):
        i, j = int(difference.row[k]), int(difference.col[k])
        hermitian = A.dtype.kind == "c"
        raise InputError(
            f"{name} is not {'Hermitian' if hermitian else 'symmetric'}: entry ({i}, {j}) is "
            f"{A[i, j]} and entry ({j}, {i}) is {A[j, i]}. Pass (A + A.T"
            f"{'.conj()' if hermitian else ''}) / 2, or the sum if A holds only one triangle."
        )


def _position(A: sparse.csr_array, entry: int) -> tuple[int, int]:
    return int(np.searchsorted(A.indptr, entry, side="right")) - 1, int(A.indices[entry])
