"""The automatic multigrid route, against sparse direct solves on a contour."""

import numpy as np
import pytest
import references as ref
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode

import fracdolfinx as fd
from fracdolfinx._reduction import settings
from fracdolfinx._reduction.solvers import LinearSolver

pytestmark = pytest.mark.parallel

TIMES = np.array([1e-4, 0.02, 10])


@pytest.fixture(autouse=True)
def multigrid_only(monkeypatch, caplog):
    """Take the route of large meshes on small ones, and fail if it needs a rescue."""
    monkeypatch.setattr(settings, "prefers_direct", lambda pencil: False)
    monkeypatch.setattr(settings, "_COARSEST", 30)
    with caplog.at_level("INFO", "fracdolfinx"):
        yield
    messages = [record.getMessage() for record in caplog.get_records("call")]
    assert any("estimated error" in message for message in messages)
    assert not any("trying the next solver" in message for message in messages)


def space(element, cell="triangle", cells=16, size=(1, 1)):
    shape = fd.meshes.rectangle if len(size) == 2 else fd.meshes.box
    mesh = shape(size, (cells,) * len(size), cell, ghost_mode=GhostMode.shared_facet).mesh
    return fem.functionspace(mesh, element)


def assert_within_tol(c, k, u0, bcs, times=TIMES):
    problem = fd.FractionalProblem(c, k, u0=u0, bcs=bcs, order=0.8)
    full = ref.Full(c, k, u0, bcs)
    with problem.solve((times[0], times[-1]), tol=1e-7) as solution:
        errors = full.errors(solution, times, [full.inverted(t, 0.8, terms=20) for t in times])
        assert errors.max() < 1e-7
        return solution.basis_size


@pytest.mark.parametrize(
    ("degree", "cell", "size"),
    [
        (1, "triangle", (1, 1)),
        (2, "quadrilateral", (1, 1)),
        (1, "tetrahedron", (1, 1, 1)),
        (1, "hexahedron", (1, 1, 0.05)),
    ],
)
@pytest.mark.parametrize("boundary", [None, 1.0])
def test_cells_and_degrees(degree, cell, size, boundary):
    V = space(("Lagrange", degree), cell, 7 if len(size) == 3 else 24 // degree, size)
    bcs = [] if boundary is None else [ref.fixed_boundary(V, boundary)]
    assert_within_tol(*ref.forms(V), ref.interpolated(V, ref.disc), bcs)


@pytest.mark.parametrize(("capacity", "diffusion"), [(1, 1e-7), (1, 1e-3), (1e-20, 1e-20)])
def test_any_balance_of_capacity_and_diffusion(capacity, diffusion):
    V = space(("Lagrange", 1), cells=24)
    c, k = ref.forms(V)
    c, k = fem.Constant(V.mesh, float(capacity)) * c, fem.Constant(V.mesh, diffusion) * k
    assert_within_tol(c, k, ref.interpolated(V, ref.disc), [ref.fixed_boundary(V)])


def test_coupled_components():
    V = space(("Lagrange", 1, (2,)))
    (c, k), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k += 5 * (u[0] - u[1]) * (v[0] - v[1]) * ufl.dx
    u0 = ref.interpolated(V, lambda x: np.array([ref.disc(x), 0 * x[0]]))
    assert_within_tol(c, k, u0, [ref.fixed_boundary(V)])


def test_interior_penalty_whose_k_has_a_pattern_of_its_own():
    V = space(("DG", 1), cells=10)
    (c, k), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    jump_u, jump_v = (ufl.jump(w, ufl.FacetNormal(V.mesh)) for w in (u, v))
    k += ufl.dot(100 * jump_u - ufl.avg(ufl.grad(u)), jump_v) * ufl.dS
    k -= ufl.dot(jump_u, ufl.avg(ufl.grad(v))) * ufl.dS
    assert_within_tol(c, k, ref.interpolated(V, ref.disc), [])


def test_advection():
    V = space(("Lagrange", 1), cells=24)
    (c, k), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k += (8 * u.dx(0) + 6 * u.dx(1)) * v * ufl.dx
    assert_within_tol(c, k, ref.interpolated(V, ref.disc), [ref.fixed_boundary(V)])


def test_a_wide_spectrum_gets_enough_poles():
    V = space(("Lagrange", 1), cells=40)
    diffusion = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    diffusion.interpolate(lambda x: 10 ** (-4 * x[0]))
    (c, _), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k = diffusion * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    times = np.array([1e-3, 1, 100])
    assert assert_within_tol(c, k, ref.interpolated(V, ref.disc), [], times) < 70


def test_stretched_cells_take_no_more_cycles(monkeypatch):
    attempt, cycles = LinearSolver._attempt, []

    def counted(solver, *arguments):
        solution = attempt(solver, *arguments)
        cycles.append(solver._ksp.getIterationNumber())
        return solution

    monkeypatch.setattr(LinearSolver, "_attempt", counted)
    V = space(("Lagrange", 1), "quadrilateral", 100, (1, 20))
    problem = fd.FractionalProblem(*ref.forms(V), u0=1, bcs=[ref.fixed_boundary(V)], order=0.8)
    problem.solve((1e-4, 10), tol=1e-7).close()
    assert max(cycles) < 20
