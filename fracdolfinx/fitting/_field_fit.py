"""Fit Fields: the most probable values under their priors, and the uncertainty that is left.

The sum of the squared residuals over the variance of one, plus that of the priors' numbers, is
minimised by SciPy's trust region. Unless weights state that variance, it is the one under which the
data are most probable (MacKay, 1992). It is lowered by steps, so that coarse features come first.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.sparse.linalg import LinearOperator

from fracdolfinx import _checks
from fracdolfinx._crossings import LEVELS
from fracdolfinx._errors import FitWarning, InputError
from fracdolfinx._temporal.dense import TINY
from fracdolfinx.fitting import _notes
from fracdolfinx.fitting._estimation import Options
from fracdolfinx.fitting._field_model import FieldModel
from fracdolfinx.fitting._forms import ProbedProblem
from fracdolfinx.fitting._misfit import Observations
from fracdolfinx.fitting._result import Curve, Estimate, FieldEstimate, Fit
from fracdolfinx.fitting._simulator import TRIAL_FAILURES

_log = logging.getLogger(__name__)

_LOWER = 5  # by which the deviation of a residual falls from one descent to the next, at most
_DEVIATIONS = np.geomspace(1e-3, 10, 200)  # of the signal: those that are tried, 5% apart
_SAME = 1.2  # two deviations within this factor give the same field
_ROUGH_STEPS = 3
_GAIN = 1e-2  # of the sum, at which a descent ends; it then lies well within its own uncertainty
_NUDGE = 1e-6  # of a reading, for the slope of its residual
_UNSEEN = 0.5  # of the spread between the bounds; with more, an interval spans most of them
_QUANTILE = stats.norm.ppf(LEVELS[1] / 100)


def fit_fields(
    models: Sequence[ProbedProblem],
    vary: Mapping[str, Any],
    memory: Any,
    data: Observations,
    options: Options,
) -> Fit:
    """Collective. It leaves the Functions and Constants at the best values."""
    if options.scale or options.background or options.loss != "linear" or (options.starts or 1) > 1:
        raise InputError(
            "a fit of a Field takes no scale, background, loss or starts; leave those out"
        )
    measured = np.unique(data.times[data.rows])
    shown = measured if options.predict is None else _checks.times(options.predict)
    if not (measured.all() and shown.all()):
        raise InputError("a fit of a Field takes only times after t = 0; leave that time out")
    model = FieldModel(models, vary, memory, options.tol)
    try:
        search = _Search(model, data)
        is_converged, search.point, search.deviation = model.led_by_root(
            lambda: (search.run(options.max_steps), search.point, search.deviation)
        )
        fit = _result(model, search, data, shown, is_converged=is_converged)
    except BaseException:
        model.assign(model.start)
        raise
    finally:
        model.close()
    model.assign(search.point)
    if not is_converged:
        warnings.warn(_notes.NOT_CONVERGED, FitWarning, stacklevel=4)
    return fit


class _Search:
    """Making it is collective. It then runs on rank 0."""

    def __init__(self, model: FieldModel, data: Observations) -> None:
        self._model, self._data, self._count = model, data, len(model.box.names)
        self.point, self._steps = model.start, 0
        self._times = data.times_by_experiment()
        self._known: tuple[bytes, np.ndarray] | None = None
        self._is_stated = not (data.needs_weights or data.is_log)
        self.deviation = float(np.sqrt(np.mean(self.residuals(self.point) ** 2)))
        # A parameter with bounds counts as spread evenly between them.
        self.widths = np.append(model.box.lengths / 12**0.5, np.ones(len(self.point) - self._count))

    def run(self, max_steps: int) -> bool:
        """Return whether it has converged."""
        is_settled = False
        while self._steps < max_steps:
            wanted = 1.0 if self._is_stated else self._most_probable_deviation()
            is_last = wanted >= self.deviation / _LOWER
            if is_settled and 1 / _SAME < wanted / self.deviation < _SAME:
                return True
            self.deviation = max(wanted, self.deviation / _LOWER)
            is_settled = (
                self._descend(max_steps - self._steps if is_last else _ROUGH_STEPS) and is_last
            )
            _log.info("after %d steps, a residual is about %.3g", self._steps, self.deviation)
        return False

    def forget(self) -> None:
        self._known = None

    def readings(self, point: np.ndarray) -> np.ndarray:
        return self._at_cells(self._model.curves, point)

    def residuals(self, point: np.ndarray) -> np.ndarray:
        return self._data.residuals(self.readings(point))

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """That of the residuals."""
        if self._known is None or self._known[0] != point.tobytes():
            readings, residuals = self.readings(point), self._data.residuals
            nudges = _NUDGE * (np.abs(readings) + np.abs(self._data.values)) + TINY
            gains = (residuals(readings + nudges) - residuals(readings)) / nudges
            self._known = (
                point.tobytes(),
                gains[:, None] * self._at_cells(self._model.jacobian, point),
            )
        return self._known[1]

    def _at_cells(self, read: Any, point: np.ndarray) -> np.ndarray:
        data, parts = self._data, []
        for number, times in enumerate(self._times):
            is_own = data.experiments == number
            cells = is_own[data.columns]
            if (found := read(number, point, times)).shape[1] != is_own.sum():
                raise InputError(
                    f"the model has {found.shape[1]} probe(s), but the values have {is_own.sum()}; "
                    "give one column of values for each probe"
                )
            rows = np.searchsorted(times, data.times[data.rows[cells]])
            parts.append(found[rows, data.columns[cells] - is_own.argmax()])
        return np.concatenate(parts)

    def _descend(self, steps: int) -> bool:
        count, lengths, deviation = self._count, self._model.box.lengths, self.deviation
        rows = len(self._data.values)

        def residuals(point: np.ndarray) -> np.ndarray:
            try:
                with warnings.catch_warnings(action="ignore"):
                    return np.append(self.residuals(point) / deviation, point[count:])
            except TRIAL_FAILURES:  # the optimiser then takes a shorter step
                return np.full(rows + len(point) - count, np.inf)

        def jacobian(point: np.ndarray) -> LinearOperator:
            matrix = self.jacobian(point) / deviation
            return LinearOperator(
                (rows + len(point) - count, len(point)),
                lambda x: np.append(matrix @ x.ravel(), x.ravel()[count:]),
                lambda y: y.ravel()[:rows] @ matrix + np.pad(y.ravel()[rows:], (count, 0)),
                dtype=float,
            )

        free = np.full(len(self.point) - count, np.inf)
        bounds = np.append(0 * lengths, -free), np.append(lengths, free)
        found = optimize.least_squares(
            residuals, self.point, jacobian, bounds, ftol=_GAIN, max_nfev=steps + 1
        )
        self.point, self._steps = found.x, self._steps + max(found.nfev - 1, 1)
        return bool(found.status > 0)

    def _most_probable_deviation(self) -> float:
        """In the linear model, the data less the prior's mean have the covariance J Jᵀ + σ² I."""
        jacobian, count = self.jacobian(self.point), self._count
        misses = jacobian[:, count:] @ self.point[count:] - self.residuals(self.point)
        is_telling = jacobian.any(axis=1) | ~self._data.is_limit
        scaled = (jacobian * self.widths)[is_telling]
        variances, directions = np.linalg.eigh(scaled @ scaled.T)
        tried = self._data.spread * _DEVIATIONS
        totals = np.maximum(variances, 0) + tried[:, None] ** 2
        costs = np.log(totals) + (misses[is_telling] @ directions) ** 2 / totals
        return float(tried[costs.sum(axis=1).argmin()])


def _result(
    model: FieldModel, search: _Search, data: Observations, times: np.ndarray, *, is_converged: bool
) -> Fit:
    point, count, widths = search.point, len(model.box.names), search.widths
    readings, residuals = search.readings(point), search.residuals(point)
    search.forget()  # so that all ranks take part in the Jacobian
    _, sizes, patterns = np.linalg.svd(search.jacobian(point) * widths / search.deviation, False)
    # In units of the prior, the covariance is I − learnedᵀ learned.
    learned = patterns * (sizes / np.hypot(1, sizes))[:, None]

    def errors_of(slopes: np.ndarray) -> np.ndarray:
        scaled = slopes * widths
        return np.sqrt(
            np.maximum(np.sum(scaled**2, axis=-1) - np.sum((scaled @ learned.T) ** 2, axis=-1), 0)
        )

    each = range(data.experiments.max() + 1)
    values = np.hstack([model.curves(n, point, times) for n in each])
    errors = np.hstack([errors_of(model.jacobian(n, point, times)) for n in each])
    errors /= np.hypot(values, 2 * data.floor) if data.is_log else 1
    scatter = (
        search.deviation * np.bincount(data.columns, 1 / data.roots) / np.bincount(data.columns)
    )
    sides = _QUANTILE * np.array([-1, 1])[:, None, None]
    bands = (
        data.unwarp(data.warp(values, ...) + sides * x, ...)
        for x in (errors, np.hypot(errors, scatter))
    )
    scalars, fields = model.assign(point), {}
    for name, field in model.fields.items():
        own = learned[:, model.parts[name]]
        left = np.sqrt(
            np.maximum(field.deviation**2 - np.sum(field.prior.at_nodes(own) ** 2, axis=0), 0)
        )
        fields[name] = FieldEstimate(
            field.function.copy(), field.on_mesh(left), float(np.sum(own**2))
        )
    covariance = np.eye(count) - learned[:, :count].T @ learned[:, :count]
    spreads = np.sqrt(covariance.diagonal())
    estimates = {
        p.name: _estimate(
            scalars[p.name],
            float(spread * width * p.slope(scalars[p.name])),
            spread,
            p.lower,
            p.upper,
        )
        for p, spread, width in zip(model.box.parameters, spreads, widths, strict=False)
    }
    ssq, notes = (
        float(residuals @ residuals),
        [*[_notes.NOT_CONVERGED] * (not is_converged), *data.notes],
    )
    if ssq > len(residuals) * (2 * search.deviation) ** 2:
        notes.append(
            "The residuals are over twice what the weights say. Check those and the prior."
        )
    return Fit(
        parameters=estimates,
        correlation=covariance / np.outer(spreads, spreads),
        ssq=ssq,
        rows=len(residuals),
        converged=is_converged,
        notes=tuple(notes),
        names=data.names,
        times=data.times,
        observed=data.table,
        below_limit=data.below_limit,
        fitted=data.as_table(readings),
        residuals=data.as_table(-residuals),
        outliers=np.zeros(data.table.shape, dtype=bool),
        curve=Curve(times, values, *bands),
        loss_scale=None,
        fields=fields,
    )


def _estimate(value: float, error: float, of_prior: float, lower: float, upper: float) -> Estimate:
    """``of_prior`` is its error over that which the bounds alone would leave."""
    if of_prior > _UNSEEN:
        return Estimate(value, None, None, "not identified")
    interval = max(value - _QUANTILE * error, lower), min(value + _QUANTILE * error, upper)
    return Estimate(value, error, interval, "estimated")
