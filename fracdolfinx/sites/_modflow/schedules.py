"""The lists of a transport model, which change by stress period and may name time series."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.terms import Stages
from fracdolfinx.forms._flow.grid_model import Scheduled
from fracdolfinx.forms._flow.rates import NO_RATES, Rates
from fracdolfinx.signals import Table
from fracdolfinx.sites._modflow import inputs
from fracdolfinx.sites._modflow.inputs import Tdis

T = TypeVar("T")


class Given(NamedTuple):
    """One period's list: for some numbers, values that are numbers or the names of series."""

    numbers: np.ndarray
    values: Sequence[Any]
    factors: Sequence[Any] | None = None


def stages_of(
    by_period: Mapping[int, T], tdis: Tdis, nothing: T, is_same: Callable[[T, T], bool]
) -> Stages:
    """Each block holds until the next."""
    starts = tdis.starts
    by_start = {0.0: nothing} | {starts[n]: x for n, x in by_period.items() if n < len(starts)}
    return without_repeats(by_start, is_same)


def without_repeats(by_start: Mapping[float, T], is_same: Callable[[T, T], bool]) -> Stages:
    """A value that changes nothing starts no stage."""
    kept: dict[float, T] = {}
    for start, value in by_start.items():
        if not (kept and is_same(value, kept[next(reversed(kept))])):
            kept[start] = value
    return Stages([*kept], [*kept.values()])


def are_same(one: Rates, other: Rates) -> bool:
    return all(map(np.array_equal, one, other))


def scheduled(by_period: Mapping[int, Given], package: Any, tdis: Tdis) -> list[Scheduled]:
    """One for its plain numbers, and one for each of the package's time series; none that is 0."""
    series, found = inputs.series_of(package), []
    split = {period: _split(given, series) for period, given in by_period.items()}
    for name in ("", *series):
        own = {
            period: Rates(by_period[period].numbers[names == name], values[names == name])
            for period, (names, values) in split.items()
        }
        if any(rates.values.any() for rates in own.values()):
            found.append(Scheduled(stages_of(own, tdis, NO_RATES, are_same), series.get(name)))
    return found


def _split(given: Given, series: Mapping[str, Table]) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, the name of its series or an empty one, and the factor on that."""
    names, values = np.full(len(given.numbers), "", dtype=object), np.ones(len(given.numbers))
    for column in (x for x in (given.values, given.factors) if x is not None):
        for place, item in enumerate(column):
            if (name := str(item).lower()) not in series:
                values[place] *= float(name.replace("d", "e"))  # as Fortran may write a power
            elif names[place]:
                raise InputError(
                    f"the time series {name!r} multiplies another; make one of the two"
                )
            else:
                names[place] = name
    return names, values


def settings(blocks: Mapping[int, Any], keyword: str) -> dict[int, Given]:
    """From rows of a number, a keyword and a value. Each value stays until another replaces it."""
    found, present = {}, dict[int, Any]()
    for period, rows in blocks.items():
        present |= {row[0]: row[2] for row in inputs.rows_of(rows) if row[1].lower() == keyword}
        found[period] = Given(np.array([*present], dtype=int), [*present.values()])
    return found


def extremes(items: Sequence[Scheduled]) -> Iterator[float]:
    """Values among which are the least and the greatest that they take."""
    for stages, signal in items:
        factors = np.asarray(signal.values) if isinstance(signal, Table) else np.ones(1)
        values = np.concatenate([[0], *(rates.values for rates in stages.values)])
        yield from np.outer([values.min(), values.max()], [factors.min(), factors.max()]).flat
