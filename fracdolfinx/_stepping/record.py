"""The steps' polynomials, kept on a basis that grows far more slowly than their number."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._stepping.radau import POINTS, interpolating
from fracdolfinx._temporal.inversion.piecewise import interval_of

_ROOM = 16  # vectors that are reserved at a time
_ROUNDING = 1e-14  # of a field; what is left of it below this has no direction


class Polynomials(NamedTuple):
    """``values`` are as [step, point, vector], and ``ends`` has 0 and then each step's end."""

    ends: np.ndarray
    values: np.ndarray

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """As [time, vector]. The end of a step belongs to it."""
        steps = interval_of(self.ends[:-1], times)
        places = (times - self.ends[steps]) / (self.ends[steps + 1] - self.ends[steps])
        return np.asarray(np.vecmat(interpolating(places), self.values[steps]))


class GrowingBasis:
    """It is orthonormal in the diagonal of the norm, so coordinates have the length of a field."""

    def __init__(self, norm: InnerProduct) -> None:
        self._norm, self.size = norm, 0
        self._vectors = np.zeros((_ROOM, norm.unknowns.local_size))

    @property
    def vectors(self) -> np.ndarray:
        """A view, which is void once the basis grows."""
        return self._vectors[: self.size]

    def coordinates(self, fields: np.ndarray, loss: float) -> np.ndarray:
        """Collective. As [field, vector], after adding what it takes to lose no more of any."""
        found = self._norm.products(fields, self.vectors)
        for field, rest in zip(fields, fields - found @ self.vectors, strict=True):
            new = self.vectors[found.shape[1] :]
            rest -= self._norm.products(new, rest) @ new
            if self._norm.length(rest) > max(loss, _ROUNDING * self._norm.length(field)):
                self._add(rest)
        return np.hstack([found, self._norm.products(fields, self.vectors[found.shape[1] :])])

    def _add(self, rest: np.ndarray) -> None:
        """A small rest has lost its right angles to rounding, so it is projected again."""
        rest = rest - self._norm.products(self.vectors, rest) @ self.vectors
        if self.size == len(self._vectors):
            self._vectors.resize((self.size + _ROOM, len(rest)), refcheck=False)
        self._vectors[self.size] = rest / self._norm.length(rest)
        self.size += 1


class Record:
    """The steps of one march so far."""

    def __init__(self, basis: GrowingBasis, start: np.ndarray) -> None:
        self._basis, self.ends = basis, [0.0]
        self._values = [basis.coordinates(start[None], 0.0)]

    def add(self, end: float, fields: np.ndarray, loss: float) -> None:
        """Collective. A step, with u at its nodes."""
        self._values.append(self._basis.coordinates(fields, loss))
        self.ends.append(end)

    def polynomials(self) -> Polynomials:
        """On the present basis."""
        size, nodes = self._basis.size, len(POINTS) - 1
        rows = np.vstack([np.pad(x, [(0, 0), (0, size - x.shape[1])]) for x in self._values])
        firsts = nodes * np.arange(len(self.ends) - 1)
        return Polynomials(np.array(self.ends), rows[firsts[:, None] + np.arange(len(POINTS))])
