"""A column that gives each row's time zone, as in the files of the U.S. Geological Survey."""

import re

from fracdolfinx._errors import InputError
from fracdolfinx._io.tables.cells import Cell, Row, as_text, fold, is_number, listed
from fracdolfinx._io.tables.layout import TableLayout

_ZONE = r"(tz|time ?zone|(utc|gmt) ?offset|zeitzone|fuseau)"
_UNIVERSAL = re.compile(r"\b(utc|gmt|z)\b")
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])(\d\d?)(?:(?::|(?<=\d\d))(\d\d))?")
_SURE_OFFSET = re.compile(r"(UTC|GMT)[-+][\d:]+|[-+]\d\d:\d\d")
# Hours east of Greenwich in winter. CST alone is ambiguous, but beside CDT it is American.
_SEASONS = {
    ("NST", "NDT"): -3.5,
    ("AST", "ADT"): -4,
    ("EST", "EDT"): -5,
    ("CST", "CDT"): -6,
    ("MST", "MDT"): -7,
    ("PST", "PDT"): -8,
    ("AKST", "AKDT"): -9,
    ("GMT", "BST"): 0,
    ("WET", "WEST"): 0,
    ("CET", "CEST"): 1,
    ("MEZ", "MESZ"): 1,
    ("EET", "EEST"): 2,
    ("AEST", "AEDT"): 10,
    ("NZST", "NZDT"): 12,
}


def zone_offsets(layout: TableLayout, rows: list[Row], time: list[int]) -> dict[int, float]:
    """By line, the hours east of Greenwich, if the zone of the ``time`` columns changes.

    Their zone is in the next column, or in one whose name says no more than that it is a zone.
    """

    def words(index: int) -> str:
        return fold(layout.label(index).replace("_", " "))

    if any(_UNIVERSAL.search(words(index)) for index in time):
        return {}
    others = (
        i for i in range(len(rows[0].cells)) if re.fullmatch(f"{_ZONE}( cd| code)?", words(i))
    )
    for index in (max(time) + 1, *others):
        name, is_named = layout.label(index), bool(re.search(rf"\b{_ZONE}", words(index)))
        if not (is_named or _is_zone(rows[0].at(index))):
            continue
        if index in layout.indices.values() and is_number(rows[0].at(index)):
            continue  # measured values that happen to have such a name
        labels = {row.line: as_text(row.at(index)).upper() for row in rows}
        distinct = set(labels.values()) - {""}
        if len(distinct) < 2:
            return {}
        hours = _hours(distinct)
        if hours and "" not in labels.values():
            return {line: hours[label] for line, label in labels.items()}
        if is_named or all(map(_is_zone, distinct)):
            raise InputError(
                f"the time zone in column {name or index + 1!r} changes, among "
                f"{listed(sorted(distinct))}; write it in each row as an offset, such as +01:00, "
                "or keep one zone with where"
            )
    return {}


def _is_zone(cell: Cell) -> bool:
    text = as_text(cell)
    return any(text in names for names in _SEASONS) or bool(_SURE_OFFSET.fullmatch(text))


def _hours(labels: set[str]) -> dict[str, float]:
    """What each label means, or nothing if any is in doubt."""
    for (winter, summer), hours in _SEASONS.items():
        if labels == {winter, summer}:
            return {winter: hours, summer: hours + 1}
    offsets = {label: found for label in labels if (found := _OFFSET.fullmatch(label))}
    meanings = {
        label: (-1 if found[1] == "-" else 1) * (int(found[2]) + int(found[3] or 0) / 60)
        for label, found in offsets.items()
    }
    return meanings if meanings.keys() == labels else {}
