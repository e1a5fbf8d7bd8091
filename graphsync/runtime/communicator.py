"""Sums and exchanges over the processes that share a solve. By default there is only one."""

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
    """One process. `mpi.MPICommunicator` replaces each method by its collective form."""

    distributed = False
    rank, size = 0, 1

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
        """An error inside is raised on every rank. Nothing collective may happen inside."""
        yield

    def allgather(self, value: T) -> list[T]:
        """Every rank's value, in their order."""
        return [value]

    def broadcast(self, value: T, root: int = 0) -> T:
        """The value that rank `root` passed."""
        return value

    def allreduce(self, value: Any) -> Any:
        """The sum over ranks of a number or an array, the same to the last bit on each."""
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
