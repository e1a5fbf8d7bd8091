"""The time limit of one call, and Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from time import perf_counter


class Clock:
    """Moments are those of `time.perf_counter`."""

    def __init__(
        self, start: float, limit: float | None, stop: threading.Event | None = None
    ) -> None:
        self.start, self.deadline = start, inf if limit is None else start + limit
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
        return perf_counter() - self.start

    def remaining(self) -> float:
        return self.deadline - perf_counter()

    def after(self, fraction: float) -> float:
        """The moment when this fraction of the remaining time will have passed."""
        return perf_counter() + fraction * self.remaining()

    @contextmanager
    def until(self, moment: float) -> Iterator[None]:
        """Inside, the deadline is no later than `moment`."""
        deadline, self.deadline = self.deadline, min(self.deadline, moment)
        try:
            yield
        finally:
            self.deadline = deadline

    @contextmanager
    def catching_ctrl_c(self, repeats: bool) -> Iterator[None]:
        """Inside, Ctrl-C only sets `interrupted`. A second one raises, unless signals `repeats`."""

        def handle(*_: object) -> None:
            if self._interrupted and not repeats:
                raise KeyboardInterrupt
            self.interrupt()

        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield  # the program has its own way with signals
            return
        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
