"""One numbering of all ranks' nodes, and the rank that owns each."""

from collections.abc import Hashable, Sequence

import numpy as np

from graphsync.distributed.halo import split
from graphsync.runtime.arrays import Array
from graphsync.runtime.mpi import MPICommunicator


def all_nodes(own: Sequence[Hashable], comm: MPICommunicator) -> tuple[Sequence[Hashable], Array]:
    """The distinct nodes of all ranks, and the position among them of each node in `own`.

    The nodes stand in the order of their first mention. The ranks take turns to announce the nodes
    that are still new, so that none has to hold another's whole list.
    """
    is_numbered = not len(own) or (isinstance(own, range) and own == range(len(own)))
    if not comm.allreduce_max(not is_numbered):  # every rank gave a matrix
        return range(int(comm.allreduce_max(len(own)))), np.arange(len(own), dtype=np.uint32)
    index: dict[Hashable, int] = {}
    for rank in range(comm.size):
        new = [node for node in own if node not in index] if rank == comm.rank else []
        index.update((node, k) for k, node in enumerate(comm.broadcast(new, rank), len(index)))
    return list(index), np.fromiter(map(index.__getitem__, own), np.uint32, len(own))


def distinct_ids(ids: Array, comm: MPICommunicator) -> Array:
    """The distinct whole numbers among all ranks' `ids`, sorted.

    Each number is first sent to the rank that its remainder names, where its repeats are dropped.
    """
    ids = np.unique(ids).astype(np.int64)
    picks = [np.flatnonzero(ids % comm.size == rank) for rank in range(comm.size)]
    return np.sort(comm.concatenate(np.unique(comm.route(picks, ids)[0])))


def picks_for_owners(m: int, comm: MPICommunicator, *ends: Array) -> list[Array]:
    """For each rank, the entries that it must get, in the form that `comm.route` takes.

    Entry k belongs to the nodes `ends[0][k]` and, if given, `ends[1][k]`, out of m nodes in all. It
    goes once to each rank that owns one of them.
    """
    owner_of_node = np.repeat(np.arange(comm.size, dtype=np.uint16), np.diff(split(m, comm.size)))
    owners = owner_of_node[ends[0]]
    entries = np.arange(len(owners))
    if len(ends) == 2:
        second_owners = owner_of_node[ends[1]]
        twice = np.flatnonzero(owners != second_owners)
        entries = np.r_[entries, twice]
        owners = np.r_[owners, second_owners[twice]]
    counts = np.bincount(owners, minlength=comm.size)
    return np.split(entries[np.argsort(owners, kind="stable")], np.cumsum(counts)[:-1])
