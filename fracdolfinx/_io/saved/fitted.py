"""A user's memory without its Python functions: sums of poles, valid for a range of times."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fracdolfinx._temporal.history import PoleSum, fit_poles
from fracdolfinx._temporal.model import SAFETY, Amplitudes, Model
from fracdolfinx._temporal.symbols import Memory

# How far to reach beyond the solve's times. A formula may lose its digits far out, so try less too.
_MARGINS = ((1e-6, 1e3), (1e-3, 1e1), (1.0, 1.0))
_HOPELESS = 1e-4


@dataclass(frozen=True, eq=False)
class Fitted(Memory):
    """Fits of g/s and of h, for lags from ``shortest`` to ``longest``."""

    storage: PoleSum
    initial: PoleSum
    shortest: float
    longest: float
    onset: np.ndarray | None  # the inputs' factors in u(0+), which no fit reaches
    error: float  # what the fit changes in the solution, relative to its norm

    _singular_on_axis = False

    def _g(self, s: np.ndarray) -> np.ndarray:
        return s * self.storage(s)

    def _h(self, s: np.ndarray) -> np.ndarray:
        return self.initial(s)


class FittedModel(Model):
    """A model whose estimate owns up to the fit, and to times that the fit does not cover."""

    @property
    def fit(self) -> Fitted:
        assert isinstance(self.symbols.memory, Fitted)
        return self.symbols.memory

    def amplitudes(self, times: np.ndarray) -> Amplitudes:
        amplitudes, events = super().amplitudes(times), np.sort(self.timeline.jumps[0])
        lags = times - np.append(0.0, events)[np.searchsorted(events, times)]
        covered = (lags >= 0.999 * self.fit.shortest) & (times <= self.fit.longest)
        doubt = np.where(covered, self.fit.error, 1.0) * amplitudes.sizes
        return amplitudes._replace(noise=amplitudes.noise + doubt)

    def onset(self) -> np.ndarray:
        if self.fit.onset is None:
            raise ValueError("the solution is infinite at t = 0; ask for a later time")
        return self.fit.onset


def fit_memory(model: Model) -> Fitted:
    """Fit the model's memory, and measure what that changes by solving with the fit."""
    memory, timeline, tol = model.symbols.memory, model.timeline, model.timeline.tol
    shortest = min(timeline.shortest, 1 / (model.symbols.decay or 1e-300))
    onset = None
    with suppress(ValueError):
        onset = model.onset()
    fits = []
    for below, above in _MARGINS:
        lags = below * shortest, above * timeline.span.last
        with suppress(ValueError):  # from values that are not finite
            parts = [fit_poles(f, *lags) for f in (lambda s: memory._g(s) / s, memory._h)]
            misfit = max(part.error for part in parts)
            if misfit <= max(tol, _HOPELESS):
                fit = Fitted(parts[0], parts[1], *lags, onset, misfit)
                fits.append(replace(fit, error=max(misfit, SAFETY * _change(model, fit))))
        if fits and fits[-1].error <= 0.1 * tol:
            break
    best = min(fits, key=lambda fit: fit.error, default=None)
    if best is None or not best.error <= max(tol, _HOPELESS):
        raise ValueError(
            "a saved file holds a Symbol as a sum of fading exponentials, and this one is not "
            "close to such a sum; keep the results with write_fields or probe instead"
        )
    return best


def _change(model: Model, fit: Fitted) -> float:
    times = model.timeline.samples
    exact = model.amplitudes(times)
    fitted = replace(model, symbols=replace(model.symbols, memory=fit)).amplitudes(times)
    change = exact._replace(difference=exact.values - fitted.values, noise=0 * exact.noise)
    unchanged = change._replace(difference=0 * exact.values)
    return float((model.relative_error(change) - model.relative_error(unchanged)).max())
