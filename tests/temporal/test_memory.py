"""Each memory against inversion in mpmath, and the balances of mass."""

from functools import cache

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import linalg
from support import references as ref
from support.spaces import parallel

import fracdolfinx as fd
from fracdolfinx import memory

TIMES = [1e-3, 0.4, 7, 300]


def one(s):
    return 1


def zones(s):
    return s * (1 + 2 * 0.3 / (s + 0.3) + 0.5 * 8 / (s + 8))


def blocks(mean):
    return lambda s: s * (1 + 2 * mean(mpmath.sqrt(s / 0.3)))


def log_normal(s):
    """The path of the integral is tilted away from the pole, which Talbot's nodes come close to."""
    s = complex(s)
    y = np.arange(-80, 81) / 5 + 0.5j * np.angle(s)
    mean = np.sum(np.exp(-(y**2) / 4.5) / (1 + s / (0.3 * np.exp(y)))) / 5
    return s * (1 + 2 * mean / np.sqrt(4.5 * np.pi))


def random_walk(s, exponent=0.7, t1=0.1, t2=50):
    """Equation 16 of Dentz, Cortis, Scher and Berkowitz (2004)."""
    gammas = mpmath.gammainc(-exponent, t1 / t2 + t1 * s) / mpmath.gammainc(-exponent, t1 / t2)
    return (1 / ((1 + t2 * s) ** exponent * mpmath.exp(t1 * s) * gammas) - 1) / t1


# The memory, its g, and its h where that is not g/s.
MEMORIES = {
    "caputo": (memory.Caputo(0.35), lambda s: s**0.35, None),
    "multi": (memory.MultiTerm([0.2, 1], [3, 0.5]), lambda s: 3 * s**0.2 + 0.5 * s, None),
    "distributed": (
        memory.Distributed(lambda order: 2.0 * (order > 0.43), 0.1, 0.9),
        lambda s: 2 * (s**0.9 - s**0.43) / mpmath.log(s),
        None,
    ),
    "tempered": (memory.Tempered(0.6, 2), lambda s: (s + 2) ** 0.6 - mpmath.mpf(2) ** 0.6, None),
    "fractional": (memory.FractionalMobileImmobile(0.5, 2, "empty"), lambda s: s + 2 * s**0.5, one),
    "fractional filled": (
        memory.FractionalMobileImmobile(0.5, 2, "equilibrium"),
        lambda s: s + 2 * s**0.5,
        None,
    ),
    "zones": (memory.FirstOrderExchange([2, 0.5], [0.3, 8], "empty"), zones, one),
    "zones filled": (memory.FirstOrderExchange([2, 0.5], [0.3, 8], "equilibrium"), zones, None),
    "blocks, slab": (
        memory.MatrixDiffusion(2, 0.3, immobile="empty"),
        blocks(lambda z: mpmath.tanh(z) / z),
        one,
    ),
    "blocks, cylinder": (
        memory.MatrixDiffusion(2, 0.3, "cylinder", "equilibrium"),
        blocks(lambda z: 2 * mpmath.besseli(1, z) / (z * mpmath.besseli(0, z))),
        None,
    ),
    "blocks, sphere": (
        memory.MatrixDiffusion(2, 0.3, "sphere", "empty"),
        blocks(lambda z: 3 * (z * mpmath.coth(z) - 1) / z**2),
        one,
    ),
    "log-normal": (memory.LogNormalExchange(2, 0.3, 1.5, "empty"), log_normal, one),
    "random walk": (memory.TruncatedPowerLaw(0.7, 0.1, 50), random_walk, None),
    "symbol": (memory.Symbol(lambda s: s / (s + 1) ** 0.3), lambda s: s / (s + 1) ** 0.3, None),
}
EXCHANGE = ("fractional", "zones", "blocks", "log-normal")


@pytest.fixture(scope="module")
def mode():
    return ref.OneMode()


@pytest.mark.parametrize(("rate", "decay"), [(1.7, 0), (0.2, 0.05)])
@pytest.mark.parametrize("name", MEMORIES)
def test_single_mode(mode, name, rate, decay):
    kind, g, h = MEMORIES[name]
    g = cache(g)
    h = h or (lambda s: g(s) / s)
    entry = one if name.startswith(EXCHANGE) else h
    loads = [
        (mode.load, fd.signals.Exponential(1)),
        fd.Injection(mode.load, fd.signals.Exponential(2)),
    ]
    solution = mode.problem(rate, loads, start=3, memory=kind, decay=decay).solve((1e-3, 300))

    @mpmath.workdps(25)
    def transform(s):
        z = mpmath.mpc(s) + decay
        return complex((3 * h(z) + 1 / (s + 1) + entry(z) / (s + 2)) / (g(z) + rate))

    expected = [3, *(ref.contour(transform, t) for t in TIMES)]
    assert mode.amplitude(solution, [0, *TIMES]) == pytest.approx(expected, rel=1e-9, abs=1e-11)


def test_a_growing_mode_under_a_general_memory(mode):
    kind, g, _ = MEMORIES["multi"]
    solution = mode.problem(-6, start=1, memory=kind).solve((0.1, 5))
    expected = ref.talbot(lambda s: g(s + 5) / (s + 5) / (g(s + 5) - 6), 5) * np.exp(25)
    assert mode.amplitude(solution, [5]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("decay", [0, 0.02])
@pytest.mark.parametrize("name", [parallel(x) if x == "zones" else x for x in MEMORIES])
def test_injected_mass_stays_in_a_closed_box(name, decay):
    data = fd.meshes.rectangle((1, 1), (10, 10), "quadrilateral")
    well = fd.forms.Well(4, at=(0.3, 0.45), signal=fd.signals.Pulse(1, 1.5))
    equation = fd.forms.Transport(data, capacity=0.3, diffusion=0.01, wells=[well])
    solution = equation.problem(memory=MEMORIES[name][0], decay=decay).solve((0.1, 100))
    times = np.array([1.25, 2, 100])
    mass = solution.functional(equation.mass(), times)
    if name.startswith(EXCHANGE):
        assert mass[-1] < 0.9
        mass += solution.immobile().functional(equation.mass(), times)
    ended = np.minimum(times, 1.5)
    entered = -np.expm1(-decay * (ended - 1)) / decay if decay else ended - 1
    assert mass == pytest.approx(4 * entered * np.exp(-decay * (times - ended)), rel=1e-9)


@pytest.mark.parametrize("name", [parallel("caputo"), "tempered", "fractional", "zones"])
def test_a_short_injection_is_a_point_mass(name):
    V, point = ref.square(10), fd.PointMass((0.3, 0.45), 2)
    burst = fd.Injection(point, fd.signals.Table([0, 1e-11], [1e11, 0], "step"))
    injected, placed = (
        fd.FractionalProblem(*ref.forms(V), L, u0=u0, memory=MEMORIES[name][0])
        .solve((0.01, 100), tol=1e-10)
        .probe([[0.3, 0.45], [0.9, 0.9]], [0.01, 1, 100])
        for L, u0 in ((burst, 0), (None, point))
    )
    assert injected == pytest.approx(placed, rel=1e-8)


@pytest.mark.parametrize(("start", "filled"), [("empty", 0), parallel("equilibrium", 1)])
def test_first_order_exchange_is_two_coupled_fields(start, filled):
    ratio, rate, decay, mesh = 1.5, 4.0, 0.3, fd.meshes.interval(1, 70).mesh
    V, W = (fem.functionspace(mesh, ("Lagrange", 1, shape)) for shape in (None, (2,)))
    (u, w), (v, z) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

    def transport(u, v):
        return (0.05 * u.dx(0) * v.dx(0) + u.dx(0) * v) * ufl.dx + u * v * ufl.ds

    def bump(x):
        return np.exp(-50 * (x[0] - 0.3) ** 2)

    c = (u * v + ratio * w * z) * ufl.dx
    k = transport(u, v) + ratio * rate * (u - w) * (v - z) * ufl.dx + decay * c
    pair = fd.FractionalProblem(c, k, u0=lambda x: [bump(x), filled * bump(x)], order=1)
    exchange = memory.FirstOrderExchange([ratio], [rate], immobile=start)
    single = fd.FractionalProblem(
        ref.forms(V)[0],
        transport(ufl.TrialFunction(V), ufl.TestFunction(V)),
        u0=bump,
        memory=exchange,
        decay=decay,
    ).solve((0.01, 5))
    points, times = [[0.3], [0.83]], [0, 0.01, 0.5, 5]
    both = pair.solve((0.01, 5), method="eigen").probe(points, times)
    assert single.probe(points, times) == pytest.approx(both[..., 0], abs=1e-9)
    assert single.immobile().probe(points, times) == pytest.approx(ratio * both[..., 1], abs=1e-9)


def test_with_memory_equals_a_new_solve():
    V = ref.square(16)

    def solve(kind):
        return fd.FractionalProblem(*ref.forms(V), u0=ref.disc, memory=kind).solve((1e-3, 10))

    base = solve(memory.Caputo(0.5))
    pairs = [(kind, kind) for kind, *_ in list(MEMORIES.values())[3::2]]
    pairs += [(memory.FractionalMobileImmobile(0.5, 0), memory.Caputo(1))]
    pairs += [(memory.FirstOrderExchange([0], [1]), memory.Caputo(1))]
    for kind, same in pairs:
        found, expected = (ref.gather(s(0.002)) for s in (base.with_memory(kind), solve(same)))
        assert found == pytest.approx(expected, abs=1e-8)
    with pytest.raises(ValueError, match='immobile="empty"'):
        base.with_memory(memory.FirstOrderExchange([1], [1]))


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ("not analytic", lambda: memory.Symbol(lambda s: abs(s) ** 0.5)),
        ("not analytic", lambda: memory.Symbol(lambda s: s, lambda s: 1 / (s - 3))),
        ("not analytic", lambda: memory.Symbol(lambda s: s.real**0.5 + 0 * s)),
        ("not analytic", lambda: memory.Symbol(lambda s: s + 1e-3 / ((s - 1) ** 2 + 9))),
        ("not analytic", lambda: memory.Symbol(lambda s: s, lambda s: (s - 1e6) ** 0.5)),
        ("not analytic", lambda: memory.Symbol(lambda s: s + 1e-15 / (s - 1e-7))),
        ("real for real s", lambda: memory.Symbol(lambda s: (1 + 0.1j) * s**0.5)),
        ("for an order above 1, use Caputo", lambda: memory.Symbol(lambda s: s**1.5)),
        ("resonates", lambda: memory.Symbol(lambda s: s + 1e4 / (s + 0.01))),
        ("grow with s", lambda: memory.Symbol(lambda s: 1 / s)),
        ("equal, non-zero length", lambda: memory.MultiTerm([0.5], [1, 2])),
        ("negative", lambda: memory.Distributed(lambda order: order - 0.5, 0, 1)),
        ("negative", lambda: memory.Tempered(0.5, -1)),
        ("equilibrium", lambda: memory.FirstOrderExchange([1], [1], immobile="full")),
    ],
)
def test_bad_memories(message, build):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(("order", "share"), [(0.95, 1), (0.9999, 1), (1, 1 / 3)])
def test_the_limit_at_zero_near_order_one(mode, order, share):
    kind = memory.FractionalMobileImmobile(order, 2, "empty")
    solution = mode.problem(1, mode.load, start=1, memory=kind).solve((0.1, 1))
    assert mode.amplitude(solution, [0]) == pytest.approx(share, rel=1e-12)


@pytest.mark.parametrize(
    "g",
    [
        lambda s: (s + 1) ** 0.5 - 1,
        lambda s: s + 0.1 * (1 - np.exp(-s)),
        lambda s: s + np.sqrt(s) * np.tanh(np.sqrt(s)),
        lambda s: s / np.log(2 + s),
    ],
)
def test_a_sound_symbol_is_accepted_after_a_few_thousand_samples(g):
    counts = []
    memory.Symbol(lambda s: counts.append(np.size(s)) or g(s))
    assert sum(counts) < 4000


@pytest.mark.parametrize(("a", "b"), [(0.02, 0.01), (1, 0.01), (1, 0.5), (1, 5)])
def test_a_weak_resonance_keeps_ringing(mode, a, b):
    """u′ + a z′ + u = 0 and z″ + b z′ + 1000 z = u, as three equations of first order."""
    kind = memory.Symbol(lambda s: s + a * s / (s**2 + b * s + 1000), lambda s: 1 + 0 * s)
    system, times = np.array([[-1, 0, -a], [0, 0, 1], [1, -1000, -b]]), [0.1, 1.1, 3, 9.33, 30]
    solution = mode.problem(1, None, start=1, memory=kind).solve((0.1, 30))
    expected = [linalg.expm(system * t)[0, 0] for t in times]
    assert mode.amplitude(solution, times) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("r", [100, 86400])
def test_formulas_that_cancel_for_tiny_s_are_accepted(mode, r):
    memory.Symbol(lambda s: np.log(1 + s / r))
    memory.Symbol(lambda s: s * (1 + 3 * (np.sqrt(s / r) / np.tanh(np.sqrt(s / r)) - 1) * r / s))
    times = np.array([0.1, 10]) / r
    typed, built_in = (
        mode.amplitude(mode.problem(r**0.6, None, start=1, memory=kind).solve(times), times)
        for kind in (memory.Symbol(lambda s: (s + r) ** 0.6 - r**0.6), memory.Tempered(0.6, r))
    )
    assert typed == pytest.approx(built_in, abs=1e-8)


def test_digits_that_a_formula_loses_count_in_the_estimate(mode):
    r, times = 86400, np.array([1e4, 1e5])
    typed = memory.Symbol(lambda s: (s + r) ** 0.6 - r**0.6)
    exact = mode.problem(1e-7, None, start=1, memory=memory.Tempered(0.6, r)).solve(times)
    with pytest.warns(fd.AccuracyWarning, match="the estimated error is"):
        solution = mode.problem(1e-7, None, start=1, memory=typed).solve(times)
        errors = np.abs(mode.amplitude(solution, times) / mode.amplitude(exact, times) - 1)
        assert 1e-8 < errors.max() < solution.error_estimate(times).max()
