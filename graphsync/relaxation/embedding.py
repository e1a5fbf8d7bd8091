"""The paper's extensions, as changes of variable back to its plain problem.

With X = T X′ Tᴴ, a block-diagonal T turns blocks Bᵢ ≻ 0 into identities (TᵢTᵢᴴ = Bᵢ), pads smaller
blocks to the largest (columns of zeros), and writes a complex entry as two real ones ([1, i]/√2).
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


def block_sizes(block_size: Any, n: int) -> Array:
    """One size for each diagonal block of an n×n matrix."""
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
    """The number of rows in each of the given blocks."""
    if not isinstance(diagonal, Sequence | np.ndarray) or not np.iterable(diagonal):
        raise InputError("diagonal is not a list. Give one matrix for each block.")
    return [len(B) if isinstance(B, Sequence) else (*np.shape(B), 1)[0] for B in diagonal]


def checked_blocks(diagonal: Any, which: Array, size: int) -> Array:
    """The blocks `diagonal[which]`, all size×size, Hermitian and positive definite."""

    def refuse(k: int, cause: str) -> InputError:
        return InputError(
            f"diagonal block {which[k]} {cause}. Give a symmetric positive definite "
            f"{size}×{size} matrix there."
        )

    blocks = []
    for k, i in enumerate(which):
        block = numeric(diagonal[i].toarray() if sp.issparse(diagonal[i]) else diagonal[i], "iufc")
        if block is None:
            raise refuse(k, "is not a matrix of numbers")
        blocks.append(np.atleast_2d(block))
        if blocks[-1].shape != (size, size):
            raise refuse(k, f"has shape {block.shape}")
    B = np.array(blocks)
    B = B.astype(complex if B.dtype.kind == "c" else float)
    mirror, top = B.conj().transpose(0, 2, 1), np.abs(B).max(axis=(1, 2))
    for k in np.flatnonzero(~np.isfinite(top)).tolist():
        raise refuse(k, "has an entry that is not finite")
    for k in np.flatnonzero(np.abs(B - mirror).max(axis=(1, 2)) > 1e3 * EPS * top).tolist():
        raise refuse(k, "is not symmetric")
    lowest = np.linalg.eigvalsh(B)[:, 0]
    for k in np.flatnonzero(lowest <= 4 * size * EPS * top).tolist():
        raise refuse(k, f"is not positive definite: its least eigenvalue is {lowest[k]:.3g}")
    return (B + mirror) / 2


@dataclass(frozen=True, eq=False)
class Embedding:
    """`T` and its right inverse `W`, as m blocks padded with zeros; `kept` marks the true rows."""

    T: Array
    W: Array
    kept: Array

    @classmethod
    def of(cls, sizes: Array, diagonal: Any, is_complex: bool) -> "Embedding":
        m, d = len(sizes), int(sizes.max())
        kept = np.arange(d) < sizes[:, None]
        T = np.eye(d) * kept[:, None, :]
        W = T.copy()
        if diagonal is not None:
            if not hasattr(diagonal, "__len__") or len(diagonal) != m:
                raise InputError(f"diagonal must list one matrix for each of the {m} blocks.")
            for size in np.unique(sizes).tolist():
                which = np.flatnonzero(sizes == size)
                root = np.linalg.cholesky(checked_blocks(diagonal, which, size))
                if root.dtype.kind == "c":
                    T, W, is_complex = T.astype(complex), W.astype(complex), True
                T[which, :size, :size], W[which, :size, :size] = root, np.linalg.inv(root)
        if is_complex:
            pair = np.array([[[1, 1j]]]) / np.sqrt(2)
            T, W = np.kron(T, pair), np.kron(W, pair.conj().transpose(0, 2, 1))
        return cls(T, W, kept)

    @property
    def is_complex(self) -> bool:
        return self.T.dtype.kind == "c"

    def cost(self, C: sp.csr_array) -> sp.csr_array:
        """C′ with ⟨C′, X′⟩ = ⟨C, X⟩."""
        m = len(self.T)
        T = sp.bsr_array((self.T, np.arange(m), np.arange(m + 1))).tocsr()[self.kept.ravel()]
        T.eliminate_zeros()
        inner = (T.conj().T @ C @ T).real
        return sp.csr_array((inner + inner.T) / 2)

    def outer_factor(self, Y: Array) -> Array:
        return (self.T @ Y.reshape(len(self.T), self.T.shape[2], Y.shape[1]))[self.kept]

    def inner_factor(self, Z: Array) -> Array:
        """A real factor for the same X; the padding's rows are left zero."""
        padded = np.zeros((*self.kept.shape, Z.shape[1]), Z.dtype)
        padded[self.kept] = Z
        Y = (self.W @ padded).reshape(-1, Z.shape[1])
        return np.sqrt(2) * np.hstack([Y.real, Y.imag]) if self.is_complex else Y

    def outer_dual(self, dual: Array) -> Array | list[Array]:
        if not self.kept.all():
            # The padding's part of the bound moves to the true rows, which only adds slack.
            true = np.repeat(self.kept, 1 + self.is_complex, axis=1)
            moved = (np.einsum("iaa->ia", dual) * ~true).sum(axis=1) / true.sum(axis=1)
            dual = dual + moved[:, None, None] * np.eye(dual.shape[1])
        blocks = (1 + self.is_complex) * self.W.conj().transpose(0, 2, 1) @ dual @ self.W
        if self.kept.all():
            return blocks
        return [block[:size, :size] for block, size in zip(blocks, self.kept.sum(axis=1))]
