"""The loss of the returned elements. This is the value that is reported, and compared to the bound.

The solver works on a changed problem: phases are 2×2 matrices, light edges are solved apart, and
the cost is a linear form. This module uses none of that. It evaluates the definition of the loss on
the user's own measurements and the final elements.
"""

import numpy as np

from graphsync.graphs.matrix_edges import Measurements
from graphsync.problems.synchronization.losses import PROFILES
from graphsync.problems.synchronization.squared import CHUNK, rounding_noise
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import Communicator


def final_value(
    edges: Measurements, Q: Array, loss: str, scale: float | None, comm: Communicator
) -> tuple[float, float]:
    """Return Σ w·loss(‖H_uv − Q_u Q_vᴴ‖), and the largest such sum that counts as zero.

    The second number is what the rounding of the input can explain. It is 0 unless the loss is
    squared and the elements fit every measurement. `scale` is the robust loss's ε or c, or None
    for the squared loss.
    """
    adjoints = np.ascontiguousarray(Q.conj().transpose(0, 2, 1))
    squares = np.empty(len(edges.H))
    for start in range(0, len(squares), CHUNK):
        chunk = slice(start, start + CHUNK)
        residuals = edges.H[chunk] - Q[edges.source[chunk]] @ adjoints[edges.target[chunk]]
        squares[chunk] = np.einsum("eab,eab->e", residuals, residuals.conj()).real
    if scale is None:
        losses = squares
        noise = rounding_noise(edges, squares, comm)
    else:
        losses = PROFILES[loss](squares, scale)[0]
        noise = 0.0
    return float(comm.allreduce((edges.weight * losses).sum())), noise
