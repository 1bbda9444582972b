"""Time-fractional diffusion on FEniCSx: solve once, read the solution at any time."""

from fracdolfinx._errors import AccuracyWarning

__version__ = "0.1.0"
__all__ = ["AccuracyWarning"]
