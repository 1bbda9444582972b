"""The history of a term whose order α depends on the time and the place.

The Caputo kernel is s^(α − 1) = (sin πα / π) ∫ r^α / (s + r) d ln r. Under the trapezoidal rule its
rates r do not depend on α. So the past is kept without weights, and the present order weighs it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from fracdolfinx._stepping.history import Derivative, Fading
from fracdolfinx._stepping.radau import DERIVATIVE, EIGENVALUES, NODES, responses_at, typical_rate
from fracdolfinx._temporal.spans import Span

_FASTEST = 1e3  # over the shortest lag, as for a fixed memory
_ENTRIES_AT_ONCE = 2000  # so that their weights stay in the cache


class VariablePast:
    """A ``History``. ``orders`` gives α at a time: one for all entries of c_j, or one for each."""

    def __init__(
        self,
        orders: Callable[[float], np.ndarray],
        decay: float,
        stored: np.ndarray,
        lags: Span,
        error: float,
    ) -> None:
        self._orders, self._decay, self._stored = orders, decay, stored
        self._spacing = np.pi**2 / np.log(
            10 / error
        )  # the rule's error is about exp(−π² / spacing)
        slowest, fastest = error / lags.last, _FASTEST / lags.first
        self._logs = np.arange(np.log(slowest), np.log(fastest) + self._spacing, self._spacing)
        rates = np.append(0.0, np.exp(self._logs))
        self._fading = Fading(rates + decay, np.zeros((len(rates), len(stored))))

    def during(self, length: float, times: np.ndarray, injected: np.ndarray | None) -> Derivative:
        derivative = DERIVATIVE / length
        responses, kept = responses_at(length, self._fading.rates)
        orders = np.array([self._orders(t) for t in times.tolist()])
        kernel = np.zeros((len(NODES), len(NODES), orders.shape[1]))
        past, is_uniform = np.zeros((len(NODES), len(self._stored))), orders.shape[1] == 1
        for node, first in np.ndindex(len(NODES), -(-orders.shape[1] // _ENTRIES_AT_ONCE)):
            some = slice(first * _ENTRIES_AT_ONCE, (first + 1) * _ENTRIES_AT_ONCE)
            constant, weights = self._weights(orders[node, some])
            kernel[node, :, some] = responses[:, node].T @ weights
            kernel[node, node, some] += constant
            some = slice(None) if is_uniform else some
            past[node, some] = kept[:, node] @ (weights * self._fading.values[:, some])
        past += self._decay * kernel.sum(axis=1) * self._stored
        if injected is not None:
            past -= (kernel * injected).sum(axis=1)
        shifted = derivative + self._decay * np.eye(len(NODES))
        factors = np.einsum("ijq,jk->ikq", kernel, shifted)
        return Derivative(self._stored, factors, past, self._symbols(length), length, injected)

    def advance(self, step: Derivative, changes: np.ndarray) -> None:
        drive = DERIVATIVE / step.length @ changes + self._decay * (self._stored + changes)
        if step.injected is not None:
            drive -= step.injected
        self._stored = self._stored + changes[-1]
        self._fading.advance(step.length, np.ones((len(self._fading.rates), 1)), drive[None])

    def _weights(self, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The constant [entry] and the weights [rate, entry].

        The rule's faster rates add up to the constant, and its slower ones to the rate 0. Both are
        geometric series.
        """
        spacing, rest = self._spacing, 1 - orders
        weights = np.empty((len(self._logs) + 1, len(orders)))
        np.exp(np.outer(self._logs, orders), out=weights[1:])
        weights[0] = weights[1] / np.expm1(spacing * orders)
        weights *= spacing * np.sin(np.pi * rest) / np.pi
        constant = np.sinc(rest) * np.exp(-rest * self._logs[-1]) / special.exprel(spacing * rest)
        return constant, weights

    def _symbols(self, length: float) -> np.ndarray:
        """The Bernstein coefficients of the parabola in α that meets z^α at 0, ½ and 1.

        z is an eigenvalue over the typical one, so the parabola is within about 2% for all α.
        """
        z = (EIGENVALUES / length + self._decay) / typical_rate(length)
        return np.array([np.ones_like(z), 2 * np.sqrt(z) - (1 + z) / 2, z])
