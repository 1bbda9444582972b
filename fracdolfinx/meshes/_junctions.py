"""Find parts of a mesh that overlap, or touch without being joined.

In a sound mesh, a vertex of the boundary lies only in the cells that have it, and the middle of a
boundary facet only in its own cell.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from dolfinx.geometry import compute_distance_gjk
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from fracdolfinx._checks import spelled_point
from fracdolfinx._errors import InputError
from fracdolfinx._space.elements.cells import cell_numbers
from fracdolfinx._space.elements.points import SLACK, candidates, pull_back
from fracdolfinx._space.elements.quadrature import batches

_CELLS_AT_ONCE = 2000  # each has some hundred neighbours


def crossing(x: np.ndarray, cells: np.ndarray) -> str | None:
    """A place where two unconnected parts meet, though no node may lie in another cell."""
    links = np.ones(cells.size), (np.repeat(cells[:, 0], cells.shape[1]), cells.ravel())
    count, labels = csgraph.connected_components(sparse.coo_array(links, (len(x), len(x))))
    if count == 1:
        return None
    parts, corners = labels[cells[:, 0]], np.pad(x, ((0, 0), (0, 3 - x.shape[1])))[cells]
    low, high = corners.min(axis=1), corners.max(axis=1)
    centres, sizes = (low + high) / 2, (high - low).max(axis=1)
    tree = KDTree(centres)
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        some = np.arange(start, min(start + _CELLS_AT_ONCE, len(cells)))
        # Of two cells whose boxes meet, the larger has the other's centre within its own size.
        near = tree.query_ball_point(centres[some], sizes[some], p=np.inf)
        i, j = np.repeat(some, list(map(len, near))), np.concatenate(near)
        meet = (parts[i] != parts[j]) & ((low[i] <= high[j]) & (low[j] <= high[i])).all(axis=1)
        for one, other in zip(i[meet], j[meet], strict=True):
            gap = compute_distance_gjk(corners[one] - low[one], corners[other] - low[one])
            if np.linalg.norm(gap) <= SLACK * min(sizes[one], sizes[other]):
                place = (np.maximum(low[one], low[other]) + np.minimum(high[one], high[other])) / 2
                return spelled_point(place[: x.shape[1]])
    return None


def check_junctions(mesh: Mesh, find_crossing: Callable[[], str | None], keep_seams: bool) -> None:
    """Collective. Refuse parts that overlap, and seams unless they are meant."""
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)
    facets = exterior_facet_indices(mesh.topology)
    cells, middles = _middles(mesh, tdim - 1, facets)
    to_cells = mesh.topology.connectivity(tdim - 1, tdim)
    nodes = entities_to_geometry(mesh, tdim - 1, facets)
    nodes, first = np.unique(nodes, return_index=True)
    width = entities_to_geometry(mesh, tdim - 1, facets[:1]).shape[1]
    homes = to_cells.array[to_cells.offsets[facets]][first // width]
    contact = _first_intruder(mesh, middles, cells) or _first_intruder(
        mesh, mesh.geometry.x[nodes], homes, nodes
    )
    if not (contact := contact or find_crossing()):
        return
    cells, centres = _middles(mesh, tdim, np.unique(cells))
    if overlap := _first_intruder(mesh, centres, cells):
        raise InputError(
            f"two of its parts overlap, as at {overlap}, so that place would count twice. Cut "
            "them against each other with gmsh's BooleanFragments"
        )
    if not keep_seams:
        raise InputError(
            f"its parts touch without being joined, as at {contact}, and nothing would flow across "
            "such a seam. Join them with gmsh's BooleanFragments or Coherence, or give "
            "keep_seams = true if the seam is a wall"
        )


def _middles(mesh: Mesh, dimension: int, entities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A cell of each entity, and the entity's middle in three coordinates."""
    found = list(batches(mesh, 1, entities, dimension))
    cells = np.concatenate([np.zeros(0, np.int32), *(batch.cells for batch in found)])
    x = np.hstack([np.zeros((mesh.geometry.dim, 0)), *(batch.x for batch in found)])
    return cells, np.pad(x.T, ((0, 0), (0, 3 - len(x))))


def _first_intruder(
    mesh: Mesh, points: np.ndarray, homes: np.ndarray, nodes: np.ndarray | None = None
) -> str | None:
    """Of all ranks' points, one that lies in a cell that is not its home, nor has its node."""
    geometry, numbers = mesh.geometry, np.asarray(mesh.topology.original_cell_index)
    node_numbers = np.asarray(geometry.input_global_indices)

    def sizes(cells: np.ndarray) -> np.ndarray:
        return np.ptp(geometry.x[geometry.dofmaps[0][cells]], axis=1).max(axis=1)

    own = points, sizes(homes), numbers[homes] if nodes is None else node_numbers[nodes]
    points, home_sizes, labels = map(np.concatenate, zip(*mesh.comm.allgather(own), strict=True))
    indices, cells = candidates(mesh, points)
    held = (
        cell_numbers(mesh)[cells, None]
        if nodes is None
        else node_numbers[geometry.dofmaps[0][cells]]
    )
    is_other = (held != labels[indices, None]).all(axis=1)
    indices, cells = indices[is_other], cells[is_other]
    # A point of a tiny cell is close to its large neighbours without lying in them.
    slack = SLACK * np.minimum(home_sizes[indices] / sizes(cells), 1)
    inside = points[indices[pull_back(mesh, cells, points[indices])[1] <= slack]]
    firsts = np.vstack(mesh.comm.allgather(np.unique(inside, axis=0)[:1]))
    return spelled_point(np.unique(firsts, axis=0)[0, : geometry.dim]) if len(firsts) else None
