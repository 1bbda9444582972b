"""The ``[mesh]`` table."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx.io.gmsh import MeshData
from mpi4py import MPI

from fracdolfinx import meshes
from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema import mesh as schema
from fracdolfinx._case.schema.base import entry_of, validated
from fracdolfinx._case.schema.site import FlowTable
from fracdolfinx._case.stated.modflow import names_a_model
from fracdolfinx._case.stated.parameters import Parameters

if TYPE_CHECKING:
    from fracdolfinx.sites import Modflow

MAX_DEGREE = 8
_MOST_REFINEMENTS = 30
MAX_UNKNOWNS_PER_RANK = 20_000_000

# The dimension, and the lengths of size and of cells.
_SHAPES = {
    "interval": (1, 1, 1),
    "radial_line": (1, 2, 1),
    "rectangle": (2, 2, 2),
    "box": (3, 3, 3),
    "quarter_disk": (2, 1, 1),
}


class Geometry:
    """A built-in shape, a mesh file, an outline or a MODFLOW model, and the elements on it.

    Attributes:
        model: The flow of a MODFLOW model, once its mesh is built.
    """

    def __init__(
        self,
        document: Entry,
        table: schema.MeshTable,
        parameters: Parameters,
        comm: MPI.Comm,
        shape_tol: float | None = None,
        data_tol: float | None = None,
    ) -> None:
        """``document`` is the whole case file, which need not have been checked.

        Refinement keeps a mesh's shape, so with a ``shape_tol`` that is made as accurate at once.
        ``data_tol`` is that of a model's stages.
        """
        self._shape_tol, self._data_tol = shape_tol, data_tol
        self.entry, self._table, self._comm = table.entry, table, comm
        self._document, self._parameters = document, parameters
        self.model: Modflow | None = None
        self.degree = parameters.count(table.degree, MAX_DEGREE) if table.degree else 1
        self.quadrature_degree = None
        if table.quadrature_degree:
            self.quadrature_degree = parameters.count(table.quadrature_degree, 30)
        self.shape, self.semi_infinite = table.shape or "", table.semi_infinite
        self.axisymmetric = bool(table.axisymmetric) or self.shape == "radial_line"
        if table.size and table.cells:
            self._read_shape(table.size, table.cells, parameters)

    def build(self) -> MeshData:
        times = self._parameters.count(self._table.refine, _MOST_REFINEMENTS, least=0)
        data = self._unrefined()
        with self._table.refine.blame():
            return meshes.refine(data, times)

    def _unrefined(self) -> MeshData:
        table = self._table
        if self.shape or table.file:
            data = self._plain_mesh()
            if table.crs is None:
                return data
        from fracdolfinx._case.meshed import site_mesh

        if names_a_model(self._document):
            flow = validated(FlowTable, self._document.child("flow"))
            self.model = site_mesh.read_model(
                flow, table, self._parameters, self._comm, self._data_tol
            )
            return self.model.mesh
        if table.outline:
            return site_mesh.from_outline(
                table, self._sources(), self._parameters, self._comm, self._shape_tol
            )
        return site_mesh.with_crs(data, table)

    def _sources(self) -> list[Entry]:
        """The points towards which an outline's cells shrink."""
        tables = map(self._document.child, ("well", "injection", "initial"))
        points = (item.child("at") for table in tables for item in table.items())
        return [point for point in points if point.value is not None]

    def _plain_mesh(self) -> MeshData:
        table = self._table
        if file := table.file:
            facets = table.facet_file.path() if table.facet_file else None
            with file.blame():
                return meshes.read(
                    file.path(),
                    facet_file=facets,
                    tags=table.tags,
                    keep_seams=table.keep_seams,
                    comm=self._comm,
                )
        with self.entry.blame():
            shape = getattr(meshes, self.shape)
            return shape(self.size, self.cells, **self._options, comm=self._comm)

    def rule_for(self, degree: int) -> int | None:
        """A stated degree of quadrature rises with that of the elements."""
        return self.quadrature_degree and self.quadrature_degree + 2 * (degree - self.degree)

    def line(self, nodes: np.ndarray) -> MeshData:
        """An interval with these nodes."""
        self.check_size(len(nodes), 1, self.degree)
        data = meshes.interval(len(nodes) - 1, len(nodes) - 1, comm=self._comm)
        x = data.mesh.geometry.x
        x[:, 0] = nodes[np.rint(x[:, 0]).astype(int)]
        return data

    def check_size(self, vertices: int, dimension: int, degree: int) -> None:
        unknowns = vertices * degree**dimension
        if unknowns > MAX_UNKNOWNS_PER_RANK * self._comm.size:
            raise self.entry.child("cells" if self.shape else "degree").error(
                f"this makes about {unknowns:.2g} unknowns, but the limit is "
                f"{MAX_UNKNOWNS_PER_RANK:,} for each rank; use fewer cells or a lower degree"
            )

    def _read_shape(self, size: Entry, cells: Entry, parameters: Parameters) -> None:
        self.dimension, sizes, counts = _SHAPES[self.shape]
        self.size = [float(length) for length in parameters.formulas(size, "mesh", sizes)]
        if self.shape != "radial_line" and min(self.size) <= 0:
            raise size.error(f"lengths must be positive, but one is {min(self.size):g}")
        most = MAX_UNKNOWNS_PER_RANK * self._comm.size
        self.cells = [parameters.count(item, most) for item in cells.items(counts)]
        blocks = 4 * self.cells[0] if self.shape == "quarter_disk" else 1
        self.check_size(blocks * math.prod(self.cells), self.dimension, self.degree)
        self._options: dict[str, Any] = {}
        if self._table.zones:
            self._options["zones"] = {
                name: [*map(float, parameters.formulas(entry_of(ends), "mesh", 2))]
                for name, ends in self._table.zones.items()
            }
        if (cell_type := self._table.cell_type) and self.dimension > 1:
            self._options["cell_type"] = cell_type
        elif cell_type not in (None, "interval"):
            raise self._table.error("cell_type", "the cells of a line are intervals; remove it")
        if self._table.geometry_degree:
            self._options["geometry_degree"] = parameters.count(self._table.geometry_degree, 3)
        elif self.shape == "quarter_disk" and self._shape_tol:
            self._options["geometry_degree"] = 3
