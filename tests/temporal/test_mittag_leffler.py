import mpmath as mp
import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erfcx, exprel, rgamma, wofz

from benchmarks import kernel
from benchmarks.kernel import reference, sample_plane, sample_sizes, worst_error
from fracdolfinx import mittag_leffler

# Near 0, the reference is quick only for an order whose reciprocal is exactly a whole number.
ORDERS = (1 / 128, *kernel.ORDERS[1:])
RELATIVE = 1e-300
PARAMETERS = [(0.01, 1), (0.5, 0), (0.8, 0.8), (0.999, 1), (1, 1), (1, 2.5), (1, -2), (0.5, 300)]


@pytest.fixture
def rng():
    return np.random.default_rng(7)


# One point for each of the reference's three series.
@pytest.mark.parametrize(("alpha", "x"), [(0.7, 3.0), (0.7, 500.0), (0.25, 2.0)])
def test_the_reference_agrees_with_an_integral_representation(alpha, x):
    a = mp.mpf(alpha)

    def density(r):
        return mp.exp(-(r ** (1 / a))) * x / (r**2 + 2 * r * x * mp.cospi(a) + x**2)

    exact = mp.sinpi(a) / (a * mp.pi) * mp.quad(density, [0, 1, 3, 10, 50])
    assert_allclose(reference(-x, alpha), float(exact), rtol=1e-14)


@pytest.mark.parametrize(
    ("z", "alpha", "beta"),
    [
        (-27, 0.5, 1),
        (-28, 0.5, 1),
        (-1 + 1e-12, 0.125, 1),
        (0, 1, 2),
        (-1e-17, 1, 2),
        (-1e12, 0.8, 0.8),
        (-40, 1 - 2**-53, 1),
        (-40, 1 - 1e-12, 1 - 1e-12),
        (-3, 1e-9, 1e-9),
        (1, 0.01, 1),
        (40, 0.99, -149),
        (800, 1, 180),
        (45, 0.5, 250),
    ],
)
def test_hard_points(z, alpha, beta):
    assert_allclose(mittag_leffler(z, alpha, beta), reference(z, alpha, beta).real, rtol=2e-13)


def test_published_values():
    assert_allclose(mittag_leffler(-30, 0.5), 0.018795888861416751, rtol=1e-14)
    assert_allclose(mittag_leffler(-1, 0.125), 0.48195208153504835, rtol=1e-14)


@pytest.mark.parametrize("alpha", [*ORDERS, 0.996])
def test_relative_accuracy_on_the_negative_axis(alpha, rng):
    z = -np.concatenate([sample_sizes(rng, alpha, 3), np.geomspace(4, 200, 4), [1e6, 1e12, 1e30]])
    for beta in (1.0, alpha, alpha + 1, alpha + 2, alpha + rng.uniform(0, 11)):
        assert worst_error(z, alpha, beta, RELATIVE) < 1e-11


@pytest.mark.parametrize("alpha", ORDERS)
def test_relative_accuracy_on_the_positive_axis(alpha, rng):
    z = np.append(sample_sizes(rng, alpha, 2), 690**alpha)
    for beta in (1.0, alpha, alpha + 1, alpha + rng.uniform(0, 11)):
        assert worst_error(z, alpha, beta, RELATIVE) < 1e-12


@pytest.mark.parametrize("alpha", ORDERS)
def test_accuracy_over_the_plane(alpha, rng):
    for beta in (1.0, alpha, 0.0, rng.uniform(1, 12), rng.uniform(-12, 0)):
        assert worst_error(sample_plane(rng, alpha, 3), alpha, beta, 1) < 1e-12


@pytest.mark.parametrize("alpha", [0.3, 0.9])
def test_accuracy_where_the_pole_crosses_the_branch_cut(alpha):
    angles = alpha * np.pi + np.array([-1e-9, 0, 1e-9])
    z = np.outer(np.array([0.3, 5, 40, 1e4]) ** alpha, np.exp(1j * angles)).ravel()
    assert worst_error(z, alpha, 1.0, 1) < 1e-12


def test_order_one_half_is_the_faddeeva_function(rng):
    x = np.geomspace(1e-8, 1e30, 50_000)
    assert_allclose(mittag_leffler(-x, 0.5), erfcx(x), rtol=2e-14)
    # Dense enough to put the pole beside every node of the contour.
    z = rng.uniform(-9, 9, 100_000) + 1j * rng.uniform(-9, 9, 100_000)
    assert_allclose(mittag_leffler(z, 0.5), wofz(-1j * z), rtol=5e-13, atol=5e-13)


def test_order_one_is_elementary():
    x = np.linspace(-700, 700, 20_001)
    assert_array_equal(mittag_leffler(x, 1), np.exp(x))
    assert_allclose(mittag_leffler(x, 1, 0), x * np.exp(x), rtol=2e-13)
    assert_allclose(mittag_leffler(x, 1, 2), exprel(x), rtol=2e-13)


@pytest.mark.parametrize("alpha", [1.001, 1.2, 1.5, 1.9, 2.0])
def test_orders_up_to_2(alpha):
    z = np.outer([0.3, 0.7, 5, 40, 90], np.exp(1j * np.pi * np.array([0, 0.3, 0.5, 0.8])))
    for beta in (1.0, 2.0, alpha, alpha + 1, 0.0, -1.5):
        series = taylor_series(alpha, beta, 90)
        for points in (z.ravel(), -z[:, 0].real, z[:, 0].real):
            exact = np.array([*map(series, points)])
            found = mittag_leffler(points, alpha, beta)
            assert found.dtype == points.dtype
            assert (np.abs(found - exact) < 1e-12 * np.maximum(np.abs(exact), 1)).all()


def taylor_series(alpha, beta, radius):
    """The function up to a radius. The coefficients are the cost, so all points share them."""

    def terms(size):
        return 60 + int(5 * size ** (1 / alpha))

    digits = mp.workdps(40 + int(radius ** (1 / alpha)))
    with digits:
        coefficients = [mp.rgamma(mp.mpf(alpha) * k + beta) for k in range(terms(radius) + 1)]
    return digits(lambda z: complex(polyval(mp.mpmathify(z), coefficients[: terms(abs(z))])))


def test_orders_above_1_at_their_ends():
    x = np.array([0, 1, 30, 1e3])
    assert mittag_leffler(-(x**2), 2) == pytest.approx(np.cos(x), abs=1e-12)
    assert mittag_leffler(-1e12, 1.5) == pytest.approx(1e-12 * rgamma(-0.5), rel=1e-9, abs=0)
    assert mittag_leffler([-np.inf, 1e300, np.inf], 1.5).tolist() == [0, np.inf, np.inf]
    assert np.isnan(mittag_leffler(np.nan, 1.5))


def test_the_recurrence_in_beta_holds(rng):
    for alpha, beta in zip(rng.uniform(0.01, 1, 60), rng.uniform(-3, 12, 60), strict=True):
        z = sample_plane(rng, alpha, 200)
        z = z[abs(z) < 100**alpha]
        left = mittag_leffler(z, alpha, beta)
        right = rgamma(beta) + z * mittag_leffler(z, alpha, alpha + beta)
        assert_allclose(left, right, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("alpha", ORDERS)
def test_relaxation_is_positive_and_monotone(alpha):
    values = mittag_leffler(-np.geomspace(1e-6, 700, 20_000), alpha)
    assert 0 < values[-1] < values[0] < 1
    assert (np.diff(values) < 0).all()


@pytest.mark.parametrize(("alpha", "beta"), PARAMETERS)
def test_a_value_does_not_depend_on_its_neighbours(alpha, beta, rng):
    plane = sample_plane(rng, alpha, 20)
    for z in (plane, plane.real):
        alone = np.array([mittag_leffler(point, alpha, beta) for point in z])
        assert_array_equal(mittag_leffler(np.tile(z, 300), alpha, beta), np.tile(alone, 300))


@pytest.mark.parametrize(("alpha", "beta"), PARAMETERS)
@pytest.mark.filterwarnings("error")
def test_extreme_arguments(alpha, beta):
    z = np.array([np.nan, -np.inf, 0, 1e300, np.inf])
    expected = [np.nan, 0, rgamma(beta), np.inf, np.inf]
    assert_allclose(mittag_leffler(z, alpha, beta), expected, rtol=1e-15)
    assert_allclose(mittag_leffler(z + 0j, alpha, beta).real, expected, rtol=1e-15)
    assert np.isnan(mittag_leffler(complex(1, np.nan), alpha, beta))
    assert np.isinf(mittag_leffler(1e300 + 1j, alpha, beta))
    assert abs(mittag_leffler(-1e300 + 1e300j, alpha, beta)) < 1e-299


def test_shapes_and_types_follow_the_input():
    assert isinstance(mittag_leffler(-1, 0.5), float)
    assert isinstance(mittag_leffler(1j, 0.5), complex)
    assert mittag_leffler(np.empty((0, 3)), 0.5).shape == (0, 3)
    assert mittag_leffler([-1 + 0j], 0.5).dtype == complex
    z = -np.arange(24, dtype=np.float32).reshape(2, 3, 4).T
    assert_allclose(mittag_leffler(z, 0.5), erfcx(-z.astype(float)), rtol=2e-14, strict=True)


@pytest.mark.parametrize(("alpha", "beta"), PARAMETERS)
def test_the_input_is_left_alone(alpha, beta):
    for point in (-1e9, -2, 0.1, 2, 1e9, 2j):
        z = np.full(3, point * 1.0)
        assert not np.shares_memory(mittag_leffler(z, alpha, beta), z)
        assert (z == point).all()


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ((1, 0), ValueError, "alpha"),
        ((1, 2.5), ValueError, "alpha"),
        ((1, np.nan), ValueError, "alpha"),
        ((1, [0.3, 0.5]), TypeError, "alpha"),
        ((1, "0.5"), TypeError, "alpha"),
        ((1, 0.5, 1j), TypeError, "beta"),
        ((1, 0.5, np.inf), ValueError, "beta"),
        ((1, 0.5, np.nan), ValueError, "beta"),
        ((1, 0.5, -1e9), ValueError, "beta"),
        (("1", 0.5), TypeError, "z"),
        ((None, 0.5), TypeError, "z"),
    ],
)
def test_bad_arguments_are_named(arguments, error, cause):
    with pytest.raises(error, match=f"^{cause} must"):
        mittag_leffler(*arguments)
