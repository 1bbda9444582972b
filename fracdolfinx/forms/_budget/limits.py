"""When, and over how much of the domain, a concentration is above a limit."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx._space.elements.sampling import position_sampler, subdivision, value_sampler

_SCANNED = 500  # times, evenly and geometrically spaced each
SHORTEST_LAG = 1e-4  # of the whole span: the scan begins this soon after a jump
_ROOT_ERROR = 1e-10  # of the time; the curve itself is no better
_CELLS_AT_ONCE = 20_000


def times_above(
    curve: Callable[[np.ndarray], ArrayLike], limit: float, times: ArrayLike
) -> list[tuple[float, float]]:
    """The spans in which a curve is above a limit, between the first and the last of some times.

    Their ends are roots, or those first and last times. The curve is scanned at the given times, at
    1,500 more that crowd just after those, and then at each peak and dip.

    Args:
        curve: From an array of times to their values, such as ``lambda t: solution.probe([x], t)``.
        limit: The value to compare with.
        times: They should include any time at which the data jump.

    Returns:
        A pair (from, to) for each span.

    Example:
        >>> spans = fd.forms.times_above(np.sin, 0.5, [0, 6])
        >>> np.round(spans, 4)
        array([[0.5236, 2.618 ]])
    """
    return spans_above(lambda t: np.reshape(curve(t), (len(t), 1)), limit, times)[0]


def spans_above(
    curves: Callable[[np.ndarray], np.ndarray], limit: float, times: ArrayLike
) -> list[list[tuple[float, float]]]:
    """The same for each of some curves [time, curve], which are always read together."""
    from scipy.optimize import elementwise  # it is slow to import, and most runs have no limit

    limit, given = _checks.finite(limit, "limit"), np.unique(_checks.times(times))

    def excess(t: np.ndarray, column: np.ndarray, sign: np.ndarray | float = 1.0) -> np.ndarray:
        return np.asarray(sign * (curves(t)[np.arange(len(t)), column.astype(int)] - limit))

    scanned = scanned_times(given)
    values = curves(scanned) - limit
    sizes, signs = np.abs(values), np.sign(values)
    # Between its neighbours, a turn can go at most about as far again as it has come.
    smaller_step = np.minimum(sizes[:-2], sizes[2:]) - sizes[1:-1]
    larger_step = np.maximum(sizes[:-2], sizes[2:]) - sizes[1:-1]
    before, columns = np.nonzero((smaller_step > 0) & (larger_step > sizes[1:-1]))
    if before.size:
        brackets = tuple(scanned[before + n] for n in range(3))
        own = columns, signs[before + 1, columns]
        nearest = elementwise.find_minimum(excess, brackets, args=own, maxiter=20).x
        scanned = np.union1d(scanned, nearest[np.isfinite(nearest)])
        values = curves(scanned) - limit
    is_above = values > 0
    changes, columns = np.nonzero(np.diff(is_above, axis=0))
    roots, tolerances = scanned[changes], {"xrtol": _ROOT_ERROR}
    if changes.size:
        around = roots, scanned[changes + 1]
        roots = elementwise.find_root(excess, around, args=(columns,), tolerances=tolerances).x
    ends = (
        np.concatenate([given[:1][own[:1]], roots[columns == column], given[-1:][own[-1:]]])
        for column, own in enumerate(is_above.T)
    )
    return [[(start, end) for start, end in own.reshape(-1, 2).tolist()] for own in ends]


def scanned_times(given: np.ndarray, count: int = _SCANNED) -> np.ndarray:
    """Some rising times, and three times ``count`` more that crowd just after them."""
    if not (span := np.ptp(given)):
        return given
    lags = np.geomspace(SHORTEST_LAG * span, span, count)
    after_each = given[:, None] + np.geomspace(lags[0], span, count // len(given))
    even = np.linspace(given[0], given[-1], count)
    times = np.concatenate([given, even, given[0] + lags, after_each.ravel()])
    return np.unique(times[times <= given[-1]])


def extent_above(function: fem.Function, limit: float, *, axisymmetric: bool = False) -> float:
    """The length, area or volume in which a scalar Function is above a limit. Collective.

    It is exact for linear simplices. Other cells are cut into simplices, three to each degree.

    Args:
        function: Such as ``solution(t)``.
        limit: The value to compare with.
        axisymmetric: Take x as the radius, and so measure rings.

    Example:
        >>> V = fem.functionspace(fd.meshes.interval(1.0, 20).mesh, ("Lagrange", 1))
        >>> ramp = fem.Function(V)
        >>> ramp.interpolate(lambda x: x[0])
        >>> round(fd.forms.extent_above(ramp, 0.33), 6)
        0.67
    """
    V, limit = function.function_space, _checks.finite(limit, "limit")
    mesh, degree = V.mesh, V.ufl_element().degree
    is_linear = mesh.ufl_domain().is_piecewise_linear_simplex_domain() and degree == 1
    points, simplices = subdivision(
        mesh.topology.cell_name(), 1 if is_linear else 3 * max(degree, 1)
    )
    values_of, positions_of = value_sampler(function, points), position_sampler(mesh, points)
    cells, total = owned_cells(mesh), 0.0
    size = max(_CELLS_AT_ONCE // len(simplices), 1)
    for start in range(0, len(cells), size):
        values = values_of(cells[start : start + size])[:, :, 0] - limit
        is_reached = values.max(axis=1) > 0
        corners = positions_of(cells[start : start + size][is_reached])[:, simplices]
        edges = corners[:, :, 1:] - corners[:, :, :1]
        volumes = np.sqrt(np.abs(np.linalg.det(edges @ edges.mT))) / math.factorial(edges.shape[2])
        at_corners = values[is_reached][:, simplices]
        order = np.argsort(at_corners)
        weights = 2 * np.pi * corners[..., 0] if axisymmetric else np.ones(order.shape)
        rising = (np.take_along_axis(part, order, axis=-1) for part in (at_corners, weights))
        total += np.sum(volumes * _positive_part(*rising)[1])
    return float(mesh.comm.allreduce(total))


def _positive_part(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fraction of each simplex where a linear function is positive, plain and weighted.

    The values rise from corner to corner. The plane where they are 0 cuts the edge from the first
    corner to the last, and that point parts the simplex into two cones. Each has the positive
    fraction of its base, and its centroid is the mean of its apex and the base's corners.
    """
    low, high, count = values[..., 0], values[..., -1], values.shape[-1]
    if count == 1:
        return 1.0 * (high > 0), (high > 0) * weights[..., 0]
    is_cut = (low <= 0) & (high > 0)
    share = np.where(is_cut, high / np.where(is_cut, high - low, 1), high > 0)
    apex = share * weights[..., 0] + (1 - share) * weights[..., -1]
    upper, lower = (_positive_part(values[..., s], weights[..., s]) for s in np.s_[1:, :-1])
    fraction, of_bases = (share * a + (1 - share) * b for a, b in zip(upper, lower, strict=True))
    return fraction, (apex * fraction + (count - 1) * of_bases) / count
