"""A memory as a sum of fading exponentials, which is how it crosses a change of stage."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fracdolfinx._temporal.laws.storage import StorageLaw
from fracdolfinx._temporal.spans import Span, Transform

# Rates that are Δ apart in their logarithm give a power law to about exp(−π² / 2Δ) on the imaginary
# axis, by the trapezoidal rule's error in a strip of half-width π/4. This Δ makes that 4e-14.
_RATE_STEP = 0.16
# A lag τ needs |s| from 1e-2 / τ to 1e3 / τ: the inversion rules have no nodes beyond.
_LOWEST, _HIGHEST = 1e-2, 1e3
_SPARE_RATES = 3.0  # in the logarithm, beyond both ends, to stand for the rest of the spectrum
_ROUNDING = 3e-16  # smaller singular values of the fit are noise
KERNEL_REACH = 100  # how far past the last stage and t_range the memory is still carried


@dataclass(frozen=True, eq=False)
class ExponentialSum:
    """constant + Σ weight / (s + rate), and its relative distance from the function it fits."""

    constant: float
    weights: np.ndarray
    rates: np.ndarray
    error: float

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return self.constant + self.fractions(s).sum(axis=-1)

    def fractions(self, s: np.ndarray) -> np.ndarray:
        """weight / (s + rate), with a last axis for the rates."""
        return self.weights / (s[..., None] + self.rates)


@dataclass(frozen=True, eq=False)
class _Derivative(ExponentialSum):
    """(s + decay) times another sum. Its own terms would cancel, so that sum gives its values."""

    integral: ExponentialSum
    decay: float

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return (s + self.decay) * self.integral(s)


class Kernels(NamedTuple):
    """Fits of g/s, of h, and of the factors on injected mass and on v0, on common rates."""

    storage: ExponentialSum
    initial: ExponentialSum
    injection: ExponentialSum
    rate: ExponentialSum


def fit_exponentials(
    function: Transform, lags: Span, size: Transform | None = None, step: float = _RATE_STEP
) -> ExponentialSum:
    """Minimise Σ |(fit − function) / size|² near the imaginary axis, for these lags.

    By default the size is the function itself. ``step`` is that of the rates' logarithms.
    """
    low, high = np.log(_LOWEST / lags.last), np.log(_HIGHEST / lags.first)
    rates = np.append(0.0, np.exp(np.arange(low - _SPARE_RATES, high + _SPARE_RATES, step)))
    # Two points for each rate, from a little below the line's own distance from the axis.
    s = np.exp(low) + 1j * np.append(0.0, np.exp(np.arange(low - 2, high, step / 2)))
    values = function(s)
    if (np.abs(values - values[0]) <= 2 * _ROUNDING * np.abs(values[0])).all():
        return ExponentialSum(values[0].real, np.zeros_like(rates), rates, 0.0)
    sizes = values if size is None else size(s)
    terms = np.column_stack([np.ones_like(s), 1 / (s[:, None] + rates)]) / sizes[:, None]
    scales = np.abs(terms).max(axis=0)
    matrix = np.vstack([terms.real, terms.imag]) / scales
    target = np.concatenate([(values / sizes).real, (values / sizes).imag])
    solution = linalg.lstsq(matrix, target, cond=_ROUNDING)[0]
    error = float(np.abs(matrix @ solution - target).max())
    solution /= scales
    return ExponentialSum(solution[0], solution[1:], rates, error)


def rate_step_for(error: float) -> float:
    """The longest step between the logarithms of the rates that leaves this error."""
    return max(np.pi**2 / (2 * -float(np.log(error))), _RATE_STEP)


def fitted_functions(law: StorageLaw) -> tuple[Transform, ...]:
    """The functions that a law's kernels stand for, in their order."""
    return lambda s: law.g(s) / s, law.h, law.injection, law.rate


def fit_sizes(law: StorageLaw, lags: Span) -> list[Transform]:
    """What the error of each of those fits counts against."""
    return [size_in_chain(law, function, lags) for function in fitted_functions(law.alone)]


def size_in_chain(law: StorageLaw, own: Transform, lags: Span) -> Transform:
    """A species' own function, times the share of an ancestor's mass that reaches the species.

    An entry of ingrowth itself fades too fast with s for any sum of simple poles to follow it.
    """
    if (lineage := law.lineage) is None:
        return own
    return lambda s: own(s) * lineage.converted(np.minimum(np.abs(s), KERNEL_REACH / lags.last))


@lru_cache(maxsize=64)
def kernels_of(law: StorageLaw, lags: Span) -> Kernels:
    fit = partial(_fit_derivative, decay=law.decay) if law.oscillates else _fit_plain
    *others, rate = zip(fitted_functions(law), fit_sizes(law, lags), strict=True)
    storage, initial, injection = (fit(function, size, lags) for function, size in others)
    return Kernels(storage, initial, injection, _fit_plain(*rate, lags))


def _fit_plain(function: Transform, size: Transform, lags: Span) -> ExponentialSum:
    """With one more rate, so fast that ∫ exp(−rate · age) du is the present du/dt over it."""
    fit = fit_exponentials(function, lags, size)
    rates = np.append(fit.rates, fit.rates[-1] / _ROUNDING)
    return ExponentialSum(fit.constant, np.append(fit.weights, 0.0), rates, fit.error)


def _fit_derivative(
    function: Transform, size: Transform, lags: Span, decay: float
) -> ExponentialSum:
    """Above order 1, g/s grows, but g/s² fades. With d the decay and R the last rate,

    (s + d) (c + Σ w / (s + r)) = constant + Σ w (d − r) / (s + r) − c R² / (s + R).
    """
    fit = _fit_plain(lambda s: function(s) / (s + decay), lambda s: size(s) / (s + decay), lags)
    weights, fastest = fit.weights * (decay - fit.rates), fit.rates[-1]
    weights[-1] = -fit.constant * fastest**2
    constant = fit.weights.sum() + fit.constant * (decay + fastest)
    return _Derivative(constant, weights, fit.rates, fit.error, fit, decay)


def frequencies_of(lags: Span, per_decade: int) -> np.ndarray:
    """Points near the imaginary axis, over the range in which kernels for these lags hold."""
    low, high = 1 / lags.last, _HIGHEST / lags.first
    return low + 1j * np.geomspace(low, high, int(per_decade * np.log10(high / low)))
