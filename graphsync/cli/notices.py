"""What the command says on stderr while it works."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from numba.core import event

from graphsync.errors import InputWarning, printable


def tell(message: str) -> None:
    """Print one line on stderr. If even that cannot be written, the work goes on."""
    if sys.stderr is None:  # it was closed, and `print` would use stdout in its place
        return
    with suppress(OSError):
        print(f"graphsync: {printable(message)}", file=sys.stderr, flush=True)


@contextmanager
def notices(quiet: bool) -> Iterator[list[str]]:
    """Inside, print each distinct warning as one plain line, and say so if kernels are compiled.

    Yields a list that collects the warnings, even if `quiet` keeps them from being printed.
    """
    notes: list[str] = []
    printed: set[str] = set()

    def once(message: str) -> None:
        if not quiet and message not in printed:
            printed.add(message)
            tell(f"note: {message}")

    def warned(message: object, *_: object, **__: object) -> None:
        if str(message) not in notes:
            notes.append(str(message))
        once(str(message))

    class Compiling(event.Listener):
        """Numba sends this event only when its cache does not have the kernel."""

        def on_start(self, _: event.Event) -> None:
            once("compiling for this machine, on the first run only")

        def on_end(self, _: event.Event) -> None:
            """The end is not worth a line."""

    with warnings.catch_warnings(), event.install_listener("numba:compile", Compiling()):
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = warned
        yield notes
