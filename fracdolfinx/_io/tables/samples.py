"""What the rows of a long table are samples of: which analyte, and from where."""

import json
import re
from collections.abc import Collection, Iterable, Sequence

from fracdolfinx._errors import InputError
from fracdolfinx._io.tables import headings as known
from fracdolfinx._io.tables.cells import Row, as_text, fold, is_number, listed, shown
from fracdolfinx._io.tables.layout import TableLayout
from fracdolfinx._io.tables.qualifiers import is_no_value

# Trip, field, equipment, laboratory, method and rinsate blanks, and spiked samples.
_CONTROL = re.compile(r".*(blank|spike).*|[tfelmr]b|msd?|lcs", re.IGNORECASE)
_NO_CONTROL = re.compile(r"(?<![a-z])(un|non|not)[\W_]?spiked?|blanket", re.IGNORECASE)


class Samples:
    """Reads the columns with known names, except those that the user has chosen for anything.

    `by` is the index of the column that parts the rows into series, if one does.
    """

    def __init__(self, layout: TableLayout, by: int | None) -> None:
        self._layout, self._by, self._headings = layout, by, known.headings(layout)
        self._fractions = self._called(known.SUBJECTS["fractions"])
        self._types = self._called(known.SAMPLE_TYPE)
        self._reportable = self._called(known.REPORTABLE)

    def control(self, row: Row) -> str | None:
        """Why a row says nothing of the site: it is a blank, a spike or a superseded analysis."""
        for index in self._reportable:
            if fold(as_text(row.at(index))) in ("n", "no", "false", "0"):
                return "not reportable"
        for index in self._types:
            if _CONTROL.fullmatch(_NO_CONTROL.sub("", as_text(row.at(index))[:100])):
                return f"a control: {shown(row.at(index))}"
        return None

    def is_fraction(self, index: int) -> bool:
        """Whether `Total` at this index is the unfiltered sample, and no sum."""
        return index in self._fractions

    def series(self, rows: list[Row]) -> dict[str, list[Row]]:
        """The rows of each series, by its name as first written."""
        if self._by is None:
            return {"": rows}
        names: dict[str, str] = {}
        series: dict[str, list[Row]] = {}
        for row in rows:
            name = as_text(row.at(self._by))
            series.setdefault(names.setdefault(fold(name), name), []).append(row)
        return series

    def check_one_subject(self, rows: list[Row]) -> None:
        """Refuse several analytes, or forms of one, as one series."""
        is_by_analyte = self._by in self._called(known.SUBJECTS["analytes"], chosen=True)
        for part in self.series(rows).values() if is_by_analyte else [rows]:
            for subjects, names in known.SUBJECTS.items():
                for index in self._called(names):
                    entries = _entries(part, index)
                    may_be_numbered = self._headings[index] in known.MAY_BE_NUMBERED
                    is_numbered = may_be_numbered and any(map(_is_numbered, entries))
                    if len(entries) > 1 and not is_numbered:
                        raise several(subjects, self._layout.label(index), entries)

    def places(self, series: Iterable[list[Row]]) -> dict[str, list[str]]:
        """The wells that are mixed in a series, by column. A label for each row is no place."""
        return {
            self._layout.label(index): entries
            for rows in series
            for index in self._called(known.SITE)
            if 1 < len(entries := _entries(rows, index)) < len(rows)
            if all(entry.isdigit() or not is_number(entry) for entry in entries)
        }

    def _called(self, names: Collection[str], *, chosen: bool = False) -> list[int]:
        return [
            index
            for index, name in enumerate(self._headings)
            if name in names and (index in self._layout.indices.values()) == chosen
        ]


def several(subjects: str, column: str, entries: Sequence[str]) -> InputError:
    """The complaint that rows which should be one series differ in a column."""
    name, first = (json.dumps(text, ensure_ascii=False) for text in (column, entries[0]))
    return InputError(
        f"the column {name} holds several {subjects}: {listed(list(entries))}; choose one with "
        f"where={{ {name} = {first} }}, or list there those that are one and the same"
    )


def _is_numbered(text: str) -> bool:
    """Whether it is a concentration, or the number of a vial."""
    is_parameter_code = text.isdigit() and len(text) == 5  # as NWIS has
    return (is_number(text) and not is_parameter_code) or bool(re.fullmatch(r"F\d+", text))


def _entries(rows: list[Row], index: int) -> list[str]:
    texts = dict.fromkeys(as_text(row.at(index)) for row in rows)
    return list({fold(text): text for text in texts if not is_no_value(text)}.values())
