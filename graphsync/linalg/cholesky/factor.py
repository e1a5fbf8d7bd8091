"""The Cholesky factorization of a sparse matrix of blocks, with a bound on its rounding error.

A factor serves as a preconditioner, as a linear solver, and as a proof that a matrix is positive
definite. The last use is why this is Cholesky rather than LDLᵀ: its rounding error has a simple
bound that holds in the worst case (Higham, Accuracy and Stability of Numerical Algorithms, chapter
10), and a certificate subtracts that bound.

`ordering.analyse` plans a factor, `numeric` computes a sparse one, and `dense` one by LAPACK.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from graphsync.linalg.cholesky.analysis import Analysis
from graphsync.linalg.cholesky.dense import DenseFactor
from graphsync.linalg.cholesky.kernels.layout import SINGLE_BLOCKS
from graphsync.linalg.cholesky.numeric import SparseFactor
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.threads import ONE_THREAD, ThreadPool

UNDERFLOW = 1e-290  # more than all products that underflow can add up to in one row
# Further roundings in each entry. The square root of a pivot and its reciprocal each count twice on
# the diagonal, and `inverse_form` needs one more.
PIVOT_ROUNDINGS = 5
# The unit roundoff u, plus 1% to cover the denominator of γₖ = ku/(1 − ku) and the rounding of the
# error bounds themselves.
ROUNDOFF = 0.505 * EPS


def damping_ladder(least: float, most: float) -> list[float]:
    """Dampings for `Cholesky.damped`: `least`, then a hundred times as much, up to `most`."""
    ladder = [least]
    while 100 * ladder[-1] <= most * (1 + 1e-9):
        ladder.append(100 * ladder[-1])
    return ladder


class Cholesky:
    """The factor U of A = UᵀU, where A has these `diagonal` blocks and off-diagonal `blocks`.

    For a pattern from `incidence(m, source, target)`, `blocks[e]` stands at (source[e], target[e])
    and its transpose opposite. Repeated edges add up, and loops are ignored.

    Look at `definite` before using the factor. If it is false, `failure` is the scalar row whose
    pivot was not positive, or None if `stop` returned true and so ended the work early.

    `single` asks for a factor in float32, which can precondition but proves nothing. The wish is
    granted only where it saves time; the attribute `single` tells whether it was.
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
        self.analysis = analysis
        self.b = diagonal.shape[1]
        self.single = single and analysis.paneled and self.b in SINGLE_BLOCKS
        self.threads = pool.threads
        self.main_diagonal = np.einsum("kaa->ka", diagonal).astype(float)
        self.numbers = (
            DenseFactor(analysis, self.b)
            if analysis.fill is None
            else SparseFactor(analysis, self.b, pool, self.single)
        )
        step = self.numbers.eliminate(diagonal, blocks, stop)
        self.definite = step == -1
        self.failure = None if self.definite else step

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
        """U in block rows, as (starts, nodes, blocks, the inverses of its diagonal blocks).

        Row k belongs to node `analysis.order[k]`. Its columns to the right of the diagonal are
        `nodes[starts[k]:starts[k + 1]]`, in the order of elimination. Blocks that happen to be
        zero are kept, so the pattern holds all the fill.
        """
        lengths, nodes, blocks, pivots = self.numbers.block_rows()
        for a in reversed(range(self.b - 1)):  # the rows under row a are inverted already
            later = np.einsum("kc,kce->ke", pivots[:, a, a + 1 :], pivots[:, a + 1 :, a + 1 :])
            pivots[:, a, a + 1 :] = -pivots[:, a, a, None] * later
        starts = np.append(0, np.cumsum(lengths, dtype=np.int64))
        return starts, nodes, blocks, pivots

    def negative_direction(self) -> Array:
        """After a failed pivot, a column z with zᵀAz ≤ 0 up to rounding. This overwrites U."""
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
        count of the entry's column is used, so the large count of a hub affects only that column.
        Where blocks repeat, A holds their rounded sum, and the caller allows for that rounding.
        """
        lost = UNDERFLOW * (1 + self.main_diagonal.max() ** 0.5) * w.max()
        return ROUNDOFF * self.numbers.absolute_gram(self._roundings * w) + lost

    def rounding_by_row(self) -> Array:
        """c ≥ 0, one number for each scalar row, with A − UᵀU ⪰ −diag(c) in the worst case.

        This is Gershgorin's theorem, after scaling A to a unit diagonal. From a `single` factor it
        is only an estimate of what a factor in float64 would give.
        """
        w = 1 / np.sqrt(self.main_diagonal)
        return (self._weighted_errors(w) / w).ravel()

    def inverse_form(self, G: Array) -> float:
        """q ≈ ⟨G, A⁻¹G⟩ with ⟨X, (A + diag(c))X⟩ + 2⟨G, X⟩ ≥ −q for all X, in the worst case.

        Here c is `rounding_by_row()`. The computed y = U⁻ᵀG has |G − Uᵀy| ≤ γ|U|ᵀ|y|, which costs
        at most u‖|U||X|‖² + γ²‖y‖²/u for the unit roundoff u. The first term is part of c.
        """
        assert not self.single
        y = np.array(G, float, order="C")
        self.numbers.substitute(y, back=False)
        # The solve sums as the factorization does, and then adds up the threads' parts.
        most = self._roundings.max() + self.threads
        return float(np.vdot(y, y) * (1 + EPS * (most**2 + y.size)))
