"""A proof whose rounding is small beside the value, however large the entries are.

S = M − Λ is singular at a solution, so a factor of all of S needs a shift of eps·‖M‖. Here one
node of each component is held instead. Let Z have d columns, with the identity at the held nodes.
Any x is Za + w, with w zero at the held nodes, and so

    xᵀSx = aᵀ(ZᵀSZ)a + 2wᵀ(SZ)a + wᵀSw.

A factor proves the last term definite, with all rounding taken off its diagonal (Rump, 2006). It
also bounds what the middle term can gain. The held node's block of Λ is then chosen so that the
first term makes up for that. docs/certificates.md has the whole argument.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graphsync.kernels.compensated import dual_subtraction
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.runtime.arrays import EPS, Array
from graphsync.sdp.cost import Factored

SAFETY = 1.01  # covers the rounding of the error bounds themselves
GUESS_ROOM = 1.3  # the next factor's rounding may exceed the last one's by this much
PINNED = 2.0**110  # times a row's rounding: a diagonal entry that takes the row out of the factor
MOST_FACTORS, MOST_REFINEMENTS = 3, 4


class Image(NamedTuple):
    """MZ and ZᵀMZ as computed, each with a bound on its error in the worst case."""

    product: Array  # (m, b, d)
    product_error: Array  # (m, b): on the length of each row's error
    form: Array  # (m, d, d): terms that add up to ZᵀMZ, each at a node of its component
    form_error: Array  # (m,): on the norm of each term's error


class HeldSystem(NamedTuple):
    """A matrix M of b×b blocks, of which Λ touches only the first d rows and columns.

    Only `image` must be of M itself. The rest may be of any matrix ⪯ M that rounds less.
    """

    diagonal: Array  # (m, b, b): the diagonal blocks, as computed
    doubt: Array  # (m, b): the true M is at least the computed one less diag(doubt)
    part: Array  # (m,): the number of each node's component
    held: Array  # one node of each component, in the order of their numbers
    pinned: Array  # (m, b): the held nodes' d rows, and a row for each exact null vector of M
    factor: Callable[[Array], Cholesky]  # of M with other diagonal blocks
    image: Callable[[Array], Image]


def best_of_each(score: Array, label: Array) -> Array:
    """The node of lowest score for each label, in the order of the labels."""
    if not label.any():
        return np.array([score.argmin()])
    order = np.lexsort((score, label))
    return order[np.r_[True, label[order[1:]] != label[order[:-1]]]]


def held_proof(system: HeldSystem, slices: Array, dual: Array, guess: Array) -> Factored:
    """Prove M − Λ ⪰ 0, where Λ is `dual` but for the held nodes' blocks, which are chosen anew.

    `slices` (m, b, p) is near a minimiser. `guess` (m, b) is the expected rounding of the factor,
    and is raised in place if it was too low.
    """
    (m, b, _), d, held, pinned = slices.shape, dual.shape[1], system.held, system.pinned
    dual = (dual + dual.transpose(0, 2, 1)) / 2
    enough = float(np.einsum("iaa->", dual))
    dual[held] = 0
    padded = np.zeros((m, b, b))  # NumPy is several times slower on the corners of small blocks
    padded[:, :d, :d] = dual
    rounding = EPS * (np.abs(padded).reshape(-1, b) @ np.ones(b)).reshape(m, b)
    rounding += EPS * np.abs(np.einsum("iaa->ia", system.diagonal))
    reserve = rounding + system.doubt / 64  # pays for the error of SZ

    for _ in range(MOST_FACTORS):
        diagonal = system.diagonal - padded
        entries = np.einsum("iaa->ia", diagonal)
        entries -= SAFETY * (system.doubt + rounding + reserve + guess)
        entries[pinned] = np.where(reserve[pinned] > 0, PINNED * reserve[pinned], 1)
        factor = system.factor(diagonal)
        if not factor.definite:
            return Factored(direction=None if factor.failure is None else downhill(factor, b, d))
        actual = np.where(pinned, 0, factor.rounding_by_row().reshape(m, b))
        if (actual <= guess).all():
            break
        np.maximum(guess, GUESS_ROOM * actual, out=guess)
    else:
        return Factored()

    frames = slices[held, :d].transpose(0, 2, 1)
    if len(held) == 1:
        Z = (slices.reshape(m * b, -1) @ frames[0]).reshape(m, b, d)
    else:
        Z = slices @ frames[system.part]
    others, best, proof = float(np.einsum("iaa->", dual)), -np.inf, Factored()
    weights = 1 / np.sqrt(np.where(pinned, np.inf, reserve))
    for _ in range(MOST_REFINEMENTS):
        Z[held, :d] = np.eye(d)
        G, blocks, error = held_blocks(system, factor, Z, dual, weights)
        bound = others + float(np.einsum("iaa->", blocks))
        if not bound > best:
            break
        proven = dual.copy()
        proven[held] = blocks
        best, proof = bound, Factored(error=d * float(error.sum()), dual=proven)
        if bound >= enough:
            break
        Z -= factor.solve(G.reshape(m * b, d)).reshape(Z.shape)
    return proof


def held_blocks(
    system: HeldSystem, factor: Cholesky, Z: Array, dual: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """(SZ on the free rows, the held nodes' largest proven blocks, the rounding in each).

    Only the total gain is known, so each component that has free rows pays all of it.
    """
    count, d, image = len(system.held), Z.shape[2], system.image(Z)
    (high, low), error = np.zeros((2, count, d, d)), np.zeros(count)
    dual_subtraction(d)(Z, dual, system.part, tuple(image), high, low, error)
    G, form, scaled = image.product, high + low, image.product_error * weights
    G[system.pinned] = 0
    error += np.bincount(system.part, scaled**2 @ np.ones(Z.shape[1]), count)
    error += 2 * EPS * np.abs(form).sum(axis=(1, 2))
    gain = factor.inverse_form(G.reshape(-1, d)) * (np.bincount(system.part) > 1)
    loss = SAFETY * (error + gain)
    return G, (form + form.transpose(0, 2, 1)) / 2 - loss[:, None, None] * np.eye(d), error


def downhill(factor: Cholesky, b: int, d: int) -> Callable[[], Array]:
    return lambda: factor.negative_direction().reshape(-1, b)[:, :d].reshape(-1, 1)
