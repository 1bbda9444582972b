"""The memory and the decay of a case. Each is one value, or a value for each region."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema import equation as schema
from fracdolfinx._case.schema.base import CaseTable, entry_of
from fracdolfinx._case.schema.values import Regions
from fracdolfinx._case.stated.fields import read_regions
from fracdolfinx._case.stated.parameters import Parameters
from fracdolfinx._case.stated.temporal import Builder, read_memory


class Choice(NamedTuple):
    """One value in the file, and what builds it from the current parameters."""

    entry: Entry
    build: Builder


class ByRegion:
    """Call it for the value as ``Transport.problem`` takes it.

    Attributes:
        given: One choice, or one for each region.
    """

    def __init__(
        self,
        given: Entry | CaseTable,
        read: Callable[[Any], Builder],
        elsewhere: float | None = None,
    ) -> None:
        def choice(item: Entry | CaseTable) -> Choice:
            return Choice(entry_of(item), read(item))

        self.given = (
            read_regions(given, choice, elsewhere) if isinstance(given, Regions) else choice(given)
        )

    def __call__(self) -> Any:
        if isinstance(self.given, Choice):
            return self.given.build()
        choices = [*self.given.regions.items(), (None, self.given.default)]
        return {region: choice.build() for region, choice in choices if choice}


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
