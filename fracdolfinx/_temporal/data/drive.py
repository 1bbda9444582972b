"""Signals as the solver sees them.

Users override ``at`` and ``jumps`` of :class:`Signal`. Its other hooks have underscores to keep
them from users; the built-in signals override them, and all other code reads them through
:class:`Drive`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._temporal.asymptotes import Asymptote, power_near_zero
from fracdolfinx._temporal.data.approximation import approximate
from fracdolfinx._temporal.inversion.piecewise import Piecewise
from fracdolfinx._temporal.spans import Span, Transform

_JUST_AFTER_ZERO = 1e-100  # where a user's function is asked for its value at t = 0
# Pieces follow a function to this fraction of tol, since errors count against 1e-3 of the peak.
PIECES_FRACTION = 1e-4
_FINEST_PIECES = 2e-14  # the rounding of a polynomial of degree 9
_EXTENSION = 1.25  # pieces reach later times in fixed steps, so that no value depends on the order


class Signal:
    """A factor of time on a load or a Dirichlet value. Call it to get its values.

    For a signal of your own, subclass this and override :meth:`at`, and :meth:`jumps` if it has
    any. Unlike a plain function, it is then asked for many times at once.

    Example:
        >>> class Tide(fd.signals.Signal):
        ...     def at(self, times):
        ...         return 1 + np.sin(2 * np.pi * times / 12.42)
        >>> Tide()([3.105, 6.21]).round(4)
        array([2., 1.])
    """

    def __init_subclass__(cls) -> None:
        if cls.at is not Signal.at and cls._values is not Signal._values:
            raise InputTypeError(
                "a built-in signal cannot be changed; subclass fd.signals.Signal itself"
            )

    def __call__(self, t: ArrayLike) -> Any:
        """The values at any times, in their shape. Before t = 0 they are 0."""
        times = np.asarray(t, dtype=float)
        values = self._values(np.maximum(times.ravel(), 0)).reshape(times.shape)
        return np.where(times < 0, 0.0, values)[()]

    def at(self, times: np.ndarray) -> np.ndarray:
        """The values at a flat array of positive times."""
        return self._values(np.asarray(times, dtype=float))

    def jumps(self) -> Sequence[float] | np.ndarray:
        """The times of its jumps and kinks, so that no sampling passes over a short pulse."""
        pieces = self._pieces()
        return np.zeros(0) if pieces is None else pieces.starts[1:]

    def _values(self, times: np.ndarray) -> np.ndarray:
        """The values for t > 0; at t = 0, their limit."""
        if type(self).at is Signal.at:
            raise InputTypeError(
                f"{type(self).__name__} must override at(self, times) to be a signal"
            )
        values = np.asarray(self.at(np.maximum(times, _JUST_AFTER_ZERO)))
        if values.shape != times.shape or np.iscomplexobj(values):
            raise InputTypeError(
                f"{type(self).__name__}.at must return one real number for each time"
            )
        return values.astype(float)

    def _transform(self) -> Transform | None:
        """The Laplace transform, if the inversion rules can take it as it is."""
        return None

    def _pieces(self) -> Piecewise | None:
        """The exact polynomial pieces, if there are such."""
        return None

    def _onset(self) -> tuple[float, float]:
        """Factor and exponent of the power of t that the signal follows as t tends to 0."""
        if type(self).at is not Signal.at:
            return power_near_zero(self._values)
        return float(self._values(np.zeros(1))[0]), 0.0


@dataclass(frozen=True)
class Constant(Signal):
    """1, for data that has no signal."""

    def _values(self, times: np.ndarray) -> np.ndarray:
        return np.ones_like(times)

    def _transform(self) -> Transform:
        return np.reciprocal

    def _pieces(self) -> Piecewise:
        return Piecewise.steps(np.zeros(1), np.ones(1))


@dataclass(frozen=True)
class UserFunction(Signal):
    """Any callable of t."""

    function: Callable[[float], float]

    def _values(self, times: np.ndarray) -> np.ndarray:
        # One time a call: a function written for numbers can be silently wrong on arrays.
        values = [self.function(t or _JUST_AFTER_ZERO) for t in times.tolist()]
        try:
            if np.iscomplexobj(values):
                raise TypeError  # float() would drop the imaginary part
            return np.array([float(value) for value in values])
        except (TypeError, ValueError):
            raise InputTypeError(
                f"a signal must return a real number, not {values[-1]!r}"
            ) from None

    def _onset(self) -> tuple[float, float]:
        return power_near_zero(self._values)


@dataclass(frozen=True)
class Sampled(Signal):
    """Pieces, up to ``end``: of a user's function that was saved, or of data that hold the time."""

    pieces: Piecewise
    end: float
    onset: tuple[float, float]  # the function's own, which the pieces only come close to

    def _onset(self) -> tuple[float, float]:
        return self.onset

    def _values(self, times: np.ndarray) -> np.ndarray:
        if (times > self.end).any():
            raise InputError(
                f"a function of time was sampled, and is known only up to t = {self.end:g}; "
                "solve again with a longer t_range"
            )
        return self.pieces(times)


Course = Transform | Piecewise  # a function of time, as the inversion takes it


def impulse(s: np.ndarray) -> np.ndarray:
    """The course of what happens all at once, at the start of a stage."""
    return np.ones_like(s)


class Drive:
    """An input's factor in time: a signal, times ``steps`` if the input has stages of its own.

    The signal's polynomial pieces are made when they are first needed, and reach to ``end``.
    """

    def __init__(
        self, signal: Signal, span: Span, tol: float, steps: Piecewise | None = None
    ) -> None:
        self.signal, self.steps = signal, steps
        self._shortest = span.first
        self._tolerance = max(PIECES_FRACTION * tol, _FINEST_PIECES)
        self._exact_pieces = self._pieces = signal._pieces()
        self.end = span.last if self._pieces is None else np.inf
        if isinstance(signal, Sampled):
            self._pieces, self.end = signal.pieces, signal.end

    def pieces(self, until: float) -> Piecewise:
        """The signal alone, at least up to a time."""
        if self._pieces is None:
            self._pieces = self._approximate(0, self.end)
        while self.end < until:
            self._pieces = self._pieces.then(self._approximate(self.end, _EXTENSION * self.end))
            self.end *= _EXTENSION
        return self._pieces

    def constant_value(self, stage: Span) -> float | None:
        """The drive's value, if it is known to be constant during a stage."""
        step = self._step_during(stage)
        if step == 0:
            return 0.0
        value = None if self._exact_pieces is None else self._exact_pieces.constant_value(*stage)
        return None if step is None or value is None else step * value

    def course(self, stage: Span, until: float) -> Course:
        """The drive as a function of the time since a stage began, at least up to ``until``."""
        if (constant := self.constant_value(stage)) is not None:
            return lambda s: constant / s
        step, transform = self._step_during(stage), self.signal._transform()
        if stage.first == 0 and step is not None and transform is not None:
            return lambda s: step * transform(s)
        pieces = self.pieces(until)
        return (pieces if self.steps is None else pieces.times(self.steps)).after(stage.first)

    def at(self, times: np.ndarray) -> np.ndarray:
        steps = 1.0 if self.steps is None else self.steps(times)
        return np.asarray(steps * self.signal(times))

    def largest(self, times: np.ndarray) -> float:
        """The largest magnitude at some times."""
        return float(np.abs(self.at(times)).max())

    @property
    def error(self) -> float:
        """How far the pieces that were needed so far are from the signal."""
        return 0.0 if self._pieces is None else self._pieces.error

    @property
    def signal_onset(self) -> tuple[float, float]:
        """Factor and exponent of the power of t that the signal follows as t tends to 0."""
        return self.signal._onset()

    @property
    def asymptote(self) -> Asymptote:
        """That of s times the drive's transform: a t^p has the transform a Γ(p + 1) / s^(p + 1)."""
        factor, exponent = self.signal_onset
        step = 1.0 if self.steps is None else float(self.steps.coefficients[0, 0])
        weight = math.gamma(exponent + 1) if -1 < exponent < 0 else 1.0  # else the limit decides
        return Asymptote(step * factor * weight, -exponent)

    def _step_during(self, stage: Span) -> float | None:
        return 1.0 if self.steps is None else self.steps.constant_value(*stage)

    def _approximate(self, start: float, end: float) -> Piecewise:
        return approximate(
            self.signal._values,
            start,
            end,
            shortest=self._shortest,
            tolerance=self._tolerance,
            jumps=np.asarray(self.signal.jumps(), dtype=float),
        )


def exact_jumps(signal: Signal) -> np.ndarray:
    """The times at which a signal of exact pieces jumps. Of any other, none is known."""
    pieces = signal._pieces()
    return np.zeros(0) if pieces is None else pieces.jumps()[0]
