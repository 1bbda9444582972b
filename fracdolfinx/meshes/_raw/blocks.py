"""A mesh as a file holds it: plain arrays on one rank, with cells of any kind and dimension."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import CellType

from fracdolfinx._errors import InputError


class _Shape(NamedTuple):
    dim: int
    corners: int
    degrees: dict[int, int]  # by the number of nodes


SHAPES = {
    "point": _Shape(0, 1, {1: 1}),
    "interval": _Shape(1, 2, {2: 1, 3: 2, 4: 3}),
    "triangle": _Shape(2, 3, {3: 1, 6: 2, 10: 3}),
    "quadrilateral": _Shape(2, 4, {4: 1, 8: 2, 9: 2, 16: 3}),
    "tetrahedron": _Shape(3, 4, {4: 1, 10: 2, 20: 3}),
    "pyramid": _Shape(3, 5, {5: 1, 14: 2}),
    "prism": _Shape(3, 6, {6: 1, 18: 2}),
    "hexahedron": _Shape(3, 8, {8: 1, 20: 2, 27: 2, 64: 3}),
}
# Serendipity cells, and the number of nodes that they would have with those of faces and interior.
COMPLETE_WIDTH = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}

Sets = Mapping[int, tuple[str, np.ndarray]]  # by its tag, a group's name and its elements


class Block(NamedTuple):
    """Elements of one shape in the same groups. A row of ``nodes`` is in DOLFINx's order."""

    shape: str
    nodes: np.ndarray
    tags: tuple[int, ...]

    @property
    def dim(self) -> int:
        return SHAPES[self.shape].dim

    @property
    def degree(self) -> int:
        return SHAPES[self.shape].degrees[self.nodes.shape[1]]

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : SHAPES[self.shape].corners]

    @property
    def facets(self) -> np.ndarray:
        """The corners of each element's facets, which must be of one shape."""
        facets = np.array(basix.topology(basix.CellType[self.shape])[self.dim - 1])
        return self.nodes[:, facets].reshape(-1, facets.shape[1])


class RawMesh(NamedTuple):
    """Coordinates, elements, the names of groups by (dim, tag), and what to tell the user."""

    x: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str]
    notes: tuple[str, ...] = ()


def cell_blocks(raw: RawMesh) -> list[Block]:
    """The blocks of the highest dimension."""
    dim = max(block.dim for block in raw.blocks)
    return [block for block in raw.blocks if block.dim == dim]


def degree_of(shape: str, width: int) -> int:
    """That of a cell with so many nodes."""
    if shape not in SHAPES:
        raise InputError(f"{shape} cells are not supported. Triangulate the mesh before saving it")
    if width not in SHAPES[shape].degrees:
        raise InputError(
            f"{shape} cells with {width} nodes are not supported. Save a mesh of order 1, or of "
            "order 2 with all its nodes"
        )
    return SHAPES[shape].degrees[width]


def lagrange(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    """The element of a cell's map. Its ``points`` are the nodes, in DOLFINx's order."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], degree, variant)


def tagged_blocks(shape: str, nodes: np.ndarray, tags: np.ndarray | None) -> list[Block]:
    """One block for each tag, from elements whose nodes are in VTK's order."""
    width = nodes.shape[1]
    degree = degree_of(shape, width)
    if shape in ("prism", "pyramid") and degree > 1:
        raise InputError(f"its {shape} cells are of order 2, which only a gmsh file may hold")
    if shape != "point":
        order = perm_vtk(CellType[shape], COMPLETE_WIDTH.get((shape, width)) or width)
        nodes = nodes[:, np.asarray(order)[:width]]
    nodes = nodes.astype(np.int64, copy=False)
    if tags is None:
        return [Block(shape, nodes, ())]
    return [Block(shape, nodes[tags == tag], (int(tag),)) for tag in np.unique(tags)]


def with_sets(x: np.ndarray, pieces: Sequence[tuple[str, np.ndarray]], sets: Sets) -> RawMesh:
    """``pieces`` have a shape, and nodes in VTK's order. Their elements are numbered in a row."""
    blocks, names, start = [], {}, 0
    for shape, nodes in pieces:
        (whole,) = tagged_blocks(shape, nodes, None)
        blocks.append(whole)
        for tag, (name, rows) in sets.items():
            if len(own := rows[(start <= rows) & (rows < start + len(nodes))]):
                blocks.append(Block(shape, whole.nodes[own - start], (tag,)))
                names[whole.dim, tag] = name
        start += len(nodes)
    return RawMesh(x, blocks, names)


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each set of nodes, and for each row the number of its set."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = np.diff(rows[order], axis=0).any(axis=1)
    inverse = np.empty_like(order)
    inverse[order] = np.cumsum(is_new) - 1
    return order[is_new], inverse
