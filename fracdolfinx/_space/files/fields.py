"""Functions as VTK's Lagrange cells, which hold the same polynomials."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.cpp.io import perm_vtk

from fracdolfinx._errors import InputError
from fracdolfinx._io.vtk import Fields, VtkGrid, write_series
from fracdolfinx._space.elements.breaks import has_breaks
from fracdolfinx._space.elements.cells import owned_cells
from fracdolfinx._space.elements.sampling import position_sampler, subdivision, value_sampler

# VTK's numbers for the linear cell, and for the Lagrange cell of any degree.
_LINEAR = {
    "interval": 3,
    "triangle": 5,
    "quadrilateral": 9,
    "tetrahedron": 10,
    "hexahedron": 12,
    "prism": 13,
    "pyramid": 14,
}
_LAGRANGE = {
    "interval": 68,
    "triangle": 69,
    "quadrilateral": 70,
    "tetrahedron": 71,
    "hexahedron": 72,
}


def write_fields(
    path: str | os.PathLike[str],
    V: fem.FunctionSpace,
    at: Callable[[float], fem.Function],
    times: np.ndarray,
    name: str = "u",
) -> None:
    """Collective. Write ``at(t)`` for each distinct time, in rising order."""
    if Path(path).suffix != ".pvd":
        raise InputError(f"ParaView knows a series by the ending .pvd, which {str(path)!r} lacks")
    if not times.size:
        raise InputError("times is empty, so there is no field to write")
    nodes = _Nodes(V)
    steps = ((t, nodes.fields(name, at(t))) for t in np.unique(times).tolist())
    write_series(V.mesh.comm, Path(path), nodes.grid, steps)


class _Nodes:
    """Evenly spaced nodes, as VTK expects, enough for both the geometry and the space."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        mesh, element = V.mesh, V.ufl_element()
        cell = mesh.topology.cell_name()
        degree = max(_degree(element), mesh.geometry.cmaps[0].degree)
        lagrange = basix.ufl.element(
            "Lagrange",
            cell,
            degree,
            basix.LagrangeVariant.equispaced,
            discontinuous=not _is_continuous(element),
        )
        self._cells, self._reference = owned_cells(mesh), lagrange.basix_element.points
        numbers = fem.functionspace(mesh, lagrange).dofmap.list[self._cells]
        if not element.is_mixed and _is_continuous(element):
            numbers = _parted(numbers, V, degree)
        _, self._first, nodes = np.unique(numbers.ravel(), return_index=True, return_inverse=True)
        if degree == 1 or cell in _LAGRANGE:
            order = np.argsort(perm_vtk(mesh.topology.cell_type, lagrange.dim))[None]
            cell_type = (_LINEAR if degree == 1 else _LAGRANGE)[cell]
        else:
            order, cell_type = _tetrahedra(cell, degree, self._reference), _LINEAR["tetrahedron"]
        cells = nodes.reshape(numbers.shape)[:, order].reshape(-1, order.shape[1])
        points = self._once(position_sampler(mesh, self._reference)(self._cells))
        self.grid = VtkGrid(points, cells, cell_type)

    def fields(self, name: str, function: fem.Function) -> Fields:
        values = self._once(value_sampler(function, self._reference)(self._cells))
        return _named(name, function.function_space.ufl_element(), values)

    def _once(self, by_cell: np.ndarray) -> np.ndarray:
        return by_cell.reshape(-1, by_cell.shape[2])[self._first]


def _parted(numbers: np.ndarray, V: fem.FunctionSpace, degree: int) -> np.ndarray:
    """Where a space has breaks, cells share its own nodes; or none, if the geometry needs more."""
    if not has_breaks(V):
        return numbers
    if V.ufl_element().degree == degree:
        # With the place too, since one unknown may stand for a whole line of nodes.
        return V.dofmap.list[: len(numbers)] * (np.int64(numbers.max(initial=0)) + 1) + numbers
    return np.arange(numbers.size).reshape(numbers.shape)


def _degree(element: Any) -> int:
    return (
        max(map(_degree, element.sub_elements))
        if element.is_mixed
        else element.embedded_superdegree
    )


def _is_continuous(element: Any) -> bool:
    if element.is_mixed:
        return all(map(_is_continuous, element.sub_elements))
    return element.basix_sobolev_space == basix.SobolevSpace.H1 and not element.discontinuous


def _tetrahedra(cell: str, degree: int, reference: np.ndarray) -> np.ndarray:
    """Cut a prism or a pyramid at its nodes."""
    points, simplices = subdivision(cell, degree)
    mirrored = np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]]) < 0
    nearest = np.linalg.norm(points[:, None] - reference, axis=2).argmin(axis=1)
    return nearest[np.where(mirrored[:, None], simplices[:, [1, 0, 2, 3]], simplices)]


def _named(name: str, element: Any, values: np.ndarray) -> dict[str, np.ndarray]:
    """A field for each part of a mixed space. ParaView's vectors have three components."""
    if not element.is_mixed:
        return {name: np.pad(values, ((0, 0), (0, int(values.shape[1] == 2))))}
    ends = np.cumsum([part.reference_value_size for part in element.sub_elements])
    fields: dict[str, np.ndarray] = {}
    for index, part in enumerate(np.split(values, ends[:-1], axis=1)):
        fields |= _named(f"{name}_{index}", element.sub_elements[index], part)
    return fields
