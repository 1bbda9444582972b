"""Rows and cells as a file holds them, and what a cell looks like before it is converted."""

import re
import unicodedata
from typing import NamedTuple

MAX_BYTES = 50_000_000
MAX_ROWS = 1_100_000
MAX_CELLS = 10_000_000

#: Text without blanks around it, or a number from a workbook.
Cell = str | float


class Row(NamedTuple):
    """The cells of one line, which is numbered from 1."""

    line: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        """The cell in a column, numbered from 0; empty past the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""


class RawTable(NamedTuple):
    """The rows of a text file or a sheet, less the empty ones."""

    rows: list[Row]
    separator: str | None = None


def _mantissa(groups: str, point: str) -> str:
    return rf"(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)(?:{point}\d*)?|{point}\d+"


GROUP_MARKS = " \u00a0\u202f\u2009'’"
_SIGN, _EXPONENT = "[-+−–]?", r"(?:[eEdD][-+−–]?\d+)?"
# Fortran leaves out the E before an exponent of three digits. A range such as 0.5-100 is not one.
FORTRAN = re.compile(r"([-+]?\d?\.\d{2,})([-+][1-3]\d\d)")
WITH_POINT = re.compile(
    rf"{_SIGN}(?:{_mantissa(GROUP_MARKS + ',', '[.]')}){_EXPONENT}|{FORTRAN.pattern}"
)
WITH_COMMA = re.compile(rf"{_SIGN}(?:{_mantissa(GROUP_MARKS + '.', ',')}){_EXPONENT}")

CLOCK = re.compile(
    r"(?P<minus>[-−])?(?P<hour>\d{1,6}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
DATE = re.compile(
    rf"(\d{{4}}|\d\d?|{_MONTH}(?=\.? ))(?:[-/]|\.? |\.)(\d\d?|{_MONTH})(?:[-/]|[.,]? |\.)"
    r"(\d{4}|\d\d?)(?:(?:T|,?\s+)(?P<clock>\d\d?:\d.*))?",
    re.IGNORECASE,
)


def is_number(cell: Cell) -> bool:
    """Whether the cell is a plain number, with either decimal mark."""
    return isinstance(cell, float) or bool(WITH_POINT.fullmatch(cell) or WITH_COMMA.fullmatch(cell))


def is_moment(cell: Cell) -> bool:
    """Whether the cell is a date, a clock time or both."""
    return isinstance(cell, str) and bool(CLOCK.fullmatch(cell) or DATE.fullmatch(cell))


def fold(text: str) -> str:
    """The text without the differences of case, spacing and accent encoding."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def squeeze(text: str) -> str:
    """The letters and digits of a name, so that `Lab_Qualifier` is `lab qualifier`."""
    return re.sub(r"[\W_]", "", fold(text))


def as_text(cell: Cell) -> str:
    """The cell as a spreadsheet shows it."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def shown(cell: Cell) -> str:
    """The cell in quotes, cut short for a message."""
    text = as_text(cell)
    return repr(text if len(text) <= 60 else text[:60] + "…")


def listed(cells: list[Cell] | list[str]) -> str:
    """The first few cells, for a message."""
    return ", ".join(map(shown, cells[:20])) + ", …" * (len(cells) > 20)
