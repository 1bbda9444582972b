"""Piecewise polynomials of time, and their exact exponential moments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.inversion.rules import Rule

_TAYLOR_TERMS, _TAYLOR_RADIUS = 24, 2.0  # the first term left out is 2²⁴ / 24!, or 3e-17
_LEAST_JUMP = 1e-7  # of the largest value; the pieces of a smooth function meet more closely


def interval_of(starts: ArrayLike, times: np.ndarray) -> np.ndarray:
    """The index of the last start before each time: a start belongs to the interval before it."""
    return np.maximum(np.searchsorted(starts, times) - 1, 0)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Piece i is Σ coefficients[i, p] · ((t − starts[i]) / widths[i])^p, until the next start.

    The first piece starts at 0 and the last never ends. A start belongs to the piece before it.
    ``error`` is the relative distance to the function that the pieces stand for.
    """

    starts: np.ndarray
    widths: np.ndarray
    coefficients: np.ndarray
    error: float = 0.0

    @classmethod
    def steps(cls, starts: np.ndarray, values: np.ndarray) -> Piecewise:
        """The function that holds each value from its start on."""
        return cls(starts, np.ones(len(starts)), values[:, None])

    @property
    def degree(self) -> int:
        return self.coefficients.shape[1] - 1

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self.around(self.index(times), times, np.zeros_like(times))[:, 0]

    def index(self, times: np.ndarray) -> np.ndarray:
        """The piece that holds each time."""
        return interval_of(self.starts, times)

    def around(self, index: np.ndarray, origins: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Coefficients of the given pieces in the variable (t − origin) / unit."""
        shifted = self.coefficients[index]
        offsets = (origins - self.starts[index]) / self.widths[index]
        for done in range(self.degree):
            for power in range(self.degree - 1, done - 1, -1):
                shifted[:, power] += offsets * shifted[:, power + 1]
        return shifted * (units / self.widths[index])[:, None] ** np.arange(self.degree + 1)

    def after(self, start: float) -> Piecewise:
        """The same function, of the time since ``start``."""
        first = int(np.searchsorted(self.starts, start, side="right")) - 1
        index = np.arange(first, len(self.starts))
        origins, widths = np.maximum(self.starts[index], start), self.widths[index]
        return Piecewise(origins - start, widths, self.around(index, origins, widths), self.error)

    def constant_value(self, start: float, end: float) -> float | None:
        """The value between two times, if it is constant there."""
        first = int(np.searchsorted(self.starts, start, side="right")) - 1
        during = self.coefficients[first : np.searchsorted(self.starts, end)]
        is_constant = not during[:, 1:].any() and (during[:, 0] == during[0, 0]).all()
        return float(during[0, 0]) if is_constant else None

    def times(self, steps: Piecewise) -> Piecewise:
        """The product with a function that is constant on each of its pieces."""
        starts = np.union1d(self.starts, steps.starts)
        own, step = (np.searchsorted(p.starts, starts, side="right") - 1 for p in (self, steps))
        coefficients = self.around(own, starts, self.widths[own]) * steps.coefficients[step]
        return Piecewise(starts, self.widths[own], coefficients, self.error)

    def then(self, later: Piecewise) -> Piecewise:
        """These pieces, followed by later ones."""
        return Piecewise(
            np.concatenate([self.starts, later.starts]),
            np.concatenate([self.widths, later.widths]),
            np.concatenate([self.coefficients, later.coefficients]),
            max(self.error, later.error),
        )

    def jumps(self) -> tuple[np.ndarray, np.ndarray]:
        """The times of the jumps after t = 0, and their sizes over the largest value."""
        sizes = np.abs(self.coefficients[1:, 0] - self(self.starts[1:]))
        sizes /= np.abs(self.coefficients[:, 0]).max() + TINY
        return self.starts[1:][sizes > _LEAST_JUMP], sizes[sizes > _LEAST_JUMP]

    def kinks(self) -> tuple[np.ndarray, np.ndarray]:
        """Where straight pieces meet, and their changes of slope over the largest value."""
        if self.degree != 1:
            return np.zeros(0), np.zeros(0)
        changes = np.abs(np.diff(self.coefficients[:, 1] / self.widths))
        return self.starts[1:], changes / (np.abs(self.coefficients[:, 0]).max() + TINY)

    def quickest_change(self, since: float, until: float) -> float:
        """The time in which the steepest slope would cover the largest value."""
        chosen = slice(int(self.index(np.array(since))), int(self.index(np.array(until))) + 1)
        rises = np.abs(self.coefficients[chosen, 1:]).sum(axis=1)
        slope = (rises / self.widths[chosen]).max()
        size = (np.abs(self.coefficients[chosen, 0]) + rises).max()
        return float(size / slope) if slope > 0 else np.inf


def exponential_moments(coefficients: np.ndarray, lengths: np.ndarray, rule: Rule) -> np.ndarray:
    """∫ exp(node · (length − t)) · p(t / length) dt from 0 to length, as [polynomial, node]."""
    powers, terms = np.arange(coefficients.shape[1]), np.arange(_TAYLOR_TERMS)
    unit = lengths.max()
    scaled, exponents = lengths[:, None] / unit, rule.nodes * unit
    slow = np.where(np.abs(exponents) * scaled.min() <= _TAYLOR_RADIUS, exponents, 0)
    beta = special.gamma(powers + 1)[:, None] / special.gamma(powers[:, None] + terms + 2)
    series = coefficients @ beta * scaled**terms * lengths[:, None]
    slow_powers = np.ascontiguousarray(np.vander(slow, _TAYLOR_TERMS, increasing=True).T)
    moments = (series @ slow_powers.view(float)).view(complex)  # a real product is half the work
    long = np.flatnonzero(scaled[:, 0] * np.abs(exponents).max() > _TAYLOR_RADIUS)
    if long.size:
        # Integration by parts cancels for small exponents, as the series does for large ones.
        derivatives = special.perm(powers[:, None], powers)
        inverse_powers = np.vander(1 / exponents, len(powers) + 1, increasing=True).T[1:]
        inverse_lengths = scaled[long] ** -(powers + 1.0) * lengths[long, None]
        at_start = (coefficients[long] * derivatives.diagonal() * inverse_lengths) @ inverse_powers
        at_end = (coefficients[long] @ derivatives * inverse_lengths) @ inverse_powers
        by_parts = at_start * rule.waves(lengths[long]) - at_end
        is_fast = scaled[long] * np.abs(exponents) > _TAYLOR_RADIUS
        moments[long] = np.where(is_fast, by_parts, moments[long])
    return np.asarray(moments)
