"""Spaces, initial values, modes, readings and bad input."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import MeshData
from support import references as ref
from support.spaces import parallel

import fracdolfinx as fd


def assert_matches_full(c, k, u0, bcs=(), order=0.7, times=(0.003, 0.5), **options):
    problem = fd.FractionalProblem(c, k, u0=u0, bcs=bcs, order=order)
    solution, full = problem.solve((1e-3, 1), **options), ref.Full(c, k, u0, bcs)
    assert full.errors(solution, times, [full.inverted(t, order, 20) for t in times]).max() < 1e-8
    return solution


def wavy(V):
    size = V.value_size
    function = fem.Function(V)
    function.interpolate(lambda x: np.array([np.cos((3 + i) * x[0] + x[1]) for i in range(size)]))
    return function


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [
        (lambda: fd.meshes.interval(1, 25), 4),
        (lambda: fd.meshes.rectangle((1, 2), (3, 4)), 3),
        parallel(lambda: fd.meshes.quarter_disk(1, 2, "triangle"), 2),
        (lambda: fd.meshes.box((1, 1, 1), (3, 3, 3)), 2),
        parallel(lambda: fd.meshes.box((1, 1, 1), (5, 5, 6), "hexahedron"), 1),
    ],
)
def test_cell_types_and_degrees(mesh, degree):
    V = fem.functionspace(mesh().mesh, ("Lagrange", degree))
    solution = assert_matches_full(*ref.forms(V), wavy(V), [ref.fixed_boundary(V)])
    owned = V.dofmap.index_map.size_local
    nodes = np.concatenate(V.mesh.comm.allgather(V.tabulate_dof_coordinates()[:owned]))
    assert np.allclose(
        solution.probe(nodes, [0.1])[0], ref.gather(solution(0.1)), rtol=0, atol=1e-12
    )


@pytest.mark.parallel
def test_blocked_space_with_a_condition_on_one_component():
    V = fem.functionspace(ref.square(7).mesh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    c, k = ref.forms(V)
    facets = fd.meshes.locate(MeshData(V.mesh, *[None] * 4, {}), "all")[1]
    bc = fem.dirichletbc(2.0, fem.locate_dofs_topological(V.sub(1), 1, facets), V.sub(1))
    solution = assert_matches_full(c, k + 5 * (u[0] - u[1]) * v[0] * ufl.dx, wavy(V), [bc])
    values = solution.probe([[0, 0.3], [0.5, 0.5]], [0.1, 0.2, 0.3])
    assert values.shape == (3, 2, 2)
    assert values[:, 0, 1] == pytest.approx(2)


@pytest.mark.parallel
def test_mixed_space_takes_every_kind_of_field():
    mesh = fd.meshes.rectangle((1, 1), (4, 4)).mesh
    parts = [
        basix.ufl.element("P", "triangle", 2),
        basix.ufl.element("P", "triangle", 1, shape=(2,)),
    ]
    V = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    x, points = ufl.SpatialCoordinate(mesh), np.array([[0.31, 0.77], [1, 0.2]])
    expected = np.column_stack([points[:, 0] ** 2, points[:, 1], [3, 3]])
    for u0 in (ufl.as_vector([x[0] ** 2, x[1], 3]), lambda x: [x[0] ** 2, x[1], 3 + 0 * x[0]]):
        start = fd.FractionalProblem(*ref.forms(V), u0=u0, order=0.5).solve((1e-3, 1))
        assert start.probe(points, [0])[0] == pytest.approx(expected)
    assert_matches_full(*ref.forms(V), start(0))


@pytest.mark.parallel
def test_interior_penalty():
    mesh = fd.meshes.rectangle((1, 1), (4, 4)).mesh
    V = fem.functionspace(mesh, ("DG", 1))
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(mesh)
    c, k = ref.forms(V)
    k += 60 * ufl.jump(u) * ufl.jump(v) * ufl.dS
    k -= sum(ufl.dot(ufl.avg(ufl.grad(a)), ufl.jump(b, n)) for a, b in ((u, v), (v, u))) * ufl.dS
    assert_matches_full(c, k, wavy(V))


@pytest.mark.parallel
def test_every_kind_of_initial_value_agrees():
    V = ref.square(10)
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    finer = fem.functionspace(V.mesh, ("Lagrange", 2))
    shapes = [lambda x: 1 + x[0] * x[1], 1 + x[0] * x[1], (1 + x[0] * x[1]) * v * ufl.dx]
    shapes += [ref.interpolated(space, shapes[0]) for space in (V, finer)]

    def fields(u0):
        problem = fd.FractionalProblem(*ref.forms(V), u0=u0, bcs=[ref.fixed_boundary(V)], order=0.6)
        solution = problem.solve((0.01, 1), tol=1e-10)
        return np.array([ref.gather(solution(t)) for t in (0, 0.02)])

    for group in (shapes, [2, 2.0, fem.Constant(V.mesh, 2.0), lambda x: 2, np.float32(2)]):
        first, *others = map(fields, group)
        assert all(np.allclose(first, other, rtol=0, atol=1e-9) for other in others)


@pytest.mark.parallel
def test_a_point_mass_on_a_shared_vertex_counts_once():
    V = ref.square(10)
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    solution = fd.FractionalProblem(*ref.forms(V), u0=fd.PointMass((0.5, 0.3), 4), order=1).solve(
        (0.1, 1)
    )
    assert solution.functional(x[1] * v * ufl.dx, [0]) == pytest.approx(4 * 0.3)


@pytest.mark.parametrize("method", ["eigen", "krylov"])
@pytest.mark.parallel
def test_degenerate_data_ends_cleanly(method):
    V = ref.square(12)
    for value in (0, 3):
        solution = fd.FractionalProblem(*ref.forms(V), u0=value, order=0.5).solve(
            (0, 1), method=method
        )
        assert solution.probe([[0.2, 0.2]], [0, 1e-9, 1e9]) == pytest.approx(value, abs=1e-12)
    mode = ref.OneMode()
    solution = mode.problem(2, start=1, order=0.5).solve((0, 1), method=method)
    assert mode.amplitude(solution, [1]) == pytest.approx(
        ref.talbot(lambda s: 1 / (s + 2 * s**0.5), 1)
    )


def test_a_source_needs_no_steady_state():
    V = ref.square(12)
    problem = fd.FractionalProblem(*ref.forms(V), ufl.TestFunction(V) * ufl.dx, u0=0, order=0.5)
    assert problem.solve((0, 100)).probe([[0.1, 0.9]], [100]) == pytest.approx(20 / np.sqrt(np.pi))


@pytest.mark.parametrize("cells", [1, 2])
@pytest.mark.parallel
def test_ranks_may_own_no_cell(cells):
    equation = fd.forms.Transport(
        fd.meshes.interval(1, cells), diffusion=1, boundaries=[fd.forms.Value("all", 2.0)]
    )
    for method in ("eigen", "krylov"):
        solution = equation.problem(order=1).solve((0.1, 10), method=method)
        assert solution.probe([[0.5], [1]], [10]) == pytest.approx(2)


@pytest.mark.parallel
def test_each_solve_takes_a_snapshot():
    V = ref.square(12)
    (c, k), diffusion = ref.forms(V), fem.Constant(V.mesh, 1.0)
    u0 = ref.interpolated(V, ref.disc)
    problem = fd.FractionalProblem(c, diffusion * k, u0=u0, bcs=[ref.fixed_boundary(V)], order=0.5)
    first = problem.solve((0.01, 10))
    diffusion.value, u0.x.array[:] = 2.0, 3 * u0.x.array
    second = problem.solve((0.01, 10))
    assert np.allclose(3 * ref.gather(first(0)), ref.gather(second(0)))
    assert np.allclose(
        3 * ref.gather(first.with_order(1)(0.04)), ref.gather(second.with_order(1)(0.02))
    )


@pytest.mark.parametrize(
    ("cells", "reaction"), [parallel(8, 0), (30, 0), parallel(30, 200), (150, 0)]
)
def test_repeated_eigenvalues_all_appear(cells, reaction):
    V = ref.square(cells)
    c, k = ref.forms(V)
    k -= fem.Constant(V.mesh, float(reaction)) * c
    count = 13 if cells < 100 else 3
    values, functions = fd.FractionalProblem(
        c, k, u0=0, bcs=[ref.fixed_boundary(V)], order=1
    ).eigenpairs(count)
    exact = np.sort(ref.SineSquare(V, cells, fem.Function(V)).rates, axis=None) - reaction
    assert values == pytest.approx(exact[:count], rel=1e-9)
    vectors = np.array([ref.gather(function) for function in functions])
    assert vectors @ ref.matrix(c) @ vectors.T == pytest.approx(np.eye(count), abs=1e-9)
    assert vectors @ ref.matrix(k) @ vectors.T == pytest.approx(np.diag(values), abs=1e-6)


def test_the_cubes_sixfold_eigenvalue_and_its_zero():
    V = fem.functionspace(fd.meshes.box((1, 1, 1), (8, 8, 8), "hexahedron").mesh, ("Lagrange", 1))
    cosines = np.cos(np.pi * np.arange(9) / 8)
    line = 6 * 64 * (1 - cosines) / (2 + cosines)
    exact = np.sort(line[:, None, None] + line[:, None] + line, axis=None)[:17]
    values = fd.FractionalProblem(*ref.forms(V), u0=0, order=1).eigenpairs(17).values
    assert values == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("cells", [45, parallel(300)])
def test_eigenvalues_under_advection_are_right_or_announced(cells):
    def problem(peclet):
        data, ends = fd.meshes.interval(1, cells), [fd.forms.Value("all")]
        return fd.forms.Transport(data, 2, diffusion=1, velocity=peclet, boundaries=ends).problem(
            order=1
        )

    assert problem(4).eigenpairs(2).values == pytest.approx(
        4 + (np.pi * np.array([1, 2])) ** 2, rel=1e-5
    )
    with pytest.warns(fd.AccuracyWarning, match="ill-conditioned"):
        problem(120).eigenpairs(5)


@pytest.mark.parametrize(("name", "group"), [("annulus", "inter"), parallel("beams", "fixed")])
def test_public_meshes_approach_the_steady_solution(shared, name, group):
    data = fd.meshes.read(shared / "data" / "meshes" / f"{name}.msh")
    equation = fd.forms.Transport(
        data, diffusion=1, source=3, boundaries=[fd.forms.Value(group, 1.0)]
    )
    steady = LinearProblem(
        equation.k,
        equation.L[0][0].values[0],
        bcs=[equation.bcs[0][0]],
        petsc_options_prefix=f"steady_{name}_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    ).solve()
    solution = equation.problem(order=0.8).solve((1, 1e10))
    gaps = [np.abs(ref.gather(solution(t)) - ref.gather(steady)).max() for t in (1e3, 1e4, 1e10)]
    assert gaps[0] / gaps[1] == pytest.approx(10**0.8, rel=0.02)
    assert gaps[2] < 1e-6


@pytest.mark.parallel
def test_probes_read_linear_expressions():
    V = fem.functionspace(fd.meshes.rectangle((1, 1), (4, 4)).mesh, ("Lagrange", 2))
    x, u = ufl.SpatialCoordinate(V.mesh), ufl.TrialFunction(V)
    solution = fd.FractionalProblem(*ref.forms(V), u0=x[0] * x[1], order=1).solve((0.1, 1))
    points = np.array([[0.3, 0.9], [1, 1], [0.5, 0.25]])
    assert solution.probe(points, [0], ufl.grad)[0] == pytest.approx(points[:, ::-1])
    weighted = solution.probe(points, [0], ufl.exp(x[0]) * u.dx(1))[0]
    assert weighted == pytest.approx(np.exp(points[:, 0]) * points[:, 0])
    for nonlinear in (u + 1, u * u):
        with pytest.raises(ValueError, match="linear"):
            solution.probe(points, [1], nonlinear)


@pytest.mark.parallel
def test_bad_input_names_its_cause_on_all_ranks(comm):
    V, other = ref.square(10), ref.square(10)
    c, k = ref.forms(V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    holed = fem.Function(V)
    holed.x.array[0] = np.nan if comm.rank == comm.size - 1 else 0

    def solve(c=c, k=k, L=None, t_range=(0, 1), options=None, **changes):
        problem = fd.FractionalProblem(c, k, L, **{"u0": ref.disc, "order": 0.5, **changes})
        return problem.solve(t_range, **(options or {}))

    solution = solve()
    mistakes = [
        (r"order must lie in \(0, 2", lambda: solve(order=2.2)),
        ("order must lie", lambda: solution.with_order(0)),
        ("exactly one", lambda: solve(memory=fd.memory.Caputo(0.5))),
        ("negative", lambda: solve(t_range=(-1, 1))),
        ("negative", lambda: solution(-1)),
        ("t_range must rise", lambda: solve(t_range=(2, 1))),
        ("NaN", lambda: solution.probe([[0.5, 0.5]], [np.nan])),
        ("k is on a different function space", lambda: solve(k=ref.forms(other)[1])),
        ("L is on a different", lambda: solve(L=ufl.TestFunction(other) * ufl.dx)),
        ("Dirichlet condition is on a different", lambda: solve(bcs=[ref.fixed_boundary(other)])),
        ("different mesh", lambda: solve(u0=fem.Function(other))),
        ("bilinear", lambda: solve(c=v * ufl.dx)),
        ("u0 is NaN", lambda: solve(u0=holed)),
        ("L is NaN", lambda: solve(L=holed * v * ufl.dx)),
        ("k gives NaN", lambda: solve(k=holed * u * v * ufl.dx)),
        (
            "Dirichlet value is NaN",
            lambda: solve(bcs=[fem.dirichletbc(holed, np.arange(3, dtype="i"))]),
        ),
        ("C is singular", lambda: solve(c=k)),
        ("C is singular", lambda: solve(c=k + fem.Constant(V.mesh, -1.0) * c)),
        ("C is singular", lambda: solve(c=fem.Constant(V.mesh, 0.0) * c)),
        ("C is singular", lambda: solve(c=u * v * ufl.dx(degree=1))),
        ("outside the mesh", lambda: solution.probe([[0.5, 0.5], [1.001, 0.5]], [1])),
        ("outside the mesh", lambda: solution.probe([[0.5, 0.5, 0.1]], [1])),
        ("outside the mesh", lambda: solve(u0=fd.PointMass([2, 2], 1))),
        ("method must be", lambda: solve(options={"method": "lanczos"})),
        ("no immobile water", solution.immobile),
        ("only 121 modes", lambda: fd.FractionalProblem(c, k, u0=0, order=1).eigenpairs(122)),
    ]
    for message, mistake in mistakes:
        with pytest.raises(ValueError, match=message):
            mistake()
    for failing in (
        {"pc_type": "none", "ksp_max_it": 2},
        {"pc_type": "jacobi", "ksp_type": "preonly"},
    ):
        with pytest.raises(RuntimeError, match=r"linear solve.*failed.*petsc_options"):
            solve(options={"petsc_options": failing})
    solution.close()
    with pytest.raises(ValueError, match="closed"):
        solution(1)
