"""Connected components of a graph whose edges may lie on several ranks."""

import numpy as np

from graphsync.linalg.kernels.patterns import join_components
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import Communicator


def component_roots(m: int, source: Array, target: Array, comm: Communicator) -> Array:
    """For each of the m nodes, the first node of its component under all ranks' edges."""
    nodes = np.arange(m)
    root = nodes.copy()
    join_components(source.astype(np.int64), target.astype(np.int64), root)
    while comm.allreduce_max(not np.array_equal(lowest := comm.allreduce_min(root), root)):
        join_components(nodes, lowest, root)
    return root
