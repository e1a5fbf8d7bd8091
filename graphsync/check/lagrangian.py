"""A lower bound on a sum of squares over rotations and positions, from saved Lagrange multipliers.

Each node has a slice Zᵢ of the unknown matrix Z. Its first d rows are a transposed rotation Qᵢ, and
any further rows are positions. The cost is Σ w·‖(JZ)ᵣ‖² over the rows r of a sparse matrix J. For
any symmetric multipliers Λᵢ, the Lagrangian

    L(Z) = cost(Z) + Σ ⟨Λᵢ, I − QᵢQᵢᵀ⟩

equals the cost wherever the rotations are orthogonal. So its minimum over all Z is a lower bound.
The cost does not change when a connected component is moved as a whole, so one node of each may be
held at the identity. In the remaining, free rows, L is a quadratic with the Hessian 2S, where
S = JᵀWJ − Λ. If S is positive definite there, the minimum is L(Z) − GᵀS⁻¹G at any Z, with G = SZ.

The bound of `duality.py` would be simpler, but its margin is a few rounding errors of the entries
of S. Those can exceed the whole cost when the noise is low. Here the cost is summed from residuals
in extended precision, and the factorization of S affects only the tiny second term.

A residual r that is off by at most ε is allowed for by w‖r + ε‖² ≥ (w − η|w|)‖r‖² − |w|ε²/η, which
holds for any η > 0. So every weight is lowered by a tiny fraction η, the residuals as computed are
treated as exact, and the sum of the last terms is subtracted from the bound.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from graphsync.check import cholesky
from graphsync.check.duality import block_diagonal
from graphsync.check.replay import EPS, Array

WIDE = np.longdouble  # on some platforms this is float64, and the margins are then larger
WIDE_EPS = float(np.finfo(WIDE).eps)
# The most steps of conjugate gradients. The Cholesky factor is an almost exact preconditioner, and
# each of the few directions in which it is not takes about one step.
MOST_STEPS = 12
CONVERGED = 1e-13  # the fraction of the cost below which a further step is not worth taking
LARGEST_ETA = 1e-4  # lowering the weights by more would spoil any bound that is worth confirming
# A failed factorization refutes the multipliers only if it also fails with this many times the
# rounding error of S added to the diagonal.
LIFT = 64
SOFTENINGS = 1e2, 1e1, 1e3, 1e5  # divisors of the weights on positions; see `_softened`


class Terms(NamedTuple):
    """Term e has k residuals, the rows of B[e]·Z[target[e]] − A[e]·Z[source[e]], with `weights[e]`.

    A and B have the shape (terms, k, rows of a slice). In the columns of the positions they are
    equal, since only differences of positions matter. Weights may be negative. `errors` bounds, for
    each residual, how far the rounding of A and B can move it at any rotations.
    """

    source: Array
    target: Array
    A: Array
    B: Array
    weights: Array
    errors: Array


class Minimum(NamedTuple):
    """The minimum of the Lagrangian lies between these. `lower` is −∞ if nothing was proven."""

    lower: float
    upper: float


def minimum(
    terms: Terms, multipliers: Array, enough: float, positions: Array | None = None
) -> Minimum | None:
    """The minimum of the Lagrangian, or None if it has none.

    `enough` is the lower bound that the caller needs, and `positions` roughly place each node.
    Rounding matters least if the held nodes are central, and the positions help to choose them.
    If the lower bound falls short of `enough`, a second attempt uses the positions of the first.
    """
    lagrangian = _Lagrangian(terms, multipliers)
    positions = np.zeros((len(multipliers), 1)) if positions is None else positions
    first, positions = _minimum_holding(lagrangian, _held_nodes(lagrangian, positions))
    if first is None or not first.lower < enough <= first.upper or not positions.size:
        return first
    second, _ = _minimum_holding(lagrangian, _held_nodes(lagrangian, positions))
    return first if second is None else max(first, second)


def components(m: int, source: Array, target: Array) -> Array:
    """The number of each node's connected component."""
    graph = sp.coo_array((np.ones(len(source)), (source, target)), (m, m))
    return connected_components(graph, directed=False)[1]


def residual_matrix(terms: Terms, m: int) -> sp.csr_array:
    """The matrix J, for m nodes."""
    return _spread(terms.B, terms.target, m) - _spread(terms.A, terms.source, m)


def _spread(blocks: Array, nodes: Array, m: int) -> sp.csr_array:
    """The matrix that applies each term's block to the slice of that term's node."""
    count, k, b = blocks.shape
    arrays = blocks.astype(WIDE), nodes, np.arange(count + 1)
    return sp.bsr_array(arrays, (count * k, m * b)).tocsr()


class _Lagrangian:
    """L as sparse matrices in extended precision, for Z with its slices stacked."""

    def __init__(self, terms: Terms, multipliers: Array) -> None:
        self.terms = terms
        self.m, self.d, _ = multipliers.shape
        self.b = terms.A.shape[2]
        self.is_rotation = np.tile(np.arange(self.b) < self.d, self.m)
        # The best η is the ratio of the errors to the residuals. Both are known roughly in advance.
        sizes = (abs(terms.A[:, :, : self.d]) + abs(terms.B[:, :, : self.d])).sum(axis=2)
        errors = (abs(terms.weights) * (terms.errors + 8 * WIDE_EPS * sizes) ** 2).sum()
        cost = abs(np.einsum("iaa->", multipliers)) + 1e-290
        self.eta = float(np.clip(np.sqrt(errors / cost), 4 * WIDE_EPS, LARGEST_ETA))
        weights = terms.weights.reshape(-1, 1).astype(WIDE)
        # The second η makes up for the rounding of this subtraction.
        self.weights = weights - 2 * self.eta * abs(weights)
        J = residual_matrix(terms, self.m)
        # Positions are subtracted on their own, so that large coordinates do not round a residual.
        self.on_rotations = J @ sp.diags_array(self.is_rotation * 1.0)
        self.on_positions = J - self.on_rotations
        self.J = J
        padding = self.b - self.d
        blocks = (multipliers.astype(WIDE) + multipliers.transpose(0, 2, 1)) / 2
        self.multipliers = block_diagonal(np.pad(blocks, [(0, 0), (0, padding), (0, padding)]))
        # No sum that belongs to a row of Z has more roundings than this.
        self.roundings = (np.bincount(J.indices, minlength=J.shape[1]) + 2 * self.b + 4) * WIDE_EPS

    def residuals(self, Z: Array) -> Array:
        return self.on_rotations @ Z + self.on_positions @ Z

    def times(self, Z: Array) -> Array:
        """G = SZ."""
        return self.J.T @ (self.weights * self.residuals(Z)) - self.multipliers @ Z

    def value(self, Z: Array) -> tuple[Minimum, Array]:
        """Bounds on L(Z), and a bound on the rounding error of each entry of `times(Z)`."""
        r = self.residuals(Z)
        sizes = abs(self.on_rotations) @ abs(Z) + abs(self.on_positions @ Z)
        r_error = (self.b + 2) * WIDE_EPS * sizes.sum(axis=1) + self.terms.errors.ravel()
        error = (abs(self.terms.weights).ravel() * r_error**2).sum() / self.eta

        pull = abs(self.multipliers) @ abs(Z)
        parts = self.weights * r**2, self.multipliers.diagonal(), -Z * (self.multipliers @ Z)
        value = float(sum(part.ravel().sum() for part in parts))
        size = abs(parts[0]).sum() + abs(parts[1]).sum() + (abs(Z) * pull).sum()
        error += 64 * WIDE_EPS * size  # NumPy adds in pairs, so few roundings reach any term
        error = 1.01 * float(error) + 2 * EPS * abs(value)
        lowered_by = 4 * self.eta * float(abs(parts[0]).sum())
        G_error = self.roundings[:, None] * (abs(self.J).T @ abs(self.weights * r) + pull)
        return Minimum(value - error, value + 2 * error + lowered_by), G_error

    def hessian(self, J: sp.csr_array, weights: Array, lowered: sp.sparray) -> "_Hessian":
        """JᵀWJ − `lowered`, rounded to float64."""
        S = (J.T @ sp.diags_array(weights.ravel()) @ J - lowered).tocsr().astype(float)
        size = np.sqrt(abs(S.diagonal())) + 1e-150
        sums = abs(J).T @ (abs(weights.ravel()) * (abs(J) @ (1 / size))) + abs(lowered) @ (1 / size)
        error = size * (EPS * (abs(S) @ (1 / size)) + self.roundings * sums)
        return _Hessian(S, error.astype(float))


@dataclass(frozen=True)
class _Hessian:
    """A matrix S in float64. The exact matrix is at least S − diag(`error`)."""

    S: sp.csr_array
    error: Array

    def shifted(self, free: Array, errors: float) -> sp.csr_array:
        """The free rows and columns, with that multiple of `error` added to the diagonal."""
        return (self.S + sp.diags_array(errors * self.error)).tocsr()[free][:, free]


def _held_nodes(lagrangian: _Lagrangian, positions: Array) -> tuple[Array, Array]:
    """The nodes whose rotations are held, and those whose positions are: stiff and central ones."""
    terms, m, d = lagrangian.terms, lagrangian.m, lagrangian.d
    weights = abs(terms.weights)
    # How firmly its own terms hold a node's rotation, about the axis that they hold least.
    blocks = np.zeros((m, d, d))
    for end, matrix in (terms.source, terms.A), (terms.target, terms.B):
        part = matrix[:, :, :d].astype(float)
        np.add.at(blocks, end, part.transpose(0, 2, 1) @ (weights[:, :, None] * part))
    stiffness = np.maximum(np.linalg.eigvalsh(blocks)[:, 0], 1e-300)

    joins_anything = weights.any(axis=1)
    joins_positions = (weights * terms.A[:, :, d:].any(axis=2)).any(axis=1)
    turning = components(m, terms.source[joins_anything], terms.target[joins_anything])
    moving = components(m, terms.source[joins_positions], terms.target[joins_positions])
    sums = np.column_stack([np.bincount(moving, x) for x in positions.T])
    centres = sums / np.bincount(moving)[:, None]
    distance = ((positions - centres[moving]) ** 2).sum(axis=1)
    score = (1 + distance / (distance.mean() or 1)) / stiffness**0.25
    return _lowest_of_each(turning, score), _lowest_of_each(moving, score)


def _lowest_of_each(label: Array, score: Array) -> Array:
    """For each label, the node that has the lowest score among those with that label."""
    order = np.lexsort((score, label))
    return order[np.diff(label[order], prepend=-1) != 0]


def _minimum_holding(
    lagrangian: _Lagrangian, held: tuple[Array, Array]
) -> tuple[Minimum | None, Array]:
    """The minimum with these nodes held, and the positions at which it is reached."""
    m, b, d = lagrangian.m, lagrangian.b, lagrangian.d
    Z: Array = np.zeros((m, b, d), WIDE)
    Z[held[0], :d] = np.eye(d)
    in_use = abs(lagrangian.J).T @ abs(lagrangian.weights[:, 0])
    in_use += abs(lagrangian.multipliers).sum(axis=1)
    is_free = (in_use > 0).reshape(m, b)
    is_free[held[0], :d] = False
    is_free[held[1], d:] = False
    free = np.flatnonzero(is_free)
    Z = Z.reshape(m * b, d)

    hessian = lagrangian.hessian(lagrangian.J, lagrangian.weights, lagrangian.multipliers)
    groups = cholesky.elimination_groups(hessian.shifted(free, 0), free // b)
    # One multiple of the error makes up for the rounding of S, and one is the reserve of `_gain`.
    # If that factorization fails, one that proves nothing still serves to find the minimum.
    proof = cholesky.factor(hessian.shifted(free, -2), groups)
    solver = proof or cholesky.factor(hessian.shifted(free, 0), groups, proven=False)
    solver = solver or cholesky.factor(hessian.shifted(free, LIFT), groups, proven=False)
    if solver is None:
        return None, np.zeros(0)
    _minimise(lagrangian, Z, free, solver)
    for divisor in SOFTENINGS:
        if proof is None and b > d:  # only slices with positions can be softened
            hessian = _softened(lagrangian, Z, divisor)
            proof = cholesky.factor(hessian.shifted(free, -2), groups)

    (lower, upper), G_error = lagrangian.value(Z)
    positions = Z.reshape(m, b, d)[:, d:].reshape(m, -1).astype(float)
    if proof is None:
        return Minimum(-np.inf, upper), positions
    G = lagrangian.times(Z)[free].astype(float)
    gain = _gain(hessian.shifted(free, -2), hessian.error[free], proof, G, G_error[free])
    return Minimum(lower - gain, upper), positions


def _minimise(
    lagrangian: _Lagrangian, Z: Array, free: Array, solver: cholesky.Factorization
) -> None:
    """Move the free rows of Z to the minimum, by conjugate gradients with the factor."""
    direction = np.zeros_like(Z)
    previous_gain = np.inf
    for _ in range(MOST_STEPS):
        G = lagrangian.times(Z)[free]
        step = solver.solve(G.astype(float))
        gain = (G * step).sum()
        if not gain > CONVERGED * abs(lagrangian.multipliers.diagonal().sum()):
            return
        direction *= gain / previous_gain
        direction[free] -= step
        curvature = (direction * lagrangian.times(direction)).sum()
        if not curvature > 0:
            return
        Z -= (G * direction[free]).sum() / curvature * direction
        previous_gain = gain


def _softened(lagrangian: _Lagrangian, Z: Array, divisor: float) -> _Hessian:
    """A matrix ⪯ S with smaller entries, whose factorization therefore rounds less.

    A long trajectory bends so easily that the rounding of the weights on its positions can hide
    whether S is definite. For any δ and k > 1, ‖r‖² ≥ ‖r + δ‖²/k − ‖δ‖²/(k − 1). Taking δ linear
    in the source's rotation, and equal to (k − 1)·r at Z, divides those weights by k and loses
    nothing at Z.
    """
    terms, d = lagrangian.terms, lagrangian.d
    on_positions = terms.A[:, :, d:].any(axis=2) & (terms.weights > 0)
    r = lagrangian.residuals(Z).reshape(*on_positions.shape, d) * on_positions[:, :, None]
    rotations = Z.reshape(lagrangian.m, lagrangian.b, d)[terms.source, :d]
    coefficients = np.zeros(terms.A.shape, WIDE)
    coefficients[:, :, :d] = (divisor - 1) * r @ rotations.transpose(0, 2, 1)
    # δ is taken as the difference that the rounded sum really has.
    J = lagrangian.J + _spread(coefficients, terms.source, lagrangian.m)
    delta = J - lagrangian.J
    loss = delta.T @ sp.diags_array(lagrangian.weights.ravel() / (divisor - 1)) @ delta
    weights = lagrangian.weights / np.where(on_positions, divisor, 1).reshape(-1, 1)
    return lagrangian.hessian(J, weights, lagrangian.multipliers + loss)


def _gain(
    T: sp.csr_array, reserve: Array, factor: cholesky.Factorization, G: Array, G_error: Array
) -> float:
    """An upper bound on GᵀS⁻¹G, given that S ⪰ T + diag(`reserve`) and T is positive definite.

    Split G as Tx + ρ, for any x. Then GᵀS⁻¹G ≤ xᵀTx + ρᵀ·diag(reserve)⁻¹·ρ.
    """
    x = factor.solve(G)
    product = T @ x
    product_error = (np.diff(T.indptr)[:, None] + 2) * EPS * (abs(T) @ abs(x))
    rho = abs(G - product) + product_error + EPS * abs(G) + G_error
    gain = (abs(x * product) + abs(x) * product_error).sum() + (rho**2 / reserve[:, None]).sum()
    return 1.01 * float(gain)
