"""One species' data as functions of the time, for time steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx._discrete.nonlinear import Restarts
from fracdolfinx._linear.operator import Operator
from fracdolfinx._space.data.merging import Datum
from fracdolfinx._space.data.varying import Varying
from fracdolfinx._space.reading.shares import Shares
from fracdolfinx._temporal.data.drive import Constant, Signal, exact_jumps
from fracdolfinx._temporal.data.inputs import BoundaryValue, InjectedMass, Input, Source
from fracdolfinx._temporal.spans import Span
from fracdolfinx.signals import Table


class InitialVectors(NamedTuple):
    """u0 or v0: a field, or else loads.

    Attributes:
        field: 0 if there are loads.
        loads: As [term, unknown]. If the terms must share a load, it is the only row.
    """

    field: np.ndarray
    loads: np.ndarray | None


@dataclass(frozen=True, eq=False)
class DataInTime:
    """``fixed`` are vectors times signals, and ``varying`` is the rest. Calls are collective."""

    operator: Operator
    shares: list[Shares] | None
    initial: InitialVectors
    initial_rate: InitialVectors
    fixed: Sequence[Datum]
    varying: Sequence[Varying]

    @property
    def has_injections(self) -> bool:
        items: list[Datum | Varying] = [*self.fixed, *self.varying]
        return any(item.kind is InjectedMass for item in items)

    @property
    def restarts(self) -> Restarts:
        return restarts_of(
            [datum.signal for datum in self.fixed],
            [datum.window.first for datum in self.fixed],
            *(item.switches for item in self.varying),
        )

    def boundary_values(self, t: float) -> np.ndarray:
        return np.asarray(self._sum(BoundaryValue, t, 1, lambda datum: datum.vectors.boundary)[0])

    def sources(self, t: float) -> np.ndarray:
        return np.asarray(self._sum(Source, t, 1, lambda datum: datum.vectors.loads)[0])

    def injections(self, t: float) -> np.ndarray:
        """As [term, unknown]."""
        terms = len(self.operator.capacities)
        return self._sum(InjectedMass, t, terms, lambda datum: datum.vectors.loads)

    def _sum(
        self, kind: type[Input], t: float, rows: int, vectors_of: Callable[[Datum], np.ndarray]
    ) -> np.ndarray:
        total = np.zeros((rows, self.operator.unknowns.local_size))
        for datum in self.fixed:
            if datum.kind is kind and acts_at(datum.window, t):
                total += factor_at(datum.signal, t) * vectors_of(datum)
        return sum((item.read(t) for item in self.varying if item.kind is kind), total)


def acts_at(window: Span, t: float) -> bool:
    """A change belongs to the time before it."""
    return window.first < t <= window.last or t == window.first == 0


def factor_at(signal: Signal, t: float) -> float:
    return 1.0 if isinstance(signal, Constant) else float(signal(t))


def restarts_of(signals: Sequence[Signal], *switches: ArrayLike) -> Restarts:
    """The rows of a table are known to be mere kinks. Anything else may be a jump."""
    jumps, kinks = [np.asarray(times, dtype=float) for times in switches], [np.zeros(0)]
    for signal in signals:
        is_table = isinstance(signal, Table)
        jumps.append(exact_jumps(signal) if is_table else np.asarray(signal.jumps(), dtype=float))
        kinks += [np.asarray(signal.jumps(), dtype=float)] * is_table
    return Restarts(np.concatenate(jumps), np.concatenate(kinks))
