"""Designs side by side: their curves, their times of crossing, and what their wells take."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fracdolfinx._crossings import Exceedance, Uncertain
from fracdolfinx._io.calendar import Calendar, spelled_day, time_columns
from fracdolfinx._io.tables import write_csv

if TYPE_CHECKING:
    from fracdolfinx.fitting import Forecast


_CLEAN = "{} below the limit from"


class Prospect(NamedTuple):
    """What a design leads to.

    Attributes:
        curves: By probe, as [(value, lower, upper), time]; a run has only the values.
        clean: For each probe, the time from which it stays below the limit.
    """

    times: np.ndarray
    curves: Mapping[str, np.ndarray]
    clean: Mapping[str, Uncertain]
    totals: Mapping[str, Uncertain]

    @classmethod
    def of(cls, forecast: Forecast) -> Prospect:
        each = np.concatenate([forecast.values[None], forecast.band]).transpose(2, 0, 1)
        clean = {name: above.clean for name, above in forecast.above.items()}
        return cls(
            forecast.times, dict(zip(forecast.names, each, strict=True)), clean, forecast.totals
        )

    @property
    def numbers(self) -> dict[str, tuple[Uncertain, bool]]:
        """By its label, each with whether it is a time."""
        times = {_CLEAN.format(name): (time, True) for name, time in self.clean.items()}
        return times | {name: (total, False) for name, total in self.totals.items()}


class Number(NamedTuple):
    """That of a design; or, with an ``other``, by how much it exceeds that one's."""

    design: str
    other: str
    label: str
    found: Uncertain
    is_time: bool

    @property
    def ends(self) -> tuple[float, float, float]:
        """The value and its interval."""
        return self.found.value, *(self.found.ci95 or (math.nan, math.nan))


def numbers_of(designs: Mapping[str, Prospect]) -> Iterator[Number]:
    for name, design in designs.items():
        yield from (Number(name, "", label, *own) for label, own in design.numbers.items())


def differences_of(designs: Mapping[str, Prospect]) -> Iterator[Number]:
    """Between each two, which must have the same draws."""
    for first, second in itertools.combinations(numbers_of(designs), 2):
        if first.label == second.label:
            yield second._replace(other=first.design, found=second.found.minus(first.found))


def write_scenarios(path: Path, designs: Mapping[str, Prospect], calendar: Calendar | None) -> None:
    """A time beyond the last one is inf, and what is not known is empty."""

    def row(number: Number) -> list[Any]:
        has_date = number.is_time and not number.other
        dates = [day_of(t, calendar) if has_date else None for t in number.ends] if calendar else []
        return [*number[:3], *(None if math.isnan(x) else x for x in number.ends), *dates]

    dates = ["date", "date:low", "date:high"] * bool(calendar)
    write_csv(
        path,
        ["scenario", "minus", "quantity", "value", "low", "high", *dates],
        map(row, (*numbers_of(designs), *differences_of(designs))),
    )


def write_curves(path: Path, design: Prospect, calendar: Calendar | None) -> None:
    columns = time_columns(design.times, calendar)
    for name, curves in design.curves.items():
        for suffix, values in zip(("", ":low", ":high"), curves, strict=False):
            columns[name + suffix] = [None if math.isnan(x) else x for x in values]  # type: ignore[misc]
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def envelope(designs: Sequence[Prospect]) -> Prospect:
    """The first one's values, with intervals that hold those of all."""
    first = designs[0]

    def curves(name: str) -> np.ndarray:
        each = np.array([design.curves[name] for design in designs])
        return np.array([each[0, 0], each[:, 1].min(axis=0), each[:, 2].max(axis=0)])

    def clean(name: str) -> Uncertain:
        ends = np.array([design.clean[name].ci95 for design in designs])
        return Uncertain(first.clean[name].value, np.array([ends.min(), ends.max()]))

    return Prospect(
        first.times, {n: curves(n) for n in first.curves}, {n: clean(n) for n in first.clean}, {}
    )


def time_record(time: Uncertain, calendar: Calendar | None) -> dict[str, Any]:
    """For JSON. A time beyond the last one is None."""
    each = time.value, *(time.ci95 or ())
    value, *ends = (t if math.isfinite(t) else None for t in each)
    if calendar is None:
        return {"value": value, "ci95": ends}
    date, *dates = (day_of(t, calendar) or None for t in each)
    return {"value": value, "ci95": ends, "date": date, "dates95": dates}


def as_record(above: Exceedance, calendar: Calendar | None) -> dict[str, Any]:
    time = partial(time_record, calendar=calendar)
    return {
        "times_above": [{"from": time(start), "to": time(end)} for start, end in above.spans],
        "below_from": time(above.clean),
        "chance_above": above.chance,
    }


def day_of(time: float, calendar: Calendar) -> str:
    return spelled_day(time, calendar) if math.isfinite(time) else ""
