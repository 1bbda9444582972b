"""The series in z near the origin, and the series in 1/z far from it."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, rgamma

from ._exponential import exponential_term

TAYLOR_RADIUS = 0.5
_MOST_TAYLOR_TERMS = 66  # 0.5⁶⁶ is negligible, with 2¹¹ to spare for the coefficients
_ASYMPTOTIC_TERMS = 16  # any number is right, since the radius follows from it
_LEAST_RADIUS = 8.0  # where the bound on one omitted term says too little of the others
_NEGLIGIBLE = 2.0**-55  # a quarter of the unit of rounding


class TaylorSeries:
    """The sum of z^k / Γ(β + αk), for |z| up to `TAYLOR_RADIUS`."""

    def __init__(self, alpha: float, beta: float) -> None:
        coefficients = _reciprocal_gammas(beta, alpha, _MOST_TAYLOR_TERMS + max(0, int(-beta)))
        terms = abs(coefficients) * TAYLOR_RADIUS ** np.arange(coefficients.size)
        last = np.flatnonzero(terms >= _NEGLIGIBLE * terms.max())[-1]
        self.coefficients = coefficients[: last + 1]

    def __call__(self, z: NDArray) -> NDArray:
        return _horner(self.coefficients, z)


class AsymptoticSeries:
    """The exponential term less the sum of z^−k / Γ(β − αk) over k ≥ 1, for |z| ≥ `radius`."""

    def __init__(self, alpha: float, beta: float) -> None:
        self.alpha, self.beta = alpha, beta
        self.coefficients = -_reciprocal_gammas(beta, -alpha, _ASYMPTOTIC_TERMS + 1)
        self.coefficients[0] = 0
        self.radius = self._radius()

    def _radius(self) -> float:
        """Find where the first omitted term is negligible beside one of the leading two."""
        omitted = _ASYMPTOTIC_TERMS + 1
        x = self.beta - self.alpha * omitted
        # Bound 1/Γ(x) without its sine: one term may vanish while the remainder does not.
        log_bound = -gammaln(x) if x > 0.5 else gammaln(1 - x) - math.log(math.pi)
        leading = np.maximum(abs(self.coefficients[1:3]), np.finfo(float).smallest_subnormal)
        log_ratio = log_bound - np.log(leading) - math.log(_NEGLIGIBLE)
        return max(_LEAST_RADIUS, math.exp(min(log_ratio / (omitted - np.array([1, 2])))))

    def __call__(self, z: NDArray) -> NDArray:
        if np.isrealobj(z):
            values, has_pole = _horner(self.coefficients, 1 / z), z > 0
        else:
            values = _horner(self.coefficients, np.where(np.isinf(z), 0, 1 / z))
            has_pole = abs(np.angle(z)) <= self.alpha * np.pi
        if has_pole.any():
            values[has_pole] += exponential_term(z[has_pole], self.alpha, self.beta)
        return values


def _horner(coefficients: NDArray, z: NDArray) -> NDArray:
    total = np.full_like(z, coefficients[-1])
    # In place, NumPy rounds a lone complex product differently from one in a longer array.
    out = total if np.isrealobj(z) else None
    for coefficient in coefficients[-2::-1].tolist():
        total = np.multiply(total, z, out=out)
        total += coefficient
    return total


def _reciprocal_gammas(start: float, step: float, count: int) -> NDArray:
    """Return 1/Γ(start + k·step) for k below `count`, accurate even beside its zeros."""
    arguments = start + step * np.arange(count)
    values = rgamma(arguments)
    for k in np.flatnonzero(arguments < 0.5):
        nearest = round(arguments[k])
        # Rounding the argument first would lose its distance from the zero.
        offset = math.fsum([start, -nearest, *[step] * k])
        sine = (-1) ** nearest * math.sin(math.pi * offset)
        values[k] = sine / math.pi * math.gamma(1 - arguments[k])
    return values
