"""The automatic multigrid route, against sparse direct solves on a contour."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode
from scipy import linalg
from support import references as ref
from support.spaces import parallel

import fracdolfinx as fd

TIMES = np.array([1e-4, 0.02, 10])
# The solver's own multigrid on small meshes, with no factorisation to fall back on.
AS_ON_A_HUGE_MESH = {"petsc_options": {"pc_type": "mg"}}


def space(element, cell="triangle", cells=16, size=(1, 1)):
    shape = fd.meshes.rectangle if len(size) == 2 else fd.meshes.box
    mesh = shape(size, (cells,) * len(size), cell, ghost_mode=GhostMode.shared_facet).mesh
    return fem.functionspace(mesh, element)


def assert_within_tol(c, k, u0, bcs, times=TIMES):
    problem = fd.FractionalProblem(c, k, u0=u0, bcs=bcs, order=0.8)
    full = ref.Full(c, k, u0, bcs)
    with problem.solve((times[0], times[-1]), tol=1e-7, **AS_ON_A_HUGE_MESH) as solution:
        errors = full.errors(solution, times, [full.inverted(t, 0.8, terms=20) for t in times])
        assert errors.max() < 1e-7
        return solution.basis_size


@pytest.mark.parametrize(
    ("degree", "cell", "size"),
    [
        parallel(1, "triangle", (1, 1)),
        (2, "quadrilateral", (1, 1)),
        (1, "tetrahedron", (1, 1, 1)),
        parallel(1, "hexahedron", (1, 1, 0.05)),
    ],
)
@pytest.mark.parametrize("boundary", [None, 1.0])
def test_cells_and_degrees(degree, cell, size, boundary):
    V = space(("Lagrange", degree), cell, 7 if len(size) == 3 else 24 // degree, size)
    bcs = [] if boundary is None else [ref.fixed_boundary(V, boundary)]
    assert_within_tol(*ref.forms(V), ref.interpolated(V, ref.disc), bcs)


@pytest.mark.parametrize("diffusion", [1e-7, 1e-3])
def test_capacity_that_outweighs_diffusion(diffusion, cycles):
    V = space(("Lagrange", 1), cells=24)
    (c, k), u0 = ref.forms(V), ref.interpolated(V, ref.disc)
    assert_within_tol(c, fem.Constant(V.mesh, diffusion) * k, u0, [ref.fixed_boundary(V)])
    assert max(cycles()) < 30


def test_tiny_units():
    V = space(("Lagrange", 1), cells=24)
    c, k = (fem.Constant(V.mesh, 1e-20) * form for form in ref.forms(V))
    assert_within_tol(c, k, ref.interpolated(V, ref.disc), [ref.fixed_boundary(V)])


def test_coupled_components():
    V = space(("Lagrange", 1, (2,)))
    (c, k), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k += 5 * (u[0] - u[1]) * (v[0] - v[1]) * ufl.dx
    u0 = ref.interpolated(V, lambda x: np.array([ref.disc(x), 0 * x[0]]))
    assert_within_tol(c, k, u0, [ref.fixed_boundary(V)])


@pytest.mark.parallel
def test_interior_penalty_whose_k_has_a_pattern_of_its_own():
    V = space(("DG", 1), cells=10)
    (c, k), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    jump_u, jump_v = (ufl.jump(w, ufl.FacetNormal(V.mesh)) for w in (u, v))
    k += ufl.dot(100 * jump_u - ufl.avg(ufl.grad(u)), jump_v) * ufl.dS
    k -= ufl.dot(jump_u, ufl.avg(ufl.grad(v))) * ufl.dS
    assert_within_tol(c, k, ref.interpolated(V, ref.disc), [])


@pytest.mark.parallel
def test_advection():
    V = space(("Lagrange", 1), cells=24)
    (c, k), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k += (8 * u.dx(0) + 6 * u.dx(1)) * v * ufl.dx
    assert_within_tol(c, k, ref.interpolated(V, ref.disc), [ref.fixed_boundary(V)])


def test_a_wide_spectrum_gets_enough_shifts():
    V = space(("Lagrange", 1), cells=40)
    diffusion = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    diffusion.interpolate(lambda x: 10 ** (-4 * x[0]))
    (c, _), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k = diffusion * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    times = np.array([1e-3, 1, 100])
    assert assert_within_tol(c, k, ref.interpolated(V, ref.disc), [], times) < 70


@pytest.mark.parallel
def test_stretched_cells_take_few_cycles(cycles):
    V = space(("Lagrange", 1), "quadrilateral", 100, (1, 20))
    problem = fd.FractionalProblem(*ref.forms(V), u0=1, bcs=[ref.fixed_boundary(V)], order=0.8)
    problem.solve((1e-4, 10), tol=1e-7, **AS_ON_A_HUGE_MESH).close()
    assert max(cycles()) < 30


@pytest.mark.parametrize("t_range", [parallel((1e-5, 1e-3)), (1e-7, 3e-3)])
def test_multigrid_that_stagnates_late_is_not_trusted(t_range):
    V = space(("Lagrange", 2), "hexahedron", 5, (1, 1, 0.01))
    (c, k), times = ref.forms(V), np.geomspace(*t_range, 3)
    u0 = ref.interpolated(V, lambda x: ref.disc(x) * (x[2] < 0.007))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    solution = fd.FractionalProblem(c, k, u0=u0, bcs=bcs, order=1).solve(
        t_range, tol=1e-3, **AS_ON_A_HUGE_MESH
    )
    modal = ref.Modal(c, k, u0, bcs)
    assert modal.errors(solution, times, modal.at(times, 1)).max() < 1e-3
    assert solution.basis_size < 40


def test_late_times_stay_right_while_a_front_draws_the_frequencies_up():
    V = space(("Lagrange", 1), "quadrilateral", 40)
    (c, k), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k = 0.01 * k + (0.6 * u.dx(0) + 0.4 * u.dx(1)) * v * ufl.dx
    u0, bcs, times = ref.interpolated(V, ref.disc), [ref.fixed_boundary(V)], [0.3, 1, 30]
    problem = fd.FractionalProblem(c, k, u0=u0, bcs=bcs, order=1)
    solution, full = problem.solve((0.3, 30), **AS_ON_A_HUGE_MESH), ref.Full(c, k, u0, bcs)
    places, grid = ref.SineSquare(V, 40, u0).places, np.zeros((41, 41))
    grid[places] = ref.gather(u0)
    exact = [
        np.pad(along_a_line(0.6, t) @ grid[1:-1, 1:-1] @ along_a_line(0.4, t).T, 1)[places]
        for t in times
    ]
    assert full.errors(solution, times, exact).max() < 1e-8


def along_a_line(speed, t, cells=40, diffusion=0.01):
    """exp(−t C⁻¹ K) between fixed ends. On bilinear elements, each axis acts by itself."""
    below, own, above = (np.eye(cells - 1, k=k) for k in (-1, 0, 1))
    K = diffusion * cells * (2 * own - below - above) + speed * (above - below) / 2
    return linalg.expm(-t * np.linalg.solve((4 * own + below + above) / (6 * cells), K))


@pytest.mark.parallel
def test_growth_with_boundary_values():
    V = space(("Lagrange", 1), "hexahedron", 9, (1, 1, 1))
    (c, k), bcs, times = ref.forms(V), [ref.fixed_boundary(V, 1.0)], [0.2, 0.5]
    solution = fd.FractionalProblem(c, k - 60 * c, u0=0, bcs=bcs, order=1).solve(
        times, tol=1e-6, **AS_ON_A_HUGE_MESH
    )
    full = ref.Full(c, k - 60 * c, bcs=bcs)
    assert full.errors(solution, times, [full.exponential(t) for t in times]).max() < 1e-6


@pytest.mark.parametrize("growth", [100, parallel(300)])
def test_the_slowest_modes_under_growth(growth):
    c, k = ref.forms(V := space(("Lagrange", 1), "hexahedron", 17, (1, 1, 1)))
    k -= fem.Constant(V.mesh, float(growth)) * c
    values = fd.FractionalProblem(c, k, u0=0, order=1).eigenpairs(4).values
    first = 6 * 17**2 * (1 - np.cos(np.pi / 17)) / (2 + np.cos(np.pi / 17))
    assert values + growth == pytest.approx([0, first, first, first], abs=1e-7)


@pytest.mark.parallel
def test_two_terms_on_flat_cells_where_multigrid_stagnates():
    V = space(("Lagrange", 2), "hexahedron", 4, (1, 1, 0.01))
    (c, k), times = ref.forms(V), np.geomspace(1e-5, 1e-3, 3)
    u0 = ref.interpolated(V, lambda x: ref.disc(x) * (x[2] < 0.007))
    problem = fd.FractionalProblem([fd.Term(c, 1), fd.Term(c, 1)], k, u0=u0)
    solution = problem.solve(times[[0, -1]], tol=1e-3, **AS_ON_A_HUGE_MESH)
    modal = ref.Modal(c, k, u0)
    assert modal.errors(solution, times, modal.at(times / 2, 1)).max() < 1e-3
