"""A test for positive definite matrices, by inertia or by conjugate gradients."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from fracdolfinx._reduction import settings
from fracdolfinx._reduction.options import Configured
from fracdolfinx._reduction.pencil import Pencil


def is_definite(pencil: Pencil, stage: int | None, pole: float, *, is_direct: bool) -> bool:
    """Whether the symmetric part of K + pole · C, or of C for no stage, is positive definite."""
    matrix = pencil.shifted(stage, pole)
    if not pencil.symmetric:
        transposed = matrix.transpose(PETSc.Mat())
        matrix.axpy(1.0, transposed, PETSc.Mat.Structure.UNKNOWN)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        transposed.destroy()
    choose = settings.factorisation if is_direct else settings.multigrid
    extra = {
        "mat_mumps_icntl_13": 1,  # count all pivots
        "mat_mumps_icntl_24": 1,
        "ksp_rtol": 1e-9,
        "ksp_max_it": 1000,
    }
    options = Configured({**choose(pencil.dimension, symmetric=True), **extra})
    ksp = PETSc.KSP().create(matrix.getComm())
    try:
        ksp.setOptionsPrefix(options.prefix)
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        pencil.run(ksp.solve, pencil.random(), np.zeros(pencil.local_size))
        if ksp.getConvergedReason() < 0:
            return False  # conjugate gradients stop at a direction of negative curvature
        if not is_direct:
            return True
        factor = ksp.getPC().getFactorMatrix()
        negative = factor.getInertia()[0]
        factor.destroy()
        return pencil.comm.bcast(negative) == 0
    finally:
        options.remove()
        ksp.destroy()
        matrix.destroy()
