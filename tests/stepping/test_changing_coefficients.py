"""Coefficients and orders that change in time, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from scipy import special
from support import references as ref
from ufl import dx

import fracdolfinx as fd
from fracdolfinx import forms

parallel = pytest.mark.parallel


@pytest.fixture(scope="module")
def line():
    return fd.meshes.interval(1.0, 6)


def reciprocal_gamma(z):
    """1 / Γ(z) for z in [2, 3], as a polynomial that is good to 1e-12."""
    fit = np.polynomial.Chebyshev.interpolate(lambda y: special.rgamma(y + 2.5), 13, [-0.5, 0.5])
    total = 0
    for coefficient in fit.convert(kind=np.polynomial.Polynomial).coef[::-1]:
        total = total * (z - 2.5) + coefficient
    return total


@parallel
@pytest.mark.parametrize("slope", [0, 0.5])
def test_an_order_of_the_time_and_the_place(line, slope, folder):
    """The derivative of t² is 2 t^(2 − α) / Γ(3 − α). The order reaches 1 at the end."""
    V, t = fem.functionspace(line.mesh, ("Lagrange", 2)), fem.Constant(line.mesh, 0.0)
    u, v, (x,) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(line.mesh)
    order, shape = 0.2 + slope * x + (0.8 - slope) * t / 4, x * (1 - x)
    load = 2 * t ** (2 - order) * reciprocal_gamma(3 - order) * shape + 2 * (1 + t) * t**2
    options = {"u0": 1, "bcs": [ref.fixed_boundary(V, 1.0)], "order": order, "time": t}
    fine, times = dx(degree=8), np.array([0.1, 1, 4])
    k = (1 + t) * u.dx(0) * v.dx(0) * dx
    solution = fd.FractionalProblem(u * v * fine, k, load * v * fine, **options).solve((0.1, 4))
    solution.save(folder / "u.h5")
    for each in (solution, fd.load(folder / "u.h5")):
        assert_allclose(each.probe([0.3], times)[:, 0], 1 + 0.21 * times**2, rtol=1e-6)


@parallel
@pytest.mark.slow
def test_a_capacity_and_a_velocity_that_hold_the_time(line):
    """The water appears everywhere and is clean; after t = 1 it vanishes, and takes u along."""
    t, (x,) = fem.Constant(line.mesh, 0.0), ufl.SpatialCoordinate(line.mesh)
    box = forms.Transport(
        line,
        capacity=1 + t,
        diffusion=1e3,
        velocity=(1 - t) * x,
        recharge_concentration=0,
        boundaries=[forms.Flux("right", 0.0)],
        time=t,
    )
    solution, times = box.problem(u0=1, order=1).solve((0.5, 3), tol=1e-5), np.array([0.5, 1, 3])
    early = np.minimum(times, 1)
    masses = np.exp(early) / (1 + early) ** 2
    assert_allclose(solution.functional(box.mass(), times), masses, rtol=1e-5)
    assert_allclose(
        box.flux(solution, "right", times), masses * (1 - times) / (1 + times), atol=1e-5
    )
    assert_allclose(box.budget(solution, times)["discrepancy"], 0, atol=1e-6)


def test_what_time_steps_cannot_do_is_named(line):
    t, u = fem.Constant(line.mesh, 0.0), forms.Unknown(line)
    for given, message in [
        ({"velocity": 1 + t, "supg": True}, "supg needs streamlines that stay"),
        ({"capacity": 1 - t}, "at t = 1, capacity must be positive"),
        ({"reaction": t, "scheme": "monotone"}, "do not have the monotone scheme"),
        ({"reaction": u}, "only sorbed and a source can hold u"),
        ({"sorbed": 0.4}, "sorbed must depend on u"),
        ({"source": forms.Unknown(line, "oxygen")}, "'oxygen', but that needs its Chain"),
    ]:
        with pytest.raises(ValueError, match=message):
            forms.Transport(line, diffusion=1.0, time=t, **given).problem(order=1).solve((1, 2))


def test_compiler_options_reach_the_forms(line, tmp_path):
    V = fem.functionspace(line.mesh, ("DG", 0))
    u, v, (x,) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(line.mesh)
    options = {"jit_options": {"cache_dir": tmp_path}, "form_compiler_options": {"table_atol": 0}}
    fd.FractionalProblem(u * v * dx, x * u * v * dx, u0=0, order=1, **options)
    assert any("'table_atol': 0" in path.read_text() for path in tmp_path.glob("*.c"))
