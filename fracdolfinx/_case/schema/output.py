"""The ``[output]`` table."""

from __future__ import annotations

from typing import Annotated, ClassVar, Literal

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema.base import (
    CaseTable,
    Either,
    Flag,
    Groups,
    Leaf,
    Named,
    Number,
    Numbers,
    Text,
    key,
    required,
)
from fracdolfinx._case.schema.site import MapsTable, UnitsTable
from fracdolfinx._case.schema.values import (
    PlaceTable,
)

Quantity = Literal["resident", "flux_averaged", "immobile", "total"]


class Spaced(CaseTable):
    """A table that stands for a list of times."""

    first: Number = required("The first time.", name="from")
    to: Number = required("The last time.")
    count: Number = required("The number of times.")
    spacing: Annotated[Literal["linear", "log"], Leaf()] = key(
        "Whether the times, or their logarithms, are evenly spaced.", "linear"
    )


class ProbeTable(CaseTable):
    """A point and what to read there, or a well whose water is sampled."""

    one_of = (("at", "well"),)
    needs: ClassVar = {"quantity": ("at", "it goes with at; a well gives the mix of its water")}
    at: Numbers | None = key("The point.")
    well: Text | None = key(
        "The name of a [[well]]; or in a MODFLOW model, of a package of wells, a boundname or an "
        "observation."
    )
    quantity: Annotated[Quantity, Leaf()] = key("What to read.", "resident")


Times = Annotated[Numbers | Spaced, Either()]
Probes = Named[Annotated[Numbers | ProbeTable, Either()]]
_FlagOrList = Annotated[Entry, Leaf("true, false, or times", bool | list[float | str])]


class OutputTable(CaseTable):
    """What is read from the solution, and what is written."""

    times: Times | None = key(
        "The times of the tables: a list, or evenly spaced times. By default a transport model's."
    )
    probes: Probes = key("For each name, a point or a probe's table.", {})
    integrals: Named[Groups] = key('For each name, "all" or a region: ∫ capacity · u.', {})
    fluxes: Named[Annotated[Groups | PlaceTable, Either()]] = key(
        "For each name, a boundary: the flux that leaves through it. Or a MODFLOW model's line: "
        "the flux across it.",
        {},
    )
    fields: Annotated[_FlagOrList | Spaced, Either()] = key(
        "Whether to write field files at the output times; or times of their own.", True
    )
    budget: Flag = key("Whether to write the budget of mass.", False)
    limit: Number | None = key("A concentration whose times, area and contour are reported.")
    units: UnitsTable = key("For the labels of pictures.", {})
    maps: MapsTable = key("How a site's maps look.", {})
    gis: Flag | None = key(
        "Whether to write a GeoTIFF and the limit's contour. By default, for an outline or MODFLOW."
    )
    pixel: Number | None = key("The size of the GeoTIFF's pixels.")
    report: Flag = key("Whether to write report.html.", True)
    plots: Flag = key("Whether to draw pictures.", True)
    save: Flag | None = key("Whether to write solution.h5. By default, up to 250 MB.")
