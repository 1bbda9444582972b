"""Which rows hold a measurement, and why the others do not."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from typing import Any

from fracdolfinx._errors import InputError
from fracdolfinx._io.tables.cells import (
    Cell,
    Row,
    as_text,
    fold,
    is_moment,
    is_number,
    listed,
    shown,
)
from fracdolfinx._io.tables.decimals import starts_as_number
from fracdolfinx._io.tables.layout import Column, TableLayout, is_comment
from fracdolfinx._io.tables.qualifiers import is_datum, is_no_value, is_result
from fracdolfinx._io.tables.results import Reported, ResultColumn
from fracdolfinx._io.tables.samples import Samples

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|mean|average|median|min(imum)?|max(imum)?|std?\.? ?dev\.?):?",
    re.IGNORECASE,
)


class Choices:
    """One or several texts and numbers to compare cells with."""

    def __init__(self, choices: Any) -> None:
        several = isinstance(choices, Iterable) and not isinstance(choices, str)
        items = list(choices) if several else [choices]
        self._texts = {fold(str(item)) for item in items}
        self._numbers = {item for item in items if not isinstance(item, str | bool)}

    def __bool__(self) -> bool:
        return bool(self._texts)

    def __contains__(self, cell: object) -> bool:
        if not self._texts or not isinstance(cell, str | float):
            return False
        text = fold(as_text(cell))
        if self._numbers:
            with contextlib.suppress(ValueError):
                if float(text.replace(",", ".")) in self._numbers:
                    return True
        return text in self._texts


class Selection:
    """The rows that pass the filter and have a time and a value.

    Attributes:
        rows: Those rows.
        values: For each column, its results, by line.
        reasons: Why each other row of the body is left out, by line.
        gaps: The lines among those that pass the filter, and have either a time or a value.
    """

    def __init__(
        self,
        layout: TableLayout,
        time: int,
        columns: list[ResultColumn],
        where: Mapping[Column, Any],
        samples: Samples,
        missing: Choices,
        any_time_format: bool,
    ) -> None:
        self._layout, self._time, self._columns, self._samples = layout, time, columns, samples
        self._filters = {column: Choices(wanted) for column, wanted in where.items()}
        self._missing, self._any_time_format = missing, any_time_format
        self.rows: list[Row] = []
        self.values: list[dict[int, Reported]] = [{} for _ in columns]
        self.reasons: dict[int, str] = {}
        self.gaps: list[int] = []
        self._refuse_merged_cells()
        timed = self._timed_rows()
        samples.check_one_subject(timed)
        for row in timed:
            self._take(row)
        self._check_found(where)

    def _refuse_merged_cells(self) -> None:
        """A name may stand on the first of its rows only, or a blank may mean none."""
        if not self._filters or "" in self._missing:
            return
        filters = {self._layout.indices[c]: choices for c, choices in self._filters.items()}
        above: dict[int, Cell] = dict.fromkeys(filters, "")
        for row in self._layout.body:
            above |= {index: cell for index in filters if (cell := row.at(index)) != ""}
            failed = [index for index, choices in filters.items() if row.at(index) not in choices]
            is_continued = bool(failed) and all(above[index] in filters[index] for index in failed)
            if is_continued and self._is_time(row.at(self._time)) and self._has_result(row):
                raise InputError(
                    f"line {row.line} has nothing in column {self._layout.keyword_name(failed[0])}"
                    f", under {shown(above[failed[0]])}; fill it in if the cells are merged, or "
                    'pass over such rows with missing=[""]'
                )

    def _timed_rows(self) -> list[Row]:
        timed: list[Row] = []
        undated: list[Row] = []
        for row in self._layout.body:
            time = row.at(self._time)
            if reason := self._excluded(row):
                self.reasons[row.line] = reason
            elif time not in self._missing and self._is_time(time):
                timed.append(row)
                continue
            else:
                self.reasons[row.line] = "no time" if time == "" else f"not a time: {shown(time)}"
                if time not in self._missing and self._has_result(row):
                    self._refuse_near_time(row)
                    undated.append(row)
            if not starts_as_number(time):
                self._layout.check_repeated_header(row)
        for row in undated if timed else ():
            if row.line > timed[0].line:
                self._refuse_blank_time(row, is_last=row.line > timed[-1].line)
                self.gaps.append(row.line)
        return timed

    def _excluded(self, row: Row) -> str | None:
        if is_comment(row):
            return "a comment"
        for column, choices in self._filters.items():
            if (cell := row.at(self._layout.indices[column])) not in choices:
                return f"{self._layout.name(column)} is {shown(cell)}"
        index, label = next(pair for pair in enumerate(row.cells) if pair[1] != "")
        is_summary = _SUMMARY.fullmatch(str(label)) and not self._samples.is_fraction(index)
        if is_summary and not any(label in choices for choices in self._filters.values()):
            return f"a summary: {shown(label)}"
        return self._samples.control(row)

    def _take(self, row: Row) -> None:
        """Keep the row, or note the reason not to."""
        results = [column.read(row) for column in self._columns]
        for values, result in zip(self.values, results, strict=True):
            if isinstance(result, Reported):
                values[row.line] = result
        if any(isinstance(result, Reported) for result in results):
            self.rows.append(row)
            return
        written = [cell for column in self._columns if (cell := row.at(column.index)) != ""]
        self.reasons[row.line] = f"{results[0]}: {listed(written)}" if written else str(results[0])
        self.gaps.append(row.line)

    def _is_time(self, cell: Cell) -> bool:
        if self._any_time_format:
            return (
                starts_as_number(cell) or bool(re.search(r"\d[:/]\d", str(cell))) or is_moment(cell)
            )
        return is_number(cell) or is_moment(cell)

    def _has_result(self, row: Row) -> bool:
        return any(is_result(row.at(column.index)) for column in self._columns)

    def _refuse_near_time(self, row: Row) -> None:
        if starts_as_number(cell := row.at(self._time)):
            raise InputError(
                f"line {row.line}: {shown(cell)} is not a time; correct it, state time_format, "
                f"or pass over it with missing=[{shown(cell)}]"
            )

    def _refuse_blank_time(self, row: Row, *, is_last: bool) -> None:
        """Numbers alone, below the table, are its totals. Any other row is a sample."""
        is_total = is_last and all(cell == "" or is_number(cell) for cell in row.cells)
        if is_no_value(cell := row.at(self._time)) and not is_total:
            raise InputError(
                f"line {row.line} has a value, but nothing in column "
                f"{self._layout.keyword_name(self._time)}; fill that in, or pass over the row "
                f"with missing=[{shown(cell)}]"
            )

    def _empty_edge(self) -> str:
        numbers = ([*map(is_datum, row.cells)] for row in self._layout.body)
        first = min((row.index(True) for row in numbers if any(row)), default=0) + 1
        return f", and this table starts in column {first}" if first > 1 else ", empty ones too"

    def _check_found(self, where: Mapping[Column, Any]) -> None:
        layout = self._layout
        if not self.rows:
            for column, choices in self._filters.items():
                present = list(dict.fromkeys(row.at(layout.indices[column]) for row in layout.body))
                if present and not any(cell in choices for cell in present):
                    raise InputError(
                        f"no row has {layout.name(column)} = {where[column]!r}; "
                        f"that column holds {listed(present)}"
                    )
            examples = [f" (line {line}: {why})" for line, why in sorted(self.reasons.items())]
            raise InputError(
                f"no row has both a time in column {self._time + 1} and a value in column "
                f"{self._columns[0].index + 1}{''.join(examples[:1])}; check time and columns, "
                f"which count from the left edge{self._empty_edge()}"
            )
        for results, values in zip(self._columns, self.values, strict=True):
            if not values:
                name = layout.label(results.index) or f"column {results.index + 1}"
                raise InputError(f"the column {name!r} holds no number")
