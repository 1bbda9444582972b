"""The histories of all terms, and their derivatives in a step."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from fracdolfinx._discrete.nonlinear import NonlinearSystem
from fracdolfinx._stepping.history import Derivative, FadingPast, History
from fracdolfinx._stepping.variable_order import VariablePast
from fracdolfinx._temporal.laws.storage import Laws
from fracdolfinx._temporal.spans import Span

_STEPS_PER_LAG = 100  # a kernel for some lag serves steps that are so many times shorter


def lags_for(steps: Span) -> Span:
    """Those of the kernels, from the shortest step and the last time."""
    return Span(_STEPS_PER_LAG * steps.first, steps.last)


def histories_of(system: NonlinearSystem, laws: Laws, steps: Span, error: float) -> list[History]:
    """At t = 0. ``steps`` is as in :func:`lags_for`, and ``error`` is that of the kernels."""
    (_, stored, rates, *_), lags = system.start, lags_for(steps)
    return [
        VariablePast(partial(system.orders, term), law.decay, stored[term], lags, error)
        if law.has_variable_order
        else FadingPast(law, stored[term], rates[term], lags, error)
        for term, law in enumerate(laws)
    ]


def terms_during(
    system: NonlinearSystem, histories: Sequence[History], length: float, times: np.ndarray
) -> list[Derivative]:
    """In a step of this length, whose nodes are at these times."""
    injected = system.injections(times)
    by_term = [None] * len(histories) if injected is None else list(injected)
    return [x.during(length, times, b) for x, b in zip(histories, by_term, strict=True)]
