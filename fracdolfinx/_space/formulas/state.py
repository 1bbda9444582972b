"""u and t as forms see them, and any form written in that u."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx._discrete.nonlinear import Moment, Softening
from fracdolfinx._errors import InputError
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.snapshot import Snapshot, Variable, variables_of
from fracdolfinx._space.arguments.unknown import Unknown, unknowns_in
from fracdolfinx._space.elements.blocks import Blocks, is_zero
from fracdolfinx._space.elements.compiling import compile_form
from fracdolfinx._space.formulas.softening import Roughness, Softened, softened

# What a form is. One of the equation's own, or a reading, is only softened. A transport's isotherm
# and its source are reflected too, and the source's quotients are softened.
Role = Literal["plain", "sorbed", "source"]

_UNEVEN = 0.618  # components differ in their widths by irrational parts, which no formula cancels


class State:
    """The user's ``functions`` for u, or else its own. ``species`` are the names of a chain."""

    def __init__(
        self,
        blocks: Blocks,
        clock: Clock,
        functions: Sequence[fem.Function] = (),
        species: Sequence[str] = (),
    ) -> None:
        self.blocks, self.clock, self._species = blocks, clock, list(species)
        self.functions = list(functions) or [fem.Function(V) for V in blocks.spaces]
        self._shifts = {
            u: fem.Constant(u.function_space.mesh, np.ones(u.ufl_shape)) for u in self.functions
        }
        self._reflects = fem.Constant(blocks.spaces[0].mesh, 0.0)

    def is_changing(self, variable: Variable) -> bool:
        """Whether a variable of a form is set here, and not by the user."""
        own = (*self.functions, *self._shifts.values(), self._reflects, self.clock.time)
        return any(variable is item for item in own)

    def is_in(self, item: Any) -> bool:
        """Whether a form or a load, or a list of those, holds u."""
        return any(u is variable for variable in variables_of(item) for u in self.functions)

    @contextmanager
    def borrowed(
        self, softening: Softening | None = None, *, reflects: bool = False
    ) -> Iterator[None]:
        """Afterwards u and t have the user's values again. A reading gives its ``softening``."""
        with Snapshot([*self.functions, self._reflects]).restored(), self.clock.at(0.0):
            self._reflects.value = float(softening.reflects if softening else reflects)
            yield

    def enter(self, field: np.ndarray, moment: Moment) -> None:
        """Collective. A chain has a width for each component, and any other problem has one."""
        self.blocks.fill(self.functions, field)
        self.clock.set(moment.time)
        place = 0
        for shift in self._shifts.values():
            places, place = place + np.arange(shift.value.size), place + shift.value.size
            shift.value.flat = moment.widths * (1 + (_UNEVEN * places) % 1)

    def written(self, form: ufl.Form, origin: int, species: int, role: Role) -> Softened:
        """A linear or bilinear form of one species, as a residual.

        Its u is that of ``origin``, and it is tested as the equation of ``species``.
        """
        if is_zero(form):
            return Softened(form, Roughness.SMOOTH)
        trials = [argument for argument in form.arguments() if argument.number() == 1]
        mapping = {trial: self._u(origin, trial.part() or 0) for trial in trials}
        if self._species:
            mapping[form.arguments()[0]] = ufl.TestFunction(self.blocks.spaces[0])[species]
        form = ufl.replace(form, mapping) if mapping else form
        return Softened(form, Roughness.SMOOTH) if trials else self._in_u(form, origin, role)

    def scalar(
        self, form: ufl.Form, softening: Softening | None, species: int, role: Role
    ) -> Callable[[np.ndarray, float], float]:
        """A function of a vector and a time, which gives this rank's part of an integral.

        A test function in the form counts as 1 if the form holds an ``Unknown``, and else as u.
        """
        one = fem.Constant(self.blocks.spaces[0].mesh, 1.0)
        tests = {x: one if unknowns_in(form) else self._u(species) for x in form.arguments()}
        written = self._in_u(ufl.replace(form, tests), species, role).form
        compiled = compile_form(written, self.blocks.comm, self.blocks.entity_maps, "M")

        def read(field: np.ndarray, t: float) -> float:
            self.enter(field, softening.at(t) if softening else Moment(t, np.zeros(1)))
            return float(fem.assemble_scalar(compiled))

        return read

    def _u(self, species: int, block: int = 0) -> Any:
        return self.functions[0][species] if self._species else self.functions[block]

    def _in_u(self, form: ufl.Form, own: int, role: Role) -> Softened:
        if symbols := {x: self._u(self._number_of(x, own)) for x in unknowns_in(form)}:
            form = ufl.replace(form, symbols)
        form, roughness = softened(form, self._shifts, quotients=role == "source")
        return Softened(self._reflected(form) if roughness and role != "plain" else form, roughness)

    def _number_of(self, symbol: Unknown, own: int) -> int:
        if symbol.species is None:
            return own
        if symbol.species not in self._species:
            known = f"the chain has {self._species}" if self._species else "that needs its Chain"
            raise InputError(f"a formula holds the species {symbol.species!r}, but {known}")
        return self._species.index(symbol.species)

    def _reflected(self, form: ufl.Form) -> ufl.Form:
        """A formula f of concentrations, continued below 0 as 2 f(max(u, 0)) − f(|u|).

        Only the mesh's error leads there, and Monod's pole lies there. This draws u back to 0,
        and it keeps the ratios between the sources of several species.
        """
        (u,) = self.functions  # the Constant _reflects is 1, or 0 to leave f as it is

        def with_negatives_times(factor: float) -> ufl.Form:
            parts = [
                ufl.conditional(self._reflects * x < 0, factor * x, x)
                for x in (u if u.ufl_shape else [u])
            ]
            return ufl.replace(form, {u: ufl.as_vector(parts) if u.ufl_shape else parts[0]})

        return 2 * with_negatives_times(0) - with_negatives_times(-1)
