"""``fracdolfinx fit``: fit a case's parameters to measurements, and forecast with them."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from fracdolfinx._case import Case, staged_folder, variants
from fracdolfinx._case.scenarios import BASE, Scenario, scenarios_of
from fracdolfinx._cli import designs, outlook, report, results
from fracdolfinx._cli.comparison import compare_designs
from fracdolfinx._cli.console import INACCURATE, Console
from fracdolfinx._cli.designs import Prospect
from fracdolfinx._cli.run import Job
from fracdolfinx._errors import FitWarning, InputError, SolveError
from fracdolfinx._parallel import on_root
from fracdolfinx.fitting import Fit
from fracdolfinx.fitting._case_forecasts import CaseForecast, forecast_case
from fracdolfinx.fitting._cases import CaseFit
from fracdolfinx.fitting._files import describe_rows, write_fit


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
        others = [scenario.case(case, {}) for scenario in scenarios]
    with staged_folder(out := results.folder_of(arguments), console.comm, "fit") as folder:
        with console.step("fitting"):
            fit = task.fit()
        values = {name: x for name, x in fit.values.items() if name in case.parameters}
        text = on_root(case.comm, lambda: variants.moved(case.text, case.path, out, values))
        on_root(case.comm, lambda: (folder / "fitted.toml").write_text(text, "utf-8"))
        base = [Scenario(BASE, BASE, case.text, {}), *scenarios]
        ahead = _Outlook(folder, fit, dict(zip(base, [case, *others], strict=True)), console)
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
    except (InputError, SolveError) as error:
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


class _Outlook:
    """It writes the forecast of each design; and of a site, a whole run at the fitted values.

    Attributes:
        record: What fit.json says of the case's own forecast.
        tables, accuracy: By their titles, and by design.
        runs: The folder of each design that was run.
    """

    def __init__(
        self, folder: Path, fit: Fit, cases: Mapping[Scenario, Case], console: Console
    ) -> None:
        self.record, self.tables = dict[str, Any](), dict[str, designs.Table]()
        self.accuracy, self.runs = dict[str, str](), dict[str, Path]()
        base, prospects = next(iter(cases.values())), dict[str, Prospect]()
        has_runs = len(cases) > 1 or base.output.has_maps or base.output.budget
        for design, case in cases.items():
            options = {"keeps": [*design.settings], "with_totals": len(cases) > 1}
            if (found := forecast_or_warn(fit, case, console, design.name, **options)) is None:
                continue
            prospects[design.name] = own = Prospect.of(found.forecast)
            self.accuracy[design.name] = report.accuracy(found.mesh_error)
            self.record = record_of(case, found) if case is base else self.record
            places = [folder] * (case is base) + [folder / design.folder] * bool(has_runs)
            if has_runs:
                self._run(folder / design.folder, design, case, fit, console)
            for place in places:
                on_root(
                    case.comm,
                    partial(designs.write_curves, place / "forecast.csv", own, case.calendar),
                )
        if prospects:
            self.tables = compare_designs(folder, base, prospects)
            if base.output.plots and BASE in prospects:
                first = {"forecast": prospects[BASE]}
                on_root(base.comm, lambda: outlook.draw(folder / "forecast.png", base, first, fit))

    def _run(self, folder: Path, design: Scenario, case: Case, fit: Fit, console: Console) -> None:
        is_free = (case.parameters.keys() & fit.values.keys()) - design.settings.keys()
        case.update({name: fit.values[name] for name in is_free})
        on_root(case.comm, folder.mkdir)
        try:
            Job(case, console).write(folder)
        except (InputError, SolveError) as error:
            console.warn(FitWarning(f"The run of {design.name} is not whole: {error}"))
        else:
            self.runs[design.name] = folder
