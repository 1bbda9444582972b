"""The mesh's error in case files: what is chosen, what is written, and the exit status."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfc, erfcx
from support.cases import columns
from support.commands import BARE, cli, run

from benchmarks.random_sites.campaign import judge

COLUMN = f"""
[mesh]
shape = "interval"
size = 1
cells = 4
MESH
[equation]
order = 1
velocity = 1
diffusion = 0.004
[[boundary]]
on = "left"
value = 1
[output]
times = {{ from = 0.05, to = 0.7, count = 14 }}
probes = {{ well = 0.55 }}
{BARE}
[solver]
"""


def ogata_banks(t, decay=0.0):
    x, D = 0.55, 0.004
    speed, width = np.sqrt(1 + 4 * decay * D), np.sqrt(4 * D * t)
    behind, ahead = (x - speed * t) / width, (x + speed * t) / width
    image = np.exp(x * (1 + speed) / (2 * D) - ahead**2) * erfcx(ahead)
    return (np.exp(x * (1 - speed) / (2 * D)) * erfc(behind) + image) / 2


def column(comm, folder, mesh="", solver="", status=0):
    """The summary, and the true error of the probe."""
    out = run(comm, folder, COLUMN.replace("MESH", mesh) + solver, status=status)
    found = columns(out / "probes.csv")
    assert 0 <= found["well"].min() <= found["well"].max() <= 1
    exact = ogata_banks(found["t"])
    error = np.abs(found["well"] - exact).max() / exact.max()
    return json.loads((out / "summary.json").read_text()), error


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", ["", "semi_infinite = true"])
def test_by_default_the_error_is_met_and_said(comm, folder, capsys, mesh):
    summary, error = column(comm, folder, mesh)
    assert error < 0.02 and 0 < summary["mesh_error"]["well"] <= 0.02
    assert summary["mesh_error"]["fields"] is None and summary["tol"] == 1e-6
    printed = capsys.readouterr().out
    assert printed.count("Round ") == len(summary["mesh_rounds"]) * (comm.rank == 0)
    assert ("the mesh's error is about" in printed) == (comm.rank == 0)


@pytest.mark.parametrize(("solver", "status"), [("", 0), ("mesh_tol = 0.02", 3)])
def test_a_degree_keeps_the_mesh_and_only_a_stated_tolerance_can_fail(comm, folder, solver, status):
    summary, error = column(comm, folder, "degree = 2", solver, status)
    assert (summary["cells"], summary["degree"], summary["tol"]) == (4, 2, 1e-8)
    assert 0.02 < error / 2 < summary["mesh_error"]["well"] < 3 * error


def test_the_error_of_the_monotone_scheme_is_estimated_too(comm, folder):
    summary, error = column(comm, folder, "degree = 1\nrefine = 3", 'scheme = "monotone"')
    assert 0.1 < error < summary["mesh_error"]["well"] < 2 * error


def test_false_solves_once(comm, folder):
    summary, _ = column(comm, folder, solver="mesh_tol = false")
    assert (summary["cells"], summary["degree"], summary["mesh_error"]) == (4, 1, None)


@pytest.mark.parallel
def test_past_the_budget_results_are_written_with_status_3(comm, folder):
    summary, error = column(comm, folder, solver="mesh_tol = 1e-4\nmax_unknowns = 30", status=3)
    (warning,) = summary["warnings"]
    assert "budget of 30 unknowns" in warning and summary["unknowns"] <= 30
    assert summary["mesh_error"]["well"] > max(error / 3, 1e-4)


@pytest.mark.parallel
def test_each_species_meets_it_and_the_saved_run_gives_the_same(comm, folder):
    """A stable daughter has what its parent has lost."""
    species = '[[species]]\nname = "a"\ndecay = 0.5\n[[species]]\nname = "b"\nparent = "a"\n'
    text = COLUMN.replace("MESH", "").replace(BARE, BARE + "save = true")
    out = run(comm, folder, text + species)
    found = columns(out / "probes.csv")
    parent = ogata_banks(found["t"], 0.5)
    for name, exact in ("well:a", parent), ("well:b", ogata_banks(found["t"]) - parent):
        assert_allclose(found[name], exact, atol=0.02 * exact.max())
        assert found[name].min() >= 0
    assert cli("probe", out, "--out", folder / "again") == 0
    assert_allclose(columns(folder / "again/probes.csv")["well:b"], found["well:b"], atol=1e-12)


def test_a_limit_makes_a_faint_probe_count(comm, folder):
    text = COLUMN.replace("MESH", "").replace("to = 0.7", "to = 0.32")
    found = columns(run(comm, folder, text.replace(BARE, BARE + "limit = 1e-6")) / "probes.csv")
    exact = ogata_banks(found["t"])
    assert exact.max() < 1e-5
    assert_allclose(found["well"], exact, atol=0.02 * exact.max())


@pytest.mark.parametrize(("value", "message"), [("true", "or false"), ("2", "in (0, 1)")])
def test_a_wrong_tolerance_is_named(comm, folder, capsys, value, message):
    run(comm, folder, COLUMN.replace("MESH", "") + f"mesh_tol = {value}", status=2)
    assert message in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize("seed", [151, 183])
@pytest.mark.slow
def test_a_random_site_is_as_accurate_as_it_says(seed):
    """These have probes beside a clay's corner, where degrees gain little."""
    verdict = judge(seed)
    assert not verdict.is_missed and verdict.doubt < 0.005
    assert verdict.error < min(0.04, 3 * verdict.estimate)


@pytest.mark.parametrize(
    ("name", "column", "row", "right"),
    [("point_source_negative", "side", -1, 0.0358), ("back_diffusion", "z", 0, 11_800)],
)
def test_sites_that_were_silently_wrong(shared, folder, name, column, row, right):
    assert cli("run", shared / f"cases/mesh/{name}.toml", "--out", folder) == 0
    assert columns(folder / "probes.csv")[column][row] == pytest.approx(right, rel=0.02)


STILL = f"""
mesh = {{ shape = "interval", size = 1, cells = 8 }}
equation = {{ order = 1, diffusion = 1 }}
[output]
{BARE}
"""


def test_a_doubt_of_the_trial_that_is_kept_is_not_lost(comm, folder, capsys):
    brief = 'diffusion = 1, source = { value = 1, signal = "exp(-((t^2 - 700^2) / 28)^2)" }'
    text = STILL.replace("diffusion = 1", brief) + "times = [1e4]\nprobes = { u = 0.5 }"
    run(comm, folder, text, status=3)
    assert capsys.readouterr().err.count("changes too briefly") == 1


def test_a_brief_dip_of_a_signal_below_zero_is_not_clipped(comm, folder):
    inlet = 'on = "left"\nvalue = 1\nsignal = "1 - 3000 * exp(-((t - 0.43218) / 0.00003)^2)"'
    text = f"{STILL}times = [0.435]\nprobes = {{ u = 0.1 }}\n[[boundary]]\n{inlet}"
    lag, impulse = 0.435 - 0.43218, 3000 * 0.00003 * np.sqrt(np.pi)
    dip = impulse * 0.1 / np.sqrt(4 * np.pi * lag**3) * np.exp(-(0.1**2) / (4 * lag))
    steady = 1 - 4 / np.pi * np.sin(0.05 * np.pi) * np.exp(-(np.pi**2) * 0.435 / 4)
    assert columns(run(comm, folder, text) / "probes.csv")["u"] == pytest.approx(
        steady - dip, rel=0.02
    )


def test_with_only_a_field_at_the_start_there_is_nothing_to_estimate(comm, folder):
    text = STILL.replace("fields = false", "fields = [0]") + "times = [1]\n[initial]\nvalue = 1"
    assert json.loads((run(comm, folder, text) / "summary.json").read_text())["mesh_error"] is None


def test_the_monotone_scheme_gives_way_to_accuracy_and_says_so(comm, folder):
    summary, error = column(comm, folder, solver='scheme = "monotone"')
    assert error < 0.02 and "is not used" in summary["warnings"][0]
