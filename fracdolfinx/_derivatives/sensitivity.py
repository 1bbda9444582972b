"""The gradient and the Jacobian of some readings, by whichever engine suits their solution."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from fracdolfinx import _checks
from fracdolfinx._derivatives.differences import Differentiate, derivative
from fracdolfinx._derivatives.gradients import Gradients, TestFunctions
from fracdolfinx._derivatives.on_bases import OnBases
from fracdolfinx._derivatives.on_steps import OnSteps
from fracdolfinx._derivatives.origin import Origin, Parameter
from fracdolfinx._derivatives.readings import Readings
from fracdolfinx._discrete.combination import Combination
from fracdolfinx._discrete.trajectory import Trajectory
from fracdolfinx._errors import AccuracyWarning, InputError
from fracdolfinx._reduction.trajectory import ReducedTrajectory
from fracdolfinx._space.arguments.kinds import listed
from fracdolfinx._space.arguments.snapshot import Snapshot, variables_of
from fracdolfinx._space.data.loads import staged_loads
from fracdolfinx._space.elements.blocks import as_function
from fracdolfinx._space.reading.readers import Readers

_ERRORS = 1e-9, 1e-6  # of differences: rounding allows no less, and more would save nothing
_NOTICEABLE = 10  # times tol: an error that is no longer about tol


class Engine(Protocol):
    """Of some rows at some times. The values of the solve must be restored for each call.

    Attributes:
        excess: Its largest estimated error, over tol.
    """

    excess: float

    def by_constants(self, differentiate: Differentiate) -> np.ndarray:
        """As [time, row, entry]. ``differentiate`` takes what reads under the present values."""

    def add_gradients(self, gradients: Gradients, weights: np.ndarray) -> None:
        """For sums with the weights [sum, time, row]."""


class Sensitivity:
    """``combination`` is the solution at the times. Every method is collective."""

    def __init__(
        self,
        origin: Origin,
        readers: Readers,
        trajectory: Trajectory,
        combination: Combination,
        points: Any,
        times: np.ndarray,
    ) -> None:
        self._origin, self._trajectory = origin.under(trajectory.laws), trajectory
        self._readers, self._combination, self._times = readers, combination, times
        self._readings, self._comm = Readings(readers, points, times), readers.blocks.comm
        self._tol = trajectory.timeline.tol

    def gradient(self, weights: ArrayLike, parameters: Any) -> list[Any]:
        given = self._origin.checked(parameters, self._readings.forms)
        on_rows = self._readings.on_rows(self._checked(weights)[None])
        with self._origin.values.restored():
            mixtures, mixed = _fewest_rows(on_rows[0])
            engine = self._engine(given, mixtures @ self._readings.rows(), mixed[0] != 0)
            by_constants = self._by_constants(engine, given, mixtures)
            entries = np.tensordot(mixed[0], by_constants, 2)
            found = [
                as_function(item.function_space, self._by_function(engine, item, mixed, on_rows)[0])
                if isinstance(item, fem.Function)
                else own.reshape(item.value.shape)
                for item, own in zip(given, _by_parameter(entries, given), strict=True)
            ]
        self._announce(engine)
        return found

    def jacobian(self, parameters: Any) -> np.ndarray:
        given, readings = self._origin.checked(parameters, self._readings.forms), self._readings
        count, columns = readings.places.size, [np.zeros((readings.places.size, 0))]
        with self._origin.values.restored():
            rows = readings.rows()
            engine = self._engine(given, rows)
            by_constants = self._by_constants(engine, given, np.eye(len(rows)))
            entries = readings.of_values(by_constants).reshape(count, -1)
            for item, own in zip(given, _by_parameter(entries, given), strict=True):
                if isinstance(item, fem.Function):
                    each = readings.on_rows(np.eye(count).reshape(count, *readings.places.shape))
                    own = np.hstack(
                        self._comm.allgather(self._by_function(engine, item, each, each))
                    )
                columns.append(own)
        self._announce(engine)
        return np.hstack(columns).reshape(*readings.shape, -1)

    def _checked(self, weights: ArrayLike) -> np.ndarray:
        """As [time, value]."""
        shape, given = self._readings.shape, _checks.reals(weights, "weights")
        is_column = given.shape == shape[:1] and self._readings.places.shape[1] == 1
        if not (given.shape in (shape, ()) or is_column) or not np.isfinite(given).all():
            raise InputError(
                f"weights must be finite numbers of the shape {shape}, as the probed values are, "
                f"not {given.shape}; give 0 where there is no measurement"
            )
        return np.broadcast_to(given, shape[:1] if is_column else shape).reshape(shape[0], -1)

    def _engine(
        self, given: Sequence[Parameter], rows: np.ndarray, is_read: np.ndarray | None = None
    ) -> Engine:
        """Bases have no adjoint for later stages, nor for a Function in a load that holds t."""
        origin, trajectory, stage = self._origin, self._trajectory, None
        functions = [item for item in given if isinstance(item, fem.Function)]
        for function in functions:
            origin.check_is_in_forms(function)
        if isinstance(trajectory, ReducedTrajectory):
            stage = trajectory.first_stage(self._times)
        loads = staged_loads(listed(origin.statement.members[0].formulation.L))
        changing = variables_of([x.form for x in loads if origin.statement.clock.is_in(x.form)])
        if stage is None or set(map(id, functions)) & set(map(id, changing)):
            return OnSteps(origin, trajectory, rows, self._times)
        return OnBases(origin, stage, rows, self._times, is_read)

    def _by_constants(
        self, engine: Engine, given: Sequence[Parameter], mixtures: np.ndarray
    ) -> np.ndarray:
        """As [time, mixture of rows, entry of a Constant]."""
        constants = [item for item in given if isinstance(item, fem.Constant)]
        error = float(np.clip(self._tol, *_ERRORS))
        if not constants:
            return np.zeros((len(self._times), len(mixtures), 0))

        def differentiate(read: Callable[[], np.ndarray]) -> np.ndarray:
            def at(constant: fem.Constant, entry: int, value: float) -> np.ndarray:
                with self._origin.values.joined(Snapshot([constant])).restored():
                    constant.value.flat[entry] = value
                    return np.asarray(self._comm.bcast(read()))

            centre = self._comm.bcast(read())
            slopes = [
                derivative(partial(at, constant, entry), value, centre, error)
                for constant in constants
                for entry, value in enumerate(constant.value.ravel().tolist())
            ]
            return np.stack(slopes, axis=-1)

        def of_rows() -> np.ndarray:
            self._origin.update()
            matrix = sparse.csr_array(mixtures @ self._readings.rows())
            return self._combination.values(self._comm, [matrix], self._times > 0)

        found = engine.by_constants(differentiate)
        read = variables_of(self._readings.forms)
        # A form may hold a field that is computed from a Constant, as a well's screen is.
        if read and set(map(id, constants)) & set(map(id, [*read, *self._origin.inputs])):
            return np.asarray(found + differentiate(of_rows))
        return found

    def _by_function(
        self, engine: Engine, function: fem.Function, weights: np.ndarray, on_rows: np.ndarray
    ) -> np.ndarray:
        """As [sum, own unknown]. The weights are on the engine's rows, and on those as given."""
        gradients, readers = Gradients(function, len(weights)), self._readers
        engine.add_gradients(gradients, weights)
        if gradients.is_in(self._readings.forms):
            fields = np.zeros((len(self._times), readers.blocks.local_size))
            for field, time in zip(fields, self._times, strict=True):
                self._trajectory.at(time[None]).write(
                    field, lambda x, _: readers.field(x, 0, by_term=False)
                )
            for row, form in enumerate(self._readings.forms):
                gradients.add(form, readers.blocks, TestFunctions(fields, on_rows[..., row]))
        return gradients.owned()

    def _announce(self, engine: Engine) -> None:
        if engine.excess > _NOTICEABLE:
            warnings.warn(
                f"the derivatives miss tol = {self._tol:g}, and have an error of about "
                f"{engine.excess * self._tol:.0e}; if that matters, solve with another tol",
                AccuracyWarning,
                stacklevel=4,
            )


def _fewest_rows(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mixtures [mixture, row], and the weights [1, time, mixture] that give the same sum.

    Each costs a basis. With more rows than times, the rows of each time are mixed into one.
    """
    has_row, has_time = weights.any(axis=0), weights.any(axis=1)
    if has_time.sum() < has_row.sum():
        return weights[has_time], np.eye(len(weights))[None, :, has_time]
    has_row[0] |= not has_row.any()
    return np.eye(len(has_row))[has_row], weights[None, :, has_row]


def _by_parameter(entries: np.ndarray, given: Sequence[Parameter]) -> list[np.ndarray]:
    """From a last axis over the entries of all Constants. A Function has none of them."""
    sizes = [item.value.size if isinstance(item, fem.Constant) else 0 for item in given]
    return np.split(entries, np.cumsum(sizes), axis=-1)[:-1]
