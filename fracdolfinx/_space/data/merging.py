"""Make as few inputs as the data allow, since each needs a basis of its own.

Data with one course in time add up. A load that changes in stages needs no stage of the solver:
each of its vectors is switched on and off, and those that differ only by a factor are one input.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fracdolfinx._discrete.problem import InputVectors
from fracdolfinx._linear.unknowns import Unknowns
from fracdolfinx._temporal.data.drive import Drive, Signal
from fracdolfinx._temporal.data.inputs import Input
from fracdolfinx._temporal.inversion.piecewise import Piecewise
from fracdolfinx._temporal.spans import Span

ALWAYS = Span(0.0, np.inf)
_PROPORTIONAL = 1e-14  # of the largest entry: the rounding of an assembled load


class Datum(NamedTuple):
    """Vectors of one kind, with the signal on them and the times between which they act."""

    kind: type[Input]
    signal: Signal
    window: Span
    vectors: InputVectors


@dataclass
class _Multiples:
    """A datum's vectors, and the factor on them in each of some windows."""

    datum: Datum
    factors: list[tuple[Span, float]] = field(default_factory=list)

    def steps(self) -> Piecewise | None:
        if self.factors == [(ALWAYS, 1.0)]:
            return None
        starts = np.unique([0.0, *(t for window, _ in self.factors for t in window if t < np.inf)])
        values = np.zeros(len(starts))
        for (first, last), factor in self.factors:
            values[(starts >= first) & (starts < last)] += factor
        return Piecewise.steps(starts, values)


def merged(
    data: Sequence[Datum], unknowns: Unknowns, span: Span, tol: float
) -> tuple[tuple[Input, ...], list[InputVectors]]:
    """The inputs, and their vectors. Those that are zero are left out."""
    groups: list[_Multiples] = []
    for datum in _added(data):
        if not (peak := max(map(unknowns.peak, datum.vectors))):
            continue
        alike = [group for group in groups if group.datum[:2] == datum[:2]]
        if found := _multiple_of(datum.vectors.loads, peak, alike, unknowns):
            found[0].factors.append((datum.window, found[1]))
        else:
            groups.append(_Multiples(datum, [(datum.window, 1.0)]))
    inputs = tuple(g.datum.kind(Drive(g.datum.signal, span, tol, g.steps())) for g in groups)
    return inputs, [group.datum.vectors for group in groups]


def _added(data: Sequence[Datum]) -> list[Datum]:
    """The sums of the data that have one kind, signal and window."""
    sums: list[Datum] = []
    for datum in data:
        index = next((i for i, other in enumerate(sums) if other[:3] == datum[:3]), None)
        if index is None:
            sums.append(datum)
        else:
            vectors = InputVectors(*map(np.add, sums[index].vectors, datum.vectors))
            sums[index] = datum._replace(vectors=vectors)
    return sums


def _multiple_of(
    loads: np.ndarray, peak: float, groups: list[_Multiples], unknowns: Unknowns
) -> tuple[_Multiples, float] | None:
    """The group whose loads these are a multiple of, and the factor, if there is one."""
    if not groups:
        return None
    others = [group.datum.vectors.loads for group in groups]
    products, squares = unknowns.total([[np.vdot(x, loads), np.vdot(x, x)] for x in others]).T
    nearest = int(np.argmax(np.abs(products) / np.sqrt(squares)))
    factor = float(products[nearest] / squares[nearest])
    is_multiple = unknowns.peak(loads - factor * others[nearest]) <= _PROPORTIONAL * peak
    return (groups[nearest], factor) if is_multiple else None
