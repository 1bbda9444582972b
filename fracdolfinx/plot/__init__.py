"""Pictures of solutions, as Matplotlib figures that need no display and leave pyplot alone."""

from fracdolfinx.plot._curves import breakthrough
from fracdolfinx.plot._fields import field

__all__ = ["breakthrough", "field"]
