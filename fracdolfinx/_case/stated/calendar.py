"""The ``[time]`` table, completed from a MODFLOW model."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema import validated
from fracdolfinx._case.schema.case import TimeTable
from fracdolfinx._io.calendar import Calendar, as_datetime, length_of
from fracdolfinx._io.tables.moments import UNITS
from fracdolfinx._parallel import on_root


class TimeAxis(NamedTuple):
    """What is known of a case's time: perhaps its unit, and perhaps its start too."""

    unit: str = ""
    calendar: Calendar | None = None


def read_time_axis(document: Entry, comm: MPI.Comm) -> TimeAxis:
    """From the whole case file. It comes before the parameters, which may be dates. Collective."""
    table: TimeTable = validated(TimeTable, document.child("time", {}))
    unit, start = table.unit or "", None
    if table.unit is not None:
        with table.entry.child("unit").blame():
            length_of(unit)
    if table.start:
        with table.start.blame():
            start = as_datetime(table.start.value)
    if (modflow := document.child("flow").child("modflow")).value is not None:
        from fracdolfinx.sites._modflow.inputs import read_tdis

        with modflow.blame():
            model = on_root(comm, lambda: read_tdis(modflow.path()))
        if unit and model.unit and length_of(unit) != length_of(model.unit):
            raise table.error(
                "unit",
                f"the MODFLOW model's flows are in the unit {model.unit!r}, and nothing is "
                "converted; remove this",
            )
        starts = {date.replace(tzinfo=None) for date in (start, model.start) if date}
        if len(starts) > 1 and len(model.lengths) > 1:
            raise table.error(
                "start",
                f"the MODFLOW model's stress periods count from {model.start}, and transport "
                "starts with them; remove this, or correct the model's START_DATE_TIME",
            )
        unit, start = unit or model.unit, start or model.start
    if table.start and not unit:
        raise table.error("unit", 'dates need the unit of time too; add it, as unit = "d"')
    label = document.child("output").child("units").child("time")
    if unit and label.value and UNITS.get(str(label.value).lower()) != length_of(unit):
        raise label.error(
            f"the case's unit of time is {unit!r}, and nothing is converted; remove this"
        )
    return TimeAxis(unit, Calendar(start, unit) if start and unit else None)
