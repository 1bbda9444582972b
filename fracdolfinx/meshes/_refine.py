"""Halve some or all edges of a mesh that is already distributed, and keep its groups.

The unknowns of a Lagrange space of twice the geometry's degree are the new nodes, and DOLFINx has
numbered them across the ranks. That serves all kinds of cell, and curved ones keep their shape.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import GhostMode, Mesh
from scipy.spatial import KDTree

from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._parallel import fetch
from fracdolfinx._space.elements.cells import cell_numbers, owned_cells, sum_at
from fracdolfinx._space.elements.quadrature import cells_of
from fracdolfinx.meshes import _arguments
from fracdolfinx.meshes._children import all_children, axis_ends, children
from fracdolfinx.meshes._closure import WHOLE, turns_of
from fracdolfinx.meshes._descent import DESCENTS, Descent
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
        patterns = np.zeros(len(owned_cells(data.mesh)), dtype=int)
        cuts = _Cuts([all_children(data.mesh.basix_cell())], patterns)
        finer = _cut(data, cuts, ghost_mode)
        if data.mesh in DESCENTS:
            _pass_on(data.mesh, finer.mesh, _descent(data.mesh, finer.mesh, cuts))
        data = finer
    return data


def split(data: MeshData, is_wanted: np.ndarray) -> tuple[MeshData, Descent]:
    """Collective. Halve some [owned cell, edge], and as many more as a conforming mesh needs."""
    cell = data.mesh.basix_cell()
    kinds, patterns = np.unique(turns_of(data.mesh, is_wanted), axis=0, return_inverse=True)
    in_turn = (np.argsort(turns)[np.sum(turns == WHOLE) :].tolist() for turns in kinds)
    # A rank may have no cell, and so no pattern.
    cuts = _Cuts([children(cell, edges) for edges in [*in_turn] or [[]]], patterns)
    finer = _cut(data, cuts, GhostMode.shared_facet)
    descent = _descent(data.mesh, finer.mesh, cuts)
    _pass_on(data.mesh, finer.mesh, descent)
    return finer, descent


class _Cuts(NamedTuple):
    """The children of a few patterns, as [child, corner, axis], and each owned cell's pattern."""

    children: list[np.ndarray]
    patterns: np.ndarray


def _cut(data: MeshData, cuts: _Cuts, ghost_mode: GhostMode) -> MeshData:
    finer, _notes = build(data.mesh.comm, ghost_mode, _plan(data, cuts))
    finer.physical_groups.update(data.physical_groups)
    if data.mesh in PLACES:
        PLACES[finer.mesh] = PLACES[data.mesh]
    return finer


def _descent(mesh: Mesh, finer: Mesh, cuts: _Cuts) -> Descent:
    dim, comm = mesh.topology.dim, mesh.comm
    parents, corners = _listed(cuts.children, cuts.patterns)
    parents += mesh.topology.index_map(dim).local_range[0]
    parents, corners = (fetch(comm, rows, cell_numbers(finer)) for rows in (parents, corners))
    axes = corners[:, axis_ends(mesh.basix_cell())] - corners[:, :1]
    return Descent(mesh.ufl_domain().ufl_id(), parents, corners[:, 0], axes)


def _pass_on(mesh: Mesh, finer: Mesh, descent: Descent) -> None:
    """Continue the mesh's own descent, if that is listed."""
    if mesh in DESCENTS:
        DESCENTS[finer] = descent.after(mesh.comm, DESCENTS[mesh])


def _listed(tables: Sequence[np.ndarray], chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the rows of the chosen tables, one after another: the choice of each, and the rows."""
    sizes = np.array([*map(len, tables)])
    choices, counts = np.repeat(np.arange(len(chosen)), sizes[chosen]), sizes[chosen]
    shifts = np.cumsum(sizes)[chosen] - np.cumsum(counts)
    return choices, np.concatenate(tables)[np.arange(len(choices)) + shifts[choices]]


def _plan(data: MeshData, cuts: _Cuts) -> Plan:
    mesh, shape = data.mesh, data.mesh.topology.cell_name()
    degree = mesh.geometry.cmaps[0].degree
    element = basix.ufl.element("Lagrange", shape, 2 * degree, basix.LagrangeVariant.equispaced)
    V, finder = fem.functionspace(mesh, element), KDTree(lagrange(shape, 2 * degree).points)
    blend = lagrange(shape, 1).tabulate(0, lagrange(shape, degree).points)[0, :, :, 0]
    tables = [finder.query(blend @ corners)[1] for corners in cuts.children]  # [child, node]
    parents, places = _listed(tables, cuts.patterns)
    cells = V.dofmap.list[parents[:, None], places]
    numbers, is_used = _numbered(V, cells)
    groups, marked = list_groups(data), {}
    for dim in sorted({group.dim for group in groups}, reverse=True):
        tags = sorted({group.tag for group in groups if group.dim == dim})
        pieces = _pieces(V, dim, tables)
        marked[dim] = _marked(data, dim, tags, numbers[V.dofmap.list], pieces, cuts.patterns)
    x = V.tabulate_dof_coordinates()[np.flatnonzero(is_used), : mesh.geometry.dim]
    links = max(cells_per_facet(mesh), 2)
    return Plan(shape, degree, links, x, numbers[cells], marked, groups, ())


def _numbered(V: fem.FunctionSpace, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Global numbers without gaps for the nodes in use, and which owned ones those are."""
    index_map = V.dofmap.index_map
    is_used = sum_at(index_map, used, 1)[: index_map.size_local] > 0
    numbers = la.vector(index_map, dtype=np.int64)
    first = V.mesh.comm.exscan(int(is_used.sum())) or 0
    numbers.array[: len(is_used)] = first + np.cumsum(is_used) - 1
    numbers.scatter_forward()
    return numbers.array.copy(), is_used


def _pieces(V: fem.FunctionSpace, dim: int, tables: list[np.ndarray]) -> list[np.ndarray]:
    """For each pattern, and in it each of the cell's entities: its pieces, as [piece, corner]."""
    entities, layout = np.array(basix.topology(V.mesh.basix_cell())[dim]), V.dofmap.dof_layout
    is_on = np.zeros((len(entities), layout.num_dofs), dtype=bool)
    for place, row in enumerate(is_on):
        row[layout.entity_closure_dofs(dim, place)] = True
    found = []
    for table in tables:
        pieces = table[:, entities].reshape(-1, entities.shape[1])
        pieces = pieces[np.unique(np.sort(pieces, axis=1), axis=0, return_index=True)[1]]
        found += [pieces[is_part] for is_part in is_on[:, pieces].all(axis=2)]
    return found


def _marked(
    data: MeshData,
    dim: int,
    tags: list[int],
    nodes: np.ndarray,
    pieces: list[np.ndarray],
    patterns: np.ndarray,
) -> Marked:
    """The pieces of the owned entities in some groups."""
    mesh = data.mesh
    groups = {tag: members(data, dim, tag) for tag in tags}
    entities = np.unique(np.concatenate(list(groups.values())))
    entities = entities[entities < mesh.topology.index_map(dim).size_local]
    cells, places = cells_of(mesh, dim, entities)
    per_pattern = len(basix.topology(mesh.basix_cell())[dim])
    choices, corners = _listed(pieces, patterns[cells] * per_pattern + places)
    is_member = {tag: np.isin(entities, own)[choices] for tag, own in groups.items()}
    return marked_from(mesh.comm, nodes[cells[choices, None], corners], is_member)
