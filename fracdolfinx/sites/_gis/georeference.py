"""Where a mesh lies on a map, and so where the points of each file lie on the mesh."""

from __future__ import annotations

import math

import numpy as np
from dolfinx.mesh import Mesh

from fracdolfinx._errors import InputError
from fracdolfinx.meshes._refine import PLACES
from fracdolfinx.sites._gis import crs as _crs

LOCAL = "local"  # the crs of a site that is on no map


class Georeference:
    """The mesh's coordinates are the map's, unless a model has another unit of length.

    Then the two agree at the model's origin, and each measures from there in its own unit. A
    ``system`` is the horizontal one of some points, or None for the mesh's own coordinates.

    Attributes:
        given: The user's ``crs``, which is that of whatever states none.
        system: That of the map, whose lengths are those on the ground.
    """

    def __init__(self, crs: str | None = None) -> None:
        self.is_local = crs == LOCAL
        self.given = None if self.is_local else crs
        self.system = _crs.horizontal(self.given)
        self._origin, self._model_unit = np.zeros(2), ""
        self._inferred_from = ""  # the file whose system the mesh is only presumed to have
        self._without_system = ""  # a file that was taken in the mesh's own coordinates

    def choose_for(self, stated: str | None, bounds: np.ndarray, source: object) -> None:
        """Give an outline the user's system, or its own, or its UTM zone: the first true one."""
        if self.is_local or not (own := _crs.horizontal(stated) or self.system):
            return
        if not (stated or _crs.spans_the_world(own)):
            self.check_lengths(bounds)  # local coordinates may lie far outside the given system
        corners = np.reshape(bounds, (2, 2))
        for system in filter(None, [self.system, own, _crs.utm_zone(own, bounds)]):
            if _crs.measures_lengths(system, _crs.transformed(corners, own, system).ravel()):
                self.system = _crs.horizontal(system)
                return
        raise InputError(
            f"{source} is in {_crs.name_of(own)}, and too wide for a UTM zone; give crs a "
            f'projection that keeps its lengths, or "{LOCAL}" if its numbers are lengths already'
        )

    def hold_model(
        self, stated: str | None, origin: tuple[float, float], unit: str, source: object
    ) -> None:
        self._origin, self._model_unit = np.array(origin, dtype=float), unit
        if (own := _crs.horizontal(stated)) and not self.is_local:
            if self.system and not _crs.are_alike(own, self.system):
                raise InputError(
                    f"{source} is in {_crs.name_of(own)}, but crs is {_crs.name_of(self.system)}; "
                    "remove crs"
                )
            self.given, self.system = self.given or stated, self.system or own

    def check_lengths(self, bounds: np.ndarray) -> None:
        """For the bounds of a mesh that cannot be projected."""
        bounds = self.on_the_map(np.reshape(bounds, (2, 2))).ravel()
        if self.system and not _crs.measures_lengths(self.system, bounds):
            raise InputError(
                f"the lengths of {_crs.name_of(self.system)} are not those on the ground at this "
                f"mesh; build it in another system, such as {_crs.utm_zone(self.system, bounds)}, "
                f'or give crs = "{LOCAL}" if its coordinates are on no map'
            )

    def admit(self, stated: str | None, bounds: np.ndarray, source: object) -> str | None:
        """The system of a file's points. A mesh that has none takes that of the first file."""
        if self.is_local:
            return None
        if not (system := _crs.horizontal(stated) or _crs.horizontal(self.given)):
            self._without_system = str(source)
        elif self.system is None:
            if not _crs.measures_lengths(system, bounds):
                raise InputError(
                    f"{source} is in {_crs.name_of(system)}, whose degrees or lengths must be "
                    "projected, but the mesh has no place on a map; give the mesh's system as crs"
                )
            self.system, self._inferred_from = system, str(source)
        elif (
            self._inferred_from
            and not _crs.are_alike(system, self.system)
            and _crs.measures_lengths(system, bounds)
        ):
            raise InputError(
                f"{source} is in {_crs.name_of(system)}, but {self._inferred_from} is in "
                f"{_crs.name_of(self.system)}; give the mesh's own system as crs"
            )
        if self._without_system and self.scale != 1:
            raise InputError(
                f"{self._without_system} states no reference system, so it may be in the model's "
                f"{self._model_unit}, or in the unit of {self._inferred_from}; if it is on that "
                "map, give the map's system as crs"
            )
        return system

    @property
    def typed(self) -> str | None:
        """The system of typed shapes, which is the mesh's unless ``crs`` had to be projected."""
        given = _crs.horizontal(self.given)
        return given if given and self.system and not _crs.are_alike(given, self.system) else None

    @property
    def unit(self) -> str:
        """That of the mesh, if it is known and has a short name."""
        metres = self._metres() or math.nan
        return next(
            (name for name in ("m", "ft", "cm") if _crs.ratio(_crs.METRES[name], metres) == 1), ""
        )

    @property
    def scale(self) -> float:
        """The map's units in one of the mesh."""
        if not (self.system and self._model_unit):
            return 1.0
        return _crs.ratio(_crs.METRES[self._model_unit], _crs.length_unit(self.system))

    def on_the_map(self, points: np.ndarray) -> np.ndarray:
        """From the mesh, as [point, axis]."""
        return self._scaled(points, self.scale)

    def from_mesh(self, points: np.ndarray, system: str | None) -> np.ndarray:
        if not (system and self.system):
            return points
        return _crs.transformed(self.on_the_map(points), self.system, system)

    def to_mesh(self, points: np.ndarray, system: str | None) -> np.ndarray:
        if not (system and self.system):
            return points
        return self._scaled(_crs.transformed(points, system, self.system), 1 / self.scale)

    def height_factor(
        self, unit: float | None, system: str | None, source: object, *, has_factor: bool
    ) -> float:
        """What turns a file's heights or depths into z, whose unit is that of x and y.

        Args:
            unit: The metres of height in one of the file's numbers, if it says.
            system: That of its points.
            has_factor: Whether the user multiplies the numbers too.
        """
        metres = self._metres()
        if unit is None:
            if (
                system
                and metres
                and not has_factor
                and _crs.ratio(_crs.length_unit(system), metres) != 1
            ):
                raise InputError(
                    f"{source} states no unit for its heights, and its map has another unit than "
                    "the mesh; state the unit in the file, or give a factor, which may be 1"
                )
            return 1.0
        factor = _crs.ratio(unit, metres or abs(unit))
        if factor != 1 and has_factor:
            raise InputError(
                f"{source} states how it measures heights, so they are already multiplied by "
                f"{factor:.6g}; remove factor"
            )
        return factor

    def _metres(self) -> float | None:
        if self._model_unit:
            return _crs.METRES[self._model_unit]
        return _crs.length_unit(self.system) if self.system else None

    def _scaled(self, points: np.ndarray, scale: float) -> np.ndarray:
        return points if scale == 1 else self._origin + scale * (points - self._origin)


def georeference_of(mesh: Mesh, known: Georeference | None = None) -> Georeference:
    """The same on every rank. The first call may say what is ``known``."""
    return PLACES.setdefault(mesh, known or Georeference())
