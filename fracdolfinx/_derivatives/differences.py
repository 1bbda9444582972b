"""The derivative of a smooth function of one number, whose natural scale is not known.

A Constant may act through a flow, a memory or an initial field, which no form shows. So the problem
is assembled again beside its value, and a function of that problem is differenced, which is smooth
because it chooses no new basis or steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._temporal.dense import TINY

# A step is right if it changes the function by about √error of its size: the truncation of a
# central difference is then that error. These are factors on that change.
_FIRST, _MOST, _LEAST = 0.3, 3.0, 1e-3
_MOST_TRIALS, _MOST_GROWTH = 6, 1e4

Smooth = Callable[[float], np.ndarray]


def derivative(function: Smooth, value: float, centre: np.ndarray, error: float) -> np.ndarray:
    """``centre`` is the function at ``value``. It raises an InputError outside its domain."""
    aim = math.sqrt(error)
    step = _FIRST * aim * (abs(value) or 1.0)
    longest = math.inf if value == 0 else max(step, _FIRST * aim)  # it may be 0 but for rounding
    for left in reversed(range(_MOST_TRIALS)):
        try:
            slope, bend, size = _differences(function, value, centre, step)
        except InputError:
            if not left:
                raise
            step /= _MOST_GROWTH**0.5
            continue
        change = max(np.abs(slope).max() * step / size, math.sqrt(np.abs(bend).max() / size))
        better = min(step * min(aim / (change + TINY), _MOST_GROWTH), longest)
        is_alone = size * _LEAST > np.abs(centre).max()  # as a source that is 0, with nothing else
        is_straight = np.abs(bend).max() <= aim * np.abs(slope).max() * step
        if _LEAST * aim <= change <= _MOST * aim or better == step or (is_alone and is_straight):
            break
        step = better
    return slope


def _differences(
    function: Smooth, value: float, centre: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The slope, the second difference and the largest value. At a bound they are one-sided."""
    found: dict[int, np.ndarray] = {}
    for side in (1, -1):
        try:
            found[side] = function(value + side * step)
        except InputError:
            if side < 0 and not found:
                raise
    size = max(np.abs(values).max() for values in (centre, *found.values())) + TINY
    if len(found) == 2:
        return (found[1] - found[-1]) / (2 * step), found[1] - 2 * centre + found[-1], size
    ((side, near),) = found.items()
    far = function(value + 2 * side * step)
    return side * (4 * near - far - 3 * centre) / (2 * step), far - 2 * near + centre, size
