"""Values that may differ by region and change in stages."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Generic, TypeVar

from pydantic import AfterValidator, WithJsonSchema

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema.base import (
    FILES_OF_FIELDS,
    CaseTable,
    Either,
    File,
    Groups,
    Leaf,
    Named,
    Number,
    Several,
    key,
    required,
)
from fracdolfinx._case.schema.tables import ValueOptions

T = TypeVar("T")


class Mapped(ValueOptions):
    """A field from a file."""

    one_of = (("raster", "points"),)
    needs: ClassVar = {
        "band": ("raster", "it goes with a raster"),
        **{
            name: ("points", "it goes with points")
            for name in ("columns", *ValueOptions.key_names())
            if name != "missing"
        },
    }
    raster: File | None = key("A GeoTIFF or an ASCII grid.")
    points: File | None = key("A table of scattered points, or a GIS file of them.")
    band: Annotated[int, Leaf("a whole number")] = key("The raster's band, counted from 1.", 1)
    columns: Annotated[list[str | int], Leaf("a list of columns")] | None = key(
        "The columns of the coordinates, and then that of the values."
    )
    factor: Number = key("It multiplies the values, and may be fitted.", 1)


def _names_a_file(table: dict[str, Any]) -> dict[str, Any]:
    if not table.keys() & FILES_OF_FIELDS:
        raise ValueError
    return table


# Its keys are checked as it is read, since it may stand anywhere in a vector or a matrix.
_Mapped = Annotated[
    dict[str, Any],
    AfterValidator(_names_a_file),
    WithJsonSchema(
        {
            "type": "object",
            "propertyNames": {"enum": Mapped.key_names()},
            "oneOf": [{"required": [name]} for name in Mapped.one_of[0]],
        }
    ),
]
_Value = float | str | _Mapped
Value = Annotated[Entry, Leaf("a number or an expression in quotes", _Value)]
Tensor = Annotated[
    Entry,
    Leaf("a number, an expression in quotes, or a list", _Value | list[_Value | list[_Value]]),
]


class PlaceTable(CaseTable):
    """A part of the boundary."""

    one_of: ClassVar[tuple[tuple[str, ...], ...]] = (("on", "where"),)
    on: Groups | None = key('A group\'s name or number, a list of them, or "all".')
    where: Number | None = key("A condition that all vertices of a facet meet.")


class Regions(CaseTable, Generic[T]):
    """A value for each group of cells."""

    is_value = True
    regions: Named[T] = required("A value for each group of cells, by name or number.")
    default: T | None = key("The value in all other cells.")

    def check(self) -> None:
        if not self.regions:
            raise self.entry.error("regions is empty; give each group a value, as { clay = 1e-4 }")


class Schedule(CaseTable, Generic[T]):
    """Values, and the times from which they hold."""

    starts: Several[Number] = required("Rising times, of which the first is 0.")
    values: Several[T] = required("One value for each start.")

    def check(self) -> None:
        self.entry.child("values").items(len(self.starts))


class Staged(CaseTable, Generic[T]):
    """A value that changes at given times."""

    is_value = True
    stages: Schedule[T] = required("The times and the values.")


class BySpecies(CaseTable, Generic[T]):
    """Data for some species. Those that are left out have 0."""

    species: Named[T] = required("A value for each species, by name.")


# A field may use the coordinates. Whether it is a scalar, a vector or a matrix is checked with the
# mesh's dimension.
SteadyCoefficient = Annotated[Tensor | Regions[Tensor], Either()]
Coefficient = Annotated[Tensor | Regions[Tensor] | Staged[SteadyCoefficient], Either()]
RegionalNumber = Annotated[Number | Regions[Number], Either()]
StagedValue = Annotated[Value | Staged[Value], Either()]
RegionalValue = Annotated[Value | Regions[Value], Either()]

# Data are for the first species, unless they name others.
Data = Annotated[Value | BySpecies[Value], Either()]
StagedData = Annotated[Value | Staged[Value] | BySpecies[StagedValue], Either()]
RegionalData = Annotated[Value | Regions[Value] | BySpecies[RegionalValue], Either()]
Scalar = Annotated[Value | Regions[Value] | Staged[RegionalValue], Either()]
ScalarData = Annotated[Value | Regions[Value] | Staged[RegionalValue] | BySpecies[Scalar], Either()]
