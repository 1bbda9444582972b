"""One multigrid hierarchy for all poles.

Coarse spaces that suit K + pole · C also suit every higher pole, and a Galerkin product is linear
in the matrix. So BoomerAMG coarsens once, and a further pole costs one sum on each level.
"""

from __future__ import annotations

from functools import cached_property

from petsc4py import PETSc

from fracdolfinx._reduction import settings
from fracdolfinx._reduction.options import Configured


class Hierarchy:
    """The coarse levels of ``matrix``, which is K + pole · C. Lists start at the coarsest.

    Attributes:
        matrices: The coarse levels' Galerkin products.
        sizes: The number of unknowns on each level, with the finest.
    """

    def __init__(self, matrix: PETSc.Mat, capacity: PETSc.Mat, pole: float, dimension: int) -> None:
        self.pole, self._capacity = pole, capacity
        options = Configured(settings.coarsening(dimension))
        pc = PETSc.PC().create(matrix.getComm())
        try:
            pc.setOptionsPrefix(options.prefix)
            pc.setOperators(matrix)
            pc.setFromOptions()
            pc.setUp()
            levels = range(pc.getMGLevels() - 1)
            self._interpolations = [pc.getMGInterpolation(level + 1) for level in levels]
            self.matrices = [pc.getMGSmoother(level).getOperators()[0] for level in levels]
        finally:
            options.remove()
            pc.destroy()
        self.sizes = [level.getSize()[0] for level in (*self.matrices, matrix)]

    def fill(self, pc: PETSc.PC, pole: float) -> None:
        """Make a multigrid preconditioner, for this or a higher pole."""
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(self.matrices) + 1)
        for level, interpolation in enumerate(self._interpolations):
            matrix = self.matrices[level]
            if pole != self.pole:
                matrix = matrix.copy()
                matrix.axpy(pole - self.pole, self._capacities[level], PETSc.Mat.Structure.UNKNOWN)
            pc.setMGInterpolation(level + 1, interpolation)
            pc.getMGSmoother(level).setOperators(matrix)

    def destroy(self) -> None:
        for matrix in (*self._interpolations, *self.matrices, *vars(self).get("_capacities", ())):
            matrix.destroy()

    @cached_property
    def _capacities(self) -> list[PETSc.Mat]:
        matrices = [self._capacity]
        for interpolation in reversed(self._interpolations):
            product = matrices[0].ptap(interpolation)
            matrices.insert(0, product.copy())  # the product holds on to its large work space
            product.destroy()
        return matrices[:-1]
