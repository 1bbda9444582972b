"""Write a vector that depends on time as Σ_k φ_k(t) b_k, with few shapes and from few samples.

Each sample costs an assembly. They are taken at Chebyshev points in ln t, where the powers of t
that fractional problems have near t = 0 are smooth. A sample is kept only as its coordinates in the
span of those before it, and a singular value decomposition of the coordinates gives the b_k.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from fracdolfinx._errors import InputError
from fracdolfinx._temporal.asymptotes import EXPONENT_DIGITS, mean_over_end
from fracdolfinx._temporal.data.approximation import DEGREE, MOST_CLOCK_NOISE, TO_POWERS
from fracdolfinx._temporal.data.drive import PIECES_FRACTION, Sampled
from fracdolfinx._temporal.dense import EPS
from fracdolfinx._temporal.inversion.piecewise import Piecewise
from fracdolfinx._temporal.spans import Span

_FINEST = 1000 * EPS  # an assembled vector's own rounding is up to a tenth of this
_NEGLIGIBLE = 0.3  # of what is allowed: a smaller new direction in a sample is dropped
_PANEL_RATIO = 100.0  # of a first panel's ends; the highest degree resolves any power of t on it
_PANEL_DEGREES = (8, 16, 32)  # each has the points of those before it
_TAIL = 3  # coefficients, which must all be small, since symmetry can make every other one vanish
_EARLY_PROBES = 10  # samples before the span, a panel apart, which find a burst at the start
_WITNESSES = 64  # evenly spaced samples that the panels must match, as the manual promises
_EARLIEST, _EARLIER = 1e-100, 1e-140  # the times that stand for 0, as for a signal
_INSIDE = 16 * EPS  # a sample beside a switch is this far from it, past the error of its root
_MOST_SHAPES, _MOST_SAMPLES = 200, 20_000

Total = Callable[[ArrayLike], np.ndarray]  # the sum over the ranks


class _Panel(NamedTuple):
    low: float
    high: float
    times: np.ndarray  # of its samples: Chebyshev points of the second kind in ln t
    allowed: float  # the error


def separate(
    sample: Callable[[float], np.ndarray],
    total: Total,
    switches: np.ndarray,
    span: Span,
    tol: float,
    name: str,
) -> list[tuple[Sampled, np.ndarray]]:
    """The φ_k up to the end of ``span``, and this rank's part of each b_k, the largest first."""
    switches = np.unique(switches[(switches > 0) & (switches < span.last)])
    samples = _Samples(sample, total, name)
    survey = _Survey(samples, switches, span, max(PIECES_FRACTION * tol, _FINEST))
    if not survey.size:
        return []
    start, exponent = survey.onset()
    mean = mean_over_end(exponent, name)
    panels = survey.panels()
    start = np.pad(start, (0, len(samples.directions) - len(start)))
    rows = [samples.at(panel.times) / panel.allowed for panel in panels]
    rotation = _leading_directions(np.vstack([*rows, start * (exponent == 0) / survey.allowed]))
    series = [_series(samples.at(panel.times) @ rotation.T) for panel in panels]
    pieces = [piece for pair in zip(panels, series, strict=True) for piece in _pieces(*pair)]
    lows, highs, powers = (np.array(column) for column in zip(*pieces, strict=True))
    # Before the first panel only the integral matters, if anything does.
    first = mean * powers[:1] * (np.arange(DEGREE + 1) == 0)[:, None]
    starts, widths = np.append(0.0, lows), np.append(lows[0], highs - lows)
    signals = [
        Sampled(Piecewise(starts, widths, table.copy()), span.last, (float(factor), exponent))
        for table, factor in zip(
            np.vstack([first, powers]).transpose(2, 0, 1), rotation @ start, strict=True
        )
    ]
    return list(zip(signals, rotation @ samples.directions, strict=True))


class _Samples:
    """Values of the function, as coordinates in orthonormal ``directions`` that grow with them."""

    def __init__(self, sample: Callable[[float], np.ndarray], total: Total, name: str) -> None:
        self.sample, self._total, self._name = sample, total, name
        self._known: dict[float, np.ndarray] = {}
        self.directions = np.zeros((0, 0))

    def length(self, vector: np.ndarray) -> float:
        return math.sqrt(self._total(vector @ vector))

    def take(self, times: np.ndarray, allowed: float) -> np.ndarray:
        for t in times.tolist():
            if t not in self._known:
                self._known[t] = self.coordinates(self.sample(t), allowed)
        if len(self._known) > _MOST_SAMPLES:
            raise InputError(
                f"{self._name} changes too quickly or too roughly near t = {times[0]:.3g} to "
                f"follow with {_MOST_SAMPLES:,} samples, as a sharp front that moves does; smooth "
                "it, raise tol, or give its factor of time as a signal"
            )
        return self.at(times)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Samples that were taken, as [time, direction]."""
        rows = np.zeros((len(times), len(self.directions)))
        for row, t in zip(rows, times.tolist(), strict=True):
            row[: len(self._known[t])] = self._known[t]
        return rows

    def coordinates(self, vector: np.ndarray, allowed: float) -> np.ndarray:
        directions = self.directions.reshape(len(self.directions), len(vector))
        found = np.zeros(len(directions))
        for _ in range(2):  # twice is enough for Gram-Schmidt
            components = self._total(directions @ vector)
            vector, found = vector - components @ directions, found + components
        length = self.length(vector)
        if length <= max(_NEGLIGIBLE * allowed, _NEGLIGIBLE * _FINEST * np.linalg.norm(found)):
            return found
        if len(directions) == _MOST_SHAPES:
            raise InputError(
                f"{self._name} takes more than {_MOST_SHAPES} different shapes in time, as a sharp "
                "front that moves does; smooth it, raise tol, or shorten t_range"
            )
        self.directions = np.vstack([directions, vector / length])
        return np.append(found, length)


class _Survey:
    """Chooses the samples.

    Attributes:
        size: The function's largest length in the span, or its mean before that.
        allowed: The error, away from t = 0 and from the switches.
    """

    def __init__(
        self, samples: _Samples, switches: np.ndarray, span: Span, tolerance: float
    ) -> None:
        self._samples, self._switches, self._span = samples, switches, span
        edges = np.concatenate([[0], switches, [span.last]])
        even = span.last * (np.arange(_WITNESSES) + 0.5) / _WITNESSES
        self._witnesses = np.union1d(np.setdiff1d(even, switches), (edges[1:] + edges[:-1]) / 2)
        self._early = early = span.first / _PANEL_RATIO ** np.arange(_EARLY_PROBES + 1.0)
        self.size = self._largest(np.concatenate([[span.last], early, self._witnesses]), tolerance)
        self.allowed = tolerance * self.size

    def panels(self) -> list[_Panel]:
        """In rising order, from the time before which nothing matters."""
        panels, high = [], self._span.last
        while high > _EARLIEST:
            low = self._switches[self._switches < high].max(initial=high / _PANEL_RATIO)
            panels += self._resolved(low, high)
            high, (rest,) = low, self._samples.at(panels[-1].times[:1])
            is_early = high < min(self._span.first, self._switches.min(initial=np.inf))
            earlier = self._early[self._early < high]
            integrals = earlier * np.linalg.norm(self._samples.at(earlier), axis=1)
            neglected = integrals.max(initial=high * max(np.linalg.norm(rest), self.size))
            if is_early and neglected < self.allowed * self._span.first:
                break
        return panels[::-1]

    def onset(self) -> tuple[np.ndarray, float]:
        """The coordinates of b, and p ≤ 0, in b t^p near t = 0. If it vanishes there, b is 0."""
        samples = self._samples
        try:
            near, nearer = samples.sample(_EARLIEST), samples.sample(_EARLIER)
        except ValueError:  # such as 0 · ∞, in a formula that vanishes there
            return np.zeros(len(samples.directions)), 0.0
        # Each is multiplied by its time, or the squares of a singular function would overflow.
        lengths = samples.length(near * _EARLIEST), samples.length(nearer * _EARLIER)
        power = math.log(lengths[0] / lengths[1], _EARLIEST / _EARLIER) if all(lengths) else 1.0
        exponent = min(round(power - 1, EXPONENT_DIGITS + 1), 0)
        return samples.coordinates(nearer / _EARLIER**exponent, self.allowed), float(exponent)

    def _largest(self, times: np.ndarray, tolerance: float) -> float:
        """Take the first samples. The size so far never allows more than the final one will."""
        size = 0.0
        for t in times.tolist():
            (row,) = self._samples.take(np.array([t]), tolerance * size)
            size = max(size, float(np.linalg.norm(row)) * min(t / self._span.first, 1))
        return size

    def _resolved(self, low: float, high: float) -> list[_Panel]:
        """Panels from ``high`` down to ``low``, halved until their series have converged."""
        # An error that lasts for `since` is read span.first later at the soonest, so it may be
        # larger by their ratio.
        since = high - self._switches[self._switches < high].max(initial=0.0)
        allowed = self.allowed * max(self._span.first / since, 1)
        points = np.exp(
            np.interp(chebyshev.chebpts2(_PANEL_DEGREES[-1] + 1), [-1, 1], np.log([low, high]))
        )
        points[[0, -1]] = self._ends(low, high)
        inside = self._witnesses[(self._witnesses > points[0]) & (self._witnesses < points[-1])]
        for degree in _PANEL_DEGREES:
            panel = _Panel(low, high, points[:: _PANEL_DEGREES[-1] // degree], allowed)
            values = self._samples.take(panel.times, allowed)
            series = _series(values)
            misfits = _evaluate(panel, series, inside) - self._samples.at(inside)
            error = np.linalg.norm(np.vstack([series[-_TAIL:], misfits]), axis=1).max()
            rounding = _FINEST * np.linalg.norm(values, axis=1).max()
            rounding += _clock_noise(values, low, high)
            if error <= max(allowed, rounding) or high - low < 4 * _INSIDE * high:
                return [panel._replace(allowed=max(allowed, rounding))]
        middle = math.sqrt(low * high)
        return self._resolved(middle, high) + self._resolved(low, middle)

    def _ends(self, low: float, high: float) -> tuple[float, float]:
        """Panels share their end samples, so that no signal jumps, except at a switch."""
        switches = np.append(self._switches, self._span.last)
        return low * (1 + _INSIDE * (low in switches)), high * (1 - _INSIDE * (high in switches))


def _clock_noise(values: np.ndarray, low: float, high: float) -> float:
    """What the rounding of t alone does to a steep function. A larger change is a jump."""
    rise = float(np.linalg.norm(np.ptp(values, axis=0)))
    return rise * min(_INSIDE * high / (high - low), MOST_CLOCK_NOISE)


def _leading_directions(rows: np.ndarray) -> np.ndarray:
    """The fewest right singular vectors that hold each row to a length of 1."""
    left, singular, right = np.linalg.svd(rows, full_matrices=False)
    losses = np.hypot.accumulate(np.abs(left * singular)[:, ::-1], axis=1).max(axis=0)[::-1]
    return right[losses > 1]


def _series(values: np.ndarray) -> np.ndarray:
    """Chebyshev coefficients of each column, from its values at the points of the second kind."""
    degree = len(values) - 1
    return np.linalg.solve(chebyshev.chebvander(chebyshev.chebpts2(degree + 1), degree), values)


def _evaluate(panel: _Panel, series: np.ndarray, times: np.ndarray) -> np.ndarray:
    x = 2 * np.log(times / panel.low) / np.log(panel.high / panel.low) - 1
    return chebyshev.chebvander(x, len(series) - 1) @ series


def _pieces(panel: _Panel, series: np.ndarray) -> Iterator[tuple[float, float, np.ndarray]]:
    """The panel as polynomials in t itself: their ends, and their coefficients [power, signal]."""
    points = (chebyshev.chebpts2(2 * DEGREE + 1) + 1) / 2
    waiting = [(panel.low, panel.high)]
    while waiting:
        low, high = waiting.pop()
        values = _evaluate(panel, series, low + (high - low) * points)
        own = _series(values[::2])
        misfits = chebyshev.chebvander(2 * points - 1, DEGREE) @ own - values
        allowed = panel.allowed + _clock_noise(values, low, high)
        if np.linalg.norm(misfits, axis=1).max() <= allowed or high - low < 4 * _INSIDE * high:
            yield low, high, TO_POWERS.T @ own
        else:
            middle = math.sqrt(low * high)
            waiting += [(middle, high), (low, middle)]
