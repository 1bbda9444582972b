"""Columns of numbers, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

from fracdolfinx._errors import InputError
from fracdolfinx._io.tables.cells import (
    FORTRAN,
    GROUP_MARKS,
    WITH_COMMA,
    WITH_POINT,
    Cell,
    RawTable,
    shown,
)
from fracdolfinx._io.tables.qualifiers import split_result

_OTHER = {".": ",", ",": "."}
_PATTERNS = {".": WITH_POINT, ",": WITH_COMMA}
_PLAIN = str.maketrans("−–dD", "--ee", GROUP_MARKS)


def read_numbers(cells: dict[int, Cell], grid: RawTable, decimal: str | None) -> dict[int, float]:
    """Convert one column's cells, given by line, all of which pass `is_number`.

    A cell such as 1,234 has two readings. The rest of its column must settle it, or else the
    rest of the table, or else `decimal`.
    """
    texts = {line: cell for line, cell in cells.items() if isinstance(cell, str)}
    numbers = {line: cell for line, cell in cells.items() if isinstance(cell, float)}
    settled: dict[str, str] = {}
    for line, text in texts.items():
        mark = decimal or _proven_mark(text)
        if mark is None and (written := _written_mark(text)):
            if written not in settled:
                settled[written] = _settle(line, text, texts.values(), grid)
            mark = settled[written]
        numbers[line] = _convert(line, text, mark or ".")
    return numbers


def _written_mark(text: str) -> str | None:
    return "," if "," in text else "." if "." in text else None


def _proven_mark(text: str) -> str | None:
    """The decimal mark of a number that reads in only one way."""
    point, comma = WITH_POINT.fullmatch(text), WITH_COMMA.fullmatch(text)
    return None if bool(point) == bool(comma) else "." if point else ","


def _settle(line: int, text: str, column: Iterable[str], grid: RawTable) -> str:
    """The decimal mark for a number with one mark, before three digits."""
    written = str(_written_mark(text))
    other = _OTHER[written]
    marks = {mark for cell in column if (mark := _proven_mark(cell))}
    if marks == {other}:
        return other  # Beside 3.5, the comma of 1,200 groups thousands.
    if not marks:
        sample = grid.rows[:: len(grid.rows) // 1000 + 1]
        near = (split_result(cell).number for row in sample for cell in row.cells)
        marks = {mark for cell in near if isinstance(cell, str) and (mark := _proven_mark(cell))}
    # Semicolons are the sign of a region in which 1.234 is over a thousand.
    if marks == {written} or (not marks and written == "." and grid.separator != ";"):
        return written
    raise InputError(
        f"line {line}: {shown(text)} is ambiguous: it is {_convert(line, text, written):g} with "
        f'decimal="{written}", and {_convert(line, text, other):g} with decimal="{other}"; '
        "state which"
    )


def _convert(line: int, text: str, mark: str) -> float:
    if not _PATTERNS[mark].fullmatch(text):
        raise InputError(f'line {line}: {shown(text)} is not a number with decimal="{mark}"')
    plain = text.translate(_PLAIN).replace(_OTHER[mark], "").replace(",", ".")
    value = float("e".join(parts.groups()) if (parts := FORTRAN.fullmatch(plain)) else plain)
    if not math.isfinite(value):
        raise InputError(f"line {line}: {shown(text)} is too large a number")
    return value


def starts_as_number(cell: Cell) -> bool:
    """Whether the cell may be a mistyped or annotated number, and not a note."""
    return isinstance(cell, float) or bool(re.match(r"[-+−–(<>≤≥=~≈'.,\s]{0,4}\d", cell))
