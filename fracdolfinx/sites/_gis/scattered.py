"""Values between scattered points, such as boreholes."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, KDTree

from fracdolfinx._checks import spelled_point
from fracdolfinx._errors import InputError
from fracdolfinx._io.tables.layout import Column
from fracdolfinx.sites._gis import crs as _crs
from fracdolfinx.sites._gis.footprint import Footprint
from fracdolfinx.sites._gis.georeference import LOCAL, Georeference
from fracdolfinx.sites._gis.point_tables import LATITUDE, LONGITUDE, from_features, from_table
from fracdolfinx.sites._gis.vectors import is_gis_file, read_features

_FLAT = 1e-6  # of their length: points with less width lie on a line or a plane
_JOGGLE = 1e-9  # of the points' extent
_REACH = 3  # times the points' own extent; a mesh that is further away is somewhere else


class Scattered:
    """Linear between the points of a table or a GIS file.

    Beyond their hull it has the nearest value on that hull, or in 3D that of the nearest point.

    Args:
        dimension: That of the mesh.
        columns: Those of the coordinates, and then that of the values.
        options: Those of ``read_table``.
        heights, has_factor: As for a ``Raster``.
    """

    def __init__(
        self,
        path: Path,
        dimension: int,
        columns: Sequence[Column] | None,
        options: Mapping[str, Any],
        *,
        heights: bool = False,
        has_factor: bool = False,
    ) -> None:
        self.path, self._heights, self._has_factor = path, heights, has_factor
        self._features = None
        if is_gis_file(path):
            self._features = read_features(os.fspath(path), "point", "points")
            self._table = from_features(self._features, path, dimension, columns, options)
        else:
            self._table = from_table(path, dimension, columns, options)
        if dimension == 1:  # a line lies on no map
            self._keep(self._table.rows)

    def put_on(self, place: Georeference, footprint: Footprint) -> None:
        """Bring the points into the mesh's coordinates. This comes first."""
        rows, words, metres = self._table
        if rows.shape[1] == 2:
            return
        rows = rows.copy()
        if words[1] in LONGITUDE:
            rows[:, :2] = rows[:, [1, 0]]
        stated = self._stated(place)
        bounds = np.append(rows[:, :2].min(axis=0), rows[:, :2].max(axis=0))
        system = place.admit(stated, bounds, self.path)
        if system and metres[1] and _crs.ratio(metres[1], _crs.length_unit(system)) != 1:
            raise InputError(
                f"the coordinates of {self.path} have another unit than {_crs.name_of(system)}; "
                "give them in that system, or as longitude and latitude"
            )
        rows[:, :2] = place.to_mesh(rows[:, :2], system)
        axis = _crs.vertical_unit(stated or place.given)
        if rows.shape[1] == 4:
            rows[:, 2] *= self._height_factor(2, place, system, axis, has_factor=False)
        if self._heights:
            rows[:, -1] *= self._height_factor(-1, place, system, None, has_factor=self._has_factor)
        self._keep(rows)

    def resolution(self) -> float:
        return math.inf

    def __call__(self, x: np.ndarray, *, is_smooth: bool = True) -> np.ndarray:
        targets = x[: self._points.shape[1]].T
        self._check_reach(self._points, targets)
        return self._between(targets)

    def _check_reach(self, points: np.ndarray, targets: np.ndarray) -> None:
        low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
        gaps = np.maximum(low - targets[:, :2], targets[:, :2] - high).max(axis=1)
        if gaps.max(initial=0) > _REACH * np.max(high - low):
            advice = "check that both are in one reference system, or add points"
            if len(low) == 2 and _crs.looks_like_degrees(np.array([low, high])):
                advice = "if they are in degrees, call their columns longitude and latitude"
            raise InputError(
                f"the points of {self.path} lie between {spelled_point(low)} and "
                f"{spelled_point(high)}, far from the mesh at "
                f"{spelled_point(targets[gaps.argmax(), :2])}; {advice}"
            )

    def _stated(self, place: Georeference) -> str | None:
        """A table states a system only by calling its columns longitude and latitude."""
        if self._features:
            return self._features.stated(place)
        if self._table.words[1] not in (*LONGITUDE, *LATITUDE):
            return None
        if place.is_local:
            raise InputError(f'{self.path} is in degrees, so crs cannot be "{LOCAL}"')
        is_given = place.given and _crs.parsed(place.given).is_geographic
        return place.given if is_given else _crs.DEGREES

    def _height_factor(
        self,
        column: int,
        place: Georeference,
        system: str | None,
        axis: float | None,
        *,
        has_factor: bool,
    ) -> float:
        """``axis`` is the unit that holds if the column states none."""
        if self._table.words[column].startswith("depth") and not has_factor:
            raise InputError(
                f"{self.path} has depths, but does not say below what; give elevations in their "
                "place"
            )
        unit = self._table.metres[column] or axis
        return place.height_factor(unit, system, self.path, has_factor=has_factor)

    def _keep(self, rows: np.ndarray) -> None:
        """Distinct points, each with the mean of its values."""
        self._points, which = np.unique(rows[:, :-1], axis=0, return_inverse=True)
        if len(self._points) < 2:
            raise InputError(f"{self.path} has only one point; add more, or give its value itself")
        values = np.bincount(which, rows[:, -1]) / np.bincount(which)
        self._between = _Interpolant(self._points, values)


class _Interpolant:
    """It triangulates once, since an initial field is sampled hundreds of times."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        sizes, self._middle, self._values = np.ptp(points, axis=0), points.mean(axis=0), values
        # Layers are flat, so in 3D distances count in units of each axis's extent.
        scale = np.where(sizes > 0, sizes, 1) if points.shape[1] == 3 else 1
        _, spreads, axes = np.linalg.svd((points - self._middle) / scale, full_matrices=False)
        # Gauges along a river may lie on one line.
        self._axes = axes[spreads > _FLAT * spreads[0]] / scale
        self._points = (points - self._middle) @ self._axes.T

    @cached_property
    def _triangles(self) -> Delaunay:
        """In 3D, points on a grid give flat simplices, among which a search is 800 times slower.

        So they are moved by chance, and outwards, so that the hull still holds its own faces.
        """
        if self._points.shape[1] < 3:
            return Delaunay(self._points)
        noise = np.random.default_rng(0).uniform(-_JOGGLE, _JOGGLE, self._points.shape)
        return Delaunay(self._points * (1 + 20 * _JOGGLE) + noise)

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        points, values = self._points, self._values
        targets = (targets - self._middle) @ self._axes.T
        if points.shape[1] == 1:
            order = np.argsort(points[:, 0])
            return np.interp(targets[:, 0], points[order, 0], values[order])
        found = LinearNDInterpolator(self._triangles, values)(targets)
        beyond = np.flatnonzero(np.isnan(found))
        gaps, nearest = KDTree(points).query(targets[beyond])
        found[beyond] = values[nearest]
        for edge in self._triangles.convex_hull if points.shape[1] == 2 else ():
            first, step = points[edge[0]], points[edge[1]] - points[edge[0]]
            along = np.clip((targets[beyond] - first) @ step / (step @ step), 0, 1)
            gap = np.linalg.norm(first + np.outer(along, step) - targets[beyond], axis=1)
            found[beyond[gap < gaps]] = np.interp(along[gap < gaps], [0, 1], values[edge])
            gaps = np.minimum(gap, gaps)
        return np.asarray(found)
