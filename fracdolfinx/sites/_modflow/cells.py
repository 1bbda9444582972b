"""MODFLOW's cells as a conforming mesh. Each is the parent of one mesh cell, or of several.

MODFLOW's layers are staircases. Here each vertex has the mean height of the cells around it, and a
weight on each cell restores its saturated volume.
"""

from __future__ import annotations

from typing import NamedTuple

import basix
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fracdolfinx.meshes._raw.blocks import Block, distinct_rows
from fracdolfinx.meshes._raw.splitting import tetrahedra_of
from fracdolfinx.sites._extras import shapely
from fracdolfinx.sites._meshing.extrusion import nodes_on, swept
from fracdolfinx.sites._modflow.grid import ModelGrid, Plan
from fracdolfinx.sites._modflow.overlay import first_near

_THINNEST = 1e-3  # of the mean saturated thickness: a dry cell that water falls through is so thick
_TRICKLE = 1e-9  # of the largest flow: a dry cell that passes less is left out
# A layer is an aquitard to its neighbour if its water is so much slower in so many of the columns.
_SLOWER, _MANY_COLUMNS = 0.1, 0.02
_SKINS = np.array([0.02, 0.15])  # the depths at which it is cut, from that neighbour
_SAME_VERTEX = 1e-8  # of the extent, as vertices are often written with eight or nine digits
_FLAT = 1e-9  # of its polygon's area: a smaller triangle is no cell


class Cells(NamedTuple):
    """In the model's own coordinates.

    Attributes:
        parents: MODFLOW's number for each cell of the block.
        mesh_volumes: Each one's own.
        shares: Each one's part of its parent's volume.
        weights: For each, its parent's saturated volume over that which it has in the mesh.
        centres, sizes: Of each of MODFLOW's cells: its middle in plan, and its saturated volume.
        thinnest: The thickness that stands for that of a dry cell.
    """

    x: np.ndarray
    block: Block
    parents: np.ndarray
    mesh_volumes: np.ndarray
    shares: np.ndarray
    weights: np.ndarray
    centres: np.ndarray
    sizes: np.ndarray
    thinnest: float


def cells_of(grid: ModelGrid, by_cell: np.ndarray, flows: np.ndarray) -> Cells:
    """``by_cell`` is the saturated thickness, and ``flows`` are the largest between each pair.

    A dry cell that has no flow is left out.
    """
    x, plan, columns, areas = _plan(grid.plan)
    thickness, count = grid.by_place(by_cell), len(grid.plan.polygons)
    has_water = by_cell > 0
    has_water[grid.pairs[:, flows > _TRICKLE * flows.max(initial=0)]] = True
    is_kept = (grid.owners >= 0) & has_water[grid.hosts[grid.owners]]
    thinnest = _THINNEST * thickness.sum() / thickness.any(axis=0).sum()
    layers, elements = np.nonzero(is_kept[:, columns])
    places, block = layers * count + columns[elements], plan._replace(nodes=plan.nodes[elements])
    middles, sizes = x[plan.nodes].mean(axis=1), areas[elements]
    cell_areas, centres = _in_plan(grid, columns, areas, middles)
    if len(thickness) > 1:
        lower, upper = _stacked(grid, thickness, is_kept, thinnest)
        levels = _levels(lower, upper, block, places, len(x), thinnest)
        depths = _depths(grid, by_cell, flows)
        above, share = depths.astype(int), depths[:, None] % 1
        below = levels[np.ceil(depths).astype(int)]
        levels = (1 - share) * levels[above] + share * below
        slices, rows = np.nonzero(above[:-1, None] == layers)
        places, block = places[rows], block._replace(nodes=block.nodes[rows])
        sizes = sizes[rows] * -np.diff(levels, axis=0)[slices[:, None], block.nodes].mean(axis=1)
        x, block = nodes_on(levels, x), swept(block, slices, len(x))
    if block.shape == "prism":
        prisms, block = tetrahedra_of(block)
        places = places[prisms]
        sizes = np.abs(np.linalg.det(x[block.nodes[:, 1:]] - x[block.nodes[:, :1]])) / 6
    parents = grid.hosts[grid.owners.ravel()[places]]
    in_mesh = np.bincount(parents, sizes)[parents]
    saturated = np.maximum(by_cell, thinnest) * cell_areas
    x, block = _parted(x, block)
    weights = saturated[parents] / in_mesh
    return Cells(x, block, parents, sizes, sizes / in_mesh, weights, centres, saturated, thinnest)


def areas_of(grid: ModelGrid) -> np.ndarray:
    """Of each of MODFLOW's cells."""
    x, plan, columns, areas = _plan(grid.plan)
    return _in_plan(grid, columns, areas, x[plan.nodes].mean(axis=1))[0]


def _in_plan(
    grid: ModelGrid, columns: np.ndarray, areas: np.ndarray, middles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's area and centre, from those of the plan's elements."""
    count, (above, _) = len(grid.plan.polygons), grid.places_beside()
    layers, own = np.nonzero((grid.owners >= 0) & (above == 0))
    moments = (np.bincount(columns, x, count)[own] for x in (areas, *areas * middles.T))
    whole, *sums = (np.bincount(grid.owners[layers, own], x, grid.size) for x in moments)
    centres = np.transpose(sums / np.where(whole > 0, whole, np.nan))
    return np.where(np.isnan(grid.areas), whole, grid.areas), centres


def _plan(grid: Plan) -> tuple[np.ndarray, Block, np.ndarray, np.ndarray]:
    """Nodes and elements of one layer, with each element's column and area."""
    if grid.is_dis:
        nodes = np.array(grid.polygons)[:, [0, 1, 3, 2]]  # DOLFINx's order
        areas = np.ptp(grid.vertices[nodes], axis=1).prod(axis=1)
        return grid.vertices, Block("quadrilateral", nodes, ()), np.arange(len(nodes)), areas
    x = grid.vertices
    merged = first_near(x, _SAME_VERTEX * np.ptp(x, axis=0).max())
    rings = [merged[ring] for ring in grid.polygons]
    columns = np.repeat(np.arange(len(rings)), [*map(len, rings)])
    first, last = np.concatenate(rings), np.concatenate([np.roll(ring, -1) for ring in rings])
    columns, first, last = (part[first != last] for part in (columns, first, last))
    # Each polygon is a fan of triangles around its centroid, which a fan around a vertex gives.
    anchors = np.array([ring[0] for ring in rings])
    parts = _areas(x, np.column_stack([anchors[columns], first, last]))
    whole = np.bincount(columns, parts)
    offsets = (x[first] + x[last] - 2 * x[anchors[columns]]) / 3 * parts[:, None]
    centroids = x[anchors] + np.transpose([np.bincount(columns, c) for c in offsets.T] / whole)
    x, nodes = np.vstack([x, centroids]), np.column_stack([len(x) + columns, first, last])
    for column in np.unique(columns[_areas(x, nodes) / whole[columns] < _FLAT]):
        own = _concave(x, rings[column])
        nodes = np.vstack([nodes[columns != column], own])
        columns = np.append(columns[columns != column], [column] * len(own))
    return x, Block("triangle", nodes, ()), columns, np.abs(_areas(x, nodes))


def _areas(x: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """With the sign of their orientation."""
    return np.linalg.det(x[triangles[:, 1:]] - x[triangles[:, :1]]) / 2


def _concave(x: np.ndarray, ring: np.ndarray) -> np.ndarray:
    """Triangles for a polygon whose centroid does not see all of its edges."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(shapely.Polygon(x[ring])))
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    return np.asarray(ring[KDTree(x[ring]).query(corners)[1]])


def _stacked(
    grid: ModelGrid, thickness: np.ndarray, is_kept: np.ndarray, thinnest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's lower and upper height.

    The uppermost wet cell ends at the water table. A dry cell that is kept is a sheet of the
    thickness ``thinnest`` on the cell below.
    """
    has_wet_cell_above = np.cumsum(thickness > 0, axis=0) > (thickness > 0)
    above, below = grid.places_beside()
    lower = grid.heights.bottom[grid.owners] + below * thickness
    upper = np.where(above > 0, lower + thickness, grid.heights.top[grid.owners])
    for layer in reversed(range(len(lower))):
        if layer + 1 < len(lower):
            lower[layer] = np.where(is_kept[layer + 1], upper[layer + 1], lower[layer])
        top = np.where(has_wet_cell_above[layer], upper[layer], lower[layer] + thickness[layer])
        upper[layer] = np.maximum(top, lower[layer] + thinnest)
    return lower, upper


def _levels(
    lower: np.ndarray,
    upper: np.ndarray,
    plan: Block,
    places: np.ndarray,
    count: int,
    thinnest: float,
) -> np.ndarray:
    """The heights between the layers, as [level, node], no closer than ``thinnest``."""
    sums, numbers = np.zeros((2, len(lower) + 1, count))
    for heights, below in ((upper, 0), (lower, 1)):
        corners = places[:, None] // lower.shape[1] + below, plan.nodes
        np.add.at(sums, corners, heights.ravel()[places, None])
        np.add.at(numbers, corners, 1)
    levels = np.where(numbers > 0, sums / np.maximum(numbers, 1), np.nan)
    for level in reversed(range(len(lower))):
        levels[level] = np.fmax(levels[level], levels[level + 1] + thinnest)
    return levels


def _depths(grid: ModelGrid, thickness: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """Those of all levels, counted in layers from the top.

    An aquifer shares its nodes with the layer beside it, so half of the next cell has its solute
    at once. In an aquitard, that cell must be thin.
    """
    is_sideways = grid.layers[grid.pairs[0]] == grid.layers[grid.pairs[1]]
    sideways = sum(np.bincount(cells, flows * is_sideways, grid.size) for cells in grid.pairs)
    speeds = np.append(sideways / np.where(thickness > 0, thickness, np.nan), np.nan)[grid.owners]
    depths = [np.arange(len(speeds) + 1.0)]
    for level in range(1, len(speeds)):
        for side, (own, other) in {
            -1: speeds[[level - 1, level]],
            1: speeds[[level, level - 1]],
        }.items():
            if np.sum(own < _SLOWER * other) > _MANY_COLUMNS * np.isfinite(own + other).sum():
                depths.append(level + side * _SKINS)
    return np.sort(np.concatenate(depths))


def _parted(x: np.ndarray, block: Block) -> tuple[np.ndarray, Block]:
    """Cells that meet only in a corner or an edge have no connection, so they share no node."""
    sides = np.array(basix.topology(basix.CellType[block.shape])[-2])
    corners = (
        np.arange(block.nodes.size).reshape(block.nodes.shape)[:, sides].reshape(-1, sides.shape[1])
    )
    nodes = block.nodes.ravel()
    corners = np.take_along_axis(corners, np.argsort(nodes[corners], axis=1), axis=1)
    firsts, facets = distinct_rows(nodes[corners])
    links = np.ones(corners.size), (corners.ravel(), corners[firsts[facets]].ravel())
    _, new = sparse.csgraph.connected_components(sparse.coo_array(links, (len(nodes),) * 2), False)
    own = nodes[np.unique(new, return_index=True)[1]]
    return x[own], block._replace(nodes=new.reshape(block.nodes.shape).astype(np.int64))
