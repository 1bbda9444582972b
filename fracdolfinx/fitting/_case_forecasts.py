"""The forecasts of a fitted case: one for the case itself, and one for each scenario."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fracdolfinx._case import Case
from fracdolfinx._case.accuracy import Task, solve_accurately
from fracdolfinx._case.scenarios import well_totals
from fracdolfinx._errors import FitWarning
from fracdolfinx._solution import FractionalSolution
from fracdolfinx.fitting._case_model import CaseModel
from fracdolfinx.fitting._forecast import Forecast, Outputs, forecast_of
from fracdolfinx.fitting._result import Fit


class CaseForecast(NamedTuple):
    """With the mesh's relative error in each column, if that was estimated."""

    forecast: Forecast
    mesh_error: dict[str, float | None] | None


def forecast_case(
    fit: Fit, case: Case, *, keeps: Sequence[str] = (), with_totals: bool = False
) -> CaseForecast:
    """Collective. At its output's times, on a mesh for those. It ``keeps`` some parameters."""
    posterior, output = fit.posterior, case.output
    assert posterior is not None and output.times is not None
    model, times = CaseModel(case, case.probes, keeps), output.times
    simulator, values = (
        posterior.with_fitted_memory(model.simulator()),
        posterior.box.values(posterior.point),
    )
    simulator.assign(values)
    task = Task(case.probes, times, times[:0], case.time_range(times), simulator.memory(values))
    model.case, solution, outcome = solve_accurately(case, task)
    with solution:
        totals = [*well_totals(model.case, solution, times.max())] if with_totals else []

    def read(solution: FractionalSolution, at: np.ndarray) -> np.ndarray:
        taken = well_totals(model.case, solution, times.max()) if totals else {}
        return np.hstack([simulator.read(solution, at), np.tile([*taken.values()], (len(at), 1))])

    limited, changes = output.columns(output.probes), case.limit_times(times).tolist()
    outputs = Outputs(replace(simulator, read=read), case.probes, limited, totals, changes)
    found = forecast_of(posterior, outputs, times, output.limit)
    sensed = np.array(posterior.misfit.data.names)[posterior.misfit.free.any(axis=0)]
    if output.limit is not None and (names := [name for name in sensed if name in limited]):
        warnings.warn(
            f"The forecast of {', '.join(names)} has its fitted scale and background, so the limit "
            "counts there in the units of the measurements. Maps and runs hold it against u.",
            FitWarning,
            stacklevel=2,
        )
    if (tol := case.accuracy.mesh_tol) and case.accuracy.is_binding and outcome.misses(tol):
        warnings.warn(outcome.miss(tol), stacklevel=2)
    errors = outcome.error.by_name() if outcome.error else {}
    return CaseForecast(
        found, {name: errors[name] for name in case.probes if name in errors} or None
    )
