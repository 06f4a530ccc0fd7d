"""Showing the progress of long work: a bar on a terminal, and now and then a log line with the time that is left."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

log = logging.getLogger(__name__)

# In seconds
_BEFORE_THE_BAR = 1
_BEFORE_THE_FORECAST = 20  # by then the pace is known
_BETWEEN_FORECASTS = 300
_WORTH_A_FORECAST = 60

_is_within_a_stage = ContextVar("is_within_a_stage", default=False)


@contextmanager
def stage(name: str, total: int, unit: str, done: int = 0) -> Iterator[Stage]:
    """Track a block that does `total` units of work, less those `done` already. Only the outermost stage forecasts."""
    started = Stage(name, total, unit, done)
    was_within = _is_within_a_stage.get()
    _is_within_a_stage.set(True)
    try:
        yield started
    finally:
        _is_within_a_stage.set(was_within)
        started.close()


class Stage:
    """The progress of work of a known size. Work that is soon over shows nothing."""

    def __init__(self, name: str, total: int, unit: str, done: int) -> None:
        self.hidden_work = 0.0  # work that has not shown in the pace so far, as a multiple of the work that has
        self.may_end_early = False
        self._name, self._total, self._unit = name, total, unit
        self._done = done
        self._first_advance: tuple[float, int] | None = None  # the seconds and the units done by then
        self._started = time.monotonic()
        self._next_forecast = float("inf") if _is_within_a_stage.get() else _BEFORE_THE_FORECAST
        self._bar: Any = None

    def advance(self, units: int) -> None:
        """Count some more units as done, and update the bar and the forecast if they are due."""
        self._done += units
        seconds = time.monotonic() - self._started
        # The pace is timed from the first advance, which may have had to wait for the compiler.
        self._first_advance = self._first_advance or (seconds, self._done)
        if seconds < _BEFORE_THE_BAR or not log.isEnabledFor(logging.INFO):
            return
        self._draw()
        seconds_before, done_before = self._first_advance
        timed = seconds - seconds_before
        if timed > self._next_forecast and self._done > done_before:
            self._forecast(pace=timed / (self._done - done_before))
            self._next_forecast = timed + _BETWEEN_FORECASTS

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _draw(self) -> None:
        if self._bar is None:
            from tqdm import tqdm

            sizes = {"total": self._total, "initial": self._done, "unit": f" {self._unit}s", "unit_scale": True}
            self._bar = tqdm(desc=self._name, leave=False, disable=None, **sizes)  # type: ignore[call-overload]
        self._bar.update(self._done - self._bar.n)

    def _forecast(self, pace: float) -> None:
        """Log the time that is left, at `pace` seconds for each unit."""
        if self._next_forecast == _BEFORE_THE_FORECAST:
            pace *= 1 + self.hidden_work
        left = pace * (self._total - self._done)
        if left > _WORTH_A_FORECAST:
            unless = ", unless it stops early" if self.may_end_early else ""
            log.info(f"{self._name}: {self._done / self._total:.0%} done, and about {_duration(left)} to go{unless}")


def _duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    if minutes > 90:
        return f"{minutes / 60:.1f} hours"
    return "a minute" if minutes == 1 else f"{minutes} minutes"
