"""A lower bound on the smallest eigenvalue, from a Lanczos run with a random start.

Step k applies a known polynomial to the start and leaves a unit vector. If the start holds at least
δ of an eigenvector, its eigenvalue cannot lie where that polynomial exceeds 1/δ (van Dorsselaer,
Hochstenbach and van der Vorst, 2000). This is the bound of Kuczyński and Woźniakowski (1992) with
the run's own polynomial in place of Chebyshev's. It holds for all k at once, and needs neither ‖S‖
nor orthogonal Lanczos vectors.

A vector here is an n×b matrix, so each eigenvalue of S counts b times. The start then holds less
than δ of it with probability at most (δ²nb/2)^(b/2) / Γ(b/2 + 1), by the beta distribution. With
four columns δ is 10⁵ times larger than with one: the run is shorter, and rounding matters less.
"""

from collections.abc import Callable
from math import ceil, gamma, sqrt

import numpy as np
from scipy.linalg import eigh_tridiagonal

from graphsync.linalg.kernels.lanczos import (
    PANEL,
    hidden_weight,
    overlaps,
    recurrence,
    subtract_mixture,
)
from graphsync.linalg.subspace import rayleigh_ritz, weighted_gram
from graphsync.runtime.arrays import EPS, Array, add_scaled, aligned
from graphsync.runtime.communicator import Communicator

# A bound on the rounding of one step and of its pivot, in units of eps‖S‖. They have ten
# operations, each of which loses at most half an eps.
STEP_NOISE = 8
WORTH_COMPILING = 20_000  # entries of a low-rank term; a smaller one goes through BLAS


class LowRank:
    """G diag(a)⁻¹ Gᵀ for a tall G, applied to four columns, on which BLAS takes twice as long."""

    def __init__(self, G: Array, a: Array, comm: Communicator) -> None:
        self.comm, self.in_panels = comm, comm.allreduce_max(G.size) >= WORTH_COMPILING
        if self.in_panels:
            panels = np.zeros((ceil(len(a) / PANEL), len(G), PANEL))
            for panel, at in zip(panels, range(0, len(a), PANEL)):
                panel[:, : len(a) - at] = G[:, at : at + PANEL]
            G, a = panels, np.append(a, np.ones(-len(a) % PANEL))
        self.G, self.a = G, a[:, None]

    def subtract(self, x: Array, y: Array) -> Array:
        """`y` less this matrix times x, in place."""
        if self.in_panels:
            overlaps(self.G, x, own := np.empty((len(self.a), 4)))
            subtract_mixture(self.G, self.comm.allreduce(own) / self.a, y)
        else:
            y -= self.G @ (self.comm.gram(self.G, x) / self.a)
        return y


class Lanczos:
    """The eigenvalues of S x = λ D x, for a symmetric `operator` S and positive diagonal D.

    `error` bounds the operator's rounding on a unit vector. If the D-orthonormal columns `apart`
    are given, S must map them to zero, and the run speaks only of the other eigenvalues.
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
        self.operator, self.D, self.comm, self.seed = operator, D, comm, seed
        self.columns, self.error, self.apart = columns, error, apart
        size = columns * float(comm.allreduce(len(D)))
        self.least = (risk * gamma(columns / 2 + 1)) ** (1 / columns) * sqrt(2 / size)
        self.alpha, self.beta = np.empty(256), np.empty(256)
        self._restart()

    def _restart(self) -> None:
        comm, root = self.comm, np.sqrt(self.D)[:, None]
        x = aligned((len(root), self.columns))
        np.random.default_rng([self.seed, comm.rank]).standard_normal(out=x)
        if self.apart is not None:
            x -= root * (self.apart @ comm.gram(self.apart, root * x))
        root *= sqrt(comm.inner(x, x))
        x /= root
        self.x, self.old = x, aligned(x.shape)
        self.old[:] = 0
        self.lengths = 1.0, 1.0  # of x and of old, which are never divided by them
        self.steps, self.norm, self.exhausted = 0, 0.0, False

    def advance(self, count: int) -> None:
        """Take `count` more steps, or as many as the Krylov space still has."""
        if self.steps + count > len(self.alpha):
            room = 2 * (self.steps + count)
            self.alpha, self.beta = np.resize(self.alpha, room), np.resize(self.beta, room)
        recur = recurrence(self.columns)
        for k in range(self.steps, self.steps + count):
            if self.exhausted:
                return
            (length, before), x, old = self.lengths, self.x, self.old
            y, last = self.operator(x), self.beta[k - 1] if k else 0.0
            alpha = self.comm.inner(x, y) / length**2
            square = recur(y, self.D, x, old, 1 / length, alpha / length, last / before)
            del y  # so that it is freed before the next product
            beta = sqrt(self.comm.allreduce(square))
            self.alpha[k], self.beta[k], self.steps = alpha, beta, k + 1
            self.norm = max(self.norm, abs(alpha) + beta + last)
            self.exhausted = not beta > EPS * self.norm
            if not self.exhausted:
                self.x, self.old, self.lengths = old, x, (beta, length)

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
        """Whether more steps are of no use: t is proven or refuted, or only rounding is left."""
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
        """An estimate from above, and no proof."""
        return float(self._ritz(1)[0][0])

    def bound(self) -> float:
        """Nearly the largest t that `proves` accepts."""
        top, far = self.ritz_value(), max(EPS * self.norm, 1e-300)
        while not self.proves(top - far) and far < 1e300:
            far *= 2
        near = far / 2
        for _ in range(8):
            middle = (near + far) / 2
            near, far = (near, middle) if self.proves(top - middle) else (middle, far)
        return top - far

    def ritz_vectors(self, count: int, stop: Callable[[], object]) -> Array:
        """Up to `count` lowest Ritz vectors. The run is repeated, since no basis was kept."""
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
    """How many of the rising `values` are at least half as far under zero as the first."""
    return max(1, int((values < values[0] / 2).sum()))
