"""Sample and check the functions with which users define a memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputTypeError

_SCALES = np.geomspace(1e-14, 1e14, 85)  # three a decade, over any unit of time
# In w = ln s the right half-plane is a strip. The trapezoidal rule along it errs by exp(−2π d / h),
# where d is the distance to the strip's edge: 3e-12 on the slanted ray, and less on the real one.
_SLANT, _SLANTED_STEP, _REAL_STEP = 1.4, 0.04, 0.2
# A Gaussian of this width in w is 50 times larger on the slanted ray, and 2e-11 at its margin.
_WINDOW, _MARGIN = 0.5, 3.5
_MIRRORED_EVERY = 20  # of the slanted ray's points, which makes three a decade
# Defects that are allowed: of the local size, and of the typical one.
_ANALYTIC, _ROUNDING = 1e-6, 1e-13
_MAGNIFIED = (
    10  # the least by which the window magnifies rounding, in tests/temporal/test_memory.py
)
_TINY_S, _FASTEST_RATE, _NOISE_MARGIN = 1e-10, 1e7, 30  # rates of up to that are forgiven
UPRIGHT = 1.57  # an angle just short of π/2, since a user's function is defined for Re s > 0 only
_FIRST_PANELS, _OFF_CENTRE = 6, 0.47  # cuts are off centre, so that no symmetry hides an error
_PANEL_ERROR = 1e-14
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(16)
_MAX_PANELS = 400


class Rounding(NamedTuple):
    """A function's absolute error: the most that the checks forgive, and what has shown."""

    forgiven: float
    seen: float


def on_plane(function: Callable[[Any], Any], s: np.ndarray) -> np.ndarray:
    """Evaluate a function that takes complex arrays, or only complex numbers."""
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(function(s), dtype=complex)
            if values.shape == s.shape:
                return values
        except (TypeError, ValueError):
            pass
        return np.array([complex(function(point)) for point in s.ravel().tolist()]).reshape(s.shape)


def check_analytic(function: Callable[[Any], Any], name: str) -> Rounding:
    """By Cauchy's theorem, ∫ f(s) G(ln s) d ln s is the same along any two rays from s = 0.

    G is a Gaussian, at each scale in turn. The lower half-plane must mirror the upper one.
    """
    _checks.refuse_constants(function, name)  # UFL can be called too
    if not callable(function):
        raise InputTypeError(f"{name} must be a function of s, not {function!r}")
    low, high = np.log(_SCALES[[0, -1]])
    real = np.arange(low, high, _REAL_STEP) + 0j
    slanted = np.arange(low, high, _SLANTED_STEP) + 1j * _SLANT
    centres = np.arange(low + _MARGIN, high - _MARGIN, _WINDOW)[:, None]
    on_real, on_slanted = (_finite_values(function, np.exp(w), name) for w in (real, slanted))
    terms = _REAL_STEP * on_real * np.exp(-(((real - centres) / _WINDOW) ** 2) / 2)
    others = _SLANTED_STEP * on_slanted * np.exp(-(((slanted - centres) / _WINDOW) ** 2) / 2)
    defect = np.abs(terms.sum(axis=1) - others.sum(axis=1))
    # Formulas such as (s + r)**0.5 - r**0.5 lose all digits for tiny s, which is no fault. Their
    # error is the same at all smaller scales than r, and so is the defect at the smallest ones.
    is_tiny, sizes = centres[:, 0] < np.log(_TINY_S), np.abs(terms).sum(axis=1)
    at_tiny_s = defect[is_tiny & (defect > _ANALYTIC * sizes)].max(initial=0.0)
    credible = _ROUNDING * _NOISE_MARGIN * np.abs(on_real[real.real < np.log(_FASTEST_RATE)][-1])
    rounding = float(
        max(_ROUNDING * np.median(np.abs(on_real)), min(_NOISE_MARGIN * at_tiny_s, credible))
    )
    allowed = _ANALYTIC * sizes + rounding
    if (defect > allowed).any():
        scale = np.exp(centres[np.argmax(defect - allowed), 0])
        raise InputError(
            f"{name} is not analytic near |s| = {scale:.2g}, so it cannot be inverted: avoid abs, "
            "real parts, and poles or cuts with Re s > 0"
        )
    upper = on_slanted[::_MIRRORED_EVERY]
    lower = _finite_values(function, np.exp(slanted[::_MIRRORED_EVERY].conj()), name)
    if (np.abs(lower.conj() - upper) > _ANALYTIC * np.abs(upper) + rounding).any():
        raise InputError(f"{name} must be real for real s, or the solution would be complex")
    return Rounding(rounding, float(at_tiny_s) / _MAGNIFIED)


def _finite_values(function: Callable[[Any], Any], s: np.ndarray, name: str) -> np.ndarray:
    try:
        values = on_plane(function, s)
    except (TypeError, OverflowError) as error:
        raise InputError(f"{name} must take any complex s with Re s > 0: {error}") from error
    if not np.isfinite(values).all():
        raise InputError(
            f"{name} is not finite at s = {s[~np.isfinite(values)][0]:.3g}; if it overflows, write "
            "tanh for sinh / cosh, and use scaled Bessel functions"
        )
    return values


def check_dissipative(g: Callable[[Any], Any], rounding: float) -> None:
    """Re g must be positive on rays through the right half-plane, and g must grow."""
    s = np.outer(_SCALES, np.exp(1j * np.linspace(0, UPRIGHT, 6)))
    values = on_plane(g, s)
    wrong = values.real < -rounding
    if wrong.any():
        raise InputError(
            f"Re g must be positive for Re s > 0, but g({s[wrong][0]:.3g}) = "
            f"{values[wrong][0]:.3g}; for an order above 1, use Caputo, MultiTerm or a Term"
        )
    if not abs(values[-1, 0]) > abs(values[0, 0]):
        raise InputError("g must grow with s, from s = 0 on; for a term in 1 / s, add a field")


def order_quadrature(
    weight: Callable[[float], float] | float, lower: float, upper: float
) -> tuple[list[float], list[float]]:
    """Orders and weights whose sum of powers is ∫ weight(γ) s^γ dγ, by adaptive Gauss panels."""
    _checks.refuse_constants(weight, "weight")

    def panel(a: float, b: float) -> np.ndarray:
        orders = a + (b - a) * (_GAUSS_POINTS + 1) / 2
        values = [
            _checks.non_negative(weight(x) if callable(weight) else weight, f"weight({x:.4g})")
            for x in orders.tolist()
        ]
        return np.array([orders, np.array(values) * _GAUSS_WEIGHTS * (b - a) / 2])

    def moments(rule: np.ndarray) -> np.ndarray:
        return np.array([rule[1].sum(), rule[0] @ rule[1]])

    edges = np.linspace(lower, upper, _FIRST_PANELS + 1)
    waiting = [(a, b, panel(a, b)) for a, b in zip(edges[:-1], edges[1:], strict=True)]  # noqa: RUF007
    total = sum(rule[1].sum() for *_, rule in waiting)
    accepted: list[np.ndarray] = []
    while waiting:
        a, b, rule = waiting.pop()
        cut = a + _OFF_CENTRE * (b - a)
        left, right = panel(a, cut), panel(cut, b)
        total = max(total, left[1].sum() + right[1].sum())
        if np.abs(moments(left) + moments(right) - moments(rule)).max() <= _PANEL_ERROR * total:
            accepted.append(rule)
        elif len(accepted) + len(waiting) < _MAX_PANELS:
            waiting += [(a, cut, left), (cut, b, right)]
        else:
            raise InputError(
                f"weight is too rough or singular near order {cut:.4g} to integrate; "
                "give its terms with MultiTerm instead"
            )
    orders, weights = np.hstack(accepted)
    return orders.tolist(), weights.tolist()
