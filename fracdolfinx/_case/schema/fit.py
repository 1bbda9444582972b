"""The ``[fit]`` table."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import FiniteFloat, StringConstraints

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema.base import (
    CaseTable,
    Either,
    File,
    Leaf,
    Named,
    Number,
    Several,
    Text,
    key,
    required,
)
from fracdolfinx._case.schema.tables import Column, Columns, TableOptions

_Real = Annotated[float, Leaf("a finite number", FiniteFloat)]
_Whole = Annotated[int, Leaf("a whole number")]
_Probes = Annotated[bool | list[str], Leaf("true, false, or a list of probes")]
_Date = Annotated[str, StringConstraints(pattern=r"^\d{4}-\d\d-\d\d")]
_Bounds = Annotated[Entry, Leaf("a list of two numbers or dates", list[float | _Date])]


class InColumn(CaseTable):
    """A column of the table."""

    column: Column = required("Its name, or its number from 1.")


Observed = Annotated[Column | InColumn, Either()]
_Weight = Annotated[Annotated[float | str, Leaf("a number or a column")] | InColumn, Either()]
_Scale = Annotated[Literal["linear", "log"], Leaf()]


class Measured(TableOptions):
    """A table of measurements, and what it is compared with."""

    data: File | None = key("The table of measurements. The option --data replaces it.")
    time: Columns = key("The column of the times, or those of a date and a clock.", 1)
    observe: Named[Observed] = key("For some columns of [output], the table's column.", {})
    probe: Column | None = key("In a long table, the column that names each row's probe.")
    value: Column | None = key("In a long table, the column of the values.")
    scale: _Probes = key("The probes whose values have an unknown factor.", False)
    background: _Probes = key("The probes whose values have an unknown offset.", False)
    weights: Annotated[_Scale | Named[_Weight], Either()] = key(
        "The scale on which errors are alike, or for each probe a weight or a column.", "linear"
    )
    detection_limit: Annotated[_Real | Named[_Real], Either()] | None = key(
        "Smaller values count as below it. One number, or one for each probe."
    )

    @property
    def is_long(self) -> bool:
        """Whether probe and value stand for observe. An experiment's own choice comes first."""
        return not self.has("observe") and None not in (self.probe, self.value)


class ExperimentTable(Measured):
    """One of several experiments. What it leaves out is taken from [fit]."""

    name: Text | None = key("Its name in columns. By default, that of its data file.")
    set: Named[Number] = key("The parameters that differ in this experiment.", {})


class FitTable(Measured):
    """Measurements, and the parameters that are fitted to them."""

    experiment: Several[ExperimentTable] = key("Several experiments that share the parameters.", [])
    vary: Named[_Bounds] = key("For each fitted parameter, its lower and upper bound.", {})
    loss: Annotated[Literal["linear", "huber", "cauchy"], Leaf()] = key(
        "huber bounds the pull of an outlier, and cauchy all but ignores it.", "linear"
    )
    loss_scale: _Real | None = key("The residual at which the loss sets in.")
    starts: _Whole | None = key("How many starting points are tried.")
    max_steps: _Whole = key("The most steps of each search.", 100)
    tol: _Real | None = key(
        "The tolerance of the solves. By default the solver's, but at most 1e-6, or 1e-4 with "
        "time steps."
    )
    memories: Several[Text] | None = key("The memories that `fracdolfinx compare` ranks.")
    immobile: Annotated[Literal["empty", "equilibrium"], Leaf()] | None = key(
        "How the immobile water of the compared memories starts. By default, as the case's own."
    )

    def check(self) -> None:
        tables: list[Measured] = [self, *self.experiment]
        for table in tables:
            if table.has("observe") and (table.has("probe") or table.has("value")):
                raise table.error("observe", "probe and value stand for it; keep only one of them")
        for table in self.experiment or tables:
            absent = [key for key in ("probe", "value") if not (table.has(key) or self.has(key))]
            if table.observe or not (absent or table.has("observe")):
                continue
            if len(absent) == 1:
                raise table.error(
                    absent[0], 'a long table needs both, as probe = "well" and value = "result"'
                )
            if table.has("observe") or not self.observe:
                raise table.error(
                    "observe",
                    'give each probe its column, as observe = { well = "conc" }; or, for a long '
                    "table, give probe and value",
                )
