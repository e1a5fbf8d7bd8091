"""The time limit of one call, and the ways in which a call can be interrupted.

Compiling a kernel can take longer than a whole solve, and it happens only on a first run. So that
it does not use up a time limit, deadlines are kept on a clock that stands still while a kernel is
compiled or loaded. `now` reads that clock.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from time import perf_counter


class CompileTime:
    """The seconds that this process has spent compiling and loading kernels."""

    def __init__(self) -> None:
        # (the seconds of all finished work, the moment at which the present work began, if any).
        # They are replaced as a pair, because other threads read them without a lock.
        self._state: tuple[float, float | None] = 0.0, None

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Count the time inside. The caller holds the compiler's lock; calls may be nested."""
        total, since = self._state
        if since is not None:
            yield
            return
        since = perf_counter()
        self._state = total, since
        try:
            yield
        finally:
            self._state = total + (perf_counter() - since), None

    def other_time(self) -> float:
        """`time.perf_counter()` less the time that was counted."""
        total, since = self._state
        return (perf_counter() if since is None else since) - total


COMPILE_TIME = CompileTime()


def now() -> float:
    """The present moment in seconds, on a clock that stands still while kernels are compiled."""
    return COMPILE_TIME.other_time()


class Clock:
    """The deadline of one call, as a moment of `now`, and whether the call was interrupted."""

    def __init__(
        self, start: float, limit: float | None, stop: threading.Event | None = None
    ) -> None:
        self.start = now()
        self.deadline = inf if limit is None else self.start + limit
        self._wall_start = start
        self._stop = stop
        self._interrupted = False

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C was pressed, or the caller has set the `stop` event."""
        if self._stop is not None and self._stop.is_set():
            self._interrupted = True
        return self._interrupted

    def interrupt(self) -> None:
        self._interrupted = True

    def elapsed(self) -> float:
        """The seconds that the caller has waited so far, compiling included."""
        return perf_counter() - self._wall_start

    def remaining(self) -> float:
        return self.deadline - now()

    def after(self, fraction: float) -> float:
        """The moment when this fraction of the remaining time will have passed."""
        return now() + fraction * self.remaining()

    @contextmanager
    def until(self, moment: float) -> Iterator[None]:
        """Inside, the deadline is no later than `moment`."""
        deadline = self.deadline
        self.deadline = min(deadline, moment)
        try:
            yield
        finally:
            self.deadline = deadline

    @contextmanager
    def catching_signals(self, repeats: bool) -> Iterator[None]:
        """Inside, a first Ctrl-C only sets `interrupted`, and a second raises KeyboardInterrupt.

        With `repeats`, one key press may arrive several times, and no number of them raises.
        SIGTERM is treated in the same way if the program has made it a `Termination`. A signal for
        which the program has a handler of its own is left alone.
        """
        caught = {}
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                handler = signal.getsignal(number)
                if handler is signal.default_int_handler or isinstance(handler, Termination):
                    caught[number] = handler

        def handle(number: int, _: object) -> None:
            handler = caught[signal.Signals(number)]
            if isinstance(handler, Termination):
                handler.received = True
            elif self._interrupted and not repeats:
                raise KeyboardInterrupt
            self.interrupt()

        for number in caught:
            signal.signal(number, handle)
        try:
            yield
        finally:
            for number, handler in caught.items():
                signal.signal(number, handler)


class Termination:
    """A handler for SIGTERM that makes it act as a first Ctrl-C, and remembers that it came.

    Only the command installs it. Repeats are ignored, because `timeout` and MPI launchers send the
    signal both to a process and to its group, and whoever sends it follows up with SIGKILL.
    """

    def __init__(self) -> None:
        self.received = False

    def __call__(self, *_: object) -> None:
        if not self.received:
            self.received = True
            raise KeyboardInterrupt
