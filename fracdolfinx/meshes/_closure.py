"""Which edges must be halved with those that are wanted, so that no node hangs."""

from __future__ import annotations

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from mpi4py import MPI
from scipy import sparse

from fracdolfinx._space.elements.bernstein import is_simplex
from fracdolfinx._space.elements.cells import entities_of, owned_cells, sum_at
from fracdolfinx.meshes._children import edge_axes, edge_ends

WHOLE = -1  # the turn of an edge that is not halved


def turns_of(mesh: Mesh, is_wanted: np.ndarray) -> np.ndarray:
    """Collective. For each [owned cell, edge], its turn among the cell's halved edges, or WHOLE."""
    if not is_simplex(mesh.basix_cell()):
        axes = edge_axes(mesh.basix_cell())
        by_axis = is_wanted @ (axes[:, None] == np.arange(mesh.topology.dim))
        return np.where(BoxRows(mesh).means(by_axis)[:, axes] > 0, 0, WHOLE)
    edges = entities_of(mesh, 1)
    numbers = mesh.topology.index_map(1).local_to_global(edges.ravel()).reshape(edges.shape)
    places = np.lexsort((numbers, -_lengths(mesh))).argsort(axis=1)
    is_halved = _with_longest_edges(mesh, edges, is_wanted, places)
    turns = np.where(is_halved, places, places.shape[1]).argsort(axis=1).argsort(axis=1)
    return np.where(is_halved, turns, WHOLE)


class BoxRows:
    """Parallel edges of a box are halved together, so a cut runs through a whole row of boxes."""

    def __init__(self, mesh: Mesh) -> None:
        """Collective."""
        self._comm, edges = mesh.comm, entities_of(mesh, 1)
        axes, index_map = edge_axes(mesh.basix_cell()), mesh.topology.index_map(1)
        along_axes = edges[:, np.unique(axes, return_index=True)[1]]
        size = index_map.size_local + index_map.num_ghosts
        pieces = _components(edges.ravel(), along_axes[:, axes].ravel(), size).astype(np.int64)
        counts = self._comm.allgather(int(pieces.max(initial=-1)) + 1)
        pieces += sum(counts[: self._comm.rank])
        # Pieces on several ranks are one row if they share an edge.
        of_owners = la.vector(index_map, dtype=np.int64)
        of_owners.array[:] = pieces
        of_owners.scatter_forward()
        links = np.column_stack([pieces, of_owners.array])[np.unique(edges)]
        links = np.unique(links[links[:, 0] != links[:, 1]], axis=0)
        one, other = np.vstack(self._comm.allgather(links)).T
        rows = _components(one, other, sum(counts))
        self._numbers, self._count = rows[pieces[along_axes]], int(rows.max()) + 1

    def means(self, values: np.ndarray) -> np.ndarray:
        """Collective. For each [owned cell, axis], the mean of such values over its row."""
        sums, sizes = (
            self._comm.allreduce(np.bincount(self._numbers.ravel(), weights, self._count))
            for weights in (values.ravel(), None)
        )
        return np.asarray(sums[self._numbers] / sizes[self._numbers])


def _components(one: np.ndarray, other: np.ndarray, size: int) -> np.ndarray:
    """A number for each of so many items, which all that are linked have in common."""
    links = sparse.coo_array((np.ones(len(one)), (one, other)), (size, size))
    return np.asarray(sparse.csgraph.connected_components(links, directed=False)[1])


def _with_longest_edges(
    mesh: Mesh, edges: np.ndarray, is_wanted: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """A triangle that is cut at all is cut at its longest edge, which keeps its angles sound."""
    if mesh.topology.dim == 1:
        return is_wanted
    triangles = [face[1] for face in basix.cell.sub_entity_connectivity(mesh.basix_cell())[2]]
    is_halved = is_wanted
    while True:
        before, is_halved = (
            is_halved,
            sum_at(mesh.topology.index_map(1), edges, is_halved)[edges] > 0,
        )
        for own in map(np.array, triangles):
            cells = np.flatnonzero(is_halved[:, own].any(axis=1))
            is_halved[cells, own[places[cells][:, own].argmin(axis=1)]] = True
        if mesh.comm.allreduce(np.array_equal(is_halved, before), MPI.LAND):
            return is_halved


def _lengths(mesh: Mesh) -> np.ndarray:
    """With heights stretched until the usual cell is as high as it is wide, as layers need."""
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][owned_cells(mesh)]]
    vectors = np.diff(nodes[:, edge_ends(mesh.basix_cell())], axis=2)[:, :, 0]
    if mesh.topology.dim == 3:
        extents = mesh.comm.allreduce(np.ptp(nodes, axis=1).sum(axis=0))
        vectors[..., 2] *= extents[:2].mean() / extents[2]
    return np.sum(vectors**2, axis=2)
