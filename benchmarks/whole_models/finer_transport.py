"""A transport model on a finer grid with shorter steps, in the same flow."""

import math
import subprocess
from pathlib import Path
from typing import Any

import flopy
import numpy as np

from benchmarks.whole_models.finer_flow import FinerFlow, Parts
from benchmarks.whole_models.finer_layers import FinerLayers

_ARRAYS = {"ic": "Gwtic", "mst": "Gwtmst", "dsp": "Gwtdsp", "ist": "Gwtist"}
_MANY_STEPS = 1000  # more are not refined, since that would take hours
_OPTIONS = "sorption", "first_order_decay", "zero_order_decay"
_VOLUMES = {"lkt": "lakeperioddata", "sft": "reachperioddata", "mwt": "mwtperioddata"}


def last_concentrations(
    flow: flopy.mf6.ModflowGwf, given: flopy.mf6.ModflowGwt, parts: Parts, folder: Path
) -> np.ndarray:
    """The means over the model's own cells. It has TVD advection, and the whole tensor (XT3D)."""
    fine = (FinerLayers if flow.get_package("disv") else FinerFlow)(flow, parts)
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    periods = given.simulation.tdis.perioddata.get_data()
    if len(fine.steps) == len(periods):
        factor = max(parts) if periods.nstp.sum() < _MANY_STEPS else 1
        steps = [(length, count * factor, 1) for length, count, _ in periods]
    else:
        steps = [(step.length, max(parts), 1) for step in fine.steps]
    flopy.mf6.ModflowTdis(simulation, nper=len(steps), perioddata=steps)
    settings = {"outer_maximum": 200, "inner_maximum": 200, "linear_acceleration": "bicgstab"}
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-5, inner_dvclose=1e-7, **settings)
    simulation.name_file.continue_ = True
    model = flopy.mf6.ModflowGwt(simulation, modelname="t")
    fine.add_grid(model)
    flopy.mf6.ModflowGwtadv(model, scheme="tvd")
    saved = {len(steps) - 1: [("CONCENTRATION", "LAST")]}
    flopy.mf6.ModflowGwtoc(model, concentration_filerecord="t.ucn", saverecord=saved)
    for package in given.packagelist:
        _add(package, model, fine, parts, flow)
    rows = given.fmi.packagedata.get_data().tolist() if given.get_package("fmi") else []
    others = {
        name: Path(given.model_ws, x) for name, x in rows if name not in ("gwfhead", "gwfbudget")
    }
    files = [("GWFHEAD", "flow.hds"), ("GWFBUDGET", "flow.cbc"), *((x, x) for x in others)]
    flopy.mf6.ModflowGwtfmi(model, packagedata=files, flow_imbalance_correction=True)
    simulation.write_simulation(silent=True)
    fine.write(folder, others)
    subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
    values = flopy.utils.HeadFile(folder / "t.ucn", text="concentration").get_data()
    shape = np.ravel([*zip(fine.coarse, parts, strict=True)])
    return values.reshape(shape).mean(axis=(1, 3, 5))


def _add(given: Any, model: flopy.mf6.ModflowGwt, fine: FinerFlow, parts: Parts, flow: Any) -> None:
    kind, mf6 = given.package_type, flopy.mf6
    if kind in _ARRAYS:
        arrays, shape = given.blocks["griddata"].datasets.items(), model.modelgrid.shape
        keys = {name: fine.by_cell(x.array).reshape(shape) for name, x in arrays if x.has_data()}
        keys |= {name: getattr(given, name).get_data() for name in _OPTIONS if hasattr(given, name)}
        getattr(mf6, f"Modflow{_ARRAYS[kind]}")(model, **keys)
    elif kind in ("cnc", "src"):
        share, blocks = 1 / math.prod(parts) if kind == "src" else 1, {}
        for period, rows in given.stress_period_data.get_data().items():
            nodes = (np.ravel_multi_index(row[0], flow.modelgrid.shape) for row in rows)
            cells = (
                zip(*np.unravel_index(fine.children(x), fine.shape), strict=True) for x in nodes
            )
            blocks[period] = [
                [x, share * row[1]] for row, own in zip(rows, cells, strict=True) for x in own
            ]
        getattr(mf6, f"ModflowGwt{kind}")(model, stress_period_data=blocks)
    elif kind == "ssm":
        sources = [] if given.sources.get_data() is None else given.sources.get_data().tolist()
        files = [] if given.fileinput.get_data() is None else given.fileinput.get_data().tolist()
        for number, _ in enumerate(files):  # the public models have one value in each
            (value,) = np.unique(given.parent.get_package("spca").concentration.get_data(0))
            rows = [[n, "CONCENTRATION", value] for n in range(math.prod(fine.shape[1:]))]
            mf6.ModflowUtlspc(model, maxbound=len(rows), perioddata=rows, filename=f"{number}.spc")
        listed = [[row[0], f"{number}.spc"] for number, row in enumerate(files)]
        mf6.ModflowGwtssm(model, sources=sources or [[]], fileinput=listed or None)
    elif kind in _VOLUMES:
        rows = [row[:2] for row in given.packagedata.get_data().tolist()]
        periods = {_VOLUMES[kind]: getattr(given, _VOLUMES[kind]).get_data(0).tolist()}
        getattr(mf6, f"ModflowGwt{kind}")(
            model, pname=given.package_name, packagedata=rows, **periods
        )
    elif kind == "mvt":
        mf6.ModflowGwtmvt(model)
