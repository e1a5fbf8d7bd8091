"""The threads of one solve: how many there may be, their pool, and the threads of BLAS."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from math import ceil
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from graphsync.runtime.memory import control_groups

T = TypeVar("T")
R = TypeVar("R")


def usable_cores() -> int:
    """The cores that this process may run on, or fewer under a container's CPU quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, *cpu_quotas())


@cache
def cpu_quotas() -> list[int]:
    """The CPU quotas of this process's cgroups (v1 or v2), in whole cores."""
    quotas = [2**31]
    for folder in control_groups("cpu"):
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with suppress(OSError, ValueError):  # absent, or "max"
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                if quota > 0:
                    quotas.append(ceil(quota / period))
    return quotas


class ThreadPool:
    """The calling thread and `threads` − 1 others, which start when they are first needed."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._executor: ThreadPoolExecutor | None = None

    def close(self) -> None:
        """End the threads. None outlives a solve, so a fork after one is safe."""
        if self._executor is not None:
            self._executor.shutdown()
            self._executor = None

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Apply `function` to each item. The calls run in parallel while they release the GIL."""
        items = list(items)
        if self.threads == 1 or len(items) < 2:
            return [function(item) for item in items]
        if self._executor is None:
            self._executor = ThreadPoolExecutor(self.threads - 1)
        results: list[R] = []
        for at in range(0, len(items), self.threads):
            batch = items[at + 1 : at + self.threads]
            others = [self._executor.submit(function, item) for item in batch]
            results += [function(items[at]), *(other.result() for other in others)]
        return results


ONE_THREAD = ThreadPool()


@cache
def blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class SerialBlas:
    """Limits BLAS to one thread while any solve runs.

    Its idle threads wait in a busy loop, and would take the cores from our own.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.before: list[int] = []

    @contextmanager
    def held(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.before = [library.num_threads for library in blas_libraries()]
                for library in blas_libraries():
                    library.set_num_threads(1)
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    for library, count in zip(blas_libraries(), self.before):
                        library.set_num_threads(count)


BLAS = SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(BLAS, "lock", threading.Lock()))
