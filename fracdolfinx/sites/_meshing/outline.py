"""A mesh from an outline, with zones, lines, wells and layers."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import GhostMode
from mpi4py import MPI
from numpy.typing import ArrayLike

from fracdolfinx import _checks
from fracdolfinx._errors import AccuracyWarning, InputError
from fracdolfinx._space.elements.sampling import subdivision
from fracdolfinx.meshes._distribute import Plan, distribute, plan
from fracdolfinx.meshes._raw.blocks import RawMesh, cell_blocks
from fracdolfinx.meshes._raw.repair import repair
from fracdolfinx.sites._extras import shapely
from fracdolfinx.sites._gis.crs import DEGREES, looks_like_degrees, name_of
from fracdolfinx.sites._gis.footprint import Footprint
from fracdolfinx.sites._gis.georeference import LOCAL, Georeference, georeference_of
from fracdolfinx.sites._gis.rasters import Raster
from fracdolfinx.sites._gis.vectors import Kind, Shape, read_shapes
from fracdolfinx.sites._meshing.extrusion import nodes_on, swept
from fracdolfinx.sites._meshing.network import network_of
from fracdolfinx.sites._meshing.triangulation import triangulate

MAX_CELLS = 20_000_000
_SHRINKING, _SAMPLES_ALONG_EDGES = 0.7, 6  # of cells that do not follow the layers' surfaces
_MOST_FOR_THICKNESS = 10_000  # cells, past which they shrink no further
_GAP, _WIDEST_GAP = 0.1, 0.01  # of the cell size and of the site: nearer shapes are joined
_TRIANGLE = 3**0.5 / 4  # the area of one with edges of 1


class SurfaceFromFile(NamedTuple):
    """Heights that come from a file, which must first be told where the mesh lies."""

    heights: Callable[[np.ndarray], ArrayLike]
    put_on: Callable[[Georeference, Footprint], None]


Surface = float | Path | str | Callable[[np.ndarray], ArrayLike] | SurfaceFromFile


@dataclass(frozen=True)
class Layer:
    """One layer of a 3D mesh. Each surface is a height, a raster's path, or a function of x.

    A raster that states a vertical unit, or that it holds depths, is converted to the mesh's z.

    Attributes:
        name: That of its region.
        top: Only the first layer needs one. The others start at the bottom of the one above.
        bottom: Its lower surface.
        cells: How many lie on one another in it.

    Example:
        >>> corners = [[0, 0], [200, 0], [200, 100], [0, 100]]
        >>> sand, clay = fd.sites.Layer("sand", top=10, bottom=4), fd.sites.Layer("clay", bottom=0)
        >>> fd.sites.mesh(corners, 50, layers=[sand, clay]).physical_groups["clay"].dim
        3
    """

    name: str
    _: KW_ONLY
    bottom: Surface
    top: Surface | None = None
    cells: int = 1


def mesh(
    outline: Shape,
    cell_size: float,
    *,
    zones: Mapping[str, Shape] | None = None,
    lines: Mapping[str, Shape] | None = None,
    wells: ArrayLike = (),
    layers: Sequence[Layer] = (),
    thickness_tol: float | None = None,
    crs: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> MeshData:
    """Triangles in an outline, or with ``layers``, tetrahedra beneath it. Collective.

    A shape is a GeoJSON file, a GeoPackage, a shapefile, a list of [x, y], or a shapely geometry.
    Shapes are joined where they cross or nearly meet: within a tenth of ``cell_size``, or a
    hundredth of the outline's extent if that is less. Bends of under a twentieth of that distance
    are straightened. A mesh may have 20 million cells.

    Args:
        outline: A polygon, which may have holes.
        cell_size: That of the largest cells.
        zones: Polygons, which become regions.
        lines: Polylines, on the outline or inside it, which become groups of facets.
        wells: Points [x, y], towards which the cells shrink.
        layers: From the top down. They become regions, with the facets ``top`` and ``bottom``.
        thickness_tol: With it, the cells shrink until the layers' thickness between the nodes has
            no larger mean relative error. A miss gives an ``AccuracyWarning``.
        crs: The reference system of all that states none, such as ``"EPSG:32633"``, or ``"local"``.
            The mesh has this one, or else the outline's. In place of degrees or Web Mercator it
            has the outline's UTM zone, and ``cell_size`` is in metres.
        comm: The ranks that share the mesh. Only rank 0 reads the files.

    Raises:
        ValueError: If a polygon is invalid, or it is unclear in which system a file is.

    Example:
        >>> corners = [[0, 0], [200, 0], [200, 100], [0, 100]]
        >>> data = fd.sites.mesh(corners, 25, lines={"river": [[200, 0], [200, 100]]})
        >>> len(fd.meshes.locate(data, "river")[1])
        5
    """
    cell_size, place = _checks.positive(cell_size, "cell_size"), Georeference(crs)
    zones, lines = zones or {}, lines or {}
    names = [*zones, *lines, *(layer.name for layer in layers), *["top", "bottom"] * bool(layers)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two zones, lines, layers or faces are called {twice[0]!r}; rename one")
    per_triangle = 3 * sum(_checks.count(layer.cells, "a layer's cells") for layer in layers) or 1

    misses: list[float] = []  # of the thickness, on rank 0

    def planned() -> Plan:
        shapes, size = (outline, zones, lines), cell_size
        while True:
            raw = _plan_mesh(*shapes, _points(wells), size, per_triangle, place)
            if not (layers and thickness_tol):
                break
            misses.append(_thickness_error(raw, layers, place))
            cells = per_triangle * sum(len(block.nodes) for block in cell_blocks(raw))
            if misses[-1] <= thickness_tol or cells > _MOST_FOR_THICKNESS:
                break
            size *= _SHRINKING
        return plan(repair(_layered(raw, layers, place) if layers else raw))

    data, _ = distribute(comm, GhostMode.shared_facet, planned)  # its groups overlap on purpose
    if thickness_tol and (miss := comm.bcast(misses[-1] if misses else 0)) > thickness_tol:
        warnings.warn(
            f"between the nodes, a layer's thickness is {miss:.1%} off on average; use a "
            "smaller cell_size, or smoother surfaces",
            AccuracyWarning,
            stacklevel=2,
        )
    georeference_of(data.mesh, comm.bcast(place))
    return data


def _points(wells: ArrayLike) -> np.ndarray:
    points = np.array(wells, dtype=float, ndmin=2)
    if points.size and (points.shape[1] not in (2, 3) or not np.isfinite(points).all()):
        raise InputError("wells must be a list of points [x, y]")
    return points[:, :2].reshape(-1, 2)


def _plan_mesh(
    outline: Shape,
    zones: Mapping[str, Shape],
    lines: Mapping[str, Shape],
    wells: np.ndarray,
    cell_size: float,
    per_triangle: int,
    place: Georeference,
) -> RawMesh:
    polygons = read_shapes(outline, "polygon", "outline", place, is_outline=True)
    bounds = shapely.total_bounds(polygons)
    extent = float(np.max(bounds[2:] - bounds[:2]))
    if cell_size > extent:
        advice = "use smaller cells"
        if looks_like_degrees(bounds):
            advice = f'if it is in degrees, give crs = "{DEGREES}"'
        raise InputError(
            f"cell_size is {cell_size:g}, but the outline is only {extent:.3g} across; {advice}"
        )
    cells = per_triangle * shapely.area(polygons).sum() / (_TRIANGLE * cell_size**2)
    if cells > MAX_CELLS:
        advice = "raise cell_size"
        if place.system:
            advice += (
                f". The outline is {extent:.3g} {place.unit} across in {name_of(place.system)}; "
                f'if it is on no map, give crs = "{LOCAL}"'
            )
        raise InputError(
            f"this makes about {cells:.2g} cells, but the limit is {MAX_CELLS:,}; {advice}"
        )
    # gmsh's tolerances do not suit coordinates of millions.
    origin = np.floor(bounds[:2])
    shifted = partial(shapely.transform, transformation=lambda x: x - origin)

    def read(given: Mapping[str, Shape], kind: Kind) -> dict[str, list[shapely.Geometry]]:
        return {n: shifted(read_shapes(shape, kind, n, place)) for n, shape in given.items()}

    gap = min(_GAP * cell_size, _WIDEST_GAP * extent)
    network = network_of(shifted(polygons), read(zones, "polygon"), read(lines, "line"), gap)
    raw = triangulate(network, place.to_mesh(wells, place.typed) - origin, cell_size)
    return repair(raw._replace(x=raw.x + np.append(origin, 0)))


def _layered(raw: RawMesh, layers: Sequence[Layer], place: Georeference) -> RawMesh:
    levels, count = _levels(raw, layers, place, raw.x), len(raw.x)
    names = {(dim + 1, tag): name for (dim, tag), name in raw.names.items()}
    first = len(names) + 1
    top, bottom = first + len(layers), first + len(layers) + 1
    names |= {(3, tag): layer.name for tag, layer in enumerate(layers, first)}
    names |= {(2, top): "top", (2, bottom): "bottom"}
    tags = [tag for tag, layer in enumerate(layers, first) for _ in range(layer.cells)]
    blocks = [
        swept(block._replace(tags=block.tags + (tag,) * (block.dim == 2)), level, count)
        for level, tag in enumerate(tags)
        for block in raw.blocks
    ]
    blocks += [
        block._replace(nodes=block.nodes + level * count, tags=(tag,))
        for level, tag in [(0, top), (len(tags), bottom)]
        for block in cell_blocks(raw)
    ]
    return RawMesh(nodes_on(levels, raw.x), blocks, names)


def _thickness_error(raw: RawMesh, layers: Sequence[Layer], place: Georeference) -> float:
    """The largest over the layers, of the mean relative error of the flat triangles."""
    triangles = np.concatenate([block.nodes for block in cell_blocks(raw)])
    corners, pieces = subdivision("triangle", _SAMPLES_ALONG_EDGES)
    inside = corners[pieces].mean(axis=1)
    blend, nodes = np.column_stack([1 - inside.sum(axis=1), inside]), raw.x[triangles]
    at_nodes, between = (
        -np.diff(_levels(raw, layers, place, x), axis=0)
        for x in (raw.x, (blend @ nodes).reshape(-1, raw.x.shape[1]))
    )
    flat = at_nodes[:, triangles] @ blend.T
    errors = np.abs(flat / between.reshape(flat.shape) - 1).clip(max=1).mean(axis=2)
    areas = np.abs(np.linalg.det(nodes[:, 1:, :2] - nodes[:, :1, :2]))
    return float(np.max(errors @ areas) / areas.sum())


def _levels(
    raw: RawMesh, layers: Sequence[Layer], place: Georeference, x: np.ndarray
) -> np.ndarray:
    """As [level, point], at some points of the plan."""
    footprint = Footprint(raw.x, np.concatenate([block.nodes for block in cell_blocks(raw)]))

    def heights(surface: Surface) -> np.ndarray:
        if isinstance(surface, str | os.PathLike):
            surface = SurfaceFromFile(raster := Raster(Path(surface), heights=True), raster.put_on)
        if isinstance(surface, SurfaceFromFile):
            surface.put_on(place, footprint)
            surface = surface.heights
        values = np.asarray(surface(x.T) if callable(surface) else surface, dtype=float)
        return np.broadcast_to(values, len(x))

    if layers[0].top is None:
        raise InputError(f"the first layer, {layers[0].name!r}, needs a top")
    levels = [heights(layers[0].top)]
    for layer in layers:
        upper, lower = levels[-1], heights(layer.bottom)
        if layer.top is not None and not np.allclose(heights(layer.top), upper):
            raise InputError(
                f"the top of {layer.name!r} is not the bottom of the layer above; leave it out"
            )
        if not (thickness := upper - lower)[worst := thickness.argmin()] > 0:
            raise InputError(
                f"the layer {layer.name!r} is {thickness[worst]:.3g} thick at "
                f"{_checks.spelled_point(x[worst])}; list layers from the top down, and keep each "
                "bottom below its top"
            )
        levels += list(np.linspace(upper, lower, layer.cells + 1)[1:])
    return np.array(levels)
