"""Tiny synthetic MODFLOW models, whose transport has a closed form."""

import shutil

import pytest
from mpi4py import MPI

from fracdolfinx._parallel import on_root

flopy = pytest.importorskip("flopy")
mf6 = flopy.mf6
needs_mf6 = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 is not installed")
ROW = {"nlay": 1, "nrow": 1, "ncol": 10, "delr": 10, "delc": 10, "top": 10, "botm": 0}


def simulation(folder, periods=((1000, 1, 1),)):
    found = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(found, nper=len(periods), perioddata=list(periods), time_units="days")
    tight = {"outer_dvclose": 1e-9, "inner_dvclose": 1e-11, "rcloserecord": 1e-10}
    mf6.ModflowIms(found, outer_maximum=500, linear_acceleration="bicgstab", **tight)
    return found


def flow_model(whole, name="f", *, strt=10, saved="ALL", npf=None, newton=None, disu=None, **dis):
    model = mf6.ModflowGwf(whole, modelname=name, save_flows=True, newtonoptions=newton)
    mf6.ModflowGwfdisu(model, **disu) if disu else mf6.ModflowGwfdis(model, **ROW | dis)
    mf6.ModflowGwfic(model, strt=strt)
    mf6.ModflowGwfnpf(model, **{"k": 10} | (npf or {}))
    files = {"head_filerecord": f"{name}.hds", "budget_filerecord": f"{name}.cbc"}
    mf6.ModflowGwfoc(model, saverecord=[("HEAD", saved), ("BUDGET", saved)], **files)
    return model


def ran(build):
    """Rank 0 builds a simulation and runs it. All get its name file."""

    def run():
        whole = build()
        whole.write_simulation(silent=True)
        is_done, report = whole.run_simulation(silent=True, report=True)
        assert is_done, "\n".join(report)
        return whole.sim_path / "mfsim.nam"

    return on_root(MPI.COMM_WORLD, run)
