"""Where compiled kernels are kept between runs.

This replaces Numba's own cache, for three reasons. That cache looks only at the file that defines a
kernel, so it would serve stale code after an upgrade that changed a callee. It lets a damaged or
unwritable file end the program. And it ignores a folder that it cannot write to, which is what a
container image usually has.

Each compiled form of a kernel is one file, which is written under a temporary name and then
renamed. Processes therefore share no index, and can fill one cache at the same time.
"""

import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from hashlib import sha256
from pathlib import Path
from typing import Any
from uuid import uuid4

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

PACKAGE = Path(__file__).parents[2]
IMPORT = re.compile(rb"^from graphsync\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
CHECKSUM_BYTES = 32

# Called whenever a kernel is not in the cache, just before it is compiled.
ON_MISS: list[Callable[[], None]] = []


@cache
def source_and_imports(path: Path) -> tuple[bytes, list[Path]]:
    """A digest of a source file, and the package's files that it imports."""
    text = path.read_bytes()
    modules = []
    if path == PACKAGE / "kernels" / "jit.py":
        # The rest of what it imports only decides when to compile, and not what code comes out.
        modules.append(PACKAGE / "kernels" / "compiler" / "pipeline")
    else:
        for module, names in IMPORT.findall(text):
            base = PACKAGE.joinpath(*module.decode().split("."))
            modules += [base, *(base / name.decode() for name in re.findall(rb"\w+", names))]
    sources = [module.with_suffix(".py") for module in modules]
    return sha256(text).digest(), [source for source in sources if source.is_file()]


@cache
def stamp(path: Path) -> str:
    """A digest of the compiler's version and of every source that this file's kernels can reach.

    It covers the file's place in the package too, because a cache entry names its module.
    """
    files = [path]
    for file in files:
        files += [other for other in source_and_imports(file)[1] if other not in files]
    place = path.relative_to(PACKAGE).as_posix() if path.is_relative_to(PACKAGE) else path
    versions = f"{numba.__version__} {sys.version} {place}".encode()
    digests = [source_and_imports(file)[0] for file in files]
    return sha256(b"".join([versions, *digests])).hexdigest()[:20]


def can_write(folder: Path) -> bool:
    """Whether this process may create files in the folder, or create the folder."""
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.path.exists(each))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def cache_folders(source: Path) -> list[Path]:
    """The folders to search for the kernels of a source file. New ones are saved in the last.

    The candidates are NUMBA_CACHE_DIR, the `__pycache__` beside the source, and the user's cache
    folder. The list ends with the first of them that is writable.
    """
    # A shared folder is divided by stamp, so that equal installations share their kernels and
    # different ones do not overwrite each other's.
    shared = Path("graphsync", stamp(source))
    candidates = [source.parent / "__pycache__"]
    user = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir)
    if user.is_absolute():  # without a home folder, it would lie in the working directory
        candidates.append(user / shared)
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        candidates.insert(0, chosen / shared)
    for count, folder in enumerate(candidates, start=1):
        if can_write(folder):
            return candidates[:count]
    return candidates


class KernelCache(NullCache):
    """The cache files of one kernel, behind the interface that Numba's dispatcher expects."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function
        self.source = Path(function.__code__.co_filename)

    @cached_property
    def folders(self) -> list[Path]:
        # Without source files, as in a zip archive, nothing could tell that an entry is stale.
        return cache_folders(self.source) if self.source.is_file() else []

    def holds(self, signature: Any, context: Any) -> bool:
        return self._read(signature, context) is not None

    def load_overload(self, sig: Any, target_context: Any) -> CompileResult | None:
        content = self._read(sig, target_context)
        if content is None:
            for listener in ON_MISS:
                listener()
            return None
        # Numba's own cache refreshes the whole context here, which imports the code generators for
        # all of NumPy. Machine code that exists already needs only the memory manager.
        rtsys.initialize(target_context)
        return CompileResult._rebuild(target_context, *pickle.loads(content))

    def save_overload(self, sig: Any, cres: Any) -> None:
        # Dynamic globals are addresses in this process, which mean nothing to another.
        if not self.folders or cres.library.has_dynamic_globals:
            return
        content = dumps(cres._reduce())
        folder = self.folders[-1]
        temporary = folder / f"{uuid4().hex}.tmp"
        with suppress(OSError):  # a full disk or a read-only folder costs only a recompile
            try:
                folder.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(self._checksum(content) + content)
                os.replace(temporary, folder / self._file_name(sig, cres.target_context))
            finally:
                temporary.unlink(missing_ok=True)

    def _read(self, signature: Any, context: Any) -> bytes | None:
        """The content of the first file that is present, current and undamaged."""
        name = self._file_name(signature, context)
        for folder in self.folders:
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                content = stored[CHECKSUM_BYTES:]
                if stored[:CHECKSUM_BYTES] == self._checksum(content):
                    return content
        return None

    def _checksum(self, content: bytes) -> bytes:
        return sha256(stamp(self.source).encode() + content).digest()

    def _file_name(self, signature: Any, context: Any) -> str:
        """A name that differs with the argument types, the processor and the closure's values."""
        function = self.function
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        key = repr((signature, context.codegen().magic_tuple()))
        digest = sha256(key.encode() + dumps(closure)).hexdigest()[:20]
        name = re.sub(r"\W", "", function.__qualname__.replace(".<locals>.", "_"))
        return f"{self.source.stem}.{name}.{digest}.nbc"


def cache_is_writable() -> bool:
    return can_write(cache_folders(Path(__file__))[-1])


def cache_location() -> str:
    """The folder under which new kernels are saved."""
    folder = cache_folders(Path(__file__))[-1]
    return str(PACKAGE if folder.name == "__pycache__" else folder.parent)
