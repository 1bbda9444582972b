"""Values at Gauss points in every cell, and the integrals that are made of them."""

from __future__ import annotations

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracdolfinx._space.elements.bernstein import is_simplex
from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx._space.elements.quadrature import batches
from fracdolfinx.meshes._descent import Descent


class CellSamples:
    """A rule that is exact for the squares of polynomials of some degree.

    Attributes:
        points, weights: On the reference cell. The weights add up to 1.
        volumes: Of the owned cells.
    """

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self._mesh, self._degree = mesh, degree
        self.points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * degree)
        self.weights = weights / weights.sum()
        sizes = (b.measures.reshape(len(b.cells), -1) for b in batches(mesh, 1, owned_cells(mesh)))
        self.volumes = np.concatenate([np.zeros(0), *(size.sum(axis=1) for size in sizes)])

    def of(self, function: fem.Function, descent: Descent | None = None) -> np.ndarray:
        """As [cell, point, component]. With a descent, the function is on the parents' mesh."""
        V, points = function.function_space, self.points
        nodal = function.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[owned_cells(V.mesh)]]
        if descent is not None:
            nodal = descent.inherited(V.mesh.comm, nodal)
            points = descent.origins[:, None] + points @ descent.axes
        basis = V.element.basix_element.tabulate(0, points.reshape(-1, points.shape[-1]))
        return basis.reshape(*points.shape[:-1], nodal.shape[1]) @ nodal

    def of_degree(self, values: np.ndarray, degree: int) -> np.ndarray:
        """The root mean square of their polynomials of just this degree.

        It is as [cell, direction, component]. A box has a direction for each axis, and a simplex
        has one.
        """
        cell, kind = self._mesh.basix_cell(), basix.PolynomialType.legendre
        modes = basix.tabulate_polynomials(kind, cell, self._degree, self.points)
        modes *= basix.cell.volume(cell) ** 0.5
        if is_simplex(cell):
            ends = [basix.polynomials.dim(kind, cell, p) for p in range(self._degree + 1)]
            degrees = np.searchsorted(ends, np.arange(len(modes)), side="right")[None]
        else:
            dim = self._mesh.topology.dim
            degrees = np.indices((self._degree + 1,) * dim).reshape(dim, -1)
        return np.sqrt((degrees == degree) @ (modes * self.weights @ values) ** 2)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """The integrals of [cell, point, component], as [cell, component]."""
        return self.volumes[:, None] * (self.weights @ values)

    def integral(self, values: np.ndarray) -> np.ndarray:
        """Collective. For each component."""
        return np.asarray(self._mesh.comm.allreduce(self.by_cell(values).sum(axis=0)))


def corners_of(mesh: Mesh) -> np.ndarray:
    """As [owned cell, corner, 3]."""
    count = len(basix.geometry(mesh.basix_cell()))
    return mesh.geometry.x[mesh.geometry.dofmaps[0][owned_cells(mesh), :count]]
