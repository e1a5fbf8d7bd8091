"""The progress of a solve: kept as a history, and shown to a callback or in a status bar."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from graphsync.runtime.clock import Clock

BAR_DELAY = 1.0  # unless the caller asked for a bar, it appears only after this many seconds
# The fields of a step that the bar shows, and their formats.
SHOWN = [
    ("columns", "rank {:d}"),
    ("value", "value {:.9g}"),
    ("bound", "bound {:.9g}"),
    ("gap", "gap {:.1e}"),
    ("open_nodes", "{:,} open nodes"),
]


class Step(NamedTuple):
    """One line of a solve's history. A field that is not known at that moment is None."""

    stage: str
    seconds: float
    columns: int | None = None
    value: float | None = None
    gap: float | None = None
    residual: float | None = None  # during sweeps, the size of the gradient relative to the cost


class SearchStep(NamedTuple):
    """The progress of an exact search: the fields of a `Step`, a proven bound and the work left."""

    stage: str
    seconds: float
    columns: None
    value: float
    gap: float | None
    residual: None
    bound: float
    open_nodes: int | None


class Progress:
    """Collects the steps of one call, and shows them as its option `progress` (`show`) asks.

    Under MPI, only the rank that `speaks` draws a bar.
    """

    def __init__(self, show: bool | Callable[[Any], object] | None, clock: Clock, speaks: bool):
        self.show = show if speaks or callable(show) else False
        self.clock = clock
        self.stage: str | None = None  # that of the latest step
        self.history: list[Step] = []
        self._bar: Any = None

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def report(
        self,
        stage: str,
        columns: int | None = None,
        value: float | None = None,
        gap: float | None = None,
        residual: float | None = None,
    ) -> None:
        """Show a step. Those that have a value or a residual are kept in the history."""
        step = Step(stage, self.clock.elapsed(), columns, value, gap, residual)
        if value is not None or residual is not None:
            self.history.append(step)
        self._show(step)

    def report_search(
        self, stage: str, value: float, bound: float, open_nodes: int | None = None
    ) -> None:
        """Show the best answer and bound so far. A search may run for days, so nothing is kept."""
        size = max(abs(value), abs(bound))
        gap = abs(bound - value) / size if size else 0.0
        seconds = self.clock.elapsed()
        self._show(SearchStep(stage, seconds, None, value, gap, None, bound, open_nodes))

    def _show(self, step: Step | SearchStep) -> None:
        self.stage = step.stage
        if callable(self.show):
            try:
                self.show(step)
            except KeyboardInterrupt:
                self.clock.interrupt()
        elif self.show or (self.show is None and step.seconds > BAR_DELAY):
            self._draw(step)

    def _draw(self, step: Step | SearchStep) -> None:
        if self._bar is None:
            if not (self.show or (sys.stderr and sys.stderr.isatty())):
                self.show = False
                return
            from tqdm import tqdm

            self._bar = tqdm(bar_format="{desc} [{elapsed}]", leave=False, file=sys.stderr)
        known = [(form, getattr(step, name, None)) for name, form in SHOWN]
        words = [form.format(number) for form, number in known if number is not None]
        self._bar.set_description_str(", ".join([step.stage, *words]), refresh=not self._bar.n)
        self._bar.update()
