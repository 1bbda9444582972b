"""Solve a case file, and write its probes, fields and plots."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fracdolfinx._cli.console import Console


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE", help="a TOML case file")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: CASE's name + -results")


def main(arguments: argparse.Namespace, console: Console) -> None:
    import numpy as np

    from fracdolfinx._case import load, staged_folder
    from fracdolfinx._io.tables import write_csv
    from fracdolfinx._parallel import on_root

    case = load(arguments.case, console.comm)
    if (times := case.output.times) is None:
        raise case.output.entry.child("times").error("a run needs it, as times = [0.1, 1, 10]")
    with staged_folder(arguments.out, console.comm) as folder:
        solution = case.solve(case.time_range(times))
        rows = np.column_stack([times, *(case.read(solution, n, times) for n in case.probes)])
        on_root(console.comm, lambda: write_csv(folder / "probes.csv", ["t", *case.probes], rows))
