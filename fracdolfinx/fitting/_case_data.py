"""From the table that ``[fit]`` names to each probe's observations."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from fracdolfinx._case import Case
from fracdolfinx._case.expressions.tokens import suggestion
from fracdolfinx._case.schema import fit as schema
from fracdolfinx._case.stated.calendar import TimeAxis
from fracdolfinx._case.stated.measured import check_unit, read_measured
from fracdolfinx._io.tables import Measurements
from fracdolfinx._io.tables.cells import fold, listed
from fracdolfinx._io.tables.layout import Column
from fracdolfinx.fitting._misfit import Observations


class CaseData:
    """Reading is collective.

    Attributes:
        table: With one column for each probe, named after it.
    """

    def __init__(self, case: Case, keys: schema.Measured, source: Path) -> None:
        self._case, self._keys, self._source = case, keys, source
        table = self._read_long() if keys.is_long else self._read_wide()
        if not keys.scale:
            check_unit(keys, source, table, case.output.units.concentration)
        # Results have dates only if the case has a calendar; plain numbers are times on it.
        start = (table.start or case.calendar.start) if case.calendar else None
        self.table = replace(table, start=start, time_unit=case.time_unit if start else None)

    def observations(self) -> Observations:
        table, names = self.table, self.table.names
        values, below_limit = table.values.copy(), table.below_limit.copy()
        for name, limit in self._by_probe("detection_limit").items():
            is_under = values[:, (column := names.index(name))] < limit
            values[is_under, column], below_limit[is_under, column] = limit, True
        with self._keys.entry.blame():
            return Observations(table.times, values, below_limit, self._weights(), names)

    def _read(self, columns: Sequence[Column], **options: Any) -> Measurements:
        case, keys = self._case, self._keys
        axis = TimeAxis(case.time_unit, case.calendar)
        return read_measured(keys, self._source, keys.time, columns, axis, case.comm, **options)

    def _read_wide(self) -> Measurements:
        observe = self._keys.observe
        for name in (name for name in observe if name not in self._case.probes):
            advice = suggestion(name, self._case.probes, "probes")
            entry = self._keys.entry.child("observe").child(name)
            raise entry.error(f"[output] has no probe {name!r}{advice}")
        columns = [*map(_column, observe.values())]
        wanted = list(dict.fromkeys(columns))
        groups = {name: [wanted.index(c)] for name, c in zip(observe, columns, strict=True)}
        return _regrouped(self._read(wanted), groups)

    def _read_long(self) -> Measurements:
        assert self._keys.value is not None
        table = self._read([self._keys.value], by=self._keys.probe)
        probes = [*map(self._probe_called, table.names)]
        if None in probes:
            raise self._unknown_probes(table.names, probes)
        present = (name for name in self._case.probes if name in probes)
        return _regrouped(table, {n: [j for j, p in enumerate(probes) if p == n] for n in present})

    def _probe_called(self, label: str) -> str | None:
        """A laboratory's MW-1 is the probe MW1, unless that could be another too."""
        if label in self._case.probes:
            return label
        alike = [name for name in self._case.probes if _spelling(name) == _spelling(label)]
        return alike[0] if len(alike) == 1 else None

    def _unknown_probes(self, labels: Sequence[str], probes: list[str | None]) -> Exception:
        pairs = list(zip(labels, probes, strict=True))
        known, unknown = [n for n, p in pairs if p], [n for n, p in pairs if not p]
        column, kept = (json.dumps(x, ensure_ascii=False) for x in (self._keys.probe, known))
        advice = suggestion(unknown[0], self._case.probes, "probes")
        choice = f", or choose the others with where = {{ {column} = {kept} }}" if known else ""
        return self._keys.error(
            "probe",
            f"{self._source} has rows of {listed(unknown)}, but [output] has no such probe"
            f"{advice}{'' if advice.endswith('?') else '.'} Add or rename the probes{choice}",
        )

    def _by_probe(self, key: str) -> dict[str, Any]:
        """An option that is one value for all probes, or a table of them by probe."""
        given, names = getattr(self._keys, key), self.table.names
        if not isinstance(given, dict):
            return {} if given is None else dict.fromkeys(names, given)
        for name in (name for name in given if name not in names):
            advice = suggestion(name, names, "keys")
            raise self._keys.entry.child(key).child(name).error(f"unknown key {name!r}{advice}")
        return given

    def _weights(self) -> str | np.ndarray:
        if isinstance(self._keys.weights, str):
            return self._keys.weights
        weights = np.ones_like(self.table.values)
        for name, weight in self._by_probe("weights").items():
            found = weight if isinstance(weight, Real) else self._in_table(_column(weight))
            weights[:, self.table.names.index(name)] = found
        return weights

    def _in_table(self, column: Column) -> list[float]:
        """Plain numbers, in the rows of the values."""
        plain = dict.fromkeys(["qualifier_column", "limit_column", "unit_column"], False)
        by = self._keys.probe if self._keys.is_long else None
        found = self._read([column], by=by, unit=None, **plain)
        by_line = dict(zip(found.lines, np.fmax.reduce(found.values, axis=1), strict=True))
        return [by_line.get(line, np.nan) for line in self.table.lines]


def _column(given: Any) -> Column:
    column: Column = given.column if isinstance(given, schema.InColumn) else given
    return column


def _spelling(name: str) -> str:
    """Without case, punctuation or leading zeros. MW-1-2 stays apart from MW-12."""
    return " ".join(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", fold(name)))


def _regrouped(table: Measurements, groups: dict[str, list[int]]) -> Measurements:
    """Each name's column is made of some of the table's, of which a row fills at most one."""
    parts = list(groups.values())
    return replace(
        table,
        values=np.column_stack([np.fmax.reduce(table.values[:, part], axis=1) for part in parts]),
        below_limit=np.column_stack([table.below_limit[:, part].any(axis=1) for part in parts]),
        names=tuple(groups),
        units=tuple(table.units[part[0]] for part in parts),
    )
