"""The files and the tables that compare a case's designs."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from fracdolfinx._case import Case
from fracdolfinx._cli import designs, outlook
from fracdolfinx._cli.designs import Prospect
from fracdolfinx._cli.spelling import Speller, Table
from fracdolfinx._parallel import on_root


def compare_designs(
    folder: Path, case: Case, prospects: Mapping[str, Prospect]
) -> dict[str, Table]:
    """Collective. Write the comparison, if there are several, and return its tables by title."""

    def write() -> None:
        designs.write_scenarios(folder / "scenarios.csv", prospects, case.calendar)
        if case.output.plots:
            outlook.draw(folder / "scenarios.png", case, prospects, None)

    if len(prospects) > 1:
        on_root(case.comm, write)
    has_bands = any(len(x) > 1 for own in prospects.values() for x in own.curves.values())
    titles = (
        ("Forecast", "Differences between the designs") if has_bands else ("Designs", "Differences")
    )
    numbers = designs.numbers_of(prospects), designs.differences_of(prospects)
    pairs = zip(titles, map(Speller.of(case).table, numbers), strict=True)
    return {title + ", with 95% intervals" * has_bands: x for title, x in pairs if x[1:]}
