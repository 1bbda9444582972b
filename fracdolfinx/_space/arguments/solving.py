"""Check the arguments that every ``solve`` takes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fracdolfinx import _checks
from fracdolfinx._errors import InputError, InputTypeError, InputWarning
from fracdolfinx._linear.options import UserOptions, options_under
from fracdolfinx._temporal.spans import Span

_ZERO_STANDS_FOR = 1e-6  # of t_range's upper end, as its lower end


def user_options(
    options: Mapping[str, Any] | None,
    prefix: str | None,
    setup_ksp: Callable[[PETSc.KSP], object] | None,
) -> UserOptions:
    if prefix is not None and not (isinstance(prefix, str) and prefix[:1].isalpha()):
        raise InputError(f'petsc_options_prefix must be a text such as "heat_", not {prefix!r}')
    if setup_ksp is not None and not callable(setup_ksp):
        raise InputTypeError(f"setup_ksp must be a function of a PETSc.KSP, not {setup_ksp!r}")
    given = {key.removeprefix("-"): value for key, value in (options or {}).items()}
    return UserOptions({**(options_under(prefix) if prefix else {}), **given}, setup_ksp)


def checked_span(t_range: Any) -> Span:
    if np.shape(t_range) != (2,):
        raise InputError(f"t_range must be a pair of times (first, last), not {t_range!r}")
    first, last = _checks.times(t_range).tolist()
    if first > last or last == 0:
        raise InputError(f"t_range must rise and end after 0, but is ({first:g}, {last:g})")
    return Span(first or _ZERO_STANDS_FOR * last, last)


def checked_tol(tol: Any) -> float:
    if not 0 < (value := _checks.finite(tol, "tol")) < 1:
        raise InputError(f"tol is a relative error and must lie in (0, 1), but is {value:g}")
    return value


def warn_of_unused(user: UserOptions, comm: MPI.Comm) -> None:
    """Collective. For the caller of a ``solve``."""
    if unused := comm.bcast(user.unused):
        warnings.warn(
            f"no solver has read the PETSc option(s) {', '.join(unused)}; check their "
            "spelling, and that they are for a solver that this problem uses",
            InputWarning,
            stacklevel=3,
        )
