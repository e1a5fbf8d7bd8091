"""Proofs that S + ηD is positive semidefinite, by Lanczos runs from a random start.

They serve where a Cholesky factor would be too large or too slow, as on well-connected graphs and
across MPI ranks. `linalg.lanczos` explains why a run gives a bound, and with what probability it
may be wrong. This module chooses the kind of run, and keeps account of that probability.

A *plain* run works on S itself. At a solution, S has p eigenvalues near zero, whose eigenvectors
span the columns of Y, and the run needs about 15/√η steps to tell them from −η. For a small shift η
that is too many.

A *deflated* run first removes span(Y), by a Schur complement. The other eigenvalues of S are
usually well above zero, so its number of steps hardly depends on η. Each of its steps costs more,
in proportion to p.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from graphsync.linalg.lanczos import Lanczos, LowRank
from graphsync.linalg.subspace import BLOCK, Operator, rayleigh_ritz, weighted_gram
from graphsync.runtime import memory
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run
from graphsync.sdp.cost import Cost, Curvature, Finding, Point
from graphsync.sdp.costs.sparse import SparseCost

# The probability of a false proof that one solve may spend on each kind of run. Run number j of a
# kind gets the fraction 1/(j(j + 1)) of it, so the total stays under 1e-6 however many there are.
# Plain runs get most of it, because a smaller risk would coarsen their resolution.
RISK = {"plain": 9e-7, "deflated": 5e-8}

# The choice between Lanczos and a factorization, whose proof cannot be wrong.
PLAIN_STEPS = 15  # a plain run takes about this many steps, divided by √η
FACTOR_PREFERENCE = 2  # a factorization is chosen unless it takes this many times as long
QUICK_FACTOR_SECONDS = 0.02  # and it is always chosen if it takes less than this

# On a well-connected graph a deflated run ends within SHORT_RUN steps, while even the ordering for
# a factorization is slow. Such a run is therefore tried first on a large problem.
SHORT_RUN = 400
SHORT_RUN_SECONDS = 0.06  # the problem is large if that run would take this long
# Where sweeps have run, they tell more. The graph is well connected if they needed fewer than
# FEW_SWEEPS, and then its factorization is slow if it has at least MANY_NODES.
FEW_SWEEPS = 500
MANY_NODES = 2000

# The choice between the two kinds of run. Above these shifts, a plain run is the faster one.
THIN_DEFLATION_SHIFT = 1e-4  # if the factor has few columns to deflate
WIDE_DEFLATION_SHIFT = 1e-5  # if it has many
RESOLUTION = 1e-8  # a plain run would need too many steps for any smaller shift

MOST_STEPS = 100_000  # of a run that tries to prove the shift that is wanted
MOST_SETTLING_STEPS = 20_000  # of a run that takes whatever shift it can prove
MOST_DEEPENING_STEPS = 200  # that are added to a failed run, to measure the negative eigenvalue

UNUSED = 1e-8  # a direction of Y is not deflated if it has less than this fraction of YᵀDY
DEFLATION_COPIES = 5  # the memory of a deflated run, in arrays of the factor's size
# With more rows than this, vectors of four columns no longer fit in the cache, and a plain run
# uses one column if its rounding allows.
MANY_ROWS = 1 << 16
# The relative error that is assumed for the products of a cost that gives no bound of its own.
ASSUMED_PRODUCT_ERROR = 16 * EPS


class Shifted(NamedTuple):
    """The operator S + ηD, the columns to deflate, and a bound on the rounding of a product."""

    multiply: Operator
    Y: Array
    error: float


class LanczosProofs:
    """The Lanczos runs of one solve. `record(point, η)` is called for each η that one proves.

    `risk` is the total probability that one of them is wrong. `short` and `deflated` return None
    if they do not suit the case, and the caller then tries another kind of proof.
    """

    def __init__(self, cost: Cost, run: Run, record: Callable[[Point, float], None]) -> None:
        self.cost = cost
        self.run = run
        self.record = record
        self.risk = 0.0
        self.runs = dict.fromkeys(RISK, 0)

    def factor_budget(self, shift: float) -> float:
        """The time up to which a factorization is a better proof than Lanczos."""
        seconds = PLAIN_STEPS / sqrt(shift) * self.cost.product_seconds()
        return max(FACTOR_PREFERENCE * seconds, QUICK_FACTOR_SECONDS)

    def short(self, point: Point, shift: float) -> Finding | None:
        """Try a short deflated run on a large problem, before any factorization is planned."""
        cost = self.cost
        large = cost.comm.allreduce_max(SHORT_RUN * cost.product_seconds()) > SHORT_RUN_SECONDS
        if isinstance(cost, SparseCost) and cost.d == 1 and cost.sweeps is not None:
            large = cost.nodes >= MANY_NODES and cost.sweeps.count < FEW_SWEEPS
        if large and cost.factor_time == inf:
            return self.deflated(point, shift, SHORT_RUN)
        return None

    def plain(self, point: Point, shift: float) -> Finding:
        """Run on S itself. If rounding hides the wanted shift, record the one that it can prove."""
        lanczos = self._plain_run(point, shift)
        needed = -max(shift, RESOLUTION)
        self._run_lanczos(lanczos, needed, MOST_STEPS, point.Y.shape[1])
        if lanczos.refutes(needed):
            return Finding(self._curvature(lanczos))
        proven = max(lanczos.bound(), needed) if lanczos.proves(needed) else lanczos.bound()
        self.record(point, max(-proven, 0.0))
        return Finding()

    def deflated(self, point: Point, shift: float, steps: int = MOST_STEPS) -> Finding | None:
        """Run on the complement of span(Y), for at most `steps` steps.

        Write S for S + ηD, U for a basis of span(Y), G for SU and A for UᵀSU. If A is positive
        definite, then S ⪰ 0 exactly when its Schur complement S − G A⁻¹Gᵀ ⪰ 0. That matrix maps U
        to zero, so the run can leave U out.
        """
        cost = self.cost
        comm = cost.comm
        if not self._deflation_pays(point, shift):
            return None
        shifted = self._shifted(point, shift)
        if not comm.allreduce_max(bool(shifted.Y.any())):  # every component is proven already
            self.record(point, shift)
            return Finding()
        U, G = self._ritz_basis(shifted)
        if not 0 < 2 * U.shape[1] <= cost.nodes * cost.d:
            return None
        A = comm.gram(U, G)
        a = A.diagonal()
        # `error_bound` covers the distance from diag(a) to the exact A, and the error in G as well.
        squares = comm.allreduce(np.einsum("ij,ij,i->j", G, G, 1 / cost.D))
        size = float(comm.allreduce(np.einsum("ij,ij,i->", U, U, cost.D)))
        error_bound = float(np.linalg.norm(A - np.diag(a)))
        error_bound += (cost.nodes + 2) * cost.d * EPS * sqrt(size * squares.sum())
        error_bound += shifted.error * (size if isinstance(cost, SparseCost) else 1)
        if a.min() < -error_bound:  # S is negative within span(Y), which more descent will mend
            return Finding()
        if not a.min() > 2 * error_bound:
            return None
        # Those errors reach the Schur complement magnified by ‖G A⁻¹‖.
        coupling = sqrt(np.sum(squares / a**2))
        error = 3 * error_bound * (1 + coupling) ** 2
        low_rank = LowRank(G, a, comm)

        def complement(x: Array) -> Array:
            return low_rank.subtract(x, shifted.multiply(x))

        lanczos = self._lanczos(point, complement, "deflated", BLOCK, error, U)
        self._run_lanczos(lanczos, 0.0, steps, point.Y.shape[1])
        if lanczos.proves(0.0):
            self.record(point, shift)
            return Finding()
        if lanczos.refutes(0.0) and not self.run.stopped():
            found = self._curvature(lanczos)
            V = found.directions()
            V -= U / a @ comm.gram(G, V)  # along these, S is as negative as its complement
            value = found.value / comm.inner(V[:, :1], cost.D[:, None] * V[:, :1]) - shift
            return Finding(Curvature(value, lambda: V))
        # Rounding has left the run undecided. If the shift is too small for a plain run as well,
        # the remedy is more descent, which reduces the coupling and so the error.
        hopeful = shift < RESOLUTION and coupling > 1 and lanczos.decides(0.0)
        return Finding() if hopeful or self.run.stopped() else None

    def settle(self, point: Point, shift: float, stop: Callable[[], bool]) -> None:
        """Prove a shift within about a tenth of the least possible one, however large that is."""
        lanczos = self._plain_run(point, shift)
        while True:
            lanczos.advance(self._stride(lanczos))
            ritz = lanczos.ritz_value()
            close = lanczos.decides(min(1.1 * ritz, ritz - 0.1 * shift))
            if close or lanczos.steps > MOST_SETTLING_STEPS or stop():
                break
        self.record(point, -lanczos.bound())

    def _deflation_pays(self, point: Point, shift: float) -> bool:
        cost = self.cost
        thin = point.Y.shape[1] <= max(2 * cost.d, BLOCK)
        if shift > (THIN_DEFLATION_SHIFT if thin else WIDE_DEFLATION_SHIFT):
            return False
        return not cost.comm.allreduce_max(not memory.fits(DEFLATION_COPIES * point.Y.nbytes))

    def _product_error(self, point: Point) -> float:
        cost = self.cost
        if isinstance(cost, SparseCost):
            return cost.product_error(point)
        return min(ASSUMED_PRODUCT_ERROR, cost.rounding(point) / cost.trace / 8)

    def _plain_run(self, point: Point, shift: float) -> Lanczos:
        error = self._product_error(point)
        rows = self.cost.nodes * self.cost.d
        # With one column, the δ of `linalg.lanczos` is about risk/√n. The rounding of a product
        # must stay well under δη.
        one_column = rows > MANY_ROWS and 20 * error < shift * RISK["plain"] / sqrt(rows)
        return self._lanczos(point, point.slack, "plain", 1 if one_column else BLOCK, error)

    def _lanczos(
        self,
        point: Point,
        operator: Operator,
        kind: str,
        columns: int,
        error: float,
        apart: Array | None = None,
    ) -> Lanczos:
        self.runs[kind] += 1
        risk = RISK[kind] / (self.runs[kind] * (self.runs[kind] + 1))
        self.risk += risk
        seed = int(self.run.rng.integers(2**62))
        # The start must be independent of the point, but `init` may come from a solve that drew the
        # same random numbers.
        if self.run.options.init is not None:
            seed ^= abs(hash(point.value))
        return Lanczos(operator, self.cost.D, self.cost.comm, seed, risk, columns, error, apart)

    def _stride(self, lanczos: Lanczos) -> int:
        """The number of steps between two looks at the bound and at the clock.

        It is at most a sixteenth of the run so far, so that little is wasted, and covers at most
        ten million rows, so that Ctrl-C is noticed soon.
        """
        return max(2, min(lanczos.steps // 16, 64, int(1e7 / (self.cost.nodes * self.cost.d))))

    def _shifted(self, point: Point, shift: float) -> Shifted:
        """S + ηD, with the components that need no run taken out of the way.

        Each isolated node or small tree adds an eigenvalue near zero that is not in span(Y), and
        would slow the run down. Where S is diagonally dominant on such a component, it is proven
        already. Its eigenvalues are then moved away from zero, and its rows of Y are left out.
        """
        cost = self.cost
        Y = point.Y
        if not isinstance(cost, SparseCost):  # its shift may be too small to add to the dual
            lift = shift * cost.D[:, None]
            return Shifted(lambda V: point.slack(V) + lift * V, Y, self._product_error(point))
        scale = cost.scale[:, None, None]
        point = replace(point, dual=point.dual - shift * scale * np.eye(cost.d))
        proven = cost.dominant_components(point)
        if proven.any():
            point.dual[proven] -= scale[proven]
            Y = np.where(proven[:, None], 0.0, Y)
        return Shifted(point.slack, Y, cost.product_error(point))

    def _ritz_basis(self, S: Shifted) -> tuple[Array, Array]:
        """(U, SU) for a D-orthonormal basis U of span(Y) in which UᵀSU is diagonal."""
        cost = self.cost
        Y = S.Y
        gram = weighted_gram(Y, cost.D, cost.comm, cost.pool)
        _, mix = rayleigh_ritz(cost.comm.gram(Y, S.multiply(Y)), gram, UNUSED)
        rank = mix.shape[1]
        U = Y @ np.pad(mix, [(0, 0), (0, len(mix) - rank)])  # keep a width that has kernels
        return U[:, :rank], S.multiply(U)[:, :rank]

    def _run_lanczos(self, lanczos: Lanczos, needed: float, steps: int, p: int) -> None:
        while lanczos.steps < steps:
            lanczos.advance(self._stride(lanczos))
            self.run.progress.report("certificate", p)
            if lanczos.decides(needed) or self.run.stopped():
                return

    def _curvature(self, lanczos: Lanczos) -> Curvature:
        if not self.run.stopped():  # go on a little, to see how negative the eigenvalue is
            lanczos.advance(min(lanczos.steps // 2, MOST_DEEPENING_STEPS))
        return Curvature(
            lanczos.ritz_value(), lambda: lanczos.ritz_vectors(BLOCK, self.run.stopped)
        )
