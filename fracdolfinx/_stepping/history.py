"""What one term remembers, as a few vectors that fade at their own rates.

Let q be the stored amount c_j, or its rate if the order is above 1. With g/s (then g/s²) fitted by
constant + Σ weight / (s + rate), the term's derivative is

    constant · q′ + Σ Y,   where   Y′ = −rate · Y + weight · q′.

Decay turns each time derivative into itself plus the decay's rate.
Collocation solves these equations too, and each Y is then eliminated. See Guglielmi and Hairer,
arXiv 2506.04188. What the initial value adds to the equation is in the Y at t = 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from fracdolfinx._errors import InputError
from fracdolfinx._stepping.radau import DERIVATIVE, EIGENVALUES, NODES
from fracdolfinx._temporal.laws.kernels import ExponentialSum, fit_exponentials, rate_step_for
from fracdolfinx._temporal.laws.storage import StorageLaw
from fracdolfinx._temporal.spans import Span, Transform

_WORST_FIT = 100  # times the error that was asked of it
_ROUNDING_OF_FITS = 1e-11


class FadingPast:
    """``stored`` and ``rate`` are c_j and its derivative at t = 0, and ``error`` is the fit's."""

    def __init__(
        self, law: StorageLaw, stored: np.ndarray, rate: np.ndarray, lags: Span, error: float
    ) -> None:
        self._stored, self._rate = stored, rate if law.oscillates else None
        if law.oscillates and law.decay:
            raise InputError("above order 1, time steps take no decay; write it as a term of F")
        self._decay, (kernel, initial) = law.decay, _fits(law.undecayed, lags, error)
        is_used = (kernel.weights != 0) | (initial.weights != 0)
        self._constant, self._weights = kernel.constant, kernel.weights[is_used]
        self._rates, first = kernel.rates[is_used], rate if law.oscillates else stored
        self._faded = np.outer((kernel.weights - initial.weights)[is_used], first)
        # An impulse at t = 0, which the first step takes up.
        self._impulse: np.ndarray | float = (kernel.constant - initial.constant) * first

    def during(self, length: float) -> Derivative:
        """The term in a step of this length."""
        derivative, identity = DERIVATIVE / length, np.eye(len(NODES))
        rates, of_start = self._rates + self._decay, derivative.sum(axis=1)
        # For each rate, from what drives Y at the nodes to Y there.
        responses = np.linalg.inv(derivative + rates[:, None, None] * identity)
        kernel = self._constant * identity + np.tensordot(self._weights, responses, 1)
        factors = kernel @ (derivative + self._decay * identity)
        past = (responses @ of_start).T @ self._faded + np.outer(of_start, self._impulse)
        past = past + np.outer(self._decay * kernel.sum(axis=1), self._stored)
        s = EIGENVALUES / length
        fractions = self._weights / (s[:, None] + rates)
        symbol = (s + self._decay) * (self._constant + fractions.sum(axis=1))
        if self._rate is not None:
            past -= np.outer(factors.sum(axis=1), self._rate)
            factors, symbol = factors @ derivative, symbol * s
        return Derivative(self._stored, factors, past, symbol, length, responses[:, -1])

    def advance(self, step: Derivative, changes: np.ndarray) -> None:
        """To the end of a step, in which c_j has changed by so much until each node."""
        derivative = DERIVATIVE / step.length
        drive = derivative @ changes + self._decay * (self._stored + changes)
        self._stored, self._impulse = self._stored + changes[-1], 0.0
        if self._rate is not None:
            drive, self._rate = derivative @ (drive - self._rate), drive[-1]
        if self._faded.size:
            self._faded *= (step.responses @ derivative.sum(axis=1))[:, None]
            gains = self._weights[:, None] * step.responses
            # faded += gains @ drive, with no second array of that size.
            blas.dgemm(1.0, drive.T, gains.T, 1.0, self._faded.T, overwrite_c=True)


class Derivative(NamedTuple):
    """D_j c_j at the nodes of one step.

    Attributes:
        before: c_j at the step's start, from which its changes count.
        symbol: The eigenvalues of ``factors``, which are g(s) at those of the step's derivative.
        responses: As [rate, node], the weights that give Y at the step's end.
    """

    before: np.ndarray
    factors: np.ndarray
    past: np.ndarray
    symbol: np.ndarray
    length: float
    responses: np.ndarray

    def __call__(self, changes: np.ndarray) -> np.ndarray:
        return np.asarray(self.factors @ changes + self.past)


def _fits(law: StorageLaw, lags: Span, error: float) -> tuple[ExponentialSum, ExponentialSum]:
    """Of the factors on s q̂ and on q(0)."""
    power = 2 if law.oscillates else 1

    def kernel(s: np.ndarray) -> np.ndarray:
        return law.g(s) / s**power

    def fitted(function: Transform) -> ExponentialSum:
        def size(s: np.ndarray) -> np.ndarray:
            return np.abs(kernel(s)) + np.abs(function(s))

        fit = fit_exponentials(function, lags, size, rate_step_for(error))
        if not fit.error < max(_WORST_FIT * error, _ROUNDING_OF_FITS):
            raise InputError(
                f"time steps need a memory that is a sum of fading exponentials, but {law.memory} "
                f"is {fit.error:.0e} from any such sum; write its oscillations as further fields"
            )
        return fit

    # Where both are one function, equal fits make the Y start at exactly 0.
    return fitted(kernel), fitted(law.rate if law.oscillates else law.h)
