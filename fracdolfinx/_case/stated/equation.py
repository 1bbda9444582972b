"""The tables that state the problem: equation, initial, boundary and injection."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.expressions.tokens import suggestion
from fracdolfinx._case.schema import equation as schema
from fracdolfinx._case.schema import values
from fracdolfinx._case.schema.base import CaseTable, entry_of
from fracdolfinx._case.schema.case import CaseFile
from fracdolfinx._case.schema.site import AuxiliaryTable
from fracdolfinx._case.schema.temporal import NamedSignal, WithSignal
from fracdolfinx._case.stated.fields import FieldReader, Kind, StatedField
from fracdolfinx._case.stated.parameters import AXES, Formula
from fracdolfinx._case.stated.storage import read_decays, read_memories
from fracdolfinx._case.stated.switches import switch_times
from fracdolfinx._case.stated.temporal import Builder, jumps, read_signal
from fracdolfinx._space.elements.points import locate
from fracdolfinx._temporal.laws.storage import each_law
from fracdolfinx.forms._equation.supplies import RESIDENT

_FLOW: dict[str, Kind] = {
    "diffusion": "tensor",
    "dispersivity": "dispersivity",
    "velocity": "vector",
    "reaction": "scalar",
}


class StatedPoint(NamedTuple):
    """Coordinates that may depend on parameters."""

    entry: Entry
    coordinates: list[Formula]

    def __call__(self) -> list[float]:
        return [float(coordinate) for coordinate in self.coordinates]

    def padded(self) -> list[float]:
        return [*self(), 0.0, 0.0][:3]

    def inside(self, mesh: Mesh) -> list[float]:
        """The coordinates, once they are known to lie in the mesh. Collective."""
        with self.entry.blame():
            locate(mesh, [self()])
        return self()


class StatedPlace(NamedTuple):
    """A part of the boundary: the groups in ``entry``, or else ``where`` a formula holds."""

    entry: Entry
    where: Formula | None = None


class StatedCondition(NamedTuple):
    place: StatedPlace
    kind: str
    fields: list[StatedField]
    signal: Builder


class StatedSource(NamedTuple):
    field: StatedField
    signal: Builder


class StatedInjection(NamedTuple):
    place: StatedPoint | Entry
    rate: StatedField
    signal: Builder


class StatedCoefficients:
    """The ``[equation]`` table, but for its sources."""

    def __init__(self, case: CaseFile, read: FieldReader, species: int = 0) -> None:
        table = case.equation
        self.retardation = read(case.species[species].retardation) if case.species else None
        self.entry, self.memory = table.entry, read_memories(table, read.parameters)
        self.trapping, self._has_flow = table.trapping, bool(case.flow)
        self.decay = read_decays(table.decay, read.parameters)
        self.space_power = read.parameters.formula(table.space_power, "terms")
        has_own_capacity = table.has("capacity") or not (case.flow and case.flow.modflow)
        self.fields = {"capacity": read.with_time()(table.capacity)} if has_own_capacity else {}
        for name, kind in _FLOW.items():
            if given := getattr(table, name):
                self.fields[name] = read.with_time()(
                    given, kind, elsewhere=0 if name == "reaction" else None
                )
        self.sorbed = _read_sorbed(case, read, species)

    @property
    def has_plain_storage(self) -> bool:
        capacity = self.fields.get("capacity")
        return self.sorbed is None and not (capacity and capacity.formulas_of_time())

    def has_immobile_water(self) -> bool:
        """Whether any region's memory holds solute back."""
        trapping = self._has_flow if self.trapping is None else self.trapping
        laws = (replace(law, trapping=trapping) for law in each_law(self.memory()))
        return any(law.has_immobile_water for law in laws)

    def starts(self) -> list[float]:
        """When any coefficient changes, from 0."""
        return sorted({0.0, *(start for field in self.fields.values() for start in field.times())})


class StatedEquation(StatedCoefficients):
    """All terms of one species' problem, checked as far as they can be without a mesh."""

    def __init__(self, case: CaseFile, read: FieldReader, comm: MPI.Comm, species: int = 0) -> None:
        super().__init__(case, read, species)
        self._read, self._species = read, species
        self._names = [table.name for table in case.species]
        unit = case.output.units.concentration
        self._signal = partial(
            read_signal, parameters=read.parameters, comm=comm, concentration_unit=unit
        )
        with_unknowns = read.with_unknowns(self._names)
        self.sources = [self._source(item, read=with_unknowns) for item in case.equation.source]
        self.conditions = [self._condition(item) for item in case.boundary]
        self.injections = [self._injection(item) for item in case.injection]
        recharge = case.equation.recharge_concentration
        self.has_resident_recharge = isinstance(recharge, Entry) and recharge.value == RESIDENT
        if self.has_resident_recharge and RESIDENT in read.parameters.values:
            raise case.equation.error(
                "recharge_concentration",
                f'"{RESIDENT}" stands for u here, but is also a parameter; rename the parameter',
            )
        self.recharge = (
            self._source(recharge) if recharge and not self.has_resident_recharge else None
        )
        self.concentrations = {
            well.name: self._source(well.concentration, well.signal)
            for well in case.well
            if well.concentration
        }
        for name, given in case.flow.concentration.items() if case.flow else ():
            if not isinstance(given, AuxiliaryTable):
                self.concentrations[name.lower()] = self._source(given)  # MODFLOW ignores case
        at, value = case.initial.at, case.initial.value
        self.initial_point = read_point(at, read) if at else None
        self.initial = read(self._own(value), elsewhere=0) if value else None
        if at:
            self.initial = read(self._own(case.initial.mass), "number")

    def changing(self) -> list[StatedField]:
        """The fields that only time steps can follow, as they hold u or are coefficients with t."""
        coefficients = [
            *self.fields.values(),
            *(c.fields[0] for c in self.conditions if c.kind == "transfer"),
        ]
        found = [field for field in coefficients if field.formulas_of_time()]
        return found + [field for field in self._data() if field.holds_unknowns]

    def jumps(self) -> np.ndarray:
        """The times, from 0, at which any data change abruptly."""
        terms: list[StatedSource | StatedCondition | StatedInjection]
        terms = [*self.sources, *self.waters(), *self.conditions, *self.injections]
        starts = [*self.starts(), *(start for field in self._data() for start in field.times())]
        for formula in self.formulas_of_time():
            starts += switch_times(formula.expression, formula.parameters.values).tolist()
        return np.unique(np.concatenate([starts, *(jumps(term.signal()) for term in terms)]))

    def formulas_of_time(self) -> list[Formula]:
        return [
            formula
            for field in (*self.fields.values(), *self._data())
            for formula in field.formulas_of_time()
        ]

    def waters(self) -> list[StatedSource]:
        """The concentrations of the water that enters inside."""
        return [*self.concentrations.values(), *filter(None, [self.recharge])]

    def points(self) -> list[StatedPoint]:
        places = [self.initial_point, *(injection.place for injection in self.injections)]
        return [place for place in places if isinstance(place, StatedPoint)]

    def _data(self) -> list[StatedField]:
        fields = [source.field for source in (*self.sources, *self.waters())]
        fields += filter(None, [self.sorbed])
        fields += [injection.rate for injection in self.injections]
        return fields + [field for condition in self.conditions for field in condition.fields]

    def _own(self, given: Entry | CaseTable) -> Entry | CaseTable:
        """This species' part of some data."""
        nothing = replace(entry_of(given), value=0)
        if not isinstance(given, values.BySpecies):
            return nothing if self._species else given
        return _of_species(given, self._names, self._species) or nothing

    def _read_data(
        self, given: Entry | CaseTable, kind: Kind = "scalar", read: FieldReader | None = None
    ) -> StatedField:
        return (read or self._read.with_time())(self._own(given), kind, elsewhere=0)

    def _source(
        self,
        given: Entry | CaseTable,
        signal: Entry | NamedSignal | None = None,
        read: FieldReader | None = None,
    ) -> StatedSource:
        if isinstance(given, WithSignal):
            if signal and given.signal:
                raise given.error("signal", "there is a second signal beside this one; keep one")
            return StatedSource(
                self._read_data(given.value, read=read), self._signal(given.signal or signal)
            )
        return StatedSource(self._read_data(given, read=read), self._signal(signal))

    def _condition(self, table: schema.BoundaryTable) -> StatedCondition:
        kind = next(filter(table.has, ("value", "flux", "transfer", "inflow")))
        fields = [self._read.with_time()(table.transfer)] if table.transfer else []
        fields.append(self._read_data(table.ambient if table.transfer else getattr(table, kind)))
        return StatedCondition(
            read_place(table, self._read), kind, fields, self._signal(table.signal)
        )

    def _injection(self, table: schema.InjectionTable) -> StatedInjection:
        place = read_point(table.at, self._read) if table.at else table.entry.child("region")
        return StatedInjection(
            place, self._read_data(table.rate, "number"), self._signal(table.signal)
        )


def _of_species(given: values.BySpecies[Any], names: list[str], species: int) -> Any:
    """What a table has for one of them, or None."""
    for name in given.species.keys() - names:
        advice = suggestion(name, names, "species")
        raise entry_of(given.species[name]).error(f"there is no species {name!r}{advice}")
    return given.species.get(names[species]) if given.species else None


def _read_sorbed(case: CaseFile, read: FieldReader, species: int) -> StatedField | None:
    given = case.equation.sorbed
    if isinstance(given, values.BySpecies):
        given = _of_species(given, [table.name for table in case.species], species)
    if given is None:
        return None
    field = read.with_unknowns([table.name for table in case.species])(given, elsewhere=0)
    if any(formula.unknowns - {"u"} for plain in field.plains() for formula in plain.formulas):
        raise field.entry.error("write u for the species' own concentration; it can hold no other")
    if not field.holds_unknowns:
        cause = (
            "u is a parameter here, so rename that"
            if "u" in read.parameters.values
            else 'write it as "0.4 * u^0.7"'
        )
        raise field.entry.error(f"it must depend on the concentration u; {cause}")
    return field


def read_point(entry: Entry, read: FieldReader, *, is_probe: bool = False) -> StatedPoint:
    """As in Python, a point has the mesh's coordinates, or all three."""
    length = 3 if len(entry.items()) == 3 else read.dimension
    return StatedPoint(
        entry, read.parameters.formulas(entry, "value" if is_probe else "terms", length)
    )


def read_place(table: values.PlaceTable, read: FieldReader) -> StatedPlace:
    if table.where is None:
        return StatedPlace(table.entry.child("on"))
    return StatedPlace(
        table.where, read.parameters.formula(table.where, "mesh", AXES[: read.dimension])
    )
