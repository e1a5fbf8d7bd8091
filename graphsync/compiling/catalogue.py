"""The list of all kernels, and of those that each job can call.

Nobody maintains this list. Each kernel declares its argument types and each family its variants
(docs/internals/kernels.md), and this module finds them in the source files.
"""

import re
from collections.abc import Iterator
from importlib import import_module
from typing import NamedTuple

from graphsync.errors import InputError
from graphsync.kernels.compiler.cache import PACKAGE
from graphsync.kernels.compiler.dispatch import Family, Kernel, Variant, preload

# A module can define a kernel only if it imports from the toolkit, or from other kernels.
USES_KERNELS = re.compile(rb"^from graphsync\S*kernels", re.MULTILINE)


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

    def compile(self) -> None:
        """Compile the kernel into the cache, unless it is there."""
        if not self.kernel().is_cached():
            preload(self.kernel())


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
        if not USES_KERNELS.search(path.read_bytes()):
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
