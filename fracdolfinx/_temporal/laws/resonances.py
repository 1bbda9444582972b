"""Singularities of a user's function near the imaginary axis, which make a solution ring.

An inversion rule widens its band only until its result settles, so it would stop short of them.
Strong ones are refused. Weak ones are located, so that the band can reach them.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.laws.user_functions import UPRIGHT, on_plane

_FREQUENCIES = np.geomspace(1e-10, 1e14, 24 * 40)
# Between neighbours, 40 to a decade, a power law's logarithm does not bend at all, and the knee of
# 1 / (s + 1) bends by 0.002. A strong resonance with a quality of 2 or more bends by over this.
_SHARPEST_BEND = 0.05
_ABOVE_ROUNDING = 100  # smaller values may bend by rounding alone
# A pole at the angle d from the axis leaves a ripple of exp(−27 d) times its strength, with a
# period of four samples. One on the negative axis leaves none, under a window of this many samples.
_WINDOW, _REACH, _LEAST_RIPPLE = 9, 63, 1e-11
_MOST_TERMS, _FIT_ERROR, _TRUSTED_ERROR = 24, 1e-13, 1e-9  # of a rational fit over one reach
_STEEPEST = 1.0  # a mode that fades faster than it turns lies within any band


def resonances(function: Callable[[Any], Any], name: str, rounding: float) -> np.ndarray:
    """The weak ones in the upper half-plane. ``rounding`` is the function's absolute error."""
    s = _FREQUENCIES * np.exp(1j * UPRIGHT)
    values = on_plane(function, s) + TINY
    _refuse_strong(s, values, name, rounding)
    offsets = np.arange(-_REACH, _REACH + 1)
    window, found = np.exp(-((offsets / _WINDOW) ** 2) / 2), [np.zeros(0, dtype=complex)]
    for centre in range(_REACH, len(s) - _REACH, _WINDOW):
        near = values[centre + offsets]
        ripple = max(abs(near * window @ turn**offsets) for turn in (1j, -1j))
        if ripple > _LEAST_RIPPLE * np.abs(near) @ window + _WINDOW * rounding:
            close = centre + offsets[np.abs(offsets) <= _REACH // 2]
            found.append(abs(s[centre]) * _poles(s[close] / abs(s[centre]), values[close]))
    return np.concatenate(found)


def _refuse_strong(s: np.ndarray, values: np.ndarray, name: str, rounding: float) -> None:
    bends = np.abs(np.log(values[2:] / values[1:-1]) - np.log(values[1:-1] / values[:-2]))
    is_sharp = (bends > _SHARPEST_BEND) & (np.abs(values[1:-1]) > _ABOVE_ROUNDING * rounding)
    if is_sharp.any():
        raise InputError(
            f"{name} resonates near s = {s[1 + np.argmax(is_sharp)].imag:.3g}i, so the solution "
            "would ring, which cannot be inverted reliably; write the oscillation as coupled "
            "fields instead"
        )


def _poles(s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Those near s = i, by the AAA fit of Nakatsukasa, Sète and Trefethen (2018).

    There are none if the fit fails between its samples, as it does for a delay or for noise.
    """
    from scipy.interpolate import AAA  # it is slow to import, and seldom needed

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit is checked here
        fit = AAA(s[::2], values[::2], rtol=_FIT_ERROR, max_terms=_MOST_TERMS)
    size = np.abs(values).max()
    if not np.abs(fit(s[1::2]) - values[1::2]).max() <= _TRUSTED_ERROR * size:
        return np.zeros(0, dtype=complex)
    poles = fit.poles()[np.abs(fit.residues()) > _LEAST_RIPPLE * size]
    is_near = (s[0].imag < poles.imag) & (poles.imag < s[-1].imag)
    poles = poles[is_near & (np.abs(poles.real) < _STEEPEST * poles.imag)]
    return np.minimum(poles.real, 0) + 1j * poles.imag
