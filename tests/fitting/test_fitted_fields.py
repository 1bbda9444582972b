"""Fitted Functions, against the dense posterior of a linear model."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose

import fracdolfinx as fd

POINTS, TIMES = [[0.2], [0.5], [0.9]], np.array([0.02, 0.1, 0.5])


@pytest.mark.parallel
def test_an_initial_state_has_the_posterior_of_its_prior(comm):
    V = fem.functionspace(fd.meshes.interval(1.0, 40).mesh, ("Lagrange", 1))
    u, v, u0 = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    problem = fd.FractionalProblem(u * v * ufl.dx, u.dx(0) * v.dx(0) * ufl.dx, u0=u0, order=0.8)
    u0.interpolate(lambda x: 1 + np.sin(5 * x[0]))
    values = problem.solve((0.02, 0.5)).probe(POINTS, TIMES)
    u0.x.array[:] = 1
    vary, noise = {"u0": fd.fitting.Field(u0, length=0.3, deviation=2)}, 0.01
    fit = fd.fitting.fit(problem, TIMES, values, at=POINTS, vary=vary, weights=noise**-2)

    x = np.linspace(0, 1, 41)
    rates, waves = (np.pi * np.arange(200)) ** 2, np.cos(np.pi * np.outer(np.arange(200), x))
    # Each node's hat function, as a series of cosines.
    shares = np.sinc(np.arange(200) / 80)[:, None] ** 2 * waves / 20
    shares[0], shares[:, [0, -1]] = shares[0] / 2, shares[:, [0, -1]] / 2
    shares[0, [0, -1]] /= 2
    fading = fd.mittag_leffler(-np.outer(TIMES**0.8, rates), 0.8)
    G = ((fading[:, None] * waves[:, [8, 20, 36]].T) @ shares).reshape(9, -1)
    distances = np.abs(x[:, None] - x) * 3**0.5 / 0.3
    prior = 4 * (1 + distances) * np.exp(-distances)
    gain = prior @ G.T @ np.linalg.inv(G @ prior @ G.T + noise**2 * np.eye(9))
    nodes = np.rint(40 * V.tabulate_dof_coordinates()[:, 0]).astype(int)
    best, deviation, _ = fit.fields["u0"]
    assert_allclose(best.x.array, (1 + gain @ (values.ravel() - 1))[nodes], atol=0.03)
    assert_allclose(deviation.x.array, np.diag(prior - gain @ G @ prior)[nodes] ** 0.5, rtol=0.05)
    assert_allclose(u0.x.array, best.x.array)


def test_a_field_is_refused_by_name():
    mesh = fd.meshes.rectangle((1, 1), (2, 2)).mesh
    with pytest.raises(TypeError, match="scalar"):
        fd.fitting.Field(
            fem.Function(fem.functionspace(mesh, ("P", 1, (2,)))), length=1, deviation=1
        )
    q = fem.Function(fem.functionspace(mesh, ("P", 1)))
    problem = fd.forms.Transport(mesh, diffusion=1.0).problem(u0=q, order=1)
    vary = {"q": fd.fitting.Field(q, length=1e-4, deviation=1)}
    with pytest.raises(ValueError, match="too short"):
        fd.fitting.fit(problem, [1], [1], at=[(0, 0)], vary=vary)


@pytest.mark.parallel
def test_an_error_in_the_users_memory_ends_the_fit_on_every_rank():
    V = fem.functionspace(fd.meshes.interval(1.0, 8).mesh, ("Lagrange", 1))
    u, v, u0 = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    problem = fd.FractionalProblem(u * v * ufl.dx, u.dx(0) * v.dx(0) * ufl.dx, u0=u0, order=0.8)

    def memory(gamma):
        if abs(gamma - 0.8) > 1e-9:
            raise KeyError("a slip")
        return fd.memory.Caputo(gamma)

    vary = {"u0": fd.fitting.Field(u0, length=0.3, deviation=2), "gamma": (0.8, 0.5, 1)}
    with pytest.raises(KeyError, match="a slip"):
        fd.fitting.fit(problem, TIMES, np.ones((3, 3)), at=POINTS, vary=vary, memory=memory)
