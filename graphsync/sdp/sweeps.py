"""Block coordinate sweeps: the cheap descent that comes before the trust region.

For a linear cost, the best position of one slice of Y, with all others fixed, has a closed form. A
sweep moves each slice in turn. Moving it exactly there is the Mixing method (Wang, Chang and
Kolter, 2017). We over-relax: each slice moves ω times as far, with ω between 1 and 2. ω rises
towards 2 for as long as the descent is slow, much as Nesterov's momentum does. That needs no
estimate of the spectrum, and serves grids and random graphs alike.

Sweeps only have to get near the optimum, so they work on a copy of Y in float32. On a large factor
they wait for memory most of the time, and at a loose tolerance the copy is then held in 16-bit
fixed point, which takes little more than half the time. The first copy lies inside the array that
will hold the result, since it would otherwise set the peak memory of a large solve.
"""

from collections.abc import Iterator
from itertools import pairwise
from math import inf, log, sqrt

import numpy as np

from graphsync.kernels.tiles import ONE
from graphsync.linalg.blockcsr import BlockCSR
from graphsync.linalg.kernels import patterns
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.communicator import Communicator
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ThreadPool
from graphsync.sdp import manifold
from graphsync.sdp.kernels import sweeps

# After k slow sweeps, ω = 2 − c/(c + k). Of the values of c from 3 to 24, 3 did best in the first
# tens of sweeps and 6 later on, so c rises from one to the other over DAMPING_SWEEPS.
EARLY_DAMPING = 3
LATE_DAMPING = 6
DAMPING_SWEEPS = 100
FAST = 0.25  # a sweep is not slow if it multiplies the residual by this or less
# With over-relaxation, no error shrinks faster than by the factor ω − 1 in a sweep. If the residual
# falls by (ω − 1)^OSCILLATING, then ω itself is the limit, and a larger one would only make the
# iteration oscillate. That test is unreliable during the first STARTUP_SWEEPS.
OSCILLATING = 0.6
STARTUP_SWEEPS = 24
# Over-relaxation leaves dense parts of the graph, such as cliques, oscillating, and the certificate
# depends on the worst part. Each descent therefore ends with sweeps at these smaller values of ω.
COOLING = 1.3, 1.0

# The smallest relative residual ⟨SY, D⁻¹SY⟩ / trace(D) that each number format can reach.
FLOAT32_FLOOR = 1e-11
FIXED_POINT_FLOOR = 2e-6
CACHED = 1 << 20  # a factor with more entries than this does not fit in the cache

# One call of the kernel makes several sweeps, because a call costs as much as a small sweep. After
# k slow sweeps it makes up to k / BATCH_DIVISOR, so that at most that fraction can be wasted.
BATCH_DIVISOR = 3
LONGEST_BATCH = 32
BATCH_WORK = 3e7  # the most multiply-adds in one call, so that the clock is seen often enough

MOST_SWEEPS = 20_000
# With blocks, sweeps are slow only on long, thin graphs, which the trust region solves far faster.
MOST_BLOCK_SWEEPS = 150


def over_relaxation(slow: Array, largest: float) -> Array:
    """ω after each of these numbers of slow sweeps."""
    c = EARLY_DAMPING + np.minimum(slow / DAMPING_SWEEPS, 1) * (LATE_DAMPING - EARLY_DAMPING)
    return np.minimum(2 - c / (c + slow), largest)


def sweeps_left(residual: float, target: float, rate: float) -> float:
    """About how many sweeps reach the target, if each multiplies the residual by `rate`."""
    if not (0 < rate < 1 and 0 < target < residual):
        return inf
    return 1 + log(target / residual) / log(rate)


def swept_width(d: int, p: int) -> int | None:
    """The least width from p on for which there is a sweep kernel, if there is any."""
    return min((width for width in sweeps.SWEPT_WIDTHS.get(d, ()) if width >= p), default=None)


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
        self.matrix = matrix
        self.scale = scale
        self.colours = colours
        self.comm = comm
        self.pool = pool
        # The kernel divides u uᵀ by the scale, so both can be scaled into the range of float32.
        self.unit = comm.allreduce_max(scale.max(initial=0))
        self.u = np.empty(0, np.float32) if u is None else (u / sqrt(self.unit)).astype(np.float32)
        self.coupled = u is not None
        self.trace = matrix.d * float(comm.allreduce(scale.sum()))
        self.entries = float(comm.allreduce(matrix.blocks.size))
        self.rows = comm.allreduce(len(scale))
        self.columns = 0  # the width of the factor in the last descent
        self.count = 0  # the sweeps at that width
        self.slow = 0  # the number of slow sweeps, which sets ω
        self.most = MOST_SWEEPS if matrix.d == 1 else MOST_BLOCK_SWEEPS
        self.spent = False  # whether more sweeps at that width would be useless

    def descend(self, Y: Array, target: float, run: Run) -> tuple[Array, float] | None:
        """See `Cost.sweep`. A float64 Y is overwritten."""
        matrix = self.matrix
        d = self.matrix.d
        p = Y.shape[1]
        if p != self.columns:
            self.columns = p
            self.slow = self.slow // 2
            self.count = 0
            self.spent = False
        if self.spent or swept_width(d, p) is None:
            return None
        blocks = np.empty(matrix.blocks.shape, np.float32)
        scale = (self.scale / self.unit).astype(np.float32)
        patterns.scale_rows(matrix.indptr, matrix.blocks.ravel(), -1 / self.scale, blocks.ravel())
        coarse = d == 1 and target > FIXED_POINT_FLOOR * self.trace and self.rows * p > CACHED
        coarse = coarse and swept_width(d, p) in sweeps.FIXED_POINT_WIDTHS
        Y, working = self.working_copy(Y, np.int16 if coarse else np.float32)
        arguments = matrix.indptr, matrix.indices, blocks, scale, working
        longest = min(int(BATCH_WORK / (self.entries * p + 1)), LONGEST_BATCH)
        residual = inf
        mark = inf  # the residual when it last halved
        marked = self.count  # the count of sweeps at that time
        left = 1.0  # an estimate of the sweeps that are still needed
        while residual > target and not self.spent:
            run.progress.report("sweeps", p)
            if run.stopped():
                break
            count = max(int(min(self.slow / BATCH_DIVISOR, longest, left)), 1)
            omegas = over_relaxation(np.arange(self.slow, self.slow + count), self.largest_omega)
            previous = residual
            residual = self.sweep(arguments, omegas)
            self.count += count
            fall = residual / previous
            left = sweeps_left(residual, target, max(fall ** (1 / count), (omegas[-1] - 1) ** 2))
            fastest_fall = (omegas[0] - 1) ** (OSCILLATING * count)
            oscillating = self.slow > STARTUP_SWEEPS and 0 < fall < fastest_fall
            if fall > FAST**count and not oscillating:
                self.slow += count
            if residual < mark / 2:
                mark = residual
                marked = self.count
                run.progress.report("sweeps", p, residual=sqrt(residual / self.trace))
            stuck = self.count > 2 * marked + 100
            self.spent = stuck or self.count >= self.most or residual < FLOAT32_FLOOR * self.trace
        if self.slow > 3 and not run.stopped():
            self.sweep(arguments, np.array(COOLING))
        del blocks, arguments
        self.restore(Y, working)
        return Y, residual

    def working_copy(self, Y: Array, dtype: type) -> tuple[Array, Array]:
        """A float64 array for the result, and a copy of Y of the type `dtype` to sweep.

        Y is a float64 factor, which is itself the array for the result, or `manifold.random_rows`.
        The copy is padded to the `swept_width` with columns of zeros, which sweeps leave at zero.
        """
        n, p = Y.shape
        width = swept_width(self.matrix.d, p)
        assert width is not None
        result = Y if Y.dtype == np.float64 else aligned(Y.shape)
        if result is not Y and width == p:
            working: Array = result.ravel().view(dtype)[: Y.size].reshape(Y.shape)
        else:
            working = aligned((n, width), dtype)
            working[:, p:] = 0
        factor = (ONE if dtype is np.int16 else 1) * manifold.row_scale(Y)
        np.multiply(Y, np.float32(factor), out=working[:, :p], casting="unsafe")
        return result, working

    def restore(self, Y: Array, working: Array) -> None:
        """Fill Y from its working copy, from the back, since the copy may lie in Y's front half."""
        d = self.matrix.d
        p = Y.shape[1]
        stop = self.matrix.m

        def widen(rows: tuple[int, int]) -> None:
            part = slice(rows[0] * d, rows[1] * d)
            Y[part] = working[part, :p]
            manifold.orthonormalize(Y[part], d)

        while stop > 1 and stop * d * p > CACHED:
            half = (stop + 1) // 2
            self.pool.map(widen, self.matrix.row_ranges(half, stop, p, self.pool.threads))
            stop = half
        widen((0, stop))  # NumPy allows for the overlap here

    def phases(self, working: Array) -> Iterator[list[tuple[int, int]]]:
        """The row ranges of one sweep, in lists. Threads may sweep those of one list at once."""
        p = working.shape[1]
        done = 0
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
        m = self.matrix.m
        p = arguments[-1].shape[1]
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
        d = self.matrix.d
        p = arguments[-1].shape[1]
        dtype = "int16" if arguments[-1].itemsize == 2 else "float32"
        if d > 1 or self.coupled or self.comm.distributed:
            return sweeps.sweep(d, p, dtype)(*rows, *arguments, omegas, self.u, total, crowd)
        scratch = np.empty((sweeps.GROUP, p), np.float32), np.empty(sweeps.GROUP, np.float32)
        return sweeps.sweep_by_colour(p, dtype)(*rows, *arguments, omegas, self.colours, *scratch)

    def _sweep_in_phases(self, arguments: tuple[Array, ...], omega: Array) -> float:
        working = arguments[-1]
        comm = self.comm
        residual = 0.0
        total = self.u
        if self.coupled:
            own = np.einsum("i,ip->p", self.u, working[: len(self.u)])
            one = ONE if working.dtype == np.int16 else 1
            total = comm.allreduce(own / one).astype(np.float32)
        for ranges in self.phases(working):
            # All threads and ranks see the same uᵀY, and together they would overcorrect it. So
            # each of them counts its own moves once for every worker.
            crowd = float(len(ranges) * comm.size)
            totals = [total.copy() for _ in ranges]
            jobs = [(rows, arguments, omega, own, crowd) for rows, own in zip(ranges, totals)]
            residual += sum(self.pool.map(lambda job: self._relax(*job), jobs))
            if self.coupled:
                total += comm.allreduce(np.subtract(totals, total).sum(axis=0)) / crowd
        return float(comm.allreduce(residual))
