"""How much memory this process may still allocate, and what to do when it runs out."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from graphsync.errors import InputError, notice

# Requests under this many bytes are granted without asking the system.
SMALL = 64 << 20
USABLE = 0.9  # of the available memory; the rest is left for what no estimate has counted
CGROUP = Path("/sys/fs/cgroup")


def field(path: Path, name: str) -> int:
    """The number after `name` in one of Linux's status files."""
    words = path.read_text().split()
    return int(words[words.index(name) + 1])


def control_groups(controller: str) -> set[Path]:
    """The folders of this process's cgroup and of all its ancestors, for cgroups v1 and v2."""
    folders = {CGROUP, CGROUP / controller}
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                folders |= {CGROUP / controllers / part for part in (own, *own.parents)}
    return folders


def container_room() -> list[int]:
    """The bytes that are free under the limit of each cgroup.

    Cached files count as free, since Linux drops them when the memory is needed.
    """
    versions = [
        ("memory.max", "memory.current", ""),
        ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ]
    room = []
    for folder in control_groups("memory"):
        for limit, use, prefix in versions:
            with suppress(OSError, ValueError):  # absent, or "max"
                free = int((folder / limit).read_text()) - int((folder / use).read_text())
                for cache in "inactive_file", "active_file":
                    with suppress(OSError, ValueError):
                        free += field(folder / "memory.stat", prefix + cache)
                room.append(free)
    return room


def available() -> float:
    """The bytes that can be allocated, under the limits of the machine, container and ulimit."""
    room: list[float] = [float("inf"), *container_room()]
    with suppress(OSError, ValueError, AttributeError):
        room.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        room.append(1024 * field(Path("/proc/meminfo"), "MemAvailable:"))
    with suppress(OSError, ValueError, ImportError):
        import resource

        for kind, use in (resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:"):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                room.append(limit - 1024 * field(Path("/proc/self/status"), use))
    return max(min(room), 0)


def fits(size: float) -> bool:
    """Whether that many more bytes can safely be allocated."""
    return size < SMALL or size < USABLE * available()


def report_weaker_bound(proof: str) -> None:
    """Tell the user that `proof`, such as "the flow bound", was given up for lack of memory."""
    notice(
        f"there was not enough memory for {proof}. The answer is kept, and its bound is true but "
        "may be weaker."
    )


@contextmanager
def optional_proof(proof: str) -> Iterator[None]:
    """If the code inside runs out of memory, give a notice and go on without its result.

    It is for stages that only tighten a bound. Nothing collective may happen inside.
    """
    try:
        yield
    except MemoryError:
        report_weaker_bound(proof)


class OutOfMemory(MemoryError):
    """A MemoryError whose message says what to reduce."""

    @classmethod
    def during(cls, stage: str | None, error: MemoryError) -> "OutOfMemory":
        """For an `error` in the stage of that name (see `Progress`), or before the first stage."""
        if stage is None:
            where = "while the problem was being read or set up"
            remedy = "Reduce the number of nodes or edges"
        elif stage in ("start", "sweeps", "trust region", "certificate"):
            where = f"in the relaxation ({stage})"
            remedy = (
                "Give a lower max_rank (--max-rank) or a looser tol (--tol), reduce the problem"
            )
        else:
            where = f'in the stage "{stage}"'
            remedy = (
                "Use fewer threads (--threads) or a lower max_rank (--max-rank), leave out options "
                "that add work, such as exact and robust, or reduce the problem"
            )
        detail = f": {error}" if str(error) else ""
        return cls(f"out of memory {where}{detail}. {remedy}, or give the process more memory.")


class DoesNotFit(InputError, OutOfMemory):
    """Raised before an allocation that is known to be too large, instead of trying it."""


def release_freed() -> None:
    """Return freed memory to the system, where the C library is glibc.

    glibc keeps freed blocks of up to 32 MB for reuse. The arrays of an MPI rank are often just
    under that size, and the gaps that they leave can add a third to its resident memory.
    """
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
