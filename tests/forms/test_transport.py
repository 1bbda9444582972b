"""Advection, the weak-form helper, and fluxes."""

import basix.ufl
import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import special
from support import references as ref

import fracdolfinx as fd
from fracdolfinx.forms import Flux, Inflow, Transfer, Transport, Value, Well

parallel = pytest.mark.parallel


def assert_within_tol(equation, u0, order, times, **options):
    u0 = ref.interpolated(equation.function_space, u0)
    solution = equation.problem(u0=u0, order=order).solve((times[0], times[-1]), **options)
    full = ref.Full(equation.c, equation.k, u0, [bc for bc, _ in equation.bcs])
    exact = [full.exponential(t) if order == 1 else full.inverted(t, order, 80) for t in times]
    assert full.errors(solution, times, exact).max() < 1e-8


@pytest.mark.parametrize(
    ("peclet", "order", "method"),
    [
        pytest.param(100, 1, "eigen", marks=parallel),
        pytest.param(100, 0.8, "auto", marks=parallel),
        (1000, 0.1, "auto"),
        (1000, 0.8, "auto"),
        (1000, 1, "auto"),
    ],
)
def test_advection_on_a_line(peclet, order, method):
    data = fd.meshes.interval(1, int(0.6 * peclet) + 40)
    equation = Transport(data, diffusion=1 / peclet, velocity=1, boundaries=[Value("left")])
    times = [0.01, 0.3, 0.75, 0.9, 3]
    assert_within_tol(
        equation, lambda x: 1.0 * (abs(x[0] - 0.3) < 0.1), order, times, method=method
    )


@pytest.mark.parametrize("order", [0.8, pytest.param(1, marks=parallel)])
def test_rotating_flow_with_supg(order):
    data = fd.meshes.rectangle((1, 1), (22, 22), "quadrilateral")
    x = ufl.SpatialCoordinate(data.mesh)
    velocity = [0.5 - x[1], x[0] - 0.5]
    equation = Transport(
        data, diffusion=5e-4, velocity=velocity, supg=True, boundaries=[Value("all")]
    )
    assert_within_tol(equation, ref.disc, order, [0.1, 3, 30])


@parallel
def test_advection_under_multigrid():
    data = fd.meshes.rectangle((1, 1), (20, 20), "quadrilateral")
    equation = Transport(data, diffusion=0.05, velocity=[1, 0.5], boundaries=[Value("all", 1.0)])
    assert_within_tol(equation, ref.disc, 1, [0.01, 0.4, 3], petsc_options={"pc_type": "hypre"})


@pytest.mark.parametrize("inlet", [Value, pytest.param(Inflow, marks=parallel)])
def test_ogata_banks_and_the_third_type_inlet(inlet):
    x, t, D = np.array([0.1, 0.4, 0.55]), 0.5, 0.01
    ahead, behind = (special.erfc((x + sign * t) / np.sqrt(4 * D * t)) for sign in (-1, 1))
    first_type = (ahead + np.exp(x / D) * behind) / 2
    third_type = ahead / 2 + np.sqrt(t / (np.pi * D)) * np.exp(-((x - t) ** 2) / (4 * D * t))
    third_type -= (1 + (x + t) / D) * np.exp(x / D) * behind / 2

    def errors(cells):
        data = fd.meshes.interval(2, cells)
        equation = Transport(data, dispersivity=D, velocity=1, boundaries=[inlet("left", 1.0)])
        solution = equation.problem(order=1).solve((t, t))
        resident = solution.probe(x, [t])[0] - (first_type if inlet is Value else third_type)
        if inlet is Inflow:  # the flux-averaged concentration then obeys the first-type condition
            averaged = solution.probe(x + 1 / cells, [t], equation.flux_averaged())[0]
            assert averaged == pytest.approx(first_type, abs=5 / cells)
        return np.abs(resident).max()

    coarse, fine = errors(200), errors(400)
    assert fine < 1e-3
    assert coarse / fine == pytest.approx(4, rel=0.1)


@parallel
def test_supg_is_consistent_and_stops_the_oscillation():
    data = fd.meshes.rectangle((1, 1), (8, 8))
    x = ufl.SpatialCoordinate(data.mesh)
    shape = x[0] ** 2 + x[1]
    sources = [
        (shape / special.gamma(1.5), fd.signals.Power(0.5)),
        (2 * x[0] + 0.498, fd.signals.Power(1)),
    ]
    walls = [Value("all", shape, fd.signals.Power(1))]
    equation = Transport(
        data, 2, diffusion=1e-3, velocity=[1, 0.5], source=sources, boundaries=walls, supg=True
    )
    found = equation.problem(order=0.5).solve((0.1, 2)).probe([[0.3, 0.6]], [2])
    assert found == pytest.approx(2 * 0.69, abs=1e-8)

    def overshoot(supg):
        ends = [Value("left", 1.0), Value("right", 0.0)]
        line = Transport(
            fd.meshes.interval(1, 20), diffusion=1e-3, velocity=1, boundaries=ends, supg=supg
        )
        return ref.gather(line.problem(order=1).solve((50, 50))(50)).max() - 1

    assert overshoot(supg=True) < 1e-6
    assert overshoot(supg=False) > 0.5


def test_dispersivities_spread_a_plume_along_and_across_a_flow_field():
    data = fd.meshes.rectangle((1, 1), (30, 30), "quadrilateral")
    velocity = fem.Function(fem.functionspace(data.mesh, ("DG", 0, (2,))))
    velocity.interpolate(lambda x: np.outer([0.6, 0.8], np.ones(x.shape[1])))
    equation = Transport(
        data,
        2,
        dispersivity=(0.02, 0.005),
        velocity=velocity,
        boundaries=[Inflow(["left", "bottom"])],
    )
    solution = equation.problem(u0=fd.PointMass((0.45, 0.45), 1), order=1).solve((0.1, 0.1))
    x, v = ufl.SpatialCoordinate(data.mesh), ufl.TestFunction(equation.function_space)
    offset = x - ufl.as_vector([0.51, 0.53])
    for direction, spread in ([0.6, 0.8], 0.004), ([-0.8, 0.6], 0.001):
        moment = ufl.dot(fem.Constant(data.mesh, direction), offset) ** 2 * v * ufl.dx
        assert solution.functional(moment, [0.1]) == pytest.approx(spread, rel=1e-4)


@parallel
def test_fluxes_through_every_kind_of_boundary_close_the_balance():
    data = fd.meshes.rectangle((2, 1), (10, 6))
    boundaries = [
        Inflow("left", 2.0, fd.signals.Exponential(1)),
        Value("right", 0.5),
        Transfer("top", 3, 1),
        Flux("bottom", 0.25),
    ]
    equation = Transport(
        data, 2, capacity=0.4, diffusion=0.2, velocity=[1, 0], source=1, boundaries=boundaries
    )
    solution = equation.problem(u0=1, order=1).solve((0.1, 1), tol=1e-10)
    fluxes = [equation.flux(solution, b.on, [0.5])[0] for b in boundaries]
    before, after = solution.functional(equation.mass(), [0.5 - 1e-4, 0.5 + 1e-4])
    assert fluxes[0] == pytest.approx(-2 * np.exp(-0.5))
    assert fluxes[3] == pytest.approx(-0.5)
    assert sum(fluxes) == pytest.approx(2 - (after - before) / 2e-4, abs=1e-7)
    assert equation.flux(solution, "all", [0.5]) == pytest.approx(sum(fluxes))


@parallel
def test_the_dirichlet_flux_under_memory_and_at_corners():
    equation = Transport(fd.meshes.interval(1, 40), 2, diffusion=1, boundaries=[Value("left", 1.0)])
    flux = equation.flux(equation.problem(order=0.6).solve((0.1, 1)), "left", [0.1])
    assert flux == pytest.approx(
        -ref.talbot(lambda s: s**-0.7 * mpmath.tanh(s**0.3), 0.1), rel=1e-7
    )

    def plane(x):
        return x[0] + 2 * x[1]

    sloped = Transport(
        fd.meshes.rectangle((1, 1), (5, 3)), diffusion=1, boundaries=[Value("all", plane)]
    )
    solution = sloped.problem(u0=plane, order=0.5).solve((1, 2))
    assert [sloped.flux(solution, on, [1])[0] for on in ("left", "top")] == pytest.approx([1, -2])


@parallel
def test_axisymmetric_wells_and_steady_profile():
    data = fd.meshes.radial_line((1, 3), 60)
    wells = [Well(5, at=[1.0]), Well(2, region="all", signal=fd.signals.Pulse(0, 1))]
    equation = Transport(data, 2, diffusion=2, wells=wells, axisymmetric=True)
    assert equation.problem(order=0.5).solve((1, 4)).functional(
        equation.mass(), [4]
    ) == pytest.approx(22)
    held = Transport(
        data, 2, diffusion=2, wells=wells, axisymmetric=True, boundaries=[Value("outer")]
    )
    steady = held.problem(order=1).solve((1, 100)).probe([2.0], [100])
    assert steady == pytest.approx(5 / (4 * np.pi) * np.log(1.5), rel=1e-6)


@parallel
def test_dirichlet_expressions_follow_their_constants():
    data = fd.meshes.interval(1, 4)
    level = fem.Constant(data.mesh, 1.0)
    problem = Transport(data, diffusion=1, boundaries=[Value("all", 2 * level)]).problem(order=1)
    level.value = 4.0
    assert problem.solve((1, 10)).probe([0.5], [10]) == pytest.approx(8)


@parallel
def test_mistakes_in_the_helper():
    data = fd.meshes.rectangle((1, 1), (4, 4))
    mistakes = [
        ("conflicts", {"boundaries": [Value("all"), Flux("left", 1)]}),
        ("left", {"boundaries": [Value("lft")]}),
        ("selects nothing", {"boundaries": [Value(lambda x: x[0] > 2)]}),
        ("capacity must be positive", {"capacity": lambda x: x[0] - 0.5}),
        ("diffusion must not be negative", {"diffusion": [[1, 2], [2, 1]]}),
        (r"velocity must have shape \(2,\)", {"velocity": 1}),
        ("needs a velocity", {"boundaries": [Inflow("left", 1)]}),
    ]
    for message, options in mistakes:
        with pytest.raises(ValueError, match=message):
            Transport(data, **options)


@parallel
def test_a_prescribed_flux_in_still_water():
    equation = Transport(fd.meshes.interval(1, 10), diffusion=1, boundaries=[Flux("left", 2)])
    solution = equation.problem(order=1).solve((1, 2))
    assert [equation.flux(solution, on, [1])[0] for on in ("left", "right")] == [-2, 0]


def test_the_flux_at_a_callables_jump_is_that_from_before():
    def flux(signal):
        inlet = [Value("left", 1.0, signal)]
        equation = Transport(fd.meshes.interval(1, 40), 2, diffusion=1, boundaries=inlet)
        return equation.flux(equation.problem(order=1).solve((0.5, 10)), "left", [1])

    assert flux(lambda t: (t <= 1) * (np.sin(t) ** 2 + np.cos(t) ** 2)) == pytest.approx(flux(None))


@parallel
def test_the_size_of_dirichlet_values_does_not_matter():
    def solve(value):
        inlet = [Value("left", value, fd.signals.Pulse(0, 1))]
        equation = Transport(
            fd.meshes.interval(1, 100), diffusion=0.1, velocity=1, boundaries=inlet
        )
        return equation.problem(order=0.8).solve((0.1, 10))

    unit, tiny = solve(1.0), solve(1e-12)
    assert tiny.basis_size == unit.basis_size
    assert 1e12 * tiny.probe([0.5], [2]) == pytest.approx(unit.probe([0.5], [2]), rel=1e-9)


def test_boundaries_may_come_from_a_generator():
    ends = (fd.forms.Value(side, value) for side, value in [("left", 1.0), ("right", 3.0)])
    line = fd.forms.Transport(fd.meshes.interval(1.0, 20), diffusion=1.0, boundaries=ends)
    assert line.problem(order=1).solve((1, 100)).probe([0.5], [100]) == pytest.approx(2)


def test_a_monotone_scheme_has_no_forms():
    line = fd.forms.Transport(fd.meshes.interval(1.0, 20), diffusion=1.0, scheme="monotone")
    with pytest.raises(ValueError, match="changes the matrices, not the forms"):
        fd.FractionalProblem(line.c, line.k, u0=1, order=1)


@parallel
def test_a_coefficient_is_checked_also_where_a_rank_owns_no_cell():
    line = fd.meshes.interval(1, 1)
    with pytest.raises(ValueError, match=r"must not be negative.*-0\.288675"):
        Transport(line, diffusion=lambda x: 0.5 - x[0])  # at the second of two Gauss points


def test_a_coefficient_may_be_given_at_the_points_of_quadrature():
    square = fd.meshes.rectangle((1, 1), (2, 2))
    element = basix.ufl.quadrature_element("triangle", (2,), degree=2)
    pair = fem.Function(fem.functionspace(square.mesh, element))
    pair.x.array[:] = 1
    pair.x.array[-1] = -3
    Transport(square, diffusion=pair[0], quadrature_degree=2)
    with pytest.raises(ValueError, match="but is -3"):
        Transport(square, diffusion=pair[1], quadrature_degree=2)
