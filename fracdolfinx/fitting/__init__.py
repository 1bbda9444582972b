"""Estimate parameters from measured curves, and forecast with them, both with their uncertainty."""

from fracdolfinx._crossings import Uncertain
from fracdolfinx.fitting._compare import compare
from fracdolfinx.fitting._field import Field
from fracdolfinx.fitting._fit import Experiment, fit, fit_jointly
from fracdolfinx.fitting._forecast import Forecast, forecast
from fracdolfinx.fitting._plot import plot
from fracdolfinx.fitting._result import Fit

__all__ = [
    "Experiment",
    "Field",
    "Fit",
    "Forecast",
    "Uncertain",
    "compare",
    "fit",
    "fit_jointly",
    "forecast",
    "plot",
]
