"""`compile_kernels`, which is also behind `graphsync compile`."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from queue import Empty, SimpleQueue

from tqdm import tqdm

from graphsync.compiling.catalogue import Entry, entries_of
from graphsync.compiling.workers import Worker, affordable_workers
from graphsync.errors import InputError
from graphsync.kernels.compiler.cache import cache_is_writable, cache_location
from graphsync.runtime.options import check
from graphsync.runtime.threads import usable_cores


def compile_kernels(*jobs: str, threads: int | None = None, progress: bool | None = None) -> int:
    """Compile the kernels of some jobs into the cache, so that no later call waits for them.

    Parameters
    ----------
    *jobs : str
        Any of "maxcut", "qubo", "communities", "poses", "live", "synchronize" and "solve". With
        none, everything is compiled. A job includes verifying its answers.
    threads : int, optional
        How many processes compile at the same time. The default is one for each core.
    progress : bool, optional
        Whether to show a progress bar. By default there is one if stderr is a terminal.

    Returns
    -------
    int
        The number of kernels that were compiled. It is zero if the cache held them all.

    Examples
    --------
    >>> graphsync.compile_kernels("poses", "live")  # doctest: +SKIP
    """
    check({"threads": threads, "progress": progress})
    missing = [entry for entry in entries_of(*jobs) if not entry.kernel().is_cached()]
    if not missing:
        return 0
    if not cache_is_writable():
        raise InputError(
            "there is no writable folder for the compiled kernels. Set NUMBA_CACHE_DIR to one."
        )
    count = max(affordable_workers(min(threads or usable_cores(), len(missing))), 1)
    hidden = None if progress is None else not progress
    with tqdm(total=len(missing), desc="compiling", unit="kernel", disable=hidden) as bar:
        _compile_in_processes(missing, count, bar.update)
    if not all(entry.kernel().is_cached() for entry in missing):
        raise InputError(
            f"the compiled kernels could not be saved in {cache_location()}. Make room there, or "
            "set NUMBA_CACHE_DIR to another folder."
        )
    return len(missing)


def _compile_in_processes(entries: list[Entry], count: int, done: Callable[[], object]) -> None:
    """Each of `count` workers takes the next entry whenever it is free, and then calls `done`."""
    waiting: SimpleQueue[Entry] = SimpleQueue()
    for entry in entries:
        waiting.put(entry)

    def feed(worker: Worker) -> None:
        with suppress(Empty):
            while True:
                worker.compile(waiting.get_nowait())
                done()

    with ExitStack() as stack:
        workers = [stack.enter_context(closing(Worker())) for _ in range(count)]
        executor = stack.enter_context(ThreadPoolExecutor(count))
        for worker in workers:  # after Ctrl-C, this lets the executor's threads end
            stack.callback(worker.process.kill)
        list(executor.map(feed, workers))
