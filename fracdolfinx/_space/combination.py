"""A solution at some times, as a sum of large vectors, and linear readings of that sum."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fracdolfinx._temporal.dense import TINY
from fracdolfinx._temporal.model import Amplitudes, Summand


class Extra(NamedTuple):
    """What no basis holds: u(0+), or a share of u0 in the immobile amount."""

    factors: np.ndarray  # [time]
    field: int
    vector: np.ndarray


@dataclass(frozen=True, eq=False)
class Combination:
    """u is one field. The immobile amount has one for each term, to be read in that term's share.

    Attributes:
        is_unknown: The times at which the value is NaN.
    """

    bases: list[np.ndarray]
    amplitudes: Amplitudes
    extras: list[Extra]
    is_unknown: np.ndarray

    def write(self, owned: np.ndarray, share_of: Callable[[np.ndarray, int], np.ndarray]) -> None:
        """Add the values at the first time to a vector, each field's vectors by its share."""
        terms = [(x.field, x.factors[0] * x.vector) for x in self.extras if x.factors[0]]
        with np.errstate(over="ignore", invalid="ignore"):  # an overflow has had its warning
            for field, vector in terms:
                owned += share_of(vector, field)
            for part, _, found in self.amplitudes.summands:
                for field, row in enumerate(found.values[0]):
                    owned += share_of(np.ascontiguousarray(row) @ self.bases[part.basis], field)
        if self.is_unknown[0]:
            owned[:] = np.nan

    def values(
        self, comm: MPI.Comm, matrices: Sequence[sparse.csr_array], chosen: np.ndarray
    ) -> np.ndarray:
        """Readings [time, row] at the chosen times, by a matrix of rows for each field."""
        total = np.zeros((len(chosen), matrices[0].shape[0]))
        with np.errstate(over="ignore", invalid="ignore"):
            for (_, rows, found), readings in self._readings(comm, matrices, chosen):
                total[rows] += np.tensordot(found.values, readings, 2)
        for factors, field, vector in self.extras:
            now = factors != 0  # a NaN at t = 0 must not reach other times
            total[now] += np.outer(factors[now], comm.allreduce(matrices[field] @ vector))
        total[self.is_unknown] = np.nan
        return total[chosen]

    def errors(
        self, comm: MPI.Comm, matrices: Sequence[sparse.csr_array], chosen: np.ndarray
    ) -> np.ndarray:
        """The absolute errors of those readings.

        Each column counts by magnitude, or the estimate would vanish where signs happen to cancel.
        An error that is known only by its norm counts with the most that a unit of norm can read.
        """
        truncation, reach = np.zeros((2, len(chosen), matrices[0].shape[0]))
        _, sizes, _, inherited, shared = self.amplitudes
        norms = inherited + shared
        with np.errstate(over="ignore", invalid="ignore"):
            for (part, rows, found), readings in self._readings(comm, matrices, chosen):
                truncation[rows] += np.tensordot(np.abs(found.difference), np.abs(readings), 2)
                norms[rows] += found.noise + part.projection.inexactness * sizes[rows]
                per_norm = readings / (part.projection.scales[:, None] + TINY)
                reach[rows] = np.maximum(reach[rows], np.sqrt(np.sum(per_norm**2, axis=(0, 1))))
            total = truncation + norms[:, None] * reach
        total[self.is_unknown] = np.inf
        return total[chosen]

    def _readings(
        self, comm: MPI.Comm, matrices: Sequence[sparse.csr_array], chosen: np.ndarray
    ) -> Iterator[tuple[Summand, np.ndarray]]:
        """Each summand with a chosen time, and the readings [field, column, row] of its basis."""
        known: dict[int, np.ndarray] = {}
        for summand in self.amplitudes.summands:
            if not chosen[summand.rows].any():
                continue
            if (index := summand.part.basis) not in known:
                basis = self.bases[index]  # vector by vector, so that SciPy makes no copy of it
                local = np.array([[matrix @ vector for vector in basis] for matrix in matrices])
                shape = len(matrices), len(basis), matrices[0].shape[0]
                known[index] = comm.allreduce(local.reshape(shape))
            yield summand, known[index]
