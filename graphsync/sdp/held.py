"""A proof that S = M − Λ is positive semidefinite, for entries far larger than the optimal value.

At a solution S is singular. A Cholesky factor of all of it would need a diagonal shift of eps·‖M‖,
which can exceed the whole cost. So the null space is treated separately, by holding one node of
each component in place. Let Z have d columns, with the identity at the held nodes. Any vector x can
be written as Za + w, where w is zero at the held nodes. Then

    xᵀSx = aᵀ(ZᵀSZ)a + 2wᵀ(SZ)a + wᵀSw.

A factor of the rows that are not held proves the last term definite, after the worst case of all
rounding has been taken off their diagonal (Rump, "Verification of positive definiteness", 2006).
The same factor bounds how negative the middle term can make the sum. The held nodes' blocks of Λ
are then chosen so that the first term makes up for that. docs/internals/pose-proofs.md has the
whole argument.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graphsync.kernels.compensated import dual_subtraction
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.runtime.arrays import EPS, Array
from graphsync.sdp.cost import Factored

# A factor that covers the rounding of the error bounds themselves.
SAFETY = 1.01
# After a guess at the factor's rounding was too low, the next is this many times what was found.
GUESS_ROOM = 1.3
MOST_FACTORS = 3
# A row is taken out of the factor by a diagonal entry of this many times its rounding.
PINNED = 2.0**110
# This share of the error in M is held in reserve, to pay for the error in the computed SZ.
RESERVE = 1 / 64
# Newton steps on Z. Each one makes the middle term smaller, and the bound better.
MOST_REFINEMENTS = 4


class Image(NamedTuple):
    """MZ and ZᵀMZ as computed, each with a worst-case bound on its error."""

    product: Array  # (m, b, d)
    product_error: Array  # (m, b): bounds the length of each row's error
    form: Array  # (m, d, d): terms that add up to ZᵀMZ, each stored at a node of its component
    form_error: Array  # (m,): bounds the norm of each term's error


class HeldSystem(NamedTuple):
    """A matrix M of b×b blocks. Λ touches only the first d rows and columns of each diagonal block.

    Only `image` must belong to M itself. The other fields may describe any matrix ⪯ M.
    """

    diagonal: Array  # (m, b, b): the diagonal blocks, as computed
    error_bound: Array  # (m, b): the exact M is ⪰ the computed M − diag(error_bound)
    part: Array  # (m,): the number of each node's component
    held: Array  # one node of each component, in the order of those numbers
    pinned: Array  # (m, b): marks the held nodes' d rows, and a row for each exact null vector of M
    factor: Callable[[Array], Cholesky]  # factors M with the given diagonal blocks
    image: Callable[[Array], Image]


def best_of_each(score: Array, label: Array) -> Array:
    """The node of lowest score for each label, in the order of the labels."""
    if not label.any():
        return np.array([score.argmin()])
    order = np.lexsort((score, label))
    return order[np.r_[True, label[order[1:]] != label[order[:-1]]]]


def held_proof(system: HeldSystem, slices: Array, dual: Array, guess: Array) -> Factored:
    """Try to prove M − Λ ⪰ 0, where Λ is `dual` with new blocks at the held nodes.

    `slices`, of shape (m, b, p), is near a minimiser. `guess`, of shape (m, b), is the rounding
    that the factor is expected to have. It is raised in place if it was too low.
    """
    m, b, _ = slices.shape
    d = dual.shape[1]
    held = system.held
    dual = (dual + dual.transpose(0, 2, 1)) / 2
    wanted = float(np.einsum("iaa->", dual))
    dual[held] = 0
    factor, reserve = _factor_free_rows(system, dual, guess)
    if factor is None or (not factor.definite and factor.failure is None):
        return Factored()
    if not factor.definite:
        negative = factor.negative_direction
        return Factored(direction=lambda: negative().reshape(m, b)[:, :d].reshape(-1, 1))

    frames = slices[held, :d].transpose(0, 2, 1)
    if len(held) == 1:  # one large product is much faster than many small ones
        Z = (slices.reshape(m * b, -1) @ frames[0]).reshape(m, b, d)
    else:
        Z = slices @ frames[system.part]
    weights = 1 / np.sqrt(np.where(system.pinned, np.inf, reserve))
    free_trace = float(np.einsum("iaa->", dual))
    best = -np.inf
    proof = Factored()
    for _ in range(MOST_REFINEMENTS):
        Z[held, :d] = np.eye(d)
        G, blocks, error = _held_blocks(system, factor, Z, dual, weights)
        bound = free_trace + float(np.einsum("iaa->", blocks))
        if not bound > best:
            break
        best = bound
        proven = dual.copy()
        proven[held] = blocks
        proof = Factored(error=d * float(error.sum()), dual=proven)
        if bound >= wanted:
            break
        Z -= factor.solve(G.reshape(m * b, d)).reshape(Z.shape)
    return proof


def _factor_free_rows(
    system: HeldSystem, dual: Array, guess: Array
) -> tuple[Cholesky | None, Array]:
    """A factor of S without its pinned rows, and the reserve that was kept on its diagonal.

    All rounding is taken off the diagonal beforehand. The factor's own is known only afterwards, so
    it is guessed. The factor is None if no guess was large enough.
    """
    m, b, _ = system.diagonal.shape
    d = dual.shape[1]
    pinned = system.pinned
    padded = np.zeros((m, b, b))  # NumPy is several times slower on the corners of small blocks
    padded[:, :d, :d] = dual
    subtraction_error = EPS * (np.abs(padded).reshape(-1, b) @ np.ones(b)).reshape(m, b)
    subtraction_error += EPS * np.abs(np.einsum("iaa->ia", system.diagonal))
    reserve = subtraction_error + RESERVE * system.error_bound
    for _ in range(MOST_FACTORS):
        diagonal = system.diagonal - padded
        entries = np.einsum("iaa->ia", diagonal)
        entries -= SAFETY * (system.error_bound + subtraction_error + reserve + guess)
        entries[pinned] = np.where(reserve[pinned] > 0, PINNED * reserve[pinned], 1)
        factor = system.factor(diagonal)
        if not factor.definite:
            return factor, reserve
        actual = np.where(pinned, 0, factor.rounding_by_row().reshape(m, b))
        if (actual <= guess).all():
            return factor, reserve
        np.maximum(guess, GUESS_ROOM * actual, out=guess)
        del factor  # so that two are never held at once
    return None, reserve


def _held_blocks(
    system: HeldSystem, factor: Cholesky, Z: Array, dual: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """(SZ on the free rows, the largest blocks of Λ that the held nodes can have, their rounding).

    The factor bounds the middle term only for all components together. So each component that has
    free rows allows for the whole of it.
    """
    count = len(system.held)
    d = Z.shape[2]
    image = system.image(Z)
    high, low = np.zeros((2, count, d, d))
    error = np.zeros(count)
    dual_subtraction(d)(Z, dual, system.part, tuple(image), high, low, error)
    form = high + low
    G = image.product
    G[system.pinned] = 0
    scaled_errors = image.product_error * weights
    error += np.bincount(system.part, scaled_errors**2 @ np.ones(Z.shape[1]), count)
    error += 2 * EPS * np.abs(form).sum(axis=(1, 2))
    middle_term = factor.inverse_form(G.reshape(-1, d)) * (np.bincount(system.part) > 1)
    loss = SAFETY * (error + middle_term)
    return G, (form + form.transpose(0, 2, 1)) / 2 - loss[:, None, None] * np.eye(d), error
