"""The top level of a case file, and the checks between its tables."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import PlainValidator

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema.base import (
    CaseTable,
    File,
    Flag,
    Leaf,
    Named,
    Number,
    Several,
    Text,
    key,
    required,
)
from fracdolfinx._case.schema.equation import (
    BoundaryTable,
    EquationTable,
    InitialTable,
    InjectionTable,
)
from fracdolfinx._case.schema.fit import FitTable
from fracdolfinx._case.schema.mesh import MeshTable
from fracdolfinx._case.schema.output import OutputTable
from fracdolfinx._case.schema.site import FlowTable, SpeciesTable, WellTable

_Option = Annotated[str | float | bool, Leaf("text, a number, true or false")]


class TimeTable(CaseTable):
    """The calendar. With a start, any time may be a date."""

    start: Annotated[Entry, Leaf("a date, such as 1985-01-31", str)] | None = key(
        "The date of t = 0. By default a MODFLOW model's start."
    )
    unit: Text | None = key("The unit of time: s, min, h, d or year. By default the model's.")


class SolverTable(CaseTable):
    """The accuracy and the method."""

    mesh_tol: Annotated[Entry, Leaf("a number, or false", float | str | bool)] | None = key(
        "The relative error in space of each column and field, by default 0.02. With false, the "
        "case is solved once on the given cells."
    )
    max_unknowns: Number | None = key("How far to refine. By default, as memory and time allow.")
    tol: Number | None = key(
        "The relative error in time, at every output time. By default 1e-8, but where the "
        "elements are chosen it follows mesh_tol. An equation that needs time steps has a larger "
        "default."
    )
    method: Annotated[Literal["auto", "eigen", "krylov", "step"], Leaf()] = key(
        "A basis of modes or of Krylov vectors, or time steps. auto takes steps where they are "
        "needed, and else the faster basis.",
        "auto",
    )
    modes: Number | None = key(
        "The number of modes to start from. For krylov, a cap on each input's basis."
    )
    supg: Flag = key("Stabilise along streamlines, for cell Péclet numbers above 1.", False)
    scheme: Annotated[Literal["galerkin", "monotone"], Leaf()] = key(
        "With degree 1, the monotone scheme cannot oscillate, but spreads a plume too much.",
        "galerkin",
    )
    petsc_options: Named[_Option] = key(
        'Options for the linear solves, such as { pc_type = "gamg" }.', {}
    )


class ScenarioTable(CaseTable):
    """Another design of the case, which is solved beside it and compared with it."""

    name: Text = required("Its name in tables, and that of its folder.")
    set: Named[Number] = key("The parameters that differ.", {})
    modflow: File | None = key("The mfsim.nam of another flow, on the same grid.")


def _unread(entry: Entry) -> Entry:
    entry.named()
    return entry


class CaseFile(CaseTable):
    """A problem for fracdolfinx. Any number may be an expression of the parameters."""

    version: Annotated[float, Leaf("1")] = key("The version of the format.", 1)
    parameters: Named[Number] = key("Named numbers, which may use one another.", {})
    time: TimeTable = key("The start and the unit of time, for dates.", {})
    mesh: MeshTable = key("The mesh and the elements. Only a MODFLOW model needs none.", {})
    equation: EquationTable = key(
        "The coefficients and the memory. Only a MODFLOW transport model needs none.", {}
    )
    flow: FlowTable | None = key("Groundwater flow, which gives the velocity.")
    well: Several[WellTable] = key("Wells that pump or inject water.", [])
    species: Several[SpeciesTable] = key("Solutes that decay into one another.", [])
    initial: InitialTable = key("The initial value, which is 0 by default.", {})
    boundary: Several[BoundaryTable] = key("Conditions. Elsewhere nothing diffuses out.", [])
    injection: Several[InjectionTable] = key("Mass that is put in.", [])
    output: OutputTable = key("The times, probes and files.", {})
    solver: SolverTable = key("The accuracy and the method.", {})
    scenario: Several[ScenarioTable] = key("Other designs, to compare with this one.", [])
    fit: Annotated[Entry, PlainValidator(_unread, json_schema_input_type=FitTable)] | None = key(
        "For `fracdolfinx fit` and `compare`. A run passes over it."
    )

    def check(self) -> None:
        equation, has_modflow = self.equation, bool(self.flow and self.flow.modflow)
        if not (has_modflow or self.has("mesh")):
            raise self.error("mesh", "this key is required, but missing; add it")
        self.mesh.check_source(has_modflow=has_modflow)
        if has_modflow and self.well:
            raise self.error("well", "put wells into the MODFLOW model; mass alone is an injection")
        for boundary in (b for b in self.boundary if b.inflow and has_modflow):
            raise boundary.error(
                "inflow", "MODFLOW's water enters by packages, so use [flow.concentration]"
            )
        if self.flow and equation.velocity:
            raise equation.error("velocity", "[flow] gives the velocity; remove one of the two")
        if self.well and not self.flow:
            raise self.error(
                "well", "a well moves water, so it needs [flow]; mass alone is an injection"
            )
        for name in filter(self.has, ("flow", "species") if self.mesh.semi_infinite else ()):
            raise self.error(name, "it needs a finite mesh; remove semi_infinite")
