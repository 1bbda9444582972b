"""Transport in a flow: budgets, and closed forms."""

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags
from numpy.testing import assert_allclose
from support import references as ref
from support.budgets import assert_closes
from support.cases import write

import fracdolfinx as fd
from fracdolfinx.forms import (
    Darcy,
    Flux,
    Head,
    Inflow,
    River,
    Transfer,
    Transport,
    Value,
    WaterWell,
    Well,
)
from fracdolfinx.memory import Caputo, FirstOrderExchange, MatrixDiffusion, Symbol
from fracdolfinx.signals import Pulse

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
parallel = pytest.mark.parallel
TIMES, LENS = [0.5, 2, 5], 77


def site(**data):
    plain = fd.meshes.rectangle((2, 1), (16, 8))
    lens = locate_entities(
        plain.mesh, 2, lambda x: (abs(x[0] - 1) < 0.51) & (abs(x[1] - 0.5) < 0.26)
    )
    mesh = plain._replace(cell_tags=meshtags(plain.mesh, 2, lens, LENS))
    wells = [
        WaterWell("P", (1.4, 0.45), fd.Stages([0, 1, 3], [0, -0.6, 0.1])),
        WaterWell("I", (0.5, 0.5), 0.2),
    ]
    ends = [Head("left", 1), River("right", 0, 2)]
    flow = Darcy(
        mesh, 0.5, thickness=lambda x: 2 + x[0], recharge=0.1, boundaries=ends, wells=wells
    )
    return Transport(mesh, flow=flow, capacity=0.3, dispersivity=[0.3, 0.1], diffusion=0.01, **data)


@parallel
def test_the_budget_closes_with_everything_together():
    transport = site(concentrations={"I": (3, Pulse(0, 1.5))}, recharge_concentration=0.5)
    lens = MatrixDiffusion(2, 0.3, "sphere", immobile="equilibrium")
    problem = transport.problem(u0=0.2, memory={LENS: lens, None: Caputo(1)}, decay=0.1)
    solution = problem.solve((0.5, 5))
    budget = transport.budget(solution, TIMES, fluxes={"river": "right"})
    assert_closes(budget)
    assert_allclose(budget["I"], -0.6 * np.minimum(TIMES, 1.5), rtol=1e-8)
    assert_allclose(budget["entered"], -budget["I"] + 0.1 * np.array(TIMES), rtol=1e-8)
    assert_allclose(budget["left"], budget["P"] + budget["river"], rtol=1e-7)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    pumped = solution.functional(transport.pumped("P"), 2.5 + nodes / 2)
    drawn = np.ptp(transport.budget(solution, [2, 3])["P"])
    assert drawn == pytest.approx(0.6 * weights @ pumped / 2, rel=1e-7)
    held = transport.budget(solution, TIMES, region=LENS)
    assert_allclose(held["immobile"], budget["immobile"], rtol=1e-7)


@pytest.mark.parametrize("scheme", ["galerkin", pytest.param("monotone", marks=parallel)])
def test_water_of_concentration_one_stays_at_one(scheme):
    ones = {"concentrations": {"I": 1, "P": 1}, "recharge_concentration": 1}
    transport = site(boundaries=[Inflow("all", 1)], scheme=scheme, **ones)
    problem = transport.problem(u0=1, memory=Caputo(0.7, "equilibrium"))
    solution = problem.solve((0.5, 5))
    for t in TIMES:
        assert_allclose(solution(t).x.array, 1, atol=1e-8)


MEMORIES = [
    Caputo(0.6, "empty"),
    Caputo(1),
    FirstOrderExchange([1, 2], [0.2, 3], immobile="empty"),
    fd.memory.Tempered(0.5, 0.4, "equilibrium"),
    fd.memory.FractionalMobileImmobile(0.5, 0.7, immobile="equilibrium"),
    fd.memory.LogNormalExchange(2, 0.5, 1.5, immobile="equilibrium"),
    fd.memory.TruncatedPowerLaw(0.7, 0.1, 10, "equilibrium"),
    Symbol(lambda s: s + 2 * s / (1 + s), initial=lambda s: 1 + 0 * s),
]


@pytest.mark.parametrize(
    ("seed", "trapping"),
    [
        *((seed, False) for seed in range(7)),
        (0, True),
        (3, True),
        (6, True),
        pytest.param(7, True, marks=parallel),
    ],
)
def test_the_budget_of_random_columns_closes(seed, trapping):
    random, line = np.random.default_rng(seed), fd.meshes.interval(1, 30)
    x, t = ufl.SpatialCoordinate(line.mesh)[0], fem.Constant(line.mesh, 0.0)
    outlet = [Value("right", 0.3), Flux("right", 0.1), Transfer("right", 2, 0.5)][seed % 3]
    inlet = [Inflow, Value][seed // 2 % 2]("left", 1, Pulse(0.2, 1))
    column = Transport(
        line,
        capacity=0.5,
        diffusion=0.1,
        velocity=fd.Stages([0, 1.5], list(random.uniform(0.1, 1, 2))),
        reaction=-random.uniform(),
        source=ufl.sin(x + t) ** 2 if seed % 4 == 1 else (1, Pulse(0, 1)),
        boundaries=[inlet, outlet],
        wells=[Well(0.4, at=[0.31], signal=Pulse(0.1, 3))],
        time=t if seed % 4 == 1 else None,
    )
    problem = column.problem(
        u0=lambda x: 1 + x[0], memory=MEMORIES[seed], decay=0.3 * (seed % 2), trapping=trapping
    )
    assert_closes(column.budget(problem.solve((0.5, 5)), TIMES))


@pytest.mark.parametrize(
    "memory", [MEMORIES[0], MEMORIES[6], MatrixDiffusion(3, 0.5, immobile="empty")]
)
def test_the_mass_that_leaves_is_true_mass(memory):
    """Both ends of one cell drain alike, so it is a stirred tank."""
    tank = Transport(fd.meshes.interval(1, 1), diffusion=1, boundaries=[Transfer("all", 1)])
    left = tank.budget(tank.problem(u0=1, memory=memory).solve((0.5, 5)), TIMES)["left"]
    exact = [ref.contour(lambda s: 2 / s / (memory.g(s) + 2), t) for t in TIMES]
    assert_allclose(left, exact, rtol=1e-8)


def test_radial_dispersion_from_an_injection_well():
    """Moench and Ogata's solution in Airy functions, for a fixed concentration at the bore."""
    rate, porosity, b, alpha, bore = 20, 0.25, 4, 1, 0.5
    line = fd.meshes.radial_line((bore, 30), 240)
    inner, outer = (lambda x: x[0] < 0.6), (lambda x: x[0] > 29.9)
    ends = [fd.forms.WaterFlux(inner, rate / (2 * np.pi * bore * b)), Head(outer, 0)]
    flow = Darcy(line, 1, thickness=b, boundaries=ends, axisymmetric=True)
    aquifer = Transport(
        line,
        2,
        flow=flow,
        capacity=porosity,
        dispersivity=alpha,
        boundaries=[Value(inner, 1)],
        axisymmetric=True,
    )
    found = aquifer.problem(order=1).solve((2, 10)).probe([5.0], [2, 4, 10])

    def transform(s):
        p = s * 2 * np.pi * porosity * b * alpha**2 / rate
        airy = [mpmath.airyai(p ** (1 / 3) * (r + 1 / (4 * p))) for r in (5, bore)]
        return mpmath.exp((5 - bore) / 2) * airy[0] / airy[1] / s

    exact = [float(mpmath.invertlaplace(transform, t, method="dehoog")) for t in (2, 4, 10)]
    assert_allclose(found[:, 0], exact, atol=2e-6)


def test_a_fracture_with_matrix_diffusion():
    """Sudicky and Frind's parallel fractures, with decay."""
    aperture, half_spacing, porosity, pore, v, D, decay = 1e-3, 0.05, 0.02, 1e-4, 0.5, 0.2, 0.01
    fracture = Transport(
        fd.meshes.interval(40, 200), 3, diffusion=D, velocity=v, boundaries=[Value("left", 1)]
    )
    matrix = MatrixDiffusion(porosity * half_spacing / (aperture / 2), pore / half_spacing**2)
    found = fracture.problem(memory=matrix, decay=decay).solve((3, 100)).probe([3.0], [3, 20, 100])

    def transform(s):
        root = mpmath.sqrt((s + decay) / pore)
        uptake = (
            s + decay + 2 * porosity * pore / aperture * root * mpmath.tanh(root * half_spacing)
        )
        return mpmath.exp(3 * (v - mpmath.sqrt(v**2 + 4 * D * uptake)) / (2 * D)) / s

    assert_allclose(found[:, 0], [ref.talbot(transform, t) for t in (3, 20, 100)], atol=1e-7)


def test_three_dispersivities_spread_a_mass_by_their_moments():
    box = fd.meshes.box((2, 2, 2), (3, 3, 3), "hexahedron")
    alphas = [0.5, 0.2, 0.05]
    transport = Transport(
        box, 2, velocity=[0, 2, 0], dispersivity=alphas, boundaries=[Inflow("all")]
    )
    trial, test = transport.k.arguments()[::-1]
    field = fem.Function(transport.function_space)
    form = fem.form(ufl.replace(transport.k, {trial: field, test: field}))
    for axis, alpha in [(0, alphas[1]), (2, alphas[2])]:
        field.interpolate(lambda x, axis=axis: x[axis])
        energy = fem.assemble_scalar(form)
        at_inlet = 2 * 2 * 8 / 3  # the flux, times the integral of x² over that face
        assert box.mesh.comm.allreduce(energy) - at_inlet == pytest.approx(2 * alpha * 8)


@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=parallel)])
def test_the_monotone_scheme_stays_within_its_data(seed):
    random = np.random.default_rng(seed)
    cell = ["triangle", "quadrilateral", "tetrahedron"][seed]
    mesh = (
        fd.meshes.box((1, 1, 0.1), (5, 5, 3))
        if seed == 2
        else fd.meshes.rectangle((1, 0.2), (12, 12), cell)
    )
    x, dim = mesh.mesh.geometry.x, mesh.mesh.geometry.dim
    x[:, 0] += 0.03 * np.sin(40 * x[:, 1] + 9 * x[:, 0]) + x[:, 1]
    transport = Transport(
        mesh,
        velocity=[1, *random.uniform(-0.3, 0.3, dim - 1)],
        dispersivity=[0.02, 1e-4],
        boundaries=[Inflow("all", lambda x: 1.0 * (x[1] > 0.1), Pulse(0, 0.3))],
        scheme="monotone",
    )
    solution = transport.problem(memory=MEMORIES[seed]).solve((0.01, 2))
    for t in (0.01, 0.2, 0.5, 2):
        assert abs(solution(t).x.array - 0.5).max() < 0.5 + 1e-8
    assert_closes(transport.budget(solution, [0.2, 2]))


def test_times_above_a_limit_are_roots():
    spans = fd.forms.times_above(np.sin, 0.5, [0, 8])
    assert_allclose(spans, np.array([[1, 5], [13, 48 / np.pi]]) * np.pi / 6, rtol=1e-9)
    (narrow,) = fd.forms.times_above(np.sin, 1 - 1e-8, [0, 3])
    assert np.ptp(narrow) == pytest.approx(2 * np.sqrt(2e-8), rel=1e-3)


@pytest.mark.parametrize("jump", [0, 100])
def test_a_short_span_after_a_jump_is_found(jump):
    spans = fd.forms.times_above(
        lambda t: np.exp(-((t - jump - 4) ** 2)), np.exp(-4), [0, 100, 1e4]
    )
    assert_allclose(spans, [(jump + 2, jump + 6)])


@parallel
def test_the_volume_above_a_limit_around_an_axis():
    V = fem.functionspace(fd.meshes.rectangle((1, 1), (2, 3)).mesh, ("Lagrange", 1))
    cone = ref.interpolated(V, lambda x: -x[0] - x[1])
    assert fd.forms.extent_above(cone, -0.7, axisymmetric=True) == pytest.approx(np.pi * 0.7**3 / 3)


@parallel
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_the_volume_above_a_limit(cell):
    V = fem.functionspace(fd.meshes.box((1, 1, 1), (3, 2, 2), cell).mesh, ("Lagrange", 1))
    plane = ref.interpolated(V, lambda x: -x.sum(axis=0))
    assert fd.forms.extent_above(plane, -0.7) == pytest.approx(0.7**3 / 6)


RIVER = """
Point(1) = {0, 0, 0, 5}; Point(2) = {40, 0, 0, 5}; Point(3) = {100, 0, 0, 5};
Line(1) = {1, 2}; Line(2) = {2, 3};
Physical Curve("west") = {1}; Physical Curve("east") = {2};
Physical Point("river") = {2}; Physical Point("ends") = {1, 3};
"""


@pytest.fixture
def valley(comm, folder):
    return fd.meshes.read(write(comm, folder / "valley.geo", RIVER))


@parallel
@pytest.mark.parametrize("condition", [Value, Inflow])
def test_a_condition_on_an_inner_river_is_that_of_its_water(valley, condition):
    flow = Darcy(valley, 5, boundaries=[Head("river", 1), Head("ends", 0)])
    transport = Transport(
        valley,
        flow=flow,
        dispersivity=5,
        boundaries=[condition("river", 2.0)],
        recharge_concentration=7.0,
    )
    solution = transport.problem(order=1).solve((100, 1e5))
    assert_allclose(solution.probe([10, 42, 90], [1e5]), 2, rtol=1e-7)
    assert_closes(transport.budget(solution, [100, 1e5]))


@parallel
@pytest.mark.parametrize("condition", [Flux("left", 0), Transfer("left", 1e-6)])
def test_water_enters_clean_beside_a_flux_or_a_transfer(condition):
    line = fd.meshes.interval(1.0, 20)
    flow = Darcy(line, 1, boundaries=[Head("left", 1), Head("right", 0)])
    transport = Transport(line, flow=flow, dispersivity=0.1, boundaries=[condition])
    budget = transport.budget(transport.problem(u0=1, order=1).solve((1, 50)), [50])
    assert_allclose([budget["left"], budget["entered"]], [[1], [0]], atol=1e-7)


@parallel
def test_an_injection_follows_the_thickness(valley):
    thickness = fem.Constant(valley.mesh, 5.0)
    flow = Darcy(valley, 5, thickness=thickness, boundaries=[Head("ends", 0)])
    transport = Transport(valley, flow=flow, diffusion=1, wells=[Well(1.0, region="west")])
    problem, thickness.value = transport.problem(order=1), 10.0
    assert problem.solve((1, 10)).functional(transport.mass(), [10]) == pytest.approx(10)


@parallel
def test_a_wells_water_follows_the_conductivity():
    box = fd.meshes.box((4, 4, 2), (2, 2, 2), "hexahedron")
    upper, z = fem.Constant(box.mesh, 1.0), ufl.SpatialCoordinate(box.mesh)[2]
    conductivity, well = ufl.conditional(z > 1, upper, 1), WaterWell("P", (1, 1), -1e-9)
    flow = Darcy(box, conductivity, boundaries=[Head("all", 0)], wells=[well])
    transport = Transport(box, flow=flow, diffusion=1e-9)
    pumped, upper.value = transport.pumped("P"), 3.0
    solution = transport.problem(u0=lambda x: x[2], order=1).solve((1, 2))
    assert solution.functional(pumped, [1]) == pytest.approx((0.5 + 3 * 1.5) / 4, rel=1e-6)
