"""Approximate a scalar function of time by polynomial pieces.

Its values are cheap, so thousands of them search it for jumps and short pulses that nobody has
announced. ``separation`` serves vectors, whose every value costs an assembly, and is told of those.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from fracdolfinx._errors import InputError
from fracdolfinx._temporal.asymptotes import mean_over_end
from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.inversion.piecewise import Piecewise

DEGREE = 9  # the highest whose transforms the rules invert to rounding
_MAX_PIECES = 40_000  # about a second of a user's function; the error that is left is reported
# With 12 samples a panel, these put a sample within 1/200 of every time, as the manual promises.
_EVEN_PANELS, _PANELS_PER_OCTAVE = 256, 24
_GRADED_UP_TO = 32  # the even panel whose width is that of a graded one: about 24 / ln 2
_HALVINGS = 120  # toward t = 0, where signals are often singular; t^−0.6 has 1e-14 of its mass left
_SLIVER = 1e-9  # of its time: only a jump or a kink draws a panel this narrow
_FLOAT_JUMP = 1e-10  # of the value, between neighbouring floats
_CLOCK_ROUNDINGS = 8  # by which a user's formula may err in t
MOST_CLOCK_NOISE = 1e-9  # of the value; more than that is a jump
_SAME_POWER = 0.01  # t^p ln t passes for a power, with an error that is reported
_UNSEEN_MASS = 10  # a panel that cannot be halved may be off by so many times what it shows

# The ends are sampled, just inside, so that a jump cannot hide between two panels.
_POINTS = (chebyshev.chebpts2(DEGREE + 3) * (1 - 1e-13) + 1) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, DEGREE + 2)).T
TO_POWERS = np.array(
    [
        np.pad(Chebyshev.basis(n, [0, 1]).convert(kind=Polynomial).coef, (0, DEGREE - n))
        for n in range(DEGREE + 1)
    ]
)


def approximate(
    function: Callable[[np.ndarray], np.ndarray],
    start: float,
    end: float,
    *,
    shortest: float,
    tolerance: float,
    jumps: np.ndarray,
) -> Piecewise:
    """Halve panels until each is within ``tolerance`` of the function's size after ``shortest``."""
    edges = np.linspace(start, end, _EVEN_PANELS + 1)
    if start == 0:
        # Panels shrink in step with t, wherever that is finer than the even ones.
        lowest, highest = min(shortest, edges[1]), edges[_GRADED_UP_TO]
        count = int(_PANELS_PER_OCTAVE * np.log2(highest / lowest))
        graded = np.geomspace(lowest, highest, count, endpoint=False)
        edges = np.concatenate(
            [[0], lowest * 0.5 ** np.arange(_HALVINGS, 0, -1), graded, edges[_GRADED_UP_TO:]]
        )
    edges = np.union1d(edges, jumps[(jumps > start) & (jumps < end)])
    pieces = _refined(function, edges, shortest, tolerance)
    # Halving corners a jump between neighbouring floats. Start again with an edge on it, or the
    # slivers around it would turn rounding into steep slopes.
    slivers = pieces.starts[pieces.widths < _SLIVER * pieces.starts]
    if not slivers.size:
        return pieces
    slivers = np.union1d(slivers, np.nextafter(slivers, 0))
    after = np.nextafter(slivers, np.inf)
    before, behind = function(slivers), function(after)
    found = after[
        np.abs(behind - before) > _FLOAT_JUMP * np.maximum(np.abs(before), np.abs(behind))
    ]
    return _refined(function, np.union1d(edges, found), shortest, tolerance)


def _refined(
    function: Callable[[np.ndarray], np.ndarray],
    edges: np.ndarray,
    shortest: float,
    tolerance: float,
) -> Piecewise:
    """Interpolate at two degrees more than is kept: the last two coefficients are the misfit."""
    lows, highs, end = edges[:-1], edges[1:], edges[-1]
    values = _sample(function, lows, highs)
    masses = np.abs(values).mean(axis=1) * (highs - lows)
    size = max(np.abs(values[highs >= shortest]).max(), masses.sum() / end, TINY)
    accepted: list[np.ndarray] = []
    error = 0.0
    while True:
        widths = highs - lows
        series = values @ _TO_CHEBYSHEV
        misfit = np.abs(series[:, DEGREE + 1 :]).sum(axis=1)
        local = np.maximum(np.abs(values).max(axis=1), size)
        clock_noise = _CLOCK_ROUNDINGS * np.spacing(highs) * np.ptp(values, axis=1) / widths
        clock_noise = np.minimum(clock_noise, MOST_CLOCK_NOISE * local)
        is_point = (highs <= np.nextafter(lows, np.inf)) | (lows == 0)
        good = (misfit <= tolerance * local + clock_noise) | is_point
        if sum(map(len, accepted)) + len(lows) + np.count_nonzero(~good) > _MAX_PIECES:
            error, good = max(error, (misfit / local).max()), np.ones_like(good)
        # Nothing finer can be known of these; the first may hold a singularity, and some mass.
        series[is_point] = np.outer(np.median(values[is_point], axis=1), np.eye(DEGREE + 3)[0])
        rough = is_point & (misfit > tolerance * local)
        unseen = np.abs(series[:, 0]) * rough
        if lows[0] == 0 and rough[0]:
            series[0, 0], unseen[0] = _singular_mean(values[0], series[0, 0])
        error = max(error, _UNSEEN_MASS * unseen @ widths / (size * end))
        powers = series[good, : DEGREE + 1] @ TO_POWERS
        accepted.append(np.column_stack([lows[good], widths[good], powers]))
        if good.all():
            break
        middles = (lows + highs)[~good] / 2
        lows, highs = np.append(lows[~good], middles), np.append(middles, highs[~good])
        values = _sample(function, lows, highs)
    table = np.concatenate(accepted)
    table = table[np.argsort(table[:, 0])]
    return Piecewise(table[:, 0], table[:, 1], table[:, 2:], error)


def _singular_mean(values: np.ndarray, median: float) -> tuple[float, float]:
    """The first panel's mean if it holds a power of t, and how far two estimates of it differ."""
    if not (values * values[-1] > 0).all():
        return median, abs(median)
    exponents = np.log(values[1:3] / values[-1]) / np.log(_POINTS[1:3] / _POINTS[-1])
    if np.ptp(exponents) > _SAME_POWER:
        return median, abs(median)
    first, second = (values[-1] * mean_over_end(exponent, "a signal") for exponent in exponents)
    return first, abs(first - second)


def _sample(
    function: Callable[[np.ndarray], np.ndarray], lows: np.ndarray, highs: np.ndarray
) -> np.ndarray:
    """Values as [panel, point], from strictly inside each panel."""
    times = lows[:, None] + np.outer(highs - lows, _POINTS)
    times = np.clip(times, np.nextafter(lows, np.inf)[:, None], np.nextafter(highs, 0)[:, None])
    values = function(times.ravel()).reshape(times.shape)
    if not np.isfinite(values).all():
        raise InputError(f"a signal is NaN or infinite at t = {times[~np.isfinite(values)][0]:g}")
    return values
