"""What errors count against: each species' own norm, but at least a floor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._temporal.dense import TINY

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


class Allowed(NamedTuple):
    """A relative error, and each species' floor. Corrections that stall at ``noise`` pass too."""

    error: float
    floors: np.ndarray
    noise: float
