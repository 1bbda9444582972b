"""From model curves to the residuals whose squares are summed."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize, stats

from fracdolfinx._errors import InputError, InputTypeError

# Each loss is the square of a signed function of residual / loss_scale. With it comes the
# loss_scale, in standard deviations, that keeps 95% of the efficiency under normal errors.
LOSSES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "huber": (
        lambda z: np.where(abs(z) <= 1, z, np.sign(z) * np.sqrt(np.abs(2 * abs(z) - 1))),
        1.345,
    ),
    "cauchy": (lambda z: np.sign(z) * np.sqrt(np.log1p(z**2)), 2.385),
}


class Observations:
    """The table as given, and flat arrays of the cells that take part.

    Attributes:
        experiments: The number of the experiment that each column belongs to.
        needs_weights: Whether the columns' errors may differ in size, with nothing to say how.
        probe_weights: Those that :meth:`weighted` gave the columns, or None.
        unstated_limits: How many non-detects came with no limit.
    """

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        below_limit: ArrayLike | None = None,
        weights: Any = "linear",
        names: Sequence[str] | None = None,
    ) -> None:
        self.times, self.table = _checked_table(times, values)
        count = self.table.shape[1]
        self.experiments = np.zeros(count, dtype=int)
        self.names = tuple(names or (f"probe {j + 1}" for j in range(count)))
        if len(self.names) != count or len(set(self.names)) != count:
            raise InputError(f"names must hold a different name for each of the {count} columns")
        self.below_limit = self._checked_flags(False if below_limit is None else below_limit)
        self.is_log = isinstance(weights, str) and weights == "log"
        self.weights = self._checked_weights(weights)
        self.needs_weights = isinstance(weights, str) and not self.is_log
        self.probe_weights: np.ndarray | None = None
        self.notes: list[str] = []
        self.unstated_limits = 0
        self._limit_zeros()
        self.used = self._usable()
        self.rows, self.columns = np.nonzero(self.used)
        self.values, self.is_limit = self.table[self.used], self.below_limit[self.used]
        self.roots = np.sqrt(self.weights[self.used])
        # Under logarithms the scale turns linear below this, so that a model may be zero.
        self.floor = 1e-3 * np.where(self.used, self.table, np.inf).min(axis=0)

    @classmethod
    def joined(cls, parts: Mapping[str, Observations]) -> Observations:
        """Each experiment has its own rows, and its own columns, called ``experiment:probe``."""
        tables = list(parts.values())
        if len({table.is_log for table in tables}) > 1:
            raise InputError('weights = "log" must hold for all experiments, or for none')
        blocks = ((t.table, t.below_limit, t.weights, np.ones_like(t.table)) for t in tables)
        values, flags, weights, is_own = map(linalg.block_diag, *blocks)
        whole = cls(
            np.concatenate([table.times for table in tables]),
            np.where(is_own, values, np.nan),
            flags,
            "log" if tables[0].is_log else weights,
            [f"{name}:{probe}" for name, table in parts.items() for probe in table.names],
        )
        whole.experiments = np.repeat(np.arange(len(tables)), [len(t.names) for t in tables])
        whole.needs_weights = all(table.needs_weights for table in tables)
        whole.unstated_limits = sum(table.unstated_limits for table in tables)
        return whole

    def weighted(self, probe_weights: ArrayLike | None) -> Observations:
        """A copy with one weight for each column. With None, the weights stay as they are."""
        data = copy.copy(self)
        data.needs_weights = False
        if probe_weights is not None:
            data.probe_weights = np.asarray(probe_weights, dtype=float)
            data.roots = np.sqrt(data.probe_weights[self.columns])
        return data

    def times_by_experiment(self) -> list[np.ndarray]:
        """The distinct times of the values that are used."""
        times, owners = self.times[self.rows], self.experiments[self.columns]
        return [np.unique(times[owners == number]) for number in np.unique(owners)]

    def as_table(self, cells: np.ndarray, elsewhere: float = np.nan) -> np.ndarray:
        """From one entry for each value that is used, to the shape of the data."""
        table = np.full(self.table.shape, elsewhere)
        table[self.used] = cells
        return table

    def warp(self, values: np.ndarray, columns: Any) -> np.ndarray:
        """Values on the scale on which errors are taken to be alike."""
        return np.arcsinh(values / (2 * self.floor[columns])) if self.is_log else values

    def unwarp(self, values: np.ndarray, columns: Any) -> np.ndarray:
        if not self.is_log:
            return values
        return 2 * self.floor[columns] * np.sinh(np.clip(values, -300, 300))

    def residuals(self, predicted: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
        """Weighted model less data. A value below a limit counts only if the model is above it."""
        columns = self.columns[cells]
        excess = self.warp(predicted, columns) - self.warp(self.values[cells], columns)
        return self.roots[cells] * np.where(self.is_limit[cells], np.maximum(excess, 0), excess)

    @property
    def spread(self) -> float:
        """The size of the signal, in the unit of the residuals, whatever a few wild rows say."""
        warped = self.roots * self.warp(self.values, self.columns)
        return float(np.ptp(np.percentile(warped, [10, 90])) or np.abs(warped).max() or 1.0)

    def deviation(self, residuals: np.ndarray) -> float:
        """A robust standard deviation. Rows that any model fits, as before arrival, are skipped."""
        sizes = np.abs(residuals)
        telling = sizes[sizes > 1e-6 * self.spread]
        return float(np.median(telling) / stats.norm.ppf(0.75)) if len(telling) else 0.0

    def _like_table(self, given: Any, name: str) -> np.ndarray:
        array = _numbers(given, name)
        if array.shape == (len(self.times),):
            array = array[:, None]
        try:
            return np.broadcast_to(array, self.table.shape)
        except ValueError:
            raise InputError(
                f"{name} has the shape {array.shape}, but the values have {self.table.shape}"
            ) from None

    def _checked_flags(self, below_limit: Any) -> np.ndarray:
        flags = self._like_table(below_limit, "below_limit")
        if not np.isin(flags[~np.isnan(self.table)], (0, 1)).all():
            raise InputError(
                "below_limit must be True or False for each value; put the limit itself in values"
            )
        return flags == 1

    def _checked_weights(self, weights: Any) -> np.ndarray:
        if isinstance(weights, str):
            if weights not in ("linear", "log"):
                raise InputError(f'weights must be "linear", "log" or numbers, not {weights!r}')
            return np.ones_like(self.table)
        array = self._like_table(weights, "weights")
        wrong = ~np.isnan(self.table) & ~((array >= 0) & np.isfinite(array))
        if wrong.any():
            raise InputError(
                f"each value needs a finite weight of 0 or more, but the one at t = "
                f"{self.times[wrong.any(axis=1)][0]:g} has {array[wrong][0]:g}"
            )
        return array

    def _limit_zeros(self) -> None:
        """A non-detect with no limit says that the truth is below all that was measured.

        So does a value of 0 or less under logarithms. At t = 0 it only repeats the initial value.
        """
        is_unstated = self.below_limit & (self.table == 0)
        is_low = (is_unstated | (self.is_log & (self.table <= 0))) & (self.times > 0)[:, None]
        least = np.where(self.table > 0, self.table, np.inf).min(axis=0)
        if is_low.any() and np.isfinite(least.min()):
            self.table = np.where(is_low, np.where(np.isinf(least), least.min(), least), self.table)
            self.below_limit = self.below_limit | is_low
            self.unstated_limits = int(np.count_nonzero(is_low & is_unstated))

    def _usable(self) -> np.ndarray:
        used = ~np.isnan(self.table)
        for unusable, reason in (
            (self.times[:, None] < 0, "from before t = 0"),
            (self.weights == 0, "with a weight of 0"),
            (self.is_log & (self.table <= 0), "that have no logarithm, being 0 or less"),
        ):
            if count := np.count_nonzero(used & unusable):
                self.notes.append(f"Values {reason} are left out: {count} of them.")
            used &= ~unusable
        for name, column in zip(self.names, (used & (self.times > 0)[:, None]).T, strict=True):
            if not column.any():
                raise InputError(
                    " ".join([f"{name} has no value to fit after t = 0.", *self.notes])
                )
        if self.below_limit[used].all():
            raise InputError(
                "every value is below its detection limit, so there is nothing to fit; check that "
                "the limit has the unit of the values"
            )
        return used


class Misfit:
    """Residuals of curves, after each sensor's best scale and background, under a loss.

    A calibration is an array [(scale, background), probe].
    """

    def __init__(
        self, data: Observations, scale: Any, background: Any, loss: str, loss_scale: float | None
    ) -> None:
        if loss != "linear" and loss not in LOSSES:
            raise InputError(f'loss must be "linear", "huber" or "cauchy", not {loss!r}')
        if loss_scale is not None and (loss == "linear" or not loss_scale > 0):
            raise InputError('loss_scale must be positive, and needs loss = "huber" or "cauchy"')
        self.data, self.loss = data, loss
        self.free = np.array([self._chosen(scale, "scale"), self._chosen(background, "background")])
        self.adapts = loss != "linear" and loss_scale is None
        self.loss_scale = loss_scale or 0.05 * data.spread

    @property
    def names(self) -> list[str]:
        """Of the free entries of a calibration, in their order."""
        kinds, probes = ("scale", "background"), self.data.names
        return [
            kinds[kind] if len(probes) == 1 else f"{kinds[kind]}_{probes[column]}"
            for kind, column in np.argwhere(self.free)
        ]

    def softened(self, residuals: np.ndarray) -> np.ndarray:
        if self.loss == "linear":
            return residuals
        return self.loss_scale * LOSSES[self.loss][0](residuals / self.loss_scale)

    def residuals(self, readings: np.ndarray) -> np.ndarray:
        """For the model's value at each cell, before the loss."""
        scale, background = self.calibration(readings)[:, self.data.columns]
        return self.data.residuals(scale * readings + background)

    def unexplained(self, cost: float) -> float:
        """A sum of squares as a share of that of a constant at each probe."""
        data, columns = self.data, self.data.columns
        warped, weights = data.warp(data.values, columns), data.roots**2
        means = np.bincount(columns, weights * warped) / np.bincount(columns, weights)
        flat = self.softened(data.residuals(data.unwarp(means[columns], columns)))
        return cost / max(flat @ flat, 1e-300)

    def reweigh(self, probe_weights: np.ndarray) -> None:
        """Weight each probe anew. A robust loss keeps its ratio to the signal."""
        data = self.data.weighted(probe_weights)
        self.loss_scale *= data.spread / self.data.spread
        self.data = data

    def adapt(self, residuals: np.ndarray) -> bool:
        """Match the loss to the scatter that is left. Return whether that changed it much."""
        if not self.adapts:
            return False
        before = self.loss_scale
        deviation = max(self.data.deviation(residuals), 1e-6 * self.data.spread)
        after = LOSSES[self.loss][1] * deviation
        if abs(np.log(after / before)) > 0.1:
            self.loss_scale = after
        return self.loss_scale != before

    def calibration(self, readings: np.ndarray) -> np.ndarray:
        found = np.outer([1.0, 0.0], np.ones(self.free.shape[1]))
        for column in np.flatnonzero(self.free.any(axis=0)):
            cells, free = self.data.columns == column, self.free[:, column]
            found[free, column] = self._calibrate(readings[cells], cells, free)
        return found

    def _calibrate(self, readings: np.ndarray, cells: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Found anew for every curve, these cost no solve and need no start."""
        data, values = self.data, self.data.values[cells]
        known = 0 * readings if free[0] else readings
        design = np.column_stack([readings, np.ones_like(readings)])[:, free]
        sizes = np.abs(design).max(axis=0)
        units = (np.abs(values).max() or 1.0) / np.where(sizes > 1e-150, sizes, 1)
        design = design * units
        roots = data.roots[cells]
        guess = np.linalg.lstsq(design * roots[:, None], (values - known) * roots)[0]
        if self.loss == "linear" and not data.is_log and not data.is_limit[cells].any():
            return guess * units

        def residuals(factors: np.ndarray) -> np.ndarray:
            return self.softened(data.residuals(known + design @ factors, cells)) / spread

        spread = data.spread
        relative = (
            np.linalg.lstsq(design / values[:, None], 1 - known / values)[0]
            if data.is_log
            else guess
        )
        guess = min(guess, relative, key=lambda factors: np.sum(residuals(factors) ** 2))
        found = optimize.least_squares(
            residuals,
            guess,
            "3-point",
            x_scale="jac",
            ftol=1e-14,
            xtol=1e-12,
            gtol=1e-14,
            max_nfev=60,
        )
        return found.x * units

    def _chosen(self, given: Any, option: str) -> np.ndarray:
        names = self.data.names
        if isinstance(given, bool | np.bool_):
            return np.full(len(names), given)
        if not isinstance(given, list | tuple) or any(name not in names for name in given):
            raise InputError(
                f"{option} must be true, false or a list of some of {list(names)}, not {given!r}"
            )
        return np.array([name in given for name in names])


def autocorrelation(series: np.ndarray) -> float:
    """Between neighbours: near 0 for noise, and near 1 for a smooth curve."""
    return float(series[1:] @ series[:-1] / (series @ series or 1.0))


def _numbers(given: Any, name: str) -> np.ndarray:
    """As floats, with NaN where masked. NumPy would drop a mask, or a duration's unit, silently."""
    array = np.ma.asarray(given)
    if array.dtype.kind in "mM":
        raise InputTypeError(
            f"{name} must be plain numbers in the model's unit, not dates or durations; "
            'convert them, as in (times - start) / np.timedelta64(1, "h")'
        )
    return np.array(np.ma.filled(array.astype(float), np.nan))


def _checked_table(times: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    times, table = _numbers(times, "times"), _numbers(values, "values")
    table = table[:, None] if table.ndim == 1 else table
    if times.ndim != 1 or table.ndim != 2 or len(table) != len(times) or not table.size:
        raise InputError(
            "values must have one row for each time, and a column for each probe; their shape is "
            f"{np.shape(values)}, and that of the times {times.shape}"
        )
    if not np.isfinite(times).all() or np.isinf(table).any():
        raise InputError("times and values must be finite; only a missing value may be NaN")
    return times, table
