"""Standard errors, bands and outliers, from the model linearised at the minimum."""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from fracdolfinx.fitting._objective import Objective
from fracdolfinx.fitting._posterior import Local
from fracdolfinx.fitting._result import Curve, Estimate

_FALSE_ALARMS = 0.01  # the share of clean data sets in which some row is called an outlier


class Linearisation:
    """The varied parameters, then the free scales and backgrounds, each in a natural unit."""

    def __init__(self, objective: Objective, point: np.ndarray) -> None:
        self._objective, self._data = objective, objective.misfit.data
        misfit, box, cells = objective.misfit, objective.box, objective.cells
        raw, values = objective.curves(point), box.values(point)
        calibration = misfit.calibration(raw[cells])
        self.names = [*box.names, *misfit.names]
        self.values = [*values.values(), *calibration[misfit.free].tolist()]
        self.curves = calibration[0] * raw + calibration[1]
        self.residuals = self._data.residuals(self.curves[cells])
        self._bounds = [(p.lower, p.upper) for p in box.parameters]
        self._bounds += [(-math.inf, math.inf)] * len(misfit.names)
        self._on_bound = np.array(
            [v in b for v, b in zip(self.values, self._bounds, strict=True)], dtype=bool
        )

        sensor_slopes, sensor_units = self._sensor_slopes(raw)
        self._units = np.array([*(p.slope(values[p.name]) for p in box.parameters), *sensor_units])
        model_slopes = objective.derivatives(point, lambda curves: calibration[0] * curves)
        self._slopes = np.concatenate([model_slopes, sensor_slopes], axis=-1)
        # A value under its detection limit that the model also puts there says nothing more.
        self._tells = ~self._data.is_limit | (self.residuals > 0)
        gains = self._tells * self._data.roots * self._warp_slope(self.curves)[cells]
        self._jacobian = gains[:, None] * self._slopes[cells]
        self._factor, self._is_lost = self._decompose(
            np.linalg.norm(gains * (calibration[0] * raw)[cells])
        )
        self.freedom = int(self._tells.sum()) - self._factor.shape[1]
        self.has_enough_rows = self._tells.sum() > len(self.names)
        self._deviation = self._effective_deviation() if self.has_enough_rows else math.nan
        self._quantile = stats.t.ppf(0.975, max(self.freedom, 1))
        # Times its transpose, this is the covariance of the parameters.
        self._root = self._deviation * self._factor
        self.understatement, freedom = self._understatement()
        if self.understatement > 1:
            self._root, self._quantile = self._whites_root(), stats.t.ppf(0.975, freedom)

    def estimates(self) -> dict[str, Estimate]:
        errors = self._units * np.linalg.norm(self._root, axis=1)
        return {name: self._estimate(j, float(errors[j])) for j, name in enumerate(self.names)}

    def correlation(self) -> np.ndarray:
        known = [estimate.stderr is not None for estimate in self.estimates().values()]
        root = self._root if self._deviation > 0 else self._factor
        rows = root / np.where(known, np.linalg.norm(root, axis=1), np.nan)[:, None]
        return np.where(np.outer(known, known), np.clip(rows @ rows.T, -1, 1), np.nan)

    def curve(self, times: np.ndarray) -> Curve:
        data, rows = self._data, np.searchsorted(self._objective.times, times)
        values, every = self.curves[rows], slice(None)
        error = np.linalg.norm(self._slopes[rows] @ self._root, axis=-1) * self._warp_slope(values)
        scatter = np.column_stack([self._scatter(times, j) for j in range(values.shape[1])])
        sides = np.array([-1, 1])[:, None, None] * self._quantile
        confidence, prediction = (
            data.unwarp(data.warp(values, every) + sides * width, every)
            for width in (error, np.hypot(error, self._deviation * scatter))
        )
        return Curve(times, values, confidence, prediction)

    def local(self, point: np.ndarray) -> Local:
        units = np.append(np.ones(len(point)), self._units[len(point) :])
        softened = self._objective.misfit.softened(self.residuals)
        plain = math.sqrt(softened @ softened / self.freedom) if self.has_enough_rows else math.nan
        widening = self.understatement * (self._deviation / plain if plain > 0 else 1)
        values = np.append(point, self.values[len(point) :])
        return Local(values, self._jacobian / units, plain, widening)

    def freedoms(self) -> np.ndarray:
        """Each cell's part of the degrees of freedom."""
        return self._tells - np.sum((self._jacobian @ self._factor) ** 2, axis=1)

    def outliers(self) -> np.ndarray:
        """Cells whose studentised residual is beyond what so many normal errors would reach."""
        deviation = self._data.deviation(self.residuals)
        if self.freedom < 5 or deviation < 1e-5 * self._data.spread:
            return np.zeros(len(self.residuals), dtype=bool)
        scores = self._studentised()
        # A median is as precise as a standard deviation from 37% of the rows.
        limit = stats.t.isf(_FALSE_ALARMS / (2 * len(scores)), max(0.37 * self.freedom, 3))
        return np.abs(scores) > limit * self._data.deviation(scores)

    def _understatement(self) -> tuple[float, float]:
        """How many times too small one variance makes a standard error; 1 if chance explains it.

        White's estimate weighs each squared residual by its row's influence on the parameter.
        With the ratio come the fewest degrees of freedom of such an estimate.
        """
        known = [estimate.stderr is not None for estimate in self.estimates().values()]
        if self._objective.misfit.loss != "linear" or not (self._deviation > 0 and any(known)):
            return 1.0, self.freedom
        influence = (self._factor[known] @ (self._jacobian @ self._factor).T) ** 2
        influence /= influence.sum(axis=1, keepdims=True)
        ratios = influence @ self._studentised() ** 2 / self._deviation**2
        freedom = 1 / np.sum(influence**2, axis=1)  # Satterthwaite's
        by_chance = stats.chi2.isf(_FALSE_ALARMS / len(known), freedom) / freedom
        largest = ratios[ratios > np.maximum(by_chance, 1.3**2)].max(initial=1.0)
        return math.sqrt(largest), min(freedom.min(), self.freedom)

    def _whites_root(self) -> np.ndarray:
        """The covariance's root when each row has the variance that its own residual shows."""
        scaled = self._studentised()[:, None] * (self._jacobian @ self._factor)
        return self._factor @ np.linalg.qr(scaled, mode="r").T

    def _studentised(self) -> np.ndarray:
        return self.residuals / np.sqrt(np.maximum(self.freedoms(), 0.05))

    def _estimate(self, index: int, error: float) -> Estimate:
        value, (lower, upper) = self.values[index], self._bounds[index]
        if self._on_bound[index] and not self._is_lost[index]:
            return Estimate(value, None, None, "on a bound")
        if not self.has_enough_rows:
            return Estimate(value, None, None, "too few rows")
        reach = float(self._quantile * error)
        if self._is_lost[index] or (value - reach < lower and value + reach > upper):
            return Estimate(value, None, None, "not identified")
        interval = max(value - reach, lower), min(value + reach, upper)
        return Estimate(value, error, interval, "estimated")

    def _sensor_slopes(self, raw: np.ndarray) -> tuple[np.ndarray, list[float]]:
        """Each in the unit that changes its curve by the size of the data."""
        data, free = self._data, np.argwhere(self._objective.misfit.free)
        slopes, units = np.zeros((*raw.shape, len(free))), []
        for index, (kind, column) in enumerate(free):
            sizes = np.abs(data.values[data.columns == column])
            if kind == 0:
                unit = (sizes.max() or 1.0) / max(np.abs(raw[:, column]).max(), 1e-150)
            else:
                unit = sizes.min() if data.is_log else np.ptp(sizes) or 1.0
            slopes[:, column, index] = unit * (raw[:, column] if kind == 0 else 1)
            units.append(float(unit))
        return slopes, units

    def _warp_slope(self, values: np.ndarray) -> np.ndarray:
        data = self._data
        return 1 / np.hypot(values, 2 * data.floor) if data.is_log else np.ones_like(values)

    def _decompose(self, signal: float) -> tuple[np.ndarray, np.ndarray]:
        """F with F Fᵀ = (JᵀJ)⁺ for what is off its bounds, and which parameters J cannot see."""
        sizes = np.linalg.norm(self._jacobian, axis=0)
        # What the differences resolve: below this, a direction is the solver's own error.
        resolution = min(20 * self._objective.tol ** (2 / 3), 1e-2)
        noise = max(resolution, 1e-5) * max(signal, self._data.spread, *sizes)
        free = ~self._on_bound
        padded = np.vstack([self._jacobian[:, free], np.zeros((free.sum(), free.sum()))])
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        is_seen = singular > noise
        factor = np.zeros((len(free), is_seen.sum()))
        factor[free] = directions[is_seen].T / singular[is_seen]
        is_lost = sizes <= noise
        is_lost[free] |= np.linalg.norm(directions[~is_seen], axis=0) > 0.02
        return factor, is_lost

    def _effective_deviation(self) -> float:
        """The residuals' standard deviation, or Huber's equivalent under a robust loss."""
        misfit, residuals = self._objective.misfit, self.residuals[self._tells]
        if misfit.loss == "linear":
            return math.sqrt(residuals @ residuals / self.freedom)
        step = 1e-3 * misfit.loss_scale
        below, at, above = (misfit.softened(residuals + k * step) ** 2 / 2 for k in (-1, 0, 1))
        pull, stiffness = (above - below) / (2 * step), np.mean(above - 2 * at + below) / step**2
        return math.sqrt(pull @ pull / self.freedom) / max(stiffness, 0.05)

    def _scatter(self, times: np.ndarray, column: int) -> np.ndarray:
        """The relative error of a new measurement, from the weights of its neighbours."""
        data, cells = self._data, self._data.columns == column
        observed = data.times[data.rows[cells]]
        order = np.argsort(observed)
        return np.interp(times, observed[order], 1 / data.roots[cells][order])
