"""Meshes that have a place on a map: from an outline, or from a MODFLOW model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from dolfinx.io.gmsh import MeshData
from mpi4py import MPI

from fracdolfinx import sites
from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema import mesh as schema
from fracdolfinx._case.stated.fields import FieldReader
from fracdolfinx._case.stated.parameters import Parameters
from fracdolfinx.plot._patches import bounds
from fracdolfinx.sites._gis.crs import name_of
from fracdolfinx.sites._gis.georeference import Georeference, georeference_of
from fracdolfinx.sites._gis.vectors import Shape
from fracdolfinx.sites._meshing.outline import Surface, SurfaceFromFile

_MOST_CELLS_IN_A_LAYER = 1000


def read_model(
    path: Entry, table: schema.MeshTable, parameters: Parameters, comm: MPI.Comm
) -> sites.Modflow:
    zones = _shapes(table.zones, parameters)
    with path.blame():
        return sites.Modflow(path.path(), zones=zones, crs=_crs(table), comm=comm)


def from_outline(
    table: schema.MeshTable,
    points: Sequence[Entry],
    parameters: Parameters,
    comm: MPI.Comm,
    thickness_tol: float | None,
) -> MeshData:
    assert table.outline and table.cell_size
    # A fit may move a well; the small cells then stay where it started.
    places = [[*map(float, parameters.formulas(at, "terms"))][:2] for at in points]
    layers = [
        sites.Layer(
            layer.name,
            top=_surface(layer.top, parameters) if layer.top else None,
            bottom=_surface(layer.bottom, parameters),
            cells=parameters.count(layer.cells, _MOST_CELLS_IN_A_LAYER),
        )
        for layer in table.layers
    ]
    with table.entry.blame():
        data = sites.mesh(
            _shape(table.outline, parameters),
            float(parameters.formula(table.cell_size, "mesh")),
            zones=_shapes(table.zones, parameters),
            lines=_shapes(table.lines, parameters),
            wells=[place for place in places if len(place) == 2],
            layers=layers,
            thickness_tol=thickness_tol,
            crs=_crs(table),
            comm=comm,
        )
    if points and (place := georeference_of(data.mesh)).typed and place.system:
        raise table.error(
            "crs",
            "wells and point sources need a system that measures lengths on the ground; give "
            f"{name_of(place.system)}, and type all coordinates in that",
        )
    return data


def with_crs(data: MeshData, table: schema.MeshTable) -> MeshData:
    """Any other mesh, in the reference system that the case states."""
    with table.entry.child("crs").blame():
        place = georeference_of(data.mesh, Georeference(table.crs))
        place.check_lengths(np.array(bounds(data.mesh))[:, :2].ravel())
    return data


def _crs(table: schema.MeshTable) -> str | None:
    """Checked here, so that a mistake in it names its key."""
    with table.entry.child("crs").blame():
        Georeference(table.crs)
    return table.crs


def _shapes(entries: dict[str, Entry], parameters: Parameters) -> dict[str, Shape]:
    return {name: _shape(entry, parameters) for name, entry in entries.items()}


def _shape(entry: Entry, parameters: Parameters) -> Shape:
    if isinstance(entry.value, str):
        return entry.path()
    return [[*map(float, parameters.formulas(point, "mesh", 2))] for point in entry.items()]


def _surface(entry: Entry, parameters: Parameters) -> Surface:
    (plain,) = FieldReader(parameters, 2, role="mesh")(entry).plains()
    (file,) = plain.files
    return SurfaceFromFile(plain.at, file.put_on) if file else plain.at
