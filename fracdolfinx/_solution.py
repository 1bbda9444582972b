"""The solution that users read."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from fracdolfinx import _checks
from fracdolfinx._errors import AccuracyWarning
from fracdolfinx._space import fields, saving
from fracdolfinx._space.assembly import linear_reader
from fracdolfinx._space.rows import Probes, Rows, owned_size
from fracdolfinx._space.terms import staged
from fracdolfinx._temporal.model import Amplitudes, Model
from fracdolfinx._temporal.piecewise import interval_of
from fracdolfinx._temporal.projection import Balance
from fracdolfinx._temporal.symbols import Memory, Symbols
from fracdolfinx.memory import Caputo


class Backing(Protocol):
    """The large vectors behind a solution: a live system, or a saved one."""

    @property
    def columns(self) -> np.ndarray: ...
    def onset(self, index: int) -> np.ndarray: ...
    def initial(self) -> np.ndarray: ...
    def model(self, symbols: Symbols, *, immobile: bool) -> Model: ...
    def imbalance(self, weight: np.ndarray, balance: Balance, stages: np.ndarray) -> np.ndarray: ...
    def acquire(self) -> None: ...
    def release(self) -> None: ...


class FractionalSolution:
    """u at every time, from :meth:`FractionalProblem.solve`.

    Every method but :meth:`error_estimate` is collective, and arrays are the same on every rank.
    Reading it warns wherever the estimated error exceeds the tolerance. As a context manager, it
    closes itself.

    Attributes:
        note: The text that a loaded solution was saved with.
    """

    note: str = ""

    def __init__(self, space: fem.FunctionSpace, backing: Backing, model: Model) -> None:
        self._space, self._model, self._tol = space, model, model.timeline.tol
        self._open_backing: Backing | None = backing
        self._probes = Probes(space)
        backing.acquire()

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the solution."""
        return self._space

    @property
    def basis_size(self) -> int:
        """The number of vectors that the solution is a sum of."""
        return self._model.projection.size

    def __call__(self, t: float) -> fem.Function:
        """A new Function that holds u(t). At t = 0 it is the limit from above."""
        if np.ndim(t) != 0:
            raise TypeError("a solution takes one time; loop over times, or use probe")
        times, columns = _checks.times(t), self._backing.columns[: self.basis_size]
        amplitudes = self._amplitudes(times, stacklevel=3)
        function = fem.Function(self._space, name="u")
        owned = function.x.array[: owned_size(self._space)]
        with np.errstate(invalid="ignore"):  # an overflow has had its warning
            np.matmul(np.ascontiguousarray(amplitudes.values[0]), columns, out=owned)
        for factors, vector in self._beside_basis(times):
            owned += factors[0] * vector
        function.x.scatter_forward()
        return function

    def probe(self, points: ArrayLike, times: ArrayLike, expression: Any = None) -> np.ndarray:
        """Values as [time, point], with a last axis if there are components.

        Args:
            points: Of shape (n, gdim) or (n, 3). One on the boundary, up to rounding, is inside.
            times: In any order.
            expression: What to read in place of u: a UFL expression that is linear in a
                TrialFunction, a function that makes one from it, such as ``ufl.grad``, or
                :class:`Stages` of those.
        """
        return self._read(partial(self._probes.rows, points), expression, times)[0]

    def probe_error(
        self, points: ArrayLike, times: ArrayLike, expression: Any = None
    ) -> np.ndarray:
        """An estimate of the absolute error of each value of :meth:`probe`, the mesh's aside."""
        return self._read(partial(self._probes.rows, points), expression, times, True)[1]

    def functional(self, M: ufl.Form, times: ArrayLike) -> np.ndarray:
        """The linear form ``M``, or :class:`Stages` of them, applied to u at each time."""

        def rows(form: Any) -> Rows:
            return Rows(sparse.csr_array(linear_reader(form, self._space, "M")()[None]), ())

        return self._read(rows, M, times)[0]

    def dirichlet_flux(self, weight: fem.Function, times: ArrayLike) -> np.ndarray:
        """The outward flux that holds the Dirichlet values, where ``weight`` is 1.

        This is the residual of the equation, tested with ``weight``: it closes the discrete
        balance, and converges faster than a gradient. Times must be positive.
        """
        times, model = _checks.times(times), self._model
        if not isinstance(weight, fem.Function) or weight.function_space != self._space:
            raise ValueError("weight must be a Function in the solution's space")
        if model.immobile or not times.all():
            raise ValueError("a Dirichlet flux exists only for the mobile water, and for t > 0")
        self._amplitudes(times, stacklevel=3)
        owned = weight.x.array[: owned_size(self._space)].copy()
        return self._backing.imbalance(owned, model.balance(times), model.timeline.stage_of(times))

    def error_estimate(self, t: ArrayLike) -> Any:
        """The estimate of what ``tol`` limits, at one time or several."""
        errors = self._model.relative_error(self._model.amplitudes(_checks.times(t)))
        return errors if np.ndim(t) else float(errors[0])

    def with_order(self, order: float) -> FractionalSolution:
        """The solution for another Caputo order; see :meth:`with_memory`."""
        return self._derived(Caputo(order), immobile=self._model.immobile)._announced()

    def with_memory(self, memory: Memory) -> FractionalSolution:
        """The solution for another memory, on this basis, extended only if ``tol`` needs it.

        Signals and decay stay as they are, and so does this solution.
        """
        return self._derived(memory, immobile=self._model.immobile)._announced()

    def immobile(self) -> FractionalSolution:
        """The amount in the immobile water of an exchange model, so that u plus it is the total.

        For the fractional model, whose store is unbounded, it is the change since t = 0.
        """
        if self._model.immobile:
            raise ValueError("this solution is already the immobile amount")
        return self._derived(self._model.symbols.memory, immobile=True)._announced()

    def write_fields(self, path: str | os.PathLike[str], times: ArrayLike) -> None:
        """Write u at each time as a series for ParaView.

        ``path`` ends in ``.pvd``. The data go into a folder beside it: ``u_vtu`` for ``u.pvd``.
        """
        fields.write_fields(path, self._space, self, _checks.times(times))

    def save(self, path: str | os.PathLike[str], *, note: str | None = None) -> None:
        """Write one HDF5 file, which :func:`fracdolfinx.load` opens on any number of ranks.

        Args:
            path: The file. An earlier one is replaced only once the new one is whole.
            note: Any text to keep with it, such as JSON. By default, this solution's ``note``.
        """
        saving.save(
            Path(path),
            self._space,
            self._model,
            basis=self._backing.columns[: self.basis_size],
            initial=self._backing.initial(),
            onset=self._backing.onset,
            note=self.note if note is None else note,
        )

    def close(self) -> None:
        """Free the basis and the PETSc objects, unless an open solution shares them."""
        if self._open_backing is not None:
            self._open_backing.release()
            self._open_backing = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def _backing(self) -> Backing:
        if self._open_backing is None:
            raise ValueError("the solution is closed; read it before calling close")
        return self._open_backing

    def _derived(self, memory: Memory, *, immobile: bool) -> FractionalSolution:
        has_mass = any(item.kind == "initial" for item in self._model.timeline.inputs)
        symbols = replace(self._model.symbols, memory=checked_memory(memory, has_mass=has_mass))
        if immobile and memory._initial_store() is None:
            raise ValueError(
                f"{type(memory).__name__} has no immobile water; only FirstOrderExchange and "
                "FractionalMobileImmobile do"
            )
        model = self._backing.model(symbols, immobile=immobile)
        derived = FractionalSolution(self._space, self._backing, model)
        derived._probes = self._probes
        return derived

    def _announced(self) -> Self:
        """Warn if the tolerance is missed in its range."""
        model = self._model
        if not model.worst_error <= self._tol:
            advice = (
                "the solution overflows, so shorten t_range"
                if model.overflows
                else "raise tol or narrow t_range"
            )
            warnings.warn(
                f"tol = {self._tol:g} is missed: the estimated error is {model.worst_error:.1e} "
                f"on {self.basis_size} vectors; {advice}",
                AccuracyWarning,
                stacklevel=3,
            )
        return self

    def _amplitudes(self, times: np.ndarray, *, stacklevel: int | None) -> Amplitudes:
        """Amplitudes, with a warning for any error beyond what is promised or was announced."""
        model = self._model
        amplitudes = model.amplitudes(times)
        errors, (first, last) = model.relative_error(amplitudes), model.timeline.span
        announced = 2 * model.worst_error if self._tol < model.worst_error < 1 else self._tol
        missed = errors > np.where((times >= first) & (times <= last), announced, self._tol)
        if stacklevel and missed.any():
            worst = np.argmax(np.where(missed, errors, 0))
            warnings.warn(
                f"at t = {times[worst]:g} the estimated error is {errors[worst]:.1e}, above tol = "
                f"{self._tol:g}; solve with a wider t_range than ({first:g}, {last:g}), whose "
                "lower end also counts from each jump",
                AccuracyWarning,
                stacklevel=stacklevel,
            )
        return amplitudes

    def _beside_basis(self, times: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Factors in time and vectors for what the basis leaves out: u(0+), or a share of u0."""
        model = self._model
        if model.immobile:
            return [(model.initial_share(times), self._backing.initial())]
        if times.all():
            return []
        factors = enumerate(model.onset())
        return [(factor * (times == 0), self._backing.onset(j)) for j, factor in factors if factor]

    def _read(
        self, rows_of: Callable[[Any], Rows], what: Any, times: ArrayLike, quiet: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Readings and their estimated errors, at a cost per time that is free of the mesh."""
        times, stages = _checks.times(times), staged(what)
        vectors = [self._backing.columns[: self.basis_size]]
        all_rows = [rows_of(value) for value in stages.values]
        amplitudes = self._amplitudes(times, stacklevel=None if quiet else 4)
        beside = self._beside_basis(times)
        factors = np.column_stack([amplitudes.values, *(factor for factor, _ in beside)])
        vectors += [vector[None] for _, vector in beside]
        values, errors = np.zeros((2, len(times), all_rows[0].matrix.shape[0]))
        in_force = interval_of(stages.starts, times)
        for index, (matrix, _) in enumerate(all_rows):
            now = in_force == index
            readings = self._space.mesh.comm.allreduce(_applied(matrix, vectors))
            with np.errstate(invalid="ignore"):
                values[now] = factors[now] @ readings
            if quiet:
                errors[now] = self._model.reading_error(
                    amplitudes, now, readings[: self.basis_size]
                )
        shape = (len(times), *all_rows[0].shape)
        return values.reshape(shape), errors.reshape(shape)


def checked_memory(memory: Any, *, has_mass: bool) -> Memory:
    if not isinstance(memory, Memory):
        raise TypeError(f"memory must come from fd.memory, such as Caputo(0.8), not {memory!r}")
    if has_mass:
        memory._check_initial_value()
    return memory


def _applied(matrix: sparse.csr_array, blocks: list[np.ndarray]) -> np.ndarray:
    """Each row applied to each vector, as [vector, row], with no copy of the basis."""
    readings = [matrix @ vector for block in blocks for vector in block]
    return np.array(readings).reshape(len(readings), matrix.shape[0])
