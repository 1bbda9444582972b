"""Carry a memory across a change of stage, as a sum of fading exponentials."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fracdolfinx._temporal.convolution import Transform
from fracdolfinx._temporal.symbols import Symbols

_RATE_STEP = 0.16  # between the logarithms of neighbouring rates


@dataclass(frozen=True, eq=False)
class PoleSum:
    """constant + Σ weight / (s + rate), and its relative distance from the function it fits."""

    constant: float
    weights: np.ndarray
    rates: np.ndarray
    error: float

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return self.constant + self.fractions(s).sum(axis=-1)

    def fractions(self, s: np.ndarray) -> np.ndarray:
        return self.weights / (s[..., None] + self.rates)


class Kernels(NamedTuple):
    """The parts of a memory that reach into later stages, on common rates."""

    storage: PoleSum
    initial: PoleSum
    injection: PoleSum


class History(NamedTuple):
    """All that a stage needs of those before it; the first axis is (solution, check)."""

    state: np.ndarray  # [2, column]
    held: np.ndarray  # [2, column]: the mobile and immobile amount
    changes: np.ndarray  # [2, rate, column]: ∫ exp(−rate · age) d(state)
    entered: np.ndarray  # [input, rate]: ∫ exp(−rate · age) · signal dt


def fit_poles(function: Transform, shortest: float, longest: float) -> PoleSum:
    """Least squares on the imaginary axis, for lags between the two times."""
    low, high = np.log(1e-2 / longest), np.log(1e3 / shortest)
    rates = np.append(0.0, np.exp(np.arange(low - 3, high + 3, _RATE_STEP)))
    s = np.exp(low) + 1j * np.append(0.0, np.exp(np.arange(low - 2, high, _RATE_STEP / 2)))
    values = function(s)
    if (values == values[0]).all():
        return PoleSum(values[0].real, np.zeros_like(rates), rates, 0.0)
    terms = np.column_stack([np.ones_like(s), 1 / (s[:, None] + rates)]) / values[:, None]
    scales = np.abs(terms).max(axis=0)
    matrix = np.vstack([terms.real, terms.imag]) / scales
    target = np.repeat([1.0, 0.0], len(s))
    solution = linalg.lstsq(matrix, target, cond=3e-16)[0]
    error = float(np.abs(matrix @ solution - target).max())
    solution /= scales
    return PoleSum(solution[0], solution[1:], rates, error)


@lru_cache(maxsize=8)
def fit_kernels(symbols: Symbols, shortest: float, longest: float) -> Kernels:
    functions = (lambda s: symbols.g(s) / s, symbols.h, symbols.injection)
    return Kernels(*(fit_poles(function, shortest, longest) for function in functions))
