"""The GIS libraries. Only some users have them, so each is imported when it is first used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fracdolfinx._stack import require_extra

__all__ = ["pyogrio", "rasterio", "shapely"]


class _Extra:
    def __init__(self, module: str, purpose: str) -> None:
        self._module, self._purpose = module, purpose

    def __getattr__(self, name: str) -> Any:
        require_extra(self._module, self._purpose)
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    import pyogrio
    import rasterio
    import shapely
else:
    pyogrio = _Extra("pyogrio", "GIS files")
    rasterio = _Extra("rasterio", "rasters and reference systems")
    shapely = _Extra("shapely", "outlines, zones, contours and other shapes")
