"""The solution that users read."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self, overload

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._derivatives.origin import Origin, Parameter
from fracdolfinx._derivatives.sensitivity import Sensitivity
from fracdolfinx._discrete.combination import Combination
from fracdolfinx._discrete.trajectory import Saved, Trajectory
from fracdolfinx._errors import AccuracyWarning, InputError, InputTypeError
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import Quantity
from fracdolfinx._space.arguments.laws import with_memories, with_orders
from fracdolfinx._space.arguments.terms import Stages, staged
from fracdolfinx._space.arguments.unknown import unknowns_in
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.elements.rows import Rows, has_same_unknowns
from fracdolfinx._space.elements.sampling import BoundedFunction
from fracdolfinx._space.files import fields, saving
from fracdolfinx._space.formulas.state import Role
from fracdolfinx._space.reading.bounds import Bounds, within
from fracdolfinx._space.reading.readers import Readers
from fracdolfinx._temporal.data.inputs import InitialValue
from fracdolfinx._temporal.inversion.piecewise import interval_of
from fracdolfinx._temporal.laws.storage import Amount, Laws, Memory, Mixed, is_by_term


class FractionalSolution:
    """u at every time, from :meth:`FractionalProblem.solve`.

    Every method but :meth:`error_estimate` is collective, and arrays are the same on every rank.
    Reading it warns wherever the estimated error exceeds the tolerance. As a context manager, it
    closes itself.

    It keeps the values that the Constants and Functions of c and k had at the solve, and a form or
    an expression that it reads has those values. Any other Constant has its present value.

    Attributes:
        note: The text that a loaded solution was saved with.

    Example:
        >>> line = fd.meshes.interval(1.0, 20)
        >>> box = fd.forms.Transport(line, diffusion=1.0)
        >>> solution = box.problem(u0=fd.PointMass([0.2], 2.0), order=0.8).solve((0.1, 10))
        >>> solution.probe([[0.0], [1.0]], times=[0.1, 1, 10]).shape
        (3, 2)
        >>> solution.functional(box.mass(), [0.1, 10]).round(6)
        array([2., 2.])
        >>> solution(10.0).x.array.shape
        (21,)
        >>> solution.with_order(1).probe([1.0], [10]).round(6)
        array([[2.]])
    """

    note: str = ""

    def __init__(
        self, readers: Readers, trajectory: Trajectory, origin: Origin | None = None
    ) -> None:
        self._readers, self._blocks, self._origin = readers, readers.blocks, origin
        self._laws, self._amount, self._size = trajectory.laws, trajectory.amount, trajectory.size
        self._is_by_term = is_by_term(self._laws, self._amount)
        self._timeline = trajectory.timeline
        self._open_trajectory: Trajectory | None = trajectory

    def __repr__(self) -> str:
        first, last = self._timeline.span
        state = "closed" if self._open_trajectory is None else f"{self._size.total} vectors"
        amount = f", {self._amount}" * (self._amount != "resident")
        return (
            f"<FractionalSolution{amount}: {describe(self._blocks, self._laws)}, "
            f"t_range=({first:g}, {last:g}), tol={self._timeline.tol:g}, {state}>"
        )

    @property
    def function_space(self) -> fem.FunctionSpace | Any:
        """The space of the solution, which may be a ``ufl.MixedFunctionSpace``."""
        block = self._readers.block
        return self._blocks.function_space if block is None else self._blocks.spaces[block]

    @property
    def basis_size(self) -> int:
        """The number of vectors that the solution is a sum of, over all inputs and stages."""
        return self._size.total

    def __call__(
        self, t: float, *, out: fem.Function | Sequence[fem.Function] | None = None
    ) -> fem.Function | Any:
        """u(t) as a Function, or a tuple of them for blocks. At t = 0 it is the limit from above.

        Args:
            t: One time.
            out: What to fill and return, in place of something new.
        """
        if np.ndim(t) != 0:
            raise InputTypeError("a solution takes one time; loop over times, or use probe")
        functions, owned = self._functions(out), self._vector(t)
        for index, function in functions.items():
            values = within(owned[self._blocks.slices[index]], bounds_of(self))
            function.x.array[: len(values)] = values
            function.x.scatter_forward()
        if out is not None:
            return out
        block = self._readers.block
        return tuple(functions.values()) if block is None else functions[block]

    def sub(self, index: int) -> FractionalSolution:
        """One block of a ``ufl.MixedFunctionSpace``, to be probed, drawn or saved by itself.

        Args:
            index: The block's place in the space, from 0.
        """
        if self._readers.block is not None:
            raise InputError(
                "only a solution on a MixedFunctionSpace has blocks; use solution(t).sub"
            )
        if index not in range(count := len(self._blocks.spaces)):
            raise IndexError(f"the blocks are 0 to {count - 1}, not {index!r}")
        return view_of(self, replace(self._readers, block=index))

    def probe(self, points: ArrayLike, times: ArrayLike, expression: Quantity = None) -> np.ndarray:
        """Values as [time, point], with a last axis if there are components.

        Args:
            points: Of shape (n, gdim) or (n, 3). One on the boundary, up to rounding, is inside,
                and one on a curved surface snaps to the nearest cell. A jump between cells is
                read in the cell that came first in the mesh's input.
            times: In any order.
            expression: What to read in place of u: a UFL expression that is linear in a
                TrialFunction, a function that makes one from it, such as ``ufl.grad``, or
                :class:`Stages` of those. Of several blocks it reads the one that it holds.
        """
        values = self._read(_probing(points), expression, times)
        return within(values, bounds_of(self)) if expression is None else values

    def probe_error(
        self, points: ArrayLike, times: ArrayLike, expression: Quantity = None
    ) -> np.ndarray:
        """An estimate of the absolute error of each value of :meth:`probe`, the mesh's aside.

        Returns:
            An array of the shape that :meth:`probe` gives for the same arguments.
        """
        return self._read(_probing(points), expression, times, errors=True)

    def functional(
        self, M: ufl.Form | Stages | Callable[[float], ufl.Form], times: ArrayLike
    ) -> np.ndarray:
        """The linear form ``M``, or :class:`Stages` of them, applied to u at each time.

        Args:
            M: A form in the test function, such as ``v * ufl.dx``. u takes the place of v.
                It may also be any scalar form, such as an energy, of a nonlinear problem's u or of
                a :class:`~fracdolfinx.forms.Unknown`; or a function that gives the form for a time.
            times: Any number of times, in any order.

        Returns:
            An array [time].
        """
        if callable(M) and not isinstance(M, ufl.Form | ufl.core.expr.Expr):
            return np.array([self.functional(M(t), [t])[0] for t in _checks.times(times).tolist()])
        is_scalar = isinstance(M, ufl.Form) and not M.arguments()
        if is_scalar and (unknowns_in(M) or (self._readers.state and self._readers.state.is_in(M))):
            return scalars_of(self, M, _checks.times(times))
        return self._read(Readers.functional, M, times)

    def dirichlet_flux(self, weight: fem.Function, times: ArrayLike) -> np.ndarray:
        """The outward flux that holds the Dirichlet values, where ``weight`` is 1.

        This is the residual of the equation, tested with ``weight``: it closes the discrete
        balance, and converges faster than a gradient. Times must be positive.

        Args:
            weight: A Function in the solution's space that is 1 on the boundary's unknowns.
            times: Any number of times, in any order.

        Returns:
            An array [time].
        """
        times, block = _checks.times(times), self._one_block("dirichlet_flux")
        if not _is_in(weight, self._blocks.spaces[block]):
            raise InputError("weight must be a Function in the solution's space")
        if self._is_by_term or not times.all():
            raise InputError("a Dirichlet flux exists only for the mobile water, and for t > 0")
        self._announcing(times, stacklevel=3)
        return self._trajectory.imbalance(self._readers.vector(weight, block), times, None)

    def gradient(
        self,
        points: ArrayLike | ufl.Form | Sequence[ufl.Form],
        times: ArrayLike,
        weights: ArrayLike,
        parameters: Sequence[Parameter],
    ) -> list[Any]:
        """The derivatives of ``(weights * probe(points, times)).sum()``, to about ``tol``.

        With a misfit's derivatives by the probed values as ``weights``, they are the misfit's own.

        Args:
            points: As in :meth:`probe`; or a linear form as in :meth:`functional`, or a list.
            times: Positive ones, in any order.
            weights: Of the shape of the probed values.
            parameters: Constants and Functions of the forms, the loads, ``u0``, ``v0``, the order
                or the decay. A Constant may also be one of a Dirichlet value, or of a flow.

        Returns:
            For a Constant an array of its shape, and for a Function a Function that holds the
            derivative by each of its unknowns.

        Example:
            >>> line = fd.meshes.interval(np.pi, 20)
            >>> D = fem.Constant(line.mesh, 1.0)
            >>> box = fd.forms.Transport(line, 2, diffusion=D)
            >>> solution = box.problem(u0=lambda x: np.cos(x[0]), order=1).solve((0.1, 10))
            >>> solution.gradient([0.0], [1.0], [[1.0]], [D])[0].round(4)  # −exp(−1)
            array(-0.3679)
        """
        return self._sensitivity(points, times).gradient(weights, parameters)

    def jacobian(
        self,
        points: ArrayLike | ufl.Form | Sequence[ufl.Form],
        times: ArrayLike,
        parameters: Sequence[Parameter],
    ) -> np.ndarray:
        """The derivative of each value of :meth:`probe`. The arguments are as in :meth:`gradient`.

        Returns:
            An array [time, point, parameter], with the axis of any components before the last. A
            Constant has a column for each entry, and a Function one for each of its unknowns.
        """
        return self._sensitivity(points, times).jacobian(parameters)

    @overload
    def error_estimate(self, t: float) -> float: ...
    @overload
    def error_estimate(self, t: Sequence[float] | np.ndarray) -> np.ndarray: ...
    def error_estimate(self, t: ArrayLike) -> float | np.ndarray:
        """The estimate of what ``tol`` limits, at one time or several.

        Returns:
            A number for one time, and else an array of the shape of ``t``.
        """
        errors = self._trajectory.relative_errors(_checks.times(t))
        return errors if np.ndim(t) else float(errors[0])

    def with_order(self, order: float | Sequence[float]) -> FractionalSolution:
        """The solution for another Caputo order, or one for each term; see :meth:`with_memory`."""
        if isinstance(order, Mapping):
            raise InputTypeError(
                "a solution knows no regions; give a list with one order for each term"
            )
        given: Any = order.tolist() if isinstance(order, np.ndarray) else order
        laws = with_orders(self._laws, given)
        return announced(self._derived(laws, self._amount), stacklevel=3)

    def with_memory(self, memory: Memory | Sequence[Memory | float]) -> FractionalSolution:
        """The solution for another memory: on this basis, or on a new one if ``tol`` needs that.

        With terms of different memories, give a list with one for each. Signals and decay stay
        as they are, and so does this solution. A loaded solution can build no new basis, so it
        raises a ValueError where it would miss ``tol``.
        """
        laws = with_memories(self._laws, memory)
        return announced(self._derived(laws, self._amount), stacklevel=3)

    def immobile(self) -> FractionalSolution:
        """The amount in the immobile water, so that u plus it is the :meth:`total`.

        There is such water under an exchange model, and under any memory with ``trapping``. With
        several terms it is 0 where none has such water, and jumps at that border: probes and
        functionals see the jump, and a field has the mean of both sides on the border's nodes.
        """
        return announced(self._derived(self._laws, "immobile"), stacklevel=3)

    def total(self) -> FractionalSolution:
        """The amount that, times the capacity, is all the mass. Without immobile water it is u.

        A store that has no bound, as under a power law, counts by its change since t = 0.
        """
        return announced(self._derived(self._laws, "total"), stacklevel=3)

    @contextmanager
    def as_solved(self) -> Iterator[None]:
        """In a ``with`` block, the Constants and Functions of c, k and L are as at the solve."""
        with self._readers.coefficients.restored(), self._readers.loads.restored():
            yield

    def write_fields(self, path: str | os.PathLike[str], times: ArrayLike) -> None:
        """Write u at each time as a series for ParaView.

        Args:
            path: Of the ``.pvd`` file. The data go into a folder beside it: ``u_vtu`` for
                ``u.pvd``. An earlier series is replaced only once the new one is whole.
            times: Any number of times, in any order.
        """
        V = self._blocks.spaces[self._one_block("write_fields")]
        fields.write_fields(path, V, self, _checks.times(times))

    def save(self, path: str | os.PathLike[str], *, note: str | None = None) -> None:
        """Write one HDF5 file, which :func:`fracdolfinx.load` opens on any number of ranks.

        Args:
            path: The file. An earlier one is replaced only once the new one is whole.
            note: Any text to keep with it, such as JSON. By default, this solution's ``note``.
        """
        save_with_cells(self, Path(path), self.note if note is None else note, {})

    def close(self) -> None:
        """Free the basis and the PETSc objects, unless an open solution shares them."""
        if self._open_trajectory is not None:
            self._open_trajectory.close()
            self._open_trajectory = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def _trajectory(self) -> Trajectory:
        if self._open_trajectory is None:
            raise InputError("the solution is closed; read it before calling close")
        return self._open_trajectory

    def _sensitivity(self, points: Any, times: ArrayLike) -> Sensitivity:
        if self._origin is None:
            raise InputError("a loaded solution has no forms, so no derivatives; solve the problem")
        if self._is_by_term or self._amount == "immobile":
            raise InputError(f"derivatives are those of u itself, not of its {self._amount} amount")
        if not (times := _checks.times(times)).all() or not times.size:
            raise InputError("derivatives need one time or more, all after t = 0")
        combination = self._announcing(times, stacklevel=4)
        return Sensitivity(
            self._origin, self._readers, self._trajectory, combination, points, times
        )

    def _derived(self, laws: Laws, amount: Amount) -> FractionalSolution:
        if amount != "resident" and Mixed(has_domains=True) in (law.memory for law in laws):
            raise InputError(
                f"the model's immobile domains are no part of the {amount} field; read their mass "
                "from the budget"
            )
        if amount == "immobile" and not any(law.has_immobile_water for law in laws):
            names = " or ".join(dict.fromkeys(type(law.memory).__name__ for law in laws))
            raise InputError(
                f"{names} has no immobile water here; the exchange models have, such as "
                "FirstOrderExchange, and so has any memory below order 1 with trapping"
            )
        # A chain's terms all have capacity, though not in each species.
        shares = None if self._readers.species else self._readers.shares
        for term, law in enumerate(laws if amount != "resident" else ()):
            if law.has_immobile_water and shares and not any(x.has_share(term) for x in shares):
                raise InputError(
                    f"term {term + 1} has immobile water but no capacity in any cell, so its "
                    "amount is no field on the mesh; write that exchange as a second field instead"
                )
        return FractionalSolution(self._readers, self._trajectory.under(laws, amount), self._origin)

    def _announcing(self, times: np.ndarray, *, stacklevel: int) -> Combination:
        """The solution at some times, with a warning for each doubt."""
        combination = self._trajectory.at(times)
        for doubt in combination.doubts:
            warnings.warn(doubt, AccuracyWarning, stacklevel)
        return combination

    def _vector(self, t: float) -> np.ndarray:
        """This rank's unknowns of all blocks."""
        owned = np.zeros(self._blocks.local_size)
        combination = self._announcing(_checks.times(t), stacklevel=4)
        combination.write(owned, partial(self._readers.field, by_term=self._is_by_term))
        return owned

    def _functions(self, out: Any) -> dict[int, fem.Function]:
        """For each block that users see, the Function that is to hold it."""
        block, spaces = self._readers.block, self._blocks.spaces
        indices = range(len(spaces)) if block is None else [block]
        if out is None and (bounds := bounds_of(self)):
            function = BoundedFunction(spaces[0], name="u")
            function.bounds = np.transpose(bounds)
            return {0: function}
        if out is None:
            names = {index: f"u_{index}" if block is None else "u" for index in indices}
            return {index: fem.Function(spaces[index], name=name) for index, name in names.items()}
        given = list(out) if isinstance(out, tuple | list) else [out]
        if len(given) != len(indices) or not all(map(_is_in, given, (spaces[i] for i in indices))):
            what = "a Function" if len(indices) == 1 else "a Function for each block,"
            raise InputError(f"out must be {what} in the solution's space")
        return dict(zip(indices, given, strict=True))

    def _one_block(self, method: str) -> int:
        if self._readers.block is None:
            raise InputError(f"{method} takes one block at a time, as in solution.sub(0).{method}")
        return self._readers.block

    def _read(
        self,
        rows_of: Callable[[Readers, Any, int | None], Rows],
        what: Any,
        times: ArrayLike,
        *,
        errors: bool = False,
    ) -> np.ndarray:
        """Readings, or their estimated errors, at a cost per time that is free of the mesh.

        ``rows_of`` takes one stage of ``what``, and the term whose share it is to read, if any.
        """
        times, stages, readers = _checks.times(times), staged(what), self._readers
        in_force, clock = interval_of(stages.starts, times), readers.clock
        readings = [(value, 0.0) for value in stages.values]
        if times.size and any(map(clock.is_in, stages.values)):
            # Each time has rows of its own. A jump belongs to its past.
            pairs = zip(in_force, np.nextafter(times, 0).tolist(), strict=True)
            readings = [(stages.values[stage], t) for stage, t in pairs]
            in_force, readers = np.arange(len(times)), replace(readers, clock=Clock(None))
        terms = range(len(self._laws)) if self._is_by_term and readers.shares else [None]
        all_rows = []
        with nullcontext() if what is None else readers.coefficients.restored():
            for value, t in readings:
                with clock.at(t) if clock.is_in(value) else nullcontext():
                    all_rows.append([rows_of(readers, value, term) for term in terms])
        combination = (
            self._trajectory.at(times) if errors else self._announcing(times, stacklevel=4)
        )
        found = np.zeros((len(times), all_rows[0][0].matrix.shape[0]))
        for index, rows in enumerate(all_rows):
            matrices, now = [matrix for matrix, _ in rows], in_force == index
            read = combination.errors if errors else combination.values
            found[now] = read(self._blocks.comm, matrices, now)
        return found.reshape(len(times), *all_rows[0][0].shape)


def _probing(points: ArrayLike) -> Callable[[Readers, Any, int | None], Rows]:
    return lambda readers, expression, term: readers.probe(points, expression, term)


def _is_in(function: Any, V: fem.FunctionSpace) -> bool:
    return isinstance(function, fem.Function) and has_same_unknowns(function.function_space, V)


def describe(blocks: Blocks, laws: Laws) -> str:
    """The size and the memories, for a repr."""
    own = [law for law in laws if not law.is_ingrowth]
    memories = (f"{law.memory}{f' with decay {law.decay:g}' * bool(law.decay)}" for law in own)
    return f"{blocks.size:,} unknowns, {' + '.join(memories)}"


def announced(solution: FractionalSolution, *, stacklevel: int) -> FractionalSolution:
    """Warn if a new solution misses its tolerance within its range."""
    if doubt := solution._trajectory.doubt:
        warnings.warn(doubt, AccuracyWarning, stacklevel)
    return solution


def view_of(solution: FractionalSolution, readers: Readers) -> FractionalSolution:
    """The same solution, of which other readers show a part."""
    trajectory = solution._trajectory.under(solution._laws, solution._amount)
    return FractionalSolution(readers, trajectory, solution._origin)


def scalars_of(
    solution: FractionalSolution,
    form: ufl.Form,
    times: np.ndarray,
    species: int = 0,
    role: Role = "plain",
) -> np.ndarray:
    """A form that holds u at each time. In a chain, an unnamed ``Unknown`` is this species."""
    if solution._amount != "resident":
        raise InputError("a form of u takes the solution itself, not its immobile or total amount")
    softening = solution._trajectory.softening
    return solution._readers.scalars(form, times, solution._vector, softening, species, role)


def keep_within(solution: FractionalSolution, bounds: Sequence[Bounds]) -> None:
    """From now on, report each component of a solution on one space within its bounds."""
    solution._readers = replace(solution._readers, bounds=tuple(bounds))


def bounds_of(solution: FractionalSolution) -> Sequence[Bounds]:
    """Those that hold for its amount and its memories, which may have changed since the solve."""
    bounds, laws = solution._readers.bounds, solution._laws
    if not (bounds and all(law.keeps_bounds for law in laws)):
        return ()
    # Moving water that starts with all of a power law's mass holds more than u0 at first.
    is_concentrated = any(law.starts_empty and law.depends_on_trapping for law in laws) and any(
        isinstance(item, InitialValue) for item in solution._timeline.inputs
    )
    if solution._amount == "resident":
        return [own.signs for own in bounds] if is_concentrated else bounds
    return () if any(law.starts_without_bound for law in laws) else [own.signs for own in bounds]


def trajectory_of(solution: FractionalSolution) -> Trajectory:
    return solution._trajectory


def readers_of(solution: FractionalSolution) -> Readers:
    return solution._readers


def save_with_cells(
    solution: FractionalSolution, path: Path, note: str, cell_data: Mapping[str, np.ndarray]
) -> None:
    """Save a solution, with arrays that have a row for each owned cell."""
    block, shares = solution._one_block("save"), solution._readers.shares
    if not isinstance(note, str):
        raise InputTypeError(
            f"note must be a text, such as json.dumps makes, not {type(note).__name__}"
        )
    if solution._readers.species is not None:
        raise InputError("a species depends on its ancestors, so save the chain's whole solution")
    trajectory, rows = solution._trajectory, solution._blocks.slices[block]
    header, vectors, doubt = trajectory.saved()
    if doubt:
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)
    own = {name: values[:, rows] for name, values in vectors.items()}
    # As text, since JSON has no infinity.
    bounds = [[*map(repr, map(float, pair))] for pair in solution._readers.bounds]
    saved = Saved({"engine": trajectory.engine, "note": note, "bounds": bounds, **header}, own)
    V = solution._blocks.spaces[block]
    saving.write(path, saving.Contents(V, shares[block] if shares else None, saved, cell_data))
