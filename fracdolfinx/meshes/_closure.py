"""Which edges must be halved with those that are wanted, so that no node hangs."""

from __future__ import annotations

import basix
import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI
from scipy import sparse

from fracdolfinx._space.elements.bernstein import is_simplex
from fracdolfinx._space.elements.cells import entities_of, owned_cells, sum_at
from fracdolfinx.meshes._children import edge_axes, edge_ends

WHOLE = -1  # the turn of an edge that is not halved


def turns_of(mesh: Mesh, is_wanted: np.ndarray) -> np.ndarray:
    """Collective. For each [owned cell, edge], its turn among the cell's halved edges, or WHOLE."""
    edges = entities_of(mesh, 1)
    if not is_simplex(mesh.basix_cell()):
        return np.where(_whole_rows(mesh, edges, is_wanted), 0, WHOLE)
    numbers = mesh.topology.index_map(1).local_to_global(edges.ravel()).reshape(edges.shape)
    places = np.lexsort((numbers, -_lengths(mesh))).argsort(axis=1)
    is_halved = _with_longest_edges(mesh, edges, is_wanted, places)
    turns = np.where(is_halved, places, places.shape[1]).argsort(axis=1).argsort(axis=1)
    return np.where(is_halved, turns, WHOLE)


def _whole_rows(mesh: Mesh, edges: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
    """Parallel edges of a box go together, so a cut runs through the whole mesh."""
    axes, index_map = edge_axes(mesh.basix_cell()), mesh.topology.index_map(1)
    first_parallel = np.unique(axes, return_index=True)[1][axes]
    links = np.ones(edges.size), (edges.ravel(), edges[:, first_parallel].ravel())
    size = index_map.size_local + index_map.num_ghosts
    rows = sparse.csgraph.connected_components(sparse.coo_array(links, (size, size)), False)[1]
    is_halved = is_wanted
    while True:
        is_shared = sum_at(index_map, edges, is_halved) > 0
        is_halved, before = np.isin(rows[edges], rows[is_shared]), is_halved
        if mesh.comm.allreduce(np.array_equal(is_halved, before), MPI.LAND):
            return is_halved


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
