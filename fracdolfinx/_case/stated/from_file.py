"""A field that a raster or a table of points gives. A saved run never opens the file."""

from __future__ import annotations

import math
import re
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fracdolfinx._case.schema.values import Mapped

if TYPE_CHECKING:
    from fracdolfinx.sites._gis.fields import Sampling, Source
    from fracdolfinx.sites._gis.footprint import Footprint
    from fracdolfinx.sites._gis.georeference import Georeference

# The keys of the fields that are measured along z.
_HEIGHTS = re.compile(r"mesh\.layers|flow\.(thickness|boundary(\[\d+\])?\.(head|stage))")


class FromFile:
    """The package ``sites`` is imported on first use, since most cases need none of it."""

    def __init__(self, table: Mapped, dimension: int, *, is_conductivity: bool) -> None:
        self.entry, self._table, self._dimension = table.entry, table, dimension
        self._mean: Sampling = "geometric_mean" if is_conductivity else "mean"
        self._is_placed = dimension == 1  # a line lies on no map
        # An interval that holds its values. Each ``on`` widens it, and a meshed case calls that for
        # all its files.
        self.signs = 0.0, 0.0

    @cached_property
    def _source(self) -> Source:
        from fracdolfinx.sites._gis.rasters import Raster
        from fracdolfinx.sites._gis.scattered import Scattered

        table = self._table
        vertical = {
            "heights": bool(_HEIGHTS.match(self.entry.key)),
            "has_factor": table.has("factor"),
        }
        if table.points:
            path, options = table.points.path(), table.table_options()
            return Scattered(path, self._dimension, table.columns, options, **vertical)
        if table.raster is None or self._dimension == 1:
            raise self.entry.error("a raster needs a 2D or 3D mesh; on a line, use points")
        return Raster(table.raster.path(), table.band, table.missing, **vertical)

    def put_on(self, place: Georeference, footprint: Footprint) -> None:
        """For a mesh that is still being built."""
        with self.entry.blame():
            self._source.put_on(place, footprint)
        self._is_placed = True

    def at(self, x: np.ndarray, *, is_smooth: bool = True) -> np.ndarray:
        """After ``on`` or ``put_on`` has said where the points lie on the file's map."""
        if not self._is_placed:
            raise self.entry.error("no cell of the mesh uses this file")
        with self.entry.blame():
            return self._source(x, is_smooth=is_smooth)

    def on(
        self, mesh: Mesh, cells: np.ndarray, *, at_nodes: bool, is_check: bool = False
    ) -> fem.Function:
        """On some owned cells. Collective."""
        from fracdolfinx.sites._gis.fields import on_mesh

        self._is_placed = True
        with self.entry.blame():
            function = on_mesh(
                self._source,
                mesh,
                "nodes" if at_nodes else self._mean,
                cells,
                is_check=is_check,
            )
        is_negative = mesh.comm.allreduce(bool((function.x.array < 0).any()), MPI.LOR)
        self.signs = -math.inf if is_negative else self.signs[0], math.inf
        return function
