"""``report.html``: the inputs, warnings, numbers and pictures of a run or a fit, on one page."""

from __future__ import annotations

import csv
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fracdolfinx import __version__
from fracdolfinx._adaptivity.outcome import percent
from fracdolfinx._case import Case
from fracdolfinx._checks import spelled_number
from fracdolfinx._cli.results import pages_of, spread, units_of
from fracdolfinx._cli.spelling import Table
from fracdolfinx._io.calendar import Calendar, spelled_day
from fracdolfinx._io.page import Page

if TYPE_CHECKING:
    from fracdolfinx.fitting import Fit

_FILE_NAME = "report.html"
_ROWS, _COLUMNS = 12, 20  # of a table; its file has all
_INTERVALS = (
    "An interval holds what the scatter of the data leaves open about the fitted parameters. It "
    "takes the model as right, with its flow, its sources and its kind of memory."
)
_CURVES = {
    "probes": "The probes",
    "probes_log": "The probes, on logarithmic axes",
    "integrals": "The mass in each chosen region",
    "fluxes": "The outward fluxes",
}


class Findings(NamedTuple):
    """Those of a fit, or of several memories from the best.

    Attributes:
        rows: What is said of the data that were read.
        tables: Those of the forecasts, by title.
        accuracy: That of each forecast, in words.
        runs: The folder of each design that was run at the fitted values.
    """

    fits: Mapping[str, Fit]
    rows: Sequence[str]
    tables: Mapping[str, Table]
    accuracy: Mapping[str, str]
    runs: Mapping[str, Path]


def of_run(
    folder: Path,
    case: Case,
    summary: Mapping[str, Any],
    facts: list[tuple[str, str]],
    tables: Mapping[str, Table],
    runs: Mapping[str, Path],
) -> None:
    """From the files that the run has written. The ``tables`` and ``runs`` are its scenarios'."""
    page, suffixes = Page(f"Run of {case.path.name}"), case.output.suffixes("_")
    page.table(facts)
    _warnings(page, summary["warnings"])
    if runs:
        page.text("h2", "Scenarios")
        _tables(page, tables)
        _picture(page, folder / "scenarios.png", "Each probe under each design")
        for name, own in runs.items():
            _picture(page, own / "field.png", f"The field in the scenario {name}")
    page.text("h2", "Results")
    for suffix in suffixes:
        for ending, how in (("png", "at some of the times"), ("gif", "as it moves")):
            _picture(page, folder / f"field{suffix}.{ending}", f"{suffix[1:] or 'The field'} {how}")
    for stem, caption in _CURVES.items():
        _picture(page, folder / f"{stem}.png", caption)
    if case.probes:
        _excerpt(page, folder / "probes.csv", case.calendar)
    if limit := summary.get("limit"):
        page.text("h2", f"The extent above the limit of {spelled_number(limit['value'])}")
        _excerpt(page, folder / "limit.csv", case.calendar)
    for suffix in suffixes if case.output.budget else ():
        page.text("h2", f"Budget of {suffix[1:] or 'mass'}")
        _picture(page, folder / f"budget{suffix}.png", "The mass that is held, and that has moved")
        _excerpt(page, folder / f"budget{suffix}.csv", case.calendar)
    if stages := summary.get("flow"):
        page.text("h2", "Flow")
        _picture(page, folder / "flow.png", "The heads and the size of the Darcy flux")
        _water(page, stages, case.calendar)
    _finish(page, folder, case, summary["parameters"])


def of_fits(folder: Path, case: Case, found: Findings, warnings: Sequence[str]) -> None:
    """The answers come first, and then what they rest on."""
    from fracdolfinx.fitting._result import measures_of  # a run never imports the fitting

    page, best = Page(f"Fit of {case.path.name}"), next(iter(found.fits.values()))
    if found.accuracy:
        page.text("h2", "Forecast")
        if (limit := case.output.limit) is not None:
            value = f"{spelled_number(limit)} {units_of(case).concentration}".strip()
            page.text("p", f"The limit is {value}.")
        _tables(page, found.tables)
        page.text("p", _INTERVALS)
        _picture(page, folder / "forecast.png", "The data, and the forecast with its 95% band")
        _picture(page, folder / "scenarios.png", "Each probe under each design")
    _warnings(page, list(dict.fromkeys([*best.notes, *warnings])))
    for name, fit in found.fits.items():
        page.text("h2", name if len(found.fits) > 1 else "Fit")
        header = ["parameter", "value", "standard error", "95% interval"]
        page.table(([key, *_estimate(*item)] for key, item in fit.parameters.items()), header)
        page.text("p", measures_of(fit))
    page.text("h2", "Data")
    for stem in ("fit", "compare"):
        _picture(page, folder / f"{stem}.png", "The data, the fitted curves and their residuals")
    page.text("pre", "\n".join(found.rows))
    errors = [
        (f"fit, {name}" if len(found.fits) > 1 else "fit", accuracy(x.mesh_error))
        for name, x in found.fits.items()
    ]
    errors += [(f"forecast, {name}", text) for name, text in found.accuracy.items()]
    for name, own in found.runs.items():
        page.text("h2", f"Maps and budget: {name}" if case.output.budget else f"Maps: {name}")
        errors.append((f"run, {name}", _design(page, own, case)))
    page.text("h2", "Accuracy")
    page.table(errors)
    _finish(page, folder, case, {})


def _design(page: Page, folder: Path, case: Case) -> str:
    """Return the accuracy of its run."""
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    for suffix in case.output.suffixes("_"):
        _picture(
            page, folder / f"field{suffix}.png", f"{suffix[1:] or 'The field'} at some of the times"
        )
        if case.output.budget:
            _picture(
                page, folder / f"budget{suffix}.png", "The mass that is held, and that has moved"
            )
    closings = summary.get("discrepancies", {}).values()
    closing = f"; the budget closes to {max(closings):.1e} of the mass" if closings else ""
    return accuracy(summary["mesh_error"], summary["estimated_error"]) + closing


def _tables(page: Page, tables: Mapping[str, Table]) -> None:
    for title, (header, *rows) in tables.items():
        page.text("h3", title)
        page.table(rows, header)


def accuracy(mesh_error: Mapping[str, float | None] | None, in_time: float | None = None) -> str:
    """One plain line."""
    known = {name: error for name, error in (mesh_error or {}).items() if error is not None}
    parts = ["the mesh's error was not estimated"]
    if known:
        worst = max(known, key=known.__getitem__)
        parts = [f"the mesh's error is about {percent(known[worst])} at most, in {worst}"]
    if in_time is not None:
        parts.append(f"the error in time is {in_time:.1e}")
    return "; ".join(parts)


def _estimate(
    value: float, error: float | None, ends: tuple[float, float] | None, status: str
) -> list[str]:
    interval = status if ends is None else f"{ends[0]:.5g} to {ends[1]:.5g}"
    return [f"{value:.6g}", "" if error is None else f"{error:.2g}", interval]


def _warnings(page: Page, texts: Sequence[str]) -> None:
    page.text("h2", "Warnings")
    if texts:
        page.warnings(texts)
    else:
        page.text("p", "There were none.")


def _picture(page: Page, path: Path, caption: str) -> None:
    for file in pages_of(path):
        page.picture(file, f"{caption}.")


def _excerpt(page: Page, path: Path, calendar: Calendar | None) -> None:
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    chosen = (rows[n][:_COLUMNS] for n in spread(np.arange(len(rows)), _ROWS))
    first = 2 if calendar else 1  # of the values, after t and the date
    page.table(
        (
            _when(float(row[0]), calendar)
            + [cell and spelled_number(float(cell), 4) for cell in row[first:]]
            for row in chosen
        ),
        header[:_COLUMNS],
    )
    if len(rows) > _ROWS or len(header) > _COLUMNS:
        page.text("p", f"This is a part of {path.name}.")


def _when(time: float, calendar: Calendar | None) -> list[str]:
    return [spelled_number(time), *([spelled_day(time, calendar)] if calendar else [])]


def _water(page: Page, stages: list[dict[str, Any]], calendar: Calendar | None) -> None:
    ways = [
        (name, way)
        for name in stages[0]["water"]
        for way in ("in", "out")
        if any(stage["water"][name][way] for stage in stages)
    ]
    shown = [stages[n] for n in spread(np.arange(len(stages)), _ROWS)]
    rows = (
        _when(s["start"], calendar) + [spelled_number(s["water"][name][way]) for name, way in ways]
        for s in shown
    )
    page.text("p", "The water that enters and leaves in each unit of time:")
    page.table(rows, ["from t", *["date"] * bool(calendar), *map(", ".join, ways)])


def _finish(page: Page, folder: Path, case: Case, parameters: Mapping[str, float]) -> None:
    page.text("h2", "Inputs")
    if parameters:
        page.table(
            ([name, f"{value:.10g}"] for name, value in parameters.items()), ["parameter", "value"]
        )
    page.text("pre", case.text)
    page.text("p", f"Computed by fracdolfinx {__version__}.")
    page.save(folder / _FILE_NAME)
