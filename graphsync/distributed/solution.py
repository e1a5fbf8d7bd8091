"""The ranks' parts of a `Solution`, put together for saving."""

from dataclasses import replace
from typing import Any

import numpy as np

from graphsync.results.solution import Solution
from graphsync.runtime.arrays import Array


def whole_solution(own: Solution, comm: Any) -> Solution:
    """The whole solution on rank 0 of the mpi4py communicator `comm`. The others keep `own`."""
    # This wrapper sends arrays of any size, where mpi4py's plain `gather` stops at 2 GB.
    from mpi4py.util.pkl5 import Intracomm

    parts: list[Solution] | None = Intracomm(comm).gather(own)
    if parts is None:
        return own
    duals = [part.certificate.dual for part in parts]
    dual: Array | list[Array]
    if any(isinstance(blocks, list) for blocks in duals):  # the blocks differ in size
        dual = [block for blocks in duals for block in blocks]
    else:
        dual = np.concatenate(duals)
    return replace(
        own,
        factor=np.concatenate([part.factor for part in parts]),
        nodes=[node for part in parts for node in part.nodes],
        certificate=replace(own.certificate, dual=dual),
    )
