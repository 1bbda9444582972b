"""Whether a saved time step may stand for earlier ones that were not saved."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.signals import Table
from fracdolfinx.sites._modflow import inputs
from fracdolfinx.sites._modflow.listed import Lists, turnover
from fracdolfinx.sites._modflow.simulation import FlowModel, Simulation


class UnsavedSteps:
    """``tol`` is the part of the water by which the flows may have differed."""

    def __init__(self, simulation: Simulation, areas: np.ndarray, tol: float) -> None:
        self._simulation, self._areas, self._tol = simulation, areas, tol

    def check(
        self,
        period: int,
        length: float,
        before: np.ndarray,
        heads: np.ndarray,
        lists: Lists,
    ) -> None:
        """For steps of this ``length`` in all, which have changed the heads from ``before``."""
        stored = sum(self._stored(x, period, before, heads) for x in self._simulation.models)
        if stored > self._tol * turnover(lists) * length:
            cause = "its heads change"
        elif self._has_changing_series(period):
            cause = "a time series changes"
        else:
            return
        raise InputError(
            f"stress period {period + 1} has time steps that were not saved while {cause}, so its "
            f"flows are not known; use SAVE BUDGET ALL and SAVE HEAD ALL, {inputs.RERUN}"
        )

    def _stored(
        self, model: FlowModel, period: int, before: np.ndarray, heads: np.ndarray
    ) -> float:
        """The water that storage has taken or released."""
        if (sto := model.given.get_package("sto")) is None:
            return 0.0
        steady, transient = (inputs.by_period(sto, name) for name in ("steady_state", "transient"))
        if inputs.in_force({n: x for n, x in steady.items() if x or transient[n]}, period):
            return 0.0
        heights, cells = self._simulation.grid.heights, model.cells
        height = 1 if sto.storagecoefficient.array else (heights.top - heights.bottom)[cells]
        change = model.by_cell(sto.ss) * height * np.nan_to_num(np.abs(heads - before))[cells]
        if sto.sy.has_data():
            unconfined = heights._replace(is_convertible=np.ones(len(heads), dtype=bool))
            drained = np.abs(unconfined.saturated(heads) - unconfined.saturated(before))[cells]
            change += model.by_cell(sto.sy) * (model.by_cell(sto.iconvert) != 0) * drained
        return float(np.nansum(change * self._areas[cells]))

    def _has_changing_series(self, period: int) -> bool:
        tdis, (tables, has_arrays) = self._simulation.tdis, self._series
        first, last = tdis.starts[period], tdis.starts[period] + tdis.lengths[period]
        for table in tables:
            inside = np.clip(table.times, np.nextafter(first, last), np.nextafter(last, first))
            if np.ptp(table(np.append(inside, np.nextafter(last, first)))):
                return True
        return has_arrays

    @cached_property
    def _series(self) -> tuple[list[Table], bool]:
        """The flow models' time series, and whether they have series of arrays too."""
        whole = inputs.loaded(self._simulation.path, None)
        packages = [x for model in inputs.models_of(whole, "gwf") for x in model.packagelist]
        tables = [table for package in packages for table in inputs.series_of(package).values()]
        return tables, any(package.package_type == "tas" for package in packages)
