"""Weights for probes whose errors differ in size, as those of data in different units do.

Under one variance, a probe with much smaller errors has no say in the values, and yet its rows
shrink the standard errors. Each probe's variance is then estimated from its own residuals.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from fracdolfinx.fitting._misfit import Misfit

# Standard deviations within this factor count as one. For two equal probes, pooling them then
# misjudges the larger by at most √(2 · 9 / 10) = 1.34.
_ALIKE = 3.0
_FALSE_ALARMS = 1e-3  # the share of data sets with equal errors that are given weights
_FINEST = 1e-4  # of a probe's signal; no sensor resolves less, though synthetic data may
_WILD = 3.0  # robust standard deviations, at which a robust loss clips a residual for this purpose


class Scatter:
    """Each probe's unweighted residuals, at a minimum.

    Args:
        misfit: That which was minimised.
        residuals: Of each cell, with its weight.
        freedoms: Each cell's part of the degrees of freedom, which is 1 less its leverage.
    """

    def __init__(self, misfit: Misfit, residuals: np.ndarray, freedoms: np.ndarray) -> None:
        self._data = data = misfit.data
        cells = [data.columns == column for column in range(len(data.names))]
        plain, is_robust = residuals / data.roots, misfit.loss != "linear"
        is_signal = ~data.is_limit & (data.values != 0)
        # Zeros and detection limits alone show no scatter.
        self._shows = np.array([is_signal[own].any() for own in cells])
        cells = [own for own, shows in zip(cells, self._shows, strict=True) if shows]
        self._sums = np.array([_sum_of_squares(plain[own], is_robust) for own in cells])
        self._freedoms = np.array([freedoms[own].sum() for own in cells])
        self._sizes = np.array([np.ptp(v) or abs(v[0]) for v in (data.values[c] for c in cells)])

    def is_unequal(self) -> bool:
        """Whether two probes differ by a factor that matters, and by more than chance."""
        freedoms = np.maximum(self._freedoms, 1)
        variances = np.maximum(self._sums / freedoms, (_FINEST * self._sizes) ** 2)
        level = _FALSE_ALARMS / max(len(variances) * (len(variances) - 1), 1)
        by_chance = stats.f.isf(level, freedoms[:, None], freedoms)
        return bool((variances[:, None] / variances > np.maximum(by_chance, _ALIKE**2)).any())

    def weights(self) -> np.ndarray:
        """One for each probe, with a geometric mean of 1 over the measured values.

        With that mean, n ln(ssq / n) is still the likelihood's, so AIC keeps its meaning.
        """
        data = self._data
        # A probe of few rows can be fitted exactly, and would then take all the weight. So each
        # gets one more residual, which is as small beside its signal as any probe's surely are.
        surely = self._sums / stats.chi2.ppf(0.05, np.maximum(self._freedoms, 1)) / self._sizes**2
        surely = surely[self._freedoms >= min(self._freedoms.max(), 1)].min()
        shown = (self._sums + surely * self._sizes**2) / (self._freedoms + 1)
        variances = np.full(len(self._shows), np.inf)
        variances[self._shows] = shown = np.maximum(shown, (_FINEST * self._sizes) ** 2)
        for column in np.flatnonzero(~self._shows):
            # It has the lowest values of its experiment, and so presumably the least scatter.
            own = shown[data.experiments[self._shows] == data.experiments[column]]
            variances[column] = min(own if len(own) else shown)
        return np.exp(np.log(variances[data.columns[~data.is_limit]]).mean()) / variances


def _sum_of_squares(residuals: np.ndarray, is_robust: bool) -> float:
    sizes = np.abs(residuals)
    if is_robust and sizes.any():
        sizes = np.minimum(sizes, _WILD * np.median(sizes[sizes > 0]) / stats.norm.ppf(0.75))
    return float(sizes @ sizes)
