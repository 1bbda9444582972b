"""``fracdolfinx compare``: fit several kinds of memory, and rank them."""

from __future__ import annotations

import argparse

from fracdolfinx._case import staged_folder
from fracdolfinx._cli import fit as fit_command
from fracdolfinx._cli import results
from fracdolfinx._cli.console import INACCURATE, Console
from fracdolfinx._parallel import on_root
from fracdolfinx.fitting._files import write_comparison


def main(arguments: argparse.Namespace, console: Console) -> int:
    task, read = fit_command.read(arguments, console)
    out = results.folder_of(arguments)
    with staged_folder(out, console.comm, "compare") as folder:
        with console.step("fitting"):
            fits = task.compare(arguments.memories)
        on_root(console.comm, lambda: write_comparison(folder, fits, task.tables))
        fit_command.write_report(folder, task.case, fits, read, console)
    rows = [("memory", "parameters", "sum of squares", "AIC", "behind by")]
    winner, best = next(iter(fits.items()))
    for name, fit in fits.items():
        console.say(f"\n{name}\n{fit.summary if fit is best else fit}")
        aics = f"{fit.aic:.1f}", f"{0 if fit.aic == best.aic else fit.aic - best.aic:.1f}"
        rows.append((name, str(len(fit.parameters)), f"{fit.ssq:.6g}", *aics))
    rows += [(name, "-", "failed", "-", "-") for name in fits.failures]
    console.say()
    console.table(rows)
    for note in best.notes:
        console.warn(f"{winner}: {note}")
    console.say(f"\nA memory that is behind by under 2 fits as well. Results are in {out}")
    is_whole = not fits.failures and all(fit.converged for fit in fits.values())
    return 0 if is_whole else INACCURATE
