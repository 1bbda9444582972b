"""How far the mesh's error could move a fit's values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracdolfinx.fitting._estimation import Options, as_weighted
from fracdolfinx.fitting._misfit import Observations
from fracdolfinx.fitting._result import Fit

BIAS = 0.5  # standard errors: a shift this large leaves a 95% interval covering 92%
_FEWEST_ROWS = 25  # so that a fifth of the scatter always counts, however few the rows
_NEGLIGIBLE = 1e-4  # of the signal; no sensor resolves less, though synthetic data may


class MeshBias:
    """A change of the residuals as long as k deviations can move a value by k standard errors."""

    def __init__(self, fit: Fit, data: Observations, options: Options) -> None:
        self._data = data = as_weighted(data, fit)
        self._misfit = replace(options, loss_scale=fit.loss_scale).misfit(data)
        self._experiments = data.experiments[data.columns]
        deviation = np.linalg.norm(fit.residuals[data.used]) / max(fit.rows, _FEWEST_ROWS) ** 0.5
        self._allowed = max(BIAS * deviation, _NEGLIGIBLE * data.spread * fit.rows**0.5)
        self._allowed /= len(np.unique(self._experiments)) ** 0.5

    def of(self, experiment: int, one: np.ndarray, other: np.ndarray) -> float:
        """The change between two sets of one experiment's readings, over what is allowed."""
        residuals = []
        for own in (one, other):
            readings = self._data.values.copy()
            readings[self._experiments == experiment] = own
            residuals.append(self._misfit.residuals(readings))
        return float(np.linalg.norm(residuals[0] - residuals[1]) / self._allowed)
