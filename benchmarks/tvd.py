"""The time to an error of 2%: our default run, beside MODFLOW 6's TVD transport on finer grids.

Each side is a whole command that reads a saved flow, and each is held against its own limit. The
error is the L1 distance of the means over the model's cells, at the worst of the output times.
"""

import math
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import flopy
import numpy as np

from benchmarks.case_runs import distance, run_text
from benchmarks.modflow_transport import run
from benchmarks.mt3dms import Plan, Well, uniform, with_a_tight_block
from benchmarks.public_models import CASES, CONVERGED, YEAR
from benchmarks.timing import seconds

TARGET = 0.02
_BARE = "save = true\nplots = false\nreport = false\ngis = false\n"
_SAMPLES = 12  # along each side of a cell, for our means


@dataclass(frozen=True)
class Model:
    """A confined layer of 10 m. ``heads`` is NaN where they are free, and a well fills its cell."""

    cells: tuple[int, int]
    spacing: float
    conductivity: Plan
    heads: Plan
    dispersivity: tuple[float, float]
    times: list[float]
    start: Plan
    wells: list[Well]
    steps: int  # between two times, for each part of a cell's side; more gain little

    def centres(self, parts: int) -> np.ndarray:
        """As [axis, cell], by rows from the north."""
        x, y = ((np.arange(n * parts) + 0.5) * self.spacing / parts for n in self.cells)
        return np.reshape(np.meshgrid(x, y[::-1]), (2, -1))

    def means(self, fields: np.ndarray, parts: int) -> np.ndarray:
        columns, rows = self.cells
        pieces = fields.reshape(len(self.times), rows, parts, columns, parts)
        return pieces.mean(axis=(2, 4)).reshape(len(self.times), -1)


class Attempt(NamedTuple):
    """One run of MODFLOW's transport."""

    parts: int
    seconds: float
    means: np.ndarray


def spill(x: np.ndarray, t: float = 0) -> np.ndarray:
    """The closed form of the diagonal plume, whose water moves a metre a day."""
    along, across = (x[0] + x[1] - 200) / 2**0.5 - t, (x[0] - x[1]) / 2**0.5
    long, wide = 15**2 + 2 * 10 * t, 15**2 + 2 * 1 * t
    return 15**2 / (long * wide) ** 0.5 * np.exp(-(along**2) / (2 * long) - across**2 / (2 * wide))


def _diagonal_heads(x: np.ndarray) -> np.ndarray:
    is_rim = (np.abs(x - 250) > 240).any(axis=0)
    return np.where(is_rim, 100 - 0.03 * (x[0] + x[1]) / 2**0.5, np.nan)


def _heads_of_9(x: np.ndarray) -> np.ndarray:
    return np.select([x[1] > 1700, x[1] < 100], [250, 20 + 2.5 * (x[0] // 100)], np.nan)


MODELS = {
    "a diagonal plume": Model(
        (50, 50), 10, uniform(10), _diagonal_heads, (10, 1), [125, 250], spill, [], steps=15
    ),
    "mt3dms_9": Model(
        (14, 18),
        100,
        lambda x: with_a_tight_block(x) / 86400,
        _heads_of_9,
        (20, 4),
        [YEAR / 2, YEAR, 1.5 * YEAR, 2 * YEAR],
        uniform(0),
        [
            Well((650, 1450), [1e-3] * 4, [57.87, 57.87, 0, 0]),
            Well((650, 750), [-0.0189] * 4, [0] * 4),
        ],
        steps=12,
    ),
}
_DIAGONAL = """
[flow]
modflow = "mfsim.nam"
[equation]
order = 1
capacity = 0.3
dispersivity = [10, 1]
[initial]
value = "exp(-((x - 100)^2 + (y - 100)^2) / (2 * 15^2))"
[output]
times = [125, 250]
"""


def race(name: str, most_seconds: float) -> dict[str, Any]:
    """MODFLOW's grid is refined until it is there, or until the next run would take too long."""
    model, is_known = MODELS[name], name != "mt3dms_9"
    points, times = model.centres(_SAMPLES), np.array(model.times)
    with tempfile.TemporaryDirectory() as scratch:
        folder = _run_flow(model, Path(scratch, "ours"), 1)
        text = (_DIAGONAL if is_known else CASES[name]) + _BARE
        ours = min((run_text(folder, text) for _ in range(2)), key=lambda run: run.seconds)
        if is_known:
            limit = np.array([spill(points, t) for t in times])
        else:
            limit = run_text(folder, text, **CONVERGED).fields(points.T, times)
        limit = model.means(limit, _SAMPLES)
        error = distance(model.means(ours.fields(points.T, times), _SAMPLES), limit)
        attempts, errors = list[Attempt](), list[float]()
        # Halving the cells and the steps takes eight times the work.
        while len(attempts) < 3 or (
            errors[-1] > TARGET and 8 * attempts[-1].seconds < most_seconds
        ):
            parts = 2 ** len(attempts)
            attempts.append(_run_transport(model, Path(scratch, str(parts)), parts))
            errors.append(distance(attempts[-1].means, limit) if is_known else _own_error(attempts))
    return {
        "seconds": ours.seconds,
        "error": error,
        "attempts": [(a.parts, a.seconds, e) for a, e in zip(attempts, errors, strict=True)],
    }


def _own_error(attempts: list[Attempt]) -> float:
    """Richardson's estimate for the last one, at the rate that the last three show."""
    if len(attempts) < 3:
        return math.inf
    first, second, third = (attempt.means for attempt in attempts[-3:])
    before, change = distance(first, second), distance(second, third)
    return change**2 / (before - change) if before > change else math.inf


def _simulation(model: Model, folder: Path, steps: int) -> flopy.mf6.MFSimulation:
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    periods = [(length, steps, 1) for length in np.diff([0, *model.times])]
    flopy.mf6.ModflowTdis(simulation, nper=len(periods), perioddata=periods)
    return simulation


def _grid(model: Model, parts: int) -> dict[str, float]:
    (columns, rows), size = model.cells, model.spacing / parts
    return {"nrow": rows * parts, "ncol": columns * parts, "delr": size, "delc": size, "top": 10}


def _run_flow(model: Model, folder: Path, parts: int) -> Path:
    simulation, x, grid = _simulation(model, folder, 1), model.centres(parts), _grid(model, parts)
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-8, inner_dvclose=1e-10, inner_maximum=999)
    flow = flopy.mf6.ModflowGwf(simulation, modelname="flow", save_flows=True)
    flopy.mf6.ModflowGwfdis(flow, **grid, botm=0)
    flopy.mf6.ModflowGwfic(flow, strt=100)
    saved = {"save_specific_discharge": True, "save_saturation": True}
    flopy.mf6.ModflowGwfnpf(flow, k=model.conductivity(x), **saved)

    def cells(is_chosen: np.ndarray) -> list[tuple[int, ...]]:
        return [(0, *divmod(int(n), grid["ncol"])) for n in np.flatnonzero(is_chosen)]

    heads = model.heads(x)
    fixed = zip(cells(np.isfinite(heads)), heads[np.isfinite(heads)], strict=True)
    flopy.mf6.ModflowGwfchd(flow, stress_period_data=[*map(list, fixed)])
    if model.wells:
        rates = {
            period: [
                [cell, well.rates[period] / parts**2, well.concentrations[period]]
                for well in model.wells
                for cell in cells((np.abs(x.T - well.at) < model.spacing / 2).all(axis=1))
            ]
            for period in range(len(model.times))
        }
        flopy.mf6.ModflowGwfwel(flow, stress_period_data=rates, auxiliary=["c"], pname="wel-1")
    files = {"budget_filerecord": "flow.cbc", "head_filerecord": "flow.hds"}
    flopy.mf6.ModflowGwfoc(flow, saverecord=[("HEAD", "ALL"), ("BUDGET", "ALL")], **files)
    simulation.write_simulation(silent=True)
    run(simulation)
    return folder


def _run_transport(model: Model, folder: Path, parts: int) -> Attempt:
    """With XT3D, without which it converges to another equation's answer."""
    _run_flow(model, folder / "flow", parts)
    simulation = _simulation(model, folder / "transport", model.steps * parts)
    closure = {"outer_dvclose": 1e-3, "inner_dvclose": 1e-6, "outer_maximum": 100}
    flopy.mf6.ModflowIms(simulation, linear_acceleration="bicgstab", **closure)
    solute = flopy.mf6.ModflowGwt(simulation, modelname="solute")
    flopy.mf6.ModflowGwtdis(solute, **_grid(model, parts), botm=0)
    flopy.mf6.ModflowGwtic(solute, strt=model.start(model.centres(parts)))
    flopy.mf6.ModflowGwtadv(solute, scheme="tvd")
    flopy.mf6.ModflowGwtdsp(solute, alh=model.dispersivity[0], ath1=model.dispersivity[1])
    flopy.mf6.ModflowGwtmst(solute, porosity=0.3)
    flopy.mf6.ModflowGwtssm(solute, sources=[["wel-1", "AUX", "c"]] if model.wells else None)
    files = [("GWFHEAD", "../flow/flow.hds"), ("GWFBUDGET", "../flow/flow.cbc")]
    flopy.mf6.ModflowGwtfmi(solute, packagedata=files)
    saved = [("CONCENTRATION", "LAST")]
    flopy.mf6.ModflowGwtoc(solute, concentration_filerecord="c.ucn", saverecord=saved)
    simulation.write_simulation(silent=True)
    taken = seconds(partial(run, simulation))
    return Attempt(parts, taken, model.means(solute.output.concentration().get_alldata(), parts))
