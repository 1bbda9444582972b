"""Nonlinear sorption and kinetics in a Transport, against closed forms and SciPy."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from support.budgets import assert_closes

import fracdolfinx as fd
from fracdolfinx import forms, signals

parallel = pytest.mark.parallel


@parallel
def test_a_freundlich_front_enters_a_clean_column_as_a_travelling_wave():
    """With the isotherm √u and all else 1, u = (1 − exp((x − t/2) / 4))² behind the foot."""
    line = fd.meshes.interval(20.0, 20)
    n, t = fem.Constant(line.mesh, 0.5), fem.Constant(line.mesh, 0.0)
    inlet = forms.Value("left", (1 - ufl.exp(-t / 8)) ** 2)
    column = forms.Transport(
        line, 2, sorbed=lambda u: u**n, diffusion=1.0, velocity=1.0, boundaries=[inlet], time=t
    )
    solution, x = column.problem(order=1).solve((5, 30), tol=1e-3), np.linspace(0, 20, 401)
    root = np.maximum(1 - np.exp((x - 15) / 4), 0)
    assert_allclose(solution.probe(x, [30])[0], root**2, atol=1e-3)
    mass = np.trapezoid(root**2 + root, x)
    assert_allclose(solution.functional(column.mass(), [30]), mass, rtol=1e-3)
    assert_closes(column.budget(solution, [10, 30]), 1e-4)


@pytest.mark.parametrize("trapping", [True, False])
def test_a_spill_onto_langmuirs_isotherm_keeps_its_mass(trapping):
    line = fd.meshes.interval(1.0, 8)
    spill = forms.Well(2.0, at=[0.3], signal=signals.Pulse(1, 2))
    box = forms.Transport(line, 2, sorbed=lambda u: 3 * u / (1 + u), diffusion=5.0, wells=[spill])
    memory = fd.memory.Tempered(0.7, 1.0)
    problem = box.problem(u0=fd.PointMass([0.8], 0.5), memory=memory, trapping=trapping)
    solution = problem.solve((0.5, 50), tol=1e-5)
    budget = box.budget(solution, [0.5, 1.5, 50])
    assert_allclose(budget["mobile"] + budget["immobile"], [0.5, 1.5, 2.5], rtol=1e-5)
    mobile = 2.5 / (memory.g([1e-9]).real[0] / 1e-9 if trapping else 1)
    level = optimize.brentq(lambda u: u + 3 * u / (1 + u) - mobile, 0, 10)
    assert_allclose(solution.probe([0.1], [50]), level, rtol=1e-5)


@parallel
def test_two_species_use_each_other_up_by_monods_kinetics():
    line, times = fd.meshes.interval(1.0, 3), [1, 4, 10]
    fuel, oxygen = (forms.Unknown(line, name) for name in ("fuel", "oxygen"))

    def rate(a, b):
        return 0.5 * a / (a + 0.1) * b / (b + 0.01)

    burning = (-rate(fuel, oxygen), signals.Pulse(0.5, 20))
    chain = forms.Chain(
        [
            forms.Species("fuel", forms.Transport(line, diffusion=1.0, source=burning)),
            forms.Species(
                "oxygen", forms.Transport(line, diffusion=1.0, source=(3 * burning[0], burning[1]))
            ),
        ]
    )
    solution = chain.problem(u0={"fuel": 2.0, "oxygen": 4.5}, order=1).solve((1, 10), tol=1e-6)
    exact = integrate.solve_ivp(
        lambda _, y: -rate(*y) * np.array([1, 3]), (0.5, 10), [2, 4.5], "Radau", times, rtol=1e-10
    )
    assert_allclose(solution.probe([0.5], times)[:, 0], exact.y.T, rtol=1e-5, atol=1e-8)
    assert_allclose(chain.budget(solution, times)["oxygen"]["decayed"], 4.5 - exact.y[1], rtol=1e-5)


@pytest.mark.parametrize("start", [1.0, -1.0])
def test_a_rough_source_is_as_it_is_written_for_data_of_either_sign(start):
    """Zero-order decay ends at 0, and does nothing to a negative u."""
    line = fd.meshes.interval(1.0, 3)
    source = -0.5 * ufl.conditional(forms.Unknown(line) > 0, 1, 0)
    solution = forms.Transport(line, source=source).problem(u0=start, order=1).solve((0.5, 5))
    exact = [0.5, 0, 0] if start > 0 else [-1, -1, -1]
    assert_allclose(solution.probe([0.5], [1, 2.1, 5])[:, 0], exact, atol=5e-5)


def test_a_stepped_solution_is_fitted():
    line, times = fd.meshes.interval(1.0, 3), np.linspace(1, 10, 8)
    k = fem.Constant(line.mesh, 1.0)
    box = forms.Transport(line, source=-k * forms.Unknown(line) ** 2)
    values = 1 / (1 + 0.3 * times) * (1 + 1e-4 * (-1) ** np.arange(8))  # synthetic
    options = {"at": [0.5], "vary": {"k": (k, 0.01, 10)}, "starts": 1}
    fit = fd.fitting.fit(box.problem(u0=1, order=1), times, values, **options)
    assert_allclose(fit.values["k"], 0.3, rtol=1e-3)


def test_data_may_rise_from_below_the_smallest_number():
    """All of a Gaussian pulse enters, and then u + √u is its integral √π."""
    line, n = fd.meshes.interval(1.0, 3), 0.5
    pulse = (1.0, lambda t: np.exp(-((t - 50) ** 2)))
    box = forms.Transport(line, sorbed=lambda u: u**n, source=pulse)
    found = box.problem(order=1).solve((60, 100)).probe([0.5], [100])
    assert_allclose(found + found**n, np.pi**0.5, rtol=1e-4)
