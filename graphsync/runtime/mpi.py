"""The communicator of MPI ranks, through mpi4py.

If one rank fails while the others wait for it in a collective call, plain MPI hangs. So every
collective call here is nonblocking. While a rank waits for one, it also looks for a point-to-point
message, which is how a failed rank sends its exception to the others.
"""

import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from graphsync.errors import InputError
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import Communicator

T = TypeVar("T")
SPINS = 64  # a request is tested this many times between two looks for another rank's failure
# MPI before version 4 counts in 32 bits, so a larger exchange goes in rounds of this many elements.
MOST_ELEMENTS = 2**31 - 1
# Requests that a failure left open. MPI may still write to their buffers, so they are kept.
ABANDONED: list[Any] = []
give_way = getattr(os, "sched_yield", lambda: None)


class MPICommunicator(Communicator):
    """Wraps a duplicate of `comm`, so that the solver never meets the program's own messages."""

    distributed = True

    def __init__(self, comm: Any) -> None:
        self.comm = comm.Dup()
        self.rank = comm.rank
        self.size = comm.size
        self.all_know = False  # whether every rank has been told of an error

    def close(self, error: BaseException | None = None) -> None:
        """Pass on an error that the others have not heard of; they raise it at their next wait."""
        if error is None or self.all_know:
            if not ABANDONED or ABANDONED[-1][0] is not self.comm:
                self.comm.Free()
            return
        for other in set(range(self.size)) - {self.rank}:
            ABANDONED.append((self.comm, self.comm.isend(portable(error), other)))

    def wait(self, request: Any) -> None:
        """Wait for a request, or raise the exception of a rank that has failed.

        Unlike MPI's own wait, this yields the core, so it stays fast with more ranks than cores.
        """
        while True:
            for _ in range(SPINS):
                if request.Test():
                    return
                give_way()
            if self.comm.Iprobe():
                ABANDONED.append((self.comm, request))
                self.all_know = True
                raise self.comm.recv()

    @contextmanager
    def together(self) -> Iterator[None]:
        error = None
        try:
            yield
        except Exception as own:
            error = own
        errors = [found for found in self.allgather(error and portable(error)) if found is not None]
        if errors:
            self.all_know = True
            raise error or errors[0]

    def require_equal(self, **options: Any) -> None:
        first, *others = self.allgather(options)
        for rank, other in enumerate(others, start=1):
            for name, value in first.items():
                if not np.array_equal(value, other[name]):
                    self.all_know = True
                    raise InputError(
                        f"the ranks differ in {name}: it is {value!r} on rank 0 and "
                        f"{other[name]!r} on rank {rank}. Pass the same options on every rank."
                    )

    def allgather(self, value: T) -> list[T]:
        self.wait(self.comm.Ibarrier())
        return self.comm.allgather(value)

    def broadcast(self, value: T, root: int = 0) -> T:
        self.wait(self.comm.Ibarrier())
        shared: Any = self.comm.bcast(value, root)
        return shared

    def _table(self, value: Any) -> Array:
        """The numbers or arrays of all ranks, stacked."""
        own = np.array(value, complex if np.iscomplexobj(value) else float)
        parts = np.empty((self.size, *own.shape), own.dtype)
        self.wait(self.comm.Iallgather(own, parts))
        return parts

    def allreduce(self, value: Any) -> Any:
        # MPI's own reduction may round differently on each rank, and the ranks would then take
        # different branches. So each rank gathers all terms, and adds them in the same order.
        return self._table(value).sum(axis=0)

    def allreduce_max(self, value: float) -> float:
        return float(self._table(value).max())

    def allreduce_min(self, values: Array) -> Array:
        from mpi4py import MPI

        out = np.empty_like(values)
        for at in range(0, len(values), MOST_ELEMENTS):
            part = slice(at, at + MOST_ELEMENTS)
            self.wait(self.comm.Iallreduce(values[part], out[part], MPI.MIN))
        return out

    def exchange(
        self, rows: Array, counts: Array, out: Array, starts: Array, stops: Array, longest: int
    ) -> None:
        """Send `counts[r]` of the rows, in order, to rank r, and get `out[starts[r]:stops[r]]`.

        Both ranges are counted in rows. `longest` must be the same on all ranks, and at least the
        length of every rank's `rows` and `out`.
        """
        width = int(np.prod(out.shape[1:]))
        firsts = np.cumsum(counts) - counts
        if longest * width <= MOST_ELEMENTS:
            sent = (width * counts).tolist(), (width * firsts).tolist()
            received = (width * (stops - starts)).tolist(), (width * starts).tolist()
            self.wait(self.comm.Ialltoallv([rows.ravel(), sent], [out.ravel(), received]))
            return
        step = max(MOST_ELEMENTS // (width * self.size), 1)
        for at in range(0, longest, step):
            going = np.clip(counts - at, 0, step)
            coming = np.clip(stops - starts - at, 0, step)
            chunk = np.concatenate([rows[a + at : a + at + n] for a, n in zip(firsts, going)])
            ends = np.cumsum(coming)
            arrived = np.empty((coming.sum(), *out.shape[1:]), out.dtype)
            self.exchange(chunk, going, arrived, ends - coming, ends, 0)
            for start, part in zip(starts + at, np.split(arrived, ends[:-1])):
                out[start : start + len(part)] = part

    def route(self, picks: list[Array], *columns: Array) -> list[Array]:
        """Send the rows `picks[r]` of each column to rank r. Returns the rows that arrive."""
        counts = np.array([len(pick) for pick in picks])
        order = np.concatenate(picks)
        coming = np.empty_like(counts)
        self.wait(self.comm.Ialltoall(counts, coming))
        stops = np.cumsum(coming)
        arrived = []
        longest = int(self.allreduce_max(max(len(order), stops[-1])))
        for column in columns:
            arrived.append(np.empty((stops[-1], *column.shape[1:]), column.dtype))
            going = column.take(order, axis=0)
            self.exchange(going, counts, arrived[-1], stops - coming, stops, longest)
        return arrived

    def concatenate(self, rows: Array) -> Array:
        lengths = self._table(len(rows)).astype(int)
        out = np.empty((lengths.sum(), *rows.shape[1:]), rows.dtype)
        parts = np.split(out, np.cumsum(lengths)[:-1])
        parts[self.rank][:] = rows
        for root, part in enumerate(parts):
            for at in range(0, part.size, MOST_ELEMENTS):
                self.wait(self.comm.Ibcast(part.reshape(-1)[at : at + MOST_ELEMENTS], root))
        return out


def portable(error: BaseException) -> BaseException:
    """The error if it can be pickled, and otherwise a RuntimeError with its text."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another rank failed: {error!r}")
