"""Flow, wells, species, budgets and limits, in case files."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.cases import LINE, columns, write
from support.commands import BARE, cli, run

import fracdolfinx as fd

SITE = """
[mesh]
shape = "rectangle"
size = [2, 1]
cells = [8, 4]
[parameters]
K = 0.5
[flow]
conductivity = "K"
thickness = "2 + x"
recharge = 0.1
boundary = [{ on = "left", head = 1 }, { on = "right", stage = 0, conductance = 2 }]
[[well]]
name = "P"
at = [1.4, 0.45]
rate = { stages = { starts = [0, 1], values = [0, -0.6] } }
[[well]]
name = "I"
at = [0.5, 0.5]
rate = 0.2
concentration = 3
signal = { pulse = [0, 1.5] }
[equation]
order = 0.9
capacity = 0.3
dispersivity = [0.3, 0.1]
diffusion = 0.01
[output]
times = [0.5, 1.3, 2, 3]
probes = { pumped = { well = "P" }, out = { at = [1.8, 0.5], quantity = "flux_averaged" } }
"""
SPECIES = """
[[species]]
name = "PCE"
retardation = 2
decay = 0.3
[[species]]
name = "TCE"
parent = "PCE"
yield = 0.79
"""


def summary(out):
    return json.loads((out / "summary.json").read_text())


def test_the_example_rebounds_once_the_pump_stops(comm, folder):
    assert cli("new", folder / "site") == 0
    text = (folder / "site.toml").read_text()
    assert text.count("\n") < 50
    out = run(comm, folder, text)
    found, (t, pumped) = summary(out), map(columns(out / "probes.csv").get, ("t", "pumped"))
    assert not found["warnings"]
    assert pumped[t > 5110].max() > 2 * pumped[t == 5110]
    (_, cleaned), (rebound, _) = found["limit"]["times_above"]["pumped"]
    assert cleaned < 5110 < rebound
    assert cli("probe", out, "--times", cleaned, rebound, "--out", folder / "roots") == 0
    assert_allclose(columns(folder / "roots" / "probes.csv")["pumped"], 0.02, rtol=1e-5)
    assert found["discrepancies"]["budget"] < 1e-6
    regions = columns(out / "region_budget.csv")
    assert_allclose(regions["clay:immobile"], columns(out / "budget.csv")["immobile"], atol=1e-3)
    assert {"flow.png", "head.pvd", "flux.pvd", "budget.png"} <= {p.name for p in out.iterdir()}


@pytest.mark.parallel
def test_species_at_a_site_and_their_saved_run(comm, folder):
    out = run(comm, folder, SITE + BARE + "budget = true\n" + SPECIES)
    probes = columns(out / "probes.csv")
    assert list(probes) == ["t", "pumped:PCE", "pumped:TCE", "out:PCE", "out:TCE"]
    parent, daughter = (columns(out / f"budget_{name}.csv") for name in ("PCE", "TCE"))
    assert_allclose(daughter["entered"], 0.79 * parent["decayed"], rtol=1e-7)
    assert max(summary(out)["discrepancies"].values()) < 1e-7
    assert cli("probe", out, "--out", folder / "again") == 0
    for name, column in columns(folder / "again" / "probes.csv").items():
        assert_allclose(column, probes[name], rtol=1e-10, atol=1e-14)


def test_each_species_has_its_times_above_the_limit(comm, folder):
    """In a closed box, PCE is exp(−0.3 t), and TCE is 2 · 0.79 times the rest of 1."""
    box = f"{LINE}[equation]\norder = 1\ndiffusion = 1\n[initial]\nvalue = 1\n"
    keys = f"[output]\ntimes = 5\nprobes.u = 0.5\nlimit = 0.79\n{BARE}"
    limit = summary(run(comm, folder, box + keys + SPECIES))["limit"]
    assert_allclose(limit["times_above"]["u:PCE"], [[0, -np.log(0.79) / 0.3]], rtol=1e-5)
    assert_allclose(limit["times_above"]["u:TCE"], [[np.log(2) / 0.3, 5]], rtol=1e-5)
    assert_allclose([limit["length:PCE"], limit["length:TCE"]], [[0], [1]])


def test_the_conductivity_is_fitted(comm, folder):
    text = SITE.replace("order = 0.9", "order = 1") + BARE + "report = false\n"
    text = text.replace("cells = [8, 4]", "cells = [8, 4]\ndegree = 1").replace(
        "K = 0.5", "K = 0.65"
    )
    text = text.replace("{ stages = { starts = [0, 1], values = [0, -0.6] } }", "-0.6")
    run(comm, folder, text + "[solver]\ntol = 1e-6", "--set", "K=0.7")
    fit = '[fit]\ndata = "out/probes.csv"\ntime = "t"\nobserve = { pumped = "pumped" }\n'
    write(comm, folder / "fit.toml", text + fit + "vary = { K = [0.2, 2] }\nstarts = 1\ntol = 1e-6")
    assert cli("fit", folder / "fit.toml", "--out", folder / "fit") == 0
    found = json.loads((folder / "fit" / "fit.json").read_text())
    assert found["parameters"]["K"]["value"] == pytest.approx(0.7, rel=1e-4)


FRONT = """
[mesh]
shape = "rectangle"
size = [1, 1]
cells = [10, 10]
[equation]
order = 1
velocity = [1, 0]
dispersivity = [0.1, 1e-4]
[[boundary]]
on = "left"
inflow = "y > 0.5"
[output]
times = [0.3]
plots = false
"""


@pytest.mark.parallel
def test_a_field_keeps_the_range_of_its_data_and_monotone_needs_no_help(comm, folder):
    once = FRONT + "[solver]\nmesh_tol = false\n"
    (clipped,) = summary(run(comm, folder, once))["ranges"]["u"]
    assert clipped["min"] == 0 and 0.5 < clipped["max"] <= 1
    found = summary(run(comm, folder, once + 'scheme = "monotone"'))
    (bounds,) = found["ranges"]["u"]
    assert not found["warnings"]
    assert 0 < bounds["min"] < 0.5 < bounds["max"] < 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("at = [1.4, 0.45]", "at = [14, 0.45]", "well[1].at: the well 'P' must lie in the mesh"),
        ("boundary = [{", "# [{", "level"),
        ('well = "P"', 'well = "Q"', "'Q'"),
        ("order = 0.9", "order = 0.9\nvelocity = [1, 0]", "flow"),
        ('name = "I"', 'name = "P"', "rename"),
        ("concentration = 3", "concentration = { species = { X = 1 } }", "species"),
    ],
)
def test_mistakes(comm, folder, capsys, old, new, message):
    run(comm, folder, SITE.replace(old, new) + BARE, status=2)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "memory",
    [
        fd.memory.MatrixDiffusion(2, 0.3, "cylinder"),
        fd.memory.LogNormalExchange(2, 0.5, 1.5),
        fd.memory.TruncatedPowerLaw(0.7, 0.1, 10),
    ],
)
def test_the_memories_of_aquifers_are_saved(folder, memory):
    inlet = [fd.forms.Value("left", 1)]
    column = fd.forms.Transport(fd.meshes.interval(1, 20), diffusion=0.1, boundaries=inlet)
    solution = column.problem(memory=memory).solve((0.1, 10))
    solution.save(folder / "u.h5")
    times = np.geomspace(0.1, 10, 4)
    assert_allclose(fd.load(folder / "u.h5").probe([0.2], times), solution.probe([0.2], times))


@pytest.mark.parametrize(
    "sink",
    [
        pytest.param("reaction = { regions = { a = -1, b = -2 } }", marks=pytest.mark.parallel),
        'source = { regions = { a = "-u", b = "-2 * u" } }',
        "reaction = { regions = { b = -1 } }\ndecay = 1",
    ],
)
def test_a_region_counts_all_that_has_decayed_in_it(comm, folder, sink):
    """Nothing diffuses. Each zone has its own nodes but one, whose share is a 400th."""
    mesh = '[mesh]\nshape = "interval"\nsize = 2\ncells = 400\ndegree = 1\n'
    zones = "zones = { a = [0, 1], b = [1, 2] }\n"
    equation = f"[equation]\norder = 1\ndiffusion = 1e-9\n{sink}\n[initial]\nvalue = 1\n"
    out = run(comm, folder, f"{mesh}{zones}{equation}[output]\ntimes = 1\nbudget = true\n{BARE}")
    regions = columns(out / "region_budget.csv")
    decayed = np.ravel([regions["a:decayed"], regions["b:decayed"]])
    assert_allclose(decayed, 1 - np.exp([-1, -2]), rtol=2e-3)
    assert_allclose(decayed.sum(), columns(out / "budget.csv")["decayed"], rtol=1e-9)
