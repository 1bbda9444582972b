"""Quadrature rules for Laplace inversion: f(t) = Re Σ weight · F(node) · exp(node · t).

The rule of level l serves every t from 4^l to 8 · 4^l. Levels are fixed, so the value at one
time cannot depend on which other times are asked for.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

BASE, WINDOW = 4.0, 8.0

# Weideman and Trefethen's error balance is best, and flat, near this angle for a window of 8. These
# are the fewest nodes that invert a ramp to rounding; see tests/temporal/test_rules.py.
_HYPERBOLA_NODES, _HYPERBOLA_ANGLE = 36, 1.03
HYPERBOLA_ERROR = 5e-14  # in that test; the Mittag-Leffler kernel has the same against mpmath
_SUM_ROUNDING = 1e-15  # of a sum of some dozens of terms

# Later values may be 1000 times the one that is read (see FLOOR), and then still count for 1/37.
_ALIASING_FRACTION = 2.7e-5
_LEAST_ALIASING, _MOST_ALIASING = 2.5e-13, 1e-7  # below the first, the period would grow fast
_ROUNDING_DAMPING = 34.8  # −ln of the rounding in a transform's values, 3.5 ε
_SHORTEST_PERIOD = 1.5 * WINDOW  # in units; it keeps the next period's start clear of the window
# Leakage falls with the distance from t = 0, so at the window's late end, where it is magnified
# most, the filter may be weaker by exp(5.8). test_rules.py holds the sum of both errors.
_LATE_LEAKAGE = 5.8
# The next five are checked on the fronts and jumps of test_rules.py and test_transport.py.
_KAISER_LEAKAGE = 0.4  # times exp(−sharpness)
_TRIAL_LAGS = np.array([1, 1.3, 1.9, 2.9, 4.3, 6.1, 7.9])  # in units, with no common period
_SETTLED = 120  # aliasings by which two bands may differ; the wider is then far better
_UNSETTLED = 30  # the error of a series that has not settled, over its last change
_LONGEST_WIDENING = 10  # in nodes for each unit of the period, unless that is under half the band
_MAX_FLAT = 60_000  # nodes of the pass band: about 100 MB for 100 columns
_STRIDE = 24  # about the root of a typical number of nodes


class Rule(NamedTuple):
    """Nodes in the upper half-plane, their weights, and the relative error left in the sum."""

    nodes: np.ndarray
    weights: np.ndarray
    error: float

    def waves(self, lags: np.ndarray) -> np.ndarray:
        """exp(node · lag), as [lag, node]."""
        nodes = self.nodes
        if nodes[0].real != nodes[-1].real:
            return np.exp(np.outer(lags, nodes))
        # On a line the nodes are evenly spaced, so few exponentials make all by products.
        coarse = np.exp(np.outer(lags, nodes[::_STRIDE]))
        fine = np.exp(np.outer(lags, nodes[:_STRIDE] - nodes[0]))
        return (coarse[:, :, None] * fine[:, None]).reshape(len(lags), -1)[:, : len(nodes)]


def level_of(lags: np.ndarray) -> np.ndarray:
    """The level whose unit 4^l is the largest that does not exceed each lag."""
    return (np.frexp(lags)[1] - 1) // 2


def hyperbola(level: int, abscissa: float = 0.0) -> Rule:
    """The trapezoidal rule on s(x) = abscissa + μ (1 + sin(ix − angle)), for real singularities.

    The reach of x and the scale μ are those of Weideman and Trefethen (2007), which
    balance the errors of discretisation and truncation over the window.
    """
    angle, count = _HYPERBOLA_ANGLE, _HYPERBOLA_NODES
    width = 4 * angle - np.pi
    reach = np.arccosh(((np.pi - 2 * angle) * WINDOW + width) / (width * np.sin(angle)))
    scale = np.pi * width / reach * count / (WINDOW * BASE**level)
    path = 1j * np.linspace(0, reach, count + 1) - angle
    weights = scale * np.cos(path) * reach / (count * np.pi)
    weights[0] /= 2
    return Rule(abscissa + scale * (1 + np.sin(path)), weights, _SUM_ROUNDING)


def aliasing(tol: float) -> float:
    """The share of later values that a line rule lets in: far below ``tol``, down to rounding."""
    return float(np.clip(_ALIASING_FRACTION * tol, _LEAST_ALIASING, _MOST_ALIASING))


def line(
    level: int,
    abscissa: float,
    frequency: float,
    transform: Callable[[np.ndarray], np.ndarray],
    tol: float,
) -> Rule:
    """A filtered Fourier series on a Bromwich line, which needs nothing of the left half-plane.

    With the period P, the nodes are s_k = abscissa + (damping + 2πik) / P. The series then gives
    f(t) + exp(−damping) f(t + P) + …, and a smooth filter on its terms blurs that by less than its
    leakage, at a unit or more from t = 0.

    The pass band starts at ``frequency`` and widens until ``transform``, an array
    [node, component], inverts to the same values as with a narrower one.
    """
    unit, damping = BASE**level, -np.log(aliasing(tol))
    # Errors in the sum are magnified by exp(damping · t / P). The period, in units, is the
    # shortest that keeps magnified rounding below the aliasing; the filter does so for leakage.
    period = max(_SHORTEST_PERIOD, WINDOW * damping / (_ROUNDING_DAMPING - damping))
    sharpness = damping * (1 + WINDOW / period) - _LATE_LEAKAGE
    fade = _fade(sharpness, int(sharpness * period / np.pi))  # its main lobe is one unit wide
    lags, needed = unit * _TRIAL_LAGS, frequency * period * unit / (2 * np.pi)
    narrow = int(min(max(needed, period), _MAX_FLAT))
    samples: list[np.ndarray] = []
    while True:
        flat = narrow + int(max(min(2 * narrow, _LONGEST_WIDENING * period), narrow / 2))
        line = (damping + 2j * np.pi * np.arange(flat + len(fade))) / (period * unit)
        samples.append(transform(abscissa + line[sum(map(len, samples)) :]))
        weights, narrower = (
            _filter(n, fade, len(line)) * 2 / (period * unit) for n in (flat, narrow)
        )
        change = Rule(line, weights, 0).waves(lags) * (weights - narrower)
        values = np.concatenate(samples)
        sizes = np.linalg.norm(values, axis=1)
        size = sizes.max() / unit + np.finfo(float).tiny
        unsettled = np.linalg.norm((change @ values).real, axis=1).max() / size
        # Rounding in the phases grows with the band, so past this a wider one only gets worse.
        rounding = _SUM_ROUNDING * lags[-1] * np.linalg.norm(change[-1] * line * sizes) / size
        if needed > _MAX_FLAT:
            return Rule(abscissa + line, weights, 1.0)
        if not unsettled > _SETTLED * aliasing(tol) + rounding:
            return Rule(abscissa + line, weights, _KAISER_LEAKAGE * np.exp(-sharpness))
        if flat > _MAX_FLAT:
            return Rule(abscissa + line, weights, _UNSETTLED * unsettled)
        narrow = flat


def _filter(flat: int, fade: np.ndarray, length: int) -> np.ndarray:
    """Ones, the fade, and zeros. The real node has no mirror image, so it counts half."""
    weights = np.concatenate([np.ones(flat), fade, np.zeros(length - flat - len(fade))])
    weights[0] /= 2
    return weights


@lru_cache(maxsize=8)
def _fade(sharpness: float, length: int) -> np.ndarray:
    """From 1 to 0 along an integrated Kaiser window, whose leakage is nearly the least possible."""
    window = special.i0(sharpness * np.sqrt(1 - np.linspace(-1, 1, length) ** 2))
    return np.cumsum(window)[::-1] / window.sum()
