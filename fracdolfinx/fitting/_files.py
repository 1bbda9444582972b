"""The files that the commands write."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fracdolfinx._io.calendar import Calendar, spelled_dates, time_columns
from fracdolfinx._io.tables import write_csv
from fracdolfinx._io.tables.reader import LeftOut, Measurements
from fracdolfinx._io.tables.writer import distinct_columns
from fracdolfinx.fitting._compare import Ranking
from fracdolfinx.fitting._plot import plot
from fracdolfinx.fitting._result import Fit

Tables = Sequence[tuple[Path, Measurements]]  # each experiment's file, and what it holds
Record = dict[str, Any]
_LISTED = 5


def write_fit(folder: Path, fit: Fit, tables: Tables, ahead: Record) -> None:
    """``ahead`` is what fit.json says of the forecast."""
    _write_tables(folder, fit, tables, ahead)
    plot(fit, folder / "fit.png", calendar=_shared_calendar(tables))


def write_comparison(
    folder: Path, fits: Ranking, tables: Tables, ahead: Mapping[str, Record], spread: Record
) -> None:
    """With what is said of each memory's forecast, and of the spread among them."""
    for name, fit in fits.items():
        (folder / name).mkdir()
        _write_tables(folder / name, fit, tables, ahead.get(name, {}))
    ranked = [own | ahead.get(own["memory"], {}) for own in ranking(fits)]
    _write_json(folder / "compare.json", {"ranking": ranked, "failures": fits.failures, **spread})
    plot(fits, folder / "compare.png", calendar=_shared_calendar(tables))


def ranking(fits: Mapping[str, Fit]) -> list[dict[str, Any]]:
    lowest = min(fit.aic for fit in fits.values())
    behind = {name: 0.0 if fit.aic == lowest else fit.aic - lowest for name, fit in fits.items()}
    return [
        {"memory": name, "delta_aic": behind[name] if np.isfinite(behind[name]) else None}
        | fit.as_dict()
        for name, fit in fits.items()
    ]


def describe_rows(source: Path, table: Measurements) -> str:
    """How many rows were read, and which were left out for each reason."""
    lines = [f"{source}: {len(table.times)} rows read, {len(table.left_out)} left out"]
    if count := np.count_nonzero(table.below_limit):
        lines.append(f"  {count} of the values are non-detects, which count as below their limit")
    if units := dict.fromkeys(filter(None, table.units)):
        lines.append(f"  the values are in {', '.join(units)}")
    by_reason: dict[str, list[LeftOut]] = {}
    for row in table.left_out:
        by_reason.setdefault(row.reason, []).append(row)
    for reason, rows in list(by_reason.items())[:_LISTED]:
        lines.append(
            f"  {'lines' if rows[1:] else 'line'} {_some([r.line for r in rows])}: {reason}"
        )
    if len(by_reason) > _LISTED:
        lines.append("  and others; fit.json lists them all")
    return "\n".join(lines)


def _some(numbers: Sequence[int]) -> str:
    more = f" and {len(numbers) - _LISTED} more" if len(numbers) > _LISTED else ""
    return ", ".join(map(str, numbers[:_LISTED])) + more


def _calendars(tables: Tables) -> list[Calendar]:
    return [Calendar(t.start, t.time_unit) for _, t in tables if t.start and t.time_unit]


def _shared_calendar(tables: Tables) -> Calendar | None:
    """Experiments that start on different dates share their times, but not their dates."""
    calendars = set(_calendars(tables))
    return calendars.pop() if len(calendars) == 1 else None


def _write_tables(folder: Path, fit: Fit, tables: Tables, ahead: Record) -> None:
    left_out = [
        {"line": int(line), "reason": reason} | ({"file": str(source)} if len(tables) > 1 else {})
        for source, table in tables
        for line, reason in table.left_out
    ]
    lines = np.concatenate([table.lines for _, table in tables])
    _write_json(folder / "fit.json", {**fit.as_dict(), **ahead, "left_out": left_out})
    calendars, curve = _calendars(tables), fit.curve
    leading = time_columns(curve.times, _shared_calendar(tables))
    bands = np.stack([curve.values, *curve.prediction, *curve.confidence], axis=-1)
    parts = ("", "_prediction_low", "_prediction_high", "_confidence_low", "_confidence_high")
    names = distinct_columns(leading, probe=[name + part for name in fit.names for part in parts])
    write_csv(
        folder / "curve.csv",
        [*leading, *names.values()],
        zip(*leading.values(), *map(_cells, bands.reshape(len(bands), -1).T), strict=True),
    )
    moments: dict[str, Any] = {"t": fit.times}
    if calendars:
        pairs = zip(tables, calendars, strict=True)
        moments["date"] = [
            d for (_, t), calendar in pairs for d in spelled_dates(t.times, calendar)
        ]
    columns = fit.observed, fit.fitted, fit.residuals, fit.below_limit * 1, fit.outliers * 1
    write_csv(
        folder / "residuals.csv",
        [*moments, "probe", "line", "observed", "fitted", "residual", "below_limit", "outlier"],
        (
            [
                *(moment[i] for moment in moments.values()),
                fit.names[j],
                lines[i],
                *(column[i, j] for column in columns),
            ]
            for i, j in np.argwhere(~np.isnan(fit.fitted))
        ),
    )


def _cells(numbers: np.ndarray) -> list[float | None]:
    return [number if np.isfinite(number) else None for number in numbers]


def _write_json(path: Path, content: Any) -> None:
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")
