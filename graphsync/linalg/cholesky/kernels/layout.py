"""The arrays that describe a sparse Cholesky factor, and the sizes that its kernels cover."""

from typing import NamedTuple

import numpy as np

from graphsync.kernels.strips import line_bytes
from graphsync.kernels.types import u32_1d, u32_2d

# The pattern of A: indptr, indices and slots, as from `blockcsr.incidence`.
Pattern = tuple[u32_1d, u32_1d, u32_1d]


class Fill(NamedTuple):
    """Where the factor U of A = UᵀU has blocks.

    Node `order[k]` is eliminated at step k, and `place` is the inverse of `order`. The rows of U
    are grouped into *units*: unit j holds the rows of the steps from `firsts[j]` to
    `firsts[j + 1]`, and is either one short row or a panel of long rows.

    The columns of unit j to the right of its own steps are `nodes[starts[j]:starts[j + 1]]`. They
    are sorted by step but named by node, so that a solve need not permute its right-hand side.

    `reach[reach_starts[k]:reach_starts[k + 1]]` lists the blocks in the column of step k, each as
    a pair of an earlier unit and a position in `nodes`.
    """

    order: u32_1d
    place: u32_1d
    firsts: u32_1d
    starts: u32_1d
    nodes: u32_1d
    reach_starts: u32_1d
    reach: u32_2d


LARGEST_BLOCK = 8  # for larger blocks, the unrolled block operations take too long to compile
# A factor in float32 is offered for the block sizes of pose graphs, which precondition with it.
SINGLE_BLOCKS = (3, 4, 6, 7)
BLOCK_TYPES = [(b, "float64") for b in range(1, LARGEST_BLOCK + 1)]
BLOCK_TYPES += [(b, "float32") for b in SINGLE_BLOCKS]
PANEL_COLUMNS = 4  # the most columns of a right-hand side that a panel's solve holds in registers


def solve_widths(b: int, dtype: str, paneled: bool = False) -> tuple[int, ...]:
    """The numbers of columns for which a solve is compiled. Others are padded or split."""
    # Poses in d dimensions solve for d columns, with blocks of size 1, d and d + 1. The staircase
    # preconditions with as many columns as its factor has.
    widths = {
        1: (1, 2, 3, 4, 8, 16, 32),
        2: (1, 2, 4, 8),
        3: (1, 2, 3, 4, 8),
        4: (1, 3, 4, 8),
        6: (1, 4, 8),
    }.get(b, (1, 4))
    if paneled or dtype == "float32":  # a factor in float32 always has panels
        return tuple(p for p in widths if p <= PANEL_COLUMNS)
    return widths


def lanes(dtype: str) -> int:
    """How many numbers of this type one vector register holds."""
    return line_bytes() // np.dtype(dtype).itemsize
