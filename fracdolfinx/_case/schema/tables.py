"""The keys that say how a table of measurements is read."""

from __future__ import annotations

from typing import (
    Annotated,
    Any,
    Literal,
)

from fracdolfinx._case.schema.base import (
    CaseTable,
    File,
    Flag,
    Leaf,
    Text,
    key,
    required,
)

Column = Annotated[str | int, Leaf("a column's name in quotes, or its number from 1")]
Columns = Annotated[str | int | list[str | int], Leaf("a column's name or number, or a list")]
Anything = Annotated[Any, Leaf()]
Between = Annotated[Literal["linear", "step"], Leaf()]
_Describing = Annotated[
    str | int | bool | dict[str, str | int | bool],
    Leaf("a column's name or number, false, or a table of them by value column"),
]
_Codes = Annotated[
    dict[str, Literal["value", "below", "missing"]],
    Leaf('a table of code = "value", "below" or "missing"'),
]


class ValueOptions(CaseTable):
    """The keywords of ``read_table`` that choose rows and read their values."""

    sheet: Annotated[str | int, Leaf("a sheet's name or number")] | None = key(
        "The sheet of a workbook, by name or number."
    )
    where: Annotated[dict[str, Any], Leaf("a table of column = value pairs")] | None = key(
        "For some columns, the value or values that a row must have."
    )
    decimal: Text | None = key("The decimal mark, where the numbers do not show it.")
    missing: Anything = key("What else stands for no value, such as -9999.")
    codes: _Codes | None = key("For each of a laboratory's own qualifiers, its meaning.")
    unit: Text | None = key(
        "What values are converted to. By default, that in the heading, or else the earliest row's."
    )
    qualifier_column: _Describing | None = key("The column of the qualifiers, or false for none.")
    limit_column: _Describing | None = key("The column of the limits, or false for none.")
    unit_column: _Describing | None = key("The column of the units, or false for none.")
    separator: Text | None = key("Between cells, where the file does not show it.")
    encoding: Text | None = key(
        "The encoding of a text file that is neither Unicode nor Windows-1252."
    )

    def table_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ValueOptions.key_names()}


class TableOptions(ValueOptions):
    """The keywords of ``read_table``."""

    start: Anything = key('The moment of t = 0, or "first". By default, the start of [time].')
    time_unit: Text | None = key(
        "The unit of its times: s, min, h, d or year. They are converted to the case's."
    )
    day_first: Flag | None = key("Whether 01/02/2024 is in February.")
    time_format: Text | None = key('A strptime pattern, or "serial" for a spreadsheet\'s days.')
    overnight: Flag | None = key("Whether a clock that falls back has passed midnight.")

    def table_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in TableOptions.key_names()}


class TableFile(TableOptions):
    """A signal from two columns of a file."""

    file: File = required("A text table or a workbook.")
    time: Columns = key("The column of the times, or those of a date and a clock.", 1)
    column: Columns = key("The column of the values.", 2)
    kind: Between = key("Between rows, interpolate or hold the earlier value.", "linear")
