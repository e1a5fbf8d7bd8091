"""The off-diagonal blocks of a linear cost, in the order and the unit that the solver wants."""

from math import frexp
from typing import NamedTuple

from graphsync.linalg.blockcsr import BlockCSR
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator


class Layout(NamedTuple):
    """The problem's matrix is `unit` times `matrix`, with its node `order[k]` renumbered as k.

    `unit` is negative if the problem maximises, so `matrix` is always minimised. No two nodes from
    `colours[c]` to `colours[c + 1]` are neighbours, which lets threads sweep them at once.
    """

    matrix: BlockCSR
    sizes: Array  # each row's Σ‖block‖_F
    order: Array
    colours: Array
    unit: float

    @classmethod
    def of(cls, matrix: BlockCSR, maximize: bool, factor: float = 1.0) -> "Layout":
        """The layout of `factor` times `matrix`. It shares no memory with `matrix`."""
        order, colours = matrix.coloured()
        unit = natural_unit(matrix.blocks, factor, maximize, ONE_PROCESS)
        return cls(*matrix.renumbered(order, factor / unit), order, colours, unit)


def natural_unit(blocks: Array, factor: float, maximize: bool, comm: Communicator) -> float:
    """A power of four near the largest entry, so that dividing by it, or its root, is exact."""
    largest = abs(factor) * comm.allreduce_max(max(blocks.max(initial=0), -blocks.min(initial=0)))
    return (-1 if maximize else 1) * 4.0 ** max(min(frexp(largest)[1] // 2, 500), -500)
