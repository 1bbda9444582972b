"""Fields and contours for a GIS, on the site's map."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from pathlib import Path

import contourpy
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy import ndimage

from fracdolfinx import _checks
from fracdolfinx._errors import InputError
from fracdolfinx._io.calendar import Calendar, spelled_dates
from fracdolfinx._io.side_files import side_files
from fracdolfinx._parallel import failing_together, on_root
from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx._space.elements.points import SLACK, candidates, pull_back
from fracdolfinx._space.elements.sampling import subdivision, value_sampler
from fracdolfinx.plot._patches import bounds, cell_boxes
from fracdolfinx.plot._raster import View, paint_from_above
from fracdolfinx.sites._extras import pyogrio, rasterio, shapely
from fracdolfinx.sites._gis.crs import DEGREES, parsed
from fracdolfinx.sites._gis.georeference import georeference_of
from fracdolfinx.sites._maps.scenes import checked_mesh, plan_view

MAX_VALUES = 200_000_000  # pixels times bands
_PIXELS = 500  # at least so many along the longer side, by default
_ROUND = np.array([1, 2, 5])
_STRAIGHT = 0.02  # pixels: a contour drops the vertices that it can do without by this much
_BANDS_AT_ONCE = 16
_PIXELS_AT_ONCE = 100_000


def write_geotiff(
    path: str | os.PathLike[str],
    solution: Callable[[float], fem.Function],
    times: ArrayLike,
    *,
    pixel: float | None = None,
    calendar: Calendar | None = None,
) -> None:
    """Write one band for each time, with no data outside the mesh. Collective.

    A pixel has the value at its centre, or in 3D the highest at any depth. By default its size is
    a round number that gives at least 500 along the longer side.

    Args:
        path: Of the file.
        solution: A solution, or any function that gives a scalar Function for a time.
        times: One for each band.
        pixel: The size of a pixel, in the mesh's unit.
        calendar: It adds the date to each band's description.

    Example:
        >>> site = fd.forms.Transport(fd.meshes.rectangle((200, 100), (20, 10)), diffusion=2)
        >>> solution = site.problem(u0=fd.PointMass((50, 50), 100.0), order=0.8).solve((100, 1000))
        >>> fd.sites.write_geotiff("u.tif", solution, [100, 1000], pixel=5)
        >>> import rasterio
        >>> with rasterio.open("u.tif") as file:
        ...     print(file.read().shape)
        (2, 20, 40)
    """
    moments = _checks.times(times).tolist()
    mesh = checked_mesh(solution(moments[0]))
    (low, high), boxes = bounds(mesh), cell_boxes(mesh)
    if pixel is None:
        largest = np.max((high - low)[:2]) / _PIXELS
        sizes = _ROUND * 10 ** np.floor(np.log10(largest))
        pixel = float(sizes[sizes <= largest * (1 + 1e-9)].max())
    view = plan_view(np.floor(low / _checks.positive(pixel, "pixel")) * pixel, high, pixel)
    width, height = view.shape
    if width * height * len(moments) > MAX_VALUES:
        raise InputError(
            f"a GeoTIFF may have {MAX_VALUES:,} values; raise pixel, or use fewer times"
        )
    paint = _exact_painter(mesh, view) if mesh.topology.dim == 2 else None
    bands = []
    for first in range(0, len(moments), _BANDS_AT_ONCE):
        fields = [solution(t) for t in moments[first : first + _BANDS_AT_ONCE]]
        images = paint(fields) if paint else paint_from_above(fields, view, boxes)
        bands.append(images.T[:, ::-1].astype(np.float32))

    def write() -> None:
        place = georeference_of(mesh)
        west, north = place.on_the_map(np.array([view.low[0], view.high[1]]))
        size = pixel * place.scale
        transform = rasterio.Affine(size, 0, west, 0, -size, north)
        layout = width, height, len(moments), place.system, transform, "float32", np.nan
        for stale in side_files(Path(path)):
            stale.unlink()
        with rasterio.open(path, "w", "GTiff", *layout, compress="deflate") as file:
            file.write(np.concatenate(bands))
            names = [f"t = {t:.10g}" for t in moments]
            if calendar:
                names = [*map("{}, {}".format, names, spelled_dates(moments, calendar))]
            file.descriptions = names

    on_root(mesh.comm, write)


def write_contours(
    path: str | os.PathLike[str],
    solution: Callable[[float], fem.Function],
    times: ArrayLike,
    limit: float,
    *,
    calendar: Calendar | None = None,
) -> None:
    """Write the area above a limit as GeoJSON, with one feature for each time that has any.

    Collective. A feature has the properties ``t``, ``limit`` and ``area``, in the mesh's unit. In
    3D it covers every place where the limit is exceeded at some depth.

    Args:
        path: Of the file.
        solution: A solution, or any function that gives a scalar Function for a time.
        times: Those to look at.
        limit: A concentration.
        calendar: It adds the property ``date``.

    Example:
        >>> site = fd.forms.Transport(fd.meshes.rectangle((200, 100), (20, 10)), diffusion=2)
        >>> solution = site.problem(u0=fd.PointMass((50, 50), 100.0), order=0.8).solve((100, 1000))
        >>> fd.sites.write_contours("limit.geojson", solution, [100, 1000], limit=0.03)
        >>> import json
        >>> len(json.loads(Path("limit.geojson").read_text())["features"])
        2
    """
    limit, moments = _checks.finite(limit, "limit"), _checks.times(times)
    mesh = solution(moments[0]).function_space.mesh
    shapes = np.array([_above(solution(t), limit) for t in moments.tolist()])
    # pyogrio warns where no file has stated a reference system.
    with failing_together(mesh.comm), warnings.catch_warnings(action="ignore"):
        if mesh.comm.rank == 0:
            is_any = ~shapely.is_empty(shapes)
            columns = {
                "t": moments,
                "limit": np.full(len(shapes), limit),
                "area": shapely.area(shapes),
            }
            if calendar:
                columns["date"] = np.array(spelled_dates(moments, calendar), dtype=object)
            place = georeference_of(mesh)
            system = place.system and _by_code(place.system)
            mapped = shapely.transform(shapes[is_any], lambda x: place.from_mesh(x, system))
            pyogrio.raw.write(
                path,
                shapely.to_wkb(mapped),
                [column[is_any] for column in columns.values()],
                list(columns),
                driver="GeoJSON",
                geometry_type="MultiPolygon",
                crs=system,
            )


def _exact_painter(mesh: Mesh, view: View) -> Callable[[list[fem.Function]], np.ndarray]:
    """As ``paint``, but with no linear pieces, whose error only a picture can afford."""
    centres = view.low + view.pixel * (np.indices(view.shape).reshape(2, -1).T + 0.5)
    found = []
    for first in range(0, len(centres), _PIXELS_AT_ONCE):
        points = np.pad(centres[first : first + _PIXELS_AT_ONCE], [(0, 0), (0, 1)])
        pixels, cells = candidates(mesh, points)
        reference, outside = pull_back(mesh, cells, points[pixels])
        found.append([part[outside <= SLACK] for part in (first + pixels, cells, reference)])
    pixels, cells, reference = map(np.concatenate, zip(*found, strict=True))

    def paint(functions: list[fem.Function]) -> np.ndarray:
        V, image = functions[0].function_space, np.full((len(centres), len(functions)), -np.inf)
        basis = V.element.basix_element.tabulate(0, reference)[0, :, :, 0]
        for column, function in zip(image.T, functions, strict=True):
            column[pixels] = np.vecdot(function.x.array[V.dofmap.list[cells]], basis)
        mesh.comm.Allreduce(MPI.IN_PLACE, image, MPI.MAX)
        return np.where(np.isinf(image), np.nan, image).reshape(*view.shape, -1)

    return paint


def _by_code(system: str) -> str:
    """GeoJSON can name a system only by its code. Without one, it is read as degrees."""
    return ":".join(authority) if (authority := parsed(system).to_authority()) else DEGREES


def _above(function: fem.Function, limit: float) -> shapely.Geometry:
    """On rank 0. It is traced on pixels that cover only the cells that reach the limit."""
    mesh = checked_mesh(function)
    parts = 2 * function.function_space.ufl_element().degree or 1
    sample = value_sampler(function, subdivision(mesh.topology.cell_name(), parts)[0])
    is_reached, boxes = (sample(owned_cells(mesh)) > limit).any(axis=(1, 2)), cell_boxes(mesh)
    # As [−low, high], so that one MAX reduces both corners.
    ends = np.max([-boxes.low[is_reached], boxes.high[is_reached]], axis=1, initial=-np.inf)
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    if np.isinf(ends).any():
        return shapely.MultiPolygon()
    pixel = ends.sum(axis=0)[:2].max() / _PIXELS
    view = plan_view(-ends[0] - pixel, ends[1] + pixel, pixel)
    image = paint_from_above([function], view, boxes)[..., 0].T
    # Outside the mesh each pixel mirrors its neighbour, so the contour closes halfway to it.
    inside = np.nan_to_num(image, nan=limit)
    mirrored = 2 * limit - ndimage.maximum_filter(np.maximum(inside, limit), 3)
    x, y = (view.low[n] + pixel * (np.arange(view.shape[n]) + 0.5) for n in (0, 1))
    tracer = contourpy.contour_generator(
        x, y, np.where(np.isnan(image), mirrored, image), fill_type="OuterOffset"
    )
    rings = (
        np.split(points, cuts[1:-1])
        for points, cuts in zip(*tracer.filled(limit, np.inf), strict=True)
    )
    polygons = shapely.make_valid(
        [shapely.Polygon(shell, holes) for shell, *holes in rings],
        method="structure",
        keep_collapsed=False,
    )
    return shapely.MultiPolygon(
        list(shapely.get_parts(shapely.simplify(polygons, _STRAIGHT * pixel)))
    )
