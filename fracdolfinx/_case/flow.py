"""The ``[flow]`` table and the wells."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from dolfinx.io.gmsh import MeshData

from fracdolfinx import forms
from fracdolfinx._case.binding import Binding, Support
from fracdolfinx._case.equation import Place, Point, read_place
from fracdolfinx._case.fields import Field, FieldReader
from fracdolfinx._case.parameters import Formula
from fracdolfinx._case.schema import site as schema
from fracdolfinx.forms._screens import screen_of

_CONDITIONS: dict[tuple[str, ...], Any] = {
    ("head",): forms.Head,
    ("flux",): forms.WaterFlux,
    ("stage", "conductance"): forms.River,
}


class _Condition(NamedTuple):
    place: Place
    kind: Any
    fields: list[Field]


class _Well(NamedTuple):
    name: str
    at: Point
    screen: list[Formula] | None
    rate: Field


class Aquifer:
    """The flow of a case, checked as far as it can be without a mesh."""

    def __init__(self, table: schema.Flow, wells: list[schema.Well], read: FieldReader) -> None:
        assert table.conductivity is not None
        self.entry = table.entry
        self.thickness = read(table.thickness) if table.thickness else None
        self._conductivity = read(table.conductivity, "conductivity")
        self._recharge = read(table.recharge, elsewhere=0) if table.recharge else None
        self._conditions = [
            _Condition(read_place(given, read), kind, [read(getattr(given, key)) for key in keys])
            for given in table.boundary
            for keys, kind in _CONDITIONS.items()
            if given.has(keys[0])
        ]
        formulas = read.parameters.formulas
        self._wells = [
            _Well(
                well.name,
                Point(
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
        fields = [self._recharge, *(well.rate for well in self._wells)]
        fields += [field for condition in self._conditions for field in condition.fields]
        return sorted({0.0, *(start for field in fields if field for start in field.times())})

    def wells(self) -> dict[str, list[float]]:
        """The place of each."""
        return {well.name: well.at() for well in self._wells}

    def solve(
        self,
        data: MeshData,
        bind: Binding,
        locate: Callable[[Place], tuple[Any, Support]],
        *,
        axisymmetric: bool,
    ) -> forms.SteadyFlow:
        """``locate`` gives a boundary as ``on``, and the points at which to check its values."""
        boundaries, wells = [], []
        for place, kind, fields in self._conditions:
            on, points = locate(place)
            boundaries.append(kind(on, *(bind(field, points=points) for field in fields)))
        for name, at, screen, rate in self._wells:
            ends = [*map(float, screen)] if screen else None
            wells.append(forms.WaterWell(name, at(), bind(rate), screen=ends))
            # Only so that a well outside the mesh is blamed on its own key.
            with at.entry.blame():
                screen_of(data.mesh, wells[-1], np.ones_like, axisymmetric=axisymmetric)
        with self.entry.blame():
            return forms.Darcy(
                data,
                bind(self._conductivity, "positive"),
                thickness=bind(self.thickness, "positive") if self.thickness else None,
                recharge=bind(self._recharge) if self._recharge else None,
                boundaries=boundaries,
                wells=wells,
                axisymmetric=axisymmetric,
            )
