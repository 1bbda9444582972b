"""Solves at complex points, for several terms or several loads.

Real shifts span the solutions of one term and one load, because those all lie in one Krylov space.
With more they do not, and a basis does best to hold û(s) itself, at well-chosen points near the
imaginary axis. Each step finds the reduced solution's error at a new point, and adds its real and
imaginary part. The error is needed only to the digits that are still missing.

The numbers in this file were set by the vectors and cycles of tests/reduction/test_work.py.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from fracdolfinx._linear.solvers import LOOSEST
from fracdolfinx._reduction.bases.growth import NEGLIGIBLE_FRACTION, BasisEstimate, Growing
from fracdolfinx._reduction.small.projection import applied
from fracdolfinx._reduction.small.response import SAFETY, Setting
from fracdolfinx._temporal.data.timeline import FLOOR
from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.laws.storage import weights_at

# Over the shortest lag, frequencies count in full up to this. Faster modes have faded by exp(−5)
# or more, so their errors count less, by a power of the frequency, and only up to 20 times as high.
_FULL_FREQUENCY, _TAPER_POWER, _TAPER_LENGTH = 5.0, 4, 20.0
# Until an estimate tells, u is taken to have faded halfway to the floor in the last decade of lags.
# A history seldom fades that far within one stage.
_FIRST_EMPHASIS, _FIRST_EMPHASIS_UP_TO = FLOOR**-0.5, 100
_BEYOND_RINGING = 1.5  # the band grows by at least this, if a mode rings above it
_FIRST_GAP = math.log(100)  # in ln ω, between the points that come before any choice
_RECENT = 3  # points, by whose columns the present error is judged
# In x = ln ω, the solution is analytic in a strip that reaches to the negative axis. A point x_k
# so lowers the error at x by a power of that strip's Green's function, tanh(|x − x_k| / 2). The
# power is 2 for the point's mirror image, times 2 for a projection rather than an interpolation.
_GREEN_POWER = 4
_SOLVE_FRACTION = 0.07  # of the target, that each inexact solve may leave


class PointSolver(Protocol):
    """A :class:`ComplexSolver`, or that of a chain."""

    @property
    def is_direct(self) -> bool: ...
    def solve(
        self, weights: np.ndarray, right: np.ndarray, accuracy: float, size: float = 0.0
    ) -> np.ndarray: ...


class InterpolationPoint(NamedTuple):
    """A frequency that the basis has gained. Errors are relative, and tapered above the band."""

    log_frequency: float
    size_before: int
    error: float  # of the reduced solution there, just before
    left: float  # by an inexact solve


class Emphasis(NamedTuple):
    """A factor on the importance of the frequencies up to some highest."""

    factor: float
    highest: float


class Interpolation:
    """Grows a basis for the forcing of ``setting``, to a relative error of about ``target``.

    ``least_weights`` are added in the solves, to keep a singular K from magnifying rounding.
    """

    serves_other_memories = False  # the columns are solutions under this one

    def __init__(
        self,
        basis: Growing,
        solver: PointSolver,
        least_weights: np.ndarray,
        setting: Setting,
        target: float,
    ) -> None:
        self._basis, self._solver, self._least_weights = basis, solver, least_weights
        self._setting, self._target = setting, target
        self._comm = basis.unknowns.comm
        self._random = np.random.default_rng(0)
        self._damping = 1 / setting.lags.last
        self._band = self._damping, _FULL_FREQUENCY / setting.lags.first
        self._abscissa = 0.0
        first_emphasis = _FIRST_EMPHASIS if setting.history is None else 1.0
        self._emphasis = Emphasis(first_emphasis, _FIRST_EMPHASIS_UP_TO * self._damping)
        self._points: list[InterpolationPoint] = []

    @property
    def inexactness(self) -> float:
        return SAFETY * max(point.left for point in self._points[-_RECENT:])

    @property
    def expected_error(self) -> float:
        return min(point.error for point in self._points[-_RECENT:])

    def add_round(self) -> None:
        """Add the error at one point; or at the next ones, if it is negligible there."""
        size = self._basis.size
        for _ in range(_RECENT):
            self._add_point(self._comm.bcast(self._next_point()))
            if self._basis.size > size:
                return

    def widen(self) -> None:
        low, high = np.log(self._band)
        s = self._on_line(self._random.uniform(low, high, 1))
        weights, load = weights_at(self._setting.laws, s)[0], self._basis.any_load(self._random)
        self._add(self._solver.solve(weights + self._least_weights, load + 0j, LOOSEST), 0.0)

    def review(self, estimate: BasisEstimate, target: float) -> bool:
        """Stay right of growing modes, and reach above those that ring. Return if it did so far.

        Where u has faded, an error counts more in time than its frequencies show. Those that bear
        on the worst lag then count more too.
        """
        response, shown = estimate.response, max(point.error for point in self._points[-_RECENT:])
        found = response.abscissa, response.ringing(self._setting.lags.first)
        self._abscissa, ringing = self._comm.bcast(found)
        hidden = (estimate.error / target) / (shown / self._target + TINY)
        self._emphasis = Emphasis(min(max(hidden, 1), 1 / FLOOR), _FULL_FREQUENCY / estimate.lag)
        low, high = self._band
        if ringing > high:
            self._band = low, _BEYOND_RINGING * ringing
        return bool(ringing <= high)

    def _importance(self, log_frequencies: np.ndarray) -> np.ndarray:
        factor, highest = self._emphasis
        return np.maximum(
            taper(log_frequencies, self._band[1]), factor * taper(log_frequencies, highest)
        )

    def _on_line(self, log_frequencies: np.ndarray) -> np.ndarray:
        return self._abscissa + self._damping + 1j * np.exp(log_frequencies)

    def _next_point(self) -> float:
        """The ln ω at which the error is expected to count most.

        What the recent columns have changed is the error before them. It is known at any s, from
        small solves alone, and is scaled down to what the recent points will have left of it.
        """
        taken = np.array([point.log_frequency for point in self._points])
        if (first := unvisited(taken, self._band)) is not None:
            return first
        places, recent = candidates(taken, self._band), self._points[1:][-_RECENT:]
        s = self._on_line(places)
        weights, forcing = weights_at(self._setting.laws, s), self._setting.forcing(s)
        projection = replace(self._basis.projection(), checked=recent[0].size_before)
        now, before = (
            projection.factorised_state(weights, forcing, check=c) for c in (False, True)
        )
        expected = projection.norms(now - before) / (projection.norms(now) + TINY)
        expected *= remaining_fraction(places, [point.log_frequency for point in recent])
        expected *= self._importance(places)
        # With nothing to go by, the widest gap is the best guess.
        worst = np.argmax(expected if expected.any() else remaining_fraction(places, taken))
        return float(places[worst])

    def _add_point(self, log_frequency: float) -> None:
        """Solve T(s) e = b(s) − T(s) W a(s) for the reduced solution's error e, and add it."""
        basis, s = self._basis, self._on_line(np.array([log_frequency]))
        weights, forcing = weights_at(self._setting.laws, s), self._setting.forcing(s)
        projection = basis.projection()
        state = projection.factorised_state(weights, forcing)
        factors, amplitudes = forcing.loads[0], applied(weights, forcing, state)[:, 0]
        residual = basis.residual(factors, amplitudes)
        size, place = self._comm.bcast(float(projection.norms(state)[0])), np.array([log_frequency])
        allowed = _SOLVE_FRACTION * self._target / float(self._importance(place)[0])
        error = self._solver.solve(weights[0] + self._least_weights, residual, allowed, size)
        distance = self._add(error, NEGLIGIBLE_FRACTION * self._target * size)
        weight = float(taper(place, self._band[1])[0])
        relative = weight * min(distance / (size + TINY), 1)
        left = 0.0 if self._solver.is_direct else min(weight * allowed, LOOSEST * relative)
        self._points.append(
            self._comm.bcast(InterpolationPoint(log_frequency, projection.size, relative, left))
        )

    def _add(self, vector: np.ndarray, negligible: float) -> float:
        """Add the real and the imaginary part. Return the vector's norm."""
        basis = self._basis
        parts = [basis.add(part.copy(), negligible) for part in (vector.real, vector.imag)]
        amplitudes = np.zeros((2, basis.size))
        for row, coordinates in zip(amplitudes, parts, strict=True):
            row[basis.prescribed : basis.prescribed + len(coordinates)] = coordinates
        return float(np.hypot(*basis.projection().norms(amplitudes)))


def unvisited(taken: np.ndarray, band: tuple[float, float]) -> float | None:
    """The lowest ln ω of a coarse grid over the band that lies above all points so far, if any."""
    low, high = np.log(band)
    grid = np.linspace(low, high, math.ceil((high - low) / _FIRST_GAP) + 1)
    above = grid[grid > taken.max(initial=-np.inf)]
    return float(above[0]) if above.size else None


def candidates(taken: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """The middle of each gap in ln ω, up to the end of the taper."""
    edges = np.union1d(taken, np.log(_TAPER_LENGTH * band[1]))
    return (edges[1:] + edges[:-1]) / 2


def remaining_fraction(places: np.ndarray, points: Sequence[float] | np.ndarray) -> np.ndarray:
    """What is left of an error at each ln ω, once the solution is exact at some points."""
    return np.prod(np.tanh(np.abs(places[:, None] - points) / 2) ** _GREEN_POWER, axis=1)


def taper(log_frequencies: np.ndarray, highest: float) -> np.ndarray:
    """1 up to a frequency, and falling above it."""
    return np.exp(-_TAPER_POWER * np.maximum(log_frequencies - np.log(highest), 0))
