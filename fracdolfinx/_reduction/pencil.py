"""The large matrices C and K, acting on plain arrays of this rank's unknowns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc


class Pencil:
    """C, and one K for each stage. Vectors keep their Dirichlet entries; solves leave them zero.

    ``nested`` promises that the pattern of each K holds that of C.

    Attributes:
        fixed: This rank's Dirichlet unknowns.
        size: The number of free unknowns on all ranks.
        masses: C's diagonal, a cheap stand-in for C as an inner product.
        fastest: About the largest eigenvalue.
        conserved: How many eigenvalues are known to be exactly zero.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        capacity: PETSc.Mat,
        stiffness: Sequence[PETSc.Mat],
        fixed: np.ndarray,
        dimension: int,
        *,
        nested: bool,
    ) -> None:
        self.comm, self.capacity, self.stiffness = comm, capacity, list(stiffness)
        self.fixed, self.dimension = fixed, dimension
        # In parallel, PETSc does not compare patterns, and adds unknown ones 100 times more slowly.
        has_one_pattern = nested and len({_entries(A) for A in (capacity, *stiffness)}) == 1
        structures = PETSc.Mat.Structure
        self._structure = structures.SAME if has_one_pattern else structures.UNKNOWN
        self._in, self._out = capacity.createVecs()
        self.local_size = self._in.getLocalSize()
        self.size = comm.allreduce(self.local_size - len(fixed))
        self.has_dirichlet = self.size < capacity.getSize()[0]
        self.conserved = 0
        self._random = np.random.default_rng(comm.rank)
        self.masses, *self.diagonals = (self._diagonal(A) for A in (capacity, *self.stiffness))
        probe = self._random.random(self.local_size) - 0.5
        self.symmetric_capacity = self._check(capacity, self.masses, probe, "c")
        self.symmetric = self.symmetric_capacity
        for matrix, diagonal in zip(self.stiffness, self.diagonals, strict=True):
            self.symmetric &= self._check(matrix, diagonal, probe, "k")
        if not self.symmetric_capacity:
            # SUPG can cancel a diagonal entry at an inlet without making C singular.
            starts, _, entries = capacity.getValuesCSR()
            largest = np.maximum.reduceat(np.append(entries, 0.0), starts[:-1])
            self.masses = np.maximum(self.masses, np.where(np.diff(starts) > 0, largest / 2, 0))
        self.masses[fixed] = np.where(self.masses[fixed] > 0, self.masses[fixed], 1.0)
        if empty := comm.allreduce(np.count_nonzero(self.masses <= 0)):
            raise ValueError(
                f"C is singular or negative at {empty} unknowns: the form c must give every free "
                "unknown a positive capacity, in all regions and components"
            )
        rates = np.abs(self.diagonals) / self.masses
        self.fastest = 4 * comm.allreduce(float(rates.max(initial=0.0)), MPI.MAX)

    @property
    def has_cheap_steps(self) -> bool:
        """With advection on a small mesh, many Krylov steps cost less than one error estimate."""
        return not self.symmetric and self.size < 5000

    def apply(self, matrix: PETSc.Mat, x: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        result = np.empty_like(x)
        self.run(matrix.multTranspose if transposed else matrix.mult, x, result)
        return result

    def run(self, operation: PETSc.Mat.mult, x: np.ndarray, result: np.ndarray) -> None:
        """Call ``operation(x, result)`` on PETSc vectors that borrow the arrays."""
        self._in.placeArray(x)
        self._out.placeArray(result)
        try:
            operation(self._in, self._out)
        finally:
            self._in.resetArray()
            self._out.resetArray()

    def restrict(self, x: np.ndarray) -> np.ndarray:
        """Zero the Dirichlet entries, in place."""
        x[..., self.fixed] = 0
        return x

    def total(self, values: ArrayLike) -> np.ndarray:
        """Sum over the ranks."""
        total = np.array(values, dtype=float, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def peak(self, x: np.ndarray) -> float:
        """The largest magnitude on any rank, or infinity for NaN."""
        peak = np.maximum(x.max(initial=0.0), -x.min(initial=0.0))
        largest = np.array(peak if peak < np.inf else np.inf)
        self.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return float(largest)

    def norm(self, x: np.ndarray) -> float:
        return float(np.sqrt(self.total((x * self.masses) @ x)))

    def leaves_constants(self, *, transposed: bool = False) -> bool:
        """Whether constants are steady (transposed: sums are), as far as rounding can tell."""
        ones = np.ones(self.local_size)
        return not self.has_dirichlet and all(
            self.peak(self.apply(K, ones, transposed=transposed) / self.masses)
            <= 1e-14 * self.fastest
            for K in self.stiffness
        )

    def random(self) -> np.ndarray:
        return self.restrict(self._random.random(self.local_size) - 0.5)

    def shifted(self, stage: int | None, pole: float) -> PETSc.Mat:
        """K + pole · C, or C for no stage, with the Dirichlet unknowns cut off from the rest."""
        if stage is None:
            matrix, diagonal = self.capacity.copy(), self.masses
        else:
            matrix = self.stiffness[stage].copy()
            matrix.axpy(pole, self.capacity, self._structure)
            diagonal = np.abs(self.diagonals[stage]) + pole * self.masses
        if self.has_dirichlet:
            matrix.zeroRowsColumns(self.fixed + matrix.getOwnershipRange()[0], self.peak(diagonal))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        return matrix

    def destroy(self) -> None:
        for item in (self.capacity, *self.stiffness, self._in, self._out):
            item.destroy()

    def _diagonal(self, matrix: PETSc.Mat) -> np.ndarray:
        matrix.getDiagonal(self._out)
        return self._out.array_r.copy()

    def _check(self, matrix: PETSc.Mat, diagonal: np.ndarray, probe: np.ndarray, name: str) -> bool:
        """Refuse NaN, and tell whether the matrix is symmetric, row by row up to rounding."""
        image = self.apply(matrix, probe)
        if not np.isfinite(self.peak(image)):
            raise ValueError(f"the form {name} gives NaN or infinity: check its coefficients")
        skew = np.abs(image - self.apply(matrix, probe, transposed=True))
        return self.comm.allreduce(bool((skew <= 1e-13 * np.abs(diagonal)).all()), MPI.LAND)


def _entries(matrix: PETSc.Mat) -> int:
    return int(matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])
