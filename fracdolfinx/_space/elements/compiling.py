"""Compile forms and expressions, even after an earlier process was stopped while it compiled.

FFCx takes a C file in its cache to mean that someone is compiling it, and waits. Our compilations
share a lock, so whoever holds that lock alone knows that none of ours is at work on the file.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import EntityMap
from mpi4py import MPI

from fracdolfinx._locks import locked

Compiled = TypeVar("Compiled")

_PATIENCE = {"timeout": 2}  # seconds for which FFCx waits, before we look at the lock
_UNFINISHED = re.compile(r"remove (.+\.c)\)")  # in FFCx's message


def compile_form(
    form: ufl.Form, comm: MPI.Comm, entity_maps: Sequence[EntityMap] | None = None
) -> fem.Form:
    return _compile(partial(fem.form, form, entity_maps=entity_maps), comm)


def compile_expression(
    expression: ufl.core.expr.Expr, reference: np.ndarray, comm: MPI.Comm
) -> fem.Expression:
    """For the same reference points in many cells."""
    # FFCx knows a kernel by the printed points, so all their digits must be printed.
    with np.printoptions(threshold=sys.maxsize, floatmode="unique", formatter=None, legacy=False):
        return _compile(partial(fem.Expression, expression, reference, comm=comm), comm)


def _compile(build: Callable[..., Compiled], comm: MPI.Comm) -> Compiled:
    lock = Path(jit.get_options()["cache_dir"]) / "fracdolfinx.lock"
    with suppress(OSError):  # FFCx reports that itself, to all ranks
        lock.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with locked(lock, shared=True) if comm.rank == 0 else nullcontext(False) as is_held:
            try:
                return build(jit_options=_PATIENCE if is_held else None)
            except (TimeoutError, RuntimeError) as error:
                # Only rank 0 has the message. Without locks, a compilation may still be alive.
                found = _UNFINISHED.search(str(error)) if is_held else None
                if not comm.bcast(found is not None):
                    raise
        if found:
            with locked(lock):
                if not Path(f"{found[1]}.cached").exists():
                    Path(found[1]).unlink(missing_ok=True)
