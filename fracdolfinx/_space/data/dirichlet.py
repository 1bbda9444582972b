"""Dirichlet conditions: their unknowns, and their values, which may be expressions of time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from fracdolfinx._discrete.problem import InputVectors
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._space.arguments.clock import Clock
from fracdolfinx._space.arguments.kinds import Summands, as_signal, is_pair
from fracdolfinx._space.data.merging import ALWAYS, Datum
from fracdolfinx._space.data.varying import Varying
from fracdolfinx._space.elements.assembly import Reader, finite_everywhere
from fracdolfinx._space.elements.blocks import Blocks
from fracdolfinx._space.elements.interpolation import interpolator
from fracdolfinx._temporal.data.drive import Constant, Signal
from fracdolfinx._temporal.data.inputs import BoundaryValue
from fracdolfinx._temporal.spans import Span

_COMPARED_TIMES = 200  # at which two signals must agree to pass for one
_SAME_VALUE = 1e-12  # two formulas for one function differ by less


@dataclass(frozen=True, eq=False)
class _FixedValues:
    places: np.ndarray  # its unknowns in a vector
    read: Reader  # the values on them
    signal: Signal
    expression: ufl.core.expr.Expr | None  # if that holds the time

    @property
    def changes(self) -> bool:
        return self.expression is not None or self.signal != Constant()


class Dirichlet:
    """On shared unknowns the last condition holds, as in DOLFINx.

    But conditions on the very same unknowns with different signals add up, which is the only way
    that both can mean anything. Where either could be meant, they are refused.

    Attributes:
        fixed: This rank's Dirichlet unknowns.
    """

    def __init__(self, blocks: Blocks, items: Sequence[Any], clock: Clock) -> None:
        self._blocks, self._clock = blocks, clock
        groups = [item.pairs if isinstance(item, Summands) else [item] for item in items]
        self._conditions = [self._condition(item) for group in groups for item in group]
        self._numbers = [number for number, group in enumerate(groups, 1) for _ in group]
        places = [np.zeros(0), *(condition.places for condition in self._conditions)]
        self.fixed = np.unique(np.concatenate(places)).astype(PETSc.IntType)
        self._in_force = [self._where_in_force(index) for index in range(len(self._conditions))]

    @property
    def holds_time(self) -> bool:
        return any(condition.expression is not None for condition in self._conditions)

    def data(self, span: Span) -> list[Datum]:
        """The values of each condition that is a fixed vector times a signal."""
        self._refuse_ambiguity(span)
        nothing = np.zeros((0, self._blocks.local_size))
        return [
            Datum(BoundaryValue, c.signal, ALWAYS, InputVectors(nothing, self._values(i), nothing))
            for i, c in enumerate(self._conditions)
            if c.expression is None
        ]

    def varying(self, end: float) -> Varying:
        """The sum of the others, up to a time."""
        indices = [i for i, c in enumerate(self._conditions) if c.expression is not None]

        def read(t: float) -> np.ndarray:
            with self._clock.at(t):
                return np.sum([self._values(index) for index in indices], axis=0)

        switches = self._clock.switches([self._conditions[i].expression for i in indices], end)
        return Varying(BoundaryValue, "a Dirichlet value", 1, read, switches)

    def _values(self, index: int) -> np.ndarray:
        condition, values = self._conditions[index], np.zeros((1, self._blocks.local_size))
        values[0, condition.places] = np.where(self._in_force[index], condition.read(), 0)
        return finite_everywhere(values, self._blocks.comm, "a Dirichlet value")

    def _where_in_force(self, index: int) -> np.ndarray:
        condition = self._conditions[index]
        in_force = np.ones(len(condition.places), dtype=bool)
        for later in self._conditions[index + 1 :]:
            is_added = condition.changes or later.changes
            if not (is_added and self._have_same_unknowns(condition, later)):
                in_force &= np.isin(condition.places, later.places, invert=True)
        return in_force

    def _have_same_unknowns(self, first: _FixedValues, second: _FixedValues) -> bool:
        is_same = np.array_equal(np.unique(first.places), np.unique(second.places))
        return bool(self._blocks.comm.allreduce(is_same, MPI.LAND))

    def _refuse_ambiguity(self, span: Span) -> None:
        """A condition that changes could add to an earlier one, or be meant in its place."""
        for (first, one), (second, other) in itertools.combinations(
            zip(self._numbers, self._conditions, strict=True), 2
        ):
            may_add = first != second and (one.changes or other.changes)
            if not (may_add and self._have_same_unknowns(one, other)):
                continue
            values = one.read() if one.expression is None else np.ones(len(one.places))
            if not self._blocks.comm.allreduce(bool(values.any()), MPI.LOR):
                continue  # adding to zero is the same as replacing it
            if one.expression is not None or other.expression is not None:
                cause = "one is an expression of the time"
            elif _have_same_values(one.signal, other.signal, span):
                cause = "their signals have the same values"
            else:
                continue
            raise InputError(
                f"conditions {first} and {second} of bcs have the same unknowns, and {cause}, so "
                "it is ambiguous whether they add up; leave out the earlier one to replace it, or "
                "give one condition with their sum"
            )

    def _condition(self, item: Any) -> _FixedValues:
        bc, second = item if is_pair(item) else (item, None)
        if not isinstance(bc, fem.DirichletBC):
            raise InputTypeError(
                f"bcs must hold DirichletBCs, or pairs of one and a signal or a UFL expression, "
                f"not {item!r}"
            )
        index = self._block_of(bc)
        V, (dofs, owned), time = self._blocks.spaces[index], bc.dof_indices(), self._clock.time
        dofs, places = dofs[:owned], dofs[:owned] + self._blocks.slices[index].start
        if time is not None and bc.g is time._cpp_object:
            if second is not None:
                raise InputError("a Dirichlet value that is the time itself can have no signal")
            second = time
        if not isinstance(second, ufl.core.expr.Expr):
            return _FixedValues(places, lambda: _set(bc, V)[dofs], as_signal(second), None)
        if time is None:
            raise InputTypeError(
                "a signal must come from fd.signals or be a callable of t; for a UFL expression "
                "of x and t, also give the problem time=t"
            )
        cells = _cells_with(V, dofs)
        update = interpolator(second, V, "a Dirichlet value", bc.function_space.component(), cells)
        expression = second if self._clock.is_in(second) else None
        return _FixedValues(places, lambda: update().x.array[dofs], Constant(), expression)

    def _block_of(self, bc: fem.DirichletBC) -> int:
        spaces = enumerate(self._blocks.spaces)
        found = [index for index, V in spaces if V._cpp_object.contains(bc.function_space)]
        if not found:
            raise InputError(
                "a Dirichlet condition is on a different function space from the forms"
            )
        if len(found) > 1:
            raise InputError(
                f"a Dirichlet condition fits the blocks {found}, which are one space; give each "
                "block a space of its own, with V.clone()"
            )
        return found[0]


def _have_same_values(one: Signal, other: Signal, span: Span) -> bool:
    samples = (spaced(*span, _COMPARED_TIMES) for spaced in (np.linspace, np.geomspace))
    times = np.concatenate([*samples, one.jumps(), other.jumps()])
    return bool(np.allclose(one(times), other(times), rtol=_SAME_VALUE, atol=0))


def _set(bc: fem.DirichletBC, V: fem.FunctionSpace) -> np.ndarray:
    index_map = V.dofmap.index_map
    values = np.zeros((index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs)
    bc.set(values)
    return values


def _cells_with(V: fem.FunctionSpace, dofs: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.isin(V.dofmap.list, dofs // V.dofmap.bs).any(axis=1)).astype(np.int32)
