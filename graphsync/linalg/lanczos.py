"""A lower bound on the smallest eigenvalue of a symmetric matrix S, from a Lanczos run.

Lanczos's own estimates (the Ritz values) lie above the smallest eigenvalue, so they cannot prove
that S is positive semidefinite. A lower bound comes from a different argument. After k steps, the
method has applied a known polynomial of S to its start vector, and the result has length one. If
the start has a component of at least δ along some eigenvector, then the eigenvalue of that vector
cannot lie where the polynomial exceeds 1/δ. A random start has such a component except with a small
probability, which is the risk of the proof (van Dorsselaer, Hochstenbach and van der Vorst, 2000).

This is the bound of Kuczyński and Woźniakowski (1992), with the run's own polynomial in place of
Chebyshev's. We use that form because it is at least as tight, may stop at any step, and needs
neither a bound on ‖S‖ nor Lanczos vectors that stay orthogonal.

A "vector" here is an n×b matrix, so that each eigenvalue of S counts b times. By the beta
distribution, the start then has a component under δ in that eigenspace with a probability of at
most (δ²nb/2)^(b/2) / Γ(b/2 + 1). For the same risk, δ is 10⁵ times as large with four columns as
with one, which shortens the run and makes rounding matter less.
"""

from collections.abc import Callable
from math import ceil, gamma, sqrt

import numpy as np
from scipy.linalg import eigh_tridiagonal

from graphsync.linalg.kernels.lanczos import (
    PANEL,
    hidden_weight,
    overlaps,
    recur_four_columns,
    recur_one_column,
    subtract_mixture,
)
from graphsync.linalg.subspace import rayleigh_ritz, weighted_gram
from graphsync.runtime.arrays import EPS, Array, add_scaled, aligned
from graphsync.runtime.communicator import Communicator

# A bound on the rounding of one step and of its pivot, in units of eps‖S‖. They have ten
# operations, each of which loses at most half an eps.
STEP_NOISE = 8
KERNEL_ENTRIES = 20_000  # a low-rank term with fewer entries is applied by BLAS


class LowRank:
    """The matrix G diag(a)⁻¹ Gᵀ for a tall G, to be applied to four columns at a time.

    It has kernels of its own because BLAS takes twice as long on such thin matrices.
    """

    def __init__(self, G: Array, a: Array, comm: Communicator) -> None:
        self.comm = comm
        self.in_panels = comm.allreduce_max(G.size) >= KERNEL_ENTRIES
        if self.in_panels:
            panels = np.zeros((ceil(len(a) / PANEL), len(G), PANEL))
            for panel, at in zip(panels, range(0, len(a), PANEL)):
                panel[:, : len(a) - at] = G[:, at : at + PANEL]
            G = panels
            a = np.append(a, np.ones(-len(a) % PANEL))
        self.G = G
        self.a = a[:, None]

    def subtract(self, x: Array, y: Array) -> Array:
        """Subtract this matrix times x from y, in place, and return y."""
        if self.in_panels:
            own = np.empty((len(self.a), 4))
            overlaps(self.G, x, own)
            subtract_mixture(self.G, self.comm.allreduce(own) / self.a, y)
        else:
            y -= self.G @ (self.comm.gram(self.G, x) / self.a)
        return y


class Lanczos:
    """One run for the eigenvalues of S x = λ D x, with a symmetric `operator` S and diagonal D.

    A vector has 1 or 4 `columns`. `risk` is the probability with which a proof may be wrong, and
    `error` bounds the operator's rounding on a unit vector. If D-orthonormal columns `apart` are
    given, S must map them to zero, and all statements are about the other eigenvalues.
    """

    def __init__(
        self,
        operator: Callable[[Array], Array],
        D: Array,
        comm: Communicator,
        seed: int,
        risk: float,
        columns: int,
        error: float = 0.0,
        apart: Array | None = None,
    ) -> None:
        self.operator = operator
        self.D = D
        self.comm = comm
        self.seed = seed
        self.columns = columns
        self.error = error
        self.apart = apart
        size = columns * float(comm.allreduce(len(D)))
        # δ: except with the probability `risk`, the start has this much of any one eigenspace.
        self.least = (risk * gamma(columns / 2 + 1)) ** (1 / columns) * sqrt(2 / size)
        self.alpha = np.empty(256)
        self.beta = np.empty(256)
        self._restart()

    def _restart(self) -> None:
        comm = self.comm
        root = np.sqrt(self.D)[:, None]
        x = aligned((len(root), self.columns))
        np.random.default_rng([self.seed, comm.rank]).standard_normal(out=x)
        if self.apart is not None:
            x -= root * (self.apart @ comm.gram(self.apart, root * x))
        root *= sqrt(comm.inner(x, x))
        x /= root
        self.x = x
        self.old = aligned(x.shape)
        self.old[:] = 0
        self.lengths = 1.0, 1.0  # of x and of old, which are stored without being normalised
        self.steps = 0
        self.norm = 0.0
        self.exhausted = False

    def advance(self, count: int) -> None:
        """Take `count` more steps, or as many as the Krylov space still has."""
        if self.steps + count > len(self.alpha):
            room = 2 * (self.steps + count)
            self.alpha = np.resize(self.alpha, room)
            self.beta = np.resize(self.beta, room)
        recur = recur_one_column if self.columns == 1 else recur_four_columns
        for k in range(self.steps, self.steps + count):
            if self.exhausted:
                return
            length, before = self.lengths
            x = self.x
            old = self.old
            y = self.operator(x)
            last = self.beta[k - 1] if k else 0.0
            alpha = self.comm.inner(x, y) / length**2
            square = recur(y, self.D, x, old, 1 / length, alpha / length, last / before)
            del y  # so that it is freed before the next product
            beta = sqrt(self.comm.allreduce(square))
            self.alpha[k] = alpha
            self.beta[k] = beta
            self.steps = k + 1
            self.norm = max(self.norm, abs(alpha) + beta + last)
            self.exhausted = not beta > EPS * self.norm
            if not self.exhausted:
                self.x = old
                self.old = x
                self.lengths = (beta, length)

    def _weight(self, t: float, rounded: bool = True) -> float:
        noise = STEP_NOISE * EPS * (self.norm + abs(t)) + self.error if rounded else 0.0
        work = np.empty(self.steps)
        return hidden_weight(self.alpha, self.beta, self.steps, t, noise, work)

    def proves(self, t: float) -> bool:
        """Whether every eigenvalue is above t, except with the chance `risk`."""
        return self._weight(t) <= self.least

    def refutes(self, t: float) -> bool:
        """Whether a Ritz value, and so an eigenvalue, is at or under t."""
        return self._weight(t) == np.inf

    def decides(self, t: float) -> bool:
        """Whether more steps are useless: t is proven, or refuted, or hidden by rounding alone."""
        if self.exhausted or self.proves(t):
            return True
        return not self.least / 100 < self._weight(t, rounded=False) < np.inf

    def _ritz(self, count: int) -> tuple[Array, Array]:
        k = self.steps
        if k == 1:
            return self.alpha[:1], np.ones((1, 1))
        wanted = 0, min(count, k) - 1
        return eigh_tridiagonal(self.alpha[:k], self.beta[: k - 1], select="i", select_range=wanted)

    def ritz_value(self) -> float:
        """An estimate of the smallest eigenvalue. It lies above it, so it proves nothing."""
        return float(self._ritz(1)[0][0])

    def bound(self) -> float:
        """Nearly the largest t that `proves` accepts, by doubling and bisection."""
        top = self.ritz_value()
        far = max(EPS * self.norm, 1e-300)
        while not self.proves(top - far) and far < 1e300:
            far *= 2
        near = far / 2
        for _ in range(8):
            middle = (near + far) / 2
            if self.proves(top - middle):
                far = middle
            else:
                near = middle
        return top - far

    def ritz_vectors(self, count: int, stop: Callable[[], object]) -> Array:
        """Up to `count` of the lowest Ritz vectors. No basis was kept, so the run is repeated."""
        values, weights = self._ritz(count if self.columns == 1 else 1)
        vectors = np.zeros((steep(values), *self.x.shape))
        self._restart()
        for k, row in enumerate(weights):
            for vector, weight in zip(vectors, row):
                add_scaled(vector, weight / self.lengths[0], self.x)
            if k % 16 == 15 and stop():
                break
            self.advance(1)
        X = np.hstack(list(vectors))
        if self.columns == 1:
            return X
        # The columns of one Ritz vector are different mixtures of the lowest eigenvectors.
        form = self.comm.gram(X, self.operator(X))
        values, mix = rayleigh_ritz(form, weighted_gram(X, self.D, self.comm), sqrt(EPS))
        return X @ mix[:, : min(steep(values), count)]


def steep(values: Array) -> int:
    """How many of the ascending, negative `values` are at least half as large as the first."""
    return max(1, int((values < values[0] / 2).sum()))
