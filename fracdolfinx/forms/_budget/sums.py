"""Linear forms of a solution, summed over time under a kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx._solution import FractionalSolution, readers_of, trajectory_of
from fracdolfinx._space.arguments.unknown import unknowns_in
from fracdolfinx._space.elements.assembly import linear_reader
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.elements.rows import owned_size
from fracdolfinx._space.formulas.state import Role, State
from fracdolfinx._temporal.accumulation import Kernel
from fracdolfinx._temporal.data.drive import Constant, Signal

Forms = Callable[[float], Sequence[ufl.Form | None]]  # those that hold just after a time


class Sums:
    """Those of one species among ``count``, on its own space. Every method is collective.

    u takes the place of a form's test function; but in a form that holds an ``Unknown``, 1 does.
    """

    def __init__(
        self, solution: FractionalSolution, V: fem.FunctionSpace, species: int, count: int
    ) -> None:
        self._trajectory, self._readers = trajectory_of(solution), readers_of(solution)
        self._space, self._species, self._count = V, species, count

    def summed(
        self, forms_after: Forms, times: np.ndarray, kernel: Kernel, signal: Signal | None = None
    ) -> np.ndarray:
        """As [time, form]. With a ``signal`` they are sources that hold u, which it multiplies."""
        timeline, trajectory = self._trajectory.timeline, self._trajectory
        role: Role = "sorbed" if signal is None else "source"
        has_others = False  # than rows; only the trajectory knows which stages count

        def rows(stage: int) -> np.ndarray:
            nonlocal has_others
            forms = forms_after(timeline.starts[stage])
            has_others |= not all(map(self._is_a_row, forms))
            return np.array([self._row(form if self._is_a_row(form) else None) for form in forms])

        @lru_cache(maxsize=1)
        def readers(stage: int) -> list[Callable[[np.ndarray, float], float]]:
            forms = forms_after(timeline.starts[stage])
            return [
                _nothing if self._is_a_row(form) else self._reader(form, role) for form in forms
            ]

        def read(field: np.ndarray, t: float) -> np.ndarray:
            own = [reader(field, t) for reader in readers(int(timeline.stage_of(np.array(t))))]
            return np.asarray(
                (signal or Constant())(t) * self._space.mesh.comm.allreduce(np.array(own))
            )

        found = trajectory.summed(rows, times, kernel)
        if not has_others:
            return found
        with self._state.borrowed(trajectory.softening):
            return np.asarray(found + trajectory.sampled(read, times, kernel))

    def at_start(self, form: ufl.Form, field: np.ndarray) -> float:
        """Of one vector of the solution, at t = 0."""
        if self._is_a_row(form):
            return float(self._space.mesh.comm.allreduce(self._row(form) @ field))
        with self._state.borrowed(self._trajectory.softening):
            return float(self._space.mesh.comm.allreduce(self._reader(form, "sorbed")(field, 0.0)))

    def spread(self, own: np.ndarray) -> np.ndarray:
        """From this species' unknowns to those of all."""
        return np.outer(own, np.arange(self._count) == self._species).ravel()

    @property
    def _state(self) -> State:
        assert self._readers.state is not None  # any such form has needed time steps
        return self._readers.state

    def _is_a_row(self, form: ufl.Form | None) -> bool:
        return form is None or not (unknowns_in(form) or self._readers.clock.is_in(form))

    def _row(self, form: ufl.Form | None) -> np.ndarray:
        if form is None:
            return self.spread(np.zeros(owned_size(self._space)))
        return self.spread(linear_reader(form, Blocks([self._space]), "M")())

    def _reader(self, form: ufl.Form, role: Role) -> Callable[[np.ndarray, float], float]:
        return self._state.scalar(form, self._trajectory.softening, self._species, role)


def _nothing(field: np.ndarray, t: float) -> float:
    return 0.0
