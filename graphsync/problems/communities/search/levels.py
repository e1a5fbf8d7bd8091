"""One level of the multilevel search for communities, and the steps that act on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from graphsync.problems.communities.exact_degrees import row_chunks
from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.modularity import Modularity
from graphsync.problems.communities.search.kernels import groups, memberships
from graphsync.problems.communities.search.kernels.memberships import WIDTH
from graphsync.problems.communities.search.threads import EXTRA, Passes, Worker, scratch
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.threads import ONE_THREAD, ThreadPool

HEAVIEST, LIGHTEST = 1e30, 1e-37  # float32 holds the total weight and each single one within these
MOST_PASSES = 100  # of single moves; they end after about ten, except along long chains
RUN = 16  # nodes of a large graph are visited in runs of this many, to share their cache lines
LARGE = 1 << 15  # nodes from which that is worth the loss of randomness
THREAD_WORK = 100_000  # edges under which waking another thread costs more than it saves
TOLLS = 24  # steps in which the price of breaking a limit rises from slight to prohibitive


@dataclass(frozen=True, eq=False)
class Level:
    """A graph as `kernels.groups` describes it. Labels are uint32 arrays of numbers below n.

    Node i stands for `members[i]` nodes of the finest level. In the units of `weights`, `total` is
    the sum of the finest level's degrees and `whole` is the quality of one group of all nodes.
    """

    indptr: Array
    indices: Array
    weights: Array
    signs: tuple[float, ...]
    volume: Array
    members: Array
    total: float
    whole: float
    signed: bool
    pool: ThreadPool

    @classmethod
    def of(cls, modularity: Modularity) -> "Level":
        """The finest level, in units of the lightest weight.

        So the scale of the weights does not matter, and its small multiples are exact in float32.
        """
        A, pool = modularity.graph.links, modularity.pool
        total, weights = float(modularity.total), np.empty(A.nnz, np.float32)
        unit = min(max(modularity.lightest, total / HEAVIEST), total)

        def convert(rows: slice) -> None:
            entries = slice(A.indptr[rows.start], A.indptr[rows.stop])
            ratio = (A.data[entries] / unit).astype(np.float32)
            np.copysign(np.maximum(np.abs(ratio), LIGHTEST), ratio, out=weights[entries])

        pool.map(convert, row_chunks(A))
        signs, volume = modularity.squares()
        total /= unit
        indices = A.indices.astype(np.int32, copy=False).view(np.uint32)
        graph = A.indptr.astype(np.uint64), np.require(indices, requirements="W"), weights
        null = signs, volume * np.sqrt(total), np.ones(len(volume), np.int32)
        return cls(*graph, *null, total, modularity.one_group * total, modularity.signed, pool)

    def __len__(self) -> int:
        return len(self.volume)

    @cached_property
    def _edges(self) -> tuple[Array, Array, Array]:
        return self.indptr, self.indices, self.weights

    @cached_property
    def _threads(self) -> int:
        return max(1, min(self.pool.threads, len(self.indices) // THREAD_WORK))

    def _masses(self, labels: Array, count: int = 0) -> Array:
        return np.column_stack([np.bincount(labels, column, count) for column in self.volume.T])

    def _by_group(self, job: Callable[[Array], None], nodes: Array, labels: Array) -> None:
        """Run `job` on the nodes, in their order. Each thread takes whole groups."""
        if self._threads == 1:
            return job(nodes)
        work = np.cumsum(np.bincount(labels, np.diff(self.indptr) + 1.0))
        owner = (work * (self._threads / (work[-1] + 1))).astype(np.uint16)[labels]
        self.pool.map(lambda thread: job(nodes[owner[nodes] == thread]), range(self._threads))

    def singletons(self) -> Array:
        return np.arange(len(self), dtype=np.uint32)

    def shuffled(self, rng: np.random.Generator) -> Array:
        """The nodes in a random order."""
        n = len(self)
        if n < LARGE:
            return rng.permutation(self.singletons())
        order = (RUN * rng.permutation(-(-n // RUN))[:, None] + rng.permutation(RUN)).ravel()
        return order[order < n].astype(np.uint32)

    def quality(self, labels: Array) -> float:
        """Modularity times `total`.

        It is counted from the pairs that are apart, so a heavy edge within a group hides nothing.
        """
        crossing, mass = np.empty(len(self)), self._masses(labels)
        ends = [len(self) * thread // self._threads for thread in range(self._threads + 1)]
        add_up = partial(groups.crossing_weights, *self._edges, labels)
        self.pool.map(lambda rows: add_up(*rows, crossing), pairwise(ends))
        apart = 2 * np.sum(mass[1:] * np.cumsum(mass[:-1], axis=0), axis=0)
        return self.whole + float(apart @ self.signs - crossing.sum())

    def move(
        self,
        labels: Array,
        order: Array,
        limits: Limits,
        stop: Callable[[], bool] = lambda: False,
        toll: float | None = None,
    ) -> None:
        """Move single nodes among the first `limits.max_groups` labels while that helps.

        With a `toll`, the other limits may be broken at that price for each node or group.
        """
        count = min(limits.max_groups, len(self))
        toll = toll or (self._prohibitive if limits.force_splits else 0.0)
        mass = self._masses(labels, count)
        sizes = np.bincount(labels, self.members, count).astype(np.int32)
        # Threads see each other's moves late, which a limit does not allow.
        pool = ONE_THREAD if toll or count < len(self) else self.pool
        adopt, degree = partial(groups.adopt_moves, self.volume), len(self.indices) / len(self)
        passes = Passes(order, degree, pool, adopt, labels, mass, sizes, self.members)

        def visit(worker: Worker, nodes: Array) -> None:
            each = len(spares) // len(passes.workers)
            own = spares[worker.number * each : (worker.number + 1) * each]
            groups.move_nodes(
                *(*self._edges, self.signs, self.volume, nodes),
                *(worker.awake, worker.links, worker.met, *worker.state),
                *(own if len(own) else spares, extra, limits.max_size, missing, toll),
            )

        for _ in range(MOST_PASSES):
            spares, extra = self._unlinked_choices(mass, sizes, limits)
            missing = limits.min_groups - int(np.count_nonzero(sizes))
            passes.run(visit)
            if not passes.awake.any() or stop():
                break

    @cached_property
    def _prohibitive(self) -> float:
        """A toll that exceeds the gain of any move."""
        degrees = np.append(0, np.cumsum(np.abs(self.weights), dtype=float))[self.indptr]
        null = np.abs(self.volume) @ np.abs(self.volume).sum(axis=0)
        return 4 * float(np.max(np.diff(degrees) + null)) or 1.0

    def _unlinked_choices(self, mass: Array, sizes: Array, limits: Limits) -> tuple[Array, Array]:
        """(spares, extra): the groups that are worth a try although no edge leads to them."""
        spares, extra = np.flatnonzero(sizes == 0), np.empty(0, np.intp)
        full = not len(spares)
        if full and limits.max_size < limits.n:
            room = np.clip(limits.max_size - sizes, 0, -(-limits.n // len(sizes)))
            spares = np.repeat(np.arange(len(sizes)), room)
        if not len(spares):
            spares = np.argmin(mass[:, 0], keepdims=True)
        if self.signed or (full and len(sizes) < len(self)):
            # The null model of the negative weights draws together the nodes that have them.
            appeal = np.abs(mass[:, 1]) * (sizes > 0) if self.signed else -mass[:, 0]
            extra = np.argpartition(appeal, -min(EXTRA, len(appeal)))[-EXTRA:]
        return spares.astype(np.uint32), extra.astype(np.uint32)

    def fit(self, labels: Array, order: Array, limits: Limits) -> bool:
        """Move nodes at a rising toll until the limits hold, so that the cheapest moves come first.

        This always succeeds on the finest level, where any node fits into any room.
        """
        slight = float(np.median(np.abs(self.weights))) / 8 if len(self.weights) else 0.0
        for toll in np.geomspace(slight or self._prohibitive / 1e3, self._prohibitive, TOLLS):
            if not limits.broken_by(labels, self.members):
                return True
            self.move(labels, order, limits, toll=float(toll))
        while limits.broken_by(labels, self.members) and len(self) == limits.n:
            self.move(labels, order, limits)
        return not limits.broken_by(labels, self.members)

    def spread(
        self,
        labels: Array,
        order: Array,
        width: int,
        count: int,
        stop: Callable[[], bool] = lambda: False,
    ) -> Array:
        """New labels: nodes spread over up to `width` groups in `count` passes, then gather."""
        n, slots = len(self), aligned((len(self), 2 * WIDTH), np.uint32)
        slots[:] = 0
        slots[:, 0], slots.view(np.float32)[:, WIDTH] = labels, 1
        adopt, degree = partial(memberships.adopt_memberships, self.volume), len(self.indices) / n
        passes = Passes(order, degree, self.pool, adopt, slots, self._masses(labels, n))

        def visit(most: int, worker: Worker, nodes: Array) -> None:
            memberships.spread_nodes(
                *(*self._edges, self.signs, self.volume, nodes),
                *(worker.awake, worker.links, worker.met, *worker.state, np.empty(most), most),
            )

        for _ in range(count):
            passes.run(partial(visit, width))
            if stop():
                break
        np.not_equal(slots[:, WIDTH + 1], 0, out=passes.awake)
        passes.run(partial(visit, 1))
        return slots[:, 0].copy()

    def refine(self, labels: Array, order: Array) -> Array:
        """Small connected parts of the groups, numbered from zero, group by group.

        So the neighbours on the next level lie close in memory.
        """
        parts, mass, alone = self.singletons(), self.volume.copy(), np.ones(len(self), bool)

        def job(nodes: Array) -> None:
            state = nodes, labels, parts, mass, alone, *scratch(len(self))
            groups.refine(*self._edges, self.signs, self.volume, *state)

        self._by_group(job, order, labels)
        if len(self) < LARGE:
            return renumbered(parts)
        roots = np.flatnonzero(parts == self.singletons())
        numbers = np.empty(len(self), np.uint32)
        numbers[roots[_by_label(labels[roots]).indices]] = np.arange(len(roots))
        return numbers[parts]

    def contract(self, parts: Array) -> "Level":
        """The graph whose nodes are the `parts`, which are numbered from zero without gaps."""
        volume, by_part = self._masses(parts), _by_label(parts)
        nodes, lengths = by_part.indices.astype(np.uint32), np.zeros(len(volume) + 1, np.uint64)
        work = np.append(0, np.cumsum(np.bincount(parts, np.diff(self.indptr))))
        ends = np.searchsorted(work, np.linspace(0, work[-1], self._threads + 1))
        ends[-1] = len(volume)

        def rows(span: tuple[int, int]) -> tuple[Array, Array]:
            room = int(work[span[1]] - work[span[0]]) + 1
            new = np.empty(room, np.uint32), np.empty(room, np.float32)
            own = nodes[by_part.indptr[span[0]] : by_part.indptr[span[1]]]
            links = np.full(len(volume), groups.UNMET)
            used = groups.contract(*self._edges, parts, own, lengths[1:], *new, links)
            return new[0][:used], new[1][:used]

        chunks = self.pool.map(rows, pairwise(ends))
        indices, weights = self.pool.map(np.concatenate, zip(*chunks)) if chunks[1:] else chunks[0]
        members = np.bincount(parts, self.members).astype(np.int32)
        indptr = np.cumsum(lengths)
        return replace(
            self, indptr=indptr, indices=indices, weights=weights, volume=volume, members=members
        )

    def pieces(self, labels: Array) -> Array:
        """The connected pieces of the groups, numbered from zero."""
        roots = self.singletons()
        find = partial(groups.find_pieces, self.indptr, self.indices, labels)
        self._by_group(lambda nodes: find(nodes, roots), self.singletons(), labels)
        return renumbered(roots)


def _by_label(labels: Array) -> sp.csc_array:
    """A counting sort: column c lists the places that have the label c."""
    n = len(labels)
    return sp.csr_array((np.ones(n, bool), labels, np.arange(n + 1)), (n, labels.max() + 1)).tocsc()


def renumbered(labels: Array) -> Array:
    """The same groups, numbered from zero without gaps."""
    used = np.zeros(int(labels.max()) + 1, bool)
    used[labels] = True
    return (np.cumsum(used, dtype=np.uint32) - np.uint32(1))[labels]
