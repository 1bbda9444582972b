"""The ``[mesh]`` table."""

from __future__ import annotations

from typing import Annotated, Literal

from fracdolfinx._case.entry import Entry
from fracdolfinx._case.schema.base import (
    CaseTable,
    Either,
    File,
    Flag,
    Leaf,
    Named,
    Number,
    Numbers,
    Several,
    Text,
    key,
)
from fracdolfinx._case.schema.site import InLayersTable, LayerTable, Shape

_Shape = Literal["interval", "radial_line", "rectangle", "box", "quarter_disk"]
_Cell = Literal["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]

_Zone = Annotated[
    Entry,
    Leaf(
        "a file's name, a list of points [x, y], or on a line [from, to]",
        str | list[list[float | str]] | list[float | str],
    ),
]

# For each source of a mesh: the keys that it needs, those that it may have, and its name.
_SOURCES = {
    "shape": (["size", "cells"], ["cell_type", "axisymmetric"], "a shape"),
    "file": ([], ["facet_file", "tags", "keep_seams", "axisymmetric"], "a mesh file"),
    "outline": (["cell_size"], ["zones", "lines", "layers"], "an outline"),
}
_OWN_KEYS = {
    "interval": ["semi_infinite", "zones"],
    "radial_line": ["zones"],
    "quarter_disk": ["geometry_degree"],
}


class MeshTable(CaseTable):
    """A built-in shape, a file or an outline, and the elements on it."""

    shape: Annotated[_Shape, Leaf()] | None = key("A built-in shape.")
    size: Numbers | None = key(
        "The length in each direction. For a radial line, [inner, outer]; for a disk, the radius."
    )
    cells: Numbers | None = key(
        "The number of cells in each direction, or along a block of a quarter disk."
    )
    cell_type: Annotated[_Cell, Leaf()] | None = key("The kind of cell.")
    geometry_degree: Number | None = key("For a quarter disk: 1 for straight edges, 2 or 3.")
    semi_infinite: Flag = key("Continue an interval past its size.", False)
    file: File | None = key("A mesh file. A .geo file is a script, and can run any command.")
    facet_file: File | None = key("A second file, with the tags of the facets.")
    tags: Several[Text] | None = key("The arrays that hold the groups, if the file has several.")
    keep_seams: Flag = key(
        "Take parts that touch without sharing nodes as parted by a wall.", False
    )
    outline: Shape | None = key("A polygon: GeoJSON, a GeoPackage, a shapefile, or its corners.")
    cell_size: Number | None = key(
        "The edge length of an outline's largest cells. They shrink to a tenth of it at wells."
    )
    zones: Named[Annotated[_Zone | InLayersTable, Either()]] = key(
        "Regions by name, which may overlap: each a polygon, or on a line [from, to].", {}
    )
    lines: Named[Annotated[Shape | InLayersTable, Either()]] = key(
        "For each name a polyline, on the outline or inside it: a group of facets. In a MODFLOW "
        "model, the faces nearest to it.",
        {},
    )
    layers: Several[LayerTable] = key(
        "Layers under an outline, from the top down. They make the mesh 3D.", []
    )
    refine: Number = key("How many times each edge is halved, after the mesh is distributed.", 0)
    crs: Text | None = key(
        'The reference system of the mesh and of all that states none, as "EPSG:32633" or "local".'
    )
    degree: Number | None = key(
        "The degree of the elements, with which the mesh stays as it is. "
        "By default both follow mesh_tol."
    )
    quadrature_degree: Number | None = key(
        "By default it is exact for constant coefficients, and else 2 · degree + 2."
    )
    axisymmetric: Flag | None = key(
        "Take x as the radius, and weight each integral with 2πx. Masses are then of whole rings."
    )

    def check(self) -> None:
        if len(sources := [*filter(self.has, _SOURCES)]) > 1:
            raise self.entry.error(f"{' and '.join(sources)} conflict; keep only one of them")
        if not sources:
            return  # a MODFLOW model may give the mesh
        for table in (*self.zones.values(), *self.lines.values()):
            if isinstance(table, InLayersTable):
                raise table.error(
                    "layers", "they are those of a MODFLOW model; give the shape alone"
                )
        own = _OWN_KEYS.get(self.shape or "", [])
        needed, optional, source = _SOURCES[sources[0]]
        self.allow_only([*sources, *needed, *optional, *own, "refine"], self.shape or source)
        for name in needed:
            if not self.has(name):
                raise self.error(name, "this key is required, but missing; add it")
        if self.semi_infinite and self.has("refine"):
            raise self.error("refine", "it does not go with semi_infinite; raise cells")
        if self.semi_infinite and self.zones:
            raise self.error("zones", "they do not go with semi_infinite; use a longer interval")
        if self.shape == "radial_line" and self.axisymmetric is False:
            raise self.error("axisymmetric", "a radial_line always is; use an interval")

    def allow_only(self, keys: list[str], source: str) -> None:
        for name, value in self.entry.value.items():
            if name not in (*keys, "degree", "quadrature_degree", "crs") and value is not False:
                raise self.error(name, f"it does not go with {source}; remove it")

    def check_source(self, *, has_modflow: bool) -> None:
        if has_modflow:
            self.allow_only(["zones", "lines", "refine"], "a MODFLOW model, which gives the mesh")
        elif not any(map(self.has, _SOURCES)):
            raise self.entry.error(f"one of the keys {', '.join(_SOURCES)} is needed")
