"""The transforms behind matrix diffusion, and spreads of exchange rates and of waiting times."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

# An integral over ln(rate) has its poles 0.54 off the axis at the inversion's outermost nodes, so
# the trapezoidal rule with this step errs by exp(−2π · 0.54 / step), or 2e-15.
_STEP = 0.1
_NORMAL_STEP, _NORMAL_REACH = 0.6, 8.5  # in deviations; each leaves an error below 1e-16
_E_FOLDS = 37  # exp(−37) is below rounding
_FRACTION_DEPTH = 12  # of Lambert's continued fraction, which is then exact for |z| < 1
_ASYMPTOTIC_FROM = 1e6  # SciPy's Bessel functions fail at 1e9; from here, three terms are exact


def _slab(z: np.ndarray) -> np.ndarray:
    return np.tanh(z) / z


def _cylinder(z: np.ndarray) -> np.ndarray:
    is_far = np.abs(z) > _ASYMPTOTIC_FROM
    near = np.where(is_far, 1, z)
    ratio = special.ive(1, near) / special.ive(0, near)
    return 2 / z * np.where(is_far, 1 - (1 / 2 + 1 / (8 * z)) / z, ratio)


def _sphere(z: np.ndarray) -> np.ndarray:
    """z coth z − 1 cancels for small z, but is z² / (3 + z² / (5 + …))."""
    is_small, fraction = np.abs(z) < 1, np.zeros_like(z)
    small = np.where(is_small, z, 0)
    for odd in range(2 * _FRACTION_DEPTH + 1, 3, -2):
        fraction = small**2 / (odd + fraction)
    return np.where(is_small, 3 / (3 + fraction), 3 * (1 / np.tanh(z) - 1 / z) / z)


# The mean concentration in a block over that on its surface, as a function of √(s / rate).
BLOCKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "slab": _slab,
    "cylinder": _cylinder,
    "sphere": _sphere,
}


def log_normal(rate: float, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Rates, and weights that add up to 1."""
    step = min(_NORMAL_STEP, _STEP / sigma) if sigma else math.inf
    count = int(_NORMAL_REACH / step)
    deviations = np.linspace(-_NORMAL_REACH, _NORMAL_REACH, 2 * count + 1) * bool(count)
    weights = np.exp(-(deviations**2) / 2)
    return rate * np.exp(sigma * deviations), weights / weights.sum()


def truncated_power_law(exponent: float, t1: float, t2: float) -> tuple[np.ndarray, np.ndarray]:
    """Rates r and weights w, with ψ(t) = Σ w r exp(−r t) up to a factor.

    (1 + t/t1)^(−1−β) is, up to a factor, the integral of x^β exp(−x) exp(−x t/t1) over x > 0.
    """
    lowest = math.log(min(t1 / t2, 1)) - _E_FOLDS / (1 + exponent)
    x = np.exp(np.arange(lowest, math.log(_E_FOLDS + 5 * (1 + exponent)), _STEP))
    rates = x / t1 + 1 / t2
    return rates, np.exp((1 + exponent) * np.log(x) - x) / rates


def fractions(s: np.ndarray, rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weight / (s + rate). ``weights`` may have a last axis, for several sums."""
    return 1 / (s[..., None] + rates) @ weights
