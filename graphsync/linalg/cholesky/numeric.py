"""The numbers of a sparse Cholesky factor, and the threads that compute and apply them."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from graphsync.kernels.small_blocks import padded_width
from graphsync.kernels.strips import line_bytes
from graphsync.linalg.cholesky.analysis import Analysis, Units
from graphsync.linalg.cholesky.kernels import panels
from graphsync.linalg.cholesky.kernels import short_rows as factorization
from graphsync.linalg.cholesky.kernels import updates as row_factor
from graphsync.linalg.kernels import products
from graphsync.runtime.arrays import LINE, Array, aligned
from graphsync.runtime.threads import ThreadPool

SLICE_SECONDS = 0.01  # of modelled work between two looks at the clock; its panels stay in cache
THREAD_SECONDS = 0.005  # of modelled work, under which waking other threads does not pay
SPLIT_ENTRIES = 20_000  # a smaller panel above the subtrees is left to one thread
THREAD_ENTRIES = 2_000_000  # a smaller factor is applied by one thread
WIDEST = 4  # columns of a solve that the panel kernel holds in registers
ALIGNED = 10_000  # entries from which `aligned` starts an array on a cache line
NONE = Units(np.empty(0, np.uint32), np.empty(0, np.uint32))


class Rows(NamedTuple):
    """The block rows of U, by step. The `pivots` have the reciprocals on their diagonals."""

    lengths: Array
    nodes: Array
    blocks: Array
    pivots: Array


class SparseFactor:
    """Short rows in blocks, then panels. The factor is the same for any number of threads."""

    def __init__(self, plan: Analysis, b: int, pool: ThreadPool, single: bool) -> None:
        assert plan.fill is not None
        self.plan, self.fill, self.b, self.pool = plan, plan.fill, b, pool
        dtype = np.dtype(np.float32 if single else np.float64)
        self.U = aligned((int(self.fill.starts[plan.short]), b, padded_width(b)), dtype)
        self.pivots = aligned((plan.short, b, padded_width(b)), dtype)
        self.done = np.zeros(len(plan.parent), bool)
        self.paneled = plan.paneled
        if self.paneled:
            self.lanes = line_bytes() // dtype.itemsize
            height, length = (b * size[plan.short :] for size in plan.shapes)
            self.lines = np.zeros(len(plan.parent) + 1, np.int64)
            np.cumsum(height * -(-length // self.lanes), out=self.lines[plan.short + 1 :])
            self.P = aligned((int(self.lines[-1]) * self.lanes,), dtype)
            self.inverse = np.empty(len(plan.order) * b, dtype)
            self.tallest, self.longest = int(height.max()), int(length.max())

    def buffers(self) -> tuple[Array, Array]:
        """Room for WIDEST columns along any panel, and for as many lines for each of its rows."""
        along = WIDEST * LINE * (self.longest // LINE + 1)
        room = aligned(
            (max(along + WIDEST * (self.tallest + LINE) * self.lanes, ALIGNED),), self.P.dtype
        )
        return room[:along], room[along:]

    def eliminate(self, diagonal: Array, blocks: Array, stop: Callable[[], object]) -> int | None:
        """The scalar step whose pivot failed, −1 if none did, or None if `stop` ended the work."""
        if self.U.dtype == np.float32:
            with np.errstate(over="ignore"):  # an entry that float32 cannot hold fails its pivot
                diagonal, blocks = np.asarray(diagonal, np.float32), np.asarray(blocks, np.float32)
        large = self.paneled and self.plan.seconds(self.b) > THREAD_SECONDS
        workers = [Worker(self, diagonal, blocks) for _ in range(self.pool.threads if large else 1)]
        schedule = self.plan.schedule(len(workers))
        ends: list[int | None] = [-1] * len(workers)

        def run(thread: int) -> None:
            # A thread gives way only to failures of earlier threads, so the same one is reported.
            ends[thread] = workers[thread].run(
                schedule.subtrees[thread], lambda: ends[:thread] != [-1] * thread or stop(), []
            )

        self.pool.map(run, range(len(schedule.subtrees)))
        for end in ends:
            if end != -1:
                return end
        return workers[0].run(schedule.top, stop, workers[1:])

    def _substitute(self, down: Units, up: Units, nodes: Array, Z: Array) -> None:
        fill, b, p = self.fill, self.b, Z.shape[1]
        rows = factorization.substitution(b, p)
        short = fill.order, fill.starts, nodes, self.U, self.pivots, Z
        if not len(down.panels) + len(up.panels):
            return rows(down.rows, up.rows, *short)
        rows(down.rows, NONE.rows, *short)
        long = fill.order, fill.firsts, fill.starts, nodes, self.lines, self.P, self.inverse, Z
        panels.substitution(self.lanes, p)(down.panels, up.panels, b, *long, *self.buffers())
        rows(NONE.rows, up.rows, *short)

    def substitute(self, Z: Array, back: bool) -> None:
        """Z ← U⁻ᵀZ, and then Z ← U⁻¹Z if `back`."""
        plan, b, p = self.plan, self.b, Z.shape[1]
        if Z.dtype != self.U.dtype:
            size = max(Z.max(), -Z.min()) or 1.0  # which keeps Z within the range of float32
            short = np.divide(Z, size, out=np.empty(Z.shape, self.U.dtype), casting="same_kind")
            self.substitute(short, back)
            np.multiply(short, size, out=Z, dtype=Z.dtype)
            return
        if p > WIDEST and (self.paneled or not products.in_registers(len(plan.order), b, p)):
            for at in range(0, p, WIDEST):
                part = np.zeros((len(Z), WIDEST), Z.dtype)
                part[:, : p - at] = Z[:, at : at + WIDEST]
                self.substitute(part, back)
                Z[:, at : at + WIDEST] = part[:, : p - at]
            return
        large = self.paneled and self.P.size > THREAD_ENTRIES
        subtrees, top, shared, nodes = plan.schedule(self.pool.threads if large else 1)
        if not subtrees:
            return self._substitute(top, top if back else NONE, nodes, Z)
        W = np.concatenate([Z, np.zeros((len(subtrees) * len(shared) * b, p), Z.dtype)])
        slices, copies = W.reshape(-1, b * p), W[len(Z) :].reshape(len(subtrees), -1, b * p)
        self.pool.map(lambda units: self._substitute(units, NONE, nodes, W), subtrees)
        slices[shared] += copies.sum(axis=0)
        self._substitute(top, top if back else NONE, nodes, W)
        if back:
            copies[:] = slices[shared]
            self.pool.map(lambda units: self._substitute(NONE, units, nodes, W), subtrees)
        Z[:] = W[: len(Z)]

    def panel(self, unit: int) -> Array:
        """A view by strip, row and lane."""
        first, last = self.lines[unit : unit + 2] * self.lanes
        return self.P[first:last].reshape(-1, self.b * self.plan.shapes[0][unit], self.lanes)

    def negative_direction(self, failure: int) -> Array:
        fill, b = self.fill, self.b
        z, step = np.zeros((len(fill.order), b), self.U.dtype), failure // b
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
        w = np.asarray(w, self.U.dtype)
        fill, out = self.fill, np.zeros_like(w)
        short = fill.order, fill.starts, fill.nodes, self.U, self.pivots
        factorization.absolute_gram(self.b)(*short, w, out, np.empty(self.b, w.dtype))

        def over(units: Array) -> Array:
            part, long = np.zeros_like(w), (tuple(fill), self.lines, self.P, self.inverse)
            panels.absolute_gram(self.lanes)(units, *long, w, part, *self.buffers())
            return part

        if self.paneled:
            parts = min(self.pool.threads, 1 + self.P.size // THREAD_ENTRIES)
            units = np.arange(self.plan.short, len(self.done), dtype=np.uint32)
            out += sum(self.pool.map(over, np.array_split(units, parts)))
        return out

    def roundings(self) -> Array:
        """For each node, the most roundings that one term of an entry in its columns goes through.

        Each earlier unit's product is summed first, and then subtracted. The node's own block adds
        under b single terms, or its own panel one more sum and less than a line of them.
        """
        earlier = np.diff(self.fill.reach_starts) + 2.0 * self.b
        if self.paneled:
            earlier[self.plan.short :] += self.tallest + self.lanes
        return earlier.take(self.fill.place)

    def block_rows(self) -> Rows:
        fill, b, short, count = self.fill, self.b, self.plan.short, len(self.U)
        ends = np.repeat(fill.firsts[1:] + np.diff(fill.starts), np.diff(fill.firsts))
        lengths = ends.astype(np.int64) - np.arange(1, len(ends) + 1)
        nodes = np.empty(lengths.sum(), fill.nodes.dtype)
        rows = Rows(lengths, nodes, np.empty((len(nodes), b, b)), np.zeros((len(ends), b, b)))
        nodes[:count], rows.blocks[:count] = fill.nodes[:count], self.U[..., :b]
        rows.pivots[:short] = self.pivots[..., :b].transpose(0, 2, 1)
        if self.paneled:
            stored = short, self.lines, self.P
            row_factor.unpacking(b, self.lanes)(tuple(fill), stored, self.inverse, *rows[1:])
        return rows


class Worker:
    """One thread's scratch space in a factorization. Results are as from `eliminate`."""

    def __init__(self, factor: SparseFactor, diagonal: Array, blocks: Array) -> None:
        self.factor, self.fill = factor, tuple(factor.fill)
        self.given = factor.plan.pattern, self.fill, diagonal, blocks, factor.U
        self.where = np.empty(len(diagonal), np.uint32)
        if factor.paneled:
            self.stored = factor.plan.short, factor.lines, factor.P
            self.scratch = self.where, np.empty(factor.longest, np.uint32), factor.buffers()[1]

    def run(self, units: Units, stop: Callable[[], object], others: list["Worker"]) -> int | None:
        """Compute these units. The `others` take their part of the columns of each large panel."""
        factor, b, team = self.factor, self.factor.b, [self, *others]
        for steps in self.slices(units.rows):
            if steps[0] and stop():
                return None
            done = factorization.elimination(b)(steps, *self.given, factor.pivots, self.where)
            factor.done[steps[:done].astype(np.intp)] = True
            if done < len(steps):
                return int(steps[done]) * b
        if others:
            parts = [
                (worker, units.panels[at :: len(team)].copy()) for at, worker in enumerate(team)
            ]
            factor.pool.map(lambda pair: Worker.assemble(*pair), parts)
        for some in units.panels[:, None] if others else self.slices(units.panels):
            if stop():
                return None
            split = bool(others) and factor.panel(some[0]).size > SPLIT_ENTRIES
            if split:
                jobs = [(worker, some, at, len(team), False) for at, worker in enumerate(team)]
                factor.pool.map(lambda job: Worker.update(*job), jobs)
            elif not others:
                self.assemble(some)
            step = self.update(some, int(split), 1, True)
            factor.done[some if step < 0 else some[factor.fill.firsts[some] <= step // b]] = True
            if step >= 0:
                return step
        return -1

    def slices(self, units: Array) -> Iterator[Array]:
        plan, marks = self.factor.plan, [0, len(units)]
        if (count := plan.seconds(self.factor.b) / SLICE_SECONDS) > 1:
            ticks = np.cumsum(plan.effort[units]) * (count / plan.effort.sum())
            marks[1:1] = (np.flatnonzero(np.diff(ticks.astype(int))) + 1).tolist()
        return (units[first:last] for first, last in pairwise(marks) if first < last)

    def assemble(self, units: Array) -> None:
        b, lanes = self.factor.b, self.factor.lanes
        block = np.empty(2 * b * b, self.factor.P.dtype)
        panels.assembly(b, lanes)(units, *self.given, *self.stored, self.where, block)

    def update(self, units: Array, part: int, parts: int, finish: bool) -> int:
        factor = self.factor
        given = factor.b, self.fill, *self.stored, factor.inverse, *self.scratch
        return int(
            panels.update(factor.lanes, line_bytes() // 8)(units, part, parts, finish, *given)
        )
