"""A case's tables of measurements, on the case's clock, and signals from them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from fracdolfinx import signals
from fracdolfinx._case.entry import CaseError
from fracdolfinx._case.schema.tables import TableFile, TableOptions
from fracdolfinx._case.stated.calendar import TimeAxis
from fracdolfinx._errors import InputWarning
from fracdolfinx._io.calendar import length_of
from fracdolfinx._io.tables import Measurements, read_table
from fracdolfinx._io.tables.layout import Column
from fracdolfinx._io.tables.samples import several
from fracdolfinx._io.tables.units import differ, factor
from fracdolfinx._parallel import on_root

_TELLING_LIMIT = 0.1  # of the peak; a non-detect under a higher limit may hide part of the signal
_UNDATED = {"start": None, "time_unit": None}


class _Clock(NamedTuple):
    """What dates count from, and in which unit. Plain numbers are already in that unit."""

    start: Any
    unit: str


def read_measured(
    given: TableOptions,
    path: Path,
    time: Column | Sequence[Column],
    columns: Sequence[Column],
    axis: TimeAxis,
    comm: MPI.Comm,
    **overrides: Any,
) -> Measurements:
    """Series in the case's unit of time, each from one place. Collective."""
    options = given.table_options() | _timing(given, axis) | overrides
    with given.entry.blame():
        table = on_root(comm, partial(read_table, path, time, columns, **options))
    for column, places in table.places.items():
        raise given.entry.error(f"{path}: {several('places', column, places)}")
    if given.start == "first" and axis.calendar and table.start:
        first, start = (date.replace(tzinfo=None) for date in (table.start, axis.calendar.start))
        if first != start:
            raise given.error(
                "start",
                f"the first row of {path} is from {first}, but the case starts at {start}; leave "
                "this out, or write the table's own start as a date",
            )
    if not (given.time_unit and axis.unit):
        return table
    own, wanted = (length_of(unit).total_seconds() for unit in (given.time_unit, axis.unit))
    return replace(table, times=table.times * own / wanted, time_unit=table.time_unit and axis.unit)


def _timing(given: TableOptions, axis: TimeAxis) -> dict[str, Any]:
    """The keywords `start` and `time_unit`, completed from the case's."""
    if not axis.unit:
        return {}
    unit = given.time_unit or axis.unit
    if given.start is None:
        return {"start": _Clock(axis.calendar and axis.calendar.start, unit)}
    if given.start == "first" or isinstance(given.start, Real):
        return {"start": _Clock(given.start, unit)}
    return {"time_unit": unit}


def check_unit(given: TableOptions, path: Path, table: Measurements, label: str | None) -> None:
    """Values are used as they stand, so they must be in the unit that ``[output]`` states."""
    if not label or given.unit:
        return
    for unit in filter(None, table.units):
        if differ(unit, label):
            fix = f'state unit = "{label}" to convert the table, or correct [output]'
            if factor(unit, label) is None:
                fix = "convert the table yourself, or correct [output]"
            raise given.error("unit", f"{path} is read in {unit}, but [output] says {label}; {fix}")


def measured_signal(
    given: TableFile, comm: MPI.Comm, axis: TimeAxis, concentration_unit: str | None
) -> signals.Table:
    """A non-detect counts as 0."""
    path, (column,) = given.file.path(), given.entry.child("column", given.column).items(1)
    rows = read_measured(given, path, given.time, [column.value], axis, comm)
    times, numbers, is_below = rows.times, rows.values[:, 0], rows.below_limit[:, 0]
    values = np.where(is_below, 0.0, numbers)
    check_unit(given, path, rows, concentration_unit)
    if (
        rows.start
        and (pairs := np.flatnonzero((np.diff(times) == 0) & (np.diff(values) != 0))).size
    ):
        try:  # Plain times, which need no calendar, are repeated to state a jump.
            read_measured(given, path, given.time, [column.value], TimeAxis(), comm, **_UNDATED)
        except CaseError:
            first, second = rows.lines[pairs[0] : pairs[0] + 2]
            raise given.entry.error(
                f"{path}: lines {first} and {second} have different values for one date; keep one "
                'of them or their mean, or for a jump keep the later one and use kind = "step"'
            ) from None
    if rows.gaps:
        lines = "; ".join(f"line {line}: {reason}" for line, reason in rows.gaps[:3])
        more = "; and more" * (len(rows.gaps) > 3)
        warnings.warn(
            f"{path}: {len(rows.gaps)} row(s) are left out, and the signal bridges them "
            f"({lines}{more})",
            InputWarning,
            stacklevel=2,
        )
    if (is_high := is_below & (numbers > _TELLING_LIMIT * np.abs(values).max())).any():
        warnings.warn(
            f"{path}: non-detects count as 0, though the limit in line {rows.lines[is_high][0]} is "
            f"{numbers[is_high][0]:g}, and the signal's peak only {np.abs(values).max():g}",
            InputWarning,
            stacklevel=2,
        )
    if times[-1] < 0:
        raise given.entry.error(f"all rows of {path} lie before t = 0; check the start")
    with given.entry.blame():
        return signals.Table(*_from_zero(times, values, given.kind), given.kind)


def _from_zero(times: np.ndarray, values: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """A record that begins before the case does gives the value at t = 0."""
    first = int(np.searchsorted(times, 0.0))
    if first == 0 or times[first] == 0:
        return times[first:], values[first:]
    at_zero = values[first - 1] if kind == "step" else np.interp(0.0, times, values)
    return np.append(0.0, times[first:]), np.append(at_zero, values[first:])
