"""The part of the function that grows: the residue at the pole s = z^(1/α)."""

import numpy as np
from numpy.typing import NDArray

LONG_PI = np.arccos(np.longdouble(-1))


def exponential_term(z: NDArray, alpha: float, beta: float) -> NDArray:
    """Return e^s s^(1−β) / α at s = z^(1/α), or zero where |arg z| > απ and there is no pole.

    The exponential magnifies the rounding of s by |s|, so s is found in extended precision.
    """
    real = np.isrealobj(z)
    x, y = z.real.astype(np.longdouble), z.imag.astype(np.longdouble)
    order, power = np.longdouble(alpha), 1 - np.longdouble(beta)
    log_size = np.log(abs(x) if real else np.hypot(x, y)) / order
    # The cap keeps ∞ − ∞ out of the exponent; the result has long since overflowed.
    log_size = np.minimum(log_size, 0.999 * np.log(np.finfo(np.longdouble).max))
    size, log_factor = np.exp(log_size), power * log_size - np.log(order)
    if real:
        return np.where(z < 0, 0, _exp(size + log_factor))
    angle = np.arctan2(y, x) / order
    if alpha != 1:
        x, y = size * np.cos(angle), size * np.sin(angle)
    modulus = np.where(abs(angle) > LONG_PI, 0, _exp(x + log_factor))
    return _polar(modulus, y + power * angle)


def exponential_case(z: NDArray, beta: float) -> NDArray:
    """Return z^(1−β) e^z, which is the whole function for α = 1 and an integer β ≤ 1."""
    if beta == 1:
        return np.exp(z)
    values = exponential_term(z.astype(complex), 1.0, beta)
    return values.real if np.isrealobj(z) else values


def _exp(exponent: NDArray) -> NDArray:
    return np.exp(exponent.astype(float))


def _polar(modulus: NDArray, phase: NDArray) -> NDArray:
    """Return modulus · e^(i phase), with no NaN from a modulus that is zero or infinite."""
    phase = np.nan_to_num(np.fmod(phase, 2 * LONG_PI).astype(float))
    values = np.empty(modulus.shape, complex)
    values.real = modulus * np.cos(phase)
    values.imag = np.where(phase == 0, 0, modulus * np.sin(phase))
    return values
