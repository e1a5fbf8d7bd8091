"""Running a command under mpiexec. Every rank runs it, and rank 0 alone prints and writes."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from graphsync.cli.report import Report
from graphsync.distributed.solution import whole_solution
from graphsync.errors import InputError, notice
from graphsync.results.partition import Partition
from graphsync.runtime.run import open_run

# How launchers give a process its rank, for errors that come before MPI has started.
RANK_VARIABLES = "PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID"
# How they give the number of processes.
SIZE_VARIABLES = "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"


def silence_other_ranks() -> None:
    """All ranks meet the same errors and notes, which should be printed once."""
    if _from_launcher(RANK_VARIABLES, 0) != 0:
        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115


def notice_unused_ranks(args: Namespace) -> None:
    """Without --distributed, tell a user who started several ranks that they share no work."""
    size = _from_launcher(SIZE_VARIABLES, 1)
    if size > 1 and _from_launcher(RANK_VARIABLES, 0) == 0:
        remedy = f"{args.command} needs only one process"
        if hasattr(args.module, "check_distributed"):
            remedy = "Add --distributed to share one problem among them"
        notice(
            f"{size} processes were started together, and each does the whole job alone and writes "
            f"its own outputs. {remedy}."
        )


def _from_launcher(names: tuple[str, ...], default: int) -> int:
    """The number in the first of these environment variables that holds one."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), default)


def start_mpi(args: Namespace) -> Any:
    """The communicator of all ranks, if the command can use it."""
    if not hasattr(args.module, "check_distributed"):
        raise InputError(
            f"--distributed covers maxcut, solve and communities, and not {args.command}. "
            "Run it as one process."
        )
    args.module.check_distributed(args)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"--distributed needs mpi4py and an MPI library ({str(error).splitlines()[0]}). "
            'Run pip install "graphsync[mpi]", and pip install mpich if the system has no MPI.'
        ) from None
    return MPI.COMM_WORLD


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """Under MPI, an error or Ctrl-C inside ends every rank. With `comm` None, nothing changes."""
    if comm is None:
        yield
        return
    with open_run(comm=comm, progress=False) as run:
        with run.comm.together():
            yield
        interrupted = run.stopped()
    if interrupted:
        raise KeyboardInterrupt


def on_rank_zero(report: Report, args: Namespace) -> Report | None:
    """Rank 0's report, with the whole factor if that is to be saved; None on other ranks."""
    if args.comm is None:
        return report
    if isinstance(report.result, Partition) and not report.result.optimal:
        remark = "--distributed does not tighten the relaxation's bound, as one process may"
        report = replace(report, remarks={**report.remarks, "ranks": remark})
    if any(path.lower().endswith(".npz") for path in args.output):
        whole = whole_solution(report.result.relaxation, args.comm)
        report = replace(report, result=replace(report.result, relaxation=whole))
    return None if args.comm.rank else report
