"""The ``[flow]`` table and the wells."""

from __future__ import annotations

from typing import Any, NamedTuple

from fracdolfinx import forms
from fracdolfinx._case.schema import site as schema
from fracdolfinx._case.stated.equation import StatedPlace, StatedPoint, read_place
from fracdolfinx._case.stated.fields import FieldReader, StatedField
from fracdolfinx._case.stated.parameters import Formula

_CONDITIONS: dict[tuple[str, ...], Any] = {
    ("head",): forms.Head,
    ("flux",): forms.WaterFlux,
    ("stage", "conductance"): forms.River,
}


class StatedFlowBoundary(NamedTuple):
    place: StatedPlace
    kind: Any
    fields: list[StatedField]


class StatedWell(NamedTuple):
    name: str
    at: StatedPoint
    screen: list[Formula] | None
    rate: StatedField


class StatedFlow:
    """The flow of a case, checked as far as it can be without a mesh."""

    def __init__(
        self, table: schema.FlowTable, wells: list[schema.WellTable], read: FieldReader
    ) -> None:
        assert table.conductivity is not None
        self.entry = table.entry
        self.thickness = read(table.thickness) if table.thickness else None
        self.conductivity = read(table.conductivity, "conductivity")
        self.recharge = read(table.recharge, elsewhere=0) if table.recharge else None
        self.conditions = [
            StatedFlowBoundary(
                read_place(given, read), kind, [read(getattr(given, key)) for key in keys]
            )
            for given in table.boundary
            for keys, kind in _CONDITIONS.items()
            if given.has(keys[0])
        ]
        formulas = read.parameters.formulas
        self.stated_wells = [
            StatedWell(
                well.name,
                StatedPoint(
                    well.at,
                    formulas(well.at, "terms", None if read.dimension > 1 else 1),
                ),
                formulas(well.screen, "terms", 2) if well.screen else None,
                read(well.rate, "number"),
            )
            for well in wells
        ]

    def starts(self) -> list[float]:
        """When the flow changes, from 0."""
        fields = [self.recharge, *(well.rate for well in self.stated_wells)]
        fields += [field for condition in self.conditions for field in condition.fields]
        return sorted({0.0, *(start for field in fields if field for start in field.times())})

    def wells(self) -> dict[str, list[float]]:
        """The place of each."""
        return {well.name: well.at() for well in self.stated_wells}
