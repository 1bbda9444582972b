"""Named numbers, and the expressions that use them."""

from __future__ import annotations

import graphlib
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.expressions import Expression, dates, is_name, parse
from fracdolfinx._case.expressions.tokens import suggestion
from fracdolfinx._case.stated.calendar import TimeAxis
from fracdolfinx._errors import InputError
from fracdolfinx._io.calendar import length_of

# What a change costs: a new mesh, new terms from the same forms, a new memory, or a new value.
Role = Literal["mesh", "terms", "memory", "value"]
AXES = ("x", "y", "z")
_LATEST_YEAR = 2999  # as in the other forms of dates


@dataclass(frozen=True, eq=False)
class Formula:
    """An expression of a case file. It is always evaluated with the current parameters."""

    entry: Entry
    expression: Expression
    parameters: Parameters

    def __float__(self) -> float:
        with self.entry.blame():
            return self.expression.number(self.parameters.values)

    @property
    def holds_time(self) -> bool:
        """A parameter may be called t too, and then is not the time."""
        return "t" in self.expression.names - self.parameters.values.keys()

    @property
    def unknowns(self) -> frozenset[str]:
        """The concentrations that it holds: u, or the names of species."""
        return self.expression.names - self.parameters.values.keys() - {*AXES, "t"}

    def array(self, **variables: Any) -> np.ndarray:
        used = self.expression.names - variables.keys()
        with self.entry.blame():
            return self.expression.array({n: self.parameters.values[n] for n in used} | variables)

    def at(self, x: np.ndarray) -> np.ndarray:
        """The values at points of shape (dimension, n)."""
        return self.array(**dict(zip(AXES, x, strict=False)))


class Parameters:
    """The ``[parameters]`` table, and a record of what each one is used for.

    Attributes:
        time_unit: The case's unit of time, which may be empty.
        calendar: What its dates mean, if it has a start.
        values: That of each parameter. A date's is its time.
    """

    def __init__(self, table: Entry, axis: TimeAxis | None = None) -> None:
        self.time_unit, self.calendar = axis or TimeAxis()
        self._table, self._entries = table, table.named()
        self._definitions: dict[str, Expression] = {}
        for name, entry in self._entries.items():
            if not is_name(name) or name in AXES:
                raise entry.error(
                    "rename it: a name has letters, digits and _, starts with no digit, and is "
                    "none of x, y, z, pi, and, or, not"
                )
            with entry.blame():
                self._definitions[name] = parse(entry.value, self._time_of)
                self._definitions[name].check_names(self._entries)
        self.values = self._evaluated(self._definitions)
        self._used: dict[Role, set[str]] = defaultdict(set)

    def formula(self, entry: Entry, role: Role, variables: Collection[str] = ()) -> Formula:
        """Parse a number, or a function of ``variables``. Only one of t may hold dates."""
        with entry.blame():
            holds_time = "t" in variables and "t" in parse(entry.value, self._time_of).names
            expression = parse(entry.value, self._time_of if holds_time else None)
        return self._checked(entry, expression, role, variables)

    def time(self, entry: Entry, role: Role) -> Formula:
        """Parse a time, which may be a date or hold some."""
        with entry.blame():
            formula = self._checked(entry, parse(entry.value, self._time_of), role, ())
            used = (self._definitions[name] for name in formula.expression.names)
            for text in (expression.text for expression in (formula.expression, *used)):
                if dates.may_be_a_short_date(text):
                    raise InputError(f"{text} may be a date{dates.ADVICE}")
                if self._may_be_a_year(text):
                    raise InputError(
                        f"{text} may be a year; write a date as {text}-01-01, and so many years "
                        f"after the start as {text}.0"
                    )
        if self.calendar and float(formula) < 0:
            raise entry.error(f"{entry.value} lies before the start, {self.calendar.start}")
        return formula

    def _may_be_a_year(self, text: str) -> bool:
        """A whole number, where the time counts years from a start that is no later."""
        if not self.calendar or length_of(self.time_unit) != length_of("year"):
            return False
        return text.isdecimal() and self.calendar.start.year <= int(text) <= _LATEST_YEAR

    def _time_of(self, date: str) -> float:
        if self.calendar is None:
            unit = "" if self.time_unit else ' and unit = "d" (or s, min, h, year)'
            raise InputError(
                f"{date} is a date, but the date of t = 0 is unknown; add a table [time] with "
                f"start = YYYY-MM-DD{unit}"
            )
        return self.calendar.time(date)

    def _checked(
        self, entry: Entry, expression: Expression, role: Role, variables: Collection[str]
    ) -> Formula:
        unknown = expression.names - self.values.keys() - set(variables)
        if "t" in unknown:
            raise entry.error(
                't is known only in a signal, as in signal = "sin(t)", in the fields of '
                "[equation], and in a rate or a boundary's value; the others change in stages"
            )
        if "u" in unknown:
            raise entry.error("u is known only in sorbed and in a source; write that part there")
        if axes := sorted(unknown.intersection(AXES)):
            allowed = f"only of {', '.join(variables)} and" if variables else "only of"
            raise entry.error(f"{axes[0]} is unknown here: this is a function {allowed} parameters")
        if clash := sorted(expression.names & self.values.keys() & set(variables)):
            raise entry.error(f"{clash[0]} is this function's variable; rename that parameter")
        with entry.blame():
            expression.check_names({*self.values, *variables})
        self._used[role] |= expression.names - set(variables)
        formula = Formula(entry, expression, self)
        if expression.names.isdisjoint(variables):
            float(formula)
        return formula

    def formulas(self, entry: Entry, role: Role, length: int | None = None) -> list[Formula]:
        return [self.formula(item, role) for item in entry.items(length)]

    def count(self, entry: Entry, largest: int, least: int = 1) -> int:
        number = float(self.formula(entry, "mesh"))
        if not least <= number <= largest or abs(number - round(number)) > 1e-12 * number:
            raise entry.error(
                f"must be a whole number from {least} to the limit of {largest:,}, not {number:g}"
            )
        return round(number)

    def feeding(self, *roles: Role) -> set[str]:
        """The parameters that these roles use, directly or through others."""
        found: set[str] = set()
        waiting = [name for role in roles for name in self._used[role]]
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += self._definitions[name].names
        return found

    def assign(self, changes: Mapping[str, Any]) -> None:
        """Replace definitions, and evaluate all that depend on them. A failure changes nothing."""
        definitions = dict(self._definitions)
        for name, value in changes.items():
            if name not in definitions:
                advice = suggestion(name, definitions, "parameters")
                raise self._table.error(f"there is no parameter {name!r}{advice}")
            with self._entries[name].blame():
                definitions[name] = parse(value, self._time_of)
                definitions[name].check_names(definitions)
        self.values, self._definitions = self._evaluated(definitions), definitions

    def definitions(self) -> dict[str, str]:
        """What ``assign`` takes to bring back the present state."""
        return {name: expression.text for name, expression in self._definitions.items()}

    def _evaluated(self, definitions: Mapping[str, Expression]) -> dict[str, float]:
        graph = {name: sorted(expression.names) for name, expression in definitions.items()}
        try:
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1]
            raise self._entries[cycle[0]].error(
                f"it is defined by itself ({' -> '.join(cycle)}); give one of these a number"
            ) from None
        values: dict[str, float] = {}
        for name in order:
            with self._entries[name].blame():
                values[name] = definitions[name].number(values)
        return {name: values[name] for name in definitions}
