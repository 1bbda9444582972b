"""A spectral power of K, against the sine transform and dense modes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import linalg
from support import references as ref
from support.spaces import parallel

import fracdolfinx as fd
from fracdolfinx._cli import main

SPAN, TOL = (1e-4, 10), 1e-8
TIMES = np.geomspace(*SPAN, 11)


@pytest.mark.parametrize(
    ("cells", "power", "order"),
    [
        (150, 0.3, 0.8),
        (150, 0.75, 1.0),
        parallel(40, 0.3, 0.5),
        (40, 0.05, 0.8),
        (6, 0.5, 0.8),
        (40, 0.5, 1.5),
    ],
)
def test_the_square_by_the_sine_transform(cells, power, order):
    V = ref.square(cells)
    u0, bcs = ref.interpolated(V, ref.disc), [ref.fixed_boundary(V)]
    problem = fd.FractionalProblem(*ref.forms(V), u0=u0, bcs=bcs, order=order, space_power=power)
    solution, exact = problem.solve(SPAN), ref.SineSquare(V, cells, u0)
    exact.rates **= power
    assert exact.errors(solution, TIMES, order).max() < TOL
    if cells == 40:
        assert exact.errors(solution.with_order(0.3), TIMES, 0.3).max() < TOL


def modes(c, k):
    rates, shapes = linalg.eigh(ref.matrix(k).toarray(), ref.matrix(c).toarray())
    return np.append(0, rates[1:]), shapes


@pytest.mark.parametrize("options", [None, {"pc_type": "mg"}])
def test_a_closed_box_with_a_pulse_and_another_memory_keeps_its_mass(options, folder):
    V = ref.square(16)
    (c, k), v = ref.forms(V), ufl.TestFunction(V)
    load = ref.interpolated(V, ref.disc) * v * ufl.dx
    L, memory = fd.Injection(load, fd.signals.Pulse(0, 1)), fd.memory.Tempered(0.6, 2)
    problem = fd.FractionalProblem(c, k, L, u0=0, memory=memory, space_power=0.4)
    solution, (rates, shapes), times = (
        problem.solve((0.1, 1e4), petsc_options=options),
        modes(c, k),
        [0.5, 2, 9],
    )

    def response(t):
        def transform(s):
            g = (s + 2) ** 0.6 - 2**0.6
            return g / s**2 / (g + rates**0.4)

        return shapes @ (ref.contour(transform, t) * (ref.vector(load) @ shapes)) if t > 0 else 0

    exact = [response(t) - response(t - 1) for t in times]
    assert ref.Full(c, k).errors(solution, times, exact).max() < TOL
    assert solution.functional(v * ufl.dx, [1e4]) == pytest.approx(ref.vector(load).sum(), rel=1e-9)
    solution.save(folder / "u.h5")
    loaded = fd.load(folder / "u.h5").probe([[0.2, 0.3]], times)
    assert loaded == pytest.approx(solution.probe([[0.2, 0.3]], times), abs=1e-13)


def test_stages_without_memory_and_with_it():
    V = ref.square(16)
    (c, k), u0, times = ref.forms(V), ref.interpolated(V, ref.disc), [0.1, 0.6, 2]
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    later, full = (0.1 + x[0]) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, ref.Full(c, k, u0)

    def relaxed(form, field, t, order):
        rates, shapes = modes(c, form)
        return shapes @ (
            fd.mittag_leffler(-(rates**0.5) * t**order, order) * (full.C @ field @ shapes)
        )

    start = ref.gather(u0)
    changed = [relaxed(later, relaxed(k, start, min(t, 0.5), 1), max(t - 0.5, 0), 1) for t in times]
    alike = [relaxed(k, start, t, 0.6) for t in times]
    for second, order, exact in ((later, 1, changed), (k, 0.6, alike)):
        stages = fd.Stages([0, 0.5], [k, second])
        solution = fd.FractionalProblem(c, stages, u0=u0, order=order, space_power=0.5).solve(
            (0.1, 2)
        )
        assert full.errors(solution, times, exact).max() < TOL


def test_the_case_key(tmp_path):
    (tmp_path / "case.toml").write_text("""
        mesh = { shape = "interval", size = 1, cells = 20, degree = 4 }
        equation = { order = 0.5, diffusion = 2, space_power = 0.3 }
        initial = { value = "sin(pi * x)" }
        boundary = [{ on = "all", value = 0 }]
        output = { times = [0.25, 4], probes = { middle = [0.5] }, plots = false }
    """)
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]) == 0
    t, found = np.loadtxt(tmp_path / "out" / "probes.csv", delimiter=",", skiprows=1).T
    assert found == pytest.approx(
        fd.mittag_leffler(-((2 * np.pi**2) ** 0.3) * t**0.5, 0.5), rel=1e-6
    )


def test_eigenpairs_have_the_power():
    mode = ref.OneMode()
    assert mode.problem(9, order=1, space_power=0.5).eigenpairs(1).values == pytest.approx([3])


def test_what_is_refused():
    V = ref.square(12)
    (c, k), u, v = ref.forms(V), ufl.TrialFunction(V), ufl.TestFunction(V)

    def solve(c=c, k=k, space_power=0.5, **more):
        memory = {} if isinstance(c, list) else {"order": 1}
        problem = fd.FractionalProblem(c, k, u0=ref.disc, space_power=space_power, **memory, **more)
        return problem.solve((0.1, 1))

    for message, change in {
        r"\(0, 1\]": {"space_power": 1.5},
        "symmetric": {"k": k + u.dx(0) * v * ufl.dx},
        "semidefinite": {"k": k - 0.1 * c},
        "must be 0": {"bcs": [ref.fixed_boundary(V, 1.0)]},
        "several terms": {"c": [fd.Term(c, 1), fd.Term(c, 0.5)]},
    }.items():
        with pytest.raises(ValueError, match=message):
            solve(**change)
    with pytest.raises(ValueError, match="no flux"):
        solve().dirichlet_flux(fem.Function(V), [1])
