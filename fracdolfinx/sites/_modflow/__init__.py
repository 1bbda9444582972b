"""The mesh and the flow of a MODFLOW 6 simulation that has been run."""

from fracdolfinx.sites._modflow.flow import Modflow
from fracdolfinx.sites._modflow.regions import Zone

__all__ = ["Modflow", "Zone"]
