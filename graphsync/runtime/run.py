"""A `Run`: the options, clock, progress, threads, communicator and random numbers of one call."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from math import inf
from typing import TypeVar, Unpack

import numpy as np

from graphsync.runtime.clock import Clock
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.runtime.memory import OutOfMemory
from graphsync.runtime.mpi import MPICommunicator
from graphsync.runtime.options import Options, Settings, check
from graphsync.runtime.progress import Progress
from graphsync.runtime.threads import BLAS, ThreadPool, usable_cores

Record = TypeVar("Record")


@dataclass(frozen=True, eq=False)
class Run:
    """The resources of one solving call, which `open_run` makes.

    A function that needs only one of these parts should take that part, and not the whole.
    """

    options: Settings
    clock: Clock
    progress: Progress
    pool: ThreadPool
    comm: Communicator
    rng: np.random.Generator

    def stopped(self) -> str | None:
        """None while work may go on, and otherwise the reason: "time_limit" or "interrupted".

        Under MPI this is collective: all ranks must call it together, and all get the same answer.
        """
        clock = self.clock
        reason = self.comm.allreduce_max(2 if clock.interrupted else clock.remaining() <= 0)
        return (None, "time_limit", "interrupted")[int(reason)]


@contextmanager
def open_run(**options: Unpack[Options]) -> Iterator[Run]:
    """Check the common options, and hold the resources of a solve for the length of the block.

    Inside, a first Ctrl-C only makes `Run.stopped` true.
    """
    given = options.get("comm")
    comm = MPICommunicator(given) if hasattr(given, "Allgather") else ONE_PROCESS
    try:
        settings = agreed_settings(options, comm)
        clock = Clock(options.get("time_limit"), options.get("stop"))
        progress = Progress(options.get("progress"), clock, speaks=comm.rank == 0)
        threads = options.get("threads") or (1 if comm.distributed else usable_cores())
        pool = ThreadPool(int(threads))
        rng = np.random.default_rng([settings.seed, comm.rank])
        # Under MPI, both mpiexec and the terminal may pass on the same Ctrl-C.
        signals = clock.catching_signals(repeats=comm.distributed)
        with BLAS.held(), closing(pool), closing(progress), signals:
            try:
                yield Run(settings, clock, progress, pool, comm, rng)
            except OutOfMemory:
                raise
            except MemoryError as error:
                raise OutOfMemory.during(progress.stage, error) from error
    except BaseException as error:
        comm.close(error)
        raise
    comm.close()


def agreed_settings(options: Options, comm: Communicator) -> Settings:
    """Check the options, and that all ranks have the same ones. The seed of rank 0 serves all."""
    with comm.together():
        check(options)
    comm.require_equal(
        tol=options.get("tol"),
        time_limit=options.get("time_limit"),
        max_rank=options.get("max_rank"),
        method=options.get("method") or "auto",
        init="absent" if options.get("init") is None else "given",
    )
    return Settings(
        tol=options.get("tol"),
        seed=comm.broadcast(int(options.get("seed") or 0)),
        init=options.get("init"),
        max_rank=options.get("max_rank"),
        method=options.get("method") or "auto",
    )


def seconds_left(run: Run, stage: str | None) -> float:
    """The time that a search may still take, or −∞ once it has been interrupted.

    Unlike `Run.stopped`, this is not collective. A `stage`, if given, is shown as progress.
    """
    if stage:
        run.progress.report(stage)
    return -inf if run.clock.interrupted else run.clock.remaining()


def as_ended(relaxation: Record, run: Run) -> Record:
    """The relaxation's record, with the status "interrupted" if a later stage was interrupted."""
    if run.stopped() == "interrupted":
        return replace(relaxation, status="interrupted")  # type: ignore[type-var]
    return relaxation
