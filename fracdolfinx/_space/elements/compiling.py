"""Compile forms and expressions, even after an earlier process was stopped while it compiled.

FFCx takes a C file in its cache to mean that someone is compiling it, and waits. Our compilations
share a lock, so whoever holds that lock alone knows that none of ours is at work on the file.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, jit
from dolfinx.mesh import EntityMap
from mpi4py import MPI

from fracdolfinx._errors import InputError
from fracdolfinx._locks import locked
from fracdolfinx._parallel import on_root

Compiled = TypeVar("Compiled")

_PATIENCE = {"timeout": 2}  # seconds for which FFCx waits, before we look at the lock


class CompilerOptions(NamedTuple):
    """DOLFINx's ``form_compiler_options`` and ``jit_options``."""

    form: Mapping[str, Any] | None = None
    jit: Mapping[str, Any] | None = None


def compile_form(
    form: ufl.Form,
    comm: MPI.Comm,
    entity_maps: Sequence[EntityMap] | None = None,
    name: str = "a form",
    options: CompilerOptions = CompilerOptions(),  # noqa: B008
) -> fem.Form:
    def alone(jit_options: dict[str, Any]) -> object:
        given = {**(options.form or {}), "scalar_type": default_scalar_type}  # as fem.form has it
        return fem.compile_form(MPI.COMM_SELF, form, given, jit_options)

    def build(jit_options: dict[str, Any]) -> fem.Form:
        given = {"form_compiler_options": dict(options.form or {}), "jit_options": jit_options}
        return fem.form(form, entity_maps=entity_maps, **given)

    return _compile(build, alone, comm, name, dict(options.jit or {}))


def compile_expression(
    expression: ufl.core.expr.Expr, reference: np.ndarray, comm: MPI.Comm
) -> fem.Expression:
    """For the same reference points in many cells."""
    build = partial(fem.Expression, expression, reference, comm=comm)
    # FFCx knows a kernel by the printed points, so all their digits must be printed.
    with np.printoptions(threshold=sys.maxsize, floatmode="unique", formatter=None, legacy=False):
        return _compile(build, partial(build, comm=MPI.COMM_SELF), comm, "an expression", {})


def _compile(
    build: Callable[..., Compiled],
    alone: Callable[..., object],
    comm: MPI.Comm,
    name: str,
    given: dict[str, Any],
) -> Compiled:
    """Rank 0 first fills the cache ``alone``, since on several ranks DOLFINx hides what failed."""
    if comm.size == 1:
        return _under_lock(build, name, given)
    on_root(comm, lambda: bool(_under_lock(alone, name, given)))
    return build(jit_options=given)


def _under_lock(build: Callable[..., Compiled], name: str, given: dict[str, Any]) -> Compiled:
    lock = Path(jit.get_options(given)["cache_dir"]) / "fracdolfinx.lock"
    lock.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with locked(lock, shared=True) as is_held:
            try:
                return build(jit_options=_PATIENCE | given if is_held else given)
            except ufl.algorithms.check_arities.ArityMismatch as error:
                raise _not_linear(name, error) from None
            except TimeoutError as error:
                # Without locks, the other compilation may still be alive.
                if not (is_held and isinstance(error.__context__, FileExistsError)):
                    raise
                source = Path(error.__context__.filename)
        with locked(lock):
            if not source.with_suffix(".c.cached").exists():
                source.unlink(missing_ok=True)


def check_linear(form: ufl.Form, name: str) -> None:
    """For a form that is never compiled as it stands."""
    try:
        lowered = ufl.algorithms.expand_derivatives(form)
        ufl.algorithms.check_arities.check_form_arity(lowered, form.arguments())
    except ufl.algorithms.check_arities.ArityMismatch as error:
        raise _not_linear(name, error) from None


def _not_linear(name: str, error: BaseException) -> InputError:
    return InputError(
        f"{name} must be linear in each of its arguments: {error}. For a nonlinear equation, give "
        "NonlinearFractionalProblem its forms in a Function u"
    )
