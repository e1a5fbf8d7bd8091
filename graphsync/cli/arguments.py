"""Parsing the command line, and the flags that every command shares."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from graphsync import __version__
from graphsync.cli.commands import SUMMARIES
from graphsync.cli.distributed import together
from graphsync.cli.outputs import print_out
from graphsync.errors import InputError
from graphsync.io.solution_file import load_start
from graphsync.runtime.options import Options, check

LABELS = "FILE.csv for node,label"
SOLUTION = "FILE.npz for the proof, which check and --init take"


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: object = None) -> None:
        """Print the help or the version. argparse itself would ignore a full disk."""
        print_out(message.rstrip("\n"))


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = Parser(
        prog="graphsync",
        description="Cuts, communities and pose graphs, each with a proven bound on the best.",
        epilog="`graphsync COMMAND --help` lists a command's options. The exit status is 0 with "
        "an answer, 2 for bad input, 130 after Ctrl-C and 143 after SIGTERM. Both signals keep the "
        "best answer so far.",
    )
    parser.add_argument("--version", action="version", version=f"graphsync {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    words = sys.argv[1:] if argv is None else argv
    chosen = next((word for word in words if word in SUMMARIES), None)
    for name, summary in SUMMARIES.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=description)
        if name == chosen:  # importing the others would only slow the start
            module = import_module(f"graphsync.cli.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(module=module, comm=None)
    return parser.parse_args(words)


def solver_options(args: argparse.Namespace) -> Options:
    """The options that every solving call takes, checked before any large file is read."""
    options = Options(
        tol=args.tol,
        time_limit=args.time_limit,
        seed=args.seed,
        threads=args.threads,
        max_rank=args.max_rank,
        method=args.method,
        progress=False if args.quiet else None,
    )
    with together(args.comm):
        check(options)
        if args.init is not None:
            options["init"] = load_start(args.init)
    options["comm"] = args.comm
    return options


def check_format(args: argparse.Namespace, formats: Sequence[str]) -> None:
    if args.format is not None and args.format.lower() not in formats:
        raise InputError(
            f"{args.command} reads {', '.join(formats)}, and not {args.format!r}. "
            "Leave --format out."
        )


def add_common(
    parser: argparse.ArgumentParser,
    outputs: str | None,
    picture: str | None,
    formats: Sequence[str] | None,
) -> None:
    """Add the options that every command takes.

    `outputs` and `picture` describe what -o and --plot make, and `formats` lists the values of
    --format. Where one is None, that option is hidden from the help.
    """
    hidden = argparse.SUPPRESS
    add = parser.add_argument_group("solver").add_argument
    add(
        "--tol",
        type=float,
        metavar="T",
        help="the relative gap to prove for the relaxation (default: by problem and size)",
    )
    add(
        "--time-limit",
        type=float,
        metavar="S",
        help="seconds for the solve; the best answer so far is kept",
    )
    add(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="the same seed and threads repeat an answer (default 0)",
    )
    add("--threads", type=int, metavar="N", help="default: all that the process may use")
    add("--init", metavar="NPZ", help="go on from a solution saved with -o")
    add(
        "--max-rank", type=int, metavar="P", help="keep the factor within P columns, to save memory"
    )
    add(
        "--method",
        choices=("auto", "rtr"),
        default="auto",
        help="rtr is the trust region alone, with no sweeps",
    )
    add(
        "--distributed",
        action="store_true",
        help="distribute the work among the processes of mpiexec",
    )
    add = parser.add_argument_group("input and output").add_argument
    add(
        "--format",
        metavar="F",
        help=f"{', '.join(formats)} (default: detected from the content)" if formats else hidden,
    )
    add(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="OUT",
        help=f"write {outputs}; may be repeated" if outputs else hidden,
    )
    add(
        "--plot",
        metavar="PNG",
        help=f"draw {picture}, as .png, .pdf or .svg" if picture else hidden,
    )
    add("--json", action="store_true", help="print the report as one JSON object")
    add("-q", "--quiet", action="store_true", help="no progress and no notes on stderr")
