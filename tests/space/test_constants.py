"""Each solve reads the present Constants and Functions, and its solution keeps what it read."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io import gmsh
from scipy import special
from support import references as ref

import fracdolfinx as fd
from fracdolfinx.forms import Transport

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(scope="module")
def line():
    return fd.meshes.interval(1.0, 8)


@pytest.fixture(scope="module")
def mass(line):
    return ref.forms(fem.functionspace(line.mesh, ("Lagrange", 1)))[0]


def at_one(problem):
    return problem.solve((0.1, 1)).probe([0.5], [1]).item()


@pytest.mark.parametrize("way", ["problem", "term", "transport"])
def test_each_solve_reads_the_order_and_the_decay(line, mass, way):
    order, decay = fem.Constant(line.mesh, 0.5), fem.Constant(line.mesh, 0.0)
    if way == "problem":
        problem = fd.FractionalProblem(mass, mass, u0=1, order=order, decay=2 * decay)
    elif way == "term":
        problem = fd.FractionalProblem(fd.Term(mass, order, decay=decay), mass, u0=1, decay=decay)
    else:
        problem = Transport(line, reaction=-1.0).problem(u0=1, order=order, decay=2 * decay)
    first = problem.solve((0.1, 1))
    decay.value = 0.5
    assert at_one(problem) == pytest.approx(special.erfcx(1) * np.exp(-1))
    order.value = 1.0
    assert at_one(problem) == pytest.approx(np.exp(-2))
    assert first.probe([0.5], [1]) == pytest.approx(special.erfcx(1))
    order.value = -1.0
    with pytest.raises(ValueError, match=r"order must lie in \(0, 2\)"):
        at_one(problem)


def test_regions_whose_orders_start_alike_can_part(line):
    cells = mesh.locate_entities(line.mesh, 1, lambda x: x[0] < 0.51)
    halves = line._replace(
        cell_tags=mesh.meshtags(line.mesh, 1, cells, 7),
        physical_groups={"near": gmsh.PhysicalGroup(1, 7)},
    )
    box = Transport(halves, diffusion=1.0, reaction=-1.0)
    near, far = fem.Constant(line.mesh, 1.0), fem.Constant(line.mesh, 1.0)
    changing = box.problem(u0=1, order={"near": near, None: far}, trapping=False)
    near.value = 0.5
    plain = box.problem(u0=1, order={"near": 0.5, None: 1}, trapping=False)
    assert at_one(changing) == pytest.approx(at_one(plain))


def test_a_fit_varies_a_constant_that_is_the_order(line, mass):
    order, times = fem.Constant(line.mesh, 0.9), np.geomspace(0.1, 10, 8)
    problem, values = fd.FractionalProblem(mass, mass, u0=1, order=order), special.erfcx(times**0.5)
    fit = fd.fitting.fit(problem, times, values, at=[0.5], vary={"gamma": (order, 0.1, 1)})
    assert fit.values["gamma"] == pytest.approx(0.5, rel=1e-4)


def test_a_decay_that_holds_the_time_is_refused(line, mass):
    t = fem.Constant(line.mesh, 0.0)
    load = t * mass.arguments()[0] * ufl.dx
    for c, given in (
        (mass, {"order": 0.5, "decay": t}),
        (fd.Term(mass, 0.5, decay=t), {}),
    ):
        with pytest.raises(ValueError, match="decay holds the time"):
            fd.FractionalProblem(c, mass, load, u0=1, time=t, **given)


def test_a_reading_has_the_solved_coefficients_and_other_constants_as_they_are(line, mass):
    rate, load, other = (fem.Constant(line.mesh, 1.0) for _ in range(3))
    field, v = fem.Function(mass.arguments()[0].ufl_function_space()), mass.arguments()[0]
    field.x.array[:] = 1
    k, L = rate * field * mass.arguments()[1] * v * ufl.dx, load * v * ufl.dx
    solution = fd.FractionalProblem(mass, k, L, u0=1, order=0.5).solve((0.1, 1))  # u stays at 1
    rate.value, load.value, other.value, field.x.array[:] = 2, 3, 5, 7
    M = rate * field * load * other * v * ufl.dx
    assert solution.functional(M, [1]) == pytest.approx(15)
    assert solution.with_order(1).probe([0.5], [1], lambda u: rate * u) == pytest.approx(1)
    with solution.as_solved():
        assert solution.functional(M, [1]) == pytest.approx(5)
    with pytest.raises(ValueError, match="outside"):
        solution.probe([9.0], [1], lambda u: rate * u)
    assert (rate.value, load.value) == (2, 3)
    assert (field.x.array == 7).all()


def test_what_could_not_follow_a_constant_refuses_it(line, mass):
    half = fem.Constant(line.mesh, 0.5)
    for make in (
        fd.memory.Caputo,
        lambda x: fd.memory.Tempered(0.5, 2 * x),
        lambda x: fd.memory.FirstOrderExchange(1, x),
        fd.memory.Distributed,
        lambda x: fd.memory.Symbol(np.sqrt, x),
        lambda x: fd.Stages([0, x], [1, 2]),
        lambda x: fd.signals.Table([0, 1], [0, x]),
        fd.signals.Exponential,
        lambda x: fd.PointMass([x]),
        lambda x: fd.signals.Pulse(0, x),
        lambda x: fd.FractionalProblem(mass, mass, u0=1, order=1, space_power=x),
    ):
        with pytest.raises(TypeError, match=r"plain number.*float\(\)"):
            make(half)
