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


class Termination:
    """The command's handler for SIGTERM, which acts as a first Ctrl-C.

    Until a solve has begun it raises KeyboardInterrupt. From then on it only ends that solve and
    any later one, so that the answer is still written. A repeated SIGTERM has no further effect:
    `timeout` and MPI launchers send it more than once, and follow up with SIGKILL if they must.
    """

    def __init__(self) -> None:
        self.has_work_to_keep = False
        self._received = False

    def is_set(self) -> bool:
        """Whether the signal has come."""
        return self._received

    def __call__(self, *_: object) -> None:
        first = not self._received
        self._received = True
        if first and not self.has_work_to_keep:
            raise KeyboardInterrupt

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Handle SIGTERM inside, unless the program already does, or ignores it."""
        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
            yield
            return
        signal.signal(signal.SIGTERM, self)
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


class Clock:
    """The deadline of one call, as a moment of `now`, and whether the call was interrupted."""

    def __init__(self, limit: float | None, stop: threading.Event | None = None) -> None:
        self.start = now()
        self.deadline = inf if limit is None else self.start + limit
        self._wall_start = perf_counter()
        self._stops: list[threading.Event | Termination] = [] if stop is None else [stop]
        self._interrupted = False

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C or SIGTERM has come, or the caller has set the `stop` event."""
        for stop in self._stops:
            if stop.is_set():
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

        With `repeats`, one key press may arrive several times, and no number of them raises. If
        the program has a handler of its own for Ctrl-C, that is left alone. SIGTERM sets
        `interrupted` too, if a `Termination` handles it.
        """
        termination = signal.getsignal(signal.SIGTERM)
        if isinstance(termination, Termination):
            termination.has_work_to_keep = True
            self._stops.append(termination)

        def handle(*_: object) -> None:
            if self._interrupted and not repeats:
                raise KeyboardInterrupt
            self.interrupt()

        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
