"""The memory and the decay of a case. Each is one value, or a value for each region."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema import equation as schema
from fracdolfinx._case.schema.base import CaseTable
from fracdolfinx._case.schema.values import Regions
from fracdolfinx._case.stated.fields import Regional, read_regions
from fracdolfinx._case.stated.parameters import Parameters
from fracdolfinx._case.stated.temporal import Builder, read_memory


class ByRegion:
    """Call it for the value as ``Transport.problem`` takes it.

    Attributes:
        given: What builds it from the current parameters, or one such for each region.
    """

    def __init__(
        self,
        given: Entry | CaseTable,
        read: Callable[[Any], Builder],
        elsewhere: float | None = None,
    ) -> None:
        self.given = (
            read_regions(given, read, elsewhere) if isinstance(given, Regions) else read(given)
        )

    def __call__(self) -> Any:
        if not isinstance(self.given, Regional):
            return self.given()
        builders = [*self.given.regions.items(), (None, self.given.default)]
        return {region: build() for region, build in builders if build}


def read_memories(equation: schema.EquationTable, parameters: Parameters) -> ByRegion:
    given = equation.order or equation.memory
    assert given is not None
    return ByRegion(given, lambda item: read_memory(item, parameters))


def read_decays(given: Entry | CaseTable, parameters: Parameters) -> ByRegion:
    def read(entry: Entry) -> Builder:
        formula = parameters.formula(entry, "value")

        def build() -> float:
            if (rate := float(formula)) < 0:
                raise entry.error(f"it is {rate:g}; for growth use a positive reaction")
            return rate

        build()
        return build

    return ByRegion(given, read, elsewhere=0)
