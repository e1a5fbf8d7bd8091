"""Filling the kernel cache in advance: `compile_kernels`, and `graphsync compile`.

Nobody maintains the list of kernels. Each kernel declares its argument types and each family its
variants (docs/internals/kernels.md), and this module finds them in the source files of a job.

Numba's compiler holds a global lock, so the work is shared among processes rather than threads.
They are plain subprocesses: `multiprocessing` would import the user's main script again.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numba
from tqdm import tqdm

from graphsync.errors import InputError
from graphsync.kernels.cache import PACKAGE, cache_folders, can_write
from graphsync.kernels.dispatch import Family, Kernel, Variant, preload
from graphsync.runtime import memory
from graphsync.runtime.options import check
from graphsync.runtime.threads import usable_cores

WORKER_BYTES = 600e6  # the memory that one compiling process may reach


class Job(NamedTuple):
    """The folders that hold a job's own kernels, and what it needs of the SHARED ones."""

    folders: tuple[str, ...]
    has_blocks: bool  # whether its matrices have blocks larger than 1×1


SHARED = "kernels", "linalg", "sdp", "tables", "graphs", "io"
CUTS = Job(("problems/cuts", "distributed"), has_blocks=False)
POSES = Job(("problems/poses",), has_blocks=True)
JOBS = {
    "maxcut": CUTS,
    "qubo": CUTS,
    "communities": Job(("problems/communities", "distributed"), has_blocks=False),
    "poses": POSES,
    "live": POSES,
    "synchronize": Job(("problems/synchronization", *CUTS.folders), has_blocks=True),
    "solve": Job(("problems/semidefinite", "distributed"), has_blocks=True),
}


class Entry(NamedTuple):
    """Where a kernel is found: its module, its name there, and its variant if that is a family."""

    module: str
    name: str
    variant: Variant | None = None

    def kernel(self) -> Kernel:
        found = getattr(import_module(self.module), self.name)
        kernel: Kernel = found if self.variant is None else found(*self.variant)
        return kernel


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
    _check_cache_is_writable()
    affordable = max(int(min(memory.available() / WORKER_BYTES, len(missing))), 1)
    hidden = None if progress is None else not progress
    with tqdm(total=len(missing), desc="compiling", unit="kernel", disable=hidden) as bar:
        _compile_in_processes(missing, min(threads or usable_cores(), affordable), bar.update)
    if not all(entry.kernel().is_cached() for entry in missing):
        raise InputError(
            f"the compiled kernels could not be saved in {cache_location()}. Make room there, or "
            "set NUMBA_CACHE_DIR to another folder."
        )
    return len(missing)


def entries_of(*jobs: str) -> list[Entry]:
    """Every kernel that these jobs can call; with no job, every kernel in the package."""
    for name in jobs:
        if not isinstance(name, str) or name not in JOBS:
            raise InputError(f"{name!r} is not a job. Name some of {', '.join(JOBS)}, or none.")
    if not jobs:
        return list(_entries_in(""))
    chosen = [JOBS[name] for name in jobs]
    has_blocks = any(job.has_blocks for job in chosen)
    own = sorted({folder for job in chosen for folder in job.folders})
    entries = [entry for folder in SHARED for entry in _entries_in(folder, has_blocks)]
    return entries + [entry for folder in own for entry in _entries_in(folder)]


def _entries_in(folder: str, has_blocks: bool = True) -> Iterator[Entry]:
    """The kernels in a folder. Without `has_blocks`, variants for larger blocks are left out."""
    for path in sorted((PACKAGE / folder).rglob("*.py")):
        if b"\nfrom graphsync.kernels.jit import" not in path.read_bytes():
            continue
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for name, found in list(vars(import_module(module)).items()):
            if not isinstance(found, Kernel | Family) or found.__module__ != module:
                continue
            if isinstance(found, Kernel):
                yield Entry(module, name)
                continue
            for variant in found.listed:
                values = dict(zip(found.parameters, variant))
                if has_blocks or values.get("d", values.get("b", 1)) == 1:
                    yield Entry(module, name, variant)


def cache_location() -> str:
    """The folder under which new kernels are saved."""
    folder = cache_folders(PACKAGE / "kernels" / "jit.py")[-1]
    return str(PACKAGE if folder.name == "__pycache__" else folder.parent)


def _check_cache_is_writable() -> None:
    if not can_write(cache_folders(PACKAGE / "kernels" / "jit.py")[-1]):
        raise InputError(
            "there is no writable folder for the compiled kernels. Set NUMBA_CACHE_DIR to one."
        )


def start_worker(command: str, **streams: int) -> "subprocess.Popen[str]":
    """Start a Python process that has this one's package and cache, and runs `command`."""
    path = list(map(str, sys.path))
    program = f"import sys; sys.path[:] = {path!r}; from graphsync.compiling import *; {command}"
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONIOENCODING": "utf-8"}
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        environment["NUMBA_CACHE_DIR"] = chosen
    return subprocess.Popen(
        [sys.executable, "-c", program],
        stdin=subprocess.PIPE,
        stdout=streams.get("stdout"),
        stderr=streams.get("stderr"),
        env=environment,
        encoding="utf-8",
        start_new_session=True,  # so that Ctrl-C reaches only the parent, which ends the worker
    )


def serve() -> None:
    """In a worker: compile each entry that arrives on stdin, and answer it with an empty line."""
    for line in sys.stdin:
        module, name, variant = json.loads(line)
        preload(Entry(module, name, variant).kernel())
        print(flush=True)


def _compile_in_processes(entries: list[Entry], count: int, done: Callable[[], object]) -> None:
    waiting: SimpleQueue[Entry] = SimpleQueue()
    for entry in entries:
        waiting.put(entry)

    def feed(worker: "subprocess.Popen[str]") -> None:
        assert worker.stdin is not None and worker.stdout is not None
        with suppress(Empty):
            while True:
                entry = waiting.get_nowait()
                with suppress(BrokenPipeError):
                    print(json.dumps(entry), file=worker.stdin, flush=True)
                if not worker.stdout.readline():
                    raise InputError(
                        f"the process that compiled {entry.module}.{entry.name} ended with status "
                        f"{worker.wait()}. If it ran out of memory, use fewer threads."
                    )
                done()

    workers = [start_worker("serve()", stdout=subprocess.PIPE) for _ in range(count)]
    with ThreadPoolExecutor(count) as executor:
        try:
            list(executor.map(feed, workers))
        finally:
            for worker in workers:
                worker.kill()
    for worker in workers:
        close_worker(worker)


def close_worker(worker: "subprocess.Popen[str]") -> None:
    """End a worker, whatever it is doing. The cache never holds a file that is half written."""
    with suppress(OSError), worker:
        worker.kill()
