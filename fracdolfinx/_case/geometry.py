"""The ``[mesh]`` table."""

from __future__ import annotations

import math

import numpy as np
from dolfinx.io.gmsh import MeshData
from mpi4py import MPI

from fracdolfinx import meshes
from fracdolfinx._case.keys import Entry
from fracdolfinx._case.parameters import Parameters

MAX_DEGREE = 8
MAX_UNKNOWNS_PER_RANK = 20_000_000

# The dimension, the lengths of size and of cells, and the keys that only some shapes take.
_SHAPES = {
    "interval": (1, 1, 1, ["semi_infinite"]),
    "radial_line": (1, 2, 1, []),
    "rectangle": (2, 2, 2, []),
    "box": (3, 3, 3, []),
    "quarter_disk": (2, 1, 1, ["geometry_degree"]),
}
_CELL_TYPES = {1: ["interval"], 2: ["triangle", "quadrilateral"], 3: ["tetrahedron", "hexahedron"]}
_COMMON = ("degree", "quadrature_degree", "axisymmetric")
_SHAPED = ("shape", "size", "cells", "cell_type")


class Geometry:
    """A built-in shape or a mesh file, and the elements on it."""

    def __init__(self, entry: Entry, parameters: Parameters, comm: MPI.Comm) -> None:
        keys = entry.table("file", "semi_infinite", "geometry_degree", *_SHAPED, *_COMMON)
        self.entry, self._comm = entry, comm
        self.degree = parameters.count(entry.child("degree", 1), MAX_DEGREE)
        self.quadrature_degree = None
        if "quadrature_degree" in keys:
            self.quadrature_degree = parameters.count(keys["quadrature_degree"], 30)
        self.semi_infinite = entry.child("semi_infinite", False).flag()
        self.file = keys["file"].path() if entry.one_of("shape", "file") == "file" else None
        self.shape = "" if self.file else keys["shape"].choice(*_SHAPES)
        self.axisymmetric = entry.child("axisymmetric", self.shape == "radial_line").flag()
        if self.shape == "radial_line" and not self.axisymmetric:
            raise keys["axisymmetric"].error("a radial_line always is; use an interval")
        allowed = [*_COMMON, *(["file"] if self.file else [*_SHAPED, *_SHAPES[self.shape][3]])]
        for name, key in keys.items():
            if name not in allowed and key.value is not False:
                raise key.error(f"it does not go with {self.shape or 'a mesh file'}; remove it")
        if self.shape:
            self._read_shape(parameters)

    def build(self) -> MeshData:
        if self.file:
            with self.entry.child("file").blame():
                return meshes.read(self.file, comm=self._comm)
        with self.entry.blame():
            shape = getattr(meshes, self.shape)
            return shape(self.size, self.cells, **self._options, comm=self._comm)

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

    def _read_shape(self, parameters: Parameters) -> None:
        keys = self.entry.table(*self.entry.value, required=("size", "cells"))
        self.dimension, sizes, counts, _ = _SHAPES[self.shape]
        self.size = [float(size) for size in parameters.formulas(keys["size"], "mesh", sizes)]
        if self.shape != "radial_line" and min(self.size) <= 0:
            raise keys["size"].error(f"lengths must be positive, but one is {min(self.size):g}")
        most = MAX_UNKNOWNS_PER_RANK * self._comm.size
        self.cells = [parameters.count(item, most) for item in keys["cells"].items(counts)]
        blocks = 4 * self.cells[0] if self.shape == "quarter_disk" else 1
        self.check_size(blocks * math.prod(self.cells), self.dimension, self.degree)
        self._options: dict[str, str | int] = {}
        if "cell_type" in keys:
            cell_type = keys["cell_type"].choice(*_CELL_TYPES[self.dimension])
            self._options = {"cell_type": cell_type} if self.dimension > 1 else {}
        if "geometry_degree" in keys:
            self._options["geometry_degree"] = parameters.count(keys["geometry_degree"], 3)
