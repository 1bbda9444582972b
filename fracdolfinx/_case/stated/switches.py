"""Signals that are expressions of t, and the times at which they switch.

The solver knows a function only by samples, which can pass over a short pulse. An expression
tells where its comparisons change and where its bumps lie, so neither need be left to luck.
``Clock.switches`` scans forms up to a given end. A signal has no end, so its switches are computed.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx import signals
from fracdolfinx._case.entry import Entry
from fracdolfinx._case.expressions import Expression, numeric
from fracdolfinx._case.expressions.grammar import COMPARISONS
from fracdolfinx._errors import AccuracyWarning
from fracdolfinx._solution import FractionalSolution, trajectory_of
from fracdolfinx._temporal.data.drive import Drive

_MAX_SWITCHES = 1000
_CHECKED_TIMES = 50_000
_CLEARANCE = 1e-7


class _Line(NamedTuple):
    """offset + slope · t. NaN stands for any other function."""

    offset: float
    slope: float = 0.0

    def at(self, t: float) -> float:
        return self.offset + self.slope * t


_CURVED = _Line(math.nan, math.nan)


@dataclass(frozen=True, eq=False)
class TimeFunction(signals.Signal):
    """An expression of t. Like every signal, at a jump it has the value from before.

    Attributes:
        centres: Where a line inside a curved function is 0, as in exp(−(t − 700)²).
    """

    entry: Entry
    expression: Expression
    values: Mapping[str, float]
    switches: np.ndarray
    centres: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        with self.entry.blame():
            return self.expression.array({**self.values, "t": np.nextafter(times, 0)})

    def jumps(self) -> np.ndarray:
        return np.union1d(self.switches, self.centres)

    def verify(self, drive: Drive, end: float) -> None:
        """Warn if the solver's pieces miss a part of this function."""
        edges = np.union1d(np.linspace(0, end, _CHECKED_TIMES), self.switches[self.switches < end])
        times = (edges[1:] + edges[:-1])[np.diff(edges) > 1e-14 * edges[1:]] / 2
        exact = self(times)
        misses = np.abs(drive.pieces(end)(times) - exact)
        if misses.max() > 1e-3 * np.abs(exact).max() > 0:
            warnings.warn(
                f"{self.entry.key} changes too briefly near t = {times[misses.argmax()]:.6g} to be "
                f"followed until t = {end:g}; give it as a pulse or a table",
                AccuracyWarning,
                stacklevel=3,
            )


def signal_of(
    entry: Entry, expression: Expression, values: Mapping[str, float]
) -> signals.Table | TimeFunction:
    """An exact table if the expression consists of steps and ramps, and else a function."""
    starts, lines, centres = _stretches(expression, values)
    if starts[-1] < math.inf or lines[-1].slope != 0 or not np.isfinite(lines).all():
        return TimeFunction(entry, expression, values, np.array(starts[1:-1]), np.array(centres))
    times = np.repeat(starts, 2)[1:-2]
    return signals.Table(times, [lines[row // 2].at(t) for row, t in enumerate(times)])


def switch_times(expression: Expression, values: Mapping[str, float]) -> np.ndarray:
    """Those of an expression of x, u and t that are the same everywhere."""
    starts, *_ = _stretches(expression, {**dict.fromkeys(expression.names, _CURVED), **values})
    return np.array(starts[1:-1])


def _stretches(
    expression: Expression, values: Mapping[str, Any]
) -> tuple[list[float], list[_Line], list[float]]:
    """From 0 to each switch and on, the expression between each two, and the centres."""
    starts, lines, centres = [0.0], [], []
    while starts[-1] < math.inf and len(starts) <= _MAX_SWITCHES:
        stretch = _Stretch(starts[-1])
        lines.append(_as_line(expression.evaluate({**values, "t": _Line(0, 1)}, stretch.apply)))
        starts.append(stretch.end)
        centres += [t for t in stretch.centres if stretch.start < t < stretch.end]
    return starts, lines, centres


def sampled(solution: FractionalSolution) -> Iterator[tuple[TimeFunction, Drive]]:
    """The expressions that a solution knows only by samples."""
    for item in trajectory_of(solution).timeline.inputs:
        if isinstance(function := item.drive.signal, TimeFunction):
            yield function, item.drive


def clear_of(solution: FractionalSolution, times: np.ndarray) -> np.ndarray:
    """Move times at a sampled switch to just before it.

    A flux needs the signal's slope, which is mere rounding on the tiny pieces that find a kink.
    """
    for function, _ in sampled(solution):
        for switch in function.switches:
            before = switch * (1 - _CLEARANCE)
            times = np.where((before < times) & (times <= switch), before, times)
    return times


class _Stretch:
    """Arithmetic on lines from just after ``start``. It holds until ``end``, the next switch."""

    def __init__(self, start: float) -> None:
        self.start, self.end = start, math.inf
        self.centres: list[float] = []

    def apply(self, operation: str, *operands: Any) -> _Line:
        lines = [_as_line(operand) for operand in operands]
        a, b = lines[0], lines[-1]
        if all(line.slope == 0 for line in lines):
            return _as_line(numeric.apply(operation, *(line.offset for line in lines)))
        if operation in ("+", "-", "negate"):
            return _Line(*map(float, numeric.apply(operation, *lines)))
        if operation in ("*", "/") and b.slope == 0:
            return _Line(*map(float, numeric.apply(operation, a, b.offset)))
        if operation == "*" and a.slope == 0:
            return self.apply("*", b, a)
        if operation == "where" and a.slope == 0:
            return lines[1] if a.offset else lines[2]
        if operation in ("sign", "abs"):
            return self.apply("*", _as_line(self._sign(a)), a if operation == "abs" else 1.0)
        if operation in (*COMPARISONS, "min", "max"):
            if math.isnan(sign := self._sign(self.apply("-", a, b))):
                return _CURVED
            if operation in COMPARISONS:
                return _as_line(numeric.apply(operation, sign, 0.0))
            return a if (sign < 0) == (operation == "min") else b
        self.centres += [-line.offset / line.slope for line in lines if abs(line.slope) > 0]
        return _CURVED

    def _sign(self, line: _Line) -> float:
        if not np.isfinite(line).all():
            return math.nan
        if line.slope == 0:
            return float(np.sign(line.offset))
        if (root := -line.offset / line.slope) <= self.start:
            return math.copysign(1, line.slope)
        self.end = min(self.end, root)
        return -math.copysign(1, line.slope)


def _as_line(value: Any) -> _Line:
    if isinstance(value, _Line):
        return value
    return _Line(float(value)) if math.isfinite(value) else _CURVED
