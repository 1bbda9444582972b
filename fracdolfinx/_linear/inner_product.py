"""The norm in which errors are measured, and two cheap stand-ins for it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fracdolfinx._linear.operator import ROW_ROUNDING, Matrix, Operator, row_maxima
from fracdolfinx._linear.unknowns import Unknowns

# A sketch of d numbers gives a norm to about 1/√(2d), here 6%, and can tell apart several times as
# many vectors as a history has.
SKETCH_LENGTH = 160
# Entries for each unknown: log₂ of the length, so that no two point loads fall together.
_SKETCH_ENTRIES = 8
# The largest eigenvalue of linear elements over K_ii / C_ii: 12/h² over 3/h² on a line.
_EIGENVALUE_OVER_DIAGONAL = 4


class Spectrum(NamedTuple):
    """Rough sizes of the eigenvalues of K against the norm, from the diagonals.

    Attributes:
        largest: The largest eigenvalue, which belongs to the smallest cell.
        typical: The largest in a cell of typical size. Tiny cells have no say in it.
    """

    largest: float
    typical: float


class InnerProduct:
    """⟨x, y⟩ = xᵀ M y, where M is the symmetric part of the sum of ``matrices``.

    Attributes:
        weights: M's diagonal D. Bases are orthonormal in xᵀ D y, which needs no matrix product.
        load_weights: A load over these is about the field that it stands for.
    """

    def __init__(self, unknowns: Unknowns, matrices: Sequence[Matrix]) -> None:
        self.unknowns, self.matrices = unknowns, list(matrices)
        self.weights = weights_of(matrices)
        at_fixed = self.weights[unknowns.fixed]
        self.weights[unknowns.fixed] = np.where(at_fixed > 0, at_fixed, 1.0)
        self.load_weights = self.weights

    def __call__(self, x: np.ndarray) -> float:
        """The norm of a real vector."""
        image = sum(self.unknowns.apply(matrix.petsc, x) for matrix in self.matrices)
        return float(np.sqrt(np.abs(self.unknowns.total(x @ image))))

    def length(self, x: np.ndarray) -> float:
        """√(xᵀ D x)."""
        return float(np.sqrt(self.unknowns.total((x * self.weights) @ x)))

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """xᵀ D y for each row x of ``left`` and each row y of ``right``, which may be a vector."""
        return self.unknowns.total(left @ (self.weights * right).T)

    def sketches(self, vectors: np.ndarray) -> np.ndarray:
        """S √D x for each row x: a short vector, linear in x, of about the same length."""
        local = [self._sketcher @ vector for vector in vectors]
        return self.unknowns.total(np.reshape(local, (len(vectors), SKETCH_LENGTH)))

    def spectrum(self, operator: Operator) -> Spectrum:
        """The largest of |K_ii| / D_i, and their geometric mean with the weights D_i."""
        K, diagonal, is_symmetric = operator.stiffness
        norm = 0.0 if is_symmetric else K.norm(PETSc.NormType.INFINITY)
        if self.unknowns.peak(diagonal) < ROW_ROUNDING * norm:  # K is skew, and has no diagonal
            diagonal = row_maxima(K, np.abs)
        ratios = _EIGENVALUE_OVER_DIAGONAL * np.abs(diagonal) / self.weights
        weights, logs = self.weights[ratios > 0], np.log(ratios[ratios > 0])
        moment, mass = self.unknowns.total([weights @ logs, weights.sum()])
        return Spectrum(self.unknowns.peak(ratios), float(np.exp(moment / mass)) if mass else 0.0)

    @cached_property
    def _sketcher(self) -> sparse.csc_array:
        """Each unknown goes, with random signs, into one place of each eighth of the sketch."""
        random = np.random.default_rng(self.unknowns.comm.rank)
        shape, width = (len(self.weights), _SKETCH_ENTRIES), SKETCH_LENGTH // _SKETCH_ENTRIES
        places = random.integers(width, size=shape) + width * np.arange(_SKETCH_ENTRIES)
        entries = random.choice([-1, 1], shape) * np.sqrt(self.weights / _SKETCH_ENTRIES)[:, None]
        starts = _SKETCH_ENTRIES * np.arange(len(self.weights) + 1)
        return sparse.csc_array(
            (entries.ravel(), places.ravel(), starts), (SKETCH_LENGTH, len(self.weights))
        )


def weights_of(matrices: Sequence[Matrix]) -> np.ndarray:
    """The diagonal of their sum, or its stand-in. It is 0 where they see nothing."""
    return np.sum([_weights_of(matrix) for matrix in matrices], axis=0)


def _weights_of(matrix: Matrix) -> np.ndarray:
    """The diagonal. SUPG can cancel an entry at an inlet, so then at least half a row's largest."""
    if matrix.symmetric:
        return matrix.diagonal
    return np.maximum(matrix.diagonal, row_maxima(matrix.petsc) / 2)
