"""``fracdolfinx fit``: fit a case's parameters to measurements."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from pathlib import Path

from fracdolfinx._case import Case, staged_folder
from fracdolfinx._cli import report, results
from fracdolfinx._cli.console import INACCURATE, Console
from fracdolfinx._parallel import on_root
from fracdolfinx.fitting import Fit
from fracdolfinx.fitting._cases import CaseFit
from fracdolfinx.fitting._files import describe_rows, write_fit


def read(arguments: argparse.Namespace, console: Console) -> tuple[CaseFit, list[str]]:
    """The task, and what is said of each table's rows."""
    with console.step("reading"):
        task = CaseFit(arguments.case, console.comm, arguments.data)
    console.say("\n".join(rows := [describe_rows(*pair) for pair in task.tables]))
    return task, rows


def write_report(
    folder: Path, case: Case, fits: Mapping[str, Fit], rows: list[str], console: Console
) -> None:
    if case.output.report:
        on_root(case.comm, lambda: report.of_fits(folder, case, fits, rows, console.warnings))


def main(arguments: argparse.Namespace, console: Console) -> int:
    task, rows = read(arguments, console)
    with staged_folder(out := results.folder_of(arguments), console.comm, "fit") as folder:
        with console.step("fitting"):
            fit = task.fit()
        on_root(console.comm, lambda: write_fit(folder, fit, task.tables))
        write_report(folder, task.case, {"fit": fit}, rows, console)
    console.say(f"\n{fit.summary}\nAccuracy: {report.accuracy(fit.mesh_error)}.\n")
    for note in fit.notes:
        console.warn(note)
    console.say(f"Results are in {out}")
    return 0 if fit.converged else INACCURATE
