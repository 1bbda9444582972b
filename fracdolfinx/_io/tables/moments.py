"""Dates and clock times, as time since a start."""

import datetime as dt
import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, Protocol, runtime_checkable

from dateutil import parser
from dateutil.relativedelta import relativedelta

from fracdolfinx._errors import InputError
from fracdolfinx._io.tables.cells import CLOCK, DATE, shown

_DAY = dt.timedelta(days=1)
_YEARS_BEFORE_START = 10  # that a record is taken to reach back, where its century is not written
_LONG_YEAR = re.compile(r"[^:]*\d{4}")  # before any clock time
UNITS = {
    name: dt.timedelta(seconds=seconds)
    for seconds, names in {
        1: ("s", "sec", "secs", "second", "seconds"),
        60: ("min", "mins", "minute", "minutes"),
        3600: ("h", "hr", "hrs", "hour", "hours"),
        86400: ("d", "day", "days"),
        365.25 * 86400: ("a", "y", "yr", "yrs", "year", "years"),
    }.items()
    for name in names
}


@runtime_checkable
class TimeOrigin(Protocol):
    """A start and a unit for tables that have dates, as a `Calendar` is."""

    @property
    def start(self) -> Any: ...

    @property
    def unit(self) -> str: ...


Start = str | float | dt.date | dt.time | None
#: A date with its time, or a clock time alone as the time since midnight.
Moment = dt.datetime | dt.timedelta


@dataclass(frozen=True)
class Timing:
    """The options of `read_table` that concern dates and clock times.

    With `is_for_dates_only`, plain numbers count from the start, and need not state their unit.
    """

    start: Start
    time_unit: str | None
    day_first: bool | None
    time_format: str | None
    overnight: bool | None
    is_for_dates_only: bool = False

    def __post_init__(self) -> None:
        if self.time_unit is not None and str(self.time_unit).lower() not in UNITS:
            raise InputError(f"time_unit must be s, min, h, d or year, not {self.time_unit!r}")

    def date_of_start(self) -> dt.datetime | None:
        """The start, if it is a date."""
        try:
            start = read_moment(str(self.start).strip(), self.day_first)
        except (ValueError, OverflowError):
            return None
        return start if isinstance(start, dt.datetime) else None

    def elapsed(
        self, texts: dict[int, str], zones: dict[int, float]
    ) -> tuple[dict[int, float], dt.datetime | None]:
        """The time from the start to each text, and the start's date if the texts are dates.

        The texts, and any zones in hours, are by line.
        """
        if self.time_unit is None or self.start is None:
            line, text = next(iter(texts.items()))
            raise InputError(
                f"line {line}: the time {shown(text)} is a date or a clock time; state time_unit "
                '("s", "min", "h", "d") and start (the moment of t = 0, or "first"), or give '
                "the case a [time] table"
            )
        day_first = None if self.time_format else self._day_order(texts)
        moments = {line: self._row(line, text, day_first) for line, text in texts.items()}
        moments |= self._in_century(moments, texts)
        moments |= {line: _in_zone(moments[line], hours) for line, hours in zones.items()}
        _check_alike(moments, texts)
        first = next(iter(moments.values()))
        origin = None if self.start == "first" else self._origin(first, day_first)
        # From here on, only differences count, so dates and clock times are treated alike.
        offsets = {line: _between(first, moment) for line, moment in moments.items()}
        zero = None if origin is None else _between(first, origin)
        if isinstance(first, dt.timedelta) and all((x + first).days == 0 for x in offsets.values()):
            offsets = self._across_midnight(offsets, zero)
        zero = min(offsets.values()) if zero is None else zero
        unit = UNITS[self.time_unit.lower()]
        times = {line: (offset - zero) / unit for line, offset in offsets.items()}
        return times, first + zero if isinstance(first, dt.datetime) else None

    def _day_order(self, texts: dict[int, str]) -> bool | None:
        """Whether the day comes first in dates such as 01/02/2024; None if there are none."""
        if self.day_first is not None:
            return self.day_first
        dates = {line: date for line, text in texts.items() if (date := _year_last(text))}
        if not dates:
            return None
        if any(len(date[3]) == 4 for date in dates.values()):  # 24-01-13 may start with its year.
            if any(int(date[2]) > 12 for date in dates.values()):
                return False
            if any(int(date[1]) > 12 or date[0][date.end(1)] == "." for date in dates.values()):
                return True
        line = next(iter(dates))
        raise InputError(
            f"line {line}: the order of day and month in {shown(texts[line])} is ambiguous; "
            "state day_first (true or false), or time_format"
        )

    def _row(self, line: int, text: str, day_first: bool | None) -> Moment:
        try:
            if self.time_format:
                return _formatted(text, self.time_format)
            clock = CLOCK.fullmatch(text)
            if clock and not (clock["second"] or clock["half"]):
                in_seconds = UNITS[str(self.time_unit).lower()] == UNITS["s"]
                if in_seconds or int(clock["hour"]) > 24:
                    raise InputError('it may be time_format="%H:%M" or "%M:%S"')
            return read_moment(text, day_first)
        except (ValueError, OverflowError, re.error) as error:
            raise InputError(
                f"line {line}: cannot read the time {shown(text)} ({error}); "
                "correct it, or state day_first or time_format"
            ) from None

    def _in_century(self, moments: dict[int, Moment], texts: dict[int, str]) -> dict[int, Moment]:
        """Years of two digits are read as 1969 to 2068. An early start moves that century back."""
        pattern = self.time_format
        short = {
            line: moment
            for line, moment in moments.items()
            if isinstance(moment, dt.datetime)
            if ("%y" in pattern if pattern else not _LONG_YEAR.match(texts[line]))
        }
        if short and (start := self.date_of_start()):
            end = start.year - _YEARS_BEFORE_START + 100
            short |= {n: m - relativedelta(years=100) for n, m in short.items() if m.year >= end}
        years = sorted({moment.year for moment in short.values()})
        for earlier, later in pairwise(years):
            if later - earlier > 50:
                raise InputError(
                    f"years of two digits read as {earlier} and {later}, with none between; write "
                    "four digits, or state a start that is no later than the first row"
                )
        return dict(short)

    def _origin(self, first: Moment, day_first: bool | None) -> Moment:
        """The start, as the same kind of moment as the first row."""
        text = "0:00" if self.start == 0 else str(self.start).strip()
        try:
            origin = self._read_start(text, day_first)
        except (ValueError, OverflowError) as error:
            raise InputError(f"cannot read start={text!r} ({error})") from None
        if type(origin) is not type(first):
            kind = "a clock time" if isinstance(first, dt.timedelta) else "a date with its time"
            raise InputError(f"start={text!r} must be {kind}, as the rows are")
        if isinstance(origin, dt.datetime) and isinstance(first, dt.datetime):
            if origin.tzinfo and not first.tzinfo:
                if self.is_for_dates_only:  # on a calendar, a date is in the zone of the start
                    return origin.replace(tzinfo=None)
                raise InputError("start has a time zone and the rows have none; leave it out")
            return origin.replace(tzinfo=origin.tzinfo or first.tzinfo)
        return origin

    def _read_start(self, text: str, day_first: bool | None) -> Moment:
        if self.time_format:
            try:
                return _formatted(text, self.time_format)
            except ValueError:
                day_first = self.day_first
        return read_moment(text, day_first)

    def _across_midnight(
        self, offsets: dict[int, dt.timedelta], zero: dt.timedelta | None
    ) -> dict[int, dt.timedelta]:
        """Add a day wherever the clock falls back by more than half of one."""
        result, days, previous = {}, 0, zero or dt.timedelta()
        for line, offset in offsets.items():
            if previous - offset > _DAY / 2:
                if self.overnight is None:
                    raise InputError(
                        f"line {line}: the clock falls back by over 12 hours; state overnight "
                        "(true if midnight has passed, false if the rows are out of order)"
                    )
                days += self.overnight
            result[line], previous = offset + days * _DAY, offset
        return result


def _between(earlier: Moment, later: Moment) -> dt.timedelta:
    return later - earlier  # type: ignore[operator, return-value]


def _in_zone(moment: Moment, hours: float) -> Moment:
    if isinstance(moment, dt.timedelta) or abs(hours) >= 24:
        raise InputError("the time zone changes, so each time needs a date and a true offset")
    return moment.replace(tzinfo=moment.tzinfo or dt.timezone(dt.timedelta(hours=hours)))


def _check_alike(moments: dict[int, Moment], texts: dict[int, str]) -> None:
    kinds = {(type(m), getattr(m, "tzinfo", None) is None): line for line, m in moments.items()}
    if len(kinds) > 1:
        examples = " and ".join(f"{shown(texts[line])} (line {line})" for line in kinds.values())
        raise InputError(f"the times {examples} differ in kind; give all a date or a zone, or none")


def _year_last(text: str) -> re.Match[str] | None:
    date = DATE.fullmatch(text)
    return date if date and len(date[1]) <= 2 and (date[1] + date[2]).isdigit() else None


def _formatted(text: str, pattern: str) -> Moment:
    try:
        moment = dt.datetime.strptime(text, pattern)
    except ValueError:
        if not (day := re.match(r"(.*%[dj].*?)[ T]+%[HI]", pattern)):
            raise
        moment = dt.datetime.strptime(text, day[1])  # the clock time is blank
    if re.search("%[djxcYy]", pattern):
        return moment
    if moment.tzinfo:
        raise InputError("a time zone needs a date")
    return moment - dt.datetime(1900, 1, 1)


def read_moment(text: str, day_first: bool | None) -> Moment:
    """A date with any clock time, or a clock time alone.

    dateutil gets only the day and the zone, since it refuses the 24:00 and 48:00:00 of loggers.
    """
    date = DATE.fullmatch(text)
    clock = CLOCK.fullmatch((date["clock"] or "0:00") if date else text)
    if clock is None:
        raise InputError("expected the likes of 2024-01-31 13:45:00 or 13:45:00")
    hour = int(clock["hour"])
    if clock["half"]:
        if hour > 12 and clock["half"].lower() == "am":
            raise InputError("the hour is past 12")
        hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
    seconds = float((clock["second"] or "0").replace(",", "."))
    since_midnight = dt.timedelta(hours=hour, minutes=int(clock["minute"]), seconds=seconds)
    if date is None:
        if clock["zone"]:
            raise InputError("a time zone needs a date")
        return -since_midnight if clock["minus"] else since_midnight
    if since_midnight > _DAY:
        raise InputError("the hour is past 24")
    zone = parser.parse(f"0:00{clock['zone'].upper()}").tzinfo if clock["zone"] else None
    return _day(*date.group(1, 2, 3), day_first).replace(tzinfo=zone) + since_midnight


@lru_cache(maxsize=64)
def _day(first: str, second: str, third: str, day_first: bool | None) -> dt.datetime:
    """Left alone, dateutil swaps a day and a month that do not fit, and guesses the century."""
    if len(first) == 4 and first.isdigit():
        first, third, day_first = third, first, True
    elif day_first is None and (first + second).isdigit():
        raise InputError("the order of day and month is ambiguous; write it as 2024-01-31")
    year = third if len(third) == 4 else str(dt.datetime.strptime(third.zfill(2), "%y").year)
    is_day_first = second.isalpha() or bool(first.isdigit() and day_first)
    day = parser.parse(f"{first}/{second}/{year}", dayfirst=is_day_first)
    if day.day != int(first if is_day_first else second):
        raise InputError("there is no such month")
    return day
