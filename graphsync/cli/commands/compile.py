"""`graphsync compile`."""

import json
from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from time import perf_counter

from graphsync.compiling.catalogue import JOBS, entries_of
from graphsync.compiling.in_advance import compile_kernels
from graphsync.kernels.compiler.cache import cache_location

OUTPUTS = ()


@dataclass(frozen=True)
class Compiled:
    """What the command prints, in place of a `Report`."""

    kernels: int
    compiled: int
    seconds: float
    cache: str  # where new kernels are saved; older ones may lie in a read-only folder
    status = 0

    def as_json(self, notes: list[str]) -> str:
        return json.dumps({**vars(self), "notes": notes})

    def as_text(self) -> str:
        work = "none had to be compiled"
        if self.compiled:
            work = f"{self.compiled} were compiled in {self.seconds:.0f} s, into {self.cache}"
        return f"{self.kernels} kernels are ready; {work}"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("jobs", metavar="JOB", nargs="*", help=f"any of {', '.join(JOBS)} (default: all)")
    add("--threads", type=int, metavar="N", help="processes at a time (default: one for each core)")
    add("--json", action="store_true", help="print the report as one JSON object")
    add("-q", "--quiet", action="store_true", help="no progress bar")
    parser.set_defaults(distributed=False, output=[], plot=None)


def run(args: Namespace) -> Compiled:
    start = perf_counter()
    progress = False if args.quiet else None
    compiled = compile_kernels(*args.jobs, threads=args.threads, progress=progress)
    kernels = len(entries_of(*args.jobs))
    return Compiled(kernels, compiled, perf_counter() - start, cache_location())
