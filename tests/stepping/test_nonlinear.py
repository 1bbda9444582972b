"""Nonlinear problems, against published answers, closed forms and other integrators."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose
from scipy import integrate, special
from support import references as ref
from ufl import dx, grad, inner

import fracdolfinx as fd

parallel = pytest.mark.parallel


@pytest.fixture(scope="module")
def point():
    """u, v and t for one ordinary equation, on a mesh of one cell."""
    mesh = fd.meshes.interval(1.0, 1).mesh
    V = fem.functionspace(mesh, ("Lagrange", 1))
    return fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, 0.0)


def curve(solution, times):
    return solution.probe([0.5], times)[:, 0]


def assert_meets(found, exact, tol):
    sizes = np.maximum(np.abs(exact), 1e-3 * np.abs(exact).max())
    assert np.max(np.abs(found - exact) / sizes) < tol


@pytest.mark.slow
def test_the_brusselator_has_its_published_value():
    """From Guglielmi and Hairer, arXiv 2506.04188, section 7."""
    W = fem.functionspace(fd.meshes.interval(1.0, 1).mesh, ("Lagrange", 1, (2,)))
    (x, y), (p, q) = (w := fem.Function(W)), ufl.TestFunction(W)
    terms = [fd.Term(x * p * dx, 1.3), fd.Term(y * q * dx, 0.8)]
    F = -((1 - 4 * x + x**2 * y) * p + (3 * x - x**2 * y) * q) * dx
    problem = fd.NonlinearFractionalProblem(terms, F, w, u0=(1.2, 2.8), v0=(1, 0))
    found = curve(problem.solve((1, 220), tol=1e-5), [220])[0]
    assert_allclose(found, [1.0097684171, 2.1581264031], rtol=1e-6)


@pytest.mark.parametrize("a", [0.3, 0.9, 1.4])
def test_a_load_that_holds_the_time(point, a):
    """The exact solution is from the same paper."""
    (u, v, t), gamma = point, special.gamma
    load = 9 * gamma(1 + a) / 4 - 3 * gamma(5 + a / 2) / gamma(5 - a / 2) * t ** (4 - a / 2)
    load += gamma(9) / gamma(9 - a) * t ** (8 - a) + (1.5 * t ** (a / 2) - t**4) ** 3
    F = (abs(u) ** 1.5 - load) * v * dx
    problem = fd.NonlinearFractionalProblem(u * v * dx, F, u, u0=0, order=a, time=t)
    times = np.geomspace(1e-3, 1, 200)
    exact = (1.5 * times ** (a / 2) - times**4) ** 2
    assert_meets(curve(problem.solve((1e-3, 1), tol=1e-8), times), exact, 1e-8)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_an_unstable_start_magnifies_errors_and_still_meets_tol(point, tol):
    u, v, _ = point
    problem = fd.NonlinearFractionalProblem(u * v * dx, -u * (1 - u) * v * dx, u, u0=1e-9, order=1)
    times = np.linspace(1, 40, 400)
    assert_meets(
        curve(problem.solve((1, 40), tol=tol), times), 1 / (1 + (1e9 - 1) * np.exp(-times)), tol
    )


def test_tol_holds_where_an_oscillation_passes_zero(point):
    (u, v, _), times = point, np.geomspace(0.1, 10, 3000)
    solution = fd.NonlinearFractionalProblem(u * v * dx, u * v * dx, u, u0=1, order=1.6).solve(
        (0.1, 10), tol=1e-8
    )
    assert_meets(curve(solution, times), fd.mittag_leffler(-(times**1.6), 1.6), 1e-8)


def test_the_derivative_acts_on_a_stored_amount_that_is_nonlinear_and_holds_the_time(point):
    (u, v, t), times = point, np.geomspace(0.1, 30, 50)
    stored = (1 + t) * (u + u**3) * v * dx
    problem = fd.NonlinearFractionalProblem(stored, stored, u, u0=1, order=0.6, time=t)
    found = curve(problem.solve((0.1, 30), tol=1e-7), times)
    assert_meets((1 + times) * (found + found**3), 2 * fd.mittag_leffler(-(times**0.6), 0.6), 3e-7)


def test_stages_and_a_brief_pulse_are_not_stepped_over(point):
    u, v, t = point
    pulse = ufl.conditional(abs(t - 7) < 1e-3, 500, 0)
    F = fd.Stages([0, 4], [u**2 * v * dx, -pulse * v * dx])
    solution = fd.NonlinearFractionalProblem(u * v * dx, F, u, u0=1, order=1, time=t).solve((1, 10))
    assert_allclose(curve(solution, [1, 4, 6, 9]), [0.5, 0.2, 0.2, 1.2], rtol=1e-6)


def test_a_blow_up_names_its_time_and_keeps_what_came_before(point):
    u, v, _ = point
    problem = fd.NonlinearFractionalProblem(u * v * dx, -(u**2) * v * dx, u, u0=0.5, order=1)
    with pytest.raises(fd.SolveError, match="blows up at t = 2;") as caught:
        problem.solve((0.1, 5))
    times = np.array([0.5, 1.9])
    assert_allclose(curve(caught.value.solution, times), 1 / (2 - times), rtol=1e-6)
    with pytest.raises(ValueError, match="the steps end at t = 2,"):
        caught.value.solution(3.0)


@parallel
def test_burgers_equation():
    """From Onal and Esen, doi:10.2478/amns.2020.2.00023."""
    mesh = fd.meshes.interval(1.0, 16).mesh
    V, t = fem.functionspace(mesh, ("Lagrange", 5)), fem.Constant(mesh, 0.0)
    u, v, wave = (
        fem.Function(V),
        ufl.TestFunction(V),
        ufl.sin(2 * np.pi * ufl.SpatialCoordinate(mesh)[0]),
    )
    exact = t**2 * wave
    load = 2 * t**1.5 / special.gamma(2.5) * wave + exact * exact.dx(0) + 4 * np.pi**2 * exact
    F = (u.dx(0) * v.dx(0) + (u * u.dx(0) - load) * v) * dx
    bcs = [ref.fixed_boundary(V)]
    problem = fd.NonlinearFractionalProblem(u * v * dx, F, u, u0=0, bcs=bcs, order=0.5, time=t)
    solution, times = problem.solve((0.1, 1), tol=1e-7), np.array([0.1, 0.37, 1])
    assert np.all(solution.functional((u - exact) ** 2 * dx, times) ** 0.5 < 2e-7 * times**2)
    assert not u.x.array.any() and float(t) == 0


@parallel
@pytest.mark.parametrize("options", [None, {"pc_type": "mg"}, {"pc_type": "lu"}])
def test_a_manufactured_solution_in_2d_with_dirichlet_values_in_time(options, folder):
    V = fem.functionspace(fd.meshes.rectangle((1, 1), (5, 5)).mesh, ("Lagrange", 2))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    x, y = ufl.SpatialCoordinate(V.mesh)
    exact = 1 + t**0.7 * (x * y + x**2)
    load = special.gamma(1.7) * (x * y + x**2) - ufl.div((1 + t + exact**2) * grad(exact))
    F = ((1 + t + u**2) * inner(grad(u), grad(v)) - load * v) * dx
    bcs = [(ref.fixed_boundary(V), exact)]
    problem = fd.NonlinearFractionalProblem(u * v * dx, F, u, u0=1, bcs=bcs, order=0.7, time=t)
    solution, times = problem.solve((0.01, 2), petsc_options=options), np.array([0, 0.01, 0.5, 2])
    solution.save(folder / "u.h5")
    for each in (solution, fd.load(folder / "u.h5")):
        assert_allclose(each.probe([(0.3, 0.6)], times)[:, 0], 1 + 0.27 * times**0.7, rtol=1e-6)
        assert 0 < each.error_estimate(0.5) < 1e-6


@parallel
def test_a_travelling_front_agrees_with_scipy():
    V = fem.functionspace(fd.meshes.interval(40.0, 40).mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    lumped = dx(scheme="vertex", degree=1)
    F = u.dx(0) * v.dx(0) * dx - u * (1 - u) * v * lumped
    u.interpolate(lambda x: 1e-4 * np.exp(-(x[0] ** 2)))
    solution = fd.NonlinearFractionalProblem(u * v * lumped, F, u, u0=u, order=1).solve((1, 25))

    def rates(_, y):
        return np.diff(np.pad(y, 1, "reflect"), 2) + y * (1 - y)

    x, times = np.arange(41.0), [1, 10, 18, 25]
    start, tight = 1e-4 * np.exp(-(x**2)), {"rtol": 1e-11, "atol": 1e-40, "method": "DOP853"}
    exact = integrate.solve_ivp(rates, (0, 25), start, t_eval=times, **tight).y.T
    errors = np.linalg.norm(solution.probe(x, times) - exact, axis=1)
    assert np.all(errors < 1e-6 * np.maximum(np.linalg.norm(exact, axis=1), 6e-3))


@parallel
def test_blocks_of_which_one_has_no_storage():
    """The second is the square of the first, which so obeys u′ = −u²."""
    mesh = fd.meshes.interval(1.0, 4).mesh
    spaces = [fem.functionspace(mesh, ("Lagrange", degree)) for degree in (1, 2)]
    (u, w), (v, z) = map(fem.Function, spaces), ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    F = w * v * dx + (w - u**2) * z * dx
    problem = fd.NonlinearFractionalProblem(u * v * dx, F, (u, w), u0=(1, 0), order=1)
    assert_allclose(
        curve(problem.solve((0.5, 3)), [1, 3]), [[1 / 2, 1 / 4], [1 / 4, 1 / 16]], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda u, v, t: {"c": ufl.TrialFunction(u.function_space) * v * dx}, "a trial function"),
        (lambda u, v, t: {"c": t * v * dx}, "c does not hold u"),
        (lambda u, v, t: {"u": v}, "must be the fem.Function"),
        (lambda u, v, t: {"space_power": 0.5}, "cannot take a space_power"),
        (lambda u, v, t: {"L": u * v * dx}, "L holds u"),
        (lambda u, v, t: {"order": 0.5 + t, "time": t}, r"must stay in \(0, 1\], but is 1.0"),
        (lambda u, v, t: {"order": 0.5 + t, "time": t, "trapping": True}, "set trapping to false"),
        (lambda u, v, t: {"v0": 1}, "only an order above 1"),
        (lambda u, v, t: {"decay": t, "time": t}, "decay holds the time"),
        (lambda u, v, t: {"F": ufl.ln(u - 2) * v * dx}, "NaN"),
        (lambda u, v, t: {"trapping": True}, "how the immobile water starts"),
    ],
)
def test_mistakes_are_named(point, change, message):
    u, v, _ = point
    usual = {"c": u * v * dx, "F": u**2 * v * dx, "u": u, "u0": 1, "order": 0.5}
    with pytest.raises((ValueError, TypeError), match=message):
        fd.NonlinearFractionalProblem(**usual | change(*point)).solve((1, 2))


def test_a_linear_problem_points_to_the_nonlinear_one(point):
    u, v, _ = point
    trial = ufl.TrialFunction(u.function_space)
    for k in (u**2 * v * dx, trial**2 * v * dx):
        with pytest.raises(ValueError, match="NonlinearFractionalProblem"):
            fd.FractionalProblem(trial * v * dx, k, u0=1, order=0.5)


@parallel
def test_navier_stokes_with_an_enclosed_pressure():
    mesh = fd.meshes.rectangle((1, 1), (3, 3)).mesh
    spaces = [fem.functionspace(mesh, e) for e in [("Lagrange", 2, (2,)), ("Lagrange", 1)]]
    (u, p), (v, q) = map(fem.Function, spaces), ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    (x, y), t = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)
    shape = ufl.as_vector([y**2, x**2])
    load = (
        t**0.3 / special.gamma(1.3) * shape
        + t**2 * grad(shape) * shape
        + t * ufl.as_vector([-1, -2])
    )
    F = (inner(grad(u), grad(v)) + inner(grad(u) * u - load, v) - p * ufl.div(v)) * dx
    F -= q * ufl.div(u) * dx
    walls = ref.fixed_boundary(spaces[0])
    options = {"u0": 0, "bcs": [(walls, t * shape)], "order": 0.7, "time": t}
    solution = fd.NonlinearFractionalProblem(inner(u, v) * dx, F, (u, p), **options).solve(
        (0.01, 3)
    )
    for time in (0.01, 3):
        assert_allclose(
            solution.probe([(0.3, 0.6)], [time])[0, 0] / time, [0.36, 0.09, -0.2], rtol=1e-5
        )


@pytest.mark.slow
def test_a_poor_jacobian_does_not_pass_for_convergence(point):
    u, v, _ = point
    J = 1e9 * ufl.TrialFunction(u.function_space) * v * dx
    problem = fd.NonlinearFractionalProblem(u * v * dx, u**2 * v * dx, u, u0=1, order=1, J=J)
    with pytest.raises(fd.SolveError, match="Newton"):
        problem.solve((1, 10))


def test_a_violent_start_long_before_the_first_time(point):
    u, v, _ = point
    problem = fd.NonlinearFractionalProblem(u * v * dx, u**2 * v * dx, u, u0=1e7, order=1)
    times = np.array([1, 30, 1e6])
    assert_meets(curve(problem.solve((1, 1e6)), times), 1 / (times + 1e-7), 1e-6)


def test_at_a_low_order_even_the_shortest_step_changes_much(point):
    u, v, t = point
    exact = 1 + t**0.1
    F = (10 * (u**3 - exact**3) - special.gamma(1.1)) * v * dx
    problem = fd.NonlinearFractionalProblem(u * v * dx, F, u, u0=1, order=0.1, time=t)
    assert_allclose(curve(problem.solve((1, 100)), [1, 100]), [2, 1 + 100**0.1], rtol=1e-6)


@pytest.mark.parametrize("order", [0.5, 1])
def test_decay_is_followed_far_down(point, order):
    u, v, _ = point
    problem = fd.NonlinearFractionalProblem(
        u * v * dx, ufl.ZeroBaseForm((v,)), u, u0=1, order=order, decay=1
    )
    assert_allclose(curve(problem.solve((20, 25)), [20, 25]), np.exp([-20, -25]), rtol=1e-6)


@parallel
def test_a_file_of_version_3_still_opens():
    solution = fd.load(Path(__file__).parents[1] / "data" / "steps_version_3.h5")
    assert_allclose(curve(solution, [0, 1, 9]), [1, 0.5, 0.1], rtol=1e-4)
    assert 0 < solution.error_estimate(9) < 1e-4


def test_u0_may_be_any_formula_of_the_users_u(point):
    u, v, _ = point
    u.x.array[:] = 2
    for u0, start in (0.5 * u, 1), (u * v * dx, 2):
        problem = fd.NonlinearFractionalProblem(u * v * dx, u**2 * v * dx, u, u0=u0, order=1)
        assert_allclose(curve(problem.solve((1, 2)), [2]), 1 / (2 + 1 / start), rtol=1e-6)
    u.x.array[:] = 0


def test_a_step_in_the_gradient_is_not_taken_for_a_linear_form(point):
    u, v, _ = point
    F = ufl.conditional(u.dx(0) > 0, 1, 2) * v * dx
    problem = fd.NonlinearFractionalProblem(u * v * dx, F, u, u0=lambda x: x[0], order=1)
    assert_allclose(curve(problem.solve((1, 2)), [2]), -1.5, rtol=1e-6)


@pytest.mark.parametrize("start", [0, -1e-3])
@pytest.mark.slow
def test_latent_heat_holds_u_at_the_melting_point(point, start):
    u, v, _ = point
    stored, times = (u + ufl.conditional(u > 0, 1, 0)) * v * dx, np.linspace(0.2, 3, 50)
    problem = fd.NonlinearFractionalProblem(stored, -v * dx, u, u0=start, order=1)
    found = curve(problem.solve((1.2, 3)), times)
    assert_allclose(found, np.maximum(start + times - 1, 0), atol=2e-4)


def test_a_memory_refills_what_zero_order_decay_has_used_up(point):
    u, v, _ = point
    F = ufl.conditional(u > 0, 1, 0) * v * dx
    solution = fd.NonlinearFractionalProblem(u * v * dx, F, u, u0=1, order=0.5).solve((0.1, 2))
    assert_allclose(curve(solution, [0.5, 2]), [1 - (2 / np.pi) ** 0.5, 0], atol=1e-5)


def test_a_branch_counts_only_where_it_holds(point):
    u, v, _ = point
    F = u * ufl.conditional(u < 1, 1, u**-4) * v * dx
    solution = fd.NonlinearFractionalProblem(u * v * dx, F, u, u0=0.5, order=1).solve((1, 9))
    assert_allclose(curve(solution, [9]), 0.5 * np.exp(-9), rtol=1e-3)
    with pytest.raises(ValueError, match="holds u beside a test"):
        solution.functional(F, [1])


def test_a_load_that_is_infinite_at_first(point):
    u, v, _ = point

    def solved(power):
        options = {"L": (v * dx, fd.signals.Power(power)), "u0": 0, "order": 0.7}
        return fd.NonlinearFractionalProblem(u * v * dx, u * v * dx, u, **options).solve((0.1, 1))

    exact = np.pi**0.5 * 0.1**0.2 * fd.mittag_leffler(-(0.1**0.7), 0.7, 1.2)
    assert_allclose(curve(solved(-0.5), [0.1]), exact, rtol=1e-6)
    with pytest.raises(ValueError, match=r"grow like t\^-0.90"):
        solved(-0.9)


def test_an_order_of_the_place_alone(point):
    u, v, _ = point
    order = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0)))
    order.x.array[:] = 0.5
    problem = fd.NonlinearFractionalProblem(u * v * dx, u * v * dx, u, u0=1, order=order)
    assert_allclose(curve(problem.solve((0.1, 1)), [1]), special.erfcx(1), rtol=1e-6)
