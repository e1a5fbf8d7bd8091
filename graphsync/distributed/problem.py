"""A linear problem of which each rank holds the rows of its own nodes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from graphsync.distributed.cost import DistributedCost
from graphsync.distributed.halo import Halo
from graphsync.distributed.ownership import all_nodes, picks_for_owners
from graphsync.errors import InputError
from graphsync.graphs.matrix_edges import Measurements
from graphsync.linalg.blockcsr import BlockCSR, index_array
from graphsync.relaxation.embedding import Embedding
from graphsync.relaxation.problem import LinearProblem, Problem, exact_trace
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.runtime.mpi import MPICommunicator
from graphsync.runtime.threads import ONE_THREAD, ThreadPool
from graphsync.sdp.costs.layout import Layout, natural_unit


@dataclass(frozen=True, eq=False, repr=False)
class DistributedProblem(LinearProblem):
    """This rank's part of a linear problem. Only the run whose communicator built it can use it.

    Attributes:
        nodes: The nodes that this rank owns.
        everyone: The nodes of all ranks.
        halo: The plan for exchanging rows with the other ranks.
    """

    halo: Halo = field(kw_only=True)
    everyone: Sequence[Hashable] = field(kw_only=True)

    @classmethod
    def of_rows(
        cls,
        everyone: Sequence[Hashable],
        rows: BlockCSR,
        factor: float,
        diagonal: Array,
        u: Array | None,
        maximize: bool,
        comm: MPICommunicator,
    ) -> "DistributedProblem":
        """The problem whose off-diagonal blocks on this rank are `factor` times `rows`.

        The columns of `rows` number the nodes of `everyone`. They are overwritten.
        """
        halo = Halo(rows, len(everyone), comm)
        nodes = everyone[comm.owned(len(everyone))]
        unit = natural_unit(rows.blocks, factor, maximize, comm)
        moved = replace(rows, ghosts=halo.ghosts).renumbered(halo.order, factor / unit)
        layout = Layout(*moved, halo.order, halo.chunks, unit)
        return cls(nodes, maximize, layout, diagonal, u, halo=halo, everyone=everyone)

    @classmethod
    def from_parts(cls, part: Problem, comm: MPICommunicator) -> "DistributedProblem":
        """The problem whose cost is the sum of the ranks' costs."""
        with comm.together():
            if not isinstance(part, LinearProblem):
                raise InputError(
                    "only linear costs can be distributed among ranks. Leave comm out."
                )
        nodes, place = all_nodes(part.nodes, comm)
        own = comm.owned(len(nodes))
        d, maximize, embedding = agreed_form(part, len(nodes), own, comm)
        matrix, diagonal = _own_rows(part, place, len(nodes), d, comm)
        problem = cls.of_rows(nodes, matrix, 1.0, diagonal, None, maximize, comm)
        cancelled = _cancelled_sizes(part, place, len(nodes), comm)
        return replace(problem, embedding=embedding, cancelled=cancelled)

    @property
    def edge_count(self) -> int:
        return int(self.halo.comm.allreduce(len(self.layout.matrix.blocks))) // 2

    def build_cost(
        self, comm: Communicator = ONE_PROCESS, pool: ThreadPool = ONE_THREAD
    ) -> DistributedCost:
        constant = exact_trace(self.diagonal, comm)
        return DistributedCost(self.halo, self.layout, constant, self.u, pool)


def _own_rows(
    part: LinearProblem, place: Array, m: int, d: int, comm: MPICommunicator
) -> tuple[BlockCSR, Array]:
    """Send each block of the ranks' parts to the owner of its row.

    `place` has the position of each of the part's nodes among all m. Returns the own rows without
    their diagonal, and the sums of the diagonal blocks.
    """
    layout = part.layout
    matrix = layout.matrix
    has_diagonal = np.flatnonzero(part.diagonal.any(axis=(1, 2)))
    rows = place[np.r_[layout.order[matrix.rows], has_diagonal]]
    columns = place[np.r_[layout.order[matrix.indices[: len(matrix.blocks)]], has_diagonal]]
    blocks = np.concatenate([layout.unit * matrix.blocks, part.diagonal[has_diagonal]])
    picks = picks_for_owners(m, comm, rows)
    rows, columns, blocks = comm.route(picks, rows, columns, blocks.reshape(-1, d, d))

    own = comm.owned(m)
    on_diagonal = rows == columns
    rows = rows.astype(np.int64) - own.start
    diagonal = np.zeros((own.stop - own.start, d, d))
    np.add.at(diagonal, rows[on_diagonal], blocks[on_diagonal])
    by_row = np.flatnonzero(~on_diagonal)[np.argsort(rows[~on_diagonal], kind="stable")]
    indptr = np.searchsorted(rows[by_row], np.arange(len(diagonal) + 1))
    return as_rows(indptr, columns[by_row], blocks[by_row]), diagonal


def _cancelled_sizes(part: LinearProblem, place: Array, m: int, comm: MPICommunicator) -> Array:
    """For each own node, the size against which the rounding of its diagonal block is bounded.

    That block is a sum over the ranks, whose terms may have cancelled. Its error is at most the
    number of terms times the sum of their sizes, times the precision.
    """
    own = comm.owned(m)
    sizes = np.abs(part.diagonal).sum(axis=(1, 2)) + part.cancelled
    nonzero = np.flatnonzero(sizes)
    picks = picks_for_owners(m, comm, place[nonzero])
    rows, sizes = comm.route(picks, place[nonzero], sizes[nonzero])
    rows = rows.astype(np.int64) - own.start
    count = own.stop - own.start
    return np.bincount(rows, minlength=count) * np.bincount(rows, sizes, count)


def over_all_nodes(edges: Measurements, comm: MPICommunicator) -> Measurements:
    """This rank's measurements, with their ends numbered among the nodes of all ranks."""
    nodes, place = all_nodes(edges.nodes, comm)
    kinds = comm.allgather((edges.H.shape[1], edges.scalar) if len(edges.H) else None)
    d, scalar = next(filter(None, kinds), (1, edges.scalar))
    with comm.together():
        if len(edges.H) and edges.H.shape[1] != d:
            raise InputError(
                f"{edges.edge(0)} has a measurement of shape {edges.H.shape[1:]}, and another "
                f"rank's are {(d, d)}. Give all measurements the same shape."
            )
    source = place[edges.source].astype(np.int64)
    target = place[edges.target].astype(np.int64)
    return Measurements(nodes, source, target, edges.H.reshape(-1, d, d), edges.weight, scalar)


def as_rows(indptr: Array, columns: Array, blocks: Array) -> BlockCSR:
    """A matrix with its own copy of `columns`, which a `Halo` may overwrite."""
    indices = index_array(len(columns))
    indices[: len(columns)] = columns
    return BlockCSR(indptr.astype(np.uint32), indices, blocks)


def agreed_form(
    part: LinearProblem, m: int, own: slice, comm: MPICommunicator
) -> tuple[int, bool, Embedding | None]:
    """The block size, whether to maximise, and the embedding of the own nodes, if there is one.

    All parts must agree on these, except that a part with no cost at all follows the others.
    """
    has_cost = bool(len(part.layout.matrix.blocks) or part.diagonal.any())
    forms = comm.allgather((has_cost, part.d, part.maximize, part.embedding is not None))
    leader = max(range(comm.size), key=lambda rank: forms[rank][0])
    with comm.together():
        if has_cost and forms[comm.rank] != forms[leader]:
            raise InputError(
                f"the parts of ranks {leader} and {comm.rank} differ in block size, in being "
                "complex, or in maximize. Build every part in the same way."
            )
    _, d, maximize, embedded = forms[leader]
    if not embedded:
        return d, maximize, None
    whole = comm.allgather(part.embedding if comm.rank == leader else None)[leader]
    assert whole is not None
    rows = np.arange(own.start, own.stop)
    if len(whole.T) != m:
        # Only a complex problem has an embedding that leaves out some nodes. It treats all alike.
        rows[:] = 0
    return d, maximize, Embedding(whole.T[rows], whole.W[rows], whole.kept[rows])
