"""Write the synthetic laboratory table of the example cleanup, and print what is true there."""

import csv
import datetime as dt
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import fracdolfinx as fd
from fracdolfinx._case import load

EXAMPLE = Path(fd.__file__).parent / "_cli/examples/cleanup.toml"
TRUTH = {"C0": 900, "aL": 12, "ratio": 1.5, "rate": 1.5e-4}
DATES = [dt.date(year, 5, 10 + year % 7) for year in range(2004, 2027)]
SCATTER, END = 0.2, 43_829  # of the logarithms; and the last output time


def true_curves(pumped: float) -> dict[str, Callable[..., np.ndarray]]:
    """For each well a function of times, from elements of a higher degree than a fit takes."""
    case = load(EXAMPLE, parameters=TRUTH | {"Q": pumped})
    case = case.on(case.mesh, 4)
    solution = case.solve((0.1, END))
    return {name: partial(case.read, solution, name) for name in case.probes}


if __name__ == "__main__":
    random = np.random.default_rng(0)
    times = [(date - dt.date(1990, 1, 1)).days for date in DATES]
    with EXAMPLE.with_name("cleanup-synthetic.csv").open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["location", "sampled", "analyte", "result", "qualifier"])
        for well, curve in true_curves(0).items():
            measured = curve(times) * np.exp(random.normal(0, SCATTER, len(times)))
            for date, value in zip(DATES, measured, strict=True):
                limit = 20 if date.year < 2015 else 10
                table.writerow(
                    [well, date, "PCE", f"{max(value, limit):.3g}", "U" * int(value < limit)]
                )
    for pumped in (0, 40, 120):
        spans = {n: fd.forms.times_above(x, 10, [365, END]) for n, x in true_curves(pumped).items()}
        print(pumped, {name: round(1990 + own[-1][1] / 365.25, 1) for name, own in spans.items()})
