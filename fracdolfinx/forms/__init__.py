"""Groundwater flow, and the weak form of advection, dispersion and reaction in it."""

from fracdolfinx._space.arguments.unknown import Unknown
from fracdolfinx.forms._budget.limits import extent_above, times_above
from fracdolfinx.forms._chain import Chain, Species
from fracdolfinx.forms._flow.darcy import Darcy
from fracdolfinx.forms._flow.water import SteadyFlow
from fracdolfinx.forms._terms import (
    Flux,
    Head,
    Inflow,
    River,
    Transfer,
    Value,
    WaterFlux,
    WaterWell,
    Well,
)
from fracdolfinx.forms._transport import Transport

__all__ = [
    "Chain",
    "Darcy",
    "Flux",
    "Head",
    "Inflow",
    "River",
    "Species",
    "SteadyFlow",
    "Transfer",
    "Transport",
    "Unknown",
    "Value",
    "WaterFlux",
    "WaterWell",
    "Well",
    "extent_above",
    "times_above",
]
