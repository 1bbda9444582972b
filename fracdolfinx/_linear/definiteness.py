"""Tests for positive definite matrices, by inertia or by conjugate gradients."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from fracdolfinx._errors import SolveError
from fracdolfinx._linear import settings
from fracdolfinx._linear.hierarchy import Hierarchy
from fracdolfinx._linear.inner_product import InnerProduct
from fracdolfinx._linear.operator import Operator
from fracdolfinx._linear.options import Configured, Options
from fracdolfinx._linear.unknowns import Unknowns

# With n cells across, the smallest eigenvalue is near 1/n² of the largest. The search starts well
# below that, since SLEPc converges faster for a shift that is small against the gaps.
_FIRST_FRACTION = 0.025
_STEP, _STEPS = 4, 40  # enough for 24 decades


def definite_shift(operator: Operator, norm: InnerProduct) -> float:
    """A small σ for which K + σ C is positive definite, so that −σ is below every eigenvalue."""
    unknowns = operator.unknowns
    cells_across = unknowns.size ** (1 / max(unknowns.dimension, 1))
    shift = _FIRST_FRACTION * (norm.spectrum(operator).typical or 1.0) / cells_across**2
    is_direct = settings.prefers_direct(operator)
    for _ in range(_STEPS):
        if is_definite(operator, operator.shifted(shift), is_direct=is_direct):
            return float(shift)
        shift *= _STEP
    raise SolveError("found no lower bound for the eigenvalues: check that c is positive")


def is_definite(
    operator: Operator, weights: np.ndarray, *, is_direct: bool, margin: float = 0.0
) -> bool:
    """Whether T + Tᵀ is positive definite at these weights, once its diagonal gains a fraction."""
    unknowns, matrix = operator.unknowns, operator.at(weights)
    try:
        if margin:
            diagonal = matrix.getDiagonal()
            diagonal.scale(1 + margin)
            matrix.setDiagonal(diagonal)
            diagonal.destroy()
        if not operator.symmetric:
            transposed = matrix.transpose(PETSc.Mat())
            matrix.axpy(1.0, transposed, PETSc.Mat.Structure.UNKNOWN)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            transposed.destroy()
        if is_direct:
            return _has_no_negative_pivot(unknowns, matrix)
        has_levels = not settings.has("hypre") or _has_definite_levels(unknowns, matrix)
        return has_levels and _has_no_negative_direction(unknowns, matrix)
    finally:
        matrix.destroy()


def _has_no_negative_pivot(unknowns: Unknowns, matrix: PETSc.Mat) -> bool:
    """By Sylvester's law of inertia, L D Lᵀ has as many negative eigenvalues as D."""
    # PETSc's own factorisation is serial.
    whole = matrix if settings.has("mumps") else matrix.getRedundantMatrix(unknowns.comm.size)
    try:
        with _solver(whole, settings.counting_pivots(unknowns.dimension)) as ksp:
            ksp.setUp()
            if ksp.getPC().getFailedReason():
                return False
            return bool(unknowns.comm.bcast(ksp.getPC().getFactorMatrix().getInertia()[0]) == 0)
    finally:
        if whole is not matrix:
            whole.destroy()


def _has_definite_levels(unknowns: Unknowns, matrix: PETSc.Mat) -> bool:
    """Multigrid would invert a negative direction on a coarse level, and so hide it from CG."""
    hierarchy = Hierarchy(matrix, unknowns.dimension)
    try:
        return all(level.getDiagonal().min()[1] > 0 for level in hierarchy.matrices) and (
            hierarchy.sizes[0] > settings.COARSEST
            or _has_no_negative_pivot(unknowns, [*hierarchy.matrices, matrix][0])
        )
    finally:
        hierarchy.destroy()


def _has_no_negative_direction(unknowns: Unknowns, matrix: PETSc.Mat) -> bool:
    """Conjugate gradients stop at one. A solve to nine digits leaves none unexplored."""
    cycle = settings.multigrid(unknowns.dimension, symmetric=True, ranks=unknowns.comm.size)
    with _solver(matrix, {**cycle, "ksp_rtol": 1e-9, "ksp_max_it": 1000}) as ksp:
        unknowns.run(ksp.solve, unknowns.random())
        return bool(ksp.getConvergedReason() > 0)


@contextmanager
def _solver(matrix: PETSc.Mat, options: Options) -> Iterator[PETSc.KSP]:
    configured, ksp = Configured(options), PETSc.KSP().create(matrix.getComm())
    try:
        ksp.setOptionsPrefix(configured.prefix)
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        yield ksp
    finally:
        configured.remove()
        ksp.destroy()
