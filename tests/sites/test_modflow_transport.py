"""Transport models read whole, against MODFLOW's own transport."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.cases import columns, load, solved, write
from support.commands import cli
from support.modflow import ROW, flopy, flow_model, mf6, needs_mf6, ran, simulation

import fracdolfinx as fd
from benchmarks.random_models.models import Strip, features_of
from benchmarks.random_models.trial import distances, results_of
from benchmarks.whole_models.finer_transport import last_concentrations
from fracdolfinx._parallel import on_root
from fracdolfinx._space.elements.evaluation import values_at
from fracdolfinx.forms import _fields

parallel = pytest.mark.parallel
pytestmark = [needs_mf6, pytest.mark.filterwarnings("error::UserWarning")]


def whole(comm, folder, features, steps=1):
    return on_root(comm, lambda: Strip(folder / "model", features, steps=steps).run().path)


@pytest.mark.parametrize(
    "features",
    [
        pytest.param(
            {"layers", "immobile", "linear", "first order", "lake", "fixed"}, marks=parallel
        ),
        {"unconfined", "recharge list", "series", "source", "stream", "evaporation"},
        {"langmuir", "zero order", "borehole", "fixed for a time", "recharge array"},
        {"freundlich", "first order"},
        {"transient", "immobile", "fixed"},
        features_of(2),
        features_of(5),
    ],
    ids=lambda features: ",".join(sorted(features)),
)
def test_packages_agree_with_modflow(comm, folder, features):
    found = distances(*on_root(comm, lambda: results_of(Strip(folder, features))))
    assert found.mass < 0.01 and found.field < 0.02 and found.budget < 1e-4


@pytest.mark.parametrize("seed", [3, 6])
def test_a_uniform_concentration_stays_uniform(tmp_path, seed):
    strip = Strip(tmp_path, features_of(seed) | {"stream"}, seed, 2, is_uniform=True)
    found = distances(*results_of(strip))
    assert found.from_one < 1e-5 and found.budget < 1e-4


@parallel
def test_a_simulation_runs_with_no_case_and_is_read_again_without_itself(comm, folder, capsys):
    path, out = whole(comm, folder, {"unconfined", "lake", "linear"}, 40), folder / "out"
    assert cli("run", path, "--out", out) == 0
    assert comm.rank or "linear sorption (MST)" in capsys.readouterr().out
    theirs, ours = (
        flopy.utils.HeadFile(x, text="concentration")
        for x in (path.with_name("t.ucn"), out / "u.ucn")
    )
    assert ours.get_times() == theirs.get_times() and ours.get_kstpkper() == theirs.get_kstpkper()
    assert_allclose(ours.get_alldata(), theirs.get_alldata(), atol=0.03)
    observed, probes = (
        np.loadtxt(path.with_name("t.csv"), delimiter=",", skiprows=1),
        columns(out / "probes.csv"),
    )
    assert_allclose(np.transpose([probes["t"], probes["middle"]]), observed, atol=0.03)
    budget = columns(out / "budget.csv")
    assert np.abs(budget["discrepancy"]).max() < 1e-5 * budget["entered"].max()
    comm.barrier()
    on_root(comm, lambda: shutil.rmtree(folder / "model"))
    assert cli("probe", out, "--out", folder / "again") == 0
    assert_allclose(columns(folder / "again/probes.csv")["middle"], probes["middle"], rtol=1e-9)


def test_a_lake_has_modflows_concentration_under_any_memory_and_after_saving(comm, folder):
    path = whole(comm, folder, {"lake"}, 40)
    model = fd.sites.Modflow(path, transport=True)
    transport, times = fd.forms.Transport(model.mesh, 2, flow=model), model.saved_times
    solution, lake = (
        transport.problem(order=1).solve((100, 300), tol=1e-6),
        transport.pumped("water"),
    )
    theirs = flopy.utils.HeadFile(path.with_name("water.ucn"), text="concentration").get_alldata()
    assert_allclose(solution.functional(lake, times), theirs.ravel(), rtol=0.02)
    memory = fd.memory.Caputo(0.8, immobile="empty")
    direct = transport.problem(memory=memory).solve((100, 300), tol=1e-6)
    expected = direct.functional(lake, times)
    assert np.abs(expected / theirs.ravel() - 1).max() > 0.1
    assert_allclose(solution.with_memory(memory).functional(lake, times), expected, rtol=1e-4)
    budget = transport.budget(direct, times)
    assert np.abs(budget["discrepancy"] / budget["entered"]).max() < 1e-5
    direct.save(folder / "a.h5")
    assert_allclose(fd.load(folder / "a.h5").functional(lake, times), expected, rtol=1e-9)


CASE = """
[flow]
modflow = "model/mfsim.nam"
{flow}
[mesh]
degree = 2
[solver]
mesh_tol = false
tol = 1e-6
{more}
[output]
times = [300]
probes = {{ x = [60, 5] }}
integrals = {{ mass = "all" }}
plots = false
gis = false
"""


def test_a_key_replaces_what_the_model_has_and_the_run_says_so(comm, folder):
    whole(comm, folder, {"immobile", "linear", "first order", "source", "fixed", "recharge"})
    keys = """
[equation]
order = 1
capacity = 0.3
diffusion = 0.01
dispersivity = [5, 1]
decay = 1e-3
[initial]
value = 0.5
[[injection]]
at = [20, 5]
rate = 2
[[boundary]]
where = "x > 145"
value = 0
"""
    waters = 'concentration = { inlet = 3, rain = 0, outlet = { auxiliary = "C" } }'
    case = write(comm, folder / "a.toml", CASE.format(flow=waters, more=keys))
    assert cli("run", case, "--out", folder / "out") == 0
    alone = solved(load(comm, folder, CASE.format(flow=waters + "\ntransport = false", more=keys)))
    for name, values in alone.items():
        assert_allclose(columns(folder / "out/probes.csv")[name], values, rtol=1e-6)
    account = json.loads((folder / "out/summary.json").read_text())["model"]
    assert account["taken"] == ["the concentration of outlet (auxiliary c)"]
    assert "2 immobile domain(s) (IST) by equation.order" in account["replaced"]


def test_only_the_first_species_has_the_models_solute(comm, folder):
    whole(comm, folder, {"borehole", "immobile", "source"})
    chain = '[[species]]\nname = "a"\ndecay = 0.01\n[[species]]\nname = "b"\nparent = "a"'
    alone, both = (solved(load(comm, folder, CASE.format(flow="", more=x))) for x in ("", chain))
    assert both["mass:b"] > 0.2 * alone["mass"]
    for name, values in alone.items():
        assert_allclose(both[f"{name}:a"] + both[f"{name}:b"], values, rtol=1e-5)


def test_a_transport_in_a_simulation_of_its_own_need_not_have_been_run(comm, folder):
    strip = Strip(folder / "flow", {"linear", "source"}, steps=1).run()
    expected = solved(load(comm, folder, CASE.format(flow="", more="").replace("model/", "flow/")))
    shutil.copytree(
        folder / "flow", folder / "solute", ignore=shutil.ignore_patterns("f.*", "*.ucn")
    )
    tdis = strip.simulation.tdis.filename
    (folder / "solute/mfsim.nam").write_text(
        f"BEGIN timing\nTDIS6 {tdis}\nEND timing\nBEGIN models\ngwt6 t.nam t\nEND models\n"
        "BEGIN exchanges\nEND exchanges\nBEGIN solutiongroup 1\nims6 t.ims t\nEND solutiongroup\n"
    )
    (folder / "solute/t.fmi").write_text(
        "BEGIN packagedata\nGWFBUDGET FILEIN ../flow/f.cbc\nEND packagedata\n"
    )
    names = folder / "solute/t.nam"
    names.write_text(names.read_text().replace("END packages", "FMI6 t.fmi\nEND packages"))
    assert cli("new", folder / "cases/new.toml", "--from", folder / "solute/mfsim.nam") == 0
    text = (folder / "cases/new.toml").read_text()
    assert 'modflow = "../flow/mfsim.nam"\ntransport = "../solute/mfsim.nam"' in text
    more = 'times = [300]\nintegrals = { mass = "all" }'
    assert solved(load(comm, folder / "cases", text + more))["mass"] == pytest.approx(
        expected["mass"], rel=1e-4
    )


def test_the_word_mixed_in_a_file_of_concentrations_counts(comm, folder):
    def in_a_file(strip):
        mf6.ModflowUtlspc(strip.solute, maxbound=10, perioddata=[[0, "CONCENTRATION", 0.0]])
        strip.solute.ssm.sources = [["inlet", "AUX", "c"]]
        strip.solute.ssm.fileinput = [["sun", "t.spc", "MIXED"]]

    in_a_file(strip := Strip(folder, {"evaporation"}))
    assert distances(*results_of(strip)).field < 0.02


def rewritten(name, old, new):
    def change(strip):
        file = strip.path.with_name(name)
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    return change


@pytest.mark.parametrize(
    ("features", "change", "message"),
    [
        ((), rewritten("t.nam", "END packages", "UZT6 t.uzt\nEND packages"), "the package UZT"),
        ((), rewritten("t.nam", "ADV6  t.adv  adv", ""), "no ADV package"),
        (
            ["source"],
            rewritten("t.src", "END options", "HIGHEST_SATURATED\nEND options"),
            "HIGHEST_SAT",
        ),
        (
            ["immobile", "linear"],
            rewritten("0.ist", "linear", "langmuir"),
            "IST package with Langmuir",
        ),
        (["lake"], rewritten("t.lkt", "RUNOFF", "EVAPORATION"), "evaporation that takes solute"),
        (["stream"], rewritten("f.sfr", "BUDGET  FILEOUT  water.bud", ""), "add BUDGET FILEOUT"),
        (["borehole"], rewritten("f.maw", "BUDGET  FILEOUT  water.bud", ""), "add BUDGET FILEOUT"),
        ((), rewritten("t.dis", "9.00000000", "8"), "grid whose TOP differs"),
        (
            (),
            rewritten("f.nam", "END packages", "BUY6 f.buy\nEND packages"),
            "concentration by BUY",
        ),
        (
            ["lake"],
            rewritten("t.lkt", "END period  1", "1 STATUS INACTIVE\nEND period"),
            "INACTIVE",
        ),
        ((), rewritten("t.ssm", "inlet  AUX  c", "inlet  AUX  tce"), "no auxiliary variable 'tce'"),
    ],
)
def test_what_is_not_supported_is_named(tmp_path, features, change, message):
    change(strip := Strip(tmp_path, features, steps=1).run())
    with pytest.raises(ValueError, match=message):
        model = fd.sites.Modflow(strip.path, transport=True)
        fd.forms.Transport(model.mesh, flow=model)


def test_a_section_has_no_unknowns_across_it(comm, folder):
    model = fd.sites.Modflow(whole(comm, folder, {"layers", "recharge"}), transport=True)
    tied = fd.forms.Transport(model.mesh, 2, flow=model)
    free = fd.forms.Transport(model.mesh, 2, flow=model.without("ic"))
    sizes = [x.function_space.dofmap.index_map.size_global for x in (tied, free)]
    assert sizes[1] == 3 * sizes[0]
    one, other = (x.problem(u0=0.5, order=1).solve((10, 300), tol=1e-7) for x in (tied, free))
    points = [[50, 1, 8], [70, 9, 1]]
    assert_allclose(one.probe(points, [10, 300]), other.probe(points, [10, 300]), rtol=1e-5)
    with pytest.raises(ValueError, match=r'without\("ic"\)'):
        tied.problem(u0=fd.PointMass([50, 1, 8]), order=1)


def test_five_dispersivities_are_modflows():
    along, across, upward, falling, around = given = 10, 2, 0.5, 4, 1
    box, velocity = fd.meshes.box((1, 1, 1), (1, 1, 1)).mesh, np.array([0.3, -0.4, 0.6])
    field = _fields.dispersion(*(_fields.as_field(box, 1, x, "") for x in (0, given, velocity)), 3)
    tensor = values_at(field, box, np.zeros((1, 1), int), np.zeros((1, 3))).reshape(3, 3)
    speed, level = np.linalg.norm(velocity), np.cross(velocity, [0, 0, 1])
    steep = (velocity[2] / speed) ** 2
    axes = velocity, level, np.cross(velocity, level)
    for axis, flat, vertical in zip(
        axes, (along, across, upward), (falling, around, around), strict=True
    ):
        assert_allclose(
            tensor @ axis, speed * (flat * (1 - steep) + vertical * steep) * axis, atol=1e-12
        )


def still_water(folder, add, **grid):
    """A transport model in a flow that is nearly at rest, with a porosity of 0.25."""

    def build():
        whole = simulation(folder, [(100, 1, 1)] * 2)
        flow, solute = flow_model(whole, **grid), mf6.ModflowGwt(whole, modelname="t")
        mf6.ModflowGwfchd(flow, stress_period_data=[[(0, 0, 0), 10]], pname="edge")
        mf6.ModflowGwtdis(solute, **ROW | grid)
        for package in mf6.ModflowGwtadv, mf6.ModflowGwtssm, mf6.ModflowGwtic:
            package(solute)
        mf6.ModflowGwtmst(solute, porosity=0.25)
        mf6.ModflowGwfgwt(whole, exgmnamea="f", exgmnameb="t")
        solver = mf6.ModflowIms(whole, filename="t.ims", linear_acceleration="bicgstab")
        whole.register_ims_package(solver, ["t"])
        add(flow, solute)
        return whole

    return fd.sites.Modflow(ran(build), transport=True)


def budget_of(model, times, **keywords):
    transport = fd.forms.Transport(model.mesh, flow=model, **keywords)
    return transport.budget(transport.problem(order=1).solve((10, 200), tol=1e-6), times)


def test_a_cell_that_water_passes_through_brings_no_solute(tmp_path):
    def add(flow, solute):
        mf6.ModflowGwfwel(flow, stress_period_data=[[(2, 0, 9), -1]])
        solute.ic.strt = 1.0 * (np.arange(30) == 22).reshape(3, 1, 10)

    model = still_water(tmp_path, add, nlay=3, botm=[6, 5, 0], idomain=[1, -1, 1])
    assert_allclose(budget_of(model, [0])["mobile"], 0.25 * 500, rtol=1e-3)


@parallel
def test_solute_spreads_through_a_cell_that_is_passed_through(folder):
    def add(flow, solute):
        mf6.ModflowGwtdsp(solute, diffc=10)
        solute.ic.strt = 1.0 * (np.arange(30) < 10).reshape(3, 1, 10)

    model = still_water(folder, add, nlay=3, botm=[5, 5, 0], idomain=[1, -1, 1])
    solution = fd.forms.Transport(model.mesh, flow=model).problem(order=1).solve((10, 200))
    assert_allclose(solution(200).x.array, 0.5, rtol=2e-3)


def test_a_series_skips_its_gaps_and_a_taken_name_gets_its_kind(tmp_path):
    def add(flow, solute):
        source = mf6.ModflowGwtsrc(solute, stress_period_data=[[(0, 0, 5), "a"]], pname="edge")
        rows = [(0, 0, 1), (50, 3e30, 1), (200, 2, 1)]
        names = {"time_series_namerecord": ["a", "b"], "interpolation_methodrecord": ["linear"] * 2}
        source.ts.initialize(filename="a.ts", timeseries=rows, **names)

    budget = budget_of(still_water(tmp_path, add), [100, 200])
    assert_allclose([budget["src/edge"], budget["edge"]], [[-50, -200], [0, 0]], atol=1e-3)


@pytest.mark.parametrize("store", [{}, {"capacity": 2.0}, {"sorbed": lambda u: 3 * u}])
def test_the_half_life_stays_when_the_store_is_replaced(tmp_path, store):
    def add(flow, solute):
        solute.ic.strt = 1.0
        rates = {"first_order_decay": True, "decay": 0.01, "decay_sorbed": 0.01}
        solute.remove_package("mst")
        mf6.ModflowGwtmst(
            solute, porosity=0.25, sorption="linear", bulk_density=2, distcoef=0.5, **rates
        )

    start, later = budget_of(still_water(tmp_path, add), [0, 100], **store)["mobile"]
    assert later / start == pytest.approx(np.exp(-1), rel=1e-5)


@pytest.mark.parametrize("cap", [0, 2])
def test_a_named_well_takes_no_more_than_its_cap(tmp_path, cap):
    def add(flow, solute):
        rows = [[(0, 0, 9), -0.1, cap, "pump"]]
        mf6.ModflowGwfwel(flow, stress_period_data=rows, auxiliary="c", boundnames=True, pname="w")
        solute.ic.strt, solute.ssm.sources = 5.0, [["w", "AUXMIXED", "c"]]

    budget = budget_of(still_water(tmp_path, add), [100])
    assert_allclose([budget["pump"], budget["w"]], 10 * cap, atol=1e-4)


def test_a_well_and_a_borehole_may_share_a_name(tmp_path):
    def add(flow, solute):
        mf6.ModflowGwfwel(flow, stress_period_data=[[(0, 0, 2), -1, "a"]], boundnames=True)
        data = {"packagedata": [[0, 1.0, 0, 10, "THIEM", 1, "a"]], "budget_filerecord": "maw.bud"}
        data |= {"connectiondata": [[0, 0, (0, 0, 8), 10, 0, 0, 0]], "perioddata": [[0, "RATE", 1]]}
        mf6.ModflowGwfmaw(flow, **data, boundnames=True, pname="maw")
        rows = {"packagedata": [[0, 0.0]], "mwtperioddata": [[0, "RATE", 20.0]]}
        mf6.ModflowGwtmwt(solute, **rows, flow_package_name="maw")

    budget, held = budget_of(still_water(tmp_path, add), [100]), 10 * np.pi
    assert_allclose(-budget["maw/a"], 20 * (100 - held * (1 - np.exp(-100 / held))), rtol=0.01)
    assert_allclose(budget["wel_0/a"], budget["wel_0"])


@pytest.mark.slow
@pytest.mark.parametrize("newton", ["NEWTON", None])
def test_a_well_under_dry_cells_pumps_what_a_finer_gwt_comes_to(comm, tmp_path, newton):
    grid = {"nlay": 3, "nrow": 7, "ncol": 16, "delr": 25, "delc": 25, "top": 30, "botm": [18, 9, 0]}
    both = simulation(tmp_path / "model", [(1500, 60, 1)])
    npf = {"k": 3, "k33": 0.5, "icelltype": 1}
    flow = flow_model(both, strt=22, npf=npf, newton=newton, **grid)
    ends = [((0, 1, 2), 0, 20), ((1, 2), 15, 15)]
    heads = [[(k, row, x), h] for layers, x, h in ends for k in layers for row in range(7)]
    mf6.ModflowGwfchd(flow, stress_period_data=heads)
    pond = [[(0, row, column), 2e-3, 50] for row in (2, 3) for column in range(3, 7)]
    mf6.ModflowGwfrch(flow, stress_period_data=pond, auxiliary="c", pname="pond")
    mf6.ModflowGwfwel(flow, stress_period_data=[[(1, 3, 11), -60]], pname="pump")
    solute = mf6.ModflowGwt(both, modelname="t")
    mf6.ModflowGwtdis(solute, **grid)
    mf6.ModflowGwtic(solute, strt=0)
    mf6.ModflowGwtadv(solute)
    mf6.ModflowGwtmst(solute, porosity=0.25)
    mf6.ModflowGwtdsp(solute, alh=10, ath1=2, atv=0.5)
    mf6.ModflowGwtssm(solute, sources=[["pond", "AUX", "c"]])
    mf6.ModflowGwfgwt(both, exgmnamea="f", exgmnameb="t")
    solver = mf6.ModflowIms(both, filename="t.ims", linear_acceleration="bicgstab")
    both.register_ims_package(solver, ["t"])
    output = '[output]\ntimes = [1500]\nprobes.p.well = "pump"\nplots = false'
    case = write(comm, tmp_path / "case.toml", f'[flow]\nmodflow = "{ran(lambda: both)}"\n{output}')

    assert cli("run", case, "--out", tmp_path / "out") == 0
    (ours,) = columns(tmp_path / "out" / "probes.csv")["p"]
    coarse, fine = (
        last_concentrations(flow, solute, (n, n, n), tmp_path / str(n))[1, 3, 11] for n in (1, 2)
    )
    assert coarse < 0.92 * ours
    assert_allclose(ours, 2 * fine - coarse, rtol=0.02)  # GWT's error is of the first order


@parallel
def test_the_layers_add_up_to_all_that_has_decayed(comm, folder):
    path = whole(comm, folder, {"layers", "immobile", "linear", "first order"})
    model = fd.sites.Modflow(path, transport=True)
    transport = fd.forms.Transport(model.mesh, flow=model)
    solution = transport.problem(order=1).solve((100, 300), tol=1e-4)
    upper, lower = (transport.budget(solution, [300], region=f"layer_{n}") for n in (1, 2))
    decayed = transport.budget(solution, [300])["decayed"]
    assert 0.3 * decayed < upper["decayed"] < 0.7 * decayed
    assert_allclose(upper["decayed"] + lower["decayed"], decayed, rtol=1e-9)
