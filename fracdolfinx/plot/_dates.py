"""Dates along an axis whose data stay times."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator

from fracdolfinx._errors import InputError
from fracdolfinx._io.calendar import Calendar, spelled_dates

# Beyond these, Matplotlib's ticks of dates would leave the years 1 to 9999, or fall below 1 s.
_YEARS, _SHORTEST = range(1000, 7000), dt.timedelta(seconds=10)


def label_time(ax: Axes, calendar: Calendar) -> None:
    """Put dates on a linear axis of time. Any other keeps its times, and names their start."""
    if ax.get_xscale() == "linear" and _has_dates(calendar, *ax.get_xlim()):
        # Matplotlib is given the start's own clock, as if that were UTC.
        local = Calendar(calendar.start.replace(tzinfo=None), calendar.unit)
        ax.xaxis.set(major_locator=_RoundDates(local), major_formatter=_ShortDates(local))
        ax.set_xlabel("date")
    else:
        ax.set_xlabel(f"t ({calendar.unit} since {spelled_dates(0, calendar)[0]})")


def _has_dates(calendar: Calendar, *limits: float) -> bool:
    try:
        first, last = calendar.dates(sorted(limits))
    except InputError:
        return False
    return first.year in _YEARS and last.year in _YEARS and last - first > _SHORTEST


class _RoundDates(Locator):
    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        first, last = self._calendar.dates(np.sort(self.axis.get_view_interval()))
        locator = dates.AutoDateLocator(dt.UTC, minticks=3, maxticks=9)
        days = locator.tick_values(first.replace(tzinfo=dt.UTC), last.replace(tzinfo=dt.UTC))
        return [self._calendar.time(d.replace(tzinfo=None)) for d in dates.num2date(days, dt.UTC)]


class _ShortDates(Formatter):
    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar
        self._concise = dates.ConciseDateFormatter(dates.AutoDateLocator(), dt.UTC, usetex=False)

    def __call__(self, x: float, pos: int | None = None) -> str:
        return spelled_dates(x, self._calendar)[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        return self._concise.format_ticks(dates.date2num(self._calendar.dates(values)))

    def get_offset(self) -> str:
        return self._concise.get_offset()
