"""The weak form of advection, dispersion and reaction, with its kinds of boundary."""

from fracdolfinx.forms._terms import Flux, Inflow, Transfer, Value, Well
from fracdolfinx.forms._transport import Transport

__all__ = ["Flux", "Inflow", "Transfer", "Transport", "Value", "Well"]
