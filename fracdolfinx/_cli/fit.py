"""``fracdolfinx fit``: fit a case's parameters to measurements, and forecast with them."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from fracdolfinx._case import Case, staged_folder, variants
from fracdolfinx._case.scenarios import BASE, Scenario, scenarios_of
from fracdolfinx._cli import designs, outlook, report, results
from fracdolfinx._cli.console import INACCURATE, Console
from fracdolfinx._cli.designs import Prospect
from fracdolfinx._cli.run import Job
from fracdolfinx._cli.scenarios import compare_designs
from fracdolfinx._cli.spelling import Table
from fracdolfinx._errors import FitWarning, InputError, SolveError
from fracdolfinx._parallel import on_root
from fracdolfinx.fitting import Fit
from fracdolfinx.fitting._case_forecasts import CaseForecast, forecast_case
from fracdolfinx.fitting._cases import CaseFit
from fracdolfinx.fitting._files import describe_rows, write_fit
from fracdolfinx.fitting._simulator import TRIAL_FAILURES


def read(arguments: argparse.Namespace, console: Console) -> tuple[CaseFit, list[str]]:
    """The task, and what is said of each table's rows."""
    with console.step("reading"):
        task = CaseFit(arguments.case, console.comm, arguments.data)
    console.say("\n".join(rows := [describe_rows(*pair) for pair in task.tables]))
    return task, rows


def main(arguments: argparse.Namespace, console: Console) -> int:
    task, rows = read(arguments, console)
    case, scenarios = task.case, scenarios_of(task.case)
    if scenarios and (case.output.times is None or not case.probes):
        raise case.output.entry.child("times").error("scenarios need it, and probes to compare")
    with console.step("reading"):
        # The base is read anew too, since the fit's own case moves on to other meshes.
        base = [Scenario(BASE, BASE, case.text, {})] * (case.output.times is not None)
        cases = {scenario: scenario.case(case, {}) for scenario in (*base, *scenarios)}
    with staged_folder(out := results.folder_of(arguments), console.comm, "fit") as folder:
        with console.step("fitting"):
            fit = task.fit()
        values = {name: x for name, x in fit.values.items() if name in case.parameters}
        text = on_root(case.comm, lambda: variants.moved(case.text, case.path, out, values))
        on_root(case.comm, lambda: (folder / "fitted.toml").write_text(text, "utf-8"))
        ahead = _write_forecasts(folder, fit, cases, console) if cases else _Ahead({}, {}, {}, {})
        on_root(case.comm, lambda: write_fit(folder, fit, task.tables, ahead.record))
        if case.output.report:
            found = report.Findings({"fit": fit}, rows, ahead.tables, ahead.accuracy, ahead.runs)
            on_root(case.comm, lambda: report.of_fits(folder, case, found, console.warnings))
    console.say(f"\n{fit.summary}\nAccuracy: {report.accuracy(fit.mesh_error)}.\n")
    console.tables(ahead.tables)
    for note in fit.notes:
        console.warn(note)
    console.say(f"Results are in {out}")
    return 0 if fit.converged else INACCURATE


def forecast_or_warn(
    fit: Fit, case: Case, console: Console, name: str, **options: Any
) -> CaseForecast | None:
    """A forecast that fails must not lose the fit. A case without times has none."""
    if case.output.times is None or not (case.probes and case.output.times.any()):
        return None
    try:
        with console.step("forecasting"):
            return forecast_case(fit, case, **options)
    except TRIAL_FAILURES as error:
        console.warn(FitWarning(f"There is no forecast for {name}: {error}"))
        return None


def record_of(case: Case, found: CaseForecast) -> dict[str, Any]:
    """What fit.json says of a forecast."""
    above = {name: designs.as_record(x, case.calendar) for name, x in found.forecast.above.items()}
    limit = (
        {}
        if case.output.limit is None
        else {"limit": {"value": case.output.limit, "probes": above}}
    )
    return {
        "forecast": {"mesh_error": found.mesh_error, "settled": found.forecast.is_settled}
    } | limit


class _Ahead(NamedTuple):
    """What fit.json says of the case's own forecast, and what ``report.Findings`` has."""

    record: dict[str, Any]
    tables: dict[str, Table]
    accuracy: dict[str, str]
    runs: dict[str, Path]


def _write_forecasts(
    folder: Path, fit: Fit, cases: Mapping[Scenario, Case], console: Console
) -> _Ahead:
    """That of each scenario, of which the first is the base; and of a site, whole runs too."""
    ahead, prospects, base = (
        _Ahead({}, {}, {}, {}),
        dict[str, Prospect](),
        next(iter(cases.values())),
    )
    has_runs = len(cases) > 1 or base.output.has_maps or base.output.budget
    for scenario, case in cases.items():
        name, own = scenario.name, folder / scenario.folder
        options = {"keeps": [*scenario.settings], "with_totals": len(cases) > 1}
        if (found := forecast_or_warn(fit, case, console, name, **options)) is None:
            continue
        prospects[name], ahead.accuracy[name] = (
            Prospect.of(found.forecast),
            report.accuracy(found.mesh_error),
        )
        ahead.record.update(record_of(case, found) if case is base else {})
        if has_runs and _run(own, name, case, console):
            ahead.runs[name] = own
        for place in [folder] * (case is base) + [own] * bool(has_runs):
            on_root(
                case.comm,
                partial(
                    designs.write_curves, place / "forecast.csv", prospects[name], case.calendar
                ),
            )
    if prospects:
        ahead.tables.update(compare_designs(folder, base, prospects))
    if base.output.plots and BASE in prospects:
        first = {"forecast": prospects[BASE]}
        on_root(base.comm, lambda: outlook.draw(folder / "forecast.png", base, first, fit))
    return ahead


def _run(folder: Path, name: str, case: Case, console: Console) -> bool:
    """At the fitted values, which its forecast has left it with. Return whether that went well."""
    on_root(case.comm, folder.mkdir)
    try:
        Job(case, console, is_further=True).write(folder)
    except (InputError, SolveError) as error:
        console.warn(FitWarning(f"The run of {name} is not whole: {error}"))
        return False
    return True
