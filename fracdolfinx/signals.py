"""Factors of time for loads, injections and Dirichlet values.

A signal acts for t > 0. At a jump it has the value from before the jump. Any callable of t is
a signal too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._errors import InputError
from fracdolfinx._temporal.data.drive import Signal
from fracdolfinx._temporal.inversion.mittag_leffler import mittag_leffler
from fracdolfinx._temporal.inversion.piecewise import Piecewise
from fracdolfinx._temporal.spans import Transform

__all__ = ["Exponential", "Power", "Pulse", "Relaxation", "Signal", "Table"]


@dataclass(frozen=True)
class Relaxation(Signal):
    """E_order(−rate · t^order), the decay of one fractional mode.

    Attributes:
        rate: In units of time^(−order).
        order: That of the Mittag-Leffler function.

    Example:
        >>> fd.signals.Relaxation(1, order=0.5)([0, 1]).round(4)
        array([1.    , 0.4276])
    """

    rate: float
    order: float

    def __post_init__(self) -> None:
        vars(self).update(rate=_checks.fixed(self.rate, "rate"), order=_checks.order(self.order))

    def _values(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(mittag_leffler(-self.rate * times**self.order, self.order))

    def _transform(self) -> Transform | None:
        return (lambda s: 1 / (s + self.rate * s ** (1 - self.order))) if self.rate >= 0 else None


@dataclass(frozen=True)
class Exponential(Signal):
    """exp(−rate · t).

    Attributes:
        rate: Per unit of time.

    Example:
        >>> fd.signals.Exponential(0.5)([0, 2]).round(4)
        array([1.    , 0.3679])
    """

    rate: float

    def __post_init__(self) -> None:
        vars(self).update(rate=_checks.fixed(self.rate, "rate"))

    def _values(self, times: np.ndarray) -> np.ndarray:
        return np.exp(-self.rate * times)

    def _transform(self) -> Transform | None:
        return (lambda s: 1 / (s + self.rate)) if self.rate >= 0 else None


@dataclass(frozen=True)
class Power(Signal):
    """t^exponent, for exponent > −1.

    Attributes:
        exponent: Above −1.

    Example:
        >>> fd.signals.Power(0.5)([1, 4]).round(4)
        array([1., 2.])
    """

    exponent: float

    def __post_init__(self) -> None:
        vars(self).update(exponent=_checks.fixed(self.exponent, "exponent"))
        if self.exponent <= -1:
            raise InputError(
                f"exponent must exceed -1, or the total is infinite; it is {self.exponent:g}"
            )

    def _values(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return times**self.exponent

    def _transform(self) -> Transform | None:
        if self.exponent > 1:
            return None  # a pole of high order costs the rules digits; pieces do not
        return lambda s: math.gamma(self.exponent + 1) * s ** -(self.exponent + 1)

    def _onset(self) -> tuple[float, float]:
        return 1.0, self.exponent


@dataclass(frozen=True)
class Pulse(Signal):
    """1 between ``start`` and ``end``, else 0. ``end`` may be infinite.

    Attributes:
        start: When it is switched on.
        end: When it is switched off.

    Example:
        >>> fd.signals.Pulse(1, 3)([0.5, 2, 4]).round(4)
        array([0., 1., 0.])
    """

    start: float
    end: float

    def __post_init__(self) -> None:
        end = math.inf if self.end == math.inf else _checks.fixed(self.end, "end")
        vars(self).update(start=_checks.non_negative(self.start, "start"), end=end)
        if self.end <= self.start:
            raise InputError(f"a pulse must end ({end:g}) after it starts ({self.start:g})")

    def _values(self, times: np.ndarray) -> np.ndarray:
        return self._pieces()(times)

    def _pieces(self) -> Piecewise:
        kept = slice(int(self.start == 0), 3 if self.end < math.inf else 2)
        return Piecewise.steps(
            np.array([0, self.start, self.end])[kept], np.array([0.0, 1, 0])[kept]
        )


@dataclass(frozen=True, eq=False)
class Table(Signal):
    """Values at given times: 0 before the first, and the last value after the last.

    Between rows, ``kind="linear"`` interpolates and ``kind="step"`` holds the earlier value.
    Times must not decrease; a time given twice makes a jump.

    Attributes:
        times: Of shape [row].
        values: Of shape [row].
        kind: How values between the rows are found.

    Example:
        >>> fd.signals.Table([1, 3], [10, 20])([0, 2, 9]).round(4)
        array([ 0., 15., 20.])
    """

    times: ArrayLike
    values: ArrayLike
    kind: Literal["linear", "step"] = "linear"

    def __post_init__(self) -> None:
        for column in self.times, self.values:
            _checks.refuse_constants(column, "each entry of a table")
        times = _checks.times(self.times)
        values = np.atleast_1d(_checks.reals(self.values, "a table's values"))
        if self.kind not in ("linear", "step"):
            raise InputError(f'kind must be "linear" or "step", not {self.kind!r}')
        if values.shape != times.shape or not times.size:
            raise InputError(f"a table needs one value a time, not {values.size} for {times.size}")
        if not np.isfinite(values).all():
            raise InputError(
                f"a table is NaN or infinite at t = {times[~np.isfinite(values)][0]:g}"
            )
        if (backward := np.flatnonzero(np.diff(times) < 0)).size:
            raise InputError(
                f"a table's times fall after t = {times[backward[0]]:g}; sort its rows"
            )
        times.flags.writeable = values.flags.writeable = False
        vars(self).update(times=times, values=values)

    def _values(self, times: np.ndarray) -> np.ndarray:
        return self._pieces()(times)

    def _pieces(self) -> Piecewise:
        starts, values = np.append(0.0, self.times), np.append(0.0, self.values)
        widths = np.append(np.diff(starts), 1.0)
        kept = widths > 0
        if self.kind == "step":
            return Piecewise.steps(starts[kept], values[kept])
        rises = np.concatenate([[0], np.diff(values[1:]), [0]])
        return Piecewise(starts[kept], widths[kept], np.column_stack([values, rises])[kept])
