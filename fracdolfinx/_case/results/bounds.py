"""The range in which a case's data keep its solution, by the maximum principle."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable

import numpy as np

from fracdolfinx._case.meshed.binding import Binding
from fracdolfinx._case.stated.equation import StatedEquation
from fracdolfinx._case.stated.fields import StatedField
from fracdolfinx._case.stated.temporal import Builder, jumps
from fracdolfinx._errors import ResolutionWarning
from fracdolfinx._temporal.laws.storage import each_law

_TOLERATED = 0.01  # of the range
_SIGNAL_SAMPLES = 2000


def bounds_of(
    equation: StatedEquation, bind: Binding, end: float, *, has_parent: bool
) -> tuple[float, float]:
    """They include 0, towards which decay and clean water draw. Added mass lifts a bound."""
    if any(law.oscillates for law in each_law(equation.memory())):
        return -math.inf, math.inf

    def extremes(field: StatedField, signal: Builder = lambda: None) -> list[float]:
        factors = [1.0]
        if (made := signal()) is not None:
            times = np.append(np.linspace(0, end, _SIGNAL_SAMPLES)[1:], jumps(made))
            values = made(np.append(times, np.nextafter(times, np.inf)))
            factors = [np.min(values), np.max(values)]
        return [value * factor for value in bind.extremes(field) for factor in factors if factor]

    levels = [x for source in equation.waters() for x in extremes(*source)]
    added = [x for source in equation.sources for x in extremes(*source)] + [1.0] * has_parent
    added += [x for _, rate, signal in equation.injections for x in extremes(rate, signal)]
    for _, kind, fields, signal in equation.conditions:
        (added if kind == "flux" else levels).extend(extremes(fields[-1], signal))
    if equation.initial is not None:
        (added if equation.initial_point else levels).extend(extremes(equation.initial))
    if "reaction" in equation.fields and max(bind.extremes(equation.fields["reaction"])) > 0:
        added += levels
    found = [0.0, *levels, *(math.copysign(math.inf, x) for x in added if x)]
    return min(found), max(found)


def warn_of_overshoot(
    name: str,
    ranges: Iterable[tuple[float, float, float]],
    bounds: tuple[float, float],
    *,
    is_monotone: bool,
) -> None:
    """``ranges`` are times, each with a field's least and greatest value."""
    times, least, most = np.transpose(list(ranges))
    low, high = bounds
    size = (high if high < math.inf else most.max()) - (low if low > -math.inf else least.min())
    excess = np.maximum(low - least, most - high)
    if excess.max() > _TOLERATED * size > 0:
        worst = excess.argmax()
        allowed = f"{low:.3g} to {high:.3g}" if high < math.inf else f"{low:.3g} or more"
        remedy = "refine the mesh" + ', or set scheme = "monotone" in [solver]' * (not is_monotone)
        warnings.warn(
            f"{name} ranges from {least[worst]:.3g} to {most[worst]:.3g} at t = {times[worst]:g}, "
            f"but its data allow {allowed}; {remedy}",
            ResolutionWarning,
            stacklevel=2,
        )
