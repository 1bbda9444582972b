"""A column of a laboratory's results, each with its qualifiers, its limit and its unit."""

import json
import re
from collections.abc import Container, Mapping
from typing import NamedTuple

from fracdolfinx._errors import InputError
from fracdolfinx._io.tables import headings as known
from fracdolfinx._io.tables.cells import (
    Cell,
    Row,
    as_text,
    fold,
    is_number,
    shown,
    squeeze,
)
from fracdolfinx._io.tables.companions import Companion, Companions
from fracdolfinx._io.tables.decimals import starts_as_number
from fracdolfinx._io.tables.layout import TableLayout, split_label
from fracdolfinx._io.tables.qualifiers import (
    Codes,
    Meaning,
    Written,
    has_u,
    is_datum,
    is_no_value,
    is_result,
    meaning_of,
    split_result,
)
from fracdolfinx._io.tables.units import is_concentration, is_unit

_CODE = re.compile(r"[A-Z]{1,2}")  # among remarks, this is a code and not prose
# Some laboratories write 0 or −88 as the number of a non-detect.
_PLACEHOLDER = re.compile(r"[-−–].*|[0.,]+([eE][-+]?\d+)?\D*")


class Reported(NamedTuple):
    """A result as it is written: its number or its limit, and its unit if it states one."""

    number: Cell
    is_below: bool
    unit: str


class ResultColumn:
    """Reads the results at an index, row by row.

    `stated` has, for some roles, the index of the column that the user names, or None for none.

    Attributes:
        index: From 0.
        name: For messages.
        unit_column: The column that gives each row's unit.
        layout: Of the table.
        heading_unit: The unit in the column's name, or "".
    """

    def __init__(
        self,
        layout: TableLayout,
        index: int,
        companions: Companions,
        stated: Mapping[str, int | None],
        codes: Codes,
        missing: Container[Cell],
    ) -> None:
        def columns(role: str) -> list[Companion]:
            if role not in stated:
                return companions.of(index, role)
            return [] if (chosen := stated[role]) is None else [companions.stated(chosen)]

        self.layout, self.index, self._codes, self._missing = layout, index, codes, missing
        self._qualifiers = {
            column: {**known.OWN_CODES.get(column.heading, {}), **codes}
            for column in columns("qualifier")
        }
        self._limits = {limit: companions.unit_of_limit(limit) for limit in columns("limit")}
        self._is_alone = bool(self._limits) and companions.is_alone(index)
        self.name = layout.keyword_name(index)
        self.heading_unit = _heading_unit(layout, index)
        units = (column for column in columns("unit") if column.is_sure or not self.heading_unit)
        self.unit_column = next(units, None)

    def read(self, row: Row) -> Reported | str:
        """The row's result, or else the reason why it has none."""
        cell = row.at(self.index)
        is_blank = cell == "" or cell in self._missing or self._is_mark_for_none(cell)
        written = Written(None, ()) if is_blank else split_result(cell)
        meanings = [self._meaning_in_cell(row, written, code) for code in written.codes]
        meanings += [self._meaning_in_column(row, column) for column in self._qualifiers]
        meaning = max(meanings, default=Meaning.VALUE)
        if meaning is Meaning.MISSING:
            return "no value" if is_blank else "rejected"
        if meaning is Meaning.ABOVE:
            code = _quoted(self._code_for_above(row, written))
            raise InputError(
                f"line {row.line}: the result in column {self.name} is above a limit, so its value "
                f'is unknown; state codes={{ {code} = "value" }} to take the limit, or "missing"'
            )
        if written.number is None and meaning is Meaning.VALUE:
            return self._without_number(row, written)
        if written.number is not None and meaning is not Meaning.BELOW:
            return Reported(written.number, False, written.unit or self._unit(row))
        if written.number is not None and not _PLACEHOLDER.fullmatch(as_text(cell)):
            return Reported(written.number, True, written.unit or self._unit(row))
        return self._limit(row, "".join(written.codes)) or Reported(0.0, True, "")

    def _is_mark_for_none(self, cell: Cell) -> bool:
        return is_no_value(cell) and fold(as_text(cell)) not in self._codes

    def _meaning_in_cell(self, row: Row, written: Written, code: str) -> Meaning:
        if (meaning := meaning_of(code, self._codes)) is not None:
            return meaning
        cell = row.at(self.index)
        is_mistyped = written.number is None and starts_as_number(cell)
        remedy = "choose another column" if is_mistyped else _state_meaning(code)
        raise InputError(
            f"line {row.line}: {shown(cell)} is not a number or a known qualifier; correct it, "
            f"pass over it with missing=[{shown(cell)}], or {remedy}"
        )

    def _meaning_in_column(self, row: Row, column: Companion) -> Meaning:
        code, codes = as_text(row.at(column.index)), self._qualifiers[column]
        meaning = meaning_of(code, codes) if code else Meaning.VALUE
        if meaning is None and is_no_value(code):
            return Meaning.VALUE
        is_prose = meaning is None and not _CODE.fullmatch(code)
        is_note = column.heading in known.NOTE or (column.heading in known.REMARK and is_prose)
        if is_note and (meaning is not None or not has_u(code)):
            meaning = _meaning_of_prose(code, codes)
        if meaning is Meaning.VALUE or (meaning is not None and column.is_sure):
            return meaning
        name = self.layout.keyword_name(column.index)
        if column.is_sure:
            raise InputError(
                f"line {row.line}: the qualifier {shown(code)} in column {name} is unknown; "
                f"{_state_meaning(code)}"
            )
        raise InputError(
            f"line {row.line}: {shown(code)} in column {name} may qualify the value in column "
            f"{self.name}; state qualifier_column={name} if it does, and otherwise false"
        )

    def _code_for_above(self, row: Row, written: Written) -> str:
        codes = [*written.codes, *(as_text(row.at(column.index)) for column in self._qualifiers)]
        return next((c for c in codes if meaning_of(c, self._codes) is Meaning.ABOVE), ">")

    def _without_number(self, row: Row, written: Written) -> Reported | str:
        """An empty result beside a limit is a non-detect to some, and no analysis to others."""
        if written.codes:
            raise InputError(
                f"line {row.line}: {shown(written.codes[0])} in column {self.name} has no number; "
                f"correct it, or pass over it with missing=[{shown(written.codes[0])}]"
            )
        if row.at(self.index) != "" or "" in self._missing:
            return "no value"
        for remark in (row.at(column.index) for column in self._qualifiers if column.is_sure):
            if is_result(remark) and not is_number(remark) and split_result(remark).number:
                raise InputError(
                    f"line {row.line} has {shown(remark)} as a remark, and no result; move it to "
                    f'column {self.name}, or pass over the row with missing=[""]'
                )
        limit = self._limit(row, "")
        if self._codes.get("") is Meaning.BELOW:
            return limit or Reported(0.0, True, "")
        if limit and self._is_alone and "" not in self._codes:
            raise InputError(
                f"line {row.line} has a limit, but no result and no qualifier; state "
                'codes={ "" = "below" } if that is a non-detect, and otherwise missing=[""]'
            )
        return "no value"

    def _limit(self, row: Row, words: str) -> Reported | None:
        """The limit that the cell names, as `<LOD` does, or else the first that the row has."""
        for column in sorted(self._limits, key=lambda column: column.heading != squeeze(words)):
            cell = row.at(column.index)
            if is_no_value(cell) or cell in self._missing:
                continue
            number = cell if is_number(cell) else as_text(cell).lstrip("<≤ ")
            if not is_number(number) or as_text(number)[0] in "-−–":
                raise InputError(
                    f"line {row.line}: the limit {shown(cell)} is not a positive number; correct "
                    f"it, or pass over it with missing=[{shown(cell)}]"
                )
            unit = _unit_in(row, self._limits[column]) or _heading_unit(self.layout, column.index)
            return Reported(number, True, unit or self._unit(row))
        return None

    def _unit(self, row: Row) -> str:
        return _unit_in(row, self.unit_column.index) if self.unit_column else ""


def _meaning_of_prose(text: str, codes: Codes) -> Meaning:
    """That of any clause which is a known word, as in `cloudy, not detected`."""
    clauses = (clause.strip(" .)") for clause in re.split("[,;(]", text))
    words = (c for c in clauses if len(c) > 1 or c == "<" or (c and fold(c) in codes))
    return max(filter(None, (meaning_of(word, codes) for word in words)), default=Meaning.VALUE)


def _heading_unit(layout: TableLayout, index: int) -> str:
    """As in `TCE (mg/L)`, `TCE mg/L` or a row of units. Brackets may also hold `dissolved`."""
    name, bracketed = split_label(layout.label(index))
    last_word = re.split("[ _]", name)[-1]
    below = as_text(layout.body[0].at(index)).strip("()[]") if layout.body else ""
    if is_unit(bracketed):
        return bracketed
    if is_concentration(last_word):
        return last_word
    return below if is_unit(below) and not is_datum(below) else ""


def _unit_in(row: Row, index: int | None) -> str:
    return "" if index is None or is_no_value(row.at(index)) else as_text(row.at(index))


def _state_meaning(code: str) -> str:
    return (
        f'state codes={{ {_quoted(code)} = "below" }} if it marks a non-detect, "value" if a '
        'detection, and otherwise "missing"'
    )


def _quoted(code: str) -> str:
    return json.dumps(code[:60], ensure_ascii=False)
