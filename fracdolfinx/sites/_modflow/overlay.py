"""Layers over one plan, for the cells of DISU or of several models.

The plan has all cells' outlines in it, so a large cell has several columns. Its layers follow from
the connections, so a cell beside several thin ones has several layers.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fracdolfinx._errors import InputError
from fracdolfinx.sites._extras import shapely
from fracdolfinx.sites._modflow.grid import Heights, ModelGrid, Plan

_NEAR = 1e-3  # of the shortest edge: nested grids are written with few digits, and miss by less
_TRIED_PAIRS = 12  # whose corners may show where a model lies
_ALIKE = 2 / 3  # a ratio of thicknesses, between that of equal cells and that of a halved one


class Part(NamedTuple):
    """The cells of one model, as in a ``ModelGrid``. Each has one of the plan's ``outlines``."""

    name: str
    plan: Plan
    outlines: np.ndarray
    heights: Heights
    areas: np.ndarray
    layers: np.ndarray | None  # DISU has none


def overlaid(parts: Sequence[Part], pairs: np.ndarray) -> ModelGrid:
    """In the first model's coordinates."""
    heights = Heights(*map(np.concatenate, zip(*(part.heights for part in parts), strict=True)))
    shapes, near = _placed(parts, heights, pairs)
    vertices, polygons, covers = _columns(shapes[heights.is_active], near)
    covers = sparse.eye_array(len(shapes), format="csr")[:, heights.is_active] @ covers
    is_vertical = (covers[pairs[0]] * covers[pairs[1]]).sum(axis=1) > 0
    is_upper_first = heights.top[pairs[0]] > heights.top[pairs[1]]
    stacked = np.where(is_upper_first, pairs, pairs[::-1])[:, is_vertical]
    beside = np.hstack([pairs[:, ~is_vertical], pairs[::-1, ~is_vertical]])
    levels = _top_levels(len(shapes), stacked, beside)
    own = np.split(levels, np.cumsum([len(part.areas) for part in parts])[:-1])
    layers = [x if part.layers is None else part.layers for part, x in zip(parts, own, strict=True)]
    return ModelGrid(
        parts[0].plan._replace(vertices=vertices, polygons=polygons, is_dis=False),
        _owners(covers, levels, _reach(levels, stacked, beside, heights)),
        heights,
        np.concatenate([part.areas for part in parts]),
        np.concatenate(layers),
        pairs,
        np.arange(len(heights.top)),
    )


def _placed(parts: Sequence[Part], heights: Heights, pairs: np.ndarray) -> tuple[np.ndarray, float]:
    """Each cell's polygon, and the distance within which points are the same."""
    each = []
    for _, plan, outlines, *_ in parts:
        x = parts[0].plan.from_the_map(plan.on_the_map(plan.vertices))
        each.append(np.array([shapely.Polygon(x[ring]) for ring in plan.polygons])[outlines])
    shapes = np.concatenate(each)
    corners, rings = shapely.get_coordinates(shapes, return_index=True)
    edges = np.linalg.norm(np.diff(corners, axis=0), axis=1)[np.diff(rings) == 0]
    near, first = _NEAR * edges[edges > 0].min(), len(each[0])
    for part, own in zip(parts[1:], each[1:], strict=True):
        cells = slice(first, first + len(own))
        is_joining = (pairs[0] < first) & (first <= pairs[1]) & (pairs[1] < cells.stop)
        fixed, free = shapes[pairs[:, is_joining]]
        shifts = _shifts(fixed, free, near)
        clashes = [_clashes(np.append(shapes[:first], _moved(own, x)), heights) for x in shifts]
        if not shifts or clashes.count(min(clashes)) > 1:
            raise InputError(
                f"the cells of the model {part.name!r} do not touch those that its exchanges join "
                "them to; give its grid its XORIGIN, YORIGIN and ANGROT"
            )
        shapes[cells] = _moved(own, shifts[np.argmin(clashes)])
        first = cells.stop
    return shapes, near


def _moved(shapes: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return np.asarray(shapely.transform(shapes, lambda x: x + shift))


def _shifts(fixed: np.ndarray, free: np.ndarray, near: float) -> list[np.ndarray]:
    """MODFLOW needs no origin, so a nested model may have none. Its exchange shows its places."""
    if _fit(fixed, free, near):
        return [np.zeros(2)]
    tried = np.linspace(0, len(fixed) - 1, _TRIED_PAIRS).astype(int)
    corners = zip(*(map(shapely.get_coordinates, x[tried]) for x in (fixed, free)), strict=True)
    shifts = np.vstack([(one[:, None] - other).reshape(-1, 2) for one, other in corners])
    distinct = shifts[np.unique(first_near(shifts, near))]
    return [shift for shift in distinct if _fit(fixed, _moved(free, shift), near)]


def _clashes(shapes: np.ndarray, heights: Heights) -> int:
    """How often the middle of an active cell lies in one. The shapes are of the first cells."""
    active = np.flatnonzero(heights.is_active[: len(shapes)])
    found = shapely.STRtree(shapes[active]).query(shapely.centroid(shapes[active]), "intersects")
    inner, outer = active[found]
    middles = (heights.top[inner] + heights.bottom[inner]) / 2
    return int(np.sum((heights.bottom[outer] < middles) & (middles < heights.top[outer])))


def _fit(fixed: np.ndarray, free: np.ndarray, near: float) -> bool:
    """Whether joined cells share an edge or lie over each other."""
    common = shapely.area(shapely.intersection(shapely.buffer(fixed, near), free))
    inner = shapely.area(shapely.intersection(shapely.buffer(fixed, -near), free))
    smaller = np.minimum(shapely.area(fixed), shapely.area(free))
    is_beside, is_over = (inner == 0) & (common > near**2 / _NEAR / 2), common > 0.99 * smaller
    return bool((is_beside | is_over).all())


def first_near(x: np.ndarray, near: float) -> np.ndarray:
    """For each point, the first that is in the same place."""
    close = KDTree(x).query_pairs(near, output_type="ndarray")
    groups = _groups(len(x), close.T)
    return np.asarray(np.unique(groups, return_index=True)[1][groups])


def _groups(count: int, pairs: np.ndarray) -> np.ndarray:
    """A label for each item, which it shares with all that pairs join it to."""
    return np.asarray(sparse.csgraph.connected_components(_matrix(count, pairs), directed=False)[1])


def _matrix(count: int, pairs: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))


def _columns(
    shapes: np.ndarray, near: float
) -> tuple[np.ndarray, list[np.ndarray], sparse.csr_array]:
    """Vertices, the polygons that all outlines cut out, and as [shape, polygon] which lie where."""
    _, firsts, kinds = np.unique(shapely.to_wkb(shapes), return_index=True, return_inverse=True)
    corners = shapely.get_coordinates(shapes[firsts])
    corners = corners[first_near(corners, near)]
    outlines = shapely.set_coordinates(shapes[firsts], corners)
    # A corner on a larger cell's edge becomes a corner of that cell too.
    points = shapely.points(np.unique(corners, axis=0))
    owners, close = shapely.STRtree(points).query(outlines, "dwithin", near)
    outlines = shapely.snap(outlines, shapely.multipoints(points[close], indices=owners), near)
    edges = shapely.union_all(shapely.boundary(outlines))
    pieces = shapely.get_parts(shapely.polygonize(shapely.get_parts(edges)))
    places, holders = shapely.STRtree(outlines).query(shapely.point_on_surface(pieces), "within")
    kept, places = np.unique(places, return_inverse=True)
    if shapely.get_num_interior_rings(pieces[kept]).any():
        raise InputError("some cells lie within one that is over or under them; divide that cell")
    x, rings = shapely.get_coordinates(pieces[kept], return_index=True)
    vertices, numbers = np.unique(x, axis=0, return_inverse=True)
    polygons = [ring[:-1] for ring in np.split(numbers, np.flatnonzero(np.diff(rings)) + 1)]
    covers = sparse.csr_array((np.ones(len(places)), (holders, places)), (len(firsts), len(kept)))
    return vertices, polygons, covers[kinds]


def _top_levels(count: int, stacked: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """The first layer of each cell. ``stacked`` are pairs of an upper and a lower cell.

    Neighbours start in one layer, unless one of them also touches a cell above the other. A cell
    starts below the start of any cell that is above it, or beside one above it.
    """
    neighbours, below = _matrix(count, beside), _matrix(count, stacked)
    is_higher = (neighbours @ below).astype(bool)
    is_level = ~(is_higher[*beside] | is_higher[*beside[::-1]]) if beside.size else []
    groups = _groups(count, beside[:, is_level])
    upper, lower = groups[np.hstack([stacked, is_higher.nonzero()])]
    levels = np.zeros(groups.max() + 1, dtype=int)
    for _ in range(len(levels)):
        if (levels[lower] > levels[upper]).all():
            return levels[groups]
        np.maximum.at(levels, lower, levels[upper] + 1)
    raise InputError(
        "the cells' connections wind from one layer into another, so they form no layers; connect "
        "cells sideways only to those at the same height"
    )


def _reach(
    levels: np.ndarray, stacked: np.ndarray, beside: np.ndarray, heights: Heights
) -> np.ndarray:
    """The layer under each cell: that of the next in its column, or else under its neighbours."""
    reach = levels + 1
    np.maximum.at(reach, beside[0], levels[beside[1]] + 1)
    np.maximum.at(reach, stacked[0], levels[stacked[1]])
    # Lowest cells of one kind end together, or the base of the mesh would have a step.
    thickness = (heights.top - heights.bottom)[beside]
    is_alike = thickness.min(axis=0) > _ALIKE * thickness.max(axis=0)
    is_alike &= np.equal(*levels[beside]) & ~np.isin(beside, stacked[0]).any(axis=0)
    groups = _groups(len(levels), beside[:, is_alike])
    deepest = np.zeros(groups.max() + 1, dtype=int)
    np.maximum.at(deepest, groups, reach)
    return np.asarray(deepest[groups])


def _owners(covers: sparse.csr_array, levels: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The cell at each [layer, column], or −1."""
    cells, columns = covers.tocoo().coords
    owners = np.full((reach[cells].max(), covers.shape[1]), -1)
    for level in np.unique(levels[cells]):  # the lower cells overwrite the upper ones
        own, places = cells[levels[cells] == level], columns[levels[cells] == level]
        if len(np.unique(places)) < len(places):
            raise InputError(
                "some cells lie over each other with no connection; check the vertices"
            )
        is_in = np.arange(level, len(owners))[:, None] < reach[own]
        owners[level:, places] = np.where(is_in, own, -1)
    return owners
