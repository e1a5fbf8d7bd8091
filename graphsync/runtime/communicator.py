"""Sums and exchanges among the processes that share a solve.

The solver takes every sum over rows through a communicator, so the same code runs in one process
and on MPI ranks. All ranks must call each method together, in the same order.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from graphsync.errors import InputError
from graphsync.runtime.arrays import Array

T = TypeVar("T")


def one_process_error(what: str) -> InputError:
    """The error for asking MPI ranks to do `what`, which only one process can do."""
    return InputError(f"{what} can only run in one process. Leave out comm (--distributed).")


class Communicator:
    """The communicator of a single process. `mpi.MPICommunicator` overrides it for MPI."""

    distributed = False
    rank = 0
    size = 1

    def close(self, error: BaseException | None = None) -> None:
        """Called once, with the error that ended the solve, if any."""

    def require_one_process(self, what: str) -> None:
        """Refuse `what` under MPI. Call it inside `together` unless all ranks are sure to."""
        if self.distributed:
            raise one_process_error(what)

    def require_equal(self, **options: object) -> None:
        """Refuse options whose values differ between the ranks. All ranks call this together.

        Ranks with different options would take different collective steps, and then hang or
        return nonsense. Each problem passes its own options, once they have been checked.
        """

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the code inside raises on one rank, raise on all. It must not communicate itself."""
        yield

    def allgather(self, value: T) -> list[T]:
        """Every rank's value, in their order."""
        return [value]

    def broadcast(self, value: T, root: int = 0) -> T:
        """The value that rank `root` passed."""
        return value

    def allreduce(self, value: Any) -> Any:
        """The sum over ranks of a number or an array, identical to the last bit on all ranks."""
        return value

    def allreduce_max(self, value: float) -> float:
        return value

    def allreduce_min(self, values: Array) -> Array:
        """The entrywise minimum over ranks."""
        return values

    def concatenate(self, rows: Array) -> Array:
        """All ranks' rows, one after the other."""
        return rows

    def owned(self, m: int) -> slice:
        """This rank's range of m nodes."""
        return slice(self.rank * m // self.size, (self.rank + 1) * m // self.size)

    def inner(self, U: Array, V: Array) -> float:
        return float(self.allreduce(np.vdot(U, V)))

    def gram(self, U: Array, V: Array) -> Array:
        return self.allreduce(U.T @ V)


ONE_PROCESS = Communicator()
