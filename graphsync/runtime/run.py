"""One call's surroundings, opened and closed together."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from math import inf
from time import perf_counter
from typing import TypeVar, Unpack

import numpy as np

from graphsync.runtime.clock import Clock
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.runtime.mpi import MPICommunicator
from graphsync.runtime.options import Options, Settings, check
from graphsync.runtime.progress import Progress
from graphsync.runtime.threads import BLAS, ThreadPool, usable_cores

Record = TypeVar("Record")


@dataclass(frozen=True, eq=False)
class Run:
    """From `open_run`. A function that needs only one of these parts takes that part."""

    options: Settings
    clock: Clock
    progress: Progress
    pool: ThreadPool
    comm: Communicator
    rng: np.random.Generator

    def stopped(self) -> str | None:
        """Why work must end now, if it must. Under MPI all ranks ask together, and agree."""
        clock = self.clock
        reason = self.comm.allreduce_max(2 if clock.interrupted else clock.remaining() <= 0)
        return (None, "time_limit", "interrupted")[int(reason)]


@contextmanager
def open_run(**options: Unpack[Options]) -> Iterator[Run]:
    """Check the options. Inside, a first Ctrl-C only makes `Run.stopped` true."""
    start, given = perf_counter(), options.get("comm")
    comm = MPICommunicator(given) if hasattr(given, "Allgather") else ONE_PROCESS
    try:
        settings = agreed_settings(options, comm)
        clock = Clock(start, options.get("time_limit"), options.get("stop"))
        progress = Progress(options.get("progress"), clock, speaks=not comm.rank)
        threads = options.get("threads") or (1 if comm.distributed else usable_cores())
        pool, rng = ThreadPool(int(threads)), np.random.default_rng([settings.seed, comm.rank])
        # Under MPI, mpiexec and the terminal may both pass on the same Ctrl-C.
        with (
            BLAS.held(),
            closing(pool),
            closing(progress),
            clock.catching_signals(comm.distributed),
        ):
            yield Run(settings, clock, progress, pool, comm, rng)
    except BaseException as error:
        comm.close(error)
        raise
    comm.close()


def agreed_settings(options: Options, comm: Communicator) -> Settings:
    """The settings, once every rank's options are sound and lead to the same collective steps."""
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
