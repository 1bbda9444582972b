"""The time and memory in which a large synthetic model is read, with another flow in each period.

python -m benchmarks.whole_models.reading
"""

import json
import subprocess
import sys
import tempfile
import time

import numpy as np
from flopy import mf6

import fracdolfinx as fd
from benchmarks.timing import peak_gigabytes

LAYERS, COLUMNS = 5, 200
SIZES = [(20, 120), (200, 12), (200, 120)]  # rows and periods


def write_and_run(folder: str, rows: int, periods: int) -> None:
    """Ten wells take new rates every day. Much storage makes MODFLOW's own work small."""
    simulation, random = (
        mf6.MFSimulation(sim_ws=folder, verbosity_level=0),
        np.random.default_rng(0),
    )
    mf6.ModflowTdis(simulation, nper=periods, perioddata=[(1, 1, 1)] * periods)
    mf6.ModflowIms(simulation, outer_dvclose=1e-7, inner_dvclose=1e-8)
    flow, sizes = mf6.ModflowGwf(simulation, save_flows=True), {"delr": 50, "delc": 50, "top": 50}
    mf6.ModflowGwfdis(flow, nlay=LAYERS, nrow=rows, ncol=COLUMNS, botm=[40, 30, 20, 10, 0], **sizes)
    mf6.ModflowGwfic(flow, strt=60)
    mf6.ModflowGwfnpf(flow, k=10, k33=1)
    mf6.ModflowGwfsto(flow, ss=1e-3, transient={0: True})
    mf6.ModflowGwfrcha(flow, recharge=1e-4)
    cells = [(2, rows // 2, column) for column in range(10, COLUMNS, 20)]
    rates = {n: [[cell, -random.uniform(100, 500)] for cell in cells] for n in range(periods)}
    mf6.ModflowGwfwel(flow, stress_period_data=rates)
    files = {"head_filerecord": "a.hds", "budget_filerecord": "a.cbc"}
    mf6.ModflowGwfoc(flow, saverecord=[("HEAD", "ALL"), ("BUDGET", "ALL")], **files)
    simulation.write_simulation(silent=True)
    subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)


def read(folder: str) -> tuple[int, float, float]:
    """The stages, the seconds, and the peak of this process's memory."""
    start, model = time.perf_counter(), fd.sites.Modflow(folder)
    return len(model.starts), time.perf_counter() - start, peak_gigabytes()


def main() -> None:
    print("| cells | periods | stages | seconds | GB |")
    for rows, periods in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            write_and_run(folder, rows, periods)
            command = [sys.executable, "-m", __spec__.name, folder]
            found = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
        row = "| {:,} | {} | {} | {:.0f} | {:.1f} |"
        print(row.format(LAYERS * rows * COLUMNS, periods, *json.loads(found)), flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(read(sys.argv[1])))
    else:
        main()
