"""Where the header, the data and the wanted columns are."""

import difflib
import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from fracdolfinx._errors import InputError
from fracdolfinx._io.tables.cells import (
    Cell,
    RawTable,
    Row,
    as_text,
    fold,
    listed,
    shown,
)
from fracdolfinx._io.tables.decimals import starts_as_number
from fracdolfinx._io.tables.qualifiers import is_datum, is_result

#: A name, or a number from 1.
Column = str | int

_HEADER_ROWS = 1000
_MOST_PREAMBLE_DATA = 5
_UNIT_SUFFIX = re.compile(r" ?[(\[][^()\[\]]*[)\]]$")
_UNIT = re.compile(r"[(\[].*|\S*[/%°]\S*|-|s|sec|min|h|hr|d|days?|hours?|pp[mb]|[cm]?m|m?v|units?")


@dataclass(frozen=True)
class TableLayout:
    """The parts of a table.

    Attributes:
        header: The row of names, if there is one.
        body: The rows after it.
        indices: For each wanted column, its index from 0.
    """

    header: Row | None
    body: list[Row]
    indices: dict[Column, int]

    def name(self, column: Column) -> str:
        """The column's name in the file, or else one made from its number."""
        return self.label(self.indices[column]) or f"column {self.indices[column] + 1}"

    def label(self, index: int) -> str:
        """What the header says at an index from 0."""
        return as_text(self.header.at(index)) if self.header else ""

    def keyword_name(self, index: int) -> str:
        """The column at an index from 0, as the user would give it to a keyword."""
        label = self.label(index)
        return json.dumps(label, ensure_ascii=False) if label else str(index + 1)

    def check_repeated_header(self, row: Row) -> None:
        """Refuse a second header that puts a wanted column somewhere else."""
        names = {column: self.name(column) for column in self.indices}
        found = {column: _matches(row, name) for column, name in names.items()}
        if all(found.values()) and any(self.indices[c] not in found[c] for c in found):
            raise InputError(
                f"line {row.line} starts a second table with its columns in another order; "
                "put it in a file of its own"
            )


def split_label(label: str) -> tuple[str, str]:
    """A column's name, and the unit in brackets after it, if there is one."""
    name = _UNIT_SUFFIX.sub("", label[:200])
    return name, label[len(name) : 200].strip(" ()[]")


def is_comment(row: Row) -> bool:
    """Whether the row starts with a hash that is not part of a label such as #1."""
    return str(row.cells[0])[:2] in ("#", "# ")


def find_layout(
    grid: RawTable, time: Column, values: Sequence[Column], others: Sequence[Column]
) -> TableLayout:
    """Find the header by the wanted names or, with none, as the labels above the first data."""
    if not grid.rows:
        raise InputError("the table is empty")
    wanted = [time, *values, *others]
    top = [_uncommented(row, grid) for row in grid.rows[:_HEADER_ROWS]]
    indices: dict[Column, int] = {c: c - 1 for c in wanted if isinstance(c, int)}
    if names := [column for column in wanted if isinstance(column, str)]:
        header: Row | None = (named := _row_with(names, top))
        indices |= {name: _index(named, name) for name in names}
    else:
        header = _row_above_data(grid.rows, top, [indices[c] for c in (time, *values)])
    body = [row for row in grid.rows if header is None or row.line > header.line]
    width = max(len(row.cells) for row in grid.rows)
    if max(indices.values()) >= width:
        raise InputError(
            f"there is no column {max(indices.values()) + 1}: the table has {width}, "
            f"and begins with {listed(top[0].cells)}"
        )
    return TableLayout(header, body, indices)


def _uncommented(row: Row, grid: RawTable) -> Row:
    """A header may be written as a comment, as NumPy and gnuplot do."""
    if not is_comment(row):
        return row
    first = str(row.cells[0])[1:].strip()
    if first:
        return Row(row.line, [first, *row.cells[1:]])
    return Row(row.line, row.cells[1:]) if grid.separator == " " else row


def _matches(row: Row, name: str) -> list[int]:
    """The columns with this name: as written, else in any case, else less a unit in brackets."""
    labels = [as_text(cell) for cell in row.cells]
    folded = list(map(fold, labels))
    for candidates, target in (
        (labels, name),
        ([split_label(label)[0] for label in labels], name),
        (folded, fold(name)),
        ([split_label(label)[0].lstrip("#") for label in folded], fold(name)),
    ):
        if found := [index for index, label in enumerate(candidates) if label == target]:
            return found
    return []


def _label_count(row: Row) -> int:
    return sum(cell != "" and not is_datum(cell) for cell in row.cells)


def _row_with(names: list[str], top: list[Row]) -> Row:
    """The row with most of the names; of several, the one that is most like a header."""
    scores = [sum(bool(_matches(row, name)) for name in names) for row in top]
    best = max(scores)
    return max((row for row, n in zip(top, scores, strict=True) if n == best), key=_label_count)


def _index(header: Row, name: str) -> int:
    found = _matches(header, name)
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " and ".join(str(index + 1) for index in found)
        raise InputError(f"columns {numbers} are each called {name!r}; choose one by its number")
    labels = {fold(as_text(cell)): cell for cell in header.cells}
    close = difflib.get_close_matches(fold(name), labels, n=1)
    hint = f" (did you mean {shown(labels[close[0]])}?)" if close else ""
    if not name.isascii():
        hint += " (if the names look garbled, state encoding)"
    raise InputError(
        f"no column is called {name!r}{hint}; line {header.line} has {listed(header.cells)}. "
        "A column can also be given by its number, from 1"
    )


def holds_data(row: Row, time: int, values: Sequence[int]) -> bool:
    """Whether the row seems to have a time and a value."""
    cell = row.at(time)
    has_time = starts_as_number(cell) or is_datum(cell)
    return has_time and any(is_result(row.at(index)) for index in values) and not is_comment(row)


def _is_labels(row: Row, columns: Iterable[int]) -> bool:
    return all(row.at(index) != "" and not is_datum(row.at(index)) for index in columns)


def _row_above_data(rows: list[Row], top: list[Row], columns: list[int]) -> Row | None:
    data = [n for n, row in enumerate(rows[: len(top)]) if holds_data(row, columns[0], columns[1:])]
    first = data[0] if data else len(top)
    # A logger's settings, above the header, can look like a few rows of data.
    width = _usual([sum(cell != "" for cell in rows[n].cells) for n in data])
    full = (
        n for n, row in enumerate(top) if _is_labels(row, columns) and _label_count(row) >= width
    )
    labels = next(full, 0)
    before = sum(n < labels for n in data)
    interrupts_data = before > 1 and rows[labels].line - rows[data[0]].line == before
    if 0 < before <= min(_MOST_PREAMBLE_DATA, len(data) - before - 1) and not interrupts_data:
        first = data[before]
    above = [
        row
        for row in top[:first]
        if len(row.cells) > 1 and not starts_as_number(row.at(columns[0])) and _label_count(row)
        if any(row.at(index) != "" for index in columns[1:])
    ]
    length = _usual([len(rows[n].cells) for n in data])
    return max(
        above,
        key=lambda row: (
            len(row.cells) == length,
            not _is_units(row),
            not any(is_result(row.at(index)) for index in columns[1:]),  # as in `Baseline,12`
            row.line,
        ),
        default=None,
    )


def _is_units(row: Row) -> bool:
    cells = [fold(as_text(cell)) for cell in row.cells if cell != ""]
    return 2 * sum(bool(_UNIT.fullmatch(cell[:40])) for cell in cells) > len(cells)


def _usual(counts: list[int]) -> int:
    return Counter(counts).most_common(1)[0][0] if counts else 0


def _data_width(cells: list[Cell]) -> int:
    """The number of cells up to the last number."""
    return next((n for n in range(len(cells), 0, -1) if is_result(cells[n - 1])), 0)


def check_single_table(layout: TableLayout, times: dict[int, float]) -> None:
    """Refuse other labels after a gap, below which time starts again: a calibration, say."""
    previous, labels, lines = 0, None, {row.line for row in layout.body}
    for row in layout.body:
        if row.line in times:
            if labels and previous and times[row.line] < times[previous]:
                raise InputError(
                    f"line {labels.line} seems to start a second table, of {listed(labels.cells)}; "
                    "put each table in a file or sheet of its own"
                )
            previous, labels = row.line, None
        elif previous and row.line - 1 not in lines and _is_labels(row, layout.indices.values()):
            repeated = all(_matches(row, layout.name(column)) for column in layout.indices)
            labels = labels or (None if repeated else row)


def check_alignment(
    grid: RawTable, layout: TableLayout, rows: list[Row], separator_stated: bool
) -> None:
    """Refuse rows of data whose cells may have slipped into other columns."""
    header = layout.header
    named = header is not None and any(isinstance(column, str) for column in layout.indices)
    usual = _usual([len(row.cells) for row in rows])
    if grid.separator == " ":
        _check_blank_separated(rows, usual, header)
    if grid.separator == "," and not separator_stated:
        width = len(header.cells) if header else usual
        for row in rows:
            if len(row.cells) > width and _data_width(row.cells) > width:
                raise InputError(
                    f"line {row.line} has {len(row.cells)} cells where {width} are expected, so "
                    "commas may be both separators and decimal marks; save the table with "
                    'semicolons, or state separator="," if every comma separates cells'
                )
    if header and named and grid.separator and not separator_stated:
        too_few = len(header.cells) < _usual([_data_width(row.cells) for row in rows[:100]])
        too_many = grid.separator == " " and len(header.cells) > max(len(r.cells) for r in rows)
        if too_few or too_many:
            raise InputError(
                f"line {header.line} has {len(header.cells)} names for {usual} columns; "
                "give the columns by their numbers"
            )


def _check_blank_separated(rows: list[Row], usual: int, header: Row | None) -> None:
    """Between blanks an empty cell leaves no trace, and the cells after it move left."""
    full = max(usual, len(header.cells) if header else 0)
    width = max((_data_width(row.cells) for row in rows if len(row.cells) <= full), default=0)
    for row in rows:
        if len(row.cells) < width:
            raise InputError(
                f"line {row.line} has {len(row.cells)} of {width} cells, and blanks do not show "
                "which is empty; write NA in its place"
            )
