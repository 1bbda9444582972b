"""Three of the USGS's example models under default settings: their true error, and their price.

The models are not ours, and lie beside the checkout. Their transport is retyped here as cases.
"""

import subprocess
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import flopy
import numpy as np
from scipy.integrate import quad_vec
from scipy.special import erf

from benchmarks.case_runs import ONE_SOLVE, distance, run_text
from benchmarks.runner import ROOT

MODELS = ROOT.parent / "shared/data/modflow"
YEAR = 365 * 86400.0  # in seconds, the unit of mt3dms_9
TIMES_OF_9 = YEAR * np.array([0.5, 1, 1.5, 2])
# Four times the cells, and a tenth of the error.
CONVERGED = {"mesh": "refine = 1", "solver": "mesh_tol = 0.002"}
CASES = {
    "mt3dms_9": f"""
[flow]
modflow = "mfsim.nam"
concentration.wel-1 = {{ value = 57.87, signal = {{ pulse = [0, {YEAR}] }} }}
[equation]
order = 1
capacity = 0.3
dispersivity = [20, 4]
[output]
times = {TIMES_OF_9.tolist()}
probes = {{ pumped = {{ well = "wel-1" }} }}
""",
    "moc3d_2": """
[flow]
modflow = "mf6gwf/mfsim.nam"
[equation]
order = 1
capacity = 0.25
dispersivity = [0.6, 0.03, 0.006]
source = "2.5 / (3 * 0.5 * 0.05) * (x > 21 and x < 24 and y < 0.5 and z > -0.05)"
[output]
times = [400]
""",
    "mt3dms_10": """
[flow]
modflow = "mfsim.nam"
[equation]
order = 1
capacity = "0.3 + 1.7 * 0.176"
dispersivity = [10, 2, 2]
[initial]
value = { points = "start.csv" }
[output]
times = [500, 750, 1000]
probes = { pumped = { well = "wel-1" } }
""",
}


def measure(name: str, repeats: int) -> dict[str, Any]:
    """Whole commands with their pictures, by default and with one solve of degree 1."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, text = _with_flow(name, Path(scratch)), CASES[name] + "save = true\n"
        runs = [(run_text(folder, text), run_text(folder, text, ONE_SOLVE)) for _ in range(repeats)]
        found, once = runs[-1]
        errors = None
        if name == "mt3dms_9":
            points = np.random.default_rng(0).random((50_000, 2)) * [1400, 1800]
            exact = run_text(folder, text, **CONVERGED).fields(points, TIMES_OF_9)
            errors = [distance(run.fields(points, TIMES_OF_9), exact) for run in (found, once)]
        if name == "moc3d_2":
            points = _centres_of_moc3d()
            errors = [distance(run.fields(points, [400]), _moc3d(points)) for run in (found, once)]
        return {
            "times": [[run.seconds for run in pair] for pair in runs],
            "gigabytes": found.gigabytes,
            "estimate": found.estimate,
            "errors": errors,
            "rounds": found.summary["mesh_rounds"],
            "steps": found.summary["seconds"],
        }


def _with_flow(name: str, scratch: Path) -> Path:
    with tarfile.open(MODELS / f"{name}.tar.xz") as archive:
        archive.extractall(scratch, filter="data")
    folder = scratch / name
    flow = folder / "mf6gwf" if (folder / "mf6gwf").is_dir() else folder
    subprocess.run(["mf6"], cwd=flow, check=True, capture_output=True)
    if name == "mt3dms_10":
        model = flopy.mf6.MFSimulation.load(sim_ws=folder, verbosity_level=0).gwt[0]
        columns = np.broadcast_arrays(*model.modelgrid.xyzcellcenters, model.ic.strt.array)
        rows = np.reshape(columns, (4, -1)).T
        np.savetxt(folder / "start.csv", rows, delimiter=",", header="x,y,z,c", comments="")
    return folder


def _centres_of_moc3d() -> np.ndarray:
    """Of all cells but the source's."""
    cells = [cell for cell in np.ndindex(30, 12, 40) if cell != (7, 0, 0)]
    return (np.array(cells) + 0.5) * [3, 0.5, -0.05]


def _moc3d(points: np.ndarray) -> np.ndarray:
    """A box that leaks for 400 days into a uniform flow, with its images in the walls."""
    (x, y, z), speed = points.T, 0.1

    def spread(offset: np.ndarray, half: float, dispersivity: float, age: float) -> np.ndarray:
        width = np.sqrt(4 * dispersivity * speed * age)
        return (erf((offset + half) / width) - erf((offset - half) / width)) / 2

    def released(age: float) -> np.ndarray:
        along = spread(x - 22.5 - speed * age, 1.5, 0.6, age)
        across = sum(spread(y - image, 0.5, 0.03, age) for image in (0, 12))
        return along * across * sum(spread(z - image, 0.05, 0.006, age) for image in (0, -4))

    return 2.5 / (0.25 * 3 * 0.5 * 0.05) * quad_vec(released, 0, 400, epsrel=1e-6)[0][None]
