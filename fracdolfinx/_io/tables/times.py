"""The time of each row: a plain number, a date, or the number that a spreadsheet has for one."""

import datetime as dt
import math
import numbers
import re
from dataclasses import replace
from typing import NamedTuple

from fracdolfinx._errors import InputError
from fracdolfinx._io.tables.cells import (
    CLOCK,
    DATE,
    Cell,
    RawTable,
    Row,
    as_text,
    fold,
    is_number,
    shown,
)
from fracdolfinx._io.tables.decimals import read_numbers
from fracdolfinx._io.tables.layout import TableLayout
from fracdolfinx._io.tables.moments import UNITS, Timing
from fracdolfinx._io.tables.qualifiers import is_no_value
from fracdolfinx._io.tables.zones import zone_offsets

SERIAL = "serial"
_DAY_ZERO = dt.datetime(1899, 12, 30)  # of spreadsheets, for dates from March 1900 on
_SERIALS = (18264, 73051)  # 1950 to 2100
_YEARS, _COMPACT_DATES = (1900, 2200), (19000101, 22000101)
_SAYS_DATE = re.compile(r"date|datum|fecha|timestamp|_dt$")
_SAYS_YEAR = re.compile(r"(decimal.?)?(year|yr|jahr)")

_DAY = UNITS["d"]
_STATED_UNITS = (
    UNITS
    | dict.fromkeys(("ms", "msec"), UNITS["s"] / 1000)
    | dict.fromkeys(("wk", "week", "weeks"), 7 * _DAY)
    | dict.fromkeys(("month", "months"), UNITS["year"] / 12)
)
# As in `t (h)`, `elapsed_min`, `hours` and `days since the spill`. A lone `a` or `y` is a name.
_SAYS_UNIT = re.compile(
    r"(?:.*[(\[] ?|(?:(?:elapsed|time|t|zeit|in)[\W_]+)+|(?![ay]$))"
    r"([a-z]+?)(?:[ _](?:since|after|from|elapsed).*| ?[)\]])?"
)


class Times(NamedTuple):
    """The times by line, and the date of t = 0 if that is known."""

    by_line: dict[int, float]
    start: dt.datetime | None


class TimeColumns:
    """Reads the column at the first of `indices`, and that of the clock at any second."""

    def __init__(
        self,
        grid: RawTable,
        layout: TableLayout,
        indices: list[int],
        timing: Timing,
        decimal: str | None,
    ) -> None:
        self._grid, self._layout, self._indices = grid, layout, indices
        self._timing, self._decimal = timing, decimal

    def read(self, series: list[list[Row]]) -> Times:
        rows = sorted((row for part in series for row in part), key=lambda row: row.line)
        cells = {row.line: row.at(self._indices[0]) for row in rows}
        timing = self._timing
        has_pattern = timing.time_format not in (None, SERIAL)
        plain = {} if has_pattern else self._numbers(cells)
        if plain and not self._are_serials(plain, cells):
            return self._as_they_stand(plain, cells)
        texts = {line: as_text(cell) for line, cell in cells.items()}
        texts |= {line: _date_of(line, serial) for line, serial in plain.items()}
        if not has_pattern:
            timing = replace(timing, time_format=None)
        if len(self._indices) == 2:
            rows, texts = self._with_clocks(rows, texts, series)
        zones = zone_offsets(self._layout, rows, self._indices) if rows else {}
        if zones:  # a row without a clock time needs no zone of its own
            zones = dict.fromkeys(texts, zones[rows[0].line]) | zones
        return Times(*timing.elapsed(texts, zones))

    def _numbers(self, cells: dict[int, Cell]) -> dict[int, float]:
        plain = {line: cell for line, cell in cells.items() if is_number(cell)}
        return read_numbers(plain, self._grid, self._decimal)

    def _are_serials(self, plain: dict[int, float], cells: dict[int, Cell]) -> bool:
        """They are if the user or the column's name says so. Where they only may be, it stops."""
        timing, label = self._timing, fold(self._layout.label(self._indices[0]))
        if timing.time_format == SERIAL:
            return True
        if (self._stated_unit() or _DAY) < _DAY and not _SAYS_DATE.search(label):
            return False
        low, high = min(plain.values()), max(plain.values())

        def lie_within(bounds: tuple[int, int]) -> bool:
            return bounds[0] <= low and high <= bounds[1]

        start, says_date = timing.date_of_start(), bool(_SAYS_DATE.search(label))
        is_from_first = timing.start == "first" and not timing.time_unit
        if is_from_first or isinstance(timing.start, numbers.Real):
            return False  # counted in their own unit
        if lie_within(_SERIALS) and (says_date or len(self._indices) == 2):
            return True
        example = _example(plain, cells)
        if says_date and lie_within(_COMPACT_DATES):
            raise InputError(f'{example}; state time_format="%Y%m%d" if it is a date')
        if start is None:
            return False
        if lie_within(_SERIALS) and _DAY_ZERO + dt.timedelta(high) >= start.replace(tzinfo=None):
            if not timing.is_for_dates_only:
                return True
            raise InputError(
                f'{example}; state time_format="{SERIAL}" if it is a spreadsheet\'s number for '
                "a date, and start=0 if it is the time since the start"
            )
        if says_date or (lie_within(_YEARS) and _SAYS_YEAR.match(label)):
            raise InputError(
                f'{example}; write dates, or state time_format ("%Y" or "{SERIAL}") if it is one, '
                "and start=0 if it is the time since the start"
            )
        return False

    def _as_they_stand(self, times: dict[int, float], cells: dict[int, Cell]) -> Times:
        timing, example = self._timing, _example(times, cells)
        if len(times) < len(cells):
            line = min(cells.keys() - times)
            raise InputError(
                f"{example}, but line {line} has {shown(cells[line])}; use one kind, or state "
                f'time_format="{SERIAL}" if it is a spreadsheet\'s number for a date'
            )
        if len(self._indices) == 2:
            raise InputError(f"{example}, and no date; give time one column, or state time_format")
        own, ratio = self._stated_unit(), 1.0
        if own and timing.time_unit:
            ratio = UNITS[timing.time_unit.lower()] / own
        elif timing.time_unit and not timing.is_for_dates_only:
            raise InputError(
                f"{example}, which is not converted; name its unit in the header, as in t (h), "
                "or leave out time_unit to take the numbers as they stand"
            )
        if timing.is_for_dates_only and isinstance(timing.start, dt.datetime):
            return Times({line: time / ratio for line, time in times.items()}, timing.start)
        zero = min(times.values()) if timing.start == "first" else timing.start or 0.0
        if not isinstance(zero, numbers.Real) or not math.isfinite(zero):
            raise InputError(f'{example}, so start must be a number or "first", not {zero!r}')
        return Times({line: (time - float(zero)) / ratio for line, time in times.items()}, None)

    def _stated_unit(self) -> dt.timedelta | None:
        """That of plain times, if their heading or a row of units below it has one."""
        index = self._indices[0]
        below = as_text(self._layout.body[0].at(index)).strip("()[] ")
        for text in (self._layout.label(index), f"({below})"):
            if (parts := _SAYS_UNIT.fullmatch(fold(text[:200]))) and parts[1] in _STATED_UNITS:
                return _STATED_UNITS[parts[1]]
        return None

    def _with_clocks(
        self, rows: list[Row], dates: dict[int, str], series: list[list[Row]]
    ) -> tuple[list[Row], dict[int, str]]:
        """The rows that have a clock time, and each date with its own."""
        cells = {row.line: row.at(self._indices[1]) for row in rows}
        clocks = {line: as_text(cell) for line, cell in cells.items() if not is_no_value(cell)}
        if self._timing.time_format in (None, SERIAL):
            fractions = self._numbers(cells).items()
            clocks |= {line: _clock_of(part) for line, part in fractions if 0 <= part < 1}
            dates = {
                line: _without_midnight(date) if line in clocks else date
                for line, date in dates.items()
            }
        for part in series if len(clocks) < len(dates) else ():
            _check_blank_clocks([row.line for row in part], dates, clocks)
        texts = {line: f"{date} {clocks.get(line, '')}".strip() for line, date in dates.items()}
        return [row for row in rows if row.line in clocks], texts


def _example(plain: dict[int, float], cells: dict[int, Cell]) -> str:
    line = min(plain)
    return f"line {line}: the time {shown(cells[line])} is a plain number"


def _date_of(line: int, serial: float) -> str:
    if not 61 <= serial < 2958466:  # 1 March 1900 to the end of 9999
        raise InputError(f"line {line}: {serial:g} is not a spreadsheet's number for a date")
    date = _DAY_ZERO + dt.timedelta(milliseconds=round(serial * 86_400_000))
    return date.isoformat(" ")


def _clock_of(fraction: float) -> str:
    """A spreadsheet's clock time is the fraction of a day."""
    return str(dt.timedelta(milliseconds=min(round(fraction * 86_400_000), 86_399_999)))


def _without_midnight(date: str) -> str:
    """A database exports a date alone as its midnight."""
    parts = DATE.fullmatch(date)
    if parts and parts["clock"] and CLOCK.fullmatch(parts["clock"]):
        is_midnight = re.fullmatch(r"[0:.]+|12:[0:]+ ?AM", parts["clock"], re.IGNORECASE)
        return date[: parts.end(3)] if is_midnight else date
    return date


def _check_blank_clocks(lines: list[int], dates: dict[int, str], clocks: dict[int, str]) -> None:
    """A date alone is its midnight, which will not do among several samples of that day."""
    by_day: dict[str, set[str]] = {}
    for line in (line for line in lines if line in clocks):
        by_day.setdefault(dates[line], set()).add(clocks[line])
    for line in (line for line in lines if line not in clocks):
        if len(by_day.get(_without_midnight(dates[line]), ())) > 1:
            raise InputError(
                f"line {line} has no clock time, on a day with samples at several times; fill it "
                "in, or delete the row"
            )
