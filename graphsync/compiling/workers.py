"""The processes in which `compile_kernels` does its work.

Numba's compiler holds a global lock, so the work is shared among processes rather than threads.
They are plain subprocesses, because `multiprocessing` would import the user's main script again.
"""

import json
import os
import subprocess
import sys
from contextlib import suppress

import numba

from graphsync.compiling.catalogue import Entry
from graphsync.errors import InputError
from graphsync.runtime import memory

WORKER_BYTES = 600e6  # the memory that one compiling process may reach


def affordable_workers(wanted: int) -> int:
    """How many of the `wanted` workers fit in memory."""
    return int(min(memory.available() / WORKER_BYTES, wanted))


class Worker:
    """A process that compiles the entries that it is sent, one after another."""

    def __init__(self) -> None:
        # It must find this very package, and use this very cache.
        search_path = list(map(str, sys.path))
        program = f"import sys; sys.path[:] = {search_path!a}; import {__name__} as w; w.serve()"
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
        if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
            environment["NUMBA_CACHE_DIR"] = chosen
        self.process = subprocess.Popen(
            [sys.executable, "-c", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            text=True,
            start_new_session=True,  # so that Ctrl-C reaches only the parent, which ends the worker
        )

    def compile(self, entry: Entry) -> None:
        """Compile one entry, and wait for it."""
        assert self.process.stdin is not None and self.process.stdout is not None
        with suppress(OSError):  # the worker has died, which is reported below
            print(json.dumps(entry), file=self.process.stdin, flush=True)
        if not self.process.stdout.readline():
            raise InputError(
                f"the process that compiled {entry.module}.{entry.name} ended with status "
                f"{self.process.wait()}. If it ran out of memory, use fewer threads."
            )

    def close(self) -> None:
        """End the process, whatever it is doing. The cache never holds a half-written entry."""
        with suppress(OSError), self.process:
            self.process.kill()


def serve() -> None:
    """The worker's program: compile each entry on stdin, and answer it with an empty line."""
    for line in sys.stdin:
        Entry(*json.loads(line)).compile()
        try:
            os.write(sys.stdout.fileno(), b"\n")
        except BrokenPipeError:  # the parent was killed
            return
