"""From a TOML case file to a problem."""

from fracdolfinx._case.case import Case, load, load_mesh
from fracdolfinx._case.entry import CaseError, Entry
from fracdolfinx._case.results.folder import staged_folder

__all__ = ["Case", "CaseError", "Entry", "load", "load_mesh", "staged_folder"]
