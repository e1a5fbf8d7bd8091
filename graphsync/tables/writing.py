"""Writing a file so that a failure never leaves half of it, or destroys an earlier version.

The output goes to a temporary file in the same folder, the draft, which is renamed when complete.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from graphsync.errors import InputError
from graphsync.tables.decoding import PathLike


def check_writable(path: PathLike) -> None:
    """Raise the error that writing `path` would raise, so that it comes before a long solve."""
    with _explained(path):
        if not _is_stream(path):
            draft = _draft_beside(_target(path))
            open(draft, "xb").close()
            os.unlink(draft)


@contextmanager
def whole_file(path: PathLike, mode: str = "w") -> Iterator[IO[Any]]:
    """Open a draft that takes the place of `path` only once the block has run to its end.

    `mode` is "w", for UTF-8 with line ends as written, or "wb".
    """
    options: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    with _explained(path):
        if _is_stream(path):
            with open(path, mode, **options) as file:
                yield file
            return
        target = _target(path)
        draft = _draft_beside(target)
        try:
            with open(draft, mode.replace("w", "x"), **options) as file:
                with suppress(OSError):
                    os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode))
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            with suppress(OSError):
                os.unlink(draft)


def _is_stream(path: PathLike) -> bool:
    """Whether this is a pipe or a device, which renaming a draft over it would destroy."""
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def _target(path: PathLike) -> str:
    """The file that `path` leads to after symbolic links, if it can be written."""
    target = os.path.realpath(path)
    if os.path.isdir(target):
        raise InputError(f"{path} is a folder. Name a file to write.")
    if not os.path.isdir(os.path.dirname(target)):
        raise InputError(f"{path} cannot be written: its folder does not exist. Create it first.")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise InputError(f"{path} is read-only. Choose another path.")
    return target


def _draft_beside(target: str) -> str:
    return os.path.join(os.path.dirname(target), f".graphsync-{os.urandom(6).hex()}.part")


@contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    """Turn an `OSError` inside the block into an `InputError` that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror or error}). "
            "Choose a folder that is writable and has room."
        ) from None
