"""The files that a command writes: checked before the solve, written after it."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.util import find_spec

from graphsync.cli.notices import tell
from graphsync.cli.report import FAILED, INTERRUPTED, Report
from graphsync.errors import InputError
from graphsync.io.solution_file import save_solution
from graphsync.tables.writing import check_writable

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check_outputs(args: Namespace, extensions: tuple[str, ...] | None = None) -> None:
    """Refuse now any output that could not be written after the solve.

    `extensions` are those that -o may have. By default they are the command's OUTPUTS.
    """
    if not args.module.OUTPUTS and (args.output or args.plot):
        raise InputError(
            f"{args.command} leaves the answer as it is, and writes nothing. Drop -o and --plot."
        )
    for path in args.output:
        _check(path, extensions or args.module.OUTPUTS, f"{args.command} writes")
        source = getattr(args, "file", "")
        if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise InputError(f"{path} is the input, and would be lost. Choose another path.")
    if args.plot is not None:
        _check(args.plot, PICTURES, "pictures are")
        if find_spec("matplotlib") is None:
            raise InputError('--plot needs matplotlib. Install it: pip install "graphsync[plot]"')


def deliver(report: Report, args: Namespace, notes: list[str]) -> int:
    """Write every output and print the report. If one of them fails, the others are still made.

    Returns 0 if all went well, and otherwise the exit status.
    """
    statuses = [_attempt(path, partial(_write, report)) for path in args.output]
    if args.plot is not None and report.draw is not None:
        statuses.append(_attempt(args.plot, report.draw))
    print_out(report.as_json(notes) if args.json else report.as_text())
    return FAILED if FAILED in statuses else max(statuses, default=0)


def print_out(text: str) -> None:
    """Print to stdout. Raises InputError if that is a full disk, and BrokenPipeError as usual."""
    try:
        try:
            print(text, flush=True)
        except UnicodeEncodeError:  # a file's name that the terminal cannot show
            print(text.encode("ascii", "backslashreplace").decode(), flush=True)
    except OSError as error:
        # Python flushes stdout once more as it exits, and would report the error again.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise InputError(
            f"standard output cannot be written ({error.strerror or error}). "
            "Send it to a place that has room."
        ) from None


def _attempt(path: str, write: Callable[[str], None]) -> int:
    """Make one output. If that fails, say why, and return the exit status."""
    try:
        write(path)
    except KeyboardInterrupt:
        tell(f"{path} was not written, because the command was interrupted")
        return INTERRUPTED
    except InputError as error:
        tell(f"error: {error}" if path in str(error) else f"error: {path} was not written: {error}")
        return FAILED
    except MemoryError:
        tell(f"error: {path} was not written: out of memory. Leave it out, or reduce the problem.")
        return FAILED
    except Exception as error:  # not even a bug in one writer may cost the other outputs
        tell(f"error: {path} was not written: {type(error).__name__}: {error}")
        return FAILED
    return 0


def _write(report: Report, path: str) -> None:
    if _extension(path) == ".npz":
        save_solution(path, report.to_save())
    elif report.write is not None:
        report.write(path)


def _check(path: str, kinds: tuple[str, ...], who: str) -> None:
    if _extension(path) not in kinds:
        raise InputError(f"{path}: {who} {', '.join(kinds)}. End the name with one of these.")
    check_writable(path)


def _extension(path: str) -> str:
    return os.path.splitext(path)[1].lower()
