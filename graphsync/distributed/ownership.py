"""One numbering of all ranks' nodes, and the rank that owns each."""

from collections.abc import Hashable, Sequence

import numpy as np

from graphsync.distributed.halo import split
from graphsync.runtime.arrays import Array
from graphsync.runtime.mpi import MPICommunicator


def all_nodes(own: Sequence[Hashable], comm: MPICommunicator) -> tuple[Sequence[Hashable], Array]:
    """(the distinct nodes of all ranks, in the order of their first mention; the own ones' places).

    The ranks name in turn only the nodes that are still new, so none holds another's whole list.
    """
    if not comm.allreduce_max(
        len(own) > 0 and not (isinstance(own, range) and own == range(len(own)))
    ):
        return range(int(comm.allreduce_max(len(own)))), np.arange(len(own), dtype=np.uint32)
    index: dict[Hashable, int] = {}
    for rank in range(comm.size):
        new = [node for node in own if node not in index] if rank == comm.rank else []
        index.update((node, k) for k, node in enumerate(comm.broadcast(new, rank), len(index)))
    return list(index), np.fromiter(map(index.__getitem__, own), np.uint32, len(own))


def distinct_ids(ids: Array, comm: MPICommunicator) -> Array:
    """The distinct whole numbers among all ranks' `ids`, sorted. Repeats meet on one rank."""
    ids = np.unique(ids).astype(np.int64)
    picks = [np.flatnonzero(ids % comm.size == rank) for rank in range(comm.size)]
    return np.sort(comm.concatenate(np.unique(comm.route(picks, ids)[0])))


def picks_for_owners(m: int, comm: MPICommunicator, *ends: Array) -> list[Array]:
    """For each rank, the entries that have one of their `ends` among its nodes."""
    bounds = split(m, comm.size)
    owner = np.repeat(np.arange(comm.size, dtype=np.uint16), np.diff(bounds))
    owners = [owner[end] for end in ends]
    entries = np.arange(len(ends[0]))
    if len(ends) == 2:
        twice = np.flatnonzero(owners[0] != owners[1])
        entries, owners[0] = np.r_[entries, twice], np.r_[owners[0], owners[1][twice]]
    counts = np.bincount(owners[0], minlength=comm.size)
    return np.split(entries[np.argsort(owners[0], kind="stable")], np.cumsum(counts)[:-1])
