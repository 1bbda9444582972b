"""Move points of a curved surface onto the flat cells or facets that stand for it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices
from scipy import spatial

from fracdolfinx._space.elements.cells import cell_numbers, owned_cells
from fracdolfinx._space.elements.quadrature import cells_of

_NEIGHBOURS = 24  # the nearest faces on each rank, which tell the curvature
_REACH = 2.5  # to the furthest of their centres, in their diameters
_CREASE = 0.6  # the sine of the angle, 37°, above which two faces meet in an edge, not in a curve
_GAP_OVER_ANGLE = 0.25  # twice the gap h θ / 8 between an arc of angle θ and its chord h


class _Face(NamedTuple):
    """A piece of the surface, as seen from one point."""

    distance: float
    number: int  # of its cell in the mesh's input, which breaks ties
    rank: int
    cell: int
    nearest: np.ndarray
    size: float
    tangents: np.ndarray  # the projector on its plane


def snap(mesh: Mesh, points: np.ndarray) -> dict[int, tuple[int, int, np.ndarray]]:
    """Collective. By index, each point that the surface's curvature can explain.

    It has the rank and the cell that are nearest, and its place on that cell. The surface is the
    mesh itself, if that has fewer dimensions than its space, and else its boundary.
    """
    snapped = {}
    everywhere = mesh.comm.allgather(_faces_near(mesh, points))
    for index, parts in enumerate(zip(*everywhere, strict=True)):
        if not (faces := [face for part in parts for face in part]):
            continue
        best = min(faces, key=lambda face: face[:2])
        sines = [np.linalg.norm(face.tangents - best.tangents, 2) for face in faces]
        if best.distance <= _GAP_OVER_ANGLE * best.size * max(x for x in sines if x < _CREASE):
            snapped[index] = best.rank, best.cell, best.nearest
    return snapped


def distance_to_surface(mesh: Mesh, point: np.ndarray) -> float:
    """Collective. From a point that lies in no cell."""
    dimension, entities, _ = _surface(mesh)
    offsets = mesh.geometry.x[entities_to_geometry(mesh, dimension, entities)] - point
    to_boxes = np.maximum(offsets.min(axis=1), 0) + np.minimum(offsets.max(axis=1), 0)
    nearest = offsets[np.argsort(np.linalg.norm(to_boxes, axis=1))[:_NEIGHBOURS]]
    gaps = [geometry.compute_distance_gjk(face, np.zeros((1, 3))) for face in nearest]
    return min(mesh.comm.allgather(min((math.hypot(*gap) for gap in gaps), default=math.inf)))


def _faces_near(mesh: Mesh, points: np.ndarray) -> list[list[_Face]]:
    dimension, entities, cells = _surface(mesh)
    corners = mesh.geometry.x[entities_to_geometry(mesh, dimension, entities)]
    found: list[list[_Face]] = [[] for _ in points]
    if dimension == 0 or not len(entities):
        return found
    sizes, numbers = np.linalg.norm(np.ptp(corners, axis=1), axis=1), cell_numbers(mesh)
    count = np.arange(min(_NEIGHBOURS, len(entities))) + 1
    distances, neighbours = spatial.KDTree(corners.mean(axis=1)).query(points, count)
    for index, place in np.argwhere(distances <= _REACH * sizes[neighbours]).tolist():
        face, point = neighbours[index, place], points[index]
        offsets, cell = corners[face] - point, int(cells[face])
        gap = geometry.compute_distance_gjk(offsets, np.zeros((1, 3)))
        axes = np.linalg.svd(offsets - offsets.mean(axis=0))[2][:dimension]
        where = int(numbers[cell]), mesh.comm.rank, cell, point + gap
        found[index].append(_Face(float(np.linalg.norm(gap)), *where, sizes[face], axes.T @ axes))
    return found


def _surface(mesh: Mesh) -> tuple[int, np.ndarray, np.ndarray]:
    """Its dimension, this rank's entities, and the cell of each."""
    topology, dimension = mesh.topology, mesh.topology.dim
    if dimension < mesh.geometry.dim:
        topology.create_connectivity(dimension, dimension)
        return dimension, owned_cells(mesh), owned_cells(mesh)
    topology.create_connectivity(dimension - 1, dimension)
    facets = exterior_facet_indices(topology)
    return dimension - 1, facets, cells_of(mesh, dimension - 1, facets)[0]
