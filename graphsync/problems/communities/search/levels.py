"""One level of the multilevel search: a graph whose nodes stand for sets of the user's nodes.

Labels, here and in the rest of the search, are uint32 arrays with one entry for each node of a
level, and all labels are less than that number of nodes.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from graphsync.linalg.components import components
from graphsync.problems.communities.objective import Objective
from graphsync.problems.communities.search.kernels import graphs
from graphsync.problems.communities.search.kernels.graphs import LevelEdges, NullModel
from graphsync.problems.communities.search.passes import NODE_WORK, Workers, even_cuts
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator

# The weights are scaled so that float32 holds their total and each single one.
LARGEST_TOTAL = 1e30
SMALLEST_WEIGHT = 1e-37
# From this many nodes on, the order of the nodes in memory affects the speed.
LARGE = 1 << 15
# MPI ranks stop sharing a level once it has fewer entries than half of what each holds of the
# finest level, or fewer than this number, for which exchanges cost more than they save.
GATHERED_ENTRIES = 500_000


@dataclass(frozen=True, eq=False)
class Level:
    """A graph and a null model, as `kernels/graphs.py` describes them.

    Attributes:
        edges: The edges between the nodes.
        null: The null model.
        pinned: Whether the last term of the null model is the repulsion between fixed nodes.
        scale: The search maximises the *quality* of a partition: its value times this number.
        one_group: The quality of putting all nodes into one group.
        total_weight: The sum of the absolute weights of the finest level.
        signed: Whether any weight is negative.
        entries: The number of entries of `edges`, on all ranks together.
        workers: The threads and their scratch arrays, which all levels share.
        comm: The MPI ranks among which the rows of `edges` are divided.
        gather_under: A contracted level with fewer entries is held whole by every rank.
    """

    edges: LevelEdges
    null: NullModel
    pinned: bool
    scale: float
    one_group: float
    total_weight: float
    signed: bool
    entries: int
    workers: Workers
    comm: Communicator = ONE_PROCESS
    gather_under: int = 0

    @classmethod
    def of(cls, objective: Objective) -> "Level":
        """The finest level, in units of the lightest weight.

        Scaling all weights then changes nothing, and small whole multiples are exact in float32.
        """
        graph = objective.graph
        A = graph.links
        n = len(graph.nodes)
        total = float(objective.total_weight) or 1.0
        unit = min(max(objective.lightest, total / LARGEST_TOTAL), total)
        weights = np.empty(A.nnz, np.float32)
        np.divide(A.data, unit, out=weights, casting="same_kind")
        if objective.directed or unit > objective.lightest:
            np.copysign(np.maximum(np.abs(weights), SMALLEST_WEIGHT), weights, out=weights)

        indptr = np.zeros(n + 1, np.uint64)  # with a row for every node, under MPI too
        indptr[graph.own.start : graph.own.stop + 1] = A.indptr
        indptr[graph.own.stop :] = A.nnz
        indices = np.ascontiguousarray(A.indices, np.int32).view(np.uint32)
        entries = int(graph.comm.allreduce(A.nnz))
        scale = float(objective.scale) / unit
        level = cls(
            edges=LevelEdges(indptr, indices, weights),
            null=null_model(objective, scale),
            pinned=False,
            scale=scale,
            one_group=float(objective.one_group) * scale,
            total_weight=total / unit,
            signed=objective.signed,
            entries=entries,
            workers=Workers(n, objective.pool),
            comm=graph.comm,
            gather_under=max(entries // (2 * graph.comm.size), GATHERED_ENTRIES),
        )
        return level.gathered_if_small()

    def at_resolution_of(self, objective: Objective) -> "Level":
        """This finest level, with the null model of the same graph at another resolution."""
        one_group = float(objective.one_group) * self.scale
        return replace(self, null=null_model(objective, self.scale), one_group=one_group)

    def __len__(self) -> int:
        return len(self.null.members)

    @property
    def work(self) -> int:
        """The work of one pass over all nodes, in edges visited."""
        return self.entries + NODE_WORK * len(self)

    @property
    def attractive(self) -> bool:
        """Whether the null model's second term, that of the negative weights, is present."""
        return self.signed and len(self.null.coefficients) - self.pinned > 1

    @property
    def pins(self) -> Array:
        """For each node, whether it holds fixed nodes."""
        return self.null.volume[:, -1] > 0 if self.pinned else np.zeros(len(self), bool)

    @property
    def _terms(self) -> slice:
        """The terms of the null model that belong to the objective."""
        return slice(len(self.null.coefficients) - self.pinned)

    def largest_gain(self) -> float:
        """A number that exceeds the gain of any move, on this level or a coarser one."""
        masses = np.abs(self.null.volume[:, self._terms]).sum(axis=0)
        return 2 * (self.total_weight + float(masses @ masses))

    def singletons(self) -> Array:
        return np.arange(len(self), dtype=np.uint32)

    def shuffled(self, rng: np.random.Generator, run: int) -> Array:
        """The nodes in a random order. On a large level, `run` consecutive ones stay together."""
        n = len(self)
        if n < LARGE:
            return rng.permutation(self.singletons())
        runs = rng.permutation(np.arange(0, n, run, dtype=np.uint32))
        order = (runs[:, None] + np.arange(run, dtype=np.uint32)).ravel()
        return order[order < n]

    def totals(self, labels: Array, count: int) -> tuple[Array, Array]:
        """The volume and the number of members of each of `count` groups."""
        mass = np.zeros((count, len(self.null.coefficients)))
        sizes = np.zeros(count, np.int32)
        graphs.add_up_groups(self.null, labels, mass, sizes)
        return mass, sizes

    def quality(self, labels: Array) -> float:
        """The value of a partition, times `scale`.

        It is counted from the pairs that are apart. A very heavy edge inside a group then never
        enters a sum, where it would hide the light edges.
        """
        crossing = np.empty(len(self))
        cuts = even_cuts(len(self), self.workers.threads_for_scan(self.entries))
        self.workers.pool.map(
            lambda rows: graphs.crossing_weights(self.edges, labels, *rows, crossing),
            pairwise(cuts),
        )
        mass = self.totals(labels, int(labels.max()) + 1)[0][:, self._terms]
        apart = 2 * (mass[1:] * mass[:-1].cumsum(axis=0)).sum(axis=0)
        expected = float(apart @ self.null.coefficients[self._terms])
        return self.one_group + (expected - float(self.comm.allreduce(crossing.sum())))

    def pieces(self, labels: Array) -> tuple[Array, int]:
        """The connected pieces of the groups, numbered from zero, and their number."""
        nodes = self.singletons()
        roots = self.singletons()
        threads = self.workers.threads_for_scan(self.entries)
        shares = [nodes]
        if threads > 1:
            sizes = np.bincount(labels).cumsum()
            thread_of = ((sizes - 1) * threads // len(self)).astype(np.uint16).take(labels)
            shares = [nodes.compress(thread_of == thread) for thread in range(threads)]
        self.workers.pool.map(
            lambda share: graphs.join_pieces(self.edges, labels, share, roots), shares
        )
        if self.comm.distributed:
            roots = components(len(self), nodes, roots, comm=self.comm).astype(np.uint32)
        return roots, renumber(roots)

    def gathered_if_small(self) -> "Level":
        """Give every MPI rank a whole copy of a small level. The ranks then all do the same."""
        if not self.comm.distributed or self.entries >= self.gather_under:
            return self
        join = self.comm.concatenate
        lengths = join(np.diff(self.edges.indptr)[self.comm.owned(len(self))])
        indptr = np.append(np.uint64(0), lengths.cumsum())
        edges = LevelEdges(indptr, join(self.edges.indices), join(self.edges.weights))
        return replace(self, edges=edges, comm=ONE_PROCESS)


def null_model(objective: Objective, scale: float) -> NullModel:
    signs, volume = objective.squares()
    return NullModel(signs, volume * np.sqrt(scale), np.ones(len(volume), np.int32))


def renumber(labels: Array, limit: int = 0) -> int:
    """Number the groups from zero, in place, in the order of their first nodes. Returns a count.

    The labels must be less than their number, or less than `limit`.
    """
    count: int = graphs.renumber(labels, np.zeros(max(len(labels), limit), np.uint32))
    return count


def sorted_by_label(labels: Array, count: int) -> tuple[Array, Array]:
    """Two arrays, `starts` and `nodes`, such that group g is `nodes[starts[g]:starts[g + 1]]`."""
    starts = np.zeros(count + 2, np.int64)
    nodes = np.empty(len(labels), np.uint32)
    graphs.sort_by_label(labels, starts, nodes)
    return starts, nodes


def labels_of_parts(labels: Array, parts: Array, count: int) -> Array:
    """The label of each of `count` parts. All nodes of a part must have the same label."""
    shared = np.empty(count, np.uint32)
    shared[parts] = labels
    return shared
