"""Shortening the command's first run, by compiling on the other cores what it will need next.

`first_runs.json` lists the kernels that a typical run of each command calls, in their order. When
the command first finds a kernel missing from the cache, it forks. The children start on that list
from its end, while the command itself goes on from the front. Each looks in the cache before it
compiles, so they meet in the middle with hardly any work done twice.

A fork starts at once, where a new process would spend a fifth of the first run on imports. Forking
a process with threads may leave the child stuck on a lock, but nothing ever waits for a child, so
that would only lose the gain. Windows cannot fork, and compiles nothing ahead.

The lists are only a guess, and a wrong entry costs nothing but a child's time. They are recorded by
`python benchmarks/startup.py --record`.
"""

import json
import os
import signal
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NoReturn, Self

from graphsync.compiling.catalogue import Entry
from graphsync.compiling.workers import affordable_workers
from graphsync.kernels.compiler.cache import ON_MISS, cache_is_writable

FIRST_RUNS = Path(__file__).with_name("first_runs.json")
MOST_CHILDREN = 7  # with more, the time of the longest kernel would decide anyway
STUCK_SECONDS = 120  # a child that spends this long on one kernel is stuck on a lock, and ends


class CompileAhead:
    """A context in which up to `cores` − 1 children may compile ahead. They end with it.

    `plan` is a key of `first_runs.json`. It may be changed once more is known of the input.
    """

    def __init__(self, plan: str, cores: int) -> None:
        self.plan = plan
        self.cores = cores if hasattr(os, "fork") else 1
        self.started = False
        self.children: list[int] = []

    def __enter__(self) -> Self:
        ON_MISS.append(self._on_miss)
        return self

    def __exit__(self, *_: object) -> None:
        ON_MISS.remove(self._on_miss)
        for child in self.children:
            with suppress(OSError):
                if os.waitpid(child, os.WNOHANG)[0] == 0:
                    os.kill(child, signal.SIGKILL)  # the cache never holds a half-written entry
                    os.waitpid(child, 0)

    def _on_miss(self) -> None:
        if self.started or self.cores == 1 or not cache_is_writable():
            return
        entries = [Entry(*each) for each in json.loads(FIRST_RUNS.read_text()).get(self.plan, ())]
        if not entries:
            return
        self.started = True
        count = affordable_workers(min(self.cores - 1, MOST_CHILDREN))
        parent = os.getpid()
        # An OSError means that no more processes are allowed. Python warns of a fork with threads.
        with suppress(OSError), warnings.catch_warnings(action="ignore"):
            for k in range(count):
                child = os.fork()
                if child == 0:
                    _compile_and_exit(entries[::-1][k::count], parent)
                self.children.append(child)


def _compile_and_exit(entries: list[Entry], parent: int) -> NoReturn:
    """The work of a child. It never returns to the command's code, even after an error.

    The command ends its children as it exits. If it is killed and cannot, they notice by
    themselves.
    """
    try:
        # After a first Ctrl-C the command still needs kernels, to finish its answer.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        for number in signal.SIGTERM, signal.SIGALRM:
            signal.signal(number, signal.SIG_DFL)
        # A child must not repeat the command's notes, or keep its pipes open.
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in range(3):
            os.dup2(nowhere, stream)
        for entry in entries:
            if os.getppid() != parent:
                break
            signal.alarm(STUCK_SECONDS)
            entry.compile()
    finally:
        os._exit(0)
