"""An outline, its zones and its lines, as one network of segments that meet only at their ends."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fracdolfinx._errors import InputError
from fracdolfinx.sites._extras import shapely

_GRID = 1e-6  # of the gap: crossings are rounded to this, which makes them exact
_ON_A_LINE = 10  # steps of that grid, by which later roundings can move a segment off its line
_DETAIL = 0.05  # of the gap: smaller bends are straightened, or each would make tiny cells


class Network(NamedTuple):
    """Faces that tile the outline, and all segments, some of which end inside a face."""

    faces: np.ndarray  # of polygons
    segments: np.ndarray  # [segment, end, axis]
    zones: dict[str, np.ndarray]  # the numbers of each one's faces
    lines: dict[str, np.ndarray]  # the numbers of each one's segments


def network_of(
    outline: list[shapely.Geometry],
    zones: Mapping[str, list[shapely.Geometry]],
    lines: Mapping[str, list[shapely.Geometry]],
    gap: float,
) -> Network:
    """Each shape moves onto the earlier ones where it comes within ``gap`` of them."""
    grid = 2.0 ** np.floor(np.log2(_GRID * gap))
    area = shapely.union_all(outline, grid_size=grid).simplify(_DETAIL * gap)
    edges = area.boundary

    def joined(shape: shapely.Geometry) -> shapely.Geometry:
        nonlocal edges
        shape = _moved_onto(edges, shape.simplify(_DETAIL * gap), gap)
        own = shape.boundary if shape.geom_type == "Polygon" else shape
        edges = shapely.union_all([shapely.snap(edges, own, grid), own], grid_size=grid)
        return shapely.make_valid(shape)

    areas, courses = (
        {name: shapely.GeometryCollection([*map(joined, parts)]) for name, parts in given.items()}
        for given in (zones, lines)
    )
    pieces = shapely.get_parts(edges)
    faces = shapely.get_parts(shapely.polygonize(pieces))
    faces = faces[area.contains(shapely.point_on_surface(faces))]
    ends, piece = shapely.get_coordinates(pieces, return_index=True)
    segments = np.stack([ends[:-1], ends[1:]], axis=1)[np.diff(piece) == 0]
    segments = segments[area.dwithin(shapely.points(segments.mean(axis=1)), _ON_A_LINE * grid)]
    middles, inner = shapely.points(segments.mean(axis=1)), shapely.point_on_surface(faces)
    network = Network(
        faces,
        segments,
        {name: np.flatnonzero(zone.dwithin(inner, 0)) for name, zone in areas.items()},
        {
            n: np.flatnonzero(line.dwithin(middles, _ON_A_LINE * grid))
            for n, line in courses.items()
        },
    )
    for name, members in (network.zones | network.lines).items():
        if not len(members):
            raise InputError(
                f"{name!r} lies outside the outline, or is within {gap:.3g} of another edge "
                "throughout; check its coordinates, or lower cell_size"
            )
    return network


def _moved_onto(edges: shapely.Geometry, shape: shapely.Geometry, gap: float) -> shapely.Geometry:
    """Its vertices go onto near edges, and it bends to pass through their near vertices."""

    def moved(x: np.ndarray) -> np.ndarray:
        nearest = shapely.get_coordinates(shapely.shortest_line(shapely.points(x), edges))[1::2]
        return np.where(np.linalg.norm(nearest - x, axis=1, keepdims=True) < gap, nearest, x)

    return shapely.snap(shapely.transform(shape, moved), edges, gap)
