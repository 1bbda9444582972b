"""Where the cells of a refined mesh lie in those of the mesh that it was made from."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracdolfinx._parallel import fetch


class Descent(NamedTuple):
    """For each owned cell. Its reference point ξ is origin + ξ @ axes in its parent.

    Attributes:
        ancestor: The UFL number of the parents' mesh.
        parents: By their global numbers.
    """

    ancestor: int
    parents: np.ndarray
    origins: np.ndarray
    axes: np.ndarray

    @classmethod
    def identity(cls, mesh: Mesh) -> Descent:
        dim = mesh.topology.dim
        cells = np.arange(*mesh.topology.index_map(dim).local_range)
        axes = np.tile(np.eye(dim), (len(cells), 1, 1))
        return cls(mesh.ufl_domain().ufl_id(), cells, np.zeros((len(cells), dim)), axes)

    @property
    def shares(self) -> np.ndarray:
        """Each cell's part of its parent's reference volume."""
        return np.abs(np.linalg.det(self.axes))

    def inherited(self, comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
        """Collective. The parents' rows, from those of each rank's own cells of their mesh."""
        return fetch(comm, values, self.parents)

    def after(self, comm: MPI.Comm, earlier: Descent) -> Descent:
        """Collective. From the parents' own parents."""
        parents, origins, axes = (self.inherited(comm, part) for part in earlier[1:])
        return Descent(
            earlier.ancestor, parents, origins + np.vecmat(self.origins, axes), self.axes @ axes
        )


# A mesh whose flow is given by cell is listed here, and then so is each that is refined from it.
DESCENTS: WeakKeyDictionary[Mesh, Descent] = WeakKeyDictionary()
