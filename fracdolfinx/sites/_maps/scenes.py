"""What a site's maps show, as pixels on rank 0: a plan, and in 3D two sections."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fracdolfinx._errors import InputError
from fracdolfinx._space.elements.cells import owned_cells, sum_by_unknown
from fracdolfinx._space.elements.reference import is_plain
from fracdolfinx._space.elements.sampling import position_sampler, value_sampler
from fracdolfinx.meshes._groups import list_groups, members
from fracdolfinx.plot._patches import bounds, cell_boxes
from fracdolfinx.plot._raster import View, paint, paint_from_above

_PIXELS = {2: 700, 3: 450}  # along the longer side, by dimension
_SECTION_ROWS = 200
_MOST_ZONES = 16


class Scene(NamedTuple):
    """One view. Each array is [item, across, up], with NaN outside the mesh."""

    view: View
    fields: np.ndarray
    heads: np.ndarray
    zones: np.ndarray  # 1 inside each, and else 0


def scenes_of(
    fields: list[fem.Function],
    heads: list[fem.Function],
    zones: MeshData | None,
    extent: Sequence[float] | None,
) -> list[Scene]:
    """Collective. The sections pass through the highest value of all fields."""
    mesh = checked_mesh(fields[0])
    functions = [*fields, *map(_smoothed, heads), *(_indicators(zones) if zones else ())]
    (low, high), boxes = bounds(mesh), cell_boxes(mesh)
    if extent is not None:
        low[:2], high[:2] = extent[::2], extent[1::2]
    plan = plan_view(low, high, np.max((high - low)[:2]) / _PIXELS[mesh.topology.dim])
    images = [(plan, paint_from_above(functions, plan, boxes))]
    if mesh.topology.dim == 3:
        centre = _peak(fields)
        for axes in ([0, 2], [1, 2]):
            shape = _PIXELS[3], _SECTION_ROWS
            view = View(axes, low[axes], high[axes], shape, centre[1 - axes[0]])
            images.append((view, paint(functions, view, boxes)))
    ends = len(fields), len(fields) + len(heads)
    return [Scene(view, *np.split(np.moveaxis(image, 2, 0), ends)) for view, image in images]


def plan_view(low: np.ndarray, high: np.ndarray, pixel: float) -> View:
    """Square pixels that cover a box."""
    counts = np.maximum(np.ceil((high - low)[:2] / pixel - 1e-6), 2).astype(int)
    return View([0, 1], low[:2], low[:2] + pixel * counts, tuple(counts.tolist()), 0.0)


def checked_mesh(function: fem.Function) -> Mesh:
    V, mesh = function.function_space, function.function_space.mesh
    if V.value_shape or not (
        2 <= mesh.topology.dim == mesh.geometry.dim and is_plain(V.ufl_element())
    ):
        raise InputError("a map needs a scalar field on a 2D or 3D mesh; plot.field draws others")
    return mesh


def _peak(fields: list[fem.Function]) -> np.ndarray:
    """The centre of the cell in which any field is highest."""
    mesh = fields[0].function_space.mesh
    cells, middle = owned_cells(mesh), basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    heights = np.max([value_sampler(field, middle)(cells).ravel() for field in fields], axis=0)
    best = cells[np.argsort(heights)[-1:]]
    own = [
        (heights[cell], *x)
        for cell, (x,) in zip(best, position_sampler(mesh, middle)(best), strict=True)
    ]
    return np.array(max(mesh.comm.allreduce(own))[1:])


def _indicators(data: MeshData) -> list[fem.Function]:
    dim, V = data.mesh.topology.dim, fem.functionspace(data.mesh, ("DG", 0))
    found = []
    for group in [group for group in list_groups(data) if group.dim == dim][:_MOST_ZONES]:
        found.append(indicator := fem.Function(V))
        indicator.x.array[V.dofmap.list[members(data, dim, group.tag), 0]] = 1
    return found


def _smoothed(heads: fem.Function) -> fem.Function:
    """The mean at each vertex of the cells around it, since contours would follow each jump."""
    V, mesh = heads.function_space, heads.function_space.mesh
    W, cells = fem.functionspace(mesh, ("Lagrange", 1)), owned_cells(mesh)
    means = fem.Function(W)
    sums = sum_by_unknown(W, heads.x.array[V.dofmap.list[cells]])
    means.x.array[:] = sums / sum_by_unknown(W, 1)
    return means
