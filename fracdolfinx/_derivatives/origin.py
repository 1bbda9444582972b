"""The problem that a solution is of, with the values that it had at the solve."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from dolfinx import fem

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._linear.options import UserOptions
from fracdolfinx._space.arguments.snapshot import Snapshot, Variable, variables_of
from fracdolfinx._space.chain import ChainStatement
from fracdolfinx._space.formulation import Formulation
from fracdolfinx._space.reading.readers import Readers
from fracdolfinx._space.statement import Statement
from fracdolfinx._space.stepped.statement import SteppedStatement
from fracdolfinx._temporal.laws.storage import Laws, memories_in

AnyStatement: TypeAlias = Statement | ChainStatement | SteppedStatement
Parameter: TypeAlias = fem.Constant | fem.Function

_NUDGE = 1e-6  # of a Function's largest value, to see what follows it


class _Prescribed:
    """The value of a DirichletBC, which DOLFINx keeps only as a C++ object. It is ``Computed``."""

    def __init__(self, bc: fem.DirichletBC) -> None:
        self.held: Any = bc.g

    @property
    def result(self) -> np.ndarray:
        return self._array.copy()

    @result.setter
    def result(self, values: np.ndarray) -> None:
        self._array[...] = values

    @property
    def _array(self) -> np.ndarray:
        return np.asarray(self.held.x.array if hasattr(self.held, "x") else self.held.value)


@dataclass(frozen=True, eq=False)
class Origin:
    """Every method is collective."""

    statement: AnyStatement
    values: Snapshot
    user: UserOptions

    @classmethod
    def of(cls, statement: AnyStatement, readers: Readers, user: UserOptions) -> Origin:
        """Just after the solve. It adds to the values that the ``readers`` have kept."""
        kept = readers.coefficients.joined(readers.loads)
        known, own = set(map(id, kept.variables)), [x.formulation for x in statement.members]
        inputs = _inputs_of(statement)
        others = (x for x in (*variables_of([*map(_data_of, own)]), *inputs) if id(x) not in known)
        prescribed = map(_Prescribed, _conditions_in([formulation.bcs for formulation in own]))
        return cls(statement, kept.joined(Snapshot([*others, *prescribed])), user)

    @property
    def inputs(self) -> list[Variable]:
        """What other fields are computed from, as a flow is from a conductivity."""
        return _inputs_of(self.statement)

    def update(self) -> None:
        """Compute those fields for the present values."""
        for member in self.statement.members:
            for update in member.formulation.scheme.updates:
                update()

    def under(self, laws: Laws) -> Origin:
        """That of a solution which may have been given other memories since."""
        with self.values.restored():
            if self.statement.laws == laws:
                return self
            return replace(self, statement=self.statement.under(memories_in(laws)))

    def checked(self, parameters: Any, elsewhere: Any) -> list[Parameter]:
        """Refuse one that nothing depends on, in the problem or in the forms ``elsewhere``."""
        statement, own = self.statement, [x.formulation for x in self.statement.members]
        if not isinstance(parameters, list | tuple) or not all(
            isinstance(item, fem.Constant | fem.Function) for item in parameters
        ):
            raise InputTypeError(
                "parameters must be a list of fem.Constants and fem.Functions, as [D]; for the "
                "derivative by a number, state the problem with a Constant in its place"
            )
        forms = [[x.k, x.L, x.sorbed, [t.form for t in x.terms], _data_of(x)] for x in own]
        known = set(map(id, [*variables_of([forms, elsewhere]), *self.inputs]))
        for number, item in enumerate(parameters, 1):
            is_state = isinstance(statement, SteppedStatement) and statement.state.is_changing(item)
            if is_state or item is statement.clock.time:
                raise InputError(
                    f"parameter {number} stands for u or for the time, which the solver sets; for "
                    "the derivative by u0, give u0 a Function of its own"
                )
            if id(item) not in known and not self._is_prescribed(item):
                raise InputError(
                    f"this solution does not depend on parameter {number}; give the very Constant "
                    "or Function that its problem holds, and that no other memory has replaced"
                )
        return list(parameters)

    def check_is_in_forms(self, function: fem.Function) -> None:
        """Refuse a Function that acts where no form shows it. The values must be restored."""
        conditions = [member.formulation.bcs for member in self.statement.members]
        holds = any(x is function for x in variables_of(conditions))
        if holds or self._is_prescribed(function):
            raise InputError(
                "there is no derivative by a Function in a Dirichlet value; write that value with "
                "Constants, or as a condition of the third kind in the forms"
            )
        if any(member.formulation.scheme.updates for member in self.statement.members):
            kinds = fem.Function, _Prescribed
            others = [
                x for x in self.values.variables if isinstance(x, kinds) and x is not function
            ]
            with self.values.restored(), nudged(function):
                self.update()
                is_alone = self.values.of(others).is_present(self.statement.blocks.comm)
            if not is_alone:
                raise InputError(
                    "other fields are computed from this Function, as a flow is from a "
                    "conductivity, so it has no derivative; write it with Constants, one a zone"
                )

    def _is_prescribed(self, item: Parameter) -> bool:
        held = (x.held for x in self.values.variables if isinstance(x, _Prescribed))
        return any(item._cpp_object is value for value in held)


@contextmanager
def nudged(function: fem.Function) -> Iterator[np.ndarray]:
    """Change it a little at random, for a while. That change is given."""
    comm, before = function.function_space.mesh.comm, function.x.array.copy()
    size = _NUDGE * (comm.allreduce(np.abs(before).max(initial=0), max) or 1.0)
    function.x.array[:] += size * np.random.default_rng(comm.rank).random(len(before))
    function.x.scatter_forward()
    try:
        yield function.x.array - before
    finally:
        function.x.array[:] = before


def _inputs_of(statement: AnyStatement) -> list[Variable]:
    return [x for member in statement.members for x in member.formulation.scheme.inputs]


def _data_of(own: Formulation) -> list[Any]:
    """All but its forms and its loads."""
    return [own.u0, own.v0, own.bcs, own.decay, [[x.memory, x.decay] for x in own.terms]]


def _conditions_in(items: Sequence[Any]) -> Iterator[fem.DirichletBC]:
    for item in items:
        if isinstance(item, fem.DirichletBC):
            yield item
        elif isinstance(item, list | tuple):
            yield from _conditions_in(item)
