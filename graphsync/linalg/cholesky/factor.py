"""Block Cholesky factors, with the worst case of their rounding."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from graphsync.linalg.cholesky.analysis import Analysis
from graphsync.linalg.cholesky.numeric import Rows, SparseFactor
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.threads import ONE_THREAD, ThreadPool

UNDERFLOW = 1e-290  # more than all products that underflow can add up to in one row
# A pivot's root and reciprocal count twice on the diagonal, and `inverse_form` takes one more.
PIVOT_ROUNDINGS = 5
# The unit roundoff, and 1% for γₖ = ku/(1 − ku) and for the rounding of the bounds themselves.
ROUNDOFF = 0.505 * EPS


def damping_ladder(least: float, most: float) -> list[float]:
    """Dampings for `Cholesky.damped`: `least`, then a hundred times as much, up to `most`."""
    ladder = [least]
    while 100 * ladder[-1] <= most * (1 + 1e-9):
        ladder.append(100 * ladder[-1])
    return ladder


class Cholesky:
    """A = UᵀU, for the symmetric matrix with these `diagonal` blocks and off-diagonal `blocks`.

    For a pattern from `incidence(m, source, target)`, `blocks[e]` stands at (source, target) and
    its transpose opposite; repeats add up and loops are ignored. Look at `definite` before use.
    `stop` may end the work early, and then `failure` is None although `definite` is false. A
    `single` factor can precondition but proves nothing: it is in float32, where it has panels.
    """

    damping = 0.0  # the fraction by which `damped` raised the diagonal

    def __init__(
        self,
        analysis: Analysis,
        diagonal: Array,
        blocks: Array,
        stop: Callable[[], object] = lambda: None,
        pool: ThreadPool = ONE_THREAD,
        single: bool = False,
    ) -> None:
        self.analysis, self.b, self.single = (
            analysis,
            diagonal.shape[1],
            single and analysis.paneled,
        )
        self.threads = pool.threads
        self.main_diagonal = np.einsum("kaa->ka", diagonal).astype(float)
        self.numbers = (
            DenseFactor(analysis, self.b)
            if analysis.fill is None
            else SparseFactor(analysis, self.b, pool, self.single)
        )
        step = self.numbers.eliminate(diagonal, blocks, stop)
        self.definite = step == -1
        self.failure = None if self.definite else step  # the scalar step of a pivot not positive

    @classmethod
    def damped(
        cls,
        analysis: Analysis,
        diagonal: Array,
        blocks: Array,
        ladder: Sequence[float],
        stop: Callable[[], object] = lambda: None,
        pool: ThreadPool = ONE_THREAD,
    ) -> "Cholesky":
        """Factor a semidefinite matrix, raising its diagonal until rounding fails no pivot.

        Each fraction in `ladder` is tried in turn, and `damping` is the one that was used. A zero
        on the diagonal (a variable that nothing determines) is replaced by one. If every attempt
        fails, or `stop` ends the work, the factor that is returned is not `definite`.
        """
        original = np.einsum("iaa->ia", diagonal)
        raised = diagonal.copy()
        for damping in ladder:
            factor = None  # free the failed factor before the next one is allocated
            np.einsum("iaa->ia", raised)[:] = np.where(original > 0, original * (1 + damping), 1)
            factor = cls(analysis, raised, blocks, stop, pool)
            factor.damping = damping
            if factor.definite or stop():
                break
        assert factor is not None
        return factor

    def solve(self, Z: Array) -> Array:
        """A⁻¹Z, written over Z, which is C-contiguous with m·b rows."""
        self.numbers.substitute(Z, back=True)
        return Z

    def block_rows(self) -> tuple[Array, Array, Array, Array]:
        """U as (starts, nodes, blocks, the inverses of its diagonal blocks), by step.

        Step k belongs to node `analysis.order[k]`. Its later columns, in the order of their steps,
        are `nodes[starts[k]:starts[k + 1]]`. Blocks of zeros stay, so the pattern holds all fill.
        """
        lengths, nodes, blocks, pivots = self.numbers.block_rows()
        for a in reversed(range(self.b - 1)):  # the rows under row a are inverted already
            later = np.einsum("kc,kce->ke", pivots[:, a, a + 1 :], pivots[:, a + 1 :, a + 1 :])
            pivots[:, a, a + 1 :] = -pivots[:, a, a, None] * later
        starts = np.append(0, np.cumsum(lengths, dtype=np.int64))
        return starts, nodes, blocks, pivots

    def negative_direction(self) -> Array:
        """After a failed pivot, a column z with zᵀAz ≤ 0, up to rounding. Spoils the factor."""
        assert self.failure is not None
        return self.numbers.negative_direction(self.failure)

    @cached_property
    def _roundings(self) -> Array:
        assert self.definite
        return self.numbers.roundings()[:, None] + PIVOT_ROUNDINGS

    def _weighted_errors(self, w: Array) -> Array:
        """A bound on |A − UᵀU| w.

        Entry by entry, |A − UᵀU| ≤ γₖ|U|ᵀ|U|, where k is the most roundings that one term of the
        entry goes through (Higham, Accuracy and Stability of Numerical Algorithms, 10.3). The
        count of the entry's column is taken, which keeps a hub's own count off most of its row.
        Where blocks repeat, A holds their rounded sum, and the caller allows for that rounding.
        """
        lost = UNDERFLOW * (1 + self.main_diagonal.max() ** 0.5) * w.max()
        return ROUNDOFF * self.numbers.absolute_gram(self._roundings * w) + lost

    def rounding_error(self) -> float:
        """A bound on |⟨A − UᵀU, X⟩| over all X with entries in [−1, 1]."""
        assert not self.single
        return float(self._weighted_errors(np.ones_like(self.main_diagonal)).sum())

    def rounding_by_row(self) -> Array:
        """c ≥ 0, one number for each scalar row, with A − UᵀU ⪰ −diag(c) in the worst case.

        This is Gershgorin's theorem, after scaling A to a unit diagonal. From a `single` factor it
        is only an estimate of what a factor in float64 would give.
        """
        w = 1 / np.sqrt(self.main_diagonal)
        return (self._weighted_errors(w) / w).ravel()

    def inverse_form(self, G: Array) -> float:
        """q ≈ ⟨G, A⁻¹G⟩ with ⟨X, (A + diag(c))X⟩ + 2⟨G, X⟩ ≥ −q for all X, in the worst case.

        c is `rounding_by_row()`. The computed y = U⁻ᵀG has |G − Uᵀy| ≤ γ|U|ᵀ|y|, which costs at
        most u‖|U||X|‖² + γ²‖y‖²/u for the unit roundoff u. The first term is part of c.
        """
        assert not self.single
        y = np.array(G, float, order="C")
        self.numbers.substitute(y, back=False)
        # The solve sums as the factorization does, and then adds up the threads' parts.
        most = self._roundings.max() + self.threads
        return float(np.vdot(y, y) * (1 + EPS * (most**2 + y.size)))


class DenseFactor:
    """The same operations as `SparseFactor`, by LAPACK and with nothing to compile. L is Uᵀ."""

    def __init__(self, plan: Analysis, b: int) -> None:
        self.plan, self.L = plan, np.zeros((len(plan.order) * b,) * 2)

    def eliminate(self, diagonal: Array, blocks: Array, stop: Callable[[], object]) -> int:
        (indptr, indices, slots), (m, b, _) = self.plan.pattern, diagonal.shape
        nodes, grid = self.plan.order, self.L.reshape(m, b, m, b).transpose(0, 2, 1, 3)
        rows, columns = np.repeat(nodes, np.diff(indptr)), indices[: len(slots)]
        lower = np.flatnonzero(columns < rows)
        entries, odd = blocks[slots[lower] >> 1], slots[lower] & 1 == 1
        entries[odd] = entries[odd].transpose(0, 2, 1)
        np.add.at(grid, (rows[lower], columns[lower]), entries)
        grid[nodes, nodes] = np.tril(diagonal)
        _, step = lapack.dpotrf(self.L.T, lower=False, clean=False, overwrite_a=True)
        return step - 1 if step or np.isfinite(self.L.diagonal()).all() else 0

    def substitute(self, Z: Array, back: bool) -> None:
        Z[:] = (lapack.dpotrs(self.L.T, Z) if back else lapack.dtrtrs(self.L.T, Z, trans=1))[0]

    def negative_direction(self, failure: int) -> Array:
        z = np.zeros((len(self.L), 1))
        z[failure] = 1
        if failure:  # LAPACK leaves the failed row solved against the rows before it
            head, row = self.L[:failure, :failure].T, -self.L[failure, :failure]
            z[:failure, 0] = lapack.dtrtrs(head, row)[0]
        return z

    def absolute_gram(self, w: Array) -> Array:
        pieces = [slice(at, at + 128) for at in range(0, w.size, 128)]  # so that L is not copied
        sizes = sum(w.ravel()[rows] @ np.abs(self.L[rows]) for rows in pieces)
        return np.concatenate([np.abs(self.L[rows]) @ sizes for rows in pieces]).reshape(w.shape)

    def roundings(self) -> Array:
        return (self.plan.order + 1.0) * (len(self.L) // len(self.plan.order))

    def block_rows(self) -> Rows:
        nodes, m = self.plan.order, len(self.plan.order)
        b, own, right = len(self.L) // m, np.arange(m), np.triu_indices(m, 1)
        grid = self.L.T.reshape(m, b, m, b).transpose(0, 2, 1, 3)
        pivots = np.ascontiguousarray(grid[own, own])
        np.einsum("kaa->ka", pivots)[:] = 1 / self.L.diagonal().reshape(m, b)
        return Rows(m - 1 - own, nodes[right[1]], np.ascontiguousarray(grid[right]), pivots)
