"""Connected components, by union-find. The edges may be spread over several MPI ranks."""

import numpy as np

from graphsync.linalg.kernels.patterns import join_components
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator


def components(
    m: int,
    source: Array,
    target: Array,
    where: Array | None = None,
    comm: Communicator = ONE_PROCESS,
) -> Array:
    """For each of the m nodes, the lowest node of its connected component (its root).

    Only the edges for which the mask `where` is true count. Under MPI each rank passes its own
    edges, and all ranks get the components of the whole graph.
    """
    if where is not None and not where.all():
        source = source[where]
        target = target[where]
    root = np.arange(m)
    _join(source, target, root)
    while comm.distributed:
        lowest = comm.allreduce_min(root)
        if not comm.allreduce_max(not np.array_equal(lowest, root)):
            break
        _join(np.arange(m), lowest, root)
    return root


def _join(source: Array, target: Array, root: Array) -> None:
    source = np.ascontiguousarray(source, np.uint32)
    target = np.ascontiguousarray(target, np.uint32)
    join_components(source, target, root)
