"""What each operation makes of intervals. The result holds every value, and may hold more.

Samples would not do for a bound, since a source may lie between all of them.
"""

from __future__ import annotations

import itertools
import math
from typing import TypeAlias

import numpy as np

from fracdolfinx._case.expressions import numeric

Interval: TypeAlias = tuple[float, float]

EVERYTHING = -math.inf, math.inf

# Their extremes lie at the ends of their operands, where those are within their domains.
_MONOTONE = {"+", "-", "negate", "min", "max", "exp", "sinh", "tanh", "atan", "erf", "erfc", "sign"}
_FROM_ZERO = {"sqrt", "log", "ln", "log10"}
_CONDITIONS = {"<", "<=", ">", ">=", "==", "!=", "not", "and", "or"}


def apply(operation: str, *given: Interval | float) -> Interval:
    operands = [x if isinstance(x, tuple) else (x, x) for x in given]
    first, last = operands[0], operands[-1]
    if all(low == high for low, high in operands) or operation in _MONOTONE:
        return _at_ends(operation, *operands)
    match operation:
        case "*":
            return product(first, last)
        case "/" if not last[0] <= 0 <= last[1]:
            return _at_ends(operation, first, last)
        case "^" if last[0] == last[1] and last[0] % 2 == 0:
            return _at_ends(operation, _size(first), last)
        case "^" if first[0] >= 0 or (last[0] == last[1] > 0 and last[0] % 2 == 1):
            return _at_ends(operation, first, last)
        case "abs" | "cosh":
            return _at_ends(operation, _size(first))
        case "where":
            return min(operands[1][0], last[0]), max(operands[1][1], last[1])
        case "sin" | "cos":
            return _of_wave(operation, first)
        case _ if operation in _FROM_ZERO:
            return _at_ends(operation, (max(first[0], 0), first[1]))
        case _:
            return (0.0, 1.0) if operation in _CONDITIONS else EVERYTHING


def product(one: Interval, other: Interval) -> Interval:
    """An infinite end stands for large numbers, so 0 times it is 0."""
    ends = [a * b if a and b else 0.0 for a, b in itertools.product(one, other)]
    return min(ends), max(ends)


def _at_ends(operation: str, *operands: Interval) -> Interval:
    values = [float(numeric.apply(operation, *ends)) for ends in itertools.product(*operands)]
    return EVERYTHING if np.isnan(values).any() else (min(values), max(values))


def _size(interval: Interval) -> Interval:
    low, high = interval
    return max(low, -high, 0.0), max(-low, high)


def _of_wave(operation: str, angles: Interval) -> Interval:
    if not angles[1] - angles[0] < 2 * math.pi:
        return -1.0, 1.0
    quarter = math.pi / 2
    turns = quarter * np.arange(math.ceil(angles[0] / quarter), math.floor(angles[1] / quarter) + 1)
    values = numeric.apply(operation, np.append(turns, angles))
    values[np.abs(values) < 1e-15] = 0  # as at π, which a float only comes near
    return float(values.min()), float(values.max())
