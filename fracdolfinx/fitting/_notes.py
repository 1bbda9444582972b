"""Plain sentences on what limits a fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fracdolfinx.fitting._misfit import Observations, autocorrelation
from fracdolfinx.fitting._objective import Objective
from fracdolfinx.fitting._result import Fit

NOT_CONVERGED = (
    "The fit has not converged: these are the best values so far, and their errors mean little. "
    "Start again from them, or raise max_steps."
)
_LISTED = 8


def notes(fit: Fit, objective: Objective, understatement: float) -> Iterator[str]:
    data = objective.misfit.data
    if not fit.converged:
        yield NOT_CONVERGED
    if objective.failures:
        yield f"The model fails nearby, so narrow the bounds: {objective.failures[-1]}"
    if fit.rows > 2 * len(fit.parameters) + 2 and objective.misfit.unexplained(fit.ssq) > 0.5:
        yield "The model fits little better than a constant. Check the units, bounds and probes."
    yield from _on_parameters(fit)
    yield from _on_residuals(fit, objective, understatement)
    if data.is_log:
        yield from _on_logarithms(fit, data, objective.tol)
    if data.unstated_limits:
        yield (
            f"{data.unstated_limits} non-detect(s) state no limit, and count as below the lowest "
            "number of their probe. State the limits for a closer fit."
        )
    yield from data.notes


def _on_parameters(fit: Fit) -> Iterator[str]:
    if any(estimate.status == "too few rows" for estimate in fit.parameters.values()):
        yield (
            "There are too few rows for standard errors or intervals: they need more measured "
            f"values than the {len(fit.parameters)} parameters."
        )
    for name, (value, stderr, _, status) in fit.parameters.items():
        if status == "on a bound":
            yield (
                f"{name} sits on its bound {value:g}, so it has no interval, and those of the "
                "others take it as fixed."
            )
        elif status == "not identified":
            yield (
                f"{name} cannot be identified: other values fit as well, alone or together with "
                "other parameters. Fix one of them, or add data."
            )
        elif stderr is not None and stderr > abs(value) and not name.startswith("background"):
            yield f"{name} is poorly determined: its standard error exceeds its value."
    names = list(fit.parameters)
    for i, j in np.argwhere(np.triu(np.abs(fit.correlation) > 0.99, 1)):
        yield (
            f"{names[i]} and {names[j]} are correlated at {fit.correlation[i, j]:.4f}: the data "
            "fix a combination of them better than either."
        )


def _on_residuals(fit: Fit, objective: Objective, understatement: float) -> Iterator[str]:
    if count := int(fit.outliers.sum()):
        cells = np.argwhere(fit.outliers)[:_LISTED]
        listed = ", ".join(f"{fit.names[j]} at t = {fit.times[i]:g}" for i, j in cells)
        more = f", and {count - _LISTED} more" * (count > _LISTED)
        advice = ' Check them, or set loss = "huber".' * (objective.misfit.loss == "linear")
        yield f"These values look like outliers: {listed}{more}.{advice}"
    if fit.rmse < 1e-5 * objective.misfit.data.spread:
        return
    if understatement > 1:
        yield (
            "The scatter is uneven, and largest where it matters. The standard errors allow for "
            f"that, which makes them up to {understatement:.1f} times larger; the prediction band "
            "and AIC do not. Give weights, or mark a baseline of zeros as below a detection limit."
        )
    for name, column in zip(fit.names, fit.residuals[np.argsort(fit.times)].T, strict=True):
        series = column[~np.isnan(column)]
        lagged = autocorrelation(series)
        if lagged > max(0.4, 3 / np.sqrt(len(series))):
            yield (
                f"The residuals of {name} run in streaks (autocorrelation {lagged:.2f}): the model "
                "misses part of the curve, so the intervals are too narrow and AIC overstates "
                "differences."
            )


def _on_logarithms(fit: Fit, data: Observations, tol: float) -> Iterator[str]:
    if count := np.count_nonzero((fit.fitted < 10 * data.floor) & ~fit.below_limit):
        yield (
            f"At {count} values the model is under 1% of the smallest measurement, and they "
            "dominate a logarithmic fit. Mark them as below a detection limit, or fit a background."
        )
    if data.values.min() < 100 * tol * data.values.max():
        yield f"The smallest values are near the solver's error at tol = {tol:g}; lower tol."
