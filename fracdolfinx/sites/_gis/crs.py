"""Reference systems: what they state, how true their lengths are, and points between them."""

from __future__ import annotations

import ctypes
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from fracdolfinx._checks import spelled_point
from fracdolfinx._errors import InputError
from fracdolfinx.sites._extras import rasterio

DEGREES = "EPSG:4326"
METRES = {  # in each unit of length, by the names that files give it
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    **dict.fromkeys(["us survey foot", "us-ft", "ftus"], 1200 / 3937),
    "cm": 0.01,
}
_SAME_UNIT = 1e-5  # the international foot and that of the US survey differ by 2e-6
# GDAL would fetch an address, except for the OGC's names of systems.
_LINK = re.compile(r"\s*https?://(?!(www\.)?opengis\.net/def/crs)", re.I)
_GEOCENTRIC = "EPSG:4978"
_WIDEST_SITE = 5  # degrees; small numbers that spread further may be local coordinates
_MOST_STRETCH = 0.02  # the Albers map of the United States has 1.25%, and models are built on it
# Maps of the whole world must be as true as a UTM zone. Web Mercator is so nowhere.
_WORLD_MAPS, _STRETCH_OF_UTM = {"merc", "webmerc", "eqc"}, 0.001


@cache
def parsed(text: str) -> rasterio.CRS:
    if _LINK.match(text):
        raise InputError(f'the link {text:.80} is never followed; give a code, as "EPSG:32633"')
    try:
        with rasterio.Env():  # which keeps GDAL's own complaints off the terminal
            return rasterio.CRS.from_string(text)
    except ValueError:
        raise InputError(
            f'unknown reference system {text:.80}; an example is "EPSG:32633"'
        ) from None


def name_of(system: str) -> str:
    crs = parsed(system)
    return f"EPSG:{code}" if (code := crs.to_epsg()) else crs.to_wkt().split('"')[1]


@cache
def horizontal(system: str | None) -> str | None:
    """Its part for x and y, or None if it has no place on the earth.

    A GeoPackage says that it has no system by naming one of two "undefined" ones.
    """
    if not system:
        return None
    crs, part = parsed(system), _parts(system)[0]
    if not (crs.is_projected or crs.is_geographic) or "undefined" in part.get("name", "").lower():
        return None
    return str((crs.from_dict(part) if len(_parts(system)) > 1 else crs).to_wkt())


def vertical_unit(system: str | None) -> float | None:
    """The metres of height in one unit of its vertical axis, which are negative for depths."""
    for part in _parts(system) if system else ():
        for axis in part.get("source_crs", part).get("coordinate_system", {}).get("axis", ()):
            if sign := {"up": 1, "down": -1}.get(axis["direction"]):
                return sign * (1.0 if (u := axis["unit"]) == "metre" else u["conversion_factor"])
    return None


def length_unit(system: str) -> float:
    """In metres. Degrees go with metres."""
    return float(parsed(system).units_factor[1]) if parsed(system).is_projected else 1.0


def ratio(unit: float, other: float) -> float:
    """Of two units of length. All feet count as one."""
    return 1.0 if math.isclose(unit, other, rel_tol=_SAME_UNIT) else unit / other


@cache
def are_alike(first: str, second: str) -> bool:
    """Programs spell one system in several ways."""
    own, other = parsed(first), parsed(second)
    is_same_code = own.to_epsg() is not None and own.to_epsg() == other.to_epsg()
    return bool(own == other or is_same_code or (own.to_dict() or None) == other.to_dict())


def transformed(points: np.ndarray, source: str, target: str) -> np.ndarray:
    """As [point, axis], with longitude before latitude."""
    if are_alike(source, target) or not len(points):
        return points
    return _by_proj(points, source, target)[:, :2]


def spans_the_world(system: str) -> bool:
    """As degrees and web maps do."""
    return bool(parsed(system).is_geographic or parsed(system).to_dict().get("proj") in _WORLD_MAPS)


def measures_lengths(system: str, bounds: np.ndarray) -> bool:
    """Whether its lengths are those on the ground, within (west, south, east, north)."""
    if parsed(system).is_geographic:
        return False
    west, south, east, north = bounds
    places = np.reshape(np.meshgrid(np.linspace(west, east, 3), [south, north]), (2, -1)).T
    start, *ends = (_by_proj(places + step, system, _GEOCENTRIC) for step in np.eye(3, 2, -1))
    steps = np.stack([end - start for end in ends], axis=-1) / length_unit(system)
    most = _STRETCH_OF_UTM if spans_the_world(system) else _MOST_STRETCH
    return bool(np.abs(np.linalg.svdvals(steps) - 1).max() <= most)


def utm_zone(system: str, bounds: np.ndarray) -> str:
    """That of the middle of the bounds."""
    ((east, north),) = transformed(np.reshape(bounds, (2, 2)).mean(axis=0)[None], system, DEGREES)
    return f"EPSG:{(32601 if north >= 0 else 32701) + int((east + 180) % 360 // 6)}"


def may_be_degrees(bounds: np.ndarray) -> bool:
    return bool((np.abs(np.reshape(bounds, (2, 2))) <= [360, 90]).all())


def looks_like_degrees(bounds: np.ndarray) -> bool:
    """For (west, south, east, north). Local coordinates start near 0, or span more."""
    low, high = np.reshape(bounds, (2, 2))
    return may_be_degrees(bounds) and (high - low).max() < min(_WIDEST_SITE, np.abs(low).max())


def _parts(system: str) -> list[dict[str, Any]]:
    whole = parsed(system).to_dict(projjson=True)
    return list(whole.get("components", [whole]))


def _by_proj(points: np.ndarray, source: str, target: str) -> np.ndarray:
    from rasterio._err import CPLE_BaseError  # rasterio raises it, but exports it nowhere else
    from rasterio.warp import transform

    heights = np.zeros(len(points))
    try:
        with rasterio.Env(), _offline():
            found = transform(parsed(source), parsed(target), *points.T, heights)
    except CPLE_BaseError:
        found = [np.inf]
    if not np.isfinite(moved := np.transpose(found)).all():
        raise InputError(
            f"points such as {spelled_point(points[0])} cannot be taken from {name_of(source)} to "
            "another reference system; check that they are in this one, with x before y"
        )
    return moved


@contextmanager
def _offline() -> Iterator[None]:
    """Under conda, PROJ would fetch grids. rasterio lacks GDAL's switch, but is linked to it."""
    gdal = ctypes.CDLL(rasterio.crs.__file__)
    was_online = gdal.OSRGetPROJEnableNetwork()
    gdal.OSRSetPROJEnableNetwork(0)
    try:
        yield
    finally:
        gdal.OSRSetPROJEnableNetwork(was_online)
