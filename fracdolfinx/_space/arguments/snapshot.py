"""The values that a problem's Constants and Functions had at a solve."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from fracdolfinx._space.arguments.terms import Injection, PlacedMass, PointMass, Stages


class Computed(Protocol):
    """Something that Functions are filled from, such as a flow. A change replaces its result."""

    result: Any


Variable: TypeAlias = fem.Constant | fem.Function | Computed

# By the Function's id. Snapshots share equal copies, since a flow has Functions for each stage.
_latest_copies = WeakValueDictionary[int, np.ndarray]()


def variables_of(item: Any) -> list[Variable]:
    """The Constants and Functions of a form or a load, or of a list of those, each once."""
    return list({id(variable): variable for variable in _held_by(item)}.values())


def _held_by(item: Any) -> Iterator[Variable]:
    if isinstance(item, ufl.Form | ufl.core.expr.Expr):
        yield from ufl.algorithms.extract_type(item, (fem.Constant, fem.Function))
    elif isinstance(item, PointMass):
        yield from _held_by(item.mass)
    elif isinstance(item, Injection | PlacedMass):
        yield from _held_by(item.form)
    elif isinstance(item, Stages | list | tuple):
        for part in item.values if isinstance(item, Stages) else item:
            yield from _held_by(part)


class Snapshot:
    """Copies of the present values."""

    def __init__(self, variables: Sequence[Variable] = ()) -> None:
        self._values = [(variable, _value_of(variable)) for variable in variables]

    @property
    def variables(self) -> list[Variable]:
        return [variable for variable, _ in self._values]

    def joined(self, *others: Snapshot) -> Snapshot:
        whole = Snapshot()
        whole._values = [pair for part in (self, *others) for pair in part._values]
        return whole

    def of(self, variables: Sequence[Variable]) -> Snapshot:
        """Those of some of its variables."""
        part, wanted = Snapshot(), set(map(id, variables))
        part._values = [pair for pair in self._values if id(pair[0]) in wanted]
        return part

    def is_present(self, comm: MPI.Comm) -> bool:
        """Whether its Constants and Functions still have these values. Collective."""
        return bool(
            comm.allreduce(
                all(np.array_equal(_value_of(x), value) for x, value in self._values), MPI.LAND
            )
        )

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put them back for a while, and then give the user's values back. Collective."""
        present = [(variable, _value_of(variable)) for variable, _ in self._values]
        try:
            _assign(self._values)
            yield
        finally:
            _assign(present)


def _value_of(variable: Variable) -> Any:
    if isinstance(variable, fem.Constant):
        return np.array(variable.value)
    return _copy_of(variable) if isinstance(variable, fem.Function) else variable.result


def _copy_of(function: fem.Function) -> np.ndarray:
    known = _latest_copies.get(id(function))
    if known is None or not np.array_equal(known, function.x.array):
        known = _latest_copies[id(function)] = function.x.array.copy()
    return known


def _assign(values: Iterable[tuple[Variable, Any]]) -> None:
    for variable, value in values:
        if isinstance(variable, fem.Constant):
            variable.value = value
        elif isinstance(variable, fem.Function):
            variable.x.array[:] = value
        elif variable.result is not value:
            variable.result = value
