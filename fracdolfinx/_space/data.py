"""Turn a problem's loads, boundary conditions and initial value into inputs with vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from fracdolfinx._reduction.pencil import Pencil
from fracdolfinx._space.assembly import Reader, dirichlet_vectors, finite_everywhere, linear_reader
from fracdolfinx._space.interpolation import interpolator
from fracdolfinx._space.rows import owned_size
from fracdolfinx._space.terms import Injection, PointMass, Stages, staged
from fracdolfinx._temporal.drive import Constant, Kind, Signal, UserFunction


class Datum(NamedTuple):
    """One vector, with the signal on it and the times between which it acts."""

    kind: Kind
    signal: Signal
    window: tuple[float, float]
    vector: np.ndarray


class _Load(NamedTuple):
    kind: Kind
    signal: Signal
    window: tuple[float, float]
    read: Reader


_ALWAYS = (0.0, np.inf)


class Data:
    """Checked and compiled once; read, with the current coefficients, at each solve."""

    def __init__(self, V: fem.FunctionSpace, L: Any, u0: Any, bcs: Any) -> None:
        self._space = V
        self._loads = [load for item in _listed(L) for load in _loads_of(item, V)]
        self._bcs = [_condition_of(item, V) for item in _listed(bcs)]
        self._initial: Callable[[], fem.Function] | None = None
        if isinstance(u0, ufl.Form | PointMass):
            self._loads.append(_Load("initial", Constant(), _ALWAYS, linear_reader(u0, V, "u0")))
        elif not (isinstance(u0, int | float) and u0 == 0):
            self._initial = interpolator(u0, V, "u0")

    @property
    def starts(self) -> list[float]:
        return [load.window[0] for load in self._loads]

    def dirichlet(self) -> tuple[np.ndarray, list[Datum]]:
        signals = [signal for _, signal in self._bcs]
        fixed, vectors = dirichlet_vectors([bc for bc, _ in self._bcs], signals, self._space)
        pairs = zip(signals, vectors, strict=True)
        return fixed, [Datum("dirichlet", signal, _ALWAYS, vector) for signal, vector in pairs]

    def loads(self, pencil: Pencil) -> tuple[list[Datum], np.ndarray | None]:
        """The loads, u0's among them, and u0 itself if it is a field."""
        data = [Datum(kind, signal, window, read()) for kind, signal, window, read in self._loads]
        if self._initial is None:
            return data, None
        owned = self._initial().x.array[: owned_size(self._space)]
        field = finite_everywhere(owned.copy(), self._space, "u0")
        load = pencil.apply(pencil.capacity, field)
        return [*data, Datum("initial", Constant(), _ALWAYS, load)], field


def merged(data: Sequence[Datum], pencil: Pencil) -> list[Datum]:
    """Add up the vectors that share a course in time, and drop those that are zero."""
    groups: list[Datum] = []
    for datum in data:
        index = next((i for i, group in enumerate(groups) if group[:3] == datum[:3]), None)
        if index is None:
            groups.append(datum)
        else:
            groups[index] = datum._replace(vector=groups[index].vector + datum.vector)
    return [group for group in groups if pencil.peak(group.vector) > 0]


def as_signal(signal: Any) -> Signal:
    if signal is None or isinstance(signal, Signal):
        return signal or Constant()
    if not callable(signal) or isinstance(signal, type | ufl.core.expr.Expr | ufl.Form):
        raise TypeError(f"a signal must come from fd.signals or be a callable of t, not {signal!r}")
    return UserFunction(signal)


def _is_pair(item: Any) -> bool:
    """A tuple of two may be a term with its signal, or two terms."""
    if not isinstance(item, tuple | list) or len(item) != 2:
        return False
    terms = ufl.Form | PointMass | Injection | Stages | fem.DirichletBC | tuple | list
    return not isinstance(item[1], terms)


def _listed(items: Any) -> list[Any]:
    if items is None:
        return []
    return list(items) if isinstance(items, tuple | list) and not _is_pair(items) else [items]


def _loads_of(item: Any, V: fem.FunctionSpace) -> Iterator[_Load]:
    kind: Kind = "source"
    if isinstance(item, Injection):
        kind, item = "injection", (item.form, item.signal)
    form, signal = item if _is_pair(item) else (item, None)
    stages, signal = staged(form), as_signal(signal)
    ends = (*stages.starts[1:], np.inf)
    for start, end, value in zip(stages.starts, ends, stages.values, strict=True):
        yield _Load(kind, signal, (start, end), linear_reader(value, V, "L"))


def _condition_of(item: Any, V: fem.FunctionSpace) -> tuple[fem.DirichletBC, Signal]:
    bc, signal = item if _is_pair(item) else (item, None)
    if not isinstance(bc, fem.DirichletBC):
        raise TypeError(f"bcs must hold DirichletBCs or (bc, signal) pairs, not {item!r}")
    if not V._cpp_object.contains(bc.function_space):
        raise ValueError("a Dirichlet condition is on a different function space from the forms")
    return bc, as_signal(signal)
