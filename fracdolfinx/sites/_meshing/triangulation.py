"""Triangles on a network, by gmsh. The script holds only numbers, and none of the user's text."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from fracdolfinx.meshes._formats.gmsh import from_geo
from fracdolfinx.meshes._raw.blocks import RawMesh
from fracdolfinx.sites._extras import shapely
from fracdolfinx.sites._meshing.network import Network

_AT_WELLS = 0.1  # of the largest cell
_GROWTH = 0.25  # of a cell's size with its distance from a well, which keeps ln r well resolved


def triangulate(network: Network, wells: np.ndarray, cell_size: float) -> RawMesh:
    """The zones, and then the lines, have the tags from 1 on."""
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "outline.geo")
        script.write_text("\n".join(_statements(network, wells, cell_size)) + "\n")
        raw = from_geo(script)
    names = [*((2, name) for name in network.zones), *((1, name) for name in network.lines)]
    blocks = [block for block in raw.blocks if block.dim == 2 or block.tags]
    return RawMesh(raw.x, blocks, {(dim, tag): name for tag, (dim, name) in enumerate(names, 1)})


def _statements(network: Network, wells: np.ndarray, cell_size: float) -> Iterator[str]:
    points, ends = np.unique(network.segments.reshape(-1, 2), axis=0, return_inverse=True)
    for number, (x, y) in enumerate([*points.tolist(), *wells.tolist()], 1):
        yield f"Point({number}) = {{{x!r}, {y!r}, 0}};"
    curves = {}  # by their ends, with a minus sign against their direction
    for number, (first, last) in enumerate(ends.reshape(-1, 2).tolist(), 1):
        yield f"Line({number}) = {{{first + 1}, {last + 1}}};"
        curves[*points[first], *points[last]] = number
        curves[*points[last], *points[first]] = -number
    loose, loops = set(range(1, len(network.segments) + 1)), 0
    for number, face in enumerate(network.faces, 1):
        rings = [face.exterior, *face.interiors]
        for ring in rings:
            around = [curves[*first, *last] for first, last in pairwise(ring.coords)]
            loose -= set(map(abs, around))
            yield f"Curve Loop({(loops := loops + 1)}) = {_listed(around)};"
        yield f"Plane Surface({number}) = {_listed(range(loops - len(rings) + 1, loops + 1))};"
    faces = shapely.STRtree(network.faces)
    for number in sorted(loose):
        middle = shapely.Point(network.segments[number - 1].mean(axis=0))
        yield f"Curve{{{number}}} In Surface{{{faces.nearest(middle) + 1}}};"
    # A well becomes a vertex, unless that would put it too near another one.
    taken = shapely.multilinestrings(network.segments)
    for number, well in enumerate(shapely.points(wells), len(points) + 1):
        inside = faces.query(well, "within")
        if len(inside) and well.distance(taken) > _AT_WELLS * cell_size / 2:
            yield f"Point{{{number}}} In Surface{{{inside[0] + 1}}};"
            taken = shapely.GeometryCollection([taken, well])
    groups = [("Surface", members) for members in network.zones.values()]
    groups += [("Curve", members) for members in network.lines.values()]
    for tag, (kind, members) in enumerate(groups, 1):
        yield f"Physical {kind}({tag}) = {_listed(members + 1)};"
    yield from _sizes(len(network.segments), len(points) + 1 + np.arange(len(wells)), cell_size)


def _sizes(curves: int, wells: np.ndarray, size: float) -> Iterator[str]:
    """Cells grow away from short segments and from wells."""
    yield f"Mesh.MeshSizeMax = {size!r}; Mesh.MeshSizeExtendFromBoundary = 0;"
    yield f"Field[1] = Extend; Field[1].CurvesList = {{1:{curves}}};"
    yield f"Field[1].SizeMax = {size!r}; Field[1].DistMax = {2 * size!r};"
    if len(wells):
        yield f"Field[2] = Distance; Field[2].PointsList = {_listed(wells)};"
        yield "Field[3] = Threshold; Field[3].InField = 2; Field[3].DistMin = 0;"
        yield f"Field[3].SizeMin = {_AT_WELLS * size!r}; Field[3].SizeMax = {size!r};"
        yield f"Field[3].DistMax = {(1 - _AT_WELLS) * size / _GROWTH!r};"
    yield f"Field[4] = Min; Field[4].FieldsList = {_listed([1, 3] if len(wells) else [1])};"
    yield "Background Field = 4;"


def _listed(numbers: Iterable[int]) -> str:
    return "{" + ", ".join(map(str, numbers)) + "}"
