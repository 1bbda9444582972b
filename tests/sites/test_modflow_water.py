"""The water of MODFLOW models as it moves, evaporates and is handed on, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.cases import columns, load, solved
from support.commands import BARE, cli, run
from support.modflow import flopy, flow_model, mf6, needs_mf6, ran, simulation

import fracdolfinx as fd

parallel = pytest.mark.parallel
pytestmark = [needs_mf6, pytest.mark.filterwarnings("error::UserWarning")]
FREE = {"icelltype": 1}


def transport_in(model, **more):
    given = {"capacity": 0.25, "dispersivity": [10, 1], "diffusion": 1e-4} | more
    return fd.forms.Transport(model.mesh, 2, flow=model, **given)


def rising(folder, saved="ALL"):
    """Recharge at 100 doubles the water of a closed box in 100 days."""

    def build():
        whole = simulation(folder, [(0, 1, 1), (100, 5, 1)])
        flow = flow_model(whole, top=50, npf=FREE, saved=saved)
        mf6.ModflowGwfsto(
            flow, iconvert=1, ss=0, sy=0.25, steady_state={0: True}, transient={1: True}
        )
        mf6.ModflowGwfchd(flow, stress_period_data={0: [[(0, 0, 0), 10]], 1: []})
        mf6.ModflowGwfrcha(flow, recharge={1: 0.025}, auxiliary="concentration", aux={1: [100]})
        return whole

    return ran(build)


@parallel
def test_a_rising_water_table_dilutes_and_keeps_the_mass(comm, folder):
    rising(folder / "model")
    text = f"""
[flow]
modflow = "model/mfsim.nam"
[equation]
order = 1
capacity = 0.25
dispersivity = [10, 1]
diffusion = 1e-3
[output]
times = [23, 50, 100]
probes = {{ a = [15, 5] }}
integrals = {{ mass = "all" }}
budget = true
{BARE}"""
    out, t = run(comm, folder, text), np.array([23, 50, 100])
    probes, budget = columns(out / "probes.csv"), columns(out / "budget.csv")
    assert_allclose(probes["a"], 100 * t / (100 + t), rtol=2e-3)
    for masses in probes["mass"], budget["mobile"], -budget["rcha_0"]:
        assert_allclose(masses, 2500 * t, rtol=2e-3)
    assert np.abs(budget["discrepancy"]).max() < 1e-5 * 2500
    assert cli("probe", out, "--out", folder / "again") == 0
    assert_allclose(columns(folder / "again/probes.csv")["mass"], probes["mass"], rtol=1e-9)


def test_flows_that_are_not_known_stop_the_run(tmp_path):
    model = fd.sites.Modflow(rising(tmp_path / "all"))
    with pytest.raises(ValueError, match="ends at t = 100 while its heads still change"):
        transport_in(model).problem(order=1).solve((10, 150))
    with pytest.raises(ValueError, match=r"period 2 has time steps that were not saved.*heads"):
        fd.sites.Modflow(rising(tmp_path / "last", "LAST"))


@pytest.mark.parametrize("more", [{}, {"memory": fd.memory.Caputo(0.7)}], ids=["order 1", "0.7"])
def test_a_layer_dries_and_wets_again(folder, more):
    def build():
        whole = simulation(folder, [(40, 1, 1)] * 2)
        flow = flow_model(
            whole, nlay=2, ncol=2, top=20, botm=[10, 0], strt=11, npf=FREE, newton="NEWTON"
        )
        mf6.ModflowGwfsto(flow, iconvert=1, ss=0, sy=0.25)
        rates = {
            n: [[(1, 0, column), q] for column in range(2)] for n, q in enumerate([-1.25, 1.25])
        }
        mf6.ModflowGwfwel(flow, stress_period_data=rates)
        return whole

    model = fd.sites.Modflow(ran(build))
    spill = fd.forms.Well(3.0, region="layer_2", signal=fd.signals.Pulse(0, 10))
    transport = transport_in(model, diffusion=100.0, wells=[spill], concentrations={"wel_0": 1.0})
    solution = transport.problem(**more or {"order": 1}).solve((10, 80), tol=1e-5)
    budget = transport.budget(solution, [40, 80])
    assert (model.concentrations(solution, 40)["f"][0] == -1e30).all()
    assert np.abs(budget["discrepancy"]).max() < 1e-4 * 130
    if not more:  # the two layers are one mixed volume of 550, which loses 100 and gains it again
        left = 3 / 2.5 * np.log(550 / 525)
        assert_allclose(budget["mobile"], [450 * left, 450 * left + 100], rtol=0.01)
        assert_allclose(
            model.concentrations(solution, 80)["f"], (450 * left + 100) / 550, rtol=0.01
        )


@pytest.mark.parametrize("saved", ["ALL", "LAST"])
def test_a_small_leak_starts_within_a_period(folder, saved):
    def build():
        whole = simulation(folder, [(1000, 10, 1)])
        flow = flow_model(whole, saved=saved)
        mf6.ModflowGwfchd(flow, stress_period_data=[[(0, 0, 0), 21], [(0, 0, 9), 20]])
        wells = mf6.ModflowGwfwel(flow, stress_period_data=[[(0, 0, 2), "q"], [(0, 0, 7), -50]])
        rows = [(0, 0), (900, 0.01), (1000, 0.01)]
        names = {"time_series_namerecord": "q", "interpolation_methodrecord": "stepwise"}
        wells.ts.initialize(filename="a.ts", timeseries=rows, **names)
        return whole

    if saved == "LAST":
        with pytest.raises(ValueError, match="not saved while a time series changes"):
            fd.sites.Modflow(ran(build))
    else:
        model = fd.sites.Modflow(ran(build))
        assert [model.balance(t)["wel_0"][0] for t in (100, 950)] == pytest.approx([0, 0.01])


@pytest.mark.parametrize("cap", [0, 40, 1000])
def test_evaporation_leaves_solute_behind(comm, folder, cap):
    def build():
        whole = simulation(folder / "model")
        flow = flow_model(whole)
        mf6.ModflowGwfwel(
            flow, stress_period_data=[[(0, 0, 0), 10, 100]], auxiliary="concentration"
        )
        mf6.ModflowGwfchd(flow, stress_period_data=[[(0, 0, 9), 10]])
        mf6.ModflowGwfevt(flow, stress_period_data=[[(0, 0, 4), 0, 0.04, 1]], pname="evt")
        return whole

    ran(build)
    text = f"""
[flow]
modflow = "model/mfsim.nam"
concentration = {{ evt = {cap} }}
[equation]
order = 1
capacity = 0.25
dispersivity = [10, 1]
[output]
times = [1e4]
probes = {{ a = [85, 5] }}
"""
    assert_allclose(
        solved(load(comm, folder, text))["a"], (1000 - 4 * min(cap, 100)) / 6, rtol=1e-5
    )


SITE = """
[mesh]
zones = { top = { shape = [[0, 0], [100, 0], [100, 30], [0, 30]], layers = [1] } }
lines.fence = [[35, 40], [22, -10]]
[flow]
modflow = "model/mfsim.nam"
concentration = { wells = { auxiliary = "tce" } }
[equation]
order = 1
capacity = 0.25
dispersivity = [10, 1]
[solver]
mesh_tol = false
[output]
times = [1e5]
probes = { pumped = { well = "Pump A" } }
integrals = { top = "top", first = "layer_1" }
fluxes = { fence = "fence" }
budget = true
"""


@parallel
def test_named_wells_a_fence_and_a_zone_in_one_layer(comm, folder):
    def build():
        whole = simulation(folder / "model")
        flow = flow_model(whole, nlay=2, nrow=3, botm=[5, 0])
        rows = [
            [(0, 1, 0), 4, 50, "leak"],
            [(1, 0, 0), 6, 0, "clean"],
            [(1, 1, 8), -3, 0, "Pump A"],
        ]
        mf6.ModflowGwfwel(
            flow, stress_period_data=rows, auxiliary="tce", boundnames=True, pname="wells"
        )
        mf6.ModflowGwfchd(flow, stress_period_data=[[(0, 1, 9), 10]])
        return whole

    assert fd.sites.Modflow(ran(build)).wells["pump a"] == pytest.approx((85, 15))
    out = run(comm, folder, SITE + BARE)
    probes, budget = columns(out / "probes.csv"), columns(out / "budget.csv")
    assert_allclose(probes["top"], probes["first"])
    assert_allclose(probes["fence"], 200, rtol=0.03)
    assert_allclose(budget["fence"], 200 * 1e5, rtol=0.03)
    assert_allclose([budget["leak"], budget["clean"]], [[-200 * 1e5], [0]], atol=1)
    assert_allclose(budget["pump a"], 3 * probes["pumped"] * 1e5, rtol=0.02)
    assert_allclose(budget["wells"], budget["leak"] + budget["pump a"])


def test_a_borehole_and_the_mover_carry_solute_without_a_transport_model(folder):
    def build():
        whole = simulation(folder)
        flow = flow_model(whole, idomain=[[[1, 1, 1, 0, 1, 1, 0, 1, 1, 1]]])
        mf6.ModflowGwfwel(flow, stress_period_data=[[(0, 0, 0), 10]], pname="inlet")
        mf6.ModflowGwfwel(flow, stress_period_data=[[(0, 0, 2), -10]], pname="pump", mover=True)
        screens = [[n, i, (0, 0, x), 10, 0, 50, 0] for n, i, x in [(0, 0, 4), (1, 0, 5), (1, 1, 7)]]
        wells = [[n, 0.1, 0, 10, "SPECIFIED", n + 1] for n in range(2)]
        given = {"packagedata": wells, "connectiondata": screens, "perioddata": [[0, "RATE", 5]]}
        mf6.ModflowGwfmaw(flow, **given, mover=True, pname="maw")
        rules = [["pump", 0, "maw", 0, "UPTO", 3]]
        mf6.ModflowGwfmvr(
            flow, maxmvr=1, maxpackages=2, packages=[["pump"], ["maw"]], perioddata=rules
        )
        heads = [[(0, 0, 9), 10]], [[(0, 0, 1), 10]]
        mf6.ModflowGwfchd(flow, stress_period_data=heads[0] + heads[1])
        return whole

    model = fd.sites.Modflow(ran(build))
    solution = (
        transport_in(model, concentrations={"inlet": 80.0}).problem(order=1).solve((1e4, 1e5))
    )
    assert_allclose(solution.probe([[85, 5]], [1e5]), 80 * 3 / (3 + 5), rtol=1e-5)


def assert_uniform(model, flux, volume):
    found = model.flux()
    x, size = found.function_space.tabulate_dof_coordinates()[:, 0], found.function_space.value_size
    values = found.x.array.reshape(len(x), size)[(x > 10) & (x < 50)]
    assert_allclose(values - [flux, 0, 0][:size], 0, atol=1e-6 * flux)
    transport = fd.forms.Transport(model.mesh, flow=model, diffusion=1.0)
    solution = transport.problem(u0=1, order=1).solve((1e-9, 1e-8), tol=1e-4)
    assert solution.functional(transport.mass(), [0]) == pytest.approx(volume)
    return solution


@pytest.mark.parametrize("is_saved", [True, pytest.param(False, marks=parallel)])
def test_a_finer_model_without_an_origin_joins_a_coarse_one(folder, is_saved):
    def build():
        whole = simulation(folder)
        coarse = flow_model(whole, "a", nrow=2, ncol=3, nlay=1)
        fine = flow_model(whole, "b", nrow=4, ncol=3, nlay=2, delc=5, botm=[5, 0])
        mf6.ModflowGwfchd(coarse, stress_period_data=[[(0, row, 0), 15] for row in range(2)])
        mf6.ModflowGwfchd(fine, stress_period_data=[[(*x, 2), 10] for x in np.ndindex(2, 4)])
        joins = [[(0, row // 2, 2), (layer, row, 0), 2, 5, 5, 5] for layer, row in np.ndindex(2, 4)]
        names = {"exgmnamea": "a", "exgmnameb": "b"}
        mf6.ModflowGwfgwf(whole, **names, nexg=8, exchangedata=joins, save_flows=is_saved)
        return whole

    model = fd.sites.Modflow(ran(build))
    assert model.packages == ("a/chd_0", "b/chd_0")
    model.write_concentrations(folder / "u.ucn", assert_uniform(model, 1.0, 60 * 20 * 10), [0])
    values = flopy.utils.HeadFile(folder / "u_b.ucn", text="concentration").get_data()
    assert_allclose(values, np.ones((2, 4, 3)), strict=True)


@pytest.mark.parametrize("has_vertices", [True, False])
def test_a_disu_grid_needs_its_vertices(folder, has_vertices):
    def build():
        sizes = np.full(6, 10.0), np.full(2, 10.0), 10.0, [4.0, 0.0]
        grid = flopy.utils.gridutil.get_disu_kwargs(2, 2, 6, *sizes, return_vertices=has_vertices)
        flow = flow_model(whole := simulation(folder), disu=grid)
        heads = [[(6 * row + column,), h] for row in range(4) for column, h in [(0, 15), (5, 10)]]
        mf6.ModflowGwfchd(flow, stress_period_data=heads)
        return whole

    if has_vertices:
        assert_uniform(fd.sites.Modflow(ran(build)), 1.0, 60 * 20 * 10)
    else:
        with pytest.raises(ValueError, match="has no vertices"):
            fd.sites.Modflow(ran(build))


def test_thickstrt_takes_the_thickness_of_the_start(folder):
    def build():
        flow = flow_model(
            whole := simulation(folder), ncol=6, top=50, npf={"icelltype": -1, "thickstrt": True}
        )
        mf6.ModflowGwfchd(flow, stress_period_data=[[(0, 0, 0), 15], [(0, 0, 5), 10]])
        return whole

    assert_uniform(fd.sites.Modflow(ran(build)), 1.0, 60 * 10 * 10)
