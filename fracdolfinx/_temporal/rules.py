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

_HYPERBOLA_NODES, _HYPERBOLA_ANGLE = 36, 1.03
_MAX_FLAT = 60_000
_STRIDE = 24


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


def hyperbola(level: int, abscissa: float) -> Rule:
    """The contour of Weideman and Trefethen (2007), for singularities on the real axis."""
    angle, count = _HYPERBOLA_ANGLE, _HYPERBOLA_NODES
    width = 4 * angle - np.pi
    reach = np.arccosh(((np.pi - 2 * angle) * WINDOW + width) / (width * np.sin(angle)))
    scale = np.pi * width / reach * count / (WINDOW * BASE**level)
    path = 1j * np.linspace(0, reach, count + 1) - angle
    weights = scale * np.cos(path) * reach / (count * np.pi)
    weights[0] /= 2
    return Rule(abscissa + scale * (1 + np.sin(path)), weights, 1e-15)


def aliasing(tol: float) -> float:
    """The share of later values that a line rule lets in: far below ``tol``, down to rounding."""
    return float(np.clip(2.7e-5 * tol, 2.5e-13, 1e-7))


def line(
    level: int,
    abscissa: float,
    frequency: float,
    transform: Callable[[np.ndarray], np.ndarray],
    tol: float,
) -> Rule:
    """A filtered Fourier series on a Bromwich line, which needs nothing of the left half-plane.

    The pass band starts at ``frequency`` and widens until ``transform``, an array
    [node, component], inverts to the same values as with a narrower one.
    """
    unit, damping = BASE**level, -np.log(aliasing(tol))
    # A short period needs few nodes, but magnifies rounding and the filter's leakage.
    units = max(12.0, WINDOW * damping / (34.8 - damping))
    sharpness = damping * (1 + WINDOW / units) - 5.8
    fade = _fade(sharpness, int(sharpness * units / np.pi))
    lags = unit * np.array([1, 1.3, 1.9, 2.9, 4.3, 6.1, 7.9])
    needed = frequency * units * unit / (2 * np.pi)
    narrow = int(min(max(needed, units), _MAX_FLAT))
    samples: list[np.ndarray] = []
    while True:
        flat = narrow + int(max(min(2 * narrow, 10 * units), narrow / 2))
        line = (damping + 2j * np.pi * np.arange(flat + len(fade))) / (units * unit)
        samples.append(transform(abscissa + line[sum(map(len, samples)) :]))
        weights, narrower = (
            _filter(n, fade, len(line)) * 2 / (units * unit) for n in (flat, narrow)
        )
        change = Rule(line, weights, 0).waves(lags) * (weights - narrower)
        values = np.concatenate(samples)
        sizes = np.linalg.norm(values, axis=1)
        size = sizes.max() / unit + 1e-300
        unsettled = np.linalg.norm((change @ values).real, axis=1).max() / size
        # Rounding in the phases grows with the band, so past this a wider one only gets worse.
        rounding = 1e-15 * lags[-1] * np.linalg.norm(change[-1] * line * sizes) / size
        if needed > _MAX_FLAT:
            return Rule(abscissa + line, weights, 1.0)
        if not unsettled > 120 * aliasing(tol) + rounding:
            return Rule(abscissa + line, weights, 0.4 * np.exp(-sharpness))
        if flat > _MAX_FLAT:
            return Rule(abscissa + line, weights, 30 * unsettled)
        narrow = flat


def _filter(flat: int, fade: np.ndarray, length: int) -> np.ndarray:
    weights = np.concatenate([np.ones(flat), fade, np.zeros(length - flat - len(fade))])
    weights[0] /= 2
    return weights


@lru_cache(maxsize=8)
def _fade(sharpness: float, length: int) -> np.ndarray:
    """From 1 to 0 along an integrated Kaiser window, whose leakage is nearly the least possible."""
    window = special.i0(sharpness * np.sqrt(1 - np.linspace(-1, 1, length) ** 2))
    return np.cumsum(window)[::-1] / window.sum()
