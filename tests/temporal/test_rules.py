"""The inversion rules and the kernels' fits, against known transforms."""

import numpy as np
import pytest
from scipy import special

from fracdolfinx._reduction.small.singularities import roots
from fracdolfinx._temporal.inversion import rules
from fracdolfinx._temporal.laws.kernels import fit_exponentials
from fracdolfinx._temporal.laws.storage import StorageLaw
from fracdolfinx._temporal.spans import Span
from fracdolfinx.memory import Caputo

UNITS = np.linspace(1, 8, 29)


def inverted(rule, transform, lags):
    return (rule.waves(lags) @ (rule.weights * transform(rule.nodes))).real


def line_for(transform, level=0, abscissa=0.0, frequency=0.0, tol=1e-8):
    return rules.line(level, abscissa, frequency, lambda s: transform(s)[:, None], tol)


def test_levels_are_powers_of_four():
    assert rules.level_of(np.array([0.249, 0.25, 1, 3.999, 4, 4.0**20])).tolist() == [
        -2,
        -1,
        0,
        0,
        1,
        20,
    ]


@pytest.mark.parametrize("level", [-15, 0, 9])
@pytest.mark.parametrize(
    ("transform", "function"),
    [
        (lambda s: 1 / s, np.ones_like),
        (lambda s: s**-2, lambda t: t),
        (lambda s: 1 / (s + 3), lambda t: np.exp(-3 * t)),
        (lambda s: s**-0.5, lambda t: (np.pi * t) ** -0.5),
        (lambda s: 1 / (s + s**0.5), lambda t: special.erfcx(t**0.5)),
        (lambda s: np.exp(-(s**0.5)) / s, lambda t: special.erfc(0.5 / t**0.5)),
    ],
)
def test_the_hyperbola_is_exact_to_rounding_over_its_window(level, transform, function):
    unit = 4.0**level
    found = inverted(rules.hyperbola(level), lambda s: unit * transform(unit * s), unit * UNITS)
    assert found == pytest.approx(function(UNITS), abs=rules.HYPERBOLA_ERROR)


def test_both_rules_move_right_of_growth():
    def transform(s):
        return 1 / (s - 5)

    for rule in (rules.hyperbola(0, 5.0), line_for(transform, abscissa=5.0)):
        assert inverted(rule, transform, UNITS) == pytest.approx(np.exp(5 * UNITS), rel=1e-11)


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_the_line_errs_by_its_aliasing(tol):
    error = inverted(line_for(np.reciprocal, tol=tol), np.reciprocal, UNITS) - 1
    assert rules.aliasing(tol) / 2 < np.abs(error).max() < 10 * rules.aliasing(tol) < 1e-3 * tol


def test_the_line_reaches_a_frequency_that_it_is_told_of():
    def transform(s):
        return s / (s * s + 300**2)

    found = inverted(line_for(transform, frequency=300), transform, UNITS)
    assert found == pytest.approx(np.cos(300 * UNITS), abs=1e-10)


def test_the_line_widens_for_a_sharp_front_and_owns_up_to_a_jump():
    def front(s):
        return np.exp(500 * (1 - np.sqrt(1 + 4 * s / 250))) / s  # Péclet 1000, arriving at t = 4

    ahead, behind = ((4 + sign * UNITS) / np.sqrt(0.016 * UNITS) for sign in (-1, 1))
    expected = (special.erfc(ahead) + special.erfcx(behind) * np.exp(1000 - behind**2)) / 2
    assert inverted(line_for(front), front, UNITS) == pytest.approx(expected, abs=1e-11)
    assert line_for(lambda s: np.exp(-2.9001 * s) / s).error > 1e-4


@pytest.mark.parametrize("order", [0.05, 0.5, 0.95])
def test_a_power_law_as_exponentials(order):
    fit = fit_exponentials(lambda s: s ** (order - 1), Span(1e-3, 1e2))
    s = np.geomspace(1e-3, 1e5, 50) * np.exp(1.2j)
    assert fit(s) == pytest.approx(s ** (order - 1), rel=1e-12)


def test_singularities_of_one_and_of_two_terms():
    eigenvalues = np.array([-8, 5, 1 - 30j, 1 + 30j])
    found = roots((StorageLaw(Caputo(1), 0.5),), np.ones((4, 1)), eigenvalues)
    assert found == pytest.approx([7.5, -1.5 + 30j])
    laws = StorageLaw(Caputo(1)), StorageLaw(Caputo(0.5))
    assert roots(laws, np.array([[1.0, 2]]), np.array([-15 + 0j])) == pytest.approx([9])
