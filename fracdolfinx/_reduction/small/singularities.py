"""The points s at which a mode makes the operator singular, and so grows or oscillates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracdolfinx._temporal.dense import EPS, TINY
from fracdolfinx._temporal.laws.storage import Laws

_LOG_RADII = np.linspace(-130, 130, 261)  # |s| from 1e-56 to 1e56, for a first guess
_NEWTON_STEPS = 12  # a power law needs one, and a sum of them about five
_LONGEST_STEP = 3.0  # in ln |s|, or a flat stretch of g would throw Newton's method far off
_SETTLED = 1e-10  # in ln s; the step that was just taken has then left only rounding
_SLOPE_STEP = 1e-4  # in ln s; the central difference is then good to eight digits


def roots(laws: Laws, capacities: np.ndarray, stiffnesses: np.ndarray) -> np.ndarray:
    """For each mode, the root of Σ_j c_j g_j(s) + k = 0 in the upper half-plane, if it has one.

    ``capacities`` are the c_j ≥ 0 as [mode, term], and ``stiffnesses`` the k. Up to order 1, a
    real k ≥ 0 has its roots on the negative axis, where they harm no contour, and are left out.

    Newton's method runs on the logarithms of both sides against ln s, where a power law is a
    straight line. It evaluates g only for Re s ≥ 0, so a root further left is found by one last,
    free step.
    """
    has_root = (stiffnesses.imag < 0) | (stiffnesses.real < 0)
    if any(law.oscillates for law in laws):
        has_root = stiffnesses != 0
    capacities, targets = capacities[has_root], -stiffnesses[has_root] + 0j
    if not targets.size:
        return targets
    # The decay that all terms share only moves the roots, and would bend the straight line.
    decay = min(law.decay for law in laws)
    laws = tuple(replace(law, decay=law.decay - decay) for law in laws)

    def log_storage(log_s: np.ndarray) -> np.ndarray:
        terms = np.column_stack([law.g(np.exp(log_s)) for law in laws])
        return np.log(np.sum(capacities * terms, axis=1) + TINY)

    goal = np.log(np.abs(targets)) + 1j * np.abs(np.angle(targets))
    on_axis = np.abs([law.g(np.exp(_LOG_RADII + 0j)) for law in laws])
    below = np.count_nonzero(capacities @ on_axis < np.abs(targets)[:, None], axis=1)
    log_s = _LOG_RADII[np.minimum(below, len(_LOG_RADII) - 1)] + 0.25j * np.pi
    for _ in range(_NEWTON_STEPS):
        rise = log_storage(log_s + _SLOPE_STEP) - log_storage(log_s - _SLOPE_STEP)
        slope = np.where(rise == 0, EPS, rise) / (2 * _SLOPE_STEP)
        root = log_s + (goal - log_storage(log_s)) / slope
        radius = np.clip(root.real, log_s.real - _LONGEST_STEP, log_s.real + _LONGEST_STEP)
        log_s, before = radius + 1j * np.clip(root.imag, 0, np.pi / 2), log_s
        if np.abs(log_s - before).max() < _SETTLED:
            break
    return np.exp((radius + 1j * root.imag)[np.abs(root.imag) < np.pi]) - decay
