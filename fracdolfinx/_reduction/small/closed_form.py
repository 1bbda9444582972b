"""The reduced solution by Mittag-Leffler functions, as in the paper of Sun, Chen and Sze."""

from __future__ import annotations

import numpy as np

from fracdolfinx._reduction.small.modes import Diagonal
from fracdolfinx._reduction.small.projection import Projection
from fracdolfinx._temporal.data.inputs import SteadyData
from fracdolfinx._temporal.inversion.mittag_leffler import mittag_leffler


def closed_form(
    projection: Projection,
    sides: list[Diagonal],
    order: float,
    data: SteadyData,
    loads: range,
    lifts: range,
    lags: np.ndarray,
) -> np.ndarray:
    """Amplitudes [lag, side, column] for constant data, on a diagonal problem of one order γ.

    With the lift ℓ, the rest u − ℓ has C (u0 − ℓ) as its start and F − K ℓ as its source. Its
    mode λ is E_γ(−λ t^γ) · start + t^γ E_{γ,γ+1}(−λ t^γ) · source. Above order 1,
    C v0 adds t E_{γ,2}(−λ t^γ) · rate.
    """
    lift, load = np.zeros(projection.size), projection.loads[loads].sum(axis=0)
    lift[lifts] = data.boundary
    start = data.initial * load - projection.capacities[0] @ lift
    source = data.source * load - projection.stiffness @ lift
    clock, amplitudes = lags[:, None] ** order, np.tile(lift, (len(lags), len(sides), 1))
    for side, modes in enumerate(sides):
        free, arguments = projection.free(check=side == 1), -modes.values * clock
        modal = np.zeros_like(arguments)
        if start.any():
            modal += mittag_leffler(arguments, order) * (modes.analysis @ start[free])
        if source.any():
            rise = clock * mittag_leffler(arguments, order, order + 1)
            modal += rise * (modes.analysis @ source[free])
        if data.rate:
            drift = lags[:, None] * mittag_leffler(arguments, order, 2)
            modal += drift * (modes.analysis @ (data.rate * load[free]))
        amplitudes[:, side, free] = (modal @ modes.shapes.T).real
    return amplitudes
