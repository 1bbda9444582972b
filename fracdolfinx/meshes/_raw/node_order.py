"""Refuse cells whose nodes are listed in a wrong order.

DOLFINx does not check. It integrates over a tangled cell as it is, and corrupts its own memory if a
node is the corner of one cell and on the edge of another.
"""

from __future__ import annotations

import basix
import numpy as np

from fracdolfinx._checks import spelled_point
from fracdolfinx._errors import InputError
from fracdolfinx.meshes._raw.blocks import Block, distinct_rows, lagrange

_ADVICE = "Their nodes may be in another order than the format's; save it with order 1, or as .msh"


def check_node_order(x: np.ndarray, cells: Block) -> None:
    """For cells that have all their nodes."""
    if (node := misplaced_node(cells)) is not None:
        raise InputError(
            f"its cells disagree on which nodes are corners, and which lie between, as at "
            f"{spelled_point(x[node])}. {_ADVICE}"
        )
    if (is_tangled := tangled(x, cells)).any():
        place = spelled_point(x[cells.nodes[is_tangled.argmax(), 0]])
        raise InputError(
            f"{is_tangled.sum()} of its cells fold over themselves, the first at {place}. "
            f"{_ADVICE}. If gmsh curved them, set Mesh.HighOrderOptimize = 1"
        )


def misplaced_node(cells: Block) -> int | None:
    """A node that lies in two vertices, edges or faces, or in an edge or face of one cell only."""
    if cells.degree == 1 or not len(cells.nodes):
        return None
    element, owners, count = lagrange(cells.shape, cells.degree), np.empty_like(cells.nodes), 0
    for corners, inner in zip(basix.topology(element.cell_type), element.entity_dofs, strict=True):
        if inner[0]:
            first, entities = distinct_rows(cells.nodes[:, corners].reshape(-1, len(corners[0])))
            own = np.sort(cells.nodes[:, inner].reshape(len(entities), -1), axis=1)
            if len(others := own[own != own[first][entities]]):
                return int(others[0])
            owners[:, inner] = count + entities.reshape(len(owners), -1, 1)
            count += len(first)
    owner_of = np.empty(cells.nodes.max() + 1, dtype=owners.dtype)
    owner_of[cells.nodes] = owners
    others = cells.nodes[owner_of[cells.nodes] != owners]
    return int(others[0]) if len(others) else None


def tangled(x: np.ndarray, cells: Block) -> np.ndarray:
    """Whether a cell's map turns over between its middle and the points of a quadrature rule."""
    if cells.nodes.shape[1] == cells.dim + 1:
        return np.zeros(len(cells.nodes), dtype=bool)  # any order makes the same simplex
    element = lagrange(cells.shape, cells.degree)
    points = basix.make_quadrature(element.cell_type, 2)[0]
    slopes = element.tabulate(1, np.vstack([points.mean(axis=0), points]))[1:, :, :, 0]
    offsets = x[cells.nodes] - x[cells.nodes[:, :1]]
    # In the axes of its middle, a cell of a surface or a line has a square Jacobian too.
    frame = np.linalg.qr((slopes[:, 0] @ offsets).mT).Q
    signs = [np.linalg.slogdet(at @ offsets @ frame).sign for at in slopes.transpose(1, 0, 2)]
    return np.abs(np.sum(signs, axis=0)) < len(signs)
