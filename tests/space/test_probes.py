"""Values and expressions at points, on meshes that are graded, curved and far from the origin."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support.spaces import inner_points, parallel, relaxing, unit_mesh

import fracdolfinx as fd
from fracdolfinx._space.elements.points import locate
from fracdolfinx._space.elements.rows import point_rows

SLOPES = np.array([1.0, -2.0, 0.5])
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def warped(comm, cell, order, warp):
    """A unit mesh whose nodes, of some order, are moved by ``warp``."""
    plain = unit_mesh(MPI.COMM_SELF, cell, 3)
    variant, dim = basix.LagrangeVariant.equispaced, plain.geometry.dim
    V = fem.functionspace(plain, basix.ufl.element("P", cell, order, variant))
    x, cells = warp(V.tabulate_dof_coordinates()[:, :dim]), V.dofmap.list.astype(np.int64)
    element = basix.ufl.element("P", cell, order, variant, shape=(dim,))
    share = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[share], element, x[share])


@pytest.mark.parametrize("seed", [*map(parallel, range(5)), *range(5, 15)])
def test_a_linear_field_comes_back_exactly(comm, seed):
    random, cell = np.random.default_rng(seed), CELLS[seed % 5]
    order, dim = (1, 2, 2)[seed % 3], (1, 2, 2, 3, 3)[seed % 5]
    origin, grading = random.choice([0, 5e5, 5e6], dim), random.uniform(0.5, 6, dim)
    knots = np.linspace(0, 1, 7 if dim == 1 else 4)

    def warp(x):
        graded = np.column_stack(
            [np.interp(a, knots, knots**p) for a, p in zip(x.T, grading, strict=True)]
        )
        if dim > 1:
            graded[:, 0] += (order - 1) * 0.2 * graded[:, 0] * graded[:, 1] ** 2
        return origin + 10 * graded

    def plane(x):
        return 1 + SLOPES[:dim] @ (x[:dim] - origin[:, None])

    domain = warped(comm, cell, order, warp)
    variant = basix.LagrangeVariant.equispaced
    u0 = fem.Function(fem.functionspace(domain, basix.ufl.element("P", cell, order, variant)))
    u0.x.array[u0.function_space.dofmap.list] = plane(domain.geometry.x.T)[
        domain.geometry.dofmaps[0]
    ]
    # Round fractions put points on facets and nodes, where FFCx's tables would be rounded.
    points = origin + 10 * random.random((40, dim)).round(1) * np.where(np.arange(dim), 1, 0.999)
    for expression, exact in ((None, plane(points.T)), (ufl.grad, np.tile(SLOPES[:dim], 40))):
        rows = point_rows(u0.function_space, points, expression).matrix
        found = comm.allreduce(rows @ u0.x.array[: rows.shape[1]])
        assert found == pytest.approx(exact, abs=1e-10)


@pytest.mark.parallel
def test_a_cell_that_is_alone_in_its_size_counts_once():
    line = fd.meshes.interval(1.0, 2000).mesh
    x = line.geometry.x
    x[np.isclose(x[:, 0], 1999 / 2000), 0] += 0.9 / 2000
    for count in range(13, 33):
        located = locate(line, np.linspace(0, 1, count))
        assert sorted(np.concatenate(line.comm.allgather(located.indices))) == list(range(count))


def test_gradients_ignore_print_options(comm):
    V = fem.functionspace(unit_mesh(comm, "interval"), ("P", 2))
    u0 = fem.Function(V)
    u0.interpolate(lambda x: x[0] ** 2)
    solution = relaxing(u0)
    with np.printoptions(precision=2):
        for x in (0.3, 0.301):
            assert solution.probe([x], [0], ufl.grad).item() == pytest.approx(2 * x, rel=1e-12)


def of_a_scalar(u, x, f):
    size = ufl.CellDiameter(f.function_space.mesh) + ufl.CellVolume(f.function_space.mesh)
    tensor = ufl.inv(ufl.outer(x, x) + ufl.Identity(2)) * ufl.bessel_J(1, x[0]) * ufl.erf(f)
    choice = ufl.conditional(ufl.And(x[0] < 0.6, f > 0.1), ufl.atan2(x[0], f), ufl.sqrt(size))
    return tensor * ufl.grad(f * u) + choice * ufl.grad(ufl.div(ufl.grad(u)))


@pytest.mark.parametrize(
    ("cell", "element", "expression"),
    [
        parallel("triangle", [("P", 4)], of_a_scalar),
        parallel("tetrahedron", [("N1curl", 2)], lambda u, x, f: ufl.cross(ufl.curl(u), x) + u),
        ("quadrilateral", [("RTCF", 2), ("DG", 1)], lambda u, x, f: u[0].dx(0) + f * u[1] + u[2]),
        ("triangle", [("Regge", 1)], lambda u, x, f: ufl.div(u)),
        ("triangle", [("P", 2, (2, 2), True)], lambda u, x, f: u * ufl.grad(f)),
    ],
)
def test_expressions_agree_with_a_compiled_kernel(comm, cell, element, expression):
    domain = unit_mesh(comm, cell)
    domain.geometry.x[:, 0] *= 1 + 0.3 * domain.geometry.x[:, 1]
    parts = [
        basix.ufl.element(
            family, cell, degree, **dict(zip(("shape", "symmetry"), more, strict=False))
        )
        for family, degree, *more in element
    ]
    V = fem.functionspace(domain, basix.ufl.mixed_element(parts) if parts[1:] else parts[0])
    u, f = fem.Function(V), fem.Function(fem.functionspace(domain, ("P", 3)))
    u.x.array[:] = np.random.default_rng(0).random(len(u.x.array))
    u.x.scatter_forward()
    f.interpolate(lambda x: x[0] * x[1] ** 2 + 0.05)
    x, points = ufl.SpatialCoordinate(domain), inner_points(domain)
    rows = point_rows(V, points, lambda trial: expression(trial, x, f)).matrix
    found = comm.allreduce(rows @ u.x.array[: rows.shape[1]]).reshape(len(points), -1)
    located, reference = locate(domain, points), np.zeros((len(points), domain.topology.dim))
    reference[located.indices] = located.reference
    kernel = fem.Expression(expression(u, x, f), comm.allreduce(reference).round(14))
    exact = kernel.eval(domain, located.cells)[np.arange(len(located.cells)), located.indices]
    assert found[located.indices].ravel() == pytest.approx(exact.ravel(), rel=1e-9, abs=1e-9)


@pytest.mark.parallel
def test_a_point_outside_is_named_to_the_millimetre_with_its_distance(comm):
    domain = unit_mesh(comm, "triangle")
    domain.geometry.x[:, :2] += [500_000, 5_400_000]
    with pytest.raises(ValueError, match=r"\(500001.025, 5400000.5\) .* by 0.025; .*5400001\]"):
        locate(domain, [(500_001.025, 5_400_000.5)])
    with pytest.raises(ValueError, match="which a point has not"):
        V = fem.functionspace(domain, ("P", 1))
        point_rows(V, [(500_000.5, 5_400_000.5)], lambda u: u * ufl.FacetNormal(domain))
