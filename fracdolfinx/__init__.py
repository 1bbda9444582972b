"""Time-fractional diffusion on FEniCSx: solve once, read the solution at any time."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from fracdolfinx import _stack

if TYPE_CHECKING:
    from fracdolfinx import fitting, forms, memory, meshes, plot, signals, sites
    from fracdolfinx._adapt import adapt
    from fracdolfinx._errors import (
        AccuracyWarning,
        FitWarning,
        InputWarning,
        SolveError,
    )
    from fracdolfinx._io.calendar import Calendar
    from fracdolfinx._io.tables import read_table
    from fracdolfinx._loading import load
    from fracdolfinx._nonlinear_problem import NonlinearFractionalProblem
    from fracdolfinx._problem import FractionalProblem
    from fracdolfinx._solution import FractionalSolution
    from fracdolfinx._space.arguments.terms import Injection, PointMass, Stages, Term
    from fracdolfinx._temporal.inversion.mittag_leffler import mittag_leffler

__version__ = "0.2.0"
__all__ = [
    "AccuracyWarning",
    "Calendar",
    "FitWarning",
    "FractionalProblem",
    "FractionalSolution",
    "Injection",
    "InputWarning",
    "NonlinearFractionalProblem",
    "PointMass",
    "SolveError",
    "Stages",
    "Term",
    "adapt",
    "fitting",
    "forms",
    "load",
    "memory",
    "meshes",
    "mittag_leffler",
    "plot",
    "read_table",
    "signals",
    "sites",
]

# Names load on first use, so that the kernel and --help do not wait for PETSc.
_HOMES = {
    "AccuracyWarning": "_errors",
    "Calendar": "_io.calendar",
    "FitWarning": "_errors",
    "FractionalProblem": "_problem",
    "FractionalSolution": "_solution",
    "Injection": "_space.arguments.terms",
    "InputWarning": "_errors",
    "NonlinearFractionalProblem": "_nonlinear_problem",
    "PointMass": "_space.arguments.terms",
    "SolveError": "_errors",
    "Stages": "_space.arguments.terms",
    "Term": "_space.arguments.terms",
    "load": "_loading",
    "adapt": "_adapt",
    "mittag_leffler": "_temporal.inversion.mittag_leffler",
    "read_table": "_io.tables",
}
_WITHOUT_FENICSX = {
    "AccuracyWarning",
    "Calendar",
    "FitWarning",
    "InputWarning",
    "SolveError",
    "memory",
    "mittag_leffler",
    "read_table",
    "signals",
}

_stack.share_cores_politely()


def _load(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name not in _WITHOUT_FENICSX:
        _stack.require_solver()
    module = importlib.import_module(f"{__name__}.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


# A type checker that saw this would take any misspelt name for one that loads late.
if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
