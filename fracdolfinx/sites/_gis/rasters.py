"""Values from a raster, which is read in strips, and only around the points that are asked for."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import ndimage

from fracdolfinx._checks import COORDINATE, spelled_point
from fracdolfinx._errors import InputError
from fracdolfinx.sites._extras import rasterio
from fracdolfinx.sites._gis import crs as _crs
from fracdolfinx.sites._gis.footprint import Footprint
from fracdolfinx.sites._gis.georeference import Georeference
from fracdolfinx.sites._gis.text_grids import DRIVERS, TextGrid

_PIXELS_AT_ONCE = 500_000
_CACHE = 64 * 2**20  # bytes: a row of tiles of a wide raster. GDAL would take 5% of the memory
_OVERHANG = 0.501  # pixels: a grid of values at nodes ends half a pixel short of its stated extent
_MARGIN = 4  # pixels around the points, so that filling the rim does not depend on the window
_NEIGHBOURS = np.ones((3, 3))
_CORE = 0.25 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])  # a pixel's middle, from its centre
# Marks for no data in files that do not declare theirs: nines, and the ends of the integer types.
_USUAL_MARKS = np.array(
    [
        *(-999, -999.25, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -99999, -999999),
        *(-9999999, 9999, 99999, 999999, -32768, -32767, 32767, 65535, -(2**31), 1 - 2**31),
    ],
    np.float32,
)
_NEAR = 0.1  # of such a mark: it is a value if others come so close, as on a deep surface
_HUGE = 1e29  # MODFLOW, Surfer and ArcGIS mark no data with larger numbers


class Raster:
    """Call it with points of a mesh, as [axis, point], for values that are bilinear between pixels.

    Args:
        missing: The numbers that mean "no data" besides the file's own mark, if not the usual ones.
        heights: Whether the values are heights, which take the mesh's unit.
        has_factor: Whether the user multiplies them too.
    """

    def __init__(
        self,
        path: Path,
        band: int = 1,
        missing: float | Sequence[float] | None = None,
        *,
        heights: bool = False,
        has_factor: bool = False,
    ) -> None:
        self.path, self._band, self._heights, self._has_factor = path, band, heights, has_factor
        try:
            self._missing = None if missing is None else np.array(missing, np.float32)
        except (TypeError, ValueError):
            raise InputError(f"for a raster, missing must list numbers, not {missing!r}") from None
        with self._opened() as file:
            if file.driver == "XYZ":
                raise InputError(f"{path} is a table of x, y and a value; give it as points")
            if band not in file.indexes:
                raise InputError(f"{path} has {file.count} band(s), so no band {band}")
            self._text = TextGrid(path) if file.driver in DRIVERS else None
            transform = (self._text or file).transform
            if transform.is_identity:
                raise InputError(f"{path} has no place on a map; save it as a GeoTIFF")
            self._to_map, self._shape = np.reshape(transform, (3, 3))[:2], np.array(file.shape)
            self._to_pixels = np.reshape(~transform, (3, 3))[1::-1]
            self._stated = file.crs.to_wkt() if file.crs else None
            self._unit = _crs.METRES.get((file.units[band - 1] or "").lower())

    def put_on(self, place: Georeference, footprint: Footprint) -> None:
        """Say where the mesh is, and which of its cells need values. This comes first."""
        self._place, self._footprint, self._factor = place, footprint, 1.0
        self._system = place.admit(self._stated, self._bounds(), self.path)
        if self._heights:
            axis = _crs.vertical_unit(self._stated or place.given)
            unit = float(np.copysign(self._unit, axis or 1)) if self._unit else axis
            self._factor = place.height_factor(
                unit, self._system, self.path, has_factor=self._has_factor
            )

    def resolution(self) -> float:
        """The shorter side of a pixel, in the mesh's unit."""
        if not len(nodes := self._footprint.x[:1, :2]):
            return np.inf
        start, *ends = self._in_pixels((nodes + np.eye(3, 2, -1)).T).T
        # Rounded, so that a cell of just 2ⁿ pixels is not cut further on some ranks alone.
        return float(f"{1 / np.linalg.norm(ends - start, axis=0).max():.6g}")

    def __call__(self, x: np.ndarray, *, is_smooth: bool = True) -> np.ndarray:
        """Unless it ``is_smooth``, each point has its pixel's value."""
        places, shape = self._in_pixels(x), self._shape[:, None]
        is_outside = ((places < -_OVERHANG) | (places > shape + _OVERHANG)).any(axis=0)
        if is_outside.any():
            raise InputError(self._not_covering(x[:2, is_outside.argmax()]))
        places = np.clip(places - 0.5, 0, shape - 1)  # whole numbers are now centres
        strips = places[0].astype(int) // max(_PIXELS_AT_ONCE // self._shape[1], 4 * _MARGIN)
        found = np.zeros(len(strips))
        with self._opened() as file:
            for strip in np.flatnonzero(np.bincount(strips)):
                chosen = np.flatnonzero(strips == strip)
                found[chosen] = self._in_window(file, places.take(chosen, axis=1), is_smooth)
        if np.isnan(found).any():
            raise InputError(self._gap(x[:2, np.isnan(found).argmax()]))
        return self._factor * found

    def _in_window(
        self, file: rasterio.DatasetReader, places: np.ndarray, is_smooth: bool
    ) -> np.ndarray:
        first = np.maximum(places.min(axis=1).astype(int) - _MARGIN, 0)
        last = np.minimum(places.max(axis=1).astype(int) + _MARGIN + 1, self._shape)
        values, places = self._read(file, *map(slice, first, last)), places - first[:, None]
        nearest = tuple(np.rint(places).astype(int))
        is_needed = np.zeros(values.shape, bool)
        is_needed[nearest] = True
        if is_smooth:
            is_needed = ndimage.maximum_filter(is_needed, _NEIGHBOURS.shape)
        if (is_lacking := is_needed & np.isnan(values)).any():
            self._complete_rim(values, first, is_lacking)
        if not is_smooth:
            return np.asarray(values[nearest])
        sums, weights = (
            ndimage.map_coordinates(part, places, order=1, mode="nearest")
            for part in (np.nan_to_num(values), 1.0 * np.isfinite(values))
        )
        return np.asarray(sums / np.where(np.isnan(values[nearest]), np.nan, weights))

    def _read(self, file: rasterio.DatasetReader, rows: slice, columns: slice) -> np.ndarray:
        """With NaN where there is no data."""
        if self._text:
            values = self._text.read(rows, columns)
        else:
            window = (rows.start, rows.stop), (columns.start, columns.stop)
            values = file.read(self._band, window=window, masked=True).astype(float).filled(np.nan)
        values[np.abs(values) > _HUGE] = np.nan
        single = values.astype(np.float32)  # as a file of either precision holds a mark
        marks = _undeclared_marks(single) if self._missing is None else self._missing
        values[np.isin(single, marks)] = np.nan
        return np.asarray(values * file.scales[self._band - 1] + file.offsets[self._band - 1])

    def _complete_rim(self, values: np.ndarray, first: np.ndarray, is_lacking: np.ndarray) -> None:
        """Grow the data by one pixel, except where a pixel's middle lies inside the mesh.

        A raster that was clipped to the outline lacks the pixels whose centres lie just outside it.
        """
        sums, counts = (
            ndimage.convolve(part, _NEIGHBOURS, mode="constant")
            for part in (np.nan_to_num(values), 1.0 * np.isfinite(values))
        )
        if not len(pixels := np.argwhere(is_lacking & (counts > 0))):
            return
        middles = self._on_its_map((pixels[:, None] + first + 0.5 + _CORE).reshape(-1, 2))
        is_inside = self._footprint.covers(self._place.to_mesh(middles, self._system))
        rim = tuple(pixels[~is_inside.reshape(len(pixels), -1).all(axis=1)].T)
        values[rim] = sums[rim] / counts[rim]

    def _in_pixels(self, x: np.ndarray) -> np.ndarray:
        """Rows and columns from the raster's corner, as [axis, point]."""
        points = self._place.from_mesh(x[:2].T, self._system)
        return np.asarray(self._to_pixels[:, :2] @ points.T + self._to_pixels[:, 2:])

    def _on_its_map(self, pixels: np.ndarray) -> np.ndarray:
        return np.asarray(pixels[:, ::-1] @ self._to_map[:, :2].T + self._to_map[:, 2])

    def _bounds(self) -> np.ndarray:
        corners = self._on_its_map(self._shape * (_CORE > 0))
        return np.append(corners.min(axis=0), corners.max(axis=0))

    @contextmanager
    def _opened(self) -> Iterator[rasterio.DatasetReader]:
        if not self.path.exists():
            raise FileNotFoundError(f"the raster {self.path} does not exist")
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                rasterio.Env(GDAL_CACHEMAX=_CACHE),
                rasterio.open(self.path) as file,
            ):
                yield file
        except rasterio.RasterioIOError as error:
            raise InputError(f"cannot read {self.path} as a raster: {error}") from None

    def _gap(self, point: np.ndarray) -> str:
        return (
            f"{self.path} has no data at {spelled_point(point)}, which is inside the mesh; fill "
            "its gaps, or shrink the outline. Words count as no data, and so do numbers such as "
            "-999 and 9999, unless missing lists the marks"
        )

    def _not_covering(self, point: np.ndarray) -> str:
        west, south, east, north = (f"{side:{COORDINATE}}" for side in self._bounds())
        advice = "extend it, or check the reference systems of both"
        if not self._stated and _crs.looks_like_degrees(self._bounds()):
            advice = "it seems to be in degrees, so save it with its reference system"
        (reached,) = self._place.from_mesh(point[None], self._system)
        return (
            f"{self.path} does not cover the mesh: it spans [{west}, {east}] × [{south}, {north}], "
            f"but the mesh reaches {spelled_point(reached)}; {advice}"
        )


def _undeclared_marks(values: np.ndarray) -> list[float]:
    is_suspect = np.isin(values, _USUAL_MARKS)
    return [
        mark
        for mark in np.unique(values[is_suspect])
        if not (np.abs(values[~is_suspect] - mark) < _NEAR * abs(mark)).any()
    ]
