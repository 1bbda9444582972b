"""The steps' polynomials, kept on a basis that grows far more slowly than their number."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fracdolfinx._stepping.history import Fading
from fracdolfinx._stepping.radau import POINTS, TO_START, interpolating, responses_at
from fracdolfinx._stepping.sizes import Gauge
from fracdolfinx._temporal.inversion.piecewise import interval_of
from fracdolfinx._temporal.laws.kernels import ExponentialSum

_ROOM = 16  # vectors that are reserved at a time
_ROUNDING = 1e-14  # of a field; what is left of it below this has no direction


class Polynomials(NamedTuple):
    """``values`` are as [step, point, column], and ``ends`` has 0 and then each step's end."""

    ends: np.ndarray
    values: np.ndarray

    @classmethod
    def through_nodes(cls, ends: np.ndarray, values: np.ndarray) -> Polynomials:
        """For values [step, node, column] of something that may jump from step to step."""
        return cls(ends, np.concatenate([(TO_START @ values)[:, None], values], axis=1))

    @classmethod
    def continuous(cls, ends: np.ndarray, rows: np.ndarray) -> Polynomials:
        """For the values at t = 0, and then at the nodes of one step after another."""
        firsts = (len(POINTS) - 1) * np.arange(len(ends) - 1)
        return cls(ends, rows[firsts[:, None] + np.arange(len(POINTS))])

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """As [time, column]. The end of a step belongs to it."""
        steps = interval_of(self.ends[:-1], times)
        places = (times - self.ends[steps]) / (self.ends[steps + 1] - self.ends[steps])
        return np.asarray(np.vecmat(interpolating(places), self.values[steps]))

    def convolved(self, kernel: ExponentialSum) -> Polynomials:
        """By collocation on the same steps, so that a balance which they keep is kept here too."""
        weights, rates = (x[kernel.weights != 0] for x in (kernel.weights, kernel.rates))
        fading = Fading(rates, np.zeros((len(rates), self.values.shape[2])))
        found = kernel.constant * self.values
        for length, own, drive in zip(np.diff(self.ends), found, self.values[:, 1:], strict=True):
            responses, kept = responses_at(length, rates)
            own[0] += fading.values.sum(axis=0)
            own[1:] += kept.T @ fading.values
            own[1:] += np.tensordot(weights, responses, 1) @ drive
            fading.advance(length, weights[:, None], drive[None])
        return Polynomials(self.ends, found)


class GrowingBasis:
    """It is orthonormal in the diagonal of the norm, so coordinates have the length of a field.

    Attributes:
        species: The one species in which each vector is not 0.
    """

    def __init__(self, gauge: Gauge) -> None:
        self._gauge, self._norm, self.species = gauge, gauge.norm, list[int]()
        self._vectors = np.zeros((_ROOM, gauge.norm.unknowns.local_size))

    @property
    def vectors(self) -> np.ndarray:
        """A view, which is void once the basis grows."""
        return self._vectors[: len(self.species)]

    def coordinates(self, fields: np.ndarray, losses: np.ndarray | float) -> np.ndarray:
        """Collective. As [field, vector], after adding what it takes to lose no more of any."""
        found, count = self._norm.products(self.vectors, fields).T, self._gauge.count
        losses = np.maximum(losses, _ROUNDING * self._gauge.lengths(fields))
        for rest in fields - found @ self.vectors:
            new = self.vectors[found.shape[1] :]
            rest -= self._norm.products(new, rest) @ new
            for species in np.flatnonzero(self._gauge.lengths(rest) > losses).tolist():
                self._add(rest * (np.arange(len(rest)) % count == species), species)
        return np.hstack([found, self._norm.products(self.vectors[found.shape[1] :], fields).T])

    def _add(self, rest: np.ndarray, species: int) -> None:
        """A small rest has lost its right angles to rounding, so it is projected again."""
        rest, size = (
            rest - self._norm.products(self.vectors, rest) @ self.vectors,
            len(self.species),
        )
        if size == len(self._vectors):
            self._vectors.resize((size + _ROOM, len(rest)), refcheck=False)
        self._vectors[size] = rest / self._norm.length(rest)
        self.species.append(species)


class Record:
    """The steps of one march so far.

    Attributes:
        widths: Those of the softening, at each end.
    """

    def __init__(self, basis: GrowingBasis, start: np.ndarray) -> None:
        self._basis, self.ends, self.widths = basis, [0.0], list[np.ndarray]()
        self._values = [basis.coordinates(start[None], 0.0)]
        self._reactions: list[np.ndarray] = []

    def add(
        self, end: float, fields: np.ndarray, reactions: np.ndarray, losses: np.ndarray
    ) -> None:
        """Collective. A step, with u and the residuals on the fixed unknowns at its nodes."""
        self._values.append(self._basis.coordinates(fields, losses))
        self._reactions.append(reactions)
        self.ends.append(end)

    def polynomials(self) -> Polynomials:
        """On the present basis."""
        size = len(self._basis.species)
        rows = np.vstack([np.pad(x, [(0, 0), (0, size - x.shape[1])]) for x in self._values])
        return Polynomials.continuous(np.array(self.ends), rows)

    def reactions(self) -> np.ndarray:
        """As [step, node, fixed unknown]."""
        return np.array(self._reactions)
