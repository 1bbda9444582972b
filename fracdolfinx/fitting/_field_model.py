"""Experiments whose parameters include Fields, as functions of one vector."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from dolfinx import fem

from fracdolfinx._derivatives.readings import forms_in
from fracdolfinx._errors import InputError
from fracdolfinx._parallel import led_by_root
from fracdolfinx._solution import FractionalSolution
from fracdolfinx._space.elements.blocks import as_function
from fracdolfinx._space.elements.rows import owned_size
from fracdolfinx._temporal.inversion.kept_factors import keeping_factors
from fracdolfinx.fitting._field import Field, Prior
from fracdolfinx.fitting._forms import ProbedProblem, from_forms
from fracdolfinx.fitting._parameters import Box
from fracdolfinx.fitting._simulator import TRIAL_FAILURES

T = TypeVar("T")

_TOL = 1e-6  # by default; no measurement has more digits


class _Call(NamedTuple):
    experiment: int
    point: np.ndarray
    times: np.ndarray
    is_jacobian: bool


class _FittedField:
    """Its nodes are those of all ranks, in their order."""

    def __init__(self, field: Field) -> None:
        self.function, V = field.function, field.function.function_space
        comm, self._owned = V.mesh.comm, owned_size(V)
        self._first, self._mean = (
            sum(comm.allgather(self._owned)[: comm.rank]),
            self.function.x.array.copy(),
        )
        nodes = np.vstack(comm.allgather(V.tabulate_dof_coordinates()[: self._owned]))
        self.prior, self.deviation = Prior(nodes, field.length, field.deviation), field.deviation

    def assign(self, numbers: np.ndarray) -> None:
        changes = self.on_mesh(self.prior.at_nodes(numbers[None])[0])
        self.function.x.array[:] = self._mean + changes.x.array

    def on_mesh(self, values: np.ndarray) -> fem.Function:
        return as_function(self.function.function_space, values[self._first :][: self._owned])


class FieldModel:
    """A point has the coordinates of the other parameters, and then each Field's numbers.

    Every method is collective, and gives the same on all ranks.

    Attributes:
        parts: Where each Field's numbers lie in a point.
    """

    def __init__(
        self,
        models: Sequence[ProbedProblem],
        vary: Mapping[str, Any],
        memory: Any,
        tol: float | None,
    ) -> None:
        if any(x.expression is not None or (callable(x.at) and not forms_in(x.at)) for x in models):
            raise InputError(
                "to fit a Field, at must be points or linear forms, with no expression"
            )
        self.fields = {name: _FittedField(x) for name, x in vary.items() if isinstance(x, Field)}
        others = {name: x for name, x in vary.items() if name not in self.fields}
        self._models, (self._simulators, parameters) = models, from_forms(models, others, memory)
        self.box, self.comm = Box(parameters), self._simulators[0].comm
        self.tol = tol or max(_TOL, *(simulator.usual_tol for simulator in self._simulators))
        ends = np.cumsum([len(parameters), *(x.prior.size for x in self.fields.values())])
        self.parts = dict(zip(self.fields, map(slice, ends[:-1], ends[1:]), strict=True))
        self.start = np.append(self.box.point({}), np.zeros(ends[-1] - ends[0]))
        self._ask: Callable[[_Call], np.ndarray] = self._respond
        self._latest: dict[int, tuple[bytes, FractionalSolution]] = {}

    def assign(self, point: np.ndarray) -> dict[str, float]:
        values = self.box.values(point[: len(self.box.names)])
        for name, field in self.fields.items():
            field.assign(point[self.parts[name]])
        for simulator in self._simulators:
            simulator.assign(values)
        return values

    def curves(self, experiment: int, point: np.ndarray, times: np.ndarray) -> np.ndarray:
        """As [time, probe]."""
        return self._ask(_Call(experiment, point, times, is_jacobian=False))

    def jacobian(self, experiment: int, point: np.ndarray, times: np.ndarray) -> np.ndarray:
        """As [time, probe, entry of the point]."""
        return self._ask(_Call(experiment, point, times, is_jacobian=True))

    @keeping_factors()
    def led_by_root(self, task: Callable[[], T]) -> T:
        """Rank 0 runs the task alone, and the others join each of its calls to this model."""

        def lead(ask: Callable[[_Call], np.ndarray]) -> T:
            self._ask = ask
            try:
                return task()
            finally:
                self._ask = self._respond

        with warnings.catch_warnings(action="ignore" if self.comm.rank else None):
            return led_by_root(self.comm, self._respond, lead, TRIAL_FAILURES)

    def _respond(self, call: _Call) -> np.ndarray:
        method = self._jacobian if call.is_jacobian else self._curves
        return method(call.experiment, call.point, call.times)

    def _curves(self, experiment: int, point: np.ndarray, times: np.ndarray) -> np.ndarray:
        found = self._simulators[experiment].read(self._solved(experiment, point, times), times)
        return np.asarray(self.comm.bcast(found))

    def _jacobian(self, experiment: int, point: np.ndarray, times: np.ndarray) -> np.ndarray:
        functions = [field.function for field in self.fields.values()]
        solution, centre = (
            self._solved(experiment, point, times),
            self._curves(experiment, point, times),
        )
        with warnings.catch_warnings(action="ignore"):  # a search needs far less than tol
            by_nodes = solution.jacobian(self._models[experiment].at, times, functions)
        ends = np.cumsum([x.function_space.dofmap.index_map.size_global for x in functions])
        own = np.split(by_nodes.reshape(centre.size, -1), ends[:-1], axis=1)
        columns = [np.zeros((centre.size, len(self.box.names)))]
        columns += [x.prior.by_numbers(y) for x, y in zip(self.fields.values(), own, strict=True)]
        for axis, length in enumerate(self.box.lengths):
            moved, step = point.copy(), self.tol**0.5 * (1 if point[axis] < length / 2 else -1)
            moved[axis] += step
            columns[0][:, axis] = (self._curves(experiment, moved, times) - centre).ravel() / step
        return np.asarray(self.comm.bcast(np.hstack(columns).reshape(*centre.shape, -1)))

    def close(self) -> None:
        while self._latest:
            self._latest.popitem()[1][1].close()

    def _solved(self, experiment: int, point: np.ndarray, times: np.ndarray) -> FractionalSolution:
        key, simulator = point.tobytes() + times.tobytes(), self._simulators[experiment]
        if experiment in self._latest and self._latest[experiment][0] != key:
            self._latest.pop(experiment)[1].close()
        if experiment not in self._latest:
            memory = simulator.memory(self.assign(point))
            self._latest[experiment] = (
                key,
                simulator.solve(memory, (times.min(), times.max()), self.tol, None),
            )
        return self._latest[experiment][1]
