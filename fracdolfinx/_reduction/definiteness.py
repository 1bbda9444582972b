"""Tests for positive definite matrices, by inertia or by conjugate gradients."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from fracdolfinx._reduction import settings
from fracdolfinx._reduction.hierarchy import Hierarchy
from fracdolfinx._reduction.options import Configured, Options
from fracdolfinx._reduction.pencil import Pencil
from fracdolfinx._reduction.solvers import SolveError


def pole_below(pencil: Pencil) -> float:
    """A small pole with every eigenvalue of the first stage to the right of its negative."""
    rates = np.abs(pencil.diagonals[0]) / pencil.masses
    logs, count = pencil.total([np.log(rates[rates > 0]).sum(), np.count_nonzero(rates)])
    pole = 0.1 * np.exp(logs / max(count, 1)) * pencil.size ** (-2 / max(pencil.dimension, 1))
    for _ in range(40):
        if is_definite(pencil, 0, pole, is_direct=settings.prefers_direct(pencil)):
            return float(pole)
        pole *= 4
    raise SolveError("found no lower bound for the eigenvalues: check that c is positive")


def is_definite(pencil: Pencil, stage: int | None, pole: float, *, is_direct: bool) -> bool:
    """Whether the symmetric part of K + pole · C, or of C for no stage, is positive definite."""
    matrix = pencil.shifted(stage, pole)
    try:
        if not pencil.symmetric:
            transposed = matrix.transpose(PETSc.Mat())
            matrix.axpy(1.0, transposed, PETSc.Mat.Structure.UNKNOWN)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            transposed.destroy()
        if is_direct:
            return _has_no_negative_pivot(pencil, matrix)
        return _has_definite_levels(pencil, matrix) and _has_no_negative_direction(pencil, matrix)
    finally:
        matrix.destroy()


def _has_no_negative_pivot(pencil: Pencil, matrix: PETSc.Mat) -> bool:
    counting = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1}  # all pivots, and null ones
    options = {**settings.factorisation(pencil.dimension, symmetric=True), **counting}
    with _solver(matrix, options) as ksp:
        ksp.setUp()
        if ksp.getPC().getFailedReason():
            return False
        return pencil.comm.bcast(ksp.getPC().getFactorMatrix().getInertia()[0]) == 0


def _has_definite_levels(pencil: Pencil, matrix: PETSc.Mat) -> bool:
    """Multigrid would invert a negative direction on a coarse level, and so hide it from CG."""
    hierarchy = Hierarchy(matrix, pencil.capacity, 0.0, pencil.dimension)
    try:
        return all(level.getDiagonal().min()[1] > 0 for level in hierarchy.matrices) and (
            hierarchy.sizes[0] > settings.COARSEST
            or _has_no_negative_pivot(pencil, [*hierarchy.matrices, matrix][0])
        )
    finally:
        hierarchy.destroy()


def _has_no_negative_direction(pencil: Pencil, matrix: PETSc.Mat) -> bool:
    """Conjugate gradients stop at one."""
    cycle = settings.multigrid(pencil.dimension, symmetric=True, ranks=pencil.comm.size)
    with _solver(matrix, {**cycle, "ksp_rtol": 1e-9, "ksp_max_it": 1000}) as ksp:
        pencil.run(ksp.solve, pencil.random(), np.zeros(pencil.local_size))
        return ksp.getConvergedReason() > 0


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
