"""The operator T = Σ w_j C_j + w_K K, for any weights."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fracdolfinx import _checks
from fracdolfinx._errors import InputError
from fracdolfinx._linear.constraints import Constraints
from fracdolfinx._linear.unknowns import Unknowns

# The rounding of a row's sum, over its diagonal entry: some hundreds of entries, each off by 1e-16.
ROW_ROUNDING = 1e-13


class Matrix(NamedTuple):
    """An assembled form, with what is known of it."""

    petsc: PETSc.Mat
    diagonal: np.ndarray
    symmetric: bool

    @classmethod
    def checked(cls, unknowns: Unknowns, matrix: PETSc.Mat, name: str) -> Matrix:
        """Refuse NaN, and test for symmetry: A x = Aᵀ x, row by row, for a random x."""
        probe = np.random.default_rng(unknowns.comm.rank).random(unknowns.local_size) - 0.5
        image, diagonal = unknowns.apply(matrix, probe), unknowns.diagonal(matrix)
        if not unknowns.peak(image) < _checks.LARGEST:
            raise InputError(
                f"the form {name} gives NaN or overflows: check its coefficients and their units"
            )
        skew = np.abs(image - unknowns.apply(matrix, probe, transposed=True))
        sizes = np.abs(diagonal) if diagonal.all() else row_maxima(matrix, np.abs)
        return cls(matrix, diagonal, unknowns.everywhere(skew <= ROW_ROUNDING * sizes))


def row_maxima(
    matrix: PETSc.Mat, of: Callable[[np.ndarray], np.ndarray] = np.positive
) -> np.ndarray:
    """The largest entry in each of this rank's rows, or the largest of a function of them."""
    starts, _, entries = matrix.getValuesCSR()
    return np.maximum.reduceat(of(entries), starts[:-1]) if len(entries) else np.zeros(0)


class Operator:
    """The matrices of one stage: each term's C, and then K. Weights follow that order.

    At a point s of the Laplace domain, the weights are each term's g(s), and 1 for K.
    All matrices have the same pattern, with the whole diagonal in it.

    Attributes:
        constraints: None, unless C is singular.
        power: The β with which C (C⁻¹K)^β stands for K. Only the reduced problem applies it.
        conserved: How many eigenvalues are known to be exactly zero.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        matrices: Sequence[Matrix],
        *,
        constraints: Constraints | None = None,
        power: float = 1.0,
    ) -> None:
        self.unknowns, self.matrices = unknowns, list(matrices)
        self.constraints, self.power, self.conserved = constraints, power, 0
        *self.capacities, self.stiffness = self.matrices
        self.symmetric = all(matrix.symmetric for matrix in matrices)

    def shifted(self, shift: float) -> np.ndarray:
        """The weights of K + shift · C, where C is the sum of the terms."""
        return np.append(np.full(len(self.capacities), shift), 1.0)

    @property
    def capacity_alone(self) -> np.ndarray:
        """The weights of C."""
        return np.append(np.ones(len(self.capacities)), 0.0)

    def apply(self, weights: ArrayLike, x: np.ndarray) -> np.ndarray:
        """T x, for real weights."""
        pairs = zip(np.asarray(weights), self.matrices, strict=True)
        images = (w * self.unknowns.apply(matrix.petsc, x) for w, matrix in pairs if w)
        return sum(images, np.zeros(self.unknowns.local_size))

    def residual(self, load: np.ndarray, vectors: Iterable[np.ndarray]) -> np.ndarray:
        """load − Σ A_k x_k, in place, on the free unknowns, with a vector for each matrix."""
        for matrix, vector in zip(self.matrices, vectors, strict=True):
            load -= self.unknowns.apply(matrix.petsc, vector)
        return self.unknowns.restrict(load)

    def at(self, weights: np.ndarray) -> PETSc.Mat:
        """T as a new matrix, with each fixed or pinned unknown alone in its row and column."""
        unknowns, total = self.unknowns, self.stiffness.petsc.copy()
        if weights[-1] != 1:
            total.scale(weights[-1])
        for weight, matrix in zip(weights[:-1], self.capacities, strict=True):
            total.axpy(weight, matrix.petsc, PETSc.Mat.Structure.SAME)
        used = [matrix for w, matrix in zip(weights, self.matrices, strict=True) if w]
        pinned = unknowns.fixed[:0] if self.constraints is None else self.constraints.pinned
        if not unknowns.everywhere(np.array(len(unknowns.fixed) + len(pinned) == 0)):
            largest = unknowns.peak(unknowns.diagonal(total)) or 1.0
            rows = np.append(unknowns.fixed, pinned) + total.getOwnershipRange()[0]
            total.zeroRowsColumns(rows, largest)
        total.setOption(PETSc.Mat.Option.SYMMETRIC, all(matrix.symmetric for matrix in used))
        return total

    def solved(self, solve: Callable[[np.ndarray], np.ndarray], right: np.ndarray) -> np.ndarray:
        """T⁻¹ right, by a solver for the matrix of :meth:`at`."""
        if self.constraints is None:
            return solve(right)
        return self.constraints.centred(solve(self.constraints.compatible(right)))

    def row_sums(self, *, transposed: bool = False) -> np.ndarray:
        """K 1, or Kᵀ 1, with 0 wherever that is mere rounding."""
        ones, stiffness = np.ones(self.unknowns.local_size), self.stiffness
        sums = self.unknowns.apply(stiffness.petsc, ones, transposed=transposed)
        return np.where(np.abs(sums) <= ROW_ROUNDING * np.abs(stiffness.diagonal), 0.0, sums)

    def leaves_constants(self, *, transposed: bool = False) -> bool:
        """Whether constants are steady (transposed: sums are), as far as rounding can tell."""
        unknowns = self.unknowns
        return not unknowns.has_dirichlet and unknowns.everywhere(
            self.row_sums(transposed=transposed) == 0
        )
