"""Data that are any function of x and t, as a few fixed vectors with a signal each."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fracdolfinx._discrete.problem import InputVectors, Matrices
from fracdolfinx._space.data.merging import ALWAYS, Datum
from fracdolfinx._temporal.data.inputs import Input
from fracdolfinx._temporal.data.separation import separate
from fracdolfinx._temporal.spans import Span

_EVEN_RATES = 100  # within this ratio, the margin between the pieces and tol covers the difference
_TRIAL_TIMES = 6  # they need give only the order of magnitude of a load


class Varying(NamedTuple):
    """A function of time, whose values are loads or Dirichlet values, as [vector, unknown]."""

    kind: type[Input]
    name: str  # as the user knows it
    vectors: int
    read: Callable[[float], np.ndarray]
    switches: np.ndarray  # the times of its known jumps and kinks


def separated(varying: Varying, matrices: Matrices, span: Span, tol: float) -> Iterator[Datum]:
    """Fields with units of their own are taken apart."""
    unknowns, constraints = matrices.unknowns, matrices.operators[0].constraints
    size, kind = unknowns.local_size, varying.kind
    nothing = np.zeros((0, size))
    masks = [f.mask for f in constraints.fields] if constraints else [np.ones(size, dtype=bool)]
    for mask in masks:
        scales = np.ones(size) if kind.lifts else _scales(varying, matrices, mask, span)

        def sample(t: float, factors: np.ndarray = mask / scales) -> np.ndarray:
            return (factors * varying.read(t)).ravel()

        parts = separate(sample, unknowns.total, varying.switches, span, tol, varying.name)
        for signal, vector in parts:
            values = scales * vector.reshape(varying.vectors, size)
            loads, boundary = (nothing, values) if kind.lifts else (values, nothing)
            yield Datum(kind, signal, ALWAYS, InputVectors(loads, boundary, nothing))


def _scales(varying: Varying, matrices: Matrices, mask: np.ndarray, span: Span) -> np.ndarray:
    """What each entry of a load is divided by, so that its length tells its effect on u.

    At early times that effect is the load over the capacity D. At late times it is also divided by
    the rate at which K removes it, and a huge load on a stiff boundary then does no more than a
    small one inside. Both lengths count, each against its own size.
    """
    unknowns, plain = matrices.unknowns, np.sqrt(matrices.norm.weights)
    is_free = unknowns.restrict(np.ones(unknowns.local_size)) * mask > 0
    cells_across = max(unknowns.size, 1) ** (1 / max(unknowns.dimension, 1))
    removals = (
        np.abs(operator.row_sums()) + np.abs(operator.stiffness.diagonal) / cells_across**2
        for operator in matrices.operators
    )
    rates = functools.reduce(np.minimum, removals) / plain**2
    slowness = np.divide(1, rates, out=np.zeros_like(rates), where=is_free & (rates > 0))
    if unknowns.peak(slowness) * unknowns.peak(rates[is_free]) <= _EVEN_RATES:
        return plain
    edges = np.union1d(np.linspace(0, span.last, _TRIAL_TIMES), varying.switches.clip(0, span.last))
    middles = ((edges[1:] + edges[:-1]) / 2)[:: len(edges) // (4 * _TRIAL_TIMES) + 1]
    squares = sum((varying.read(t) ** 2).sum(axis=0) for t in [span.first, *middles.tolist()])
    squares = squares * mask / plain**2
    early, late = np.sqrt(unknowns.total([squares.sum(), squares @ slowness**2]))
    return plain / (1 + slowness * early / late) if late else plain
