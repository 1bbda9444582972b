"""Check the arguments, and send each point to the method that suits it."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputTypeError

from ._contour import Contour
from ._exponential import exponential_case, exponential_term
from ._series import TAYLOR_RADIUS, AsymptoticSeries, TaylorSeries

# Blocks of this many points keep every temporary array in the processor's cache.
_BLOCK = 16384
# Further down, the coefficients 1/Γ(β − αk) overflow.
_LOWEST_BETA = -150.0
# Further up, they underflow, and so does all but the exponential term.
_VANISHING_BETA = 200.0

_Method = Callable[[NDArray], NDArray]


def mittag_leffler(z: ArrayLike, alpha: float, beta: float = 1.0) -> Any:
    """Evaluate the Mittag-Leffler function, the sum of z^k / Γ(αk + β) over k ≥ 0.

    The error is below 1e-12 of the larger of 1 and the value, wherever the function's
    conditioning allows. Up to order 1, small values on the negative real axis keep their relative
    accuracy.

    Args:
        z: Real or complex points, of any shape.
        alpha: The order, with 0 < alpha ≤ 2.
        beta: The second parameter, any finite real number from −150 up.

    Returns:
        Values in double precision with the shape of `z`: real for real `z`, and a scalar for
        a scalar. A value that overflows is infinite, and NaN gives NaN.

    Raises:
        TypeError: If `z` is not numeric, or a parameter is not one real number.
        ValueError: If a parameter is out of range.

    Example:
        >>> fd.mittag_leffler([-1.0, -10.0], 0.5).round(6)  # exp(z²) erfc(−z)
        array([0.427584, 0.056141])
    """
    alpha, beta = _checks.finite(alpha, "alpha"), _checks.finite(beta, "beta")
    if not 0 < alpha <= 2:
        raise InputError(f"alpha must satisfy 0 < alpha <= 2, but it is {alpha}")
    if beta < _LOWEST_BETA:
        raise InputError(f"beta must be at least {_LOWEST_BETA:g}, but it is {beta}")
    points = _points(z)
    flat = points.ravel()
    values = np.empty_like(flat)
    with np.errstate(all="ignore"):
        method = _method(alpha, beta)
        for start in range(0, flat.size, _BLOCK):
            block = slice(start, start + _BLOCK)
            values[block] = _evaluate(method, flat[block])
    return values.reshape(points.shape)[()]


def _points(z: ArrayLike) -> NDArray:
    array = np.asarray(z)
    if array.dtype.kind not in "iufc":
        raise InputTypeError(f"z must hold real or complex numbers, but its dtype is {array.dtype}")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def _evaluate(method: _Method, z: NDArray) -> NDArray:
    if np.isrealobj(z):
        return method(z)
    on_axis = z.imag == 0
    defined = ~on_axis & ~np.isnan(z)
    return _piecewise(z, (on_axis, lambda x: method(x.real)), (defined, method))


def _piecewise(z: NDArray, *pieces: tuple[NDArray, _Method]) -> NDArray:
    """Apply each method where its mask holds, and leave NaN where none does."""
    values = np.full_like(z, np.nan)
    for mask, method in pieces:
        (index,) = mask.nonzero()
        if index.size == z.size:
            return method(z)
        if index.size:
            values[index] = method(z[index])
    return values


@lru_cache(maxsize=256)
def _method(alpha: float, beta: float) -> _Method:
    if alpha > 1:
        return _FromHalfOrder(alpha, beta)
    if alpha == 1 and beta <= 1 and beta.is_integer():
        return lambda z: exponential_case(z, beta)
    if beta > _VANISHING_BETA:
        return lambda z: np.where(abs(z) <= beta**alpha, 0, exponential_term(z, alpha, beta))
    return _Regions(alpha, beta)


class _FromHalfOrder:
    """E_{α,β}(z) is the mean of E_{α/2,β} at √z and −√z, in which the odd powers cancel."""

    def __init__(self, alpha: float, beta: float) -> None:
        self.half = _method(alpha / 2, beta)
        self.at_minus_infinity = 0.0 if alpha < 2 or beta > 1 else np.nan
        # Near 0 the odd powers may be far larger than the value.
        self.taylor = TaylorSeries(alpha, beta) if beta <= _VANISHING_BETA else np.zeros_like

    def __call__(self, z: NDArray) -> NDArray:
        is_near, is_end = abs(z) <= TAYLOR_RADIUS, z == -np.inf
        return _piecewise(
            z,
            (is_near, self.taylor),
            (is_end, lambda x: np.full_like(x, self.at_minus_infinity)),
            (~is_near & ~is_end, self._mean),
        )

    def _mean(self, z: NDArray) -> NDArray:
        root = np.sqrt(z + 0j)
        values = _evaluate(self.half, root) + _evaluate(self.half, -root) + 0j
        values.real /= 2  # part by part, since a complex quotient makes NaN of an overflow
        values.imag /= 2
        return values.real if np.isrealobj(z) else values


class _Regions:
    """A series for small |z|, another for large |z|, and a contour integral between them."""

    def __init__(self, alpha: float, beta: float) -> None:
        self.taylor = TaylorSeries(alpha, beta)
        self.asymptotic = AsymptoticSeries(alpha, beta)
        self.contour = Contour(alpha, beta)

    def __call__(self, z: NDArray) -> NDArray:
        size = abs(z)
        return _piecewise(
            z,
            (size >= self.asymptotic.radius, self.asymptotic),
            (size <= TAYLOR_RADIUS, self.taylor),
            ((size > TAYLOR_RADIUS) & (size < self.asymptotic.radius), self._between),
        )

    def _between(self, z: NDArray) -> NDArray:
        if np.iscomplexobj(z):
            return self.contour.off_axis(z)
        return _piecewise(z, (z < 0, self.contour.negative), (z > 0, self.contour.positive))
