"""Flow from MODFLOW 6, against MODFLOW's own transport and against closed forms."""

import shutil
import subprocess

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from numpy.testing import assert_allclose
from support import references as ref
from support.cases import columns, write
from support.commands import cli

import fracdolfinx as fd
from fracdolfinx._parallel import on_root
from fracdolfinx.forms._equation.coefficients import integral

models = pytest.importorskip("benchmarks.modflow_models")
flopy, on_the_map, transport_in = models.flopy, models.on_the_map, models.transport_in

parallel = pytest.mark.parallel
pytestmark = [
    pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 is not installed"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
THREE = list(models.MODELS)


def built(folder, make, *arguments, **options):
    return on_root(MPI.COMM_WORLD, lambda: make(folder, *arguments, **options).run().path)


def pore_volume(model):
    transport = transport_in(model)
    ones = ref.interpolated(transport.function_space, lambda x: 1 + 0 * x[0])
    return integral(model.mesh.mesh, ufl.action(transport.mass(), ones))


@pytest.mark.parametrize("make", [THREE[0], pytest.param(THREE[1], marks=parallel), THREE[2]])
def test_the_budget_closes_and_a_uniform_concentration_stays(folder, make):
    model = fd.sites.Modflow(built(folder, make))
    leaking = transport_in(model, concentrations={"leak": models.SOURCE})
    memory, times = fd.memory.FirstOrderExchange([1], [1e-3]), [1100, 3000]
    budget = leaking.budget(leaking.problem(memory=memory).solve((100, 3000), tol=1e-7), times)
    assert_allclose(budget["leak"], -5 * models.SOURCE * np.array(times), rtol=1e-9)
    assert np.abs(budget["discrepancy"] / budget["entered"]).max() < 1e-6
    assert_allclose(
        sum(budget[name] for name in (*model.packages, "storage") if name in budget),
        budget["left"] - budget["entered"],
    )
    assert (budget["wel_0"] > 0).all()
    uniform = transport_in(model, concentrations=dict.fromkeys(model.packages, 1.0))
    solution = uniform.problem(u0=1, order=1).solve((100, 3000), tol=1e-7)
    assert_allclose(solution(3000).x.array, 1, rtol=1e-6)


@pytest.mark.parametrize("layers", [(0,), (12, 0)])
@pytest.mark.parametrize(
    "grid", [models.regular, models.voronoi, pytest.param(models.quadtree, marks=parallel)]
)
def test_a_uniform_flow_stays_uniform_on_every_grid(folder, grid, layers):
    parts = () if grid is models.quadtree else (1,)
    model = fd.sites.Modflow(built(folder, models.uniform_flow, grid(*parts, botm=layers)))
    flux = model.flux()
    x = flux.function_space.tabulate_dof_coordinates()[:, :2] - on_the_map(0, 0)
    is_free = abs(x @ [np.cos(np.pi / 6), 0.5] - 300) < 190  # of the fixed heads' cells
    values = flux.x.array.reshape(len(x), -1)[is_free]
    assert_allclose(values - [0.05 * np.cos(np.pi / 6), 0.025, 0][: values.shape[1]], 0, atol=1e-7)
    assert pore_volume(model) == pytest.approx(600 * 400 * 20 * models.POROSITY)


@pytest.mark.parametrize("make", THREE)
@pytest.mark.slow
def test_the_curves_near_those_of_modflow_as_its_grid_is_refined(make):
    coarse, fine = (models.difference(make, parts) for parts in (1, 2))
    assert fine < 0.6 * coarse < 0.07


@pytest.mark.parametrize("newton", [True, False])
def test_the_mesh_holds_the_saturated_volume(tmp_path, newton):
    original = models.layered_and_unconfined(tmp_path, newton=newton).run()
    cells, heads = original.flow.modelgrid, original.flow.output.head().get_data()
    saturated = np.clip(heads - cells.botm, 0, cells.cell_thickness)
    assert 0 < np.mean(saturated[0] == 0) < 1
    model = fd.sites.Modflow(original.path)
    assert pore_volume(model) == pytest.approx(1600 * saturated.sum() * models.POROSITY, rel=1e-3)
    assert model.mesh.mesh.geometry.x[:, 2].max() == pytest.approx(heads[0].max(), abs=0.05)
    assert set(model.mesh.physical_groups) == {"layer_1", "layer_2", "layer_3"}


def test_water_passes_a_pinched_layer_and_a_concave_cell(folder):
    def make(folder):
        boxes = [models.shapely.box(x, y, x + 200, y + 200) for x in (0, 400) for y in (0, 200)]
        notch = models.shapely.box(220, 20, 400, 200)
        edges = models.shapely.union_all(
            [b.boundary for b in (*boxes, notch, models.shapely.box(0, 0, 600, 400))]
        )
        grid = models.polygons(models.shapely.polygonize(edges.geoms).geoms, botm=(12, 12, 0))
        model = models.Model(folder, [1], grid | {"idomain": np.outer([1, -1, 1], [1] * 6)})
        flopy.mf6.ModflowGwfnpf(model.flow, k=5)
        flopy.mf6.ModflowGwfchd(model.flow, stress_period_data=[[model.cell(500, 300, 2), 30]])
        model.leak([model.cell(100, 100)], 50)
        return model

    model = fd.sites.Modflow(built(folder, make))
    transport = transport_in(model, concentrations={"leak": 2.0})
    solution = transport.problem(order=1).solve((1e4, 1e9), tol=1e-7)
    assert abs(transport.budget(solution, [1e5])["discrepancy"]) < 1e-6 * 1e7
    assert_allclose(solution(1e9).x.array, 2, rtol=1e-5)


def unsaved_well(model):
    model.flow.name_file.save_flows = False
    for package in (model.flow.npf, model.flow.chd, model.flow.rch):
        package.save_flows = True


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (unsaved_well, "lacks the flows of leak, wel_0; add SAVE_FLOWS"),
        (lambda model: model.flow.name_file.save_flows.set_data(False), "SAVE_FLOWS"),
        (lambda model: model.output.saverecord.set_data({0: [("BUDGET", "ALL")]}), "SAVE HEAD ALL"),
        (lambda model: model.flow.remove_package("oc"), "BUDGET FILEOUT"),
        (lambda model: model.flow.dis.nogrb.set_data(True), "remove NOGRB"),
    ],
)
def test_what_was_not_saved_is_named(tmp_path, change, message):
    change(model := models.with_wells_and_recharge(tmp_path))
    with pytest.raises(ValueError, match=message):
        fd.sites.Modflow(model.run().path)


@parallel
def test_a_model_that_was_not_run_is_refused(folder, comm):
    on_root(comm, lambda: models.with_wells_and_recharge(folder).simulation.write_simulation())
    with pytest.raises(ValueError, match=r"has not been run.*run MODFLOW first"):
        fd.sites.Modflow(folder / "mfsim.nam")


def test_a_steady_flow_is_held_after_its_end_with_a_warning(tmp_path):
    model = fd.sites.Modflow(models.with_twelve_periods(tmp_path, steps=1).run().path)
    with pytest.warns(fd.InputWarning, match="ends at t = 3000"):
        transport_in(model).problem(order=1).solve((100, 4000))


CASE = """
[mesh]
zones = { clay = [[500100, 4200250], [500250, 4200250], [500250, 4200400], [500100, 4200400]] }
crs = "EPSG:32633"
[flow]
modflow = "model/mfsim.nam"
concentration = { LEAK = { value = 100, signal = { pulse = [0, 1000] } } }
[equation]
capacity = 0.25
dispersivity = [30, 10]
memory.default = { kind = "caputo", order = 1 }
memory.regions.clay = { kind = "matrix_diffusion", ratio = 2, rate = 1e-3 }
[output]
times = [1000, 3000]
probes = { pumped = { well = "wel_0" } }
integrals = { held = "clay" }
budget = true
plots = false
report = false
[solver]
tol = 1e-6
"""


@parallel
def test_a_case_only_reads_the_model_and_its_saved_run_needs_none(folder, comm):
    def listing():
        return {p: (p.stat().st_mtime_ns, p.stat().st_size) for p in (folder / "model").rglob("*")}

    built(folder / "model", models.with_wells_and_recharge, model_rel_path="flow")
    before = listing()
    assert cli("run", write(comm, folder / "case.toml", CASE), "--out", folder / "out") == 0
    assert listing() == before
    budget = columns(folder / "out/budget.csv")
    assert_allclose(budget["leak"], -5e5, rtol=1e-9)
    assert {"chd_0", "rcha_0", "wel_0"} < budget.keys() and budget["immobile"].min() > 1e3
    comm.barrier()
    on_root(comm, lambda: shutil.rmtree(folder / "model"))
    assert cli("probe", folder / "out", "--out", folder / "again") == 0
    first, again = (columns(folder / name / "probes.csv") for name in ("out", "again"))
    for name in ("pumped", "held"):
        assert_allclose(again[name], first[name], rtol=1e-9)


def test_periods_with_one_flow_are_one_stage_but_keep_their_heads(tmp_path):
    original = models.Model(tmp_path, [10, 10], models.regular(1))
    flopy.mf6.ModflowGwfnpf(original.flow, k=1)
    ends = original.cell(0, 0), original.cell(600, 400)
    heads = {n: [[ends[0], 6 + 10 * n], [ends[1], 5 + 10 * n]] for n in range(2)}
    flopy.mf6.ModflowGwfchd(original.flow, stress_period_data=heads)
    model = fd.sites.Modflow(original.run().path)
    assert model.starts == (0,)
    assert [model.head(t).x.array.max() for t in (10, 15)] == pytest.approx([6, 16])


def plume_in(original, **more):
    transport = transport_in(
        fd.sites.Modflow(original.run().path), concentrations={"leak": 100}, **more
    )
    return transport, transport.problem(order=1).solve((100, 3000), tol=1e-5)


def test_nothing_crosses_a_diagonal_of_inactive_cells(tmp_path):
    idomain = 1 - np.eye(10, 15, dtype=int)[None]
    original = models.Model(tmp_path, [3000], models.regular(1) | {"idomain": idomain})
    flopy.mf6.ModflowGwfnpf(original.flow, k=5)
    heads = [[(0, 0, 14), 30], [(0, 9, 0), 30], [(0, 1, 0), 29]]
    flopy.mf6.ModflowGwfchd(original.flow, stress_period_data=heads)
    original.leak([(0, 4, 5)], 50)
    near, far = plume_in(original)[1].probe([on_the_map(220, 220), on_the_map(180, 180)], [3000])[0]
    assert near > 50 and abs(far) < 1e-9


@pytest.mark.parametrize("grid", [models.regular, models.voronoi])
def test_an_aquitard_of_one_layer_stays_clean(tmp_path, grid):
    original = models.Model(tmp_path, [3000], grid(1, top=30, botm=(20, 10, 0)))
    flopy.mf6.ModflowGwfnpf(original.flow, k=[10, 1e-5, 10])
    sides = [(original.x < 45, 34), (original.x > 555, 31)]
    heads = [[c, h] for side, h in sides for layer in (0, 2) for c in original.cells(side, layer)]
    flopy.mf6.ModflowGwfchd(original.flow, stress_period_data=heads)
    original.leak([original.cell(140, 200)], 5)
    transport, solution = plume_in(original)
    upper, *others = (solution.functional(transport.mass(f"layer_{n}"), [3000]) for n in (1, 2, 3))
    assert np.abs(others).max() < 0.02 * upper
    assert abs(transport.budget(solution, [3000])["discrepancy"]) < 1e-4 * upper


def test_a_pump_that_starts_within_a_period_starts_a_stage(tmp_path):
    original = models.with_wells_and_recharge(tmp_path, steps=10)
    pump = original.flow.get_package("wel_0")
    pump.stress_period_data.set_data({0: [[original.cell(420, 180), "rate"]]})
    series = [(0, 0), (900, -20), (3000, -20)]
    pump.ts.initialize(
        filename="pump.ts",
        timeseries=series,
        time_series_namerecord="rate",
        interpolation_methodrecord="stepwise",
    )
    model = fd.sites.Modflow(original.run().path)
    assert model.starts == pytest.approx((0, 900))
    assert [model.balance(t)["wel_0"][1] for t in (900, 901)] == pytest.approx([0, 20])


def with_polygons(folder):
    return models.uniform_flow(folder, models.quadtree(botm=(12, 0)))


@pytest.mark.parametrize("make", [*THREE[:2], pytest.param(with_polygons, marks=parallel)])
def test_a_refined_grid_has_the_same_water(folder, make):
    model = fd.sites.Modflow(built(folder, make))
    finer = model.on(fd.meshes.refine(model.mesh))
    assert pore_volume(finer) == pytest.approx(pore_volume(model), rel=1e-10)
    for name, rates in model.balance().items():
        assert_allclose(finer.balance()[name], rates, atol=1e-7)
    uniform = transport_in(finer, concentrations=dict.fromkeys(model.packages, 1.0))
    assert_allclose(uniform.problem(u0=1, order=1).solve((3000, 3000))(3000).x.array, 1, rtol=1e-6)
    with pytest.raises(ValueError, match="not refined from the model's own"):
        model.on(fd.meshes.rectangle((600, 400), (3, 2)))


def test_little_passes_a_cut_off_wall(tmp_path):
    """A pump takes all water from within it. With shared nodes, 15% of the solute gets out."""
    grid = {"nlay": 1, "nrow": 20, "ncol": 20, "delr": 10, "delc": 10, "top": 10, "botm": [0]}
    original, inside = models.Model(tmp_path, [3650], grid), range(7, 13)
    flopy.mf6.ModflowGwfnpf(original.flow, k=10)
    heads = [[(0, row, end), head] for row in range(20) for end, head in ((0, 21), (19, 20))]
    flopy.mf6.ModflowGwfchd(original.flow, stress_period_data=heads, pname="chd")
    wall = [[(0, i, j - 1), (0, i, j), 1e-9] for i in inside for j in (7, 13)]
    wall += [[(0, j - 1, i), (0, j, i), 1e-9] for i in inside for j in (7, 13)]
    flopy.mf6.ModflowGwfhfb(original.flow, stress_period_data=wall)
    pumps = [[(0, row, column), -0.9] for row in (9, 10) for column in (9, 10)]
    flopy.mf6.ModflowGwfwel(original.flow, stress_period_data=pumps)
    original.leak([(0, row, column) for row in inside for column in inside], 3.6)
    model = fd.sites.Modflow(original.run().path)
    options = {"capacity": 0.25, "dispersivity": [5, 0.5], "concentrations": {"leak": 100}}
    transport = fd.forms.Transport(model.mesh, flow=model, **options)
    budget = transport.budget(transport.problem(order=1).solve((10, 3650), tol=1e-5), [3650])
    assert 0.03 < budget["chd"][0] / -budget["leak"][0] < 0.055


@parallel
def test_a_case_refines_a_grid_that_suits_only_the_flow(shared, folder, comm):
    def run_flow():
        shutil.copytree(shared / "cases/modflow/coarse", folder / "coarse")
        subprocess.run(["mf6"], cwd=folder / "coarse", check=True, capture_output=True)
        return shutil.copy(shared / "cases/modflow/coarse.toml", folder)

    assert cli("run", on_root(comm, run_flow), "--out", folder) == 0
    found, budget = columns(folder / "probes.csv"), columns(folder / "budget.csv")
    assert_allclose([found["down"][-1], found["up50"][-1]], [29.1, 0.62], rtol=0.03)
    assert_allclose([found["up100"][-1], found["beside"][-1]], [0.004, 0.007], atol=1e-3)
    assert np.abs(budget["discrepancy"] / budget["entered"]).max() < 1e-5
