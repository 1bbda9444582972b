"""Points and their values, from a table or from the attributes of a GIS file."""

from __future__ import annotations

import csv
import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._io.tables import headings
from fracdolfinx._io.tables.cells import Cell, as_text, fold, is_moment, is_number, squeeze
from fracdolfinx._io.tables.layout import Column, split_label
from fracdolfinx._io.tables.qualifiers import is_no_value, is_result
from fracdolfinx._io.tables.reader import header_and_rows, read_table
from fracdolfinx._io.tables.samples import several
from fracdolfinx.sites._extras import shapely
from fracdolfinx.sites._gis.crs import METRES
from fracdolfinx.sites._gis.vectors import Features

LONGITUDE, LATITUDE = ("lon", "long", "longitude"), ("lat", "latitude")
_EAST, _NORTH, _UP = ("x", "easting", "east"), ("y", "northing", "north"), ("z", "elevation")
_DESCRIBING = (*headings.LIMIT, *headings.OWN_CODES)  # columns of numbers that are no values
_LAYOUT_OPTIONS = ("sheet", "separator", "encoding")
_WHEN = re.compile(r"date|\b(year|month|quarter|season|week|day|time|t|round|event|campaign)s?\b")
_IN_THE_LABORATORY = re.compile(r"analy|prep|extract")  # replicates may differ in these dates
_CLOCK = re.compile(r"(^|[ T])\d?\d:\d\d.*")  # replicates are taken minutes apart


class PointTable(NamedTuple):
    """The rows that have a value. A non-detect counts as 0.

    Attributes:
        rows: The coordinates, and then the value.
        words: The first word of each column's name, in lower case. That of x is empty.
        metres: In the unit that each column states, or None if that is no length.
    """

    rows: np.ndarray
    words: list[str]
    metres: list[float | None]


def from_table(
    path: Path, dimension: int, columns: Sequence[Column] | None, options: Mapping[str, Any]
) -> PointTable:
    """``options`` are those of ``read_table``."""
    first, *others = columns or _guessed_columns(path, dimension, options)
    if not min(dimension, 2) <= len(others) <= dimension:
        raise InputError(f"columns must name {dimension} coordinate(s), and then the value")
    table = read_table(path, first, others, **options)
    if table.below_limit[:, :-1].any():
        raise InputError(f"{path} has a non-detect among its coordinates; check columns")
    rows = np.column_stack([table.times, np.where(table.below_limit, 0, table.values)])
    rows, lines = (part[~np.isnan(rows[:, -1])] for part in (rows, table.lines))
    if np.isnan(rows).any() or not len(rows):
        raise InputError(f"{path} needs values, and all coordinates for each of them")
    _check_one_date(path, _repeated(rows, lines), options)
    units = (fold(unit or "").partition(" ")[0] for unit in table.units)  # as of "ft NAVD88"
    return PointTable(rows, ["", *map(_first_word, table.names)], [None, *map(METRES.get, units)])


def from_features(
    features: Features,
    path: Path,
    dimension: int,
    columns: Sequence[Column] | None,
    options: Mapping[str, Any],
) -> PointTable:
    """The attributes are read as a table, so their qualifiers, limits and units count alike."""
    shapes = features.shapes
    if dimension == 1:
        raise InputError(f"the points of {path} need a 2D or 3D mesh; on a line, use a table")
    is_point = (shapely.get_dimensions(shapes) == 0) & ~shapely.is_empty(shapes)
    if not is_point.all():
        raise InputError(f"feature {is_point.argmin() + 1} of {path} is no point; give it a place")
    x, owners = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    table = dict(zip("xy", x.T, strict=False))
    if dimension == 3 and len(x) and np.ptp(x[:, 2]) > 0:  # GPS units write a z of 0
        table["z"] = x[:, 2]
    repeated = {*_EAST, *_NORTH, *LONGITUDE, *LATITUDE, *table}
    for name, values in features.attributes.items():
        if _first_word(name) not in repeated or name in (columns or ()):
            table.setdefault(name, values[owners])
    if columns and list(columns[:2]) != ["x", "y"]:
        columns = ["x", "y", *columns]
    with tempfile.TemporaryDirectory() as folder:
        with (copy := Path(folder, "attributes.csv")).open(
            "w", encoding="utf-8", newline=""
        ) as file:
            csv.writer(file).writerows([table, *zip(*table.values(), strict=True)])
        try:
            return from_table(copy, dimension, columns, options)
        except InputError as error:
            name = f"{path} (as a table, whose line 2 is the first point)"
            raise InputError(str(error).replace(str(copy), name)) from None


def _repeated(rows: np.ndarray, lines: np.ndarray) -> list[np.ndarray]:
    """The lines of each place that has several values."""
    _, places, counts = np.unique(rows[:, :-1], axis=0, return_inverse=True, return_counts=True)
    members = np.split(np.argsort(places, kind="stable"), counts.cumsum()[:-1])
    return [lines[own] for own in members if len(own) > 1 and np.ptp(rows[own, -1])]


def _check_one_date(path: Path, repeated: list[np.ndarray], options: Mapping[str, Any]) -> None:
    """A mean suits replicates, but the mean of several dates is the field of none."""
    if not repeated:
        return
    is_plain = all(options.get(name) is None for name in _LAYOUT_OPTIONS)
    header, rows = header_and_rows(path) if is_plain else (None, [])
    by_line = {row.line: row for row in rows}
    if not by_line.keys() >= set(np.concatenate(repeated).tolist()):
        raise InputError(
            f"the lines {repeated[0][0]} and {repeated[0][1]} of {path} are at one place, perhaps "
            "on different dates; choose one with where, or save the table alone as plain CSV"
        )
    chosen = {fold(str(name)) for name in options.get("where") or ()}
    for index in range(max(len(row.cells) for row in rows)):
        label = as_text(header.at(index)) if header else ""
        words = fold(label).replace("_", " ")
        if chosen & {fold(label), str(index + 1)} or _IN_THE_LABORATORY.search(words):
            continue
        for lines in repeated:
            cells = [by_line[line].at(index) for line in lines.tolist()]
            dates = list(filter(None, dict.fromkeys(_CLOCK.sub("", as_text(c)) for c in cells)))
            if len(dates) > 1 and (_WHEN.search(words) or all(map(is_moment, dates))):
                complaint = several("dates at one place", label or str(index + 1), dates)
                raise InputError(f"{path}: {complaint}")


def _guessed_columns(path: Path, dimension: int, options: Mapping[str, Any]) -> list[Column]:
    """Only where the table leaves no doubt."""
    unclear = InputError(
        f"it is unclear which columns of {path} hold the coordinates and the value; name them, as "
        'in columns = ["x", "y", "K"]'
    )
    if any(options.get(name) is not None for name in _LAYOUT_OPTIONS):
        raise unclear
    header, rows = header_and_rows(path)
    count = max(len(row.cells) for row in rows)
    numeric = [n + 1 for n in range(count) if _holds_numbers([row.at(n) for row in rows])]
    if not header and len(numeric) == min(dimension, 2) + 1:
        return [*numeric]
    labels = {n: as_text(header.at(n - 1)) for n in numeric if header}

    def called(*axes: Sequence[str]) -> list[int]:
        return [n for names in axes for n, label in labels.items() if _first_word(label) in names]

    in_degrees = called(LONGITUDE, LATITUDE) if dimension > 1 else []
    axes = (called(*[_EAST, _NORTH][:dimension]) or in_degrees) + called(_UP) * (dimension == 3)
    values = [n for n in labels if n not in axes + in_degrees]
    if len(values) > 1:
        names = {n: squeeze(split_label(labels[n])[0]) for n in values}
        others = [*_DESCRIBING, *(squeeze(str(name)) for name in options.get("where") or ())]
        values = [n for n in values if names[n] not in others]
    if min(dimension, 2) <= len(axes) <= dimension and len(values) == 1:
        return [*axes, *values]
    raise unclear


def _holds_numbers(cells: list[Cell]) -> bool:
    """Or only results such as <5. A few wells that are called 2D are none."""
    filled = [cell for cell in cells if not is_no_value(cell)]
    return any(map(is_number, filled)) or (bool(filled) and all(map(is_result, filled)))


def _first_word(label: str) -> str:
    return re.split(r"[ (\[]", fold(label))[0]
