"""Over-relaxed block coordinate sweeps: the cheap descent that comes before the trust region.

With ω = 1 this is the Mixing method (Wang, Chang and Kolter, 2017).
"""

from collections.abc import Iterator
from itertools import pairwise
from math import inf, log, sqrt

import numpy as np

from graphsync.kernels.tiles import ONE
from graphsync.linalg.blockcsr import BlockCSR
from graphsync.linalg.kernels import patterns, products
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.communicator import Communicator
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ThreadPool
from graphsync.sdp import manifold
from graphsync.sdp.kernels import sweeps

# ω = 2 − c/(c + k) after k slow sweeps. Like Nesterov's momentum, it needs no estimate of the
# spectrum, and grids reach the ω near 2 that they want. Of c from 3 to 24, 3 did best in the first
# tens of sweeps and 6 later, so c rises from one to the other.
EARLY_DAMPING, LATE_DAMPING, DAMPING_SWEEPS = 3, 6, 100
# Over-relaxation leaves dense spots such as cliques ringing, and the certificate sees the worst
# spot. Each descent ends with these calmer sweeps.
COOLING = 1.3, 1.0
FAST = 0.25  # a sweep that shrinks the residual this much needs no more over-relaxation
# No error fades faster than by ω − 1 in a sweep. Once the first sweeps are over, ω stops rising
# while the residual falls by this power of ω − 1: a larger one would only make dense spots ring.
SETTLED, RINGING = 24, 0.6
FLOAT32_FLOOR = 1e-11  # ⟨SY, D⁻¹SY⟩ / trace(D) at which float32 stops telling
# A factor of more entries waits on memory, so it is swept in 16 bits where that is fine enough.
CACHED, FIXED_POINT_FLOOR = 1 << 20, 2e-6
LOOK_WORK = 3e7  # multiply-adds between two looks at the clock
# After k slow sweeps, up to k/3 run in one call, since a call costs as much as a small sweep.
BATCH_DIVISOR, LONGEST_BATCH = 3, 32


def over_relaxation(slow: Array, largest: float) -> Array:
    """ω after each of these numbers of slow sweeps."""
    c = EARLY_DAMPING + np.minimum(slow / DAMPING_SWEEPS, 1) * (LATE_DAMPING - EARLY_DAMPING)
    return np.minimum(2 - c / (c + slow), largest)


def sweeps_left(residual: float, target: float, rate: float) -> float:
    """About how many sweeps reach the target, if each multiplies the residual by `rate`."""
    if not (0 < rate < 1 and 0 < target < residual):
        return inf
    return 1 + log(target / residual) / log(rate)


class Sweeps:
    """The sweeps of one solve; ω carries over from one `descend` to the next."""

    largest_omega = 2.0

    def __init__(
        self,
        matrix: BlockCSR,
        scale: Array,
        colours: Array,
        u: Array | None,
        comm: Communicator,
        pool: ThreadPool,
    ) -> None:
        self.matrix, self.scale, self.colours, self.comm = matrix, scale, colours, comm
        self.pool = pool
        # The kernel divides u uᵀ by the scale, so a common factor can keep both within float32.
        self.unit = comm.allreduce_max(scale.max(initial=0))
        self.u = np.empty(0, np.float32) if u is None else (u / sqrt(self.unit)).astype(np.float32)
        self.coupled = u is not None
        self.trace = matrix.d * float(comm.allreduce(scale.sum()))
        self.entries = float(comm.allreduce(matrix.blocks.size))
        self.rows = comm.allreduce(len(scale))
        self.slow = self.count = self.columns = 0
        # Blocks are ill-conditioned only on long thin graphs, which a factor serves far better.
        self.most = 20_000 if matrix.d == 1 else 150
        self.spent = False

    def descend(self, Y: Array, target: float, run: Run) -> tuple[Array, float] | None:
        """See `Cost.sweep`. A float64 Y is overwritten."""
        matrix, d, p = self.matrix, self.matrix.d, Y.shape[1]
        if p != self.columns:
            self.columns, self.slow, self.count, self.spent = p, self.slow // 2, 0, False
        if self.spent or not self.comm.allreduce_max(products.in_registers(matrix.m, d, p)):
            return None
        blocks = np.empty(matrix.blocks.shape, np.float32)
        scale = (self.scale / self.unit).astype(np.float32)
        patterns.scale_rows(matrix.indptr, matrix.blocks.ravel(), -1 / self.scale, blocks.ravel())
        coarse = d == 1 and target > FIXED_POINT_FLOOR * self.trace and self.rows * p > CACHED
        Y, working = self.working_copy(Y, np.int16 if coarse else np.float32)
        arguments = matrix.indptr, matrix.indices, blocks, scale, working
        longest = min(int(LOOK_WORK / (self.entries * p + 1)), LONGEST_BATCH)
        residual = mark = inf
        marked, left = self.count, 1.0
        while residual > target and not self.spent:
            run.progress.report("sweeps", p)
            if run.stopped():
                break
            count = max(int(min(self.slow / BATCH_DIVISOR, longest, left)), 1)
            omegas = over_relaxation(np.arange(self.slow, self.slow + count), self.largest_omega)
            previous, residual = residual, self.sweep(arguments, omegas)
            self.count += count
            fall = residual / previous
            left = sweeps_left(residual, target, max(fall ** (1 / count), (omegas[-1] - 1) ** 2))
            ringing = self.slow > SETTLED and 0 < fall < (omegas[0] - 1) ** (RINGING * count)
            if fall > FAST**count and not ringing:
                self.slow += count
            if residual < mark / 2:
                mark, marked = residual, self.count
                run.progress.report("sweeps", p, residual=sqrt(residual / self.trace))
            stuck = self.count > 2 * marked + 100
            self.spent = stuck or self.count >= self.most or residual < FLOAT32_FLOOR * self.trace
        if self.slow > 3 and not run.stopped():
            self.sweep(arguments, np.array(COOLING))
        del blocks, arguments
        self.restore(Y, working)
        return Y, residual

    def working_copy(self, Y: Array, dtype: type) -> tuple[Array, Array]:
        """(room for the result in float64, Y in float32 or in fixed point).

        Y is float64 or random bytes. For bytes, the copy lies at the front of that room.
        """
        factor = (ONE if dtype is np.int16 else 1) * manifold.row_scale(Y)
        if Y.dtype == np.float64:
            room, rows = Y, aligned(Y.shape, dtype)
        else:
            room = aligned(Y.shape)
            rows = room.ravel().view(dtype)[: Y.size].reshape(Y.shape)
        return room, np.multiply(Y, np.float32(factor), out=rows, casting="unsafe")

    def restore(self, Y: Array, working: Array) -> None:
        """Y from its working copy. The back half goes first, as the copy may lie in front."""
        d, p, stop = self.matrix.d, Y.shape[1], self.matrix.m

        def widen(rows: tuple[int, int]) -> None:
            part = slice(rows[0] * d, rows[1] * d)
            Y[part] = working[part]
            manifold.orthonormalize(Y[part], d)

        while stop > 1 and stop * d * p > CACHED:
            half = (stop + 1) // 2
            self.pool.map(widen, self.matrix.row_ranges(half, stop, p, self.pool.threads))
            stop = half
        widen((0, stop))  # NumPy allows for the overlap here

    def phases(self, working: Array) -> Iterator[list[tuple[int, int]]]:
        """Lists of row ranges; those of one list can be swept side by side."""
        p, done = working.shape[1], 0
        if len(self.matrix.row_ranges(0, self.matrix.m, p, self.pool.threads)) > 1:
            for start, stop in pairwise(self.colours.tolist()):
                ranges = self.matrix.row_ranges(start, stop, p, self.pool.threads)
                if len(ranges) > 1:
                    if done < start:
                        yield [(done, start)]
                    yield ranges
                    done = stop
        if done < self.matrix.m:
            yield [(done, self.matrix.m)]

    def sweep(self, arguments: tuple[Array, ...], omegas: Array) -> float:
        """One pass over all rows for each ω; returns about ⟨SY, D⁻¹SY⟩ during the last."""
        m, p = self.matrix.m, arguments[-1].shape[1]
        alone = len(self.matrix.row_ranges(0, m, p, self.pool.threads)) == 1
        if alone and not (self.coupled or self.comm.distributed):
            return self.unit * self._relax((0, m), arguments, omegas, self.u, 1.0)
        for omega in omegas:
            residual = self._sweep_in_phases(arguments, np.array([omega]))
        return self.unit * residual

    def _relax(
        self,
        rows: tuple[int, int],
        arguments: tuple[Array, ...],
        omegas: Array,
        total: Array,
        crowd: float,
    ) -> float:
        d, p = self.matrix.d, arguments[-1].shape[1]
        if d > 1 or self.coupled or self.comm.distributed:
            relax = sweeps.sweep(d, p, self.coupled)
            return relax(*rows, *arguments, omegas, self.u, total, crowd)
        scratch = np.empty((sweeps.GROUP, p), np.float32), np.empty(sweeps.GROUP, np.float32)
        return sweeps.sweep_by_colour(p)(*rows, *arguments, omegas, self.colours, *scratch)

    def _sweep_in_phases(self, arguments: tuple[Array, ...], omega: Array) -> float:
        working, comm = arguments[-1], self.comm
        residual, total = 0.0, self.u
        if self.coupled:
            own = np.einsum("i,ip->p", self.u, working[: len(self.u)])
            total = comm.allreduce(own / (ONE if working.dtype == np.int16 else 1)).astype(
                np.float32
            )
        for ranges in self.phases(working):
            # Workers that each correct the same imbalance in uᵀY overshoot together, unless each
            # counts its own moves once for every worker.
            crowd = float(len(ranges) * comm.size)
            totals = [total.copy() for _ in ranges]
            jobs = [(rows, arguments, omega, own, crowd) for rows, own in zip(ranges, totals)]
            residual += sum(self.pool.map(lambda job: self._relax(*job), jobs))
            if self.coupled:
                total += comm.allreduce(np.subtract(totals, total).sum(axis=0)) / crowd
        return float(comm.allreduce(residual))
