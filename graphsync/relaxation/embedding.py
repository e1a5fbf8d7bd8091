"""Changes of variable that reduce the extensions in Boumal (2015, section 1) to the basic problem.

The staircase needs real matrices X′ whose diagonal blocks are identities of one size. The user's
X may have other blocks, blocks of mixed sizes, or complex entries. In each case X = T X′ Tᴴ for a
block-diagonal T:

- If block i must equal a positive definite Bᵢ, then Tᵢ is its Cholesky factor, so TᵢTᵢᴴ = Bᵢ.
- A block smaller than the largest is padded with extra rows and columns in X′. Tᵢ has columns of
  zeros there, so they do not affect X.
- A complex row becomes two real ones, which T combines by [1, i]/√2.

We call the user's variables *outer*, and the staircase's *inner*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.graphs.matrix_edges import numeric
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.options import is_number

# A given block counts as symmetric if it is so to this fraction of its largest entry.
SYMMETRY_TOLERANCE = 1e3 * EPS


@dataclass(frozen=True, eq=False)
class Embedding:
    """The change of variable X = T X′ Tᴴ.

    Attributes:
        T: Its m diagonal blocks. Small ones are padded with rows of zeros to a common shape.
        W: The right inverse of each block, padded in the same way.
        kept: For each block, which of those rows are the user's and not padding.
    """

    T: Array
    W: Array
    kept: Array

    @classmethod
    def of(cls, sizes: Array, diagonal: Any, is_complex: bool) -> "Embedding":
        """Make the embedding for blocks of these sizes, which are identities or else `diagonal`."""
        m = len(sizes)
        d = int(sizes.max())
        kept = np.arange(d) < sizes[:, None]
        T = np.eye(d) * kept[:, None, :]
        W = T.copy()
        if diagonal is not None:
            if not hasattr(diagonal, "__len__") or len(diagonal) != m:
                raise InputError(f"diagonal must list one matrix for each of the {m} blocks.")
            for size in np.unique(sizes).tolist():
                which = np.flatnonzero(sizes == size)
                roots = np.linalg.cholesky(_checked_blocks(diagonal, which, size))
                if roots.dtype.kind == "c":
                    is_complex = True
                    T = T.astype(complex)
                    W = W.astype(complex)
                T[which, :size, :size] = roots
                W[which, :size, :size] = np.linalg.inv(roots)
        if is_complex:
            pair = np.array([[[1, 1j]]]) / np.sqrt(2)
            T = np.kron(T, pair)
            W = np.kron(W, pair.conj().transpose(0, 2, 1))
        return cls(T, W, kept)

    @classmethod
    def complex_numbers(cls, m: int) -> "Embedding":
        """Make the embedding for m complex numbers of modulus one."""
        return cls.of(np.ones(m, int), None, is_complex=True)

    @property
    def is_complex(self) -> bool:
        return self.T.dtype.kind == "c"

    def cost(self, C: sp.csr_array) -> sp.csr_array:
        """Return the real symmetric C′ for which ⟨C′, X′⟩ = ⟨C, X⟩."""
        m = len(self.T)
        T = sp.bsr_array((self.T, np.arange(m), np.arange(m + 1))).tocsr()[self.kept.ravel()]
        T.eliminate_zeros()
        inner = (T.conj().T @ C @ T).real
        return sp.csr_array((inner + inner.T) / 2)

    def outer_factor(self, Y: Array) -> Array:
        """Return the factor of X, from the factor Y of X′."""
        return (self.T @ Y.reshape(len(self.T), self.T.shape[2], Y.shape[1]))[self.kept]

    def inner_factor(self, Z: Array) -> Array:
        """Return a real factor of X′, from the factor Z of X. The rows of padding are zero."""
        padded = np.zeros((*self.kept.shape, Z.shape[1]), Z.dtype)
        padded[self.kept] = Z
        Y = (self.W @ padded).reshape(-1, Z.shape[1])
        return np.sqrt(2) * np.hstack([Y.real, Y.imag]) if self.is_complex else Y

    def outer_dual(self, dual: Array) -> Array | list[Array]:
        """Return dual blocks that prove the same bound for X. With mixed sizes they are a list."""
        copies = 2 if self.is_complex else 1  # the inner rows for each outer one
        if not self.kept.all():
            # The bound is the trace of the dual, including its entries on the padding. To keep the
            # bound, their sum is spread over the diagonal of the user's rows. C′ is zero on the
            # padding, so those entries are at most 0 when minimising, and at least 0 when
            # maximising. Adding them therefore keeps the certificate semidefinite.
            is_kept = np.repeat(self.kept, copies, axis=1)
            shares = (np.einsum("iaa->ia", dual) * ~is_kept).sum(axis=1) / is_kept.sum(axis=1)
            dual = dual + shares[:, None, None] * np.eye(dual.shape[1])
        blocks = copies * self.W.conj().transpose(0, 2, 1) @ dual @ self.W
        if self.kept.all():
            return blocks
        return [block[:size, :size] for block, size in zip(blocks, self.kept.sum(axis=1))]


def block_sizes(block_size: Any, n: int) -> Array:
    """Return the size of each diagonal block of an n×n matrix, from the user's `block_size`."""
    if is_number(block_size, Integral) and block_size >= 1:
        if n % int(block_size):
            raise InputError(
                f"the matrix has {n} rows, which blocks of size {block_size} do not fill: the last "
                f"block would have {n % int(block_size)}. Give a divisor, or a list of sizes."
            )
        return np.full(n // int(block_size), block_size)
    sizes = numeric(block_size, "iu")
    if sizes is None or sizes.ndim != 1 or (sizes < 1).any():
        raise InputError(
            f"block_size={block_size!r} is out of range: give a whole number from 1, or one for "
            "each block."
        )
    if sizes.sum() != n:
        raise InputError(
            f"the {len(sizes)} block sizes add up to {sizes.sum()}, but the matrix has {n} rows. "
            "Give one size for each diagonal block."
        )
    return sizes.astype(np.int64)


def implied_sizes(diagonal: Any) -> list[int]:
    """Return the number of rows of each block in the user's `diagonal`. A number has one."""
    if not isinstance(diagonal, Sequence | np.ndarray) or not np.iterable(diagonal):
        raise InputError("diagonal is not a list. Give one matrix for each block.")
    sizes = []
    for B in diagonal:
        shape = (len(B),) if isinstance(B, Sequence) else np.shape(B)
        sizes.append(shape[0] if shape else 1)
    return sizes


def _checked_blocks(diagonal: Any, which: Array, size: int) -> Array:
    """Stack the blocks `diagonal[which]`, which must be Hermitian and positive definite."""

    def refusal(k: int | np.integer, cause: str) -> InputError:
        return InputError(
            f"diagonal block {which[k]} {cause}. Give a symmetric positive definite "
            f"{size}×{size} matrix there."
        )

    blocks = []
    for k, i in enumerate(which):
        block = numeric(diagonal[i].toarray() if sp.issparse(diagonal[i]) else diagonal[i], "iufc")
        if block is None:
            raise refusal(k, "is not a matrix of numbers")
        if np.atleast_2d(block).shape != (size, size):
            raise refusal(k, f"has shape {block.shape}")
        blocks.append(np.atleast_2d(block))
    B = np.array(blocks)
    B = B.astype(complex if B.dtype.kind == "c" else float)

    largest = np.abs(B).max(axis=(1, 2))
    if not np.isfinite(largest).all():
        raise refusal(np.isfinite(largest).argmin(), "has an entry that is not finite")
    adjoints = B.conj().transpose(0, 2, 1)
    asymmetric = np.abs(B - adjoints).max(axis=(1, 2)) > SYMMETRY_TOLERANCE * largest
    if asymmetric.any():
        raise refusal(asymmetric.argmax(), "is not symmetric")
    lowest = np.linalg.eigvalsh(B)[:, 0]
    singular = lowest <= 4 * size * EPS * largest  # within the rounding of the eigenvalue
    if singular.any():
        k = int(singular.argmax())
        raise refusal(k, f"is not positive definite: its least eigenvalue is {lowest[k]:.3g}")
    return (B + adjoints) / 2
