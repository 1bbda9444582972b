"""Rasters and scattered points as Functions on a mesh."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from dolfinx import fem, la
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx._checks import spelled_point
from fracdolfinx._errors import InputError
from fracdolfinx._parallel import failing_together
from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx._space.elements.sampling import position_sampler, subdivision
from fracdolfinx.sites._gis.footprint import Footprint
from fracdolfinx.sites._gis.georeference import georeference_of
from fracdolfinx.sites._gis.rasters import Raster
from fracdolfinx.sites._gis.scattered import Scattered

Sampling = Literal["mean", "geometric_mean", "nodes"]
Source = Raster | Scattered

_MOST_PARTS = {1: 64, 2: 64, 3: 8}  # into which a cell's edge is cut, by dimension
_SAMPLES_AT_ONCE = 500_000


def read_raster(
    path: str | os.PathLike[str],
    mesh: MeshData | Mesh,
    *,
    band: int = 1,
    missing: float | Sequence[float] | None = None,
    heights: bool = False,
    sampling: Sampling = "mean",
) -> fem.Function:
    """A GeoTIFF or an ASCII grid on a mesh. Collective; it is read only where it is needed.

    An ASCII grid may have Fortran's exponents and decimal commas. A cell's mean is taken from at
    most 64 × 64 samples, or 8 × 8 × 8 in 3D.

    Args:
        path: The raster. In 3D it holds at every depth.
        mesh: One that has a place on a map, or else is in the raster's reference system.
        band: Counted from 1.
        missing: The numbers that mean "no data", besides the file's own mark. By default they are
            the usual ones, such as -999 and -9999.
        heights: Convert the values to the mesh's z, if the file states a unit or depths.
        sampling: ``"mean"`` gives each cell the mean of the pixels in it. ``"geometric_mean"``
            suits a conductivity. ``"nodes"`` interpolates at the vertices, as a fixed head needs.

    Raises:
        ValueError: If it does not cover the mesh, or has no data inside it.

    Example:
        >>> header = ["ncols 2", "nrows 1", "xllcorner 0", "yllcorner 0", "cellsize 100"]
        >>> np.savetxt("K.asc", [*header, "5 20"], fmt="%s")
        >>> K = fd.sites.read_raster("K.asc", fd.meshes.rectangle((200, 100), (4, 2)))
        >>> np.unique(K.x.array.round(6))
        array([ 5., 20.])
    """
    mesh = getattr(mesh, "mesh", mesh)
    with failing_together(mesh.comm):
        raster = Raster(Path(path), band, missing, heights=heights)
    return on_mesh(raster, mesh, sampling)


def read_points(
    path: str | os.PathLike[str],
    mesh: MeshData | Mesh,
    *,
    columns: Sequence[str | int] | None = None,
    heights: bool = False,
    sampling: Sampling = "mean",
    **options: Any,
) -> fem.Function:
    """Scattered points on a mesh. Collective.

    The field is linear between the points, and is continued outwards from their hull. A
    non-detect counts as 0. With ``z``, a place outside the hull has the nearest point's value. A
    table that needs ``sheet``, ``separator`` or ``encoding`` must have one value at each place.

    Args:
        path: A text table, a workbook, or a GIS file of points with attributes.
        mesh: One that has a place on a map, or else is in the points' reference system.
        columns: Those of the coordinates, and then that of the values. By default they are ``x``,
            ``y``, in 3D perhaps ``z``, and the only other column of numbers. For a GIS file,
            x and y may be left out.
        heights: Convert the values to the mesh's z, from the unit in their column's name.
        sampling: As for :func:`read_raster`.
        options: Those of :func:`~fracdolfinx.read_table` that choose rows and read values, such as
            ``where``, ``missing`` and ``unit``.

    Example:
        >>> rows = ["x,y,head", "0,0,20", "200,0,18", "0,100,20", "200,100,18"]
        >>> np.savetxt("heads.csv", rows, fmt="%s")
        >>> mesh = fd.meshes.rectangle((200, 100), (4, 2))
        >>> np.unique(fd.sites.read_points("heads.csv", mesh, sampling="nodes").x.array.round(6))
        array([18. , 18.5, 19. , 19.5, 20. ])
    """
    mesh = getattr(mesh, "mesh", mesh)
    with failing_together(mesh.comm):
        points = Scattered(Path(path), mesh.geometry.dim, columns, options, heights=heights)
    return on_mesh(points, mesh, sampling)


def on_mesh(
    source: Source,
    mesh: Mesh,
    sampling: Sampling,
    cells: np.ndarray | None = None,
    *,
    is_check: bool = False,
) -> fem.Function:
    """It is 0 outside ``cells``, so the source need cover only those.

    ``is_check`` gives each cell another value that it might as well have, in place of its mean.
    """
    if sampling not in get_args(Sampling):
        raise InputError(f"sampling must be one of {get_args(Sampling)}, not {sampling!r}")
    if mesh.geometry.dim == 1 and isinstance(source, Raster):
        raise InputError("a raster needs a 2D or 3D mesh; on a line, use points")
    V = fem.functionspace(mesh, ("Lagrange", 1) if sampling == "nodes" else ("DG", 0))
    function, cells = (
        fem.Function(V, name=source.path.stem),
        owned_cells(mesh) if cells is None else cells,
    )
    unknowns, counts = np.unique(V.dofmap.list[cells]), fem.Function(V).x
    with failing_together(mesh.comm):
        source.put_on(
            georeference_of(mesh), Footprint(mesh.geometry.x, mesh.geometry.dofmaps[0][cells])
        )
        if sampling == "nodes":
            function.x.array[unknowns] = source(V.tabulate_dof_coordinates()[unknowns].T)
        else:
            means = _cell_means(
                source,
                mesh,
                cells,
                is_geometric=sampling == "geometric_mean",
                is_check=is_check,
            )
            function.x.array[V.dofmap.list[cells, 0]] = means
    # A node's owner may hold none of the cells around it.
    counts.array[unknowns] = 1
    for vector in (function.x, counts):
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
    function.x.array[:] /= np.maximum(counts.array, 1)
    return function


def _cell_means(
    source: Source, mesh: Mesh, cells: np.ndarray, *, is_geometric: bool, is_check: bool
) -> np.ndarray:
    """From the centres of equal pieces of each cell, which are smaller than a pixel if they can."""
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :2]
    sizes = np.ptp(nodes, axis=1).max(axis=1)
    by_rows = np.argsort(nodes[..., 1].mean(axis=1))  # so that each batch needs few of a raster's
    parts = np.clip(sizes / source.resolution(), 2, _MOST_PARTS[mesh.topology.dim])
    levels, means = np.ceil(np.log2(parts)).astype(int), np.zeros(len(cells))
    for level in np.unique(levels).tolist():
        corners, pieces = subdivision(mesh.topology.cell_name(), 2**level)
        points = corners[pieces].mean(axis=1)
        if is_check and not is_geometric:
            points = points.mean(axis=0, keepdims=True)
        centres, chosen = position_sampler(mesh, points), by_rows[levels[by_rows] == level]
        for some in np.array_split(chosen, len(chosen) * len(points) // _SAMPLES_AT_ONCE + 1):
            x = centres(cells[some]).reshape(-1, 3).T
            values = source(x, is_smooth=False).reshape(len(some), -1)
            if is_geometric and not values.min() > 0:
                raise InputError(
                    f"{source.path} must be positive, but is {values.min():g} at "
                    f"{spelled_point(x[:2, values.argmin()])}; it must hold values, not logarithms"
                )
            if not is_geometric:
                means[some] = values.mean(axis=1)
            else:
                means[some] = (_furthest_mean if is_check else _geometric_mean)(values)
    return means


def _geometric_mean(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(np.log(values).mean(axis=1)))


def _furthest_mean(values: np.ndarray) -> np.ndarray:
    """A cell conducts like its harmonic mean across a wall, and its arithmetic one along a channel.

    It is the one of those that is further from the geometric mean.
    """
    low, middle, high = (
        1 / np.mean(1 / values, axis=1),
        _geometric_mean(values),
        values.mean(axis=1),
    )
    return np.where(middle**2 > low * high, low, high)
