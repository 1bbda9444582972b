"""Signals as the solver sees them, and the inputs that they drive."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx._temporal.approximation import approximate
from fracdolfinx._temporal.convolution import Transform
from fracdolfinx._temporal.piecewise import Piecewise
from fracdolfinx._temporal.symbols import power_near_zero


class Signal(ABC):
    """A factor of time on a load or a Dirichlet value. Call it to get its values."""

    def __call__(self, t: ArrayLike) -> Any:
        times = np.asarray(t, dtype=float)
        values = self._values(np.maximum(times.ravel(), 0)).reshape(times.shape)
        return np.where(times < 0, 0.0, values)[()]

    @abstractmethod
    def _values(self, times: np.ndarray) -> np.ndarray:
        """The values for t > 0; at t = 0, their limit."""

    def _transform(self) -> Transform | None:
        """The Laplace transform, if the inversion rules can take it as it is."""
        return None

    def _pieces(self) -> Piecewise | None:
        """The exact polynomial pieces, if there are such."""
        return None

    def _onset(self) -> tuple[float, float]:
        """Factor and exponent of the power of t that the signal follows as t tends to 0."""
        return float(self._values(np.zeros(1))[0]), 0.0


@dataclass(frozen=True)
class Constant(Signal):
    def _values(self, times: np.ndarray) -> np.ndarray:
        return np.ones_like(times)

    def _transform(self) -> Transform:
        return np.reciprocal

    def _pieces(self) -> Piecewise:
        return Piecewise.steps(np.zeros(1), np.ones(1))


@dataclass(frozen=True)
class UserFunction(Signal):
    function: Callable[[float], float]

    def _values(self, times: np.ndarray) -> np.ndarray:
        # One time a call: a function written for numbers can be silently wrong on arrays.
        values = [self.function(t or 1e-100) for t in times.tolist()]
        try:
            return np.array([float(value) for value in values])
        except (TypeError, ValueError):
            raise TypeError(f"a signal must return a real number, not {values[-1]!r}") from None

    def _onset(self) -> tuple[float, float]:
        return power_near_zero(self._values)


@dataclass(frozen=True)
class Sampled(Signal):
    """What is left of a user's function once it is saved: its pieces, up to ``end``."""

    pieces: Piecewise
    end: float

    def _values(self, times: np.ndarray) -> np.ndarray:
        if (times > self.end).any():
            raise ValueError(
                f"a signal was a Python function, and is saved only up to t = {self.end:g}; "
                "solve again with a longer t_range"
            )
        return self.pieces(times)


class Span(NamedTuple):
    """The times that the tolerance covers."""

    first: float
    last: float


class Drive:
    """One signal in one solve, with its polynomial pieces made when they are first needed."""

    def __init__(self, signal: Signal, span: Span, tol: float) -> None:
        self.signal = signal
        self._shortest = span.first
        self._tolerance = max(1e-4 * tol, 2e-14)
        self._pieces = signal._pieces()
        self.end = span.last if self._pieces is None else np.inf
        if isinstance(signal, Sampled):
            self._pieces, self.end = signal.pieces, signal.end

    def pieces(self, until: float) -> Piecewise:
        if self._pieces is None:
            self._pieces = self._approximate(0, self.end)
        while self.end < until:
            self._pieces = self._pieces.then(self._approximate(self.end, 1.25 * self.end))
            self.end *= 1.25
        return self._pieces

    def since(self, start: float, until: float) -> Transform | Piecewise:
        """The signal as a function of the time since ``start``."""
        if start == 0:
            return self.signal._transform() or self.pieces(until)
        return self.pieces(until).after(start)

    def _approximate(self, start: float, end: float) -> Piecewise:
        return approximate(
            self.signal._values, start, end, shortest=self._shortest, tolerance=self._tolerance
        )


Kind = Literal["initial", "source", "injection", "dirichlet"]


class Input(NamedTuple):
    """What multiplies one vector of data, and in which stages."""

    kind: Kind
    drive: Drive
    stages: range
