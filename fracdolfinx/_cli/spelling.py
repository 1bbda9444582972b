"""Tables of times and totals, as a reader wants them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from fracdolfinx._case import Case
from fracdolfinx._case.scenarios import PUMPED, REMOVED
from fracdolfinx._checks import spelled_number
from fracdolfinx._cli.designs import Number, day_of
from fracdolfinx._cli.results import units_of
from fracdolfinx._io.calendar import Calendar, length_of

Table = list[list[str]]  # with its header first

_MANY_YEARS = 10  # over which a reader wants months and years, and no days


class Speller(NamedTuple):
    """Numbers for a reader. ``end`` is the last time, and the units may be empty."""

    calendar: Calendar | None
    end: float
    time_unit: str
    units: Mapping[str, str]  # of the totals, by the start of their labels

    @classmethod
    def of(cls, case: Case) -> Speller:
        assert case.output.times is not None
        units = units_of(case)
        of_totals = {PUMPED: units.volume, REMOVED: units.mass}
        return cls(case.calendar, case.output.times.max(), units.time, of_totals)

    def table(self, numbers: Iterable[Number]) -> Table:
        """With a column for each design, or for each pair. It may be only a header."""
        cells = dict[str, dict[str, str]]()
        for number in numbers:
            column = f"{number.design} − {number.other}" if number.other else number.design
            label = number.label + (f" ({unit})" if (unit := self._unit(number)) else "")
            cells.setdefault(label, {})[column] = self._spelled(number)
        columns = list(dict.fromkeys(name for row in cells.values() for name in row))
        rows = ([label, *(row.get(x, "") for x in columns)] for label, row in cells.items())
        return [["", *columns], *rows]

    def _unit(self, number: Number) -> str:
        if not number.is_time:
            return next(
                (x for start, x in self.units.items() if number.label.startswith(start)), ""
            )
        if number.other:
            return "years" if self._years else self.time_unit
        return "" if self.calendar else self.time_unit

    @property
    def _years(self) -> float:
        """In a unit of time, if the times span enough of them for that to be the better unit."""
        per_unit = length_of(self.calendar.unit) / length_of("year") if self.calendar else 0
        return per_unit if per_unit * self.end > _MANY_YEARS else 0.0

    def _spelled(self, number: Number) -> str:
        value, low, high = (self._one(x, number) for x in number.ends)
        return (
            value
            if number.found.draws is None or low == high == value
            else f"{value} ({low} to {high})"
        )

    def _one(self, x: float, number: Number) -> str:
        if not number.is_time:
            return spelled_number(float(f"{x:.3g}"))
        if number.other:
            shift = x * (self._years or 1)
            digits = f"{round(shift, 1) + 0.0:+.1f}" if self._years else f"{shift:+.3g}"
            return digits if math.isfinite(x) else "unknown"
        if x == math.inf:
            return f"after {self._one(self.end, number)}"
        if x == 0:
            return "the start"
        day = day_of(x, self.calendar) if self.calendar else ""
        return (day[:7] if self._years else day) if day else spelled_number(x, 4)
