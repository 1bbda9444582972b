"""Strongly graded meshes, against contour inversion with sparse LU."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support import references as ref

import fracdolfinx as fd

parallel = pytest.mark.parallel
TIMES = np.array([0.01, 0.1, 1])


def line(cells, power):
    data = fd.meshes.interval(1.0, cells)
    data.mesh.geometry.x[:, 0] **= power
    return fem.functionspace(data.mesh, ("Lagrange", 1))


def l_shape(cells, power, degree):
    """Three quarters of a square, graded towards the corner at the origin."""
    whole = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [cells, cells])
    kept = mesh.locate_entities(whole, 2, lambda x: (x[0] < 1e-9) | (x[1] > -1e-9))
    domain = mesh.create_submesh(whole, 2, kept)[0]
    x = domain.geometry.x
    x[np.abs(x) < 1e-12] = 0
    x *= np.abs(x).max(axis=1, keepdims=True) ** (power - 1)
    return fem.functionspace(domain, ("Lagrange", degree))


def assert_meets_tol(V, *, order=0.5, speed=0.0, boundary=0.0, **options):
    (c, k), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k += fem.Constant(V.mesh, speed) * u.dx(0) * v * ufl.dx
    u0, bcs = ref.interpolated(V, lambda x: 1 + 0 * x[0]), [ref.fixed_boundary(V, boundary)]
    problem, full = fd.FractionalProblem(c, k, u0=u0, bcs=bcs, order=order), ref.Full(c, k, u0, bcs)
    solution = problem.solve((0.01, 1), tol=1e-6, **options)
    assert full.errors(solution, TIMES, [full.inverted(t, order, 20) for t in TIMES]).max() < 1e-6


@pytest.mark.parametrize(
    ("cells", "power", "options"),
    [
        pytest.param(200, 5.3, {}, marks=parallel),
        pytest.param(200, 5.3, {"method": "eigen"}, marks=parallel),
        (200, 5.3, {"method": "eigen", "modes": 8}),
        (200, 5.3, {"order": 1, "boundary": 2.0}),
        (200, 5.3, {"speed": -5.0}),
        (200, 5.3, {"speed": -5.0, "method": "eigen", "boundary": 2.0}),
        (200, 5.3, {"petsc_options": {"pc_type": "mg"}}),
        (1000, 4, {}),
        (40, 7.5, {}),
    ],
)
def test_a_line_down_to_cells_of_1e_minus_12(cells, power, options):
    assert_meets_tol(line(cells, power), **options)


@pytest.mark.parametrize(
    ("power", "options"),
    [pytest.param(6, {}, marks=parallel), (13.3, {}), (13.3, {"method": "eigen"})],
)
def test_an_l_shape_of_degree_2(power, options):
    assert_meets_tol(l_shape(16, power, 2), **options)


@parallel
@pytest.mark.parametrize("cells", [80, 400])
def test_the_slowest_modes(cells):
    V = line(cells, -12 / np.log10(1 / cells))
    problem = fd.FractionalProblem(*ref.forms(V), u0=0, bcs=[ref.fixed_boundary(V)], order=1)
    assert problem.eigenpairs(2).values == pytest.approx(np.pi**2 * np.array([1, 4]), rel=0.02)
