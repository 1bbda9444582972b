"""Split prisms, pyramids and mixed cells into simplices, which DOLFINx solves on."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import basix
import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.meshes._raw.blocks import (
    Block,
    RawMesh,
    cell_blocks,
    distinct_rows,
    lagrange,
)

# The two triangles on either diagonal of a quadrilateral, in DOLFINx's order of corners.
_HALVES = np.array([[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]])
_SIMPLICES = {2: "triangle", 3: "tetrahedron"}


def unify_cells(raw: RawMesh) -> RawMesh:
    """The same domain with one kind of cell, whose facets are all of one kind too."""
    cells = cell_blocks(raw)
    shapes, degrees = {block.shape for block in cells}, {block.degree for block in cells}
    if len(degrees) > 1:
        raise InputError(f"it mixes cells of orders {sorted(degrees)}. Save it with one order")
    if len(shapes) == 1 and not shapes & {"prism", "pyramid"}:
        return raw
    dim, kinds = cells[0].dim, " and ".join(sorted(shapes))
    if degrees == {3}:
        raise InputError(f"it has {kinds} cells of order 3. Save it with order 1 or 2")
    blocks = [b if _is_simplex(b) else _split(raw.x, b, in_plane=dim == 2) for b in raw.blocks]
    count = sum(len(distinct_rows(block.corners)[0]) for block in cells if not _is_simplex(block))
    pieces = "two triangles each" if dim == 2 else "tetrahedra"
    note = f"it has {kinds} cells, so {count} of them were split into {pieces}"
    return raw._replace(blocks=blocks, notes=(*raw.notes, note))


def tetrahedra_of(block: Block) -> tuple[np.ndarray, Block]:
    """For each tetrahedron, the row of the block that it is cut from; and the tetrahedra."""
    pieces = list(_cones(block))
    nodes = [_with_edge_nodes(block, rows, corners) for rows, corners in pieces]
    rows = np.concatenate([rows for rows, _ in pieces])
    return rows, Block("tetrahedron", np.vstack(nodes), block.tags)


def _is_simplex(block: Block) -> bool:
    return block.corners.shape[1] == block.dim + 1


def _split(x: np.ndarray, block: Block, *, in_plane: bool) -> Block:
    """A facet of a 3D mesh follows its cell, and needs only its corners."""
    if block.dim == 2 and not in_plane:
        halves = _HALVES[_lowest_diagonal(block.corners)]
        triangles = np.take_along_axis(block.corners[:, None], halves, axis=2)
        return Block("triangle", triangles.reshape(-1, 3), block.tags)
    if not in_plane:
        return tetrahedra_of(block)[1]
    return Block("triangle", _with_edge_nodes(block, *_halves(x, block)), block.tags)


def _halves(x: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Cut along the diagonal that gives the more equal halves; of a dart, the inner one."""
    a, b, c = np.moveaxis(x[block.nodes[:, _HALVES]], -2, 0)
    normals = np.cross(b - a, c - a)
    balance = (normals[:, :, 0] * normals[:, :, 1]).sum(axis=-1)
    return np.repeat(np.arange(len(balance)), 2), _HALVES[balance.argmax(axis=1)].reshape(-1, 3)


def _cones(block: Block) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows of the block, and the corners of a tetrahedron in each.

    Each face is cut through its lowest-numbered vertex, so that neighbours agree. The cell's
    lowest vertex is then joined to the triangles of every face that does not have it.
    """
    apex = block.corners.argmin(axis=1)
    for face in map(np.array, basix.topology(basix.CellType[block.shape])[2]):
        rows = np.flatnonzero(~np.isin(apex, face))
        triangles = np.tile(face, (len(rows), 1, 1))
        if len(face) == 4:
            triangles = face[_HALVES[_lowest_diagonal(block.corners[rows][:, face])]]
        for triangle in triangles.transpose(1, 0, 2):
            yield rows, np.column_stack([apex[rows], triangle])


def _lowest_diagonal(quadrilaterals: np.ndarray) -> np.ndarray:
    return np.isin(quadrilaterals.argmin(axis=1), (1, 2)).astype(int)


def _with_edge_nodes(block: Block, rows: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The nodes of simplices, from the places of their corners in some rows of a block."""
    if block.degree == 2:
        first, last = np.transpose(basix.topology(basix.CellType[_SIMPLICES[block.dim]])[1])
        middles = _nodes_between(block.shape)[corners[:, first], corners[:, last]]
        corners = np.hstack([corners, middles])
    return block.nodes[rows[:, None], corners]


@cache
def _nodes_between(shape: str) -> np.ndarray:
    """For two corners of a second-order cell, the node halfway between them."""
    corners = basix.geometry(basix.CellType[shape])
    middles = (corners[:, None] + corners)[:, :, None] / 2
    return np.linalg.norm(middles - lagrange(shape, 2).points, axis=-1).argmin(axis=-1)
