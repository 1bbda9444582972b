"""Quadrature rules for Laplace inversion: f(t) = Re Σ weight · F(node) · exp(node · t).

The rule of level l serves every t from 4^l to 8 · 4^l. Levels are fixed, so the value at one
time cannot depend on which other times are asked for.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

BASE, WINDOW = 4.0, 8.0

_HYPERBOLA_NODES, _HYPERBOLA_ANGLE = 36, 1.03
_PERIOD, _DIGITS = 40.0, 29.0  # aliasing and the filter's leakage are both exp(-_DIGITS)
_FADE = int(_DIGITS * _PERIOD / np.pi)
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


def line(
    level: int, abscissa: float, frequency: float, transform: Callable[[np.ndarray], np.ndarray]
) -> Rule:
    """A filtered Fourier series on a Bromwich line, which needs nothing of the left half-plane.

    The pass band starts at ``frequency`` and widens until ``transform``, an array
    [node, component], inverts to the same values as with a narrower one.
    """
    period = _PERIOD * BASE**level
    lags = BASE**level * np.array([1, 1.3, 1.9, 2.9, 4.3, 6.1, 7.9])
    needed = frequency * period / (2 * np.pi)
    narrow = int(min(max(needed, 40), _MAX_FLAT))
    values: list[np.ndarray] = []
    while True:
        flat = narrow + max(80, min(2 * narrow, 400), narrow // 2)
        nodes = abscissa + (_DIGITS + 2j * np.pi * np.arange(flat + _FADE)) / period
        values.append(transform(nodes[sum(map(len, values)) :]))
        samples = np.concatenate(values)
        weights = _filter(flat) * 2 / period
        change = weights - np.pad(_filter(narrow), (0, flat - narrow)) * 2 / period
        waves = Rule(nodes - abscissa, weights, 0).waves(lags) * change
        sizes = np.linalg.norm(samples, axis=1)
        size = sizes.max() / BASE**level + 1e-300
        unsettled = np.linalg.norm((waves @ samples).real, axis=1).max() / size
        # Rounding in the phases grows with the band, so past this a wider one only gets worse.
        rounding = 1e-15 * lags[-1] * np.linalg.norm(waves[-1] * nodes * sizes) / size
        if needed > _MAX_FLAT:
            return Rule(nodes, weights, 1.0)
        if not unsettled > 3e-11 + rounding:
            return Rule(nodes, weights, 1e-13)
        if flat > _MAX_FLAT:
            return Rule(nodes, weights, 30 * unsettled)
        narrow = flat


def _filter(flat: int) -> np.ndarray:
    weights = np.concatenate([np.ones(flat), _fade()])
    weights[0] /= 2
    return weights


@cache
def _fade() -> np.ndarray:
    """From 1 to 0 along an integrated Kaiser window, whose leakage is nearly the least possible."""
    window = special.i0(_DIGITS * np.sqrt(1 - np.linspace(-1, 1, _FADE) ** 2))
    return np.cumsum(window)[::-1] / window.sum()
