"""Linear forms of a solution, summed over time under a kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx._solution import FractionalSolution, readers_of, trajectory_of
from fracdolfinx._space.arguments.unknown import unknowns_in
from fracdolfinx._space.elements.assembly import linear_reader
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.elements.extra import Vector
from fracdolfinx._space.elements.rows import owned_size
from fracdolfinx._space.formulas.state import Role, State
from fracdolfinx._temporal.accumulation import Kernel
from fracdolfinx._temporal.data.drive import Constant, Signal

Linear: TypeAlias = ufl.Form | Vector | None
Forms = Callable[[float], Sequence[Linear]]  # those that hold just after a time
Weights = Callable[[float], np.ndarray]  # likewise, as [weight, owned unknown]
_Reader = Callable[[np.ndarray, float], np.ndarray]  # from u and t, each unknown's part of a form


class Sums:
    """Those of one species among ``count``, on its own space. Every method is collective.

    A weight times u takes the place of a form's test function; but in a form that holds an
    ``Unknown``, the weight alone does.
    """

    def __init__(
        self, solution: FractionalSolution, V: fem.FunctionSpace, species: int, count: int
    ) -> None:
        self._trajectory, self._readers = trajectory_of(solution), readers_of(solution)
        self._space, self._species, self._count = V, species, count

    def summed(
        self,
        forms_after: Forms,
        weights_after: Weights,
        times: np.ndarray,
        kernel: Kernel,
        signal: Signal | None = None,
    ) -> np.ndarray:
        """As [time, form, weight]. With a ``signal``, they are sources that hold u, times that."""
        timeline, trajectory = self._trajectory.timeline, self._trajectory
        role: Role = "sorbed" if signal is None else "source"
        has_others = False  # than rows; only the trajectory knows which stages count

        def rows(stage: int) -> np.ndarray:
            nonlocal has_others
            forms, weights = forms_after(start := timeline.starts[stage]), weights_after(start)
            has_others |= not all(map(self._is_a_row, forms))
            own = [self._row(form if self._is_a_row(form) else None) * weights for form in forms]
            return self.spread(np.concatenate(own))

        @lru_cache(maxsize=1)
        def in_stage(stage: int) -> tuple[list[_Reader], np.ndarray]:
            forms, weights = forms_after(start := timeline.starts[stage]), weights_after(start)
            return [self._reader(None if self._is_a_row(x) else x, role) for x in forms], weights

        def read(field: np.ndarray, t: float) -> np.ndarray:
            readers, weights = in_stage(int(timeline.stage_of(np.array(t))))
            own = np.concatenate([weights @ reader(field, t) for reader in readers])
            return np.asarray((signal or Constant())(t) * self._space.mesh.comm.allreduce(own))

        found = trajectory.summed(rows, times, kernel)
        if has_others:
            with self._state.borrowed(trajectory.softening):
                found = found + trajectory.sampled(read, times, kernel)
        return found.reshape(len(times), -1, len(weights_after(0.0)))

    def at_start(self, form: Linear, weights: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Of one vector of the solution at t = 0, for each weight."""
        if self._is_a_row(form):
            parts = self._row(form) * self._own(field)
        else:
            with self._state.borrowed(self._trajectory.softening):
                parts = self._reader(form, "sorbed")(field, 0.0)
        return np.asarray(self._space.mesh.comm.allreduce(weights @ parts))

    def spread(self, own: np.ndarray) -> np.ndarray:
        """From this species' unknowns to those of all, along the last axis."""
        return np.kron(own, np.arange(self._count) == self._species)

    def _own(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._species :: self._count]

    @property
    def _state(self) -> State:
        assert self._readers.state is not None  # any such form has needed time steps
        return self._readers.state

    def _is_a_row(self, form: Linear) -> bool:
        return form is None or not (unknowns_in(form) or self._readers.clock.is_in(form))

    def _row(self, form: Linear) -> np.ndarray:
        if form is None:
            return np.zeros(owned_size(self._space))
        return linear_reader(form, Blocks([self._space]), "M")()

    def _reader(self, form: Linear, role: Role) -> _Reader:
        if form is None:
            return lambda field, t: self._row(None)
        state, softening = self._state, self._trajectory.softening
        assert softening is not None
        written = state.written(form, self._species, self._species, role).form
        assemble, holds_u = linear_reader(written, state.blocks, "M"), bool(unknowns_in(form))

        def read(field: np.ndarray, t: float) -> np.ndarray:
            state.enter(field, softening.at(t))
            return self._own(assemble() * (1 if holds_u else field))

        return read
