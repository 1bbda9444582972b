"""The unknowns of a problem, and vectors on them as plain arrays of each rank's own entries."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc


class Ties(NamedTuple):
    """Unknowns that are sums of others, as on a periodic boundary.

    Attributes:
        prolongation: P, which fills in their entries. The matrices are Pᵀ A P.
        tied: This rank's.
    """

    prolongation: PETSc.Mat
    tied: np.ndarray


class Unknowns:
    """The rows of ``matrix``. Vectors keep their Dirichlet entries; solves leave them zero.

    Attributes:
        fixed: This rank's unknowns that are not solved for: the Dirichlet ones, and any tied ones.
        dimension: That of the mesh, which decides between linear solvers.
        suits_multigrid: Whether they are those of a scalar, continuous field of low degree.
        local_size: The length of a vector on this rank.
        size: The number of free unknowns on all ranks.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        matrix: PETSc.Mat,
        dirichlet: np.ndarray,
        dimension: int,
        *,
        ties: Ties | None = None,
        suits_multigrid: bool = True,
    ) -> None:
        self.comm, self.dimension = comm, dimension
        self.ties, self.suits_multigrid = ties, suits_multigrid
        self.fixed = fixed = dirichlet if ties is None else np.union1d(dirichlet, ties.tied)
        self._in, self._out = matrix.createVecs()
        self.local_size: int = self._in.getLocalSize()
        self.size: int = comm.allreduce(self.local_size - len(fixed))
        self.has_dirichlet: bool = comm.allreduce(len(dirichlet)) > 0
        self._random = np.random.default_rng(comm.rank)

    def apply(self, matrix: PETSc.Mat, x: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """A x, or Aᵀ x."""
        return self.run(matrix.multTranspose if transposed else matrix.mult, x)

    def apply_to_any(self, matrix: PETSc.Mat, x: np.ndarray) -> np.ndarray:
        """A x, for an x that may be complex, or a view with gaps."""
        real = self.apply(matrix, x.real.copy())
        return real + 1j * self.apply(matrix, x.imag.copy()) if np.iscomplexobj(x) else real

    def run(self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], x: np.ndarray) -> np.ndarray:
        """The result of ``operation(x, result)``, on PETSc vectors that borrow the arrays."""
        result = np.zeros(self.local_size)
        self._in.placeArray(x)
        self._out.placeArray(result)
        try:
            operation(self._in, self._out)
        finally:
            self._in.resetArray()
            self._out.resetArray()
        return result

    def diagonal(self, matrix: PETSc.Mat) -> np.ndarray:
        """This rank's part of a matrix's diagonal."""
        matrix.getDiagonal(self._out)
        return self._out.array_r.copy()

    def restrict(self, x: np.ndarray) -> np.ndarray:
        """Zero the Dirichlet entries, in place."""
        x[..., self.fixed] = 0
        return x

    def gathered(self, loads: np.ndarray) -> np.ndarray:
        """Pᵀ b for each row b, whose tied entries go to the unknowns that they are tied to."""
        if self.ties is None:
            return loads
        rows = [
            self.apply(self.ties.prolongation, b, transposed=True) for b in np.atleast_2d(loads)
        ]
        return np.reshape(rows, loads.shape)

    def fill_tied(self, vectors: np.ndarray) -> np.ndarray:
        """Replace each row x by P x. The matrices do not see the entries that this changes."""
        if self.ties is not None:
            for vector in np.atleast_2d(vectors):
                vector[:] = self.apply(self.ties.prolongation, vector)
        return vectors

    def total(self, values: ArrayLike) -> np.ndarray:
        """The sum over the ranks."""
        total = np.array(values, dtype=float, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def peak(self, x: np.ndarray) -> float:
        """The largest magnitude on any rank, or infinity for NaN."""
        peak = np.maximum(x.max(initial=0.0), -x.min(initial=0.0))
        largest = np.array(peak if peak < np.inf else np.inf)
        self.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return float(largest)

    def everywhere(self, holds: np.ndarray) -> bool:
        """Whether a condition holds for all entries on all ranks."""
        return bool(self.comm.allreduce(bool(holds.all()), MPI.LAND))

    def random(self) -> np.ndarray:
        """A vector with entries from −½ to ½ on the free unknowns."""
        return self.restrict(self._random.random(self.local_size) - 0.5)

    def destroy(self) -> None:
        self._in.destroy()
        self._out.destroy()
