"""What errors count against: each species' own norm, but at least a floor."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fracdolfinx._discrete.nonlinear import Moment, NonlinearSystem
from fracdolfinx._errors import InputError
from fracdolfinx._linear.inner_product import InnerProduct, weights_of
from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.laws.storage import Laws

_MOST_SAMPLES = 60  # a choice that bounds the cost of many stages; the sizes are only a guess
_FAINTEST = 1e-7  # of the largest species; a fainter one may hold nothing but the others' rounding


def scales_of(sizes: np.ndarray, floors: np.ndarray | float) -> np.ndarray:
    """For sizes [..., species]."""
    scales = np.maximum(sizes, floors)
    return np.asarray(np.maximum(scales, _FAINTEST * scales.max(axis=-1, keepdims=True) + TINY))


class Gauge:
    """Measures each of some species, which take turns in a vector. Its methods are collective.

    Attributes:
        of_unity: The lengths of u = 1.
    """

    def __init__(self, norm: InnerProduct, count: int) -> None:
        self.norm, self.count, self._weights = norm, count, norm.weights.reshape(-1, count)
        self.of_unity = self.lengths(np.ones(norm.unknowns.local_size))

    def lengths(self, fields: np.ndarray) -> np.ndarray:
        """For each species, the largest among the rows."""
        rows = fields.reshape(len(fields) if fields.ndim > 1 else 1, *self._weights.shape)
        squares = np.einsum("fns,fns,ns->fs", rows, rows, self._weights)
        return np.asarray(np.sqrt(self.norm.unknowns.total(squares).max(axis=0)))

    def relative(self, fields: np.ndarray, scales: np.ndarray) -> float:
        """The largest of those, each over its scale."""
        return float((self.lengths(fields) / scales).max())


def expected_sizes(system: NonlinearSystem, laws: Laws, gauge: Gauge) -> np.ndarray:
    """Collective. Very roughly, how large the data will make each species.

    That is one step of Jacobi's iteration on (g(1/t) C + K) u = data, at each of some times.
    """
    operator, start, unknowns = system.first_operator, system.start.field, gauge.norm.unknowns
    capacity, sizes = weights_of(operator.capacities), gauge.lengths(start)
    own = [law for law in laws if not (law.is_ingrowth or law.has_variable_order)]
    stiffness = np.abs(operator.stiffness.diagonal)
    for t in system.samples[:: len(system.samples) // _MOST_SAMPLES + 1].tolist():
        diagonal = max((law.eigenvalue_at(t) for law in own), default=1 / t) * capacity
        diagonal = np.abs(diagonal) + stiffness
        with suppress(InputError):  # the steps will come to it, and then name it
            loads = system.sources(t) - system.residuals(start, Moment(t, np.ones(gauge.count)))[-1]
            if (injected := system.injections(np.array([t]))) is not None:
                loads = np.abs(loads) + np.abs(injected).sum(axis=0)[0]
            response = unknowns.restrict(loads / np.where(diagonal > 0, diagonal, np.inf))
            sizes = np.maximum(sizes, gauge.lengths(response + system.boundary_values(t)))
    return sizes


class Allowed(NamedTuple):
    """A relative error, and each species' floor. Corrections that stall at ``noise`` pass too."""

    error: float
    floors: np.ndarray
    noise: float
