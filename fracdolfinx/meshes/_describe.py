"""Summarise a mesh and its groups."""

from typing import NamedTuple

import numpy as np
from dolfinx.io.gmsh import MeshData

from fracdolfinx.meshes._groups import list_groups, members


class GroupSummary(NamedTuple):
    """A group's names (none, or several aliases) and its number of entities on all ranks."""

    names: tuple[str, ...]
    dim: int
    tag: int
    size: int


class Summary(NamedTuple):
    """A mesh in figures. ``bounds`` has the least and greatest value of each coordinate."""

    cell_type: str
    degree: int
    dim: int
    cells: int
    vertices: int
    bounds: list[tuple[float, float]]
    groups: list[GroupSummary]


def describe(data: MeshData) -> Summary:
    """Return the same summary on every rank. Collective."""
    mesh, topology = data.mesh, data.mesh.topology
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    lower = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    return Summary(
        cell_type=topology.cell_type.name,
        degree=mesh.geometry.cmaps[0].degree,
        dim=topology.dim,
        cells=topology.index_map(topology.dim).size_global,
        vertices=topology.index_map(0).size_global,
        bounds=list(zip(lower.tolist(), upper.tolist(), strict=True)),
        groups=_summarise_groups(data),
    )


def _summarise_groups(data: MeshData) -> list[GroupSummary]:
    groups = list_groups(data)
    summaries = []
    for dim, tag in sorted({(g.dim, g.tag) for g in groups}, key=lambda key: (-key[0], key[1])):
        names = tuple(g.name for g in groups if g.name and (g.dim, g.tag) == (dim, tag))
        data.mesh.topology.create_entities(dim)
        owned = members(data, dim, tag) < data.mesh.topology.index_map(dim).size_local
        summaries.append(GroupSummary(names, dim, tag, data.mesh.comm.allreduce(int(owned.sum()))))
    return summaries
