"""The numerical part of a sparse Cholesky factorization, and its triangular solves.

Most rows of a sparse factor are short, and are computed block by block (`kernels.short_rows`). The
long rows near the root of the elimination tree are grouped into dense panels (`kernels.panels`).
Threads first take whole subtrees, which are independent, and then share the columns of each panel
above them. The factor is the same, to the last bit, for any number of threads.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from graphsync.kernels.compiler.dispatch import preload
from graphsync.kernels.small_blocks import padded_width
from graphsync.linalg.cholesky.analysis import Analysis, Units
from graphsync.linalg.cholesky.kernels import panels, short_rows, symbolic, updates
from graphsync.linalg.cholesky.kernels.layout import PANEL_COLUMNS, lanes, solve_widths
from graphsync.linalg.cholesky.kernels.minimum_degree import minimum_degree
from graphsync.linalg.kernels import patterns
from graphsync.runtime.arrays import ALIGNED_ENTRIES, LINE, Array, aligned
from graphsync.runtime.threads import ThreadPool

# The work is done in batches of about this many modelled seconds, with a look at the clock between
# them. The panels of one batch stay in the cache.
SLICE_SECONDS = 0.01
# Under these sizes, waking other threads costs more than it saves:
THREAD_SECONDS = 0.005  # the modelled time of a factorization
SPLIT_ENTRIES = 20_000  # the entries of one panel above the subtrees
THREAD_ENTRIES = 2_000_000  # the entries of a factor, in a solve
NONE = Units(np.empty(0, np.uint32), np.empty(0, np.uint32))


class Rows(NamedTuple):
    """The block rows of U, by step. The `pivots` have the reciprocals on their diagonals."""

    lengths: Array
    nodes: Array
    blocks: Array
    pivots: Array


class SparseFactor:
    """The storage of a factor: `U` and `pivots` for the short rows, and `P` for the panels."""

    def __init__(self, plan: Analysis, b: int, pool: ThreadPool, single: bool) -> None:
        assert plan.fill is not None
        self.plan = plan
        self.fill = plan.fill
        self.b = b
        self.pool = pool
        self.dtype = dtype = "float32" if single else "float64"
        self.U = aligned((int(self.fill.starts[plan.short]), b, padded_width(b)), dtype)
        self.pivots = aligned((plan.short, b, padded_width(b)), dtype)
        self.done = np.zeros(len(plan.parent), bool)  # which units have been computed
        self.paneled = plan.paneled
        if self.paneled:
            self.lanes = lanes(dtype)
            height, length = (b * size[plan.short :] for size in plan.shapes)
            self.lines = np.zeros(len(plan.parent) + 1, np.int64)
            np.cumsum(height * -(-length // self.lanes), out=self.lines[plan.short + 1 :])
            self.P = aligned((int(self.lines[-1]) * self.lanes,), dtype)
            self.inverse = np.empty(len(plan.order) * b, dtype)
            self.tallest = int(height.max())
            self.longest = int(length.max())

    def buffers(self) -> tuple[Array, Array]:
        """Scratch space for the panel kernels: one array along a panel, and one for its rows."""
        along = PANEL_COLUMNS * LINE * (self.longest // LINE + 1)
        room = aligned(
            (max(along + PANEL_COLUMNS * (self.tallest + LINE) * self.lanes, ALIGNED_ENTRIES),),
            self.P.dtype,
        )
        return room[:along], room[along:]

    def eliminate(self, diagonal: Array, blocks: Array, stop: Callable[[], object]) -> int | None:
        """Compute the factor.

        Returns −1 on success, the scalar row whose pivot failed, or None if `stop` ended the work.
        """
        with np.errstate(over="ignore"):  # an entry that float32 cannot hold fails its pivot
            diagonal = np.ascontiguousarray(diagonal, self.dtype)
            blocks = np.ascontiguousarray(blocks, self.dtype)
        large = self.paneled and self.plan.seconds(self.b) > THREAD_SECONDS
        threads = self.pool.threads if large else 1
        workers = [Eliminator(self, diagonal, blocks) for _ in range(threads)]
        schedule = self.plan.schedule(len(workers))
        ends: list[int | None] = [-1] * len(workers)

        def run(thread: int) -> None:
            # A thread stops only for the failure of an earlier thread, so that the failure that is
            # reported does not depend on their timing.
            ends[thread] = workers[thread].run(
                schedule.subtrees[thread], lambda: ends[:thread] != [-1] * thread or stop(), []
            )

        self.pool.map(run, range(len(schedule.subtrees)))
        for end in ends:
            if end != -1:
                return end
        return workers[0].run(schedule.top, stop, workers[1:])

    def _substitute(self, down: Units, up: Units, nodes: Array, Z: Array) -> None:
        fill = self.fill
        b = self.b
        p = Z.shape[1]
        rows = short_rows.substitution(b, p, self.dtype)
        short = fill.order, fill.starts, nodes, self.U, self.pivots, Z
        if not len(down.panels) + len(up.panels):
            return rows(down.rows, up.rows, *short)
        rows(down.rows, NONE.rows, *short)
        long = fill.order, fill.firsts, fill.starts, nodes, self.lines, self.P, self.inverse, Z
        panels.substitution(p, self.dtype)(down.panels, up.panels, b, *long, *self.buffers())
        rows(NONE.rows, up.rows, *short)

    def substitute(self, Z: Array, back: bool) -> None:
        """Z ← U⁻ᵀZ, and then Z ← U⁻¹Z if `back`."""
        widths = solve_widths(self.b, self.dtype, self.paneled)
        p = Z.shape[1]
        if Z.dtype != self.U.dtype:
            size = max(Z.max(), -Z.min()) or 1.0  # dividing by it keeps Z in the range of float32
            single = np.divide(Z, size, out=np.empty(Z.shape, self.dtype), casting="same_kind")
            self.substitute(single, back)
            np.multiply(single, size, out=Z, dtype=Z.dtype)
        elif p in widths and Z.flags.c_contiguous:
            self._substitute_in_threads(Z, back)
        else:  # in pieces of a width that is compiled, the last one padded with zeros
            for at in range(0, p, widths[-1]):
                columns = Z[:, at : at + widths[-1]]
                count = columns.shape[1]
                piece = np.zeros((len(Z), min(w for w in widths if w >= count)), Z.dtype)
                piece[:, :count] = columns
                self._substitute_in_threads(piece, back)
                columns[:] = piece[:, :count]

    def _substitute_in_threads(self, Z: Array, back: bool) -> None:
        plan = self.plan
        b = self.b
        p = Z.shape[1]
        large = self.paneled and self.P.size > THREAD_ENTRIES
        subtrees, top, shared, nodes = plan.schedule(self.pool.threads if large else 1)
        if not subtrees:
            return self._substitute(top, top if back else NONE, nodes, Z)
        # W is Z followed by each thread's copy of the shared nodes; see `analysis.Schedule`.
        W = np.concatenate([Z, np.zeros((len(subtrees) * len(shared) * b, p), Z.dtype)])
        slices = W.reshape(-1, b * p)
        copies = W[len(Z) :].reshape(len(subtrees), -1, b * p)
        self.pool.map(lambda units: self._substitute(units, NONE, nodes, W), subtrees)
        slices[shared] += copies.sum(axis=0)
        self._substitute(top, top if back else NONE, nodes, W)
        if back:
            copies[:] = slices[shared]
            self.pool.map(lambda units: self._substitute(NONE, units, nodes, W), subtrees)
        Z[:] = W[: len(Z)]

    def panel(self, unit: int) -> Array:
        """A view of one panel, indexed by strip, row and lane."""
        first, last = self.lines[unit : unit + 2] * self.lanes
        return self.P[first:last].reshape(-1, self.b * self.plan.shapes[0][unit], self.lanes)

    def negative_direction(self, failure: int) -> Array:
        """Solve U z = e, where e is the direction of the failed pivot. Then zᵀAz is that pivot."""
        fill = self.fill
        b = self.b
        z = np.zeros((len(fill.order), b), self.U.dtype)
        step = failure // b
        if step < self.plan.short:
            z[fill.order[step]] = np.linalg.eigh(np.nan_to_num(self.pivots[step, :, :b]))[1][:, 0]
        else:  # the failed row and those after it become rows of the identity
            unit = int(np.searchsorted(fill.firsts, step, "right")) - 1
            self.panel(unit)[:, failure - int(fill.firsts[unit]) * b :] = 0
            self.inverse[failure : int(fill.firsts[unit + 1]) * b] = 1
            z[fill.order[step], failure % b] = 1
        column = z.reshape(-1, 1)
        # Units that other threads finished do not reach the failed step, and so stay zero.
        self._substitute(NONE, self.plan.units(self.done), fill.nodes, column)
        return column

    def absolute_gram(self, w: Array) -> Array:
        """|U|ᵀ|U| w, with one row for each node."""
        w = np.ascontiguousarray(w, self.dtype)
        fill = self.fill
        out = np.zeros_like(w)
        short = fill.order, fill.starts, fill.nodes, self.U, self.pivots
        short_rows.absolute_gram(self.b, self.dtype)(*short, w, out, np.empty(self.b, w.dtype))

        def over(units: Array) -> Array:
            part = np.zeros_like(w)
            long = (fill, self.lines, self.P, self.inverse)
            panels.absolute_gram(self.dtype)(units, *long, w, part, *self.buffers())
            return part

        if self.paneled:
            parts = min(self.pool.threads, 1 + self.P.size // THREAD_ENTRIES)
            units = np.arange(self.plan.short, len(self.done), dtype=np.uint32)
            out += sum(self.pool.map(over, np.array_split(units, parts)))
        return out

    def roundings(self) -> Array:
        """For each node, the most roundings that one term of an entry in its columns goes through.

        The product of each earlier unit is summed first, and is then subtracted in one rounding.
        The node's own block adds fewer than b single terms. In a panel, the rows above it add one
        more sum, and fewer single terms than a line has lanes.
        """
        earlier = np.diff(self.fill.reach_starts) + 2.0 * self.b
        if self.paneled:
            earlier[self.plan.short :] += self.tallest + self.lanes
        return earlier.take(self.fill.place)

    def block_rows(self) -> Rows:
        fill = self.fill
        b = self.b
        short = self.plan.short
        count = len(self.U)
        ends = np.repeat(fill.firsts[1:] + np.diff(fill.starts), np.diff(fill.firsts))
        lengths = ends.astype(np.int64) - np.arange(1, len(ends) + 1)
        nodes = np.empty(lengths.sum(), fill.nodes.dtype)
        rows = Rows(lengths, nodes, np.empty((len(nodes), b, b)), np.zeros((len(ends), b, b)))
        nodes[:count] = fill.nodes[:count]
        rows.blocks[:count] = self.U[..., :b]
        rows.pivots[:short] = self.pivots[..., :b].transpose(0, 2, 1)
        if self.paneled:
            stored = short, self.lines, self.P
            updates.unpacking(b)(fill, stored, self.inverse, *rows[1:])
        return rows


class Eliminator:
    """Computes one thread's part of a factorization, and holds its scratch space."""

    def __init__(self, factor: SparseFactor, diagonal: Array, blocks: Array) -> None:
        self.factor = factor
        self.fill = factor.fill
        # Arguments that several kernels share.
        self.given = factor.plan.pattern, self.fill, diagonal, blocks, factor.U
        self.where = np.empty(len(diagonal), np.uint32)
        if factor.paneled:
            self.stored = factor.plan.short, factor.lines, factor.P
            self.scratch = self.where, np.empty(factor.longest, np.uint32), factor.buffers()[1]

    def run(
        self, units: Units, stop: Callable[[], object], others: list["Eliminator"]
    ) -> int | None:
        """Compute these units, and return what `SparseFactor.eliminate` does.

        The `others` each take a part of the columns of every large panel.
        """
        end = self._short_rows(units.rows, stop)
        if end != -1:
            return end
        if others:
            return self._panels_as_team(units.panels, stop, [self, *others])
        for batch in self.slices(units.panels):
            if stop():
                return None
            self.assemble(batch)
            end = self._finish(batch, updated=False)
            if end != -1:
                return end
        return -1

    def _short_rows(self, rows: Array, stop: Callable[[], object]) -> int | None:
        factor = self.factor
        for steps in self.slices(rows):
            if steps[0] and stop():  # the first batch always runs, so a small factor is finished
                return None
            eliminate = short_rows.elimination(factor.b, factor.dtype)
            done = eliminate(steps, *self.given, factor.pivots, self.where)
            factor.done[steps[:done].astype(np.intp)] = True
            if done < len(steps):
                return int(steps[done]) * factor.b
        return -1

    def _panels_as_team(
        self, units: Array, stop: Callable[[], object], team: list["Eliminator"]
    ) -> int | None:
        """The panels above the subtrees depend on each other, so they are taken one at a time."""
        pool = self.factor.pool
        count = len(team)
        pool.map(lambda k: team[k].assemble(units[k::count].copy()), range(count))
        for unit in units[:, None]:
            if stop():
                return None
            split = self.factor.panel(unit[0]).size > SPLIT_ENTRIES
            if split:
                jobs = [(worker, unit, k, count, False) for k, worker in enumerate(team)]
                pool.map(lambda job: Eliminator.update(*job), jobs)
            end = self._finish(unit, updated=split)
            if end != -1:
                return end
        return -1

    def _finish(self, units: Array, updated: bool) -> int:
        """Factor these panels. Unless they are `updated`, first subtract the earlier panels."""
        factor = self.factor
        failure = self.update(units, part=1 if updated else 0, parts=1, finish=True)
        if failure != -1:
            units = units[factor.fill.firsts[units] <= failure // factor.b]
        factor.done[units] = True
        return failure

    def slices(self, units: Array) -> Iterator[Array]:
        """The units in batches of about SLICE_SECONDS."""
        plan = self.factor.plan
        marks = [0, len(units)]
        count = plan.seconds(self.factor.b) / SLICE_SECONDS
        if count > 1:
            ticks = np.cumsum(plan.effort[units]) * (count / plan.effort.sum())
            marks[1:1] = (np.flatnonzero(np.diff(ticks.astype(int))) + 1).tolist()
        return (units[first:last] for first, last in pairwise(marks) if first < last)

    def assemble(self, units: Array) -> None:
        b = self.factor.b
        block = np.empty(2 * b * b, self.factor.P.dtype)
        panels.assembly(b, self.factor.dtype)(units, *self.given, *self.stored, self.where, block)

    def update(self, units: Array, part: int, parts: int, finish: bool) -> int:
        """See `kernels.panels.update`."""
        factor = self.factor
        given = factor.b, self.fill, *self.stored, factor.inverse, *self.scratch
        return int(panels.update(factor.dtype)(units, part, parts, finish, *given))


def load_kernels(b: int) -> None:
    """Compile or load, now, all that analysing, factoring and solving one column in float64 needs.

    A caller that must not stall later, such as a live map, calls this before its first step.
    """
    dtype = "float64"
    preload(
        patterns.incidence,
        minimum_degree,
        symbolic.trace_fill,
        symbolic.find_supernodes,
        short_rows.elimination(b, dtype),
        short_rows.substitution(b, 1, dtype),
        panels.assembly(b, dtype),
        panels.update(dtype),
        panels.substitution(1, dtype),
    )
