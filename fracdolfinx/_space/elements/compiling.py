"""Compile forms and expressions, even after an earlier process was stopped while it compiled.

FFCx takes a C file in its cache to mean that someone is compiling it, and waits. Our compilations
share a lock, so whoever holds that lock alone knows that none of ours is at work on the file.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import EntityMap
from mpi4py import MPI

from fracdolfinx._errors import InputError
from fracdolfinx._locks import locked
from fracdolfinx._parallel import on_root

Compiled = TypeVar("Compiled")

_PATIENCE = {"timeout": 2}  # seconds for which FFCx waits, before we look at the lock


def compile_form(
    form: ufl.Form,
    comm: MPI.Comm,
    entity_maps: Sequence[EntityMap] | None = None,
    name: str = "a form",
) -> fem.Form:
    alone = partial(fem.compile_form, MPI.COMM_SELF, form)
    return _compile(partial(fem.form, form, entity_maps=entity_maps), alone, comm, name)


def compile_expression(
    expression: ufl.core.expr.Expr, reference: np.ndarray, comm: MPI.Comm
) -> fem.Expression:
    """For the same reference points in many cells."""
    build = partial(fem.Expression, expression, reference, comm=comm)
    # FFCx knows a kernel by the printed points, so all their digits must be printed.
    with np.printoptions(threshold=sys.maxsize, floatmode="unique", formatter=None, legacy=False):
        return _compile(build, partial(build, comm=MPI.COMM_SELF), comm, "an expression")


def _compile(
    build: Callable[..., Compiled], alone: Callable[..., object], comm: MPI.Comm, name: str
) -> Compiled:
    """Rank 0 first fills the cache ``alone``, since on several ranks DOLFINx hides what failed."""
    if comm.size == 1:
        return _under_lock(build, name)
    on_root(comm, lambda: bool(_under_lock(alone, name)))
    return build()


def _under_lock(build: Callable[..., Compiled], name: str) -> Compiled:
    lock = Path(jit.get_options()["cache_dir"]) / "fracdolfinx.lock"
    lock.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with locked(lock, shared=True) as is_held:
            try:
                return build(jit_options=_PATIENCE if is_held else None)
            except ufl.algorithms.check_arities.ArityMismatch as error:
                raise InputError(
                    f"{name} must be linear in each of its arguments: {error}. For a nonlinear "
                    "equation, give NonlinearFractionalProblem its forms in a Function u"
                ) from None
            except TimeoutError as error:
                # Without locks, the other compilation may still be alive.
                if not (is_held and isinstance(error.__context__, FileExistsError)):
                    raise
                source = Path(error.__context__.filename)
        with locked(lock):
            if not source.with_suffix(".c.cached").exists():
                source.unlink(missing_ok=True)
