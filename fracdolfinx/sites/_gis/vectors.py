"""Polygons, lines and points, from GIS files or from lists."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracdolfinx._errors import InputError
from fracdolfinx.sites._extras import pyogrio, shapely
from fracdolfinx.sites._gis import crs as _crs
from fracdolfinx.sites._gis.georeference import LOCAL, Georeference

Shape = str | os.PathLike[str] | ArrayLike  # or a shapely geometry
Kind = Literal["polygon", "line", "point"]
_LAYER = "|layername="  # as QGIS writes it
_SUFFIXES = {".geojson", ".json", ".gpkg", ".shp"}
_IMPLIED = {"EPSG:4326", "EPSG:4979"}  # what GDAL reports of GeoJSON that states no system
_OPEN_SEA = 4  # degrees: no land lies so near to (0, 0), where local coordinates start
_BENDS = 64  # pieces across a shape, since a straight edge bends in another system


class Features(NamedTuple):
    """One layer of a GIS file, in the file's own coordinates."""

    shapes: np.ndarray
    attributes: dict[str, np.ndarray]
    crs: str | None
    is_implied: bool  # whether the crs may be only GeoJSON's default

    def stated(self, place: Georeference, *, is_outline: bool = False) -> str | None:
        """GeoJSON is in degrees by its standard, but many programs put other numbers in it."""
        if not self.is_implied:
            return self.crs
        bounds = shapely.total_bounds(self.shapes)
        starts_near_zero = np.abs(np.clip(0, bounds[:2], bounds[2:])).max() < _OPEN_SEA
        is_on_a_map = is_outline or place.system
        is_in_degrees = _crs.may_be_degrees if is_on_a_map else _crs.looks_like_degrees
        return self.crs if is_in_degrees(bounds) and not starts_near_zero else None


def is_gis_file(path: Path) -> bool:
    return Path(os.fspath(path).partition(_LAYER)[0]).suffix.lower() in _SUFFIXES


def read_shapes(
    given: Shape, kind: Kind, name: str, place: Georeference, *, is_outline: bool = False
) -> list[shapely.Geometry]:
    """Single, valid polygons or lines, in the mesh's x and y.

    ``name`` is what the user calls them. An outline gives the ``place`` its system.
    """
    if isinstance(given, str | os.PathLike):
        features = read_features(os.fspath(given), kind, name)
        shapes = _single(features.shapes, kind, name, f" of {given}")
        stated, bounds = features.stated(place, is_outline=is_outline), shapely.total_bounds(shapes)
        if is_outline:
            place.choose_for(stated, bounds, given)
            if not (place.system or place.is_local) and _crs.looks_like_degrees(bounds):
                raise InputError(
                    f"{given} states no reference system, and seems to be in degrees; give "
                    f'crs = "{_crs.DEGREES}" if it is, and crs = "{LOCAL}" if it is not'
                )
        system = place.admit(stated, bounds, given)
    else:
        typed = given if isinstance(given, shapely.Geometry) else _typed(given, name)
        shapes = _single([typed], kind, name, "")
        if is_outline:
            place.choose_for(None, shapely.total_bounds(shapes), "the outline")
        system = place.typed
    if system and place.system and not _crs.are_alike(system, place.system):
        corners = shapely.bounds(shapes).reshape(-1, 2, 2)
        shapes = shapely.segmentize(shapes, np.ptp(corners, axis=1).max(axis=1) / _BENDS)
    return list(shapely.transform(shapes, lambda x: place.to_mesh(x, system)))


def _single(
    features: Iterable[shapely.Geometry], kind: Kind, name: str, source: str
) -> list[shapely.Geometry]:
    shapes = []
    for number, feature in enumerate(features, 1):
        what = f"{name!r}" + f" (feature {number}{source})" * bool(source)
        for part in shapely.get_parts(shapely.get_parts(shapely.force_2d(feature))):
            shapes += _as_kind(part, kind, what, is_typed=not source)
    if not shapes:
        raise InputError(f"{name!r}{source} holds no {kind}")
    return shapes


def _typed(points: ArrayLike, name: str) -> shapely.Geometry:
    try:
        x = np.array(points, dtype=float)
    except (TypeError, ValueError):
        x = np.zeros(0)
    if x.ndim != 2 or x.shape[1] != 2 or len(x) < 2 or not np.isfinite(x).all():
        raise InputError(f"{name!r} must be a file, or a list of two or more points [x, y]")
    return shapely.LineString(x)


def _as_kind(
    shape: shapely.Geometry, kind: Kind, what: str, *, is_typed: bool
) -> list[shapely.Geometry]:
    """Drawings often hold a polygon as a closed line, and a lake's shore as a polygon."""
    dimension = -1 if shape.is_empty else shapely.get_dimensions(shape)
    if dimension < 1:
        return []
    if kind == "line":
        return [shape] if dimension == 1 else list(shapely.get_parts(shape.boundary))
    if dimension == 1:
        if len(set(shape.coords)) < 3 or not (is_typed or shape.is_closed):
            raise InputError(f"{what} is an open line, but a polygon is needed; close it")
        shape = shapely.Polygon(shape.coords)
    if not shape.is_valid:
        raise InputError(
            f"{what} is no valid polygon: {shapely.is_valid_reason(shape)}; move its corners so "
            "that its edges do not cross"
        )
    return [shape]


def read_features(given: str, kind: Kind, name: str) -> Features:
    """Only points come with their attributes."""
    file, _, layer = given.partition(_LAYER)
    if not (path := Path(file)).exists():
        raise FileNotFoundError(f"the file {path} does not exist")
    if is_json := "json" in path.suffix.lower():
        _check_geojson(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # such as that a list is read as text
            layer = layer or _only_layer(pyogrio.list_layers(path), kind, name, path)
            meta, _, encoded, columns = pyogrio.raw.read(
                path, layer=layer, columns=None if kind == "point" else []
            )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(
            f"cannot read {path} as GeoJSON, a GeoPackage or a shapefile: {error}"
        ) from None
    return Features(
        shapely.from_wkb([] if encoded is None else encoded, on_invalid="fix"),
        dict(zip(meta["fields"], columns, strict=True)),
        meta["crs"],
        meta["crs"] in _IMPLIED and is_json,
    )


def _check_geojson(path: Path) -> None:
    """GDAL would follow a link to a reference system, and pass over a misspelt feature."""
    try:
        document = json.loads(path.read_bytes().decode("utf-8-sig", "replace"))
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold one geometry, Feature or FeatureCollection")
    crs = document.get("crs")
    if isinstance(crs, dict) and str(crs.get("type")).lower() in ("link", "url"):
        raise InputError(
            f"the crs of {path} is a link, which is never followed; remove it from the file, and "
            "give the system as crs"
        )
    features = document.get("features") if document.get("type") == "FeatureCollection" else None
    for number, feature in enumerate(features if isinstance(features, list) else (), 1):
        if not isinstance(feature, dict) or feature.get("type") != "Feature":
            raise InputError(f'feature {number} of {path} needs "type": "Feature"')


def _only_layer(layers: np.ndarray, kind: Kind, name: str, path: Path) -> str:
    """The one of this name, or else the only one that may hold this kind of shape."""
    drawn = {layer: shape.lower() for layer, shape in layers if shape}
    named = [layer for layer in drawn if layer.casefold() == name.casefold()]
    others = {"polygon", "line", "point"} - {kind}
    fitting = [layer for layer, shape in drawn.items() if not any(k in shape for k in others)]
    if kind == "polygon" and name != "outline":  # a zone that is all of the mesh is none
        fitting = [layer for layer in fitting if layer.casefold() != "outline"]
    for chosen in (named, fitting, list(drawn)):
        if len(chosen) == 1:
            return chosen[0]
    raise InputError(
        f"{path} has the layers {list(drawn)}; choose one for {name!r}, as in "
        f'"{path.name}{_LAYER}{next(iter(fitting or drawn), name)}"'
    )
