"""Loads and Dirichlet values that are any function of x and t."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import references as ref
from support.spaces import parallel
from support.stokes import Stokes, everywhere, fixed

import fracdolfinx as fd
from fracdolfinx._cli import main
from fracdolfinx._temporal.data import separation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def caputo_of_sine(domain, order, rate, phase, t):
    """D^γ sin(rate · t + phase), by its series."""
    lag, total, turns = fem.Constant(domain, float(order)), 0, (ufl.sin(phase), ufl.cos(phase))
    for n in range(29, 0, -1):  # by Horner's rule, with Constants so that all orders share a kernel
        size = (n >= order) * (-1) ** (n // 2) / math.gamma(n + 1 - order)
        total = fem.Constant(domain, size) * turns[n % 2] + rate * t * total
    return rate * t ** (1 - lag) * total


@pytest.mark.parametrize("order", [0.6, parallel(1.0)])
def test_a_manufactured_solution_converges_at_its_rate(comm, order):
    errors = []
    for cells in (4, 8):
        V = fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("P", 2))
        t, (x, y), v = fem.Constant(V.mesh, 7.0), ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
        exact, dx = ufl.sin(3 * x * t + y), ufl.dx(degree=8)
        f = caputo_of_sine(V.mesh, order, 3 * x, y, t) - ufl.div(ufl.grad(exact))
        bcs = [(ref.fixed_boundary(V), exact)]
        problem = fd.FractionalProblem(
            *ref.forms(V), f * v * dx, u0=exact, bcs=bcs, order=order, time=t
        )
        solution = problem.solve((1, 1), tol=1e-6)  # far below the mesh's error
        assert t.value == 7
        t.value = 1
        errors.append(
            comm.allreduce(fem.assemble_scalar(fem.form((solution(1) - exact) ** 2 * dx))) ** 0.5
        )
        assert solution.probe([[0.25, 0.5]], [0]) == pytest.approx(np.sin(0.5), abs=1e-3)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("order", [0.3, 1.5])
def test_a_manufactured_solution_to_tol(comm, order):
    """The elements are of so high a degree that only time's error is left."""
    V = fem.functionspace(
        mesh.create_unit_square(comm, 2, 2, mesh.CellType.quadrilateral), ("P", 8)
    )
    t, (x, y), v = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    exact, times = ufl.sin(3 * x * t + y), np.array([0.01, 0.1, 0.37, 1])
    f = caputo_of_sine(V.mesh, order, 3 * x, y, t) + (9 * t**2 + 1) * exact
    problem = fd.FractionalProblem(
        *ref.forms(V),
        f * v * ufl.dx(degree=18),
        u0=exact,
        v0=3 * x * ufl.cos(y) if order > 1 else 0,
        bcs=[(ref.fixed_boundary(V), exact)],
        order=order,
        time=t,
    )
    points = np.random.default_rng(0).random((30, 2))
    found = problem.solve((0.01, 1)).probe(points, times)
    assert found == pytest.approx(
        np.sin(3 * np.outer(times, points[:, 0]) + points[:, 1]), abs=5e-9
    )


@pytest.mark.parametrize(
    ("factor", "signal"),
    [
        (lambda t: t**-0.4, fd.signals.Power(-0.4)),
        (
            lambda t: ufl.conditional(abs(t - 3) < 1e-4, 1e3, 0),
            fd.signals.Table([3 - 1e-4, 3 + 1e-4], [1e3, 0], "step"),
        ),
        (lambda t: ufl.min_value(t, 2), fd.signals.Table([0, 2], [0, 2])),
        (lambda t: ufl.exp(-(((t - 6) / 0.05) ** 2)), lambda t: np.exp(-(((t - 6) / 0.05) ** 2))),
        (lambda t: ufl.sqrt(ufl.max_value(t - 1, 0)), lambda t: max(t - 1, 0) ** 0.5),
        (lambda t: ufl.sin(20 * t), lambda t: np.sin(20 * t)),
    ],
    ids=["singular", "short pulse", "kink", "bump", "late root", "oscillating"],
)
def test_a_factor_of_time_equals_its_signal(factor, signal):
    mode, times = ref.OneMode(), [0.1, 1.5, 2, 3.2, 6.02, 10]
    t = fem.Constant(mode.V.mesh, 0.0)
    load = factor(t) * mode.shape * ufl.TestFunction(mode.V) * ufl.dx
    found, expected = (
        mode.amplitude(problem.solve((0.1, 10)), times)
        for problem in (
            mode.problem(2, load, order=0.7, time=t),
            mode.problem(2, (mode.load, signal), order=0.7),
        )
    )
    assert found == pytest.approx(expected, rel=1e-8, abs=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("spike", "mass"),
    [
        (lambda t: ufl.conditional((t - 3) ** 2 < 1e-6, 1000, 0), 2),
        (lambda t: ufl.conditional(t * t - 6 * t + 9 < 1e-6, 1000, 0), 2),
        (lambda t: ufl.conditional((t - 3) * (t - 3.001) < 0, 1000, 0), 1),
        (lambda t: 1000 * ufl.exp(-(((t - 3) / 1e-3) ** 2)), np.sqrt(np.pi)),
    ],
    ids=["square", "expanded", "product", "Gaussian"],
)
def test_a_short_spike_brings_its_mass(spike, mass):
    V = fem.functionspace(fd.meshes.interval(1, 4).mesh, ("P", 1))
    t = fem.Constant(V.mesh, 0.0)
    load = (1 + spike(t)) * ufl.TestFunction(V) * ufl.dx
    solution = fd.FractionalProblem(*ref.forms(V), load, u0=0, order=1, time=t).solve((0.01, 10))
    assert solution.probe([0.5], [10]) == pytest.approx(10 + mass, rel=1e-8)


def mass_in_a_box(load_of, end=3):
    V = fem.functionspace(fd.meshes.interval(1, 4).mesh, ("P", 1))
    t, v = fem.Constant(V.mesh, 0.0), ufl.TestFunction(V)
    load = load_of(t, v * ufl.dx)
    time = t if isinstance(load, ufl.Form) else None
    problem = fd.FractionalProblem(*ref.forms(V), load, u0=0, order=1, time=time)
    return problem.solve((0.05, end)).probe([0.5], [end]).item()


@pytest.mark.parametrize(
    "load", [lambda t, v, p: t**p * v, lambda t, v, p: (v, lambda t: t**p)], ids=["UFL", "callable"]
)
def test_a_singular_start_keeps_its_mass_or_is_refused(load):
    assert mass_in_a_box(lambda t, v: load(t, v, -0.99)) == pytest.approx(100 * 3**0.01, rel=1e-8)
    for power in (-1, -1.5):
        with pytest.raises(ValueError, match="integral is infinite"):
            mass_in_a_box(lambda t, v, power=power: load(t, v, power))


def test_a_burst_at_the_start_keeps_its_mass():
    assert mass_in_a_box(lambda t, v: 1e9 * ufl.exp(-1e9 * t) * v) == pytest.approx(1, rel=1e-8)


@pytest.mark.parallel
def test_a_small_load_counts_beside_a_stiff_boundary():
    V = fem.functionspace(fd.meshes.interval(1, 16).mesh, ("P", 1))
    u, v, (x,) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    t, (c, k), times = fem.Constant(V.mesh, 0.0), ref.forms(V), [0.05, 1]
    k, wall, inside = k + 1e12 * u * v * ufl.ds, 1e12 * v * ufl.ds, x * v * ufl.dx
    load = 1e12 * ufl.sin(t) * v * ufl.ds + ufl.cos(5 * t) * x * v * ufl.dx
    solution = fd.FractionalProblem(c, k, load, u0=0, order=0.6, time=t).solve((0.05, 1))
    C, K, wall, inside = (
        *(ref.matrix(a).toarray() for a in (c, k)),
        *map(ref.vector, (wall, inside)),
    )

    def transform(s):
        return np.linalg.solve(s**0.6 * C + K, wall / (s * s + 1) + inside * s / (s * s + 25))

    found, exact = (
        [ref.gather(solution(t)) for t in times],
        [ref.euler(transform, t) for t in times],
    )
    assert ref.relative_errors(found, exact, C).max() < 1e-8
    masses = solution.functional(v * ufl.dx, times)
    assert solution.functional(t * v * ufl.dx, times) == pytest.approx(masses * times, rel=1e-12)
    with pytest.raises(ValueError, match="must not bring in the time"):
        solution.probe([0.5], times, lambda u: t * u)


@pytest.mark.parallel
def test_with_terms_stages_signals_and_saving(folder):
    """sin(x − t) is two products, so the same problem can be stated with signals."""
    V = fem.functionspace(fd.meshes.interval(2, 70).mesh, ("P", 1))
    u, v, (x,) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    t, dx, pulse = fem.Constant(V.mesh, 0.0), ufl.dx(degree=4), fd.signals.Pulse(0.5, 3)
    exchange = fd.memory.FirstOrderExchange([2], [1])
    terms = [fd.Term(x * u * v * dx, 0.6), fd.Term((2 - x) * u * v * dx, exchange)]
    k, bc = (
        fd.Stages([0, 2], [d * u.dx(0) * v.dx(0) * dx for d in (0.1, 0.3)]),
        ref.fixed_boundary(V, 1.0),
    )
    loads = [fd.Injection(ufl.sin(x - t) * v * dx, pulse), fd.PointMass([0.5], t * t)]
    solution = fd.FractionalProblem(terms, k, loads, u0=0, bcs=[(bc, ufl.cos(t))], time=t).solve(
        (0.1, 4), tol=1e-6
    )
    by_hand = [
        fd.Injection(ufl.sin(x) * v * dx, lambda t: np.cos(t) * (0.5 < t <= 3)),
        fd.Injection(-ufl.cos(x) * v * dx, lambda t: np.sin(t) * (0.5 < t <= 3)),
        (fd.PointMass([0.5]), fd.signals.Power(2)),
    ]
    expected = fd.FractionalProblem(terms, k, by_hand, u0=0, bcs=[(bc, np.cos)]).solve(
        (0.1, 4), tol=1e-6
    )
    solution.save(folder / "u.h5")
    points, times = [0, 0.5, 1.3], [0, 0.3, 1, 2.2, 4]
    for found in (solution, fd.load(folder / "u.h5")):
        assert found.probe(points, times) == pytest.approx(expected.probe(points, times), abs=1e-5)
    with pytest.raises(ValueError, match="longer t_range"):
        solution(5)


def test_a_stokes_flow_that_the_elements_hold_exactly():
    flow, order = Stokes(cells=3), 0.5
    t, (x, y) = fem.Constant(flow.W.mesh, 0.0), ufl.SpatialCoordinate(flow.W.mesh)
    shapes = ufl.as_vector([y**2, x**2]), ufl.as_vector([x, -y])
    u, p = t * shapes[0] + t**2 * shapes[1], ufl.sin(t) * (x - y)
    rate = t**0.5 / math.gamma(1.5) * shapes[0] + 2 * t**1.5 / math.gamma(2.5) * shapes[1]
    L = ufl.inner(rate - ufl.div(ufl.grad(u)) + ufl.grad(p), flow.v) * ufl.dx
    bcs = [(fixed(flow.W, 0, everywhere), u)]
    solution = fd.FractionalProblem(flow.c, flow.k, L, u0=0, bcs=bcs, order=order, time=t).solve(
        (0.1, 2)
    )
    times = np.array([0.1, 0.8, 2])
    exact = np.c_[
        0.36 * times + 0.2 * times**2, 0.04 * times - 0.6 * times**2, -0.4 * np.sin(times)
    ]
    assert solution.probe([[0.2, 0.6]], times)[:, 0] == pytest.approx(exact, abs=1e-8)


def test_a_case_file(tmp_path):
    """u = x² t + 1, with a source, a value and a flux that hold t."""
    (tmp_path / "case.toml").write_text("""
        [parameters]
        a = 2
        [mesh]
        shape = "interval"
        size = 1
        cells = 4
        degree = 2
        [equation]
        order = 1
        diffusion = 1
        source = "x^2 - a * t"
        [initial]
        value = 1
        [[boundary]]
        on = "left"
        value = "1 + x * t"
        [[boundary]]
        on = "right"
        flux = "2 * t"
        [output]
        times = [0.5, 2]
        probes = { middle = [0.5] }
        fluxes = { out = "right" }
        plots = false
    """)
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]) == 0
    table = np.loadtxt(tmp_path / "out" / "probes.csv", delimiter=",", skiprows=1)
    assert table == pytest.approx(np.array([[0.5, 1.125, -1], [2, 1.5, -4]]), rel=1e-7)


@pytest.mark.parametrize(
    ("cells", "cause"), [(400, "2,000 samples"), (20_000, "200 different shapes")]
)
def test_a_sharp_front_that_moves_is_refused(monkeypatch, cells, cause):
    monkeypatch.setattr(separation, "_MOST_SAMPLES", 2000)  # ten times sooner
    mode = ref.OneMode(cells)
    t, (x,) = fem.Constant(mode.V.mesh, 0.0), ufl.SpatialCoordinate(mode.V.mesh)
    load = ufl.conditional(x < t, 1, 0) * ufl.TestFunction(mode.V) * ufl.dx
    with pytest.raises(ValueError, match=f"{cause}.*sharp front"):
        mode.problem(1, load, order=1, time=t).solve((0.1, 1))


def test_what_is_refused():
    mode = ref.OneMode()
    t, v, (x,) = (
        fem.Constant(mode.V.mesh, 0.0),
        ufl.TestFunction(mode.V),
        ufl.SpatialCoordinate(mode.V.mesh),
    )
    with pytest.raises(ValueError, match="changes in time, so it has no modes"):
        fd.FractionalProblem(mode.c, (1 + t) * mode.k(1), u0=0, order=1, time=t).eigenpairs(1)
    with pytest.raises(TypeError, match="time=t"):
        fd.FractionalProblem(
            mode.c, mode.k(1), u0=0, order=1, bcs=[(ref.fixed_boundary(mode.V), t * x)]
        )
    with pytest.raises(TypeError, match=r"scalar fem\.Constant"):
        mode.problem(1, order=1, time=0.0)
    with pytest.raises(ValueError, match="leave time out"):
        mode.problem(1, mode.load, order=1, time=t)
    fd.FractionalProblem(mode.c, mode.k(1), u0=x + t, order=1, time=t)
    with pytest.raises(ValueError, match="NaN"):
        mode.problem(1, ufl.sqrt(0.5 - t) * v * ufl.dx, order=1, time=t).solve((0.1, 1))
