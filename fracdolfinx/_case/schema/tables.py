"""The keys that say how a table of measurements is read."""

from __future__ import annotations

from typing import (
    Annotated,
    Any,
    Literal,
)

from fracdolfinx._case.schema.base import (
    File,
    Flag,
    Plain,
    Table,
    Text,
    key,
    required,
)

Column = Annotated[str | int, Plain("a column's name in quotes, or its number from 1")]
Columns = Annotated[str | int | list[str | int], Plain("a column's name or number, or a list")]
Anything = Annotated[Any, Plain()]
Between = Annotated[Literal["linear", "step"], Plain()]


class TableOptions(Table):
    """The keywords of ``read_table``."""

    sheet: Annotated[str | int, Plain("a sheet's name or number")] | None = key(
        "The sheet of a workbook, by name or number."
    )
    where: Annotated[dict[str, Any], Plain("a table of column = value pairs")] | None = key(
        "For some columns, the value or values that a row must have."
    )
    start: Anything = key('The moment of t = 0, or "first" for the earliest row.')
    time_unit: Text | None = key("What dates and clock times become: s, min, h, d or year.")
    decimal: Text | None = key("The decimal mark, where the numbers do not show it.")
    day_first: Flag | None = key("Whether 01/02/2024 is in February.")
    time_format: Text | None = key("A strptime pattern for the times.")
    overnight: Flag | None = key("Whether a clock that falls back has passed midnight.")
    missing: Anything = key("What else stands for no value, such as -9999.")
    separator: Text | None = key("Between cells, where the file does not show it.")
    encoding: Text | None = key(
        "The encoding of a text file that is neither Unicode nor Windows-1252."
    )

    def table_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in TableOptions.key_names()}


class TableFile(TableOptions):
    """A signal from two columns of a file."""

    file: File = required("A text table or a workbook.")
    time: Columns = key("The column of the times, or those of a date and a clock.", 1)
    column: Columns = key("The column of the values.", 2)
    kind: Between = key("Between rows, interpolate or hold the earlier value.", "linear")
