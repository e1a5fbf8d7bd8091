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
    """`nodes` are this rank's, out of `everyone`. It serves the run whose comm built it."""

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
        """For the own `rows`, times `factor`, whose columns count everyone and are overwritten."""
        halo, nodes = Halo(rows, len(everyone), comm), everyone[comm.owned(len(everyone))]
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
        m, own = len(nodes), comm.owned(len(nodes))
        d, maximize, embedding = agreed_form(part, m, own, comm)
        (matrix, _, order, _, unit), diagonal = part.layout, part.diagonal
        filled = np.flatnonzero(diagonal.any(axis=(1, 2)))
        rows = place[np.r_[order[matrix.rows], filled]]
        columns = place[np.r_[order[matrix.indices[: len(matrix.blocks)]], filled]]
        blocks = np.concatenate([unit * matrix.blocks, diagonal[filled]]).reshape(-1, d, d)
        rows, columns, blocks = comm.route(picks_for_owners(m, comm, rows), rows, columns, blocks)
        on, rows = rows == columns, rows.astype(np.int64) - own.start
        diagonal = np.zeros((own.stop - own.start, d, d))
        np.add.at(diagonal, rows[on], blocks[on])
        order = np.flatnonzero(~on)[np.argsort(rows[~on], kind="stable")]
        indptr = np.searchsorted(rows[order], np.arange(len(diagonal) + 1))
        matrix = as_rows(indptr, columns[order], blocks[order])
        problem = cls.of_rows(nodes, matrix, 1.0, diagonal, None, maximize, comm)
        # The ranks' diagonal blocks have been added up, and so may have cancelled too.
        sizes = np.abs(part.diagonal).sum(axis=(1, 2)) + part.cancelled
        some = np.flatnonzero(sizes)
        at, sizes = comm.route(picks_for_owners(m, comm, place[some]), place[some], sizes[some])
        at, count = at.astype(np.int64) - own.start, len(diagonal)
        cancelled = np.bincount(at, minlength=count) * np.bincount(at, sizes, count)
        return replace(problem, embedding=embedding, cancelled=cancelled)

    @property
    def edge_count(self) -> int:
        return int(self.halo.comm.allreduce(len(self.layout.matrix.blocks))) // 2

    def build_cost(
        self, comm: Communicator = ONE_PROCESS, pool: ThreadPool = ONE_THREAD
    ) -> DistributedCost:
        constant = exact_trace(self.diagonal, comm)
        return DistributedCost(self.halo, self.layout, constant, self.u, pool)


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
    source, target = (place[end].astype(np.int64) for end in (edges.source, edges.target))
    return Measurements(nodes, source, target, edges.H.reshape(-1, d, d), edges.weight, scalar)


def as_rows(indptr: Array, columns: Array, blocks: Array) -> BlockCSR:
    indices = index_array(len(columns))
    indices[: len(columns)] = columns
    return BlockCSR(indptr.astype(np.uint32), indices, blocks)


def agreed_form(
    part: LinearProblem, m: int, own: slice, comm: MPICommunicator
) -> tuple[int, bool, Embedding | None]:
    """(d, maximize, the own nodes' embedding). A part with no cost at all takes the others'."""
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
    # An embedding that covers only its rank's labels is the complex one, the same for all nodes.
    rows = np.arange(own.start, own.stop) * (len(whole.T) == m)
    return d, maximize, Embedding(whole.T[rows], whole.W[rows], whole.kept[rows])
