"""Coefficients that change in stages, with the memory carried across."""

import math

import numpy as np
import pytest
import ufl
from support import references as ref
from support.spaces import parallel

import fracdolfinx as fd
from fracdolfinx import memory, signals


@pytest.fixture(scope="module")
def mode():
    return ref.OneMode()


@pytest.mark.parametrize(
    ("kind", "decay", "velocity"),
    [
        parallel(memory.Caputo(0.15), 0, None),
        (memory.Caputo(0.9), 0.3, 1),
        (memory.FractionalMobileImmobile(0.5, 2, "equilibrium"), 0, None),
        (memory.FirstOrderExchange([2], [0.7], "empty"), 0.1, None),
    ],
)
def test_splitting_a_constant_problem_changes_nothing(kind, decay, velocity):
    def solve(diffusion):
        equation = fd.forms.Transport(
            fd.meshes.interval(1, 100),
            diffusion=diffusion,
            velocity=velocity,
            source=(1, signals.Relaxation(1, 0.5)),
            boundaries=[fd.forms.Value("left", 2.0, signals.Pulse(0.1, 1.5))],
            wells=[fd.forms.Well(3, at=[0.4], signal=signals.Pulse(0.2, 0.8))],
        )
        problem = equation.problem(u0=lambda x: x[0], memory=kind, decay=decay, trapping=False)
        solution = problem.solve((0.01, 20))
        points, times = [0.1, 0.5, 1], [0.3, 0.5, 0.51, 1, 1.51, 4, 20]
        readings = [
            solution.probe(points, times),
            equation.flux(solution, "left", times)[:, None] / 20,
        ]
        if not isinstance(kind, memory.Caputo):
            readings.append(solution.immobile().probe(points, times) / 10)
        return np.hstack(readings)

    assert solve(fd.Stages([0, 0.5, 1.5], [0.1] * 3)) == pytest.approx(solve(0.1), abs=3e-8)


@pytest.mark.parametrize("order", [0.3, 0.8])
def test_one_change_against_the_convolution_integral(mode, order):
    """After the change, u is the old solution less the new response to (k₂ − k₁) times it."""

    def old(t):
        return fd.mittag_leffler(-(t**order), order)

    stages = fd.Stages([0, 1], [mode.k(1), mode.k(5)])
    solution = mode.problem(stages, start=1, order=order).solve((1e-4, 50))
    times = [1.0001, 1.2, 3, 50]
    exact = [ref.after_a_change(order, 1, 5, 1, t, old) for t in times]
    assert mode.amplitude(solution, times) == pytest.approx(exact, abs=1e-10)


@pytest.mark.parallel
def test_order_one_is_a_product_of_exponentials():
    data = fd.meshes.rectangle((1, 1), (12, 12), "quadrilateral")
    starts, speeds = [0, 0.3, 0.5], [[1, 0], [-0.5, 0.5], [0, 0]]
    equation = fd.forms.Transport(
        data, diffusion=0.05, velocity=fd.Stages(starts, speeds), boundaries=[fd.forms.Value("all")]
    )
    u0 = ref.interpolated(equation.function_space, ref.disc)
    solution = equation.problem(u0=u0, order=1).solve((0.01, 1))
    state, ends, expected = ref.gather(u0), [0.3, 0.5, 1], []
    for k, duration in zip(equation.k.values, np.subtract(ends, starts), strict=True):
        full = ref.Full(equation.c, k, bcs=[equation.bcs[0][0]])
        full.start = full.C @ state
        expected.append(state := full.exponential(duration))
    assert full.errors(solution, ends, expected).max() < 1e-8


def test_a_later_stage_wakes_modes_that_the_first_leaves_at_rest():
    data = fd.meshes.interval(1, 100)
    x = ufl.SpatialCoordinate(data.mesh)[0]
    equation = fd.forms.Transport(data, diffusion=0.1, reaction=fd.Stages([0, 2], [0.0, -3 * x]))
    solution = equation.problem(u0=1, order=0.6, trapping=False).solve((0.01, 5))
    fresh = fd.FractionalProblem(equation.c, equation.k.values[1], u0=1, order=0.6).solve((0.01, 5))
    assert solution.probe([0, 1], [2.01, 5]) == pytest.approx(
        fresh.probe([0, 1], [0.01, 3]), abs=1e-8
    )


def test_smooth_coefficients_converge(mode):
    """With k = 1 + t and a source to match, the amplitude is t²."""

    def source(t):
        return 2 * t**1.5 / math.gamma(2.5) + (1 + t) * t**2

    def error(count):
        edges = np.linspace(0, 1, count + 1)
        stages = fd.Stages(edges[:-1], [mode.k(1 + t) for t in (edges[:-1] + edges[1:]) / 2])
        solution = mode.problem(stages, (mode.load, source), order=0.5).solve((0.5, 1))
        return abs(mode.amplitude(solution, [1])[0] - 1)

    coarse, fine = error(8), error(40)
    assert fine < 1e-3
    assert coarse / fine > 6


def test_against_pycaputo(mode):
    pytest.importorskip("pycaputo")
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    def stepped(steps):
        # The mean of both sides at the change keeps the trapezoidal rule second order.
        def rate(t):
            return np.interp(t, [0.5 - 1e-7, 0.5 + 1e-7], [1, 4]) if abs(t - 0.5) > 1e-8 else 2.5

        method = caputo.Trapezoidal(
            ds=(CaputoDerivative(0.7),),
            control=make_fixed_controller(1 / steps, tstart=0.0, nsteps=steps),
            source=lambda t, y: np.sin(3 * t) - rate(t) * y,
            source_jac=lambda t, y: np.array([-rate(t)]),
            y0=(np.array([1.0]),),
        )
        last = [e for e in evolve(method, dtinit=1 / steps) if isinstance(e, StepCompleted)][-1]
        return last.t, last.y[0]

    stages = fd.Stages([0, 0.5], [mode.k(1), mode.k(4)])
    problem = mode.problem(stages, (mode.load, lambda t: math.sin(3 * t)), start=1, order=0.7)
    solution = problem.solve((0.01, 1.1))
    gaps = [abs(mode.amplitude(solution, [t])[0] - y) for t, y in map(stepped, (100, 400))]
    assert gaps[1] < 1e-5
    assert gaps[0] > 6 * gaps[1]


def test_loads_in_stages_are_pulses(mode):
    staged = mode.problem(2, fd.Stages([0, 1], [mode.load, 3 * mode.load]), order=0.5)
    pulsed = mode.problem(2, (mode.load, signals.Table([0, 1], [1, 3], "step")), order=0.5)
    found, expected = (mode.amplitude(p.solve((0.01, 9)), [1, 1.01, 9]) for p in (staged, pulsed))
    assert found == pytest.approx(expected, rel=1e-10)
    with pytest.raises(ValueError, match="rise from 0"):
        fd.Stages([1, 2], [mode.load] * 2)


def test_reading_far_past_the_range_is_right_or_announced(mode):
    stages = fd.Stages([0, 1], [mode.k(1), mode.k(1)])
    solution = mode.problem(stages, start=1, order=0.5).solve((0.1, 2))
    assert mode.amplitude(solution, [1e3]) == pytest.approx(
        fd.mittag_leffler(-(1e3**0.5), 0.5), rel=1e-8
    )
    with pytest.warns(fd.AccuracyWarning, match="wider t_range"):
        solution(1e7)


def test_a_flow_that_turns():
    """Under first-order exchange the whole memory is one more field, so the reference restarts."""
    data = fd.meshes.rectangle((1, 1), (24, 24), "quadrilateral")
    equation = fd.forms.Transport(
        data,
        diffusion=0.025,
        velocity=fd.Stages([0, 0.3], [[1, 0], [-0.5, 1]]),
        boundaries=[fd.forms.Value("all")],
    )
    u0 = ref.interpolated(equation.function_space, ref.disc)
    solution = equation.problem(u0=u0, memory=memory.FirstOrderExchange([2], [3], "empty")).solve(
        (0.02, 3)
    )
    assert solution.basis_size < 300

    def advance(k, mobile, immobile, duration):
        full = ref.Full(equation.c, k, bcs=[equation.bcs[0][0]])

        def transform(s):
            full.start = full.C @ (mobile + 6 * immobile / (s + 3))
            u = full.transform(s, s + 6 * s / (s + 3), 1, 0j)
            return np.array([u, (3 * u + immobile) / (s + 3)])

        return full, ref.euler(transform, duration, 20)

    _, change = advance(equation.k.values[0], ref.gather(u0), 0 * ref.gather(u0), 0.3)
    full, end = advance(equation.k.values[1], *change, 0.5)
    assert full.errors(solution, [0.3, 0.8], [change[0], end[0]]).max() < 1e-8
