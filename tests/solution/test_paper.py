"""Tables 1 to 6 and the tracer test of Sun, Chen and Sze, arXiv:1109.0641.

The tables are copied from the paper as text, since their last digits set the tolerances.
"""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
import ufl
from scipy.special import j0

import fracdolfinx as fd
from fracdolfinx.forms import Transport, Value

MESHES = Path(__file__).parents[2] / "meshes"
relaxation = fd.signals.Relaxation(1, 0.8)


def numbers(row):
    return np.array(row.split(), float)


def assert_rounds_to(values, row, unit=1.0):
    half_digits = [0.5 * 10.0 ** Decimal(text).as_tuple().exponent for text in row.split()]
    np.testing.assert_array_less(np.abs(np.divide(values, unit) - numbers(row)), half_digits)


def sine(x):
    return np.sin(np.pi * x[0] / 10)


def line(cells, degree, method="auto"):
    mesh = fd.meshes.interval(10.0, cells)
    transport = Transport(mesh, degree, diffusion=100 / np.pi**2, boundaries=[Value("all", 0)])
    return transport.problem(u0=sine, order=0.8).solve((0.1, 1e4), tol=1e-10, method=method)


def error_at_centre(solution, times):
    return np.abs(solution.probe([5.0], times)[:, 0] / relaxation(times) - 1)


def largest_errors(degree):
    errors = []
    for cells in (10, 20, 40, 80, 160):
        nodes = np.linspace(0, 10, degree * cells + 1)
        values = line(cells, degree).probe(nodes, [10])[0]
        errors.append(np.abs(values - sine([nodes]) * relaxation(10)).max())
    return np.array(errors)


@pytest.mark.parametrize("method", ["eigen", "krylov"])
@pytest.mark.parametrize(
    ("cells", "degree", "unit", "row"),
    [
        (10, 1, 1e-3, "1.3517 2.2855 3.0766 3.7734 4.3983 4.9644 5.4805 5.9530 6.3868"),
        (10, 2, 1e-6, "1.0525 0.4709 1.7646 2.9057 3.9302 4.8592 5.7070 6.4838 7.1975"),
        (100, 1, 1e-5, "1.3485 2.2814 3.0726 3.7703 4.3965 4.9643 5.4825 5.9572 6.3934"),
    ],
)
def test_table_1(cells, degree, unit, row, method):
    assert_rounds_to(error_at_centre(line(cells, degree, method), np.arange(1, 10) / 10), row, unit)


def test_table_2_linear():
    """The paper's last entry, 1.701717e-6, is one off in its last digit, as a closed form shows."""
    errors, angles = largest_errors(1), np.pi / np.array([10, 20, 40, 80, 160])
    assert_rounds_to(errors, "4.327591e-4 1.087320e-4 2.721688e-5 6.806336e-6 1.70172e-6")
    rates = 12 * np.sin(angles / 2) ** 2 / (angles**2 * (2 + np.cos(angles)))
    discrete = fd.mittag_leffler(-rates * 10**0.8, 0.8)
    assert errors == pytest.approx(relaxation(10) - discrete, rel=0, abs=1e-13)


def test_table_2_quadratic():
    """The paper's values carry about 1e-12 of rounding, so small ones count by size and rate."""
    errors = largest_errors(2)
    printed = numbers("7.739342e-7 4.909022e-8 3.080541e-9 1.937557e-10 1.265827e-11")
    assert errors == pytest.approx(printed, rel=0, abs=2e-12)
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(4, abs=0.1)


def test_table_3():
    times = [10, 100, 1000, 10000]
    assert_rounds_to(
        error_at_centre(line(100, 1), times), "1.0136e-4 8.4909e-5 8.2652e-5 8.2307e-5"
    )
    printed = numbers("1.3185e-9 1.0614e-9 1.0242e-9 1.0186e-9")  # these too carry rounding
    assert error_at_centre(line(100, 2), times) == pytest.approx(printed, rel=0.01, abs=0)


@pytest.mark.parametrize(
    ("cells", "row"),
    [
        (10, "0.9860e-4 0.9790e-4 0.9724e-4 0.9677e-4"),
        (20, "0.2459e-4 0.2441e-4 0.2425e-4 0.2413e-4"),
        (40, "0.6143e-5 0.6099e-5 0.6058e-5 0.6029e-5"),
    ],
)
def test_table_4(cells, row):
    def shape(x):
        return np.exp(x[0])

    ends, times = Value("all", shape, relaxation), [2, 4, 6, 8]
    transport = Transport(
        fd.meshes.interval(1.0, cells), diffusion=1, velocity=[2], boundaries=[ends]
    )
    values = transport.problem(u0=shape, order=0.8).solve((2, 8)).probe([0.5], times)[:, 0]
    assert_rounds_to(np.abs(values / (np.exp(0.5) * relaxation(times)) - 1), row)


@pytest.mark.parametrize(
    ("n", "row"),
    [
        (4, "6.5673e-2 6.1143e-2 5.7924e-2 5.6111e-2"),
        (8, "1.6937e-2 1.5786e-2 1.4929e-2 1.4444e-2"),
        pytest.param(16, "4.2664e-3 3.9778e-3 3.7602e-3 3.6368e-3", marks=pytest.mark.parallel),
    ],
)
def test_table_5(n, row):
    square, times = fd.meshes.rectangle([1, 1], [n, n], "quadrilateral"), np.array([2, 4, 6, 8])
    transport = Transport(square, diffusion=1 / np.pi**2, boundaries=[Value("all", 0)])
    problem = transport.problem(u0=lambda x: np.sin(np.pi * x[:2]).prod(axis=0), order=0.8)
    values = problem.solve((2, 8)).probe([[0.5, 0.5]], times)[:, 0]
    assert_rounds_to(np.abs(values / fd.mittag_leffler(-2 * times**0.8, 0.8) - 1), row)


@pytest.mark.parametrize(
    ("n", "row"),
    [
        (4, "0.38638 0.36233 0.37760 0.36603 0.33659 0.33404"),
        (8, "0.38681 0.36292 0.37804 0.36644 0.33687 0.33432"),
    ],
)
def test_table_6(n, row):
    """The paper gives neither the time nor the nodes; these agree to one in the last digit."""
    x = [0, 0.35355, 0.21339, 0.42678, 0.67533, 0.53033]
    y = [0, 0.35355, 0.21339, 0.17678, 0.27973, 0.53033]
    disk, arc = fd.meshes.quarter_disk(1.0, n), Value("arc", j0(1), relaxation)
    transport = Transport(disk, diffusion=1, boundaries=[arc], quadrature_degree=3)
    solution = transport.problem(u0=lambda x: j0(np.hypot(x[0], x[1])), order=0.8).solve((1, 1))
    values = solution.probe(np.column_stack([x, y]), [1])[0]
    assert values == pytest.approx(numbers(row), rel=0, abs=1e-5)


# Days, then u at the well for the orders 0.8, 0.92 and 1. The paper only draws these curves: the
# values are those of the closed form in Airy functions, inverted in 40 digits.
TRACER = numbers(
    """
    40    5.46469624e-05  1.85379019e-04  3.79158937e-04
    60    1.96128980e-04  5.81398899e-04  1.03080117e-03
    80    3.79288375e-04  9.60644401e-04  1.47363419e-03
    100   5.62645740e-04  1.23192499e-03  1.66168222e-03
    140   8.65472877e-04  1.48011440e-03  1.61027142e-03
    180   1.06921525e-03  1.49626328e-03  1.36523538e-03
    240   1.23439022e-03  1.35549377e-03  9.93205697e-04
    320   1.30177450e-03  1.10897437e-03  6.37049248e-04
    1000  8.27617682e-04  2.39949368e-04  2.88287539e-05
    """
).reshape(-1, 4)


@pytest.mark.parallel
def test_the_tracer_curve():
    mesh, v0 = fd.meshes.read(MESHES / "radial_tracer.geo"), 0.0564 / 0.023
    transport = Transport(
        mesh,
        2,
        capacity=60.127 - ufl.SpatialCoordinate(mesh.mesh)[0],
        diffusion=6.8 * v0,
        velocity=[v0],
        boundaries=[Value("far_field", 0)],
    )
    u0 = fd.PointMass([30.127], 30 * 20.81 / (2 * np.pi * 30.127 * 35 * 0.023 * 3.54))
    days, *curves = TRACER.T
    for order, curve in zip([0.8, 0.92, 1], curves, strict=True):
        values = transport.problem(u0=u0, order=order).solve((40, 1000)).probe([60.0], days)[:, 0]
        assert values == pytest.approx(curve, rel=1e-4, abs=0)
