"""Which facets each boundary condition covers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.io.gmsh import MeshData

from fracdolfinx import meshes
from fracdolfinx._errors import InputError, InputTypeError
from fracdolfinx._parallel import failing_together
from fracdolfinx._space.elements.cells import sum_at
from fracdolfinx._space.elements.quadrature import cells_of
from fracdolfinx.forms._terms import Boundary, Flux, Inflow, Transfer, Value

UNLISTED, INTERIOR = 0, -1


def select(data: MeshData, on: Any, *, any_dimension: bool = False) -> tuple[int, np.ndarray]:
    """Facets by group or by position. A fixed value may also sit on a group of points or cells."""
    mesh, facet_dim = data.mesh, data.mesh.topology.dim - 1
    if callable(on):
        mesh.topology.create_connectivity(facet_dim, facet_dim + 1)
        with failing_together(mesh.comm):
            facets = dolfinx_mesh.locate_entities_boundary(mesh, facet_dim, on)
        if not mesh.comm.allreduce(len(facets)):
            raise InputError("a boundary selects nothing: no facet has all its vertices in it")
        return facet_dim, facets
    if any_dimension:
        return locate_any(data, on, facet_dim)
    return meshes.locate(data, on, dim=facet_dim)


def locate_any(data: MeshData, group: Any, usual_dim: int) -> tuple[int, np.ndarray]:
    """A group of the usual dimension if there is one, and else of any other."""
    try:
        return meshes.locate(data, group, dim=usual_dim)
    except InputError:
        return meshes.locate(data, group)


def facet_owners(
    data: MeshData, boundaries: Sequence[Boundary], *, has_flow: bool = False
) -> np.ndarray:
    """For each owned facet, the number from 1 of its condition, or UNLISTED, or INTERIOR."""
    topology, comm = data.mesh.topology, data.mesh.comm
    topology.create_connectivity(topology.dim - 1, topology.dim)
    owners = np.full(topology.index_map(topology.dim - 1).size_local, INTERIOR, dtype=np.int32)
    owners[dolfinx_mesh.exterior_facet_indices(topology)] = UNLISTED
    for number, boundary in enumerate(boundaries, start=1):
        if not isinstance(boundary, Value | Flux | Transfer | Inflow):
            raise InputTypeError(
                f"boundaries holds Value, Flux, Transfer or Inflow, not {boundary!r}"
            )
        is_value = isinstance(boundary, Value)
        dim, facets = select(data, boundary.on, any_dimension=is_value)
        facets = facets[facets < len(owners)] if dim == topology.dim - 1 else facets[:0]
        with failing_together(comm):
            if (earlier := owners[facets].max(initial=UNLISTED)) > UNLISTED:
                raise InputError(
                    f"boundary {number} ({_name(boundary)}) conflicts with boundary {earlier} "
                    f"({_name(boundaries[earlier - 1])}): give each facet one condition"
                )
            may_be_inside = is_value or (has_flow and isinstance(boundary, Inflow))
            if not may_be_inside and (owners[facets] == INTERIOR).any():
                raise InputError(
                    f"boundary {number} ({_name(boundary)}) lies inside the mesh, where only a "
                    "value can be set"
                )
        owners[facets[owners[facets] != INTERIOR]] = number
    return owners


def facets_per_unknown(V: fem.FunctionSpace, chosen: np.ndarray) -> np.ndarray:
    """How many of the chosen owned, exterior facets touch each unknown."""
    dim, layout = V.mesh.topology.dim - 1, V.dofmap.dof_layout
    cells, sides = cells_of(V.mesh, dim, np.flatnonzero(chosen))
    closures = np.array(
        [layout.entity_closure_dofs(dim, i) for i in range(V.mesh.ufl_cell().num_facets)]
    )
    return sum_at(V.dofmap.index_map, V.dofmap.list[cells[:, None], closures[sides]], 1)


def _name(boundary: Boundary) -> str:
    return "chosen by position" if callable(boundary.on) else f"on {boundary.on!r}"
