"""Meshes that have a place on a map: from an outline, or from a MODFLOW model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx.io.gmsh import MeshData
from mpi4py import MPI

from fracdolfinx import sites
from fracdolfinx._adaptivity.trial import FOR_DATA, MESH_TOL
from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema import mesh as schema
from fracdolfinx._case.schema.base import entry_of
from fracdolfinx._case.schema.site import AuxiliaryTable, FlowTable, InLayersTable
from fracdolfinx._case.stated.fields import FieldReader
from fracdolfinx._case.stated.parameters import Parameters
from fracdolfinx.plot._patches import bounds
from fracdolfinx.sites._gis.crs import name_of
from fracdolfinx.sites._gis.georeference import Georeference, georeference_of
from fracdolfinx.sites._gis.vectors import Shape
from fracdolfinx.sites._meshing.outline import Surface, SurfaceFromFile

_MOST_CELLS_IN_A_LAYER, _MOST_LAYERS = 1000, 100_000


def read_model(
    flow: FlowTable,
    table: schema.MeshTable,
    parameters: Parameters,
    comm: MPI.Comm,
    tol: float | None,
) -> sites.Modflow:
    assert flow.modflow is not None
    zones, lines = (
        {name: _in_layers(given, parameters) for name, given in shapes.items()}
        for shapes in (table.zones, table.lines)
    )
    transport, waters = flow.transport, flow.concentration.items()
    with flow.modflow.blame():
        return sites.Modflow(
            flow.modflow.path(),
            transport=transport.value if isinstance(transport.value, bool) else transport.path(),
            auxiliary={n: x.auxiliary for n, x in waters if isinstance(x, AuxiliaryTable)},
            zones=zones,
            lines=lines,
            crs=_crs(table),
            tol=tol or FOR_DATA * MESH_TOL,
            comm=comm,
        )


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


def _in_layers(given: Entry | InLayersTable, parameters: Parameters) -> Shape | sites.Zone:
    if isinstance(given, Entry):
        return _shape(given, parameters)
    layers = [parameters.count(item, _MOST_LAYERS) for item in given.layers.items()]
    return sites.Zone(_shape(given.shape, parameters), layers)


def _shapes(
    entries: Mapping[str, Entry | InLayersTable], parameters: Parameters
) -> dict[str, Shape]:
    return {name: _shape(entry_of(given), parameters) for name, given in entries.items()}


def _shape(entry: Entry, parameters: Parameters) -> Shape:
    if isinstance(entry.value, str):
        return entry.path()
    return [[*map(float, parameters.formulas(point, "mesh", 2))] for point in entry.items()]


def _surface(entry: Entry, parameters: Parameters) -> Surface:
    (plain,) = FieldReader(parameters, 2, role="mesh")(entry).plains()
    (file,) = plain.files
    return SurfaceFromFile(plain.at, file.put_on) if file else plain.at
