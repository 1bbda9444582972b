"""Halve every edge of a mesh that is already distributed, and keep its groups.

The unknowns of a Lagrange space of twice the geometry's degree are the new nodes, and DOLFINx has
numbered them across the ranks. That serves all kinds of cell, and curved ones keep their shape.
"""

from __future__ import annotations

from numbers import Integral
from typing import Any
from weakref import WeakKeyDictionary

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import GhostMode, Mesh
from scipy.spatial import KDTree

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx._space.elements.quadrature import cells_of
from fracdolfinx._space.elements.sampling import subdivision
from fracdolfinx.meshes import _arguments
from fracdolfinx.meshes._distribute import Marked, Plan, build, cells_per_facet, marked_from
from fracdolfinx.meshes._groups import list_groups, members
from fracdolfinx.meshes._raw.blocks import lagrange

# Where a mesh lies on a map. The package ``sites`` says so, and a refined mesh inherits it.
PLACES: WeakKeyDictionary[Mesh, Any] = WeakKeyDictionary()
_MOST_TIMES = 30  # far beyond any limit of size, but a bound on the power that checks it


def refine(
    data: MeshData, times: int = 1, *, ghost_mode: GhostMode = GhostMode.shared_facet
) -> MeshData:
    """Halve every edge some ``times``. Collective; no rank holds more than its share.

    Groups of all dimensions are kept. The domain stays the same, so straight edges that stand for a
    curve stay straight.

    Args:
        data: A mesh with its groups.
        times: Each multiplies the cells by 2, 4 or 8, in one, two or three dimensions.
        ghost_mode: Which of their neighbours' cells the ranks also hold.

    Example:
        >>> data = fd.meshes.refine(fd.meshes.rectangle((2, 1), (8, 4)), 2)
        >>> len(fd.meshes.locate(data, "left")[1])
        16
    """
    if not isinstance(data, MeshData):
        raise InputTypeError("refine takes what fd.meshes returns; for a plain mesh, use DOLFINx's")
    if not isinstance(times, Integral) or not 0 <= times <= _MOST_TIMES:
        raise InputError(f"times must be a whole number from 0 to {_MOST_TIMES}, not {times!r}")
    topology, comm = data.mesh.topology, data.mesh.comm
    _arguments.check_ghost_mode(ghost_mode)
    cells = topology.index_map(topology.dim).size_global
    _arguments.check_total(cells * 2 ** (topology.dim * times), comm.size)
    for _ in range(times):
        finer, _notes = build(comm, ghost_mode, _halved(data))
        finer.physical_groups.update(data.physical_groups)
        if data.mesh in PLACES:
            PLACES[finer.mesh] = PLACES[data.mesh]
        data = finer
    return data


def _halved(data: MeshData) -> Plan:
    mesh, shape = data.mesh, data.mesh.topology.cell_name()
    degree = mesh.geometry.cmaps[0].degree
    element = basix.ufl.element("Lagrange", shape, 2 * degree, basix.LagrangeVariant.equispaced)
    V = fem.functionspace(mesh, element)
    index_map, finder = V.dofmap.index_map, KDTree(lagrange(shape, 2 * degree).points)
    everyone = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    nodes = index_map.local_to_global(everyone)[V.dofmap.list]
    blend = lagrange(shape, 1).tabulate(0, lagrange(shape, degree).points)[0, :, :, 0]
    children = finder.query(blend @ _children(shape))[1]  # [child, node]
    groups, marked = list_groups(data), {}
    for group_dim in sorted({group.dim for group in groups}, reverse=True):
        tags = sorted({group.tag for group in groups if group.dim == group_dim})
        marked[group_dim] = _marked(data, group_dim, tags, nodes, finder)
    links = max(cells_per_facet(mesh), 2)
    x = V.tabulate_dof_coordinates()[: index_map.size_local, : mesh.geometry.dim]
    cells = nodes[owned_cells(mesh)][:, children].reshape(-1, children.shape[1])
    return Plan(shape, degree, links, x, cells, marked, groups, ())


def _children(shape: str) -> np.ndarray:
    """Their corners in the reference cell, as [child, corner, axis]."""
    if shape == "point":
        return np.zeros((1, 1, 0))
    corners = basix.geometry(basix.CellType[shape])
    is_simplex = len(corners) == corners.shape[1] + 1
    if not is_simplex:
        return (corners[:, None] + corners) / 2
    points, simplices = subdivision(shape, 2)
    return points[simplices]


def _marked(data: MeshData, dim: int, tags: list[int], nodes: np.ndarray, finder: KDTree) -> Marked:
    """The children of the owned entities in some groups."""
    mesh, cell = data.mesh, data.mesh.basix_cell()
    groups = {tag: members(data, dim, tag) for tag in tags}
    entities = np.unique(np.concatenate(list(groups.values())))
    entities = entities[entities < mesh.topology.index_map(dim).size_local]
    cells, places = cells_of(mesh, dim, entities)
    # An entity's axes run from its corner 0 to the corners that share an edge with that one.
    kind = basix.cell.sub_entity_type(cell, dim, 0).name
    corners = basix.geometry(cell)[np.array(basix.topology(cell)[dim])]
    axes = corners[:, [1, 2, 4] if kind == "hexahedron" else [1, 2, 3][:dim]] - corners[:, :1]
    points = corners[:, None, :1] + _children(kind) @ axes[:, None]  # [place, child, corner, axis]
    table = finder.query(points)[1]
    children = nodes[cells[:, None, None], table[places]].reshape(-1, table.shape[2])
    is_member = {t: np.repeat(np.isin(entities, own), table.shape[1]) for t, own in groups.items()}
    return marked_from(mesh.comm, children, is_member)
