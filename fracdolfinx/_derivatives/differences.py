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
# central difference is then that error. These are factors on that aim.
_FIRST_STEP = 0.3  # as a part of the value
_LARGEST_CHANGE, _SMALLEST_CHANGE = 3.0, 1e-3  # beyond these, truncation or rounding would show
_MOST_TRIALS, _MOST_GROWTH = 8, 1e4  # together they reach any unit of a value that is 0
_OUTSIDE = 100  # by which a step shrinks if it leaves the domain on both sides

Smooth = Callable[[float], np.ndarray]
# From what reads under the present values, to its derivatives by some Constants.
Differentiate = Callable[[Callable[[], np.ndarray]], np.ndarray]


def derivative(function: Smooth, value: float, centre: np.ndarray, error: float) -> np.ndarray:
    """``centre`` is the function at ``value``. It raises an InputError outside its domain."""
    aim = math.sqrt(error)
    step = _FIRST_STEP * aim * (abs(value) or 1.0)
    # A value shows its own scale, so a step grows no further, even if it changes little. But 0
    # shows none, and a tiny value may be a 0 that has been rounded.
    longest_step = math.inf if value == 0 else max(step, _FIRST_STEP * aim)
    for left in reversed(range(_MOST_TRIALS)):
        try:
            slope, bend, size = _differences(function, value, centre, step)
        except InputError:
            if not left:
                raise
            step /= _OUTSIDE
            continue
        rise, bend = np.abs(slope).max() * step, np.abs(bend).max()
        change = max(rise / size, math.sqrt(bend / size))
        # A straight function needs no short step, however much it changes, as with a source of 0.
        is_short_enough = change <= _LARGEST_CHANGE * aim or bend <= aim * rise
        is_long_enough = change >= _SMALLEST_CHANGE * aim or step >= longest_step or not left
        if is_short_enough and is_long_enough:
            return slope
        step = min(step * min(aim / (change + TINY), _MOST_GROWTH), longest_step)
    raise InputError(
        f"the solution has no derivative by the Constant at {value:g}, since it jumps or bends "
        "there, as in a condition; take differences over the range that matters to you"
    )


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
