"""Dates as times since a start, and times as dates."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._io.tables.moments import UNITS, read_moment

Date = str | dt.date | np.datetime64


@dataclass(frozen=True, init=False)
class Calendar:
    """Turns dates into the times that everything else takes, and back.

    A date is a ``datetime.date``, a ``datetime.datetime``, a ``numpy.datetime64``, or a text such
    as ``"1985-01-31"`` or ``"1985-01-31 13:45"``. Without a clock time it means the day's first
    moment, and without a time zone it is in that of the start.

    Args:
        start: The date of t = 0.
        unit: The unit of time: ``"s"``, ``"min"``, ``"h"``, ``"d"``, or ``"year"`` of 365.25 days.

    Example:
        >>> calendar = fd.Calendar("1985-01-01", "d")
        >>> calendar.time("2000-01-01"), calendar.date(31.5)
        (5478.0, datetime.datetime(1985, 2, 1, 12, 0))
    """

    start: dt.datetime
    unit: str

    def __init__(self, start: Date, unit: str) -> None:
        vars(self).update(start=as_datetime(start), unit=unit)
        length_of(unit)

    def time(self, date: Date) -> float:
        """The time from the start to a date, which is negative before the start."""
        moment = as_datetime(date)
        if moment.tzinfo and not self.start.tzinfo:
            raise InputError(f"{moment} has a time zone and the start has none; give both, or none")
        moment = moment.replace(tzinfo=moment.tzinfo or self.start.tzinfo)
        # Within one zone, Python would subtract clock times, and miss the change to summer time.
        return (_universal(moment) - _universal(self.start)) / length_of(self.unit)

    def times(self, dates: Iterable[Date]) -> np.ndarray:
        """The time of each date."""
        return np.array([self.time(date) for date in dates])

    def date(self, time: float) -> dt.datetime:
        """The date at a time, to the nearest millisecond."""
        seconds = _checks.finite(time, "a time") * length_of(self.unit).total_seconds()
        try:
            moment = _universal(self.start) + dt.timedelta(milliseconds=round(1000 * seconds))
            return moment.astimezone(self.start.tzinfo) if self.start.tzinfo else moment
        except OverflowError:
            raise InputError(f"t = {time:g} lies outside the years 1 to 9999") from None

    def dates(self, times: ArrayLike) -> list[dt.datetime]:
        """The date at each time."""
        return [self.date(time) for time in np.ravel(times)]


def length_of(unit: str) -> dt.timedelta:
    if str(unit).lower() not in UNITS:
        raise InputError(f"the unit of time must be s, min, h, d or year, not {unit!r}")
    return UNITS[unit.lower()]


def as_datetime(date: Date) -> dt.datetime:
    given = date.astype("datetime64[us]").item() if isinstance(date, np.datetime64) else date
    if isinstance(given, dt.datetime):
        return given
    if isinstance(given, dt.date):
        return dt.datetime.combine(given, dt.time())
    if not isinstance(given, str):
        raise InputTypeError(f'expected a date, such as "1985-01-31", not {date!r:.80}')
    try:
        moment = read_moment(given.strip(), day_first=None)
    except (ValueError, OverflowError) as error:
        raise InputError(f"cannot read the date {given!r:.80} ({error})") from None
    if not isinstance(moment, dt.datetime):
        raise InputError(f"{given!r} is only a clock time; write a date too, as 1985-01-31 13:45")
    return moment


def spelled_dates(times: ArrayLike, calendar: Calendar) -> list[str]:
    """In ISO form, all as long as the one that needs most. Past the year 9999, a text is empty."""
    dates = [_date_if_any(time, calendar) for time in np.ravel(times)]
    known = [date for date in dates if date]
    if not calendar.start.tzinfo and all(date.time() == dt.time() for date in known):
        return [date.date().isoformat() if date else "" for date in dates]
    finest = "milliseconds" if length_of(calendar.unit) == UNITS["s"] else "seconds"
    precision = finest if any(date.microsecond for date in known) else "seconds"
    return [date.isoformat(" ", precision) if date else "" for date in dates]


def spelled_day(time: float, calendar: Calendar) -> str:
    """For a reader: the day alone, unless the unit of time is shorter than one."""
    (date,) = spelled_dates(time, calendar)
    return date if length_of(calendar.unit) < UNITS["d"] else date.partition(" ")[0]


def spelled_time(time: float, calendar: Calendar | None, unit: str = "") -> str:
    """For a title, such as ``1985-02-01 (t = 31 d)``."""
    plain = f"t = {_checks.spelled_number(time)} {calendar.unit if calendar else unit}".strip()
    return f"{day} ({plain})" if calendar and (day := spelled_day(time, calendar)) else plain


def time_columns(
    times: np.ndarray, calendar: Calendar | None
) -> dict[str, np.ndarray | Sequence[str]]:
    """The first columns of a table of results."""
    return {"t": times, "date": spelled_dates(times, calendar)} if calendar else {"t": times}


def _date_if_any(time: float, calendar: Calendar) -> dt.datetime | None:
    try:
        return calendar.date(time)
    except InputError:
        return None


def _universal(moment: dt.datetime) -> dt.datetime:
    return moment.astimezone(dt.UTC) if moment.tzinfo else moment
