"""A synthetic pulse through a sorbing column: our default run, beside MODFLOW 6 on finer grids."""

from pathlib import Path
from typing import NamedTuple

import flopy
import numpy as np

from benchmarks.case_runs import Run, run_text
from benchmarks.modflow_transport import run

LENGTH, POROSITY, FLUX, DISPERSIVITY, DENSITY = 100.0, 0.3, 0.3, 1.0, 1.6
PULSE, PERIODS, CELLS = 40.0, 4, 50  # the pulse fills the first period
TIMES = PULSE * np.arange(1, PERIODS + 1)
_STEPS_PER_CELL = 2  # in each period, for which the Courant number is about 0.2
_SAMPLES = 32  # in each cell, for our means


class Isotherm(NamedTuple):
    """MODFLOW's DISTCOEF and SP2, and the same as our ``sorbed``."""

    first: float
    second: float
    formula: str


ISOTHERMS = {
    "Freundlich": Isotherm(0.25, 0.7, f"{DENSITY} * 0.25 * u^0.7"),
    "Langmuir": Isotherm(4.0, 0.3, f"{DENSITY} * 0.3 * 4 * u / (1 + 4 * u)"),
}


def ours(folder: Path, name: str, solver: str = "") -> tuple[Run, np.ndarray]:
    """The run, and its means over the coarsest cells, as [time, cell]."""
    text = f"""
        [equation]
        order = 1
        capacity = {POROSITY}
        sorbed = "{ISOTHERMS[name].formula}"
        velocity = {FLUX}
        dispersivity = {DISPERSIVITY}
        [[boundary]]
        on = "left"
        inflow = 1
        signal = {{ pulse = [0, {PULSE}] }}
        [output]
        times = {TIMES.tolist()}
        plots = false
        report = false
    """
    found = run_text(folder, text, solver, f'shape = "interval"\nsize = {LENGTH}\ncells = {CELLS}')
    x = (np.arange(CELLS * _SAMPLES) + 0.5) * LENGTH / (CELLS * _SAMPLES)
    return found, found.fields(x, TIMES).reshape(PERIODS, CELLS, -1).mean(axis=2)


def modflow(folder: Path, name: str, parts: int) -> np.ndarray:
    """The same means, from a grid with so many parts in each of those cells."""
    count, (first, second, _) = CELLS * parts, ISOTHERMS[name]
    # At the foot of Freundlich's front MODFLOW's iteration cycles, so it is let go on.
    simulation = flopy.mf6.MFSimulation(
        sim_ws=folder / f"{name}{parts}", verbosity_level=0, continue_=True
    )
    periods = [(PULSE, _STEPS_PER_CELL * count, 1)] * PERIODS
    flopy.mf6.ModflowTdis(simulation, nper=PERIODS, perioddata=periods)
    flow, solute = flopy.mf6.ModflowGwf(simulation, "flow"), flopy.mf6.ModflowGwt(simulation, "u")
    for model, make_grid in (flow, flopy.mf6.ModflowGwfdis), (solute, flopy.mf6.ModflowGwtdis):
        make_grid(model, nrow=1, ncol=count, delr=LENGTH / count, delc=1, top=1, botm=0)
        tight = {"outer_dvclose": 1e-7, "inner_dvclose": 1e-10, "outer_maximum": 100}
        options = {"linear_acceleration": "bicgstab", "filename": f"{model.name}.ims", **tight}
        simulation.register_ims_package(flopy.mf6.ModflowIms(simulation, **options), [model.name])
    flopy.mf6.ModflowGwfic(flow, strt=0)
    flopy.mf6.ModflowGwfnpf(flow, k=100, save_specific_discharge=True)
    flopy.mf6.ModflowGwfchd(flow, stress_period_data=[[(0, 0, count - 1), 1]])
    inlet = {period: [[(0, 0, 0), FLUX, 1 - period]] for period in (0, 1)}
    flopy.mf6.ModflowGwfwel(flow, stress_period_data=inlet, auxiliary="u", pname="inlet")
    flopy.mf6.ModflowGwtic(solute, strt=0)
    flopy.mf6.ModflowGwtadv(solute, scheme="tvd")
    flopy.mf6.ModflowGwtdsp(solute, xt3d_off=True, alh=DISPERSIVITY, ath1=DISPERSIVITY)
    sorption = {"sorption": name.lower(), "bulk_density": DENSITY, "distcoef": first, "sp2": second}
    flopy.mf6.ModflowGwtmst(solute, porosity=POROSITY, **sorption)
    flopy.mf6.ModflowGwtssm(solute, sources=[("inlet", "AUX", "u")])
    saved = [("CONCENTRATION", "LAST")]
    flopy.mf6.ModflowGwtoc(solute, concentration_filerecord="u.ucn", saverecord=saved)
    flopy.mf6.ModflowGwfgwt(simulation, exgmnamea="flow", exgmnameb="u")
    simulation.write_simulation(silent=True)
    run(simulation)
    return solute.output.concentration().get_alldata().reshape(PERIODS, CELLS, parts).mean(axis=2)


def distance(means: np.ndarray, other: np.ndarray) -> float:
    """In L1, at the worst time."""
    return float(np.max(np.abs(means - other).sum(axis=1) / np.abs(other).sum(axis=1)))
