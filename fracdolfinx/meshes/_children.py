"""The pieces of a reference cell, some of whose edges are halved.

A simplex is bisected at each such edge in turn, the longest first, so that two neighbours cut their
common face alike (Plaza and Carey, 2000). A box is halved along whole axes.
"""

from __future__ import annotations

import itertools

import basix
import numpy as np

from fracdolfinx._space.elements.bernstein import is_simplex
from fracdolfinx._space.elements.sampling import subdivision


def all_children(cell: basix.CellType) -> np.ndarray:
    """With every edge halved. They are their corners, as [child, corner, axis]."""
    corners = basix.geometry(cell)
    if not is_simplex(cell):
        return (corners[:, None] + corners) / 2
    points, simplices = subdivision(cell.name, 2)
    return points[simplices]


def children(cell: basix.CellType, edges: list[int]) -> np.ndarray:
    """Likewise, with these edges halved, in this order."""
    corners, ends = basix.geometry(cell), edge_ends(cell)
    if cell == basix.CellType.triangle and len(edges) == len(ends):
        return all_children(cell)  # these keep the triangle's shape
    if not is_simplex(cell):
        parts = np.where(np.isin(range(corners.shape[1]), edge_axes(cell)[edges]), 2, 1)
        origins = np.array([*itertools.product(*map(range, parts))])
        return (origins[:, None] + corners) / parts
    pieces = [corners]
    for first, last in corners[ends[edges]]:
        pieces = [half for piece in pieces for half in _bisected(piece, first, last)]
    return np.array(pieces)


def edge_ends(cell: basix.CellType) -> np.ndarray:
    """The corners of each edge."""
    return np.array(basix.topology(cell)[1])


def edge_axes(cell: basix.CellType) -> np.ndarray:
    """The axis along which each edge of a box runs."""
    return np.ptp(basix.geometry(cell)[edge_ends(cell)], axis=1).argmax(axis=1)


def _bisected(simplex: np.ndarray, first: np.ndarray, last: np.ndarray) -> list[np.ndarray]:
    """Its two halves, if it has the edge between these points."""
    is_end = [(simplex == end).all(axis=1, keepdims=True) for end in (first, last)]
    if not all(map(np.any, is_end)):
        return [simplex]
    return [np.where(is_moved, (first + last) / 2, simplex) for is_moved in is_end]


def axis_ends(cell: basix.CellType) -> np.ndarray:
    """For each axis, the corner that lies one unit along it from the first."""
    corners = basix.geometry(cell)
    return np.asarray((corners == np.eye(corners.shape[1])[:, None]).all(axis=2).argmax(axis=1))
