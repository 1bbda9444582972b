"""A function space as arrays that do not depend on the number of ranks, and back.

A cell keeps the order of its nodes on any partition, and its i-th unknown belongs to the i-th
point of the reference element. So the unknowns of two partitions match cell by cell.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.graph import adjacencylist
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh
from mpi4py import MPI

from fracdolfinx._discrete.records import Record
from fracdolfinx._errors import InputError
from fracdolfinx._io.archive import reading
from fracdolfinx._space.elements.breaks import has_breaks, with_shared_nodes
from fracdolfinx._space.elements.cells import cell_numbers, owned_cells
from fracdolfinx._space.elements.extra import extra_nodes, with_extra_unknowns


def describe(V: fem.FunctionSpace) -> tuple[Record, dict[str, np.ndarray]]:
    """The elements, and this rank's rows of the mesh and of the numbering of unknowns."""
    mesh, geometry, cells = V.mesh, V.mesh.geometry, owned_cells(V.mesh)
    extra = V.dofmap.index_map.local_range[0] + extra_nodes(V)
    elements = {
        "geometry": _element_record(mesh.ufl_domain().ufl_coordinate_element()),
        "element": _element_record(V.ufl_element()),
        "has_breaks": has_breaks(V),
        "has_extra_unknowns": bool(mesh.comm.allreduce(len(extra))),
    }
    rows = {
        "nodes": geometry.x[: geometry.index_map().size_local, : geometry.dim],
        "cells": _global(geometry.index_map(), geometry.dofmaps[0][cells]),
        "cell_numbers": cell_numbers(mesh),
        "cell_unknowns": _global(V.dofmap.index_map, V.dofmap.list[cells]),
    }
    return elements, rows | ({"extra_unknowns": extra} if elements["has_extra_unknowns"] else {})


def rebuild(
    comm: MPI.Comm, path: Path, record: Record, vectors: str
) -> tuple[fem.FunctionSpace, np.ndarray, np.ndarray]:
    """Collective. The saved space, and the places in the file of a rank's unknowns and cells.

    The data set ``vectors`` must have a column for each unknown.
    """
    with reading(comm, path) as archive:
        geometry, element = _element(**record["geometry"]), _element(**record["element"])
        nodes, cells = archive.slab("nodes", comm), archive.slab("cells", comm)
        if (cells.shape[1], nodes.shape[1]) != (
            geometry.dim // geometry.block_size,
            geometry.block_size,
        ):
            raise InputError("the mesh does not fit its element")
        if cells.size and not 0 <= cells.min() <= cells.max() < len(archive.dataset("nodes")):
            raise InputError("a cell names a node that is missing")
    mesh = _in_slabs(comm, cells, geometry, nodes)
    V, rows = fem.functionspace(mesh, element), np.array(mesh.topology.original_cell_index)
    if record.get("has_breaks"):
        with reading(comm, path) as archive:
            saved = archive.take("cell_unknowns", rows, axis=0)
        V = with_shared_nodes(V, np.unique(saved, return_inverse=True)[1].reshape(saved.shape))
    extra = np.zeros(0, np.int64)
    if record.get("has_extra_unknowns"):
        with reading(comm, path) as archive:
            extra = archive.slab("extra_unknowns", comm)
        V = with_extra_unknowns(V, len(extra))
    index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
    with reading(comm, path) as archive:
        saved = archive.take("cell_unknowns", rows, axis=0)
        places = np.zeros(index_map.size_local + index_map.num_ghosts, np.int64)
        places[V.dofmap.list], places[extra_nodes(V)] = saved, extra
        is_whole = index_map.size_global * block == archive.dataset(vectors).shape[1]
        if not is_whole or (places[V.dofmap.list] != saved).any():
            raise InputError("the unknowns do not fit the mesh")
        # These decide which cell answers a probe on a facet, where a DG function has two values.
        mesh.topology._cpp_object.original_cell_index = archive.take("cell_numbers", rows, axis=0)
    return V, (block * places[: index_map.size_local, None] + np.arange(block)).ravel(), rows


def _global(index_map: Any, local: np.ndarray) -> np.ndarray:
    return index_map.local_to_global(local.ravel()).reshape(local.shape)


def _in_slabs(comm: MPI.Comm, cells: np.ndarray, geometry: Any, nodes: np.ndarray) -> Mesh:
    """Leave cells where they were read: the file lists neighbours close together."""
    ends = np.cumsum(comm.allgather(len(cells)))

    def destinations(_comm: object, _parts: int, graph: Any, _ghosting: bool) -> Any:
        own = np.arange(len(cells))
        linked = np.repeat(own, np.diff(graph.offsets))
        shifts = (np.searchsorted(ends, graph.array, side="right") - comm.rank) % comm.size
        # Each cell lists its owner first, then the ranks that need it as a ghost.
        pairs = np.union1d(own * comm.size, linked * comm.size + shifts)
        ranks = ((pairs + comm.rank) % comm.size).astype(np.int32)
        offsets = np.searchsorted(pairs // comm.size, np.arange(len(cells) + 1)).astype(np.int32)
        return adjacencylist(ranks, offsets)._cpp_object

    # Lines in a plane and surfaces in space may branch, so any number of cells can share a facet.
    links = 2 if nodes.shape[1] == len(basix.topology(geometry.cell_type)) - 1 else None
    partitioner = create_cell_partitioner(destinations, GhostMode.shared_facet, links)
    return create_mesh(comm, cells, geometry, nodes, partitioner if comm.size > 1 else None, links)


def _element_record(element: Any) -> Record:
    if element.is_mixed:
        return {"parts": [_element_record(part) for part in element.sub_elements]}
    scalar = element.sub_elements[0] if element.sub_elements else element
    if not _is_nodal(scalar):
        raise InputError(
            f"a solution in {scalar} cannot be saved, as one in a Lagrange space can; "
            "keep its results with write_fields or probe instead"
        )
    return {
        "family": scalar.element_family.name,
        "cell": scalar.cell_type.name,
        "degree": scalar.degree,
        "variant": scalar.lagrange_variant.name,
        "discontinuous": scalar.discontinuous,
        "shape": list(element.reference_value_shape),
        "symmetric": element.is_symmetric,
    }


def _is_nodal(element: Any) -> bool:
    if element.element_family not in (basix.ElementFamily.P, basix.ElementFamily.CR):
        return False
    inner = element.basix_element
    return inner.dof_transformations_are_permutations and not len(inner.dof_ordering)


def _element(parts: list[Record] | None = None, **fields: Any) -> Any:
    if parts is not None:
        return basix.ufl.mixed_element([_element(**part) for part in parts])
    return basix.ufl.element(
        basix.ElementFamily[fields["family"]],
        basix.CellType[fields["cell"]],
        fields["degree"],
        basix.LagrangeVariant[fields["variant"]],
        discontinuous=fields["discontinuous"],
        shape=tuple(fields["shape"]) or None,
        symmetry=fields["symmetric"] or None,
    )
