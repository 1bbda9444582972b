"""The water of a typed velocity enters clean, and leaves with u."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from numpy.testing import assert_allclose
from support.cases import LINE, load, solved
from support.spaces import parallel

import fracdolfinx as fd
from fracdolfinx._case import CaseError
from fracdolfinx.forms import Darcy, Flux, Head, Inflow, Transport, Value, Well

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def budget_of(transport, u0, t):
    """At one time. It must close."""
    solution = transport.problem(u0=u0, order=1).solve((t, t))
    budget = {name: column[0] for name, column in transport.budget(solution, [t]).items()}
    assert abs(budget["discrepancy"]) < 1e-7 * max(map(abs, budget.values()))
    return budget, solution


@pytest.mark.parametrize(
    ("slope", "recharge", "is_kept"),
    [(1, None, True), (1, "resident", False), parallel(-1, None, False)],
)
def test_a_spill_under_recharge_and_seepage(slope, recharge, is_kept):
    line = fd.meshes.interval(2000, 200)
    divergence = fem.Constant(line.mesh, -5e-5 * slope)
    velocity = 0.03 + divergence * (ufl.SpatialCoordinate(line.mesh)[0] - 600)
    plume = Transport(
        line, 2, capacity=0.25, velocity=velocity, diffusion=0.3, recharge_concentration=recharge
    )
    divergence.value *= -1  # each solve finds the sinks anew
    budget, _ = budget_of(plume, fd.PointMass([600], 1), 2000)
    assert budget["mobile"] == pytest.approx(1 if is_kept else np.exp(0.4 * slope), rel=1e-7)


@pytest.mark.parametrize(
    ("boundaries", "left"), [([], 0), ([Inflow("left")], 0), ([Flux("left", 0)], 1)]
)
def test_an_unlisted_inlet_flushes_a_column(boundaries, left):
    column = Transport(fd.meshes.interval(1, 20), diffusion=0.1, velocity=1, boundaries=boundaries)
    solution = column.problem(u0=1, order=1).solve((1, 20))
    assert solution.functional(column.mass(), [20]) == pytest.approx(left, abs=1e-8)


@pytest.fixture(scope="module")
def plan():
    """Its cells are uneven, so that no error cancels by symmetry."""
    data = fd.meshes.rectangle((2, 2), (20, 20))
    x = data.mesh.geometry.x[:, :2]
    x += 0.03 * np.sin(47 * x[:, ::-1] + 23 * x) * (x * (2 - x) > 1e-9)
    return data


def test_wells_anywhere_in_their_cells(plan):
    """Quadrature finds sinks around a source, which must take no mass, and misses no real one."""
    place, rate = fem.Constant(plan.mesh, [1.0, 1.0]), fem.Constant(plan.mesh, 1.0)
    r = ufl.SpatialCoordinate(plan.mesh) - place
    velocity = rate * r / (2 * np.pi * ufl.dot(r, r))
    radial = Transport(plan, velocity=velocity, dispersivity=[0.15, 0.15], diffusion=0.01)
    rim = {"rim": "all"}
    for place.value in 1 + np.random.default_rng(0).uniform(-0.1, 0.1, (8, 2)):
        rate.value = 1
        solution = radial.problem(u0=fd.PointMass(place.value), order=1).solve((0.05, 0.05))
        budget = radial.budget(solution, [0.05], fluxes=rim)
        assert budget["mobile"] + budget["rim"] == pytest.approx(1, abs=2e-8)
        rate.value = -1
        solution = radial.problem(u0=1, order=1).solve((0.02, 0.02))
        assert solution.probe([place.value], [0.02]) == pytest.approx(1, abs=1e-4)


@pytest.mark.parallel
def test_a_well_in_a_callable(plan):
    def velocity(x):
        r = x[:2] - [[1.04], [0.98]]
        return r / (2 * np.pi * (r**2).sum(axis=0))

    wells = [Well(1, at=(1.04, 0.98))]
    radial = Transport(plan, velocity=velocity, diffusion=2, wells=wells)
    assert budget_of(radial, 0, 0.003)[0]["mobile"] == pytest.approx(0.003, rel=1e-7)


def test_a_well_along_the_edges_of_tetrahedra():
    box = fd.meshes.box((2, 2, 0.5), (6, 6, 1))
    x, y, _ = ufl.SpatialCoordinate(box.mesh)
    r = ufl.as_vector([x - 1, y - 1, 0])
    radial = Transport(box, velocity=r / (2 * np.pi * ufl.dot(r, r)), diffusion=3)
    solution = radial.problem(u0=fd.PointMass([1, 1, 0.2]), order=1).solve((0.01, 0.01))
    budget = radial.budget(solution, [0.01], fluxes={"rim": "all"})
    assert budget["mobile"] + budget["rim"] == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("concentration", [0, parallel(3)])
def test_a_well_on_the_axis(concentration):
    line = fd.meshes.radial_line((0, 10), 40)
    velocity = 2 / (2 * np.pi * ufl.SpatialCoordinate(line.mesh)[0])
    aquifer = Transport(
        line,
        2,
        velocity=velocity,
        dispersivity=0.5,
        recharge_concentration=concentration,
        axisymmetric=True,
    )
    budget, _ = budget_of(aquifer, fd.PointMass([1.0], 5), 1)
    assert budget["mobile"] == pytest.approx(5 + 2 * concentration, rel=1e-7)


@pytest.mark.parametrize("supg", [False, True])
@pytest.mark.parametrize("border", [0.5, parallel(0.51)])
def test_a_velocity_that_jumps(border, supg):
    """Half of the water joins at the border, or leaves there. One border cuts through a cell."""
    line = fd.meshes.interval(1, 40)
    place, after, joining = (fem.Constant(line.mesh, x) for x in (border, 2.0, 0.0))
    velocity = ufl.conditional(ufl.SpatialCoordinate(line.mesh)[0] < place, 1, after)
    column = Transport(
        line,
        velocity=velocity,
        diffusion=0.03,
        boundaries=[Inflow("left", 1)],
        recharge_concentration=joining,
        supg=supg,
    )
    for after.value, joining.value, mixed in [(2, 0, 0.5), (2, 3, 2), (0.5, 3, 1)]:
        assert budget_of(column, 0, 30)[1].probe([1.0], [30]) == pytest.approx(mixed, rel=1e-7)


def test_recharge_of_the_same_concentration_changes_nothing(plan):
    x, y = ufl.SpatialCoordinate(plan.mesh)
    velocity = [ufl.conditional(x + y < 1.7, 1, 2) + ufl.sin(3 * x), y * y / 4]
    options = {"diffusion": 0.2, "boundaries": [Inflow("all", 2)], "recharge_concentration": 2}
    _, solution = budget_of(Transport(plan, 3, velocity=velocity, **options), 2, 1)
    assert_allclose(solution(1).x.array, 2, rtol=1e-7)


@pytest.mark.parallel
def test_layers_that_cut_through_cells_lose_nothing(plan):
    velocity = [ufl.conditional(ufl.SpatialCoordinate(plan.mesh)[1] < 0.93, 0.1, 1), 0]
    layers = Transport(plan, velocity=velocity, diffusion=0.1)
    solution = layers.problem(u0=fd.PointMass([0.6, 0.93]), order=1).solve((0.3, 0.3))
    budget = layers.budget(solution, [0.3], fluxes={"outlet": "right"})
    assert budget["mobile"] + budget["outlet"] == pytest.approx(1, abs=2e-8)


@pytest.mark.parallel
def test_the_chords_of_a_curved_wall_are_no_inlets():
    disk = fd.meshes.quarter_disk(1.0, 4)
    x, y = ufl.SpatialCoordinate(disk.mesh)
    bend = Transport(disk, velocity=[-y, x], diffusion=0.2, boundaries=[Inflow("bottom", 1)])
    assert_allclose(budget_of(bend, 1, 5)[1](5).x.array, 1, rtol=1e-7)


@pytest.mark.parallel
def test_a_computed_velocity_keeps_to_its_walls(plan):
    V = fem.functionspace(plan.mesh, ("Lagrange", 1))
    h, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    conductivity = fem.Function(fem.functionspace(plan.mesh, ("DG", 0)))
    conductivity.interpolate(lambda x: 2 + np.sin(4 * x[0]) * x[1] / 2)
    ends = fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 1) > 0.999)
    level = fem.Function(V)
    level.interpolate(lambda x: -x[0] / 2)
    head = LinearProblem(
        conductivity * ufl.dot(ufl.grad(h), ufl.grad(v)) * ufl.dx,
        fem.Constant(plan.mesh, 0.0) * v * ufl.dx,
        bcs=[fem.dirichletbc(level, ends)],
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14},
        petsc_options_prefix="head_",
    ).solve()
    velocity = -conductivity * ufl.grad(head)
    options = {"diffusion": 0.2, "boundaries": [Value("left", 0)], "scheme": "monotone"}
    aquifer = Transport(plan, velocity=velocity, **options)
    budget, _ = budget_of(aquifer, fd.PointMass([1, 2]), 0.01)
    assert budget["mobile"] == pytest.approx(1, abs=1e-8)


@pytest.mark.parallel
def test_a_chain_keeps_its_mass_in_a_spreading_flow():
    line = fd.meshes.interval(1, 40)
    x = ufl.SpatialCoordinate(line.mesh)[0]
    column = Transport(line, velocity=ufl.conditional(x < 0.9, x, 0.9), diffusion=0.05)
    species = [fd.forms.Species("A", column, decay=1), fd.forms.Species("B", column, parent="A")]
    chain = fd.forms.Chain(species)
    solution = chain.problem(u0={"A": fd.PointMass([0.2])}, order=1).solve((1, 1))
    budgets = chain.budget(solution, [1], fluxes={"outlet": "right"}).values()
    assert sum(b["mobile"] + b["outlet"] for b in budgets) == pytest.approx(1, rel=1e-7)


@pytest.mark.parallel
def test_a_flow_may_have_resident_recharge():
    line = fd.meshes.interval(1, 20)
    flow = Darcy(line, 1, recharge=0.5, boundaries=[Head("right", 0)])
    aquifer = Transport(line, flow=flow, diffusion=0.1, recharge_concentration="resident")
    budget, _ = budget_of(aquifer, 3, 2)
    assert_allclose([budget[name] for name in ("mobile", "entered", "left")], 3, rtol=1e-7)
    with pytest.raises(ValueError, match='coefficient, or "resident"'):
        Transport(line, flow=flow, diffusion=0.1, recharge_concentration="residual")


def test_recharge_in_a_case(comm, folder):
    text = f"{LINE}[initial]\nvalue = 1\n[output]\nprobes = {{ u = 0.3 }}\n"
    text += '[equation]\norder = 1\ndiffusion = 1\nvelocity = "x"\n'
    assert solved(load(comm, folder, text), [2])["u"] == pytest.approx(np.exp(-2), rel=1e-5)
    text += 'recharge_concentration = "resident"\n'
    assert solved(load(comm, folder, text), [2])["u"] == pytest.approx(1, rel=1e-5)
    with pytest.raises(CaseError, match="rename the parameter"):
        load(comm, folder, text + "[parameters]\nresident = 2")
