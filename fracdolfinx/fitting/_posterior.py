"""Draws of the parameters that a fit's data allow, with no assumption that the model is linear.

Each parameter is equally likely anywhere between its bounds, in the coordinates of a ``Box``. A
non-detect counts by the chance of a measurement below its limit. The draws come from ter Braak's
differential evolution (2006) on an emulator, which gains solves until it holds where they lie.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from fracdolfinx._errors import InputError
from fracdolfinx.fitting._emulator import Emulator
from fracdolfinx.fitting._misfit import Misfit
from fracdolfinx.fitting._objective import Objective
from fracdolfinx.fitting._parameters import Box
from fracdolfinx.fitting._runner import with_curves
from fracdolfinx.fitting._simulator import Ask, Simulator

_WALKERS, _WARM_UP, _KEPT, _THINNING = 200, 100, 10, 12  # so there are 2,000 draws
_TESTS = 4  # solves in each round
_MOVE = 2.38  # over the root of twice the dimension: ter Braak's factor on a difference
_MOVES = 0.05, 1.3  # times that, at random; a curved ridge needs the short ones
_STRANDED = 1e-9  # a walker whose density is less likely than this, for a Gaussian, is moved
_FREEST_SENSOR = 1e3  # times its value: the first spread of a scale that the data say nothing of
_MISJUDGED = 1.0  # of the log-likelihood, at the outermost draws
_LEAST_SCATTER = 100  # times the solver's error, below which synthetic data would show only that


class Local(NamedTuple):
    """A fit at its minimum. Its columns are the coordinates, and then the sensors' values.

    Attributes:
        jacobian: That of the residuals.
        deviation: That of a residual.
        widening: The factor on the standard errors, for a robust loss or an uneven scatter.
    """

    point: np.ndarray
    jacobian: np.ndarray
    deviation: float
    widening: float


class Draws(NamedTuple):
    """As [draw, coordinate] and [draw, (scale, background), probe]; and if the emulator held."""

    points: np.ndarray
    calibrations: np.ndarray
    is_settled: bool


@dataclass(eq=False)
class Posterior:
    """What a forecast needs of a fit.

    Attributes:
        objective: Makes the fit's objective, from what asks its simulators.
        simulator_for: From the problem, the points and the expression of a forecast.
        with_fitted_memory: Gives another problem's simulator the memory that was compared.
    """

    simulators: Sequence[Simulator]
    objective: Callable[[Ask], Objective]
    box: Box
    misfit: Misfit
    local: Local
    simulator_for: Callable[[Any, Any, Any], Simulator] | None = None
    with_fitted_memory: Callable[[Simulator], Simulator] = lambda simulator: simulator
    _draws: Draws | None = field(default=None, init=False)

    def __reduce__(self) -> Any:
        """A fit that is pickled leaves its problem behind."""
        return type(None), ()

    @property
    def calibration(self) -> np.ndarray:
        return _calibrations(self.misfit, self.local.point[None, len(self.box.names) :])[0]

    @property
    def point(self) -> np.ndarray:
        return self.local.point[: len(self.box.names)]

    def draws(self) -> Draws:
        """Collective."""
        if not np.isfinite(self.local.deviation):
            raise InputError("a forecast's intervals need more measured values than parameters")
        if self._draws is None:
            try:
                self._draws = with_curves(
                    self.simulators,
                    lambda ask: _Sampler(self.objective(ask), self.misfit, self.local).draws(),
                )
            finally:
                for simulator in self.simulators:
                    simulator.assign(self.box.values(self.point))
        return self._draws


class _Sampler:
    """A state has the coordinates, the sensors' values, and the logarithm of the deviation."""

    def __init__(self, objective: Objective, misfit: Misfit, local: Local) -> None:
        self._objective, self._misfit, self._local = objective, misfit, local
        self._data, self._count = misfit.data, len(objective.box.names)
        self._random = np.random.default_rng(0)
        self._least = _LEAST_SCATTER * objective.tol * self._data.spread

    def draws(self) -> Draws:
        states, count = self._first_states(), self._count
        best = self._local.point[:count]
        if (values := self._readings(best)) is None:
            raise InputError("the model fails at its fitted values")
        if not count:
            return self._as_draws(self._sampled(states, lambda _: values), True)
        emulator = Emulator(self._readings, states[:, :count])
        emulator.start(best, values, states[:, :count])

        def guessed(points: np.ndarray) -> np.ndarray:
            return np.where(emulator.works_at(points)[:, None], emulator(points), np.nan)

        while True:
            kept = self._sampled(states, guessed)
            states, known = kept[-_WALKERS:], len(emulator.points)
            solved, guesses = emulator.tested(kept[:, :count], _TESTS)
            tested = np.array(
                [kept[(kept[:, :count] == x).all(axis=1)][0] for x in emulator.points[known:]]
            )
            is_settled = len(solved) == _TESTS and bool(
                np.abs(self._log_density(tested, solved) - self._log_density(tested, guesses)).max()
                < _MISJUDGED
            )
            if is_settled or emulator.is_spent:
                return self._as_draws(kept, is_settled)

    def _as_draws(self, states: np.ndarray, is_settled: bool) -> Draws:
        sensors = states[:, self._count : -1]
        return Draws(states[:, : self._count], _calibrations(self._misfit, sensors), is_settled)

    def _readings(self, point: np.ndarray) -> np.ndarray | None:
        """On the scale of the errors, on which they are far smoother."""
        curves, cells = self._objective.response(point).curves, self._objective.cells
        scale = _calibrations(self._misfit, self._local.point[None, self._count :])[0, 0]
        return None if curves is None else self._data.warp((scale * curves)[cells], cells[1])

    def _first_states(self) -> np.ndarray:
        """From the linear model, with the spread of the bounds where the data say nothing."""
        (point, jacobian, deviation, widening), lengths = self._local, self._objective.box.lengths
        deviation = max(deviation, self._least)
        of_bounds = np.diag(
            np.append(12**0.5 / lengths, 1 / (_FREEST_SENSOR * (np.abs(point[self._count :]) + 1)))
        )
        root = np.linalg.qr(np.vstack([jacobian / (deviation * widening), of_bounds]), mode="r")
        normal = self._random.normal(size=(_WALKERS, len(point) + 1))
        states = point + np.linalg.solve(root, normal[:, :-1].T).T
        inside = np.abs((states[:, : self._count] + lengths) % (2 * lengths) - lengths)
        scatter = np.log(deviation) + np.abs(normal[:, -1]) / np.sqrt(2 * len(jacobian))
        return np.column_stack([inside, states[:, self._count :], scatter])

    def _sampled(self, states: np.ndarray, readings: Callable[[np.ndarray], Any]) -> np.ndarray:
        """Each walker moves by the difference of two others. Half of them move at a time."""
        states, random, kept = states.copy(), self._random, []
        densities = self._log_density(states, readings(states[:, : self._count]))
        usual, halves = _MOVE / np.sqrt(2 * states.shape[1]), np.split(np.arange(_WALKERS), 2)
        for sweep in range(-_WARM_UP, _KEPT * _THINNING):
            for own, others in (halves, halves[::-1]):
                one, other = (states[random.choice(others, len(own))] for _ in range(2))
                moved = states[own] + usual * random.uniform(*_MOVES, (len(own), 1)) * (one - other)
                found = self._log_density(moved, readings(moved[:, : self._count]))
                is_taken = found > densities[own] + np.log(random.random(len(own)))
                states[own[is_taken]], densities[own[is_taken]] = moved[is_taken], found[is_taken]
            if sweep == -_WARM_UP // 2:  # a walker that is stranded by then never comes back
                is_lost = (
                    densities < densities.max() - stats.chi2.isf(_STRANDED, states.shape[1]) / 2
                )
                donors = random.choice(np.flatnonzero(~is_lost), is_lost.sum())
                states[is_lost], densities[is_lost] = states[donors], densities[donors]
            if sweep >= 0 and sweep % _THINNING == _THINNING - 1:
                kept.append(states.copy())
        return np.vstack(kept)

    def _log_density(self, states: np.ndarray, readings: np.ndarray) -> np.ndarray:
        data, misfit, count = self._data, self._misfit, self._count
        points, deviations = states[:, :count], np.exp(states[:, -1:])
        if misfit.free.any():
            each = np.vstack([self._local.point[count:], states[:, count:-1]])
            scales, backgrounds = _calibrations(misfit, each)[..., data.columns].swapaxes(0, 1)
            raw = data.unwarp(readings, data.columns) / scales[0]
            readings = data.warp(scales[1:] * raw + backgrounds[1:], data.columns)
        excess = data.roots * (readings - data.warp(data.values, data.columns))
        scores = misfit.softened(excess + 0 * deviations) / deviations
        measured, limits = scores[:, ~data.is_limit], scores[:, data.is_limit]
        total = special.log_ndtr(-limits).sum(axis=1) - np.sum(measured**2, axis=1) / 2
        total = (total - measured.shape[1] * states[:, -1]) / self._local.widening**2
        is_inside = ((points >= 0) & (points <= self._objective.box.lengths)).all(axis=1)
        is_inside &= (deviations[:, 0] >= self._least) & np.isfinite(total)
        return np.where(is_inside, total, -np.inf)


def _calibrations(misfit: Misfit, sensors: np.ndarray) -> np.ndarray:
    found = np.tile(np.outer([1.0, 0.0], np.ones(misfit.free.shape[1])), (len(sensors), 1, 1))
    found[:, misfit.free] = sensors
    return found
