"""The tolerance holds, and the estimate is honest, on every route."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import references as ref
from support.spaces import parallel

import fracdolfinx as fd

TIMES = np.geomspace(1e-4, 10, 14)
MULTIGRID = {"pc_type": "hypre"}


def assert_honest(errors, solution, times, tol, round_off=2e-11):
    assert errors.max() < tol
    assert (errors <= np.maximum(solution.error_estimate(times), round_off)).all()


def heat(V, order):
    u0 = ref.interpolated(V, ref.disc)
    return u0, fd.FractionalProblem(*ref.forms(V), u0=u0, bcs=[ref.fixed_boundary(V)], order=order)


@pytest.mark.parametrize(
    ("cells", "order", "tol"),
    [(500, 0.3, 1e-8), *((150, order, 1e-4) for order in (0.3, 0.8, 1)), (150, 1, 1e-8)],
)
def test_multigrid_up_to_a_quarter_million_unknowns(cells, order, tol):
    u0, problem = heat(V := ref.square(cells), order)
    with problem.solve((1e-4, 10), tol=tol) as solution:
        errors = ref.SineSquare(V, cells, u0).errors(solution, TIMES, order)
        assert_honest(errors, solution, TIMES, tol, round_off=3e-10)


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        parallel(150, {}),
        parallel(24, {}),
        parallel(16, {"method": "eigen"}),
        parallel(24, {"method": "eigen", "modes": 12}),
        (50, {"method": "eigen"}),
        parallel(24, {"petsc_options": MULTIGRID}),
        (24, {"petsc_options": {"pc_type": "jacobi"}}),
        parallel(24, {"petsc_options": {"pc_type": "lu"}}),
    ],
)
def test_every_route_meets_tol(cells, options):
    V = ref.square(cells)
    u0, problem = heat(V, 0.8)
    solution = problem.solve((1e-4, 10), **options)
    assert_honest(ref.SineSquare(V, cells, u0).errors(solution, TIMES, 0.8), solution, TIMES, 1e-8)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize("order", [0.3, 0.8, 1])
def test_contrast_of_ten_thousand(order, tol):
    V = ref.square(24)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    diffusion = ufl.conditional(abs(x[0] - 0.5) + abs(x[1] - 0.4) < 0.3, 1e4, 1)
    c, k = ref.forms(V)[0], diffusion * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    u0, bcs = ref.interpolated(V, ref.disc), [ref.fixed_boundary(V)]
    solution = fd.FractionalProblem(c, k, u0=u0, bcs=bcs, order=order).solve((1e-4, 10), tol=tol)
    dense = ref.Modal(c, k, u0, bcs)
    errors = dense.errors(solution, TIMES, dense.at(TIMES, order))
    assert_honest(errors, solution, TIMES, tol, round_off=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_random_problems(seed):
    random = np.random.default_rng(seed)
    V = ref.square(20)
    c, laplace = ref.forms(V)
    diffusion = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    diffusion.x.array[:] = 10 ** random.uniform(-2, 1, len(diffusion.x.array))
    k = ufl.Form([i.reconstruct(diffusion * i.integrand()) for i in laplace.integrals()])
    u0, bcs = fem.Function(V), [ref.fixed_boundary(V)][: seed % 2]
    u0.x.array[:] = random.normal(size=len(u0.x.array))
    order, tol = random.uniform(0.1, 1), 10 ** random.uniform(-9, -3)
    times = np.geomspace(10 ** random.uniform(-6, -2), 10 ** random.uniform(-1, 3), 25)
    problem = fd.FractionalProblem(c, k, u0=u0, bcs=bcs, order=order)
    solution = problem.solve(times[[0, -1]], tol=tol)
    dense = ref.Modal(c, k, u0, bcs)
    errors = dense.errors(solution, times, dense.at(times, order))
    assert_honest(errors, solution, times, tol, round_off=1e-10)


@pytest.mark.parametrize("method", ["eigen", parallel("krylov")])
@pytest.mark.parametrize("reaction", [-3, 60])
def test_order_one_is_the_matrix_exponential(method, reaction):
    data = fd.meshes.rectangle((1, 1), (12, 12), "quadrilateral")
    boundaries = [fd.forms.Value("left", 1.0), fd.forms.Transfer("top", 2, 3)]
    equation = fd.forms.Transport(
        data, diffusion=1, reaction=reaction, source=2, boundaries=boundaries
    )
    u0 = ref.interpolated(equation.function_space, ref.disc)
    solution = equation.problem(u0=u0, order=1).solve((1e-4, 2), method=method)
    load = equation.L[0][0].values[0] + equation.L[1][0]
    dense, times = ref.Full(equation.c, equation.k, u0, [equation.bcs[0][0]], load), [1e-4, 0.03, 2]
    assert dense.errors(solution, times, [dense.exponential(t) for t in times]).max() < 1e-8
    assert np.allclose(ref.gather(solution(0)), dense.exponential(0), rtol=0, atol=1e-12)


def test_growth_under_multigrid():
    V = ref.square(150)
    (c, k), u0 = ref.forms(V), ref.interpolated(V, ref.disc)
    problem = fd.FractionalProblem(c, k - 70 * c, u0=u0, bcs=[ref.fixed_boundary(V)], order=0.7)
    exact, times = ref.SineSquare(V, 150, u0), np.geomspace(1e-3, 0.1, 5)
    exact.rates -= 70
    assert exact.errors(problem.solve((1e-3, 0.1)), times, 0.7).max() < 1e-8


@pytest.mark.parametrize("cells", [parallel(20), 150])
@pytest.mark.parametrize("order", [0.5, 1])
def test_mass_is_conserved_for_ever(cells, order):
    V = ref.square(cells)
    problem = fd.FractionalProblem(*ref.forms(V), u0=fd.PointMass([0.3, 0.61], 2.5), order=order)
    mass = problem.solve((1e-2, 1e12)).functional(ufl.TestFunction(V) * ufl.dx, [0, 0.01, 1, 1e12])
    assert mass == pytest.approx(2.5, rel=1e-11)


@pytest.mark.parametrize(("diffusion", "size"), [(1e-12, 1e-30), (1e12, 1e30)])
def test_units_do_not_matter(diffusion, size):
    V = ref.square(24)
    (c, k), bcs = ref.forms(V), [ref.fixed_boundary(V)]
    u0 = ref.interpolated(V, lambda x: size * ref.disc(x))
    scale = fem.Constant(V.mesh, diffusion)
    times = TIMES / diffusion ** (1 / 0.8)
    problem = fd.FractionalProblem(c, scale * k, u0=u0, bcs=bcs, order=0.8)
    exact = ref.SineSquare(V, 24, u0)
    exact.rates *= diffusion
    assert exact.errors(problem.solve(times[[0, -1]]), times, 0.8).max() < 1e-8


@pytest.mark.parallel
def test_other_orders_extend_the_basis_only_when_needed():
    V = ref.square(40)
    u0, problem = heat(V, 0.8)
    exact, solution = ref.SineSquare(V, 40, u0), problem.solve((1e-4, 10))
    before = ref.gather(solution(0.1))
    higher = solution.with_order(1)
    assert higher.basis_size > solution.basis_size
    lower = higher.with_order(0.6)
    assert lower.basis_size == higher.basis_size
    for order, derived in (1, higher), (0.6, lower), (0.1, solution.with_order(0.1)):
        assert exact.errors(derived, TIMES, order).max() < 1e-8
    assert np.array_equal(ref.gather(solution(0.1)), before)


@pytest.mark.parallel
def test_misses_are_announced():
    V = ref.square(24)
    u0, problem = heat(V, 0.8)
    with pytest.warns(fd.AccuracyWarning, match="estimated error is"):
        capped = problem.solve((1e-4, 10), method="krylov", modes=10)
    errors = ref.SineSquare(V, 24, u0).errors(capped, TIMES, 0.8)
    assert 1e-8 < errors.max() < capped.error_estimate(TIMES).max()
    with pytest.warns(fd.AccuracyWarning, match="missed"):
        problem.solve((1e-4, 10), tol=1e-16)
    solution = problem.solve((1, 10))
    with pytest.warns(fd.AccuracyWarning, match="wider t_range"):
        solution(1e-6)
    solution(1e3)


@pytest.mark.parallel
def test_probe_errors_cover_the_true_ones():
    _, problem = heat(ref.square(20), 0.8)
    points = np.random.default_rng(0).random((20, 2))
    rough, exact = problem.solve((1e-4, 10), tol=1e-3), problem.solve((1e-4, 10), method="eigen")
    true = np.abs(rough.probe(points, TIMES) - exact.probe(points, TIMES))
    estimated = rough.probe_error(points, TIMES)
    assert (true <= estimated + 1e-13).all()
    assert estimated.max() < 1e-2


def test_what_rounding_decides_is_announced():
    data = fd.meshes.interval(1, 300)
    leaking = fd.forms.Transport(data, diffusion=1, reaction=-1e-9).problem(u0=1, order=1)
    with pytest.warns(fd.AccuracyWarning, match="missed"):
        leaking.solve((1e8, 1e9))
    # Growth magnifies the trace that reaches it by exp(43), and the rounding with it.
    data = fd.meshes.interval(1, 100)
    x = ufl.SpatialCoordinate(data.mesh)[0]
    far = fd.forms.Transport(data, diffusion=1e-4, reaction=ufl.conditional(x > 0.9, 1.0, -1))
    with pytest.warns(fd.AccuracyWarning, match="missed"):
        far.problem(u0=lambda x: 1.0 * (x[0] < 0.1), order=1).solve((1, 45))


def test_rounding_in_badly_scaled_components_is_announced():
    V = fem.functionspace(fd.meshes.interval(1, 20).mesh, ("Lagrange", 1, (2,)))
    (a, b), (v, w), (c, k) = ufl.TrialFunctions(V), ufl.TestFunctions(V), ref.forms(V)
    k += (1e9 * a * w - 1e-9 * b * v) * ufl.dx
    problem = fd.FractionalProblem(c, k, u0=lambda x: [x[0], 0 * x[0]], order=1)
    with pytest.warns(fd.AccuracyWarning, match="missed"):
        problem.solve((0.1, 3), tol=1e-4)


@pytest.mark.parametrize("cells", [40, 150])
def test_a_sweep_of_rising_orders_keeps_the_basis_small(cells):
    V = ref.square(cells)
    u0, problem = heat(V, 0.8)
    solution = problem.solve((1e-4, 10))
    *_, last = (solution.with_order(order) for order in np.linspace(0.81, 1, 40))
    assert last.basis_size < 2.5 * heat(V, 1)[1].solve((1e-4, 10)).basis_size
    assert ref.SineSquare(V, cells, u0).errors(last, TIMES, 1).max() < 1e-8


def test_multigrid_needs_no_rescue_under_a_large_pole(caplog):
    V = fem.functionspace(fd.meshes.box((1, 1, 1), (30,) * 3, "hexahedron").mesh, ("Lagrange", 1))
    with caplog.at_level("INFO", "fracdolfinx"):
        heat(V, 1)[1].solve((1e-3, 10))
    assert "estimated error" in caplog.text
    assert "trying the next solver" not in caplog.text
