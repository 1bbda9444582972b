"""Whole commands on small problems, where starting and drawing count."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import in_turns, seconds

_PERIOD, _STEPS = 30, 10  # days in a stage, and MODFLOW's steps in it
_SEASONS = """
[mesh]
shape = "rectangle"
size = [460, 310]
cells = [46, 31]
cell_type = "quadrilateral"

[equation]
memory = {{ kind = "first_order_exchange", ratios = [0.5], rates = [1e-3] }}
capacity = 0.3
velocity = {{ stages = {{ starts = {starts}, values = {velocities} }} }}
dispersivity = [10, 3]

[[injection]]
at = [105, 155]
rate = 100

[[boundary]]
on = "all"
inflow = 0

[output]
times = {{ from = {first}, to = {last}, count = {stages} }}
probes = {{ b = [205, 155] }}
plots = false
fields = false

[solver]
tol = 1e-4
mesh_tol = false  # MODFLOW keeps these cells too
"""


def _command(folder: str, *words: str) -> None:
    subprocess.run(words, cwd=folder, check=True, capture_output=True)


def _fracdolfinx(folder: str, *words: str) -> None:
    _command(folder, sys.executable, "-m", "fracdolfinx", *words)


def starter(repeats: int) -> dict[str, Any]:
    """The case of `fracdolfinx new`, solved once on its own cells."""
    with tempfile.TemporaryDirectory() as folder:
        _fracdolfinx(folder, "new")
        case = Path(folder, "case.toml")
        case.write_text(case.read_text().replace("mesh_tol = 0.02", "mesh_tol = false"))
        return _beside_the_imports(folder, repeats)


def fixed_mesh(case: str, repeats: int) -> dict[str, Any]:
    """A case that needs no other file, solved once on its own cells."""
    before, _, after = Path(case).read_text().partition("[solver]")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(f"{before}\n[solver]\nmesh_tol = false{after}")
        return _beside_the_imports(folder, repeats)


def _beside_the_imports(folder: str, repeats: int) -> dict[str, Any]:
    """`fracdolfinx run`, and the imports that it cannot avoid."""
    ours = partial(_fracdolfinx, folder, "run", "case.toml")
    ours()  # compiles the forms
    imports = partial(_command, folder, sys.executable, "-c", "import dolfinx, matplotlib.pyplot")
    return {"times": in_turns(ours, imports, repeats)}


def seasons(stages: int, repeats: int) -> dict[str, Any]:
    """A uniform flow that turns each month, with an injection and an immobile zone."""
    phases = np.pi / 6 * np.arange(stages)
    velocities = np.column_stack([0.1 + 0.05 * np.sin(phases), 0.02 * np.cos(phases)]).round(4)
    case = _SEASONS.format(
        starts=json.dumps([_PERIOD * stage for stage in range(stages)]),
        velocities=json.dumps(velocities.tolist()),
        first=_PERIOD,
        last=_PERIOD * stages,
        stages=stages,
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(case)
        _write_modflow(folder, velocities)
        ours = partial(_fracdolfinx, folder, "run", "case.toml")
        ours()
        return {"times": in_turns(partial(_command, folder, "mf6"), ours, repeats)}


def fit(case: str, repeats: int) -> dict[str, Any]:
    """`fracdolfinx fit` on a case, and the benchmark's column fit. Neither counts its imports."""
    from benchmarks.fitting import column_seconds
    from fracdolfinx._cli import main

    with tempfile.TemporaryDirectory() as folder:
        command = partial(main, ["fit", case, "--out", folder, "--quiet"])
        command()
        return {"times": [(seconds(command), column_seconds()[0]) for _ in range(repeats)]}


def _write_modflow(folder: str, velocities: np.ndarray) -> None:
    """Fixed heads on the rim make each period's flow."""
    from flopy import mf6

    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(
        simulation, nper=len(velocities), perioddata=[(_PERIOD, _STEPS, 1)] * len(velocities)
    )
    grid = {"nrow": 31, "ncol": 46, "delr": 10, "delc": 10, "top": 1, "botm": 0}
    flow, solute = mf6.ModflowGwf(simulation, "flow"), mf6.ModflowGwt(simulation, "solute")
    for model, method in ((flow, "cg"), (solute, "bicgstab")):
        options = {"linear_acceleration": method, "outer_dvclose": 1e-3, "inner_dvclose": 1e-5}
        solver = mf6.ModflowIms(simulation, filename=f"{model.name}.ims", **options)
        simulation.register_ims_package(solver, [model.name])
    rim = [
        (row, column) for row, column in np.ndindex(31, 46) if row in (0, 30) or column in (0, 45)
    ]
    heads = {
        period: [
            [(0, row, column), 100 - 10 * (column * east - row * north)] for row, column in rim
        ]
        for period, (east, north) in enumerate(velocities)
    }
    mf6.ModflowGwfdis(flow, **grid)
    mf6.ModflowGwfic(flow, strt=100)
    mf6.ModflowGwfnpf(flow, k=1, save_specific_discharge=True)
    mf6.ModflowGwfchd(flow, stress_period_data=heads)
    mf6.ModflowGwtdis(solute, **grid)
    mf6.ModflowGwtic(solute, strt=0)
    mf6.ModflowGwtadv(solute, scheme="central")
    mf6.ModflowGwtdsp(solute, alh=10, ath1=3, xt3d_off=True)  # the flow nearly follows the grid
    mf6.ModflowGwtmst(solute, porosity=0.6)
    mf6.ModflowGwtist(solute, porosity=0.3, volfrac=0.5, zetaim=1.5e-4)
    mf6.ModflowGwtsrc(solute, stress_period_data=[[(0, 15, 10), 100]])
    mf6.ModflowGwtssm(solute)
    mf6.ModflowGwtoc(
        solute, concentration_filerecord="c.ucn", saverecord=[("CONCENTRATION", "LAST")]
    )
    mf6.ModflowGwfgwt(simulation, exgmnamea="flow", exgmnameb="solute")
    simulation.write_simulation(silent=True)
