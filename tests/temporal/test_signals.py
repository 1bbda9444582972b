"""Data that changes in time."""

import math
import tracemalloc

import mpmath
import numpy as np
import pytest
import ufl
from support import references as ref

import fracdolfinx as fd
from fracdolfinx import signals
from fracdolfinx._temporal.inversion.kept_factors import keeping_factors

RATE, ORDER = 3.0, 0.6
KINDS = [fd.memory.Caputo(ORDER), fd.memory.Symbol(lambda s: s**ORDER)]  # one for each rule


@pytest.fixture(scope="module")
def mode():
    return ref.OneMode()


def respond(mode, signal, t_range, times, **options):
    problem = mode.problem(RATE, (mode.load, signal), **(options or {"order": ORDER}))
    return mode.amplitude(problem.solve(t_range), times)


def step(t, power=0):
    """The response to t^power / power!, in enough digits to subtract."""
    if t <= 0:
        return 0
    return mpmath.invertlaplace(lambda s: s ** (-1 - power) / (s**ORDER + RATE), t, method="talbot")


@pytest.mark.parametrize(
    ("signal", "transform"),
    [
        (signals.Relaxation(2, 0.3), lambda s: s**-0.7 / (s**0.3 + 2)),
        (signals.Exponential(2), lambda s: 1 / (s + 2)),
        (signals.Exponential(-0.2), lambda s: 1 / (s - 0.2)),
        (signals.Power(-0.9), lambda s: mpmath.gamma(0.1) / s**0.1),
        (signals.Power(1), lambda s: s**-2),
        (signals.Power(2.5), lambda s: mpmath.gamma(3.5) / s**3.5),
        (math.sin, lambda s: 1 / (s * s + 1)),
        (lambda t: t**-0.5, lambda s: mpmath.sqrt(mpmath.pi / s)),
    ],
)
def test_smooth_signals(mode, signal, transform):
    times = [0.01, 0.3, 5, 12]
    expected = [ref.talbot(lambda s: transform(s) / (s**ORDER + RATE), t) for t in times]
    for kind in KINDS:
        found = respond(mode, signal, (0.01, 5), times, memory=kind)
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-11), kind


@pytest.mark.parametrize("kind", KINDS)
def test_just_after_a_jump_and_long_after_a_short_pulse(mode, kind):
    start, end = 1.0, 1.0 + 2**-20
    times = [start, np.nextafter(start, 2), start + 1e-9, end, end + 1e-10, 1.1, 1e3, 1e6]
    with mpmath.workdps(40):
        expected = [float(step(mpmath.mpf(t) - start) - step(mpmath.mpf(t) - end)) for t in times]
    found = respond(mode, signals.Pulse(start, end), (1e-10, 1e6), times, memory=kind)
    assert found[0] == 0
    assert found[1:] == pytest.approx(
        expected[1:], rel=1e-4 if isinstance(kind, fd.memory.Symbol) else 1e-7, abs=0
    )


@pytest.mark.parametrize("kind", ["linear", "step", "callable"])
def test_tables_are_sums_of_steps_and_ramps(mode, kind):
    knots, values = np.array([0.3, 0.5, 1.7, 2.0]), np.array([1.0, -2, 4, 0.5])
    times = [0.2, 0.3, 0.31, 0.5, 0.1 + 0.2 + 0.2 + 1e-15, 1.9, 40]
    if kind == "step":
        terms = [
            (jump, knot, 0) for jump, knot in zip(np.diff(values, prepend=0), knots, strict=True)
        ]
        times.pop(4)
    else:
        kinks = np.diff(np.diff(values) / np.diff(knots), prepend=0, append=0)
        terms = [(1, 0.3, 0), *((kink, knot, 1) for kink, knot in zip(kinks, knots, strict=True))]
    with mpmath.workdps(20):
        expected = [float(sum(a * step(t - at, power) for a, at, power in terms)) for t in times]
    table = signals.Table(knots, values, "step" if kind == "step" else "linear")
    signal = (lambda t: np.interp(t, knots, values, left=0)) if kind == "callable" else table
    assert respond(mode, signal, (0.005, 40), times) == pytest.approx(expected, abs=1e-10)


def test_ten_thousand_rows_at_ten_thousand_times(mode):
    random = np.random.default_rng(1)
    knots, values = np.cumsum(random.uniform(0.005, 0.015, 10_000)), random.random(10_000)
    values[0] = 0
    # At order 1 each row advances the exact solution by a closed form.
    expected = np.zeros(10_000)
    for row, (gap, rise) in enumerate(zip(np.diff(knots), np.diff(values), strict=True)):
        lag = rise / gap / RATE**2
        left = expected[row] - values[row] / RATE + lag
        expected[row + 1] = values[row + 1] / RATE - lag + left * np.exp(-RATE * gap)
    tracemalloc.start()
    found = respond(mode, signals.Table(knots, values), (0.01, 101), knots, order=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == pytest.approx(expected, abs=1e-10)
    assert peak < 3e8


@pytest.mark.parametrize("order", [pytest.param(0.4, marks=pytest.mark.parallel), 1])
def test_manufactured_solution_with_several_signals(order):
    """u = t² x² + t x lies in the space, so no mesh error hides the error in time."""
    data = fd.meshes.interval(1, 50)
    x = ufl.SpatialCoordinate(data.mesh)[0]
    sources = [
        (2 / math.gamma(3 - order) * x**2, signals.Power(2 - order)),
        (x / math.gamma(2 - order), signals.Power(1 - order)),
        (6 * x - 2, signals.Power(2)),
        (3, signals.Table([0, 10], [0, 10])),
    ]
    ends = [
        fd.forms.Value("right", 1.0, lambda t: t * t + t),
        fd.forms.Flux("left", -1, signals.Power(1)),
    ]
    equation = fd.forms.Transport(data, 2, diffusion=1, velocity=3, source=sources, boundaries=ends)
    times, points = np.array([[0], [0.01], [0.7], [3]]), np.array([0, 0.37, 1])
    found = equation.problem(order=order).solve((0.01, 3)).probe(points, times[:, 0])
    assert found == pytest.approx((times * points) ** 2 + times * points, abs=1e-9)


@pytest.mark.parallel
def test_a_dirichlet_pulse_is_two_steps_and_times_are_independent():
    def solve(signal):
        inlet = [fd.forms.Value("left", 2.0, signal)]
        equation = fd.forms.Transport(
            fd.meshes.interval(1, 90), diffusion=0.1, velocity=1, boundaries=inlet
        )
        return equation.problem(order=0.9).solve((0.01, 10))

    pulse, constant, points = solve(signals.Pulse(0, 1)), solve(None), [0, 0.05, 1]
    times = np.array([0, 0.01, 1, 1.01, 3, 10])
    expected = constant.probe(points, times)
    expected[3:] -= constant.probe(points, times[3:] - 1)
    found = pulse.probe(points, times)
    assert found == pytest.approx(expected, abs=2e-8)
    assert found[:, 0].tolist() == pytest.approx([2, 2, 2, 0, 0, 0], abs=1e-12)
    alone = np.array([pulse.probe(points, [t])[0] for t in times])
    assert alone == pytest.approx(found, abs=1e-12)


def test_the_limit_at_zero_of_a_singular_source(mode):
    assert respond(mode, signals.Power(-ORDER), (0.1, 1), [0]) == pytest.approx(
        math.gamma(1 - ORDER)
    )
    assert respond(mode, signals.Power(-0.5), (0.1, 1), [0]) == 0
    with pytest.raises(ValueError, match="infinite at t = 0"):
        respond(mode, signals.Power(-0.7), (0.1, 1), [0])


def test_a_callable_that_cannot_be_followed_warns(mode):
    random = np.random.default_rng(0)
    with pytest.warns(fd.AccuracyWarning, match="missed"):
        mode.problem(RATE, (mode.load, lambda t: random.random()), order=1).solve(
            (0.1, 1), method="eigen"
        )


def test_a_callable_that_turns_rough_after_the_range_warns_there(mode):
    random = np.random.default_rng(0)
    problem = mode.problem(RATE, (mode.load, lambda t: random.random() if t > 1 else 1), order=1)
    solution = problem.solve((0.1, 1))
    with pytest.warns(fd.AccuracyWarning, match="at t = 1.2"):
        solution(1.2)


def test_values_at_jumps_come_from_before():
    assert signals.Pulse(1, 2)([0, 1, 1.5, 2, 2.1]).tolist() == [0, 0, 1, 1, 0]
    table = signals.Table([1, 2, 2, 4], [1, 3, 5, 7])
    assert table([1, 1.5, 2, 3, 9]).tolist() == [0, 2, 3, 6, 7]
    assert signals.Table([0, 1], [4, 5], "step")([0, 1, 2]).tolist() == [4, 4, 5]


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ("must end", lambda: signals.Pulse(2, 1)),
        ("exceed -1", lambda: signals.Power(-1)),
        ("sort its rows", lambda: signals.Table([0, 2, 1], [0, 0, 0])),
        ("NaN", lambda: signals.Table([0, 1], [0, np.nan])),
        ("one value a time", lambda: signals.Table([0, 1], [0])),
        ("NaN", lambda: respond(ref.OneMode(), lambda t: np.nan, (0, 1), [1])),
    ],
)
def test_bad_signals(message, build):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_callable_pulse_early_in_a_long_range_is_seen(mode):
    found = respond(mode, lambda t: 100 < t < 101, (0.5, 1e4), [101.5])
    assert found == pytest.approx(float(step(1.5) - step(0.5)), rel=1e-9)
    assert respond(mode, lambda t: t**-ORDER, (0.1, 1), [0]) == pytest.approx(math.gamma(1 - ORDER))


@pytest.mark.parallel
def test_signals_on_the_same_unknowns_add_up(mode):
    ends = ref.fixed_boundary(mode.V, 1.0)
    bcs = [(ends, signals.Pulse(0, 2)), (ends, signals.Pulse(1, 3))]
    solution = fd.FractionalProblem(mode.c, mode.k(1), u0=0, bcs=bcs, order=1).solve((0.1, 4))
    assert solution.probe([0], [0.5, 1.5, 2.5, 3.5])[:, 0] == pytest.approx([1, 2, 1, 0], abs=1e-12)


@pytest.mark.parametrize("order", [0.8, 1])
def test_a_long_noisy_table_meets_tol_just_after_its_rows(order):
    random = np.random.default_rng(0)
    rows = np.cumsum(random.uniform(0.5, 1.5, 500)) / 20
    values = 1 + np.sin(rows) + 0.5 * random.normal(size=len(rows))
    signal = fd.signals.Table([0, *rows], [0, *values])
    inlet = fd.forms.Value("left", 1.0, signal)
    column = fd.forms.Transport(fd.meshes.interval(1.0, 300), diffusion=0.01, boundaries=[inlet])
    problem, times = column.problem(order=order), rows[:-1] + 10 ** random.uniform(-6, -2, 499)
    solution, exact = (problem.solve((0.05, rows[-1]), method=m) for m in ("krylov", "eigen"))
    assert solution.error_estimate(times).max() < 1e-8
    mean = column.mass()
    assert solution.functional(mean, times) == pytest.approx(
        exact.functional(mean, times), abs=1e-8
    )


def test_kept_factors_serve_shorter_and_longer_rules():
    signal = fd.signals.Table(np.arange(30.0), np.random.default_rng(0).random(30))
    line, times = fd.meshes.interval(1.0, 40), np.linspace(0.3, 29, 50)

    def curves():
        inlet = [fd.forms.Inflow("left", 1.0, signal)]
        columns = (
            fd.forms.Transport(line, diffusion=D, velocity=[1.0], boundaries=inlet)
            for D in (0.2, 0.02, 0.2, 0.1)
        )
        return [c.problem(order=1).solve((0.3, 29)).probe([0.7], times) for c in columns]

    with keeping_factors():
        kept = curves()
    np.testing.assert_allclose(kept, curves(), atol=1e-10)
