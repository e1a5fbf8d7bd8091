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
from graphsync.kernels.cache import ON_MISS, cache_is_writable

FIRST_RUNS = Path(__file__).with_name("first_runs.json")
MOST_CHILDREN = 7  # with more, the time of the longest kernel would decide anyway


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
        # An OSError means that no more processes are allowed. Python warns of a fork with threads.
        with suppress(OSError), warnings.catch_warnings(action="ignore"):
            for k in range(count):
                child = os.fork()
                if child == 0:
                    _compile_and_exit(entries[::-1][k::count])
                self.children.append(child)


def _compile_and_exit(entries: list[Entry]) -> NoReturn:
    """In a child. It never returns to the command's code, even after an error or a signal."""
    try:
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, signal.SIG_DFL)
        for entry in entries:
            entry.compile()
    finally:
        os._exit(0)
