"""Fit a user's memory by numbers, since a file holds no Python functions."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._reduction.small.model import ReducedModel
from fracdolfinx._reduction.small.response import SAFETY
from fracdolfinx._temporal.laws.fitted import Fitted
from fracdolfinx._temporal.laws.kernels import fit_exponentials, fitted_functions
from fracdolfinx._temporal.laws.storage import StorageLaw
from fracdolfinx._temporal.spans import Span

# How far to reach beyond the solve's times. A formula may lose its digits far out, so try less too.
_MARGINS = ((1e-6, 1e3), (1e-3, 1e1), (1.0, 1.0))
_HOPELESS = 1e-4
_GOOD_FRACTION = 0.1  # of tol; no narrower fit is tried then


def fit_memory(model: ReducedModel, term: int) -> Fitted:
    """Fit one term's memory, and measure what that changes by solving with the fit."""
    law, timeline, tol = model.laws[term], model.timeline, model.timeline.tol
    shortest = min(timeline.shortest, 1 / law.decay if law.decay else np.inf)
    storage, initial, *_ = fitted_functions(StorageLaw(law.memory))
    fits = []
    for below, above in _MARGINS:
        lags = Span(below * shortest, above * timeline.span.last)
        with suppress(ValueError):  # from values that are not finite
            parts = fit_exponentials(storage, lags), fit_exponentials(initial, lags)
            misfit = max(part.error for part in parts)
            if misfit <= max(tol, _HOPELESS):
                fit = Fitted(
                    *parts, *lags, misfit, law.memory.immobile, law.states_h, law.initial_store
                )
                fits.append(replace(fit, error=max(misfit, SAFETY * _change(model, term, fit))))
        if fits and fits[-1].error <= _GOOD_FRACTION * tol:
            break
    best = min(fits, key=lambda fit: fit.error, default=None)
    if best is None or not best.error <= max(tol, _HOPELESS):
        raise InputError(
            "a saved file holds a Symbol as a sum of fading exponentials, and this one is not "
            "close to such a sum; keep the results with write_fields or probe instead"
        )
    return best


def _change(model: ReducedModel, term: int, fit: Fitted) -> float:
    laws, times = list(model.laws), model.timeline.samples
    laws[term] = replace(laws[term], memory=fit)
    exact = replace(model, amount="resident").amplitudes(times)
    refitted = ReducedModel.on(model.stage_bases, model.timeline, tuple(laws), "resident")
    fitted = refitted.amplitudes(times)
    changes = np.zeros(len(times))
    for (part, rows, old), (_, _, new) in zip(exact.summands, fitted.summands, strict=True):
        changes[rows] += part.projection.norms((old.values - new.values)[:, 0])
    return float(model.relative(changes, exact.sizes).max())
