"""The mesh's error from Python, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import erfc

import fracdolfinx as fd
from fracdolfinx.forms import Darcy, Head, Transport, Value, WaterWell

TIMES = np.array([0.2, 0.4, 0.5])


def column(mesh, degree):
    end = [Value("left", 1.0)]
    return Transport(mesh, degree, diffusion=0.004, velocity=1, boundaries=end).problem(order=1)


def ogata_banks(x, t):
    width = np.sqrt(4 * 0.004 * t)
    return (erfc((x - t) / width) + np.exp(x / 0.004) * erfc((x + t) / width)) / 2


@pytest.mark.parallel
@pytest.mark.parametrize("mesh_tol", [0.02, 1e-4])
def test_a_front_meets_mesh_tol_within_its_bounds(mesh_tol):
    line, x = fd.meshes.interval(1, 3), np.linspace(0, 1, 500)
    found = fd.adapt(column, line, TIMES, probes={"p": 0.45}, mesh_tol=mesh_tol, bounds=(0, 1))
    fields, exact = found.solution.probe(x, TIMES), ogata_banks(x, TIMES[:, None])
    assert np.max(np.abs(fields - exact).sum(axis=1) / exact.sum(axis=1)) < mesh_tol
    curve = found.solution.probe([0.45], TIMES)[:, 0]
    assert np.abs(curve - ogata_banks(0.45, TIMES)).max() < mesh_tol * curve.max()
    assert 0 <= fields.min() <= fields.max() <= 1
    assert 0 < max(found.mesh_error.values()) <= mesh_tol


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_point_mass_in_a_custom_form(cell):
    def heat(mesh, degree):
        V = fem.functionspace(mesh.mesh, ("Lagrange", degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        k = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return fd.FractionalProblem(u * v * ufl.dx, k, u0=fd.PointMass([0] * dim, 1), order=1)

    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    mesh = (fd.meshes.rectangle if dim == 2 else fd.meshes.box)([1] * dim, [2] * dim, cell)
    times, point = np.array([0.02, 0.04]), np.array([0.3, 0.1, 0.2][:dim])
    found = fd.adapt(heat, mesh, times, probes={"p": point}, fields=False)
    exact = (np.pi * times) ** (-dim / 2) * np.exp(-point @ point / (4 * times))
    assert np.abs(found.solution.probe([point], times)[:, 0] - exact).max() < 0.02 * exact.max()
    assert found.mesh_error["fields"] is None


@pytest.mark.parallel
def test_the_flow_and_the_cells_at_a_well_count():
    """Water spreads from a corner. Its front is where the volume that was injected ends."""

    def injection(mesh, degree):
        x = ufl.SpatialCoordinate(mesh.mesh)
        rim = [Head(["right", "top"], -2 / np.pi * ufl.ln(x[0] ** 2 + x[1] ** 2) / 2)]
        flow = Darcy(mesh, 1, boundaries=rim, wells=[WaterWell("I", (0, 0), 1)], degree=degree)
        site = Transport(mesh, degree, flow=flow, diffusion=1 / np.pi, concentrations={"I": 1})
        return site.problem(order=1)

    times, mesh = np.array([0.02, 0.04]), fd.meshes.rectangle((1, 1), (3, 3))
    found = fd.adapt(injection, mesh, times, probes={"p": (0.2, 0.1)})
    # With this diffusion, the incomplete gamma function of the closed form is an exponential.
    exact = np.exp(-0.05 * np.pi / (4 * times))
    assert np.abs(found.solution.probe([(0.2, 0.1)], times)[:, 0] - exact).max() < 0.02 * exact[1]


def test_past_the_budget_the_best_result_comes_with_its_estimate():
    with pytest.warns(fd.AccuracyWarning, match="mesh_tol = 0.0001 is missed.*budget of 30 "):
        found = fd.adapt(column, fd.meshes.interval(1, 4), TIMES, mesh_tol=1e-4, max_unknowns=30)
    x = np.linspace(0, 1, 500)
    fields, exact = found.solution.probe(x, TIMES), ogata_banks(x, TIMES[:, None])
    error = np.max(np.abs(fields - exact).sum(axis=1) / exact.sum(axis=1))
    assert error / 3 < found.mesh_error["fields"] < 5 * error


def test_rounds_end_before_a_large_mesh_outgrows_its_basis(monkeypatch):
    monkeypatch.setattr("fracdolfinx._adaptivity.budget._NEARLY_FULL", 0.02)
    monkeypatch.setattr("fracdolfinx._adaptivity.budget._HOURS_OF_STEPS", 20)
    with pytest.warns(fd.AccuracyWarning, match="is missed.*hours of time steps"):
        found = fd.adapt(column, fd.meshes.interval(1, 4), TIMES, mesh_tol=1e-6)
    assert 1e-6 < found.mesh_error["fields"] < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mesh_tol": 2}, "relative error in"),
        ({"times": [0]}, "a time after 0"),
        ({"fields": False}, "probes or the fields"),
        ({"bounds": (1, 0)}, "least, greatest"),
        ({"build": lambda mesh, degree: column(mesh, 3)}, "very mesh and degree"),
        ({"build": lambda mesh, degree: Transport(mesh, degree)}, "must return a problem"),
        ({"probes": {"p": lambda solution, times: [1]}}, "one value for each time"),
    ],
)
def test_mistakes_are_named(arguments, message):
    usual = {"build": column, "mesh": fd.meshes.interval(1, 4), "times": TIMES}
    with pytest.raises((ValueError, TypeError), match=message):
        fd.adapt(**usual | arguments)
