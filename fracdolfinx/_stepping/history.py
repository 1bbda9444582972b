"""What one term remembers, as a few vectors that fade at their own rates.

Let q be the stored amount c_j, or its rate if the order is above 1. With g/s (then g/s²) fitted by
constant + Σ weight / (s + rate), the term's derivative is

    constant · q′ + Σ Y,   where   Y′ = −rate · Y + weight · q′.

Decay turns each time derivative into itself plus the decay's rate.
Collocation solves these equations too, and each Y is then eliminated. See Guglielmi and Hairer,
arXiv 2506.04188. What the initial value adds to the equation is in the Y at t = 0, and injected
mass drives the same Y with weights of its own.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas

from fracdolfinx._errors import InputError
from fracdolfinx._stepping.radau import DERIVATIVE, EIGENVALUES, NODES, responses_at
from fracdolfinx._temporal.laws.kernels import (
    ExponentialSum,
    fit_exponentials,
    rate_step_for,
    size_in_chain,
)
from fracdolfinx._temporal.laws.storage import StorageLaw
from fracdolfinx._temporal.spans import Span, Transform

_WORST_FIT = 100  # times the error that was asked of it
_ROUNDING_OF_FITS = 1e-11
_IDENTITY = np.eye(len(NODES))


class Derivative(NamedTuple):
    """D_j c_j at the nodes of one step, as a function of the changes of c_j until each node.

    Attributes:
        before: c_j at the step's start, from which its changes count.
        factors: As [node, node]; under a variable order with a further axis for the entries of c_j.
        symbols: For each of the term's Jacobians, its weight at each of the step's eigenvalues.
        injected: The mass rate at the nodes, if there is any.
    """

    before: np.ndarray
    factors: np.ndarray
    past: np.ndarray
    symbols: np.ndarray
    length: float
    injected: np.ndarray | None

    @property
    def has_variable_order(self) -> bool:
        return self.factors.ndim > 2

    def __call__(self, changes: np.ndarray) -> np.ndarray:
        if self.has_variable_order:
            return np.asarray((self.factors * changes).sum(axis=1) + self.past)
        return np.asarray(self.factors @ changes + self.past)


class History(Protocol):
    """Of one term."""

    def during(self, length: float, times: np.ndarray, injected: np.ndarray | None) -> Derivative:
        """The term in a step of this length, whose nodes are at these times."""

    def advance(self, step: Derivative, changes: np.ndarray) -> None:
        """To the end of that step, in which c_j has changed by so much until each node."""


class Fading:
    """The vectors Y, of which each obeys Y′ = −rate · Y + weight · drive."""

    def __init__(self, rates: np.ndarray, values: np.ndarray) -> None:
        self.rates, self.values = rates, values

    def advance(self, length: float, gains: np.ndarray, drives: np.ndarray) -> None:
        """``gains`` [rate, kind] are the weights on ``drives`` [kind, node, entry]."""
        if not self.values.size:
            return
        responses, kept = responses_at(length, self.rates)
        at_end = responses[:, -1]
        self.values *= kept[:, -1:]
        weights = (gains[:, :, None] * at_end[:, None]).reshape(len(gains), -1)
        # values += weights @ drives, with no second array of that size.
        rows = drives.reshape(-1, drives.shape[-1])
        blas.dgemm(1.0, rows.T, weights.T, 1.0, self.values.T, overwrite_c=True)


class FadingPast:
    """A ``History`` under a fixed memory.

    ``stored`` and ``rate`` are c_j and its derivative at t = 0, and ``error`` is the fit's.
    """

    def __init__(
        self, law: StorageLaw, stored: np.ndarray, rate: np.ndarray, lags: Span, error: float
    ) -> None:
        self._stored, self._rate = stored, rate if law.oscillates else None
        if law.oscillates and law.decay:
            raise InputError("above order 1, time steps take no decay; write it as a term of F")
        # The kernels of an ancestor's term have the decays of all generations in them.
        self._decay = 0.0 if law.is_ingrowth else law.decay
        fits = _fits(law if law.is_ingrowth else law.undecayed, lags, error)
        is_used = np.any([fit.weights != 0 for fit in fits], axis=0)
        kernel, initial, injection = fits
        self._constants = np.array([kernel.constant, injection.constant])
        self._weights = np.column_stack([kernel.weights, injection.weights])[is_used]
        first = rate if law.oscillates else stored
        faded = np.outer((kernel.weights - initial.weights)[is_used], first)
        self._fading = Fading(kernel.rates[is_used] + self._decay, faded)
        # An impulse at t = 0, which the first step takes up.
        self._impulse: np.ndarray | None = (kernel.constant - initial.constant) * first

    def during(self, length: float, times: np.ndarray, injected: np.ndarray | None) -> Derivative:
        """With the Y eliminated, it is kernel · drive + Σ kept · Y − of_injected · injected."""
        derivative, fading = DERIVATIVE / length, self._fading
        responses, kept = responses_at(length, fading.rates)
        kernel, of_injected = (
            constant * _IDENTITY + np.tensordot(weights, responses, 1)
            for constant, weights in zip(self._constants, self._weights.T, strict=True)
        )
        past = kept.T @ fading.values
        if self._impulse is not None:
            past += np.outer(derivative.sum(axis=1), self._impulse)
        s = EIGENVALUES / length
        symbol = self._constants[0] + (self._weights[:, 0] / (s[:, None] + fading.rates)).sum(1)
        if self._rate is None:
            # The drive is c′ + decay · c.
            factors, symbol = (
                kernel @ (derivative + self._decay * _IDENTITY),
                symbol * (s + self._decay),
            )
            if self._decay:
                past += np.outer(self._decay * kernel.sum(axis=1), self._stored)
        else:
            # The drive is q′, where q is c′ less what is injected.
            of_injected = kernel @ derivative
            factors, symbol = of_injected @ derivative, symbol * s**2
            past -= np.outer(of_injected.sum(axis=1), self._rate)
        if injected is not None:
            past -= of_injected @ injected
        return Derivative(self._stored, factors, past, symbol[None], length, injected)

    def advance(self, step: Derivative, changes: np.ndarray) -> None:
        derivative, injected = DERIVATIVE / step.length, step.injected
        drives = [derivative @ changes]
        if self._rate is not None:
            q = drives[0] if injected is None else drives[0] - injected
            drives, self._rate = [derivative @ (q - self._rate)], q[-1]
        elif injected is not None:
            drives.append(-injected)
        if self._decay:
            drives[0] += self._decay * (self._stored + changes)
        self._stored, self._impulse = self._stored + changes[-1], None
        self._fading.advance(step.length, self._weights[:, : len(drives)], np.array(drives))


def _fits(law: StorageLaw, lags: Span, error: float) -> list[ExponentialSum]:
    """Of the factors on s q̂, on q(0), and on injected mass."""
    power = 2 if law.oscillates else 1

    def kernel(s: np.ndarray, of: StorageLaw = law) -> np.ndarray:
        return of.g(s) / s**power

    def fitted(function: Transform, own: Transform) -> ExponentialSum:
        size = size_in_chain(law, lambda s: np.abs(kernel(s, law.alone)) + np.abs(own(s)), lags)
        fit = fit_exponentials(function, lags, size, rate_step_for(error))
        if not fit.error < max(_WORST_FIT * error, _ROUNDING_OF_FITS):
            raise InputError(
                f"time steps need a memory that is a sum of fading exponentials, but {law.memory} "
                f"is {fit.error:.0e} from any such sum; write its oscillations as further fields"
            )
        return fit

    storage, alone = fitted(kernel, lambda s: kernel(s, law.alone)), law.alone
    if law.oscillates:
        return [storage, fitted(law.rate, alone.rate), storage]
    # Where g/s and h are one function, equal fits make the Y start at exactly 0.
    return [storage, fitted(law.h, alone.h), fitted(law.injection, alone.injection)]
