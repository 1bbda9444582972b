"""The tables for an aquifer: its flow, its wells and its species."""

from __future__ import annotations

import re
from typing import Annotated, ClassVar

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema.base import (
    CaseTable,
    Either,
    File,
    Flag,
    Leaf,
    Named,
    Number,
    Numbers,
    Several,
    Text,
    key,
    required,
)
from fracdolfinx._case.schema.temporal import Signal, Signalled
from fracdolfinx._case.schema.values import (
    PlaceTable,
    RegionalValue,
    Scalar,
    StagedValue,
    SteadyCoefficient,
    Value,
)

Shape = Annotated[
    Entry, Leaf("a file's name, or a list of points [x, y]", str | list[list[float | str]])
]


class LayerTable(CaseTable):
    """One layer of a 3D mesh."""

    name: Text = required("The name of its region.")
    top: Value | None = key("Its upper surface, as a field. Only the first layer needs one.")
    bottom: Value = required("Its lower surface, as a field.")
    cells: Number = key("The number of cells from its bottom to its top.", 1)


class UnitsTable(CaseTable):
    """For the labels of pictures. Nothing is converted."""

    length: Text | None = key("By default that of the reference system or the MODFLOW model.")
    time: Text | None = key("For a case that has no unit from [time] or a MODFLOW model.")
    concentration: Text | None = key('Such as "mg/L".')


class MapsTable(CaseTable):
    """How a site's maps look."""

    log: Flag | None = key(
        "A logarithmic scale of colours, over four decades or to a decade below the limit. By "
        "default it is taken where a linear one would hide a plume."
    )
    range: Numbers | None = key("The ends of the scale of colours, to compare runs.")
    extent: Numbers | None = key("The part to show, as [west, east, south, north].")
    exaggeration: Number | None = key(
        "The vertical exaggeration of sections, which their titles state."
    )
    animation: Flag = key("Whether to write field.gif, from up to 60 of the output times.", False)


class FlowBoundaryTable(PlaceTable):
    """A condition on the water, at the boundary or on facets inside."""

    one_of = (*PlaceTable.one_of, ("head", "flux", "stage"))
    needs: ClassVar = {
        "stage": ("conductance", "a river also needs a conductance; add one, or use head"),
        "conductance": ("stage", "it goes with a river's stage; add that"),
    }
    head: StagedValue | None = key("A fixed head.")
    flux: StagedValue | None = key("The Darcy flux into the domain.")
    stage: StagedValue | None = key("The level of a river.")
    conductance: StagedValue | None = key("The Darcy flux inward is conductance · (stage − head).")


class AuxiliaryTable(CaseTable):
    """A concentration that a MODFLOW package has itself."""

    auxiliary: Text = required("The name of its auxiliary variable.")


class InLayersTable(CaseTable):
    """A zone or a line in some layers of a MODFLOW model."""

    shape: Shape = required("The polygon or the line.")
    layers: Numbers = required("The numbers of the layers, from 1 at the top.")


class FlowTable(CaseTable):
    """Groundwater flow that is steady, or steady in stages."""

    one_of = (("conductivity", "modflow"),)
    needs: ClassVar = {
        "concentration": ("modflow", "it is for MODFLOW's packages; a well has its own"),
        "transport": ("modflow", "it needs the flow of that model too; add that"),
    }
    modflow: File | None = key("The mfsim.nam of a MODFLOW 6 simulation that has been run.")
    transport: Annotated[Entry, Leaf("a file's name, or false", str | bool)] = key(
        "The mfsim.nam, or the own name file, of the GWT model that gives all that the case leaves "
        "out. By default it is one in the flow's simulation. With false none is read.",
        True,
    )
    concentration: Named[Annotated[Signalled | AuxiliaryTable, Either()]] = key(
        "For some of its packages, the concentration of their water. For evapotranspiration, the "
        "most that it takes away.",
        {},
    )
    conductivity: SteadyCoefficient | None = key(
        "A field, one for each axis, or a matrix. In 3D also [horizontal, vertical]."
    )
    thickness: RegionalValue | None = key(
        "In 1D and plan view, a field that weights every integral. By default 1."
    )
    recharge: Scalar | None = key("A length per time. In 3D it enters at the top.")
    boundary: Several[FlowBoundaryTable] = key(
        "Conditions on the water. Elsewhere none crosses the boundary.", []
    )

    def check(self) -> None:
        for name in filter(self.has, ("thickness", "recharge", "boundary") if self.modflow else ()):
            raise self.error(name, "the MODFLOW model has its own; remove this")


class WellTable(CaseTable):
    """A well that pumps or injects water."""

    needs: ClassVar = {"signal": ("concentration", "it multiplies concentration; add that")}
    name: Text = required("Its name in probes and in the budget.")
    at: Numbers = required("Its place.")
    screen: Numbers | None = key("In 3D, [bottom, top]. By default the whole depth.")
    rate: StagedValue = required("Water per time, for the whole thickness. A negative one pumps.")
    concentration: Signalled | None = key(
        "The concentration of the water that it injects, which is clean by default."
    )
    signal: Signal | None = key("A factor in time on that concentration.")


class SpeciesTable(CaseTable):
    """A solute, which may be made from an earlier one."""

    needs: ClassVar = {"yield": ("parent", "it goes with parent; add that")}
    name: Text = required("Its name in columns and files.")
    retardation: RegionalValue = key("A field that multiplies the capacity.", 1)
    decay: Number = key("The rate of decay, of dissolved and sorbed mass alike.", 0)
    parent: Text | None = key("The species from which it is made.")
    mass_yield: Number = key("The mass made for each mass of the parent.", 1, name="yield")

    def check(self) -> None:
        if not re.fullmatch(r"\w[\w.,+ -]{0,60}", self.name):
            raise self.error(
                "name", "it names files too, so use letters, digits, blanks and _ . , + -"
            )
