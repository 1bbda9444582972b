"""A solution at some times, as a sum of large vectors, and linear readings of that sum."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fracdolfinx._temporal.dense import TINY


class Expansion(NamedTuple):
    """Some vectors, and their amplitudes at some of the times.

    Attributes:
        vectors: As [vector, this rank's unknown].
        lengths: Their norms.
        rows: The places of its times among all.
        amplitudes, errors: As [time, field, vector].
    """

    vectors: np.ndarray
    lengths: np.ndarray
    rows: np.ndarray
    amplitudes: np.ndarray
    errors: np.ndarray

    @classmethod
    def exact(cls, vector: np.ndarray, factors: np.ndarray) -> Expansion:
        """One vector that has no error, times ``factors`` [time, field]."""
        rows = np.flatnonzero(factors.any(axis=1))  # a NaN in it must not reach other times
        amplitudes = factors[rows, :, None]
        return cls(vector[None], np.array([np.inf]), rows, amplitudes, 0 * amplitudes)


@dataclass(frozen=True, eq=False)
class Combination:
    """u is one field. An amount in immobile water has one for each term, read in its share.

    Attributes:
        error_norms: For each time, the norm of any further error, whose shape is not known.
        is_unknown: The times at which the value is NaN.
        doubts: What a user who reads the values must be told.
    """

    expansions: Sequence[Expansion]
    error_norms: np.ndarray
    is_unknown: np.ndarray
    doubts: Sequence[str] = ()

    def write(self, owned: np.ndarray, share_of: Callable[[np.ndarray, int], np.ndarray]) -> None:
        """Add the values at the only time to a vector, each field's by its share."""
        with np.errstate(over="ignore", invalid="ignore"):  # an overflow has had its warning
            for expansion in (x for x in self.expansions if x.rows.size):
                for field, row in enumerate(expansion.amplitudes[0]):
                    if row.any():
                        owned += share_of(np.ascontiguousarray(row) @ expansion.vectors, field)
        if self.is_unknown[0]:
            owned[:] = np.nan

    def values(
        self, comm: MPI.Comm, matrices: Sequence[sparse.csr_array], chosen: np.ndarray
    ) -> np.ndarray:
        """Readings [time, row] at the chosen times, by a matrix of rows for each field."""
        total = np.zeros((len(chosen), matrices[0].shape[0]))
        with np.errstate(over="ignore", invalid="ignore"):
            for expansion, readings in self._readings(comm, matrices, chosen):
                total[expansion.rows] += np.tensordot(expansion.amplitudes, readings, 2)
        total[self.is_unknown] = np.nan
        return total[chosen]

    def errors(
        self, comm: MPI.Comm, matrices: Sequence[sparse.csr_array], chosen: np.ndarray
    ) -> np.ndarray:
        """The absolute errors of those readings.

        Each vector counts by magnitude, or the estimate would vanish where signs happen to cancel.
        An error that is known only by its norm counts with the most that a unit of norm can read.
        """
        truncation, reach = np.zeros((2, len(chosen), matrices[0].shape[0]))
        with np.errstate(over="ignore", invalid="ignore"):
            for (_, lengths, rows, _, errors), readings in self._readings(comm, matrices, chosen):
                truncation[rows] += np.tensordot(np.abs(errors), np.abs(readings), 2)
                per_norm = readings / (lengths[:, None] + TINY)
                reach[rows] = np.maximum(reach[rows], np.sqrt(np.sum(per_norm**2, axis=(0, 1))))
            total = truncation + self.error_norms[:, None] * reach
        total[self.is_unknown] = np.inf
        return total[chosen]

    def _readings(
        self, comm: MPI.Comm, matrices: Sequence[sparse.csr_array], chosen: np.ndarray
    ) -> Iterator[tuple[Expansion, np.ndarray]]:
        """Each expansion with a chosen time, and the readings [field, vector, row] of it."""
        known: dict[int, np.ndarray] = {}
        for expansion in (x for x in self.expansions if chosen[x.rows].any()):
            if (key := id(vectors := expansion.vectors)) not in known:
                # Vector by vector, so that SciPy makes no copy of them all.
                local = np.array([[matrix @ vector for vector in vectors] for matrix in matrices])
                shape = len(matrices), len(vectors), matrices[0].shape[0]
                known[key] = comm.allreduce(local.reshape(shape))
            yield expansion, known[key]
