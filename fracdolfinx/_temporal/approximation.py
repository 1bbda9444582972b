"""Approximate a function of time by polynomial pieces."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from fracdolfinx._temporal.piecewise import Piecewise

_DEGREE = 9
_MAX_PIECES = 40_000
_EVEN_PANELS = 256
_PANELS_PER_OCTAVE = 24
_HALVINGS = 120  # toward t = 0, where signals are often singular

# The ends are sampled, just inside, so that a jump cannot hide between two panels.
_POINTS = (chebyshev.chebpts2(_DEGREE + 3) * (1 - 1e-13) + 1) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, _DEGREE + 2)).T
_TO_POWERS = np.array(
    [
        np.pad(Chebyshev.basis(n, [0, 1]).convert(kind=Polynomial).coef, (0, _DEGREE - n))
        for n in range(_DEGREE + 1)
    ]
)


def approximate(
    function: Callable[[np.ndarray], np.ndarray],
    start: float,
    end: float,
    *,
    shortest: float,
    tolerance: float,
) -> Piecewise:
    """Halve panels until each is within ``tolerance`` of the function's size after ``shortest``."""
    edges = np.linspace(start, end, _EVEN_PANELS + 1)
    if start == 0:
        # Panels shrink in step with t, wherever that is finer than the even ones.
        lowest, highest = min(shortest, edges[1]), edges[32]
        count = int(_PANELS_PER_OCTAVE * np.log2(highest / lowest))
        graded = np.geomspace(lowest, highest, count, endpoint=False)
        edges = np.concatenate(
            [[0], lowest * 0.5 ** np.arange(_HALVINGS, 0, -1), graded, edges[32:]]
        )
    pieces = _refined(function, edges, shortest, tolerance)
    # Halving corners a jump between neighbouring floats. Start again with an edge on it, or the
    # slivers around it would turn rounding into steep slopes.
    slivers = pieces.starts[pieces.widths < 1e-9 * pieces.starts]
    if not slivers.size:
        return pieces
    slivers = np.union1d(slivers, np.nextafter(slivers, 0))
    after = np.nextafter(slivers, np.inf)
    before, behind = function(slivers), function(after)
    jumps = after[np.abs(behind - before) > 1e-10 * np.maximum(np.abs(before), np.abs(behind))]
    return _refined(function, np.union1d(edges, jumps), shortest, tolerance)


def _refined(
    function: Callable[[np.ndarray], np.ndarray],
    edges: np.ndarray,
    shortest: float,
    tolerance: float,
) -> Piecewise:
    lows, highs, end = edges[:-1], edges[1:], edges[-1]
    values = _sample(function, lows, highs)
    masses = np.abs(values).mean(axis=1) * (highs - lows)
    size = max(np.abs(values[highs >= shortest]).max(), masses.sum() / end, 1e-300)
    accepted: list[np.ndarray] = []
    error = 0.0
    while True:
        widths = highs - lows
        series = values @ _TO_CHEBYSHEV
        misfit = np.abs(series[:, _DEGREE + 1 :]).sum(axis=1)
        local = np.maximum(np.abs(values).max(axis=1), size)
        clock_noise = 8 * np.spacing(highs) * np.ptp(values, axis=1) / widths
        clock_noise = np.minimum(clock_noise, 1e-9 * local)  # more than that is a jump
        is_point = (highs <= np.nextafter(lows, np.inf)) | (lows == 0)
        good = (misfit <= tolerance * local + clock_noise) | is_point
        if sum(map(len, accepted)) + len(lows) + np.count_nonzero(~good) > _MAX_PIECES:
            error, good = max(error, (misfit / local).max()), np.ones_like(good)
        # Nothing finer can be known of these; the first may hold a singularity, and some mass.
        series[is_point] = np.outer(np.median(values[is_point], axis=1), np.eye(_DEGREE + 3)[0])
        rough = is_point & (misfit > tolerance * local)
        error = max(error, 10 * np.abs(series[rough, 0]) @ widths[rough] / (size * end))
        powers = series[good, : _DEGREE + 1] @ _TO_POWERS
        accepted.append(np.column_stack([lows[good], widths[good], powers]))
        if good.all():
            break
        middles = (lows + highs)[~good] / 2
        lows, highs = np.append(lows[~good], middles), np.append(middles, highs[~good])
        values = _sample(function, lows, highs)
    table = np.concatenate(accepted)
    table = table[np.argsort(table[:, 0])]
    return Piecewise(table[:, 0], table[:, 1], table[:, 2:], error)


def _sample(
    function: Callable[[np.ndarray], np.ndarray], lows: np.ndarray, highs: np.ndarray
) -> np.ndarray:
    times = lows[:, None] + np.outer(highs - lows, _POINTS)
    times = np.clip(times, np.nextafter(lows, np.inf)[:, None], np.nextafter(highs, 0)[:, None])
    values = function(times.ravel()).reshape(times.shape)
    if not np.isfinite(values).all():
        raise ValueError(f"a signal is NaN or infinite at t = {times[~np.isfinite(values)][0]:g}")
    return values
