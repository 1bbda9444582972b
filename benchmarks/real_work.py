"""Sections on the work that people bring: a site, MODFLOW models, and whole commands."""

from collections.abc import Iterator

from benchmarks.rows import Row, plain, ratio
from benchmarks.runner import ROOT, Runner

_SITE = 25_000  # unknowns, or MODFLOW's cells
_CASES = ROOT.parent / "shared/cases"  # beside the checkout, since not all their data are ours
# Cases on which a command has much to do besides one solve, and the times of importing to aim at.
_BUSY = {
    "slow/sixty_stages": 7,
    "slow/regions30": 10,
    "slow/limit_100_probes": 5,
    "memory/chain_pce_memory": 6,
}


def stepping(run: Runner) -> Iterator[Row]:
    """The site, beside the time steppers that one would write for it."""
    for order, stages, least in ((1, 1, 5), (1, 12, 1), (0.8, 12, 1), (0.8, 120, 0.7)):
        yield from _beside_a_stepper(run, order, stages, 1e-4, least, repeats=3)


def seven_digits(run: Runner) -> Iterator[Row]:
    """The same, where the steppers need thirty times the steps."""
    for order in (1, 0.8):
        yield from _beside_a_stepper(run, order, 12, 1e-7, 5, repeats=1)


def _beside_a_stepper(
    run: Runner, order: float, stages: int, target: float, least: float, *, repeats: int
) -> Iterator[Row]:
    if run.quick and stages > 12:
        return
    target = 1e-2 if run.quick else target
    options = {"unknowns": run.size(_SITE), "stages": stages, "order": order, "target": target}
    found = run.measure("site_stepping.compare", repeats=repeats, limit=1800, **options)
    peer = "Crank-Nicolson with ILU" if order == 1 else "sum-of-exponentials stepping"
    label = f"the site, order {order}, {stages} stage(s), error {target:g}: {peer} over us"
    details = "{:,} steps; its error {:.1e}, ours {:.1e}".format(found["steps"], *found["errors"])
    yield ratio(label, found["times"], least=least, details=details)


def modflow(run: Runner) -> Iterator[Row]:
    """MODFLOW 6's transport and ours, on one grid and in one flow."""
    for label, layers in (("the site", 1), ("3D layers with exchange", 6)):
        options = {"cells": run.size(_SITE), "layers": layers, "target": 1 if run.quick else 0.05}
        found = run.measure("modflow_transport.compare", repeats=3, **options)
        details = "{:,} steps; its error {:.1%}, ours {:.1%}".format(
            found["steps"], *found["errors"]
        )
        yield ratio(f"{label}: MODFLOW 6 over us", found["times"], least=10, details=details)


def commands(run: Runner) -> Iterator[Row]:
    """Whole commands, on small problems."""
    repeats = 1 if run.quick else 3
    times = run.measure("whole_commands.starter", repeats=repeats)["times"]
    yield ratio("the starter case, over importing DOLFINx and Matplotlib", times, most=3.5)
    times = run.measure("whole_commands.seasons", stages=60, repeats=repeats)["times"]
    yield ratio("60 stages on 46 × 31 cells: MODFLOW 6 over us", times, least=0.5)
    if not _CASES.exists():
        yield plain("further cases", "not run", "they need the data sets beside the checkout")
        return
    for name, most in _BUSY.items():
        case = str(_CASES / f"{name}.toml")
        times = run.measure("whole_commands.fixed_mesh", case=case, repeats=repeats)["times"]
        yield ratio(f"{name}, over importing DOLFINx and Matplotlib", times, most=most)
    case = str(_CASES / "slow/measured_inlet_fit.toml")
    times = run.measure("whole_commands.fit", case=case, repeats=repeats)["times"]
    yield ratio("a fit with a measured inlet of 2,056 rows, over the column fit", times, most=4)
