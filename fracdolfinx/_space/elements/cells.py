"""A mesh's cells on this rank."""

from __future__ import annotations

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike

_MESSAGE_TAG = 1202  # the one with which DOLFINx makes its own index maps


def owned_cells(mesh: Mesh) -> np.ndarray:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def cell_numbers(mesh: Mesh) -> np.ndarray:
    """The place of each owned cell in the mesh's input. A submesh has only its present order."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    try:
        return np.asarray(mesh.topology.original_cell_index[: cells.size_local], dtype=np.int64)
    except RuntimeError:
        return np.arange(*cells.local_range)


def box_of(mesh: Mesh) -> np.ndarray:
    """The least and the greatest x, y and z, as two rows. Collective."""
    x = mesh.geometry.x
    ends = np.array(
        mesh.comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    )
    return np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])


def entities_of(mesh: Mesh, dim: int) -> np.ndarray:
    """The local number of each vertex, edge or face, as [owned cell, its place]. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, dim)
    listed = topology.connectivity(topology.dim, dim).array
    return np.asarray(listed.reshape(-1, len(basix.topology(mesh.basix_cell())[dim])))[
        owned_cells(mesh)
    ]


def index_map_with(comm: MPI.Comm, size: int, ghosts: np.ndarray) -> IndexMap:
    """Collective. For so many owned indices, and some global ones that other ranks own."""
    owners = np.searchsorted(np.cumsum(comm.allgather(size)), ghosts, side="right")
    return IndexMap(comm, size, ghosts.astype(np.int64), owners.astype(np.int32), _MESSAGE_TAG)


def summed(vector: la.Vector) -> np.ndarray:
    """Its entries, each added up over the ranks that share it. Collective."""
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


def sum_at(index_map: IndexMap, places: np.ndarray, values: ArrayLike) -> np.ndarray:
    """For each local index, the sum of the values that any rank puts there. Collective."""
    total = la.vector(index_map)
    np.add.at(total.array, places, values)
    return summed(total)


def sum_by_unknown(V: fem.FunctionSpace, values: ArrayLike) -> np.ndarray:
    """For each local unknown, the sum of values given as [owned cell, node]. Collective."""
    return sum_at(V.dofmap.index_map, V.dofmap.list[owned_cells(V.mesh)], values)


def by_cell(mesh: Mesh, values: np.ndarray, name: str | None = None) -> fem.Function:
    """A Function with one value in each owned cell. Collective."""
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)), name=name)
    fill_cells(function, values)
    return function


def fill_cells(function: fem.Function, values: np.ndarray) -> None:
    """Of a discontinuous Function, from [owned cell, node, component] or its like. Collective."""
    dofmap = function.function_space.dofmap
    nodes = dofmap.list[: len(values)]
    function.x.array.reshape(-1, dofmap.bs)[nodes] = values.reshape(*nodes.shape, dofmap.bs)
    function.x.scatter_forward()
