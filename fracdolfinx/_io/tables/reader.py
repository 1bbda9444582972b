"""From a file to measurements."""

import datetime as dt
import logging
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._io.encoding import decode
from fracdolfinx._io.tables.cells import MAX_BYTES, MAX_CELLS, RawTable, Row, fold, listed
from fracdolfinx._io.tables.companions import Companions
from fracdolfinx._io.tables.conversion import in_one_unit
from fracdolfinx._io.tables.decimals import read_numbers
from fracdolfinx._io.tables.layout import (
    Column,
    TableLayout,
    check_alignment,
    check_single_table,
    find_layout,
    holds_data,
)
from fracdolfinx._io.tables.moments import Start, TimeOrigin, Timing
from fracdolfinx._io.tables.qualifiers import Codes, checked_codes, is_result
from fracdolfinx._io.tables.results import Reported, ResultColumn
from fracdolfinx._io.tables.samples import Samples
from fracdolfinx._io.tables.selection import Choices, Selection
from fracdolfinx._io.tables.sentinels import refuse_sentinels
from fracdolfinx._io.tables.text import SEPARATORS, split_text
from fracdolfinx._io.tables.times import TimeColumns
from fracdolfinx._io.tables.workbook import Sheet, is_workbook, read_sheets

logger = logging.getLogger(__name__)

#: A column for all values, one for each column of values, False for none, or None to find it.
Describing = Column | Mapping[Any, Column | Literal[False]] | Literal[False] | None


class LeftOut(NamedTuple):
    """A row that gave no measurement: its line in the file or sheet, from 1, and the reason."""

    line: int
    reason: str


@dataclass(frozen=True, eq=False)
class Measurements:
    """Columns of values against time. The arrays are read-only.

    Attributes:
        times: In rising order; repeated times keep their order in the file.
        values: Indexed `[row, column]`; NaN where a column has no value.
        below_limit: True for a non-detect; `values` then holds its limit, or 0 if none is stated.
        names: The names of the value columns, or with `by` of the series.
        left_out: Every row that is not used, apart from the header and empty rows.
        lines: The line that each row came from.
        units: The unit of each column, or None if the table states none.
        start: The date of t = 0, or None if it has none.
        time_unit: That of `times`, if there is a `start`.
        gaps: Those of `left_out` that were selected, but lack a time or a usable value.
        places: For each column such as `well` that differs within one series, what it holds.
    """

    times: NDArray[np.float64]
    values: NDArray[np.float64]
    below_limit: NDArray[np.bool_]
    names: tuple[str, ...]
    left_out: tuple[LeftOut, ...]
    lines: NDArray[np.int64]
    units: tuple[str | None, ...]
    start: dt.datetime | None
    time_unit: str | None
    gaps: tuple[LeftOut, ...]
    places: Mapping[str, Sequence[str]]

    def __post_init__(self) -> None:
        for array in (self.times, self.values, self.below_limit, self.lines):
            array.flags.writeable = False


def read_table(
    path: str | os.PathLike[str],
    time: Column | Sequence[Column] = 1,
    columns: Column | Iterable[Column] = (2,),
    by: Column | None = None,
    *,
    sheet: str | int | None = None,
    where: Mapping[Any, Any] | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    codes: Mapping[str, str] | None = None,
    unit: str | None = None,
    qualifier_column: Describing = None,
    limit_column: Describing = None,
    unit_column: Describing = None,
    separator: str | None = None,
    encoding: str | None = None,
    start: Start | TimeOrigin = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    time_format: str | None = None,
    overnight: bool | None = None,
) -> Measurements:
    """Read measurements from a text table or a workbook, known by its content.

    Args:
        path: The file, of at most 50 MB.
        time: The time column, by name or by number from 1; or a date and a clock column.
        columns: The value columns, likewise.
        by: In a long table, the column that names each row's series, such as its well. The one
            value column then gives a column for each series.
        sheet: A sheet's name or number. By default, the one sheet that fits.
        where: For each of some columns, the value or values that a row must have.
        decimal: `"."` or `","`, where the numbers do not show it.
        missing: More cell contents that mean "no value", such as -9999.
        codes: For more qualifiers or words, their meaning: `"value"`, `"below"` or `"missing"`.
        unit: What the values are converted to. By default, the unit in the column's name, or
            else that of the earliest row.
        qualifier_column: The column of the qualifiers, one for each value column as a mapping,
            or False for none. By default, those with a known name.
        limit_column: Likewise, that of the detection or reporting limits.
        unit_column: Likewise, that of the units.
        separator: A tab, `";"`, `"|"`, `","`, or `" "` for any run of blanks.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1252.
        start: The moment of t = 0, or `"first"` for the earliest row. A `Calendar` gives the
            start and the unit; plain numbers are in that unit, unless their heading has one.
        time_unit: What dates, clock times and numbers under a heading such as `t (h)` are
            converted to: s, min, h, d or year.
        day_first: Whether 01/02/2024 is in February, where the dates do not show it.
        time_format: A `strptime` pattern, or `"serial"` for a spreadsheet's numbers of days.
        overnight: Whether a clock that falls back by over 12 hours has passed midnight.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is ambiguous, too large or not such a table.

    Returns:
        ``times`` of shape [row], and ``values`` and ``below_limit`` of shape [row, column].

    Example:
        >>> rows = ["hours;Br", "0,5;1,25", "1,0;<0,1"]
        >>> np.savetxt("well.csv", rows, fmt="%s")
        >>> table = fd.read_table("well.csv", time="hours", columns=["Br"])
        >>> table.times, table.values[:, 0]
        (array([0.5, 1. ]), array([1.25, 0.1 ]))
    """
    clock, wanted, where = _columns(time, "time"), _columns(columns, "columns"), where or {}
    groups = [] if by is None else _columns([by], "by")
    _check_options(clock, where, decimal, separator)
    if groups and len(wanted) > 1:
        raise InputError("by parts one column of values into series, so give columns only one")
    if not isinstance(unit, str | None):
        raise InputTypeError(f'unit takes the likes of "mg/L", not {unit!r}')
    if isinstance(start, TimeOrigin):
        conversion = start.start, time_unit or start.unit
        timing = Timing(*conversion, day_first, time_format, overnight, is_for_dates_only=True)
    else:
        timing = Timing(start, time_unit, day_first, time_format, overnight)
    given = {"qualifier": qualifier_column, "limit": limit_column, "unit": unit_column}
    stated = _stated_columns(given, wanted)
    meanings, absent = checked_codes(codes or {}), Choices(() if missing is None else missing)

    def locate(grid: RawTable) -> TableLayout:
        describing = [column for roles in stated for column in roles.values() if column]
        return find_layout(grid, clock[0], wanted, [*clock[1:], *where, *groups, *describing])

    def row_count(grid: RawTable) -> int:
        layout = locate(grid)
        first, *rest = (layout.indices[column] for column in (clock[0], *wanted))
        return sum(holds_data(row, first, rest) for row in layout.body)

    source = os.fspath(path)
    try:
        data = _read_bytes(Path(path))
        if is_workbook(data):
            chosen = _choose_sheet(read_sheets(data), sheet, row_count)
            grid, source = chosen.grid, f"{source}, sheet {chosen.name!r}"
        elif sheet is not None:
            raise InputError("this is a text file, which has no sheets; leave out sheet")
        else:
            grid = split_text(decode(data, encoding), separator)
        layout = locate(grid)
        results = _result_columns(layout, wanted, stated, meanings, absent)
        timed = [layout.indices[column] for column in clock]
        samples = Samples(layout, layout.indices[groups[0]] if groups else None)
        selection = Selection(layout, timed[0], results, where, samples, absent, bool(time_format))
        check_alignment(grid, layout, selection.rows, separator is not None)
        series = samples.series(selection.rows)
        times, origin = TimeColumns(grid, layout, timed, timing, decimal).read([*series.values()])
        check_single_table(layout, times)
        lines = sorted(times, key=lambda line: (times[line], line))
        marks = None if missing is None else absent
        converted = [
            in_one_unit(column, _numbers(cells, grid, decimal, marks), lines, unit, source)
            for column, cells in zip(results, selection.values, strict=True)
        ]
        table = np.column_stack([column.values for column in converted])
        below_limit = np.column_stack([column.below_limit for column in converted])
        if groups:
            is_own = _membership(series, lines, layout.name(groups[0]))
            table, below_limit = np.where(is_own, table, math.nan), below_limit & is_own
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    left_out = _left_out(grid, layout, selection)
    logger.info("%s: read %d rows and left out %d", source, len(times), len(left_out))
    return Measurements(
        times=np.array([times[line] for line in lines]),
        values=table,
        below_limit=below_limit,
        names=tuple(series if groups else map(layout.name, wanted)),
        left_out=left_out,
        lines=np.array(lines),
        units=tuple(column.unit for column in converted) * len(series),
        start=origin,
        time_unit=timing.time_unit if origin else None,
        gaps=tuple(LeftOut(line, selection.reasons[line]) for line in sorted(selection.gaps)),
        places=samples.places(series.values()),
    )


def header_and_rows(path: Path) -> tuple[Row | None, list[Row]]:
    """The rows from the first that holds two numbers, after the row above them, if there is one."""
    data = _read_bytes(path)
    try:
        grid = read_sheets(data)[0].grid if is_workbook(data) else split_text(decode(data), None)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for number, row in enumerate(grid.rows):
        if sum(map(is_result, row.cells)) >= 2:
            return grid.rows[number - 1] if number else None, grid.rows[number:]
    raise InputError(f"{path}: no row holds two numbers")


def _columns(given: Any, option: str) -> list[Column]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    columns = list(given) if several else [given]
    if not columns:
        raise InputError(f"{option} needs at least one column")
    for column in columns:
        if isinstance(column, bool) or not isinstance(column, str | numbers.Integral):
            raise InputTypeError(f"{option} takes a column's name or number, not {column!r}")
        if not isinstance(column, str) and column < 1:
            raise InputError(f"{option}: columns are numbered from 1, so {column} is not one")
    return [column if isinstance(column, str) else int(column) for column in columns]


def _check_options(clock: list[Column], where: Any, decimal: Any, separator: Any) -> None:
    if len(clock) > 2:
        raise InputError("time takes one column, or two: a date and a clock time")
    if not isinstance(where, Mapping):
        raise InputTypeError(f'where takes the likes of {{"station": "A"}}, not {where!r}')
    for column in where:
        _columns([column], "where")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    if separator not in (None, *SEPARATORS):
        raise InputError(f"separator must be one of {SEPARATORS}, not {separator!r}")


def _stated_columns(
    given: Mapping[str, Describing], wanted: list[Column]
) -> list[dict[str, Column | None]]:
    """For each column of values, those that the user says describe it, by role. None is none."""
    stated: list[dict[str, Column | None]] = [{} for _ in wanted]
    names = [fold(str(column)) for column in wanted]
    for role, choice in given.items():
        option = f"{role}_column"
        if choice is None:
            continue
        pairs = choice if isinstance(choice, Mapping) else dict.fromkeys(wanted, choice)
        for owner, column in pairs.items():
            if fold(str(owner)) not in names:
                raise InputError(f"{option}: {owner!r} is not one of the value columns, {wanted}")
            chosen = None if column is False else _columns([column], option)[0]
            stated[names.index(fold(str(owner)))][role] = chosen
    return stated


def _result_columns(
    layout: TableLayout,
    wanted: list[Column],
    stated: list[dict[str, Column | None]],
    codes: Codes,
    missing: Choices,
) -> list[ResultColumn]:
    indices = [layout.indices[column] for column in wanted]
    companions, columns = Companions(layout, indices), []
    for index, roles in zip(indices, stated, strict=True):
        chosen = {role: None if c is None else layout.indices[c] for role, c in roles.items()}
        columns.append(ResultColumn(layout, index, companions, chosen, codes, missing))
    return columns


def _read_bytes(path: Path) -> bytes:
    if not path.exists():
        raise FileNotFoundError(f"{path}: there is no such file")
    if not path.is_file():
        raise InputError("this is a folder or a device, not a file")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(
            f"the file has {size / 1e6:.1f} MB, past the limit of {MAX_BYTES / 1e6:.0f} MB; "
            "keep only the rows and columns that you need"
        )
    return path.read_bytes()


def _choose_sheet(
    sheets: list[Sheet], wanted: str | int | None, row_count: Callable[[RawTable], int]
) -> Sheet:
    if wanted is not None:
        for number, sheet in enumerate(sheets, 1):
            if wanted == number or (isinstance(wanted, str) and fold(wanted) == fold(sheet.name)):
                return sheet
        names = listed([sheet.name for sheet in sheets])
        raise InputError(f"there is no sheet {wanted!r}; the sheets are {names}")
    filled = [sheet for sheet in sheets if sheet.visible and sheet.grid.rows]
    if len(filled) == 1:
        return filled[0]
    fitting = [sheet for sheet in filled if _fits(sheet, row_count)]
    if len(fitting) == 1:
        return fitting[0]
    problem = "several sheets have" if fitting else "no sheet has"
    names = listed([sheet.name for sheet in fitting or sheets])
    raise InputError(f"{problem} data in these columns; state sheet, one of {names}")


def _fits(sheet: Sheet, row_count: Callable[[RawTable], int]) -> bool:
    try:
        return row_count(sheet.grid) >= 2
    except InputError:
        return False


def _numbers(
    cells: dict[int, Reported], grid: RawTable, decimal: str | None, missing: Choices | None
) -> dict[int, Reported]:
    """The same results, each with a number in place of its text."""
    found = read_numbers({line: cell.number for line, cell in cells.items()}, grid, decimal)
    if missing is None or missing:
        refuse_sentinels(found, has_no_list=missing is None)
    return {line: Reported(found[line], *cell[1:]) for line, cell in cells.items()}


def _left_out(grid: RawTable, layout: TableLayout, selection: Selection) -> tuple[LeftOut, ...]:
    above = grid.rows[: max(0, len(grid.rows) - len(layout.body) - 1)]
    titles = [LeftOut(row.line, "above the header") for row in above]
    return (*titles, *map(LeftOut._make, sorted(selection.reasons.items())))


def _membership(series: Mapping[str, list[Row]], lines: list[int], by: str) -> NDArray[np.bool_]:
    """Whether each line is of each series."""
    if "" in series:
        raise InputError(f"line {series[''][0].line} has nothing in column {by!r}; fill it in")
    if len(series) * len(lines) > MAX_CELLS:
        raise InputError(
            f"{len(lines):,} rows of {len(series):,} series pass the limit of {MAX_CELLS:,} cells; "
            "choose fewer with where"
        )
    owners = {row.line: number for number, rows in enumerate(series.values()) for row in rows}
    return np.equal.outer([owners[line] for line in lines], range(len(series)))
