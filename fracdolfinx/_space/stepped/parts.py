"""The forms that add up to a stored amount or to F, and their values and Jacobians."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._space.data.in_time import acts_at, factor_at
from fracdolfinx._space.data.merging import ALWAYS
from fracdolfinx._space.elements.assembly import Reader, linear_reader
from fracdolfinx._space.elements.blocks import Compiled, is_zero
from fracdolfinx._space.elements.extra import NO_ENTRIES, Entries
from fracdolfinx._space.formulas.softening import Roughness
from fracdolfinx._space.formulas.state import Role, State
from fracdolfinx._temporal.data.drive import Constant, Signal
from fracdolfinx._temporal.spans import Span


@dataclass(frozen=True, eq=False)
class Part:
    """A residual in the state's u. It is compiled when it is first needed.

    Attributes:
        name: As the user knows it.
        was_bilinear: Whether it is known to be its Jacobian times u.
        signal, window: Its factor in time, and the times between which it acts.
        given: The user's stand-in for its Jacobian.
        follows_step: Whether that holds the length of the step, as under a variable order.
        entries: What extra unknowns add to the matrix of a part that is bilinear and steady.
    """

    state: State
    form: ufl.Form
    name: str
    role: Role
    roughness: Roughness
    was_bilinear: bool = False
    signal: Signal = field(default_factory=Constant)
    window: Span = ALWAYS
    given: ufl.Form | None = None
    follows_step: bool = False
    entries: Entries = NO_ENTRIES

    @cached_property
    def jacobian(self) -> ufl.Form:
        if self.given is not None or is_zero(self.form):
            return self.form if self.given is None else self.given
        blocks, functions = self.state.blocks, self.state.functions
        if blocks.is_mixed:
            by: Any = functions, list(ufl.TrialFunctions(blocks.function_space))
        else:
            by = functions[0], ufl.TrialFunction(blocks.function_space)
        return ufl.algorithms.expand_derivatives(ufl.derivative(self.form, *by))

    @cached_property
    def has_fixed_jacobian(self) -> bool:
        state, form = self.state, self.jacobian
        return is_zero(form) or not (
            self.follows_step or state.is_in(form) or state.clock.is_in(form)
        )

    @cached_property
    def is_affine(self) -> bool:
        """Whether it is a fixed matrix times u, plus a fixed vector."""
        # A step in u has the derivative 0, so the Jacobian does not show it.
        conditions = ufl.algorithms.extract_type(self.form, ufl.classes.Condition)
        is_steady = not (
            self.state.clock.is_in(self.form) or any(map(self.state.is_in, conditions))
        )
        return self.given is None and self.has_fixed_jacobian and is_steady

    @cached_property
    def read(self) -> Reader:
        return linear_reader(self.form, self.state.blocks, self.name)

    @cached_property
    def compiled_jacobian(self) -> Compiled:
        blocks = self.state.blocks
        return blocks.compile(blocks.split(self.jacobian, 2, self.name), self.name)


class Sum:
    """Some parts during one solve. It keeps each fixed matrix for as long as its part acts.

    All methods are collective. The state must have been entered with their arguments.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        unknowns: Unknowns,
        assemble: Callable[[Compiled, Entries], PETSc.Mat],
    ) -> None:
        self._parts, self._unknowns, self._assemble = parts, unknowns, assemble
        self._matrices: dict[Part, PETSc.Mat] = {}
        self._offsets: dict[Part, np.ndarray] = {}

    def value(self, field: np.ndarray, t: float) -> np.ndarray:
        total = np.zeros(len(field))
        for part, factor in self._acting(t):
            total += factor * (self._affine(part, field) if part.is_affine else self._read(part))
        return total

    def assembled(self, t: float) -> np.ndarray:
        """The same for a u that may break the ties."""
        return np.sum([factor * self._read(part) for part, factor in self._acting(t)], axis=0)

    def jacobian(self, t: float) -> PETSc.Mat:
        """A new matrix."""
        total: PETSc.Mat | None = None
        for part, factor in self._acting(t):
            matrix = self._fixed(part).copy() if part.has_fixed_jacobian else self._new(part)
            if total is None:
                total = matrix
                total.scale(factor)
            else:
                total.axpy(factor, matrix, PETSc.Mat.Structure.SAME)
                matrix.destroy()
        return total

    def _acting(self, t: float) -> list[tuple[Part, float]]:
        """Each with its factor."""
        parts = [part for part in self._parts if acts_at(part.window, t)]
        for ended in [part for part in self._matrices if part not in parts]:
            self._matrices.pop(ended).destroy()
            self._offsets.pop(ended, None)
        return [(part, factor_at(part.signal, t)) for part in parts]

    def _read(self, part: Part) -> np.ndarray:
        return self._unknowns.gathered(part.read())

    def _affine(self, part: Part, field: np.ndarray) -> np.ndarray:
        product = self._unknowns.apply(self._fixed(part), field)
        if part.was_bilinear:
            return product
        if part not in self._offsets:
            blocks, functions = part.state.blocks, part.state.functions
            blocks.fill(functions, 0 * field)
            self._offsets[part] = self._read(part)
            blocks.fill(functions, field)
        return np.asarray(product + self._offsets[part])

    def _fixed(self, part: Part) -> PETSc.Mat:
        if part not in self._matrices:
            self._matrices[part] = self._new(part)
        return self._matrices[part]

    def _new(self, part: Part) -> PETSc.Mat:
        return self._assemble(part.compiled_jacobian, part.entries)
