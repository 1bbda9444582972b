"""A mesh's cells on this rank."""

from __future__ import annotations

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike


def owned_cells(mesh: Mesh) -> np.ndarray:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def cell_numbers(mesh: Mesh) -> np.ndarray:
    """The place of each owned cell in the mesh's input. A submesh has only its present order."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    try:
        return np.asarray(mesh.topology.original_cell_index[: cells.size_local], dtype=np.int64)
    except RuntimeError:
        return np.arange(*cells.local_range)


def sum_by_unknown(V: fem.FunctionSpace, values: ArrayLike) -> np.ndarray:
    """For each local unknown, the sum of values given as [owned cell, node]. Collective."""
    total = la.vector(V.dofmap.index_map)
    np.add.at(total.array, V.dofmap.list[owned_cells(V.mesh)], values)
    total.scatter_reverse(la.InsertMode.add)
    total.scatter_forward()
    return total.array


def by_cell(mesh: Mesh, values: np.ndarray, name: str | None = None) -> fem.Function:
    """A Function with one value in each owned cell. Collective."""
    function = fem.Function(V := fem.functionspace(mesh, ("DG", 0)), name=name)
    function.x.array[V.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function
