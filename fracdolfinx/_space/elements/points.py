"""Find the one cell that owns each point."""

from __future__ import annotations

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike

from fracdolfinx._checks import COORDINATE, spelled_point
from fracdolfinx._errors import InputError
from fracdolfinx._space.elements.cells import cell_numbers
from fracdolfinx._space.elements.snapping import distance_to_surface, snap

SLACK = 1e-6  # of a cell's size: a point this far outside is on the boundary
_INSIDE = 1e-11  # the same for a point that the cell holds, up to Newton's error
_ONLY_NEAR, _NO_CELL = 2**50, 2**60  # above any cell's number: a cell that holds the point wins
_BULGE = 0.3  # of its size, by which a curved cell may pass its nodes
_NEWTON_STEPS, _NEWTON_ERROR = 20, 1e-13  # a sound cell needs five
_ROUNDINGS = 8  # by which the coordinates of a point on the boundary may be off
_FEW_POINTS = 12  # for so few, a pass over the cells costs less than a tree of them all


class Located(NamedTuple):
    """This rank's share of the points."""

    indices: np.ndarray
    cells: np.ndarray
    reference: np.ndarray  # coordinates in the reference cell
    total: int  # of points on all ranks


def as_points(points: ArrayLike, mesh: Mesh) -> np.ndarray:
    """Collective. Pad to three coordinates. In 1D a flat list is points; otherwise it is one."""
    comm, dimension, array = mesh.comm, mesh.geometry.dim, np.asarray(points, dtype=float)
    if not comm.allreduce(np.array_equal(comm.bcast(array), array, equal_nan=True), MPI.LAND):
        raise InputError("every rank must pass the same points")
    if array.ndim < 2:
        array = array.reshape((-1, 1) if dimension == 1 else (-1, array.size or dimension))
    if array.ndim != 2 or array.shape[1] not in (dimension, 3):
        raise InputError(f"points must have shape (n, {dimension}) or (n, 3), not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError("a point has a coordinate that is NaN or infinite")
    return np.pad(array, ((0, 0), (0, 3 - array.shape[1])))


def locate(mesh: Mesh, points: ArrayLike) -> Located:
    """Collective. Between cells, the first in the mesh's input order wins, on any partition."""
    comm, points = mesh.comm, as_points(points, mesh)
    indices, cells = candidates(mesh, points)
    reference, outside = pull_back(mesh, cells, points[indices])
    priorities = cell_numbers(mesh)[cells] + (outside > _INSIDE) * _ONLY_NEAR
    priorities[~(outside <= SLACK)] = _NO_CELL
    best = np.full(len(points), _NO_CELL, dtype=np.int64)
    np.minimum.at(best, indices, priorities)
    comm.Allreduce(MPI.IN_PLACE, best, MPI.MIN)
    mine = (priorities == best[indices]) & (priorities < _NO_CELL)
    found = [(indices[mine], cells[mine], reference[mine])]
    if (lost := np.flatnonzero(best == _NO_CELL)).size:
        found.append(_snapped(mesh, points, lost))
    indices, cells, reference = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return Located(indices, cells, reference, len(points))


def _snapped(
    mesh: Mesh, points: np.ndarray, lost: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """This rank's share of the points that lie in no cell, if a curved surface explains them."""
    snapped = snap(mesh, points[lost])
    if len(snapped) < len(lost):
        raise InputError(_outside_message(mesh, points[np.delete(lost, list(snapped))]))
    mine = [index for index, (rank, *_) in snapped.items() if rank == mesh.comm.rank]
    cells, targets = np.array([snapped[i][1] for i in mine], dtype=np.int32), points[lost[mine]]
    # A curved cell is nearer to the point than its nodes' hull is.
    if mesh.geometry.cmaps[0].degree == 1:
        targets = np.reshape([snapped[index][2] for index in mine], (-1, 3))
    return lost[mine], cells, pull_back(mesh, cells, targets)[0]


def candidates(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and an owned cell that is near it."""
    tdim, x = mesh.topology.dim, mesh.geometry.x
    nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(tdim).size_local]
    anchors, reach = [], np.zeros(len(nodes))
    for axis in range(mesh.geometry.dim):
        coordinate = np.ascontiguousarray(x[:, axis])
        anchors.append(coordinate[nodes[:, 0]])
        for node in nodes.T[1:]:
            np.maximum(reach, np.abs(coordinate[node] - anchors[-1]), out=reach)
    reach *= 1 + _BULGE
    pairs = [np.zeros((2, 0), dtype=np.int64)]
    if len(points) <= _FEW_POINTS:
        for index, point in enumerate(points):
            cells = np.flatnonzero(np.abs(anchors[0] - point[0]) <= reach)
            pairs.append(np.array([np.full_like(cells, index), cells]))
    else:
        # One tree for each size of cell, so that padding for large cells does not swamp small ones.
        classes = np.frexp(reach)[1] // 2
        padding = _BULGE if mesh.geometry.cmaps[0].degree > 1 else 2 * SLACK
        for size_class in np.unique(classes):
            cells = np.flatnonzero(classes == size_class).astype(np.int32)
            pairs.append(_collisions(mesh, cells, points, padding * reach[cells].max()))
    indices, cells = np.hstack(pairs)
    near = np.abs(x[nodes[cells, 0]] - points[indices]).max(axis=1) <= reach[cells]
    return indices[near], cells[near].astype(np.int32)


def _collisions(mesh: Mesh, cells: np.ndarray, points: np.ndarray, padding: float) -> np.ndarray:
    """Pairs of a point and a cell whose padded box holds it."""
    if len(cells) == 1:  # DOLFINx reads a tree of one leaf out of bounds
        return np.array([np.arange(len(points)), np.full(len(points), cells[0])])
    padding += _ROUNDINGS * np.spacing(np.abs(points).max())
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding, entities=cells)
    hits = geometry.compute_collisions_points(tree, points)
    return np.array([np.repeat(np.arange(len(points)), np.diff(hits.offsets)), hits.array])


def pull_back(mesh: Mesh, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reference coordinates by Newton's method, and the distance outside in cell sizes."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    corners = basix.geometry(element.cell_type)
    reference = np.tile(corners.mean(axis=0), (len(cells), 1))
    if not len(cells):
        return reference, np.zeros(0)
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]] - points[:, None]
    sizes = np.ptp(nodes, axis=1).max(axis=1)
    for _ in range(_NEWTON_STEPS):
        table = element.tabulate(1, reference)[..., 0]
        miss = np.einsum("pn,pnx->px", table[0], nodes)
        jacobians = np.einsum("dpn,pnx->pxd", table[1:], nodes)
        step = np.einsum(
            "pdx,px->pd", _inverses(jacobians[:, : mesh.geometry.dim]), miss[:, : mesh.geometry.dim]
        )
        before, reference = reference, np.clip(reference - step, -0.5, 1.5)
        if np.abs(reference - before).max() < _NEWTON_ERROR:
            break
    facets = basix.topology(element.cell_type)[-2]
    normals = basix.cell.facet_outward_normals(element.cell_type)
    offsets = np.vecdot(normals, corners[[facet[0] for facet in facets]])
    beyond = (reference @ normals.T - offsets).max(axis=1)
    rounding = _ROUNDINGS * np.spacing(np.abs(points).max(axis=1)) / sizes
    return reference, np.maximum(beyond, np.abs(miss).max(axis=1) / sizes) - rounding


def _inverses(jacobians: np.ndarray) -> np.ndarray:
    """The pseudo-inverse is ten times as dear, and only surfaces and folded cells need it."""
    is_regular = jacobians.shape[1] == jacobians.shape[2] and np.linalg.det(jacobians).all()
    return np.linalg.inv(jacobians) if is_regular else np.linalg.pinv(jacobians)


def _outside_message(mesh: Mesh, lost: np.ndarray) -> str:
    dimension, x = mesh.geometry.dim, mesh.geometry.x
    ends = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    sides = (f"[{0 - low:{COORDINATE}}, {high:{COORDINATE}}]" for low, high in ends.T[:dimension])
    point = spelled_point(lost[0, : 3 if lost[0, dimension:].any() else dimension])
    others = f", as are {len(lost) - 1} more" if len(lost) > 1 else ""
    return (
        f"the point {point} is outside the mesh, by {distance_to_surface(mesh, lost[0]):.3g}"
        f"{others}; the mesh lies within {' × '.join(sides)}"
    )
