"""A case's tables of measurements, on the case's clock, and signals from them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from fracdolfinx import signals
from fracdolfinx._case.schema.tables import TableFile, TableOptions
from fracdolfinx._case.stated.calendar import TimeAxis
from fracdolfinx._errors import InputWarning
from fracdolfinx._io.calendar import length_of
from fracdolfinx._io.tables import Measurements, read_table
from fracdolfinx._io.tables.layout import Column
from fracdolfinx._io.tables.samples import several
from fracdolfinx._parallel import on_root

_TELLING_LIMIT = 0.1  # of the peak; a non-detect under a higher limit may hide part of the signal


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
    """Series in time, each from one place. Collective."""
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
    return table


def _timing(given: TableOptions, axis: TimeAxis) -> dict[str, Any]:
    """The keywords `start` and `time_unit`, completed from the case's."""
    if given.time_unit and axis.unit:
        with given.entry.child("time_unit").blame():
            if length_of(given.time_unit) != length_of(axis.unit):
                raise given.error("time_unit", f"the case's unit is {axis.unit!r}; leave this out")
    if not axis.unit:
        return {}
    if given.start is None:
        return {"start": _Clock(axis.calendar and axis.calendar.start, axis.unit)}
    if given.start == "first" or isinstance(given.start, Real):
        return {"start": _Clock(given.start, axis.unit)}
    return {"time_unit": axis.unit}


def measured_signal(given: TableFile, comm: MPI.Comm, axis: TimeAxis) -> signals.Table:
    """A non-detect counts as 0."""
    path, (column,) = given.file.path(), given.entry.child("column", given.column).items(1)
    rows = read_measured(given, path, given.time, [column.value], axis, comm)
    times, numbers, is_below = rows.times, rows.values[:, 0], rows.below_limit[:, 0]
    values = np.where(is_below, 0.0, numbers)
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
