"""``fracdolfinx compare``: fit several kinds of memory, and rank them."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from pathlib import Path

from fracdolfinx._case import load, staged_folder
from fracdolfinx._cli import designs, outlook, report, results
from fracdolfinx._cli import fit as fit_command
from fracdolfinx._cli.console import INACCURATE, Console
from fracdolfinx._cli.spelling import Speller, Table
from fracdolfinx._parallel import on_root
from fracdolfinx.fitting._case_forecasts import CaseForecast
from fracdolfinx.fitting._cases import CaseFit
from fracdolfinx.fitting._compare import Ranking
from fracdolfinx.fitting._files import write_comparison

_TIE = 2  # in AIC, within which data do not tell two models apart (Burnham and Anderson, 2002)


def main(arguments: argparse.Namespace, console: Console) -> int:
    task, read = fit_command.read(arguments, console)
    out = results.folder_of(arguments)
    with staged_folder(out, console.comm, "compare") as folder:
        with console.step("fitting"):
            fits = task.compare(arguments.memories)
        case = load(arguments.case, console.comm)  # the fit's own has moved on to other meshes
        forecasts = {
            name: found
            for name, fit in fits.items()
            if (found := fit_command.forecast_or_warn(fit, case, console, name))
        }
        tables = on_root(console.comm, lambda: _write(folder, task, fits, forecasts))
        if task.case.output.report:
            accuracy = {name: report.accuracy(x.mesh_error) for name, x in forecasts.items()}
            findings = report.Findings(fits, read, tables, accuracy, {})
            on_root(
                console.comm, lambda: report.of_fits(folder, task.case, findings, console.warnings)
            )
    rows = [("memory", "parameters", "sum of squares", "AIC", "behind by")]
    winner, best = next(iter(fits.items()))
    for name, fit in fits.items():
        console.say(f"\n{name}\n{fit.summary if fit is best else fit}")
        aics = f"{fit.aic:.1f}", f"{0 if fit.aic == best.aic else fit.aic - best.aic:.1f}"
        rows.append((name, str(len(fit.parameters)), f"{fit.ssq:.6g}", *aics))
    rows += [(name, "-", "failed", "-", "-") for name in fits.failures]
    console.say()
    console.table(rows)
    console.say()
    console.tables(tables)
    for note in best.notes:
        console.warn(f"{winner}: {note}")
    console.say(f"A memory that is behind by under {_TIE} fits as well. Results are in {out}")
    is_whole = not fits.failures and all(fit.converged for fit in fits.values())
    return 0 if is_whole else INACCURATE


def _write(
    folder: Path, task: CaseFit, fits: Ranking, forecasts: Mapping[str, CaseForecast]
) -> dict[str, Table]:
    """On one rank. Return the table of the forecasts, by its title, if there is one."""
    case, best = task.case, next(iter(fits.values()))
    each = {name: designs.Prospect.of(found.forecast) for name, found in forecasts.items()}
    tied = [name for name in each if not fits[name].aic - best.aic >= _TIE]
    together = designs.envelope([each[name] for name in tied]) if tied else None
    clean = together.clean.items() if together else ()
    spread = {
        "tied": tied,
        "below_from": {n: designs.time_record(t, case.calendar) for n, t in clean},
    }
    ahead = {name: fit_command.record_of(case, found) for name, found in forecasts.items()}
    write_comparison(folder, fits, task.tables, ahead, spread if tied else {})
    for name, own in each.items():
        designs.write_curves(folder / name / "forecast.csv", own, case.calendar)
    if together is None:
        return {}
    designs.write_curves(folder / "forecast.csv", together, case.calendar)
    if case.output.plots:
        outlook.draw(folder / "forecast.png", case, {name: each[name] for name in tied}, best)
    shown = each | {"all that tie": together} if tied[1:] else each
    table = Speller.of(case).table(designs.numbers_of(shown))
    by_memory = [list(row) for row in zip(*table, strict=True)]
    return {"Each memory's forecast, with 95% intervals": by_memory} if table[1:] else {}
