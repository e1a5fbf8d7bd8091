"""The files that a command writes: checked before the solve, written after it."""

import os
from argparse import Namespace
from importlib.util import find_spec

from graphsync.cli.report import Report
from graphsync.errors import InputError
from graphsync.io.solution_file import save_solution
from graphsync.tables.writing import check_writable

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check_outputs(args: Namespace) -> None:
    """Refuse at once what could not be written at the end."""
    if not args.module.OUTPUTS and (args.output or args.plot):
        raise InputError(
            f"{args.command} leaves the answer as it is, and writes nothing. Drop -o and --plot."
        )
    for path in args.output:
        _check(path, args.module.OUTPUTS, f"{args.command} writes")
        source = getattr(args, "file", "")
        if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise InputError(f"{path} is the input, and would be lost. Choose another path.")
    if args.plot is not None:
        _check(args.plot, PICTURES, "pictures are")
        if find_spec("matplotlib") is None:
            raise InputError('--plot needs matplotlib. Install it: pip install "graphsync[plot]"')


def deliver(report: Report, args: Namespace, notes: list[str]) -> None:
    """Write the files and print the report; a fault in the one does not cost the other."""
    try:
        for path in args.output:
            if _extension(path) == ".npz":
                save_solution(path, report.to_save())
            elif report.write is not None:
                report.write(path)
        if args.plot is not None and report.draw is not None:
            report.draw(args.plot)
    finally:
        _print(report.as_json(notes) if args.json else report.as_text())


def _check(path: str, kinds: tuple[str, ...], who: str) -> None:
    if _extension(path) not in kinds:
        raise InputError(f"{path}: {who} {', '.join(kinds)}. End the name with one of these.")
    check_writable(path)


def _extension(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except UnicodeEncodeError:  # a file's name that the terminal cannot show
        print(text.encode("ascii", "backslashreplace").decode(), flush=True)
