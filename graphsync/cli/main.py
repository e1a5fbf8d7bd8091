"""The command: run one job, and turn each way in which it can end into an exit status."""

import sys
from argparse import Namespace
from collections.abc import Sequence

from graphsync.cli import distributed
from graphsync.cli.arguments import parse
from graphsync.cli.notices import notices, tell
from graphsync.cli.outputs import check_outputs, deliver
from graphsync.cli.report import FAILED, INTERRUPTED
from graphsync.compiling.ahead import CompileAhead
from graphsync.errors import InputError
from graphsync.runtime.clock import Termination
from graphsync.runtime.memory import OutOfMemory
from graphsync.runtime.threads import usable_cores

# A shell reports a process that a signal has ended as 128 plus the signal's number.
BROKEN_PIPE = 141
TERMINATED = 143


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's own, and return its exit status."""
    if "--distributed" in (sys.argv if argv is None else argv):
        distributed.silence_other_ranks()
    termination = Termination()
    with termination.installed():
        try:
            status = _run_with_messages(argv)
        except KeyboardInterrupt:
            tell("terminated" if termination.is_set() else "interrupted")
            status = INTERRUPTED
    if termination.is_set() and status in (0, INTERRUPTED):
        return TERMINATED
    return status


def _run_with_messages(argv: Sequence[str] | None) -> int:
    """Run the command line. Each failure that a user can mend becomes one line on stderr."""
    try:
        args = parse(argv)
        with notices(args.quiet) as notes:
            return _run(args, notes)
    except (InputError, OutOfMemory) as error:
        tell(f"error: {error}")
    except MemoryError as error:
        tell(f"error: {OutOfMemory.during(None, error)}")
    except BrokenPipeError:
        return BROKEN_PIPE
    return FAILED


def _run(args: Namespace, notes: list[str]) -> int:
    if args.distributed:
        args.comm = distributed.start_mpi(args)
    else:
        distributed.notice_unused_ranks(args)
    with distributed.together(args.comm):
        if args.comm is None or args.comm.rank == 0:
            check_outputs(args)
    cores = 1 if args.distributed else getattr(args, "threads", None) or usable_cores()
    with CompileAhead(args.command, cores) as args.compile_ahead:
        report = args.module.run(args)
    own = distributed.on_rank_zero(report, args)
    if own is None:
        return report.status
    return deliver(own, args, notes) or report.status
