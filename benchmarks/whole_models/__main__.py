"""Run public MODFLOW models with nothing retyped, and hold them against their own transport.

The models are not ours, and lie beside the checkout. GWT is refined in cells and steps together.
"""

import argparse
import subprocess
import tarfile
import tempfile
import time
from pathlib import Path

import flopy
import numpy as np
from shapely import Polygon

from benchmarks.case_runs import run_text
from benchmarks.public_models import MODELS
from benchmarks.whole_models.finer_flow import Parts
from benchmarks.whole_models.finer_transport import last_concentrations

# The parts of a layer, a row and a column, in two finer runs of GWT. DISV has only layers.
FINER: dict[str, list[Parts]] = {
    "production": [(1, 1, 1), (1, 1, 4)],
    "dual_domain": [(1, 1, 1), (1, 1, 4)],
    "freyberg": [(1, 2, 2), (1, 3, 3)],
    "mt3dms_5": [(1, 3, 3), (1, 6, 6)],
    "recirculation": [(1, 2, 2), (1, 5, 5)],
    "streams": [(1, 2, 2), (1, 5, 5)],
    "mt3dms_8": [(2, 1, 2)],
    "mt3dms_9": [(1, 2, 2), (1, 4, 4)],
    "prudic": [(1, 2, 2), (2, 2, 2)],
    "mt3dms_10": [(2, 2, 2)],
    "moc3d_2": [],
    "keating": [(1, 1, 1)],
    "valley": [(2, 1, 1), (4, 1, 1)],
}


def _unpacked(name: str, scratch: Path) -> tuple[Path, Path, float]:
    """The folders of the flow and of the transport, once both have run; and the latter's time."""
    with tarfile.open(MODELS / f"{name}.tar.xz") as archive:
        archive.extractall(scratch, filter="data")
    folders = sorted(path.parent for path in (scratch / name).rglob("mfsim.nam"))
    for folder in folders:
        start = time.perf_counter()
        subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
    return folders[0], folders[-1], time.perf_counter() - start


def distances(
    flow: flopy.mf6.ModflowGwf, given: flopy.mf6.ModflowGwt, ours: np.ndarray, theirs: np.ndarray
) -> str:
    """GWT's dissolved mass over ours, less 1; and the distance in the L1 norm."""
    grid, heads = flow.modelgrid, flow.output.head().get_data().reshape(flow.modelgrid.shape)
    wet = np.clip(heads - grid.botm, 0, grid.cell_thickness)
    wet = np.where(flow.npf.icelltype.array != 0, wet, grid.cell_thickness)
    areas = (
        np.outer(grid.delc, grid.delr)
        if grid.grid_type == "structured"
        else np.array([Polygon(grid.get_cell_vertices(n)).area for n in range(grid.ncpl)])
    )
    ours, theirs = (x.reshape(grid.shape) for x in (ours, theirs))
    water = np.where(
        np.maximum(abs(ours), abs(theirs)) < 1e20, wet * areas * given.mst.porosity.array, 0
    )
    mass = np.sum(water * ours)
    return (
        f"{np.sum(water * theirs) / mass - 1:+.1%}, {np.sum(water * abs(ours - theirs)) / mass:.1%}"
    )


def compared(name: str, of_flow: Path, of_transport: Path, results: Path) -> list[str]:
    """At the last time: with GWT as it is, if it saves its values, and then on finer grids."""
    flow = flopy.mf6.MFSimulation.load(sim_ws=of_flow, verbosity_level=0).gwf[0]
    given = flopy.mf6.MFSimulation.load(sim_ws=of_transport, verbosity_level=0).gwt[0]
    ours = flopy.utils.HeadFile(results / "u.ucn", text="concentration").get_data()
    found = []
    if given.get_package("oc"):
        found.append(distances(flow, given, ours, given.output.concentration().get_data()))
    for parts in FINER[name]:
        with tempfile.TemporaryDirectory() as folder:
            theirs = last_concentrations(flow, given, parts, Path(folder))
        found.append(f"{distances(flow, given, ours, theirs)} in {' × '.join(map(str, parts))}")
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.whole_models", description=__doc__)
    parser.add_argument("models", nargs="*", choices=FINER, help="by default, all")
    print("| model | our estimate | seconds, ours / MODFLOW's | GB | GWT's mass and distance |")
    for model in parser.parse_args().models or FINER:
        with tempfile.TemporaryDirectory() as scratch:
            *folders, seconds = _unpacked(model, Path(scratch))
            case = f'[flow]\nmodflow = "{folders[1] / "mfsim.nam"}"'
            run = run_text(Path(scratch), case)
            cost = f"{run.seconds:.0f} / {seconds:.1f} | {run.gigabytes:.1f}"
            row = (
                model,
                f"{run.estimate:.2%}" if run.estimate else "none",
                cost,
                *compared(model, *folders, run.folder),
            )
            print("|", " | ".join(row), "|", flush=True)
