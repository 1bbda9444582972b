"""Lagrange spaces whose functions may jump across some facets, and are continuous elsewhere.

Such a space has the usual element, and a numbering of its own: cells share a node only if a path
around that node joins them without crossing a break.

Each node of each cell has a slot, which is global and its own. Slots that are joined on one rank
have one label there. The least slot among all that are joined is their first, and their unknown.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import cpp, fem, la
from dolfinx.common import IndexMap
from dolfinx.graph import adjacencylist
from dolfinx.mesh import Mesh
from mpi4py import MPI
from scipy import sparse

from fracdolfinx._parallel import fetch
from fracdolfinx._space.elements.cells import index_map_with, owned_cells, sum_at
from fracdolfinx._space.elements.rows import has_same_unknowns


def broken_space(
    V: fem.FunctionSpace, is_break: np.ndarray, uniform: np.ndarray | None = None
) -> fem.FunctionSpace:
    """Collective. A continuous space, parted at some local facets. The mesh needs ghost cells.

    In hexahedra that have edges in the direction ``uniform``, functions are constant along those.
    """
    pairs = _across_facets(V, is_break)
    if uniform is not None:
        pairs = np.hstack([pairs, _along(V, uniform)])
    size = V.dofmap.list.size
    links = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (size, size))
    labels = sparse.csgraph.connected_components(links, False)[1]
    return with_shared_nodes(V, labels.reshape(V.dofmap.list.shape))


def with_shared_nodes(V: fem.FunctionSpace, labels: np.ndarray) -> fem.FunctionSpace:
    """Collective. The [local cell, node] that have one label, on any rank, become one unknown."""
    firsts = _first_joined(V, labels)
    comm, owned = V.mesh.comm, len(owned_cells(V.mesh))
    is_first = (firsts == _slots_of(V))[:owned].ravel()
    count = int(is_first.sum())
    start = comm.exscan(count) or 0
    numbers = fetch(comm, start + np.cumsum(is_first) - 1, firsts.ravel())
    is_ghost = (numbers < start) | (numbers >= start + count)
    ghosts, places = np.unique(numbers[is_ghost], return_inverse=True)
    numbers -= start
    numbers[is_ghost] = count + places
    return renumbered(V, index_map_with(comm, count, ghosts), numbers.reshape(firsts.shape))


def _slots_of(V: fem.FunctionSpace) -> np.ndarray:
    """A global number for each [local cell, node], which no other cell shares."""
    count, nodes = V.dofmap.list.shape
    cells = V.mesh.topology.index_map(V.mesh.topology.dim)
    numbers = cells.local_to_global(np.arange(count, dtype=np.int32))
    return numbers[:, None] * nodes + np.arange(nodes)


def with_components(V: fem.FunctionSpace, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Collective. The Lagrange space on the same nodes, whose values have another shape."""
    plain = fem.functionspace(V.mesh, ("Lagrange", V.ufl_element().degree, shape or None))
    return renumbered(plain, V.dofmap.index_map, V.dofmap.list)


def has_breaks(V: fem.FunctionSpace) -> bool:
    """Collective. Whether it has other unknowns than its element gives by itself."""
    return not has_same_unknowns(V, fem.functionspace(V.mesh, V.ufl_element()))


def unknowns_on(V: fem.FunctionSpace, dim: int, entities: np.ndarray) -> np.ndarray:
    """Collective. Those of some cells; or those on other entities, from each side of a break."""
    if dim == V.mesh.topology.dim:
        return fem.locate_dofs_topological(V, dim, entities)
    plain = fem.functionspace(V.mesh, V.ufl_element())
    is_on = np.isin(plain.dofmap.list, fem.locate_dofs_topological(plain, dim, entities))
    return np.flatnonzero(sum_at(V.dofmap.index_map, V.dofmap.list[is_on], 1)).astype(np.int32)


def _across_facets(V: fem.FunctionSpace, is_break: np.ndarray) -> np.ndarray:
    """As [end, pair], the nodes of local cells that meet on a facet which is no break."""
    topology, unknowns, layout = V.mesh.topology, V.dofmap.list, V.dofmap.dof_layout
    dim, sides = topology.dim - 1, V.mesh.ufl_cell().num_facets
    facets = topology.connectivity(dim + 1, dim).array
    closures = np.array([layout.entity_closure_dofs(dim, side) for side in range(sides)])
    places = np.arange(unknowns.size).reshape(unknowns.shape)[:, closures]
    places = places.reshape(len(facets), closures.shape[1])
    # Sorted by their continuous unknowns, a facet's nodes match from side to side.
    places = np.take_along_axis(places, unknowns.ravel()[places].argsort(), axis=1)
    order = np.argsort(facets)
    is_pair = (np.diff(facets[order]) == 0) & ~is_break[facets[order[1:]]]
    return np.array([places[order[:-1][is_pair]].ravel(), places[order[1:][is_pair]].ravel()])


def _along(V: fem.FunctionSpace, direction: np.ndarray) -> np.ndarray:
    """Likewise, each node of a hexahedron with the first on its line in that direction."""
    corners, points = V.mesh.geometry.x[V.mesh.geometry.dofmaps[0]], V.element.interpolation_points
    edges = corners[:, [1, 2, 4]] - corners[:, :1]
    axes = np.argmax(np.abs(edges @ direction) / np.linalg.norm(edges, axis=2), axis=1)
    lines = (np.delete(points, axis, axis=1).round(9) for axis in range(3))
    firsts = np.array([(x[:, None] == x).all(axis=2).argmax(axis=1) for x in lines])
    nodes = np.arange(V.dofmap.list.size).reshape(V.dofmap.list.shape)
    return np.array([nodes.ravel(), np.take_along_axis(nodes, firsts[axes], axis=1).ravel()])


def _first_joined(V: fem.FunctionSpace, labels: np.ndarray) -> np.ndarray:
    """The least slot that each is joined to, on any rank."""
    cells = V.mesh.topology.index_map(V.mesh.topology.dim)
    firsts = la.vector(cells, labels.shape[1], dtype=np.int64)
    firsts.array[:] = _slots_of(V).ravel()
    while True:
        before, least = firsts.array.copy(), np.full(labels.size, np.iinfo(np.int64).max)
        np.minimum.at(least, labels.ravel(), before)
        firsts.array[:] = least[labels.ravel()]
        firsts.scatter_forward()
        if V.mesh.comm.allreduce(np.array_equal(firsts.array, before), MPI.LAND):
            return before.reshape(labels.shape)


def renumbered(V: fem.FunctionSpace, index_map: IndexMap, nodes: np.ndarray) -> fem.FunctionSpace:
    mesh: Mesh = V.mesh
    listed: Any = adjacencylist(np.ascontiguousarray(nodes, dtype=np.int32))._cpp_object
    dofmap = cpp.fem.DofMap(V.dofmap.dof_layout, index_map, V.dofmap.bs, listed, V.dofmap.bs)
    space = type(V._cpp_object)(mesh._cpp_object, V.element._cpp_object, dofmap)
    return fem.FunctionSpace(mesh, V.ufl_element(), space)
