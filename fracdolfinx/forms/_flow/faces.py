"""Water as it crosses the faces of cells, and the Raviart-Thomas field of the lowest order.

On the reference cell, that field is Σ_f F_f φ_f, where F_f is the water that leaves through the
face f, and φ_f is a linear field with a flux of 1 there and of 0 through the other faces. Piola's
map, J φ / |det J|, keeps these fluxes in the real cell.
"""

from __future__ import annotations

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracdolfinx._space.elements.cells import entities_of, fill_cells, sum_at
from fracdolfinx.meshes._descent import Descent


class FaceFlux:
    """A field that can be refilled.

    Attributes:
        discharge: The flux times the thickness, as UFL.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._reference, mesh = fem.Function(space), space.mesh
        self.discharge = ufl.Jacobian(mesh) * self._reference / abs(ufl.JacobianDeterminant(mesh))

    @staticmethod
    def space(mesh: Mesh, degree: int) -> fem.FunctionSpace:
        return fem.functionspace(mesh, ("DG", degree, (mesh.topology.dim,)))

    def fill(self, outflows: np.ndarray, values: np.ndarray | None) -> None:
        """From the water that leaves [owned cell, face], unless its own ``values`` are known."""
        V = self._reference.function_space
        if values is None:
            values = np.tensordot(outflows, unit_fields(V.mesh, V.element.interpolation_points), 1)
        fill_cells(self._reference, values)


def unit_fields(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """The φ_f, as [face, point, axis].

    On a simplex, φ_f = (x − the opposite corner) / (dimension · volume). On a box with the normals
    n_f, φ_f = n_f (1 + n_f·(x − the face's centre)).
    """
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    corners, faces = basix.geometry(cell), basix.topology(cell)[dim - 1]
    if len(corners) == dim + 1:
        opposite = [np.delete(corners, face, axis=0) for face in faces]
        return (points - np.array(opposite)) / (dim * basix.cell.volume(cell))
    normals = face_vectors(mesh)[:, None]
    return normals * (1 + np.vecdot(normals, points - face_centres(mesh)[:, None]))[..., None]


def face_centres(mesh: Mesh) -> np.ndarray:
    """On the reference cell."""
    corners, faces = basix.geometry(mesh.basix_cell()), basix.topology(mesh.basix_cell())[-2]
    return np.array([corners[face].mean(axis=0) for face in faces])


def face_vectors(mesh: Mesh) -> np.ndarray:
    """Each face's outward normal times its size, on the reference cell."""
    cell = mesh.basix_cell()
    normals = basix.cell.facet_outward_normals(cell)
    if mesh.topology.dim == 1:
        return normals
    # Size times n is n / max |n_i| times the size of a face on an axis's plane.
    on_plane = 1 / 2 if cell == basix.CellType.tetrahedron else 1
    return on_plane * normals / np.abs(normals).max(axis=1, keepdims=True)


def facets_of(mesh: Mesh) -> np.ndarray:
    """The local number of each facet, as [owned cell, face]."""
    return entities_of(mesh, mesh.topology.dim - 1)


def both_sides(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Collective. For each [owned cell, face], the sum over the cells that share that facet."""
    facets = facets_of(mesh)
    return sum_at(mesh.topology.index_map(mesh.topology.dim - 1), facets, values)[facets]


def is_inner(mesh: Mesh) -> np.ndarray:
    """Collective. Whether each [owned cell, face] has a neighbour."""
    return both_sides(mesh, np.ones(facets_of(mesh).shape)) > 1


def inherited(mesh: Mesh, outflows: np.ndarray, descent: Descent) -> np.ndarray:
    """The outflows of a refined mesh's cells, in the very field that their parents' outflows make.

    ``outflows`` are the parents', as [cell, stage, face].
    """
    cells, faces = len(descent.parents), outflows.shape[-1]
    centres = descent.origins[:, None] + face_centres(mesh) @ descent.axes
    # By Nanson's formula, as [cell, face, axis] in the parent.
    areas = descent.shares[:, None, None] * face_vectors(mesh) @ np.linalg.inv(descent.axes).mT
    fields = unit_fields(mesh, centres.reshape(-1, mesh.topology.dim))
    fields = fields.reshape(faces, cells, faces, mesh.topology.dim)
    return np.einsum("csg,gcf->csf", outflows, np.vecdot(fields, areas))
