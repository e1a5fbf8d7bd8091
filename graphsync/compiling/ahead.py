"""Shortening the command's first run, by compiling on the other cores what it will need next.

`first_runs.json` lists the kernels that a typical run of each command calls, in their order. When
the command first finds a kernel missing from the cache, workers start on that list from its end,
while the command itself goes on from the front. Each looks in the cache before it compiles, so they
meet in the middle with hardly any work done twice.

The lists are only a guess, and a wrong entry costs nothing but a worker's time. They are recorded
by `python benchmarks/startup.py --record`.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Self

from graphsync.compiling.catalogue import Entry
from graphsync.compiling.workers import Worker, affordable_workers
from graphsync.kernels.cache import ON_MISS, cache_is_writable

FIRST_RUNS = Path(__file__).with_name("first_runs.json")
# Each worker first spends a second on imports, and no kernel can be split, so more would not help.
MOST_WORKERS = 4


class CompileAhead:
    """A context in which up to `cores` − 1 workers may compile ahead. They end with it.

    `plan` is a key of `first_runs.json`. It may be changed once more is known of the input.
    """

    def __init__(self, plan: str, cores: int) -> None:
        self.plan = plan
        self.cores = cores
        self.workers: list[Worker] | None = None  # None until they have been started
        self.sent: set[str] = set()  # the plans that they have been given

    def __enter__(self) -> Self:
        ON_MISS.append(self._on_miss)
        return self

    def __exit__(self, *_: object) -> None:
        ON_MISS.remove(self._on_miss)
        for worker in self.workers or ():
            worker.close()

    def _on_miss(self) -> None:
        if self.plan in self.sent:
            return
        self.sent.add(self.plan)
        entries = [Entry(*each) for each in json.loads(FIRST_RUNS.read_text()).get(self.plan, ())]
        if entries and self.workers is None:
            self.workers = []
            count = affordable_workers(min(self.cores - 1, MOST_WORKERS))
            with suppress(OSError):  # no more processes are allowed, so the command works alone
                while cache_is_writable() and len(self.workers) < count:
                    self.workers.append(Worker(silent=True))
        workers = self.workers or []
        for k, worker in enumerate(workers):
            worker.send(entries[::-1][k :: len(workers)])
